"""The columns of a train's tables."""

import functools
import math

import numpy as np

from ctmc_polling.chain.laws.counts import LEAST_POSITIVE
from ctmc_polling.chain.laws.ladder import Trial
from ctmc_polling.chain.truncation.accuracy import abandonment_rates
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Figure, stacked, with_error
from ctmc_polling.results.questions import frugally
from ctmc_polling.results.result import Epoch
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.laws import judging
from ctmc_polling.tensor.laws.counts import JointCounts
from ctmc_polling.tensor.laws.ladder import Ladder
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.search.scales import peak_rate


def summary_columns(ladder: Ladder) -> dict[str, Figure]:
    """Its figures are those of the first train. Only a loss gets a larger one, if that is within reach."""
    queues = ladder.model.queues
    first = ladder.first
    loads = np.array([queue.arrival_process.mean_rate(True, 0) * queue.service.moment(1) for queue in queues])
    waits = np.array([means.wait for means in first.top.means]).clip(min=0)
    lengths = JointCounts(ladder, Epoch())
    with frugally():
        variances = stacked([lengths.marginal(queue).variance(False) for queue in range(len(queues))])
    columns = {
        "load": with_error(loads, controls.ROUNDING * loads, least=0.0),
        "mean_length": lengths.mean(),
        "variance_length": variances,
        "mean_wait": with_error(waits, np.where(waits > 0, min(first.size, 1e300) * waits, 0.0), least=0.0),
        "loss_probability": stacked(
            [ladder.figure(functools.partial(_loss, ladder, queue), False) for queue in range(len(queues))]
        ),
    }
    if (rates := abandonment_rates(ladder.model)).any():
        offered = np.array([queue.arrival_process.mean_rate(True, 0) or 1.0 for queue in queues])
        shares = (rates * [means.waiting for means in first.top.means] / offered).clip(0, 1)
        errors = np.minimum(shares * min(first.size, 1e300), 1.0)
        columns["abandon_probability"] = with_error(shares, errors, least=0.0, most=1.0)
    return columns


def _loss(ladder: Ladder, queue: int, comparison: Comparison) -> Trial:
    own = ladder.model.queues[queue]
    top = comparison.top
    if (capacity := own.capacity or 0) == 0 or not top.limit(queue):
        return Trial(with_error(0.0, 0.0, "bound"))
    batches = own.arrival_process.batches()
    mean_rate = own.arrival_process.mean_rate(True, 0)

    def value_of(iterate: TrainIterate) -> np.ndarray:
        """The shares of the customers who find no room, and who would not with one place fewer."""
        local, masses = iterate.local(queue), iterate.masses(queue)
        rates = local.arrival_process.matrices(True, 0)[1].sum(axis=1) / mean_rate
        away = (masses.away + masses.parked) * rates[local.away.arrival_phases]
        found = iterate.by_length(local, masses.here * rates[local.here.arrival_phases], away) / masses.time
        over = np.subtract.outer(np.arange(len(found)), [capacity, capacity - 1])
        return found @ sum(chance * (over + size).clip(0, size) * (over <= 0) for size, chance in batches.items())

    tail = top.tails[queue]
    cut = peak_rate(own) / mean_rate * comparison.cut_mass
    if tail.is_cut:
        beyond = max(capacity - tail.cap + 1 - max(batches), 0) / ladder.decay_length(comparison, queue)
        error = cut * math.exp(-beyond) + LEAST_POSITIVE
        value = min(float(tail.beyond(np.array(capacity))), error)
    else:
        nearby, errors = comparison.judged(value_of)
        value = float(np.clip(nearby[0], LEAST_POSITIVE, 1))
        error = judging.among_neighbours(errors, nearby) + judging.relative_floor(comparison) * value + cut
        error += 2 * abs(value - nearby[0])
    error = min(float(error), 1.0)
    return Trial(with_error(value, error, least=0.0, most=1.0), targets.tail_shortfall(value, error, ladder.tol))


def server_shares(comparison: Comparison, *steps: str) -> Figure:
    """The share of time in these steps, at each queue."""

    def value_of(iterate: TrainIterate) -> list[float]:
        queues = range(len(iterate.model.queues))
        return [
            iterate.masses(i).here @ np.isin(iterate.local(i).here.steps, steps) / iterate.masses(i).time
            for i in queues
        ]

    values, errors = comparison.judged(value_of)
    errors = errors + judging.relative_floor(comparison) * np.abs(values)
    return with_error(values.clip(0, 1), np.minimum(errors, 1), least=0.0, most=1.0)
