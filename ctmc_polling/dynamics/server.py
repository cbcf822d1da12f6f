"""The queues' events and the server's route, composed into one graph of modes and rules.

A state is a mode and a row of registers: the queue lengths, then the counters, then a constant zero.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ctmc_polling.dynamics.events import TANGIBLE, UNSTARTED, Event, EventKind, LocalState, Step, Timer
from ctmc_polling.dynamics.site import Site, nonzero
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model import scope
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.model.automata.lowering import AWAY, PRIMED, Node, Update
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.system import Model

MOST_MODES = 150_000

# In these steps `node` is a node of the automaton of `queue`.
_AT_NODE = ("serve", "wait", "decide", "prime", "service_start", "service_end")

Entry = TypeVar("Entry")


class Mode(NamedTuple):
    """The product of the queues' local states. Only the one at `queue` has a step, a node and a timer."""

    step: Step
    stop: int
    queue: int
    node: int
    timer: Timer | None
    started: tuple[int, ...]
    primed: tuple[bool, ...]
    arrival_phases: tuple[int, ...]

    def local(self) -> LocalState:
        return LocalState(self.step, self.node, self.timer, self.started[self.queue], self.primed[self.queue])

    def with_local(self, state: LocalState) -> "Mode":
        started = _with(self.started, self.queue, state.started)
        primed = _with(self.primed, self.queue, state.primed)
        return Mode(state.step, self.stop, self.queue, state.node, state.timer, started, primed, self.arrival_phases)


class Rule(NamedTuple):
    """An event in terms of modes and registers."""

    target: Mode
    weight: float = 1.0
    kind: EventKind = EventKind.INSTANT
    queue: int = -1  # whose event this is
    test: tuple[int, int, int] | None = None  # register − register <= constant
    update: Update | None = None
    if_full: Mode | None = None  # where an arrival that finds no room leads


def _with(values: tuple[Entry, ...], index: int, value: Entry) -> tuple[Entry, ...]:
    return values if values[index] == value else (*values[:index], value, *values[index + 1 :])


class Composition:
    """Every mode that the server can reach after leaving the stop `first_left`, with its rules.

    The queues in `remembered` keep an interrupted exponential service apart from a new one.
    """

    def __init__(self, model: Model, remembered: frozenset[int] = frozenset(), first_left: int = -1) -> None:
        scope.require("solve", model, scope.SPARSE_CHAIN)
        self.model = model
        self.stops = model.stops
        self.size = len(model.queues)
        self.sites = [Site(queue, i in remembered) for i, queue in enumerate(model.queues)]
        self.programs = [site.program for site in self.sites]
        self.services = [site.service for site in self.sites]
        self._assign_registers()
        self._phase_shares = [queue.arrival_process.phase_shares() for queue in model.queues]
        self._between_queues: dict[Step, Callable[[Mode], Iterator[Rule]]] = {
            "begin": self._begin,
            "route": self._route,
            "approach": self._approach,
            "look": self._look,
            "lap_start": self._lap_start,
            "lap_end": self._lap_end,
            "parked": lambda mode: iter(()),
        }
        stop = first_left % len(self.stops)
        self.start = Mode("begin", stop, 0, 0, None, (UNSTARTED,) * self.size, (False,) * self.size, ())
        self.rules = self._explore()

    def node_index(self, mode: Mode, queue: int) -> int:
        """Where a queue's automaton stands in this mode."""
        if mode.step in _AT_NODE and mode.queue == queue:
            return mode.node
        return PRIMED if mode.primed[queue] else AWAY

    def node(self, mode: Mode, queue: int) -> Node:
        return self.programs[queue].nodes[self.node_index(mode, queue)]

    def is_noticed(self, queue: int) -> bool:
        """Whether some discipline reads this queue's length by name, or changes course at any arrival."""
        reacts = (
            node.after("arrival") is not None
            for other, program in zip(self.model.queues, self.programs, strict=True)
            for node in program.nodes
            if other.discipline.fixed_stay() is None
        )
        return any(reacts) or queue in self.model.watched()

    def is_bystander(self, queue: int) -> bool:
        """Whether the server moves the same whatever this queue holds."""
        return self.model.queues[queue].discipline.fixed_stay() is not None and not self.is_noticed(queue)

    def _assign_registers(self) -> None:
        """A counter that lives between visits has a register of its own. The others share theirs."""
        lasting = [program.nodes[AWAY].live | program.nodes[PRIMED].live for program in self.programs]
        next_own = self.size
        first_shared = self.size + sum(map(len, lasting))
        self.registers: list[dict[int, int]] = []
        for queue, program in enumerate(self.programs):
            registers = {LENGTH: queue}
            next_shared = first_shared
            for counter in range(FIRST_COUNTER, FIRST_COUNTER + len(program.counters)):
                if counter in lasting[queue]:
                    registers[counter] = next_own
                    next_own += 1
                else:
                    registers[counter] = next_shared
                    next_shared += 1
            self.registers.append(registers)
        self.zero = 1 + max(max(registers.values()) for registers in self.registers)
        for registers in self.registers:
            registers[ZERO] = self.zero

    def _explore(self) -> dict[Mode, list[Rule]]:
        """Depth first. The order of the states, and so every saved solution, depends on this order."""
        rules: dict[Mode, list[Rule]] = {}
        pending = [self.start]
        least_modes = math.prod(np.count_nonzero(shares) * 1.0 for shares in self._phase_shares)
        while pending:
            mode = pending.pop()
            if mode not in rules:
                rules[mode] = [rule for rule in self._rules(mode) if rule.weight > 0]
                pending += [to for rule in reversed(rules[mode]) for to in (rule.if_full, rule.target) if to]
            if max(len(rules), least_modes) > MOST_MODES:
                raise TooLargeError(
                    f"the phases and stops of this model combine into more than {MOST_MODES:,} modes of the "
                    "server, before any queue length is counted. Fewer phases would help, above all in arrival "
                    "processes and in services that can be interrupted, since those multiply. "
                    + scope.advice(self.model, ["analyze", "simulate"])
                )
        return rules

    def _rules(self, mode: Mode) -> Iterator[Rule]:
        if mode.step in self._between_queues:
            yield from self._between_queues[mode.step](mode)
        else:
            for event in self.sites[mode.queue].events(mode.local()):
                target = mode.with_local(event.target)
                if target.step == "away":  # this queue is primed, and the next one follows
                    target = self._opening(target, mode.queue + 1)
                yield self._rule(mode.queue, event, target)
        if mode.step in TANGIBLE:
            yield from self._arrivals(mode)

    def _rule(self, queue: int, event: Event, target: Mode, if_full: Mode | None = None) -> Rule:
        def register(side: int | LengthOf) -> int:
            return self.model.position(side.queue) if isinstance(side, LengthOf) else self.registers[queue][side]

        guard = event.guard
        test = guard and (register(guard.left), register(guard.right), guard.most)
        update = event.update
        update = update and update._replace(target=register(update.target), source=register(update.source))
        return Rule(target, event.weight, event.kind, queue, test, update, if_full)

    def _arrivals(self, mode: Mode) -> Iterator[Rule]:
        is_visiting = mode.step in ("serve", "wait")
        if mode.step == "parked":
            joined = self._at(mode, "approach", 0)
        else:
            joined = mode.with_local(self.sites[mode.queue].after_arrival(mode.local()))
        for queue, site in enumerate(self.sites):
            for event in site.arrivals(LocalState(arrival_phase=mode.arrival_phases[queue]), is_visiting, mode.queue):
                phases = _with(mode.arrival_phases, queue, event.target.arrival_phase)
                changed = mode._replace(arrival_phases=phases)
                if event.kind == EventKind.ARRIVAL:
                    yield self._rule(queue, event, joined._replace(arrival_phases=phases), changed)
                else:
                    yield self._rule(queue, event, changed)

    def _at(self, mode: Mode, step: Step, stop: int) -> Mode:
        return mode._replace(step=step, stop=stop, queue=self.stops[stop].queue, node=0, timer=None)

    def _begin(self, mode: Mode) -> Iterator[Rule]:
        if len(mode.arrival_phases) == self.size:
            yield Rule(self._at(mode, "depart", mode.stop))
            return
        for phase, share in nonzero(self._phase_shares[len(mode.arrival_phases)]):
            yield Rule(mode._replace(arrival_phases=(*mode.arrival_phases, phase)), share)

    def _route(self, mode: Mode) -> Iterator[Rule]:
        for stop, chance in self.stops[mode.stop].onward:
            yield Rule(self._at(mode, "approach", stop), chance)

    def _approach(self, mode: Mode) -> Iterator[Rule]:
        may_park = self.model.parks and mode.stop == 0 and max(mode.started) == UNSTARTED
        yield Rule(mode._replace(step="look", queue=0) if may_park else self._opening(mode))

    def _look(self, mode: Mode) -> Iterator[Rule]:
        """Is every queue empty? Then one more lap, and park (Boxma, Kella and Kosiński, section 2.1)."""
        is_last = mode.queue == self.size - 1
        onward = self._at(mode, "lap_start", 0) if is_last else mode._replace(queue=mode.queue + 1)
        yield Rule(onward, test=(mode.queue, self.zero, 0))
        yield Rule(self._opening(mode), test=(self.zero, mode.queue, -1))

    def _lap_start(self, mode: Mode) -> Iterator[Rule]:
        yield Rule(mode._replace(step="lap_end"))

    def _lap_end(self, mode: Mode) -> Iterator[Rule]:
        for stop, chance in self.stops[mode.stop].onward:
            yield Rule(self._at(mode, "lap_start", stop) if stop else self._at(mode, "parked", -1), chance)

    def _opening(self, mode: Mode, first: int = 0) -> Mode:
        """Before a visit to the first queue, the updates at a cycle's start, from queue `first` on."""
        for queue in range(first, self.size) if self.stops[mode.stop].queue == 0 else ():
            if (node := self.programs[queue].nodes[AWAY].after("cycle")) is not None:
                return mode._replace(step="prime", queue=queue, node=node)
        return self._at(mode, "visit_start", mode.stop)


@functools.lru_cache(maxsize=16)
def compose(model: Model, remembered: frozenset[int] = frozenset(), first_left: int = -1) -> Composition:
    return Composition(model, remembered, first_left)
