"""Laws that are estimated from a run's samples."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.model.advice import Question
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.sources import Effort, Levels
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.arrays import distinct_rows
from ctmc_polling.runtime.deadline import require_time
from ctmc_polling.simulation.estimates import intervals
from ctmc_polling.simulation.estimates.allowances import Exposure
from ctmc_polling.simulation.estimates.intervals import Spread, Sums
from ctmc_polling.simulation.estimates.samples import BLUR, Corrections, EmpiricalLaw, Sample
from ctmc_polling.simulation.pace import PowerTail
from ctmc_polling.simulation.sharing import pooled

LEAST_SHOWN = 1e-4  # a probability that the default samples hold some dozens of times
_MOST_WEIGHT = 0.02  # of the largest observation in a high moment that gets an upper end
MOST_SHARED = 2**21  # observations that equal queues give to one law, which must be sorted


def _refuse_outside(excess: np.ndarray, domain: str) -> None:
    if (excess > 1e-12).any():
        raise UnsupportedError(f"a sample mean of the transform has no known error beyond {domain}. Keep {domain}.")


def _bounded(cluster: float, missed: float, index: float, found: Spread, reach: Any, least: Any = 0.0) -> Spread:
    """The mean of a function between `least` and 1, which one event can move by up to `reach`."""
    allowance = missed * reach
    return found.but(
        least=least, most=1.0, unseen=cluster * reach, index=index, missed_below=allowance, missed_above=allowance
    )


class _Sampled:
    """`steps` is how far one rare event may move each coordinate, and `exposure` is that of all observations."""

    def __init__(self, sample: Sample, tails: list[PowerTail], steps: Any, exposure: Exposure, extra: int = 1) -> None:
        self._sample = sample
        self._tails = tails
        self._steps = steps
        self._extra = extra
        self._exposure = exposure
        self._sampled_exposure = exposure.sampled(sample.size)

    @functools.cached_property
    def _bounded(self) -> Callable[..., Spread]:
        index = min(intervals.tail_index(tail, 0, self._extra) for tail in self._tails)
        return functools.partial(_bounded, self._sample.cluster, self._sampled_exposure.missed(0).max(), index)

    def resolution(self) -> float:
        return LEAST_SHOWN

    def _transform(
        self, points: np.ndarray, summed: Callable[[np.ndarray, np.ndarray], Any], reach: np.ndarray
    ) -> Estimate:
        """`points` has one more axis than the result."""
        flat = points.reshape(-1, points.shape[-1])
        found = self._sample.average(lambda rows: np.array([summed(rows, point) for point in flat], points.dtype))
        found = found.reshaped(points.shape[:-1])
        unknown = complex(math.inf, math.inf) if np.iscomplexobj(found.error) else math.inf
        error = np.where(np.abs(points).max(axis=-1) * self._sample.finest > 1, unknown, found.error)
        return self._bounded(found.but(error=error), reach, -1.0 if np.iscomplexobj(points) else 0.0).estimate()

    def _pgf(self, z: np.ndarray) -> Estimate:
        _refuse_outside(np.abs(z) - 1, "|z| <= 1")
        values, counts = self._tally
        reach = np.minimum(np.abs(1 - z).sum(axis=-1), 1)
        powers = np.array([(point**values).prod(axis=1) for point in z.reshape(-1, z.shape[-1])], z.dtype)
        found = intervals.ratio(counts @ powers.reshape(-1, len(values)).T, counts.sum(axis=1))
        least = -1.0 if np.iscomplexobj(z) else -1.0 * (z < 0).any(axis=-1)
        return self._bounded(found.reshaped(z.shape[:-1]), reach, least).estimate()

    def _lst(self, s: np.ndarray) -> Estimate:
        _refuse_outside(-s.real, "Re s >= 0")
        largest = max(np.max(self._steps), *(rows.max(initial=0) for rows in self._sample.rows))
        reach = np.minimum(np.abs(s).sum(axis=-1) * largest, 1)

        def summed(rows: np.ndarray, point: np.ndarray) -> Any:
            point = point if point.imag.any() else point.real  # a real exponential is ten times as fast
            return np.exp(np.einsum("ij,j", rows.reshape(-1, len(point)), -point)).sum()

        return self._transform(s, summed, reach)

    @functools.cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows of counts, and each replication's weight of them."""
        sample, _ = self._sample, self._sample.cluster
        values, which = distinct_rows(np.concatenate(sample.rows).reshape(-1, len(self._tails)).astype(np.int64))
        parts = np.split(which, np.cumsum([len(rows) for rows in sample.rows])[:-1])
        return values, np.array([np.bincount(part, minlength=len(values)) for part in parts]) * sample.weights[:, None]

    def _pmf(self, n: np.ndarray) -> Estimate:
        values, counts = self._tally
        flat = n.reshape(-1, n.shape[-1])
        places = {row: place for place, row in enumerate(map(tuple, values.tolist()))}
        found = np.array([places.get(row, -1) for row in map(tuple, flat.tolist())], int)
        shares = intervals.ratio(counts[:, found] * (found >= 0), counts.sum(axis=1))
        possible = ((n >= 0) & (n == np.floor(n))).all(axis=-1)
        return self._bounded(shares.reshaped(n.shape[:-1]), possible).estimate()


class _Single(_Sampled):
    """`mean` may give the mean of all events, of which the sample is a part."""

    _blur = 0.0

    def __init__(
        self, sample: Sample, tail: PowerTail, step: float, exposure: Exposure, extra: int, mean: Callable[[], Spread]
    ) -> None:
        super().__init__(sample, [tail], step, exposure, extra)
        self._mean = mean

    def moment(self, order: int, effort: Effort = Effort.STRICT) -> Estimate:
        k, _ = order, self._sample.cluster
        if k == 1:
            return self._with_tail(self._exposure.on_moment(self._mean(), 1), 1)
        found = self._sample.average(lambda rows: (rows**k).sum())
        if k:
            found = self._sampled_exposure.on_moment(found, k, self._mean().value)
            found = self._within_the_data(found, max(rows.max(initial=0) for rows in self._sample.rows) ** k)
        return self._with_tail(found, k)

    def variance(self, effort: Effort = Effort.STRICT) -> Estimate:
        sums, _ = self._sample.sums(lambda rows: np.array([len(rows), rows.sum(), rows @ rows])), self._sample.cluster
        found = intervals.jackknife(lambda s: (s[:, 2] / s[:, 0] - (s[:, 1] / s[:, 0]) ** 2).clip(min=0), sums)
        found = found.but(skewness=np.fmax(found.skewness, intervals.skewness_of_variances(found.value, found.error)))
        return self._with_tail(self._sampled_exposure.on_moment(found, 2), 2)

    def cdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        return self._empirical.cdf(x).estimate()

    def ccdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        return self._empirical.ccdf(x).estimate()

    def quantile(self, levels: Levels, effort: Effort) -> Estimate:
        """Its interval holds every x at which that of P(X <= x) holds the level."""
        require_time()  # a table may ask for thousands
        return self._empirical.icdf(levels.below)

    def singularity(self, question: Question) -> None:
        raise UnsupportedError(
            "a sample shows too little of a tail to tell the rate at which it decays in the end.",
            "Ask for the ccdf instead.",
            refers=True,
        )

    @functools.cached_property
    def _empirical(self) -> EmpiricalLaw:
        return EmpiricalLaw(self._sample, self._bounded, self._blur)

    def _within_the_data(self, found: Spread, largest: float) -> Spread:
        """A moment that one observation weighs much in lies in a tail that the run has hardly seen."""
        return found.but(missed_above=math.inf) if largest > _MOST_WEIGHT * found.value * self._sample.size else found

    def _with_tail(self, found: Spread, order: int) -> Estimate:
        size = abs(found.value) ** (1 / max(order, 1))
        unseen = self._sample.cluster * ((size + order * self._steps) ** order - size**order)
        return intervals.moment(found, unseen, self._tails, order, self._extra).estimate()


class SampledCount(_Single):
    """The law of one count."""

    def pmf(self, n: np.ndarray, effort: Effort) -> Estimate:
        return self._empirical.pmf(n).estimate()

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        return self._pgf(points[..., None])

    def extent(self) -> int:
        return int(self._tally[0].max()) + 1


class SampledDuration(_Single):
    """The law of a time or an amount of work."""

    _blur = BLUR

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        return self._lst(points[..., None])

    def pdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        raise UnsupportedError(
            "a sample gives a density only with a bias of unknown size.", "Ask for the cdf instead.", refers=True
        )


Marginal = TypeVar("Marginal", SampledCount, SampledDuration)


class Beyond(NamedTuple):
    """What a run knows of a joint law, beyond its sample."""

    totals: tuple[Sums, Sums] | None = None  # the sums over all events or all time, and their number or that time
    firsts: np.ndarray | None = None  # for each coordinate, the first that has the same law
    corrections: Callable[[slice], Corrections] | None = None  # for a sum of coordinates


class _Joint(_Sampled, Generic[Marginal]):
    _marginal_kind: type[Marginal]

    def __init__(
        self,
        sample: Sample,
        tails: list[PowerTail],
        steps: np.ndarray,
        exposure: Exposure,
        known: Beyond,
    ) -> None:
        super().__init__(sample, tails, steps, exposure)
        self._firsts = np.arange(len(tails)) if known.firsts is None else known.firsts
        self._corrections, totals = known.corrections, known.totals
        if totals is None:
            sums, counts = pooled(sample.sums(lambda rows: rows.sum(axis=0)), self._firsts), sample.sums(len)
            totals = Sums(sums, sums), Sums(counts, counts)
            self._exposure = self._sampled_exposure
            _ = sample.cluster
        self._sums, self._counts = totals

    def mean(self, effort: Effort = Effort.STRICT) -> Estimate:
        unseen = self._sample.cluster * self._steps
        found = self._exposure.on_moment(self._sums.over(self._counts), 1)
        return intervals.moment(found, unseen, self._tails, 1).estimate()

    def cov(self, effort: Effort = Effort.STRICT) -> Estimate:
        found = self._of_covariances(lambda cov: cov)
        spreads = np.sqrt(np.abs(np.diag(found.value)))
        sizes = self._steps + spreads
        found = intervals.moment(found, self._sample.cluster * 4 * np.outer(sizes, sizes), self._pair_tails, 2)
        return self._between_queues(found, spreads, 1.0).estimate()

    def corr(self, effort: Effort = Effort.STRICT) -> Estimate:
        """The correlations. Those of a queue whose content never varies, or has no variance, are NaN."""

        def correlations(cov: np.ndarray) -> np.ndarray:
            spreads = np.sqrt(np.einsum("rii->ri", cov))
            return (cov / (spreads[:, :, None] * spreads[:, None, :])).clip(-1, 1)

        found = self._of_covariances(correlations)
        spreads = np.sqrt(np.abs(np.diag(self._of_covariances(lambda cov: cov).value)))
        index = np.reshape([intervals.tail_index(tail, 2) for tail in self._pair_tails], found.value.shape)
        with np.errstate(invalid="ignore", divide="ignore"):
            found = self._between_queues(found, spreads, np.outer(spreads, spreads))
        value, error = np.where(index > 1, [found.value, found.error], math.nan)
        return found.but(value=value, error=error, least=-1.0, most=1.0, index=index).estimate()

    def _between_queues(self, found: Spread, spreads: np.ndarray, unit: Any) -> Spread:
        """A covariance, in this unit, is as skewed as the variances that bound it, and as open to rare events."""
        added = np.sqrt(self._sampled_exposure.missed(2))
        above = np.outer(added, added) / unit
        below = np.fmin(above, self._sampled_exposure.missed(0).max() * np.outer(spreads, spreads) / unit)
        covariances = self._of_covariances(lambda cov: cov)
        own = intervals.skewness_of_variances(np.diag(covariances.value), np.diag(covariances.error))
        skewness = np.fmax(found.skewness, np.fmax.outer(own, own))
        least = np.where(np.eye(len(spreads)), 0.0, -math.inf)
        return found.but(skewness=skewness, least=least, missed_below=below, missed_above=above)

    def marginal(self, queue: int) -> Marginal:
        alike = np.flatnonzero(self._firsts == self._firsts[queue])
        stride = math.ceil(self._sample.size * len(alike) / MOST_SHARED) if len(alike) > 1 else 1
        return self._law_of(np.s_[queue : queue + 1], lambda rows: rows[::stride, alike].ravel())

    def total(self) -> Marginal:
        return self._law_of(np.s_[:], lambda rows: rows.sum(axis=1))

    @property
    def _pair_tails(self) -> list[PowerTail]:
        return [
            first if first == second else PowerTail(min(first.shape, second.shape), False)
            for first in self._tails
            for second in self._tails
        ]

    def _law_of(self, queues: slice, observed: Callable[[np.ndarray], np.ndarray]) -> Marginal:
        """Of the sum of these queues."""
        sample = self._sample.mapped(observed).corrected(self._corrections, queues)
        tail = min(self._tails[queues])
        step = self._steps[queues].max()
        return self._marginal_kind(
            sample,
            tail,
            step,
            self._exposure.summed(queues),
            1,
            lambda: self._sums.summed(queues).over(self._counts),
        )

    def _of_covariances(self, function: Callable[[np.ndarray], np.ndarray]) -> Spread:
        def products(rows: np.ndarray) -> np.ndarray:
            padded = np.column_stack([np.ones(len(rows)), rows])
            return padded.T @ padded

        def statistic(sums: np.ndarray) -> np.ndarray:
            means = sums / sums[:, :1, :1]
            return function(means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:])

        _ = self._sample.cluster
        return intervals.jackknife(statistic, self._sample.sums(products))


class SampledLengths(_Joint[SampledCount]):
    """The joint law of the queue lengths. `with_classes` is that of all the model's rows, if it has more."""

    _marginal_kind = SampledCount
    with_classes: "SampledLengths"

    def marginal(self, queue: int) -> SampledCount:
        return super().marginal(queue) if queue < len(self._tails) else self.with_classes.marginal(queue)

    def pmf(self, n: np.ndarray, effort: Effort) -> Estimate:
        return self._pmf(n)

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        return self._pgf(points)

    def box(self, shape: Sequence[int] | None, effort: Effort) -> Estimate:
        shape = shape or (self._tally[0].max(axis=0) + 1).tolist()
        if math.prod(shape) > 2**20 or len(shape) > 31:
            raise TooLargeError(
                f"a dense array of shape {validation.shown(tuple(shape))} is too large. Use pmf or marginal."
            )
        return self._pmf(np.moveaxis(np.indices(shape), 0, -1))

    def most_likely(self, count: int) -> tuple[np.ndarray, Estimate]:
        values, counts = self._tally
        best = values[np.argsort(-counts.sum(axis=0), kind="stable")[:count]]
        return best, self._pmf(best)

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        values, counts = self._tally
        edges = [np.arange(size + 1) - 0.5 for size in shape]
        return np.histogramdd(values[:, queues], edges, weights=counts.sum(axis=0) / counts.sum())[0]


class SampledWork(_Joint[SampledDuration]):
    """The joint law of the work in each queue."""

    _marginal_kind = SampledDuration

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        return self._lst(points)
