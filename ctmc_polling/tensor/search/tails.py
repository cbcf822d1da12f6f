"""What the law of one queue's length says about its cap."""

import itertools
import math

import numpy as np

from ctmc_polling.approximation.tails import GeometricTail
from ctmc_polling.tensor import controls

LEAST_DECAY = 1e-9
SLOWEST_DECAY = 0.9995


class MarginalTail:
    """`masses` run up to the cap, and the model's own queue up to `limit`. `waiting` is the mean number who wait.

    `burst` is how many may come within the slowest phase of the model, which a cap can hide.
    """

    def __init__(self, masses: np.ndarray, limit: float, waiting: float, burst: float, trusted_share: float) -> None:
        self.masses = masses
        self.cap = len(masses) - 1
        self.is_cut = self.cap < limit
        self._limit = limit
        self._waiting = waiting
        self._burst = burst
        is_trusted = masses > trusted_share * masses[1:].sum()
        self._last = int(np.flatnonzero(is_trusted).max(initial=0))
        # The cap itself also holds those who would be beyond it.
        top = min(self._last + 1, self.cap - 1)
        window = masses[max(top - 2, 1) : top + 1] if top > 1 else masses[: top + 1]
        ratios = [b / a for a, b in itertools.pairwise(window) if a > 0]
        self.decay = float(np.clip(max(ratios, default=0.5), LEAST_DECAY, 1.0))
        self._slope = min(self.decay, SLOWEST_DECAY)

    @property
    def overshoot(self) -> float:
        """By how much a queue that passes its cap typically does so."""
        return max(1 / (1 - self._slope), self._burst)

    @property
    def reach(self) -> float:
        return self.cap + self.overshoot

    @property
    def mass(self) -> float:
        """The probability that the cut may have moved."""
        return min(controls.CUT_SAFETY * abs(self.masses[-1]) * self.overshoot, 1.0) * self.is_cut

    @property
    def error(self) -> float:
        """The relative error that it leaves in a mean."""
        if not self.is_cut:
            return 0.0
        return self.mass * max(self.reach / self._waiting, 1.0) if self._waiting > 0 else 1.0

    def trusted(self, cap: int) -> np.ndarray:
        """The masses that have digits, for another cap."""
        count = min(self._last + 2, cap + 1, self.cap + (not self.is_cut))
        return np.pad(self.masses[:count], (0, cap + 1 - count))

    def beyond(self, n: np.ndarray) -> np.ndarray:
        """Roughly P(N = n), as the decay goes on."""
        start = min(self._last, self.cap - 1)
        return np.maximum(GeometricTail.through(start, self.masses[start], self._slope).pmf(n), 1e-300)

    def cap_for(self, aim: float, is_settled: bool) -> int:
        """Until the train `is_settled`, a mass on the edge that has no digits is taken for noise."""
        if not self.is_cut:
            return self.cap
        error = self.error
        slope = self._slope
        if is_settled or self._last == self.cap:
            edge = np.abs(self.masses[-2:])
            slope = min(max(slope, edge[1] / (edge.sum() or 1.0)), SLOWEST_DECAY)
            if error <= aim:
                return self.cap
        elif self._waiting > 0:
            error *= float(self.beyond(np.array(self.cap))) / max(abs(self.masses[-1]), 1e-300)
        steps = math.ceil(GeometricTail(self.cap, max(2 * error, 1e-300 * aim), -math.log(slope)).steps_to(aim))
        growth = controls.MOST_CAP_GROWTH if is_settled or self._last >= self.cap - 1 else controls.MOST_BLIND_GROWTH
        return int(min(max(self.cap + steps, self._last + 2), growth * self.cap + 2, self._limit))
