"""What happens to one queue while time passes, wherever the server is: arrivals, their phases, and impatience."""

import enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.dynamics.events import UNSTARTED, LocalState, Step
from ctmc_polling.dynamics.site import Site
from ctmc_polling.embedded.times.evolution import evolved
from ctmc_polling.embedded.visits.registers import BEGUN, PHASE, PLACE, Links, RowTable, after
from ctmc_polling.model.arrivals import Arrivals
from ctmc_polling.model.automata.difference_bounds import CAP, LENGTH
from ctmc_polling.model.queues import Queue
from ctmc_polling.runtime import require_memory
from ctmc_polling.runtime.arrays import distinct_rows, in_chunks, ranges

ENTRIES_AT_ONCE = 2**23


class Tag(enum.Enum):
    """Whether one customer is followed."""

    NONE = enum.auto()
    OPEN = enum.auto()
    SHUT = enum.auto()  # later arrivals cannot change its wait, and are left out


def tag_for(queue: Queue) -> Tag:
    return Tag.SHUT if queue.discipline.ignores_later_arrivals else Tag.OPEN


class Stream(NamedTuple):
    """One queue's arrivals while the server is in one place."""

    quiet: np.ndarray
    arriving: np.ndarray
    batches: dict[int, float]

    @classmethod
    def of(cls, process: Arrivals, is_visiting: bool, place: int) -> "Stream":
        return cls(*process.matrices(is_visiting, place), process.batches())

    def seen(self, tag: Tag) -> "Stream":
        return Stream(np.zeros((1, 1)), np.zeros((1, 1)), {1: 1.0}) if tag == Tag.SHUT else self

    def arrivals(self, rows: np.ndarray) -> Links:
        """Also those at which nobody finds room."""
        links = _in_phases(rows, self.arriving)
        count = len(links.sources)
        found = links.taken(np.tile(np.arange(count), len(self.batches)))
        found.rows[:, LENGTH] = np.minimum(
            found.rows[:, LENGTH] + np.repeat(list(self.batches), count), found.rows[:, CAP]
        )
        return found._replace(weights=found.weights * np.repeat(list(self.batches.values()), count))

    def joinings(self, rows: np.ndarray) -> Links:
        links = self.arrivals(rows)
        return links.taken(np.flatnonzero(links.rows[:, LENGTH] > rows[links.sources, LENGTH]))

    def taggings(self, rows: np.ndarray, tag: Tag) -> Links:
        """One for each customer who joins, with that one tagged."""
        if tag == Tag.OPEN:
            links = self.joinings(rows)
            before = rows[links.sources, LENGTH]
            return links.branched(before + 1, links.rows[:, LENGTH] - before, PLACE)
        rates = self.arriving.sum(axis=1)[rows[:, PHASE]]
        reaching = np.cumsum(np.bincount(list(self.batches), list(self.batches.values()))[::-1])[::-1]
        counts = np.minimum(len(reaching) - 1, rows[:, CAP] - rows[:, LENGTH]) * (rates != 0)
        links = Links(np.arange(len(rows)), rows, rates).branched(rows[:, LENGTH] + 1, counts, PLACE)
        links.rows[:, LENGTH], links.rows[:, PHASE] = links.rows[:, PLACE], 0
        return links._replace(weights=links.weights * reaching[links.rows[:, PLACE] - rows[links.sources, LENGTH]])


def _in_phases(rows: np.ndarray, rates: np.ndarray) -> Links:
    sources, phases = np.nonzero(rates[rows[:, PHASE]])
    found = Links(sources, rows[sources], rates[rows[sources, PHASE], phases])
    found.rows[:, PHASE] = phases
    return found


class Passing(NamedTuple):
    """Links between the rows of a table, each of a kind, and the chance of each kind at some times."""

    sources: np.ndarray
    targets: np.ndarray
    kinds: np.ndarray
    chances: np.ndarray


class Background(NamedTuple):
    """While the server is in this step and node. If arrivals `end` that, those who find room are left out.

    If it `ticks`, every event ends a step of the visit, so that nothing happens within one.
    """

    site: Site
    traffic: Stream
    step: Step
    node: int
    ends: bool = False
    ticks: bool = False

    def generator(self, table: RowTable) -> sp.csr_array:
        """It acts on columns of masses. What is missing from a column has ended, or is a tagged customer who left."""
        rows, traffic = table.rows, self.traffic
        arrivals = traffic.arrivals(rows)
        parts = [_in_phases(rows, traffic.quiet), arrivals, *self._abandonments(rows)]
        outflows = sum(np.bincount(part.sources, part.weights, len(rows)) for part in parts)
        if self.ends:
            parts[1] = arrivals.taken(np.flatnonzero(arrivals.rows[:, LENGTH] == rows[arrivals.sources, LENGTH]))
        links = Links.joined(parts)
        links = links.taken(np.flatnonzero((links.rows[:, PLACE] > 0) == (rows[links.sources, PLACE] > 0)))
        own = np.arange(len(rows))
        ends = np.append(table.index(links.rows), own), np.append(links.sources, own)
        return sp.csr_array((np.append(links.weights, -outflows), ends), (len(rows),) * 2)

    def events(self, table: RowTable) -> tuple[np.ndarray, Links]:
        """The rate at which each row ticks, and where that leads. Negative rates need one rate for all rows."""
        generator = self.generator(table)
        rates = -generator.diagonal()
        if min(self.traffic.quiet.min(), self.traffic.arriving.min()) < 0:
            rates = np.full(len(rates), np.abs(rates).max(initial=0.0))
        links = sp.coo_array(generator + sp.diags_array(rates))
        return rates, Links(links.col, table.rows[links.row], links.data).taken(np.flatnonzero(links.data))

    def passing(self, table: RowTable, times: np.ndarray, weights: np.ndarray, least: float) -> Passing:
        """The kinds whose chance is above `least`, if the times have these weights."""
        if self.ticks:
            rates, kinds = np.unique(self.events(table)[0], return_inverse=True)
            return Passing(own := np.arange(len(table)), own, kinds, np.exp(-np.outer(rates, times)))
        if self.site.queue.patience or self.ends:
            return self._by_state(table, times, weights, least)
        rows, phases = table.rows, len(self.traffic.quiet)
        mean = np.abs(self.traffic.arriving.sum(axis=1)).max() * times.max()
        most = min(int(rows[0, CAP]), int(max(self.traffic.batches) * (mean + 10 * mean**0.5 + 20)) * (mean > 0))
        # The counts that arrive are the same at every length, so one start stands for all.
        counts = np.zeros(((most + 1) * phases, rows.shape[1]), np.int64)
        counts[:, CAP] = most
        counts[:, LENGTH], counts[:, PHASE] = np.divmod(np.arange(len(counts)), phases)
        chances = evolved(self.generator(RowTable(counts)), np.eye(len(counts), phases), times)
        origins, ends = np.nonzero(least < np.tensordot(weights, np.abs(chances), 1).T)
        sources, kinds = matches(rows[:, PHASE], origins)
        reached = rows[sources]
        reached[:, LENGTH] = np.minimum(reached[:, LENGTH] + counts[ends[kinds], LENGTH], reached[:, CAP])
        reached[:, PHASE] = counts[ends[kinds], PHASE]
        return Passing(sources, table.index(reached), kinds, chances[:, ends, origins].T)

    def _by_state(self, table: RowTable, times: np.ndarray, weights: np.ndarray, least: float) -> Passing:
        ahead = self.site.program.ahead
        felt = [CAP, LENGTH, PHASE, PLACE, BEGUN, *([] if ahead is None else [ahead])]
        masked = np.zeros_like(table.rows)
        masked[:, felt] = table.rows[:, felt]
        states, which = distinct_rows(masked)
        generator = self.generator(RowTable(states))
        parts = []
        for chunk in in_chunks(len(states), max(ENTRIES_AT_ONCE // (len(states) * len(times)), 1)):
            count = len(states[chunk])
            chances = evolved(generator, np.eye(len(states), count, -chunk.start), times)
            origins, ends = np.nonzero(least < np.tensordot(weights, np.abs(chances), 1).T)
            parts.append((origins + chunk.start, ends, chances[:, ends, origins].T))
            require_memory(4.0 * sum(part[2].nbytes for part in parts), "the moves of a queue whose customers give up")
        origins, ends, chances = map(np.concatenate, zip(*parts, strict=True))
        sources, kinds = matches(which, origins)
        reached = table.rows[sources]
        reached[:, felt] = states[ends[kinds]][:, felt]
        return Passing(sources, table.index(reached), kinds, chances)

    def _abandonments(self, rows: np.ndarray) -> list[Links]:
        """A tagged customer who leaves gets the place 0."""
        parts = []
        for started in (UNSTARTED, 0):
            which = np.flatnonzero((rows[:, BEGUN] > 0) == (started != UNSTARTED))
            state = LocalState(self.step, started=started)
            for event in self.site.abandonments(state, self.site.program.nodes[self.node]):
                links = after(Links.staying(rows).taken(which), event)
                links.rows[:, BEGUN] *= event.target.started != UNSTARTED
                before, guard = rows[links.sources], event.guard
                assert guard
                first = before[:, guard.left] - guard.most if event.is_each else np.ones(len(before))
                count = before[:, guard.right] - first + 1 if event.is_each else 1
                places = before[:, PLACE]
                ahead = (places - first).clip(0, count) / count
                own = ((first <= places) & (places < first + count)) / count
                for shares, reached in ((ahead, places - 1), (own, 0), (1 - ahead - own, places)):
                    moved = Links(links.sources, links.rows.copy(), links.weights * shares)
                    moved.rows[:, PLACE] = reached
                    parts.append(moved.taken(np.flatnonzero(shares > 1e-12)))
        return parts


def matches(keys: np.ndarray, ascending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of positions at which the two have the same value."""
    firsts, ends = (np.searchsorted(ascending, keys, side) for side in ("left", "right"))
    require_memory(60.0 * (ends - firsts).sum(), "the moves between one queue's states")
    return np.repeat(np.arange(len(keys)), ends - firsts), ranges(firsts, ends - firsts)
