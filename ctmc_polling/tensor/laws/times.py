"""The times of customers and of the server, as laws."""

import functools
import math

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.tensor.laws.durations import Duration, Kind
from ctmc_polling.tensor.laws.ladder import Ladder
from ctmc_polling.tensor.laws.passages import Passage
from ctmc_polling.tensor.laws.ripples import Ripples
from ctmc_polling.tensor.laws.tagging import customer_passage, server_passage, visit_starts
from ctmc_polling.tensor.search.rung import Rung

# A passage's relative error is about this share of the last round's change, within these ends.
AIM_SHARE = 0.1
AIMS = 1e-11, 2e-5


def _aim(rung: Rung) -> float:
    return min(max(AIM_SHARE * rung.change, AIMS[0]), AIMS[1])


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

    def time_on(rung: Rung) -> Passage:
        return rung.keeping(lambda: customer_passage(rung, queue, is_timed, _aim(rung)), "customer", queue, is_timed)

    def mean_on(rung: Rung) -> float:
        means = rung.means[queue]
        return means.wait + (
            service and (means.length - means.waiting) / rung.joining(queue) if own.patience else service
        )

    ripples_on = functools.partial(Ripples, queue=queue)
    return Duration(ladder, Kind(time_on, mean_on, ripples_on, service * is_shifted, not (service and own.patience)))


def cycle_time(ladder: Ladder, queue: int) -> Duration:
    def time_on(rung: Rung) -> Passage:
        return rung.keeping(lambda: server_passage(rung, queue, True, _aim(rung)), "cycle", queue)

    def mean_on(rung: Rung) -> float:
        return rung.masses(queue).time / visit_starts(rung, queue)

    return Duration(ladder, Kind(time_on, mean_on, Ripples))


def visit_time(ladder: Ladder, queue: int) -> Duration:
    def time_on(rung: Rung) -> Passage:
        return rung.keeping(lambda: server_passage(rung, queue, False, _aim(rung)), "visit time", queue)

    def mean_on(rung: Rung) -> float:
        is_visiting = np.isin(rung.local(queue).here.steps, ["serve", "wait"])
        return float(rung.masses(queue).here @ is_visiting / visit_starts(rung, queue))

    return Duration(ladder, Kind(time_on, mean_on, functools.partial(Ripples, is_visit=True)))
