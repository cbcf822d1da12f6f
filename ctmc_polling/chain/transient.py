"""`transient`: the queue lengths over time, from a chosen start."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.interfaces import Quantity
from ctmc_polling.approximation.laws.counts import JointCounts
from ctmc_polling.approximation.refiner import Fixed, Refiner
from ctmc_polling.approximation.region import LARGEST_CAP, Region, Truncation
from ctmc_polling.chain.build.generator import first_law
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
from ctmc_polling.markov.transients.solver import TransientSolver, checked_times
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model
from ctmc_polling.results.digits import shown
from ctmc_polling.results.estimate import Estimate, Kind, with_error
from ctmc_polling.results.laws import JointCountLaw
from ctmc_polling.results.questions import Asking, question
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.tables import Error, aligned, most_digits
from ctmc_polling.runtime import Budget, charged, current_budget, memory_budget, memory_limit, validation
from ctmc_polling.runtime.arrays import distinct_rows, weighted_sum

STEPPING_SHARE = 0.5  # of tol, for the error of the steps
LEVELS = 100  # along one queue, in the order of states that lets the far ones wait
ADVICE = "Raise max_memory, ask for fewer or earlier times or a larger tol, or give your own truncation."


def transient(
    model: Model,
    times: ArrayLike,
    start: Sequence[int] | None = None,
    leaving: int | str | None = None,
    tol: float = 1e-8,
    truncation: Truncation | None = None,
    max_memory: float | str | None = None,
) -> "TimeCourse":
    """The joint law of the queue lengths at each of `times`. The model may be unstable.

    At time 0 the queues have the lengths `start` (default empty), no service has begun, arrival phases
    are stationary, and the server has just left the queue `leaving` (default the route's last).
    `tol` limits the total-variation error of each law and the absolute error of each mean.

    Parameters
    ----------
    model : Model
        With phase-type times.
    times : list of float
        From 0 on.
    start : list of int, optional
        The length of each queue at time 0.
    leaving : str or int, optional
        The queue that the server has just left.
    tol : float
        The error allowed.
    truncation : Truncation, optional
        By default it grows until it meets `tol`.
    max_memory : float or str, optional
        In bytes, or text such as "2 GB". By default most of what is free.

    Returns
    -------
    time course
        With `queue_lengths(time)`, and with `mean()`, `served()` and `waited()`, which have a row for each time.

    Raises
    ------
    UnsupportedError, TooLargeError
        If the model has no finite chain, or that does not fit.

    Examples
    --------
    >>> cp.transient(cp.load_example("voice-and-data"), [0, 5], start=[3, 0]).mean().round(3).tolist()
    [[3.0, 0.0], [1.172, 0.756]]
    """
    require_customers(model)
    tol = validation.tolerance(tol)
    memory = memory_limit(max_memory)
    times = checked_times(times)
    if not len(times):
        raise ModelError("times is empty. Give at least one.")
    lengths = _start_lengths(model, start)
    stops = [stop.queue for stop in model.stops]
    last_stop = -1 if leaving is None else -1 - stops[::-1].index(model.position(leaving))
    tables = tabulate(compose(model, first_left=last_stop))
    fed = np.asarray(tables.arrival_rates.any(axis=0))
    region = transient_regions.first_region(model, lengths, fed)
    if truncation is not None:
        region = Region.of(model, truncation)
        if (lengths > region.caps).any() or lengths @ region.weights > region.total:
            raise ModelError(f"start = {lengths.tolist()} lies outside the truncation, with {region}. Enlarge it.")
    while True:
        size = measure(tables, region)
        size = size._replace(memory=size.memory + 8 * len(times) * min(size.states, np.prod(region.caps + 1.0)))
        if not size.fits(memory):
            raise too_large(f"following this model to time {times.max():g}", size, memory, ADVICE)
        with memory_budget(memory):
            course = TimeCourse(StateSpace(tables, region), times)
            spent, errors = course.follow(lengths, tol, transient_regions.DROPPED_SHARE * tol * (truncation is None))
        if truncation is not None or course.error.estimate <= tol:
            return course
        if course.error.iteration > STEPPING_SHARE * tol:
            raise ConvergenceError(
                f"stepping to these times leaves an error of {course.error.iteration:.1e} in a mean length, and the "
                "truncation needs as much. Ask for a tol of several times that."
            )
        region = transient_regions.next_region(course.chain.space, lengths, spent, errors, tol)
        del course, spent  # before the next one is built


def _start_lengths(model: Model, start: Sequence[int] | None) -> np.ndarray:
    size = len(model.queues)
    given = [0] * size if start is None else validation.items("start", start, 10**6)
    if len(given) != size:
        raise ModelError(f"start has {len(given)} lengths, but the model has {size} queues.")
    return np.array(
        [
            validation.whole(f"the start length of queue {queue.name!r}", length, 0, queue.capacity or LARGEST_CAP)
            for queue, length in zip(model.queues, given, strict=True)
        ]
    )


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


class TimeCourse(Asking):
    """Laws and means at `times`. Arrays have one row per time and one column per queue."""

    def __init__(self, space: StateSpace, times: np.ndarray) -> None:
        self.budget = Budget(current_budget().limit, ADVICE)
        self.chain = Chain(space, self.budget)
        self.times = times

    @question
    def follow(self, start: np.ndarray, tol: float, spare: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the time spent in each state, and the errors that each cap and the total cause.

        States that the law has hardly reached yet are left out, up to the error `spare`.
        """
        space, times = self.chain.space, self.times
        size = len(start)
        losses = accuracy.find_losses(space)
        self._points, which = distinct_rows(space.lengths)
        self._masses = np.empty((len(times), len(self._points)))
        self._served, self._waited = np.empty((2, len(times), size))
        self._longest = longest_lengths(space, losses)
        waiting = accuracy.measures(space)[:, len(space.model.rows) :][:, :size]
        # The two systems agree until the first loss. After it, a length differs by at most what the
        # caps hold, the customer lost and all who come later.
        together = np.sum if any(space.model.routing) else np.max  # routing may gather all in one queue
        rates = space.tables.arrival_rates.max(axis=0)
        self._later = float(together(rates) * times.max() + together(space.model.largest_batches) - 1)
        reach = together(space.region.caps) + 1 + self._later
        levels = np.maximum(space.lengths - start, 0) @ (1 / np.maximum(space.region.caps - start, 1))
        negligible = spare * bool(losses) / reach / (times.max() or 1.0)
        longest = max(space.region.caps.max(), 1)
        aim = STEPPING_SHARE * tol / longest / len(times)
        solver = charged(TransientSolver(self.chain.generator, (LEVELS * levels).astype(np.uint16), negligible, aim))
        del levels
        for index, law, spent in solver.through(first_law(space, start), times):
            self._masses[index] = np.bincount(which, law)
            self._served[index] = space.served(spent)
            self._waited[index] = weighted_sum(spent, waiting)

        harms = [spent[loss.states] * loss.rates for loss in losses]
        lost = float(sum(harm.sum() for harm in harms)) + solver.dropped
        self._mass = min(lost + solver.error, 1.0)
        truncation = float(lost * reach)
        iteration = float(solver.error * longest)
        self.error = Error(truncation + iteration, solver.is_proven, truncation, iteration)
        return spent, (lost - solver.dropped) * reach * accuracy.contributions_of(space, losses, harms)

    @question
    def queue_lengths(self, time: float) -> JointCountLaw:
        """The joint law at one of `times`."""
        gaps = np.abs(self.times - validation.non_negative("time", time))
        if not math.isclose(self.times[gaps.argmin()], float(time), rel_tol=1e-9):
            raise ModelError(f"time = {time} is not among the times that were asked for. Add it to times.")
        law = Lengths(self._points, self._masses[gaps.argmin()], self._longest)
        errors = _ErrorsAtOneTime(_AtOneTime(law), self.error, self._mass, self._later)
        names = self.chain.model.names
        lengths = Quantity("length", tuple(range(len(names))))
        return JointCountLaw(names, JointCounts(Refiner(Fixed(errors.figures, errors)), lengths), self)

    @question
    def mean(self) -> Estimate:
        """The mean queue lengths."""
        return self._figure(self._masses @ self._points, 1.0)

    def served(self) -> Estimate:
        """The mean number of services completed since time 0."""
        # They are those who were there or were admitted, less those who are left.
        model, tables = self.chain.model, self.chain.space.tables
        in_lengths = 2.0 * (self.times[:, None] > 0)
        if any(model.routing) or any(queue.patience for queue in model.queues):  # then only their rate limits them
            in_lengths = in_lengths + np.outer(self.times, tables.service_rates.max(axis=0))
        return self._figure(self._served, in_lengths, self._served)

    def waited(self) -> Estimate:
        """The mean time that all customers together have spent waiting since time 0."""
        return self._figure(self._waited, self.times[:, None], self._waited)

    def _figure(self, values: np.ndarray, in_lengths: ArrayLike, summed: ArrayLike = 0.0) -> Estimate:
        """The error is so many times that of a mean length, plus the rounding of what is `summed` over time."""
        errors = self.error.estimate * np.asarray(in_lengths) + self.error.iteration * np.asarray(summed)
        return with_error(values, errors, "bound" if self.error.certified else "estimate", least=0.0)

    def __repr__(self) -> str:
        digits = most_digits(self.error.estimate)
        rows = [
            [f"{time:g}", *(shown(x, x.error, digits) for x in row)]
            for time, row in zip(self.times, self.mean(), strict=True)
        ]
        rows = rows if len(rows) <= 20 else [*rows[:10], ["..."] * len(rows[0]), *rows[-10:]]
        return f"{aligned([['time', *self.chain.model.names], *rows], left=0)}\nmean lengths; error {self.error}"
