"""The law of one time or one amount of work."""

import math
from typing import Any, Protocol

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.markov.runtime import current_budget
from ctmc_polling.model import checks
from ctmc_polling.results.points import Margin, as_points, as_probabilities, shaped
from ctmc_polling.results.questions import question


class DurationSource(Protocol):
    """What a route must supply for such a law."""

    def moment(self, order: int) -> float: ...

    def transform(self, s: complex) -> complex: ...

    def at(self, time: float) -> tuple[float, float, float]:
        """The cdf, its complement and the density."""


def refuse_left_half_plane(s: np.ndarray, mean: Any) -> None:
    """A step across the axis, as a difference quotient takes, does no harm."""
    if (-s.real * mean > 2e-3).any():
        raise UnsupportedError(
            "for Re s < 0 the transform is ruled by the far tail, so its error is unknown there. Keep Re s >= 0."
        )


class DurationLaw:
    """A law on [0, ∞). It may have an atom at 0, which `cdf(0)` gives and `pdf` leaves out."""

    def __init__(self, source: DurationSource, margin: Margin) -> None:
        self._source, self._margin = source, margin
        self._budget = current_budget()

    def mean(self) -> float:
        return self.moment(1)

    def variance(self) -> float:
        return max(self.moment(2) - self.mean() ** 2, 0.0)

    @question
    def moment(self, k: int) -> float:
        """E X^k"""
        return self._source.moment(checks.whole("k", k, 0, 20))

    def cdf(self, x: Any) -> Any:
        """P(X <= x)"""
        return self._evaluate(x, 0)

    def ccdf(self, x: Any) -> Any:
        """P(X > x)"""
        return self._evaluate(x, 1)

    def pdf(self, x: Any) -> Any:
        return self._evaluate(x, 2)

    @question
    def icdf(self, p: Any) -> Any:
        """The least x with P(X <= x) >= p."""
        p = as_probabilities(p)
        return shaped([self._quantile(float(level)) for level in p.flat], p.shape)

    @question
    def lst(self, s: Any) -> Any:
        """E exp(−s X), at real or complex points."""
        s = as_points("s", s, kind=complex)
        if (s.real < 0).any():
            refuse_left_half_plane(s, self.mean())
        return shaped(np.array([self._source.transform(complex(point)) for point in s.flat], s.dtype), s.shape)

    def __repr__(self) -> str:
        return f"<law of a duration: mean {self.mean():.6g}, variance {self.variance():.6g}>"

    @question
    def _evaluate(self, x: Any, which: int) -> Any:
        x = as_points("x", x)
        values = np.empty(x.size)
        for index in np.argsort(x, axis=None):
            point = float(x.flat[index])
            outside = (0.0, 1.0, 0.0) if point < 0 else (1.0, 0.0, 0.0)
            values[index] = (self._source.at(point) if 0 <= point < math.inf else outside)[which]
        return shaped(values, x.shape)

    def _quantile(self, p: float) -> float:
        from scipy.optimize import brentq

        def shortfall(x: float) -> float:
            below, above, _ = self._source.at(x)
            return p - below if p < 0.5 else above - (1 - p)

        if shortfall(0.0) <= 0:
            return 0.0
        if p == 1:
            return math.inf
        low, high = 0.0, self.mean() / self._source.at(0.0)[1]
        while shortfall(high) > 0:
            low, high = high, 1.5 * high
        return float(brentq(shortfall, low, high, xtol=1e-300, rtol=1e-12, maxiter=500))
