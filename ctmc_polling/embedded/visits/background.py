"""What happens to one queue while time passes, wherever the server is: arrivals, their phases, and impatience."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.dynamics.events import UNSTARTED, LocalState, Step
from ctmc_polling.dynamics.site import Site
from ctmc_polling.embedded.times.evolution import evolved
from ctmc_polling.embedded.visits.registers import BEGUN, PHASE, PLACE, Links, RowTable, after
from ctmc_polling.embedded.visits.streams import Classes, Stream
from ctmc_polling.model.automata.difference_bounds import CAP, LENGTH
from ctmc_polling.runtime import require_memory
from ctmc_polling.runtime.arrays import distinct_rows, in_chunks, ranges

ENTRIES_AT_ONCE = 2**23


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
        parts = [traffic.phase_changes(rows), arrivals, *self._abandonments(rows)]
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
        if self.site.queue.patience or self.traffic.sources or self.ends:
            return self._by_state(table, times, weights, least)
        rows, phases = table.rows, len(self.traffic.quiet)
        mean = np.abs(self.traffic.arriving.sum(axis=1)).max() * times.max()
        most = min(int(rows[:, CAP].max()), int(max(self.traffic.batches) * (mean + 10 * mean**0.5 + 20)) * (mean > 0))
        # The counts that arrive are the same at every length, so one start stands for all.
        counts = np.zeros(((most + 1) * phases, rows.shape[1]), np.int64)
        counts[:, CAP] = most
        counts[:, LENGTH], counts[:, PHASE] = np.divmod(np.arange(len(counts)), phases)
        generator = self._replace(traffic=self.traffic._replace(classes=None)).generator(RowTable(counts))
        chances = evolved(generator, np.eye(len(counts), phases), times, self.site.queue.slot)
        if self.traffic.classes:
            return _by_class(self.traffic.classes, table, chances[..., 0], weights, least)
        origins, ends = np.nonzero(least < np.tensordot(weights, np.abs(chances), 1).T)
        sources, kinds = matches(rows[:, PHASE], origins)
        reached = rows[sources]
        reached[:, LENGTH] = np.minimum(reached[:, LENGTH] + counts[ends[kinds], LENGTH], reached[:, CAP])
        reached[:, PHASE] = counts[ends[kinds], PHASE]
        return Passing(sources, table.index(reached), kinds, chances[:, ends, origins].T)

    def _by_state(self, table: RowTable, times: np.ndarray, weights: np.ndarray, least: float) -> Passing:
        ahead = self.site.program.ahead
        felt = [CAP, LENGTH, PHASE, PLACE, BEGUN, *([] if ahead is None else [ahead]), *self.site.marks.ends(self.node)]
        masked = np.zeros_like(table.rows)
        masked[:, felt] = table.rows[:, felt]
        states, which = distinct_rows(masked)
        generator = self.generator(RowTable(states))
        parts = []
        for chunk in in_chunks(len(states), max(ENTRIES_AT_ONCE // (len(states) * len(times)), 1)):
            count = len(states[chunk])
            chances = evolved(generator, np.eye(len(states), count, -chunk.start), times, self.site.queue.slot)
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


def _by_class(classes: Classes, table: RowTable, chances: np.ndarray, weights: np.ndarray, least: float) -> Passing:
    """From the `chances` of each number of arrivals. Those who find room are shared out by a multinomial law.

    A kind is a number for each class, and whether these fill the queue.
    """
    at_least = np.cumsum(chances[:, ::-1], axis=1)[:, ::-1]
    counts, ways = classes.splits(int(np.flatnonzero(weights @ at_least > least).max(initial=0)))
    totals = counts.sum(axis=1)
    both = np.hstack([chances[:, totals] * ways, at_least[:, totals] * ways]).T
    kept = np.flatnonzero(both @ weights > least)
    fills, own = np.divmod(kept, len(totals))
    room = table.rows[:, CAP, None] - table.rows[:, LENGTH, None]
    require_memory(60.0 * len(room) * len(kept), "the moves between one queue's states")
    sources, kinds = np.nonzero(np.where(fills, room == totals[own], room > totals[own]))
    return Passing(sources, table.shifted(sources, counts[own] @ classes.steps, kinds), kinds, both[kept])


def matches(keys: np.ndarray, ascending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of positions at which the two have the same value."""
    firsts, ends = (np.searchsorted(ascending, keys, side) for side in ("left", "right"))
    require_memory(60.0 * (ends - firsts).sum(), "the moves between one queue's states")
    return np.repeat(np.arange(len(keys)), ends - firsts), ranges(firsts, ends - firsts)
