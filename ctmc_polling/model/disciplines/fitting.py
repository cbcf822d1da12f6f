"""How many services a long queue gets in a fixed time.

Times are put on a lattice. Where they have none of their own, rounding them up and down gives two bounds.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ctmc_polling.model.distributions import Law, Uniform
from ctmc_polling.model.distributions.spans import span_of

FINEST_STEPS = 2000  # in the longest service; the sizes of Ethernet frames need 1,518
MOST_STEPS = 200_000  # in the fixed time
SLACK = 1e-9  # of a step, since a quotient of rounded times may miss a whole number

Counting = Callable[[np.ndarray, float], float]  # from the chance of each number of steps, and the time in steps


@functools.lru_cache(maxsize=256)
def services_that_fit(service: Law, budget: float) -> tuple[float, float]:
    """Bounds on the mean number in a visit, where the one that does not fit is the first of the next."""
    mean = service.moment(1)
    return _bounds(service, budget, _next_fit, max(1.0, (budget - service.longest) / mean), budget / mean)


@functools.lru_cache(maxsize=256)
def services_that_start(service: Law, time: float) -> tuple[float, float]:
    """Bounds on the mean number that start before the time is up. The widest are Wald's and Lorden's."""
    mean = service.moment(1)
    return _bounds(service, time, _starts, max(1.0, time / mean), time / mean + service.moment(2) / mean**2)


def _bounds(service: Law, time: float, count: Counting, least: float, most: float) -> tuple[float, float]:
    if service.longest == math.inf:
        return least, most
    step = service.longest / FINEST_STEPS
    if isinstance(service, Uniform):
        ends = np.diff(((step * np.arange(FINEST_STEPS + 1) - service.low) / (service.high - service.low)).clip(0, 1))
        longer, shorter = np.append(0.0, ends), ends
    elif atoms := service.atoms():
        step = span_of(atoms[0], step, service.longest) or step
        longer = np.bincount(np.ceil(atoms[0] / step - SLACK).astype(int), atoms[1])
        shorter = np.bincount(np.floor(atoms[0] / step + SLACK).astype(int), atoms[1])
    else:
        return least, most
    if time > MOST_STEPS * step:
        return least, most
    return max(count(longer, time / step), least), min(count(shorter, time / step), most)


def _renewals(chances: np.ndarray, steps: int) -> np.ndarray:
    """For each number of steps up to this one, the mean number of partial sums, from 0 on, that do not exceed it."""
    earlier, moving = chances[:0:-1].copy(), 1 - chances[0]
    found = np.zeros(len(earlier) + steps + 1)
    for step in range(steps + 1):  # scipy.signal has this as a filter, but takes a second to import
        found[len(earlier) + step] = (1 + earlier @ found[step : step + len(earlier)]) / moving
    return found[len(earlier) :]


def _starts(chances: np.ndarray, time: float) -> float:
    return float(_renewals(chances, max(math.ceil(time - SLACK) - 1, 0))[-1])


def _next_fit(chances: np.ndarray, time: float) -> float:
    """The first services of successive visits are a Markov chain."""
    steps, sizes = math.floor(time + SLACK), np.flatnonzero(chances)
    within = np.append(np.zeros(len(chances)), _renewals(chances, steps))
    left = len(chances) + steps - sizes
    onward = chances[sizes] * (within[left, None] - within[left[:, None] - sizes])
    firsts = np.linalg.solve(np.eye(len(sizes)) - onward.T + 1, np.ones(len(sizes)))
    return float(firsts @ within[left])
