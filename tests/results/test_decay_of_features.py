"""Decay rates with slots, classes, batch service, finite sources and budgets."""

import math

import pytest
from scipy.optimize import brentq

import ctmc_polling as cp
from ctmc_polling.model.advice import Question
from ctmc_polling.results.decay.blind_spots import visible_range
from ctmc_polling.results.decay.bounds import ENDLESS, RateRange, proven_range
from ctmc_polling.results.decay.fitting import TailFit

ONE = cp.Deterministic(1)
LENGTH, WAIT = Question("lengths", queue=0), Question("wait", queue=0, time="wait")


def exp(mean):
    return cp.Exponential(mean=mean)


def alone(slot=None, **fields):
    rate = {} if {"arrivals", "classes"} & set(fields) else {"arrival_rate": 0.3}
    return cp.Model([cp.Queue(**{"name": "A", "discipline": "exhaustive"} | rate | fields)], slot=slot)


def ranked(**more):
    return alone(classes=[cp.CustomerClass("high", 0.05, exp(0.5)), cp.CustomerClass("low", 0.4, exp(1))], **more)


def test_each_class_has_its_own_rate():
    """The high class waits at most for one low service, whose tail is the slowest that it meets."""
    analysis = cp.analyze(ranked())
    assert analysis.waiting_time("A.high").decay_rate() == pytest.approx(1, rel=1e-5)
    assert analysis.queue_lengths().marginal("A.high").decay_rate() == pytest.approx(math.log(21), rel=1e-5)
    work = brentq(lambda x: 0.05 / (2 - x) + 0.4 / (1 - x) - 1, 0, 0.99)
    assert analysis.waiting_time("A.low").decay_rate() == pytest.approx(0.4 * work / (1 - work), rel=1e-5)


def test_a_capacity_bounds_the_wait_of_the_first_class_only():
    model = ranked(capacity=3)
    assert proven_range(model, WAIT._replace(rank=0)).low > 0
    assert proven_range(model, WAIT._replace(rank=1)).low == proven_range(model, WAIT).low == 0


def test_single_arrivals_per_slot_gather_more_slowly_than_poisson_ones():
    model = alone(1, arrivals=cp.PerSlot([0.5, 0.5]), service=ONE, switchover=cp.Geometric(2))
    exact = math.log(3)  # where (1 + z) / 2 reaches the pole of the switchover, at 2
    assert proven_range(model, LENGTH).high >= exact
    assert cp.analyze(model).queue_lengths().marginal(0).decay_rate() == pytest.approx(exact, rel=1e-5)


def test_finite_sources_bound_the_length():
    model = alone(arrivals=cp.FiniteSource(3, 0.2), service=exp(1), switchover=exp(2))
    assert cp.solve(model).queue_lengths().marginal(0).decay_rate() == math.inf
    one = alone(arrivals=cp.FiniteSource(1, 0.2), service=exp(1), switchover=exp(0.5))
    assert proven_range(one, WAIT) == RateRange(2, 2)


def test_a_batch_of_all_leaves_nobody_who_came_before():
    model = alone(service=ONE, switchover=exp(2), discipline="gated", service_batch=math.inf)
    assert proven_range(model, Question("lengths", "service_end", 0, observed=0)).high == math.inf
    assert proven_range(model, Question("server time", queue=0, time="visit")).high == math.inf


@pytest.mark.parametrize("discipline", [cp.WorkLimited(3), cp.DeficitRoundRobin(0.5), cp.Actuated(1, 3)])
def test_a_budget_or_a_maximum_bounds_a_visit(discipline):
    model = alone(service=ONE, switchover=ONE, discipline=discipline)
    assert proven_range(model, Question("server time", queue=0, time="visit")) == ENDLESS


@pytest.mark.parametrize(
    ("model", "may_fall_faster"),
    [
        (alone(service=ONE, switchover=ONE, discipline="gated", service_batch=math.inf), True),
        (alone(1, arrivals=cp.PerSlot([0.5, 0.5]), service=ONE, switchover=ONE, discipline="gated"), True),
        (alone(1, arrivals=cp.PerSlot([0.6, 0.2, 0.2]), service=ONE, switchover=ONE, discipline="gated"), False),
        (alone(1, arrivals=cp.PerSlot([0.7, 0.3]), service=ONE, switchover=ONE, discipline=cp.KLimited(1)), False),
    ],
)
def test_a_fit_gives_no_upper_end_unless_the_queue_can_pile_up(model, may_fall_faster):
    fit = TailFit(rate=1.0, drift=1e-4, noise=1e-4, end=30.0, safety=5.0)
    assert (visible_range(fit, model, LENGTH).high == math.inf) == may_fall_faster
