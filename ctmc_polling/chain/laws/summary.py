"""The means of a solution, and the columns of its tables."""

import functools

import numpy as np

from ctmc_polling.chain import controls
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.laws import judging
from ctmc_polling.chain.laws.counts import LEAST_POSITIVE, Count, JointCounts, extrapolated
from ctmc_polling.chain.laws.ladder import Ladder, Trial
from ctmc_polling.chain.laws.stages import Stationary
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Figure, stacked, with_error
from ctmc_polling.results.result import Epoch


def summary_columns(ladder: Ladder[Stationary]) -> dict[str, Figure]:
    """A variance or a loss that a larger chain could improve gets one if it fits, and else keeps its error."""
    stage = ladder.first
    space, pi = stage.space, stage.solved.pi
    queues = space.model.queues
    services = np.array([queue.service.moment(1) for queue in queues])
    offered = space.offered(pi)
    is_routed = np.isin(np.arange(len(queues)), [queue for row in space.model.routing for queue, _ in row])
    offered_errors = np.full(len(queues), controls.ROUNDING)
    for i, queue in enumerate(queues):
        if queue.arrivals is not None or is_routed[i]:
            is_felt = is_routed[i] or isinstance(queue.arrivals, ByPosition)
            offered_errors[i] += stage.arrival_leverage(i) * (stage.noise + stage.mass * is_felt)
    relative = stage.size + stage.noise + controls.ROUNDING
    waits = stage.means[1]
    with np.errstate(invalid="ignore"):
        wait_errors = np.nan_to_num(waits * relative, nan=np.inf, posinf=np.inf)
    columns = {
        "load": with_error(offered * services, offered * services * offered_errors, least=0.0),
        "mean_length": JointCounts(ladder, Epoch()).mean(),
        "variance_length": stacked([Count(ladder, Epoch(), (i,)).variance(False) for i in range(len(queues))]),
        "mean_wait": with_error(waits, wait_errors, stage.kind, least=0.0),
        "loss_probability": stacked(
            [ladder.figure(functools.partial(_loss, ladder, i), False) for i in range(len(queues))]
        ),
    }
    if (rates := accuracy.abandonment_rates(space.model)).any():
        shares = rates * accuracy.mean_counts(space, pi)[len(queues) :] / np.where(offered > 0, offered, 1.0)
        errors = np.minimum(shares * (relative + offered_errors), 1.0) if relative < 1 else 1.0 * (rates > 0)
        columns["abandon_probability"] = with_error(shares, errors, least=0.0, most=1.0)
    return columns


def mean_time(queue: int, with_service: bool, stage: Stationary) -> Figure:
    """By Little's law. Those of a queue whose order the chain cannot follow have no law at all."""
    model = stage.space.model
    own = model.queues[queue]
    if own.order != "fcfs":
        raise UnsupportedError(
            f"the chain follows customers under FCFS only, and queue {own.name!r} has order = {own.order!r}.",
            "The mean wait in summary() holds for this order too.",
            refers=True,
        )
    _, wait, sojourn = stage.means[:, queue]
    if np.isnan(wait):
        raise UnsupportedError(f"in the long run nobody joins queue {own.name!r}, so it has no waiting time.")
    value = sojourn if with_service else wait
    relative = stage.size + stage.noise + controls.ROUNDING
    return with_error(value, value * relative if relative < np.inf else np.inf, least=0.0)


def _turned_away(space: StateSpace, pi: np.ndarray, queue: int, room: int) -> float:
    """The rate of those who find that many in the queue."""
    total = 0.0
    for offer in space.tables.offers:
        if count := dict(offer.group).get(queue):
            last = room - count + (offer.source == queue)  # the longest queue at which all of them join
            states = np.flatnonzero(space.lengths[:, queue] > np.int64(last))
            lost = space.lengths[states, queue].astype(np.int64) - last
            total += float(pi[states] @ (offer.rates[space.modes[states]] * lost))
    return total


def _loss(ladder: Ladder[Stationary], queue: int, stage: Stationary) -> Trial:
    space, pi = stage.space, stage.solved.pi
    capacity = space.model.queues[queue].capacity
    rates = space.tables.arrival_rates[:, queue]
    if capacity is None or not rates.any():
        return Trial(with_error(0.0, 0.0, "bound"))
    lost = _turned_away(space, pi, queue, min(capacity, space.region.caps[queue]))
    value = lost / float(space.per_mode(pi) @ rates or 1.0)
    leverage = stage.arrival_leverage(queue)
    error = leverage * stage.mass + judging.probability_noise(stage, value, leverage)
    if space.region.caps[queue] < capacity:
        least_lossy = np.array(capacity - 1.0 * space.model.largest_batches[queue])
        reach = stage.overshoots[queue].beyond(least_lossy) if stage.mass < 1 else 1.0
        error = float(leverage * stage.mass * reach) + LEAST_POSITIVE
        guess = extrapolated(stage.lengths(Epoch()).of_sum((queue,)).masses, np.array(capacity), False)
        value = min(float(guess), error) * ladder.can_grow
    error = min(error, 1.0)
    return Trial(with_error(value, error, least=0.0, most=1.0), targets.tail_shortfall(value, error, ladder.tol))


def server_shares(stage: Stationary, *steps: str) -> Figure:
    """The share of time in these steps, at each queue."""
    shares = stage.space.per_mode(stage.solved.pi) @ stage.space.tables.doing(*steps)
    errors = stage.mass + judging.probability_noise(stage, shares, 1.0)
    return with_error(shares, np.where(stage.space.tables.doing(*steps).any(axis=0), errors, 0.0), least=0.0, most=1.0)
