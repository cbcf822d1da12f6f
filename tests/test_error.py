"""The reported error is never below the true one, and what cannot be solved is refused."""

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.markov import methods
from tests import closed_forms, honesty
from tests.models import exp, pair, queue


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("kind", range(len(honesty.ALL)), ids=honesty.ALL)
def test_random_models(kind, tol):
    checked = 0
    for seed in range(kind, 1500, len(honesty.ALL)):
        try:
            solution = cp.solve(honesty.random_model(seed, honesty.ALL), tol, max_memory="20 MB")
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


def test_two_speeds_do_not_fool_the_iteration():
    stay = cp.Residing(cp.Exponential(rate=50))
    model = cp.Model([queue(45.0, 0.01, stay), queue(0.0045, 100.0, stay)])
    solution = cp.solve(model, tol=1e-4)
    assert solution.solver.method == "multilevel"
    assert honesty.closed_form_errors(solution)["residing means"] <= solution.error.estimate


def test_a_solver_that_stalls_raises(monkeypatch):
    monkeypatch.setattr(methods, "RESTART", 1)
    monkeypatch.setattr(methods, "LONG_RESTART", 1)
    monkeypatch.setattr(methods.Hierarchy, "improve", lambda *_: None)
    monkeypatch.setattr("ctmc_polling.markov.hierarchy.OVER_CORRECTION", 0.0)
    monkeypatch.setattr("ctmc_polling.markov.equilibrium.lu_fits", lambda *_: False)
    with pytest.raises(cp.ConvergenceError, match="stalled"):
        cp.solve(cp.Model([queue(0.45, 1.0, cp.Residing(exp(1.0)))] * 2), truncation=cp.Truncation([150, 150]))


@pytest.mark.parametrize("discipline", ["exhaustive", cp.KLimited(1)])
def test_twelve_busy_queues_are_refused(discipline):
    with pytest.raises(cp.TooLargeError, match=r"needs about .* states .* What would help"):
        cp.solve(cp.Model([queue(0.95 / 12, 1.0, discipline, 0.01)] * 12))


def test_max_memory_is_kept():
    with pytest.raises(cp.TooLargeError, match="max_memory allows 2 MB"):
        cp.solve(cp.Model([queue(0.45, 1.0, "gated", 0.5)] * 2), max_memory="2MB")


@pytest.mark.parametrize(
    "settings", [{"tol": 0}, {"tol": float("nan")}, {"tol": 1}, {"max_memory": "lots"}, {"max_memory": -1}]
)
def test_bad_settings(settings):
    with pytest.raises(cp.ModelError, match=next(iter(settings))):
        cp.solve(pair("gated"), **settings)
