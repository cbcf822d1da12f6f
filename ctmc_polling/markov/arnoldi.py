"""Arnoldi's iteration: an orthonormal basis V of the Krylov space of a map A, with A Vₖ = Vₖ₊₁ H for a Hessenberg H."""

from collections.abc import Callable, Iterator

import numpy as np

from ctmc_polling.runtime import checkpoint

CANCELLATION = 0.1  # of a vector's norm: if less is left after one pass of Gram–Schmidt, a second is due


class Arnoldi:
    """Iterating gives the size k after each step. Then `basis[:k]` and `hessenberg[: k + 1, :k]` are complete.

    The basis has the type of `start`, which is a unit vector. With `is_rough` the second pass is made only where due.
    """

    def __init__(
        self, apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, most: int, is_rough: bool = False
    ) -> None:
        self.basis = np.empty((most + 1, len(start)), start.dtype)
        self.basis[0] = start
        self.hessenberg = np.zeros((most + 1, most))
        self._apply = apply
        self._is_rough = is_rough

    def __iter__(self) -> Iterator[int]:
        for size in range(1, len(self.basis)):
            checkpoint()
            known, column = self.basis[:size], self.hessenberg[:size, size - 1]
            vector = self._apply(known[-1])
            least = CANCELLATION * np.linalg.norm(vector) if self._is_rough else np.inf
            for _ in range(2):
                weights = known @ vector
                vector -= weights @ known
                column += weights
                if (length := np.linalg.norm(vector)) >= least:
                    break
            self.hessenberg[size, size - 1] = length
            yield size
            np.divide(vector, length, out=self.basis[size])

    def is_invariant(self, size: int, tol: float) -> bool:
        """Whether the last step has added nothing to the space, beyond this share."""
        return bool(self.hessenberg[size, size - 1] <= tol * np.linalg.norm(self.hessenberg[:size, size - 1]))
