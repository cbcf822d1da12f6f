"""The laws of times and of work, with their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from ctmc_polling.chain.laws import judging as trials
from ctmc_polling.chain.laws.durations import LEAST_QUANTILE, refuse_left_half_plane
from ctmc_polling.chain.laws.ladder import Trial
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Figure, between, with_error
from ctmc_polling.results.sources import Levels
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.laws import judging
from ctmc_polling.tensor.laws.ladder import FOR_TIMES, Ladder
from ctmc_polling.tensor.laws.passages import Points
from ctmc_polling.tensor.laws.ripples import Ripples
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import small_products
from ctmc_polling.tensor.search.iterate import TrainIterate

NEIGHBOURS = np.array([1.0, 0.85, 0.93, 1.07, 1.15])  # times a point
TILT_SAFETY = 2.5  # the wave of two gated queues without switchovers has 1.2 times the tail's fall over its length
FASTEST = 0.4  # contraction of a distribution in a round; the bases are fitted to the stationary law, and not to it
LEAST_ROUGH_TAIL = 1e-3  # beyond which an earlier train is not worth a try
DEFAULT_TOL = 1e-6  # under a smaller one, that train must do better than the target in proportion
UNFITTED = 30  # times the means' error: that of a moment which the bases do not fit, as of a cycle that parks
ROOT_TOL = 1e-10
FARTHEST = 1e4  # typical times; no train has digits for a tail beyond


class Time(Protocol):
    """A time or an amount of work on one train."""

    @property
    def chance_of_any(self) -> float:
        """P(X > 0)"""

    @property
    def typical(self) -> float:
        """E[X | X > 0]"""

    def moment(self, order: int) -> float: ...

    def at(self, times: np.ndarray) -> Points: ...

    def transform(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class Kind(NamedTuple):
    """`time_on` gives the time on a rung, to which `shift` is added. `mean_on` is a cheaper way to its mean."""

    time_on: Callable[[TrainIterate], Time]
    mean_on: Callable[[TrainIterate], float] | None = None
    ripples_on: Callable[[TrainIterate], Ripples] | None = None
    shift: float = 0.0
    is_searched: bool = False  # whether the error of the whole solution is that of this mean


class _Judged(NamedTuple):
    """`errors` would fall in a larger train, and `lasting` ones would not."""

    values: np.ndarray
    errors: np.ndarray
    lasting: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.errors + self.lasting


class Duration:
    def __init__(self, ladder: Ladder, kind: Kind) -> None:
        self._ladder = ladder
        self._kind = kind
        # A corner may keep a figure from its target, and then it stands if it has digits.
        self._is_smooth = not ladder.first.top.degree

    def resolution(self) -> float:
        return judging.resolution(self._ladder.first, controls.DURATION_LEVERAGE)

    def moment(self, order: int) -> Figure:
        return self._moment(order, self._kind)

    def followed_moment(self, order: int) -> Figure:
        return self._moment(order, self._kind._replace(mean_on=None))

    def _moment(self, order: int, kind: Kind) -> Figure:

        def value_of(iterate: TrainIterate) -> float:
            moments = map(kind.time_on(iterate).moment, range(order + 1))
            return sum(math.comb(order, k) * kind.shift ** (order - k) * moment for k, moment in enumerate(moments))

        def ask(comparison: Comparison) -> Trial:
            if order > 1 or kind.mean_on is None:
                return self._moment_trial(comparison, value_of, order)
            value, error = map(float, comparison.judged(kind.mean_on))
            error *= not kind.is_searched
            error = max(error, judging.relative_floor(comparison) * abs(value), value and comparison.size * abs(value))
            return Trial(
                with_error(max(value, 0.0), error, least=0.0),
                targets.shortfall(error, self._ladder.tol * abs(value)),
            )

        if order == 0:
            return with_error(1.0, 0.0, "bound")
        self._ladder.require_moment(order)
        return self._ladder.figure(ask, order <= targets.HIGHEST_HELD_ORDER)

    def variance(self) -> Figure:
        def value_of(iterate: TrainIterate) -> float:
            time = self._kind.time_on(iterate)
            return time.moment(2) - time.moment(1) ** 2

        return self._ladder.figure(lambda comparison: self._moment_trial(comparison, value_of, 2))

    def cdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            tails = self._distribution(comparison, x.ravel())[0]
            figure = with_error(1 - tails.values, np.minimum(tails.total, 1), least=0.0, most=1.0)
            allowed = np.maximum(targets.of_tail(self._ladder.tol), tails.lasting)
            return Trial(figure.reshape(x.shape), targets.shortfall(tails.errors, allowed))

        return self._with_digits(self._ladder.figure(ask, strict and self._is_smooth, FOR_TIMES), 1.0, strict)

    def ccdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            tails = self._distribution(comparison, x.ravel())[0]
            values = np.maximum(tails.values, np.minimum(tails.total, 1e-300))
            figure = with_error(values, np.minimum(tails.total, 1), least=0.0, most=1.0)
            errors = np.where(tails.errors > tails.lasting, tails.errors, 0.0)
            return Trial(
                figure.reshape(x.shape),
                targets.tail_shortfall(values, errors, self._ladder.tol),
                values.min(initial=1.0),
            )

        figure = self._ladder.figure(ask, strict and self._is_smooth, FOR_TIMES)
        return self._with_digits(
            figure,
            np.maximum(figure, targets.LEAST_TAIL / controls.NO_DIGITS),
            strict,
            float(np.min(figure, initial=1.0)),
        )

    def pdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            densities = self._distribution(comparison, x.ravel())[1]
            return Trial(with_error(densities.values, densities.total, least=0.0).reshape(x.shape))

        figure = self._ladder.figure(ask, strict and self._is_smooth, FOR_TIMES)
        with small_products():
            typical = self._kind.time_on(self._ladder.first.top).typical
        return self._with_digits(figure, np.maximum(figure, 1 / (typical or 1.0)), strict)

    def quantile(self, levels: Levels, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            found = [self._bracket(comparison, above) for above in levels.above.flat]
            *ends, shortfalls = np.reshape(found, (-1, 4)).T
            ends = [(part + self._kind.shift).reshape(levels.above.shape) for part in ends]
            return Trial(between(*ends), shortfalls.max(initial=0.0), levels.rarity)

        rough = self._ladder.rough
        if rough is not self._ladder.first and levels.above.min(initial=1) >= LEAST_ROUGH_TAIL:
            trial = self._ladder.asked(ask, rough)
            if trial.shortfall <= min(self._ladder.tol / DEFAULT_TOL, 1):
                return trial.figure
        figure = self._ladder.figure(ask, strict and self._is_smooth, FOR_TIMES)
        with small_products():
            typical = self._kind.time_on(self._ladder.first.top).typical
        return self._with_digits(figure, np.maximum(figure, typical), strict, levels.rarity)

    def transform(self, points: np.ndarray) -> Figure:
        kind = self._kind
        flat = points.ravel()

        def value_of(iterate: TrainIterate) -> np.ndarray:
            values = kind.time_on(iterate).transform(flat)[0] * np.exp(-kind.shift * flat)
            return (values if np.iscomplexobj(points) else values.real).reshape(points.shape)

        def ask(comparison: Comparison) -> Trial:
            time = kind.time_on(comparison.top)
            refuse_left_half_plane(points, time.typical)
            more = time.transform(flat)[1] + (
                kind.ripples_on(comparison.top).of_transform(flat) if kind.ripples_on else 0
            )
            return judging.transform_trial(comparison, value_of, controls.EPOCH_LEVERAGE, more.reshape(points.shape))

        return self._ladder.figure(ask)

    def _with_digits(self, figure: Figure, scale: np.ndarray | float, strict: bool, rarity: float = 1.0) -> Figure:
        if strict and self._ladder.may_refuse and not np.all(figure.error <= controls.NO_DIGITS * scale):
            raise self._ladder.refusal(
                figure, "no train within reach does better, as in a far tail or at an atom.", rarity
            )
        return figure

    def _moment_trial(self, comparison: Comparison, value_of: Callable[[TrainIterate], float], order: int) -> Trial:
        value, error = map(float, comparison.judged(value_of))
        if error > UNFITTED * comparison.iteration_error * abs(value):  # then its changes need not contract at all
            error += float(comparison.judged(value_of, 0.5)[1])
        size = max(abs(value), math.sqrt(abs(value * self._kind.time_on(comparison.top).moment(order))))
        error = error + judging.moment_floor(comparison, order) * size
        error += controls.ROUNDING * abs(self._kind.time_on(comparison.top).moment(order))
        return trials.moment_trial(max(float(value), 0.0), error, order, self._ladder.tol)

    def _distribution(self, comparison: Comparison, x: np.ndarray) -> tuple[_Judged, _Judged]:
        """The tails and the densities."""
        top = comparison.top
        since = x - self._kind.shift
        is_inside = (since >= 0) & (since < math.inf)
        times = np.where(is_inside, since, self._kind.time_on(top).typical)
        around = np.outer(NEIGHBOURS, times)

        def value_of(iterate: TrainIterate) -> np.ndarray:
            return np.reshape(self._kind.time_on(iterate).at(around.ravel()), (4, *around.shape))

        (tails, densities, *own), (tail_changes, density_changes, *_) = comparison.judged(value_of, FASTEST)
        smaller = np.minimum(np.abs(tails), np.abs(1 - tails))
        safety = controls.CORNER_SAFETY if top.degree else 1.0
        floor = judging.relative_floor(comparison)
        typical = self._kind.time_on(top).typical or 1.0
        cut = controls.DURATION_LEVERAGE * comparison.cut_mass * self._fall(comparison, times)
        errors = safety * judging.among_neighbours(tail_changes, smaller) + cut + np.maximum(-2 * tails[0], 0)
        errors += floor * smaller[0] * (1 + np.abs(np.log(smaller[0] + 1e-300))) + controls.ROUNDING * abs(tails[0])
        slopes = safety * judging.among_neighbours(density_changes, densities) + cut / typical
        slopes += floor * (abs(densities[0]) + abs(tails[0]) / typical) * (2 + times / typical)
        slopes += np.maximum(-2 * densities[0], 0)
        lasting = [part[0] for part in own]
        if self._kind.ripples_on:
            curable, rippled = self._rippled(top, self._kind.ripples_on(top), times)
            errors, slopes = errors + curable[0], slopes + curable[1]
            own_errors = [judging.among_neighbours(*pair) for pair in zip(own, (smaller, densities), strict=True)]
            lasting = list(rippled + own_errors)
        elif not top.degree:
            errors, slopes, lasting = errors + lasting[0], slopes + lasting[1], [0 * times] * 2
        return (
            _Judged(np.where(is_inside, tails[0].clip(0, 1), since < 0), errors * is_inside, lasting[0] * is_inside),
            _Judged(densities[0].clip(min=0) * is_inside, slopes * is_inside, lasting[1] * is_inside),
        )

    def _fall(self, comparison: Comparison, times: np.ndarray) -> np.ndarray:
        """Far beyond the time at which the tail meets the mass that is cut off, that mass has fallen too."""
        if not comparison.cut_mass:
            return np.ones(len(times))
        iterate = comparison.top
        # No time of the model takes longer than it takes each queue to fill and overflow, or to be served.
        spans = [tail.reach / (iterate.joining(queue) or math.inf) for queue, tail in enumerate(iterate.tails)]
        return np.minimum(
            np.exp(1 - times / (4 * max(*spans, self._kind.time_on(iterate).typical, self._ladder.longest_time))), 1.0
        )

    def _rippled(self, iterate: TrainIterate, ripples: Ripples, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A wave moves the mass within its length. The errors that finer clocks cure, and then the others."""
        curable, lasting = np.zeros((2, 2, len(times)))
        for length, amplitude, left, is_curable in ripples.waves(times):
            ends = np.maximum(times + length * np.array([[-1], [0], [1]]), times / 2)
            tails, densities, *_ = np.reshape(self._kind.time_on(iterate).at(ends.ravel()), (4, *ends.shape))
            mass = np.abs(np.diff(tails, axis=0)).sum(axis=0)
            # However smooth the arrivals are, a tail that falls fast is not exponential between two lattice points.
            amplitude = np.minimum(amplitude + left * TILT_SAFETY * mass / np.maximum(abs(tails[0]), 1e-300), 1)
            jumps = np.abs(densities - densities[1]).max(axis=0) * (left > 0.01 * np.minimum(times / length, 1) ** 2)
            errors = np.array([amplitude * mass / 2, amplitude * mass / length + jumps])
            # Waves of different lengths blur each other, so they do not add up.
            curable, lasting = np.maximum(curable, errors * is_curable), np.maximum(lasting, errors * ~is_curable)
        return curable, lasting

    def _bracket(self, comparison: Comparison, above: float) -> tuple[float, float, float, float]:
        """A quantile without the shift, the two ends of its range, and its shortfall."""
        time = self._kind.time_on(comparison.top)
        if above >= 1 or not time.typical:
            return 0.0, 0.0, 0.0, 0.0
        if above <= 0:
            return math.inf, math.inf, math.inf, 0.0
        value = _quantile(time, above)
        if value == math.inf:
            return FARTHEST * time.typical, 0.0, math.inf, math.inf

        def judged(point: float) -> tuple[_Judged, _Judged]:
            return self._distribution(comparison, np.array([point + self._kind.shift]))

        def end(sign: int, step: float) -> float:
            """The nearest point tried at which the tail, give or take its error, has passed the level."""
            while 0 < (point := value + sign * step) < FARTHEST * time.typical:
                found = judged(point)[0]
                if sign * (above - found.values[0]) >= found.total[0]:
                    return point
                step *= 1.5
            return 0.0 if sign < 0 else math.inf

        tails, densities = judged(value)
        if value == 0 and tails.values[0] + tails.total[0] <= above:
            return 0.0, 0.0, 0.0, 0.0
        allowed = targets.of_tail(self._ladder.tol) * max(value, LEAST_QUANTILE * time.typical)
        step = 1.1 * tails.total[0] / max(densities.values[0], 1e-300) + 4 * ROOT_TOL * max(value, allowed)
        low, high = (end(sign, min(step, 30 * allowed)) for sign in (-1, 1))
        if tails.errors[0] > min(above, 1 - above) / 2:  # the quantile says nothing yet, but its level tells the need
            return value, low, high, targets.shortfall(tails.errors, targets.of_tail(self._ladder.tol) * above)
        share = tails.errors[0] / (tails.total[0] or 1.0)
        return value, low, high, targets.shortfall(max(value - low, high - value) * share * (share > 0.5), allowed)


def _quantile(time: Time, above: float) -> float:
    def excess(point: float) -> float:
        if not math.isfinite(tail := float(time.at(np.array([point])).tails[0])):
            raise FloatingPointError
        return tail - above

    if time.chance_of_any <= above:
        return 0.0
    low = high = time.typical
    while excess(high) > 0:
        low, high = high, 1.5 * high
        if high > FARTHEST * time.typical:
            return math.inf
    while excess(low) <= 0:
        low, high = low / 2, low
    return float(brentq(excess, low, high, xtol=1e-300, rtol=ROOT_TOL, maxiter=500, disp=False))
