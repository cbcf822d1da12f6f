"""The critical load, against the stability conditions in exact arithmetic."""

import math
from fractions import Fraction

import pytest

import ctmc_polling as cp
from tests.support.models import PAIR_INPUTS, exp, levy, pair, queue

ONE = cp.KLimited(1)
# `pair` has the load 0.34, of which the arrival rates are these multiples, and switchovers of 0.75 in all.
FIRST, SECOND, SWITCHING = Fraction(30, 34), Fraction(20, 34), Fraction(3, 4)
EXACT = {
    "gated and exhaustive": (pair("gated", "exhaustive"), 1),
    "1-limited": (pair(ONE), 1 / (1 + FIRST * SWITCHING)),
    "the lighter queue first": (pair(cp.KLimited(7), cp.KLimited(2)), 1 / (1 + SECOND * SWITCHING / 2)),
    "Bernoulli": (pair(cp.Bernoulli(0.75), "gated"), 1 / (1 + FIRST * SWITCHING / 4)),
    "an automaton": (pair(cp.KLimited(3).automaton(), "gated"), 1 / (1 + FIRST * SWITCHING / 3)),
    "a table": (pair(ONE, "gated", route=cp.Table([0, 0, 1])), 1 / (1 + FIRST * Fraction(5, 4) / 2)),
    "already unstable": (cp.Model([queue(7.0, 1.0, cp.KLimited(3), 1.0)]), Fraction(3, 4)),
    "long switchovers": (cp.Model([queue(0.1, 1.0, ONE, 1e6)]), Fraction(1, 10**6 + 1)),
    "renewal arrivals": (cp.Model([queue(cp.Renewal(cp.Uniform(1, 9)), 1.0, ONE, 0.5)]), Fraction(2, 3)),
    "residing": (cp.Model([queue(0.1, 1.0, cp.Residing(exp(mean)), 0.5) for mean in (1, 2)]), Fraction(1, 2)),
    "a timer without preemption": (
        cp.Model([queue(0.1, 1.0, cp.TimeLimited(exp(2), preemptive=False), 1.0)]),
        Fraction(3, 4),
    ),
    "beside a buffer": (cp.Model([queue(0.1, 1.0, "gated", 1.0), queue(0.3, 1.0, capacity=2)]), 4),
    "set-ups": (cp.Model([queue(0.1, 1.0, cp.KLimited(2), 0.5, setup=exp(1.5))]), Fraction(1, 2)),
    # ρ + 4ρ(1 − ρ) = 1
    "decrementing": (cp.Model([queue(0.1, 1.0, cp.Decrementing(), 4.0)]), Fraction(1, 4)),
    "Lévy input": (levy(PAIR_INPUTS, ["gated", "exhaustive"]), 1),
}


@pytest.mark.parametrize("name", EXACT)
def test_closed_forms(name):
    model, exact = EXACT[name]
    found = cp.critical_load(model)
    assert abs(Fraction(float(found)) - exact) <= found.error < 2e-14 * exact


def test_it_is_the_load_of_a_sweep():
    model = pair("gated", cp.BinomialGated(0.5))
    rows = cp.sweep(model, {"load": [cp.critical_load(model) * share for share in (0.9999, 1.0001)]}).rows
    assert [row["status"].startswith("Unstable") for row in rows] == [False, False, True, True]


def test_queues_that_shed_customers_never_turn_unstable():
    model = cp.Model([queue(0.3, 1.0, ONE, 1.0, capacity=4), queue(0.2, 1.0, "gated", patience=exp(3))])
    found = cp.critical_load(model)
    assert (found, found.error) == (math.inf, 0)


def test_bounds_are_the_range():
    """The light queue needs its set-up in at most every cycle, and in at least one for every two of its customers."""
    model = cp.Model([queue(0.3, 1.0, ONE, 1.0), queue(0.1, 1.0, cp.KLimited(2), setup=exp(1))])
    found = cp.critical_load(model)
    assert found.kind == "bound"
    assert (found.low, found.high) == pytest.approx((1 / (1 + 0.75 * 2), 1 / (1 + 0.75 + 0.25 / 2)), rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (cp.Model([queue(0.1, 1.0, ONE, 1.0), queue(0.1, capacity=3)]), cp.UnsupportedError, "at most 1\\."),
        (cp.Model([queue(0.1, capacity=2, routing={1: 1.0}), queue(0.0, 1.0)]), cp.UnsupportedError, "at least 2\\."),
        (pair(cp.BinomialGated(0)), cp.UnstableError, "never served"),
        (cp.Model([queue(0.0)]), cp.ModelError, "cannot be scaled"),
        (cp.Model([queue(0.1, service_batch=math.inf)]), cp.ModelError, "vary its arrival_rate"),
        ("model.toml", cp.ModelError, "expected a Model"),
    ],
)
def test_refusals(model, error, words):
    with pytest.raises(error, match=words):
        cp.critical_load(model)
