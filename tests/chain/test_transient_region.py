"""Transient laws on a truncation that the solver chooses, with the states that it leaves out for a time."""

import numpy as np
import pytest
from scipy import stats

import ctmc_polling as cp
from tests.support.models import exp, queue

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("start", [[0, 0, 0], [25, 0, 3]])
def test_queues_that_are_never_reached_grow_as_poisson_counts(start, tol):
    rates, times = np.array([0.5, 2.0, 0.02]), np.array([0.5, 12.0])
    course = cp.transient(
        cp.Model([queue(rate, switchover=exp(1e30)) for rate in rates.tolist()]), times, start, tol=tol
    )
    assert course.error.estimate <= tol
    assert np.abs(course.mean() - start - np.outer(times, rates)).max() <= course.error.estimate
    law = course.queue_lengths(12).marginal(1).pmf(np.arange(90))
    assert np.abs(law - stats.poisson.pmf(np.arange(90), 24)).sum() / 2 <= course.error.estimate


@pytest.mark.parametrize("seed", range(8))
def test_against_a_box_by_hand(seed):
    draws = np.random.default_rng(seed)
    kinds = ["gated", "exhaustive", cp.KLimited(2), cp.Residing(exp(1))]
    model = cp.Model([queue(rate, 1.0, draws.choice(kinds), 0.3) for rate in draws.uniform(0.05, 0.9, 2).tolist()])
    times, start, tol = draws.uniform(0, 25, 2), draws.integers(0, 9, 2).tolist(), 10.0 ** -draws.integers(2, 8)
    course = cp.transient(model, times, start, tol=tol)
    exact = cp.transient(model, times, start, truncation=cp.Truncation([75, 75]))
    assert exact.error.estimate < 1e-3 * tol or exact.error.estimate < 1e-9
    for figure in ("mean", "served", "waited"):
        found, truth = (getattr(each, figure)() for each in (course, exact))
        assert (np.abs(found - truth) <= found.error + truth.error).all()


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("rate", [0.1, 0.5, 2.0, 8.0])
def test_the_search_ends_whatever_room_one_queue_needs(rate, batch):
    """A queue that is never served, with exponential patience, is an infinite-server queue."""
    model = cp.Model([queue(cp.Batch(rate, [batch], [1]), switchover=exp(1e30), patience=exp(2.0))])
    left = np.exp(-2)
    for tol in 10.0 ** -np.arange(2, 10):
        course = cp.transient(model, [4], [5], tol=tol)
        assert abs(course.mean()[0, 0] - 5 * left - 2 * rate * batch * (1 - left)) <= course.error.estimate <= tol


def test_a_queue_that_only_routing_feeds_gets_room():
    model = cp.Model([queue(0.6, 0.5, "exhaustive", 1.0, routing={"Q2": 1}), queue(0.0, 0.5, "gated", 1.0)])
    course, exact = cp.transient(model, [20], tol=1e-6), cp.transient(model, [20], truncation=cp.Truncation([50, 50]))
    assert exact.error.estimate < 1e-9
    assert np.abs(course.mean() - exact.mean()).max() <= course.error.estimate + exact.error.estimate <= 1.01e-6


@pytest.mark.parametrize(("load", "time"), [(0.7, 3000), (0.7, 1e7), (0.85, 1e5)])
def test_a_long_time_meets_the_default_tolerance(load, time):
    """By then M/M/1 has forgotten its start to all digits."""
    course = cp.transient(cp.Model([queue(load)]), [time])
    assert abs(course.mean()[0, 0] - load / (1 - load)) <= course.error.estimate <= 1e-8
