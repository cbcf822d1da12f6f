"""The wait and the sojourn at a queue without a cap, from its length by the distributional form of Little's law.

E zᴺ = E exp(−λ(1 − z)T) holds for Poisson arrivals at the rate λ, if they leave in their order and none changes the
time T of one before it (Keilson and Servi). N counts those whose time is running.
"""

import math

import numpy as np
from scipy.optimize import brentq

from ctmc_polling.embedded.passages.ripples import STAIR_SHARE
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.model.arrivals import Poisson
from ctmc_polling.model.automata.invariants import interrupts

# The arrivals within a time from which on it is inverted: so many, and so many for each length that stands alone.
FEWEST_ARRIVALS, PER_SINGLE = 6.0, 2.0
CONTOUR_POINTS = 24, 18  # the second judges the first
MOST_STAIRS = 1e-4  # of the tail, for the error that nearly fixed cycles may leave
FARTHEST = 600.0  # scales, where a tail underflows


class Little:
    def __init__(self, level: Level, queue: int, with_service: bool) -> None:
        self._cells, self._rate = level.cells[queue], level.joining(queue)
        serving = level.occupancy.serving[queue] / level.occupancy.total * (not with_service)
        self._parts = level.marginals[queue] - serving, serving  # of which 0, and 1, does not count
        self._slowest = self._rate * (self._cells.root**-2 - 1)  # no function of the cells decays more slowly
        self._sweep, self._variance = level.occupancy.total, _least_variance(level)

    def moment(self, order: int) -> float:
        mean = sum(self._cells.binomials(order, less)[-1] @ masses for less, masses in enumerate(self._parts))
        return float(mean * math.factorial(order) / self._rate**order)

    def knows(self, s: np.ndarray) -> np.ndarray:
        """Outside the unit disc, the PGF magnifies the errors of the short lengths."""
        return np.abs(1 - s / self._rate) ** (self._cells.singles + self._cells.count) <= 2

    def transform(self, s: np.ndarray) -> np.ndarray:
        z = 1 - s.astype(complex) / self._rate
        return np.sum([self._cells.powers(z, less) @ masses for less, masses in enumerate(self._parts)], axis=0)

    @property
    def earliest(self) -> float:
        return (FEWEST_ARRIVALS + PER_SINGLE * self._cells.singles) / self._rate

    def covers(self, time: float) -> bool:
        return time >= self.earliest and self._stairs(time) * self._sweep * self._slowest <= MOST_STAIRS

    def at(self, time: float) -> np.ndarray:
        """The tail and the density, and then the errors of both that another level would not show."""
        values, rough = (self._inverted(time, count) for count in CONTOUR_POINTS)
        stairs = self._stairs(time) * abs(values[1]) * np.array([self._sweep, 2 * math.pi])
        return np.append(values, np.abs(values - rough) + stairs)

    def start_for(self, tail: float) -> float | None:
        """The time with this tail, if it is covered."""
        times = np.geomspace(self.earliest, FARTHEST * self._cells.scale / self._rate, 30)
        first = next((k for k, time in enumerate(times.tolist()) if self.at(time)[0] <= tail), 0)
        found = brentq(lambda time: self.at(time)[0] - tail, *times[first - 1 : first + 1], rtol=1e-4) if first else 0.0
        return found if self.covers(found) else None

    def _inverted(self, time: float, count: int) -> np.ndarray:
        """On Talbot's contour, with the constants of Trefethen, Weideman and Schmelzer.

        It goes round the slowest pole, so that a far tail keeps its digits.
        """
        angles = (np.arange(count // 2) + 0.5) * 2 * math.pi / count
        turns = 0.6407 * angles
        shape = 0.5017 * angles / np.tan(turns) - 0.6122 + 0.2645j * angles
        slope = 0.5017 * (1 / np.tan(turns) - turns / np.sin(turns) ** 2) + 0.2645j
        s = count / time * shape - self._slowest
        values = self.transform(s)
        functions = np.array([(self.transform(np.zeros(1)) - values) / s, values])
        return np.asarray((functions @ (np.exp(s * time) * slope)).imag * 2 / time)

    def _stairs(self, time: float) -> float:
        """Nearly fixed cycles make the density a staircase, which the lengths blur. This is its step, relatively."""
        fading = math.exp(-2 * math.pi**2 * self._variance * time / self._sweep**3)
        return STAIR_SHARE * self._sweep * self._rate / self._cells.scale * fading


def little_of(level: Level, kind: str, queue: int) -> Little | None:
    own = level.model.queues[queue]
    is_in_order = kind == "sojourn" or (kind == "wait" and not interrupts(own.program()) and own.service_batch == 1)
    is_poisson = isinstance(own.arrival_process, Poisson) and not own.slot
    if is_in_order and is_poisson and own.discipline.ignores_later_arrivals and not level.cells[queue].is_capped:
        return Little(level, queue, kind == "sojourn")
    return None


def _least_variance(level: Level) -> float:
    """Of a sweep's time, from its switchovers and from the services that no timer makes up for."""
    model = level.model
    variance = sum(
        stop.frequency * min((law.moment(2) - law.moment(1) ** 2) if law else 0.0 for law in model.switchovers(stop))
        for stop in model.stops
    )
    for queue, (own, program) in enumerate(zip(model.queues, model.programs, strict=True)):
        if not any(edge.timer for edge in program.edges):
            count = level.share(queue, "serve") * level.occupancy.total / own.service.moment(1)
            variance += count * (own.service.moment(2) - own.service.moment(1) ** 2)
    return max(variance, 0.0)
