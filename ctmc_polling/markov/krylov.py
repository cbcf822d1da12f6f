"""One restart of GMRES, on a system that is already preconditioned.

The basis is kept in single precision, so a restart gains six digits at most; the next one starts from
an exact residual. No BLAS is called on long vectors, since its idle threads would slow the sweeps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.markov.runtime import kernel

LARGEST_GAIN = 1e6
BLOCK = 2048  # entries that stay in the fastest cache while every basis vector passes them


class Restart(NamedTuple):
    solution: np.ndarray
    residual: float
    amplification: float  # the largest ratio of error to residual that was seen, and at least 1
    steps: int


@kernel(reorder_sums=True)
def _products(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    weights = np.zeros(len(basis))
    for first in range(0, len(vector), BLOCK):
        part = vector[first : first + BLOCK]
        for k in range(len(basis)):
            row, total = basis[k, first : first + BLOCK], 0.0
            for j in range(len(part)):
                total += row[j] * part[j]
            weights[k] += total
    return weights


@kernel(reorder_sums=True)
def _subtract(basis: np.ndarray, weights: np.ndarray, vector: np.ndarray) -> float:
    """vector −= weights @ basis; returns the length left."""
    square = 0.0
    for first in range(0, len(vector), BLOCK):
        part = vector[first : first + BLOCK]
        for k in range(len(basis)):
            row, weight = basis[k, first : first + BLOCK], weights[k]
            for j in range(len(part)):
                part[j] -= weight * row[j]
        for j in range(len(part)):
            square += part[j] * part[j]
    return np.sqrt(square)


def _orthogonalise(basis: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """Take the rows of `basis` out of `vector`, in place. Returns their weights and the length left."""
    weights = _products(basis, vector)
    length = _subtract(basis, weights, vector)
    if length < 0.1 * np.linalg.norm(weights):  # digits cancelled, so once more
        again = _products(basis, vector)
        weights, length = weights + again, _subtract(basis, again, vector)
    return weights, length


def length(vector: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("i,i", vector, vector)))


def without(vector: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The part of a vector that is orthogonal to a unit vector."""
    return vector - np.einsum("i,i", vector, unit) * unit


def workspace(steps: int, size: int) -> np.ndarray:
    """Room for a basis. It is worth reusing, since the first touch of memory can cost more than a sweep."""
    return np.empty((steps + 2, size), np.float32)


def gmres(
    propagate: Callable[[np.ndarray], np.ndarray],
    rhs: np.ndarray,
    null: np.ndarray,
    basis: np.ndarray,
    is_enough: Callable[[float, float], bool],
) -> Restart:
    """Minimise |rhs − (I − E) x| up to multiples of the unit vector `null`; `propagate` applies E.

    `rhs` is orthogonal to `null`. Stops when is_enough(residual, amplification), or when `basis` is full.
    """
    start, solution = length(rhs), np.zeros(len(rhs))
    if not 0 < start < np.inf:
        return Restart(solution, start, 1.0, 0)
    most_steps = len(basis) - 2
    basis[0], basis[1] = null, rhs / start
    hessenberg, target = np.eye(most_steps + 1, most_steps), np.eye(most_steps + 1)[0] * start
    for steps in range(1, most_steps + 1):
        vector = propagate(basis[steps])
        weights, left = _orthogonalise(basis[: steps + 1], vector)
        if not np.isfinite(left):
            return Restart(solution, np.inf, 1.0, steps)
        hessenberg[: steps + 1, steps - 1] -= np.append(weights[1:], left)
        small = hessenberg[: steps + 1, :steps]
        combination, _, _, singular_values = np.linalg.lstsq(small, target[: steps + 1], rcond=1e-15)
        residual = float(np.linalg.norm(target[: steps + 1] - small @ combination))
        amplification = 1 / min(max(float(singular_values[-1]), 1e-15), 1.0)
        if residual < start / LARGEST_GAIN or left == 0 or is_enough(residual, amplification):
            break
        np.multiply(vector, 1 / left, out=basis[steps + 1])
    _subtract(basis[1 : steps + 1], -combination, solution)
    return Restart(solution, max(residual, start / LARGEST_GAIN / 10), amplification, steps)
