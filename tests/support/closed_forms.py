"""Textbook results for Poisson arrivals and cyclic order, sharing no numerics with the package."""

import math

import mpmath
import numpy as np
from scipy import stats

import ctmc_polling as cp


def moments(law):
    """The first two moments."""
    match law:
        case None:
            return 0.0, 0.0
        case cp.Exponential(mean=mean):
            return mean, 2 * mean**2
        case cp.Erlang(stages=stages, mean=mean):
            return mean, mean**2 * (1 + 1 / stages)
        case cp.TwoMoment(mean=mean, scv=scv):
            return mean, mean**2 * (1 + scv)
    raise NotImplementedError(law)


def vacation_pmf(arrival_rate, service_mean, vacation_mean, size):
    """M/M/1 with multiple exponential vacations: the sum of two geometric counts (Fuhrmann and Cooper)."""
    from scipy.signal import lfilter

    load, ratio = (
        arrival_rate * service_mean,
        arrival_rate * vacation_mean / (1 + arrival_rate * vacation_mean),
    )
    return lfilter([1 - ratio], [1, -ratio], (1 - load) * load ** np.arange(size))


def conservation_law(model):
    """(weights, value) with Σ weights[i]·E W[i] = value (Boxma and Groenendijk), or None if there is none."""
    rates = np.array([queue.arrival_rate for queue in model.queues])
    service, square = np.array([moments(queue.service) for queue in model.queues]).T
    switch, switch_square = np.array([moments(queue.switchover) for queue in model.queues]).T
    loads, s = rates * service, switch.sum()
    load = loads.sum()
    cycle = s / (1 - load)
    value = load * (rates @ square) / (2 * (1 - load))
    if s:
        value += load * ((switch_square - switch**2).sum() + s**2) / (2 * s) + cycle / 2 * (load**2 - loads @ loads)
    weights = loads.copy()
    for i, queue in enumerate(model.queues):
        # The mean work that a visit leaves behind in its own queue.
        match queue.discipline:
            case _ if queue.capacity or isinstance(queue.discipline, cp.Residing):
                return None
            case _ if s == 0 and (
                isinstance(queue.service, cp.Exponential) or not isinstance(queue.discipline, cp.TimeLimited)
            ):
                pass
            case cp.Exhaustive():
                pass
            case cp.Gated():
                value += loads[i] ** 2 * cycle
            case cp.GloballyGated():
                value += loads[i] * (loads[: i + 1].sum() * cycle + switch[:i].sum())
            case cp.BinomialGated(p=p):
                value += loads[i] * cycle * (loads[i] + (1 - p) / p)
            case cp.BinomialExhaustive(p=p):
                value += loads[i] * cycle * (1 - loads[i]) * (1 - p) / p
            case cp.KLimited(k=1) | cp.Bernoulli():
                stop = 1 - getattr(queue.discipline, "p", 0)
                weights[i] *= 1 - stop * rates[i] * cycle
                value += stop * loads[i] ** 2 * cycle
            case cp.Decrementing():
                weights[i] *= 1 - rates[i] * (1 - loads[i]) * cycle
                value -= loads[i] * rates[i] ** 2 * square[i] * cycle / 2
            case _:
                return None
    return weights, value


def residing_mean(model, index):
    """The mean length of one queue where all reside and all laws are exponential.

    Alone it is an M/M/1 queue whose server is on for an exponential time, then off for a sum of them.
    """
    queue = model.queues[index]
    absences = [other.discipline.time.mean for i, other in enumerate(model.queues) if i != index]
    absences += [other.switchover.mean for other in model.queues if other.switchover]
    with mpmath.workdps(40):
        on, off = mpmath.mpf(queue.discipline.time.mean), mpmath.fsum(absences)
        off_square = off**2 + mpmath.fsum(mpmath.mpf(mean) ** 2 for mean in absences)
        load = queue.arrival_rate * mpmath.mpf(queue.service.mean) * (on + off) / on
        return float((load + queue.arrival_rate * off_square / (2 * (on + off))) / (1 - load))


def takagi_wait(model):
    """The mean wait at equal 1-limited queues (Takagi, Analysis of Polling Systems, 1986)."""
    size, first = len(model.queues), model.queues[0]
    rate, walk = size * first.arrival_rate, first.switchover.moment(1)
    load, variance = rate * first.service.moment(1), first.switchover.moment(2) - walk**2
    found = rate * first.service.moment(2) + walk * (size + load) + rate * variance
    return variance / (2 * walk) + found / (2 * (1 - load - rate * walk))


def mg1_lengths(rate, service, capacity):
    """The law of the length over time in M/G/1/K, by level crossing at departures.

    With aₙ = P(more than n arrive in a service), dₙ P(none arrives) = d₀ aₙ₋₁ + Σ dⱼ aₙ₋ⱼ. Those who are lost are the
    arrivals of a service beyond the room that it starts with.
    """
    if service.atoms():
        times, chances = service.atoms()
    else:
        logs = np.arange(-80, 16, 0.004)
        if isinstance(service, cp.Lognormal):
            spread = math.sqrt(math.log1p(service.scv))
            frozen = stats.lognorm(spread, scale=service.mean * math.exp(-(spread**2) / 2))
        else:
            frozen = stats.weibull_min(service.shape, scale=service.mean / math.gamma(1 + 1 / service.shape))
        times = np.exp(logs)
        chances = frozen.pdf(times) * times
        times, chances = times[chances > 1e-200], chances[chances > 1e-200] / chances.sum()
    means = rate * times
    counts = np.arange(capacity + 1)[:, None]
    more = stats.poisson.sf(counts, means) @ chances
    beyond = (means * stats.poisson.sf(counts - 1, means) - counts * stats.poisson.sf(counts, means)) @ chances
    left = np.eye(1, capacity)[0]
    for n in range(1, capacity):
        left[n] = (more[n - 1] + left[1:n] @ more[n - 1 : 0 : -1]) / (np.exp(-means) @ chances)
    lost = left @ beyond[capacity - np.maximum(np.arange(capacity), 1)]
    return np.append(left, lost) / (left.sum() + lost)
