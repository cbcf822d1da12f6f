"""The events of one queue: its arrivals, its discipline's automaton, its services and its switchover."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ctmc_polling.dynamics.events import UNSTARTED, Event, EventKind, LocalState
from ctmc_polling.model.automata.definition import program_of
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.model.automata.lowering import AWAY, PRIMED, Update
from ctmc_polling.model.distributions import Law, Phases
from ctmc_polling.model.system import Queue

ONE_MORE = Update(LENGTH, LENGTH, 1)
ONE_FEWER = Update(LENGTH, LENGTH, -1)


@functools.lru_cache(maxsize=256)
def exact_phases(law: Law) -> Phases:
    return law.phases()


def nonzero(weights: np.ndarray) -> list[tuple[int, float]]:
    return [(int(j), float(weights[j])) for j in np.flatnonzero(weights)]


class Site:
    """One queue, which knows nothing of the others. `phases` gives each law of time its linear system.

    An interrupted exponential service is as good as new, so it is forgotten, unless the site `remembers` it:
    only the law at service starts needs to tell the two apart.
    """

    def __init__(self, queue: Queue, remembers: bool = False, phases: Callable[[Law], Phases] = exact_phases) -> None:
        self.queue = queue
        self.program = program_of(queue.discipline)
        self.service = phases(queue.service)
        self.has_forgotten = False
        self._remembers = remembers
        self.phases = phases
        self._arrival_matrices = functools.cache(queue.arrival_process.matrices)

    def events(self, state: LocalState) -> Iterator[Event]:
        """All but those of the arrival process."""
        return getattr(self, f"_{state.step}")(state)

    def arrivals(self, state: LocalState, is_visiting: bool, place: int) -> Iterator[Event]:
        """Those of the arrival process, while the server visits or leaves the queue `place`."""
        quiet, arriving = self._arrival_matrices(is_visiting, place)
        for phase, rate in nonzero(quiet[state.arrival_phase]):
            yield Event(state._replace(arrival_phase=phase), rate, EventKind.ARRIVAL_PHASE)
        for phase, rate in nonzero(arriving[state.arrival_phase]):
            yield Event(state._replace(arrival_phase=phase), rate, EventKind.ARRIVAL, update=ONE_MORE)

    def after_arrival(self, state: LocalState) -> LocalState:
        """The state once a customer has joined any queue."""
        is_visited = state.step in ("serve", "wait")
        reaction = self.program.nodes[state.node].after("arrival") if is_visited else None
        return state if reaction is None else self._entering(state, reaction)

    def service_end(self, state: LocalState, rate: float) -> Event:
        then = self.program.nodes[state.node].after("service") or AWAY
        done = state._replace(step="service_end", node=then, started=UNSTARTED)
        return Event(done, rate, EventKind.SERVICE, update=ONE_FEWER)

    def _entering(self, state: LocalState, index: int) -> LocalState:
        """The state in which the automaton stands at this node."""
        node = self.program.nodes[index]
        if node.activity == "instant":
            return state._replace(step="decide", node=index)
        if node.after("timer") is None:
            state = state._replace(timer=None)
        has_started = state.started != UNSTARTED
        if node.activity == "serve":
            return state._replace(step="serve" if has_started else "service_start", node=index)
        if has_started and len(self.service.initial) == 1 and not self._remembers:
            self.has_forgotten = True
            state = state._replace(started=UNSTARTED)
        return state._replace(step="wait" if node.activity == "wait" else "visit_end", node=index)

    def _prime(self, state: LocalState) -> Iterator[Event]:
        if state.node == PRIMED:
            yield Event(state._replace(step="away", primed=True))
        else:
            (edge,) = self.program.nodes[state.node].edges
            yield Event(state._replace(node=edge.target), update=edge.update)

    def _visit_start(self, state: LocalState) -> Iterator[Event]:
        first = self.program.nodes[PRIMED if state.primed else AWAY].after("visit")
        yield Event(self._entering(state._replace(primed=False), first or AWAY))

    def _decide(self, state: LocalState) -> Iterator[Event]:
        for edge in self.program.nodes[state.node].edges:
            if edge.timer is None:
                yield Event(self._entering(state, edge.target), edge.chance, guard=edge.test, update=edge.update)
                continue
            for phase, chance in nonzero(self.phases(edge.timer).initial):
                yield Event(self._entering(state._replace(timer=(edge.timer, phase)), edge.target), chance)

    def _service_start(self, state: LocalState) -> Iterator[Event]:
        for phase, chance in nonzero(self.service.initial):
            yield Event(state._replace(step="serve", started=phase), chance)

    def _serve(self, state: LocalState) -> Iterator[Event]:
        for phase, rate in nonzero(self.service.moves[state.started]):
            yield Event(state._replace(started=phase), rate, EventKind.SERVICE_PHASE)
        yield self.service_end(state, self.service.exits[state.started])
        yield from self._wait(state)

    def _service_end(self, state: LocalState) -> Iterator[Event]:
        yield Event(self._entering(state, state.node))

    def _wait(self, state: LocalState) -> Iterator[Event]:
        if state.timer is None:
            return
        law, now = state.timer
        timer = self.phases(law)
        for phase, rate in nonzero(timer.moves[now]):
            yield Event(state._replace(timer=(law, phase)), rate, EventKind.SERVER)
        rung = self.program.nodes[state.node].after("timer") or AWAY
        yield Event(self._entering(state._replace(timer=None), rung), timer.exits[now], EventKind.SERVER)

    def _visit_end(self, state: LocalState) -> Iterator[Event]:
        yield Event(state._replace(step="depart"))

    def _depart(self, state: LocalState) -> Iterator[Event]:
        if self.queue.switchover is None:
            yield Event(state._replace(step="route"))
            return
        for phase, chance in nonzero(self.phases(self.queue.switchover).initial):
            yield Event(state._replace(step="switch", node=phase), chance)

    def _switch(self, state: LocalState) -> Iterator[Event]:
        assert self.queue.switchover is not None
        switchover = self.phases(self.queue.switchover)
        for phase, rate in nonzero(switchover.moves[state.node]):
            yield Event(state._replace(node=phase), rate, EventKind.SERVER)
        yield Event(state._replace(step="route", node=0), switchover.exits[state.node], EventKind.SERVER)
