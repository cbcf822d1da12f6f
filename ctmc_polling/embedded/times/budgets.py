"""A budget, and the service of the first in line that has not fitted into it."""

import functools
import math

import numpy as np

from ctmc_polling.embedded.times import densities
from ctmc_polling.embedded.times.clocks import FRESH, WHOLE_LATTICE, racing_edges
from ctmc_polling.embedded.times.credits import CreditClock
from ctmc_polling.embedded.times.grids import TIE, Quadrature, TimeGrid, distinct
from ctmc_polling.embedded.times.lattices import step_of
from ctmc_polling.embedded.times.races import MOST_CUTS, Outcomes, Winner
from ctmc_polling.embedded.times.slots import SlotClock
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model.distributions import Law, Uniform

LONGEST_PER_CELL = 6.0  # services in a cell of a wide budget, times the degree; they have smoothed its steps by then
FEW_CREDITS, MOST_CREDITS = 100, 20_000  # exact states, between which it pays to reduce them
SIZE_GROWTH = 2.0  # from one cell of the service times to the next


class BudgetClock:
    """Its state is what is left of it, on a grid. That of a service is its size and, if credit `carries`, its need.

    The need is the size less the credit. Where all times are multiples of a step, a service fits if it is less than
    half a step too long. That changes nothing on the lattice, and leaves no bias between its points.
    """

    def __init__(
        self, service: Law, whole: float, carries: bool, degree: int, negligible: float, slot: float | None
    ) -> None:
        self._service, self._carries, self._negligible = service, carries, negligible
        self._atoms = atoms = SlotClock(service, slot, negligible).fresh if slot else service.atoms()
        longest = float(atoms[0][-1]) if atoms else densities.reach(service, negligible)
        step = atoms and step_of(distinct(np.append(atoms[0], [whole] * carries)))
        self._whole = math.floor(whole / step + TIE) * step if step else whole
        self._slack = step / 2 if step else TIE * whole
        self._is_on_lattice = bool(step and (slot or max(whole, longest) <= WHOLE_LATTICE * step))
        if step and self._is_on_lattice:
            needs, lefts = (step * np.arange(round(end / step) + 1) for end in (longest, self._whole))
        else:
            needs, lefts, is_even = racing_edges(service, np.array([self._whole]), self._whole, carries, False, degree)
            if is_even and (count := math.ceil(degree * self._whole / longest / LONGEST_PER_CELL)) < len(lefts) / 2:
                lefts = np.append(np.linspace(0, self._whole, count + 1), lefts[lefts < longest])
        sizes = densities.few_atoms(service) if not (atoms and self._is_on_lattice) else atoms[0]
        if sizes is None:
            mean = service.moment(1)
            sizes = mean * SIZE_GROWTH ** np.arange(-1, math.log(longest / mean, SIZE_GROWTH))
            sizes = np.append(sizes, [longest, *([service.low] if isinstance(service, Uniform) else [])])
            sizes = np.append(sizes, [] if carries else self._whole - lefts[lefts > self._whole - longest])
        self._lefts = TimeGrid(np.append(lefts[lefts < self._whole], self._whole), degree)
        self._sizes = TimeGrid(sizes[sizes >= 0], degree)
        self._needs = TimeGrid(np.append(needs[needs < longest], sizes) if carries else np.zeros(0), degree)
        if slot and len(self._sizes.edges) * len(self._needs.edges) > MOST_CREDITS:
            raise TooLargeError("a service can last too many slots to keep both its size and its credit.", refers=True)

    def outcomes(self, service: int, budget: int, grid: TimeGrid) -> Outcomes:
        """A service that fits takes its time, and one that does not takes none."""
        left = self._whole if budget == FRESH else self._lefts.points[budget - 1]
        if service == FRESH:
            sizes, weights = self._rule(left, grid)
            needs = sizes
        else:
            size, need = divmod(service - 1, len(self._needs.points))
            sizes, weights = self._sizes.points[size : size + 1], np.ones(1)
            needs = self._needs.points[need : need + 1] if self._carries else sizes
        fits = needs <= left + self._slack
        lefts, of_lefts = _gathered(*self._spread(self._lefts, left - needs[fits]), weights[fits])
        points, shares = self._spread(self._sizes, sizes[~fits])
        if self._carries:
            others, theirs = self._spread(self._needs, needs[~fits] - left)
            points = points[:, :, None] * len(self._needs.points) + others[:, None, :]
            shares = shares[:, :, None] * theirs[:, None, :]
        heads, of_heads = _gathered(points, shares, weights[~fits])
        states = np.full((len(lefts) + len(heads), 3), FRESH)
        states[: len(lefts), 1], states[len(lefts) :, 0] = 1 + lefts, 1 + heads
        measures = [grid.measures(sizes[fits], of_lefts), grid.measures(np.zeros(1), of_heads.sum(axis=0)[None])]
        return Outcomes(
            np.repeat([Winner.SERVICE, Winner.TIMER], [len(lefts), len(heads)]), states, np.vstack(measures)
        )

    def sizes(self, states: np.ndarray) -> np.ndarray:
        """Of the services that are in these states."""
        return self._sizes.points[(states - 1) // len(self._needs.points)]

    def _spread(self, grid: TimeGrid, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An exact fit leaves 0, and not a rounding error."""
        return grid.spread(np.where(np.abs(times) <= TIE * self._whole, 0.0, times))

    def _rule(self, left: float, grid: TimeGrid) -> Quadrature:
        if self._is_on_lattice and self._atoms:
            return Quadrature(*self._atoms)
        cuts = [grid.edges, self._sizes.edges, left - self._lefts.edges[1:], left + self._needs.edges[1:]]
        cuts = [each for each in cuts if len(each) <= MOST_CUTS]
        return densities.rule_of(self._service, self._negligible, np.concatenate([[left + self._slack], *cuts]))


@functools.lru_cache(maxsize=256)
def budget_of(
    service: Law, whole: float, carries: bool, degree: int, negligible: float, slot: float | None
) -> BudgetClock | CreditClock:
    if carries and (atoms := service.atoms()) and densities.few_atoms(service) is not None:
        step = step_of(distinct(np.append(atoms[0], whole)))
        if step and FEW_CREDITS * step < max(whole, atoms[0].sum()) <= MOST_CREDITS * step:
            return CreditClock(*atoms, whole, step, degree)
    return BudgetClock(service, whole, carries, degree, negligible, slot)


def _gathered(points: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that get any weight, and for each of some times its weight on each of them."""
    which, *rest = np.nonzero(shares)
    used, columns = np.unique(points[which, *rest], return_inverse=True)
    found = np.zeros((len(weights), len(used)))
    np.add.at(found, (which, columns), weights[which] * shares[which, *rest])
    return used, found
