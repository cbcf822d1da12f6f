"""The columns of a solution's tables."""

import functools

import numpy as np

from ctmc_polling.approximation.interfaces import Approximation, Quantity
from ctmc_polling.approximation.laws.counts import JointCounts
from ctmc_polling.approximation.masses import LEAST_POSITIVE
from ctmc_polling.approximation.refiner import Attempt, Refiner
from ctmc_polling.model.features import abandonment_rates
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, stacked, with_error
from ctmc_polling.results.sources import Effort


def summary_columns(refiner: Refiner[Approximation], effort: Effort) -> dict[str, Estimate]:
    """A variance or a loss that refinement could improve gets that if it is within reach, and else keeps its error."""
    first = refiner.first
    queues = tuple(range(len(first.model.queues)))
    effort = effort.lenient
    lengths = JointCounts(refiner, Quantity("length", queues))
    with first.computing():
        offered, of_offered = first.figures.offered(), first.errors.of_offered()
        loads = offered * [queue.service.moment(1) for queue in first.model.queues]
        waits = np.array([first.figures.mean(Quantity("wait", (queue,))) for queue in queues]).clip(min=0)
        of_waits, kinds = zip(*(first.errors.of_mean(Quantity("wait", (queue,))) for queue in queues), strict=True)
    for_variances = effort if first.is_cheap_to_refine else Effort.FRUGAL
    columns = {
        "load": with_error(loads, loads * of_offered, least=0.0),
        "mean_length": lengths.mean(effort),
        "variance_length": stacked([lengths.marginal(queue).variance(for_variances) for queue in queues]),
        "mean_wait": with_error(waits, of_waits, kinds[0], least=0.0),
        "loss_probability": stacked([refiner.figure(functools.partial(_loss, queue), effort) for queue in queues]),
    }
    if (rates := abandonment_rates(first.model)).any():
        shares = (rates * first.figures.waiting() / np.where(offered > 0, offered, 1.0)).clip(0, 1)
        relative = first.errors.of_means
        errors = np.minimum(shares * (relative + of_offered), 1.0) if relative < 1 else 1.0 * (rates > 0)
        columns["abandon_probability"] = with_error(shares, errors, least=0.0, most=1.0)
    return columns


def _loss(queue: int, iterate: Approximation) -> Attempt:
    capacity = iterate.model.queues[queue].capacity
    if capacity is None or not iterate.model.fed[queue]:
        return Attempt(with_error(0.0, 0.0, "bound"))
    error = min(iterate.errors.of_loss(queue), 1.0)
    if (value := iterate.figures.loss(queue)) is None:
        guess = iterate.figures.count(Quantity("length", (queue,))).beyond_cap().pmf(capacity)
        value = min(max(float(guess), LEAST_POSITIVE), error) * (iterate.tol < np.inf)
    # Where refinement is costly, a loss below tol is not worth it. The length's own tail still gives its digits.
    is_held = iterate.is_cheap_to_refine or value > iterate.tol
    shortfall = targets.tail_shortfall(value, error, iterate.tol) if is_held else 0.0
    return Attempt(with_error(value, error, least=0.0, most=1.0), shortfall)


def server_shares(iterate: Approximation) -> list[Estimate]:
    """Of the time spent serving, idle, switching and setting up, at each queue."""
    with iterate.computing():
        return [
            with_error(iterate.figures.shares(*steps), iterate.errors.of_shares(*steps), least=0.0, most=1.0)
            for steps in (["serve"], ["wait", "stay"], ["switch"], ["setup"])
        ]
