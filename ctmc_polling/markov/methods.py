"""The interface of a method for an irreducible chain, and the two direct methods."""

import functools
import math
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import dense, residuals
from ctmc_polling.markov.coarsening import Grid
from ctmc_polling.markov.hierarchy import by_target

ROUNDING = 1e-15
# Below this, a probability counts in the error norm by its absolute error only.
NEGLIGIBLE = 1e-26
# A linear solve that has got this far may stop short of its `tol`, once its progress slows.
LEAST_LINEAR_ERROR = 1e-10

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


class _Lent:
    """Factors that a thread of their own makes, so that Ctrl-C can leave it. SciPy frees them only on that thread."""

    def __init__(self, make: Callable[[], Any]) -> None:
        outcome: list[Any] = []
        self._outcome, is_made, is_dropped = outcome, threading.Event(), threading.Event()

        def keep(tasks: list[Callable[[], Any]]) -> None:
            try:
                outcome.append(tasks.pop()())  # the matrix goes with its task
            except Exception as failure:
                outcome.append(failure)
            is_made.set()
            is_dropped.wait()
            outcome.clear()

        def drop() -> None:
            is_dropped.set()
            if is_made.is_set() and keeper is not threading.current_thread():
                keeper.join()

        keeper = threading.Thread(target=keep, args=([make],), daemon=True)
        keeper.start()
        weakref.finalize(self, drop)
        is_made.wait()
        if isinstance(outcome[0], Exception):
            raise outcome.pop()

    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
        return self._outcome[0].solve(rhs, trans)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._outcome[0], name)


def factorise(matrix: sp.sparray) -> Any:
    """SuperLU without pivoting, which an M-matrix does not need and which would spoil the ordering."""
    matrix = sp.csc_array(matrix)
    degrees = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=matrix.shape[0])
    # Minimum degree takes quadratic time on a hub, which COLAMD sets aside.
    ordering = "COLAMD" if degrees.max() > 30 * math.sqrt(len(degrees)) + 1000 else "MMD_AT_PLUS_A"
    run = functools.partial(splu, matrix, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return _Lent(run) if len(degrees) > 20_000 else run()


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
        def correction(x: np.ndarray | None) -> np.ndarray:
            change = self._factors.solve(source if x is None else source + residuals.imbalance(*self._rates, x))
            return change - change.sum() * self.pi

        return _refined(correction, 1.0, tol)

    def potential(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        def correction(h: np.ndarray | None) -> np.ndarray:
            change = self._factors.solve(reward if h is None else reward + residuals.drift(*self._rates, h), "T")
            return change - self.pi @ change

        return _refined(correction, weights, tol)


def _refined(
    correction: Callable[[np.ndarray | None], np.ndarray], weights: np.ndarray | float, tol: float
) -> np.ndarray:
    x, previous = correction(None), math.inf
    while True:
        x += (change := correction(x))
        size, whole = (float(np.linalg.norm(vector * weights)) for vector in (change, x))
        is_falling = size < previous / 2
        if size <= (tol if is_falling else max(tol, LEAST_LINEAR_ERROR)) * whole:
            return x
        if not is_falling:
            raise ConvergenceError("sparse LU lost too many digits in a linear solve.")
        previous = size
