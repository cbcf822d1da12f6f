"""The time and the memory of a round, before it is made. This loads no kernel, so that a choice is quick."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.guesses import rough_caps, rough_means
from ctmc_polling.model.arrivals import Renewal
from ctmc_polling.model.automata.difference_bounds import CAP, LENGTH, ZERO
from ctmc_polling.model.lattices.slots import slots_of
from ctmc_polling.model.regimes import has_one_regime, threshold_levels
from ctmc_polling.model.stability import Balance, loses
from ctmc_polling.model.system import Model, Queue
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.sites.clocks import clock, is_exact

# Seconds on one core, from measurements.
PER_BLOCK = 6e-5  # of one pass through a block
PER_ENTRY, PER_ENTRY_AND_RANK = 2e-8, 4e-10  # of that pass
PER_SECTOR = 9e-4  # of a join
PER_JOINED_ENTRY, PER_JOINED_ENTRY_AND_RANK = 1e-7, 5e-9
PER_SITE = 8e-3  # of building one

GAIN_PER_ROUND = 8  # at best
USUAL_ROOM, ROUNDS_PER_HALVING = 0.3, 2.0  # of the distance to the critical load; six queues at 0.9 take four more
BEYOND_THRESHOLDS = 1.5  # the least cap over the last threshold, so that the outermost regime has room to show
WHOLE_CAPACITY = 150  # a queue that may be overloaded starts with a capacity up to this as its cap
LEAST_CAP = 3
WAVE_DEGREE = 5  # from which the clock of a service follows a wave of its own length


class Cost(NamedTuple):
    """`seconds` are nominal, of one core. `kept` is the memory of the train itself, and `peak` that of making it."""

    seconds: float
    kept: float
    peak: float


def in_words(seconds: float) -> str:
    unit, name = (3600, "hours") if seconds > 7200 else (60, "minutes") if seconds > 120 else (1, "seconds")
    return f"about {seconds / unit:,.0f} {name}"


def segments_of(model: Model) -> int:
    return math.ceil(len(model.queues) / controls.QUEUES_PER_SEGMENT)


def next_rank(rank: int) -> int:
    return math.ceil(controls.RANK_GROWTH * rank)


def rounds_to_gain(factor: float) -> int:
    return math.ceil(math.log(max(factor, 1.0)) / math.log(GAIN_PER_ROUND))


def least_caps(model: Model, balance: Balance) -> np.ndarray:
    limits = np.array([queue.capacity or math.inf for queue in model.queues])
    caps = np.maximum(BEYOND_THRESHOLDS * threshold_levels(model), LEAST_CAP - 2 + 2 * model.largest_batches)
    if not has_one_regime(model):
        caps = np.where(limits <= WHOLE_CAPACITY, limits, caps)
    return (np.minimum(np.ceil(caps), limits) * balance.fed).astype(np.int64)


def _working(model: Model, balance: Balance) -> tuple[np.ndarray, float]:
    """The arrival rates of the unbounded queues that the server stays at for their work, and their load."""
    rates = balance.arrival_rates * [not (loses(queue) or queue.discipline.fixed_stay()) for queue in model.queues]
    return rates, float(rates @ [queue.service.moment(1) for queue in model.queues])


def first_means(model: Model, balance: Balance) -> np.ndarray:
    """Rough mean lengths. Too light a guess makes a train diverge, so each queue waits as in M/G/1 at the least."""
    rates, load = _working(model, balance)
    wait = rates @ [queue.service.moment(2) for queue in model.queues] / (2 - 2 * load)
    return np.maximum(rough_means(model), rates * wait)


def room_of(model: Model, balance: Balance) -> float:
    """1 − the share of the critical load."""
    return (1 - _working(model, balance)[1]) * (1 - float(balance.pressures.max()))


def _heavy_rounds(model: Model, balance: Balance) -> int:
    """The further rounds that many queues need near the critical load."""
    room = room_of(model, balance)
    return int(ROUNDS_PER_HALVING * math.log2(max(USUAL_ROOM / room, 1)) * min((len(model.queues) - 1) / 5, 1))


def first_caps(model: Model, balance: Balance, tol: float) -> np.ndarray:
    """From geometric tails with the rough means."""
    limits = [queue.capacity or 1e9 for queue in model.queues]
    slopes = np.log1p(1 / first_means(model, balance))
    caps = np.minimum(rough_caps(model, balance, slopes, math.log(100 / tol)), limits) * balance.fed
    return np.maximum(np.ceil(caps).astype(np.int64), least_caps(model, balance))


def first_degree(model: Model, tol: float) -> int:
    """Services that vary little end in waves before a timer rings. Clocks too coarse for those would all agree."""
    least = 0
    for queue in model.queues:
        timers = [edge.timer for edge in queue.program().edges if edge.timer]
        for timer in timers if slots_of(queue) is None else ():
            service = queue.service.moment(1)
            count = timer.moment(1) / service
            variance = sum(n * (law.moment(2) - law.moment(1) ** 2) for n, law in ((1, timer), (count, queue.service)))
            if math.exp(-2 * math.pi**2 * variance / service**2) > tol * count:
                least = max(least, WAVE_DEGREE if is_exact(timer) else math.ceil(math.pi * count))
    return max(least, controls.FIRST_DEGREE)


def site_sizes(queue: Queue, cap: int, degree: int) -> tuple[float, float]:
    """About how many states it has without the server and with it."""
    program = queue.program()
    service = len(clock(queue.service, degree).initial)
    timer = max((len(clock(edge.timer, degree).initial) for edge in program.edges if edge.timer), default=0)
    if slots := slots_of(queue):  # only a server that idles gets out of step
        service *= slots.service
        timer = max(slots.timers.values()) * (1 + degree * any(node.activity == "wait" for node in program.nodes))
    sizes = [0.0, 0.0]
    for node in program.nodes:
        if node.zone is not None and node.activity != "instant":
            bounds = node.zone.bounds
            ranges = [min(bounds[k][ZERO], bounds[k][CAP] + cap) + bounds[ZERO][k] + 1 for k in (LENGTH, *node.live)]
            size = math.prod(ranges) / math.factorial(max(sum(size > cap / 2 for size in ranges), 1))
            phases = (service if node.activity == "serve" else 1) * (timer if node.after("timer") is not None else 1)
            sizes[node.activity != "away"] += size * phases
    is_interrupted = any(node.activity == "serve" and node.after("timer") == 0 for node in program.nodes)
    away = sizes[0] * (1 + service * (is_interrupted and service > 1))
    switching = sum(len(clock(law, degree).initial) for law in (queue.switchover, queue.setup) if law)
    if isinstance(queue.arrivals, Renewal):
        phases = len(clock(queue.arrivals.interarrival, degree).initial)
    else:
        phases = len(queue.arrival_process.phase_shares())
    return phases * away, phases * (sizes[1] + away * switching)


def round_cost(model: Model, sizes: np.ndarray, rank: int, segments: int, steps: float) -> Cost:
    """`sizes` has a row from `site_sizes` for each queue. `steps` are those of a site's solve."""
    away, here = sizes.T
    count = len(sizes)
    visits = np.bincount([stop.queue for stop in model.stops])
    runs = segments + (len(model.stops) - count) / 2
    spans = np.minimum(np.exp(np.minimum(np.cumsum(np.log(2 * away)), 20)), rank)
    left = np.append(1, spans[:-1])
    right = np.append(np.minimum(np.exp(np.minimum(np.cumsum(np.log(2 * away[::-1])), 20)), rank)[-2::-1], 1)
    entries = left * right * (here * visits + away * (runs + 1))
    passes = PER_BLOCK * (2 * runs + 1) + entries * (PER_ENTRY + PER_ENTRY_AND_RANK * (left + right))
    joined = left * (np.arange(count) < count - 1) + right * (np.arange(count) > 0)  # an end joins only inwards
    cores = rank * joined / 2 * (here * visits + away * 1.5 * runs)
    joins = PER_SECTOR * 1.5 * (runs + 1) + cores * (PER_JOINED_ENTRY + PER_JOINED_ENTRY_AND_RANK * rank)
    flux = left * right * away
    # The basis of a long solve costs more than its passes.
    seconds = 2 * ((steps + 3) * passes + joins + 5e-10 * steps**2 * flux).sum() + PER_SITE * count
    kept = 8 * (2 * cores.sum() + flux.sum() + 14 * count * runs * min(rank, spans.max()) ** 2)
    basis = 4 * np.minimum(flux * np.maximum(steps, 20) * 3, np.maximum(8e7, 60 * flux))
    return Cost(float(seconds), float(kept), float(kept + 2 * (8 * (6 * entries + 12 * cores) + basis).max()))


def typical_steps(caps: np.ndarray) -> float:
    return 4 + float(caps.max()) / 5


def predicted_cost(model: Model, balance: Balance, tol: float) -> Cost:
    """Of a whole search, which errs on the low side."""
    caps = first_caps(model, balance, tol)
    rank = controls.FIRST_RANK
    rounds = max(rounds_to_gain(1 / tol), 3) + _heavy_rounds(model, balance)
    costs = []
    for left in reversed(range(rounds)):
        degree = first_degree(model, tol) + max(2 - left, 0)
        sizes = np.array([site_sizes(queue, cap, degree) for queue, cap in zip(model.queues, caps, strict=True)])
        costs.append(round_cost(model, sizes, rank, segments_of(model), typical_steps(caps)))
        rank = next_rank(rank)
    return Cost(
        sum(cost.seconds for cost in costs),
        sum(cost.kept for cost in costs[-3:]),
        sum(cost.kept for cost in costs[-3:-1]) + costs[-1].peak,
    )
