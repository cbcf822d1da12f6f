"""Short ways to write the models that tests use."""

import dataclasses

import numpy as np
import scipy.sparse as sp

import ctmc_polling as cp
from ctmc_polling.results.sources import Effort


def exp(mean):
    return cp.Exponential(mean=mean)


def queue(rate, service=1.0, discipline="exhaustive", switchover=None, **more):
    """A queue whose laws are exponential where a mean is given, and whose arrivals are Poisson at a rate."""
    laws = {"service": service, "switchover": switchover}
    laws = {field: exp(law) if isinstance(law, int | float) else law for field, law in laws.items()}
    arrivals = {"arrival_rate" if isinstance(rate, int | float) else "arrivals": rate}
    return cp.Queue(discipline=discipline, **arrivals, **laws, **more)


def pair(first, second=None, switchovers=(0.5, 0.25), **more):
    """Two lightly loaded queues with these disciplines."""
    return cp.Model([queue(0.3, 0.8, first, switchovers[0]), queue(0.2, 0.5, second or first, switchovers[1])], **more)


def ring(size, switchover_rate=200.0):
    return cp.Model([queue(1 / size, 1.0, cp.KLimited(1), 1 / switchover_rate, capacity=1)] * size)


def column(table, name):
    return [row[name] for row in table.to_dict()["queues"]]


def generator_of(rates):
    rates = rates - np.diag(np.diag(rates))
    return rates - np.diag(rates.sum(axis=1))


def birth_death(size, up, down):
    rates = sp.diags_array([float(down), float(up)], offsets=[-1, 1], shape=(size, size), format="csr")
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def ordered(model, position, order):
    queues = list(model.queues)
    queues[position] = dataclasses.replace(queues[position], order=order)
    return cp.Model(queues, model.route)


def residing_pair(first=0.8, second=0.5):
    """The arrivals of `pair`, with residing rates 1 and 1.5 and no switchovers."""
    stays = [cp.Residing(cp.Exponential(rate=rate)) for rate in (1.0, 1.5)]
    return cp.Model([queue(0.3, first, stays[0]), queue(0.2, second, stays[1])])


def levy(inputs, disciplines, switchovers=(0.5, 0.25), variances=None):
    queues = [
        cp.LevyQueue(
            discipline=discipline,
            switchover=exp(switchover) if isinstance(switchover, float) else switchover,
            server_variance=variance,
        )
        for discipline, switchover, variance in zip(
            disciplines, switchovers, variances or [0] * len(disciplines), strict=True
        )
    ]
    return cp.LevyModel(inputs=[cp.Input(*source) for source in inputs], queues=queues)


PAIR_INPUTS = [(cp.CompoundPoisson(0.3, exp(0.8)), [1, 0]), (cp.CompoundPoisson(0.2, exp(0.5)), [0, 1])]


def frugal(result):
    """Its figures are given as they stand, so that no question refines it."""
    return result.with_effort(Effort.FRUGAL)
