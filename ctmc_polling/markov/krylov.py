"""One restart of GMRES, on a system that is already preconditioned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Restart(NamedTuple):
    solution: np.ndarray
    residual: float
    amplification: float  # the largest ratio of error to residual that was seen, and at least 1
    steps: int


def orthogonalise(basis: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """Take the rows of `basis` out of `vector`, in place. Returns their weights and the length left."""
    weights = basis @ vector
    vector -= weights @ basis
    length = float(np.linalg.norm(vector))
    if length < 0.02 * np.linalg.norm(weights):  # most digits cancelled, so once more
        again = basis @ vector
        vector -= again @ basis
        weights, length = weights + again, float(np.linalg.norm(vector))
    return weights, length


def gmres(
    propagate: Callable[[np.ndarray], np.ndarray],
    rhs: np.ndarray,
    null: np.ndarray,
    most_steps: int,
    is_enough: Callable[[float, float], bool],
) -> Restart:
    """Minimise |rhs − (I − E) x| up to multiples of the unit vector `null`; `propagate` applies E.

    Stops when is_enough(residual, amplification).
    """
    basis = np.empty((most_steps + 2, len(rhs)))
    basis[0], basis[1] = null, rhs
    _, start = orthogonalise(basis[:1], basis[1])
    if not 0 < start < np.inf:
        return Restart(np.zeros(len(rhs)), start, 1.0, 0)
    basis[1] /= start
    hessenberg, target = np.eye(most_steps + 1, most_steps), np.eye(most_steps + 1)[0] * start
    for steps in range(1, most_steps + 1):
        vector = propagate(basis[steps])
        weights, length = orthogonalise(basis[: steps + 1], vector)
        if not np.isfinite(length):
            return Restart(np.zeros(len(rhs)), np.inf, 1.0, steps)
        hessenberg[: steps + 1, steps - 1] -= np.append(weights[1:], length)
        small = hessenberg[: steps + 1, :steps]
        combination, _, _, singular_values = np.linalg.lstsq(small, target[: steps + 1], rcond=1e-15)
        residual = float(np.linalg.norm(target[: steps + 1] - small @ combination))
        amplification = 1 / min(max(float(singular_values[-1]), 1e-15), 1.0)
        if length < 1e-14 or is_enough(residual, amplification):
            break
        np.divide(vector, length, out=basis[steps + 1])
    return Restart(combination @ basis[1 : steps + 1], residual, amplification, steps)
