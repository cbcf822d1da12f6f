"""An automaton lowered to a graph whose edges each hold at most one test, one update or one event."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH, ZERO, DifferenceBounds
from ctmc_polling.model.automata.modes import (
    LEAVE,
    AutomatonMode,
    Decide,
    MoveAsIfJoined,
    Serve,
    ServeIfFits,
    Wait,
    WaitForGap,
)
from ctmc_polling.model.automata.parser import AtMost, Connective, LengthOf, Variable, parse_guard, parse_updates
from ctmc_polling.model.distributions import Law
from ctmc_polling.runtime import validation

MOST_COUNTERS = 8

# Two nodes stand for the server's absence: after a visit, and after the update at a cycle's start.
AWAY, PRIMED = 0, 1

Trigger = Literal["now", "visit", "cycle", "service", "timer", "arrival", "gap"]


class Test(NamedTuple):
    """x[left] − x[right] + Σ coefficient·x[variable] <= most, over the `terms`.

    Only a sum that is no difference has terms, and then both its sides are ZERO.
    """

    left: int | LengthOf
    right: int | LengthOf
    most: int
    terms: tuple[tuple[int | LengthOf, int], ...] = ()

    @property
    def variables(self) -> tuple[int | LengthOf, ...]:
        return self.left, self.right, *(variable for variable, _ in self.terms)

    @property
    def negated(self) -> "Test":
        return Test(self.right, self.left, -self.most - 1, tuple((each, -factor) for each, factor in self.terms))

    def holds(self, value_of: Callable[[int | LengthOf], int]) -> bool:
        total = sum(factor * value_of(variable) for variable, factor in self.terms)
        return value_of(self.left) - value_of(self.right) + total <= self.most


class Update(NamedTuple):
    """x[target] = x[source] + offset − x[less], of which each unit is then kept with probability `keep`."""

    target: int
    source: int
    offset: int
    keep: float = 1.0
    less: int = ZERO  # no automaton uses it


class Edge(NamedTuple):
    target: int
    event: Trigger = "now"
    chance: float = 1.0
    test: Test | None = None
    update: Update | None = None
    timer: Law | None = None
    restarts_gap: bool = False


@dataclass
class Node:
    mode: str  # the user's name of the mode that this node is a part of
    activity: Literal["instant", "serve", "wait", "away", "stuck"]
    edges: list[Edge] = field(default_factory=list)
    zone: DifferenceBounds | None = None  # the values that can occur here; None if it cannot be reached
    live: frozenset[int] = frozenset()  # the counters that will still be read

    def after(self, event: Trigger) -> int | None:
        return next((edge.target for edge in self.edges if edge.event == event), None)


class Program:
    """The nodes of one automaton. Variables are numbered as in a DifferenceBounds."""

    def __init__(self, modes: Mapping[str, AutomatonMode], at_cycle_start: str | None) -> None:
        self.counters: list[str] = []
        self.ahead: int | None = None  # among customers who may leave: the counter of those before the gate
        self.budget: Literal["lost", "carried"] | None = None  # if the timer is one: what becomes of its rest
        self.gate: str | None = None  # its automaton's
        self.gap = 0.0  # after the latest arrival, at which the event "gap" comes
        self.nodes = [Node(LEAVE, "away"), Node("at_cycle_start", "away")]
        self.entries = {name: self._add(Node(name, "instant")) for name in modes}
        visit = Edge(next(iter(self.entries.values())), "visit")
        cycle = []
        if at_cycle_start is not None:
            with validation.within("at_cycle_start"):
                cycle.append(Edge(self._updating("at_cycle_start", at_cycle_start, PRIMED), "cycle"))
        self.nodes[AWAY].edges = [visit, *cycle]
        self.nodes[PRIMED].edges = [visit, *cycle]
        for name, mode in modes.items():
            with validation.within(f"mode {name!r}"):
                self._lower(name, mode)

    @property
    def edges(self) -> list[Edge]:
        return [edge for node in self.nodes for edge in node.edges]

    @property
    def watched(self) -> set[int | str]:
        """The queues that guards read by name or position."""
        sides = [side for edge in self.edges if edge.test for side in edge.test.variables]
        return {side.queue for side in sides if isinstance(side, LengthOf)}

    @property
    def asks_only_if_empty(self) -> bool:
        """Whether all queues with a customer look alike to it, and an arrival matters only in an empty one."""
        tests = {edge.test for edge in self.edges if edge.test and LENGTH in edge.test.variables}
        zones = [node.zone for node in self.nodes if node.zone and node.after("arrival") is not None]
        return (
            tests <= {Test(LENGTH, ZERO, 0), Test(ZERO, LENGTH, -1)}
            and not self.watched
            and not any(edge.update and edge.update.source == LENGTH != edge.update.target for edge in self.edges)
            and all(zone.bounds[LENGTH][ZERO] <= 0 for zone in zones)
        )

    def _add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _entry(self, name: str) -> int:
        if name != LEAVE and name not in self.entries:
            raise ModelError(f"there is no mode {name!r}. {validation.suggestion(name, [*self.entries, LEAVE])}")
        return AWAY if name == LEAVE else self.entries[name]

    def _counter(self, name: str | None) -> int:
        if name is None or name == "length":
            return ZERO if name is None else LENGTH
        if name not in self.counters:
            if len(self.counters) == MOST_COUNTERS:
                raise ModelError(f"{name!r} is one counter too many; an automaton may have {MOST_COUNTERS}.")
            self.counters.append(name)
        return FIRST_COUNTER + self.counters.index(name)

    def _side(self, variable: Variable) -> int | LengthOf:
        return variable if isinstance(variable, LengthOf) else self._counter(variable)

    def _lower(self, name: str, mode: AutomatonMode) -> None:
        node = self.nodes[self.entries[name]]
        if isinstance(mode, Decide):
            otherwise = self._add(Node(name, "stuck"))
            for move in reversed(mode.moves):
                taken = self._updating(name, move.do or "", self._entry(move.to))
                if move.timer is not None:
                    taken = self._add(Node(name, "instant", [Edge(taken, timer=move.timer)]))
                if isinstance(move, MoveAsIfJoined):
                    taken = self._add(Node(name, "instant", [Edge(taken, restarts_gap=True)]))
                if move.chance < 1:
                    coin = [Edge(taken, chance=move.chance), Edge(otherwise, chance=1 - move.chance)]
                    taken = self._add(Node(name, "instant", coin))
                if move.when is not None:
                    taken = self._testing(name, parse_guard(move.when), taken, otherwise)
                otherwise = taken
            node.edges = [Edge(otherwise)]
        elif isinstance(mode, Serve | Wait):
            node.activity = "serve" if isinstance(mode, Serve) else "wait"
            if isinstance(mode, Serve):
                node.edges.append(Edge(self._entry(mode.then), "service", update=Update(LENGTH, LENGTH, -1)))
            if mode.on_timer is not None:
                node.edges.append(Edge(self._entry(mode.on_timer), "timer"))
            if mode.on_arrival is not None:
                node.edges.append(Edge(self._entry(mode.on_arrival), "arrival"))
            if isinstance(mode, ServeIfFits):
                self.budget = "carried" if mode.carries else "lost"
            if isinstance(mode, WaitForGap):
                self.gap = mode.gap
                node.edges.append(Edge(self._entry(mode.on_gap), "gap"))

    def _updating(self, mode: str, text: str, target: int) -> int:
        for counter, source, offset, keep in reversed(parse_updates(text)):
            update = Update(self._counter(counter), self._counter(source), offset, keep)
            target = self._add(Node(mode, "instant", [Edge(target, update=update)]))
        return target

    def _testing(self, mode: str, condition: AtMost | Connective, yes: int, no: int) -> int:
        if isinstance(condition, AtMost):
            terms = [(self._side(each), factor) for each, factor in sorted(condition.terms, key=lambda term: -term[1])]
            sides = {factor: variable for variable, factor in terms}
            holds = Test(ZERO, ZERO, condition.most, tuple(terms))
            if len(sides) == len(terms) and sides.keys() <= {1, -1}:
                holds = Test(sides.get(1, ZERO), sides.get(-1, ZERO), condition.most)
            return self._add(Node(mode, "instant", [Edge(yes, test=holds), Edge(no, test=holds.negated)]))
        for part in reversed(condition.parts):
            if condition.needs_all:
                yes = self._testing(mode, part, yes, no)
            else:
                no = self._testing(mode, part, yes, no)
        return yes if condition.needs_all else no
