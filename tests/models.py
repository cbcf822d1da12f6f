"""Short ways to write the models that tests use."""

import numpy as np
import scipy.sparse as sp

import ctmc_polling as cp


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
