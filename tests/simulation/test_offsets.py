"""Arrivals on a lattice: refused where the answer depends on an offset, and answered where it does not."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import ctmc_polling as cp
from ctmc_polling.model import scope
from tests.support.models import exp, queue

D = cp.Deterministic
ROOT_2 = math.sqrt(2)


def stream(gaps, service=2, discipline="exhaustive", switchover=4, **more):
    """A queue whose times are fixed where a number is given. Several gaps are equally likely."""
    service, switchover = (D(time) if isinstance(time, int | float) else time for time in (service, switchover))
    return queue(cp.Renewal(cp.Empirical(gaps) if np.ndim(gaps) else D(gaps)), service, discipline, switchover, **more)


def looking_out(patience):
    """Exhaustive service, with a wait at an empty queue that any arrival ends."""
    return cp.Automaton(
        {
            "start": cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("wait", timer=patience)]),
            "wait": cp.Wait(on_timer="leave", on_arrival="start"),
            "serve": cp.Serve("start"),
        }
    )


def of(*queues, **more):
    return cp.Model(queues, **more)


MEASURED = np.random.default_rng(0).exponential(10, 500)
KEPT = {
    "three streams": of(*[stream([3, 7], 1, switchover=1)] * 3),
    "all fixed": of(stream(10)),
    "decimal fractions": of(stream([0.3, 0.7], 0.1, switchover=0.1 + 0.2)),
    "thirds": of(stream(10 / 3, 1 / 7, switchover=2 / 3)),
    "an odd unit": of(stream(10e-9 * math.pi, 2e-9 * math.pi, switchover=4e-9 * math.pi)),
    "a short switchover": of(stream([3, 7], 1, switchover=1e-5)),
    "gaps of zero": of(stream([0, 10])),
    "discrete services": of(stream(10, cp.Discrete([1, 2], [0.5, 0.5]), "gated")),
    "a gap less its service": of(stream(10 + ROOT_2, 2 + ROOT_2)),
    "only the round is whole": of(stream(10, switchover=ROOT_2), queue(0.1, D(1), switchover=D(3 - ROOT_2))),
    "beside Poisson arrivals": of(stream(10), queue(0.1, D(1))),
    "a continuous service that nobody gets": of(stream(10), queue(0, 1.0, setup=exp(1))),
    "a fixed set-up": of(stream(10, setup=D(1))),
    "continuous patience": of(stream(10, patience=exp(3))),
    "a timer that only cuts work short": of(stream(10, discipline=cp.TimeLimited(exp(3)))),
    "a timer that lets a service finish": of(stream(10, discipline=cp.TimeLimited(exp(1), False))),
    "fixed stays hide the services": of(stream(10, exp(1), cp.Residing(D(3)), 2)),
    "services that need not outlast a stay": of(stream(10, cp.Uniform(0.1, 0.2), cp.Residing(D(5), False), 5)),
    "a wait that arrivals can miss": of(stream(10, 2, looking_out(D(0.5)), 3.5)),
    "a random route": of(stream(10), queue(0.1, D(1), switchover=D(1)), route=cp.Random([[0.5, 0.5], [1, 0]])),
    "an unused continuous changeover": of(stream(10), queue(0.1, D(1)), changeovers=[cp.Changeover(0, 0, exp(1))]),
    "two streams, whatever the server does": of(stream(10, exp(1), switchover=exp(1)), stream(15, exp(1))),
    "two streams and a server that parks": of(stream(10, switchover=None), stream([2.5, 10], switchover=None)),
}
FORGOTTEN = {
    "the server parks": of(stream(10, switchover=None)),
    "it parks, and sets up": of(stream(10, switchover=None, setup=D(1))),
    "it stays": of(stream(10), idle="stay"),
    "a continuous service": of(stream(10, exp(1))),
    "a continuous switchover": of(stream(10, switchover=cp.Uniform(3, 5))),
    "a continuous set-up": of(stream(10, setup=exp(1))),
    "a continuous service elsewhere": of(stream(10), queue(0.1, 1.0)),
    "a continuous service after routing": of(stream(10, routing={1: 0.5}), queue(0, 1.0)),
    "a continuous changeover": of(stream(10), queue(0.1, D(1)), changeovers=[cp.Changeover(0, 1, exp(1))]),
    "a continuous stay": of(stream(10, 1, cp.Residing(exp(3)))),
    "a service that outlasts a stay": of(stream(10, exp(1), cp.Residing(D(3), False), 2)),
    "a Poisson customer outlasts a stay": of(stream(10), queue(0.1, D(1), cp.Residing(D(2), False))),
    "a part of a service is wasted": of(stream(10, discipline=cp.TimeLimited(exp(1)), patience=D(5))),
    "a wait that no arrival can miss": of(stream([9, 10], 1, looking_out(D(2)), 1)),
    "a wait that Poisson arrivals end": of(stream(10, 2, looking_out(D(0.5)), 3.5), queue(0.1, D(2))),
    "no common measure": of(stream(10, switchover=ROOT_2)),
    "two streams without one": of(stream(10, exp(1)), stream(10 * ROOT_2, exp(1))),
    "measured gaps": of(stream(MEASURED), stream(MEASURED)),
    "finely rounded gaps": of(stream(MEASURED.round(3)), stream(MEASURED.round(3))),
}


@pytest.mark.parametrize("name", KEPT)
def test_an_offset_that_lasts_is_refused_and_not_advised(name):
    with pytest.raises(cp.UnsupportedError, match="The answer depends on that offset"):
        cp.simulate(KEPT[name], customers=1000)
    with pytest.raises(cp.UnsupportedError, match="No other method"):
        cp.solve(KEPT[name])
    assert scope.methods_for(KEPT[name]) == []


@pytest.mark.parametrize("name", FORGOTTEN)
def test_an_offset_that_is_forgotten_is_taken(name):
    assert "simulate" in scope.methods_for(FORGOTTEN[name])


# D/M/1 with gaps of 2 and services of mean 1.
SIGMA = brentq(lambda x: x - math.exp(-2 * (1 - x)), 0, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "wait"),
    [
        (FORGOTTEN["the server parks"], 0),
        (FORGOTTEN["it parks, and sets up"], 1),
        (FORGOTTEN["it stays"], 0),
        (of(stream(2, exp(1), switchover=None)), SIGMA / (1 - SIGMA)),
        # Each customer is alone, and comes at a uniform point of a switchover.
        (FORGOTTEN["no common measure"], ROOT_2 / 2),
        (of(stream(10, cp.Uniform(0, 4))), 2),
    ],
)
def test_its_mean_wait_is_right(model, wait):
    low, high = cp.simulate(model, 1).waiting_time(0).mean().interval(0.9999)
    assert low - 1e-8 <= wait <= high + 1e-8
    assert high - low < 0.1
