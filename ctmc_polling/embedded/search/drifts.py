"""How a long queue drifts and spreads, and so the scale of its tail in heavy traffic."""

import dataclasses
import functools
import math

import numpy as np

from ctmc_polling.approximation.guesses import company, rough_means
from ctmc_polling.embedded.search.paces import burst, left_of
from ctmc_polling.model.automata.invariants import can_resume
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.disciplines import KLimited
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import check_stability, loses
from ctmc_polling.model.system import Model

SHARING = 0.42  # times their load: the power of their number by which equally tight queues shorten each other's tails


def visits_per_cycle(model: Model) -> np.ndarray:
    return np.bincount([stop.queue for stop in model.stops], [stop.frequency for stop in model.stops])


@functools.lru_cache(maxsize=16)
def may_lose_caps(model: Model) -> np.ndarray:
    """For each queue, whether a visit may be the same at every long length, and every tail is light."""
    is_limited = [most_served(each) != math.inf and not (loses(each) or _has_marks(each)) for each in model.queues]
    return np.asarray(model.fed & is_limited & (not any(law.is_heavy_tailed for law in model.laws())))


def most_served(queue: Queue) -> float | None:
    """In a visit to a long queue, or about that."""
    most = queue.discipline.most_services(queue.service, 0.0)
    return math.inf if queue.service_batch == math.inf else most and most * queue.service_batch


def _has_marks(queue: Queue) -> bool:
    """Between its visits: of its classes, or of a batch that is interrupted."""
    return len(queue.classes) > 1 or (queue.service_batch > 1 and can_resume(queue.program()))


def _has_fixed_time(queue: Queue) -> bool:
    """Whether a visit to a long queue lasts as long as some fixed timers do, and a visit to a short one less."""
    timers = [edge.timer for edge in queue.program().edges if edge.timer]
    return bool(timers) and not (queue.discipline.fixed_stay() or any(timer.variance() for timer in timers))


def saturated(model: Model, served: np.ndarray, queue: int) -> tuple[float, float]:
    """The mean and the variance of a long queue's fall over a cycle, in which each long one has so many `served`.

    The queues with none served are short. They get all their work done, which stretches the cycle.
    """
    balance, queues, visits = check_stability(model), model.queues, visits_per_cycle(model)
    rates, is_long = balance.arrival_rates, served > 0
    means = np.array([each.least_work for each in queues])
    squares = means**2 + [each.service.variance() / each.service_batch for each in queues]
    works = means * [not (loses(each) or each.discipline.fixed_stay()) for each in queues]
    spare = 1 - (rates * works)[~is_long].sum()
    cycle = balance.cycle + (served - rates * balance.cycle)[is_long] @ works[is_long] / spare
    walks = [
        (stop.frequency * chance, model.switchover(stop.queue, model.stops[other].queue))
        for stop in model.stops
        for other, chance in stop.onward
    ]
    walks += [
        (count, each.discipline.fixed_stay())
        for count, each in zip(visits, queues, strict=True)
        if each != queues[queue]
    ]
    dispersions = 1 + company(model) + 2 * np.array(list(map(burst, queues)))
    free = cycle * rates * (squares + (dispersions - 1) * means**2)
    times = sum(count * (law.moment(2) - law.moment(1) ** 2) for count, law in walks if law)
    # A fixed timer fixes the time of a visit, and a limit its services. Otherwise those are taken to be geometric.
    is_timed = np.array(list(map(_has_fixed_time, queues)))
    ratios = np.divide(squares, means**2, out=np.ones(len(means)), where=means > 0)
    times += np.where(is_long, served * (squares - means**2) * ~is_timed, free) @ (works > 0)
    is_random = ~is_timed & [not isinstance(each.discipline, KLimited) for each in queues]
    spreads = is_random * served * (served / visits + ratios)
    stays = means * np.eye(len(queues))[queue] * (not works[queue])
    effects = np.eye(len(queues))[queue] - rates[queue] * (works + stays) / spare
    variance = rates[queue] * cycle * dispersions[queue] + (rates[queue] / spare) ** 2 * times + spreads @ effects**2
    variance += (is_timed * served * (ratios - 1))[queue]
    return float(served[queue] - rates[queue] * cycle), float(variance)


@functools.lru_cache(maxsize=16)
def heavy_scales(model: Model) -> np.ndarray:
    """The scale of each limited queue's tail in heavy traffic, or else 0: its variance over twice its mean fall.

    While it is long, so is every queue with a tighter limit.
    """
    balance = check_stability(model)
    works = [each.least_work * (not each.discipline.fixed_stay()) for each in model.queues]
    loads = balance.arrival_rates * works
    # Without switchovers every pressure is 0, but the same queues are the tightest.
    tightness = balance.arrival_rates / np.maximum(balance.limits, 1e-300) * [not loses(each) for each in model.queues]

    @functools.cache
    def scale(own: Queue, tight: float) -> float:
        is_equal = np.isclose(tightness, tight, 1e-9, 0)
        served = np.where(is_equal | (tightness > tight), balance.limits, 0.0)
        fall, variance = saturated(model, served, queue := nameless.index(own))
        alone = variance / 2 / max(fall, 1e-15)
        shared = min(alone / is_equal.sum() ** (SHARING * loads[is_equal].sum()), 2 * rough_means(model)[queue])
        return float(shared if is_equal.sum() > 1 else alone)

    nameless = [dataclasses.replace(queue, name=None) for queue in model.queues]
    return np.array([tight and scale(own, tight) for own, tight in zip(nameless, tightness, strict=True)])


@functools.lru_cache(maxsize=16)
def least_scales(model: Model) -> np.ndarray:
    """Of the queues' tails, from those who come in one long time. An interrupted service is spread over cycles."""
    stretched = [
        any(node.activity == "serve" and node.after("timer") == AWAY for node in program.nodes)
        and program.budget != "lost"
        and left_of(queue.service) / queue.service.moment(1)
        for queue, program in zip(model.queues, model.programs, strict=True)
    ]
    return np.maximum(check_stability(model).arrival_rates * max(map(left_of, set(model.laws()))), stretched)
