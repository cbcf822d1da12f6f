"""What is left of a service or a timer when another ends first.

That is a phase, if the law has phases. Otherwise it is a time, which is spread over the points of a grid.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.times import densities
from ctmc_polling.embedded.times.grids import TIE, Quadrature, TimeGrid, distinct, panels, sums
from ctmc_polling.embedded.times.lattices import NO_LATTICE, Lattice, lattices_of, step_of
from ctmc_polling.embedded.times.slots import SlotClock
from ctmc_polling.model.distributions import Law, Phases, Uniform

FRESH = 0  # the state of a clock that has just started

CELL_GROWTH = 4.0  # from one cell to the next, in a law's tail
SERVICES_PER_CELL = 6.0  # of a timer, over the degree
# The most cells, over the degree. A timer whose states are all exact reaches only its edges, and may have many more.
SERVICE_CELLS, TIMER_CELLS, EXACT_TIMER_CELLS = 3, 16, 300
# All that interruptions can leave is followed exactly on a lattice of so many points, or of so many over the capacity.
# A small buffer is often full, so that many visits in a row end in an interruption.
WHOLE_LATTICE, BUFFERED_LATTICE = 200, 4000


class GridClock:
    """After the fresh state come the points of its grid, and then those again for each offset of its `lattice`."""

    def __init__(self, law: Law, edges: np.ndarray, degree: int, negligible: float, lattice: Lattice) -> None:
        self.law = law
        self.grid = TimeGrid(edges, degree)
        self.size = 1 + len(self.grid.points) * (1 + len(lattice.offsets))
        self._lattice = lattice
        self._fresh_offset = lattice.offset_of(atoms[0]) if lattice.offsets and (atoms := law.atoms()) else None
        self._negligible = negligible

    def roughness(self, state: int) -> int:
        """A race finds the rules in this order, so that each can be cut at the atoms of those before."""
        return 0 if state != FRESH or densities.few_atoms(self.law) is not None else 1

    def rule(self, state: int, cuts: np.ndarray) -> Quadrature:
        """Of the time that is left."""
        if state == FRESH:
            return densities.rule_of(self.law, self._negligible, cuts)
        copy, point = divmod(state - 1, len(self.grid.points))
        if copy:
            return self._lattice.around(self.grid.points[point], copy - 1, self.grid.edges[-1])
        return Quadrature(self.grid.points[point : point + 1], np.ones(1))

    def offset(self, state: int) -> float | None:
        """Of the lattice on which the time that is left lies, if it does."""
        if state != FRESH:
            copy = (state - 1) // len(self.grid.points)
            return self._lattice.offsets[copy - 1] if copy else None
        return self._fresh_offset

    def after(
        self, state: int, rule: Quadrature, times: np.ndarray, offset: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states in which it may still run after these times, and a row of their weights for each time.

        `offset` is that of the times' lattice, if they have one.
        """
        which, own = np.nonzero(times[:, None] < (1 - TIE) * rule.times)
        before = None if offset is None else self.offset(state)
        index = None if before is None or offset is None else self._lattice.number_of(before - offset)
        points, weights = self.grid.spread(rule.times[own] - times[which], index is None)
        points += 0 if index is None else (1 + index) * len(self.grid.points)
        states = np.bincount(points.ravel()).nonzero()[0]
        cells = (len(states) * which[:, None] + states.searchsorted(points)).ravel()
        found = np.bincount(cells, (rule.weights[own, None] * weights).ravel(), len(times) * len(states))
        return states + 1, found.reshape(len(times), len(states))

    def transforms(self, states: np.ndarray, s: np.ndarray) -> np.ndarray:
        """E exp(−s·left), with a row for each s. A node stands for the density that is its Lagrange polynomial."""
        lows, widths, polynomials = self._pieces(states)
        degrees = np.arange(self.grid.degree)
        return np.exp(-np.outer(s, lows)) * (_of_legendre(degrees, np.outer(s, widths)[..., None]) * polynomials).sum(2)

    def moments(self, states: np.ndarray, order: int) -> np.ndarray:
        """E leftᵏ, with a row for each k up to `order`."""
        lows, widths, polynomials = self._pieces(states)
        nodes, weights = map(np.ravel, panels(np.array([0.0, 1.0]), self.grid.degree + order))
        shapes = polynomials @ np.polynomial.legendre.legvander(2 * nodes - 1, self.grid.degree - 1).T
        return np.array([((lows[:, None] + np.outer(widths, nodes)) ** k * shapes) @ weights for k in range(order + 1)])

    def _pieces(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each state's law starts, its width, and its density's coefficients on Legendre's polynomials."""
        edges, degree = self.grid.edges, self.grid.degree
        states = (states - 1) % len(self.grid.points) + 1
        is_edge = states <= len(edges)
        cells, nodes = np.divmod((states - 1 - len(edges)).clip(min=0), degree)
        shares = panels(np.array([0.0, 1.0]), degree).times[0]
        polynomials = np.polynomial.legendre.legvander(2 * shares - 1, degree - 1) * (2 * np.arange(degree) + 1)
        lows = np.where(is_edge, self.grid.points[states - 1], edges[cells])
        return lows, np.where(is_edge, 0.0, np.diff(edges)[cells]), polynomials[nodes]


def _of_legendre(degrees: np.ndarray, s: np.ndarray) -> np.ndarray:
    """∫ Pₖ(2x − 1) exp(−sx) dx over the unit interval."""
    from scipy.special import ive

    half = np.where(s == 0, 1.0, s) / 2
    is_far = half.real > 1e8  # where SciPy gives up, and only the value at x = 0 counts
    near = np.where(is_far, 1.0, half)
    bessel = np.sqrt(np.pi / 2 / near) * ive(degrees + 0.5, near) * np.exp(near.real - near)
    return np.where(s == 0, degrees == 0, (-1.0) ** degrees * np.where(is_far, 0.5 / half, bessel))


class PhaseClock:
    """Its states are the fresh one and then the phases, unless there is only one phase."""

    def __init__(self, law: Law, phases: Phases, negligible: float) -> None:
        self.law = law
        self.grid = TimeGrid(np.zeros(0), 1)
        self._phases = phases
        self._negligible = negligible
        count = len(phases.initial)
        self._states = np.arange(count) + (count > 1)
        self._starts = np.vstack([phases.initial, np.eye(count)])
        self.size = int(self._states[-1]) + 1

    def roughness(self, state: int) -> int:
        return 2

    def rule(self, state: int, cuts: np.ndarray) -> Quadrature:
        if state == FRESH:
            return densities.rule_of(self.law, self._negligible, cuts)
        times, weights = map(np.ravel, panels(self._edges(cuts), densities.NODES))
        weights = weights * (densities.in_phases(self._phases, self._starts[state], times) @ self._phases.exits)
        return Quadrature(times, weights / weights.sum())

    def offset(self, state: int) -> None:
        return None

    def after(
        self, state: int, rule: Quadrature, times: np.ndarray, offset: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._states, densities.in_phases(self._phases, self._starts[state], times)

    def transforms(self, states: np.ndarray, s: np.ndarray) -> np.ndarray:
        phases = self._phases
        resolvents = np.multiply.outer(s, np.eye(len(phases.initial))) - phases.generator
        return np.linalg.solve(resolvents, phases.exits[:, None].astype(s.dtype))[..., 0] @ self._starts[states].T

    def moments(self, states: np.ndarray, order: int) -> np.ndarray:
        return np.array([self._starts[states] @ self._phases.residual_moments(k) for k in range(order + 1)])

    def _edges(self, cuts: np.ndarray) -> np.ndarray:
        """A later phase may end sooner than the law does, and at its fastest rate."""
        fastest, mean = -self._phases.generator.min(), self.law.moment(1)
        early = 2 ** np.arange(0, math.log2(2 * fastest * mean), 0.5) / fastest
        return densities.cut_edges(self.law, self._negligible, np.append(cuts, early))


Clock = GridClock | PhaseClock | SlotClock


def plain_clock(
    law: Law, degree: int, negligible: float, edges: np.ndarray | None = None, lattice: Lattice = NO_LATTICE
) -> Clock:
    if phases := densities.phases_of(law):
        return PhaseClock(law, phases, negligible)
    longest, mean = densities.reach(law, negligible), law.moment(1)
    own = [longest, *(mean * CELL_GROWTH ** np.arange(0.5, math.log(longest / mean, CELL_GROWTH) - 0.25))]
    own += [law.low] if isinstance(law, Uniform) else []
    if (atoms := densities.few_atoms(law)) is not None and len(atoms) <= SERVICE_CELLS * degree:
        own = atoms.tolist()
    every = np.append(own, [] if edges is None else edges[edges < longest])
    return GridClock(law, every, degree, negligible, lattice)


@functools.lru_cache(maxsize=256)
def racing_clocks(
    service: Law,
    laws: tuple[Law, ...],
    timers: tuple[Law, ...],
    resumes: bool,
    waits: bool,
    degree: int,
    negligible: float,
    capacity: float = math.inf,
) -> tuple[list[Clock], dict[Law, Clock]]:
    """For the `laws` of which `service` is made, and for the timers. `racing_edges` explains the rest."""
    general = [timer for timer in timers if not densities.phases_of(timer)]
    fixed = tuple(value for timer in general if (atoms := densities.few_atoms(timer)) is not None for value in atoms)
    reaches = [densities.reach(timer, negligible) for timer in general]
    longest = min(max(reaches, default=0.0), CELL_GROWTH * max((timer.moment(1) for timer in general), default=0.0))
    is_one = len(timers) == len(fixed)
    edges = racing_edges(service, np.array(fixed), longest, resumes, waits or not is_one, degree, capacity)
    lattices = NO_LATTICE, NO_LATTICE
    if edges.is_even and fixed and (values := service.atoms()) and (step := step_of(values[0])):
        lattices = lattices_of(step, np.array(fixed), degree - 1 if resumes else 1)
    clocks = {timer: plain_clock(timer, degree, negligible, edges.timers, lattices[1]) for timer in timers}
    return [plain_clock(law, degree, negligible, edges.service, lattices[0]) for law in laws], clocks


class RacingEdges(NamedTuple):
    """Of the grids for what is left of a service and of a timer. If it `is_even`, the second follows no atoms."""

    service: np.ndarray
    timers: np.ndarray
    is_even: bool


def racing_edges(
    service: Law, fixed: np.ndarray, longest: float, resumes: bool, waits: bool, degree: int, capacity: float = math.inf
) -> RacingEdges:
    """There is one wherever one more service fits into a timer with these `fixed` values, as far as there is room.

    `resumes` says whether a service can meet a second timer, and `waits` whether a timer runs on after an arrival.
    """
    steps = densities.few_atoms(service)
    for_service: np.ndarray = np.zeros(0)
    for_timers = None
    if len(fixed) and steps is not None:
        room = degree * (TIMER_CELLS if resumes or waits else EXACT_TIMER_CELLS)
        points = max(WHOLE_LATTICE, BUFFERED_LATTICE / capacity)
        for_service, for_timers = _edges(steps, fixed, resumes, SERVICE_CELLS * degree, room, points)
    elif len(fixed) and resumes:
        for_service = np.outer(fixed, np.arange(1, degree + 1)).ravel()
    if for_timers is not None:
        return RacingEdges(for_service, for_timers, False)
    is_smooth = not (service.atoms() or isinstance(service, Uniform))
    count = math.ceil(degree * max(longest / service.moment(1) / SERVICES_PER_CELL, 0.0 if is_smooth else 1.5))
    return RacingEdges(for_service, np.linspace(0, longest, min(count, TIMER_CELLS * degree // 2) + 1), True)


def _edges(
    services: np.ndarray, timers: np.ndarray, resumes: bool, service_room: int, timer_room: int, points: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """What can be left of a service and of a timer, after as many interruptions in a row as there is room for."""
    longest = float(timers.max())
    rests, found = np.zeros(1), None
    while True:
        starts = np.subtract.outer(timers, rests)
        left = sums(starts[starts > 0], -services, longest, timer_room // 2)
        used = sums(rests, services, longest, timer_room // 2)
        if left is None or used is None:
            break
        found = distinct(np.append(left, used))
        more = np.append(np.subtract.outer(services, left), np.subtract.outer(rests, timers))
        more = distinct(np.append(rests, more[(more > TIE * longest) & (more < (1 - TIE) * services.max())]))
        if not resumes or len(more) == len(rests):
            return rests, found
        if len(more) > service_room:
            break
        rests = more
    step = step_of(distinct(np.append(services, timers)))
    if resumes and step and max(longest, services.max()) <= points * step:
        return step * np.arange(round(services.max() / step)), step * np.arange(round(longest / step) + 1)
    # The exact edges alone may be the same at every level, and so would their error be.
    even = np.linspace(0, services.max(), service_room // 2 + 1) if resumes else rests
    return np.concatenate([rests, services.max() - rests, even]), found
