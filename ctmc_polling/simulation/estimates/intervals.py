"""Confidence intervals from n independent replications.

A figure is a function of sums, and the jackknife gives its standard error e and its skewness γ. With the normal
quantile z, Student's interval is lengthened on its long side by e (γ (2z² + 1) / 6 + 5γ² z (4z² − 1) / 72),
which is the Cornish–Fisher expansion.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.results.estimate import LEVEL, Estimate, estimated
from ctmc_polling.simulation.pace import PowerTail
from ctmc_polling.simulation.replications import REPLICATIONS

FEWEST_OBSERVATIONS = 2 * REPLICATIONS

# A figure is a sum over busy periods, so its skewness is a fixed multiple of its relative error. In heavy traffic,
# where a queue is a reflected Brownian motion, the multiple is 3 for the time above a level and 3.6 for the mean.
# A run that missed the long busy periods shows no skewness, so this much is always assumed.
SKEWNESS_PER_ERROR = 3.6
SKEWNESS_PER_ORDER = 5 / 3  # how E X³ᵏ·E Xᵏ / (E X²ᵏ)² grows with k, for an exponential X
CENTRING = 1.4  # a variance rests more on the far tail than a second moment does; from the study of coverage
MOST_SKEWNESS = 2.0  # beyond this the Cornish–Fisher expansion diverges, and the allowances for rare events take over
MANY_CLUSTERS = 1e6  # from here on a gamma law is normal
# Controls carry what a run saw on to longer queues than it saw, where a buffer may end. With a relative error e without
# them, that shifts a mean by about ¾ e² log n for n busy periods in an M/M/1 queue. This covers n up to a million.
MISFIT = 10.0
LEAST_GAIN = 0.8  # controls are used where they leave at most this share of an interval


def assumed_skewness(relative_error: np.ndarray, order: int) -> np.ndarray:
    return SKEWNESS_PER_ERROR * SKEWNESS_PER_ORDER ** max(order - 1, 0) * relative_error


def skewness_of_variances(variances: np.ndarray, errors: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return CENTRING * assumed_skewness(errors / np.abs(variances), 2)


def _first_skew_term(level: float) -> float:
    return (2 * special.ndtri((1 - level) / 2) ** 2 + 1) / 6


def _skew_terms(skewness: np.ndarray, level: float) -> np.ndarray:
    """The standard errors that skewness adds to the long side of Student's interval (Cornish–Fisher, two terms)."""
    z = -special.ndtri((1 - level) / 2)
    skewness = np.nan_to_num(skewness).clip(0, MOST_SKEWNESS)
    return skewness * _first_skew_term(level) + skewness**2 * max(5 * z * (4 * z**2 - 1) / 72, 0)


@functools.lru_cache(maxsize=64)
def _heavy_statistics(index: float) -> np.ndarray:
    """Student's statistic for replications that follow a stable law with this index, skewed to the right."""
    from scipy.stats import levy_stable

    draws = levy_stable.rvs(index, 1.0, size=(8000, REPLICATIONS), random_state=np.random.default_rng(0))
    draws -= levy_stable.mean(index, 1.0)
    return -draws.mean(axis=1) / draws.std(axis=1, ddof=1) * math.sqrt(REPLICATIONS)


@dataclasses.dataclass(frozen=True)
class Spread:
    """The interval of a figure between `least` and `most`.

    It is Student's, lengthened for skewness. Towards the nearer end of the range it is the gamma interval of a sum of
    rare contributions, which stays inside.
    """

    value: np.ndarray
    error: np.ndarray
    skewness: np.ndarray | float = 0.0  # of the value, as the replications show it
    least: np.ndarray | float = -math.inf
    most: np.ndarray | float = math.inf
    order: int = 1  # of the moment that this is
    unseen: np.ndarray | float = 0.0  # what one cluster of observations would add to a figure that none has touched
    index: np.ndarray | float = math.inf  # below 2 if the replications' values have no variance
    missed_below: np.ndarray | float = 0.0  # the allowances for rare events, at the level 95%
    missed_above: np.ndarray | float = 0.0
    removed: np.ndarray | float = 0.0  # the variance that control variates have taken out

    def but(self, **changes: Any) -> "Spread":
        return dataclasses.replace(self, **changes)

    def reshaped(self, shape: tuple[int, ...]) -> "Spread":
        return Spread(np.reshape(self.value, shape), np.reshape(self.error, shape), np.reshape(self.skewness, shape))

    def estimate(self) -> Estimate:
        return estimated(np.array(self.value), self, "confidence")

    @property
    def misfit(self) -> np.ndarray:
        """The allowance on each side for what the controls get wrong about the states that the run has not seen."""
        room = np.minimum(np.abs(self.value), np.abs(self.most - self.value))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(np.greater(self.removed, 0), MISFIT * self.removed / room, 0.0)

    def reduced_to(self, fitted: "Spread", unproven: np.ndarray | float) -> "Spread":
        """The same figure with controls, which are not trusted with this share of its variance."""
        error = np.hypot(fitted.error, np.sqrt(unproven) * self.error)
        return fitted.but(error=error, removed=np.maximum(self.error**2 - error**2, 0))

    def or_better(self, reduced: "Spread") -> "Spread":
        is_better = (reduced.error + reduced.misfit / 2 < LEAST_GAIN * self.error) & (reduced.value > 0)
        return self.but_where(is_better, reduced)

    def but_where(self, is_taken: np.ndarray, reduced: "Spread") -> "Spread":
        names = "value", "error", "skewness", "removed"
        return self.but(**{name: np.where(is_taken, getattr(reduced, name), getattr(self, name)) for name in names})

    def __call__(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        if np.iscomplexobj(self.value):
            real, imaginary = (
                self.but(value=part(self.value), error=part(self.error), skewness=part(self.skewness))(level)
                for part in (np.real, np.imag)
            )
            return real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1]
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            below, above = self._half_widths(level)
            # More rare events may have been missed at a stricter level.
            strictness = max(_first_skew_term(level) / _first_skew_term(LEVEL), 1)
            is_known = np.isfinite(self.error)
            low = np.where(is_known, self.value - below - strictness * (self.missed_below + self.misfit), -math.inf)
            high = np.where(is_known, self.value + above + strictness * (self.missed_above + self.misfit), math.inf)
        # An end that is NaN becomes the limit on its side.
        return np.fmin(np.fmax(low, self.least), self.most), np.fmax(np.fmin(high, self.most), self.least)

    def _half_widths(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        value, error, index = np.broadcast_arrays(self.value, self.error, self.index)
        student = -special.stdtrit(REPLICATIONS - 1, (1 - level) / 2)
        tail = special.ndtr(-student)
        is_upper = self.most - value < value - self.least
        room = np.where(is_upper, self.most - value, value - self.least)
        inward_skewness = np.where(is_upper, -1, 1) * self.skewness
        never_met = -math.log(tail) * np.asarray(self.unseen)

        for_skewness = error * _skew_terms(np.fmax(inward_skewness, assumed_skewness(error / room, self.order)), level)
        inward = student * error + np.fmax(for_skewness, never_met)

        clusters = (room / error) ** 2
        is_rare = clusters < MANY_CLUSTERS
        outward = np.where(is_rare, room * (1 - special.gammaincinv(clusters, tail) / clusters), student * error)
        outward = np.nan_to_num(outward) + error * _skew_terms(-inward_skewness, level)
        outward = np.where(is_rare, outward, np.fmax(outward, never_met))

        below = np.where(is_upper, inward, outward)
        above = np.where(is_upper, outward, inward)
        for heavy in np.unique(index[(index > 1) & (index < 2)]):
            statistics = _heavy_statistics(float(heavy))
            factor = np.quantile(statistics, (1 + level) / 2) * max(1, (2e-3 / (1 - level)) ** 0.1)
            above = np.where(index == heavy, np.fmax(above, factor * error), above)
            below = np.where((index == heavy) & np.isfinite(self.most), np.fmax(below, factor * error), below)
        return below, above


def jackknife(statistic: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> Spread:
    """A function of sums, with one row of sums per replication, with its standard error and skewness."""

    def error_and_skewness(left_out: np.ndarray) -> np.ndarray:
        influences = left_out.mean(axis=0) - left_out
        size = np.sqrt((influences**2).sum(axis=0))
        return np.array([size * math.sqrt(1 - 1 / len(sums)), np.nan_to_num((influences / size) ** 3).sum(axis=0)])

    total = sums.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = statistic(np.concatenate([total[None], total - sums]))
        found = error_and_skewness(values[1:].real)
        if np.iscomplexobj(values):
            found = found + 1j * error_and_skewness(values[1:].imag)
    return Spread(values[0], *found)


def ratio(sums: np.ndarray, counts: np.ndarray) -> Spread:
    counts = counts.reshape(counts.shape + (1,) * (sums.ndim - counts.ndim))
    return jackknife(lambda pair: pair[:, 0] / pair[:, 1], np.stack(np.broadcast_arrays(sums, counts), axis=1))


class Sums(NamedTuple):
    """A row for each replication, as it was observed and as its controls correct it."""

    plain: np.ndarray
    fitted: np.ndarray
    unproven: Any = None  # for each column, the share of a variance that the controls are not trusted with

    def summed(self, columns: slice) -> "Sums":
        unproven = None if self.unproven is None else self.unproven[columns].max()
        return Sums(self.plain[:, columns].sum(axis=1), self.fitted[:, columns].sum(axis=1), unproven)

    def both_ratios(self, counts: "Sums") -> tuple[Spread, Spread]:
        """Without the controls, and with them."""
        plain = ratio(self.plain, counts.plain)
        if self.unproven is None:
            return plain, plain
        return plain, plain.reduced_to(ratio(self.fitted, counts.fitted), self.unproven)

    def over(self, counts: "Sums") -> Spread:
        """With the controls where they help."""
        return Spread.or_better(*self.both_ratios(counts))


def tail_index(tail: PowerTail, order: int, extra: int = 1) -> float:
    """One long time of length x adds about x^(order + extra) to a moment's sum. At 1 or less that has no mean."""
    return tail.shape / (order + extra) if order + extra else math.inf


def moment(found: Spread, unseen: ArrayLike, tails: list[PowerTail], order: int, extra: int = 1) -> Spread:
    """The interval of moments that these tails can reach. One that does not exist is infinite.

    Replications that all agree may all have missed a rare event, and `unseen` is what one would have added.
    """
    shape = np.shape(found.value)
    indices = np.reshape([tail_index(tail, order, extra) for tail in tails], shape)
    missing = indices <= 1
    if not np.reshape([tail.is_certain for tail in tails], shape)[missing].all():
        raise UnsupportedError(
            f"a Lomax law with shape {min(tail.shape for tail in tails):g} may make this moment infinite, which no run "
            "can tell. Ask for probabilities or quantiles."
        )
    return found.but(
        value=np.where(missing, math.inf, found.value),
        error=np.where(missing, 0, found.error),
        least=0.0,
        order=order,
        unseen=np.where(~missing & (found.error <= 1e-6 * np.abs(found.value)), unseen, 0.0),
        index=indices,
        missed_below=np.where(missing, 0, found.missed_below),
    )
