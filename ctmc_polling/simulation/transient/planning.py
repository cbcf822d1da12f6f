"""How many runs a transient takes."""

import copy
import functools
import math

import numpy as np

from ctmc_polling.errors import ModelError, TooLargeError, UnsupportedError
from ctmc_polling.model.arrivals import Renewal
from ctmc_polling.model.stability import rates_by_place
from ctmc_polling.results.courses.scenario import Scenario
from ctmc_polling.runtime import charged, memory_budget, progress, validation
from ctmc_polling.runtime.deadline import Incumbent, seconds_left
from ctmc_polling.runtime.status import progress_shown, progress_within
from ctmc_polling.simulation.replications import REPLICATIONS
from ctmc_polling.simulation.simulate import DEFAULT_PRECISION
from ctmc_polling.simulation.transient.course import SimulatedCourse
from ctmc_polling.simulation.transient.runs import LEAST_KEPT, MOST_STEPS, TOO_LONG, Runs

DEFAULT_STEPS = 5e7  # a few seconds, after which a call without a precision gives what it has
MARGIN = 1.25  # on the runs that seem needed, so that the next stage is mostly the last
# Of the runs from one stage to the next. Small steps would stop at a moment when the spread happens to look small.
LEAST_GROWTH, MOST_GROWTH = 1.5, 4
SETTLED_RUNS = 64  # in a group; with fewer a width may rest on the allowances, which fall faster than the spread


def simulated_course(
    scenario: Scenario, times: np.ndarray, seed: int | None, precision: float | None, memory: float
) -> SimulatedCourse:
    if precision is not None and not 0 < (precision := validation.positive("precision", precision)) < 1:
        raise ModelError(f"precision is a relative half-width below 1, such as 0.01, not {precision:g}.")
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else validation.seed(seed)
    _refuse_endless_gaps(scenario)
    _refuse_endless_runs(scenario, times)
    aim = precision or DEFAULT_PRECISION
    best = Incumbent(aim)
    with best.kept(), memory_budget(memory), progress_shown(), progress_within(best.stage):
        runs, count = charged(Runs(scenario, np.unique(times), seed)), LEAST_KEPT
        while True:
            progress.info("%s runs", f"{count * REPLICATIONS:,}")
            course = SimulatedCourse(scenario, times, seed, runs.extend(count))
            if course.widest <= aim:
                return course
            best.offer("simulate", course.widest, functools.partial(copy.copy, course))
            steps, excess = runs.tally.steps.sum() + course.runs, course.widest / aim
            growth = min(max(MARGIN * excess**2, LEAST_GROWTH), MOST_GROWTH)
            if precision is None and (growth := min(growth, DEFAULT_STEPS / steps)) < LEAST_GROWTH:
                return course
            needed = steps * excess ** (2 if count >= SETTLED_RUNS else 1)
            if precision is not None and needed > MOST_STEPS and seconds_left() == math.inf:
                raise TooLargeError(
                    f"a precision of {aim:g} would take about {needed:.0e} steps, and {MOST_STEPS:.0e} are allowed.",
                    "Ask for less precision or earlier times, or give a max_time to run for.",
                )
            count = math.ceil(count * growth)


def _refuse_endless_gaps(scenario: Scenario) -> None:
    for queue in scenario.model.queues:
        if isinstance(queue.arrivals, Renewal) and queue.arrivals.interarrival.moment(1) == math.inf:
            raise UnsupportedError(
                f"the times between arrivals at queue {queue.name!r} have an infinite mean, so that stream has no "
                "stationary state to start in.",
                "Use a Lomax shape above 1.",
            )


def _refuse_endless_runs(scenario: Scenario, times: np.ndarray) -> None:
    """Each arrival takes a step. Finite sources slow down by themselves."""
    model = scenario.model
    rates = np.minimum(*(rates_by_place(model, is_visit, np.zeros(len(model.queues))) for is_visit in (True, False)))
    rates = rates.min(axis=1) * [not queue.sources for queue in model.queues]
    arrivals = float(scenario.profile.clocks(times).max(axis=0) @ rates)
    if arrivals * LEAST_KEPT * REPLICATIONS > MOST_STEPS:
        raise TooLargeError(
            f"one run has about {arrivals:.0e} arrivals, which is too many to repeat it often.", TOO_LONG
        )
