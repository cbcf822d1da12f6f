"""Guards against a second regime, which every train of a search might miss alike.

A built-in discipline never serves a longer queue worse, so only a user's automaton can trap a queue far from its bulk.
"""

import functools
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import splu

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER
from ctmc_polling.model.disciplines import named
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import checkpoint
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import Local

MOST_VISITS = 8  # over which a queue must be seen to drift down, since a discipline may skip some
MOST_IMBALANCE = 0.1  # beyond this, the flows between two regimes have no digits


def imbalance(iterate: TrainIterate) -> float:
    """How far the flows up and down differ at the lengths that could part two regimes, summed over those lengths.

    The ratio of the regimes' masses is off by about that share. It is infinite if a regime may lie beyond a cap.
    """
    total = 0.0
    for queue in range(len(iterate.model.queues)):
        if (top := _highest_doubtful(iterate, queue)) < 0:
            continue
        local = iterate.local(queue)
        if top >= local.cap - 1 and local.cap < iterate.limit(queue):
            return math.inf
        levels = slice(int(local.away.lengths.min()), min(top + 1, local.cap))
        up, down = (rates[levels] for rates in iterate.crossings(queue))
        total += float(np.abs(down / up - 1).sum()) if (up > 0).all() else math.inf
    return total if total < MOST_IMBALANCE else math.inf


def is_open_ended(iterate: TrainIterate, queue: int) -> bool:
    """Whether the queue may still drift upwards at its cap."""
    cap = iterate.local(queue).cap
    return cap < iterate.limit(queue) and _highest_doubtful(iterate, queue) >= cap - 1


def _highest_doubtful(iterate: TrainIterate, queue: int) -> int:
    """The longest queue from which a visit may serve no more than come in a cycle, with all others at their busiest."""
    model = iterate.model
    if not isinstance(named(model.queues[queue].discipline), Automaton) or not iterate.limit(queue):
        return -1
    visits = np.bincount([stop.queue for stop in model.stops])
    rates = np.array([each.arrival_process.mean_rate(True, 0) for each in model.queues])
    loads = rates * [each.service.moment(1) for each in model.queues]
    others = [other for other in range(len(rates)) if other != queue]
    times = {
        other: iterate.keeping(functools.partial(_visit, iterate.local(other)), "visit", other) for other in others
    }
    # Another queue takes its load's share of a cycle or, if it is bounded and that is less, its longest visit.
    cycle = iterate.masses(queue).time
    bounded = [
        other for other in others if not iterate.tails[other].is_cut and times[other][0].max() < loads[other] * cycle
    ]
    bounded += [other for other in others if not iterate.tails[other].is_cut and loads[others].sum() >= 1]
    rest = [other for other in others if other not in bounded]
    fixed = sum(visits[other] * times[other][0 if other in bounded else 1].max() for other in others)
    local = iterate.local(queue)
    is_safe = np.zeros(len(local.away.steps), bool)
    for count, (duration, _, served) in enumerate(_visits(local, MOST_VISITS), 1):
        arriving = rates[queue] * (duration + count * fixed / visits[queue])
        is_safe |= (duration > 0) & (served * (1 - loads[rest].sum()) > arriving * (1 + 1e-9))
    return int(local.away.lengths[~is_safe].max(initial=-1))


def _visit(local: Local) -> np.ndarray:
    return _visits(local, 1)[0]


def _visits(local: Local, most: int) -> list[np.ndarray]:
    """From each entry, over 1, 2, ... visits on end: their mean time, its part without service, and the services."""
    operator = local.operator
    totals = [np.zeros((len(local.away.steps), 3))]
    departures = local.departures.here.sum(axis=0) + local.departures.leave.sum(axis=0)
    rewards = np.column_stack([np.ones(len(departures)), local.here.steps != "serve", departures])
    try:
        solve = splu(sp.csc_array(-operator.here.T)).solve if len(rewards) else np.asarray
    except RuntimeError:  # a visit so long that its matrix is singular in doubles
        return [totals[0].T + math.inf] * most
    for _ in range(most):
        checkpoint()
        later = totals[-1]
        totals.append(operator.enter.T @ solve(rewards + operator.leave.T @ later) + operator.through.T @ later)
    return [total.T for total in totals[1:]]


def refuse_locked_counters(model: Model, sites: list[Local]) -> None:
    """Two queues that count their visits round and round keep their offset for ever, and a train would mix offsets."""
    visits = np.bincount([stop.queue for stop in model.stops])
    periods: list[int] = []
    for queue, local in enumerate(sites):
        period = _period(local)
        periods.append(period)
        if any(math.gcd(period, other) > 1 for other in [int(visits[queue]), *periods[:-1]]):
            raise UnsupportedError(
                f"the counters of queue {model.names[queue]!r} repeat every {period} visits, in step with the route or "
                "with another queue. The long run then depends on the start, which the tensor train cannot represent."
            )


def _period(local: Local) -> int:
    """The greatest common divisor of the numbers of visits after which a state can come back."""
    if not local.away.registers[:, FIRST_COUNTER:].any():
        return 1
    operator = local.operator
    steady = abs(sp.block_array([[operator.away, operator.leave], [None, operator.here]], format="coo"))
    entries = abs(sp.vstack([operator.through, operator.enter], format="coo"))
    rows, columns = (np.concatenate(pair) for pair in zip(steady.coords, entries.coords, strict=True))
    counts = np.repeat([0, 1], [steady.nnz, entries.nnz])
    # A link without an entry is far shorter than one with, so the whole part of a distance counts entries.
    lengths = np.where(counts, 1.0, 1e-9)
    order = np.argsort(lengths, kind="stable")
    _, firsts = np.unique((columns * steady.shape[0] + rows)[order], return_index=True)
    kept = order[firsts]
    graph = sp.csr_array((lengths[kept], (columns[kept], rows[kept])), steady.shape)
    depths = shortest_path(graph, indices=0).astype(int)
    return int(np.gcd.reduce(depths[columns] + counts - depths[rows])) or 1
