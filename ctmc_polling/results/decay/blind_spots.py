"""What a model can do to a tail beyond the range in which that tail has digits.

A rare, slow event may take over later and lower the rate. A limit or a capacity that is not yet reached may change it.
"""

import math

import numpy as np

from ctmc_polling.model.advice import Question
from ctmc_polling.model.arrivals import Batch, Map, PerSlot, Renewal
from ctmc_polling.model.distributions import Gamma, Geometric, Law
from ctmc_polling.model.distributions.measured import Weibull
from ctmc_polling.model.stability import check_stability, loses, offered_load, rates_by_place
from ctmc_polling.model.system import Model
from ctmc_polling.results.decay.bounds import RateRange, felt_times, is_felt, queues_of, service_laws
from ctmc_polling.results.decay.fitting import TailFit

COMMON = 0.1  # an event with this chance shows in the drift of a fit like any other
DROPPED = 1e-5  # a solver may leave out a rarer event, which then shows only in the errors of its tails
WEIGHT_SAFETY = 10.0  # by which an event may weigh less in a tail than its chance
HARMLESS = 2.0  # times the tilt that a time feels: a rate of its own tail from which it cannot take over
SEEN_SHARE = 0.5  # of the last point; a threshold must be reached before that to leave its mark on the last windows
SLOW_POWER = 256  # a phase that is 5% faster than the slowest then counts for 4e-6 of its chance


def visible_range(fit: TailFit, model: Model, question: Question) -> RateRange:
    low, high = fit.rate - fit.error, fit.rate + fit.error
    if (chance := _rarest_chance(fit, model, question)) < COMMON:
        low = min(low, fit.rate - _hidden_gap(fit, chance / WEIGHT_SAFETY))
    for queue in range(len(model.queues)):
        if is_felt(model, queue, question):
            limit, room = (time > SEEN_SHARE * _duration(fit, model, question) for time in _thresholds(model, queue))
            # Cutting a long visit short helps the other queues, but not its own.
            if limit and queue in queues_of(model, question) and question.law != "server time":
                low = 0.0
            if limit or room:
                high = math.inf
            # Until its batches are full, a queue's services have room to spare, which all queues feel.
            if _until_full(model, queue) > SEEN_SHARE * _duration(fit, model, question):
                low = 0.0
    return RateRange(max(low, 0.0), high if _can_pile_up(model, question) else math.inf)


def _can_pile_up(model: Model, question: Question) -> bool:
    """Whether a run of bad luck is known to make the figure grow for as long as it lasts.

    Otherwise its tail may fall faster than any exponential one. That can be so if a service takes all who wait, or if
    a slot brings a bounded number.
    """
    if any(queue.service_batch == math.inf for queue in model.queues):
        return False
    if not model.slot:
        return True
    limits = check_stability(model).limits
    peaks = [_peak_rate(model, queue) for queue in range(len(model.queues))]
    loads = [
        peak and peak * each.service.longest / each.service_batch
        for peak, each in zip(peaks, model.queues, strict=True)
    ]
    is_unlimited = [
        not loses(each) and each.discipline.most_services(each.service, None) == math.inf for each in model.queues
    ]
    if sum(load for load, counts in zip(loads, is_unlimited, strict=True) if counts) > 1:
        return True
    if question.law == "server time":
        return False
    away = sum(map(model.mean_switchover, model.stops))
    return any(
        peaks[i] == math.inf or loads[i] + peaks[i] * away / (limits[i] or math.inf) > 1
        for i in queues_of(model, question)
    )


def _peak_rate(model: Model, queue: int) -> float:
    """The highest rate at which customers can go on coming from outside, in slotted time."""
    own, slot = model.queues[queue], model.slot or 0.0
    if not own.arrival_process.mean_rate(True, queue):
        return 0.0
    if isinstance(own.arrivals, PerSlot):
        return max(own.arrivals.batches()) / slot
    if isinstance(own.arrivals, Renewal):
        atoms = own.arrivals.interarrival.atoms()
        return 1 / max(float(atoms[0][0]) if atoms else slot, slot)
    return math.inf


def _until_full(model: Model, queue: int) -> float:
    """The time in which as many come as the batches of a visit can take."""
    own, rate = model.queues[queue], rates_by_place(model, True)[queue].max()
    if not (1 < own.service_batch < math.inf and rate):
        return 0.0
    most = own.discipline.most_services(own.service, None)
    return own.service_batch * (most if most and most < math.inf else 1) / rate


def _hidden_gap(fit: TailFit, weight: float) -> float:
    """The most by which a term of this weight can decay more slowly, and yet move the slope no more than was seen.

    With the gap Δ it lowers the slope at x by weight·Δ·exp(Δx), and by exp(−Δx/4) times that one window earlier.
    """
    gaps = fit.rate * np.geomspace(1e-6, 1, 300)
    with np.errstate(over="ignore", invalid="ignore"):
        drifts = weight * gaps * np.exp(gaps * fit.end) * -np.expm1(-gaps * fit.end / 4)
    return float(gaps[drifts > fit.drift + fit.noise * (weight < DROPPED)].min(initial=fit.rate))


def _rarest_chance(fit: TailFit, model: Model, question: Question) -> float:
    """Of the events that may set the decay."""
    rates = rates_by_place(model, True).max(axis=1)
    # A long time also lengthens the following cycles, by as much as a busy period stretches it.
    spare = 1 - (load := offered_load(model))
    tilt = fit.rate * fit.end / _duration(fit, model, question) / spare if spare > 0 else math.inf
    shares: dict[Law | None, float] = {}  # of the uses of a law, where only some customers need it
    for queue, rate in zip(model.queues, rates / rates.max(), strict=True):
        for law, share in (*service_laws(queue).items(), (queue.setup, 1.0)):
            shares[law] = max(shares.get(law, 0.0), rate * share)
    for stop in model.stops:
        least = min(chance for _, chance in stop.onward) * min(stop.frequency, 1.0)
        for law in model.switchovers(stop):
            shares[law] = max(shares.get(law, 0.0), least)
    chances = [load]  # in light traffic, any service that another one brings about is rare
    for law in felt_times(model, question):
        chance, rate = _slowest_part(law, shares.get(law) or 1.0)
        chances.append(chance if rate < HARMLESS * tilt else 1.0)
    for queue, rate in zip(model.queues, rates, strict=True):
        # A rare class may be overtaken for longer than all others.
        chances += [each.arrival_rate / rate for each in queue.classes if each.arrival_rate]
        match queue.arrivals:
            case PerSlot(probabilities=probabilities) as process if rate:
                size = max(process.batches())
                chances += [probabilities[size] / process.slot / rates.max()] * (size > 1)
            case Batch() as batch if rate:
                size, chance = max(batch.batches().items())
                chances += [chance * batch.rate / rates.max()] * (size > 1)
            case Map() as process:
                chances += filter(None, process.phase_shares())
    return float(min([*chances, *(rate / rates.max() for rate, _ in model.joint_groups)]))


def _slowest_part(law: Law, share: float) -> tuple[float, float]:
    """The chance of the part that makes up its far tail, and the tilt from which that part outweighs the rest."""
    if law.is_heavy_tailed:
        return 0.0, 0.0
    if atoms := law.atoms():
        values, tails = atoms[0], share * np.cumsum(atoms[1][::-1])[::-1]
        tilts = np.divide(-np.log(tails), values, out=np.full(len(values), math.inf), where=tails < COMMON)
        return float(tails[-1]), float(tilts.min())
    if law.tail_rate == math.inf:
        return share, -math.log(share) * law.moment(1) / law.moment(2)
    if isinstance(law, Geometric):
        return share, law.tail_rate
    if isinstance(law, Gamma | Weibull):
        return share * min(law.shape, 1.0), law.tail_rate
    # E (νT)ᵏ / k! for a large k, which is the weight of exp(−νt) in the tail
    phases = law.phases().reachable()
    step = law.tail_rate * np.linalg.inv(-phases.generator)
    return share * min(phases.initial @ np.linalg.matrix_power(step, SLOW_POWER).sum(axis=1), 1.0), law.tail_rate


def _duration(fit: TailFit, model: Model, question: Question) -> float:
    """About the time in which the figure grows to the fit's last point. Customers come faster then, by the tilt."""
    if question.law != "lengths":
        return fit.end
    queues = queues_of(model, question)
    rates = np.maximum(*(rates_by_place(model, is_visiting).max(axis=1) for is_visiting in (True, False)))
    return fit.end / float(rates[queues] @ np.exp(np.minimum(fit.rate * model.largest_batches[queues], 100.0)))


def _thresholds(model: Model, queue: int) -> tuple[float, float]:
    """The times that it takes to reach the limits of a queue's discipline, and its capacity or patience."""
    own, edges = model.queues[queue], model.programs[queue].edges
    counts = [abs(edge.test.most) for edge in edges if edge.test]
    counts += [abs(edge.update.offset) for edge in edges if edge.update]
    # An exponential timer may ring at any moment, and so is felt from the start.
    timers = [
        edge.timer.moment(1) for edge in edges if edge.timer and edge.timer.variance() < edge.timer.moment(1) ** 2 / 2
    ]
    lengths = [time for time in own.discipline.times().values() if time < math.inf]
    count = max(counts, default=0)
    limit = max([count * own.service.moment(1) * (count > 1), *timers, *lengths])
    rate = rates_by_place(model, True)[queue].max()
    filling = (own.room or 0) / rate if rate else 0.0
    return limit, max(filling, own.patience.moment(1) if own.patience else 0.0)
