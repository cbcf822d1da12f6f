"""The columns of a solution's tables."""

import functools
import math
from typing import Literal

import numpy as np

from ctmc_polling.approximation.interfaces import Approximation, Quantity
from ctmc_polling.approximation.laws.counts import Count, JointCounts
from ctmc_polling.approximation.masses import LEAST_POSITIVE
from ctmc_polling.approximation.refiner import Attempt, Refiner
from ctmc_polling.model.features import abandonment_rates
from ctmc_polling.model.stability import class_loads
from ctmc_polling.model.system import Model
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, stacked, with_error
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.tabulating.summary import Means
from ctmc_polling.results.tabulating.totals import total_columns, totals_of


def means_of(refiner: Refiner[Approximation], effort: Effort) -> Means:
    """A variance or a loss that refinement could improve gets that if it is within reach, and else keeps its error."""
    first = refiner.first
    model, effort = first.model, effort.lenient
    rows = [model.row(name) for name in model.row_names]
    owners = [row.queue for row in model.rows]
    lengths = JointCounts(refiner, Quantity("length", tuple(range(len(model.queues)))))
    with first.computing():
        offered, of_offered = first.figures.offered(), first.errors.of_offered()
        loads = np.array([*(offered * [queue.least_work for queue in model.queues]), *class_loads(model)])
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
        "mean_wait": _mean_times(first, "wait", rows),
        "loss_probability": stacked([losses[queue] for queue in owners]),
    }
    rates = offered[owners] * _arrival_shares(model)
    coming = with_error(rates, rates * of_offered[owners], least=0.0)
    joining = served = _without(coming, columns["loss_probability"])
    if abandonment_rates(model).any():
        columns["abandon_probability"] = _abandoning(first, columns["mean_wait"])
        served = _without(coming, columns["loss_probability"], columns["abandon_probability"])
    columns |= {"throughput": served, "mean_sojourn": _mean_times(first, "sojourn", rows)}
    totals = total_columns(model, columns, coming, joining)
    if first.is_cheap_to_refine and totals_of(model):  # the law of a sum would cost a tensor train more than all else
        sums = (Count(refiner, Quantity("length", tuple(total.queues))) for total in totals_of(model))
        totals["variance_length"] = stacked([law.variance(Effort.FRUGAL) for law in sums])
    facts, note = first.described()
    return Means(columns, totals, joining, dict(facts), note)


def _arrival_shares(model: Model) -> np.ndarray:
    """Of each row, among those who come to its queue."""
    classes = ((each, queue.arrival_process.mean_rate(True, 0)) for queue in model.queues for each in queue.classes)
    return np.array([1.0] * len(model.queues) + [each.arrival_rate / (rate or 1.0) for each, rate in classes])


def _without(rates: Estimate, *shares: Estimate) -> Estimate:
    """What is left of some rates when these shares of them are gone."""
    left, error = np.clip(1 - np.sum(shares, axis=0), 0, 1), np.sum([share.error for share in shares], axis=0)
    return with_error(rates * left, rates.error * np.minimum(left + error, 1) + rates * error, least=0.0)


def _mean_times(iterate: Approximation, kind: Literal["wait", "sojourn"], rows: list[int]) -> Estimate:
    """NaN where nobody joins."""

    def mean(row: int) -> Estimate:
        if math.isnan(iterate.figures.mean(Quantity("wait", (row,)))):
            return with_error(math.nan, math.nan, "bound")
        time = Quantity(kind, (row,))
        return with_error(max(iterate.figures.mean(time), 0.0), *iterate.errors.of_mean(time), least=0.0)

    with iterate.computing():
        return stacked(list(map(mean, rows)))


def _abandoning(iterate: Approximation, waits: Estimate) -> Estimate:
    """The share of a row's arrivals who give up. Patience has no memory, so a class's is in proportion to its wait."""
    model = iterate.model
    owners, rates = [row.queue for row in model.rows], abandonment_rates(model)
    with iterate.computing():
        offered, of_offered = iterate.figures.offered(), iterate.errors.of_offered()
        shares = (rates * iterate.figures.waiting() / np.where(offered > 0, offered, 1.0))[owners]
    is_class = np.arange(len(owners)) >= len(model.queues)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = (shares * np.where(is_class, np.nan_to_num(waits / waits[owners]), 1.0)).clip(0, 1)
    # A class's share rests on three means.
    if (relative := iterate.errors.of_means * np.where(is_class, 3, 1)).max() >= 1:
        return with_error(shares, 1.0 * (rates[owners] > 0), least=0.0, most=1.0)
    return with_error(shares, np.minimum(shares * (relative + of_offered[owners]), 1.0), least=0.0, most=1.0)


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
