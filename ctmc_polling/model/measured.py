"""Laws of time that come from measurements: samples, tables, and the two usual fits."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.distributions import ImpliedMean, Law
from ctmc_polling.runtime import validation

MOST_SAMPLES = 1_000_000  # about what a model file can hold
MOST_VALUES = 100_000  # of a table; every size of an IP packet has room
SHOWN_SAMPLES = 6
SCVS = 1e-8, 1e8  # of a lognormal law
SHAPES = 0.1, 1e4  # of a Weibull law, whose scv then runs from 2e5 down to 2e-8


class Atomic(ImpliedMean):
    """A law with finitely many values."""

    def _weighted(self) -> tuple[validation.Vector, validation.Vector | None]:
        raise NotImplementedError

    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        return self._atoms

    @functools.cached_property
    def _atoms(self) -> tuple[np.ndarray, np.ndarray]:
        given, weights = self._weighted()
        values, which = np.unique(given, return_inverse=True)
        chances = np.bincount(which, weights)
        return values[chances > 0], chances[chances > 0] / chances.sum()

    def __bool__(self) -> bool:
        return bool(self._atoms[0][-1] > 0)

    def variance(self) -> float:
        values, chances = self._atoms
        return float(chances @ (values - self.moment(1)) ** 2)

    def _moment(self, order: int) -> float:
        known = vars(self).setdefault("_moments", {})
        if order not in known:
            with np.errstate(over="ignore"):
                known[order] = float(self._atoms[1] @ self._atoms[0] ** order)
        return known[order]


@dataclass(frozen=True)
class Discrete(Atomic, kind="discrete"):
    """The time `values[j]`, with probability `probabilities[j]`."""

    values: validation.Vector
    probabilities: validation.Vector

    def __post_init__(self) -> None:
        self.store(
            values=validation.rates("values", self.values, MOST_VALUES),
            probabilities=rounding.distribution("probabilities", self.probabilities, MOST_VALUES),
        )
        if len(self.values) != len(self.probabilities):
            raise ModelError(
                f"there are {len(self.values)} values but {len(self.probabilities)} probabilities. "
                "Give one for each value."
            )

    def _weighted(self) -> tuple[validation.Vector, validation.Vector]:
        return self.values, self.probabilities


@dataclass(frozen=True, repr=False)
class Empirical(Atomic, kind="empirical"):
    """One of the measured times `samples`, each as likely as any other."""

    samples: validation.Vector

    def __post_init__(self) -> None:
        self.store(samples=validation.rates("samples", self.samples, MOST_SAMPLES))
        self.store(_hash=hash(self.samples))

    def __hash__(self) -> int:
        return vars(self)["_hash"]

    def __repr__(self) -> str:
        count = len(self.samples)
        return f"Empirical(samples={self.samples if count <= SHOWN_SAMPLES else f'<{count:,} values>'})"

    def _weighted(self) -> tuple[validation.Vector, None]:
        return self.samples, None


def _within(field: str, value: object, ends: tuple[float, float]) -> float:
    number = validation.positive(field, value)
    if not ends[0] <= number <= ends[1]:
        raise ModelError(f"{field} = {number:g} is out of range: it runs from {ends[0]:g} to {ends[1]:g}.")
    return number


@dataclass(frozen=True)
class Lognormal(Law, kind="lognormal"):
    """A time whose logarithm is normal, by its own mean and squared coefficient of variation."""

    mean: float
    scv: float

    def __post_init__(self) -> None:
        self.store(mean=validation.positive("mean", self.mean), scv=_within("scv", self.scv, SCVS))

    @property
    def logarithm(self) -> tuple[float, float]:
        """The mean and the standard deviation of log X."""
        variance = math.log1p(self.scv)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    def variance(self) -> float:
        return self.scv * self.mean**2

    def _moment(self, order: int) -> float:
        return self.mean**order * (1 + self.scv) ** (order * (order - 1) // 2)


@dataclass(frozen=True)
class Weibull(Law, kind="weibull"):
    """P(X > x) = exp(−(x / scale) ** shape), with the scale that gives this mean."""

    shape: float
    mean: float

    def __post_init__(self) -> None:
        self.store(shape=_within("shape", self.shape, SHAPES), mean=validation.positive("mean", self.mean))

    @property
    def scale(self) -> float:
        return self.mean / math.gamma(1 + 1 / self.shape)

    def _moment(self, order: int) -> float:
        return self.mean**order * math.exp(math.lgamma(1 + order / self.shape) - order * math.lgamma(1 + 1 / self.shape))
