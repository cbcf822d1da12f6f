"""Whether a model has a stationary law, from the balance of work over one cycle of the server."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import UnstableError
from ctmc_polling.model.arrivals import ByPosition, Map
from ctmc_polling.model.levy.system import LevyModel, PExhaustive, simple_parts
from ctmc_polling.model.system import Model, Queues

# A model this close to its boundary is on it, but for the rounding of its parameters.
_BOUNDARY = 1 - 1e-13


class Balance(NamedTuple):
    """What the balance of work tells of a model that it cannot prove unstable."""

    proven: bool  # whether the conditions that were checked are also sufficient
    arrival_rates: np.ndarray  # long-run rates; rough where they depend on an unknown share of time
    pressures: np.ndarray  # arrivals per visit over the most that a visit serves; 0 without such a limit
    limits: np.ndarray  # the most services per cycle; infinite without a known limit
    cycle: float  # the mean cycle, without the visits to queues that have a capacity
    fed: np.ndarray  # whether anyone can ever come to each queue


def check_stability(model: Model) -> Balance:
    """Raise UnstableError if a necessary condition fails.

    In a stable system the time v[i] spent per cycle at an unbounded queue is the work that comes to
    it in a cycle. That is a linear system in v, for any route and any rates by position. Residing
    times count as switchover time, and queues with a capacity as taking no time, which errs on the
    side of stability. Each queue must then be able to serve a cycle's arrivals in a cycle's visits.
    """
    queues = model.queues
    places = range(len(model.queues))
    visits = np.bincount([stop.queue for stop in model.stops], [stop.frequency for stop in model.stops])
    service = np.array([queue.service.moment(1) for queue in queues])
    stays = [queue.discipline.fixed_stay() for queue in queues]
    staying = visits * [stay.moment(1) if stay else 0.0 for stay in stays]
    switching = visits * [queue.switchover.moment(1) if queue.switchover else 0.0 for queue in queues]
    for name, time in zip(model.names, service + staying + switching, strict=True):
        if math.isinf(time):
            raise UnstableError(f"queue {name!r} has a time with an infinite mean. Use a Lomax shape above 1.")
    in_visit = _rates_by_place(model, True)
    in_switch = _rates_by_place(model, False)
    fed = (in_visit + in_switch).any(axis=1)
    unbounded = fed & [queue.capacity is None for queue in queues]
    working = np.flatnonzero(unbounded & (staying == 0))

    work_rates = (service[:, None] * in_visit)[np.ix_(working, working)]
    by_position = any(isinstance(queue.arrivals, ByPosition) for queue in queues)
    load = float(max(abs(np.linalg.eigvals(work_rates)), default=0) if by_position else work_rates.trace())
    if load >= _BOUNDARY:
        advice = "Lower an arrival rate, serve faster, or set capacities"
        raise UnstableError(_overload(model, working, work_rates.diagonal(), load, by_position, advice))
    fixed_work = service * (in_visit @ staying + in_switch @ switching)
    visiting = staying.copy()
    visiting[working] = np.linalg.solve(np.eye(len(working)) - work_rates, fixed_work[working])
    cycle = visiting.sum() + switching.sum()
    arrivals = in_visit @ visiting + in_switch @ switching

    pressures = np.zeros(len(queues))
    limits = []
    for i in places:
        own_load = None if isinstance(queues[i].arrivals, Map) else in_visit[i, i] * service[i]
        limits.append(most := queues[i].discipline.most_services(queues[i].service, own_load))
        if not unbounded[i] or most is None:
            continue
        if most == 0:
            raise UnstableError(f"queue {model.names[i]!r} is unstable: it is never served. It needs p > 0.")
        needed = arrivals[i] / visits[i]
        pressures[i] = needed / most
        if (utilisation := load + (1 - load) * pressures[i]) >= _BOUNDARY:
            fixed = (staying.sum() + switching.sum()) / visits[i]
            if stays[i]:
                rule = f"ρᵢ·E C < tᵢ, but ρᵢ·E C = {needed * service[i]:.6g} and tᵢ = {most * service[i]:.6g}"
            elif by_position:
                rule = f"(arrivals per visit) < G, but {needed:.6g} ≥ {most:.6g}"
            else:
                terms = f"{load:.6g} + {in_visit[i, i]:.6g}·{fixed:.6g}/{most:.6g}"
                rule = f"ρ + λᵢ·s/G < 1, but {terms} = {utilisation:.6g} ≥ 1"
            raise UnstableError(
                f"queue {model.names[i]!r} is unstable: it needs {rule}. It gets {needed:.6g} customers per "
                f"visit, and {queues[i].discipline.kind} service takes at most G = {most:.6g} on average. "
                "Allow longer visits there, lower the load or the switchover times, or give it a capacity."
            )

    unlimited = all(limits[i] == math.inf for i in np.flatnonzero(unbounded))
    takes_unknown_time = any(queues[i].capacity and fed[i] and not stays[i] for i in places)
    exact = None not in limits and (unlimited or not (by_position or takes_unknown_time))
    rates = arrivals / cycle if cycle else np.maximum(in_visit.mean(axis=1), in_switch.mean(axis=1))
    per_cycle = visits * [math.inf if most is None else most for most in limits]
    return Balance(exact or not unbounded.any(), rates, pressures, per_cycle, float(cycle), fed)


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
            raise UnstableError(f"queue {model.names[i]!r} is unstable: it is never served. It needs remaining < 1.")
    rates = in_visit[np.ix_(working, working)]
    if (load := float(max(abs(np.linalg.eigvals(rates)), default=0))) >= _BOUNDARY:
        by_position = any(source.during for source in model.inputs)
        raise UnstableError(_overload(model, working, rates.diagonal(), load, by_position, "Lower an input"))
    visiting = np.zeros(len(fed))
    visiting[working] = np.linalg.solve(np.eye(len(working)) - rates, arriving[working])
    return visiting / (visiting.sum() + switching.sum())


def offered_load(model: Model) -> float:
    """Σ λᵢ E Bᵢ. With rates by position it is the spectral radius of the work that visits bring."""
    means = np.array([queue.service.moment(1) for queue in model.queues])
    rates = _rates_by_place(model, True)
    if not np.isfinite(means).all():
        return math.inf
    is_steady = (rates == rates[:, :1]).all()
    return float(means @ rates[:, 0] if is_steady else max(abs(np.linalg.eigvals(means[:, None] * rates))))


def _rates_by_place(model: Model, visiting: bool) -> np.ndarray:
    """rates[i, j]: the mean arrival rate of queue i while the server visits, or leaves, queue j."""
    size = len(model.queues)
    rates = np.empty((size, size))
    for row, queue in zip(rates, model.queues, strict=True):
        places = range(size) if isinstance(queue.arrivals, ByPosition) else [0]
        row[:] = [queue.arrival_process.mean_rate(visiting, place) for place in places]
    return rates


def _overload(
    model: Queues, working: np.ndarray, loads: np.ndarray, load: float, by_position: bool, advice: str
) -> str:
    heaviest = np.argsort(-loads, kind="stable")[:5]
    shares = ", ".join(f"{model.names[working[i]]!r} {loads[i]:.6g}" for i in heaviest)
    meaning = "the spectral radius of the work that visits bring" if by_position else "the total load"
    return (
        f"the model is unstable: it needs ρ < 1, but ρ = {load:.6g} ≥ 1 (ρ is {meaning}; by queue: "
        f"{shares}{', ...' if len(loads) > 5 else ''}). {advice}."
    )
