"""One restart of GMRES, on a system that is already preconditioned.

The basis is kept in single precision, so a restart gains six digits at most; the next one starts from
an exact residual. No BLAS is called on long vectors, since its idle threads would slow the sweeps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.thread_pool import in_ranges

LARGEST_GAIN = 1e6  # of one restart, with a basis in single precision
BLOCK = 2048  # entries that stay in the fastest cache while every basis vector passes them


class Restart(NamedTuple):
    residual: float
    amplification: float  # the largest ratio of error to residual that was seen, and at least 1
    steps: int
    change: float  # the length of the solution


@kernel(reorder_sums=True)
def _products(low: int, high: int, basis: np.ndarray, scale: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The products of scale·vector with the rows of `basis`, and last with itself."""
    weights = np.zeros(len(basis) + 1)
    part = np.empty(BLOCK)
    for first in range(low, high, BLOCK):
        end = min(first + BLOCK, high)
        total = 0.0
        given = vector[first:end]
        factors = scale[first:end]
        for j in range(len(given)):
            part[j] = given[j] * factors[j]
            total += part[j] * part[j]
        weights[-1] += total
        for k in range(len(basis)):
            row = basis[k, first:end]
            total = 0.0
            for j in range(len(row)):
                total += row[j] * part[j]
            weights[k] += total
    return weights


@kernel(reorder_sums=True)
def _combine(
    low: int,
    high: int,
    basis: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    vector: np.ndarray,
    stored: np.ndarray,
) -> None:
    """scale·vector becomes the combination of the rows of `basis` and, last, of itself.

    If `stored` is not empty it gets that too, and `vector` is rounded as it is.
    """
    part = np.empty(BLOCK)
    for first in range(low, high, BLOCK):
        end = min(first + BLOCK, high)
        own = weights[len(basis)]
        given = vector[first:end]
        factors = scale[first:end]
        for j in range(len(given)):
            part[j] = given[j] * factors[j] * own
        for k in range(len(basis)):
            row = basis[k, first:end]
            weight = weights[k]
            for j in range(len(row)):
                part[j] += weight * row[j]
        row = stored[first:end]
        for j in range(len(row)):
            row[j] = part[j]
            part[j] = row[j]
        for j in range(len(given)):
            given[j] = part[j] / factors[j]


class Krylov:
    """GMRES in the norm |scale · x|, up to multiples of one vector. It reuses its basis, since the first
    touch of memory can cost more than a sweep."""

    def __init__(self, steps: int, size: int) -> None:
        self.steps = steps
        self._basis = np.empty((steps + 1, size), np.float32)
        self._size = size
        self.scale = np.empty(0)
        self._nowhere = np.empty(0, np.float32)

    def length(self, vector: np.ndarray) -> float:
        return float(np.sqrt(self._products(0, vector)[-1]))

    def ignore(self, null: np.ndarray) -> None:
        """Take the vector whose multiples do not count. This spoils it."""
        in_ranges(
            _combine, self._size, self._basis[:0], np.array([1 / self.length(null)]), self.scale, null, self._basis[0]
        )

    def begin(self, rhs: np.ndarray) -> float:
        """Take the right-hand side, and give its length. It becomes the work vector of `solve`."""
        self._start = self._extend(1, rhs)[1]
        return self._start

    def solve(
        self, propagate: Callable[[], None], vector: np.ndarray, is_enough: Callable[[float, float], bool]
    ) -> Restart:
        """Minimise |rhs − (I − E) x|, where `propagate` applies E to `vector`, which comes from `begin` and becomes x.

        Stops when is_enough(residual, amplification), or when the basis is full.
        """
        start = self._start
        if not 0 < start < np.inf:
            vector.fill(0)
            return Restart(start, 1.0, 0, 0.0)
        hessenberg = np.eye(self.steps + 1, self.steps)
        target = np.eye(self.steps + 1)[0] * start
        for steps in range(1, self.steps + 1):
            propagate()
            weights, left = self._extend(steps + 1, vector)
            if not np.isfinite(left):
                vector.fill(0)
                return Restart(np.inf, 1.0, steps, 0.0)
            hessenberg[: steps + 1, steps - 1] -= np.append(weights[1:], left)
            small = hessenberg[: steps + 1, :steps]
            combination, _, _, singular_values = np.linalg.lstsq(small, target[: steps + 1], rcond=1e-15)
            residual = float(np.linalg.norm(target[: steps + 1] - small @ combination))
            amplification = 1 / min(max(float(singular_values[-1]), 1e-15), 1.0)
            if residual < start / LARGEST_GAIN or left == 0 or is_enough(residual, amplification):
                break
        weights = np.append(combination, 0.0)
        in_ranges(_combine, self._size, self._basis[1 : steps + 1], weights, self.scale, vector, self._nowhere)
        return Restart(
            max(residual, start / LARGEST_GAIN / 10), amplification, steps, float(np.linalg.norm(combination))
        )

    def _products(self, rows: int, vector: np.ndarray) -> np.ndarray:
        return np.sum(in_ranges(_products, self._size, self._basis[:rows], self.scale, vector), axis=0)

    def _extend(self, rows: int, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Make `vector` the next unit vector of the basis. Returns the weights taken out and the length left."""
        basis = self._basis[:rows]
        taken = np.zeros(rows)
        for is_last in (False, False, True):
            *weights, square = self._products(rows, vector)
            taken = taken + weights
            left = square - np.dot(weights, weights)
            if is_last or not left < 0.01 * square:
                break
            # Digits cancel, so the length is measured after the subtraction.
            in_ranges(
                _combine, self._size, basis, np.append(np.negative(weights), 1.0), self.scale, vector, self._nowhere
            )
        length = float(np.sqrt(max(left, 0.0))) if np.isfinite(left) else np.inf
        if 0 < length < np.inf and rows < len(self._basis):
            factors = np.append(np.negative(weights), 1.0) / length
            in_ranges(_combine, self._size, basis, factors, self.scale, vector, self._basis[rows])
        return taken, length
