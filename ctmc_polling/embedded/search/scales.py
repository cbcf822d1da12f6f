"""The first caps of a model, from rough lengths, before anything is solved."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.guesses import rough_caps, rough_means
from ctmc_polling.embedded import controls
from ctmc_polling.embedded.search.drifts import heavy_scales, least_scales, visits_per_cycle
from ctmc_polling.embedded.search.paces import burst
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.regimes import has_one_regime, threshold_levels
from ctmc_polling.model.stability import check_stability, loses, utilisation
from ctmc_polling.model.system import Model

BEYOND_THRESHOLDS = 1.5  # the least cap over the last threshold, so that the outermost regime has room to show
WHOLE_CAPACITY = 150  # a queue that may be overloaded starts with a capacity up to this as its cap
LEAST_CAP = 3
LEAST_SCALE = 0.4  # that a short queue's tail is taken to have
LONG_VISIT = 4  # customers, from which on a length is nearer to a Poisson law than to a geometric one


def limits_of(model: Model) -> np.ndarray:
    """The longest that each queue of the model itself can be."""
    return np.where(model.fed, [queue.room or math.inf for queue in model.queues], 0)


@functools.lru_cache(maxsize=16)
def least_caps(model: Model) -> np.ndarray:
    limits = limits_of(model)
    caps = np.maximum(BEYOND_THRESHOLDS * threshold_levels(model), LEAST_CAP - 2 + 2 * model.largest_batches)
    if not has_one_regime(model) and (threshold_levels(model).any() or _unbounded(model) is None):
        caps = np.where(limits <= WHOLE_CAPACITY, limits, caps)
    return np.minimum(np.ceil(caps), limits).astype(np.int64)


def _working(model: Model) -> tuple[np.ndarray, float]:
    """The arrival rates of the unbounded queues that the server stays at for their work, and their load."""
    is_working = [not (loses(queue) or queue.discipline.fixed_stay()) for queue in model.queues]
    rates = check_stability(model).arrival_rates * is_working
    return rates, float(rates @ [queue.least_work for queue in model.queues])


def room_of(model: Model) -> float:
    """1 − the share of the critical load."""
    return (1 - _working(model)[1]) * (1 - float(check_stability(model).pressures.max()))


@functools.lru_cache(maxsize=16)
def _unbounded(model: Model) -> Model | None:
    """Without its capacities and its patience, unless it is unstable so."""
    queues = [dataclasses.replace(queue, capacity=None, patience=None) for queue in model.queues]
    unbounded = dataclasses.replace(model, queues=queues)
    return unbounded if utilisation(unbounded) < 1 else None


class Guess(NamedTuple):
    """Of each queue: its mean length, its length when a visit starts, and the share of the most that a visit serves."""

    means: np.ndarray
    polled: np.ndarray
    pressures: np.ndarray


def _longest_visit(queue: Queue, rate: float) -> float:
    """The mean time that a visit to a full queue serves, or about that."""
    service = queue.service.moment(1)
    most = queue.discipline.most_services(queue.service, rate * service)
    if most is None:
        timers = sum(edge.timer.moment(1) for edge in queue.program().edges if edge.timer)
        most = timers / service + 0.5 if timers else math.inf
    full = min(queue.room or math.inf, rate * queue.patience.moment(1) if queue.patience else math.inf)
    if full < math.inf:
        full = max(full / queue.service_batch, min(full, 1.0)) / max(1 - rate * queue.least_work, 1 / (1 + full))
    return service * min(most, full)


@functools.lru_cache(maxsize=16)
def first_guess(model: Model) -> Guess:
    """The cycle is that of a fluid, in which a visit serves what has come or the most that it can."""
    plain = _unbounded(model) or model
    rates, load = _working(plain)
    wait = rates @ [queue.service.moment(2) / queue.service_batch for queue in model.queues] / (2 - 2 * load)
    means = np.maximum(rough_means(plain), rates * wait)
    rates = check_stability(plain).arrival_rates
    visits = visits_per_cycle(model)
    loads = rates * [queue.least_work for queue in model.queues]
    longest = visits * [_longest_visit(*each) for each in zip(model.queues, rates, strict=True)]
    stays = np.array([stay.moment(1) if (stay := queue.discipline.fixed_stay()) else 0.0 for queue in model.queues])
    fixed = sum(stop.frequency * model.mean_switchover(stop) for stop in model.stops) + visits @ stays
    fixed += visits @ [queue.setup.moment(1) if queue.setup else 0.0 for queue in model.queues]
    cycle = fixed + longest[longest < math.inf].sum()
    for _ in loads:  # from above, with one more queue that is not full each time
        is_full = (loads * cycle > longest) & (stays == 0)
        spare = 1 - loads[~is_full & (stays == 0)].sum()
        cycle = (fixed + longest[is_full].sum()) / spare if spare > 0 else cycle
    pressures = np.divide(loads * cycle, longest, out=0 * loads, where=longest > 0)
    capacities = limits_of(model)
    is_full = (pressures >= 1) & (capacities < math.inf)
    patience = np.array([queue.patience.moment(1) if queue.patience else math.inf for queue in model.queues])
    polled = np.minimum(rates * np.minimum(cycle / visits, patience), capacities)
    means = np.minimum(means, rough_means(model), where=patience < math.inf, out=means)
    return Guess(
        np.where(is_full, capacities, np.maximum(means, polled / 2)), np.where(is_full, capacities, polled), pressures
    )


def first_caps(model: Model, aim: float) -> np.ndarray:
    """From geometric tails with the rough means, or from a Poisson law where the visits are long."""
    means, polled, pressures = first_guess(model)
    depth = math.log(10 / aim)
    caps = rough_caps(model, check_stability(model), np.log1p(1 / np.maximum(means, 1e-12)), depth)
    room = np.sqrt(np.clip(np.minimum(room_of(_unbounded(model) or model), 1 - pressures), 1e-3, 1))
    caps = np.where(
        (polled > LONG_VISIT) & [not queue.patience for queue in model.queues],
        polled + np.sqrt(2 * polled * depth / room) + depth / room,
        caps,
    )
    caps += depth * np.array(list(map(burst, model.queues)))
    if controls.CAP_SCALES * (heavy := heavy_scales(model)).max() >= controls.LEAST_LOST_CAP:
        # The longest queue magnifies what the others lose at their caps.
        depths = depth + np.log(heavy.max() / (heavy + 1)).clip(min=0) / 2
        spans = heavy + least_scales(model) + LEAST_SCALE
        caps = np.where(heavy > 0, polled + np.sqrt(2 * polled * depths) + depths * spans, caps)
    return np.maximum(np.ceil(np.minimum(caps, limits_of(model).clip(max=1e18))).astype(np.int64), least_caps(model))
