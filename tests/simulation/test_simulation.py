"""The simulator against the other routes, closed forms and its own promises."""

import copy
import json
import math
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import special

import ctmc_polling as cp
from ctmc_polling.simulation import replications
from tests.support import strategies
from tests.support.models import PAIR_INPUTS, column, exp, levy, ordered, pair, queue
from tests.support.reference import CASES, asked
from tests.transforms.test_levy import RICH
from validation import coverage

# About 2,000 figures are compared here, so together they miss with a chance of 2%.
LEVEL = 1 - 1e-5


def covers(estimate, exact):
    (low, high), exact = estimate.interval(LEVEL), np.asarray(exact)
    return all(
        np.all((part(low) - 1e-9 <= part(exact)) & (part(exact) <= part(high) + 1e-9)) for part in (np.real, np.imag)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_case(name):
    simulation = cp.simulate(cp.model_from_dict(CASES[name]["model"]), 1)
    for value in CASES[name]["values"]:
        estimate = asked(simulation, value)
        assert covers(estimate, value["value"]), (value, estimate)
        assert estimate.high - estimate.low < 0.25 * abs(value["value"]) + 0.02


@pytest.mark.slow
@pytest.mark.study
@settings(max_examples=12)
@given(strategies.models(sizes=(1, 2, 2)))
def test_any_model_agrees_with_the_chain(model):
    solution, simulation = cp.solve(model, tol=1e-6), cp.simulate(model, 2, customers=50_000, samples=2**15)
    size = len(model.queues)
    for epoch in [(), ("visit_end", 0), ("service_start", size - 1)]:
        assert covers(simulation.queue_lengths(*epoch).mean(), solution.queue_lengths(*epoch).mean())
        assert covers(
            simulation.workload(*epoch).lst([0.7 + 1j] * size), solution.workload(*epoch).lst([0.7 + 1j] * size)
        )
    assert covers(simulation.waiting_time(0).cdf([0, 1]), solution.waiting_time(0).cdf([0, 1]))
    assert covers(simulation.cycle_time(0).moment(2), solution.cycle_time(0).moment(2))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["fcfs", "lcfs", "ros", "ps", "sjf"])
@pytest.mark.parametrize(
    ("discipline", "service", "switchover"),
    [
        ("gated", cp.Gamma(0.5, 1.0), cp.Uniform(0.5, 1.5)),
        ("globally-gated", cp.Deterministic(1.0), 1.0),
        ("gated", cp.Lomax(9, 8), None),
    ],
    ids=["gamma", "fixed", "lomax"],
)
def test_orders_and_general_laws_agree_with_the_transforms(order, discipline, service, switchover):
    model = cp.Model([queue(0.2, 0.5, discipline, switchover), queue(0.6, service, discipline, order=order)])
    ours, theirs = cp.simulate(model, 3).waiting_time(1), cp.analyze(model).waiting_time(1)
    assert covers(ours.mean(), theirs.mean())
    assert covers(ours.lst([0.1, 1.0]), theirs.lst([0.1, 1.0]))


@pytest.mark.slow
def test_orders_without_a_gate_meet_their_closed_forms():
    def alone(order, service=1.0):
        return cp.simulate(cp.Model([queue(0.6, service, order=order)]), 4)

    assert covers(alone("ps", cp.Deterministic(1.0)).queue_lengths().marginal(0).pmf([0, 3]), [0.4, 0.4 * 0.6**3])
    for order, factor in [("fcfs", 1), ("lcfs", 1 / 0.4), ("ros", 1 / 0.7)]:  # Takács
        assert covers(alone(order).waiting_time(0).moment(2), 2 * 0.6 / 0.4**2 * factor)


@pytest.mark.slow
def test_binomial_waits_agree_with_the_transforms_under_fixed_times():
    model = cp.Model([queue(0.4, cp.Deterministic(1.0), cp.BinomialGated(0.7), cp.Uniform(0, 1))])
    assert covers(
        cp.simulate(model, 5).waiting_time(0).lst([0.3, 1j]), cp.analyze(model).waiting_time(0).lst([0.3, 1j])
    )


@pytest.mark.slow
def test_levy_model_with_every_part():
    simulation, analysis = cp.simulate(RICH, 6), cp.analyze(RICH)
    for epoch in [(), ("visit_start", 1), ("visit_end", 1)]:
        assert covers(simulation.workload(*epoch).mean(), analysis.workload(*epoch).mean())
        assert covers(simulation.workload(*epoch).cov(), analysis.workload(*epoch).cov())
    assert covers(simulation.cycle_time(0).icdf([0.1, 0.9]), analysis.cycle_time(0).icdf([0.1, 0.9]))
    gated = levy([(cp.Drift(0.3), [1, 0.5])], ["globally-gated"] * 2)
    assert covers(cp.simulate(gated, 6).workload().lst([1, 2]), cp.analyze(gated).workload().lst([1, 2]))


@pytest.mark.parametrize("preemptive", [True, False])
def test_a_timer_that_ties_with_a_service_allows_no_more(preemptive):
    def wait(discipline):
        model = cp.Model([queue(0.5, cp.Deterministic(0.1), discipline, cp.Deterministic(3.0))])
        return cp.simulate(model, 7, customers=10**5).waiting_time(0).mean()

    assert wait(cp.TimeLimited(cp.Deterministic(0.3), preemptive)) == pytest.approx(wait(cp.KLimited(3)), rel=0.02)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("load", [0.5, 0.9])
def test_intervals_cover_about_95_in_100(load):
    """The quick part of `python -m validation.coverage`. At 95%, fewer than 33 of 40 has a chance of 0.07%."""
    case = coverage.Case(coverage.model_at(load), {"precision": 0.06, "samples": 2**15}, 40)
    held = [outcomes["held"] for outcomes in coverage.study(case, range(case.runs)).values()]
    assert min(held) >= 33
    assert np.mean(held) < 40


@pytest.mark.slow
def test_a_seed_repeats_a_run_on_any_number_of_threads_and_leaves_global_state_alone():
    def figures(seed, threads):
        simulation = cp.simulate(pair("gated"), seed, threads=threads)
        return simulation.summary().to_dict(), simulation.queue_lengths("visit_end", 1).pgf([0.5, 0.8]).low

    before = np.random.get_state()  # noqa: NPY002
    assert figures(8, 1) == figures(8, 3) != figures(9, 1)
    unseeded = cp.simulate(pair("gated"))
    assert figures(unseeded.seed, 2)[0] == unseeded.summary().to_dict()
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize("model", [pair("gated", cp.TimeLimited(exp(1.0))), levy(PAIR_INPUTS, ["gated", "exhaustive"])])
def test_a_run_does_not_depend_on_where_it_is_paused(model, monkeypatch):
    def cycle():
        return float(cp.simulate(model, 16, time=2e4).cycle_time(0).mean())

    whole = cycle()
    monkeypatch.setattr(replications, "STEPS_PER_CALL", 101)
    assert cycle() == pytest.approx(whole, rel=1e-9)


@pytest.mark.slow
def test_it_runs_to_a_precision_or_a_length():
    precise = cp.simulate(pair("gated"), 10, precision=0.005)
    assert max(column(precise.summary(), "mean_wait_high") / np.array(column(precise.summary(), "mean_wait"))) < 1.0051
    assert cp.simulate(pair("gated"), 10, customers=300_000).customers == pytest.approx(3e5, rel=0.01)
    assert cp.simulate(pair("gated"), 10, time=1e5).time == 1e5


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length():
    def peak(customers):
        tracemalloc.start()
        cp.simulate(pair("gated"), 11, customers=customers, samples=2**14)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(10**5)[0] > 0
    assert peak(4 * 10**6)[0] < 1.3 * peak(10**5)[0]


def test_estimates_are_numbers_with_intervals():
    lengths = cp.simulate(pair("gated"), 12).queue_lengths()
    means, never = lengths.mean(), lengths.pmf([500, 0])
    assert means[0].low == means.low[0] < float(means[0]) < means.high[0] == pickle.loads(pickle.dumps(means))[0].high
    assert [mean.low for mean in means] == means.low.tolist()
    assert type(2 * means) is np.ndarray
    assert json.dumps(means[0]) == repr(float(means[0]))
    assert never == never.low == 0 < never.high < 1e-3
    assert lengths.marginal(0).icdf(1).high == math.inf


def test_estimates_keep_their_intervals_when_rearranged_and_lose_them_when_changed():
    cov = cp.simulate(pair("gated"), 12, customers=10**4).queue_lengths().cov()
    for change in (copy.copy, copy.deepcopy, np.ravel, np.transpose, np.diagonal, lambda array: array.reshape(4, 1)):
        assert np.array_equal(change(cov).low, change(cov.low))
    flat = cov.flatten()
    flat.sort()
    flat[0] = 7
    assert not hasattr(flat, "low")
    assert not hasattr(flat[0], "low")


def test_a_moment_that_lies_beyond_the_sample_has_no_upper_end():
    wait = cp.simulate(cp.Model([queue(0.5)]), 1).waiting_time(0)
    exact = {k: 0.5 * math.factorial(k) * 2**k for k in (3, 20)}
    assert covers(wait.moment(3), exact[3])
    assert wait.moment(3).high < 1.2 * exact[3]
    assert wait.moment(20).low < exact[20] < wait.moment(20).high


def test_a_periodic_model_has_intervals_that_hold_what_is_left_of_its_start():
    model = levy([(cp.Drift(0.9), [1])], ["gated"], [cp.Deterministic(1)])
    mean = cp.simulate(model, 1, time=1e5).workload("visit_start", 0).mean()[0]
    assert 8.99 < mean.low < 0.9 / (1 - 0.9) < mean.high < 9.01


def test_nothing_is_claimed_below_the_smallest_jumps_of_a_gamma_process():
    """The work found is one switchover's input and a little more, so it has about the gamma law of shape 0.001."""
    model = levy([(cp.GammaProcess(1e-3, 1), [1])], ["gated"], [cp.Deterministic(1)])
    found = cp.simulate(model, 1, time=2e5).workload("visit_start", 0).marginal(0)
    x, s = np.array([5e-8, 1e-6, 1e-2]), np.array([1e7, 1e5j, 10])
    assert covers(found.cdf(x), special.gammainc(1e-3, x))
    assert covers(found.lst(s), (1 + s) ** -1e-3)
    assert covers(found.icdf(0.98), special.gammaincinv(1e-3, 0.98))
    assert found.cdf(1e-2).low > 0.99


def test_a_moment_that_no_event_touched_still_has_an_interval():
    """In this M/M/1 queue nobody waits during the run, and nobody comes to the second queue."""
    model = cp.Model([queue(1e-7, 2.0), queue(1e-15, 2.0)])
    simulation = cp.simulate(model, 17, customers=20_000)
    wait, left, work = simulation.waiting_time(0), simulation.queue_lengths("service_end", 0), simulation.workload()
    for estimate, exact in [
        (wait.mean(), 4e-7),
        (wait.moment(2), 16e-7),
        (wait.variance(), 16e-7),
        (left.mean()[0], 2e-7),
        (left.cov()[0, 0], 2e-7),
        (left.total().moment(3), 2e-7),
        (work.mean()[1], 4e-15),
        (simulation.queue_lengths().mean()[1], 2e-15),
    ]:
        assert estimate == 0 < exact < estimate.high < 0.05
    assert wait.lst(1.0).low < 1 - 2e-7
    assert column(simulation.summary(), "mean_wait_high")[0] > 4e-7
    assert column(simulation.summary(), "mean_length_high")[1] > 2e-15


@pytest.mark.slow
def test_heavy_tails_get_lopsided_intervals_or_no_mean():
    def simulated(shape):
        return cp.simulate(cp.Model([queue(0.3, cp.Lomax(shape, shape - 1))]), 13, customers=10**6)

    wait = simulated(2.6).waiting_time(0).mean()
    assert wait.high - wait > 2 * (wait - wait.low)
    assert covers(wait, 0.3 * (2 * 1.6 / 0.6) / (2 * 0.7))
    assert simulated(1.9).waiting_time(0).mean() == math.inf
    assert covers(simulated(1.9).waiting_time(0).cdf(0), 0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (cp.Model([queue(1.2)]), {}, cp.UnstableError, "must be below 1"),
        (
            cp.Model([queue(0.6, 1.0, cp.KLimited(1)), queue(5.0, 1.0, cp.KLimited(1), capacity=3)]),
            {},
            cp.UnstableError,
            "grows",
        ),
        (pair("gated"), {"precision": 1e-6}, cp.TooLargeError, "max_steps"),
        (pair("gated"), {"precision": 0.1, "time": 5}, cp.ModelError, "at most one"),
        (pair("gated"), {"seed": -1}, cp.ModelError, "seed"),
        (
            cp.Model([queue(0.1, cp.Hyperexponential([1 - 1e-6, 1e-6], [1, 1e-4]))]),
            {"time": 1e5},
            cp.ConvergenceError,
            "rare",
        ),
        (  # these jumps come only during a short switchover, once in 100,000 units of time
            levy(
                [(cp.CompoundPoisson(0.1, exp(30)), [1, 0], {"visits": [], "switchovers": [1]})],
                ["gated"] * 2,
                (1.0, 1e-4),
            ),
            {"time": 1e5},
            cp.ConvergenceError,
            "rare",
        ),
        (  # the long switchover follows one visit in 100,000
            cp.Model(
                [queue(0.3, 1.0, "gated", 1.0), queue(0.0, 1.0, "gated", 1e3)], cp.Random([[1 - 1e-5, 1e-5], [1, 0]])
            ),
            {"time": 1e5},
            cp.ConvergenceError,
            "rare",
        ),
        (
            levy([(cp.LaplaceExponent(lambda s: 0.3 * s, [0.3]), [1])], ["gated"], [exp(1.0)]),
            {},
            cp.UnsupportedError,
            "analyze",
        ),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        cp.simulate(model, **{"seed": 14} | options)


def test_a_queue_that_nobody_joins_has_no_wait():
    simulation = cp.simulate(ordered(cp.Model([queue(0.0, switchover=0.5), queue(0.3)]), 0, "ps"), 15)
    assert column(simulation.summary(), "mean_wait")[0] is None
    with pytest.raises(cp.UnsupportedError, match="only 0 times"):
        simulation.waiting_time(0).mean()
