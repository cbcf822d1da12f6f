"""One queue's arrivals as links between its rows, with or without a tagged customer among them."""

from typing import NamedTuple

import numpy as np
from scipy.special import comb, gammaln, xlogy

from ctmc_polling.dynamics.site import Site
from ctmc_polling.embedded.visits.registers import PHASE, PLACE, Links, columns_of
from ctmc_polling.model.arrivals import Arrivals, FiniteSource
from ctmc_polling.model.automata.difference_bounds import CAP, LENGTH
from ctmc_polling.model.queues import Queue

LEAST_QUIET = 1e-14  # a chance that nothing happens in a slot, which is only the rounding of 0


class Tag(NamedTuple):
    """A customer who is followed, of the class with this `rank`. Its place is that among its own class.

    If it `is_shut`, those who come later cannot change its wait and are left out, unless they are of a higher class.
    """

    is_set: bool = False
    is_shut: bool = False
    rank: int = 0


UNTAGGED = Tag()


def tag_for(queue: Queue, rank: int = 0) -> Tag:
    """Under a capacity, those behind it may keep a higher class out."""
    return Tag(True, queue.discipline.ignores_later_arrivals and not (rank and queue.capacity), rank)


class Classes(NamedTuple):
    """For each class: its share of the arrivals, what one adds to a row, and how to read its number off a row."""

    shares: np.ndarray
    steps: np.ndarray
    waiting: np.ndarray  # as `Marks.waiting` has it
    begun: int  # the class whose service has begun, or −1

    @classmethod
    def of(cls, site: Site, node: int, begun: int) -> "Classes | None":
        if site.marks.classes == 1:
            return None
        rates = np.array([each.arrival_rate for each in site.queue.classes])
        steps, waiting = np.zeros((2, len(rates), columns_of(site.program)), np.int64)
        for rank in range(len(rates)):
            steps[rank, [LENGTH, *(update.target for update in site.marks.joining(rank, node))]] = 1
            own = site.marks.waiting(rank, node)
            waiting[rank, list(own)] = list(own.values())
        return cls(rates / (rates.sum() or 1.0), steps, waiting, begun)

    def splits(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each class among up to so many arrivals, and their multinomial chances given their sum."""
        found = Links.staying(np.zeros((1, len(self.shares)), np.int64))
        for rank in np.flatnonzero(self.shares).tolist():
            found = found.branched(0 * found.sources, most + 1 - found.rows.sum(axis=1), rank)
        logs = gammaln(found.rows.sum(axis=1) + 1) + (xlogy(found.rows, self.shares) - gammaln(found.rows + 1)).sum(
            axis=1
        )
        return found.rows, np.exp(logs)

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """A column for each class, with the one in service."""
        ranks = np.arange(len(self.shares))
        return rows @ self.waiting.T + (self.begun >= 0) * (1 * (ranks == self.begun) - (ranks == ranks[-1]))


class Stream(NamedTuple):
    """One queue's arrivals while the server is in one place. With `sources`, the rates are those in an empty queue."""

    quiet: np.ndarray
    arriving: np.ndarray
    batches: dict[int, float]
    sources: int | None = None
    classes: Classes | None = None

    @classmethod
    def of(cls, process: Arrivals, is_visiting: bool, place: int) -> "Stream":
        sources = process.sources if isinstance(process, FiniteSource) else None
        return cls(*process.matrices(is_visiting, place), process.batches(), sources)

    def seen(self, tag: Tag) -> "Stream":
        if not tag.is_shut:
            return self
        if self.classes and (higher := self.classes.shares * (np.arange(len(self.classes.shares)) < tag.rank)).any():
            kept, sizes = min(higher.sum(), 1.0), np.arange(1, max(self.batches) + 1)
            thinned = np.sum(
                [
                    chance * comb(whole, sizes) * kept**sizes * (1 - kept) ** (whole - sizes).clip(min=0)
                    for whole, chance in self.batches.items()
                ],
                axis=0,
            )
            batches = dict(zip(sizes.tolist(), (thinned / thinned.sum()).tolist(), strict=True))
            classes = self.classes._replace(shares=higher / higher.sum())
            return Stream(self.quiet, self.arriving * thinned.sum(), batches, None, classes)
        return Stream(np.zeros((1, 1)), np.zeros((1, 1)), {1: 1.0})

    def idle_shares(self, lengths: np.ndarray) -> np.ndarray:
        """The factor on the rates at these lengths."""
        return (1 - lengths / self.sources).clip(min=0) if self.sources else np.ones(len(lengths))

    def counts(self, rows: np.ndarray, tag: Tag) -> np.ndarray:
        """Of those among whom a tagged customer has its place."""
        return self.classes.counts(rows)[:, tag.rank] if self.classes else rows[:, LENGTH]

    def phase_changes(self, rows: np.ndarray) -> Links:
        return _in_phases(rows, self.quiet)

    def arrivals(self, rows: np.ndarray) -> Links:
        """Also those at which nobody finds room."""
        links = _in_phases(rows, self.arriving)
        count = len(links.sources)
        found = links.taken(np.tile(np.arange(count), len(self.batches)))
        weights = (
            found.weights * np.repeat(list(self.batches.values()), count) * self.idle_shares(found.rows[:, LENGTH])
        )
        kept = np.flatnonzero(weights)
        found = found._replace(weights=weights).taken(kept)
        joining = np.minimum(np.repeat(list(self.batches), count)[kept], found.rows[:, CAP] - found.rows[:, LENGTH])
        if not self.classes:
            found.rows[:, LENGTH] += joining
            return found
        numbers, chances = self.classes.splits(max(self.batches))
        which, split = np.nonzero(joining[:, None] == numbers.sum(axis=1))
        return found.then(Links(which, found.rows[which] + (numbers @ self.classes.steps)[split], chances[split]))

    def joinings(self, rows: np.ndarray) -> Links:
        links = self.arrivals(rows)
        return links.taken(np.flatnonzero(links.rows[:, LENGTH] > rows[links.sources, LENGTH]))

    def taggings(self, rows: np.ndarray, tag: Tag) -> Links:
        """One for each customer of its class who joins, with that one tagged."""
        if self.classes or not tag.is_shut:
            links = self.joinings(rows)
            before = self.counts(rows[links.sources], tag)
            links = links.branched(before + 1, self.counts(links.rows, tag) - before, PLACE)
            if self.classes and tag.is_shut:  # without those behind it in its own batch
                links.rows[:] -= np.outer(
                    self.counts(links.rows, tag) - links.rows[:, PLACE], self.classes.steps[tag.rank]
                )
            return links
        rates = self.arriving.sum(axis=1)[rows[:, PHASE]] * self.idle_shares(rows[:, LENGTH])
        reaching = np.cumsum(np.bincount(list(self.batches), list(self.batches.values()))[::-1])[::-1]
        counts = np.minimum(len(reaching) - 1, rows[:, CAP] - rows[:, LENGTH]) * (rates != 0)
        links = Links(np.arange(len(rows)), rows, rates).branched(rows[:, LENGTH] + 1, counts, PLACE)
        links.rows[:, LENGTH], links.rows[:, PHASE] = links.rows[:, PLACE], 0
        return links._replace(weights=links.weights * reaching[links.rows[:, PLACE] - rows[links.sources, LENGTH]])

    def boundary(self, rows: np.ndarray, slot: float) -> tuple[Links, Links]:
        """The chances at the end of a slot: of the links on which nobody joins, and of the others."""
        arrivals = self.arrivals(rows)
        is_joining = arrivals.rows[:, LENGTH] > rows[arrivals.sources, LENGTH]
        still = 1 / slot - (self.quiet + self.arriving).sum(axis=1)[rows[:, PHASE]]
        staying = Links.staying(rows)._replace(weights=still).taken(np.flatnonzero(still * slot > LEAST_QUIET))
        quiet = Links.joined([staying, self.phase_changes(rows), arrivals.taken(np.flatnonzero(~is_joining))])
        return quiet.times(slot), arrivals.taken(np.flatnonzero(is_joining)).times(slot)


def _in_phases(rows: np.ndarray, rates: np.ndarray) -> Links:
    sources, phases = np.nonzero(rates[rows[:, PHASE]])
    found = Links(sources, rows[sources], rates[rows[sources, PHASE], phases])
    found.rows[:, PHASE] = phases
    return found
