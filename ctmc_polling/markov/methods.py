"""The three methods for an irreducible chain, behind one interface."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import dense, kernels, residuals
from ctmc_polling.markov.coarsening import Grid
from ctmc_polling.markov.hierarchy import Hierarchy, by_target
from ctmc_polling.markov.krylov import gmres, length, without, workspace
from ctmc_polling.markov.runtime import progress

ROUNDING = 1e-15
# Below this, a probability counts in the error norm by its absolute error only.
NEGLIGIBLE = 1e-26
RESTART, LONG_RESTART = 14, 40

Cycle = Callable[..., np.ndarray]
Importance = Callable[[np.ndarray], np.ndarray]


class Method:
    """A stationary vector `pi` with an estimate of its `error`.

    The error is the norm sqrt(Σ g δ² / π), where g >= 1 is each state's importance. By Cauchy-Schwarz
    it is at least Σ |δ|, and at least the relative error of the mean of any f with f / E f <= g.
    """

    name: str
    pi: np.ndarray
    error = math.inf
    iterations = 0

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        self.generator, self.importance = generator, importance

    def refine(self, tol: float) -> None:
        """Iterate until the error is at most `tol`, or until it stops falling."""

    def excess(self, source: np.ndarray, tol: float) -> np.ndarray:
        """A solution x of x Q = −source, for a source that sums to zero, to the relative error `tol`."""
        raise NotImplementedError

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        """A solution h of Q h = −reward, for a reward with mean zero, to `tol` in the norm |weights · h|."""
        raise NotImplementedError

    def norm_weights(self, pi: np.ndarray) -> np.ndarray:
        return np.sqrt(self.importance(pi) / np.maximum(pi, NEGLIGIBLE))


class Gth(Method):
    name = "gth"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(generator, grid, importance)
        self.pi = dense.gth(generator.toarray())
        self.error = ROUNDING * math.sqrt(len(self.pi) * (self.importance(self.pi) @ self.pi))

    def excess(self, source: np.ndarray, tol: float) -> np.ndarray:
        return source @ self._inverse

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        return self._inverse @ reward

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return dense.pinned_inverse(self.generator.toarray(), self.pi)


def lu_fits(size: int, cross_section: float, memory: float) -> bool:
    """Whether the factors of a chain of this shape are likely to fit in memory, and in minutes."""
    return cross_section <= 5000 and 30 * size * min(cross_section, 4 * math.sqrt(cross_section)) < memory


def factorise(matrix: sp.sparray) -> "splu":
    """SuperLU without pivoting, which an M-matrix does not need and which would spoil the ordering."""
    matrix = sp.csc_array(matrix)
    degrees = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=matrix.shape[0])
    # Minimum degree takes quadratic time on a hub, which COLAMD sets aside.
    ordering = "COLAMD" if degrees.max() > 30 * math.sqrt(len(degrees)) + 1000 else "MMD_AT_PLUS_A"
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


class SparseLu(Method):
    """LU with one likely state pinned, then refinement on exact residuals, which exposes lost digits."""

    name = "sparse-lu"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(generator, grid, importance)
        self._rates, leaving = by_target(generator), -generator.diagonal()
        pin = 0
        for _ in range(4):
            # An extra leak at the pin makes the matrix regular, and carries nothing if x Q = −b can hold.
            leak = np.zeros(len(leaving))
            leak[pin] = leaving[pin]
            try:
                self._factors = factorise((sp.diags_array(leak) - generator).T)
                vector = np.abs(self._factors.solve(leak))
            except RuntimeError:  # a pivot cancelled: the pin is too rare. A slow leak everywhere finds a better.
                vector = factorise((sp.diags_array(1e-9 * leaving) - generator).T).solve(leaving)
                pin = int(np.argmax(vector * leaving))
                continue
            flows = np.nan_to_num(vector) / np.nan_to_num(vector).max() * leaving
            if np.isfinite(vector).all() and flows[pin] >= 1e-4 * flows.max():
                self.pi = vector / vector.sum()
                return
            pin = int(np.argmax(flows))
        raise ConvergenceError("sparse LU lost all its digits")

    def refine(self, tol: float) -> None:
        previous = math.inf
        while self.error > ROUNDING * 100 and self.iterations < 30:
            correction = self._factors.solve(residuals.imbalance(*self._rates, self.pi))
            correction -= correction.sum() * self.pi
            size = float(np.linalg.norm(correction * self.norm_weights(self.pi)))
            self.pi = np.maximum(self.pi + correction, 0)
            self.pi /= self.pi.sum()
            self.iterations += 1
            if not size < previous / 2:  # only rounding may stop the fall
                self.error = 2 * size + ROUNDING if size < 1e-12 else math.inf
                return
            self.error, previous = 2 * size + ROUNDING, size

    def excess(self, source: np.ndarray, tol: float) -> np.ndarray:
        x = self._factors.solve(source)
        return x + self._factors.solve(source + residuals.imbalance(*self._rates, x))

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        h = self._factors.solve(reward, "T")
        return h + self._factors.solve(reward + residuals.drift(*self._rates, h), "T")


class Multilevel(Method):
    """GMRES, preconditioned by cycles over a hierarchy that is weighed anew as the iterate moves."""

    name = "multilevel"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(generator, grid, importance)
        self.hierarchy = hierarchy = Hierarchy(generator, grid)
        self._flows = hierarchy.first_guess()
        for _ in range(3):
            hierarchy.fine.smooth(self._flows)
        hierarchy.coarsen(self._flows)
        self._has_grid = grid is not None
        self._setbacks = 0
        self._amplification = 1.0
        self._settle()

    def _normalise(self) -> None:
        times = self._flows / self.hierarchy.leaving_rates
        total = times.sum()
        self._flows /= total
        times /= total
        self.pi = np.take(times, self.hierarchy.places)

    def _settle(self) -> None:
        """Run nonlinear cycles until the bulk stays put, since GMRES needs weights of the right size."""
        self._normalise()
        for _ in range(12):
            before = self.pi
            self.hierarchy.improve(self._flows)
            self._normalise()
            self.iterations += 1
            if np.abs(self.pi - before).sum() < 0.2:
                break
        self._drift = math.inf

    def refine(self, tol: float) -> None:
        hierarchy = self.hierarchy
        best, idle_restarts = math.inf, 0
        basis = workspace(LONG_RESTART if self._setbacks else RESTART, hierarchy.fine.size)
        while self.error > tol:
            is_rough = self._drift > 0.01
            if is_rough:
                hierarchy.freeze(self._flows)
                self._scale = np.take(self.norm_weights(self.pi), hierarchy.states) / hierarchy.leaving_rates
                self._drift = 0.0
                rhs = hierarchy.cycle(self._flows.copy()) - self._flows
            else:  # the same correction, from an exact residual, which alone may vouch for the result
                rhs = hierarchy.cycle(None, residuals.imbalance(*hierarchy.fine.jumps, self._flows))
            null = _unit(self._flows * self._scale)
            rhs = without(rhs * self._scale, null)
            start = length(rhs)
            self.iterations += 1
            progress.info("%s states: cycle %d, correction %.1e", f"{len(rhs):,}", self.iterations, start)
            idle_restarts = 0 if start < best / 3 else idle_restarts + 1
            best = min(best, start)
            self.error = math.inf if is_rough else self._error(start, self._amplification)
            if self.error <= tol or (idle_restarts and start < 30 * ROUNDING and not is_rough):
                return
            if idle_restarts < 4:
                self._restart(rhs, null, basis, start, tol)
            elif self._change_tactics():
                best, idle_restarts, basis = math.inf, 0, workspace(LONG_RESTART, hierarchy.fine.size)
            else:
                return

    def _restart(self, rhs: np.ndarray, null: np.ndarray, basis: np.ndarray, start: float, tol: float) -> None:
        def is_enough(residual: float, amplification: float) -> bool:
            # Far from the solution the weights are the bottleneck, so they are renewed early.
            if start > 1e-2 and residual < start / 1000:
                return True
            return residual < ROUNDING or self._error(residual, max(amplification, self._amplification)) < 0.8 * tol

        restart = gmres(_scaled(self.hierarchy.cycle, self._scale), rhs, null, basis, is_enough)
        self.iterations += restart.steps
        change = length(restart.solution)
        self._drift += change
        # What was seen under weights far from the solution says nothing of the present operator.
        self._amplification = 1.0 if change > 1 else max(restart.amplification, self._amplification / 2)
        self._flows += restart.solution / self._scale
        np.maximum(np.abs(self._flows, out=self._flows), kernels.TINY, out=self._flows)
        if change > 0.1:
            self.hierarchy.improve(self._flows)
        self._normalise()

    @staticmethod
    def _error(correction: float, amplification: float) -> float:
        return 3 * correction * amplification + ROUNDING

    def _change_tactics(self) -> bool:
        """After a stall, coarsen by the better flows now known and restart less often; then drop the grid."""
        self._setbacks += 1
        if self._setbacks > 2 + self._has_grid:
            return False
        self.hierarchy.coarsen(self._flows, use_grid=self._setbacks != 2)
        self._settle()
        return True

    def excess(self, source: np.ndarray, tol: float) -> np.ndarray:
        hierarchy, times = self.hierarchy, 1 / self.hierarchy.leaving_rates
        flows = self._solve(hierarchy.cycle, residuals.imbalance, source[hierarchy.states], self._flows, times, tol)
        return (flows * times)[hierarchy.places]

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        hierarchy = self.hierarchy
        per_jump, scale = reward[hierarchy.states] / hierarchy.leaving_rates, weights[hierarchy.states]
        h = self._solve(hierarchy.cycle_adjoint, residuals.drift, per_jump, np.ones(len(reward)), scale, tol)
        return h[hierarchy.places]

    def _solve(
        self, cycle: Cycle, product: Cycle, rhs: np.ndarray, null: np.ndarray, scale: np.ndarray, tol: float
    ) -> np.ndarray:
        null, x, residual = _unit(null * scale), np.zeros(len(rhs)), rhs
        for attempt in range(30):
            if attempt in (0, 6):
                basis = workspace(LONG_RESTART if attempt else RESTART, len(rhs))
            correction = without(cycle(None, residual) * scale, null)
            size = length(x * scale) or length(correction)
            restart = gmres(
                _scaled(cycle, scale),
                correction,
                null,
                basis,
                lambda left, gain, size=size: left * gain <= tol * size,  # type: ignore[misc]
            )
            x += restart.solution / scale
            if restart.residual * restart.amplification <= tol * length(x * scale):
                return x
            residual = rhs + product(*self.hierarchy.fine.jumps, x)
        raise ConvergenceError("a linear solve on the multilevel hierarchy stalled.")


def _scaled(cycle: Cycle, scale: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A cycle on vectors that are scaled so that their norm is the Euclidean one."""

    def propagate(vector: np.ndarray) -> np.ndarray:
        result = cycle(vector / scale)
        result *= scale
        return result

    return propagate


def _unit(vector: np.ndarray) -> np.ndarray:
    vector /= np.abs(vector).max()
    return vector / length(vector)
