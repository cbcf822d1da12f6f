"""The columns of a solution's tables."""

import functools
import math

import numpy as np

from ctmc_polling.approximation.interfaces import Approximation, Quantity
from ctmc_polling.approximation.laws.counts import JointCounts
from ctmc_polling.approximation.masses import LEAST_POSITIVE
from ctmc_polling.approximation.refiner import Attempt, Refiner
from ctmc_polling.model.features import abandonment_rates
from ctmc_polling.model.stability import class_loads
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, stacked, with_error
from ctmc_polling.results.sources import Effort


def summary_columns(refiner: Refiner[Approximation], effort: Effort) -> dict[str, Estimate]:
    """A variance or a loss that refinement could improve gets that if it is within reach, and else keeps its error."""
    first = refiner.first
    model, effort = first.model, effort.lenient
    rows = [model.row(name) for name in model.row_names]
    owners = [row.queue for row in model.rows]
    lengths = JointCounts(refiner, Quantity("length", tuple(range(len(model.queues)))))
    with first.computing():
        offered, of_offered = first.figures.offered(), first.errors.of_offered()
        loads = np.array([*(offered * [queue.least_work for queue in model.queues]), *class_loads(model)])
        waits = np.array([first.figures.mean(Quantity("wait", (row,))) for row in rows]).clip(min=0)
        of_waits, kinds = zip(*(first.errors.of_mean(Quantity("wait", (row,))) for row in rows), strict=True)
    for_variances = effort if first.is_cheap_to_refine else Effort.FRUGAL
    means = lengths.mean(effort)
    if classes := rows[len(means) :]:
        means = stacked([*means, *(lengths.marginal(row).moment(1, effort) for row in classes)])
    # Classes come as Poisson streams, so each loses the same share as its queue.
    losses = [refiner.figure(functools.partial(_loss, queue), effort) for queue in range(len(model.queues))]
    columns = {
        "load": with_error(loads, loads * of_offered[owners], least=0.0),
        "mean_length": means,
        "variance_length": stacked([lengths.marginal(row).variance(for_variances) for row in rows]),
        "mean_wait": with_error(waits, of_waits, kinds[0], least=0.0),
        "loss_probability": stacked([losses[queue] for queue in owners]),
    }
    if (rates := abandonment_rates(model)).any():
        shares = (rates * first.figures.waiting() / np.where(offered > 0, offered, 1.0)).clip(0, 1)
        relative = first.errors.of_means
        errors = np.minimum(shares * (relative + of_offered), 1.0) if relative < 1 else 1.0 * (rates > 0)
        columns["abandon_probability"] = with_error(shares[owners], errors[owners], least=0.0, most=1.0)
    return columns


def _loss(queue: int, iterate: Approximation) -> Attempt:
    own = iterate.model.queues[queue]
    if (capacity := own.capacity) is None or capacity >= (own.sources or math.inf) or not iterate.model.fed[queue]:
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
