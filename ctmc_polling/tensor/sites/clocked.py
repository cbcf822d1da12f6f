"""A queue's events, with a clock for each law."""

import functools
from collections.abc import Iterator

import numpy as np

from ctmc_polling.dynamics.events import UNSTARTED, Event, EventKind, LocalState, Timer
from ctmc_polling.dynamics.site import Site, nonzero
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.distributions import Deterministic, Law, Phases
from ctmc_polling.model.lattices.slots import Slots, slots_of
from ctmc_polling.model.system import Queue
from ctmc_polling.tensor.sites.clocks import clock, occupancy


def clocked(queue: Queue, degree: int, remembers: bool) -> "Clocked":
    slots = slots_of(queue)
    return Clocked(queue, degree, remembers) if slots is None else _InStep(queue, degree, slots)


class Clocked(Site):
    """Each clock runs on its own. `begun[code]` has the phases of a service that a state's `started` stands for."""

    def __init__(self, queue: Queue, degree: int, remembers: bool) -> None:
        self._degree = degree
        super().__init__(queue, queue.program(), remembers, functools.cache(self._clock))
        self.times = functools.cache(lambda law: np.abs(occupancy(self.phases(law))))
        self.begun = np.eye(len(self.service.initial))

    def timer_share(self, timer: Timer) -> float:
        return self.times(timer[0])[timer[1]] / self.times(timer[0]).sum()

    def _clock(self, law: Law) -> Phases:
        return clock(law, self._degree)


class _InStep(Clocked):
    """A fixed timer and fixed services, each a chain of equal slots.

    Two clocks that start together have a law on a line, which no product of polynomials holds, and they can tie.
    So while they are in step, the service's clock runs for both. The timer's phase is then −1 − its slot.
    A service that is stopped in step stands at the start of a slot, which has a code after those of the phases.
    """

    def __init__(self, queue: Queue, degree: int, slots: Slots) -> None:
        self._slots = slots
        self._slot = clock(Deterministic(slots.length), degree)
        super().__init__(queue, degree, True)
        self._phase_count = len(self.service.initial)
        self.begun = np.vstack([self.begun, np.kron(np.eye(slots.service), self._slot.initial)])

    def timer_share(self, timer: Timer) -> float:
        return 1 / self._slots.timers[timer[0]] if timer[1] < 0 else super().timer_share(timer)

    def _clock(self, law: Law) -> Phases:
        count = self._slots.service if law == self.queue.service else self._slots.timers.get(law)
        if count is None:
            return super()._clock(law)
        initial, moves, exits = self._slot
        chained = np.kron(np.eye(count), moves) + np.kron(np.eye(count, k=1), np.outer(exits, initial))
        return Phases(np.kron(np.eye(count)[0], initial), chained, np.kron(np.eye(count)[-1], exits))

    def _is_in_a_slot(self, state: LocalState) -> bool:
        return UNSTARTED < state.started < self._phase_count

    def _entering(self, state: LocalState, index: int) -> LocalState:
        entered = super()._entering(state, index)
        if entered.step in ("decide", "visit_end"):
            return entered
        timer = entered.timer
        is_in_step = timer is not None and timer[1] < 0
        if timer and -1 - timer[1] == self._slots.timers.get(timer[0]):
            return self._entering(state._replace(timer=None), self.program.nodes[index].after("timer") or AWAY)
        if entered.step == "wait" and is_in_step and self._is_in_a_slot(entered):
            raise UnsupportedError(
                "a discipline stops a fixed service at an arrival while a fixed timer runs on, which the tensor "
                "train does not cover."
            )
        needs_phase = is_in_step if entered.step == "wait" else entered.started >= self._phase_count
        return entered._replace(step="align") if needs_phase else entered

    def _align(self, state: LocalState) -> Iterator[Event]:
        for phase, chance in nonzero(self._slot.initial):
            if self.program.nodes[state.node].activity == "serve":
                started = (state.started - self._phase_count) * self._degree + phase
                yield Event(state._replace(step="serve", started=started), chance)
            elif state.timer:
                law, code = state.timer
                yield Event(state._replace(step="wait", timer=(law, (-1 - code) * self._degree + phase)), chance)

    def _decide(self, state: LocalState) -> Iterator[Event]:
        (edge, *_) = self.program.nodes[state.node].edges
        if edge.timer in self._slots.timers and not self._is_in_a_slot(state):
            yield Event(self._entering(state._replace(timer=(edge.timer, -1)), edge.target))
        else:
            yield from super()._decide(state)

    def _serve(self, state: LocalState) -> Iterator[Event]:
        if state.timer is None or state.timer[1] >= 0:
            yield from super()._serve(state)
            return
        law, code = state.timer
        slot, phase = divmod(state.started, self._degree)
        for other, rate in nonzero(self._slot.moves[phase]):
            yield Event(state._replace(started=slot * self._degree + other), rate, EventKind.SERVICE_PHASE)
        later = state._replace(timer=(law, code - 1), started=self._phase_count + slot + 1)
        if slot + 1 < self._slots.service:
            yield Event(self._entering(later, state.node), self._slot.exits[phase], EventKind.SERVICE_PHASE)
            return
        # At a tie this service is finished, and no other starts.
        rung = self.program.nodes[state.node].after("timer") or AWAY
        if -code == self._slots.timers[law] and self.program.nodes[rung].activity == "serve":
            later = later._replace(timer=None, node=rung)
        yield self.service_end(later, self._slot.exits[phase])
