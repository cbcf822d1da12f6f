"""Whether a model has a stationary law, from the balance of work over one cycle of the server.

Let v[j] be the mean time per cycle spent serving queue j, R[i, j] the work that comes to queue i per unit of that
time, and w[i] the work that comes during the rest of the cycle. A stable system has v = R v + w, so the spectral
radius ρ of R must be below 1. Each queue must also get fewer arrivals per visit than a visit can serve.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import UnstableError
from ctmc_polling.model import disciplines as d
from ctmc_polling.model.arrivals import ByPosition, Map, Renewal
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.levy.system import LevyModel, PExhaustive, simple_parts
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.system import Model, Queues

# A model this close to its boundary is on it, but for the rounding of its parameters.
_BOUNDARY = 1 - 1e-13
OVERLOAD_WEIGHT = 1e6  # no limit on a visit mends a total load above 1, so that counts as further from stable
MOST_EXPONENT, MOST_UNFILLED = 30.0, 1e13  # so many batches in a visit are as good as no bound
_LONGER_VISITS = {
    d.KLimited: "Raise k",
    d.Bernoulli: "Raise p",
    d.TimeLimited: "Lengthen the timer",
    d.Residing: "Lengthen the residing time",
    d.WorkLimited: "Raise the budget",
    d.DeficitRoundRobin: "Raise the quantum",
    d.Actuated: "Raise the maximum",
}


class Balance(NamedTuple):
    """What the balance of work tells of a model that it cannot prove unstable."""

    proven: bool  # whether the conditions that were checked are also sufficient
    arrival_rates: np.ndarray  # of all passes, if nobody is lost; rough where they depend on an unknown share of time
    pressures: np.ndarray  # arrivals per visit over the most that a visit serves; 0 without such a limit
    limits: np.ndarray  # the most services per cycle; infinite without a known limit
    cycle: float  # the mean cycle, without the visits to queues that lose customers
    fed: np.ndarray  # whether anyone can ever come to each queue
    utilisation: float  # the largest left side of a condition "... < 1"


class _Times(NamedTuple):
    """The times that enter the balance of work, where the model only bounds them. One entry for each queue."""

    passing: np.ndarray  # whether its customers count where they are routed to
    per_service: np.ndarray  # what the server spends for each, beside the service
    staying: np.ndarray  # per cycle, at a queue whose visits have a length of their own
    waiting: np.ndarray  # per cycle, at the queue but not serving it
    switching: np.ndarray  # per cycle


def loses(queue: Queue) -> bool:
    """Whether the queue sheds customers or stops its sources when it is long, and so is stable at any load."""
    return bool(queue.room or queue.patience)


@functools.lru_cache(maxsize=16)
def check_stability(model: Model) -> Balance:
    """Raise UnstableError if a necessary condition fails.

    Set-ups, idle waits, batches that are not full, a dynamic route, and routing out of a queue that loses customers
    each cost an unknown share of time. The condition is necessary where that share is at its least, and sufficient
    where it is at its most.
    """
    times = [(queue.name, law) for queue in model.queues for law in _holding_times(queue)]
    for name, law in (*times, *((each.source, each.time) for each in model.used_changeovers)):
        if law.moment(1) == math.inf:
            raise UnstableError(f"queue {name!r} has a time with an infinite mean. Use a Lomax shape above 1.")
    limits, least_limits = _most_served(model)
    best, worst = _cases(model, limits)
    balance = _balanced(model, best, limits)
    if limits != least_limits or not all(map(np.array_equal, best, worst)):
        try:
            cautious = _balanced(model, worst, least_limits)
            balance = balance._replace(proven=cautious.proven) if model.route.is_dynamic else cautious
        except UnstableError:
            balance = balance._replace(proven=False)
    rates = balance.arrival_rates
    if not any(isinstance(queue.arrivals, ByPosition) for queue in model.queues):
        rates = rates_by_place(model, True)[:, 0]
    elif not best.passing.all():
        rates = np.maximum(rates, rates_by_place(model, True).mean(axis=1) * (rates == 0))
    if model.route.is_dynamic:
        spare = max(1 - rates @ [queue.least_work * (not loses(queue)) for queue in model.queues], 1e-13)
        balance = balance._replace(cycle=sum(map(model.mean_switchover, model.stops)) / spare)
        balance = balance._replace(proven=balance.proven and all(map(_serves_one, model.queues)))
    if any(queue.service_batch > 1 and not _comes_in_a_stream(model, queue) for queue in model.queues):
        balance = balance._replace(proven=balance.proven and not np.isfinite(balance.limits).any())
    is_bounded = all(loses(queue) or not is_fed for queue, is_fed in zip(model.queues, model.fed, strict=True))
    return balance._replace(proven=balance.proven or is_bounded, arrival_rates=rates)


def require_stable(model: Model | LevyModel) -> float:
    """The utilisation, which is below 1."""
    return check_stability(model).utilisation if isinstance(model, Model) else float(check_work_stability(model).sum())


def utilisation(model: Model | LevyModel) -> float:
    """The largest left side of a stability condition "... < 1". It goes on rising beyond 1."""
    try:
        return require_stable(model)
    except UnstableError as error:
        return error.utilisation


def _holding_times(queue: Queue) -> list[Law]:
    stay = queue.discipline.time if isinstance(queue.discipline, d.Residing) else None
    interarrival = queue.arrivals.interarrival if isinstance(queue.arrivals, Renewal) else None
    laws = *queue.services, queue.switchover, queue.setup, queue.patience, interarrival, stay
    return [law for law in laws if law]


def _serves_one(queue: Queue) -> bool:
    """Whether a visit that finds somebody serves at least one, never idles, and brings steady traffic."""
    kinds = d.Exhaustive, d.Gated, d.KLimited, d.Bernoulli, d.BernoulliType, d.Decrementing
    is_plain = not (loses(queue) or isinstance(queue.arrivals, ByPosition) or queue.service_batch > 1)
    return isinstance(queue.discipline.plain(), kinds) and is_plain


def _comes_in_a_stream(model: Model, queue: Queue) -> bool:
    """Whether its arrivals in one service are independent of all that went before."""
    return not (isinstance(queue.arrivals, Map | Renewal | ByPosition) or any(model.routing))


def _most_served(model: Model) -> tuple[list[float | None], list[float | None]]:
    """Upper and lower bounds on the mean number that a visit serves if its queue never runs out; None if unknown."""
    outside = rates_by_place(model, True, np.zeros(len(model.queues), bool)).diagonal()
    limits: tuple[list[float | None], list[float | None]] = [], []
    for i, queue in enumerate(model.queues):
        own_load = outside[i] * queue.service.moment(1) + dict(model.routing[i]).get(i, 0.0)
        is_plain = not isinstance(queue.arrivals, Map | Renewal) and queue.service_batch == 1
        for found, count in zip(
            limits, (queue.discipline.most_services, queue.discipline.fewest_services), strict=True
        ):
            most = count(queue.service, own_load if is_plain else None)
            found.append(
                None if most != math.inf and _counts_depend_on_order(queue) else most and most * queue.service_batch
            )
    return limits


def _counts_depend_on_order(queue: Queue) -> bool:
    """Whether a long queue's services are not drawn afresh from its law, and a visit's last one fits or overruns."""
    match queue.discipline:
        case d.TimeLimited(preemptive=False) | d.Residing(preemptive=False):
            return len(set(queue.services)) > 1
        case d.WorkLimited() | d.Actuated():
            is_sorted = queue.order == "sjf" or (queue.order != "fcfs" and bool(queue.program().budget))
            return len(set(queue.services)) > 1 or is_sorted
    return False


def _unfilled_time(queue: Queue, rate: float) -> float:
    """At least the mean time in a visit that batches take beyond their customers' `least_work`.

    After a batch that is not full, the visit ends unless somebody has come during it.
    """
    mean = queue.service.moment(1)
    if queue.service_batch == 1 or not rate:
        return 0.0
    count = 1.0 if queue.program().gate else math.exp(min(rate * mean, MOST_EXPONENT))
    if any(node.activity == "wait" for node in queue.program().nodes):
        count = MOST_UNFILLED  # it may idle, and go on with the next who comes
    most = queue.discipline.most_services(queue.service, None)
    return min(count, most or math.inf) * (mean - queue.least_work)


def _cases(model: Model, limits: list[float | None]) -> tuple[_Times, _Times]:
    """The times that are most, and least, favourable to stability."""
    queues = model.queues
    at_stops = [stop.queue for stop in model.stops]
    frequencies = np.array([stop.frequency for stop in model.stops])
    visits = np.bincount(at_stops, frequencies)
    none = np.zeros(len(queues))
    everyone = np.ones(len(queues), bool)
    kept = np.array([not (loses(queue) and queue.routing) for queue in queues])
    setups = np.array([queue.setup.moment(1) if queue.setup else 0.0 for queue in queues])
    most = np.array([limit or math.inf for limit in limits])
    if model.route.is_dynamic:
        means = [[law.moment(1) if law else 0.0 for law in model.switchovers(stop)] for stop in model.stops]
        shortest, longest = (setups + list(map(end, means)) for end in (min, max))
        if any(isinstance(queue.arrivals, ByPosition) for queue in queues):  # a switchover then has rates of its own
            shortest = setups
        return _Times(kept, shortest / most, none, none, none), _Times(everyone, longest, none, none, none)
    stays = [queue.discipline.time.moment(1) if isinstance(queue.discipline, d.Residing) else 0.0 for queue in queues]
    rates = rates_by_place(model, True).max(axis=1)
    unfilled = [_unfilled_time(queue, rate) for queue, rate in zip(queues, rates, strict=True)]
    # An actuated visit idles for at most its minimum, and then for a gap before its end and before each arrival.
    actuated = [each if isinstance(each := queue.discipline, d.Actuated) else None for queue in queues]
    idling, gaps = np.transpose([(each.minimum + each.gap, each.gap) if each else (0.0, 0.0) for each in actuated])
    is_fixed = np.array([queue.discipline.fixed_stay() is not None for queue in queues])
    staying = visits * stays * is_fixed
    switching = np.bincount(at_stops, frequencies * list(map(model.mean_switchover, model.stops)))
    return (
        _Times(kept, setups / most, staying, none, switching),
        _Times(everyone, gaps, staying, visits * (setups + idling + np.add(stays, unfilled) * ~is_fixed), switching),
    )


def _balanced(model: Model, times: _Times, limits: list[float | None]) -> Balance:
    """The solution of v = R v + w for these times. Raises UnstableError if ρ or a queue's limit forbids one.

    Residing times count as switchover time. Queues that lose customers take no time here, which favours stability.
    """
    queues = model.queues
    visits = np.bincount([stop.queue for stop in model.stops], [stop.frequency for stop in model.stops])
    service = np.array([queue.least_work for queue in queues]) + times.per_service
    in_visit, in_switch = (rates_by_place(model, visiting, times.passing) for visiting in (True, False))
    unbounded = model.fed & [not loses(queue) for queue in queues]
    working = np.flatnonzero(unbounded & (times.staying == 0))

    work_rates = (service[:, None] * in_visit)[np.ix_(working, working)]
    by_position = any(isinstance(queue.arrivals, ByPosition) for queue in queues)
    load = float(max(abs(np.linalg.eigvals(work_rates)), default=0) if by_position else work_rates.trace())
    if load >= _BOUNDARY:
        advice = "Lower an arrival rate, serve faster, or set capacities"
        if times.per_service.any():
            advice = f"The load includes the least time that set-ups and switchovers take. {advice}"
        raise _overload(model, working, work_rates.diagonal(), load, by_position, advice)
    visiting = times.staying + times.waiting
    fixed_work = service * (in_visit @ visiting + in_switch @ times.switching)
    visiting[working] += np.linalg.solve(np.eye(len(working)) - work_rates, fixed_work[working])
    cycle = visiting.sum() + times.switching.sum()
    arrivals = in_visit @ visiting + in_switch @ times.switching

    pressures = np.zeros(len(queues))
    for i, most in enumerate(limits):
        if not unbounded[i] or most is None:
            continue
        if most == 0:
            raise UnstableError(
                f"queue {model.names[i]!r} is unstable: it is never served.",
                "Give its discipline a probability p > 0, or a time above 0.",
            )
        pressures[i] = arrivals[i] / visits[i] / most
        if load + (1 - load) * pressures[i] >= _BOUNDARY:
            every = [arrivals[j] / visits[j] / each for j, each in enumerate(limits) if unbounded[j] and each]
            needed, served = _told_apart(arrivals[i] / visits[i], most)
            arrive = "customer arrives" if needed == "1" else "customers arrive"
            raise _unstable(
                1 + (1 - load) * sum(max(pressure - 1, 0.0) for pressure in every),
                f"queue {model.names[i]!r} is unstable: on average, {needed} {arrive} from one visit to the "
                f"next, but a visit serves at most {served}.",
                f"{_LONGER_VISITS.get(type(queues[i].discipline), 'Let a visit serve more')}, "
                f"or {_lower_load(model, load, max(every))}.",
            )

    unlimited = all(limits[i] == math.inf for i in np.flatnonzero(unbounded))
    takes_unknown_time = (model.fed & ~unbounded & (times.staying == 0)).any()
    exact = None not in limits and (unlimited or not (by_position or takes_unknown_time))
    rates = arrivals / cycle if cycle else np.maximum(in_visit.mean(axis=1), in_switch.mean(axis=1))
    per_cycle = visits * [math.inf if most is None else most for most in limits]
    return Balance(
        exact, rates, pressures, per_cycle, float(cycle), model.fed, load + (1 - load) * float(pressures.max())
    )


def check_work_stability(model: LevyModel) -> np.ndarray:
    """Raise UnstableError unless the rate matrix has only eigenvalues left of 0; else give each queue's load.

    Boxma, Ivanovs, Kosiński and Mandjes, Corollary 2. The critical case has no stationary law either,
    because work comes during the switchovers. Queues that no work can reach are left out.
    """
    means = np.array([source.process.cumulant(1) for source in model.inputs])
    switching = np.array([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in model.queues])
    if not np.isfinite([*means, *switching]).all():
        raise UnstableError("the model has a jump or a switchover with an infinite mean. Use a Lomax shape above 1.")
    shares = means * np.array([source.weights for source in model.inputs]).T
    in_visit = shares @ model.running[True]
    arriving = shares @ model.running[False] @ switching
    fed = arriving > 0
    while (more := fed | in_visit[:, fed].any(axis=1)).sum() > fed.sum():
        fed = more
    working = np.flatnonzero(fed)
    for i in working.tolist():
        if all(part == PExhaustive(1.0) for part in simple_parts(model.queues[i].discipline)):
            raise UnstableError(f"queue {model.names[i]!r} is unstable: it is never served.", "Set remaining below 1.")
    rates = in_visit[np.ix_(working, working)]
    if (load := float(max(abs(np.linalg.eigvals(rates)), default=0))) >= _BOUNDARY:
        by_position = any(source.during for source in model.inputs)
        raise _overload(model, working, rates.diagonal(), load, by_position, "Lower the rate of an input")
    visiting = np.zeros(len(fed))
    visiting[working] = np.linalg.solve(np.eye(len(working)) - rates, arriving[working])
    return visiting / (visiting.sum() + switching.sum())


def offered_load(model: Model) -> float:
    """Σ λᵢ E Bᵢ / bᵢ, for batches of bᵢ. With rates by position it is the spectral radius of what visits bring."""
    means = np.array([queue.least_work for queue in model.queues])
    rates = rates_by_place(model, True)
    if not np.isfinite(means).all():
        return math.inf
    is_steady = (rates == rates[:, :1]).all()
    return float(means @ rates[:, 0] if is_steady else max(abs(np.linalg.eigvals(means[:, None] * rates))))


def class_loads(model: Model) -> list[float]:
    """The share of each class in `offered_load`, in the order of the model's rows."""
    classes = ((each, queue.service_batch) for queue in model.queues for each in queue.classes)
    return [each.arrival_rate * each.service.moment(1) / batch for each, batch in classes]


def rates_by_place(model: Model, visiting: bool, passing: np.ndarray | None = None) -> np.ndarray:
    """rates[i, j]: the passes through queue i that come in a unit of time while the server visits, or leaves, queue j.

    Only the share `passing` of each queue's customers is served and routed on. By default that is all.
    """
    size = len(model.queues)
    rates = np.empty((size, size))
    for row, queue in zip(rates, model.queues, strict=True):
        places = range(size) if isinstance(queue.arrivals, ByPosition) else [0]
        row[:] = [queue.arrival_process.mean_rate(visiting, place) for place in places]
    for rate, group in model.joint_groups:
        for target, count in group:
            rates[target] += rate * count
    if not any(model.routing):
        return rates
    moves = np.zeros((size, size))
    for source, targets in enumerate(model.routing):
        for target, chance in targets:
            moves[target, source] = chance * (1.0 if passing is None else passing[source])
    return np.linalg.solve(np.eye(size) - moves, rates).clip(min=0) * model.fed[:, None]


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Both numbers with three digits, or with up to six if they would look equal."""
    digits = next((count for count in (3, 4, 5) if f"{first:.{count}g}" != f"{second:.{count}g}"), 6)
    return f"{float(f'{first:.{digits}g}'):g}", f"{float(f'{second:.{digits}g}'):g}"


def _lower_load(model: Model, load: float, pressure: float) -> str:
    """Advice that names the critical load, rounded down, where the utilisation is proportional to the arrival rates."""
    varies = any(isinstance(q.arrivals, ByPosition) or isinstance(q.discipline, d.Decrementing) for q in model.queues)
    if varies or not math.isclose(load, offered_load(model)):
        return "lower the load"
    critical = load / (load + (1 - load) * pressure)
    unit = 10.0 ** (math.floor(math.log10(critical)) - 2)
    return f"keep the load below {math.floor(critical / unit / _BOUNDARY) * unit:.3g}"


def _unstable(utilisation: float, reason: str, advice: str) -> UnstableError:
    error = UnstableError(reason, advice)
    error.utilisation = utilisation
    return error


def _overload(
    model: Queues, working: np.ndarray, loads: np.ndarray, load: float, by_position: bool, advice: str
) -> UnstableError:
    heaviest = np.argsort(-loads, kind="stable")[:5]
    shares = ", ".join(f"{loads[i]:.6g} at {model.names[working[i]]!r}" for i in heaviest)
    meaning = " With rates by position, the load is the spectral radius of the work that visits bring." * by_position
    return _unstable(
        OVERLOAD_WEIGHT * load,
        f"the model is unstable: its load is {load:.6g}, but must be below 1.{meaning} "
        f"The queues' own loads are {shares}{', ...' if len(loads) > 5 else ''}.",
        f"{advice}.",
    )
