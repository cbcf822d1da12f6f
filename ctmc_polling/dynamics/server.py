"""The queues' events and the server's route, composed into one graph of modes and rules.

A state is a mode and a row of registers: the queue lengths, then the counters, then a constant zero.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ctmc_polling.dynamics.events import TANGIBLE, UNSTARTED, Event, EventKind, LocalState, Step, Timer
from ctmc_polling.dynamics.site import Site, joining, nonzero
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model import scope
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.model.automata.lowering import AWAY, PRIMED, Node, Test, Update
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.disciplines import Residing
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.system import Group, Model
from ctmc_polling.runtime import checkpoint

MOST_MODES = 150_000
ROUTING_NOISE = 1e-15  # by which probabilities that are meant to sum to 1 may miss it

# In these steps `node` is a node of the automaton of `queue`.
_AT_NODE = ("serve", "wait", "decide", "prime", "service_start", "pick", "service_end")

Entry = TypeVar("Entry")


class Relay(NamedTuple):
    """The rest of an event: updates, each with its queue, and then the step to go back to."""

    updates: tuple[tuple[int, Update], ...]
    step: Step
    has_joined: bool = False  # whether anybody has found room so far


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
    heading: int = -1
    relay: Relay | None = None

    def local(self) -> LocalState:
        own = self.started[self.queue], self.primed[self.queue]
        return LocalState(self.step, self.node, self.timer, *own, heading=self.heading)

    def with_local(self, state: LocalState) -> "Mode":
        own = _with(self.started, self.queue, state.started), _with(self.primed, self.queue, state.primed)
        return Mode(state.step, self.stop, self.queue, state.node, state.timer, *own, self.arrival_phases, self.heading)


class Rule(NamedTuple):
    """An event in terms of modes and registers."""

    target: Mode
    weight: float = 1.0
    kind: EventKind = EventKind.INSTANT
    queue: int = -1  # whose event this is
    test: Test | None = None
    update: Update | None = None
    if_full: Mode | None = None  # where an arrival that finds no room leads
    is_each: bool = False
    brings: Group = ()  # all who come from outside with this event
    rank: int = 0  # the class of the customer whose event this is


def _with(values: tuple[Entry, ...], index: int, value: Entry) -> tuple[Entry, ...]:
    return values if values[index] == value else (*values[:index], value, *values[index + 1 :])


class ServerModes:
    """Every mode that the server can reach after leaving the stop `first_left`, with its rules.

    The queues in `remembered` keep an interrupted exponential service apart from a new one.
    """

    def __init__(self, model: Model, remembered: frozenset[int] = frozenset(), first_left: int = -1) -> None:
        scope.SPARSE_CHAIN.require(model)
        self.arguments = model, remembered, first_left
        self.model = model
        self.stops = model.stops
        self.size = len(model.queues)
        self.sites = [
            Site(queue, program, i in remembered, changeovers=functools.partial(self._changeover, i))
            for i, (queue, program) in enumerate(zip(model.queues, model.programs, strict=True))
        ]
        self.programs = [site.program for site in self.sites]
        self.services = [site.service for site in self.sites]
        self._assign_registers()
        self._phase_shares = [site.arrival_process.phase_shares() for site in self.sites]
        self._between_queues: dict[Step, Callable[[Mode], Iterator[Rule]]] = {
            "begin": self._begin,
            "route": self._route,
            "approach": self._approach,
            "look": self._look,
            "lap_start": self._lap_start,
            "lap_end": self._lap_end,
            "parked": lambda mode: iter(()),
            "glance": self._glance,
            "stay": lambda mode: iter(()),
            "rouse": self._rouse,
            "choose": self._choose,
            "relay": self._relay,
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
        """Whether its length matters to more than its own visits, or a discipline changes course at any arrival."""
        model = self.model
        reacts = (
            node.after("arrival") is not None
            for other, program in zip(model.queues, self.programs, strict=True)
            for node in program.nodes
            if not isinstance(other.discipline, Residing)
        )
        is_watched = queue in model.watched() or model.route.is_dynamic or model.idle == "stay"
        return is_watched or any(reacts) or bool(any(model.routing) or model.joint_groups)

    def is_bystander(self, queue: int) -> bool:
        """Whether it gets and loses one at a time, all alike, and the server moves the same whatever it holds."""
        own = self.model.queues[queue]
        is_single = max(self.model.largest_batches[queue], own.service_batch, len(own.classes)) == 1
        is_plain = is_single and not (own.setup or own.patience)
        return own.discipline.fixed_stay() is not None and is_plain and not self.is_noticed(queue)

    def _changeover(self, queue: int, heading: int) -> Law | None:
        return self.model.switchover(queue, self.stops[heading].queue)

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
                checkpoint()
                rules[mode] = [rule for rule in self._rules(mode) if rule.weight > 0]
                pending += [to for rule in reversed(rules[mode]) for to in (rule.if_full, rule.target) if to]
            if max(len(rules), least_modes) > MOST_MODES:
                raise TooLargeError(
                    f"the phases and stops of this model combine into more than {MOST_MODES:,} modes of the "
                    "server, before any queue length is counted.",
                    "Fewer phases would help, above all in arrival "
                    "processes and in services that can be interrupted, since those multiply.",
                )
        return rules

    def _rules(self, mode: Mode) -> Iterator[Rule]:
        if mode.step in self._between_queues:
            yield from self._between_queues[mode.step](mode)
        else:
            for event in self.sites[mode.queue].events(mode.local()):
                rule = self._rule(mode.queue, event, self._handed_on(mode.with_local(event.target)))
                yield from self._routed(mode.queue, rule) if mode.step == "service_end" else [rule]
        if mode.step in TANGIBLE:
            yield from self._arrivals(mode)
            yield from self._abandonments(mode)

    def _handed_on(self, mode: Mode) -> Mode:
        """The steps at which a queue lets the server decide."""
        if mode.step == "away":  # this queue is primed, and the next one follows
            return self._opening(mode, mode.queue + 1)
        if mode.step == "ready":
            return self._opening(mode)
        if mode.step == "depart" and self.model.idle == "stay" and max(mode.started) == UNSTARTED:
            return mode._replace(step="glance", queue=0)
        return self._leaving(mode, mode.stop) if mode.step == "depart" else mode

    def _in_registers(self, queue: int, update: Update) -> Update:
        registers = self.registers[queue]
        target, source, offset, keep, less = update
        return Update(registers[target], registers[source], offset, keep, registers[less])

    def _test(self, queue: int, guard: Test) -> Test:
        def register(side: int | LengthOf) -> int:
            return self.model.position(side.queue) if isinstance(side, LengthOf) else self.registers[queue][side]

        terms = tuple((register(variable), factor) for variable, factor in guard.terms)
        return Test(register(guard.left), register(guard.right), guard.most, terms)

    def _rule(self, queue: int, event: Event, target: Mode) -> Rule:
        test = event.guard and self._test(queue, event.guard)
        update = event.update and self._in_registers(queue, event.update)
        if event.also:
            target = target._replace(
                step="relay", relay=Relay(tuple((queue, each) for each in event.also), target.step)
            )
        return Rule(target, event.weight, event.kind, queue, test, update, is_each=event.is_each, rank=event.rank)

    def _routed(self, source: int, leaving: Rule) -> Iterator[Rule]:
        """The customer joins its next queue before the server decides."""
        chances = self.model.routing[source]
        for queue, chance in chances:
            update = self._in_registers(queue, joining(1))
            yield Rule(leaving.target, chance, queue=queue, update=update, if_full=leaving.target)
        if (rest := 1 - math.fsum(chance for _, chance in chances)) > ROUTING_NOISE:
            yield leaving._replace(weight=rest)

    def _arrivals(self, mode: Mode) -> Iterator[Rule]:
        is_there = mode.step not in ("switch", "parked")
        for queue, site in enumerate(self.sites):
            state = LocalState(arrival_phase=mode.arrival_phases[queue])
            for event in site.arrivals(state, is_there, mode.queue, self.node_index(mode, queue)):
                changed = mode._replace(arrival_phases=_with(mode.arrival_phases, queue, event.target.arrival_phase))
                if event.update:
                    yield self._own_arrival(changed, queue, event, event.update)
                else:
                    yield self._rule(queue, event, changed)
        for rate, group in self.model.joint_groups:
            relay = Relay(tuple((queue, joining(count)) for queue, count in group), mode.step)
            yield self._first_of(mode, relay)._replace(weight=rate, kind=EventKind.ARRIVAL, brings=group)

    def _own_arrival(self, mode: Mode, queue: int, event: Event, update: Update) -> Rule:
        """What it `also` does follows only if it finds room."""
        rest = tuple((queue, each) for each in event.also)
        joined = mode._replace(step="relay", relay=Relay(rest, mode.step, True)) if rest else self._joined(mode)
        test, group = event.guard and self._test(queue, event.guard), ((queue, update.offset),)
        update = self._in_registers(queue, update)
        return Rule(joined, event.weight, event.kind, queue, test, update, mode, event.is_each, group, event.rank)

    def _abandonments(self, mode: Mode) -> Iterator[Rule]:
        for queue, site in enumerate(self.sites):
            if site.queue.patience and mode.step not in ("parked", "stay"):
                state = LocalState(mode.step if queue == mode.queue else "away", started=mode.started[queue])
                for event in site.abandonments(state, self.node(mode, queue)):
                    target = mode._replace(started=_with(mode.started, queue, event.target.started))
                    yield self._rule(queue, event, target)

    def _relay(self, mode: Mode) -> Iterator[Rule]:
        assert mode.relay
        yield self._first_of(mode._replace(step=mode.relay.step, relay=None), mode.relay)

    def _first_of(self, mode: Mode, relay: Relay) -> Rule:
        (queue, update), rest = relay.updates[0], relay.updates[1:]

        def then(has_joined: bool) -> Mode:
            if rest:
                return mode._replace(step="relay", relay=Relay(rest, mode.step, has_joined))
            return self._joined(mode) if has_joined else mode

        rule = Rule(then(relay.has_joined), queue=queue, update=self._in_registers(queue, update))
        is_arrival = update.target == LENGTH and update.offset > 0
        return rule._replace(target=then(True), if_full=rule.target) if is_arrival else rule

    def _joined(self, mode: Mode) -> Mode:
        """What the server does once somebody has come."""
        if mode.step == "stay":
            return mode._replace(step="rouse")
        if mode.step == "parked" and self.model.route.is_dynamic:
            return self._leaving(mode, len(self.stops) - 1)
        if mode.step == "parked":
            return self._at(mode, "approach", 0)
        return mode.with_local(self.sites[mode.queue].after_arrival(mode.local()))

    def _at(self, mode: Mode, step: Step, stop: int) -> Mode:
        return mode._replace(step=step, stop=stop, queue=self.stops[stop].queue, node=0, timer=None, heading=-1)

    def _leaving(self, mode: Mode, stop: int) -> Mode:
        return self._at(mode, "choose" if self.model.chooses_first else "depart", stop)

    def _reaching(self, mode: Mode) -> Mode:
        mode = self._at(mode, "reach", mode.stop)
        return mode if self.model.queues[mode.queue].setup else self._opening(mode)

    def _begin(self, mode: Mode) -> Iterator[Rule]:
        if len(mode.arrival_phases) == self.size:
            yield Rule(self._leaving(mode, mode.stop))
            return
        for phase, share in nonzero(self._phase_shares[len(mode.arrival_phases)]):
            yield Rule(mode._replace(arrival_phases=(*mode.arrival_phases, phase)), share)

    def _choose(self, mode: Mode) -> Iterator[Rule]:
        """`node` counts the challengers that have had their turn."""
        stop = self.stops[mode.stop]
        if mode.heading < 0:
            yield from (Rule(mode._replace(heading=other), chance) for other, chance in stop.onward)
        elif mode.node == len(stop.challengers):
            yield Rule(mode._replace(step="depart", node=0))
        else:
            challenger = stop.challengers[mode.node]
            holder = mode.heading if self.model.route.compares else self.zero
            yield Rule(mode._replace(node=mode.node + 1), test=Test(challenger, holder, 0))
            yield Rule(mode._replace(node=mode.node + 1, heading=challenger), test=Test(holder, challenger, -1))

    def _route(self, mode: Mode) -> Iterator[Rule]:
        for stop, chance in self.stops[mode.stop].onward if mode.heading < 0 else [(mode.heading, 1.0)]:
            yield Rule(self._at(mode, "approach", stop), chance)

    def _approach(self, mode: Mode) -> Iterator[Rule]:
        may_park = self.model.parks and mode.stop == 0 and max(mode.started) == UNSTARTED
        yield Rule(mode._replace(step="look", queue=0) if may_park else self._reaching(mode))

    def _look(self, mode: Mode) -> Iterator[Rule]:
        """Is every queue empty? Then one more lap, and park (Boxma, Kella and Kosiński, section 2.1)."""
        return self._if_all_empty(mode, self._at(mode, "lap_start", 0), self._reaching(mode))

    def _glance(self, mode: Mode) -> Iterator[Rule]:
        return self._if_all_empty(mode, self._at(mode, "stay", mode.stop), self._leaving(mode, mode.stop))

    def _if_all_empty(self, mode: Mode, then: Mode, otherwise: Mode) -> Iterator[Rule]:
        """`queue` runs through the queues."""
        onward = then if mode.queue == self.size - 1 else mode._replace(queue=mode.queue + 1)
        yield Rule(onward, test=Test(mode.queue, self.zero, 0))
        yield Rule(otherwise, test=Test(self.zero, mode.queue, -1))

    def _rouse(self, mode: Mode) -> Iterator[Rule]:
        yield Rule(self._leaving(mode, mode.stop), test=Test(mode.queue, self.zero, 0))
        yield Rule(self._opening(mode), test=Test(self.zero, mode.queue, -1))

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
def compose(model: Model, remembered: frozenset[int] = frozenset(), first_left: int = -1) -> ServerModes:
    return ServerModes(model, remembered, first_left)
