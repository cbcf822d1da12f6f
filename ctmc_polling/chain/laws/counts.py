"""The laws of queue lengths, with their errors."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.chain import controls
from ctmc_polling.chain.laws import judging
from ctmc_polling.chain.laws.ladder import Ladder, Trial
from ctmc_polling.chain.laws.masses import CountMasses
from ctmc_polling.chain.laws.missing_tails import Overshoot
from ctmc_polling.chain.laws.stages import Stage
from ctmc_polling.chain.truncation.tails import windows
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Figure, between, with_error
from ctmc_polling.results.laws import correlations
from ctmc_polling.results.questions import frugally
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Levels

LEAST_POSITIVE = 1e-300
MOST_SHARPENED = 20_000  # points of a joint law, each of which is looked up with its neighbours


def extrapolated(masses: np.ndarray, n: np.ndarray, is_tail: bool) -> np.ndarray:
    """Roughly P(N = n), or P(N > n), beyond a cap: the decay goes on from where the truncation is felt little."""
    start, width = windows(len(masses) - 1)
    near, far = (masses[first : first + width].sum() for first in (start, start + width))
    if not 0 < far < near:
        return np.full(n.shape, LEAST_POSITIVE)
    slope = math.log(near / far) / width
    at_least = far / (1 - far / near) * np.exp(-slope * np.maximum(n + is_tail - start - width, 0))
    return np.maximum(at_least * (1 if is_tail else -math.expm1(-slope)), LEAST_POSITIVE)


def largest_held(values: np.ndarray, errors: np.ndarray, tol: float) -> Trial:
    """Only the largest probability is held to a target, since an array of them reaches as far as it likes."""
    figure = with_error(values, errors, least=0.0, most=1.0)
    if not values.size:
        return Trial(figure)
    largest = np.argmax(values + errors)
    return Trial(figure, targets.tail_shortfall(values.flat[largest], errors.flat[largest], tol))


def count_quantiles(law: CountMasses, errors: np.ndarray, levels: Levels) -> Trial:
    """`errors` are those of the law's distribution at each of its counts."""
    below, above = (side.ravel() for side in levels)
    at_most = law.cdf(law.counts)
    beyond = law.ccdf(law.counts)
    possible = np.flatnonzero(law.masses)
    largest = law.limit if law.limit >= len(law.masses) else float(possible[-1])

    def first_count(slack: np.ndarray) -> np.ndarray:
        by_cdf = np.searchsorted(np.maximum.accumulate(at_most + slack), below)
        by_tail = np.searchsorted(np.maximum.accumulate(slack - beyond), -above)
        found = np.where(below < 0.5, by_cdf, by_tail).clip(min=possible[0])
        return np.where((found < len(errors)) & (above > 0), found, largest)

    values = first_count(0 * errors)
    low = first_count(errors)
    high = first_count(-errors)
    is_open = low < high
    allowed = targets.STEP_ERROR * np.minimum(below, above)[is_open]
    shortfall = targets.shortfall(errors[low[is_open].astype(int)], allowed)
    values, low, high = np.reshape([values, low, high], (3, *levels.below.shape))
    return Trial(between(values, low, high), shortfall, levels.rarity)


class _Counts:
    def __init__(self, ladder: Ladder[Stage], epoch: Epoch) -> None:
        self._ladder = ladder
        self._epoch = epoch
        # Over time, the errors of moments and tails follow from the truncation's own estimate, with no further solve.
        self._is_direct = epoch.at == "time"

    def resolution(self) -> float:
        stage = self._ladder.first
        return 2 * self._leverage(stage) * (stage.mass + stage.noise) + controls.ROUNDING

    def _leverage(self, stage: Stage) -> float:
        return stage.lengths(self._epoch).leverage


class Count(_Counts):
    """The sum of the lengths of some queues."""

    def __init__(self, ladder: Ladder[Stage], epoch: Epoch, queues: tuple[int, ...]) -> None:
        super().__init__(ladder, epoch)
        self._queues = queues

    def extent(self) -> int:
        return len(self._law(self._ladder.first).masses)

    def moment(self, order: int) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = self._law(stage)
            value = law.moment(order)
            error: ArrayLike
            if order == 0:
                return Trial(with_error(1.0, 0.0, "bound"))
            if not self._is_direct:
                error = judging.moment_error(stage, lambda other: self._law(other).moment(order), order, value)
                return judging.moment_trial(value, error, order, self._ladder.tol)
            if order == 1:  # the search has held it to tol
                error = self._mean_error(stage) + (stage.noise + controls.ROUNDING) * value
                return Trial(with_error(value, error, stage.kind, least=0.0))
            error = self._direct_error(stage, order, law.moment(2 * order)) + controls.ROUNDING * value
            return judging.moment_trial(value, error, order, self._ladder.tol)

        return self._ladder.figure(ask, order <= targets.HIGHEST_HELD_ORDER)

    def variance(self, strict: bool = True) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = self._law(stage)
            value = law.central_moment(2)
            error: ArrayLike
            if self._is_direct:
                error = self._direct_error(stage, 2, law.central_moment(4)) + controls.ROUNDING * value
            else:
                error = judging.moment_error(stage, lambda other: self._law(other).central_moment(2), 2, law.moment(2))
            error = error + (controls.ROUNDING * law.moment(1)) ** 2  # of the centre, which a constant count shows
            return judging.down_to_rounding(judging.moment_trial(value, error, 2, self._ladder.tol), law.moment(2))

        return self._ladder.figure(ask, strict)

    def pmf(self, n: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = self._law(stage)
            around = np.add.outer([0, -1, 1], n)
            nearby = law.pmf(around)
            values = nearby[0]
            leverage = self._leverage(stage)
            uniform = leverage * stage.mass * self._overshoot(stage).beyond(n - 1)
            shares = _relative_change(stage, lambda other: self._law(other).pmf(around), nearby)
            errors = np.minimum(values * (shares + 2 * stage.mass), uniform)
            is_on_edge = (nearby[2] == 0) & (n < law.limit)
            errors = np.where((shares < controls.SETTLED_SHARE) & ~is_on_edge, errors, uniform)
            errors = errors + self._noise(stage, values, n - 1) + LEAST_POSITIVE
            is_possible = (n == np.floor(n)) & (n >= 0) & (n <= law.limit) & np.isfinite(n)
            return largest_held(values, np.where(is_possible, np.minimum(errors, 1), 0.0), self._ladder.tol)

        return self._ladder.figure(ask, False)

    def cdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stage) -> Trial:
            values = self._law(stage).cdf(x)
            errors = self._tail_errors(stage, x)
            return Trial(with_error(values, errors + controls.ROUNDING * values * (errors > 0), least=0.0, most=1.0))

        return self._ladder.figure(ask, strict)

    def ccdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = self._law(stage)
            values = law.ccdf(x)
            errors = self._tail_errors(stage, x)
            if self._ladder.can_grow:
                is_beyond = (values == 0) & (errors > 0) & (x >= len(law.masses) - 1)
                values = np.where(is_beyond, np.minimum(extrapolated(law.masses, np.floor(x), True), errors), values)
            shortfall = targets.tail_shortfall(values, errors, self._ladder.tol)
            return Trial(with_error(values, errors, least=0.0, most=1.0), shortfall, values.min(initial=1.0))

        return self._ladder.figure(ask, strict)

    def quantile(self, levels: Levels, strict: bool) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = self._law(stage)
            return count_quantiles(law, self._tail_errors(stage, law.counts), levels)

        return self._ladder.figure(ask, strict)

    def transform(self, points: np.ndarray) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = self._law(stage)
            value_of = lambda other: self._law(other).pgf(points)  # noqa: E731
            largest = np.abs(law.pgf(np.abs(points))) if (np.abs(points) > 1).any() else 1.0
            return judging.transform_trial(stage, value_of, self._leverage(stage), largest)

        return self._ladder.figure(ask)

    def _law(self, stage: Stage) -> CountMasses:
        return stage.lengths(self._epoch).of_sum(self._queues)

    def _overshoot(self, stage: Stage) -> Overshoot:
        found = Overshoot.of_sum([stage.overshoots[queue] for queue in self._queues])
        return found._replace(cap=min(found.cap, len(stage.lengths(Epoch()).of_sum(self._queues).masses) - 1.0))

    def _mean_error(self, stage: Stage) -> float:
        return float(stage.mean_errors[list(self._queues)].sum())

    def _direct_error(self, stage: Stage, order: int, square: float) -> float:
        """One more customer at length n adds order·nᵒʳᵈᵉʳ⁻¹ to a moment. `square` is the mean of its squared terms."""
        law = self._law(stage)
        mean_error = self._mean_error(stage)
        if order > 1 and stage.mass >= controls.UNKNOWN_FROM:
            return law.limit**order
        truncation = order * mean_error * self._overshoot(stage).moment(order - 1) if mean_error else 0.0
        return truncation + stage.noise * min(math.sqrt(square), order * law.counts[-1] ** (order - 1) * law.moment(1))

    def _noise(self, stage: Stage, values: np.ndarray, n: np.ndarray) -> np.ndarray:
        return judging.probability_noise(stage, values, self._leverage(stage)) * self._overshoot(stage).beyond(n)

    def _tail_errors(self, stage: Stage, n: np.ndarray) -> np.ndarray:
        law = self._law(stage)
        at_most = law.cdf(n)
        smaller = np.minimum(at_most, law.ccdf(n))
        errors = self._leverage(stage) * stage.mass * (self._overshoot(stage).beyond(n) if stage.mass < 1 else 1.0)
        if not self._is_direct:
            errors = judging.sharpened(
                stage, lambda other: self._law(other).ccdf(n), smaller, stage.mass * at_most, errors
            )
        errors = errors + self._noise(stage, smaller, n) + LEAST_POSITIVE
        return np.where((n >= 0) & (n < law.limit), np.minimum(errors, 1), 0.0)


def _relative_change(stage: Stage, value_of: judging.ValueOf, nearby: np.ndarray) -> np.ndarray:
    """The largest over a point and its neighbours, along the first axis: at one point it may vanish by chance."""
    changes = judging.sharpened(stage, value_of, np.inf, 0.0, np.inf)
    shares = np.divide(changes, nearby, out=np.zeros(nearby.shape), where=nearby > LEAST_POSITIVE).max(axis=0)
    return np.where(nearby[0] > LEAST_POSITIVE, np.minimum(shares, 1.0), 1.0)


class JointCounts(_Counts):
    def marginal(self, queue: int) -> Count:
        return Count(self._ladder, self._epoch, (queue,))

    def total(self) -> Count:
        return Count(self._ladder, self._epoch, tuple(range(len(self._ladder.first.lengths(self._epoch).limits))))

    def mean(self) -> Figure:
        def ask(stage: Stage) -> Trial:
            values = stage.lengths(self._epoch).mean
            if self._is_direct:
                errors = stage.mean_errors + (stage.noise + controls.ROUNDING) * values
                return Trial(with_error(values, errors, stage.kind, least=0.0))
            errors = judging.moment_error(stage, lambda other: other.lengths(self._epoch).mean, 1, values)
            return judging.moment_trial(values, errors, 1, self._ladder.tol)

        return self._ladder.figure(ask)

    def cov(self) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = stage.lengths(self._epoch)
            sizes = np.sqrt(law.cov.diagonal() + law.mean**2)
            if self._is_direct and stage.mass < controls.UNKNOWN_FROM:
                reach = np.array([overshoot.moment(1) for overshoot in stage.overshoots])
                fourth = np.array([law.of_sum((queue,)).central_moment(4) for queue in range(len(reach))]) ** 0.25
                moved = np.outer(stage.mean_errors, reach)
                noise = np.minimum(np.outer(fourth, fourth), np.outer(law.mean, reach) + np.outer(reach, law.mean))
                errors = moved + moved.T + (stage.noise + controls.ROUNDING) * noise
            else:
                value_of = lambda other: other.lengths(self._epoch).cov  # noqa: E731
                errors = judging.moment_error(stage, value_of, 2, np.outer(sizes, sizes))
            trial = judging.covariance_trial(law.cov, errors, self._ladder.tol)
            return judging.down_to_rounding(trial, np.outer(sizes, sizes))

        return self._ladder.figure(ask)

    def corr(self) -> Figure:
        return correlations(self.cov())

    def pmf(self, n: np.ndarray, strict: bool) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = stage.lengths(self._epoch)
            values = law.pmf(n)
            is_possible = ((n == np.floor(n)) & (n >= 0) & (n <= law.limits) & np.isfinite(n)).all(axis=-1)
            beyond = np.min([part.beyond(n[..., i] - 1) for i, part in enumerate(stage.overshoots)], axis=0)
            errors = law.leverage * stage.mass * beyond
            if values.size <= MOST_SHARPENED:
                steps = np.vstack([np.zeros(n.shape[-1]), np.eye(n.shape[-1]), -np.eye(n.shape[-1])])
                around = n + steps.reshape(len(steps), *[1] * values.ndim, -1)
                nearby = law.pmf(around)
                shares = _relative_change(stage, lambda other: other.lengths(self._epoch).pmf(around), nearby)
                # Both chains may turn the same arrival away there, so that their difference shows nothing.
                is_on_edge = ((np.moveaxis(nearby[1 : 1 + n.shape[-1]], 0, -1) == 0) & (n < law.limits)).any(axis=-1)
                sharp = np.minimum(values * (shares + 2 * stage.mass), errors)
                errors = np.where((shares < controls.SETTLED_SHARE) & ~is_on_edge, sharp, errors)
            errors = errors + judging.probability_noise(stage, values, law.leverage) * beyond + LEAST_POSITIVE
            return largest_held(values, np.where(is_possible, np.minimum(errors, 1), 0.0), self._ladder.tol)

        return self._ladder.figure(ask, False)

    def box(self, shape: Sequence[int] | None, strict: bool) -> Figure:
        stage = self._ladder.first
        law = stage.lengths(self._epoch)
        values = law.box(shape)
        error = law.leverage * stage.mass + judging.probability_noise(stage, values.max(), law.leverage)
        return with_error(values, min(error, 1.0), least=0.0, most=1.0)

    def most_likely(self, count: int) -> tuple[np.ndarray, Figure]:
        lengths = self._ladder.first.lengths(self._epoch).most_likely(count)
        with frugally():
            return lengths, self.pmf(lengths.astype(float), False)

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        law = self._ladder.first.lengths(self._epoch)
        edges = [np.arange(size + 1) - 0.5 for size in shape]
        return np.histogramdd(law.lengths[:, queues], edges, weights=law.masses)[0]

    def transform(self, points: np.ndarray) -> Figure:
        def ask(stage: Stage) -> Trial:
            law = stage.lengths(self._epoch)
            largest = np.abs(law.pgf(np.abs(points))) if (np.abs(points) > 1).any() else 1.0
            value_of = lambda other: other.lengths(self._epoch).pgf(points)  # noqa: E731
            return judging.transform_trial(stage, value_of, law.leverage, largest)

        return self._ladder.figure(ask)
