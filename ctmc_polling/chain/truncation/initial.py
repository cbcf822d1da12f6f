"""A first truncation from rough mean queue lengths, before anything is solved."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.chain.build.region import LARGEST_CAP, Region, capacities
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


def rough_means(model: Model, balance: Balance) -> np.ndarray:
    """Mean queue lengths from M/G/1 with vacations. They only steer the search, and err on the low side."""
    queues = model.queues
    service, square = (np.array([queue.service.moment(k) for queue in queues]) for k in (1, 2))
    stays = np.array([stay.moment(1) if (stay := queue.discipline.fixed_stay()) else 0.0 for queue in queues])
    rates = balance.arrival_rates
    bounded = capacities(model) <= LARGEST_CAP
    loads = np.minimum(rates * service, 0.999)
    working = ~bounded & (stays == 0)
    limited = working & np.isfinite(balance.limits)
    # What an arrival finds in progress: a service, a switchover or a stay.
    residuals = np.where(stays == 0, loads * square / (2 * service), 0.0)
    away = np.maximum(balance.cycle - stays, 0) * (1 - loads) / 2
    free_load = min(float(loads[working & ~limited].sum()), 0.999)
    found = residuals[working].sum() * np.where(limited | ~working, 1, 1 - loads) / (1 - free_load)
    pressure = np.maximum(balance.pressures, loads)
    means = rates * ((found + away) / (1 - np.where(working & ~limited, 0, pressure)) + service / (1 - pressure))
    # Work is conserved, and what the free queues do not hold piles up at the tightest limits.
    missing = residuals[working].sum() / max(1 - loads[working].sum(), 1e-12) - (means * service)[working].sum()
    tightness = np.where(limited, rates / np.maximum(balance.limits, 1e-300), 0.0)
    if missing > 0 and tightness.any():
        shares = loads * (tightness / tightness.max()) ** 4
        means += missing * shares / shares.sum() / service
    return np.clip(means, 1e-12, 1e12)


def first_outline(model: Model, balance: Balance, depth: float, whole: np.ndarray) -> Outline:
    """Where geometric tails with the rough means fall by exp(−depth). Queues in `whole` keep their capacity."""
    slopes = np.log1p(1 / rough_means(model, balance))
    caps = np.where(whole, capacities(model), 1 + depth / slopes) * balance.fed
    reach = (depth + 1) * (1 + math.log(len(caps)) / 3)
    return Outline(caps, np.where(whole, 0.0, slopes), reach)
