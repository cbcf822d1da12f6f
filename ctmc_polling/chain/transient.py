"""The queue lengths over time, from the sparse chain."""

import copy
import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.interfaces import Quantity
from ctmc_polling.approximation.laws.counts import JointCounts
from ctmc_polling.approximation.refiner import Fixed, Refiner
from ctmc_polling.approximation.region import Region, Truncation
from ctmc_polling.chain.build.generator import first_law, generator_of
from ctmc_polling.chain.build.sizing import measure, too_large
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.explicit import Chain
from ctmc_polling.chain.laws.figures import LengthFigures, longest_lengths
from ctmc_polling.chain.laws.length_errors import LengthErrors
from ctmc_polling.chain.laws.masses import Lengths
from ctmc_polling.chain.laws.missing_tails import Overshoot
from ctmc_polling.chain.truncation import accuracy, transient_regions
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import ConvergenceError, ModelError
from ctmc_polling.markov.transients.solver import TransientSolver
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.varying.profiles import peak_rates
from ctmc_polling.results.courses.course import TimeCourse
from ctmc_polling.results.courses.scenario import Scenario
from ctmc_polling.results.estimate import Estimate, Kind, with_error
from ctmc_polling.results.questions import question
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.tables import Error
from ctmc_polling.runtime import Budget, charged, current_budget, memory_budget
from ctmc_polling.runtime.arrays import distinct_rows, weighted_sum
from ctmc_polling.runtime.deadline import Incumbent, seconds_left

STEPPING_SHARE = 0.5  # of tol, for the error of the steps
LEVELS = 100  # along one queue, in the order of states that lets the far ones wait
ADVICE = (
    "Raise max_memory, ask for fewer or earlier times or a larger tol, give your own truncation, or give "
    'method="simulate".'
)


def solved_course(
    scenario: Scenario, times: np.ndarray, tol: float, truncation: Truncation | None, memory: float
) -> "SolvedCourse":
    model, lengths = scenario.model, scenario.lengths
    tables = tabulate(compose(model, first_left=scenario.last_stop))
    region = transient_regions.first_region(model, lengths, np.asarray(tables.arrival_rates.any(axis=0)))
    if truncation is not None:
        region = Region.of(model, truncation)
        if (lengths > region.caps).any() or lengths @ region.weights > region.total:
            raise ModelError(f"start = {lengths.tolist()} lies outside the truncation, with {region}. Enlarge it.")
    best = Incumbent(tol)
    with best.kept():
        while True:
            size = measure(tables, region)
            points = size.states if len(model.rows) > len(lengths) else min(size.states, np.prod(region.caps + 1.0))
            size = size._replace(memory=size.memory + 8 * len(times) * points)
            if not size.fits(memory):
                raise too_large(f"following this model to time {times.max():g}", size, memory, ADVICE)
            with memory_budget(memory):
                course = SolvedCourse(scenario, times, StateSpace(tables, region))
                spare = transient_regions.DROPPED_SHARE * tol * (truncation is None)
                spent, errors = course.follow(tol, spare)
            if truncation is not None or course.error.estimate <= tol:
                return course
            if course.error.iteration > STEPPING_SHARE * tol:
                raise ConvergenceError(
                    f"stepping to these times leaves an error of {course.error.iteration:.1e} in a mean length, and "
                    "the truncation needs as much. Ask for a tol of several times that."
                )
            region = transient_regions.next_region(course.chain.space, lengths, spent, errors, tol)
            if seconds_left() < math.inf:  # it is kept beside the next one, which costs memory
                best.offer("solve", course.error.estimate, functools.partial(copy.copy, course))
            del course, spent  # before the next one is built


class _AtOneTime(LengthFigures):
    def __init__(self, law: Lengths) -> None:
        self._law = law

    def lengths(self, epoch: Epoch) -> Lengths:
        return self._law


class _ErrorsAtOneTime(LengthErrors[_AtOneTime]):
    """They are absolute, and hold for all queues alike. `later` customers may come after the first that is lost."""

    def __init__(self, figures: _AtOneTime, error: Error, mass: float, later: float) -> None:
        self.figures = figures
        self._tops = figures.lengths(Epoch()).tops
        self._error = error
        self._mass = mass
        self._later = later

    @property
    def mass(self) -> float:
        return self._mass

    @property
    def kind(self) -> Kind:
        return "bound" if self._error.certified else "estimate"

    @property
    def mean_errors(self) -> np.ndarray:
        return np.full(len(self._tops), self._error.truncation + self._error.iteration)

    @property
    def overshoots(self) -> list[Overshoot]:
        return [Overshoot(float(top), np.ones(1), np.full(1, 1 + self._later)) for top in self._tops]


class SolvedCourse(TimeCourse):
    """`chain` is that of the model itself, at the factor 1."""

    method = "solve"

    def __init__(self, scenario: Scenario, times: np.ndarray, space: StateSpace) -> None:
        super().__init__(scenario, times)
        self.budget = Budget(current_budget().limit, ADVICE)
        self.chain = Chain(space, self.budget)

    @question
    def follow(self, tol: float, spare: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the time spent in each state, and the errors that each cap and the total cause.

        States that the law has hardly reached yet are left out, up to the error `spare`.
        """
        space, times, start = self.chain.space, self.times, self.scenario.lengths
        size, end = len(start), float(times.max())
        stretches = list(self.scenario.profile.between(0.0, end))
        losses = accuracy.find_losses(space)
        self._points, which = distinct_rows(space.row_lengths)
        self._masses = np.empty((len(times), len(self._points)))
        self._served, self._waited = np.empty((2, len(times), size))
        self._longest = longest_lengths(space, losses)[[row.queue for row in space.model.rows]]
        waiting = accuracy.measures(space)[:, len(space.model.rows) :][:, :size]
        # The two systems agree until the first loss. After it, a length differs by at most what the
        # caps hold, the customer lost and all who come later.
        together = np.sum if any(space.model.routing) else np.max  # routing may gather all in one queue
        coming = peak_rates(space.model) * self.scenario.profile.clocks(np.array([end]))[0]
        self._later = float(together(coming) + together(space.model.largest_batches) - 1)
        reach = together(space.region.caps) + 1 + self._later
        levels = np.maximum(space.lengths - start, 0) @ (1 / np.maximum(space.region.caps - start, 1))
        levels = (LEVELS * levels).astype(np.uint16)
        negligible = spare * bool(losses) / reach / (end or 1.0)
        longest = max(space.region.caps.max(), 1)
        aim = STEPPING_SHARE * tol / longest / (len(times) + len(stretches) - 1)

        law, spent = first_law(space, _first_registers(space, self.scenario)), np.zeros(space.states)
        lost, dropped, stepping, is_proven = np.zeros(size + 1), 0.0, 0.0, True
        for begin, stop, factors in stretches:
            faster = _with_faster_arrivals(space, factors)
            solver = charged(TransientSolver(generator_of(faster), levels, negligible, aim))
            inside = np.flatnonzero((times >= begin) & (times <= stop))
            for index, reached, more in solver.through(law, np.append(times[inside], stop) - begin):
                if index < len(inside):
                    so_far = spent + more
                    self._masses[inside[index]] = np.bincount(which, reached)
                    self._served[inside[index]] = space.served(so_far)
                    self._waited[inside[index]] = weighted_sum(so_far, waiting)
            law, spent = reached, spent + more
            losses = losses if faster is space and len(stretches) == 1 else accuracy.find_losses(faster)
            harms = [more[loss.states] * loss.rates for loss in losses]
            lost += sum(harm.sum() for harm in harms) * accuracy.contributions_of(space, losses, harms)
            dropped, stepping = dropped + solver.dropped, stepping + solver.error
            is_proven &= solver.is_proven
            del solver  # before the next one is built

        self._mass = min(lost.sum() + dropped + stepping, 1.0)
        truncation, iteration = float((lost.sum() + dropped) * reach), float(stepping * longest)
        self.error = Error(truncation + iteration, is_proven, truncation, iteration)
        return spent, lost * reach

    @question
    def mean(self) -> Estimate:
        """The mean queue lengths."""
        return self._figure(self._masses @ self._points[:, : len(self.chain.model.queues)], 1.0)

    def served(self) -> Estimate:
        """The mean number of customers whose service has ended since time 0."""
        # They are those who were there or were admitted, less those who are left.
        model, tables = self.chain.model, self.chain.space.tables
        in_lengths = 2.0 * (self.times[:, None] > 0)
        if any(model.routing) or any(queue.patience for queue in model.queues):  # then only their rate limits them
            in_lengths = in_lengths + np.outer(self.times, tables.service_rates.max(axis=0))
        return self._figure(self._served, in_lengths, self._served)

    def waited(self) -> Estimate:
        """The mean time that all customers together have spent waiting since time 0."""
        return self._figure(self._waited, self.times[:, None], self._waited)

    def _counts(self, index: int, rows: slice) -> JointCounts:
        law = Lengths(self._points[:, rows], self._masses[index], self._longest[rows])
        errors = _ErrorsAtOneTime(_AtOneTime(law), self.error, self._mass, self._later)
        return JointCounts(Refiner(Fixed(errors.figures, errors)), Quantity("length", tuple(range(len(law.limits)))))

    def _figure(self, values: np.ndarray, in_lengths: ArrayLike, summed: ArrayLike = 0.0) -> Estimate:
        """The error is so many times that of a mean length, plus the rounding of what is `summed` over time."""
        errors = self.error.estimate * np.asarray(in_lengths) + self.error.iteration * np.asarray(summed)
        return with_error(values, errors, "bound" if self.error.certified else "estimate", least=0.0)

    def _note(self) -> str:
        return f"error {self.error}"


def _first_registers(space: StateSpace, scenario: Scenario) -> np.ndarray:
    """The lengths, and the marks that tell the classes apart."""
    registers = np.zeros(space.registers.shape[1], np.int64)
    for site, places, counts in zip(
        space.composition.sites, space.composition.registers, scenario.present, strict=True
    ):
        for rank, count in enumerate(counts):
            for variable in (LENGTH, *(update.target for update in site.marks.joining(rank, AWAY))):
                registers[places[variable]] += count
    return registers


def _with_faster_arrivals(space: StateSpace, factors: np.ndarray) -> StateSpace:
    """The same states under other rates."""
    if (factors == 1).all():
        return space
    faster = copy.copy(space)
    faster.tables = space.tables.with_faster_arrivals(factors)
    return faster
