"""The reported error is never below the true one, and what cannot be solved is refused."""

import contextlib

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.chain.truncation.accuracy import solver_of
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.multilevel import solver
from tests.support import closed_forms
from tests.support.models import exp, pair, queue
from validation import honesty, iteration


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("kind", range(len(honesty.ALL)), ids=honesty.ALL)
def test_random_models(kind):
    tol = 1e-4 if kind % 2 else 1e-8
    checked = 0
    for seed in range(kind, 1500, len(honesty.ALL)):
        try:
            solution = cp.solve(honesty.random_model(seed, honesty.ALL), tol, max_memory="20 MB", solver="sparse")
        except cp.TooLargeError:
            continue
        assert max(honesty.true_errors(solution, tol, 1e9).values()) <= solution.error.estimate <= tol, seed
        if (checked := checked + 1) == 3:
            return
    pytest.fail("too few models were small enough")


@pytest.mark.parametrize("cap", [0, 1, 2, 5, 20, 80, 400])
@pytest.mark.parametrize(("load", "vacation"), [(0.01, None), (0.5, 0.1), (0.99, None), (0.9, 50.0)])
def test_truncation_by_hand_reports_its_error_however_large(load, vacation, cap):
    solution = cp.solve(cp.Model([queue(load, switchover=vacation)]), 1e-12, cp.Truncation([cap]))
    true_mean = load / (1 - load) + load * (vacation or 0)
    found = solution.queue_lengths().to_array()
    variation = np.maximum(found - closed_forms.vacation_pmf(load, 1, vacation or 0, len(found)), 0).sum()
    true_error = max(variation, abs(solution.queue_lengths().mean()[0] / true_mean - 1))
    assert true_error <= solution.error.estimate <= max(3000 * true_error, 1e-12) or (
        cap < 3 and true_error <= solution.error.estimate
    )
    assert not solution.error.certified


@pytest.mark.parametrize("truncation", [None, cp.Truncation([25, 18]), cp.Truncation(total=30)])
def test_residing_bound_covers_the_sum_of_the_mean_errors(truncation):
    model = cp.Model([queue(0.3, 1.0, cp.Residing(exp(2.0)), 0.3), queue(0.2, 0.5, cp.Residing(exp(1.0)))])
    solution = cp.solve(model, 1e-9, truncation)
    missing = sum(closed_forms.residing_mean(model, i) for i in range(2)) - solution.queue_lengths().mean().sum()
    assert solution.error.certified
    assert 0 < missing <= solution.error.estimate <= max(10 * missing, 1e-9)


def test_residing_beside_a_capacity_is_certified():
    model = cp.Model([queue(0.2, 1.0, cp.Residing(cp.Erlang(2, 2.0)), 0.3), queue(0.4, 1.0, "gated", capacity=5)])
    solution = cp.solve(model, 1e-5)
    assert solution.error.certified
    assert max(honesty.errors_against(solution, cp.solve(model, 1e-11)).values()) <= solution.error.estimate


def test_a_rare_long_absence_is_not_overlooked():
    """The edge holds 1e-6 of the mass at any small cap, but that mass carries 0.1% of the mean."""
    switchover = cp.Hyperexponential([1 - 1e-9, 1e-9], [1.0, 1e-3])
    solution = cp.solve(cp.Model([queue(0.5, switchover=switchover)]), tol=1e-4)
    first, second = (1 - 1e-9) + 1e-6, 2 * (1 - 1e-9) + 2e-3
    assert abs(solution.queue_lengths().mean()[0] / (1 + 0.5 * second / (2 * first)) - 1) <= solution.error.estimate


@pytest.mark.slow
def test_two_speeds_do_not_fool_the_iteration():
    stay = cp.Residing(cp.Exponential(rate=50))
    model = cp.Model([queue(45.0, 0.01, stay), queue(0.0045, 100.0, stay)])
    solution = cp.solve(model, tol=1e-4)
    assert solution.solver.method == "multilevel"
    assert honesty.closed_form_errors(solution)["residing means"] <= solution.error.estimate


def slowly_modulated(rate, factor, up, down):
    return cp.Map([[-rate - up, up], [down, -factor * rate - down]], [[rate, 0], [0, factor * rate]])


def modulated_pair(switching):
    arrivals = slowly_modulated(0.2, 2.0, switching, 3 * switching)
    second = cp.Queue(arrivals=arrivals, service=exp(1.0), switchover=exp(0.3), discipline="exhaustive")
    return [queue(0.2, 1.0, "gated", 0.3), second]


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize(
    "queues",
    [
        [queue(rate, 1.0, "gated", 1e-7) for rate in (0.3, 0.2)],
        [queue(0.0043, cp.Erlang(2, 41.5), cp.TimeLimited(exp(3.8e-5)), 1.9e-5), queue(0.0446, 4.93, "gated", 1.5e-5)],
        modulated_pair(1e-6),
        modulated_pair(1e-13),
    ],
    ids=["nearly all jumps in the empty system", "a starved queue", "slow phases", "phases lost in rounding"],
)
def test_slow_errors_do_not_hide_from_the_multilevel_method(queues, tol):
    chain = cp.build_chain(cp.Model(queues), cp.Truncation(total=12 if queues[1].arrivals else 18))
    exact, stationary = Gth(chain.generator, None, np.ones_like).pi, solver_of(chain.space)
    stationary._untried = [solver.Multilevel, Gth]
    stationary.refine(tol)
    assert stationary.report.method == "multilevel" or tol < 1e-9
    gaps = (stationary.pi - exact) @ chain.queue_lengths / (exact @ chain.queue_lengths)
    assert max(np.abs(gaps).max(), np.abs(stationary.pi - exact).sum()) <= stationary.report.error + 1e-14


def test_a_solver_that_stalls_raises(monkeypatch):
    monkeypatch.setattr(solver, "RESTART", 1)
    monkeypatch.setattr(solver, "LONG_RESTART", 1)
    monkeypatch.setattr(solver.Hierarchy, "improve", lambda *_, **__: None)
    monkeypatch.setattr("ctmc_polling.markov.multilevel.hierarchy.OVER_CORRECTION", 1e-9)
    monkeypatch.setattr("ctmc_polling.markov.stationary_solver._methods_for", lambda *_: [solver.Multilevel])
    with pytest.raises(cp.ConvergenceError, match="stalled"):
        cp.solve(cp.Model([queue(0.45, 1.0, cp.Residing(exp(1.0)))] * 2), truncation=cp.Truncation([150, 150]))


@pytest.mark.parametrize("discipline", ["exhaustive", cp.KLimited(1)])
def test_twelve_busy_queues_are_refused(discipline):
    with pytest.raises(cp.TooLargeError, match=r"needs about .* states .* What would help"):
        cp.solve(cp.Model([queue(0.95 / 12, 1.0, discipline, 0.01)] * 12), solver="sparse")


def test_max_memory_is_kept():
    with pytest.raises(cp.TooLargeError, match="max_memory allows 2 MB"):
        cp.solve(cp.Model([queue(0.45, 1.0, "gated", 0.5)] * 2), max_memory="2MB")


@pytest.mark.parametrize(
    "settings", [{"tol": 0}, {"tol": float("nan")}, {"tol": 1}, {"max_memory": "lots"}, {"max_memory": -1}]
)
def test_bad_settings(settings):
    with pytest.raises(cp.ModelError, match=next(iter(settings))):
        cp.solve(pair("gated"), **settings)


@pytest.mark.parametrize("order", [1, -1])
def test_a_branch_too_rare_to_show_beside_one_is_kept(order):
    """With room for one, a cycle is the wait for an arrival, the rest of the vacation then, and a service."""
    chances, rates = np.array([1 - 1e-18, 1e-18]), np.array([5, 1e-18])
    vacation = cp.Hyperexponential(chances[::order], rates[::order])
    cycle = chances @ (1 / rates) / (chances @ (0.3 / (0.3 + rates))) + 1
    solution = cp.solve(cp.Model([queue(0.3, switchover=vacation, capacity=1)]))
    assert solution.queue_lengths().mean()[0] == pytest.approx(1 - 1 / 0.3 / cycle, rel=1e-12)


def test_a_thousand_queues_are_refused_before_their_modes_are_listed(monkeypatch):
    monkeypatch.delattr("ctmc_polling.chain.entry.compose")
    with pytest.raises(cp.TooLargeError, match="1000 queues"):
        cp.solve(cp.Model([queue(0.0005, switchover=0.5)] * 1000))


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("first", range(0, 20, 10))
def test_other_arrivals_routes_and_capacities(first):
    ratios = []
    for seed in range(first, first + 10):
        with contextlib.suppress(cp.TooLargeError, cp.UnstableError):
            solution = cp.solve(honesty.varied_model(seed), 1e-4, max_memory="20 MB", solver="sparse")
            ratios.append(max(honesty.true_errors(solution, 1e-4, 1e9).values()) / solution.error.estimate)
    assert len(ratios) >= 5
    assert max(ratios) <= 1


def test_customers_who_come_only_when_the_total_is_reached():
    """Q1 is fed almost only during Q2's visits, so the few whom the total turns away would have waited longest."""
    model = cp.Model([queue(cp.ByPosition([1e-9, 1e-2], [1e-9, 1e-9]), 1e-3), queue(0.05, 1.0, "exhaustive", 1e-3)])
    solution = cp.solve(model, 1e-10, cp.Truncation([4, 4], total=4))
    assert max(honesty.errors_against(solution, cp.solve(model, 1e-11)).values()) <= solution.error.estimate / 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4, 6, 10, 92, 146, 188, 297])
def test_the_iteration_error_is_honest_on_stiff_chains(seed):
    outcomes = list(iteration.outcomes(seed))
    assert [ratio is not None for has_grid, _, _, ratio in outcomes if has_grid] == [True] * 3
    assert all(ratio is None or ratio <= 1 for *_, ratio in outcomes)
