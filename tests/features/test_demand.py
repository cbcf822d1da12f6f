"""`transient` under demand that changes, by both methods."""

import dataclasses
import functools
import math
import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import ctmc_polling as cp
from ctmc_polling.runtime import on_one_core
from tests.support.models import birth_death, exp, pair, queue

pytestmark = pytest.mark.slow

D = cp.Deterministic
LEVEL = 1 - 1e-4  # some hundred simulated figures are compared
PROFILE = [(1, 3), (2, 0), (4, 0.5)]
TIMES, CLOCKS = [6, 0.5, 2, 3, 0], np.array([5, 0.5, 4, 4, 0])  # the integral of its factor
NEVER = exp(1e30)  # as a switchover, so that arrivals pile up
BURSTS = cp.Map(d0=[[-1.7, 0.2], [0.1, -0.2]], d1=[[1.5, 0], [0, 0.1]])
CLASSES = [cp.CustomerClass("high", 0.2, exp(0.5)), cp.CustomerClass("low", 0.3, cp.Erlang(2, 1.5))]
simulated = functools.partial(cp.transient, method="simulate", seed=1)
both = pytest.mark.parametrize("follow", [cp.transient, simulated], ids=["solve", "simulate"])


def assert_holds(figure, truth, slack=1e-12):
    low, high = figure.interval(LEVEL)
    assert np.all((low - slack <= truth) & (truth <= high + slack)), (figure, truth)
    assert np.all(high - low <= 0.25 * np.maximum(truth, 0.5))


@both
def test_a_rush_at_a_finite_queue_against_its_matrix_exponentials(follow):
    law, spent, laws, waited, served = np.eye(6)[2], np.zeros(6), [], [], []
    for span, factor in [(1, 1), (1, 3), (2, 0), (2, 0.5)]:
        block = np.block([[birth_death(6, 0.8 * factor, 1).toarray(), np.eye(6)], [np.zeros((6, 12))]])
        law, spent = np.split(np.append(law, spent) @ linalg.expm(span * block), 2)
        laws.append(law)
        waited.append(spent @ [0, 0, 1, 2, 3, 4])
        served.append(spent[1:].sum())
    course = follow(cp.Model([queue(0.8, capacity=5)]), [1, 2, 4, 6], [2], profile=PROFILE)
    assert_holds(course.mean()[:, 0], laws @ np.arange(6))
    assert_holds(course.waited()[:, 0], np.array(waited))
    assert_holds(course.served()[:, 0], np.array(served))
    assert_holds(course.queue_lengths(2).marginal(0).pmf(range(6)), laws[1])


@both
@pytest.mark.parametrize(
    "arrivals", [0.7, BURSTS, cp.Batch(0.3, [1, 4], [0.5, 0.5]), cp.Renewal(cp.Hyperexponential([0.9, 0.1], [4, 0.3]))]
)
def test_a_stationary_stream_brings_its_rate_times_its_clock(follow, arrivals):
    own = queue(arrivals, switchover=NEVER)
    course = follow(cp.Model([own]), TIMES, profile=PROFILE)
    assert_holds(course.mean()[:, 0], own.arrival_process.mean_rate(True, 0) * CLOCKS)


@pytest.mark.parametrize(
    "gap",
    [D(1.5), cp.Uniform(0, 3), cp.Gamma(0.3, 1.5), cp.Lomax(1.5, 1), cp.Lognormal(1.5, 3), cp.Weibull(0.6, 1.5)],
    ids=lambda law: law.kind,
)
def test_any_renewal_stream_starts_stationary_and_keeps_its_age(gap):
    course = simulated(cp.Model([queue(cp.Renewal(gap), switchover=NEVER)]), TIMES, profile=PROFILE)
    assert_holds(course.mean()[:, 0], CLOCKS / gap.moment(1))


@both
def test_each_queue_takes_its_own_factor(follow):
    queues = [
        cp.Queue(name="A", classes=CLASSES, discipline="gated", switchover=NEVER),
        queue(cp.FiniteSource(4, 0.2), switchover=NEVER),
    ]
    course = follow(cp.Model(queues), [3], [[0, 2], 1], profile=[(1, [0.5, 2])])
    law = course.queue_lengths(3)
    assert_holds(law.marginal("A.high").pmf(range(3)), stats.poisson.pmf(range(3), 0.2 * 2))
    assert_holds(law.marginal("A.low").mean(), 2 + 0.3 * 2)
    assert_holds(law.marginal(1).pmf(range(1, 5)), stats.binom.pmf(range(4), 3, 1 - math.exp(-0.2 * 5)))


@pytest.mark.parametrize("slot", [1, 0.1])
def test_in_slots_a_factor_holds_for_the_slots_that_start_under_it(slot):
    streams = [cp.PerSlot([0.75, 0.25]), cp.Renewal(cp.Geometric(4 * slot)), cp.Renewal(D(4 * slot)), 0.25 / slot]
    model = cp.Model([queue(each, D(slot), "gated", D(99 * slot)) for each in streams], slot=slot)
    course = simulated(model, slot * np.array([1, 3, 5, 7]), profile=[(slot, 4), (3 * slot, 0), (5 * slot, 1.5)])
    assert_holds(course.mean(), 0.25 * np.array([[1], [9], [9], [12]]) * np.ones(4))
    for each in (0, 1):
        assert_holds(course.queue_lengths(7 * slot).marginal(each).pmf([1, 2]), np.array([0, 0.75 * 0.625**2]))
    assert course.queue_lengths(7 * slot).marginal(2).pmf(3) == 1


@pytest.mark.parametrize("slot", [None, 0.1])
def test_what_fixed_times_put_at_an_instant_has_happened_by_then(slot):
    model = cp.Model([queue(0.0, D(0.1), "exhaustive", D(0.1), service_batch=2)], slot=slot)
    course = simulated(model, [0.1, 0.2, 0.3, 0.7], [7])
    assert course.mean()[:, 0].tolist() == [7, 5, 3, 0]
    assert course.served()[:, 0].tolist() == [0, 2, 4, 7]
    np.testing.assert_allclose(course.waited()[:, 0], [0.7, 1.2, 1.5, 1.6], rtol=1e-7)


MIXED = {
    "classes": (
        cp.Model([cp.Queue(classes=CLASSES, discipline="gated", switchover=exp(0.3), capacity=5), queue(0.2, 1.0)]),
        [[1, 2], 1],
    ),
    "batches": (
        cp.Model([queue(0.9, cp.Erlang(2, 1), "gated", 0.5, service_batch=3), queue(cp.FiniteSource(3, 0.3), 0.5)]),
        [4, 2],
    ),
    "network": (
        cp.Model(
            [queue(BURSTS, 0.5, cp.TimeLimited(exp(1)), 0.3, routing={1: 0.5}), queue(0.1, 0.5, patience=exp(2))],
            joint_arrivals=[cp.JointArrival(0.1, {0: 1, 1: 2})],
        ),
        [1, 3],
    ),
    "global gate": (pair("globally-gated"), [2, 3]),
    "staying": (pair(cp.KLimited(1), route=cp.LongestQueue(), idle="stay"), [0, 0]),
}


@pytest.mark.parametrize("name", MIXED)
def test_the_two_methods_agree(name):
    model, start = MIXED[name]
    exact = cp.transient(model, TIMES, start, 0, 1e-4, profile=PROFILE)
    course = simulated(model, TIMES, start, 0, profile=PROFILE)
    for figure in ("mean", "served", "waited"):
        assert_holds(getattr(course, figure)(), np.asarray(getattr(exact, figure)()), 1e-3)


@pytest.mark.parametrize("cap", [12, 20])
def test_the_bound_counts_the_losses_and_the_arrivals_of_a_rush(cap):
    model = cp.Model([queue(0.01, switchover=NEVER)])
    course = cp.transient(model, [3], truncation=cp.Truncation([cap]), profile=[(1, 800), (2, 0)])
    assert 1e-5 < 8.01 - course.mean()[0, 0] <= course.error.estimate < 50 * (8.01 - course.mean()[0, 0])
    assert course.error.certified


@both
def test_a_flat_profile_is_the_plain_model(follow):
    plain, flat = (follow(pair("gated"), [2], profile=each) for each in (None, [(0, 1), (1, [1, 1])]))
    assert plain.mean().tolist() == flat.mean().tolist()


@both
@pytest.mark.parametrize("first", [cp.transient, simulated])
def test_going_on_from_a_result_keeps_its_whole_state(follow, first):
    """A long Erlang switchover is part-way through at the join."""
    model = cp.Model([queue(0.5, 0.2, "gated", cp.Erlang(8, 3.0))])
    whole = cp.transient(model, [3, 6], [2], profile=PROFILE)
    rest = follow(model, [3, 6], first(model, [1.5], [2], profile=PROFILE), profile=PROFILE)
    assert_holds(rest.mean(), np.asarray(whole.mean()), 1e-8)
    assert_holds(rest.waited(), np.asarray(whole.waited()), 1e-7)


def test_going_on_with_other_rates_is_a_profile():
    def model(rate):
        return cp.Model([queue(rate, switchover=NEVER), queue(cp.Renewal(cp.Erlang(2, 2.0)), switchover=NEVER)])

    course = cp.transient(model(1.0), [1], tol=1e-4)
    for time, rate in [(2, 0.0), (3, 0.3), (4, 0.1)]:
        course = cp.transient(model(rate), [time], pickle.loads(pickle.dumps(course)), tol=1e-4)
    assert_holds(course.mean()[0], np.array([1.4, 2]))


def test_a_seed_gives_the_same_figures_on_any_number_of_cores():
    """The queue outgrows its first room."""
    follow = functools.partial(simulated, pair("gated"), [30], profile=[(0, 12)], precision=0.05)
    with on_one_core():
        alone = follow()
    course = pickle.loads(pickle.dumps(follow()))
    assert course.mean().tolist() == alone.mean().tolist() != follow(seed=2).mean().tolist()
    assert (course.mean().error <= 0.05 * course.mean()).all()


def test_intervals_allow_for_a_batch_that_no_run_has_met():
    model = cp.Model([queue(cp.Batch(1.0, [1, 5000], [1 - 2e-5, 2e-5]), switchover=NEVER)])
    for seed in range(4):
        mean = simulated(model, [1], seed=seed, precision=0.9).mean()
        assert mean.low <= 1 + 4999 * 2e-5 <= mean.high


def test_a_time_limit_leaves_the_runs_so_far():
    simulated(pair("gated"), [1], precision=0.5)
    with pytest.raises(cp.TimeLimitError) as late:
        simulated(cp.Model([queue(1.0, switchover=NEVER)]), [2], precision=1e-6, max_time=0.5)
    assert_holds(late.value.best.mean(), 2.0)


SLOTTED = cp.Model([queue(cp.PerSlot([0.5, 0.5]), D(2))], slot=2)
JOINT = pair("gated", joint_arrivals=[cp.JointArrival(0.1, {0: 1, 1: 1})])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"profile": [(2, 1), (2, 3)]}, "must increase, but 2 follows 2"),
        ({"profile": [(0, -1)]}, r"profile\[0\]: factor = -1 is negative"),
        ({"profile": [(-1, 1)]}, "time = -1 is negative"),
        ({"profile": [(0, math.nan)]}, "finite number"),
        ({"profile": [(0, [1, 2, 3])]}, "3 factors, but the model has 2 queues"),
        ({"profile": (5, 2.5)}, "give a time and a factor"),
        ({"profile": {5: 2.5}}, "must be a list"),
        ({"seed": 1}, 'are for method="simulate"'),
        ({"precision": 0.1}, 'are for method="simulate"'),
        ({"method": "simulate", "tol": 1e-3}, 'are for method="solve"'),
        ({"method": "simulate", "precision": 2}, "below 1"),
        ({"method": "simulat"}, "Did you mean 'simulate'"),
        ({"model": JOINT, "profile": [(0, [1, 2])]}, "joint arrival feeds both"),
        ({"model": SLOTTED, "times": [3]}, "time 3 is not a whole number of slots"),
        ({"model": SLOTTED, "profile": [(1, 2)]}, "time 1 is not a whole number of slots"),
        ({"model": SLOTTED, "profile": [(2, 2.5)]}, "can be at most 2"),
        ({"model": MIXED["classes"][0], "start": [3, 0]}, r"each of its 2 classes.*\[3, 0\]"),
        ({"model": MIXED["classes"][0], "start": [[3, 3], 0]}, "from 0 to 5"),
        ({"model": MIXED["batches"][0], "start": [0, 4]}, "from 0 to 3"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(cp.ModelError, match=words):
        cp.transient(**{"model": pair("gated"), "times": [4]} | arguments)


def test_an_unclear_way_to_go_on_is_refused():
    model = pair("gated")
    first = cp.transient(model, [3], tol=1e-2, profile=[(1, 2)])
    for arguments, words in [
        ({"times": [2], "profile": [(0, 1)]}, "for 2 later, give 5"),
        ({}, "whether that still holds"),
        ({"profile": [(3.5, 1)]}, "whether that still holds"),
        ({"profile": [(3, 1)], "leaving": 0}, "Drop leaving"),
        ({"profile": [(3, 1)], "model": dataclasses.replace(model, idle="stay")}, "more than the speed"),
    ]:
        with pytest.raises(cp.ModelError, match=words):
            cp.transient(**{"model": model, "times": [4], "start": first} | arguments)


def test_what_a_method_cannot_follow_is_refused():
    with pytest.raises(cp.UnsupportedError, match='method="simulate"'):
        cp.transient(SLOTTED, [2])
    with pytest.raises(cp.UnsupportedError, match="infinite mean"):
        simulated(cp.Model([queue(cp.Renewal(cp.Lomax(0.9, 1)))]), [2])
    with pytest.raises(cp.TooLargeError, match="less precision"):
        simulated(pair("gated"), [2], precision=1e-6)
    with pytest.raises(cp.TooLargeError, match=r"1e\+09 arrivals"):
        simulated(pair("gated"), [2], profile=[(0, 1e9)])
