"""Grassmann-Taksar-Heyman elimination, for tiny chains and for the coarsest level."""

import numpy as np
from scipy.linalg import solve_triangular

from ctmc_polling.markov import kernels


def gth(rates: np.ndarray) -> np.ndarray:
    """The stationary vector of an irreducible chain. The diagonal of `rates` is ignored."""
    work = np.array(rates, order="C")
    vector = kernels.eliminated_balance(work, kernels.eliminate(work))
    return vector / vector.sum()


def pinned_inverse(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """N such that x = b N solves x Q = −b, and h = N f solves Q h = −f, where there are solutions.

    N[i, j] is the time in j, from i, before the heaviest state is hit. Pinning a rare state instead
    would bury a solution under a huge multiple of the stationary vector.
    """
    order = np.argsort(weights)
    work = np.ascontiguousarray(rates[np.ix_(order, order)])
    pivots = kernels.eliminate(work)[:-1]
    inverse = np.zeros_like(work)
    if len(pivots):
        factors = -work[:-1, :-1]
        np.fill_diagonal(factors, pivots)
        lower_inverse = solve_triangular(factors, np.eye(len(pivots)), lower=True, check_finite=False)
        free = solve_triangular(factors, lower_inverse, unit_diagonal=True, check_finite=False)
        inverse[np.ix_(order[:-1], order[:-1])] = free
    return inverse
