"""The three methods for an irreducible chain, behind one interface."""

import functools
import math
import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import dense, kernels, residuals
from ctmc_polling.markov.coarsening import Grid
from ctmc_polling.markov.hierarchy import Hierarchy, by_target
from ctmc_polling.markov.krylov import Krylov
from ctmc_polling.markov.runtime import HUGE, progress
from ctmc_polling.markov.team import in_ranges, interruptible

ROUNDING = 1e-15
# Below this, a probability counts in the error norm by its absolute error only.
NEGLIGIBLE = 1e-26
SHORT_RESTART, RESTART, LONG_RESTART = 3, 12, 40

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
        self.importance = importance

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
        self._generator, self.pi = generator, dense.gth(generator.toarray())
        self.error = ROUNDING * math.sqrt(len(self.pi) * (self.importance(self.pi) @ self.pi))

    def excess(self, source: np.ndarray, tol: float) -> np.ndarray:
        return source @ self._inverse

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        return self._inverse @ reward

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return dense.pinned_inverse(self._generator.toarray(), self.pi)


def lu_fits(size: int, cross_section: float, memory: float) -> bool:
    """Whether the factors of a chain of this shape are likely to fit in memory, and in minutes."""
    return cross_section <= 5000 and 30 * size * min(cross_section, 4 * math.sqrt(cross_section)) < memory


def factorise(matrix: sp.sparray) -> "splu":
    """SuperLU without pivoting, which an M-matrix does not need and which would spoil the ordering."""
    matrix = sp.csc_array(matrix)
    degrees = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=matrix.shape[0])
    # Minimum degree takes quadratic time on a hub, which COLAMD sets aside.
    ordering = "COLAMD" if degrees.max() > 30 * math.sqrt(len(degrees)) + 1000 else "MMD_AT_PLUS_A"
    run = functools.partial(splu, matrix, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return interruptible(run) if len(degrees) > 20_000 else run()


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
    """GMRES, preconditioned by cycles over a hierarchy that is weighed anew as the iterate moves.

    It keeps no reference to the generator, and builds the coarser levels only when it first refines.
    """

    name = "multilevel"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(generator, grid, importance)
        self.hierarchy, self._has_grid = Hierarchy(generator, grid), grid is not None
        self._flows = self._scale = np.empty(0)
        self._setbacks, self._amplification, self._drift = 0, 1.0, math.inf
        self._turn = threading.Lock()  # the levels have one set of work vectors

    def _times(self, out: np.ndarray | None = None) -> np.ndarray:
        """The probabilities that the flows stand for, in the generator's order. The flows get the same scale."""
        fine, times = self.hierarchy.fine, np.empty(self.hierarchy.fine.size) if out is None else out
        factor = 1 / sum(in_ranges(kernels.total_time, fine.size, self._flows, fine.leaving_rates))
        in_ranges(kernels.spread_times, fine.size, self._flows, fine.leaving_rates, fine.states, factor, times)
        return times

    def _settle(self) -> None:
        """Run nonlinear cycles until the bulk stays put, since GMRES needs weights of the right size."""
        times = self._times()
        for _ in range(12):
            self.hierarchy.improve(self._flows)
            before, times = times, self._times()
            self.iterations += 1
            before -= times
            if np.abs(before, out=before).sum() < 0.2:
                break
        self._drift = math.inf

    def _reweigh(self, krylov: Krylov, work: np.ndarray) -> None:
        self.hierarchy.freeze(self._flows)
        self._scale = krylov.scale = np.empty(0)  # its memory is needed
        fine, self._scale = self.hierarchy.fine, self.importance(self._times(work))
        given = self._flows, fine.leaving_rates, fine.states, self._scale, NEGLIGIBLE
        in_ranges(kernels.norm_scale, fine.size, *given, work)
        self._scale[:], self._drift = work, 0.0

    def _steps(self, is_long: bool) -> int:
        """The length of a restart. On a huge chain it is short, to spare memory."""
        return (SHORT_RESTART, RESTART, LONG_RESTART)[is_long + (self.hierarchy.fine.size < HUGE)]

    def refine(self, tol: float) -> None:
        if self.error <= tol:
            return
        if not len(self._flows):
            self._flows = self.hierarchy.first_guess()
            for _ in range(3):
                self.hierarchy.fine.smooth(self._flows)
            self.hierarchy.coarsen(self._flows)
            self._settle()
        self._iterate(tol)
        self.pi = self._times()

    def _iterate(self, tol: float) -> None:
        hierarchy, best, idle_restarts = self.hierarchy, math.inf, 0
        krylov, work = Krylov(self._steps(self._setbacks > 0), hierarchy.fine.size), np.empty(hierarchy.fine.size)
        while True:
            if is_rough := self._drift > 0.01:
                self._reweigh(krylov, work)
            krylov.scale, work[:] = self._scale, self._flows
            krylov.ignore(work)
            # Only a correction from an exact residual may vouch for the result.
            hierarchy.cycle(work, hierarchy.fine.imbalance(self._flows), from_zero=True)
            start = krylov.begin(work)
            self.iterations += 1
            progress.info("%s states: cycle %d, correction %.1e", f"{len(work):,}", self.iterations, start)
            idle_restarts = 0 if start < best / 3 else idle_restarts + 1
            best = min(best, start)
            self.error = math.inf if is_rough else self._error(start, self._amplification)
            if self.error <= tol or (idle_restarts and start < 30 * ROUNDING and not is_rough):
                return
            if idle_restarts < 4:
                self._restart(krylov, work, start, tol)
            elif self._change_tactics():
                best, idle_restarts, krylov = math.inf, 0, Krylov(self._steps(True), len(work))
            else:
                return

    def _restart(self, krylov: Krylov, work: np.ndarray, start: float, tol: float) -> None:
        def is_enough(residual: float, amplification: float) -> bool:
            # Far from the solution the weights are the bottleneck, so they are renewed early.
            if start > 1e-2 and residual < start / 1000:
                return True
            return residual < ROUNDING or self._error(residual, max(amplification, self._amplification)) < 0.8 * tol

        restart = krylov.solve(self.hierarchy.cycle, work, is_enough)
        self.iterations += restart.steps
        self._drift += restart.change
        # What was seen under weights far from the solution says nothing of the present operator.
        self._amplification = 1.0 if restart.change > 1 else max(restart.amplification, self._amplification / 2)
        self._flows += work
        in_ranges(kernels.rescale, len(work), self._flows, 1.0)
        if restart.change > 0.1:
            self.hierarchy.improve(self._flows)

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
        fine, times = self.hierarchy.fine, 1 / self.hierarchy.fine.leaving_rates
        with self._turn:
            flows = self._solve(self.hierarchy.cycle, fine.imbalance, source[fine.states], self._flows, times, tol)
        return self._in_given_order(flows * times)

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        fine, cycle = self.hierarchy.fine, self.hierarchy.cycle_adjoint
        per_jump, drift = reward[fine.states] / fine.leaving_rates, functools.partial(residuals.drift, *fine.jumps)
        with self._turn:
            h = self._solve(cycle, drift, per_jump, np.ones(fine.size), weights[fine.states], tol)
        return self._in_given_order(h)

    def _in_given_order(self, values: np.ndarray) -> np.ndarray:
        ordered = np.empty(len(values))
        ordered[self.hierarchy.fine.states] = values
        return ordered

    def _solve(
        self, cycle: Cycle, product: Cycle, rhs: np.ndarray, null: np.ndarray, scale: np.ndarray, tol: float
    ) -> np.ndarray:
        x, work, residual, size = np.zeros(len(rhs)), np.empty(len(rhs)), rhs, 0.0
        for attempt in range(30):
            if attempt in (0, 6):
                krylov = Krylov(self._steps(attempt > 0), len(rhs))
                krylov.scale, work[:] = scale, null
                krylov.ignore(work)
            cycle(work, residual, from_zero=True)
            start = krylov.begin(work)
            enough = tol * (size or start)
            restart = krylov.solve(cycle, work, lambda left, gain, enough=enough: left * gain <= enough)  # type: ignore[misc]
            x += work
            size = krylov.length(x)
            if restart.residual * restart.amplification <= tol * size:
                return x
            residual = rhs + product(x)
        raise ConvergenceError("a linear solve on the multilevel hierarchy stalled.")
