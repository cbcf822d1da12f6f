"""`transient`: the queue lengths over time, from a chosen start."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctmc_polling.chain import accuracy
from ctmc_polling.chain.composition import compose
from ctmc_polling.chain.sizing import measure, memory_limit, too_large
from ctmc_polling.chain.solving import checked_tol
from ctmc_polling.chain.space import Chain, require_model
from ctmc_polling.chain.tables import Epoch, tabulate
from ctmc_polling.chain.truncation import LARGEST_CAP, Region, Truncation, capacities
from ctmc_polling.errors import ConvergenceError, ModelError
from ctmc_polling.markov.arrays import distinct_rows, weighted_sum
from ctmc_polling.markov.evolution import Evolution, checked_times
from ctmc_polling.markov.runtime import Budget, charged, current_budget, memory_budget
from ctmc_polling.model import checks
from ctmc_polling.model.system import Model
from ctmc_polling.results.counts import JointCountLaw
from ctmc_polling.results.questions import question, share_budget
from ctmc_polling.results.tables import Error, aligned, digits_worth_printing

SMALL_CAPACITY = 20  # kept whole from the first try
ADVICE = "Raise max_memory, ask for fewer or earlier times or a larger tol, or give a truncation by hand."


def transient(
    model: Model,
    times: Any,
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
    """
    require_model(model)
    tol, memory, times = checked_tol(tol), memory_limit(max_memory), checked_times(times)
    if not len(times):
        raise ModelError("times is empty. Give at least one.")
    lengths, limits = _start_lengths(model, start), capacities(model)
    stops = [stop.queue for stop in model._stops]
    last_stop = -1 if leaving is None else -1 - stops[::-1].index(model._position(leaving))
    tables = tabulate(compose(model, first_left=last_stop))
    fed = tables.mode_rates("arrival").any(axis=0)
    region = Region.box(np.where(limits <= SMALL_CAPACITY, limits, np.minimum(lengths + 6 * fed, limits)))
    if truncation is not None:
        region = Region.of(model, truncation)
        if (lengths > region.caps).any() or lengths @ region.weights > region.total:
            raise ModelError(f"start = {lengths.tolist()} lies outside the truncation, with {region}. Enlarge it.")
    earlier = None
    while True:
        size = measure(tables, region)
        size = size._replace(memory=size.memory + 8 * len(times) * min(size.states, np.prod(region.caps + 1.0)))
        if not size.fits(memory):
            raise too_large(f"following this model to time {times.max():g}", size, memory, ADVICE)
        with memory_budget(memory):
            course = TimeCourse(Chain(tables, region), lengths, times)
        if truncation is not None or course.error.estimate <= tol:
            return course
        if course.error.iteration > tol / 2:
            raise ConvergenceError(
                f"stepping to these times leaves an error of {course.error.iteration:.1e}. Ask for a larger tol."
            )
        caps, errors = region.caps, course._errors
        each, growth = tol / 4 / len(caps), (caps - lengths + 2.0)
        if earlier is not None:
            with np.errstate(all="ignore"):
                slopes = np.log(earlier[1] / errors) / (caps - earlier[0])
                growth = np.where(slopes > 0, np.minimum(1.1 * np.log(errors / each) / slopes + 1, 2 * growth), growth)
        earlier = caps, errors
        del course  # before the next one is built
        region = Region.box(
            np.minimum(caps + np.where(errors > each, np.ceil(growth), 0), np.minimum(limits, LARGEST_CAP))
        )


def _start_lengths(model: Model, start: Sequence[int] | None) -> np.ndarray:
    size = len(model.queues)
    given = [0] * size if start is None else checks.items("start", start, 10**6)
    if len(given) != size:
        raise ModelError(f"start has {len(given)} lengths, but the model has {size} queues.")
    return np.array(
        [
            checks.whole(f"the start length of queue {queue.name!r}", length, 0, queue.capacity or LARGEST_CAP)
            for queue, length in zip(model.queues, given, strict=True)
        ]
    )


class TimeCourse:
    """Laws and means at `times`. Arrays have one row per time and one column per queue."""

    def __init__(self, chain: Chain, start: np.ndarray, times: np.ndarray) -> None:
        self.chain, self.times = chain, times
        self._budget = Budget(current_budget().limit, ADVICE)
        share_budget(self._budget, chain)
        self._follow(start)

    @question
    def _follow(self, start: np.ndarray) -> None:
        chain, times = self.chain, self.times
        size, losses = len(start), accuracy.find_losses(chain)
        self._points, which = distinct_rows(chain._lengths)
        self._masses = np.empty((len(times), len(self._points)))
        self._served, self._waited = np.empty((2, len(times), size))
        self._truncated = accuracy.truncated_queues(chain)
        completions, waiting = chain._tables.mode_rates("service"), accuracy.measures(chain)[:, size:]
        evolution = charged(Evolution(chain.generator))
        for index, law, spent in evolution.through(first_law(chain, start), times):
            self._masses[index] = np.bincount(which, law)
            self._served[index] = chain._per_mode(spent) @ completions
            self._waited[index] = weighted_sum(spent, waiting)

        # The two systems agree until the first loss. After it, a length differs by at most what the
        # caps hold, the customer lost and all who come later.
        later = chain._tables.mode_rates("arrival").max() * times.max()
        self._errors = np.zeros(size)
        for loss in losses:
            self._errors[loss.queue] = spent[loss.states] @ loss.rates * (chain._region.caps.max() + 1 + later)
        iteration = evolution.error * max(float(self.mean().max()), 1.0)
        truncation = float(self._errors.sum())
        self.error = Error(truncation + float(iteration), evolution.is_proven, truncation, float(iteration))

    @question
    def queue_lengths(self, time: float) -> JointCountLaw:
        """The joint law at one of `times`."""
        gaps = np.abs(self.times - checks.non_negative("time", time))
        if not math.isclose(self.times[gaps.argmin()], float(time), rel_tol=1e-9):
            raise ModelError(f"time = {time} is not among the times that were asked for. Add it to times.")
        return JointCountLaw(
            self.chain.model.names, self._points, self._masses[gaps.argmin()], self._truncated, self._margin
        )

    @question
    def mean(self) -> np.ndarray:
        """The mean queue lengths."""
        return self._masses @ self._points

    def served(self) -> np.ndarray:
        """The mean number of services completed since time 0."""
        return self._served.copy()

    def waited(self) -> np.ndarray:
        """The mean time that all customers together have spent waiting since time 0."""
        return self._waited.copy()

    def _margin(self) -> float:
        return 2 * self.error.estimate

    def __repr__(self) -> str:
        digits = digits_worth_printing(self.error.estimate)
        rows = [
            [f"{time:g}", *(f"{x:.{digits}f}" for x in row)] for time, row in zip(self.times, self.mean(), strict=True)
        ]
        rows = rows if len(rows) <= 20 else [*rows[:10], ["..."] * len(rows[0]), *rows[-10:]]
        return f"{aligned([['time', *self.chain.model.names], *rows], left=0)}\nmean lengths; error {self.error}"


def first_law(chain: Chain, lengths: np.ndarray) -> np.ndarray:
    begun = chain._observing(Epoch("begin"))
    registers = np.zeros((1, begun._registers.shape[1]), np.int32)
    registers[0, : len(lengths)] = lengths
    state = begun._number(begun._kinds[-1:], registers)
    return begun._rates()[state].toarray()[0, : chain.states]
