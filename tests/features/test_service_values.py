"""Slots, budgets, actuated visits, batch service, classes and finite sources, against what is known of them."""

import dataclasses
import itertools
import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.embedded.times import budgets
from ctmc_polling.model import scope
from tests.support import mixed_models, service_models
from tests.support.models import exp, queue
from tests.support.reference import SERVICE

pytestmark = pytest.mark.slow

FIXED = cp.Deterministic
METHODS = {
    "sparse": (scope.SPARSE_CHAIN, lambda model: cp.solve(model, 1e-8, solver="sparse")),
    "tensor": (scope.EMBEDDED_CHAIN, lambda model: cp.solve(model, 1e-4, solver="tensor")),
    "simulate": (scope.SIMULATOR, lambda model: cp.simulate(model, 0, precision=0.01)),
}
STEADY = {name: cp.model_from_dict(case["model"]) for name, case in SERVICE.items() if "times" not in case}


def embedded(queues, tol=1e-5, **more):
    return cp.solve(cp.Model(queues, **more), tol, solver="tensor")


def assert_near(figure, expected, within=1e-12):
    """Within its own error, and a relative one of the expected value."""
    assert (np.abs(figure - np.asarray(expected)) <= figure.error_at(0.9999) + within * np.abs(expected)).all(), figure


def waits(result):
    return result.summary().columns["mean_wait"]


def assert_same(one, other):
    assert (np.abs(one - other) <= one.error + other.error + 1e-12).all(), (one, other)


@pytest.mark.parametrize(
    ("name", "method"), [(name, each) for name in STEADY for each in METHODS if METHODS[each][0].takes(STEADY[name])]
)
def test_the_reference_values(name, method):
    case, result = SERVICE[name], METHODS[method][1](STEADY[name])
    if "mean_lengths" in case:
        assert_near(result.queue_lengths().mean(), case["mean_lengths"], case["within"])
        assert_near(result.queue_lengths().pmf([0, 0]), case["empty"], case["within"])
        return
    expected = case["mean_waits"]
    for row, value in expected.items() if isinstance(expected, dict) else enumerate(expected):
        assert_near(result.waiting_time(row).mean(), value, case["within"])


def test_the_reference_rush_hour():
    case = SERVICE["rush hour"]
    model = cp.model_from_dict(case["model"])
    for more in ({}, {"method": "simulate", "seed": 0, "precision": 0.03}):
        assert_near(
            cp.transient(model, case["times"], profile=case["profile"], **more).mean(), case["mean_lengths"], 1e-9
        )


@pytest.mark.parametrize("slot", [1, 0.1])
def test_a_tdma_frame(slot):
    """Each of M stations owns a slot. With Bernoulli arrivals a wait is (M − 1) / 2(1 − ρ) slots on average."""
    station = queue(cp.PerSlot([0.8, 0.2]), FIXED(slot), cp.Residing(FIXED(slot)))
    assert_near(waits(embedded([station] * 3, slot=slot)), slot * 2 / (2 * 0.4))


@pytest.mark.parametrize("chance", [0.2, 0.7])
def test_the_wait_in_a_geometric_queue_is_a_staircase(chance):
    """In Geo/Geo/1, P(W > k slots) = σ·(q / p̄)ᵏ with σ = p·q / (p̄·μ), for arrivals p and services μ = 1 − q."""
    rate = chance + 0.15
    wait = embedded(
        [queue(cp.PerSlot([1 - chance, chance]), cp.Geometric(1 / rate), "exhaustive")], slot=1
    ).waiting_time(0)
    fall = (1 - rate) / (1 - chance)
    first = chance * fall / rate
    assert_near(wait.ccdf([0, 0.9, 1, 4.5]), first * fall ** np.array([0, 0, 1, 4]))
    assert wait.icdf(0.99) == math.ceil(math.log(0.01 / first, fall))
    assert wait.icdf(0.99).error == 0
    with pytest.raises(cp.UnsupportedError, match="no density"):
        wait.pdf(1)


def test_a_place_that_a_service_frees_is_open_at_the_same_boundary():
    """With one place and services of two slots, only those who come after the first slot are lost: p of 1 + p."""
    result = embedded([queue(cp.PerSlot([0.4, 0.6]), FIXED(2), "exhaustive", capacity=1)], slot=1)
    assert_near(result.summary().columns["loss_probability"], 0.6 / 1.6)


def test_ever_shorter_slots_approach_continuous_time():
    queues = [queue(0.2, FIXED(1), cp.KLimited(2), FIXED(1)), queue(0.1, FIXED(2), cp.Actuated(1, 4), FIXED(1))]
    limit = waits(embedded(queues))
    gaps = np.array([np.abs(waits(embedded(queues, slot=slot)) - limit) for slot in (1, 0.25, 0.0625)])
    assert gaps[1:] / gaps[:-1] == pytest.approx(np.full((2, 2), 0.25), abs=0.05)


@pytest.mark.parametrize(
    ("special", "plain"),
    [
        ({"service_batch": 1}, {}),
        ({"discipline": cp.WorkLimited(math.inf)}, {"discipline": "exhaustive"}),
        ({"discipline": cp.WorkLimited(math.inf, gated=True)}, {"discipline": "gated"}),
        ({"discipline": cp.DeficitRoundRobin(math.inf)}, {"discipline": "exhaustive"}),
        ({"discipline": cp.WorkLimited(0.9)}, {"discipline": cp.KLimited(3)}),
        ({"discipline": cp.WorkLimited(1.1, gated=True)}, {"discipline": cp.KLimited(3, gated=True)}),
        ({"discipline": cp.DeficitRoundRobin(0.6)}, {"discipline": cp.KLimited(2)}),
        ({"discipline": cp.Actuated(0, 0.7)}, {"discipline": cp.KLimited(3)}),
        ({"classes": [cp.CustomerClass("all", 0.6, FIXED(0.3))], "arrival_rate": None, "service": None}, {}),
    ],
)
def test_what_reduces_to_a_plain_model(special, plain):
    own, other = queue(0.6, FIXED(0.3), cp.KLimited(2), 0.2), queue(0.2, 1, cp.KLimited(2), 0.2)
    one, two = (embedded([dataclasses.replace(own, **each), other], 1e-4) for each in (special, plain))
    assert_same(waits(one)[:2], waits(two))


def test_a_budget_that_is_never_reached_keeps_the_whole_wait():
    sizes = cp.Discrete([1, 3], [0.7, 0.3])
    expected = cp.analyze(cp.Model([queue(0.05, sizes, "gated", 0.5)] * 2)).waiting_time(0)
    wait = embedded([queue(0.05, sizes, cp.WorkLimited(40, gated=True), 0.5)] * 2, 1e-4).waiting_time(0)
    assert_same(wait.moment(2), expected.moment(2))


def test_a_budget_that_is_hardly_ever_reached_keeps_an_honest_error():
    queues = [queue(0.03, cp.Discrete([0.5, 4.7, 12.1], [0.6, 0.3, 0.1]), "gated", FIXED(5))] * 4
    wide = [dataclasses.replace(each, discipline=cp.WorkLimited(150, gated=True)) for each in queues]
    assert_near(waits(embedded(wide, 1e-4)), waits(cp.analyze(cp.Model(queues))))


def test_credits_beside_a_geometric_service_conserve_work():
    """Without switchovers, a lone queue is served as if it had no quantum: the wait is that of Geo/Geo/1."""
    flow = queue(cp.PerSlot([0.8, 0.2]), cp.Geometric(1.5), cp.DeficitRoundRobin(2))
    assert_near(waits(embedded([flow], 1e-4, slot=1)), 0.2 * (3 - 1.5) / 2 / (1 - 0.3))


def test_a_gap_holds_the_server():
    """A single road, with a gap g as long as the minimum. With services that take next to no time, a visit lasts
    until a gap between Poisson arrivals first exceeds g, which takes (exp(λg) − 1) / λ on average (Adams)."""
    road = queue(0.4, FIXED(1e-3), cp.Actuated(2, math.inf, 2), FIXED(1), capacity=4)
    assert_near(embedded([road], 1e-3).visit_time(0).mean(), math.expm1(0.8) / 0.4, 1e-6)


def test_reduced_credits_give_what_the_exact_ones_do(monkeypatch):
    flows = [
        queue(0.008, cp.Discrete([7, 45, 61], [0.5, 0.3, 0.2]), cp.DeficitRoundRobin(40), FIXED(5), capacity=4)
    ] * 2
    reduced = waits(embedded(flows, 1e-3))
    monkeypatch.setattr(budgets, "FEW_CREDITS", 200)
    budgets.budget_of.cache_clear()
    exact = waits(embedded(flows, 1e-4))
    budgets.budget_of.cache_clear()
    assert 0 < abs(reduced[0] - exact[0]) <= reduced.error[0] + exact.error[0]


def test_a_wait_under_deficit_round_robin_has_the_tail_of_a_small_exact_chain():
    """The values are from a chain of 21 states, with the length and the credit at each boundary, written apart."""
    wait = embedded([queue(0.15, FIXED(2), cp.DeficitRoundRobin(1), FIXED(1), capacity=5)], 1e-4, slot=1).waiting_time(
        0
    )
    assert_near(wait.ccdf([2, 6]), [0.492714, 0.190755], 3e-6)


@pytest.mark.study
@pytest.mark.parametrize(
    ("service", "rule"),
    [(cp.Discrete([1, 3], [0.5, 0.5]), cp.DeficitRoundRobin(2)), (FIXED(2), cp.TimeLimited(exp(2)))],
)
def test_a_wait_feels_how_long_a_begun_service_keeps_the_server_elsewhere(service, rule):
    """The area under its tail is its mean, which Little's law gives without following anyone."""
    result = embedded([queue(0.12, service, rule, FIXED(1), capacity=3)] * 2, 1e-3)
    times = np.linspace(0, 40, 321)
    tails, _ = result.waiting_time(0).ccdf(times, error=True)
    assert np.trapezoid(tails, times) == pytest.approx(float(waits(result)[0]), rel=1e-3)


@pytest.mark.parametrize(("seed", "exact"), [(80, "analyze"), (162, "sparse"), (183, "sparse")])
def test_errors_count_what_two_levels_both_leave_out(seed, exact):
    """With one queue, the means hardly change from level to level."""
    found = mixed_models.answers(seed, ["tensor", exact], service_models.drawn)
    assert max(mixed_models.gaps(found["tensor"], found[exact]).values()) <= 1


def test_classes_wait_as_cobham_says():
    classes = [cp.CustomerClass("high", 0.1, FIXED(1)), cp.CustomerClass("low", 0.05, cp.Uniform(1, 3))]
    result = embedded([cp.Queue(name="A", classes=classes, discipline="exhaustive")], 1e-4)
    rest = (0.1 + 0.05 * 13 / 3) / 2
    high, low = rest / 0.9, rest / 0.9 / 0.8
    assert_near(waits(result), [(2 * high + low) / 3, high, low])
    assert_near(result.waiting_time("A.low").lst(1e-4), 1 - 1e-4 * low, 1e-8)
    assert_near(result.waiting_time("A.high").ccdf(0), 0.2)


def test_one_source_never_meets_another():
    """After its service the server comes back every 2 time units, and the source sends after an exponential time."""
    result = embedded([queue(cp.FiniteSource(1, 0.5), FIXED(1), "gated", FIXED(2))])
    assert_near(waits(result), 2 / -math.expm1(-1) - 2)


@pytest.mark.parametrize("name", ["slots", "classes", "deficit round robin"])
def test_a_saved_solution_opens(name, tmp_path):
    solution = cp.solve(STEADY[name], 1e-2, solver="tensor")
    solution.save(tmp_path / "solution.npz")
    assert waits(cp.load_solution(tmp_path / "solution.npz")) == pytest.approx(waits(solution), rel=1e-10)


@pytest.mark.parametrize("seed", [7, 10, 15, 21, 42])
def test_all_methods_agree_on_mixed_models(seed):
    found = mixed_models.answers(seed, ["sparse", "tensor", "analyze", "simulate"], service_models.drawn)
    assert len(found) > 1
    for one, other in itertools.combinations(found.values(), 2):
        assert {name: gap for name, gap in mixed_models.gaps(one, other).items() if gap > 1} == {}
