"""A first truncation from rough mean queue lengths, before anything is solved."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.guesses import rough_caps, rough_means
from ctmc_polling.approximation.region import LARGEST_CAP, Region, capacities
from ctmc_polling.model.stability import Balance
from ctmc_polling.model.system import Model

WEIGHT_STEPS = 6  # the least integer weight, which sets how finely weights follow their ideal ratios


class Outline(NamedTuple):
    """A truncation in real numbers: n[i] <= caps[i] and Σ slopes[i]·n[i] <= reach."""

    caps: np.ndarray
    slopes: np.ndarray
    reach: float

    def region(self, limits: np.ndarray, corner: np.ndarray) -> Region:
        """In whole numbers, with caps of at most `limits` and a total that leaves the lengths `corner` within reach."""
        caps = np.minimum(np.ceil(self.caps - 1e-9), np.minimum(limits, LARGEST_CAP)).astype(np.int64)
        slopes = np.where(caps > 0, self.slopes, 0.0)
        if np.count_nonzero(slopes) < 2:
            return Region.box(caps)
        # The total must leave every cap within reach, and two customers anywhere.
        slopes = np.minimum(slopes, self.reach / np.maximum(caps, 2))
        unit = max(slopes[slopes > 0].min() / WEIGHT_STEPS, self.reach / LARGEST_CAP)
        weights = np.rint(slopes / unit).astype(np.int64)
        total = max(int(self.reach / unit), int((weights * np.maximum(caps, 2)).max()), math.ceil(weights @ corner))
        if total >= 0.75 * (weights @ caps) or not weights.any():
            return Region.box(caps)
        divisor = int(np.gcd.reduce(weights))
        return Region(caps, weights // divisor, total // divisor)


def first_outline(model: Model, balance: Balance, depth: float, whole: np.ndarray) -> Outline:
    """Where geometric tails with the rough means fall by exp(−depth). Queues in `whole` keep their capacity."""
    slopes = np.log1p(1 / rough_means(model))
    caps = np.where(whole, capacities(model), rough_caps(model, balance, slopes, depth)) * balance.fed
    reach = (depth + 1) * (1 + math.log(len(caps)) / 3)
    return Outline(caps, np.where(whole, 0.0, slopes), reach)
