"""What fixed times leave in a distribution that neither a clock nor a short sum of exponentials can show.

Sums of fixed times lie on a lattice. A train smooths that lattice away in the same manner at every rank, so its own
changes say nothing of it, and this error is found from the model.
"""

import math
from collections.abc import Iterator

import numpy as np

from ctmc_polling.model.distributions import Law
from ctmc_polling.tensor.search.rung import Rung
from ctmc_polling.tensor.sites.clocks import clock, is_exact
from ctmc_polling.transforms.calculus.times import time_of

SHARP_SCV = 0.15  # a law that varies more leaves no ripple beyond what its clock resolves
LEAST_AMPLITUDE = 0.01  # for the kinks of a wait that has no wave
FEW_TIMES = 6  # a shorter sum of clocks does not damp a wave, which so shows in the changes between degrees
CLOCK_PHASE = 1.2  # the phase, in radians for each degree, up to which a clock follows a wave
SUM_PHASE = 15.0  # the same for the whole of a time, in a sum of exponentials


def _scv(law: Law) -> float:
    return max(law.moment(2) / law.moment(1) ** 2 - 1, 0.0)


class Ripples:
    """Of the time of a customer of `queue` or, without one, of a cycle, which no arrival at a random moment smooths."""

    def __init__(self, rung: Rung, queue: int | None = None) -> None:
        model = rung.model
        self._degrees = {law: rung.degree for law in model.laws() if not is_exact(law)}
        self._laws = [law for law in model.laws() if _scv(law) < SHARP_SCV]
        self._rung = rung
        self._queue = queue
        switchovers = [law for stop in model.stops if (law := model.queues[stop.queue].switchover)]
        self._variances = np.array([_scv(law) * law.moment(1) ** 2 for law in switchovers])
        self._switching = sum(law.moment(1) for law in switchovers)

    def widths(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each sharp law, the length of the slowest wave that is lost at these times, and its amplitude."""
        model = self._rung.model
        for law in self._laws:
            mean = law.moment(1)
            followed = np.minimum(
                SUM_PHASE / np.maximum(times, 1e-300), CLOCK_PHASE * self._degrees.get(law, 1e3) / mean
            )
            frequency = np.maximum(followed, 2 * math.pi / mean)
            fading = np.exp(-((frequency * mean) ** 2) * _scv(law) / 2)
            if self._queue is not None:
                yield 1 / frequency, fading * self._seen(self._queue, law, frequency, times)
            elif len(model.stops) > len(model.queues):
                yield math.pi / frequency, fading
            else:
                smoothing = (1 + np.multiply.outer(frequency**2, self._variances)).prod(axis=-1) ** -0.5
                yield math.pi / frequency, fading * smoothing

    def _seen(self, queue: int, law: Law, frequency: np.ndarray, times: np.ndarray) -> np.ndarray:
        """An arrival during a time of this very law sees none of its wave, since what is left of that is uniform.

        The Fourier terms of the rest of a cycle telescope to 2/ω at most. A long wait lies in long cycles.
        """
        rung = self._rung
        others = rung.model.laws() - {law, *(each.switchover for each in rung.model.queues)}
        masses, lengths = rung.masses(queue), rung.local(queue).away.lengths
        crowded = masses.entries[lengths > 1].sum() / (rung.marginals[queue][2:].sum() or 1.0)
        rate = np.where(times > 2 * law.moment(1), min(crowded, 1.0), 1.0) / masses.time
        amplitude = np.clip(
            rate * np.minimum(2 / frequency, math.inf if others else self._switching), LEAST_AMPLITUDE, 1.0
        )
        # Each service of another law shifts the wave, and about half of those that come are in the wait.
        shifting = sum(
            each.arrival_process.mean_rate(True, 0) * time_of(each.service).values(1j * frequency).real
            for each in rung.model.queues
            if each.service != law and each.capacity is None
        )
        seen_by_clocks = np.minimum(times / (FEW_TIMES * law.moment(1)), 1) ** 2
        return amplitude * np.exp(-shifting * times / 2) * seen_by_clocks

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
        return errors if self._queue is None else errors / (1 + np.abs(s.real) * self._rung.masses(0).time)
