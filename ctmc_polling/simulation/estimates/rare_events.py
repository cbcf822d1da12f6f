"""The events of a model that a run may see too seldom: how often each comes, and how far it disturbs the queues.

The sizes come from a fluid picture. A long time holds the server up, the queues fill, and they drain again.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ctmc_polling.model import disciplines, distributions
from ctmc_polling.model.arrivals import Arrivals, Batch, ByPosition, FiniteSource, Map, PerSlot, Renewal
from ctmc_polling.model.automata.lowering import AWAY, Program
from ctmc_polling.model.distributions import measured
from ctmc_polling.model.levy import processes
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import check_stability, check_work_stability, loses
from ctmc_polling.model.system import Model, as_vector
from ctmc_polling.simulation import records
from ctmc_polling.simulation.estimates.allowances import Exposure
from ctmc_polling.simulation.pace import arrival_shares, offered_rates, owners_of
from ctmc_polling.simulation.replications import RunStage

NEVER_SEEN = 3  # with 95% confidence, an event that came n times has an expected count below about n + 3
MOST_BOUNDED_LOAD = 0.9  # queues with a capacity drain in a bounded time, so their load counts up to here
LOMAX_RARITIES = np.arange(0.0, 121, 2)  # −log of the chances that part a Lomax law into exponential ones
WIDE = 1.5  # E X³ · E X / (E X²)² of an exponential time; one scale will do for a law that is narrower
NEGLIGIBLE = 1e-14  # share of a second moment
NO_CHANGE = 1e-9  # a relative change of an arrival rate that is only rounding
LARGEST_BATCH = 1e9  # stands for a batch without a limit, so that a customer's work still counts it


class RareEvent(NamedTuple):
    """The arrays have one entry for each queue, and hold what one event of the mean size does there."""

    cause: str
    expected: float  # the expected number in a stage
    duration: np.ndarray  # until the queue has recovered
    delay: np.ndarray  # the longest wait that it causes
    length: np.ndarray
    work: np.ndarray
    customers: np.ndarray  # how many it delays
    is_service: np.ndarray  # it is one customer's own service
    is_bound: bool = False  # the rate is unknown, and the count is a bound
    rank: int | None = None  # of the class whose service it is
    size: float = 0.0  # the time or the work that is drawn, whether or not it holds anybody up
    whose: int = -1  # the queue whose service or timer that is


class RareEvents:
    """The exposure of each kind of law in one stage."""

    def __init__(self, model: Model | LevyModel, events: Sequence[RareEvent], stage: RunStage) -> None:
        self.causes = [event.cause for event in events]
        self._events = self.of_queues = events
        if isinstance(model, Model) and len(model.rows) > len(model.queues):
            self._events = list(_with_classes(model, events, stage))
        self._time = stage.time
        self._served = stage.sums(records.DEPARTED).clip(min=1)

    @functools.cached_property
    def lengths(self) -> Exposure:
        return self._exposure(self._column("duration") / self._time, "length")

    @functools.cached_property
    def work(self) -> Exposure:
        return self._exposure(self._column("duration") / self._time, "work")

    @functools.cached_property
    def cycles(self) -> Exposure:
        return self._exposure(self._column("duration") / self._time, "duration")

    @functools.cached_property
    def waits(self) -> Exposure:
        return self._exposure(self._column("customers") / self._served, "delay")

    @functools.cached_property
    def sojourns(self) -> Exposure:
        return self._exposure((self._column("customers") + self._column("is_service")) / self._served, "delay")

    @functools.cached_property
    def arrivals(self) -> Exposure:
        """For the share that is lost. Any who come before a queue has recovered may be."""
        weights = np.maximum(self._column("duration") / self._time, self._column("customers") / self._served)
        return self._exposure(weights, "length")

    def _column(self, field: str) -> np.ndarray:
        return np.array([getattr(event, field) for event in self._events], float).reshape(-1, len(self._served))

    def _exposure(self, weights: np.ndarray, heights: str) -> Exposure:
        counts = np.array([event.expected for event in self._events]).reshape(-1, 1)
        is_bound = np.array([event.is_bound for event in self._events], bool).reshape(-1, 1)
        return Exposure(np.broadcast_to(counts, weights.shape), weights, self._column(heights), is_bound)


def _with_classes(model: Model, events: Sequence[RareEvent], stage: RunStage) -> Iterator[RareEvent]:
    """A class has its share of those whom an event delays, and also waits for earlier classes who come later."""
    owners, shares, served = owners_of(model), arrival_shares(model), stage.sums(records.DEPARTED)
    ahead, stretches = np.zeros(len(model.queues)), np.ones(len(owners))
    for row, (owner, rank) in enumerate(model.rows):
        if rank is not None:
            queue = model.queues[owner]
            stretches[row] = 1 / max(1 - ahead[owner], shares[row], NO_CHANGE)
            ahead[owner] += served[row] * queue.services[rank].moment(1) / queue.service_batch / stage.time
    for event in events:
        is_its_class = [rank is None or event.rank in (None, rank) for _, rank in model.rows]
        yield event._replace(
            duration=event.duration[owners],
            delay=event.delay[owners] * stretches * (shares > 0),
            length=event.length[owners] * stretches * shares,
            work=event.work[owners] * shares,
            customers=event.customers[owners] * shares,
            is_service=event.is_service[owners] & is_its_class,
        )


def events_of(model: Model | LevyModel, stage: RunStage) -> list[RareEvent]:
    stage = stage.without_classes
    return list(_work_events(model, stage) if isinstance(model, LevyModel) else _customer_events(model, stage))


def _occupation_times(generator: np.ndarray) -> np.ndarray:
    """(−T)⁻¹ of a sub-generator. A killing rate at the level of rounding keeps it regular."""
    return np.abs(np.linalg.inv(-generator - 1e-15 * np.diag(generator.diagonal())))


@functools.lru_cache(maxsize=256)
def long_times(law: distributions.Law) -> list[tuple[float, float]]:
    """The exponential times that a law's tail is made of: the chance of each, and its mean."""
    if isinstance(law, distributions.Lomax):  # an exponential law whose rate has a gamma law
        chances = np.exp(-LOMAX_RARITIES)
        means = law.scale / special.gammaincinv(law.shape, np.sqrt(chances[:-1] * chances[1:]))
        return list(zip(-np.diff(chances), means, strict=True))
    if isinstance(law, distributions.Hyperexponential | distributions.PhaseType):
        phases = law.phases()
        times = _occupation_times(phases.generator)
        return list(zip(phases.initial @ times / times.diagonal(), times.sum(axis=1), strict=True))
    if isinstance(law, measured.Measured) and law.moment(3) * law.moment(1) > WIDE * law.moment(2) ** 2:
        return _by_octave(*law.fine_atoms())
    mean = law.moment(3) / (3 * law.moment(2))  # one scale, fitted to the second and third moments
    return [(law.moment(2) / (2 * mean**2), mean)]


def _by_octave(values: np.ndarray, chances: np.ndarray) -> list[tuple[float, float]]:
    """Those of an octave count as one exponential time with their mean and mean square."""
    is_felt = chances * values**2 > NEGLIGIBLE * (chances @ values**2)
    values, chances = values[is_felt], chances[is_felt]
    _, octaves = np.unique(np.frexp(values)[1], return_inverse=True)
    first, second = (np.bincount(octaves, chances * values**power) for power in (1, 2))
    return list(zip(2 * first**2 / second, second / (2 * first), strict=True))


class _Fluid(NamedTuple):
    """How each queue fills while the server is held up, and drains after it."""

    inflow: np.ndarray  # the most work that comes per unit time
    loads: np.ndarray
    utilisation: float  # the whole load, or more if a limited queue is nearer to its own bound
    service: np.ndarray  # the work of one customer
    room: np.ndarray  # the most work that the queue holds

    def outage(self, cause: str, count: float, time: float, own_work: np.ndarray | float = 0.0) -> RareEvent:
        gathered = np.minimum(self.inflow * time, self.room).sum()
        duration = max(time, gathered) / (1 - self.utilisation)
        delay = duration * (1 - np.minimum(self.loads, self.utilisation))
        work = np.minimum(self.inflow * delay, self.room)
        customers = np.minimum(self.inflow * duration, self.room / (1 - self.utilisation)) / self.service
        is_service = np.broadcast_to(own_work, delay.shape) > 0
        durations = np.full(len(delay), duration)
        return RareEvent(
            cause, count, durations, delay, work / self.service, work + own_work, customers, is_service, size=time
        )

    def outages(self, cause: str, law: distributions.Law | None, uses: float) -> Iterator[RareEvent]:
        for chance, mean in long_times(law) if law else []:
            yield self.outage(cause, uses * chance, mean)


def _work_events(model: LevyModel, stage: RunStage) -> Iterator[RareEvent]:
    loads = check_work_stability(model)
    moves = np.array([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in model.queues])
    cycle = moves.sum() / (1 - loads.sum())
    rates = np.array([source.process.cumulant(1) * np.array(source.weights) for source in model.inputs])
    in_visits = (model.running[True].T @ rates).max(axis=0)
    fluid = _Fluid(in_visits, loads, loads.sum(), np.ones(len(loads)), np.full(len(loads), math.inf))
    for queue, inflow in zip(model.queues, model.running[False].T @ rates, strict=True):
        cause = f"a long switchover after queue {queue.name!r}"
        yield from fluid._replace(inflow=inflow).outages(cause, queue.switchover, stage.time / cycle)
    running = stage.time * (model.running[True] @ loads + model.running[False] @ moves / cycle)
    for i, source in enumerate(model.inputs):
        match source.process:
            case processes.CompoundPoisson(rate=rate, jump=jump):
                jumps = [(rate * chance, mean) for chance, mean in long_times(jump)]
            case processes.GammaProcess(shape=shape, scale=scale):
                jumps = [(shape, scale)]
            case _:
                jumps = []
        for rate, mean in jumps:
            work = mean * np.array(source.weights)
            yield fluid.outage(f"a large jump of input {i}", rate * running[i], work.sum(), work)


def _customer_events(model: Model, stage: RunStage) -> Iterator[RareEvent]:
    balance = check_stability(model)._replace(arrival_rates=offered_rates(model))
    service = np.array([queue.service.moment(1) / min(queue.service_batch, LARGEST_BATCH) for queue in model.queues])
    capacities = np.array([queue.room or math.inf for queue in model.queues])
    loads = balance.arrival_rates * service
    is_lossy = np.array(list(map(loses, model.queues)))
    # Patience keeps a queue to about as many as come within it.
    patient = [queue.patience.moment(1) if queue.patience else math.inf for queue in model.queues]
    capacities = np.minimum(capacities, (balance.arrival_rates + 1e-300) * patient + model.largest_batches)
    spare = 1 - min(loads[~is_lossy].sum(), 1 - NO_CHANGE)
    spare = max(spare - loads[is_lossy].sum(), spare * (1 - MOST_BOUNDED_LOAD))
    fastest = list(map(_fastest_rate, model.queues, balance.arrival_rates))
    fluid = _Fluid(
        np.multiply(fastest, service), loads, 1 - spare * (1 - balance.pressures.max()), service, capacities * service
    )

    # A random route may come to a queue at very few of its stops.
    frequencies = np.bincount([stop.queue for stop in model.stops], [stop.frequency for stop in model.stops])
    visits = (stage.sums(records.CYCLES).sum() + NEVER_SEEN) * frequencies / frequencies.sum()
    if model.route.is_dynamic or model.idle == "stay":
        visits = stage.sums(records.CYCLES) + NEVER_SEEN
    yield from _changeovers(model, fluid, stage, visits)
    yield from _large_groups(model, fluid, stage)
    admitted = np.minimum(balance.arrival_rates * stage.time, stage.sums(records.DEPARTED) + NEVER_SEEN)
    for i, (queue, branches) in enumerate(zip(model.queues, stage.branches, strict=True)):
        yield from fluid.outages(f"a long set-up at queue {queue.name!r}", queue.setup, min(visits[i], admitted[i]))
        yield from _long_services(model, i, fluid, admitted[i], stage, visits[i])
        program = model.programs[i]
        # A timer holds the server up if it may wait for it, or else only while the queue has customers.
        waits = any(node.activity == "wait" and node.after("timer") is not None for node in program.nodes)
        found = stage.means[i] * service[i] + queue.service.moment(1)
        longest = math.inf if waits or loads[i] >= 1 else found / (1 - loads[i])
        for timer, uses, is_bound in _timer_uses(program, branches, visits[i]):
            for chance, mean in long_times(timer):
                event = fluid.outage(f"a long timer at queue {queue.name!r}", uses * chance, min(mean, longest))
                yield event._replace(is_bound=is_bound, size=mean, whose=i)
        if isinstance(queue.arrivals, Renewal):
            yield from _long_gaps(model, i, queue.arrivals.interarrival, stage)
        if process := _modulated(queue.arrival_process):
            # What one more arrival per unit time adds to the utilisation; only a formula of stability tells it.
            cost = service[i] + spare * balance.pressures[i] / (balance.arrival_rates[i] or 1)
            is_known = balance.proven and not loses(queue)
            yield from _arrival_phases(model, i, process, fluid, stage, cost, is_known)


def _fastest_rate(queue: Queue, mean_rate: float) -> float:
    match queue.arrivals:
        case ByPosition(visit=visit, switchover=switchover):
            return max(mean_rate, *visit, *switchover)
        case FiniteSource(sources=sources, rate=rate):
            return sources * rate
    return mean_rate


def _modulated(process: Arrivals) -> Arrivals | None:
    """The process, if it has phases that may bring bursts."""
    is_phased = isinstance(process, Renewal) and isinstance(process.interarrival, distributions.PhaseType)
    return process if is_phased or isinstance(process, Map) else None


def _changeovers(model: Model, fluid: _Fluid, stage: RunStage, visits: np.ndarray) -> Iterator[RareEvent]:
    """Nothing says how often a dynamic route takes one way, but that it seldom did."""
    others = visits.copy()
    for each, seen in zip(model.used_changeovers, stage.changeovers, strict=True):
        source, target = model.position(each.source), model.position(each.target)
        stops = [stop for stop in model.stops if stop.queue == source]
        share = sum(chance for stop in stops for other, chance in stop.onward if model.stops[other].queue == target)
        uses = seen + NEVER_SEEN if model.route.is_dynamic else visits[source] * share / len(stops)
        others[source] -= seen if model.route.is_dynamic else uses
        cause = f"a long changeover from queue {model.names[source]!r} to queue {model.names[target]!r}"
        for event in fluid.outages(cause, each.time, uses):
            yield event._replace(is_bound=model.route.is_dynamic and seen == 0)
    for queue, uses, total in zip(model.queues, others, visits, strict=True):
        if uses > NO_CHANGE * total:
            yield from fluid.outages(f"a long switchover after queue {queue.name!r}", queue.switchover, uses)


def _large_groups(model: Model, fluid: _Fluid, stage: RunStage) -> Iterator[RareEvent]:
    """A group holds the server up as one long service would, and all but the first of it wait for that."""
    places = np.arange(len(model.queues))
    streams = [(rate, as_vector(group, len(places))) for rate, group in model.joint_groups]
    for i, queue in enumerate(model.queues):
        if model.largest_batches[i] > 1 and isinstance(queue.arrivals, Batch | PerSlot):
            sizes, chances = np.array(list(queue.arrivals.batches().items())).T
            rate = queue.arrivals.matrices(True, i)[1].item()
            streams += [(rate * chance, size * (places == i)) for chance, size in _by_octave(sizes, chances)]
    whole = np.array([queue.service.moment(1) * (queue.service_batch > 1) for queue in model.queues])
    for rate, counts in streams:
        work = np.minimum(counts * fluid.service, fluid.room)
        time = np.maximum(work, whole * (counts > 0)).sum()  # a batch that is not full takes a whole service too
        event = fluid.outage(f"a large batch at queue {model.names[work.argmax()]!r}", rate * stage.time, time, work)
        own = work / fluid.service
        yield event._replace(length=event.length + own, customers=event.customers + own)


def _long_gaps(model: Model, queue: int, law: distributions.Law, stage: RunStage) -> Iterator[RareEvent]:
    """A run that misses one has too many customers, by up to all that it holds, for that share of the time."""
    queues = len(model.queues)
    work = stage.means * [each.service.moment(1) for each in model.queues]
    for chance, mean in long_times(law):
        if mean > law.moment(1):
            count = chance * stage.time / law.moment(1)
            cause = f"a long time between arrivals at queue {model.names[queue]!r}"
            none = np.zeros(queues)
            yield RareEvent(cause, count, np.full(queues, mean), none, stage.means, work, none, none > 0)


def _long_services(
    model: Model, queue: int, fluid: _Fluid, customers: float, stage: RunStage, visits: float
) -> Iterator[RareEvent]:
    own, is_own = model.queues[queue], np.arange(len(model.queues)) == queue
    longest_hold, stretch = math.inf, 1.0
    match own.discipline:
        case disciplines.Residing(preemptive=True):
            longest_hold = 0.0
        case disciplines.TimeLimited(timer=timer, preemptive=True):
            longest_hold = timer.moment(1)
        case disciplines.DeficitRoundRobin(quantum=quantum):  # it blocks its own queue while the credit grows
            stretch += (stage.time - stage.sums(records.SERVING).sum()) / visits / quantum
    services = customers
    if own.service_batch > 1:
        services = min(customers, stage.sums(records.SERVING)[queue] / own.service.moment(1) + NEVER_SEEN)
    rates = np.array([each.arrival_rate for each in own.classes] or [1.0])
    for rank in np.flatnonzero(rates).tolist():
        whose = f" of class {own.classes[rank].name!r}" if own.classes else ""
        cause = f"a long service{whose} at queue {own.name!r}"
        for chance, mean in long_times(own.services[rank]):
            event = fluid.outage(cause, services * chance * (rates[rank] / rates.sum()), mean * stretch, mean * is_own)
            felt = np.where(is_own, 1.0, min(longest_hold / mean, 1 / stretch))  # preemption shields the other queues
            yield event._replace(
                delay=event.delay * felt, length=event.length * felt, work=event.work * felt, rank=rank, whose=queue
            )


def _timer_uses(
    program: Program, branches: np.ndarray, visits: float
) -> Iterator[tuple[distributions.Law, float, bool]]:
    """Each timer, how often it is expected to start, and whether that is only a bound.

    A coin passes on its share of its tosses. Nothing says how likely a guard is, but that it seldom held.
    """
    expected = {AWAY: (visits, False)}
    pending = [AWAY]
    while pending:
        at = pending.pop()
        edges = program.nodes[at].edges
        for branch, edge in enumerate(edges):
            count, is_bound = expected[at]
            count *= edge.chance
            if edge.test and len(edges) > 1 and branches[at, branch] + NEVER_SEEN < count:
                count = branches[at, branch] + NEVER_SEEN
                is_bound = branches[at, branch] == 0
            if (seen := branches[edge.target].sum()) > count:
                count, is_bound = seen, False
            if count > expected.get(edge.target, (0.0,))[0]:
                expected[edge.target] = count, is_bound
                pending.append(edge.target)
    for at, (count, is_bound) in expected.items():
        yield from ((edge.timer, count, is_bound) for edge in program.nodes[at].edges if edge.timer)


def _arrival_phases(
    model: Model, queue: int, arrivals: Arrivals, fluid: _Fluid, stage: RunStage, cost: float, is_known: bool
) -> Iterator[RareEvent]:
    """The excursions from a Markovian arrival process's likeliest phase that reach each of the others."""
    quiet, arriving = arrivals.matrices(True, queue)
    shares = arrivals.phase_shares()
    rates = arriving.sum(axis=1)
    mean_rate = shares @ rates
    moves = quiet + arriving - np.diag(arriving.diagonal())
    away = np.flatnonzero((np.arange(len(shares)) != shares.argmax()) & (shares > 0))
    times = _occupation_times((moves - np.diag(moves.sum(axis=1)))[np.ix_(away, away)])
    is_own = np.arange(len(model.queues)) == queue
    spare = 1 - fluid.utilisation
    for place, phase in enumerate(away):
        duration = times[place].sum()
        rate = times[place] @ rates[away] / duration
        if abs(rate - mean_rate) <= NO_CHANGE * mean_rate:
            continue
        # The backlog, as a time. It is all that came extra, unless the server is known to keep up with some of it.
        surplus = cost * (rate - mean_rate)
        backlog = abs(surplus) * duration
        if is_known or surplus < 0:
            settled = cost * abs(surplus) / max(spare * abs(spare - surplus), NO_CHANGE)
            diffused = math.sqrt(2 * cost * duration)
            backlog = min(backlog, max(surplus - spare, 0) * duration + min(settled, diffused))
        cause = f"phase {phase} of the arrivals at queue {model.names[queue]!r}"
        event = fluid.outage(cause, stage.time * shares[phase] / times[place, place], backlog)
        work = min(backlog / cost * fluid.service[queue], fluid.room[queue])
        length = work / fluid.service[queue] + min(abs(rate / mean_rate - 1), 1) * stage.means[queue]
        yield event._replace(
            duration=event.duration + duration,
            length=np.where(is_own, length, event.length),
            work=np.where(is_own, length * fluid.service, event.work),
            customers=event.customers + duration * np.where(is_own, max(rate, mean_rate), fluid.inflow / fluid.service),
        )
