"""`transient`, which reads the question and gives it to the chain or to the simulator."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.region import Truncation
from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.markov.transients.solver import checked_times
from ctmc_polling.model import scope
from ctmc_polling.model.queues import one_of
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.profiles import at_boundaries
from ctmc_polling.results.courses.course import SAME_TIME, TimeCourse
from ctmc_polling.results.courses.scenario import Scenario
from ctmc_polling.runtime import memory_limit, validation
from ctmc_polling.runtime.deadline import time_limit

DEFAULT_TOL = 1e-8


def transient(
    model: Model,
    times: ArrayLike,
    start: Sequence[int | Sequence[int]] | TimeCourse | None = None,
    leaving: int | str | None = None,
    tol: float = DEFAULT_TOL,
    truncation: Truncation | None = None,
    max_memory: float | str | None = None,
    *,
    profile: Sequence[tuple[float, float | Sequence[float]]] | None = None,
    method: str = "solve",
    seed: int | None = None,
    precision: float | None = None,
    max_time: float | None = None,
) -> TimeCourse:
    """The joint law of the queue lengths at each of `times`. The model may be unstable, and its demand may change.

    At time 0 the queues have the lengths `start` (default empty), no service has begun, each arrival process
    is stationary, and the server has just left the queue `leaving` (default the route's last).

    Parameters
    ----------
    model : Model
        With phase-type times, unless it is simulated.
    times : list of float
        From 0 on. In slotted time they are boundaries.
    start : list of int or time course, optional
        The length of each queue at time 0, which for a queue with classes is a list with the number of each.
        Or an earlier result, to go on from its last time. `times` and `profile` then stay on its clock.
    leaving : str or int, optional
        The queue that the server has just left.
    tol : float
        For "solve": the most for the total-variation error of each law, and for the absolute error of each mean.
    truncation : Truncation, optional
        For "solve". By default it grows until it meets `tol`.
    max_memory : float or str, optional
        In bytes, or text such as "2 GB". By default most of what is free.
    profile : list of (time, factor), optional
        From each time on, the arrival processes run faster by that factor, or by a list with one for each queue.
        Before the first time the factor is 1.
    method : {"solve", "simulate"}
        The sparse chain, which bounds its error, or independent runs from the start, which give 95% intervals.
    seed : int, optional
        For "simulate". The same seed gives the same figures.
    precision : float, optional
        For "simulate": the half-width of each mean length, relative to that mean or to 0.1 if it is less.
        By default 0.02, or what some seconds of runs give.
    max_time : float, optional
        In seconds.

    Returns
    -------
    time course
        With `queue_lengths(time)`, and with `mean()`, `served()` and `waited()`, which have a row for each time.

    Raises
    ------
    UnsupportedError, TooLargeError
        If the model has no finite chain, or that does not fit, or the runs would take too long.
    TimeLimitError
        If the time is up. Its `best` is a course with a larger error, or None.

    Examples
    --------
    >>> model = cp.load_example("voice-and-data")
    >>> cp.transient(model, [0, 5], start=[3, 0]).mean().round(3).tolist()
    [[3.0, 0.0], [1.172, 0.756]]
    >>> rush = cp.transient(model, [10, 20], profile=[(5, 2.5), (15, 0.5)], method="simulate", seed=1)
    >>> rush.mean().kind
    'confidence'
    """
    scope.require_customers(model)
    method = one_of("method", method, ("solve", "simulate"))
    tol, memory = validation.tolerance(tol), memory_limit(max_memory)
    if method == "solve" and (seed is not None or precision is not None):
        raise ModelError('seed and precision are for method="simulate". Give that, or set the error with tol.')
    if method == "simulate" and (tol != DEFAULT_TOL or truncation is not None):
        raise ModelError('tol and truncation are for method="solve". Set the error of a simulation with precision.')
    times = checked_times(times)
    if not len(times):
        raise ModelError("times is empty. Give at least one.")
    with validation.within("times"):
        times = at_boundaries(model, times)
    scenario = _scenario(model, times, start, leaving, profile)
    # Each method loads its own kernels, which takes a moment.
    with time_limit(max_time):
        if method == "simulate":
            from ctmc_polling.simulation.transient.planning import simulated_course

            return simulated_course(scenario, times, seed, precision, memory)
        if reason := next(scope.SPARSE_CHAIN.obstacles(model), None):
            raise UnsupportedError(reason, 'Give transient method="simulate", which takes the model as it is.')
        from ctmc_polling.chain.transient import solved_course

        return solved_course(scenario, times, tol, truncation, memory)


def _scenario(model: Model, times: np.ndarray, start: object, leaving: int | str | None, profile: object) -> Scenario:
    """An earlier course is followed again from time 0. So its whole state carries over, whichever method found it,
    and the new error covers the whole way."""
    if not isinstance(start, TimeCourse):
        return Scenario.of(model, start, leaving, profile)
    if leaving is not None:
        raise ModelError("start is an earlier result, which already says where the server is. Drop leaving.")
    last = float(start.times.max())
    if times.min() < last * (1 - SAME_TIME):
        raise ModelError(
            f"start ends at time {last:g}, so the time {times.min():g} has passed. Times stay on its clock: for "
            f"{times.min():g} later, give {last + times.min():g}."
        )
    return start.scenario.going_on(last, model, profile)
