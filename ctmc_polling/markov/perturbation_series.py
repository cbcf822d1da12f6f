"""The stationary vector of G0 + ε G1 as a series in ε, where G0 may have many closed classes.

Section 7.1 of Saxena et al., after Altman, Avrachenkov and Núñez-Queija. Transient states of G0 are
allowed: W then holds the probabilities of ending in each class, and the formulas keep their form.
"""

import functools
import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse import linalg

from ctmc_polling.errors import ConvergenceError, ModelError
from ctmc_polling.markov import residuals
from ctmc_polling.markov.deviation import Deviation, as_operator, dense_rows
from ctmc_polling.markov.generators import checked_generator, closed_classes, off_diagonal, with_diagonal
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.radius import RadiusByIteration, radius_by_squaring
from ctmc_polling.markov.stationary_solver import StationarySolver
from ctmc_polling.runtime import progress, usable_memory

DENSE_STATES = 300  # up to which U is formed, at one product for each row
HIGHEST_ORDER = 1000
TOLERANCE = 1e-10  # the total error that `at` promises


def singular_perturbation(G0: "ArrayLike | sp.sparray", G1: "ArrayLike | sp.sparray") -> "Expansion":
    """Expand the stationary vector of G0 + ε G1. G1 may lower a rate of G0, but not make one negative.

    Parameters
    ----------
    G0, G1 : dense or sparse matrix
        G0 is a generator, and may have several closed classes.

    Returns
    -------
    expansion
        With `coefficient(m)`, `series(eps, order)`, `radius` and `at(eps)`.

    Raises
    ------
    ModelError
        If a matrix is no generator.

    Examples
    --------
    >>> expansion = cp.markov.singular_perturbation(np.zeros((2, 2)), [[-1, 1], [3, -3]])
    >>> expansion.coefficient(0).round(9).tolist()
    [0.75, 0.25]
    """
    base = checked_generator(G0, "G0")
    return Expansion(base, checked_generator(G1, "G1", base))


def checked_eps(eps: object) -> float:
    if isinstance(eps, bool) or not isinstance(eps, numbers.Real) or not 0 < float(eps) < math.inf:
        raise ModelError(f"eps must be a positive, finite number, not {eps!r}. The limit at 0 is coefficient(0).")
    return float(eps)


def checked_order(order: object) -> int:
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or not 0 <= int(order) <= HIGHEST_ORDER:
        raise ModelError(f"the order must be a whole number from 0 to {HIGHEST_ORDER}, not {order!r}.")
    return int(order)


class Expansion:
    """π(ε) = Σ εᵐ π⁽⁰⁾ Uᵐ (7.15), with Γ = V G1 W (7.8) and U = G1 H (I + G1 W Φ V) (7.16).

    H and Φ are the deviation matrices of G0 and Γ. They and U are operators, and are never formed.
    """

    def __init__(self, G0: sp.csr_array, G1: sp.csr_array, grid: Grid | None = None) -> None:
        self.G0 = G0
        self.G1 = G1
        self._size = G0.shape[0]
        self._fast = Deviation(G0, grid)
        self.V, self.W = self._fast.V, self._fast.W
        self.Gamma = with_diagonal(off_diagonal(self.V @ off_diagonal(G1) @ self.W))
        firsts = self.V.indices[self.V.indptr[:-1]]
        if (slow_classes := closed_classes(self.Gamma)).max() > 0:
            one, other = (firsts[np.argmax(slow_classes == number)] for number in (0, 1))
            raise ModelError(
                f"the aggregated generator Gamma has {slow_classes.max() + 1} closed classes: at first order "
                f"in eps, states {one} and {other} never reach each other. The series needs a single one. "
                "If they connect at a higher order, use stationary(G0 + eps * G1)."
            )
        self._slow = Deviation(self.Gamma, grid and grid.part(firsts))
        self._coefficients = [self._slow.V.toarray()[0] @ self.V]
        self.H, self.Phi = self._fast.operator, self._slow.operator
        self.U = as_operator(self._size, self._times_u, self._u_times)

    def coefficient(self, m: int) -> np.ndarray:
        """The vector π⁽ᵐ⁾ = π⁽⁰⁾ Uᵐ."""
        m = checked_order(m)
        while len(self._coefficients) <= m:
            if np.abs(self._coefficients[-1]).max() > 1e120:
                raise ConvergenceError(f"the coefficients pass 1e120 at order {len(self._coefficients)}. Stop earlier.")
            progress.info("%s states: coefficient %d", f"{self._size:,}", len(self._coefficients))
            self._coefficients.append(self._times_u(self._coefficients[-1]))
        return self._coefficients[m].copy()

    def series(self, eps: float, order: int) -> np.ndarray:
        """The partial sum up to εᵐ with m = `order`. It refuses outside the radius."""
        eps = self.inside_radius(eps)
        order = checked_order(order)
        total = np.asarray(self.coefficient(order))
        for m in reversed(range(order)):
            total = self._coefficients[m] + eps * total
        return total

    @functools.cached_property
    def radius(self) -> float:
        """1 / the spectral radius of U on the recurrent states, where the coefficients live, to half a percent."""
        if self._size > DENSE_STATES:
            return self._iteration.radius()
        is_recurrent = closed_classes(self._links()) >= 0
        return radius_by_squaring(self._dense_u[np.ix_(is_recurrent, is_recurrent)])

    def at(self, eps: float) -> Any:
        """The resolvent π⁽⁰⁾ (I − εU)⁻¹ (7.19), which holds outside the radius too.

        It is held against a direct solve, and raises ConvergenceError if it is off by more than 1e-10.
        """
        eps = checked_eps(eps)
        direct = StationarySolver(
            checked_generator(with_diagonal(off_diagonal(self.G0 + eps * self.G1)), "G0 + eps·G1")
        )
        direct.refine(TOLERANCE / 10)
        return self._resolvent(eps, direct.pi, np.ones(self._size), TOLERANCE - direct.report.error)[0]

    def __repr__(self) -> str:
        return f"<expansion on {self._size:,} states, in {self.Gamma.shape[0]:,} classes at eps = 0>"

    def inside_radius(self, eps: float) -> float:
        eps = checked_eps(eps)
        is_inside = self._iteration.exceeds(eps) if self._size > DENSE_STATES else eps < self.radius
        if not is_inside:
            raise ConvergenceError(
                f"the series diverges at eps = {eps:g}: its radius of convergence is {self.radius:.4g}. "
                f"Use .at({eps:g}), which holds there too."
            )
        return eps

    def _links(self) -> sp.csr_array:
        """Positive wherever G0 + ε G1 has a jump, for small ε > 0."""
        return off_diagonal(abs(self.G0) + abs(self.G1))

    @functools.cached_property
    def _iteration(self) -> RadiusByIteration:
        return RadiusByIteration(self._times_u, self._coefficients[0], self._links())

    def _completed(self, x: np.ndarray) -> np.ndarray:
        """x (I + G1 W Φ V): add what keeps the flows between the classes in balance."""
        return x + self._slow.left(x @ self.G1 @ self.W) @ self.V

    def _times_u(self, x: np.ndarray) -> np.ndarray:
        return self._completed(self._fast.left(x @ self.G1))

    def _u_times(self, f: np.ndarray) -> np.ndarray:
        return self.G1 @ self._fast.right(f + self.G1 @ (self.W @ self._slow.right(self.V @ f)))

    @functools.cached_property
    def _dense_u(self) -> np.ndarray:
        return dense_rows(self._times_u, self._size)

    def resolvent_of(self, eps: float, rhs: np.ndarray, tol: float) -> np.ndarray:
        """rhs (I − εU)⁻¹"""
        if self._size <= DENSE_STATES:
            return np.linalg.lstsq(np.eye(self._size) - eps * self._dense_u.T, rhs, rcond=1e-18)[0]
        progress.info("%s states: the resolvent at eps = %g", f"{self._size:,}", eps)
        operator = linalg.LinearOperator(self.U.shape, lambda x: x - eps * self._times_u(x), dtype=float)
        restart = int(np.clip(usable_memory() // (32 * self._size), 20, 600))
        return linalg.gmres(operator, rhs, rtol=tol, restart=restart, maxiter=1)[0]

    def _resolvent(self, eps: float, direct: np.ndarray, weights: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
        """The resolvent, and its weighted distance from the directly computed vector, which only judges it."""
        pi = self.resolvent_of(eps, self._coefficients[0], 1e-13)
        earlier = math.inf
        while True:
            law = np.maximum(pi, 0) / np.maximum(pi, 0).sum()
            gap = float(np.abs(law - direct) @ weights)
            if gap <= tol:
                return law, gap
            if not gap < earlier / 2:
                raise ConvergenceError(
                    f"the resolvent at eps = {eps:g} stays {gap:.1e} away from a direct solve. Its linear system "
                    "is too ill-conditioned, as happens far outside the radius of convergence. Solve the chain "
                    "directly instead."
                )
            # Where εU is large, rounding is amplified. Refine by the deviation matrix of G0 + εG1:
            # it is [H (I + G1 W Φ V) + W Φ V / ε] (I − εU)⁻¹, on vectors that sum to zero.
            defect = residuals.imbalance(*residuals.by_target(self.G0 + eps * self.G1), pi)
            spread = self._completed(self._fast.left(defect)) + self._slow.left(defect @ self.W) @ self.V / eps
            pi = pi + self.resolvent_of(eps, spread, 1e-8)
            earlier = gap
