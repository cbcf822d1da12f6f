"""The times of customers and of the server, as laws."""

import functools
import math

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.tensor.laws.durations import Duration, Kind
from ctmc_polling.tensor.laws.ladder import Ladder
from ctmc_polling.tensor.laws.passages import TrainPassage
from ctmc_polling.tensor.laws.ripples import Ripples
from ctmc_polling.tensor.laws.tagging import customer_passage, server_passage, visit_starts
from ctmc_polling.tensor.search.iterate import TrainIterate

# A passage's relative error is about this share of the last round's change, within these ends.
AIM_SHARE = 0.1
AIMS = 1e-11, 2e-5


def _aim(iterate: TrainIterate) -> float:
    return min(max(AIM_SHARE * iterate.change, AIMS[0]), AIMS[1])


def customer_time(ladder: Ladder, queue: int, with_service: bool) -> Duration:
    """A fixed service time only shifts the wait, and so keeps its corner out of the clocks."""
    model = ladder.model
    own = model.queues[queue]
    if own.order != "fcfs":
        raise UnsupportedError(
            f"the tensor train follows customers under FCFS only, and queue {own.name!r} has order = {own.order!r}.",
            "The mean wait in summary() holds for this order too.",
            refers=True,
        )
    if math.isnan(ladder.first.top.means[queue].wait):
        raise UnsupportedError(f"in the long run nobody joins queue {own.name!r}, so it has no waiting time.")
    service = own.service.moment(1) * with_service
    is_shifted = isinstance(own.service, Deterministic) and not own.patience
    is_timed = with_service and not is_shifted

    def time_on(iterate: TrainIterate) -> TrainPassage:
        return iterate.keeping(
            lambda: customer_passage(iterate, queue, is_timed, _aim(iterate)), "customer", queue, is_timed
        )

    def mean_on(iterate: TrainIterate) -> float:
        means = iterate.means[queue]
        return means.wait + (
            service and (means.length - means.waiting) / iterate.joining(queue) if own.patience else service
        )

    ripples_on = functools.partial(Ripples, queue=queue)
    return Duration(ladder, Kind(time_on, mean_on, ripples_on, service * is_shifted, not (service and own.patience)))


def cycle_time(ladder: Ladder, queue: int) -> Duration:
    def time_on(iterate: TrainIterate) -> TrainPassage:
        return iterate.keeping(lambda: server_passage(iterate, queue, True, _aim(iterate)), "cycle", queue)

    def mean_on(iterate: TrainIterate) -> float:
        return iterate.masses(queue).time / visit_starts(iterate, queue)

    return Duration(ladder, Kind(time_on, mean_on, Ripples))


def visit_time(ladder: Ladder, queue: int) -> Duration:
    def time_on(iterate: TrainIterate) -> TrainPassage:
        return iterate.keeping(lambda: server_passage(iterate, queue, False, _aim(iterate)), "visit time", queue)

    def mean_on(iterate: TrainIterate) -> float:
        is_visiting = np.isin(iterate.local(queue).here.steps, ["serve", "wait"])
        return float(iterate.masses(queue).here @ is_visiting / visit_starts(iterate, queue))

    return Duration(ladder, Kind(time_on, mean_on, functools.partial(Ripples, is_visit=True)))
