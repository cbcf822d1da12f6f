"""Grassmann-Taksar-Heyman elimination, for tiny chains and for the coarsest level."""

import numpy as np
from scipy.linalg import solve_triangular

from ctmc_polling.markov.runtime import kernel


def gth(rates: np.ndarray) -> np.ndarray:
    """The stationary vector of an irreducible chain. The diagonal of `rates` is ignored."""
    work = np.array(rates, order="C")
    vector = _eliminated_balance(work, _eliminate(work))
    return vector / vector.sum()


def pinned_inverse(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """N such that x = b N solves x Q = −b, and h = N f solves Q h = −f, where there are solutions.

    N[i, j] is the time in j, from i, before the heaviest state is hit. Pinning a rare state instead
    would bury a solution under a huge multiple of the stationary vector.
    """
    order = np.argsort(weights)
    work = np.ascontiguousarray(rates[np.ix_(order, order)])
    pivots = _eliminate(work)[:-1]
    inverse = np.zeros_like(work)
    if len(pivots):
        factors = -work[:-1, :-1]
        np.fill_diagonal(factors, pivots)
        lower_inverse = solve_triangular(factors, np.eye(len(pivots)), lower=True, check_finite=False)
        free = solve_triangular(factors, lower_inverse, unit_diagonal=True, check_finite=False)
        inverse[np.ix_(order[:-1], order[:-1])] = free
    return inverse


@kernel
def _eliminate(rates: np.ndarray) -> np.ndarray:
    """Grassmann-Taksar-Heyman elimination in place. Each pivot is a sum, so nothing cancels."""
    size = len(rates)
    pivots = np.zeros(size)
    for k in range(size - 1):
        onward = rates[k, k + 1 :]
        pivot = 0.0
        for j in range(len(onward)):
            pivot += onward[j]
        pivots[k] = pivot = max(pivot, 1e-300)
        for j in range(len(onward)):
            onward[j] /= pivot
        for i in range(k + 1, size):
            into, row = rates[i, k], rates[i, k + 1 :]
            if into != 0:
                for j in range(len(row)):
                    row[j] += into * onward[j]
    return pivots


@kernel
def _eliminated_balance(rates: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """The stationary vector after `_eliminate`, scaled so that its largest entry is 1."""
    size = len(rates)
    vector = np.zeros(size)
    vector[size - 1] = 1.0
    for k in range(size - 2, -1, -1):
        inflow = 0.0
        for i in range(k + 1, size):
            inflow += vector[i] * rates[i, k]
        if inflow > pivots[k]:
            for i in range(k + 1, size):
                vector[i] *= pivots[k] / inflow
        vector[k] = min(inflow / pivots[k], 1.0)
    return vector
