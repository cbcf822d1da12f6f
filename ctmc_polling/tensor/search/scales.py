"""The time scales of a model, before anything is solved."""

import functools
import math

import numpy as np

from ctmc_polling.model.arrivals import Map, Renewal
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.stability import Balance
from ctmc_polling.model.system import Model, Queue
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.sites import clocks


def rough_stops(model: Model, balance: Balance) -> np.ndarray:
    """Roughly the mean time at each stop, its switchover included, and its share of its queue's arrivals."""
    queues = model.queues
    visits = np.bincount([stop.queue for stop in model.stops])
    services = np.array([queue.service.moment(1) for queue in queues])
    loads = balance.arrival_rates * services
    stays = np.array([stay.moment(1) if (stay := queue.discipline.fixed_stay()) else 0.0 for queue in queues])
    switching = np.array([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in queues])
    switching += [
        queue.setup.moment(1) * min(load, 1) if queue.setup else 0.0 for queue, load in zip(queues, loads, strict=True)
    ]
    cycle = visits @ (stays + switching) / max(1 - loads[stays == 0].sum(), 0.05) or services.mean() * loads.sum()
    most = np.minimum(balance.limits / visits, [queue.capacity or math.inf for queue in queues]) * services
    times = np.where(stays > 0, stays, np.minimum(loads * cycle / visits, most)) + switching
    return np.array([times, balance.arrival_rates / visits])[:, [stop.queue for stop in model.stops]]


def slowest_time(model: Model) -> float:
    """The longest mean time that is left of any law in any phase, or that any phase of arrivals lasts."""
    times = []
    for law in model.laws():
        phases = clocks.clock(law, controls.FIRST_DEGREE + 2)
        times.append(np.linalg.solve(-phases.generator, np.ones(len(phases.initial))).max())
    for queue in model.queues:
        rates = (
            np.add(*queue.arrival_process.matrices(True, 0)) if isinstance(queue.arrivals, Map) else np.zeros((1, 1))
        )
        generator = rates - np.diag(rates.sum(axis=1))
        times += list(-1 / np.sort(np.linalg.eigvals(generator).real)[:-1].clip(max=-1e-300))
    return float(max(times))


def longest_time(model: Model) -> float:
    """Over which the tail of any law of the model falls by a factor e or more. A clock may miss a rare value."""
    if any(law.is_heavy_tailed for law in model.laws()):
        return math.inf
    return max(slowest_time(model), *(float(atoms[0][-1]) for law in model.laws() if (atoms := law.atoms())), 0.0)


def peak_rate(queue: Queue) -> float:
    """Of customers, in the busiest phase of the arrivals."""
    process = queue.arrival_process
    return (
        float(process.matrices(True, 0)[1].sum(axis=1).max())
        if isinstance(process, Map)
        else process.mean_rate(True, 0)
    )


def racing_times(queue: Queue) -> list[Law]:
    """Those that run beside the server's own, and may end in the middle of one."""
    interarrival = queue.arrivals.interarrival if isinstance(queue.arrivals, Renewal) else None
    return [law for law in (interarrival, *(edge.timer for edge in queue.program().edges)) if law]


@functools.lru_cache(maxsize=64)
def clock_error(model: Model, degree: int) -> float:
    """A wide law's clock may rest at one error for some degrees, so that is measured, at the rates that feel it."""
    if not degree:
        return 0.0
    arrivals = np.array(list(map(peak_rate, model.queues)))
    rates = [arrivals.max(), *(1 / queue.patience.moment(1) for queue in model.queues if queue.patience)]
    rates += [1 / law.moment(1) for queue in model.queues if racing_times(queue) for law in queue.laws()]
    points = max(rates) * np.array([0.1, 0.3, 1.0])
    return max(clocks.transform_error(law, degree, points) for law in model.laws())
