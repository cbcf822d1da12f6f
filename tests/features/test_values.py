"""Batches, routing, set-ups, patience, dynamic routes and measured laws, against closed forms and each other."""

import dataclasses
import itertools
import json
import math

import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq

import ctmc_polling as cp
from ctmc_polling.calculus.times import time_of
from tests.support import mixed_models
from tests.support.models import exp, pair, queue
from tests.support.reference import FOLDER, asked

pytestmark = pytest.mark.slow

CASES = {case["id"]: case for case in json.loads((FOLDER / "dynamics.json").read_text())["cases"]}
LOCAL = "batches", "batches_limited", "renewal", "patience", "setups"
METHODS = {
    "solve": lambda model: cp.solve(model, 1e-8, solver="sparse"),
    "tensor": lambda model: cp.solve(model, 1e-5, solver="tensor"),
    "analyze": cp.analyze,
    "simulate": lambda model: cp.simulate(model, 1, precision=0.015, samples=2**20),
}


def assert_holds(figure, expected, slack=1e-12):
    """Within its own error, which must leave it some digits."""
    error = figure.error_at(0.9999)
    assert np.all(np.abs(np.asarray(figure) - expected) <= error + slack), (figure, expected)
    assert np.all(error <= 0.2 * np.abs(expected) + slack), figure


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name, case in CASES.items() for method in case["routes"] + ["tensor"] * (name in LOCAL)],
)
def test_reference_values(name, method):
    result = METHODS[method](cp.model_from_dict(CASES[name]["model"]))
    for value in CASES[name]["values"]:
        assert_holds(asked(result, value), value["value"], 3e-8)


@pytest.mark.parametrize("method", METHODS)
def test_batch_queue(method):
    """One of a batch waits for the work found, and for those before it: (E X² − E X) / (2 E X) of them."""
    result = METHODS[method](cp.Model([queue(cp.Batch(0.15, [1, 5], [0.5, 0.5]), cp.Erlang(2, 1.0))]))
    load, company = 0.45, (13 - 3) / 6
    assert_holds(result.waiting_time(0).mean(), (load * 1.5 / 2 + company) / (1 - load))


@pytest.mark.parametrize("method", ["solve", "tensor", "simulate"])
def test_a_batch_is_let_in_as_far_as_there_is_room(method):
    """With room for 2 and batches of 3, the balance gives weights 1, λ and λ(1 + λ)."""
    result = METHODS[method](cp.Model([queue(cp.Batch(0.5, [3], [1]), capacity=2)]))
    chances = np.array([1, 0.5, 0.75]) / 2.25
    assert_holds(result.summary().columns["loss_probability"][0], chances @ [1, 2, 3] / 3)


@pytest.mark.parametrize("method", ["solve", "analyze", "simulate"])
def test_feedback_leaves_a_geometric_length(method):
    result = METHODS[method](cp.Model([queue(0.3, discipline="gated", routing={0: 0.5})]))
    assert_holds(result.queue_lengths().marginal(0).pmf([0, 1, 2]), 0.4 * 0.6 ** np.arange(3))
    assert_holds(result.waiting_time(0).mean(), 0.6 / 0.4)
    assert_holds(result.server_time().columns["serving"][0], 0.6)


@pytest.mark.parametrize("method", ["solve", "tensor", "simulate"])
@pytest.mark.parametrize("discipline", ["exhaustive", "gated", cp.KLimited(2, gated=True), cp.BernoulliType(0.5)])
def test_overloaded_queue_with_patience(method, discipline):
    """Alone and without switchovers, every discipline gives Palm's birth–death chain."""
    result = METHODS[method](cp.Model([queue(1.5, discipline=discipline, patience=exp(2.0))]))
    weights = np.cumprod([1, *(1.5 / (1 + np.arange(60) / 2))])
    chances = weights / weights.sum()
    waiting = chances[1:] @ np.arange(60)
    columns = result.summary().columns
    assert_holds(columns["abandon_probability"][0], waiting / 2 / 1.5)
    assert_holds(columns["mean_wait"][0], waiting / 1.5)
    # One who finds n waits for the sum of exponential times with rates 1, 1 + θ, ..., or for its own patience.
    offered = np.cumprod([1, *((1 + np.arange(60) / 2) / (1 + np.arange(60) / 2 + 0.5 + 0.3))])
    assert_holds(result.waiting_time(0).lst(0.3), chances @ (offered + (1 - offered) * 0.5 / 0.8))


def test_fixed_patience():
    """Barrer (1957): the share of an M/M/1 queue's customers who leave."""
    result = METHODS["simulate"](cp.Model([queue(0.9, patience=cp.Deterministic(2))]))
    fall = math.exp(-0.1 * 2)
    assert_holds(result.summary().columns["abandon_probability"][0], 0.1 * 0.9 * fall / (1 - 0.81 * fall))
    assert result.waiting_time(0).ccdf(2.0) == 0


@pytest.mark.parametrize("method", ["tensor", "simulate"])
@pytest.mark.parametrize(
    "gap", [cp.Deterministic(2), cp.Uniform(1, 3), cp.Discrete([1, 4], [0.5, 0.5]), cp.Weibull(2, 2)]
)
def test_renewal_arrivals_to_an_exponential_server(method, gap):
    root = brentq(lambda x: 1 - time_of(gap).values(np.array([1 - x]))[0] - x, 1e-6, 0.99, xtol=1e-14)
    assert_holds(METHODS[method](cp.Model([queue(cp.Renewal(gap))])).waiting_time(0).mean(), root / (1 - root))


@pytest.mark.parametrize(
    ("method", "setup"), [("solve", exp(2.0)), ("tensor", cp.Deterministic(2)), ("simulate", cp.Uniform(0, 4))]
)
def test_queue_with_a_set_up(method, setup):
    result = METHODS[method](cp.Model([queue(0.5, setup=setup)]))
    assert_holds(result.waiting_time(0).mean(), 1 + (2 * 2 + 0.5 * setup.moment(2)) / (2 * (1 + 0.5 * 2)))
    assert_holds(result.server_time().columns["setup"][0], 0.5 * 2 / (2 + 2))


@pytest.mark.parametrize("method", ["solve", "simulate"])
@pytest.mark.parametrize("idle", ["cycle", "stay"])
def test_priority_route_gives_cobhams_waits(method, idle):
    queues = [queue(rate, mean, cp.KLimited(1)) for rate, mean in ((0.2, 1.0), (0.3, 0.5), (0.1, 1.5))]
    result = METHODS[method](cp.Model(queues, cp.Priority([2, 0, 1]), idle=idle))
    rest = 0.2 + 0.3 * 0.25 + 0.1 * 2.25
    assert_holds(result.summary().columns["mean_wait"], rest / np.array([0.85 * 0.65, 0.65 * 0.5, 0.85]))


@pytest.mark.parametrize("method", METHODS)
def test_visit_and_server_times(method):
    """A lone gated visit to the work of a cycle: V = ρC in the mean, and the server switches for 1 − ρ."""
    result = METHODS[method](pair("gated", "exhaustive"))
    cycle = 0.75 / (1 - 0.34)
    assert_holds(result.visit_time(0).mean(), 0.24 * cycle)
    found = result.queue_lengths("visit_start", 0).marginal(0).pgf(1 / (1 + 0.8 * 0.7))
    assert abs(result.visit_time(0).lst(0.7) - found) <= result.visit_time(0).lst(0.7).error_at(
        0.9999
    ) + found.error_at(0.9999)
    assert_holds(result.server_time().columns["switching"], np.array([0.5, 0.25]) / cycle)


MEASURED = [
    cp.Discrete([0, 0.05, 1.2], [0.1, 0.5, 0.4]),
    cp.Empirical(np.random.default_rng(0).gamma(2, 0.5, 3000)),
    cp.Lognormal(1, 0.01),
    cp.Lognormal(1, 2),
    cp.Weibull(0.7, 1),
    cp.Weibull(3, 1),
]


@pytest.mark.parametrize("method", ["tensor", "analyze", "simulate"])
@pytest.mark.parametrize("law", MEASURED, ids=lambda law: law.kind)
def test_measured_services_give_pollaczek_and_khinchines_wait(method, law):
    result = METHODS[method](cp.Model([queue(0.3, law)]))
    assert_holds(result.waiting_time(0).mean(), 0.3 * law.moment(2) / 2 / (1 - 0.3 * law.moment(1)))


@pytest.mark.parametrize("law", MEASURED[2:], ids=repr)
@pytest.mark.parametrize("s", [1e-3, 2.0, 0.3 + 4j, 6j])
def test_transforms_of_smooth_laws(law, s):
    if isinstance(law, cp.Weibull):
        scale = 1 / math.gamma(1 + 1 / law.shape)
        survival = lambda x: mpmath.exp(-((x / scale) ** law.shape))  # noqa: E731
    else:
        spread = math.sqrt(math.log(1 + law.scv))
        survival = lambda x: mpmath.erfc((mpmath.log(x) / spread + spread / 2) / math.sqrt(2)) / 2  # noqa: E731
    turn = mpmath.exp(-0.15j) if complex(s).imag else 1  # along a ray on which the waves die down
    ends = [0, *np.geomspace(0.05, 2e4, 60)] if law.moment(2) > 1.5 else np.linspace(0, 4, 30)
    expected = complex(s * turn * mpmath.quad(lambda x: mpmath.exp(-s * turn * x) * survival(turn * x), ends))
    assert time_of(law).values(np.array([s]))[0] == pytest.approx(expected, rel=1e-11)


def changed(model, **fields):
    return dataclasses.replace(model, queues=[dataclasses.replace(model.queues[0], **fields), *model.queues[1:]])


PLAIN = pair("gated", "exhaustive")
REDUCIBLE = {
    "batches of one": changed(PLAIN, arrival_rate=None, arrivals=cp.Batch(0.3, [1], [1])),
    "exponential gaps": changed(PLAIN, arrival_rate=None, arrivals=cp.Renewal(cp.Exponential(rate=0.3))),
    "no routing": changed(PLAIN, routing={1: 0}),
    "endless patience": changed(PLAIN, patience=exp(1e15)),
    "a set-up of no time": changed(PLAIN, setup=cp.Deterministic(0)),
    "no limit": changed(PLAIN, discipline=cp.KLimited(math.inf, gated=True)),
    "a stream of one": dataclasses.replace(
        changed(PLAIN, arrival_rate=0.1), joint_arrivals=[cp.JointArrival(0.2, {0: 1})]
    ),
    "a changeover": dataclasses.replace(
        changed(PLAIN, switchover=exp(9.0)), changeovers=[cp.Changeover(0, 1, exp(0.5))]
    ),
}
REFUSED = {"analyze": ["exponential gaps", "endless patience"], "tensor": ["a stream of one", "a changeover"]}


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name in REDUCIBLE for method in METHODS if name not in REFUSED.get(method, ())],
)
def test_features_reduce_to_the_plain_model(name, method):
    result, plain = METHODS[method](REDUCIBLE[name]), cp.analyze(PLAIN)
    assert_holds(result.queue_lengths().mean(), plain.queue_lengths().mean(), 1e-9)
    assert_holds(result.waiting_time(0).lst(0.5), plain.waiting_time(0).lst(0.5), 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_switchovers_of_no_time_let_the_server_park(method):
    result = METHODS[method](pair("gated", switchovers=(cp.Deterministic(0), cp.Discrete([0], [1]))))
    assert_holds(result.queue_lengths().pmf([0, 0]), 1 - 0.34)


@pytest.mark.parametrize(
    "seed", [9, 11, 14, 15, 17, 20, 25, 30, *(pytest.param(seed, marks=pytest.mark.study) for seed in (3, 4, 32))]
)
def test_all_methods_agree_on_mixed_models(seed):
    found = mixed_models.answers(seed, ["sparse", "tensor", "analyze", "simulate"])
    assert len(found) > 1
    for one, other in itertools.combinations(found.values(), 2):
        gaps = mixed_models.gaps(one, other)
        assert len(gaps) > 10
        assert max(gaps.values()) <= 1, gaps


def test_a_rare_large_batch_is_within_the_error():
    model = cp.Model([queue(cp.Batch(0.2, [1, 300], [1 - 1e-7, 1e-7]))])
    expected = cp.analyze(model).queue_lengths().marginal(0)
    found = cp.solve(model, 1e-4).queue_lengths().marginal(0)
    assert_holds(found.mean(), expected.mean(), 1e-9)
    assert_holds(found.variance(), expected.variance(), 1e-9)
    cut = cp.solve(model, truncation=cp.Truncation([20])).queue_lengths().mean()[0]
    assert (cut.low, cut.high) == (0, np.inf)  # no large batch fits, so nothing is known
