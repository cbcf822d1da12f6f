"""GMRES for the server's cycle, whose vectors are long and whose steps are few."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ctmc_polling.markov.arnoldi import Arnoldi

# A wide law in heavy traffic takes about a step for each state of the site, as far as the basis has room.
STEPS_PER_STATE = 2
BASIS_ENTRIES = 2e7
SHORTEST_BASIS, LONGEST_BASIS = 60, 1500
MOST_RESTARTS = 5
ROUNDING = 2e-15  # of the solution's norm: a residual that no step can lessen
# Single precision halves the memory traffic, which is most of a step. It bears this reduction before a restart.
SINGLE_REDUCTION = 1e-5


class KrylovTarget(NamedTuple):
    """Shrink the residual by `reduction`, and go on while the relative error is above `accuracy`.

    `gap` is what is known beforehand of the least singular value, which a short solve does not see.
    """

    reduction: float
    accuracy: float = math.inf
    gap: float = 1.0


class KrylovSolution(NamedTuple):
    """`error` is the last residual over the `gap`, beside the norm of the solution."""

    vector: np.ndarray
    steps: int
    error: float
    gap: float


def gmres(
    apply: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray, goal: KrylovTarget, scale: float, states: int
) -> KrylovSolution:
    """The solution corrects a vector of norm `scale`, at a site with so many `states`."""
    most = min(max(min(BASIS_ENTRIES // len(rhs), STEPS_PER_STATE * states), SHORTEST_BASIS), LONGEST_BASIS, len(rhs))
    solution = np.zeros(len(rhs))
    residual = rhs
    first = norm = float(np.linalg.norm(rhs))
    if not math.isfinite(norm):
        raise FloatingPointError
    steps = 0
    gap = goal.gap
    for _ in range(MOST_RESTARTS):
        wanted = max(min(goal.reduction * first, goal.accuracy * gap * (scale or first)), ROUNDING * scale)
        if norm <= wanted:
            break
        step, count, left, least = _restart(apply, residual / norm, max(wanted / norm, SINGLE_REDUCTION), int(most))
        solution += norm * step
        steps += count
        gap = max(min(gap, least), ROUNDING)
        is_enough = left * norm <= min(wanted, 2 * goal.accuracy * gap * (scale or first))
        if is_enough and left > SINGLE_REDUCTION / 10:
            norm *= left
            break
        residual = rhs - apply(solution)
        earlier, norm = norm, float(np.linalg.norm(residual))
        if not norm < 0.9 * earlier:
            break
    size = max(scale, float(np.linalg.norm(solution)))
    return KrylovSolution(solution, steps, (norm / size + ROUNDING) / gap if size else 0.0, gap)


def _restart(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, reduction: float, most: int
) -> tuple[np.ndarray, int, float, float]:
    """The solution for a unit vector, the steps, the residual, and the least singular value of the projected matrix."""
    arnoldi = Arnoldi(
        lambda vector: apply(vector.astype(float)).astype(np.float32), start.astype(np.float32), most, reduction >= 1e-3
    )
    columns = []
    rotations: list[tuple[float, float]] = []
    rhs = [1.0]
    for size in arnoldi:
        k = size - 1
        *entries, below = arnoldi.hessenberg[: size + 1, k].tolist()
        for i, (cosine, sine) in enumerate(rotations):
            upper, lower = entries[i : i + 2]
            entries[i : i + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        pivot = math.hypot(entries[k], below)
        if not 0 < pivot < math.inf:
            raise FloatingPointError
        rotations.append((entries[k] / pivot, below / pivot))
        columns.append(np.array([*entries[:k], pivot]))
        rhs[k:] = rotations[k][0] * rhs[k], -rotations[k][1] * rhs[k]
        if abs(rhs[-1]) <= reduction:
            break
    count = len(rotations)
    triangle = np.zeros((count, count))
    for k, column in enumerate(columns):
        triangle[: k + 1, k] = column
    weights = solve_triangular(triangle, rhs[:count], check_finite=False)
    least = float(np.linalg.svd(triangle, compute_uv=False)[-1])
    return (weights.astype(np.float32) @ arnoldi.basis[:count]).astype(float), count, abs(rhs[-1]), least
