"""Laws of time that come from measurements: samples, tables, and the two usual fits."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.distributions.base import ImpliedMean, Law
from ctmc_polling.runtime import validation

MOST_SAMPLES = 1_000_000  # about what a model file can hold
MOST_VALUES = 100_000  # of a table; every size of an IP packet has room
SHOWN_SAMPLES = 6
NORMAL_REACH = 9.0  # standard deviations, beyond which a probability is below rounding
FINE_ORDER, FINE_STEP = 6, 0.02  # the highest moment that a figure is held to, and a step that no clock resolves
SCVS = 1e-8, 1e8  # of a lognormal law
SHAPES = 0.1, 1e4  # of a Weibull law, whose scv then runs from 2e5 down to 2e-8


class Measured(Law):
    def fine_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending values and their probabilities: its own, or a quadrature that gives its low moments to rounding."""
        raise NotImplementedError


class Atomic(Measured, ImpliedMean):
    """A law with finitely many values."""

    def _weighted(self) -> tuple[validation.Vector, validation.Vector | None]:
        raise NotImplementedError

    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        return self._atoms

    fine_atoms = atoms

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
    """The time `values[j]`, with probability `probabilities[j]`.

    Parameters
    ----------
    values : list of float
        Up to 100,000 times.
    probabilities : list of float
        One for each value. They sum to 1.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Discrete([64, 1500], [0.75, 0.25]).mean()
    423.0
    """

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
    """One of the measured times `samples`, each as likely as any other.

    Parameters
    ----------
    samples : list of float
        Up to a million times, none of them negative. Durations are converted to the `time_unit` of the model.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Empirical([1, 1, 2, 4]).mean()
    2.0
    """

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


class Smooth(Measured):
    """A law that is exp(centre + spread·Z) for a standard Z, whose density is an entire function."""

    @property
    def logarithm(self) -> tuple[float, float]:
        """The centre and the spread."""
        raise NotImplementedError

    def standard_range(self, order: int) -> tuple[float, float]:
        """Outside this range Z adds nothing to a moment of up to this order."""
        raise NotImplementedError

    def standard_density(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def fine_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        z = np.arange(*self.standard_range(FINE_ORDER), FINE_STEP)
        centre, spread = self.logarithm
        density = self.standard_density(z)
        return np.exp(centre + spread * z[density > 0]), density[density > 0] / density.sum()


@dataclass(frozen=True)
class Lognormal(Smooth, kind="lognormal"):
    """A time whose logarithm is normal, by its own mean and squared coefficient of variation.

    Parameters
    ----------
    mean : float
        Of the time itself.
    scv : float
        Its variance over the square of its mean.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> round(cp.Lognormal(mean=2, scv=1).variance(), 9)
    4.0
    """

    mean: float
    scv: float

    def __post_init__(self) -> None:
        self.store(mean=validation.positive("mean", self.mean), scv=_within("scv", self.scv, SCVS))

    @property
    def is_heavy_tailed(self) -> bool:
        return True

    @property
    def logarithm(self) -> tuple[float, float]:
        variance = math.log1p(self.scv)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    def standard_range(self, order: int) -> tuple[float, float]:
        return -NORMAL_REACH, NORMAL_REACH + order * self.logarithm[1]

    def standard_density(self, z: np.ndarray) -> np.ndarray:
        return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    def variance(self) -> float:
        return self.scv * self.mean**2

    def _moment(self, order: int) -> float:
        return self.mean**order * (1 + self.scv) ** (order * (order - 1) // 2)


@dataclass(frozen=True)
class Weibull(Smooth, kind="weibull"):
    """P(X > x) = exp(−(x / scale) ** shape), with the scale that gives this mean.

    Parameters
    ----------
    shape : float
        From 0.1 to 10,000. At 1 the law is exponential.
    mean : float
        Positive.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> round(cp.Weibull(shape=0.5, mean=1).variance(), 9)
    5.0
    """

    shape: float
    mean: float

    def __post_init__(self) -> None:
        self.store(shape=_within("shape", self.shape, SHAPES), mean=validation.positive("mean", self.mean))

    @property
    def is_heavy_tailed(self) -> bool:
        return self.shape < 1

    @functools.cached_property
    def tail_rate(self) -> float:
        return 0.0 if self.shape < 1 else 1 / self.mean if self.shape == 1 else math.inf

    @property
    def scale(self) -> float:
        return self.mean / math.gamma(1 + 1 / self.shape)

    @property
    def logarithm(self) -> tuple[float, float]:
        return math.log(self.scale), 1 / self.shape

    def standard_range(self, order: int) -> tuple[float, float]:
        """exp Z is exponential, and a moment tilts it to a gamma law."""
        shape = 1 + order / self.shape
        return -(NORMAL_REACH**2) / 2, math.log(shape + NORMAL_REACH * math.sqrt(shape) + NORMAL_REACH**2 / 2)

    def standard_density(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z - np.exp(z))

    def _moment(self, order: int) -> float:
        return self.mean**order * math.exp(
            math.lgamma(1 + order / self.shape) - order * math.lgamma(1 + 1 / self.shape)
        )
