"""The disciplines' automata, the laws and the route, composed into one graph of modes and rules.

A state is a mode and a row of registers: the queue lengths, then the counters, then a constant zero.
"""

import functools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ctmc_polling.errors import TooLargeError
from ctmc_polling.model import scope
from ctmc_polling.model.automaton import program_of
from ctmc_polling.model.expressions import LengthOf
from ctmc_polling.model.laws import Law, Phases
from ctmc_polling.model.program import AWAY, PRIMED, Edge, Node, Update
from ctmc_polling.model.proof import takes_time_when_empty
from ctmc_polling.model.system import Model
from ctmc_polling.model.zones import FIRST_COUNTER, LENGTH, ZERO

MOST_MODES = 150_000
UNSTARTED = -1

# Only these steps take time. All the others are passed in an instant.
TIMED = ("serve", "wait", "switch", "parked")
# In these steps `node` is a node of the automaton of `queue`.
_AT_NODE = ("serve", "wait", "decide", "prime", "service_start", "service_end")

Event = Literal["instant", "arrival", "arrival phase", "service", "service phase", "server"]


class Mode(NamedTuple):
    step: str
    stop: int
    queue: int
    node: int  # of the automaton; in a switchover, its phase
    timer: tuple[Law, int] | None  # the running timer and its phase
    started: tuple[int, ...]  # the service phase of each queue's first customer
    primed: tuple[bool, ...]  # whether each queue had its update at a cycle's start since its last visit
    arrival_phases: tuple[int, ...]


class Rule(NamedTuple):
    """A way out of a mode: at rate `weight` if that mode is timed, else with that probability."""

    target: Mode
    weight: float = 1.0
    event: Event = "instant"
    queue: int = -1  # whose arrival or service this is
    test: tuple[int, int, int] | None = None  # register − register <= constant
    update: Update | None = None  # on registers
    if_full: Mode | None = None  # where an arrival that finds no room leads


def _with(values: tuple, index: int, value: object) -> tuple:
    return (*values[:index], value, *values[index + 1 :])


def _positive(weights: np.ndarray) -> list[tuple[int, float]]:
    return [(int(j), float(weights[j])) for j in np.flatnonzero(weights)]


@functools.lru_cache(maxsize=256)
def _phases(law: Law) -> Phases:
    return law._phases()


class Composition:
    """Every mode that the server can reach after leaving the stop `first_left`, with its rules.

    An interrupted exponential service is as good as new, so it is forgotten, unless its queue is in
    `remembered`: only the law at service starts needs to tell the two apart.
    """

    def __init__(self, model: Model, remembered: frozenset[int], first_left: int) -> None:
        self.model, self.stops, self.size = model, model._stops, len(model.queues)
        scope.require("solve", model)
        self.programs = [program_of(queue.discipline) for queue in model.queues]
        self.services = [_phases(queue.service) for queue in model.queues]
        self._remembered = remembered
        self.forgetful: set[int] = set()
        self._assign_registers()
        self.parks = not any(
            queue.switchover or takes_time_when_empty(program)
            for queue, program in zip(model.queues, self.programs, strict=True)
        )
        self._arrival_rates = functools.cache(lambda i, *place: model.queues[i]._process._rates(*place))
        self._phase_shares = [queue._process._phase_shares() for queue in model.queues]
        stop = first_left % len(self.stops)
        self.start = Mode("begin", stop, 0, 0, None, (UNSTARTED,) * self.size, (False,) * self.size, ())
        self.rules: dict[Mode, list[Rule]] = {}
        pending = [self.start]
        least_modes = math.prod(np.count_nonzero(shares) * 1.0 for shares in self._phase_shares)
        while pending:
            mode = pending.pop()
            if mode not in self.rules:
                self.rules[mode] = rules = [rule for rule in self._rules(mode) if rule.weight > 0]
                pending += [to for rule in reversed(rules) for to in (rule.if_full, rule.target) if to]
            if max(len(self.rules), least_modes) > MOST_MODES:
                raise TooLargeError(
                    f"the phases and stops of this model combine into more than {MOST_MODES:,} modes of the "
                    "server, before any queue length is counted. Fewer phases would help, above all in arrival "
                    "processes and in services that can be interrupted, since those multiply. "
                    + scope.advice(model, ["analyze", "simulate"])
                )

    def _assign_registers(self) -> None:
        """A counter that lives between visits has a register of its own. The others share theirs."""
        lasting = [program.nodes[AWAY].live | program.nodes[PRIMED].live for program in self.programs]
        next_own, first_shared = self.size, self.size + sum(map(len, lasting))
        self.registers: list[dict[int, int]] = []
        for queue, program in enumerate(self.programs):
            registers, next_shared = {LENGTH: queue}, first_shared
            for counter in range(FIRST_COUNTER, FIRST_COUNTER + len(program.counters)):
                if counter in lasting[queue]:
                    registers[counter], next_own = next_own, next_own + 1
                else:
                    registers[counter], next_shared = next_shared, next_shared + 1
            self.registers.append(registers)
        self.zero = 1 + max(max(registers.values()) for registers in self.registers)
        for registers in self.registers:
            registers[ZERO] = self.zero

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
            if other.discipline._fixed_stay() is None
        )
        return any(reacts) or queue in self.model._watched()

    def is_bystander(self, queue: int) -> bool:
        """Whether the server moves the same whatever this queue holds."""
        return self.model.queues[queue].discipline._fixed_stay() is not None and not self.is_noticed(queue)

    def _rules(self, mode: Mode) -> Iterator[Rule]:
        yield from getattr(self, f"_{mode.step}")(mode)
        if mode.step in TIMED:
            yield from self._arrivals(mode)

    # Between visits

    def _at(self, mode: Mode, step: str, stop: int) -> Mode:
        return mode._replace(step=step, stop=stop, queue=self.stops[stop].queue, node=0, timer=None)

    def _begin(self, mode: Mode) -> Iterator[Rule]:
        if len(mode.arrival_phases) == self.size:
            yield Rule(self._at(mode, "depart", mode.stop))
            return
        for phase, share in _positive(self._phase_shares[len(mode.arrival_phases)]):
            yield Rule(mode._replace(arrival_phases=(*mode.arrival_phases, phase)), share)

    def _visit_end(self, mode: Mode) -> Iterator[Rule]:
        yield Rule(mode._replace(step="depart"))

    def _depart(self, mode: Mode) -> Iterator[Rule]:
        switchover = self.model.queues[mode.queue].switchover
        if switchover is None:
            yield Rule(mode._replace(step="route"))
            return
        for phase, chance in _positive(_phases(switchover).initial):
            yield Rule(mode._replace(step="switch", node=phase), chance)

    def _switch(self, mode: Mode) -> Iterator[Rule]:
        switchover = _phases(self.model.queues[mode.queue].switchover)
        for phase, rate in _positive(switchover.moves[mode.node]):
            yield Rule(mode._replace(node=phase), rate, "server")
        yield Rule(mode._replace(step="route", node=0), switchover.exits[mode.node], "server")

    def _route(self, mode: Mode) -> Iterator[Rule]:
        for stop, chance in self.stops[mode.stop].onward:
            yield Rule(self._at(mode, "approach", stop), chance)

    def _approach(self, mode: Mode) -> Iterator[Rule]:
        may_park = self.parks and mode.stop == 0 and max(mode.started) == UNSTARTED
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

    def _parked(self, mode: Mode) -> Iterator[Rule]:
        yield from ()

    def _opening(self, mode: Mode, first: int = 0) -> Mode:
        """Before a visit to the first queue, the updates at a cycle's start, from queue `first` on."""
        for queue in range(first, self.size) if self.stops[mode.stop].queue == 0 else ():
            if (node := self.programs[queue].nodes[AWAY].after("cycle")) is not None:
                return mode._replace(step="prime", queue=queue, node=node)
        return self._at(mode, "visit_start", mode.stop)

    def _prime(self, mode: Mode) -> Iterator[Rule]:
        if mode.node == PRIMED:
            yield Rule(self._opening(mode._replace(primed=_with(mode.primed, mode.queue, True)), mode.queue + 1))
        else:
            (edge,) = self.node(mode, mode.queue).edges
            yield self._following(mode.queue, edge, mode._replace(node=edge.target))

    # During a visit

    def _visit_start(self, mode: Mode) -> Iterator[Rule]:
        visiting = mode._replace(primed=_with(mode.primed, mode.queue, False))
        yield Rule(self._entering(visiting, self.node(mode, mode.queue).after("visit") or AWAY))

    def _entering(self, mode: Mode, index: int) -> Mode:
        """The mode in which the visited queue's automaton stands at this node."""
        queue, node = mode.queue, self.programs[mode.queue].nodes[index]
        if node.activity == "instant":
            return mode._replace(step="decide", node=index)
        if node.after("timer") is None:
            mode = mode._replace(timer=None)
        has_started = mode.started[queue] != UNSTARTED
        if node.activity == "serve":
            return mode._replace(step="serve" if has_started else "service_start", node=index)
        if has_started and len(self.services[queue].initial) == 1 and queue not in self._remembered:
            self.forgetful.add(queue)
            mode = mode._replace(started=_with(mode.started, queue, UNSTARTED))
        return mode._replace(step="wait" if node.activity == "wait" else "visit_end", node=index)

    def _following(self, queue: int, edge: Edge, target: Mode) -> Rule:
        def register(side: int | LengthOf) -> int:
            return self.model._position(side.queue) if isinstance(side, LengthOf) else self.registers[queue][side]

        test, update = edge.test, edge.update
        return Rule(
            target,
            edge.chance,
            test=(register(test.left), register(test.right), test.most) if test else None,
            update=update._replace(target=register(update.target), source=register(update.source)) if update else None,
        )

    def _decide(self, mode: Mode) -> Iterator[Rule]:
        for edge in self.node(mode, mode.queue).edges:
            if edge.timer is None:
                yield self._following(mode.queue, edge, self._entering(mode, edge.target))
                continue
            for phase, chance in _positive(_phases(edge.timer).initial):
                yield Rule(self._entering(mode._replace(timer=(edge.timer, phase)), edge.target), chance)

    def _service_start(self, mode: Mode) -> Iterator[Rule]:
        for phase, chance in _positive(self.services[mode.queue].initial):
            yield Rule(mode._replace(step="serve", started=_with(mode.started, mode.queue, phase)), chance)

    def _serve(self, mode: Mode) -> Iterator[Rule]:
        queue, service, phase = mode.queue, self.services[mode.queue], mode.started[mode.queue]
        for onward, rate in _positive(service.moves[phase]):
            yield Rule(mode._replace(started=_with(mode.started, queue, onward)), rate, "service phase", queue)
        then = self.node(mode, queue).after("service") or AWAY
        done = mode._replace(step="service_end", node=then, started=_with(mode.started, queue, UNSTARTED))
        yield Rule(done, service.exits[phase], "service", queue, update=Update(queue, queue, -1))
        yield from self._wait(mode)

    def _service_end(self, mode: Mode) -> Iterator[Rule]:
        yield Rule(self._entering(mode, mode.node))

    def _wait(self, mode: Mode) -> Iterator[Rule]:
        if mode.timer is not None:
            law, phase = mode.timer
            for onward, rate in _positive(_phases(law).moves[phase]):
                yield Rule(mode._replace(timer=(law, onward)), rate, "server")
            rung = self._entering(mode._replace(timer=None), self.node(mode, mode.queue).after("timer") or AWAY)
            yield Rule(rung, _phases(law).exits[phase], "server")

    def _arrivals(self, mode: Mode) -> Iterator[Rule]:
        visiting = mode.step in ("serve", "wait")
        reaction = self.node(mode, mode.queue).after("arrival") if visiting else None
        for queue, phase in enumerate(mode.arrival_phases):
            quiet, arriving = self._arrival_rates(queue, visiting, mode.queue)
            for onward, rate in _positive(quiet[phase]):
                changed = mode._replace(arrival_phases=_with(mode.arrival_phases, queue, onward))
                yield Rule(changed, rate, "arrival phase", queue)
            for onward, rate in _positive(arriving[phase]):
                target = changed = mode._replace(arrival_phases=_with(mode.arrival_phases, queue, onward))
                if mode.step == "parked":
                    target = self._at(changed, "approach", 0)
                elif reaction is not None:
                    target = self._entering(changed, reaction)
                yield Rule(target, rate, "arrival", queue, update=Update(queue, queue, 1), if_full=changed)


@functools.lru_cache(maxsize=16)
def compose(model: Model, remembered: frozenset[int] = frozenset(), first_left: int = -1) -> Composition:
    return Composition(model, remembered, first_left)
