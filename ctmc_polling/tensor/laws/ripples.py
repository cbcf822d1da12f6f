"""What fixed times leave in a distribution that neither a clock nor a short sum of exponentials can show.

Sums of fixed times lie on a lattice. A train smooths that lattice away in the same manner at every rank, so its own
changes say nothing of it, and this error is found from the model.
"""

import math

import numpy as np

from ctmc_polling.model.distributions import Law
from ctmc_polling.tensor.search.rung import Rung
from ctmc_polling.tensor.sites.clocks import clock, is_exact
from ctmc_polling.transforms.calculus.times import time_of

SHARP_SCV = 0.15  # a law that varies more leaves no ripple beyond what its clock resolves
CLOCK_PHASE = 1.2  # the phase, in radians for each degree, up to which a clock follows a wave
SUM_PHASE = 15.0  # the same for the whole of a time, in a sum of exponentials


def _scv(law: Law) -> float:
    return max(law.moment(2) / law.moment(1) ** 2 - 1, 0.0)


def has_corners(rung: Rung) -> bool:
    return bool(rung.degrees)


class Ripples:
    """Of a customer's time or, if `is_cycle`, of the server's, which no arrival at a random moment smooths."""

    def __init__(self, rung: Rung, is_cycle: bool) -> None:
        model = rung.model
        degrees = dict(rung.degrees)
        self._is_cycle = is_cycle
        self._laws = [(law.moment(1), _scv(law), degrees.get(law)) for law in model.laws() if _scv(law) < SHARP_SCV]
        self._degrees = [(law, degree) for law, degree in degrees.items() if not is_exact(law)]
        masses = rung.masses(0)
        self._cycle = masses.time
        switchovers = [model.queues[stop.queue].switchover for stop in model.stops]
        self._variances = np.array([_scv(law) * law.moment(1) ** 2 for law in switchovers if law])
        self._has_repeats = len(model.stops) > len(model.queues)

    def widths(self, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each sharp law, the length 1/ω of the slowest wave that is lost at these times, and its amplitude.

        A customer sees a wave only through the switchovers, whose Fourier terms telescope to 2/(ω·cycle) at most.
        """
        found = []
        for mean, scv, degree in self._laws:
            followed = np.minimum(SUM_PHASE / np.maximum(times, 1e-300), CLOCK_PHASE * (degree or 1e3) / mean)
            frequency = np.maximum(followed, 2 * math.pi / mean)
            fading = np.exp(-((frequency * mean) ** 2) * scv / 2)
            if not self._is_cycle:
                found.append((1 / frequency, fading * np.minimum(2 / (frequency * self._cycle), 1.0)))
                continue
            smoothing = (1 + np.multiply.outer(frequency**2, self._variances)) ** -0.5
            found.append((math.pi / frequency, fading * (1.0 if self._has_repeats else smoothing.prod(axis=-1))))
        return found

    def of_transform(self, s: np.ndarray) -> np.ndarray:
        """How far the clocks' transforms are from those of their laws."""
        errors = np.zeros(s.shape)
        points = s.astype(complex)
        for law, degree in self._degrees:
            phases = clock(law, degree)
            resolvents = np.multiply.outer(points, np.eye(len(phases.initial))) - phases.generator
            values = np.linalg.solve(resolvents, phases.exits[:, None] + 0j)[..., 0] @ phases.initial
            errors += np.abs(1 - values - time_of(law).values(points.real.clip(min=0) + 1j * points.imag)) * (
                s.real >= 0
            )
        return errors if self._is_cycle else errors / (1 + np.abs(s.real) * self._cycle)
