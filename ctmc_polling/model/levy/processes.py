"""The processes that bring work to a Lévy model. Each never decreases."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model.distributions import Law, lasting
from ctmc_polling.model.part import Part
from ctmc_polling.runtime import validation


class Process(Part, family="process"):
    """A subordinator X, with E exp(−s·X(t)) = exp(−t·φ(s))."""

    def cumulant(self, order: int) -> float:
        """The cumulant of X(1): its mean, its variance, and so on."""
        raise NotImplementedError

    @classmethod
    def read(cls, value: object) -> Self:
        if callable(value):
            raise ModelError("a function needs its cumulants. Write LaplaceExponent(function, [mean, variance]).")
        return super().read(value)


@dataclass(frozen=True)
class Drift(Process, kind="drift"):
    """Fluid at a constant rate.

    Parameters
    ----------
    rate : float
        Work per unit of time.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> store = cp.LevyQueue(discipline="exhaustive", switchover=cp.Deterministic(1))
    >>> model = cp.LevyModel(inputs=[cp.Input(cp.Drift(0.5), [1])], queues=[store])
    >>> round(cp.analyze(model).workload().total().mean(), 3)
    0.25
    """

    rate: float

    def __post_init__(self) -> None:
        self.store(rate=validation.non_negative("rate", self.rate))

    def cumulant(self, order: int) -> float:
        return self.rate if order == 1 else 0.0


@dataclass(frozen=True)
class CompoundPoisson(Process, kind="compound-poisson"):
    """Amounts with the law `jump`, at the times of a Poisson process.

    Parameters
    ----------
    rate : float
        Of the jumps.
    jump : law
        The work that each brings.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> packets = cp.CompoundPoisson(0.3, cp.Uniform(0, 2))
    """

    rate: float
    jump: Law

    def __post_init__(self) -> None:
        self.store(rate=validation.non_negative("rate", self.rate))
        with validation.within("jump"):
            self.store(jump=lasting(Law.read(self.jump)))

    def cumulant(self, order: int) -> float:
        return self.rate * self.jump.moment(order) if self.rate else 0.0


@dataclass(frozen=True)
class GammaProcess(Process, kind="gamma-process"):
    """In a time t it brings a gamma amount with shape `shape`·t and this scale.

    Parameters
    ----------
    shape, scale : float
        Their product is the mean work per unit of time.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> store = cp.LevyQueue(discipline="exhaustive", switchover=cp.Deterministic(1))
    >>> model = cp.LevyModel(inputs=[cp.Input(cp.GammaProcess(1, 0.5), [1])], queues=[store])
    >>> round(cp.analyze(model).workload().total().mean(), 3)
    0.5
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self.store(shape=validation.positive("shape", self.shape), scale=validation.positive("scale", self.scale))

    def cumulant(self, order: int) -> float:
        return self.shape * math.prod(self.scale * max(k, 1) for k in range(order))


@dataclass(frozen=True)
class LaplaceExponent(Process):
    """Any subordinator, by its exponent φ: a function of complex NumPy arrays with Re s >= 0.

    `cumulants` lists the mean of X(1), its variance, and as many more as the wanted moments need.
    One that does not exist is `math.inf`.

    Parameters
    ----------
    function : callable
        φ, with E exp(−s·X(t)) = exp(−t·φ(s)).
    cumulants : list of float
        Of X(1).

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> gamma = cp.LaplaceExponent(lambda s: np.log1p(s / 2), cumulants=[0.5, 0.25, 0.25])
    """

    function: Callable[[np.ndarray], ArrayLike]
    cumulants: validation.Vector

    def __post_init__(self) -> None:
        given = enumerate(validation.items("cumulants", self.cumulants, 100))
        self.store(
            cumulants=tuple(
                math.inf
                if k and isinstance(c, float) and c == math.inf
                else validation.non_negative(f"cumulants[{k}]", c)
                for k, c in given
            )
        )
        mean = validation.positive("cumulants[0]", self.cumulants[0])
        s = np.append(0, np.logspace(-7, 7, 57) / mean)
        try:
            values = np.asarray(self.function(s.astype(complex)), complex)
        except Exception as error:
            raise ModelError(f"the exponent must take a complex NumPy array, but it raised {error!r}.") from error
        if values.shape != s.shape or not np.isfinite(values).all():
            raise ModelError("the exponent must give a finite value for each entry of an array with Re s >= 0.")
        slopes = np.diff(values.real) / np.diff(s) / mean
        if abs(values[0]) > 1e-14 or slopes.min() < -1e-6 or np.diff(slopes).max() > 1e-6 or values.real[-1] <= 0:
            raise ModelError(
                "the exponent must be 0 at 0, increasing and concave. It is the function f for which "
                "E exp(−s·X) = exp(−t·f(s)), where X is the work that arrives in a time t."
            )
        self._check_cumulants(s[1:], values.real[1:])

    def _check_cumulants(self, s: np.ndarray, values: np.ndarray) -> None:
        """For s > 0 the Taylor polynomials of an exponent lie above and below it in turn."""
        polynomial = np.zeros_like(s)
        size = np.ones_like(s)
        for k, cumulant in enumerate(self.cumulants[:6], 1):
            if math.isinf(cumulant):
                return
            polynomial = polynomial - cumulant * (-s) ** k / math.factorial(k)
            size = size + cumulant * s**k
            if ((-1) ** k * (polynomial - values) > 1e-12 * size).any():
                raise ModelError(f"the cumulants up to cumulants[{k - 1}] = {cumulant:g} do not fit the exponent.")

    def cumulant(self, order: int) -> float:
        if order > len(self.cumulants) and math.isfinite(self.cumulants[-1]):
            raise UnsupportedError(
                f"this moment needs {order} cumulants of the LaplaceExponent, which has {len(self.cumulants)}. "
                "Add the others to its list."
            )
        return self.cumulants[min(order, len(self.cumulants)) - 1]

    def to_data(self) -> NoReturn:
        raise UnsupportedError(
            "a LaplaceExponent holds a Python function, which no model file, sweep or search can hold."
        )
