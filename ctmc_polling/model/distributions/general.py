"""Laws that have a formula but no phases."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.distributions.base import ImpliedMean, Law
from ctmc_polling.runtime import validation


@dataclass(frozen=True)
class Deterministic(ImpliedMean, kind="deterministic"):
    """A fixed time. The value 0 is no time at all.

    Parameters
    ----------
    value : float
        At least 0.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Deterministic(3).moment(2)
    9.0
    """

    value: float

    def __post_init__(self) -> None:
        self.store(value=validation.non_negative("value", self.value))

    def __bool__(self) -> bool:
        return self.value > 0

    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.value]), np.ones(1)

    def _moment(self, order: int) -> float:
        return self.value**order


@dataclass(frozen=True)
class Gamma(Law, kind="gamma"):
    """A gamma law.

    Parameters
    ----------
    shape : float
        Positive. It is 1 over the squared coefficient of variation.
    mean : float
        Positive.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Gamma(shape=0.5, mean=1).variance()
    2.0
    """

    shape: float
    mean: float

    def __post_init__(self) -> None:
        self.store(shape=validation.positive("shape", self.shape), mean=validation.positive("mean", self.mean))

    @functools.cached_property
    def tail_rate(self) -> float:
        return self.shape / self.mean

    def _moment(self, order: int) -> float:
        return math.prod(self.mean * (1 + k / self.shape) for k in range(order))


@dataclass(frozen=True)
class Uniform(ImpliedMean, kind="uniform"):
    """A uniform law from `low` to `high`.

    Parameters
    ----------
    low, high : float
        With 0 <= `low` < `high`.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Uniform(1, 3).mean()
    2.0
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self.store(low=validation.non_negative("low", self.low), high=validation.positive("high", self.high))
        if self.low >= self.high:
            raise ModelError(f"low = {self.low:g} must be below high = {self.high:g}.")

    @functools.cached_property
    def tail_rate(self) -> float:
        return math.inf

    @property
    def shortest(self) -> float:
        return self.low

    @property
    def longest(self) -> float:
        return self.high

    def _moment(self, order: int) -> float:
        return sum(self.low**k * self.high ** (order - k) for k in range(order + 1)) / (order + 1)


@dataclass(frozen=True)
class Lomax(ImpliedMean, kind="lomax"):
    """The heavy-tailed law P(X > x) = (1 + x / scale) ** −shape.

    Parameters
    ----------
    shape : float
        Only the moments below it are finite.
    scale : float
        The mean is `scale` / (`shape` − 1).

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Lomax(shape=1.5, scale=1).moment(2)
    inf
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self.store(shape=validation.positive("shape", self.shape), scale=validation.positive("scale", self.scale))

    def _moment(self, order: int) -> float:
        if order >= self.shape:
            return math.inf
        return math.prod(self.scale * k / (self.shape - k) for k in range(1, order + 1))

    @property
    def is_heavy_tailed(self) -> bool:
        return True


@dataclass(frozen=True)
class Geometric(Law, kind="geometric"):
    """One slot or more, in a model with a `slot`. It ends after each slot with the probability slot / `mean`.

    Parameters
    ----------
    mean : float
        At least one slot. It is a time, like all others.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Geometric(mean=4).variance()
    12.0
    """

    mean: float
    slot: float = dataclasses.field(default=1.0, init=False, repr=False)  # the model sets it

    def __post_init__(self) -> None:
        self.store(mean=validation.positive("mean", self.mean))

    @property
    def shortest(self) -> float:
        return self.slot

    @property
    def chance(self) -> float:
        """That it ends at the next boundary."""
        return min(self.slot / self.mean, 1.0)

    @functools.cached_property
    def tail_rate(self) -> float:
        return -math.log1p(-self.chance) / self.slot if self.chance < 1 else math.inf

    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.chance < 1 else (np.array([self.slot]), np.ones(1))

    def _moment(self, order: int) -> float:
        # X is 1 + X' with the chance q = 1 − p, and else 1. So p·E Xᵏ = 1 + q·Σ C(k, j) E Xʲ over 0 < j < k.
        moments = [1.0]
        for k in range(1, order + 1):
            rest = sum(math.comb(k, j) * moments[j] for j in range(1, k))
            moments.append((1 + (1 - self.chance) * rest) / self.chance)
        return moments[order] * self.slot**order
