"""Increasing concave functions that are 0 at 0: one minus an LST, or a Laplace exponent.

Formulas use 1 − E exp(−sX) rather than the transform itself, which keeps their digits near s = 0.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ctmc_polling.calculus.numerics import (
    ROUNDING,
    ValueWithError,
    crowded_nodes,
    divided,
    refined,
    stepped_round,
)
from ctmc_polling.calculus.series import TaylorSeries, Values, constant, moments, zeros
from ctmc_polling.errors import UnsupportedError


class DivergenceError(UnsupportedError):
    """A real point lies where a transform does not exist, though its formula may go on."""


class Bernstein:
    """f(s) = E[1 − exp(−sX)], where E may be any measure on (0, ∞)."""

    noise = 0.0  # the absolute error of values near 0, for one whose relative error is not small there
    is_light = True  # whether f goes on to the left of 0
    abscissa = math.inf  # f converges for Re s > −abscissa
    # If it is a mixture of Erlang and fixed times: the weight, the mean and the stages of each, or 0 for those.
    pieces: Sequence[tuple[float, float, int]] = ()

    def __init__(self) -> None:
        self._known: list[float] = [0.0]
        self._mixed: dict[tuple[int, float], np.ndarray] = {}

    def values(self, s: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def moments(self, order: int) -> list[float]:
        """E X^k for k = 1, ..., order."""
        raise NotImplementedError

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        """E[X^k exp(−sX)] / k! for k = 1, ..., order, at points other than 0."""
        raise NotImplementedError

    def at_zero(self, order: int) -> list[float]:
        """The Taylor coefficients at 0. One that does not exist is NaN."""
        if len(self._known) <= order:
            scaled = [-((-1) ** k) * moment / math.factorial(k) for k, moment in enumerate(self.moments(order), 1)]
            self._known = [0.0, *(term if math.isfinite(term) else math.nan for term in scaled)]
        return self._known[: order + 1]

    @property
    def mean(self) -> float:
        return self.at_zero(1)[1]

    @property
    def second(self) -> float:
        return -2 * self.at_zero(2)[2]

    def __call__(self, s: Values) -> Values:
        if not isinstance(s, TaylorSeries):
            return self.values(self._converging(s))
        base = s.constant
        taylor = self.at_zero(s.degree)
        if not base.any():
            return s.into(taylor)
        tilted = enumerate(self.tilted(np.where(base == 0, 1 / self.mean, base), s.degree), 1)
        return s.into([self.values(base), *(np.where(base == 0, taylor[k], -((-1) ** k) * t) for k, t in tilted)])

    def tail(self, s: Values) -> Values:
        """f(s) / s = ∫ exp(−st) P(X > t) dt"""
        if isinstance(s, TaylorSeries) or self.noise:
            return self.slope(zeros(s), s)
        tiny = np.abs(s) < 1e-200
        return np.where(tiny, self.mean, self.values(self._converging(s)) / np.where(tiny, 1, s))

    def slope(self, a: Values, b: Values) -> Values:
        """(f(a) − f(b)) / (a − b), also where a = b."""
        if not isinstance(a, TaylorSeries):
            return self._slope_at_points(*np.broadcast_arrays(self._converging(a), self._converging(b)))
        start = constant(a)
        end = constant(b)
        if start.any() or (end != end.flat[0]).any() or end.flat[0].imag:
            return (self(a) - self(b)) / (a - b)
        if not end.any():
            taylor = self.at_zero(a.degree + 1)
            value = slope = zeros(a + b)
            for term in taylor[:0:-1]:
                value = value * a + term
                slope = slope * b + value
            return slope
        key = a.degree, float(end.flat[0].real)
        if key not in self._mixed:
            self._mixed[key] = self.mixed_differences(*key)
        slope = zeros(a + b)
        for row in self._mixed[key][::-1]:
            slope = (-b).into(row) - slope * a
        return slope

    def mixed_differences(self, order: int, point: float) -> np.ndarray:
        """[m, n]: the size of f's divided difference on 0, taken m + 1 times, and `point`, taken n + 1 times.

        Subtracting would lose all digits for a small point, so this is the Hermite–Genocchi integral.
        Entries with m + n > order are 0.
        """

        def integral(level: int) -> TaylorSeries:
            nodes, weights = crowded_nodes(level)
            tilted = self.tilted(point * nodes, order + 1)
            table = np.zeros((order + 1, order + 1))
            for m, n in zip(*np.nonzero(np.tri(order + 1)[::-1]), strict=True):
                density = (m + n + 1) * math.comb(m + n, m) * nodes**n * (1 - nodes) ** m
                table[m, n] = weights @ (density * tilted[m + n].real)
            return TaylorSeries(table, (order,))

        return refined(integral, "a service time").terms

    def _converging(self, s: np.ndarray) -> np.ndarray:
        """Only real points are checked. A search along the real axis finds how far the complex ones may go."""
        if self.abscissa < math.inf and not np.iscomplexobj(s) and np.min(s, initial=0) <= -self.abscissa:
            raise DivergenceError(f"a transform was asked for at {np.min(s):g}, where it does not exist.")
        return s

    def _slope_at_points(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        def direct(a: np.ndarray, b: np.ndarray) -> ValueWithError:
            first = self.values(a)
            second = self.values(b)
            return divided(first - second, ROUNDING * (np.abs(first) + np.abs(second)) + self.noise, a - b)

        if not self.mean:
            return np.zeros_like(a + b)
        reach = np.maximum(np.abs(a), np.abs(b))
        reach = np.where(reach > 1e-200, reach + self.noise / ROUNDING / self.mean, 0)
        mended = stepped_round(
            direct(a, b),
            2e-12 * self.mean,
            reach,
            lambda chosen, steps: direct(a[chosen] + steps, b[chosen] + 0 * steps),
        )
        return np.where(reach > 0, mended.value, self.mean)


class BernsteinOf(Bernstein):
    """A curve given by a formula that takes series too."""

    def __init__(self, formula: Callable[[Values], Values]) -> None:
        super().__init__()
        self._formula = formula

    def values(self, s: np.ndarray) -> np.ndarray:
        return self._formula(s)

    def moments(self, order: int) -> list[float]:
        return list(moments(-self._formula(TaylorSeries.linear([[1.0]], (order,))))[0, 1:])

    def __call__(self, s: Values) -> Values:
        return self._formula(s)


def either(first: Values, second: Values) -> Values:
    """1 − (1 − first)(1 − second): the complement of a product, from the complements."""
    return first + second * (1 - first)
