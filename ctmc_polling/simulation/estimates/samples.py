"""A run's samples, and the tail and the quantiles of one quantity in them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.results.estimate import Estimate, estimated
from ctmc_polling.simulation.estimates import intervals
from ctmc_polling.simulation.estimates.intervals import Spread, Sums
from ctmc_polling.simulation.replications import BATCHES

# Sums of fixed times are rounded, so an atom is spread over this relative width.
BLUR = 1e-8


class Corrections(NamedTuple):
    """What the control variates take off each replication's sums, as a matrix over the batches of all."""

    matrix: np.ndarray
    unproven: float


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of observations from each replication, and how many events one of its rows stands for."""

    rows: Sequence[np.ndarray]
    weights: np.ndarray
    finest: float = 0.0  # amounts below this are not simulated faithfully, so nothing is claimed of them
    corrections: Callable[[], Corrections] | None = None

    @property
    def size(self) -> int:
        return sum(map(len, self.rows))

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Sample":
        return Sample([function(rows) for rows in self.rows], self.weights, self.finest, self.corrections)

    def corrected(self, corrections: Callable[[slice], Corrections] | None, rows: slice) -> "Sample":
        """By the controls of these queues or classes, if the run has any."""
        return dataclasses.replace(self, corrections=functools.partial(corrections, rows)) if corrections else self

    def sums(self, function: Callable[[np.ndarray], np.ndarray | complex]) -> np.ndarray:
        return np.array([weight * function(rows) for rows, weight in zip(self.rows, self.weights, strict=True)])

    def average(self, summed: Callable[[np.ndarray], np.ndarray | complex]) -> Spread:
        """The mean of whatever `summed` adds up over rows."""
        return intervals.ratio(self.sums(summed), self.sums(len))

    @functools.cached_property
    def cluster(self) -> float:
        """The share of the sample that one independent observation stands for, judged by the mean."""
        if self.size < intervals.FEWEST_OBSERVATIONS:
            raise UnsupportedError(
                f"the run saw this only {self.size} times, which is too few for an interval. "
                "If it can happen, run longer."
            )
        found = self.average(lambda rows: np.array([rows.sum(axis=0), (rows**2).sum(axis=0)]))
        mean, square = found.value
        variance = np.atleast_1d(square - mean**2)
        varies = variance > 1e-12 * square
        return float(max(1 / self.size, (np.atleast_1d(found.error[0])[varies] ** 2 / variance[varies]).max(initial=0)))


@dataclasses.dataclass(frozen=True)
class EmpiricalLaw:
    """`bounded` gives a share of the sample the interval of a probability.

    Where control variates help, they give each batch of the sample a weight, so the law stays a law.
    """

    sample: Sample
    bounded: Callable[[Spread, np.ndarray], Spread]
    blur: float

    def cdf(self, x: np.ndarray) -> Spread:
        return self._share(self._up_to(x * (1 + self.blur)), x)

    def ccdf(self, x: np.ndarray) -> Spread:
        return self._share((self._sizes - self._up_to(x * (1 + self.blur)).T).T, x)

    def pmf(self, n: np.ndarray) -> Spread:
        found = self._average(self._up_to(n) - self._up_to(n, "left"))
        return self.bounded(found, (n >= 0) & (n == np.floor(n)))

    def icdf(self, p: np.ndarray) -> Estimate:
        values, shares = self._pooled
        ranks = np.searchsorted(shares, p).clip(1, len(values) - 1)
        return estimated(values[ranks], functools.partial(self._quantile_bounds, p, ranks), "confidence")

    @functools.cached_property
    def _batches(self) -> list[np.ndarray]:
        """Each one sorted. Rows are kept in the order of time, so equal parts are nearly the batches of the run."""
        count = BATCHES if self.sample.corrections else 1
        return [np.sort(part) for rows in self.sample.rows for part in np.array_split(rows, count)]

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return np.array([len(rows) for rows in self._batches])

    def _up_to(self, x: np.ndarray, side: Literal["left", "right"] = "right") -> np.ndarray:
        """The number of such observations in each batch."""
        return np.array([rows.searchsorted(x, side) for rows in self._batches])

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return np.repeat(self.sample.weights, len(self._batches) // len(self.sample.rows))

    @functools.cached_property
    def _corrections(self) -> Corrections | None:
        """If they help the sample's mean."""
        if not self.sample.corrections:
            return None
        corrections = self.sample.corrections()
        totals = np.array([rows.sum() for rows in self._batches])
        plain, reduced = self._sums(totals, corrections).both_ratios(self._sums(self._sizes, corrections))
        return corrections if plain.or_better(reduced).removed > 0 else None

    def _sums(self, by_batch: np.ndarray, corrections: Corrections | None) -> Sums:
        batches = (self._weights * by_batch.T).T
        plain = batches.reshape(len(self.sample.rows), -1, *batches.shape[1:]).sum(axis=1)
        if corrections is None:
            return Sums(plain, plain)
        return Sums(plain, plain - np.tensordot(corrections.matrix, batches, 1), corrections.unproven)

    @functools.cached_property
    def _counts(self) -> Sums:
        return self._sums(self._sizes, self._corrections)

    def _average(self, counted: np.ndarray) -> Spread:
        plain, found = self._sums(counted, self._corrections).both_ratios(self._counts)
        is_sure = (plain.value == 0) | (plain.value == 1)  # which no rounding must move
        return found.but(value=np.where(is_sure, plain.value, np.clip(found.value, 0, 1)))

    @functools.cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """All observations in order, after a 0, and the share of the sample up to each."""
        values = np.concatenate([[0.0], *self._batches])
        kept = 1 - self._corrections.matrix.sum(axis=0) if self._corrections else 1
        weights = np.repeat([0.0, *(self._weights * kept).clip(min=0)], [1, *self._sizes])
        order = np.argsort(values, kind="stable")
        shares = np.cumsum(weights[order])
        return values[order], shares / shares[-1]

    def _share(self, counted: np.ndarray, x: np.ndarray) -> Spread:
        found = self._average(counted)
        error = np.where((x > 0) & (x < self.sample.finest), math.inf, found.error)
        return self.bounded(found.but(error=error), (x >= 0) & (x < math.inf))

    def _quantile_bounds(self, p: np.ndarray, ranks: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The points at which the two ends of the tail's interval come down to 1 − p, by bisection.

        The upper end never does if the quantile may lie beyond the data.
        """
        values = self._pooled[0]
        finest = self.sample.finest
        first = np.array([0 * ranks, ranks])
        last = np.array([ranks, 0 * ranks + len(values)])
        while (is_open := first < last).any():
            middle = (first + last) // 2
            low, high = self.ccdf(np.maximum(values[middle.clip(max=len(values) - 1)], finest))(level)
            is_down = np.array([low[0], high[1]]) <= 1 - p
            first = np.where(is_open & ~is_down, middle + 1, first)
            last = np.where(is_open & is_down, middle, last)
        below, above = np.append(values, math.inf)[last]
        return np.where(below >= finest, below * (1 - self.blur), 0), np.maximum(above * (1 + self.blur), finest)
