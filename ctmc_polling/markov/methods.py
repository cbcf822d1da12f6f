"""The interface of a method for an irreducible chain."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.grid import Grid

ROUNDING = 1e-15
# Below this, a probability counts in the error norm by its absolute error only.
NEGLIGIBLE = 1e-26
# A linear solve that has got this far may stop short of its `tol`, once its progress slows.
LEAST_LINEAR_ERROR = 1e-10

Importance = Callable[[np.ndarray], np.ndarray]


class StationaryMethod:
    """A stationary vector `pi` with an estimate of its `error`.

    The error is the norm sqrt(Σ g δ² / π), where g >= 1 is each state's importance. By Cauchy-Schwarz
    it is at least Σ |δ|, and at least the relative error of the mean of any f with f / E f <= g.
    """

    name: str
    pi: np.ndarray
    error = math.inf
    iterations = 0
    # Whether `error` could overlook that the parts of a nearly decomposable chain have the wrong masses.
    may_miss_metastability = False

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        self.importance = importance

    def refine(self, tol: float) -> None:
        """Iterate until the error is at most `tol`, or until it stops falling."""

    def left_poisson(self, source: np.ndarray, tol: float) -> np.ndarray:
        """A solution x of x Q = −source, for a source that sums to zero, to the relative error `tol`."""
        raise NotImplementedError

    def right_poisson(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        """A solution h of Q h = −reward, for a reward with mean zero, to `tol` in the norm |weights · h|."""
        raise NotImplementedError

    def norm_weights(self, pi: np.ndarray) -> np.ndarray:
        return np.sqrt(self.importance(pi) / np.maximum(pi, NEGLIGIBLE))
