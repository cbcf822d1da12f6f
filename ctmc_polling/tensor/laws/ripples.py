"""What fixed times leave in a distribution that neither a clock nor a short sum of exponentials can show.

Sums of fixed times lie on a lattice. A train smooths that lattice away in the same manner at every rank, so its own
changes say nothing of it, and this error is found from the model.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.calculus.times import time_of
from ctmc_polling.model.arrivals import Batch, Renewal
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.stability import loses
from ctmc_polling.model.system import Model
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.clocks import clock, is_exact

SHARP_SCV = 0.15  # a law that varies more leaves no ripple beyond what its clock resolves
MOST_ATOMS = 8  # of one law, whose waves are counted
FEW_TIMES = 3  # a shorter sum of clocks does not damp a wave, which so shows in the changes between degrees
NEAR_TIMES = 7  # up to so many of a law's times, a sum of exponentials follows its wave
WAVE_DEGREE = 8  # and from this degree a clock does
HARMONICS_SHARE = 0.06  # of a wave that is followed, for what the changes between degrees do not show


class Wave(NamedTuple):
    """Its `amplitude` at some times, and the share of any such wave that is `left` there."""

    length: float
    amplitude: np.ndarray
    left: np.ndarray
    is_curable: np.ndarray  # by finer clocks


def _scv(law: Law) -> float:
    return max(law.moment(2) / law.moment(1) ** 2 - 1, 0.0)


def _sharp_parts(law: Law) -> list[tuple[float, float]]:
    """The length of each wave that the law may start, and its strength."""
    if _scv(law) < SHARP_SCV:
        return [(law.moment(1), math.exp(-2 * math.pi**2 * _scv(law)))]
    values, chances = law.atoms() or np.zeros((2, 0))
    heaviest = np.argsort(-chances)[:MOST_ATOMS]
    return [(values[j], min(MOST_ATOMS * chances[j], 1.0)) for j in heaviest if values[j]]


def _laws_within(model: Model, queue: int | None) -> set[Law]:
    """The times between a queue's arrivals are no part of a wait there, unless later arrivals can change it."""
    if queue is None or not model.queues[queue].discipline.ignores_later_arrivals:
        return model.laws()
    queues = list(model.queues)
    if isinstance(queues[queue].arrivals, Renewal):
        queues[queue] = dataclasses.replace(queues[queue], arrivals=None, arrival_rate=0.0)
    return dataclasses.replace(model, queues=queues).laws()


class Ripples:
    """Of a customer of `queue` or, without one, of a cycle or a visit, which no arrival at a random moment smooths."""

    def __init__(self, iterate: TrainIterate, queue: int | None = None, is_visit: bool = False) -> None:
        model = iterate.model
        self._degrees = {law: iterate.degree for law in model.laws() if not is_exact(law)}
        self._laws = [(law, *part) for law in _laws_within(model, queue) for part in _sharp_parts(law)]
        self._iterate = iterate
        self._queue = queue
        # One of a batch, or one whose arrival keeps time, does not come at a random moment either.
        own = None if queue is None else model.queues[queue].arrivals
        self._is_in_step = isinstance(own, Renewal) and bool(_sharp_parts(own.interarrival))
        self._is_in_step |= isinstance(own, Batch) and max(own.batches()) > 1
        switchovers = [law for stop in model.stops if (law := model.queues[stop.queue].switchover) and not is_visit]
        self._variances = np.array([_scv(law) * law.moment(1) ** 2 for law in switchovers])
        self._switching = sum(law.moment(1) for law in switchovers)

    def waves(self, times: np.ndarray) -> Iterator[Wave]:
        """The slowest one of each sharp law."""
        iterate = self._iterate
        for law, mean, strength in self._laws:
            frequency = 2 * math.pi / mean
            left = np.full(len(times), strength)
            if self._queue is None or self._is_in_step:
                if self._queue is None and len(iterate.model.stops) == len(
                    iterate.model.queues
                ):  # a table's cycles differ
                    left /= math.sqrt((1 + frequency**2 * self._variances).prod())
                yield Wave(mean / 2, left, left, times < 0)
                continue
            is_near = times <= NEAR_TIMES * mean
            is_followed = is_near & (self._degrees.get(law, math.inf) >= WAVE_DEGREE)
            left *= self._unshifted(law, frequency, times) * np.minimum(times / (FEW_TIMES * mean), 1) ** 2
            left *= np.where(is_followed, HARMONICS_SHARE, 1.0)
            yield Wave(
                1 / frequency, left * self._seen(self._queue, law, frequency, times), left, is_near & ~is_followed
            )

    def _unshifted(self, law: Law, frequency: float, times: np.ndarray) -> np.ndarray:
        """Each service of another law shifts the wave, and about half of those that come are in the wait."""
        model = self._iterate.model
        others = [
            each
            for each in model.queues
            if each.service != law and not (loses(each) or isinstance(each.arrivals, Batch))
        ]
        shifting = sum(
            each.arrival_process.mean_rate(True, 0) * time_of(each.service).values(np.array([1j * frequency])).real
            for each in others
        )
        return np.exp(-shifting * times / 2)

    def _seen(self, queue: int, law: Law, frequency: float, times: np.ndarray) -> np.ndarray:
        """An arrival during a time of this very law sees none of its wave, since what is left of that is uniform.

        The Fourier terms of the rest of a cycle telescope to 2/ω at most. A long wait lies in long cycles.
        """
        iterate = self._iterate
        others = iterate.model.laws() - {law, *(each.switchover for each in iterate.model.queues)}
        masses, lengths = iterate.masses(queue), iterate.local(queue).away.lengths
        crowded = masses.entries[lengths > 1].sum() / (iterate.marginals[queue][2:].sum() or 1.0)
        rate = np.where(times > 2 * law.moment(1), min(crowded, 1.0), 1.0) / masses.time
        return rate.clip(min=0) * min(2 / frequency, math.inf if others else self._switching)

    def of_transform(self, s: np.ndarray) -> np.ndarray:
        """How far the clocks' transforms are from those of their laws."""
        errors = np.zeros(s.shape)
        points = s.astype(complex)
        for law, degree in self._degrees.items():
            phases = clock(law, degree)
            resolvents = np.multiply.outer(points, np.eye(len(phases.initial))) - phases.generator
            values = np.linalg.solve(resolvents, phases.exits[:, None] + 0j)[..., 0] @ phases.initial
            errors += np.abs(1 - values - time_of(law).values(points.real.clip(min=0) + 1j * points.imag)) * (
                s.real >= 0
            )
        return errors if self._queue is None else errors / (1 + np.abs(s.real) * self._iterate.masses(0).time)
