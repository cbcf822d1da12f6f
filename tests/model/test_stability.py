"""Each condition, 2% inside and 2% outside a boundary that is worked out here by hand."""

import pytest
from scipy.optimize import brentq

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability
from tests.support.models import column, exp, queue


def beside_a_light_queue(discipline, route="cyclic", service=1.0):
    """Q1 has the arrival rate in question and mean service 1. Q2 has load 0.02. Both switchovers are 0.5."""
    return lambda rate: cp.Model([queue(rate, service, discipline, 0.5), queue(0.02, 1.0, "exhaustive", 0.5)], route)


def alone(discipline):
    return lambda rate: cp.Model([queue(rate, 1.0, discipline, 0.05)])


def bursty(rate):
    return cp.Map([[-1 - 2 * rate, 1], [1, -1]], [[2 * rate, 0], [0, 0]])


BOUNDARIES = {
    "exhaustive": (alone("exhaustive"), 1.0),
    "gated": (alone("gated"), 1.0),
    "globally gated": (alone("globally-gated"), 1.0),
    "binomial-gated": (alone(cp.BinomialGated(0.8)), 1.0),
    "binomial-exhaustive": (alone(cp.BinomialExhaustive(0.8)), 1.0),
    "bernoulli-type": (alone(cp.BernoulliType(0.5)), 1.0),
    "k-limited": (beside_a_light_queue(cp.KLimited(2)), 0.98 / (1 + 1 / 2)),
    "gated k-limited": (beside_a_light_queue(cp.KLimited(3, gated=True)), 0.98 / (1 + 1 / 3)),
    "bernoulli": (beside_a_light_queue(cp.Bernoulli(0.6)), 0.98 / 1.4),
    "decrementing": (
        beside_a_light_queue("decrementing"),
        brentq(lambda x: x + 0.02 + x * (1 - x) - 1, 0, 1),
    ),
    "time-limited": (beside_a_light_queue(cp.TimeLimited(cp.Erlang(2, 2.0))), 0.98 / (1 + 1 / 2)),
    # One service, then a geometric number more: G = 1 / (1 − E exp(−B / 2)), and E exp(−B / 2) = 0.64.
    "non-preemptive": (
        beside_a_light_queue(cp.TimeLimited(exp(2.0), False), service=cp.Erlang(2, 1.0)),
        0.98 / 1.36,
    ),
    "residing": (beside_a_light_queue(cp.Residing(exp(2.0))), 2 * 0.98 / 3),
    "table": (beside_a_light_queue(cp.KLimited(1), cp.Table([0, 0, 1])), 0.98 / (1 + 1.5 / 2)),
    "random": (
        beside_a_light_queue(cp.KLimited(1), cp.Random([[0.25, 0.75], [0.25, 0.75]])),
        0.98 / (1 + 0.5 * 4),
    ),
    "map": (lambda rate: beside_a_light_queue(cp.KLimited(1))(bursty(rate)), 0.98 / 2),
    "by position": (lambda rate: alone("exhaustive")(cp.ByPosition([rate], [5.0])), 1.0),
    "limited by position": (lambda rate: alone(cp.KLimited(1))(cp.ByPosition([rate], [5.0])), 0.75),
}


@pytest.mark.parametrize("name", BOUNDARIES)
def test_outside_is_refused(name):
    model, boundary = BOUNDARIES[name]
    for factor in (1.02, 1.0):
        with pytest.raises(cp.UnstableError, match="'Q1'"):
            cp.solve(model(factor * boundary))


@pytest.mark.slow
@pytest.mark.parametrize("name", BOUNDARIES)
def test_inside_is_stable(name):
    model, boundary = BOUNDARIES[name]
    check_stability(model(0.999 * boundary))
    # Two counters beside the length make that chain too large for a test at this load.
    truncation = cp.Truncation([100]) if name == "bernoulli-type" else None
    solution = cp.solve(model(0.98 * boundary), 1e-2, truncation)
    load = column(solution.summary(), "load")[0]
    assert column(solution.server_time(), "serving")[0] == pytest.approx(load, rel=5e-3)


def test_unstable_below_load_one_names_the_queue_and_the_critical_load():
    """A cycle lasts 1 / (1 − 0.7), and the critical load is 0.7 / (0.7 + 0.6 · 1) = 0.5385."""
    model = cp.Model([queue(rate, 1.0, cp.KLimited(1), 0.5) for rate in (0.6, 0.1)])
    with pytest.raises(cp.UnstableError, match=r"'Q1'.* 2 customers arrive.* at most 1\. Raise k.* below 0\.538\."):
        cp.solve(model, truncation=cp.Truncation(total=10))


def test_binomial_service_that_picks_nobody():
    with pytest.raises(cp.UnstableError, match="p > 0"):
        cp.solve(alone(cp.BinomialGated(0))(0.1))


def beside_a_full_buffer(rate):
    """Q2 is as good as always full, so each cycle serves once there: Q1 is stable below 1 / (1 + 1 + 1)."""
    return cp.Model([queue(rate, 1.0, cp.KLimited(1), 0.5), queue(1e4, 1.0, cp.KLimited(1), 0.5, capacity=2)])


def test_an_instability_without_a_formula_is_noticed():
    with pytest.raises(cp.UnstableError, match="'Q1' appears to be unstable"):
        cp.solve(beside_a_full_buffer(1.02 / 3))


def test_and_a_stable_model_next_to_it_is_solved():
    assert column(cp.solve(beside_a_full_buffer(0.98 / 3)).server_time(), "serving")[0] == pytest.approx(
        0.98 / 3, rel=1e-6
    )


@pytest.mark.slow
def test_an_unstable_discipline_of_a_user_is_noticed():
    one_limited = cp.Automaton(
        {
            "start": cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("leave")]),
            "serve": cp.Serve(then="leave"),
        }
    )
    with pytest.raises(cp.UnstableError, match="'Q1' appears to be unstable"):
        cp.solve(beside_a_light_queue(one_limited)(1.02 * 0.49))
