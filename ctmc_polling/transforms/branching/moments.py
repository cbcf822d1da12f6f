"""Means and second moments round the cycle, by linear algebra, and the time averages that they give."""

import functools
from collections.abc import Iterator

import numpy as np

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.transforms.branching.cycle import Cycle, Stop
from ctmc_polling.transforms.branching.visits import Passage, Quadratic, both_ways


class Moments:
    """Resing (29) and (30), with the transposed mean matrix, and the same recursion for second moments.

    Without switchovers all figures are per parking of the server, so they lack the factor P(empty at a cycle's start).
    """

    def __init__(self, cycle: Cycle) -> None:
        self.cycle = cycle
        size = cycle.types
        try:
            self.order = 2 if all(np.isfinite(curve.second) for curve in cycle.curves) else 1
        except UnsupportedError:
            self.order = 1
        self.matrix = np.eye(size)
        brought = np.zeros(size)
        for index, stop in enumerate(cycle.stops):
            row, offspring = stop.visit.row, stop.visit.quadratic(False).first
            found = self.matrix[:, row].copy()
            found_brought = brought[row]
            self.matrix[:, row] = brought[row] = 0
            self.matrix += np.outer(found, offspring)
            brought += found_brought * offspring + self._immigration(index, False).first
            self.matrix, brought = self._gated(index + 1, self.matrix), self._gated(index + 1, brought)
        self.immigration = brought
        self.start = Quadratic(_summed(self.matrix, brought), np.zeros((size, size)))
        if self.order == 2:
            *_, (_, _, again) = self._round(self.start)
            self.start = Quadratic(self.start.first, _summed(self.matrix, again.second))
        self._follow()

    @functools.cached_property
    def radius(self) -> float:
        """The spectral radius of the mean matrix, which is below 1 exactly in a stable model (Resing, Theorem 5)."""
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    def _gated(self, index: int, rows: np.ndarray) -> np.ndarray:
        if not self.cycle.stops[index % len(self.cycle.stops)].closes_gate:
            return rows
        behind, before = np.split(rows, 2, axis=-1)
        return np.concatenate([np.zeros_like(behind), behind + before], axis=-1)

    def _immigration(self, index: int, with_second: bool) -> Quadratic:
        stop = self.cycle.stops[index]
        parked = self.cycle.parked
        inflow = stop.switching.quadratic(with_second)
        if stop.switchover:
            return inflow.through(stop.switchover)
        share = 1 / parked.events if parked and index == len(self.cycle.stops) - 1 else 0.0
        return Quadratic(share * inflow.first, share * inflow.second)

    def _round(self, start: Quadratic) -> Iterator[tuple[Quadratic, Quadratic, Quadratic]]:
        """The moments at each visit's start, at its end, and at the next start."""
        for index, stop in enumerate(self.cycle.stops):
            end = start.replacing(stop.visit.row, stop.visit.quadratic(self.order == 2))
            brought = self._immigration(index, self.order == 2)
            second = end.second + brought.second + (both_ways(end.first, brought.first) if stop.switchover else 0)
            onward = Quadratic(
                self._gated(index + 1, end.first + brought.first),
                self._gated(index + 1, self._gated(index + 1, second).T),
            )
            yield start, end, onward
            start = onward

    def _follow(self) -> None:
        """Each period's mean length, and its share of the mean contents over time."""
        cycle = self.cycle
        starts = []
        ends = []
        served = []
        others = []
        waiting = np.zeros(cycle.types)
        self.parked = 1 / cycle.parked.events if cycle.parked else 0.0
        self.length = self.parked
        for stop, (start, end, _) in zip(cycle.stops, self._round(self.start), strict=True):
            visit, count, seen = stop.visit, *self._during_visit(stop, start, end)
            starts.append(start.first), ends.append(end.first), served.append(count), others.append(seen)  # type: ignore[func-returns-value]
            self.length += count * visit.service.mean
            waiting += visit.service.mean * seen
            if cycle.has_customers:
                waiting += count * visit.service.second / 2 * visit.inflow.rates
            if stop.switchover:
                self.length += stop.switchover.mean
                waiting += stop.switchover.mean * end.first + stop.switchover.second / 2 * stop.switching.rates
        self.at_starts = np.array(starts)
        self.at_ends = np.array(ends)
        self.at_services = np.array(others)
        self.served = np.array(served)
        self.waiting = cycle.by_queue(waiting) / self.length  # customers not in service, or work

    def _during_visit(self, stop: Stop, start: Quadratic, end: Quadratic) -> tuple[float, np.ndarray]:
        """The amount served, and the sum of the other contents over its service starts.

        These are the first two terms of (start − end) / denominator, in Boxma, Kella and Kosiński (5),
        and in (17) of Boxma, Ivanovs, Kosiński and Mandjes.
        """
        visit, row = stop.visit, stop.visit.row
        denominator = (visit.once_quadratic if self.cycle.has_customers else visit.inflow.quadratic)(self.order == 2)
        if isinstance(visit.service, Passage):
            denominator.second[row, row] += visit.service.variance
        drift = denominator.first - (np.arange(len(denominator.first)) == row)
        count = (end.first[row] - start.first[row]) / drift[row]
        mixed = end.second[row] - start.second[row] - count * denominator.second[row]
        return float(count), np.maximum((mixed - drift * mixed[row] / (2 * drift[row])) / drift[row], 0)


def _summed(matrix: np.ndarray, term: np.ndarray) -> np.ndarray:
    """Σ term·Mⁿ for a vector, or Σ (Mⁿ)ᵀ·term·Mⁿ for a matrix, by doubling. Nothing is subtracted."""
    for _ in range(50):
        more = term @ matrix if term.ndim == 1 else matrix.T @ term @ matrix
        term = term + more
        matrix = matrix @ matrix
        if (more <= 1e-17 * term).all():
            return term
    raise ConvergenceError("the model is too close to its stability boundary for double precision. Lower the load.")
