"""Grassmann-Taksar-Heyman elimination, for tiny chains and for the coarsest level."""

import numpy as np

from ctmc_polling.runtime import kernel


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
    inverse = np.empty_like(work)
    inverse[np.ix_(order, order)] = _eliminated_inverse(work, _eliminate(work))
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
            into = rates[i, k]
            row = rates[i, k + 1 :]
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


@kernel
def _eliminated_inverse(rates: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """The times in each state before the last is hit, after `_eliminate`. BLAS would leave threads spinning."""
    free = len(rates) - 1
    times = np.zeros(rates.shape)
    for step in range(2 * free):
        i = step if step < free else 2 * free - 1 - step
        row = times[i]
        row[i] += step < free
        for k in range(i) if step < free else range(i + 1, free):
            rate = rates[i, k]
            other = times[k]
            for j in range(free if rate else 0):
                row[j] += rate * other[j]
        for j in range(free if step < free else 0):
            row[j] /= pivots[i]
    return times
