"""The laws of times and of work."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation import quantiles
from ctmc_polling.approximation.interfaces import Approximation, Distribution, SplitErrors, TimeValues
from ctmc_polling.approximation.laws.moments import ROUNDING, JointMoments, MarginalMoments
from ctmc_polling.approximation.masses import LEAST_POSITIVE
from ctmc_polling.approximation.refiner import LENIENCE, Attempt, Refiner, attempted, breakdown
from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.model.slots import SLACK as SLOT_SLACK
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, between, with_error
from ctmc_polling.results.sources import Effort, Levels

ROOT_TOL = 1e-12  # relative, of a quantile on one iterate
QUICK_FALLBACK = 0.5  # nominal seconds, which is about the least that the embedded chain takes for a distribution
LINEAR_SHARE = 0.01  # of a tail; a smaller error moves its quantile as the density says
LINEAR_SAFETY = 1.5
LEAST_QUANTILE = 1e-3  # of the typical time; a quantile just beyond an atom is held to this scale instead of its own
FARTHEST_END = 100  # times the quantile: a range that reaches further is as good as unbounded
DEFAULT_TOL = 1e-6  # under a smaller one, a coarser iterate must do better than the target in proportion


class _Quantile(NamedTuple):
    value: float
    low: float
    high: float
    shortfall: float = 0.0


class Duration(MarginalMoments[Approximation]):
    def cdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        def ask(iterate: Approximation) -> Attempt:
            values, errors = self._distribution(iterate, x, effort)
            allowed = np.maximum(targets.of_tail(self._refiner.tol), errors.lasting)
            figure = _probability(values.below, errors)
            return self._held(Attempt(figure, targets.shortfall(errors.curable, allowed), may_fall_short=True), 1.0)

        return self._figure(ask, effort)

    def ccdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        def ask(iterate: Approximation) -> Attempt:
            values, errors = self._distribution(iterate, x, effort)
            least = LEAST_POSITIVE * bool(iterate.figures.time(self._quantity).typical)
            tails = np.maximum(values.above, np.minimum(errors.total, least))
            curable = np.where(errors.curable > errors.lasting, errors.curable, 0.0)
            shortfall = targets.tail_shortfall(tails, curable, self._refiner.tol)
            attempt = Attempt(
                _probability(tails, errors), shortfall, tails.min(initial=1.0), iterate.errors.has_corners
            )
            return self._held(attempt, np.maximum(tails, targets.LEAST_TAIL / targets.NO_DIGITS))

        return self._figure(ask, effort)

    def pdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        def ask(iterate: Approximation) -> Attempt:
            time = iterate.figures.time(self._quantity)
            values = time.density(x) + 0.0  # and not −0
            errors = np.where(_is_inside(time, x), iterate.errors.of_density(self._quantity, x, effort), 0.0)
            size = np.maximum(values, 1 / (time.typical or 1.0))
            shortfall = 0.0 if iterate.errors.has_corners else targets.shortfall(errors, self._least_accuracy * size)
            return self._held(Attempt(with_error(values, errors, least=0.0), shortfall, may_fall_short=True), size)

        return self._figure(ask, effort)

    def quantile(self, levels: Levels, effort: Effort) -> Estimate:
        def ask(iterate: Approximation) -> Attempt:
            pairs = zip(levels.below.flat, levels.above.flat, strict=True)
            *ends, shortfalls = np.reshape([self._quantile(iterate, *pair, effort) for pair in pairs], (-1, 4)).T
            time = iterate.figures.time(self._quantity)
            figure = between(*((time.least + part).reshape(levels.below.shape) for part in ends))
            attempt = Attempt(figure, shortfalls.max(initial=0.0), levels.rarity, iterate.errors.has_corners)
            return self._held(attempt, np.maximum(figure, time.typical))

        return self._figure(ask, effort, levels.above.min(initial=1.0))

    def _figure(self, ask: Callable[[Approximation], Attempt], effort: Effort, rarity: float | None = None) -> Estimate:
        """`rarity` is that of a quantile. Another solver is tried first, if it is quick."""
        for fallback in self._refiner.fallbacks if effort != Effort.FRUGAL else ():
            if fallback.solve_seconds() < QUICK_FALLBACK:
                with contextlib.suppress(ConvergenceError, TooLargeError):
                    return _coarse_first(fallback.refiner, ask, effort, rarity)
        return _coarse_first(self._refiner, ask, effort, rarity)

    @property
    def _least_accuracy(self) -> float:
        return min(max(targets.NO_DIGITS, self._refiner.tol), 1.0)

    def _held(self, attempt: Attempt, size: np.ndarray | float) -> Attempt:
        """A figure whose error is not well below this size is of no use."""
        return attempt._replace(is_usable=targets.shortfall(attempt.figure.error, self._least_accuracy * size) <= 1)

    def _distribution(self, iterate: Approximation, x: np.ndarray, effort: Effort) -> tuple[Distribution, SplitErrors]:
        time = iterate.figures.time(self._quantity)
        values = time.at(x)
        errors = iterate.errors.of_tails(self._quantity, x, values, effort)
        return values, SplitErrors(*(np.where(_is_inside(time, x), part, 0.0) for part in errors))

    def _quantile(self, iterate: Approximation, below: float, above: float, effort: Effort) -> _Quantile:
        """Counted from the time's least value."""
        time = iterate.figures.time(self._quantity)
        if below <= 0 or not (time.typical or iterate.errors.of_mean(self._quantity)[0]):
            return _Quantile(0.0, 0.0, 0.0)
        if above <= 0 and time.typical:
            return _Quantile(math.inf, math.inf, math.inf)
        if (value := _root(time, below, above)) == math.inf:
            return _Quantile(time.farthest, 0.0, math.inf, math.inf)

        def excess(point: float) -> tuple[float, float]:
            values, errors = self._distribution(iterate, np.array(time.least + point), effort)
            return _excess(values, below, above), float(errors.total)

        if slot := iterate.model.slot:
            return self._in_slots(excess, round(value / slot), slot, min(below, above), time.farthest)
        values, errors = self._distribution(iterate, np.array(time.least + value), effort)
        error, smaller = float(errors.total), min(below, above)
        if value == 0 and _excess(values, below, above) + error <= 0:
            return _Quantile(0.0, 0.0, 0.0)
        allowed = targets.of_tail(self._refiner.tol) * max(value, LEAST_QUANTILE * time.typical)
        step = error / max(float(values.density), LEAST_POSITIVE) + 4 * ROOT_TOL * max(value, time.typical)
        if error < LINEAR_SHARE * smaller and step < LINEAR_SHARE * value and not iterate.errors.has_corners:
            low, high = value - LINEAR_SAFETY * step, value + LINEAR_SAFETY * step
        else:
            first = min(1.1 * step, 30 * LINEAR_SHARE * max(value, time.typical), 30 * allowed) or 1.0
            # Where the tail is below its error, no later point does better, and each costs more than the last.
            farthest = time.farthest if iterate.errors.has_corners or error < above else 0.0
            low = quantiles.range_end(excess, value, -first, math.inf)
            high = quantiles.range_end(excess, value, first, min(farthest, FARTHEST_END * max(value, time.typical)))
        if errors.curable > smaller / 2:  # the quantile says nothing yet, but its level tells what is needed
            shortfall = targets.shortfall(errors.curable, targets.of_tail(self._refiner.tol) * smaller)
            return _Quantile(value, low, high, shortfall)
        share = float(errors.curable) / (error or 1.0)
        width = max(value - low, high - value) * share if share > 0.5 else 0.0
        return _Quantile(value, low, high, targets.shortfall(width, allowed))

    def _in_slots(
        self, excess: Callable[[float], tuple[float, float]], count: int, slot: float, tail: float, farthest: float
    ) -> _Quantile:
        """It is exact unless the level lies within the error of a step of the distribution."""
        value = count * slot
        before, error = excess(value - slot) if count else (1.0, 0.0)
        low = value if before > error else quantiles.range_end(excess, value - slot, -slot, math.inf)
        here, error = excess(value)
        high = (
            value
            if -here >= error
            else quantiles.range_end(excess, value, slot, min(farthest, FARTHEST_END * (value + slot)))
        )
        shortfall = 0.0 if low == high else targets.shortfall(error, targets.of_tail(self._refiner.tol) * tail)
        return _Quantile(
            value, slot * math.ceil(low / slot - SLOT_SLACK), slot * np.floor(high / slot + SLOT_SLACK), shortfall
        )


class JointWork(JointMoments[Approximation]):
    def marginal(self, queue: int) -> Duration:
        return Duration(self._refiner, self._of(queue))

    def total(self) -> Duration:
        return Duration(self._refiner, self._quantity)


def _coarse_first(
    refiner: Refiner[Approximation], ask: Callable[[Approximation], Attempt], effort: Effort, rarity: float | None
) -> Estimate:
    if coarser := refiner.first.coarser(rarity):
        with contextlib.suppress(ConvergenceError):
            attempt = attempted(ask, coarser)
            allowed = LENIENCE if effort == Effort.FRUGAL else 1.0
            if attempt.shortfall <= allowed * min(refiner.tol / DEFAULT_TOL, 1) and attempt.is_usable:
                return attempt.figure
    return refiner.figure(ask, effort, is_for_time=True)


def _is_inside(time: TimeValues, x: np.ndarray) -> np.ndarray:
    return (x >= time.least) & (x < math.inf)


def _probability(values: np.ndarray, errors: SplitErrors) -> Estimate:
    total = np.minimum(errors.total, 1)
    return with_error(values, total + ROUNDING * values * (total > 0), least=0.0, most=1.0)


def _excess(values: Distribution, below: float, above: float) -> float:
    """From the smaller of the two tails, which has all its digits."""
    excess = float(below - values.below if below < 0.5 else values.above - above)
    if math.isnan(excess):
        raise breakdown()
    return excess


def _root(time: TimeValues, below: float, above: float) -> float:
    """The quantile on one iterate, counted from the least value; infinite beyond the farthest."""

    def excess(point: float) -> float:
        return _excess(time.at(np.array(time.least + point)), below, above)

    def further(point: float) -> float:
        """A later time may cost more steps, so the tail's own decay says how far to go."""
        _, tail, density, _ = time.at(np.array(time.least + point))
        guess = math.log(tail / above) * tail / density if density > 0 and tail > 0 else math.inf
        later = point + min(max(1.02 * guess, 0.02 * point), point)
        return float(later) if later <= time.farthest else math.inf

    if not (time.typical and (excess(start := time.start_for(above)) > 0 or excess(0.0) > 0)):
        return 0.0
    return quantiles.crossing(excess, start, further, ROOT_TOL)
