"""One stage of one queue as a network, whose states are the starts of its services, waits and switchovers.

The stage's transform is K(s) = E[exp(−sT); the queue's state at the end | its state at the start], for its duration T.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.dynamics.events import TANGIBLE, UNSTARTED, LocalState, Step
from ctmc_polling.embedded.times.races import Winner
from ctmc_polling.embedded.visits.background import Passing, matches
from ctmc_polling.embedded.visits.modes import Landing, Modes
from ctmc_polling.embedded.visits.networks import BYTES_PER_EDGE, Edges, Network, merged
from ctmc_polling.embedded.visits.registers import BEGUN, PLACE
from ctmc_polling.embedded.visits.streams import UNTAGGED, Tag
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.runtime import checkpoint, in_threads, require_memory

SHARED_WORK = 1e6  # edges times columns, from which a second thread pays


class Ways(NamedTuple):
    """Some ways to spend time in a mode: the number of the clocks' states, their states afterwards, and the time."""

    pairs: np.ndarray
    states: np.ndarray
    measures: np.ndarray

    @property
    def used(self) -> np.ndarray:
        """The points of the grid that have any weight."""
        return np.flatnonzero(self.measures.any(axis=0))

    def taken(self, which: np.ndarray) -> "Ways":
        return Ways(self.pairs[which], self.states[which], self.measures[which])


class Aim(NamedTuple):
    """Where the ways lead: from each of some rows, with a weight, to its target plus the way's own.

    The target −1 is that of a tagged customer who has left.
    """

    sources: np.ndarray
    weights: np.ndarray
    targets: np.ndarray
    by_way: np.ndarray


Aiming = Callable[[Landing, np.ndarray], Aim]  # from a landing and the clocks' states after each way


class Machine:
    """The first states are the `entries`, which are those of the queue's site. The last are the same again, as exits.

    With a tag, one more state before the exits gets the tagged customer when it has left.
    """

    def __init__(self, modes: Modes, tag: Tag = UNTAGGED) -> None:
        self.modes, self.tag = modes, tag
        self.points, self.slot = modes.resolution.grid.points, modes.resolution.grid.slot
        ends = [mode for has_begun in (False, True) if (mode := modes.entry(has_begun)) in modes.pairs]
        self.inner = [mode for mode in modes.pairs if mode.step in TANGIBLE and len(modes.table(mode, tag))]
        self._firsts: dict[LocalState, int] = {}
        tables: list[np.ndarray] = []
        for mode in (*ends, *self.inner):
            self._firsts[mode] = sum(map(len, tables))
            require_memory(200.0 * len(modes.pairs[mode]) * len(modes.table(mode, tag)), "the states within a visit")
            rows = modes.table(mode, tag).rows
            is_served = (rows[:, PLACE] > 0) & (rows[:, PLACE] <= modes.served(mode, rows) * (mode.started == tag.rank))
            tables.append(np.tile(np.column_stack([rows[:, LENGTH], is_served]), (len(modes.pairs[mode]), 1)))
        self.entries = np.vstack([self._with_codes(mode) for mode in ends])
        self.gone = sum(map(len, tables))
        self.first_exit = self.gone + 1
        columns = np.vstack([*tables, np.zeros((1, 2), int), *tables[: len(ends)]])
        self.lengths, self.is_in_service = columns[:, 0], columns[:, 1] > 0  # of the tagged customer
        self.size = len(columns)
        self._ends = ends
        self.probes: dict[str, Edges] = {}  # for those who use one twice

    @functools.cached_property
    def edges(self) -> Edges:
        leaving = [edges for mode in self.inner for edges in self.giving_up(mode, self.stays)]
        return Edges.joined([self.probe(None, self.aim), *leaving], len(self.points))

    @functools.cached_property
    def network(self) -> Network:
        return Network(self.edges, self.lengths)

    def transforms(self, inflow: np.ndarray, s: np.ndarray, probe: Edges | None = None, size: int = 0) -> np.ndarray:
        """K(s) times the inflow, along a new first axis. With a probe, what that brings to its `size` targets."""
        network, tables = self.network, self.edges.transforms(self.points, s)
        probed = None if probe is None else probe.transforms(self.points, s)
        require_memory(32.0 * len(s) * (size or len(self.entries)) * inflow.shape[1], "the transform of a visit")

        def at(k: int) -> np.ndarray:
            checkpoint()
            network.passed(tables[k], masses := network.masses(inflow))
            if probe is None or probed is None:
                return merged(masses[self.first_exit :])
            return merged(probe.carried(probed[k, 0], masses, size))

        is_large = len(self.edges.rows) * inflow.shape[1] > SHARED_WORK
        return np.array(list(in_threads(at, range(len(s)), None if is_large else 1)))

    def probe(self, until: Step | None, aiming: Aiming) -> Edges:
        """The edges to where `until` is passed, or else to the next state."""
        modes = self.modes
        parts: list[Edges] = []
        for mode in self._ends:
            states = np.array(list(modes.pairs[mode]))
            at_once = np.repeat(np.eye(1, len(self.points)), len(states), axis=0)
            own = np.arange(len(modes.table(mode, self.tag)))
            aims = [aiming(landing, states) for landing in modes.entered(mode, self.tag, until)]
            passing = Passing(own, own, 0 * own, np.ones((1, 1)))
            parts += self._joined(mode, Ways(np.arange(len(states)), states, at_once), aims, passing, np.zeros(1, int))
        for mode in self.inner:
            parts += self.steps(mode, *self.ways(mode), until, aiming)
        return Edges.joined(parts, len(self.points))

    def ways(self, mode: LocalState, is_open: bool | None = None) -> tuple[Ways, np.ndarray]:
        """Of all races in a mode, and their winners."""
        races = [self.modes.outcomes(mode, pair, is_open) for pair in self.modes.pairs[mode]]
        pairs = np.repeat(np.arange(len(races)), [len(each.winners) for each in races])
        require_memory(24.0 * len(pairs) * len(self.points), "the races between a service and a timer")
        measures = np.concatenate([each.measures for each in races])
        winners = np.concatenate([each.winners for each in races])
        return Ways(pairs, np.concatenate([each.states for each in races]), measures), winners

    def steps(
        self, mode: LocalState, ways: Ways, winners: np.ndarray, until: Step | None, aiming: Aiming, first: int = -1
    ) -> Iterator[Edges]:
        """A service ends before the arrivals at its last boundary, and so `until` then it is a slot shorter."""
        for winner, own, at_boundary in self.by_ending(ways, winners):
            lag = self.slot * at_boundary
            if at_boundary and until == "service_end":
                own, lag = own._replace(measures=np.roll(own.measures, -1, axis=1)), 0.0
            landings = self.modes.landings(mode, winner, self.tag, until, bool(lag))
            yield from self.timed(mode, own, [aiming(landing, own.states) for landing in landings], first, lag)

    def by_ending(self, ways: Ways, winners: np.ndarray) -> Iterator[tuple[Winner, Ways, bool]]:
        """The ways of each winner, and whether they end at the boundary of a slot, as all do that take any."""
        for winner in np.unique(winners).tolist():
            own = ways.taken(np.flatnonzero(winners == winner))
            for at_boundary in (False, True) if self.slot else ():
                measures = own.measures * ((self.points > 0) == at_boundary)
                if measures.any():
                    yield Winner(winner), own._replace(measures=measures), at_boundary
            if not self.slot:
                yield Winner(winner), own, False

    def stays(self, mode: LocalState) -> Ways:
        """For each pair, the time spent in the mode, as a density."""
        ways, winners = self.ways(mode)
        if (winners == Winner.ARRIVAL).any() and not self.slot:
            return summed(ways.taken(np.flatnonzero(winners == Winner.ARRIVAL)))
        return self.until_ends(summed(ways))

    def giving_up(self, mode: LocalState, stays: Callable[[LocalState], Ways], first: int = -1) -> Iterator[Edges]:
        """The edges of a tagged customer whose patience ends."""
        if self.tag.is_set and (patience := self.modes.queue.patience):
            ways = stays(mode)
            waiting = np.flatnonzero(self.modes.passed(mode, self.tag).rows[:, PLACE] > (mode.step == "serve"))
            rates = np.full(len(waiting), 1 / patience.moment(1))
            yield from self.timed(mode, ways, [Aim(waiting, rates, -np.ones_like(waiting), 0 * ways.pairs)], first)

    def until_ends(self, ways: Ways) -> Ways:
        return ways._replace(measures=self.modes.resolution.grid.survivals(ways.measures))

    def timed(
        self, mode: LocalState, ways: Ways, aims: list[Aim], first: int = -1, lag: float = 0.0
    ) -> Iterator[Edges]:
        """The edges along which time passes in these ways. Their sources count from `first`, or from the mode's.

        What happens in the last `lag` of that time is left to the aims.
        """
        if not (aims and len(used := ways.used)):
            return
        sizes = np.abs(ways.measures[:, used])
        weights = (sizes / np.maximum(sizes.sum(axis=1), 1e-300)[:, None]).max(axis=0)
        background = self.modes.background(mode, self.tag)
        # In light traffic the first arrival is itself a rare event, and the second is to be rare beside it.
        events = np.abs(background.traffic.arriving).sum() * (weights @ self.points[used])
        least = self.modes.resolution.negligible * min(events or 1.0, 1.0)
        passing = background.passing(self.modes.passed(mode, self.tag), self.points[used] - lag, weights, least)
        yield from self._joined(mode, ways, aims, passing, used, least, first)

    def aim(self, landing: Landing, states: np.ndarray) -> Aim:
        mode, links, *_ = landing
        is_exit = mode.step == self.modes.stage.last
        mode = self.modes.entry(mode.started != UNSTARTED) if is_exit else mode
        table, numbers = self.modes.table(mode, self.tag), self.modes.pairs[mode]
        by_way = np.array([numbers[tuple(each)] for each in landing.states(states).tolist()], int) * len(table)
        has_left = (links.rows[:, PLACE] == 0) & (self.tag.is_set)
        targets = np.full(len(has_left), -1)
        if not has_left.all():
            targets[~has_left] = table.index(links.rows[~has_left]) + self._firsts[mode] + is_exit * self.first_exit
        return Aim(links.sources, links.weights, targets, by_way)

    def _joined(
        self,
        mode: LocalState,
        ways: Ways,
        aims: list[Aim],
        passing: Passing,
        used: np.ndarray,
        least: float = 0.0,
        first: int = -1,
    ) -> Iterator[Edges]:
        sizes = np.abs(own_times := ways.measures[:, used])
        kinds, which = np.nonzero(np.abs(passing.chances) @ sizes.T > least * sizes.sum(axis=1))
        require_memory(64.0 * np.count_nonzero(own_times, axis=1)[which].sum(), "the steps of a visit")
        of_way, columns = np.nonzero(own_times)
        rows, entries = matches(which, of_way)
        values = own_times[of_way, columns][entries] * passing.chances[kinds[rows], columns[entries]]
        starts = np.searchsorted(rows, np.arange(len(which) + 1))
        measures = sp.csr_array((values, used[columns[entries]], starts), (len(which), len(self.points)))
        # Those who are born within a step may already have lost a begun service.
        count, parts = len((self.modes.table if first < 0 else self.modes.passed)(mode, self.tag)), []
        own = np.flatnonzero(passing.sources < count)
        first = self._firsts[mode] if first < 0 else first
        for aim in aims:
            order = np.argsort(aim.sources, kind="stable")
            moves, ends = matches(passing.targets[own], aim.sources[order])
            links, rows = matches(passing.kinds[own[moves]], kinds)
            require_memory(BYTES_PER_EDGE * len(rows), "the moves within a visit")
            ends, way = order[ends][links], which[rows]
            targets = np.where(aim.targets[ends] < 0, self.gone, aim.targets[ends] + aim.by_way[way])
            parts.append(
                (first + count * ways.pairs[way] + passing.sources[own[moves]][links], targets, aim.weights[ends], rows)
            )
        if parts:
            yield Edges(*map(np.concatenate, zip(*parts, strict=True)), measures)  # type: ignore[call-arg]

    def _with_codes(self, mode: LocalState) -> np.ndarray:
        """In a site's rows, a begun service has 1 plus the state of its clock."""
        rows = self.modes.table(mode, self.tag).rows
        codes = [state + (mode.started != UNSTARTED) for state, *_ in self.modes.pairs[mode]]
        found = np.tile(rows, (len(codes), 1))
        found[:, BEGUN] = np.repeat(codes, len(rows))
        return found


def summed(ways: Ways, by: np.ndarray | None = None) -> Ways:
    """One way for each pair, or for each pair and value of `by`."""
    keys = ways.pairs if by is None else ways.pairs * (by.max() + 1) + by
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    adding = sp.csr_array((np.ones(len(keys)), (groups, np.arange(len(keys)))))
    return Ways(ways.pairs[firsts], ways.states[firsts], adding @ ways.measures)
