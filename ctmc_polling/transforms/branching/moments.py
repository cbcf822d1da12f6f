"""Means and second moments round the cycle, by linear algebra, and the time averages that they give."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.transforms.branching.cycle import BranchingCycle, BranchingStop
from ctmc_polling.transforms.branching.quadratics import Quadratic, Symmetric, replaced
from ctmc_polling.transforms.branching.visits import WorkPassage


class _Seen(NamedTuple):
    """The first moments at some epoch, and the second ones in the row of the type that is served."""

    first: np.ndarray
    second_row: np.ndarray


class Moments:
    """Resing (29) and (30), with the transposed mean matrix, and the same recursion for second moments.

    Without switchovers all figures are per parking of the server, so they lack the factor P(empty at a cycle's start).
    """

    def __init__(self, cycle: BranchingCycle) -> None:
        self.cycle = cycle
        size = cycle.types
        try:
            self.order = 2 if all(np.isfinite(curve.second) for curve in cycle.curves) else 1
        except UnsupportedError:
            self.order = 1
        replacing = functools.cache(lambda visit: visit.quadratic(self.order == 2))
        self._replacements = [replacing(stop.visit) for stop in cycle.stops]
        self._immigrants = [self._immigration(index) for index in range(len(cycle.stops))]
        # Backwards, a visit changes one row of the mean matrix.
        self.matrix = np.eye(size)
        brought = np.zeros(size)
        for index in reversed(range(len(cycle.stops))):
            if cycle.stops[(index + 1) % len(cycle.stops)].closes_gate:
                self.matrix[: cycle.size] = self.matrix[cycle.size :]
            brought += self._immigrants[index].first @ self.matrix
            self.matrix[cycle.stops[index].visit.row] = self._replacements[index].first @ self.matrix
        self.immigration = brought
        self.first = _summed(self.matrix, brought)  # these two are at the start of a cycle
        self.second = np.zeros((size, size))
        if self.order == 2:
            for _ in self._round(self.second):
                pass
            self.second = _summed(self.matrix, self.second)
        self._follow()

    @functools.cached_property
    def radius(self) -> float:
        """The spectral radius of the mean matrix, which is below 1 exactly in a stable model (Resing, Theorem 5)."""
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    def _immigration(self, index: int) -> Quadratic:
        stop = self.cycle.stops[index]
        parked = self.cycle.parked
        inflow = stop.switching.quadratic(self.order == 2)
        if stop.switchover:
            return inflow.through(stop.switchover)
        share = 1 / parked.events if parked and index == len(self.cycle.stops) - 1 else 0.0
        return Quadratic(share * inflow.first, share * inflow.second)

    def _round(self, second: np.ndarray) -> Iterator[tuple[_Seen, _Seen]]:
        """The moments at each visit's start and at its end. `second` goes round the cycle in place."""
        cycle, first = self.cycle, self.first
        for index, (stop, brought) in enumerate(zip(cycle.stops, self._immigrants, strict=True)):
            row = stop.visit.row
            start = _Seen(first, second[row].copy())
            first, added = replaced(*start, row, self._replacements[index])
            yield start, _Seen(first, added.row(row))
            second[row] = second[:, row] = 0
            if stop.switchover:
                added += Symmetric(first, brought.first)
            (added + brought.second).add_to(second)
            first = first + brought.first
            if cycle.stops[(index + 1) % len(cycle.stops)].closes_gate:
                for rows in (first, second, second.T):
                    rows[cycle.size :] += rows[: cycle.size]
                    rows[: cycle.size] = 0

    def _follow(self) -> None:
        """Each period's mean length, and its share of the mean contents over time."""
        cycle = self.cycle
        starts = []
        ends = []
        served = []
        others = []
        pairs = []
        waiting = np.zeros(cycle.types)
        self.parked = 1 / cycle.parked.events if cycle.parked else 0.0
        self.length = self.parked
        for stop, (start, end) in zip(cycle.stops, self._round(self.second.copy()), strict=True):
            visit, count, seen = stop.visit, *self._during_visit(stop, start, end)
            starts.append(start.first), ends.append(end.first), served.append(count), others.append(seen)  # type: ignore[func-returns-value]
            pairs.append(start.second_row[visit.row])
            self.length += count * visit.service.mean
            waiting += visit.service.mean * seen
            if cycle.has_customers:
                waiting += count * visit.service.second / 2 * visit.inflow.rates
            if stop.switchover:
                self.length += stop.switchover.mean
                waiting += stop.switchover.mean * end.first + stop.switchover.second / 2 * stop.switching.rates
        self.at_starts = np.array(starts)
        self.pairs_at_starts = np.array(pairs)  # the ordered ones, of the type that is served
        self.at_ends = np.array(ends)
        self.at_services = np.array(others)
        self.served = np.array(served)
        self.waiting = cycle.by_queue(waiting) / self.length  # customers not in service, or work

    def _during_visit(self, stop: BranchingStop, start: _Seen, end: _Seen) -> tuple[float, np.ndarray]:
        """The amount served, and the sum of the other contents over its service starts.

        These are the first two terms of (start − end) / denominator, in Boxma, Kella and Kosiński (5),
        and in (17) of Boxma, Ivanovs, Kosiński and Mandjes.
        """
        visit, row = stop.visit, stop.visit.row
        denominator = (visit.once_quadratic if self.cycle.has_customers else visit.inflow.quadratic)(self.order == 2)
        spread = denominator.second.row(row)
        if isinstance(visit.service, WorkPassage):
            spread[row] += visit.service.variance
        drift = denominator.first - (np.arange(len(denominator.first)) == row)
        count = (end.first[row] - start.first[row]) / drift[row]
        mixed = end.second_row - start.second_row - count * spread
        return float(count), np.maximum((mixed - drift * mixed[row] / (2 * drift[row])) / drift[row], 0)


def _summed(matrix: np.ndarray, term: np.ndarray) -> np.ndarray:
    """Σ term·Mⁿ for a vector, or Σ (Mⁿ)ᵀ·term·Mⁿ for a matrix, by doubling. Nothing is subtracted."""
    for _ in range(50):
        more = term @ matrix if term.ndim == 1 else matrix.T @ term @ matrix
        term = term + more
        if (np.abs(more) <= 1e-17 * np.abs(term)).all():
            return term
        matrix = matrix @ matrix
    raise ConvergenceError("the model is too close to its stability boundary for double precision. Lower the load.")
