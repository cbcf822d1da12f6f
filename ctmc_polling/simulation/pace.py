"""What a model says, before any run, about how long a run must be and how far its intervals can be trusted."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.model import disciplines
from ctmc_polling.model.arrivals import Arrivals, FiniteSource, Map, Renewal
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.distributions import ClassMixture, Law, Lomax
from ctmc_polling.model.levy import processes
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.stability import check_stability, check_work_stability, loses, rates_by_place
from ctmc_polling.model.system import Model, as_vector
from ctmc_polling.simulation.customers import shortcuts

HEAVY_SHAPE = 4  # up to this Lomax shape a mean's estimate has no variance
CYCLE_RANGE, HALVINGS = 1e15, 60  # of the search for a cycle among finite sources, around their mean service time


class Pace(NamedTuple):
    """Rough rates of a model, from which the lengths of a run are planned."""

    arrivals: float  # per unit time; for a Lévy model, cycles and jumps
    steps: float  # of the event loop per unit time, roughly
    cycle: float  # the mean time between two visits to the most frequent stop, roughly; at least a slot
    is_stable: bool  # whether that is proven

    @property
    def first_span(self) -> float:
        """The least stage of one replication whose batches can be judged: some hundred arrivals, and 20 cycles."""
        return max(min(200 / self.arrivals, 2e4 / self.steps), 20 * self.cycle)


class PowerTail(NamedTuple):
    """The least Lomax shape that can reach a queue, and whether it surely does."""

    shape: float = math.inf
    is_certain: bool = False

    @property
    def is_heavy(self) -> bool:
        return self.shape <= HEAVY_SHAPE


def owners_of(model: Model | LevyModel) -> np.ndarray:
    """The queue of each row of a table."""
    return np.array([row.queue for row in model.rows]) if isinstance(model, Model) else np.arange(len(model.queues))


def arrival_shares(model: Model | LevyModel) -> np.ndarray:
    """Of each row in its queue's customers. An only class has none, since it is counted as its queue."""
    shares = [1.0] * len(model.queues)
    for queue in model.queues if isinstance(model, Model) else ():
        rates = np.array([each.arrival_rate for each in queue.classes])
        shares += list(rates / (rates.sum() or 1) * (len(rates) > 1))
    return np.array(shares)


def _shape(law: Law | None) -> float:
    if isinstance(law, ClassMixture):
        return min(map(_shape, law.laws))
    return law.shape if isinstance(law, Lomax) else math.inf


def _size_when_met(law: Law | None) -> float:
    """The mean of a time that is found in progress, or its plain mean if that is infinite."""
    if not law:
        return 0.0
    return law.moment(2) / law.moment(1) if _shape(law) > 2 else law.moment(1)


def _overheads(model: Model | LevyModel) -> list[Law | None]:
    """For each queue, its switchover or its longest changeover; then the set-ups."""
    laws = [queue.switchover for queue in model.queues]
    if isinstance(model, LevyModel):
        return laws
    for each in model.used_changeovers:
        source = model.position(each.source)
        laws[source] = max(laws[source], each.time, key=lambda law: (-_shape(law), _size_when_met(law)))
    return laws + [queue.setup for queue in model.queues]


def rare_sizes(model: Model | LevyModel) -> tuple[np.ndarray, float]:
    """How large an event may be that a run never met: as work in each queue, and as a time."""
    fluid = np.zeros(len(model.queues))
    if isinstance(model, LevyModel):
        works = np.zeros(len(model.queues))
        for source in model.inputs:
            jump = _size_when_met(getattr(source.process, "jump", None)) or getattr(source.process, "scale", 0.0)
            works = np.maximum(works, jump * np.array(source.weights))
        fluid = check_work_stability(model)
        load = fluid.sum()
    else:
        works = np.array([_size_when_met(queue.service) for queue in model.queues]) * check_stability(model).fed
        load = 0.0
    away = sum(map(_size_when_met, _overheads(model)))
    time = float((works.max() + away) / (1 - load))
    # A queue without jumps has only a cycle's fluid. Under fixed times no noise covers what is left of the start.
    return np.where(works > 0, works, fluid * time), time


@functools.lru_cache(maxsize=16)
def offered_rates(model: Model) -> np.ndarray:
    """Of all passes through each queue. Those of finite sources are rough: their customers wait for half a cycle."""
    balance = check_stability(model)
    closed = np.array([bool(queue.sources) for queue in model.queues]) & model.fed
    if not closed.any():
        return balance.arrival_rates
    queues = list(itertools.compress(model.queues, closed))
    sources, room, service = np.transpose([(queue.sources, queue.room, queue.service.moment(1)) for queue in queues])
    idle = np.array([_idle_time(queue.arrivals, model.slot) for queue in queues])
    # Each customer whom a source's queue serves makes so many passes through every queue.
    moves = np.transpose([as_vector(targets, len(closed)) for targets in model.routing])
    passes = np.linalg.inv(np.eye(len(closed)) - moves)[:, closed].clip(min=0) * model.fed[:, None]
    from_others = np.maximum(*(rates_by_place(model, visiting, ~closed).max(axis=1) for visiting in (True, False)))
    from_others = np.minimum(from_others, balance.arrival_rates) * ~closed
    work = np.array([queue.least_work for queue in model.queues]) * (closed | [not loses(q) for q in model.queues])
    spare = max(1 - from_others @ work, 1 / CYCLE_RANGE)
    low, high, least_cycle = service.mean() / CYCLE_RANGE, service.mean() * CYCLE_RANGE, _rough_cycle(model)
    for _ in range(HALVINGS):
        cycle = math.sqrt(low * high)
        stay = service + cycle / 2
        served = np.minimum(np.minimum(sources / (idle + stay), room / stay), balance.limits[closed] / cycle)
        is_long = cycle * (1 - work @ passes @ served / spare) >= least_cycle
        low, high = (low, cycle) if is_long else (cycle, high)
    rates = from_others + passes @ served
    rates[closed] = np.maximum(served, (sources - room) / (idle + (model.slot or 0)))
    return rates


def _idle_time(arrivals: Arrivals | None, slot: float | None) -> float:
    """The mean time until a free source sends. It may do so at the boundary that frees it."""
    assert isinstance(arrivals, FiniteSource)
    return slot / -math.expm1(-arrivals.rate * slot) - slot if slot else 1 / arrivals.rate


@functools.lru_cache(maxsize=16)
def _rough_cycle(model: Model) -> float:
    """Without the visits to queues that lose customers.

    For batch service and actuated visits the balance has only an upper bound, which may be far too high.
    """
    balance = check_stability(model)
    if not any(queue.service_batch > 1 or isinstance(queue.discipline, disciplines.Actuated) for queue in model.queues):
        return balance.cycle
    times = []
    for queue in model.queues:
        laws = queue.setup, queue.discipline.fixed_stay(), queue.service if queue.service_batch > 1 else None
        times.append(queue.discipline.times().get("minimum", 0.0) + sum(law.moment(1) for law in laws if law))
    overhead = sum(stop.frequency * (model.mean_switchover(stop) + times[stop.queue]) for stop in model.stops)
    load = balance.arrival_rates @ [queue.least_work * (not loses(queue)) for queue in model.queues]
    return min(balance.cycle, overhead / (1 - load)) if load < 1 else balance.cycle


def pace_of(model: Model | LevyModel) -> Pace:
    if isinstance(model, LevyModel):
        loads = check_work_stability(model)
        moves = np.array([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in model.queues])
        cycle = float(moves.sum() / (1 - loads.sum()))
        shares = model.running[True] @ loads + model.running[False] @ moves / cycle  # of the time that each input runs
        jumps = 0.0
        for source, share in zip(model.inputs, shares.tolist(), strict=True):
            if isinstance(source.process, processes.CompoundPoisson) and any(source.weights):
                jumps += source.process.rate * share
            elif isinstance(source.process, processes.GammaProcess):
                jumps += 10 * source.process.shape * share
        events = jumps + len(model.queues) / cycle
        return Pace(events, 4 * events, cycle, True)
    balance = check_stability(model)
    rates = offered_rates(model)
    visits = sum(stop.frequency for stop in model.stops)
    served = sum(rate * queue.least_work for rate, queue in zip(rates, model.queues, strict=True) if loses(queue))
    cycle = _rough_cycle(model) / (1 - min(served, 0.9))
    modulated = [queue.arrivals for queue in model.queues if isinstance(queue.arrivals, Map)]
    changes = -sum(arrivals.phase_shares() @ np.diag(arrivals.d0) for arrivals in modulated)
    cycles = 1 / cycle if cycle else rates.sum()
    arrivals = float(rates.sum()) or cycles or 1.0
    most_frequent = max(stop.frequency for stop in model.stops)
    steps = 4 * arrivals + changes + shortcuts.steps_of_visits(model, visits * cycles, arrivals + changes)
    return Pace(arrivals, steps, max(cycle / most_frequent, model.slot or 0.0), balance.proven)


def tails_of(model: Model | LevyModel) -> tuple[list[PowerTail], PowerTail]:
    """For the contents of each queue, and for the cycle time."""
    moving = min(map(_shape, _overheads(model)))
    if isinstance(model, LevyModel):
        sources = [source for source in model.inputs if any(source.weights) and source.process.cumulant(1)]
        shape = min([moving, *(_shape(getattr(source.process, "jump", None)) for source in sources)])
        is_steady = not any(source.during for source in sources)
        reached = [any(source.weights[i] for source in sources) for i in range(len(model.queues))]
        return [PowerTail(shape, is_steady) if is_fed else PowerTail() for is_fed in reached], PowerTail(
            shape, is_steady
        )
    fed = check_stability(model).fed
    sure = moving
    unsure = math.inf
    for queue, is_fed in zip(model.queues, fed, strict=True):
        discipline = queue.discipline
        service = _shape(queue.service) if is_fed else math.inf
        timers = min([math.inf, *(_shape(edge.timer) for edge in queue.program().edges)])
        if isinstance(discipline, disciplines.Residing):
            sure = min(sure, timers, math.inf if discipline.preemptive else service)
        elif isinstance(discipline, Automaton):
            unsure = min(unsure, timers, service)
        elif getattr(discipline, "preemptive", False):
            unsure = min(unsure, timers + service)  # a long visit needs both to be long
        else:
            sure = min(sure, service)
    # A long gap between arrivals only empties a queue, which counts for one power less than filling it.
    gaps = [queue.arrivals.interarrival for queue in model.queues if isinstance(queue.arrivals, Renewal)]
    unsure = min([unsure, *(_shape(law) + 1 for law in gaps)])
    is_plain = not any(queue.arrivals or queue.patience or queue.setup for queue in model.queues)
    is_plain &= not model.chooses_first
    tails = []
    for queue, is_fed in zip(model.queues, fed, strict=True):
        reaching = min(sure, _shape(queue.service))
        tail = PowerTail(min(reaching, unsure), is_plain and reaching <= unsure and not queue.capacity)
        tails.append(tail if is_fed else PowerTail())
    return tails, PowerTail(min(sure, unsure), is_plain and sure <= unsure)
