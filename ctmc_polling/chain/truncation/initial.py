"""A first truncation from rough mean queue lengths, before anything is solved."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.chain.build.region import LARGEST_CAP, Region, capacities
from ctmc_polling.model.stability import Balance, check_stability, loses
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


@functools.lru_cache(maxsize=16)
def rough_means(model: Model) -> np.ndarray:
    """Mean queue lengths from M/G/1 with vacations. They only steer the search, and err on the low side."""
    balance = check_stability(model)
    queues = model.queues
    service, square = (np.array([queue.service.moment(k) for queue in queues]) for k in (1, 2))
    square = square + service**2 * _company(model)
    stays = np.array([stay.moment(1) if (stay := queue.discipline.fixed_stay()) else 0.0 for queue in queues])
    rates = balance.arrival_rates
    bounded = np.array(list(map(loses, queues)))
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
    tightness = np.where(limited, rates / np.maximum(balance.limits, 1e-300), 0.0)
    if tightness.any():
        shares = loads * (tightness / tightness.max()) ** 4
        # Behind a limit, the switchovers are work too.
        total = loads[working].sum()
        room = (1 - total) * (1 - balance.pressures.max() * shares.sum() / total)
        missing = residuals[working].sum() / max(room, 1e-12) - (means * service)[working].sum()
        means += max(missing, 0.0) * shares / shares.sum() / service
    means += loads * _company(model) / 2 * ~working
    # Those who may leave are never more than in a queue where all do.
    return np.clip(np.minimum(means, _most_patient(model, balance) + loads), 1e-12, 1e12)


@functools.lru_cache(maxsize=16)
def _company(model: Model) -> np.ndarray:
    """The mean number of others who come with a customer in a batch."""
    found = []
    for queue in model.queues:
        sizes, chances = np.array(list(queue.arrival_process.batches().items())).T
        found.append(chances @ sizes**2 / (chances @ sizes) - 1)
    return np.array(found)


def _most_patient(model: Model, balance: Balance) -> np.ndarray:
    """The mean length of each queue if it were never served."""
    rates = zip(model.queues, balance.arrival_rates, strict=True)
    return np.array([rate * queue.patience.moment(1) if queue.patience else math.inf for queue, rate in rates])


def rough_caps(model: Model, balance: Balance, slopes: np.ndarray, depth: float) -> np.ndarray:
    """Where geometric tails fall by exp(−depth) or, if that comes first, the Poisson tails that patience leaves."""
    most = _most_patient(model, balance)
    spread = (1 + _company(model)) * (depth + 1e-9)
    return np.minimum(1 + depth / slopes + _company(model), 2 + most + np.sqrt(2 * most * spread) + spread / 2)


def first_outline(model: Model, balance: Balance, depth: float, whole: np.ndarray) -> Outline:
    """Where geometric tails with the rough means fall by exp(−depth). Queues in `whole` keep their capacity."""
    slopes = np.log1p(1 / rough_means(model))
    caps = np.where(whole, capacities(model), rough_caps(model, balance, slopes, depth)) * balance.fed
    reach = (depth + 1) * (1 + math.log(len(caps)) / 3)
    return Outline(caps, np.where(whole, 0.0, slopes), reach)
