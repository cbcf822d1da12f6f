"""The events of one queue: its customers' coming and going, its set-up, its automaton and its switchover."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ctmc_polling.dynamics.events import UNSTARTED, Event, EventKind, LocalState, Step
from ctmc_polling.dynamics.marks import Marks
from ctmc_polling.model.arrivals import FiniteSource
from ctmc_polling.model.automata.difference_bounds import LENGTH, ZERO
from ctmc_polling.model.automata.lowering import AWAY, PRIMED, Node, Program, Test, Update
from ctmc_polling.model.distributions import Law, Phases
from ctmc_polling.model.distributions.mixtures import side_by_side
from ctmc_polling.model.queues import Queue

ONE_FEWER = Update(LENGTH, LENGTH, -1)
IS_EMPTY, IS_OCCUPIED = Test(LENGTH, ZERO, 0), Test(ZERO, LENGTH, -1)


@functools.lru_cache(maxsize=256)
def exact_phases(law: Law) -> Phases:
    return law.phases()


def joining(count: int) -> Update:
    return Update(LENGTH, LENGTH, count)


def nonzero(weights: np.ndarray) -> list[tuple[int, float]]:
    return [(int(j), float(weights[j])) for j in np.flatnonzero(weights)]


class Site:
    """One queue, which knows nothing of the others. `phases` gives each law of time its linear system.

    An interrupted exponential service is as good as new, so it is forgotten, unless the site `remembers` it:
    only the law at service starts needs to tell the two apart.
    `service` has the phases of all classes side by side, and `class_of` the class of each.
    `changeovers` gives the time to each next stop, where that may not be the switchover.
    """

    def __init__(
        self,
        queue: Queue,
        program: Program,
        remembers: bool = False,
        phases: Callable[[Law], Phases] = exact_phases,
        changeovers: Callable[[int], Law | None] | None = None,
    ) -> None:
        self.queue = queue
        self.marks = Marks(queue, program)
        self.program = self.marks.program
        self._services = list(map(phases, queue.services))
        self.service = side_by_side(self._services, [1 / len(self._services)] * len(self._services))
        self.class_of = np.repeat(np.arange(len(self._services)), [len(each.initial) for each in self._services])
        self.arrival_process = queue.arrival_process.with_phases(phases)
        self.has_forgotten = False
        self._remembers = remembers or queue.service_batch > 1
        self.phases = phases
        self._changeovers = changeovers
        self._arrival_matrices = functools.cache(self.arrival_process.matrices)
        self._batches = self.arrival_process.batches()

    def switchover(self, heading: int) -> Law | None:
        return self._changeovers(heading) if self._changeovers else self.queue.switchover or None

    def events(self, state: LocalState) -> Iterator[Event]:
        """All but those of the arrival process and of patience."""
        return getattr(self, f"_{state.step}")(state)

    def arrivals(self, state: LocalState, is_visiting: bool, place: int, node: int) -> Iterator[Event]:
        """Those of the arrival process, while the server visits or leaves the queue `place`.

        `node` is where this queue's own automaton stands.
        """
        one = Event(state, kind=EventKind.ARRIVAL, update=joining(1))
        if isinstance(process := self.arrival_process, FiniteSource):
            yield one._replace(weight=process.rate, guard=Test(LENGTH, ZERO, process.sources - 1), is_each=True)
            return
        if self.queue.classes:
            for rank, each in enumerate(self.queue.classes):
                yield one._replace(weight=each.arrival_rate, also=self.marks.joining(rank, node), rank=rank)
            return
        quiet, arriving = self._arrival_matrices(is_visiting, place)
        for phase, rate in nonzero(quiet[state.arrival_phase]):
            yield Event(state._replace(arrival_phase=phase), rate, EventKind.ARRIVAL_PHASE)
        for phase, rate in nonzero(arriving[state.arrival_phase]):
            for size, chance in self._batches.items():
                yield Event(state._replace(arrival_phase=phase), rate * chance, EventKind.ARRIVAL, update=joining(size))

    def abandonments(self, state: LocalState, node: Node) -> Iterator[Event]:
        """Wherever the server is. A customer whose service is interrupted waits, and so may leave."""
        if not self.queue.patience:
            return
        leaving = Event(state, 1 / self.queue.patience.moment(1), EventKind.ABANDONMENT, IS_OCCUPIED, ONE_FEWER, True)
        begun = int(state.started != UNSTARTED)
        if begun and state.step != "serve":
            yield leaving._replace(target=state._replace(started=UNSTARTED), is_each=False)
        if (ahead := self.program.ahead) is not None and ahead in node.live:
            yield leaving._replace(guard=Test(ZERO, ahead, -1 - begun), also=(Update(ahead, ahead, -1),))
            yield leaving._replace(guard=Test(ahead, LENGTH, -1))
        else:
            yield leaving._replace(guard=Test(ZERO, LENGTH, -1 - begun))

    def after_arrival(self, state: LocalState) -> LocalState:
        """The state once a customer has joined any queue."""
        is_visited = state.step in ("serve", "wait")
        reaction = self.program.nodes[state.node].after("arrival") if is_visited else None
        return state if reaction is None else self._entering(state, reaction)

    def service_end(self, state: LocalState, rate: float) -> Event:
        then = self.program.nodes[state.node].after("service") or AWAY
        done = state._replace(step="service_end", node=then, started=UNSTARTED)
        also, rank = self.marks.leaving_along(state.node), int(self.class_of[state.started])
        return Event(done, rate, EventKind.SERVICE, update=ONE_FEWER, also=also, rank=rank)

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
        if node.activity == "wait":
            return state._replace(step="wait", node=index)
        return state._replace(step="reopen" if self.marks.gate else "visit_end", node=index)

    def _reach(self, state: LocalState) -> Iterator[Event]:
        if not self.queue.setup:
            yield Event(state._replace(step="ready"))
            return
        yield Event(state._replace(step="ready"), guard=IS_EMPTY)
        yield Event(state._replace(step="start_setup"), guard=IS_OCCUPIED)

    def _start_setup(self, state: LocalState) -> Iterator[Event]:
        return self._starting(state, "setup", self.queue.setup, "ready")

    def _setup(self, state: LocalState) -> Iterator[Event]:
        return self._running(state, self.queue.setup, "ready")

    def _ready(self, state: LocalState) -> Iterator[Event]:
        yield Event(state._replace(step="visit_start"))

    def _prime(self, state: LocalState) -> Iterator[Event]:
        if state.node == PRIMED:
            again = self.marks.opening() if state.primed else ()
            yield Event(state._replace(step="away", primed=True), also=(*again, *self.marks.closing()))
        else:
            (edge,) = self.program.nodes[state.node].edges
            yield Event(state._replace(node=edge.target), update=edge.update)

    def _visit_start(self, state: LocalState) -> Iterator[Event]:
        first = self.program.nodes[PRIMED if state.primed else AWAY].after("visit")
        closing = () if state.primed else self.marks.closing()
        yield Event(self._entering(state._replace(primed=False), first or AWAY), also=closing)

    def _decide(self, state: LocalState) -> Iterator[Event]:
        for edge in self.program.nodes[state.node].edges:
            if edge.timer is None:
                yield Event(self._entering(state, edge.target), edge.chance, guard=edge.test, update=edge.update)
                continue
            for phase, chance in nonzero(self.phases(edge.timer).initial):
                yield Event(self._entering(state._replace(timer=(edge.timer, phase)), edge.target), chance)

    def _service_start(self, state: LocalState) -> Iterator[Event]:
        """A batch takes all who may be served, or as many as it holds."""
        picking, along, most = state._replace(step="pick", started=0), self.marks.along, self.queue.service_batch
        if along is None:
            yield from self._pick(picking)
            return
        eligible = self.marks.eligible(state.node)
        fits = None if most == math.inf else Test(eligible, ZERO, int(most))
        yield Event(picking, guard=fits, update=Update(along, eligible, -1))
        if fits:
            yield Event(picking, guard=fits.negated, update=Update(along, ZERO, fits.most - 1))

    def _pick(self, state: LocalState) -> Iterator[Event]:
        segment, ends = state.started, self.marks.ends(state.node)
        has_any = Test(ZERO, ends[segment], -1) if segment < len(ends) else None
        rank, starting = segment % len(self._services), self.marks.starting(segment, state.node)
        for phase, chance in nonzero(self._services[rank].initial):
            started = int(np.searchsorted(self.class_of, rank)) + phase
            yield Event(state._replace(step="serve", started=started), chance, guard=has_any, also=starting)
        if has_any:
            yield Event(state._replace(started=segment + 1), guard=has_any.negated)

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

    def _reopen(self, state: LocalState) -> Iterator[Event]:
        yield Event(state._replace(step="visit_end"), also=self.marks.opening())

    def _visit_end(self, state: LocalState) -> Iterator[Event]:
        yield Event(state._replace(step="depart"))

    def _depart(self, state: LocalState) -> Iterator[Event]:
        return self._starting(state, "switch", self.switchover(state.heading), "route")

    def _switch(self, state: LocalState) -> Iterator[Event]:
        return self._running(state, self.switchover(state.heading), "route")

    def _starting(self, state: LocalState, step: Step, law: Law | None, then: Step) -> Iterator[Event]:
        if not law:
            yield Event(state._replace(step=then))
            return
        for phase, chance in nonzero(self.phases(law).initial):
            yield Event(state._replace(step=step, node=phase), chance)

    def _running(self, state: LocalState, law: Law | None, then: Step) -> Iterator[Event]:
        assert law
        time = self.phases(law)
        for phase, rate in nonzero(time.moves[state.node]):
            yield Event(state._replace(node=phase), rate, EventKind.SERVER)
        yield Event(state._replace(step=then, node=0), time.exits[state.node], EventKind.SERVER)
