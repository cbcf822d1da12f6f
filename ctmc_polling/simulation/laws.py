"""Laws that are estimated from a run's samples."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.markov.arrays import distinct_rows
from ctmc_polling.model import checks
from ctmc_polling.model.routes import queue_position
from ctmc_polling.results.estimates import estimated
from ctmc_polling.results.points import as_points, as_probabilities
from ctmc_polling.simulation import intervals
from ctmc_polling.simulation.intervals import Spread
from ctmc_polling.simulation.pace import Tail

# Sums of fixed times are rounded, so an atom is spread over this relative width.
_BLUR = 1e-8
_MOST_WEIGHT = 0.02  # of the largest observation in a high moment that gets an upper end


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of observations from each replication, and how many events one of its rows stands for."""

    rows: Sequence[np.ndarray]
    weights: np.ndarray
    finest: float = 0.0  # amounts below this are not simulated faithfully, so nothing is claimed of them

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Sample":
        return Sample([function(rows) for rows in self.rows], self.weights, self.finest)

    def sums(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        return np.array([weight * function(rows) for rows, weight in zip(self.rows, self.weights, strict=True)])

    def average(self, summed: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of whatever `summed` adds up over rows, and its standard error."""
        return intervals.ratio(self.sums(summed), self.sums(len))

    @functools.cached_property
    def cluster(self) -> float:
        """The share of the sample that one independent observation stands for, judged by the mean."""
        count = sum(map(len, self.rows))
        if count < intervals.FEWEST_OBSERVATIONS:
            raise UnsupportedError(
                f"the run saw this only {count} times, which is too few for an interval. If it can happen, run longer."
            )
        (mean, square), (error, _) = self.average(lambda rows: np.array([rows.sum(axis=0), (rows**2).sum(axis=0)]))
        variance = np.atleast_1d(square - mean**2)
        varies = variance > 1e-12 * square
        return float(max(1 / count, (np.atleast_1d(error)[varies] ** 2 / variance[varies]).max(initial=0)))


def _refuse_outside(excess: np.ndarray, domain: str) -> None:
    if (excess > 1e-12).any():
        raise UnsupportedError(f"a sample mean of the transform has no known error beyond {domain}. Keep {domain}.")


class _Sampled:
    """`steps` is how far one rare event may move each coordinate."""

    def __init__(self, sample: Sample, tails: list[Tail], steps: Any, extra: int = 1) -> None:
        self._sample, self._tails, self._steps, self._extra = sample, tails, steps, extra
        self._index = min(intervals.tail_index(tail, 0, extra) for tail in tails)

    def _transform(
        self, points: np.ndarray, summed: Callable[[np.ndarray, np.ndarray], Any], varies: np.ndarray
    ) -> Any:
        """`points` has one more axis than the result."""
        unseen, flat = self._sample.cluster * varies, points.reshape(-1, points.shape[-1])
        found = self._sample.average(lambda rows: np.array([summed(rows, point) for point in flat], points.dtype))
        value, error = (part.reshape(points.shape[:-1]) for part in found)
        unknown = complex(math.inf, math.inf) if np.iscomplexobj(error) else math.inf
        error = np.where(np.abs(points).max(axis=-1) * self._sample.finest > 1, unknown, error)
        return Spread(value, error, -1, 1, np.minimum(unseen, 1), self._index).estimate()

    def _pgf(self, z: np.ndarray) -> Any:
        _refuse_outside(np.abs(z) - 1, "|z| <= 1")
        (values, counts), reach = self._tally, np.minimum(np.abs(1 - z).sum(axis=-1), 1)
        powers = np.array([(point**values).prod(axis=1) for point in z.reshape(-1, z.shape[-1])], z.dtype)
        found = intervals.ratio(counts @ powers.reshape(-1, len(values)).T, counts.sum(axis=1))
        value, error = (part.reshape(z.shape[:-1]) for part in found)
        return Spread(value, error, -1, 1, self._sample.cluster * reach, self._index).estimate()

    def _lst(self, s: np.ndarray) -> Any:
        _refuse_outside(-s.real, "Re s >= 0")
        largest = max(np.max(self._steps), *(rows.max(initial=0) for rows in self._sample.rows))
        reach = np.minimum(np.abs(s).sum(axis=-1) * largest, 1)
        return self._transform(
            s, lambda rows, point: np.exp(-(rows.reshape(-1, len(point)) * point).sum(axis=1)).sum(), reach
        )

    @functools.cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows of counts, and each replication's weight of them."""
        sample, _ = self._sample, self._sample.cluster
        values, which = distinct_rows(np.concatenate(sample.rows).reshape(-1, len(self._tails)).astype(np.int64))
        parts = np.split(which, np.cumsum([len(rows) for rows in sample.rows])[:-1])
        return values, np.array([np.bincount(part, minlength=len(values)) for part in parts]) * sample.weights[:, None]

    def _pmf(self, n: np.ndarray) -> Any:
        (values, counts), flat = self._tally, n.reshape(-1, n.shape[-1])
        places = {row: place for place, row in enumerate(map(tuple, values.tolist()))}
        found = np.array([places.get(row, -1) for row in map(tuple, flat.tolist())], int)
        value, error = (
            part.reshape(n.shape[:-1]) for part in intervals.ratio(counts[:, found] * (found >= 0), counts.sum(axis=1))
        )
        possible = ((n >= 0) & (n == np.floor(n))).all(axis=-1)
        return Spread(value, error, 0, 1, self._sample.cluster * possible, self._index).estimate()


class _Single(_Sampled):
    """`mean` may give the mean of all events, of which the sample is a part."""

    _blur = 0.0

    def __init__(
        self, sample: Sample, tail: Tail, step: float, extra: int = 1, mean: Callable[[], Any] | None = None
    ) -> None:
        super().__init__(sample, [tail], step, extra)
        self._mean = mean

    def mean(self) -> Any:
        return self.moment(1)

    def moment(self, k: int) -> Any:
        """E X^k"""
        k, _ = checks.whole("k", k, 0, 20), self._sample.cluster
        found = self._mean() if k == 1 and self._mean else self._sample.average(lambda rows: (rows**k).sum())
        largest = max(rows.max(initial=0) for rows in self._sample.rows)
        if k > 2 and largest**k > _MOST_WEIGHT * found[0] * sum(map(len, self._sample.rows)):
            found = found[0], math.inf  # the moment lies in a tail that the run has hardly seen
        return self._with_tail(found, k)

    def variance(self) -> Any:
        sums, _ = self._sample.sums(lambda rows: np.array([len(rows), rows.sum(), rows @ rows])), self._sample.cluster
        return self._with_tail(
            intervals.jackknife(lambda s: (s[:, 2] / s[:, 0] - (s[:, 1] / s[:, 0]) ** 2).clip(min=0), sums), 2
        )

    def cdf(self, x: Any) -> Any:
        """P(X <= x)"""
        x = as_points("x", x)
        return self._on_sorted(lambda rows: np.searchsorted(rows, x * (1 + self._blur), "right"), x)

    def ccdf(self, x: Any) -> Any:
        """P(X > x)"""
        x = as_points("x", x)
        return self._on_sorted(lambda rows: len(rows) - np.searchsorted(rows, x * (1 + self._blur), "right"), x)

    def icdf(self, p: Any) -> Any:
        """The least x with P(X <= x) >= p. Its interval is that of the probability, carried back (Woodruff)."""
        p, sample, _ = as_probabilities(p), self._sorted, self._sample.cluster
        values = np.concatenate(sample.rows)
        ranks = np.argsort(values, kind="stable")
        shares = np.cumsum(np.repeat(sample.weights, [len(rows) for rows in sample.rows])[ranks])
        quantiles = _Quantiles(values[ranks], shares / shares[-1], sample.finest)
        found = quantiles.at(p)
        errors = [
            sample.average(functools.partial(np.searchsorted, v=x))[1] for x in (found, np.nextafter(found, np.inf))
        ]
        spread = Spread(p, np.maximum(*errors), 0, 1, self._sample.cluster, self._index)
        return estimated(found, functools.partial(quantiles.between, spread))

    def __repr__(self) -> str:
        return f"<simulated law: median {self.icdf(0.5)!r}>"

    @functools.cached_property
    def _sorted(self) -> Sample:
        return self._sample.mapped(np.sort)

    def _on_sorted(self, counted: Callable[[np.ndarray], Any], x: np.ndarray) -> Any:
        unseen = self._sample.cluster * ((x >= 0) & (x < math.inf))
        value, error = self._sorted.average(counted)
        error = np.where((x > 0) & (x < self._sample.finest), math.inf, error)
        return Spread(value, error, 0, 1, unseen, self._index).estimate()

    def _with_tail(self, found: tuple[Any, Any], order: int) -> Any:
        value, error = found
        size = abs(value) ** (1 / max(order, 1))
        unseen = self._sample.cluster * ((size + order * self._steps) ** order - size**order)
        return intervals.moment(value, error, unseen, self._tails, order, self._extra).estimate()


@dataclasses.dataclass(frozen=True)
class _Quantiles:
    values: np.ndarray
    shares: np.ndarray
    finest: float

    def at(self, p: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.shares, p).clip(max=len(self.values) - 1)]

    def between(self, spread: Spread, level: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = spread(level)
        below, above = self.at(low) * (1 - _BLUR), np.maximum(self.at(high) * (1 + _BLUR), self.finest)
        return np.where((low > 0) & (below >= self.finest), below, 0), np.where(high < 1, above, math.inf)


class SampledCount(_Single):
    """The law of one count."""

    def pmf(self, n: Any) -> Any:
        return self._pmf(as_points("n", n)[..., None])

    def pgf(self, z: Any) -> Any:
        """E z^N"""
        return self._pgf(as_points("z", z, kind=complex)[..., None])

    def to_array(self) -> Any:
        """The probabilities of 0 up to the largest count seen."""
        return self.pmf(np.arange(self._tally[0].max() + 1))


class SampledDuration(_Single):
    """The law of a time or an amount of work."""

    _blur = _BLUR

    def lst(self, s: Any) -> Any:
        """E exp(−s X)"""
        return self._lst(as_points("s", s, kind=complex)[..., None])

    def pdf(self, x: Any) -> Any:
        raise UnsupportedError(
            "a sample gives a density only with a bias of unknown size. Use cdf, or solve or analyze."
        )


Marginal = TypeVar("Marginal", SampledCount, SampledDuration)


class _Joint(_Sampled, Generic[Marginal]):
    """`totals` may give, per replication, the integrals over all time and that time."""

    _marginal_kind: type[Marginal]

    def __init__(
        self,
        names: Sequence[str],
        sample: Sample,
        tails: list[Tail],
        steps: np.ndarray,
        totals: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        super().__init__(sample, tails, steps)
        self._names = names
        self._totals = totals or (sample.sums(lambda rows: rows.sum(axis=0)), sample.sums(len))
        if totals is None:
            _ = sample.cluster

    def mean(self) -> Any:
        unseen = self._sample.cluster * self._steps
        return intervals.moment(*intervals.ratio(*self._totals), unseen, self._tails, 1).estimate()

    def cov(self) -> Any:
        value, error = self._of_covariances(lambda cov: cov)
        sizes = self._steps + np.sqrt(np.abs(np.diag(value)))
        unseen = self._sample.cluster * 4 * np.outer(sizes, sizes)
        return intervals.moment(value, error, unseen, self._pair_tails, 2, least=-math.inf).estimate()

    def corr(self) -> Any:
        """The correlations. Those of a queue whose content never varies, or has no variance, are NaN."""

        def correlations(cov: np.ndarray) -> np.ndarray:
            spreads = np.sqrt(np.einsum("rii->ri", cov))
            return cov / (spreads[:, :, None] * spreads[:, None, :])

        value, error = self._of_covariances(correlations)
        index = np.reshape([intervals.tail_index(tail, 2) for tail in self._pair_tails], value.shape)
        return Spread(
            np.where(index > 1, value, math.nan), np.where(index > 1, error, math.nan), -1, 1, 0, index
        ).estimate()

    def marginal(self, queue: int | str) -> Marginal:
        position = queue_position(self._names, queue)
        return self._summed(np.s_[position : position + 1])

    def total(self) -> Marginal:
        return self._summed(np.s_[:])

    def __repr__(self) -> str:
        return f"<simulated joint law of {len(self._names)} queues>"

    @property
    def _pair_tails(self) -> list[Tail]:
        return [
            first if first == second else Tail(min(first.shape, second.shape), False)
            for first in self._tails
            for second in self._tails
        ]

    def _summed(self, queues: slice) -> Marginal:
        sample, (sums, counts) = self._sample.mapped(lambda rows: rows[:, queues].sum(axis=1)), self._totals
        tail, step = min(self._tails[queues]), self._steps[queues].max()
        return self._marginal_kind(sample, tail, step, 1, lambda: intervals.ratio(sums[:, queues].sum(axis=1), counts))

    def _of_covariances(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        def products(rows: np.ndarray) -> np.ndarray:
            padded = np.column_stack([np.ones(len(rows)), rows])
            return padded.T @ padded

        def statistic(sums: np.ndarray) -> np.ndarray:
            means = sums / sums[:, :1, :1]
            return function(means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:])

        _ = self._sample.cluster
        return intervals.jackknife(statistic, self._sample.sums(products))


class SampledLengths(_Joint[SampledCount]):
    """The joint law of the queue lengths."""

    _marginal_kind = SampledCount

    def pmf(self, n: Any) -> Any:
        """P(N = n), for one vector of lengths or an array with one in its last axis."""
        return self._pmf(as_points("n", n, len(self._names)))

    def pgf(self, z: Any) -> Any:
        """E Π z[i]^N[i]"""
        return self._pgf(as_points("z", z, len(self._names), complex))

    def to_array(self) -> Any:
        """A dense array with one axis per queue, up to the longest lengths seen."""
        shape = (self._tally[0].max(axis=0) + 1).tolist()
        if math.prod(shape) > 2**20 or len(shape) > 31:
            raise TooLargeError(
                f"a dense array of shape {checks.shown(tuple(shape))} is too large. Use pmf or marginal."
            )
        return self.pmf(np.moveaxis(np.indices(shape), 0, -1))

    def most_likely(self, count: int = 10) -> list[tuple[tuple[int, ...], Any]]:
        """The `count` vectors of lengths seen most, with their probabilities."""
        values, counts = self._tally
        best = values[np.argsort(-counts.sum(axis=0), kind="stable")[: checks.whole("count", count, 0)]]
        return list(zip(map(tuple, best.tolist()), self.pmf(best), strict=True))


class SampledWork(_Joint[SampledDuration]):
    """The joint law of the work in each queue."""

    _marginal_kind = SampledDuration

    def lst(self, s: Any) -> Any:
        """E exp(−Σ s[i]·V[i])"""
        return self._lst(as_points("s", s, len(self._names), complex))
