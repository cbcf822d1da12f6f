"""From the laws at visit epochs to those at service epochs and over time (Boxma, Kella and Kosiński).

Nothing here needs the branching property. It needs Poisson arrivals, services that are not interrupted, a
server that leaves an empty queue, and an order of service that does not look at service times.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ctmc_polling.calculus.numerics import ROUNDING, ValueWithError, divided, series_slope, stepped_round
from ctmc_polling.calculus.series import TaylorSeries, Values, stack, zeros
from ctmc_polling.transforms.branching.cycle import BranchingCycle
from ctmc_polling.transforms.branching.visits import BranchingVisit, WorkPassage

MENDED_ERROR = 2e-12  # relative; a quotient with a larger error is near its 0/0, and is extrapolated


class VisitEpochs(Protocol):
    """What the relations need from a method. Its figures are per cycle, and may share any positive factor."""

    cycle: BranchingCycle
    length: float  # the mean cycle
    parked: float  # the time for which the server is parked
    served: np.ndarray  # the mean amount served in each visit
    frequencies: np.ndarray  # how often each stop comes
    noise: float  # the absolute error of the transforms

    def at_both_ends(self, indices: Sequence[int], points: Sequence[Values]) -> tuple[Values, Values]:
        """One minus the joint transform at the start and at the end of each of these visits."""


class Relations:
    """Points have one row per queue: 1 − z for lengths, and s for work."""

    def __init__(self, epochs: VisitEpochs) -> None:
        self.epochs = epochs
        self.cycle = epochs.cycle
        self._services = {stop.queue: stop.visit.service for stop in self.cycle.stops}

    def as_customers(self, s: Values) -> Values:
        """Customers who have not started have independent service times, so work is counted by zᵢ = B̃ᵢ(sᵢ)."""
        return stack([self._services[queue](s[queue]) for queue in range(self.cycle.size)])

    def at_services(self, queue: int, y: Values, ending: bool) -> ValueWithError:
        """The PGF at service starts or ends, (5) and (4), but for the customer in question."""
        indices = self.cycle.stops_at(queue)
        y = self.cycle.by_type(y)
        served = self.epochs.served[indices].sum()
        visit = self.cycle.stops[indices[0]].visit
        sums, _ = self.over_services(indices, y, [served] * len(indices))
        value, error = (sum(part) / served for part in zip(*sums, strict=True))
        return ValueWithError(value * visit.until_end(y) if ending else value, error)

    def at_service_epochs(self, queue: int, y: Values, ending: bool) -> ValueWithError:
        """The same, where a customer counts at the start of its service."""
        value, error = self.at_services(queue, y, ending)
        return ValueWithError(value if ending else value * (1 - y[queue]), error)

    def lengths(self, y: Values) -> ValueWithError:
        """The joint PGF over time: (9) and (11), with the factor that the last form of (12) lacks."""
        return self._over_time(y, lambda queue, visit, x: (1 - y[queue]) * visit.service.tail(x))

    def work(self, s: Values) -> ValueWithError:
        """The joint LST of the work over time: Theorem 2. For Lévy input it is (16) and (17) of Boxma, Ivanovs,
        Kosiński and Mandjes, divided by the mean cycle, which also holds under a global gate."""
        if not self.cycle.has_customers:
            return self._over_time(s, lambda queue, visit, x: 1.0)

        def within_service(queue: int, visit: BranchingVisit, x: Values) -> Values:
            """The work at the start of a slot includes that slot's."""
            return visit.service.slope(s[queue], x) * self.cycle.scale.factor(s[queue])

        return self._over_time(self.as_customers(s), within_service)

    def work_while_switching(self, s: Values) -> ValueWithError:
        """The joint LST of the work while the server does none: (14). Without switchovers it is 1."""
        y = self.cycle.by_type(self.as_customers(s) if self.cycle.has_customers else s)
        stops = self.cycle.stops
        _, ends = self.epochs.at_both_ends(range(len(stops)), [y] * len(stops))
        times = [stop.switchover.mean if stop.switchover else 0.0 for stop in stops]
        idle = self.epochs.frequencies @ times + self.epochs.parked
        return ValueWithError(self._while_idle(y, ends) / idle, np.full(y.shape[1:], self.epochs.noise))

    def _over_time(self, y: Values, within_service: Callable[[int, BranchingVisit, Values], Values]) -> ValueWithError:
        epochs = self.epochs
        stops = self.cycle.stops
        y = self.cycle.by_type(y)
        sizes = [epochs.length / stop.visit.service.mean for stop in stops]
        sums, ends = self.over_services(range(len(stops)), y, sizes)
        value = self._while_idle(y, ends)
        error = epochs.noise * epochs.length
        for stop, frequency, (part, doubt) in zip(stops, epochs.frequencies, sums, strict=True):
            value = value + part * within_service(stop.queue, stop.visit, stop.visit.inflow(y)) * frequency
            error = error + doubt * stop.visit.service.mean * frequency
        return ValueWithError(value / epochs.length, error / epochs.length)

    def _while_idle(self, y: Values, ends: Values) -> Values:
        """(13), times the mean time that it takes."""
        total = zeros(y[0]) + self.epochs.parked
        for index, stop in enumerate(self.cycle.stops):
            if stop.switchover:
                total = (
                    total + (1 - ends[index]) * stop.switchover.tail(stop.switching(y)) * self.epochs.frequencies[index]
                )
        return total

    def _denominator(self, visit: BranchingVisit, y: Values) -> Values:
        """zᵢ − B̃ᵢ(Σ(z)) for customers, and the exponent of input minus service for work."""
        own = y[visit.row]
        if self.cycle.has_customers:
            return visit.once(own, *visit.held(y)) - own
        inflow = visit.inflow(y)
        return (
            inflow - own - (own * own * (visit.service.variance / 2) if isinstance(visit.service, WorkPassage) else 0.0)
        )

    def over_services(
        self, indices: Sequence[int], y: Values, sizes: Sequence[float]
    ) -> tuple[list[ValueWithError], Values]:
        """(start − end) / denominator for each visit, to an error that is small beside its size, and the ends.

        This is the sum, over a visit's service starts, of the transform of all but the customer who starts.
        """
        visits = [self.cycle.stops[index].visit for index in indices]
        starts, ends = self.epochs.at_both_ends(indices, [y] * len(indices))
        if isinstance(y, TaylorSeries):
            sums = self._as_series(indices, visits, y)
            return [ValueWithError(sums[k], np.zeros(y.shape[1:])) for k in range(len(visits))], ends
        return [self._mended(index, y, starts[k], ends[k], sizes[k]) for k, index in enumerate(indices)], ends

    def _as_series(self, indices: Sequence[int], visits: list[BranchingVisit], y: TaylorSeries) -> TaylorSeries:
        """Both sides vanish where the served row is its own busy period. Their slopes from there do not."""

        def both_sides(own: TaylorSeries) -> TaylorSeries:
            points = []
            for k, visit in enumerate(visits):
                points.append(y.with_step(0.0)[:, None] + zeros(own[:, k]))
                points[k][visit.row] = own[:, k]
            starts, ends = self.epochs.at_both_ends(indices, points)
            sides = [
                stack([ends[k] - starts[k], self._denominator(visit, points[k])], 1) for k, visit in enumerate(visits)
            ]
            return stack(sides, axis=2)

        roots = stack([visit.busy_period(*visit.held(y)) for visit in visits])
        slopes = series_slope(both_sides, roots, stack([y[visit.row] for visit in visits]))
        return slopes[0] / slopes[1]

    def _mended(self, index: int, y: np.ndarray, start: np.ndarray, end: np.ndarray, size: float) -> ValueWithError:
        visit = self.cycle.stops[index].visit
        served = self.epochs.served[index]
        if served == 0:
            return ValueWithError(zeros(start), np.zeros(start.shape))
        own = y[visit.row]
        inward = np.divide(1 - own, np.abs(1 - own), out=np.ones_like(own), where=self.cycle.has_customers & (own != 1))

        def noise(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return ROUNDING * (np.abs(start) + np.abs(end)) + 2 * self.epochs.noise

        def direct(y: np.ndarray, start: np.ndarray, end: np.ndarray) -> ValueWithError:
            return divided(
                end - start, noise(start, end) + ROUNDING * served * np.abs(y[visit.row]), self._denominator(visit, y)
            )

        def moved(chosen: np.ndarray, steps: np.ndarray) -> ValueWithError:
            inside = np.repeat(y[:, None, chosen], len(steps), axis=1)
            inside[visit.row] += steps * inward[chosen]
            starts, ends = self.epochs.at_both_ends([index], [inside])
            return direct(inside, starts[0], ends[0])

        reach = np.abs(own) + (np.abs(start) + np.abs(end) + bool(self.epochs.noise)) / served
        at_origin = (reach < 1e-200) | ~y.any(axis=0)
        reach = np.where(at_origin, 0, np.minimum(reach, 1) if self.cycle.has_customers else reach)
        value, error = stepped_round(
            direct(y, start, end), max(MENDED_ERROR, 20 * self.epochs.noise) * size, reach, moved
        )
        return ValueWithError(np.where(at_origin, served, value), np.where(at_origin, 0, error))
