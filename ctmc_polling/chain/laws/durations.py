"""The laws of times and of work, with their errors."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from ctmc_polling.chain import controls
from ctmc_polling.chain.laws import judging
from ctmc_polling.chain.laws.ladder import Ladder, Trial
from ctmc_polling.chain.laws.stages import Stationary
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.markov.transients.absorption import PassageTime, Point
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Figure, between, with_error
from ctmc_polling.results.laws import correlations
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Levels
from ctmc_polling.runtime import cores, in_threads, usable_memory

ROOT_TOL = 1e-12  # relative, of a quantile on one chain
STEP_ROUNDING = 1e-11  # relative, of a distribution that has taken up to some 1e5 steps
LINEAR_SHARE = 0.01  # of a tail; a smaller error moves its quantile as the density says
LEFT_STEP = 2e-3  # into the left half-plane, times the mean: as far as a difference quotient goes
LEAST_QUANTILE = 1e-3  # of the mean; a quantile just beyond the atom at 0 is held to this scale instead of its own
BYTES_PER_FACTORED_STATE = 5000  # ample for one more thread, which has complex factors of its own
WORK_PER_MEAN = 20  # the longest content of a chain, in means


def refuse_left_half_plane(s: np.ndarray, mean: np.ndarray | float) -> None:
    if (-s.real * mean > LEFT_STEP).any():
        raise UnsupportedError(
            "for Re s < 0 the transform is ruled by the far tail, so its error is unknown there. Keep Re s >= 0."
        )


def _distribution(time: PassageTime, x: np.ndarray) -> np.ndarray:
    """The fields of a `Point` along the first axis."""
    found = np.empty((x.size, len(Point._fields)))
    for index in np.argsort(x, axis=None):
        point = float(x.flat[index])
        found[index] = time.at(point) if 0 <= point < math.inf else Point(float(point > 0), float(point < 0), 0.0)
    return found.T.reshape(-1, *x.shape) if x.size else np.empty((len(Point._fields), *x.shape))


def _quantile(time: PassageTime, below: float, above: float, mean: float) -> float:
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        point = time.at(x)
        return below - point.below if below < 0.5 else point.above - above

    if below <= 0 or excess(0.0) <= 0:
        return 0.0
    if above <= 0:
        return math.inf
    # A later time costs more steps, so the tail's own decay says how far to go.
    low, high = 0.0, mean / time.at(0.0).above
    while excess(high) > 0:
        point = time.at(high)
        guess = math.log(point.above / above) * point.above / point.density if point.density > 0 else math.inf
        low, high = high, high + min(max(1.02 * guess, 0.02 * high), high)
    return float(brentq(excess, low, high, xtol=1e-300, rtol=ROOT_TOL, maxiter=500))


class Duration:
    """`pick` gives the time on any stage, and the leverage that an error in the stationary vector has on it.

    `mean_of` gives its mean without following it.
    """

    def __init__(
        self,
        ladder: Ladder[Stationary],
        pick: Callable[[Stationary], tuple[PassageTime, float]],
        mean_of: Callable[[Stationary], Figure] | None = None,
    ) -> None:
        self._ladder = ladder
        self._pick = pick
        self._mean_of = mean_of
        (mean_of or pick)(ladder.first)  # so that a law that does not exist is refused at once

    def resolution(self) -> float:
        stage = self._ladder.first
        return 2 * self._pick(stage)[1] * (stage.mass + stage.noise) + STEP_ROUNDING

    def moment(self, order: int) -> Figure:
        return self._mean_of(self._ladder.first) if order == 1 and self._mean_of else self.followed_moment(order)

    def followed_moment(self, order: int) -> Figure:
        def value_of(stage: Stationary) -> float:
            return self._pick(stage)[0].moment(order)

        def ask(stage: Stationary) -> Trial:
            error = judging.moment_error(stage, value_of, order, value_of(stage))
            return judging.moment_trial(value_of(stage), error, order, self._ladder.tol)

        if order == 0:
            return with_error(1.0, 0.0, "bound")
        return self._ladder.figure(ask, order <= targets.HIGHEST_HELD_ORDER)

    def variance(self) -> Figure:
        def value_of(stage: Stationary) -> float:
            time = self._pick(stage)[0]
            return max(time.moment(2) - time.moment(1) ** 2, 0.0)

        def ask(stage: Stationary) -> Trial:
            error = judging.moment_error(stage, value_of, 2, self._pick(stage)[0].moment(2))
            return judging.moment_trial(value_of(stage), error, 2, self._ladder.tol)

        return self._ladder.figure(ask)

    def cdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stationary) -> Trial:
            (values, *_), errors = self._with_errors(stage, x)
            return Trial(with_error(values, errors + controls.ROUNDING * values * (errors > 0), least=0.0, most=1.0))

        return self._ladder.figure(ask, strict)

    def ccdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stationary) -> Trial:
            (_, values, *_), errors = self._with_errors(stage, x)
            errors = errors + controls.ROUNDING * values * (errors > 0)
            shortfall = targets.tail_shortfall(values, errors, self._ladder.tol)
            return Trial(with_error(values, errors, least=0.0, most=1.0), shortfall, values.min(initial=1.0))

        return self._ladder.figure(ask, strict)

    def pdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stationary) -> Trial:
            time, leverage = self._pick(stage)
            # A change of the density may vanish by chance at one point, but not at its neighbours too.
            around = np.multiply.outer([1.0, 0.8, 1.1], x)
            _, above, nearby, reduction = _distribution(time, around)
            values = nearby[0] + 0.0  # and not −0
            rate = np.maximum(1 / (time.moment(1) or 1.0), values / np.maximum(above[0], 1e-300))
            uniform = leverage * stage.mass * rate
            changes = judging.sharpened(
                stage, lambda other: _distribution(self._pick(other)[0], around)[2], nearby, 0.0, uniform
            )
            errors = np.minimum(
                changes.max(axis=0) + 2 * stage.mass * values + controls.DURATION_FLOOR * uniform, uniform
            )
            errors += (judging.probability_noise(stage, above[0], leverage) + 10 * reduction[0]) * rate
            errors = np.where((x >= 0) & (x < math.inf), errors + STEP_ROUNDING * values, 0.0)
            return Trial(with_error(values, errors, least=0.0))

        return self._ladder.figure(ask, strict)

    def quantile(self, levels: Levels, strict: bool) -> Figure:
        def ask(stage: Stationary) -> Trial:
            found = [self._bracket(stage, *level) for level in zip(levels.below.flat, levels.above.flat, strict=True)]
            *ends, shortfalls = np.reshape(found, (-1, 4)).T
            return Trial(
                between(*(part.reshape(levels.below.shape) for part in ends)),
                shortfalls.max(initial=0.0),
                levels.rarity,
            )

        return self._ladder.figure(ask, strict)

    def transform(self, points: np.ndarray) -> Figure:
        def value_of(stage: Stationary) -> np.ndarray:
            time = self._pick(stage)[0]
            first, others = np.split(points.ravel().astype(complex), [1])  # the first finds the order of elimination
            threads = min(cores(), max(usable_memory() // (BYTES_PER_FACTORED_STATE * stage.space.states), 1))
            found = [*map(time.transform, first.tolist()), *in_threads(time.transform, others.tolist(), threads)]
            return np.array(found, points.dtype).reshape(points.shape)

        stage = self._ladder.first
        time, leverage = self._pick(stage)
        if (points.real < 0).any():
            refuse_left_half_plane(points, time.moment(1))
        return judging.transform_trial(stage, value_of, leverage, accuracy=STEP_ROUNDING).figure

    def _with_errors(self, stage: Stationary, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution, and the absolute error of both its tails."""
        time, leverage = self._pick(stage)
        below, above, _, reduction = found = _distribution(time, x)
        smaller = np.minimum(below, above)

        def value_of(other: Stationary) -> np.ndarray:
            sides = found if other is stage else _distribution(self._pick(other)[0], x)
            return np.where(below < above, sides[0], sides[1])

        uniform = leverage * stage.mass
        floor = stage.mass * below + controls.DURATION_FLOOR * uniform * np.minimum(4 * below, 1)
        errors = judging.sharpened(stage, value_of, smaller, floor, uniform)
        errors = errors + judging.probability_noise(stage, smaller, leverage) + STEP_ROUNDING * smaller + reduction
        return found, np.where((x >= 0) & (x < math.inf), np.minimum(errors, 1), 0.0)

    def _bracket(self, stage: Stationary, below: float, above: float) -> tuple[float, float, float, float]:
        """A quantile, the two ends of its range, and its shortfall."""
        time = self._pick(stage)[0]
        mean = float(self._mean_of(stage)) if self._mean_of else time.moment(1)
        value = _quantile(time, below, above, mean)
        is_nothing = mean == 0 and stage.change(lambda other: self._pick(other)[0].moment(1)) == 0
        if value == math.inf or below == 0 or is_nothing:
            return value, value, value, 0.0
        (_, _, density, _), errors = self._with_errors(stage, np.array(value))
        error = float(errors)
        smaller = min(below, above)
        step = 1.5 * error / max(float(density), 1e-300)
        if error < LINEAR_SHARE * smaller and step < LINEAR_SHARE * value:
            low = value - step
            high = value + step
        else:
            low = _quantile(time, below - error, above + error, mean)
            high = _quantile(time, below + error, above - error, mean)
        allowed = targets.of_tail(self._ladder.tol) * max(value, LEAST_QUANTILE * mean)
        shortfall = targets.shortfall(max(value - low, high - value), allowed)
        if error > smaller / 2 and high > low:  # the quantile says nothing yet, but its level tells what is needed
            shortfall = targets.shortfall(error, targets.of_tail(self._ladder.tol) * smaller)
        return value, low * (1 - 4 * ROOT_TOL), high * (1 + 4 * ROOT_TOL), shortfall


class JointWork:
    def __init__(self, ladder: Ladder[Stationary], epoch: Epoch) -> None:
        self._ladder = ladder
        self._epoch = epoch
        self._size = len(ladder.first.work(epoch).largest_means)

    def resolution(self) -> float:
        stage = self._ladder.first
        return 2 * stage.lengths(self._epoch).leverage * (stage.mass + stage.noise) + controls.ROUNDING

    def marginal(self, queue: int) -> Duration:
        return Duration(self._ladder, operator.methodcaller("work_of", self._epoch, (queue,)))

    def total(self) -> Duration:
        return Duration(self._ladder, operator.methodcaller("work_of", self._epoch, tuple(range(self._size))))

    def mean(self) -> Figure:
        def ask(stage: Stationary) -> Trial:
            values = stage.work(self._epoch).mean()
            errors = judging.moment_error(stage, lambda other: other.work(self._epoch).mean(), 1, values)
            return judging.moment_trial(values, errors, 1, self._ladder.tol)

        return self._ladder.figure(ask)

    def cov(self) -> Figure:
        def ask(stage: Stationary) -> Trial:
            value_of = functools.cache(lambda other: other.work(self._epoch).cov())
            values = np.asarray(value_of(stage))
            sizes = np.sqrt(values.diagonal() + stage.work(self._epoch).mean() ** 2)
            errors = judging.moment_error(stage, value_of, 2, np.outer(sizes, sizes))
            return judging.covariance_trial(values, errors, self._ladder.tol)

        return self._ladder.figure(ask)

    def corr(self) -> Figure:
        return correlations(self.cov())

    def transform(self, points: np.ndarray) -> Figure:
        stage = self._ladder.first
        refuse_left_half_plane(points, stage.work(self._epoch).largest_means / WORK_PER_MEAN)
        value_of = lambda other: other.work(self._epoch).lst(points)  # noqa: E731
        return judging.transform_trial(stage, value_of, stage.lengths(self._epoch).leverage).figure
