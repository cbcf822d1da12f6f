"""The columns of a solution's tables."""

import functools

import numpy as np

from ctmc_polling.chain import controls
from ctmc_polling.chain.laws import judging
from ctmc_polling.chain.laws.counts import LEAST_POSITIVE, Count, JointCounts, extrapolated
from ctmc_polling.chain.laws.ladder import Ladder, Trial
from ctmc_polling.chain.laws.stages import Stationary
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.dynamics.events import EventKind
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
    loads = space.throughput(pi, EventKind.ARRIVAL) * services
    load_errors = [
        0.0
        if queue.arrivals is None
        else stage.arrival_leverage(i) * (stage.noise + stage.mass * isinstance(queue.arrivals, ByPosition))
        for i, queue in enumerate(queues)
    ]
    served = space.throughput(pi, EventKind.SERVICE)
    waiting = accuracy.mean_counts(space, pi)[len(queues) :]
    waits = np.divide(waiting, served, out=np.full(len(queues), np.nan), where=served > 0)
    with np.errstate(invalid="ignore"):
        wait_errors = np.nan_to_num(waits * (stage.size + stage.noise + controls.ROUNDING), nan=np.inf, posinf=np.inf)
    return {
        "load": with_error(loads, loads * np.add(load_errors, controls.ROUNDING), least=0.0),
        "mean_length": JointCounts(ladder, Epoch()).mean(),
        "variance_length": stacked([Count(ladder, Epoch(), (i,)).variance(False) for i in range(len(queues))]),
        "mean_wait": with_error(waits, wait_errors, stage.kind, least=0.0),
        "loss_probability": stacked(
            [ladder.figure(functools.partial(_loss, ladder, i), False) for i in range(len(queues))]
        ),
    }


def _loss(ladder: Ladder[Stationary], queue: int, stage: Stationary) -> Trial:
    space, pi = stage.space, stage.solved.pi
    capacity = space.model.queues[queue].capacity
    rates = space.tables.mode_rates(EventKind.ARRIVAL)[:, queue]
    if capacity is None or not rates.any():
        return Trial(with_error(0.0, 0.0, "bound"))
    is_full = space.lengths[:, queue] == min(capacity, space.region.caps[queue])
    value = float(pi[is_full] @ rates[space.modes[is_full]] / (space.per_mode(pi) @ rates or 1.0))
    leverage = stage.arrival_leverage(queue)
    error = leverage * stage.mass + judging.probability_noise(stage, value, leverage)
    if space.region.caps[queue] < capacity:
        reach = stage.overshoots[queue].beyond(np.array(capacity - 1.0)) if stage.mass < 1 else 1.0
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
