"""Sets of counter values that are described by bounds on differences, x[i] − x[j] <= bound[i][j].

Variable 0 is the constant zero, so a bound on one variable is a bound on a difference too.
"""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

ZERO, CAP, LENGTH, FIRST_COUNTER = range(4)


class DifferenceBounds(NamedTuple):
    """All values of (zero, the queue's cap, its length, its counters) that meet the bounds."""

    bounds: tuple[tuple[float, ...], ...]

    @classmethod
    def at_rest(cls, counters: int) -> "DifferenceBounds":
        """Any length from 0 to the cap, with every counter at zero."""
        size = FIRST_COUNTER + counters
        bounds = [[0.0 if i not in (CAP, LENGTH) or i == j else math.inf for j in range(size)] for i in range(size)]
        bounds[LENGTH][CAP] = 0
        return cls(tuple(map(tuple, bounds)))

    def tightened(self) -> "DifferenceBounds | None":
        """The same set with every bound as tight as the others imply; None if it is empty."""
        bounds = [list(row) for row in self.bounds]
        for k, via in enumerate(bounds):
            for row in bounds:
                row[:] = [min(direct, row[k] + onward) for direct, onward in zip(row, via, strict=True)]
        return None if any(row[i] < 0 for i, row in enumerate(bounds)) else DifferenceBounds(tuple(map(tuple, bounds)))

    def where(self, left: int, right: int, most: float) -> "DifferenceBounds | None":
        """The part with x[left] − x[right] <= most."""
        bounds = [list(row) for row in self.bounds]
        bounds[left][right] = min(bounds[left][right], most)
        return DifferenceBounds(tuple(map(tuple, bounds))).tightened()

    def assigned(self, target: int, source: int, offset: int) -> "DifferenceBounds":
        """The set after x[target] = x[source] + offset."""
        bounds = [list(row) for row in self.bounds]
        for other in range(len(bounds)):
            if other != target:
                bounds[target][other] = self.bounds[source][other] + offset
                bounds[other][target] = self.bounds[other][source] - offset
        return DifferenceBounds(tuple(map(tuple, bounds)))

    def thinned(self, target: int) -> "DifferenceBounds":
        """The set after x[target] falls to any value from 0 to itself."""
        bounds = [list(row) for row in self.bounds]
        for other, row in enumerate(bounds):
            if other != target:
                row[target] = row[ZERO]
        return DifferenceBounds(tuple(map(tuple, bounds)))

    def lengthened(self) -> "DifferenceBounds":
        """The set after the length rises to any value up to the cap."""
        bounds = list(self.bounds)
        bounds[LENGTH] = tuple(0.0 if other == LENGTH else bound for other, bound in enumerate(bounds[CAP]))
        return DifferenceBounds(tuple(bounds))

    def joined(self, other: "DifferenceBounds", steps: Sequence[float] = ()) -> "DifferenceBounds":
        """The least zone round both. With `steps`, a bound that must rise jumps to the next of them."""

        def raised(old: float, new: float) -> float:
            if new <= old:
                return old
            return steps[bisect.bisect_left(steps, new)] if steps else new

        return DifferenceBounds(
            tuple(tuple(map(raised, *rows)) for rows in zip(self.bounds, other.bounds, strict=True))
        )

    def lowest(self, variable: int) -> float:
        return -self.bounds[ZERO][variable]

    def varies(self, variable: int) -> bool:
        return self.bounds[variable][ZERO] > self.lowest(variable)

    def is_bounded(self, variable: int) -> bool:
        """Whether a finite cap leaves the variable finitely many values."""
        return min(self.bounds[variable][ZERO], self.bounds[variable][CAP]) < math.inf
