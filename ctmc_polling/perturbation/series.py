"""One figure as a power series in ε, with its partial sums and its Padé approximants."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.linalg import LinAlgWarning, solve, toeplitz

from ctmc_polling.errors import ConvergenceError, UnstableError
from ctmc_polling.markov.perturbation_series import checked_eps
from ctmc_polling.results.digits import shown, shown_error
from ctmc_polling.results.estimate import Estimate, with_error
from ctmc_polling.results.tables import aligned
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.settings import own_warnings


class Approximant(NamedTuple):
    """A Padé approximant's value, its distance from the resolvent's, and its two degrees."""

    value: Estimate
    gap: float
    degrees: tuple[int, int]


def _denominator(terms: np.ndarray, degree: int) -> np.ndarray | None:
    """The q with q₀ = 1 whose product with the series has no term among the last `degree`; None if it is not unique."""
    if degree == 0:
        return np.ones(1)
    products = toeplitz(terms, np.zeros(degree + 1))[-degree:]
    try:
        with own_warnings("error", LinAlgWarning):
            return np.append(1, solve(products[:, 1:], -products[:, 0]))
    except (np.linalg.LinAlgError, LinAlgWarning):
        return None


class FigureSeries:
    """Σ coefficients[m] εᵐ"""

    def __init__(
        self,
        coefficients: np.ndarray,
        errors: Callable[[], np.ndarray],
        inside_radius: Callable[[float], float],
        exact: Callable[[float], Estimate],
    ) -> None:
        self._terms = coefficients
        self._errors = errors
        self._inside_radius = inside_radius
        self._exact = exact

    @property
    def coefficients(self) -> Estimate:
        """The terms, each with its error."""
        return with_error(self._terms, self.errors)

    @property
    def errors(self) -> np.ndarray:
        """An estimate of each coefficient's error: how much it moves when the truncation shrinks by a fifth."""
        return self._found_errors.copy()

    @functools.cached_property
    def _found_errors(self) -> np.ndarray:
        return self._errors()

    def partial_sum(self, eps: float) -> Estimate:
        """The sum of all the terms here. Its error is against the model at `eps`. It refuses outside the radius."""
        eps = self._inside_radius(eps)
        return self._against_the_model(polyval(eps, self._terms).item(), eps)

    def _against_the_model(self, value: complex, eps: float) -> Estimate:
        try:
            exact = self._exact(eps)
        except (UnstableError, ConvergenceError):
            return with_error(value, math.inf)
        return with_error(value, abs(value - exact) + exact.error)

    def pade(self, eps: float, denominator: int | None = None) -> Approximant:
        """The Padé approximant that uses all the terms, by default with half, up to 20, in its denominator.

        The degree of the denominator is lowered while the terms do not determine it.
        """
        eps = checked_eps(eps)
        order = len(self._terms) - 1
        degree = min(order // 2, 20) if denominator is None else validation.whole("denominator", denominator, 0, order)
        sizes = np.abs(self._terms)
        # In a unit of ε where the terms are alike in size, the equations are as well scaled as they can be.
        unit = (sizes[0] / sizes[-1]) ** (1 / order) if order and sizes[-1] > sizes[0] > 0 else 1.0
        terms = self._terms * unit ** np.arange(order + 1)
        while (bottom := _denominator(terms, degree)) is None:
            degree -= 1
        top = np.convolve(terms, bottom)[: order - degree + 1]
        with np.errstate(all="ignore"):  # at a pole of the approximant the gap says all there is to say
            value = np.divide(polyval(eps / unit, top), polyval(eps / unit, bottom)).item()
        return Approximant(
            self._against_the_model(value, eps), float(abs(value - self._exact(eps))), (order - degree, degree)
        )

    def __repr__(self) -> str:
        terms = zip(self._terms, self.errors, strict=True)
        rows = [
            [str(m), shown(value, error, 10, is_signed=True), shown_error(error)]
            for m, (value, error) in enumerate(terms)
        ]
        return aligned([["order", "coefficient", "error"], *rows], left=0)
