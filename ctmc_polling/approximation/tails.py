"""The geometric tail that a solver fits to a length, to see beyond its cap and to choose the next one.

P(N >= n) = mass · exp(−slope · (n − start))    for n >= start
"""

from typing import NamedTuple

import numpy as np

Numbers = float | np.ndarray

# Two windows side by side, as clear of both the bulk and the edge as a cap allows.
WINDOW_START, WINDOW_WIDTH = 0.38, 0.2  # of the cap
LEAST_FALL = 0.2  # of the log-probability from one window to the next, to count as a decay
EXTRAPOLATION_SAFETY = 2.0  # on the length over which a tail decays beyond its cap


def windows(cap: int) -> tuple[int, int]:
    """Where the first of the two windows starts, and the width of each."""
    return max(round(WINDOW_START * cap), min(cap - 1, 2)), max(round(WINDOW_WIDTH * cap), 1)


class GeometricTail(NamedTuple):
    """Its fields may be arrays, for several tails at once."""

    start: Numbers
    mass: Numbers
    slope: Numbers

    @classmethod
    def of_windows(cls, near: Numbers, far: Numbers, cap: int) -> "GeometricTail":
        """From the masses in the two `windows` of this cap. The slope is positive only where they fall."""
        start, width = windows(cap)
        with np.errstate(all="ignore"):
            return cls(start + width, far / (1 - np.divide(far, near)), np.log(np.divide(near, far)) / width)

    @classmethod
    def through(cls, n: float, probability: float, ratio: float) -> "GeometricTail":
        """From P(N = n), and the ratio of each probability to the one before."""
        return cls(n, probability / (1 - ratio), -np.log(ratio))

    def at_least(self, n: Numbers) -> np.ndarray:
        """P(N >= n)"""
        return np.asarray(self.mass * np.exp(-self.slope * np.maximum(n - self.start, 0)))

    def pmf(self, n: Numbers) -> np.ndarray:
        return np.asarray(self.at_least(n) * -np.expm1(-self.slope))

    def steps_to(self, mass: Numbers) -> np.ndarray:
        """How far beyond its start the tail is down to this mass. That is negative if it already is."""
        return np.asarray(np.log(self.mass / mass) / self.slope)
