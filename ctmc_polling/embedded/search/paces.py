"""The slowest and the fastest that anything happens in a model."""

import functools
import math

import numpy as np

from ctmc_polling.model.arrivals import ByPosition, Map, Renewal
from ctmc_polling.model.distributions import Law, Uniform
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.system import Model


def _phase_time(queue: Queue) -> float:
    """In which the slowest phases of its arrivals mix."""
    if not isinstance(queue.arrivals, Map):
        return 0.0
    rates = np.add(*queue.arrival_process.matrices(True, 0))
    roots = np.sort(np.linalg.eigvals(rates - np.diag(rates.sum(axis=1))).real)[:-1]
    return float((-1 / roots.clip(max=-1e-300)).max(initial=0.0))


def burst(queue: Queue) -> float:
    """How many more than usual come in a busy phase."""
    return (
        _phase_time(queue) * (peak_rate(queue) - queue.arrival_process.mean_rate(True, 0))
        if isinstance(queue.arrivals, Map)
        else 0.0
    )


def mixing_time(model: Model) -> float:
    return max(map(_phase_time, model.queues))


def left_of(law: Law) -> float:
    """The longest mean time that can be left of it, or about that."""
    if atoms := law.atoms():
        return float(atoms[1] @ atoms[0] ** 3 / (atoms[1] @ atoms[0] ** 2))
    if isinstance(law, Uniform):
        return law.high
    from ctmc_polling.embedded.times.densities import phases_of

    phases = phases_of(law)
    return float(phases.residual_moments(1).max()) if phases else law.moment(3) / law.moment(2)


@functools.lru_cache(maxsize=16)
def slowest_time(model: Model) -> float:
    return max(mixing_time(model), *map(left_of, model.laws()))


def longest_time(model: Model) -> float:
    """Over which the tail of any law of the model falls by a factor e or more."""
    if any(law.is_heavy_tailed for law in model.laws()):
        return math.inf
    return max(slowest_time(model), *(float(atoms[0][-1]) for law in model.laws() if (atoms := law.atoms())), 0.0)


def peak_rate(queue: Queue) -> float:
    """Of customers, in the busiest phase or place."""
    process = queue.arrival_process
    if isinstance(process, ByPosition):
        return max(process.visit + process.switchover)
    return float(np.sum(process.d1, axis=1).max()) if isinstance(process, Map) else process.mean_rate(True, 0)


def has_inexact_race(queue: Queue) -> bool:
    """Whether a time that has no phases may end in the middle of another."""
    interarrival = queue.arrivals.interarrival if isinstance(queue.arrivals, Renewal) else None
    timers = [edge.timer for edge in queue.program().edges if edge.timer]
    if queue.slot or not (interarrival or timers):
        return False
    from ctmc_polling.embedded.times.densities import phases_of

    return any(law and not phases_of(law) for law in (interarrival, *timers, *[queue.service] * bool(timers)))
