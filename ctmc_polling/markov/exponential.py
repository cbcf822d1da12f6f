"""Two ways to the action of a matrix exponential: Poisson weights, and a small model of a resolvent."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ctmc_polling.markov.runtime import usable_memory

MOST_KRYLOV_STEPS = 160
KRYLOV_TOLERANCE = 1e-11


def poisson_reach(mean: float) -> float:
    """A count beyond which a Poisson law has less than 1e-18 of its mass."""
    return mean + 9.5 * math.sqrt(mean) + 25


def poisson_weights(mean: float) -> tuple[int, np.ndarray]:
    """The first count that matters, and the probabilities from there on."""
    peak, last = int(mean), int(poisson_reach(mean))
    first = max(2 * peak - last, 0)
    above = np.cumprod(mean / np.arange(peak + 1, last + 1))
    below = np.cumprod(np.arange(peak, first, -1) / (mean or 1.0))[::-1]
    weights = np.concatenate([below, [1.0], above])
    return first, weights / weights.sum()


class Reduced(NamedTuple):
    """start · exp(A t) ≈ coefficients(t) @ basis"""

    basis: np.ndarray
    generator: np.ndarray

    def coefficients(self, time: float) -> np.ndarray:
        with np.errstate(all="ignore"):  # a model that has not converged may overflow
            return expm(self.generator * time)[:, 0]

    def integral(self, time: float) -> np.ndarray:
        """The integral of the coefficients from 0 to `time`."""
        size = len(self.generator)
        augmented = np.zeros((size + 1, size + 1))
        augmented[:size, :size], augmented[0, size] = self.generator * time, 1
        return expm(augmented)[:size, size] * time


def reduce(
    resolvent: Callable[[np.ndarray], np.ndarray], shift: float, start: np.ndarray, probes: Sequence[float]
) -> Reduced | None:
    """Shift-and-invert Arnoldi, whose cost does not grow with stiffness. None if it does not settle.

    `resolvent` maps x to shift · x (shift − A)⁻¹. The model grows until, at each of the times in
    `probes`, it no longer changes in the sum of absolute values.
    """
    most = min(MOST_KRYLOV_STEPS, len(start), usable_memory() // (16 * len(start)))
    basis, hessenberg = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
    scale = float(np.linalg.norm(start))
    basis[0], previous = start / scale, np.zeros((len(probes), most))
    for size in range(1, most + 1):
        vector = resolvent(basis[size - 1])
        for _ in range(2):
            weights = basis[:size] @ vector
            vector -= weights @ basis[:size]
            hessenberg[:size, size - 1] += weights
        hessenberg[size, size - 1] = length = np.linalg.norm(vector)
        is_complete = size == len(start) or length < 1e-14 * np.abs(hessenberg[:size, size - 1]).max()
        if is_complete or size % 8 == 0:
            model = Reduced(basis[:size], shift * (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])))
            values = np.array([model.coefficients(time) for time in probes])
            is_sane = bool((np.abs(values) < 10 / scale).all())
            if is_sane:
                change = np.abs((values - previous[:, :size]) @ basis[:size]).sum(axis=1).max() * scale
                previous[:, :size] = values
                if is_complete or (size > 8 and change <= KRYLOV_TOLERANCE):
                    return model._replace(basis=basis[:size] * scale)
            if is_complete:
                return None
        basis[size] = vector / length
    return None
