"""A queue's events as sparse matrices, with its vanishing states eliminated. Matrices act on columns of masses."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ctmc_polling.dynamics.events import UNSTARTED, Event, EventKind, LocalState
from ctmc_polling.dynamics.site import nonzero
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.automata.difference_bounds import CAP, LENGTH
from ctmc_polling.model.automata.lowering import AWAY, Test
from ctmc_polling.model.system import Queue
from ctmc_polling.results.result import EPOCHS
from ctmc_polling.runtime import charged, require_memory
from ctmc_polling.tensor.sites.clocked import Clocked, clocked
from ctmc_polling.tensor.sites.clocks import is_exact
from ctmc_polling.tensor.sites.operators import Operator
from ctmc_polling.tensor.sites.registers import Registers, require_site

HERE = ("setup", "serve", "wait", "switch")
_AT_NODE = ("serve", "wait", "decide", "align", "service_start", "service_end")
_HAS_ROOM = Test(LENGTH, CAP, -1)
_IS_FULL = Test(CAP, LENGTH, 0)
# Where the server is away, a service that has begun is the less likely case.
STARTED_SHARE = 0.3
BYTES_PER_RATE, BYTES_PER_SUMMED_RATE = 200, 80  # measured peaks: of building a site, and then its operator
WHAT = "the rates between one queue's states"

Kind = str | Test | None  # of an event; that of an abandonment is its guard


class States(NamedTuple):
    """`shares` is a rough law of the phases. Where the server is here, it is times the mean duration of the step."""

    registers: np.ndarray
    steps: np.ndarray
    started: np.ndarray
    arrival_phases: np.ndarray
    shares: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return self.registers[:, LENGTH]

    def taken(self, indices: np.ndarray) -> "States":
        return States(*(column[indices] for column in self))


class Flows(NamedTuple):
    """Some events: between the states with the server `here`, out of those as it leaves, and while it is `away`."""

    here: sp.csr_array
    leave: sp.csr_array
    away: sp.csr_array


class Passing(NamedTuple):
    """The vanishing states at an epoch, and how often each is passed: per time here, and per entry of the server."""

    states: States
    from_here: sp.csr_array
    from_entry: sp.csr_array


def local_of(queue: Queue, cap: int, degree: int, remembers: bool = False) -> "Local":
    """Equal queues share one."""
    return charged(_shared(dataclasses.replace(queue, name=None), cap, degree * has_inexact_clock(queue), remembers))


def has_inexact_clock(queue: Queue) -> bool:
    return not all(is_exact(law) for law in (*queue.laws(), queue.switchover) if law)


@functools.lru_cache(maxsize=64)
def _shared(queue: Queue, cap: int, degree: int, remembers: bool) -> "Local":
    return Local(queue, cap, degree, remembers)


class Local:
    """One queue with room for `cap`. It holds the server from its set-up to the end of its switchover."""

    def __init__(self, queue: Queue, cap: int, degree: int, remembers: bool) -> None:
        self.queue = queue
        self.cap = cap
        self.degree = degree
        graph = _Graph(clocked(queue, degree, remembers), cap)
        self.service = graph.site.service
        self.arrival_process = graph.site.arrival_process
        self.begun = graph.site.begun
        self.has_forgotten = graph.site.has_forgotten
        # In the order of their lengths, the states that reach each other form narrow bands.
        by_length = np.argsort(graph.states.lengths, kind="stable")
        here, away = (by_length[np.isin(graph.states.steps[by_length], steps)] for steps in (HERE, ["away"]))
        kinds = [EventKind.ARRIVAL, EventKind.SERVICE, EventKind.SERVER, *graph.ways_to_leave]
        passed = [graph.settled(graph.matrices[kind][:, here]) for kind in kinds]
        entered = graph.settled(graph.entering[:, away])
        leaving = graph.leaving[away]
        self.here = graph.states.taken(here)
        self.away = graph.states.taken(away)
        self.flows = [
            Flows(part[here], leaving @ part, graph.matrices[kind][away][:, away])
            for kind, part in zip(kinds, passed, strict=True)
        ]
        self.arrivals, self.departures, self.others, *abandonments = self.flows
        # Each with the places of those who may leave by it, or with None for one whose service has begun.
        self.abandonments = dict(zip(graph.ways_to_leave, abandonments, strict=True))
        self.enter = entered[here]
        self.through = leaving @ entered
        from_here = sum(passed[1:], passed[0])
        self.epochs = {}
        for epoch in EPOCHS[1:]:
            seen = np.flatnonzero(graph.states.steps == epoch)
            self.epochs[epoch] = Passing(graph.states.taken(seen), from_here[seen], entered[seen])

    @functools.cached_property
    def operator(self) -> Operator:
        require_memory(BYTES_PER_SUMMED_RATE * sum(part.nnz for flows in self.flows for part in flows), WHAT)
        here, leave, away = (sum(parts[1:], parts[0]) for parts in zip(*self.flows, strict=True))
        away = with_diagonal(away)
        is_empty = sp.diags_array(1.0 * (self.away.lengths == 0), format="csr")
        # Only the empty states are ever parked. Any other gets a rate that keeps the matrix regular.
        fastest = -away.diagonal().min()
        quiet = is_empty @ away @ is_empty - sp.diags_array(fastest * (self.away.lengths > 0))
        here = with_diagonal(here, leave)
        return Operator(here, away, self.enter, leave, self.through, quiet, away - quiet, is_empty, is_empty)


def with_diagonal(rates: sp.csr_array, *exits: sp.csr_array) -> sp.csr_array:
    """Each state loses what flows out of it."""
    return sp.csr_array(rates - sp.diags_array(sum(part.sum(axis=0) for part in (rates, *exits)), dtype=float))


class _Graph:
    """Every state that recurs after a start from empty, vanishing or not, and the events between them."""

    def __init__(self, site: Clocked, cap: int) -> None:
        self.site = site
        self._registers = Registers(site.program, cap)
        self._phase_shares = np.abs(site.arrival_process.phase_shares())
        first = LocalState(arrival_phase=nonzero(self._phase_shares)[0][0])
        self._offsets: dict[LocalState, int] = {}
        self._size = 0
        self._pending: list[LocalState] = []
        self._offset(first)
        parts: dict[Kind, list[tuple[np.ndarray, ...]]] = {kind: [] for kind in (*EventKind, "enter", "leave")}
        rates = 0
        while self._pending:
            mode = self._pending.pop()
            for kind, event in self._events(mode):
                rows, columns, chances = self._registers.links(
                    _node(mode), _node(event.target), event.guard, event.update, event.is_each, event.also
                )
                if len(rows) and event.weight:
                    parts.setdefault(kind, []).append(
                        (event.weight * chances, rows + self._offset(event.target), columns + self._offsets[mode])
                    )
                    rates += len(rows)
            require_memory(BYTES_PER_RATE * rates, WHAT)
        matrices = {kind: self._matrix(entries) for kind, entries in parts.items()}
        self.ways_to_leave = [kind for kind in parts if not isinstance(kind, str)]
        links = sum(map(abs, matrices.values()))
        reached = self._recurrent(links)
        self.matrices = {kind: matrix[reached][:, reached] for kind, matrix in matrices.items()}
        self.entering = self.matrices["enter"]
        self.leaving = self.matrices["leave"]
        self.states = self._states().taken(reached)

    def _recurrent(self, links: sp.csr_array) -> np.ndarray:
        reached = np.sort(breadth_first_order(links.T, 0, return_predecessors=False))
        inner = links[reached][:, reached].tocoo()
        _, labels = connected_components(inner, connection="strong")
        is_leak = labels[inner.row] != labels[inner.col]
        closed = np.setdiff1d(labels, labels[inner.col[is_leak]])
        if len(closed) > 1:
            raise UnsupportedError(
                "the counters of a discipline can settle in several ways, so the long run depends on chance at the "
                "start. The tensor train cannot represent that."
            )
        return reached[labels == closed[0]]

    def settled(self, flows: sp.csr_array) -> sp.csr_array:
        """The flows into every state on the way, up to the first in which time passes or the server has left."""
        total = flows
        instant = self.matrices[EventKind.INSTANT]
        exits = np.bincount(instant.indices, minlength=instant.shape[1])
        while count := exits @ np.diff(flows.indptr):
            require_memory(BYTES_PER_RATE / 2 * count, WHAT)
            flows = instant @ flows
            total = total + flows
        return sp.csr_array(total)

    def _events(self, mode: LocalState) -> Iterator[tuple[Kind, Event]]:
        if mode.step == "route":
            yield "leave", Event(mode._replace(step="away", node=0))
            return
        if mode.step == "away":
            yield "enter", Event(mode._replace(step="reach" if self.site.queue.setup else "visit_start"))
        else:
            for event in self.site.events(mode):
                yield EventKind.SERVER if event.kind == EventKind.SERVICE_PHASE else event.kind, event
        if mode.step not in (*HERE, "away"):
            return
        for event in self.site.abandonments(mode, self.site.program.nodes[_node(mode)]):
            yield event.guard if event.is_each else None, event
        for event in self.site.arrivals(mode, False, 0):
            if event.kind == EventKind.ARRIVAL:
                yield event.kind, event._replace(target=self.site.after_arrival(event.target), guard=_HAS_ROOM)
                event = event._replace(guard=_IS_FULL, update=None)
            if event.target != mode:
                yield EventKind.SERVER, event

    def _offset(self, mode: LocalState) -> int:
        if mode not in self._offsets:
            self._offsets[mode] = self._size
            self._size += len(self._registers.rows(_node(mode)))
            self._pending.append(mode)
            require_site(self._size / 3)  # about two in three states vanish
        return self._offsets[mode]

    def _matrix(self, entries: list[tuple[np.ndarray, ...]]) -> sp.csr_array:
        if not entries:
            return sp.csr_array((self._size, self._size))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = sp.csr_array((values, (rows, columns)), (self._size, self._size))
        matrix.eliminate_zeros()
        return matrix

    def _states(self) -> States:
        rows = [self._registers.rows(_node(mode)) for mode in self._offsets]
        columns = [(mode.step, mode.started, mode.arrival_phase, self._share(mode)) for mode in self._offsets]
        counts = list(map(len, rows))
        return States(np.concatenate(rows), *(np.repeat(column, counts) for column in zip(*columns, strict=True)))

    def _share(self, mode: LocalState) -> float:
        if mode.step not in (*HERE, "away"):
            return 1.0
        site = self.site
        service = site.times(site.queue.service)
        share = self._phase_shares[mode.arrival_phase] * (site.timer_share(mode.timer) if mode.timer else 1.0)
        if mode.started != UNSTARTED:
            share *= service[site.begun[mode.started] != 0].sum() / service.sum()
            share *= 1 if mode.step == "serve" else STARTED_SHARE
        if mode.step in ("switch", "setup"):
            return share * site.times(site.queue.switchover if mode.step == "switch" else site.queue.setup)[mode.node]
        return share * (1.0 if mode.step == "away" else service.sum())


def _node(mode: LocalState) -> int:
    return mode.node if mode.step in _AT_NODE else AWAY
