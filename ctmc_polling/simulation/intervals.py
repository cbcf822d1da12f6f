"""Confidence intervals from independent replications."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.results.estimates import estimated
from ctmc_polling.simulation.pace import Tail
from ctmc_polling.simulation.replications import REPLICATIONS

FEWEST_OBSERVATIONS = 2 * REPLICATIONS


def jackknife(statistic: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function of sums, with one row of sums per replication, and its standard error."""
    total = sums.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = statistic(np.concatenate([total[None], total - sums]))
        spread = [np.sqrt((len(sums) - 1) * part[1:].var(axis=0)) for part in (values.real, values.imag)]
    return values[0], spread[0] + 1j * spread[1] if np.iscomplexobj(values) else spread[0]


def ratio(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = counts.reshape(counts.shape + (1,) * (sums.ndim - counts.ndim))
    return jackknife(lambda pair: pair[:, 0] / pair[:, 1], np.stack(np.broadcast_arrays(sums, counts), axis=1))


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

    Near an end of that range it is the gamma interval of Fay and Feuer, for a sum of rare contributions; far from
    both it is Student's. `unseen` is what one cluster of observations would add to a figure that none has touched.
    `index` is below 2 if the replications' values have no variance.
    """

    value: np.ndarray
    error: np.ndarray
    least: Any = -math.inf
    most: Any = math.inf
    unseen: Any = 0.0
    index: Any = math.inf

    def __call__(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        if np.iscomplexobj(self.value):
            real, imaginary = (
                dataclasses.replace(self, value=part(self.value), error=part(self.error))(level)
                for part in (np.real, np.imag)
            )
            return real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1]
        quantile = -special.stdtrit(REPLICATIONS - 1, (1 - level) / 2)
        value, error, index = np.broadcast_arrays(self.value, self.error, self.index)
        is_upper = self.most - value < value - self.least if np.isfinite(value).all() else np.zeros(value.shape, bool)
        with np.errstate(invalid="ignore", divide="ignore"):
            room, tail = np.where(is_upper, self.most - value, value - self.least), special.ndtr(-quantile)
            clusters = (room / error) ** 2
            is_rare = clusters < 1e6
            inward = np.where(
                is_rare, room * (special.gammainccinv(clusters + 1, tail) / clusters - 1), quantile * error
            )
            outward = np.where(is_rare, room * (1 - special.gammaincinv(clusters, tail) / clusters), quantile * error)
            missed = -math.log(tail) * np.asarray(self.unseen)
            inward, outward = np.fmax(inward, missed), np.where(is_rare, outward, np.fmax(outward, missed))
            outward = np.where(np.isfinite(room), np.nan_to_num(outward), np.fmax(outward, inward))
            below, above = np.where(is_upper, inward, outward), np.where(is_upper, outward, inward)
            for heavy in np.unique(index[(index > 1) & (index < 2)]):
                statistics = _heavy_statistics(float(heavy))
                factor = np.quantile(statistics, (1 + level) / 2) * max(1, (2e-3 / (1 - level)) ** 0.1)
                above = np.where(index == heavy, np.fmax(above, factor * error), above)
                below = np.where((index == heavy) & np.isfinite(self.most), np.fmax(below, factor * error), below)
            unknown = np.isnan(error) | np.isinf(error)
            low, high = np.where(unknown, -math.inf, value - below), np.where(unknown, math.inf, value + above)
        return np.clip(low, self.least, self.most), np.clip(high, self.least, self.most)

    def estimate(self) -> Any:
        return estimated(np.array(self.value), self)


def tail_index(tail: Tail, order: int, extra: int = 1) -> float:
    """One long time of length x adds about x^(order + extra) to a moment's sum. At 1 or less that has no mean."""
    return tail.shape / (order + extra) if order + extra else math.inf


def moment(
    value: Any, error: Any, unseen: Any, tails: list[Tail], order: int, extra: int = 1, least: float = 0.0
) -> Spread:
    """The interval of moments that these tails can reach. One that does not exist is infinite.

    Replications that all agree may all have missed a rare event, and `unseen` is what one would have added.
    """
    indices = np.reshape([tail_index(tail, order, extra) for tail in tails], np.shape(value))
    missing = indices <= 1
    if not np.reshape([tail.is_certain for tail in tails], np.shape(value))[missing].all():
        raise UnsupportedError(
            f"a Lomax law with shape {min(tail.shape for tail in tails):g} may make this moment infinite, which no run "
            "can tell. Ask for probabilities or quantiles."
        )
    unseen = np.where(~missing & (error <= 1e-6 * np.abs(value)), unseen, 0.0)
    return Spread(np.where(missing, math.inf, value), np.where(missing, 0, error), least, math.inf, unseen, indices)
