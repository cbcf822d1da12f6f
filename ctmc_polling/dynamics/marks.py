"""What a queue holds beside its length and its discipline's counters: its classes, and the batch in service.

Each is a mark, which is one more variable of the queue's program. Those who wait stand in the order in which they
will be served, in segments: one for each class and, while a gate is closed, one more for each class behind it. A
segment's mark counts all who wait up to its end, and the last segment needs none. So the marks ascend, as bounds on
differences can say.
"""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable

from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH, ZERO, DifferenceBounds
from ctmc_polling.model.automata.lowering import AWAY, Program, Update
from ctmc_polling.model.disciplines import Gated, GloballyGated, named
from ctmc_polling.model.queues import Queue


class Marks:
    """`program` is the queue's with the marks. `along` counts those in service beside the first."""

    def __init__(self, queue: Queue, program: Program) -> None:
        self.classes = len(queue.services)
        self.gate = named(queue.discipline).automaton().gate if self.classes > 1 else None
        self._batch = queue.service_batch
        self._serves_all = self.gate and isinstance(named(queue.discipline), Gated | GloballyGated)
        names = [f"waiting up to {each.name}" for each in queue.classes] if self.classes > 1 else []
        names = [*names, *(f"{name} behind the gate" for name in names if self.gate)][:-1]
        first = FIRST_COUNTER + len(program.counters)
        self._ends = tuple(range(first, first + len(names)))
        self.along = first + len(names) if self._batch > 1 else None
        names += ["served along"] * (self._batch > 1)
        self.program = self._marked(program, names) if names else program
        self.zone = functools.cache(self._zone)

    def ends(self, node: int) -> tuple[int, ...]:
        """The marks of the segments at this node of the automaton."""
        return self._ends if self.gate and node != AWAY else self._ends[: self.classes - 1]

    def joining(self, rank: int, node: int) -> tuple[Update, ...]:
        """For one of this class who has found room."""
        ends = self.ends(node)
        return tuple(Update(end, end, 1) for end in ends[len(ends) + 1 - self.classes + rank :])

    def starting(self, segment: int, node: int) -> tuple[Update, ...]:
        """For the start of a service, if no earlier segment has anybody."""
        return tuple(Update(end, end, -1) for end in self.ends(node)[segment:])

    def closing(self) -> tuple[Update, ...]:
        """Of the gate, while no service has begun."""
        return tuple(Update(end, LENGTH, 0) for end in self._ends[self.classes - 1 :])

    def opening(self) -> tuple[Update, ...]:
        """Each class behind the gate joins its own before it."""
        if not self.gate:
            return ()
        gate, behind = self._ends[self.classes - 1], self._ends[self.classes :]
        negated = [Update(end, gate, 0, less=end) for end in behind]
        return (*negated, *(Update(own, own, 0, less=end) for own, end in zip(self._ends, behind, strict=False)))

    def leaving_along(self, node: int) -> tuple[Update, ...]:
        """For the end of a service. Those served along are counted off before the gate too."""
        if self.along is None:
            return ()
        counts = (LENGTH, *self.program.nodes[node].live & {self.program.ahead})
        return (*(Update(count, count, 0, less=self.along) for count in counts if count), Update(self.along, ZERO, 0))

    def eligible(self, node: int) -> int:
        """The variable that counts those whom a service may take."""
        ahead = self.program.ahead
        return ahead if ahead is not None and ahead in self.program.nodes[node].live else LENGTH

    def waiting(self, rank: int, node: int) -> dict[int, int]:
        """The number of this class who wait, as coefficients of the variables.

        For the last class it counts the one in service too, of whatever class that is.
        """
        bounds = (ZERO, *self.ends(node), LENGTH)
        segments = range(rank, len(bounds) - 1, self.classes)
        return {
            bounds[k + side]: sign for k in segments for side, sign in ((1, 1), (0, -1)) if bounds[k + side] != ZERO
        }

    def _zone(self, node: int, has_begun: bool) -> DifferenceBounds | None:
        """The values that can occur at a node, with or without a service that has begun."""
        own = self.program.nodes[node]
        bounds = [(ZERO, LENGTH, -1)] * has_begun + [(end, LENGTH, -has_begun) for end in self.ends(node)]
        if self.along is not None:
            bounds += [(self.along, self.eligible(node), -1)] if has_begun else [(self.along, ZERO, 0)]
            if has_begun and self._batch == math.inf and self.eligible(node) != LENGTH:  # it has all before the gate
                bounds.append((self.eligible(node), self.along, 1))
        if self._serves_all and FIRST_COUNTER in own.live:  # which counts those before the gate, and the one served
            more = int(has_begun or own.activity == "instant")
            gate = self._ends[self.classes - 1]
            bounds += [(FIRST_COUNTER, gate, more), (gate, FIRST_COUNTER, -more)]
        return own.zone and _within(own.zone, bounds)

    def _marked(self, plain: Program, names: list[str]) -> Program:
        program = copy.copy(plain)
        program.counters = [*plain.counters, *names]
        program.nodes = []
        for index, node in enumerate(plain.nodes):
            ends, along = self.ends(index), [self.along] if self.along else []
            bounds: list[tuple[int, int, float]] = [(*pair, 0) for pair in itertools.pairwise((*ends, LENGTH))]
            bounds += [(end, ZERO, 0) for end in self._ends[len(ends) :]]
            bounds += [bound for each in along for bound in ((each, LENGTH, 0), (each, ZERO, self._batch - 1))]
            zone = node.zone and _within(_widened(node.zone, len(names)), bounds)
            program.nodes.append(dataclasses.replace(node, zone=zone, live=node.live | {*ends, *along}))
        return program


def _within(zone: DifferenceBounds, bounds: Iterable[tuple[int, int, float]]) -> DifferenceBounds | None:
    """The part with x[left] − x[right] <= most for each. It is tightened once, which is slow with many classes."""
    rows = [list(row) for row in zone.bounds]
    for left, right, most in bounds:
        rows[left][right] = min(rows[left][right], most)
    return DifferenceBounds(tuple(map(tuple, rows))).tightened()


def _widened(zone: DifferenceBounds, count: int) -> DifferenceBounds:
    """With so many more variables, of which it is only known that they are not negative."""
    size = len(zone.bounds) + count
    bounds = [[0.0 if i in (ZERO, j) else math.inf for j in range(size)] for i in range(size)]
    for row, known in zip(bounds, zone.bounds, strict=False):
        row[: len(known)] = known
    return DifferenceBounds(tuple(map(tuple, bounds)))
