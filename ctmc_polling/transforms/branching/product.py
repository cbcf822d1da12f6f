"""The infinite product for the joint transform at visit epochs, and the cycle time."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.calculus.curves import either
from ctmc_polling.calculus.numerics import ROUNDING
from ctmc_polling.calculus.series import TaylorSeries, Values, dot, raw, stack, wrapped, zeros
from ctmc_polling.errors import ConvergenceError
from ctmc_polling.runtime import checkpoint, progress
from ctmc_polling.transforms.branching.compiled import CompiledCycle
from ctmc_polling.transforms.branching.cycle import BranchingCycle
from ctmc_polling.transforms.branching.moments import Moments

MOST_STEPS = 3_000_000
LARGEST_COMPILED = 1e12  # of a point; the kernel takes fourth powers of its products with rates
POINTS_PER_CALL = 400  # for which NumPy's arithmetic costs as much as its calls
ROOT_STEPS = 10  # that NumPy could take in the time of one root
WORTH_COMPILING = 5e4  # points times steps, or about 5 ms in NumPy


class Branching:
    """Resing (10), (13), (17), (18) and (21); Boxma, Ivanovs, Kosiński and Mandjes (7), (9) and (18).

    It assumes a fixed order of visits, each with the branching property. A point is carried backwards in
    time: a visit replaces one of its rows, and a switchover gives a factor. Without switchovers the
    factors become the terms of a sum, with the epochs of Boxma, Kella and Kosiński (8). All results
    are one minus a transform, divided by `scale`.
    """

    def __init__(self, cycle: BranchingCycle) -> None:
        self.cycle = cycle
        self.moments = Moments(cycle)
        self.length, self.parked, self.served = self.moments.length, self.moments.parked, self.moments.served
        self.frequencies, self.noise = np.ones(len(cycle.stops)), cycle.noise * self.length * 50

    @functools.cached_property
    def scale(self) -> float:
        """1, or without switchovers the chance that the first visit of a cycle finds nobody: Resing (14)."""
        if not self.cycle.parked:
            return 1.0
        return float(1 / (1 + self.at_starts([0], [np.ones((self.cycle.types, 1))])[0, 0]))

    def joined(self, first: Values, second: Values) -> Values:
        return first + second if self.cycle.parked else either(first, second)

    def step_back(self, index: int, y: Values) -> Values:
        """Move y, in place, from the start of visit `index` to that of the one before, and give the factor."""
        factor = self._back_to_end(index, y, 0.0, False)
        self._back_to_start(index - 1, y, 0.0)
        return factor

    def _back_to_end(self, index: int, y: Values, delay: Values, is_whole: bool) -> Values:
        """The first half of `step_back`, to the end of the visit before. Time is marked by the exponent `delay`."""
        if self.cycle.stops[index].closes_gate:
            y[: self.cycle.size] = y[self.cycle.size :]
        return self._on_the_way(index, y, delay, is_whole)

    def _back_to_start(self, index: int, y: Values, delay: Values) -> None:
        visit = self.cycle.stops[index].visit
        y[visit.row] = visit.rule.left(visit, y[visit.row], visit.held(y, delay))

    def _on_the_way(self, index: int, y: Values, delay: Values = 0.0, is_whole: bool = False) -> Values:
        """What comes between the end of the visit before and the start of this one.

        A stay of the parked server `is_whole`, or else each of its moments begins a period of its own.
        """
        stop = self.cycle.stops[index - 1]
        parked = self.cycle.parked
        plus = self.cycle.scale.plus
        if stop.switchover:
            return stop.switchover(plus(stop.switching(y), delay))
        if not parked or index:
            return zeros(y[0])
        return plus(parked(y), delay) / plus(parked.events, delay if is_whole else 0.0)

    def lap(self, y: Values) -> Values:
        """One cycle back from the first visit's start, in place: Resing's offspring f, and his immigration g."""
        total = self.step_back(0, y)
        for index in range(len(self.cycle.stops) - 1, 0, -1):
            total = self.joined(total, self.step_back(index, y))
        return total

    def at_starts(self, indices: Sequence[int], points: Sequence[Values]) -> Values:
        """For each visit and each array of points, the transform at that visit's start."""
        latest_first = np.argsort(np.negative(indices), kind="stable")
        y = stack([points[k] for k in latest_first], axis=1)
        total = zeros(y[0])
        for index in range(max(indices), 0, -1):
            begun = sum(given >= index for given in indices)
            total[:begun] = self.joined(total[:begun], self.step_back(index, y[:, :begun]))
        return self._product(y, total)[np.argsort(latest_first)]

    def at_both_ends(self, indices: Sequence[int], points: Sequence[Values]) -> tuple[Values, Values]:
        """The transforms at the starts and at the ends: Boxma, Ivanovs, Kosiński and Mandjes, Corollary 1."""
        stops = self.cycle.stops
        count = len(indices)
        earlier = [stops[index].visit.before(y) for index, y in zip(indices, points, strict=True)]
        is_one_point = list(indices) == list(range(len(stops))) and all(y is points[0] for y in points)
        if is_one_point and np.array_equal(raw(points[0][: self.cycle.size]), raw(points[0][-self.cycle.size :])):
            ends = self.at_starts(indices, earlier)  # no gate changes it, so each start follows from the end before
            return stack([self.joined(ends[k - 1], self._on_the_way(k, points[0])) for k in indices]), ends
        both = self.at_starts([*indices, *indices], [*points, *earlier])
        return both[:count], both[count:]

    def cycle_time(self, queue: int, s: Values) -> Values:
        """1 − E exp(−sC), summed over the queue's visits in a cycle: Boxma, Bruin and Fralix (8) and (10).

        Under a global gate this is their γ of section 5, with the product starting at index 0.
        """
        return self._between_visits(queue, s, True, s)

    def intervisit_time(self, queue: int, s: Values) -> Values:
        """The same for the time from a visit's end, so that the time in the queue's own visit is not marked."""
        return self._between_visits(queue, s, True, 0.0)

    def gathering_time(self, queue: int, s: Values, is_gated: bool) -> Values:
        """The same for the periods whose arrivals a visit finds: cycles under a gate, and else intervisit times.

        An arrival would end the server's parking, so that counts as many short periods, whose lengths do not depend on
        this queue's arrivals.
        """
        return self._between_visits(queue, s, False, s if is_gated else 0.0)

    def _between_visits(self, queue: int, s: Values, is_whole: bool, visiting: Values) -> Values:
        """From start to start. Time is marked by s, but by `visiting` at this queue."""
        indices = self.cycle.stops_at(queue)
        points = []
        factors = []
        for later in [*indices[1:], indices[0]]:
            y = stack([zeros(s)] * self.cycle.types)
            index = later
            total = zeros(s)
            while True:
                total = self.joined(total, self._back_to_end(index, y, s, is_whole))
                index = (index - 1) % len(self.cycle.stops)
                self._back_to_start(index, y, visiting if index in indices else s)
                if index in indices:
                    break
            points.append(y)
            factors.append(total)
        return self.joined(stack(factors), self.at_starts(indices, points)).sum(axis=0)

    def visit_time(self, queue: int, s: Values) -> Values:
        """1 − E exp(−sV), summed over the queue's visits in a cycle, from the contents that each finds."""
        indices = self.cycle.stops_at(queue)
        y = stack([zeros(s)] * self.cycle.types)
        return self.at_starts(indices, [self.cycle.stops[index].visit.before(y, s) for index in indices]).sum(axis=0)

    def _remainder(self, y: Values) -> Values:
        """All further factors, from the first two moments. So the product can stop long before y is negligible."""
        first, second = self.moments.first, self.moments.second
        if self.moments.order == 1:
            return dot(first, y)
        present = np.flatnonzero(first)
        y = y[present]
        pull = wrapped(np.tensordot(second[np.ix_(present, present)] / 2, raw(y), 1), y)
        return dot(first[present], y) - (pull * y).sum(axis=0)

    @functools.cached_property
    def _compiled(self) -> CompiledCycle | None:
        return CompiledCycle.of(self.cycle)

    def _expected_laps(self, y: Values) -> int:
        """Those that the product will need, if the kernel takes them and is worth loading; and else 0."""
        if (
            isinstance(y, TaylorSeries)
            or not y.size
            or not self._compiled
            or (not np.iscomplexobj(y) and (y < 0).any())
        ):
            return 0
        gap = 1 - self.moments.radius
        size = float(np.clip(np.abs(y).max(initial=0.0) * self.moments.first.sum(), 1e-7, 1e7))
        # The remainder's error is of the third order in the point, which shrinks by the radius in each lap.
        count = math.ceil(math.log(gap * ROUNDING / size**2) / 3 / math.log(max(1 - gap, 1e-3)))
        steps = count * len(self.cycle.stops)
        work = (steps + count * ROOT_STEPS * self._compiled.roots) * (y[0].size + POINTS_PER_CALL)
        return count * (steps < MOST_STEPS and work > WORTH_COMPILING)

    def _product(self, y: Values, total: Values) -> Values:
        compiled = self._compiled if (expected := self._expected_laps(y)) else None
        if compiled and np.abs(y).max() > LARGEST_COMPILED:  # a lap brings a point into the disc, unless some is kept
            total = either(total, self.lap(y))
            compiled = compiled if np.abs(y).max() <= LARGEST_COMPILED else None
        if compiled and (factor := compiled.laps(y, expected)) is not None:
            total = either(total, factor)
        remainder = self._remainder(y)
        unsettled = np.array(True)
        if isinstance(y, TaylorSeries) and not y.constant.any():
            unsettled = y.degrees > self.moments.order
            if not unsettled.any():
                return self.joined(total, remainder)
        gap = 1 - self.moments.radius
        laps = MOST_STEPS // len(self.cycle.stops)
        for count in range(1, laps if 8 / gap < laps else 0):
            if not compiled or (factor := compiled.laps(y, 1)) is None:
                factor, compiled = self.lap(y), None
            before = remainder
            remainder = self._remainder(y)
            change = (self.joined(factor, remainder) - before) * (1.0 if self.cycle.parked else 1 - total)
            total = self.joined(total, factor)
            value = self.joined(total, remainder)
            allowed = gap * (2 * ROUNDING * np.abs(raw(value)) + self.noise / 1000)
            if not ((np.abs(raw(change)) > allowed) & unsettled).any():
                return value
            checkpoint()
            if count % 50 == 0:
                progress.info("infinite product: cycle %d of about %d", count, max(12 / gap, count))
        raise ConvergenceError(
            f"the infinite product shrinks by only {gap:.2g} per cycle, so it needs more than {laps:,} cycles. "
            "The means in summary() do not need it. For distributions, lower the load or serve more per visit."
        )
