"""Rough mean lengths and caps from the model alone, with which a solver starts its search."""

import functools
import math

import numpy as np

from ctmc_polling.model.disciplines import Residing
from ctmc_polling.model.stability import Balance, check_stability, loses
from ctmc_polling.model.system import Model


@functools.lru_cache(maxsize=16)
def rough_means(model: Model) -> np.ndarray:
    """Mean queue lengths from M/G/1 with vacations. They only steer the search, and err on the low side."""
    balance = check_stability(model)
    queues = model.queues
    service, square = (np.array([queue.service.moment(k) for queue in queues]) for k in (1, 2))
    work = np.array([queue.least_work for queue in queues])
    square = square + service * work * company(model)
    stays = np.array([stay.moment(1) if (stay := queue.discipline.fixed_stay()) else 0.0 for queue in queues])
    rates = balance.arrival_rates
    bounded = np.array(list(map(loses, queues)))
    loads = np.minimum(rates * work, 0.999)
    working = ~bounded & (stays == 0)
    limited = working & np.isfinite(balance.limits)
    # What an arrival finds in progress: a service, a switchover or a stay.
    residuals = np.where(stays == 0, loads * square / (2 * service), 0.0)
    away = np.maximum(_usual_cycle(model, balance, float(loads[working].sum())) - stays, 0) * (1 - loads) / 2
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
        missing = residuals[working].sum() / max(room, 1e-12) - (means * work)[working].sum()
        means += max(missing, 0.0) * shares / shares.sum() / np.where(limited, work, 1.0)
    means += loads * company(model) / 2 * ~working
    # Those who may leave are never more than in a queue where all do.
    return np.clip(np.minimum(means, _most_patient(model, balance) + loads), 1e-12, 1e12)


def _usual_cycle(model: Model, balance: Balance, load: float) -> float:
    """The balance may allow for far too many batches that are not full. A visit usually has one."""
    if all(queue.service_batch == 1 for queue in model.queues):
        return balance.cycle
    fixed = 0.0
    for stop in model.stops:
        queue = model.queues[stop.queue]
        stay = queue.discipline.time if isinstance(queue.discipline, Residing) else None
        unfilled = queue.service.moment(1) - queue.least_work
        others = sum(law.moment(1) for law in (queue.setup, stay) if law)
        fixed += stop.frequency * (model.mean_switchover(stop) + unfilled + others)
    return min(balance.cycle, fixed / (1 - min(load, 0.999)))


@functools.lru_cache(maxsize=16)
def company(model: Model) -> np.ndarray:
    """The mean number of others who come with a customer in a batch."""
    found = []
    for queue in model.queues:
        sizes, chances = np.array(list(queue.arrival_process.batches().items())).T
        found.append(chances @ sizes**2 / (chances @ sizes) - 1)
    return np.array(found)


def _most_patient(model: Model, balance: Balance) -> np.ndarray:
    """The mean length of each queue if it were never served."""
    rates = zip(model.queues, balance.arrival_rates, strict=True)
    most = [rate * queue.patience.moment(1) if queue.patience else math.inf for queue, rate in rates]
    return np.minimum(most, [queue.sources or math.inf for queue in model.queues])


def rough_caps(model: Model, balance: Balance, slopes: np.ndarray, depth: float) -> np.ndarray:
    """Where geometric tails fall by exp(−depth) or, if that comes first, the Poisson tails that patience leaves."""
    most = _most_patient(model, balance)
    spread = (1 + company(model)) * (depth + 1e-9)
    return np.minimum(1 + depth / slopes + company(model), 2 + most + np.sqrt(2 * most * spread) + spread / 2)
