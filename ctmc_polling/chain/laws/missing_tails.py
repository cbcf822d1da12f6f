"""How far beyond its cap a queue would go, which no single number on the edge tells.

The mass on the edge is a mixture over the server's modes, and each part goes on with its own decay. A rare, long
service is a part that is too light to move a mean, but that decays so slowly that it rules the variance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import capacities
from ctmc_polling.approximation.tails import EXTRAPOLATION_SAFETY, LEAST_FALL, GeometricTail, windows
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.truncation.losses import Losses
from ctmc_polling.model.system import Model

SLOW_SHARE = 0.25  # of a cap; a tail that decays over more is one that a smaller chain does not see


class Overshoot(NamedTuple):
    """The missing length is the cap plus an exponential amount, whose mean is `scales[m]` with weight `weights[m]`."""

    cap: float
    weights: np.ndarray
    scales: np.ndarray

    @classmethod
    def of_sum(cls, parts: Sequence["Overshoot"]) -> "Overshoot":
        """In each mode the queues may overshoot together."""
        caps, weights, scales = zip(*parts, strict=True)
        return cls(sum(caps), np.sum(weights, axis=0), np.sum(scales, axis=0))

    def moment(self, order: int, only_slow: bool = False) -> float:
        """The moment of the missing length, by which an error of the mean grows into one of the next moment."""
        if not self.weights.any():
            return 0.0 if only_slow else self.cap**order
        terms = [math.perm(order, k) * self.cap ** (order - k) * self.scales**k for k in range(order + 1)]
        is_counted = self.scales > SLOW_SHARE * self.cap if only_slow else True
        return float((self.weights * is_counted) @ np.sum(terms, axis=0) / self.weights.sum())

    def beyond(self, lengths: np.ndarray) -> np.ndarray:
        """At most this share of the missing mass lies above each length."""
        if not self.weights.any():
            return np.ones(lengths.shape)
        scales, which = np.unique(self.scales[self.weights > 0], return_inverse=True)
        weights = np.bincount(which, self.weights[self.weights > 0]) / self.weights.sum()
        further = np.maximum(lengths - self.cap, 0)[..., None]
        return np.exp(-further / (EXTRAPOLATION_SAFETY * scales)) @ weights


def overshoots_of(space: StateSpace, pi: np.ndarray, losses: list[Losses]) -> list[Overshoot]:
    count = len(space.layouts)
    found = [Overshoot(float(cap), np.zeros(count), np.zeros(count)) for cap in space.region.caps]
    room = capacities(space.model) - space.region.caps
    fastest = space.tables.arrival_rates.max(axis=0)
    longest = _longest_time(space.model) if losses else 0.0
    for queue, states, *_ in losses:
        cap = int(space.region.caps[queue])
        start, width = windows(cap)
        window_of = np.full(cap + 1, 2, np.int8)
        window_of[start : start + width] = 0
        window_of[start + width : start + 2 * width] = 1
        near, far, _ = np.bincount(3 * space.modes + window_of[space.lengths[:, queue]], pi, 3 * count).reshape(-1, 3).T
        slopes = GeometricTail.of_windows(near, far, cap).slope
        with np.errstate(divide="ignore"):
            scales, usual = 1 / slopes, float(1 / GeometricTail.of_windows(near.sum(), far.sum(), cap).slope)
        # Where a mode shows no decay, its arrivals go on for as long as the slowest clock of the model runs.
        usual = usual if 0 < usual < math.inf else float(cap)
        scales = np.where(slopes * width > LEAST_FALL, scales, max(usual, fastest[queue] * longest))
        scales = np.where(far > 0, scales, usual)
        scales = np.maximum(scales, space.model.largest_batches[queue] - 1).clip(1e-3, max(room[queue], 1))
        edge = np.bincount(space.modes[states], pi[states], count)
        found[queue] = Overshoot(float(cap), edge * (cap + scales), scales)
    return found


def _longest_time(model: Model) -> float:
    """The longest mean time that any law or any arrival phase can still last."""
    times = [law.phases().residual_moments(1).max() for law in model.laws()]
    for queue in model.queues:
        changes = np.add(*queue.arrival_process.matrices(True, 0))
        leaving = (changes - np.diag(changes.diagonal())).sum(axis=1)
        times.append(1 / leaving[leaving > 0].min(initial=math.inf))
    return float(max(times))
