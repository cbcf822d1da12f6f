"""Searches and sweeps by simulation: common random numbers, brief runs, tails, and a winner that owes nothing to luck.

The M/M/1 queue with services of mean 1 has the mean wait ρ/(1 − ρ), and P(W > x) = ρ exp(−(1 − ρ)x).
"""

import math

import numpy as np
import pytest
from scipy import optimize

import ctmc_polling as cp
from ctmc_polling.results.status import OK
from ctmc_polling.searches import probes
from ctmc_polling.searches.probes import Findings, Probe
from ctmc_polling.sweeps.points import Row
from tests.support.models import queue

pytestmark = pytest.mark.slow

MM1 = cp.Model([queue(0.5)])
LOADS = {"load": cp.Between(0.1, 0.95)}


def percentile(load, beyond=0.01):
    return math.log(load / beyond) / (1 - load)


@pytest.fixture
def runs(monkeypatch):
    """The simulations of a search."""
    made, result_of = [], probes.result_of
    monkeypatch.setattr(probes, "result_of", lambda *given: made.append(result_of(*given)) or made[-1])
    monkeypatch.setattr("ctmc_polling.searches.cache.SECONDS_ALONE", math.inf)
    return made


@pytest.fixture
def pure_noise(monkeypatch):
    """In place of a run, the mean wait with normal noise that no two points share. That is the worst for a search."""

    def outcome(probe, model, memory):
        load = model.queues[0].arrival_rate
        noise = np.random.default_rng([probe.seed, round(1e12 * load), round(1e6 * probe.tol)]).standard_normal()
        wait = load / (1 - load)
        found = wait * (1 + probe.tol * noise / 1.96), wait * probe.tol
        return [Row(Findings([found], reached=probe.tol), OK, "simulate")]

    monkeypatch.setattr(Probe, "outcome", outcome)
    monkeypatch.setattr("ctmc_polling.searches.cache.SECONDS_ALONE", math.inf)


def test_common_random_numbers_make_a_curve_smoother():
    loads = np.linspace(0.6, 0.61, 6)
    table = cp.sweep(MM1, {"load": loads}, method="simulate", tol=0.05, quantiles=0.99, workers=1)
    apart = [cp.simulate(cp.Model([queue(load)]), seed, precision=0.05) for seed, load in enumerate(loads)]
    exact = np.array(list(map(percentile, loads)))
    common = np.diff([row["wait_p99"] for row in table.rows] - exact)
    independent = np.diff([float(run.waiting_time(0).icdf(0.99)) for run in apart] - exact)
    assert np.linalg.norm(common) < np.linalg.norm(independent) / 2


def test_only_a_point_that_can_win_gets_a_long_run(runs):
    best = cp.optimize(MM1, {"load": [0.3, 0.5, 0.6, 0.7]}, "Q1.mean_wait", method="simulate", tol=0.01)
    *brief, last = runs
    assert (best.values, len(brief), last.model) == ({"load": 0.3}, 4, best.model)
    assert max(run.customers for run in brief) < last.customers / 1.5
    assert {run.seed for run in brief} == {0} != {last.seed}
    assert abs(best.cost - 3 / 7) <= 2 * best.cost.error <= 0.02 * 3 / 7
    assert best.result.waiting_time(0).mean() == best.cost


def test_the_most_load_under_a_percentile_takes_few_runs(runs):
    best = cp.optimize(MM1, LOADS, {"load": -1}, {"Q1.wait_p99": 15}, method="simulate", tol=0.01)
    most = optimize.brentq(lambda load: percentile(load) - 15, 0.1, 0.9)
    assert 0.96 * most < best.values["load"] <= most
    assert len(runs) <= 8


def test_a_limit_that_never_binds_leaves_the_end_of_the_interval():
    best = cp.optimize(MM1, {"load": cp.Between(0.1, 0.6)}, {"load": -1}, {"Q1.mean_wait": 9}, method="simulate")
    assert best.values == {"load": 0.6}


@pytest.mark.study
def test_a_run_is_lengthened_for_a_loss_that_is_limited(runs):
    """The M/M/1/K queue loses the share (1 − ρ)ρ^K / (1 − ρ^(K+1)), here 0.00098."""
    model = cp.Model([queue(0.5, capacity=9)])
    for limit in (0.5, 0.002):
        best = cp.optimize(model, {"load": [0.5]}, {"load": -1}, {"Q1.loss_probability": limit}, method="simulate")
    (row,) = best.history.rows
    assert abs(row["Q1.loss_probability"] - 1 / 1023) <= 2 * row["Q1.loss_probability_error"] <= 2 * 0.08 * 0.002
    assert runs[-1].customers > 2 * runs[1].customers


def test_a_limit_is_not_met_by_luck(pure_noise):
    """All 60 points lie just beyond the limit. In one run each, one of them would seem to meet it 3 times in 4."""
    vary = {"load": [0.3] + [0.5 + 1e-9 * k for k in range(1, 61)]}
    arguments = MM1, vary, {"load": -1}, {"Q1.mean_wait": 1}
    found = [cp.optimize(*arguments, method="simulate", tol=0.1, seed=seed).values["load"] for seed in range(10)]
    assert sum(load > 0.5 for load in found) <= 2


@pytest.mark.parametrize("tol", [0.02, 0.001])
def test_a_limit_on_an_interval_is_reached_from_within(pure_noise, tol):
    arguments = MM1, LOADS, {"load": -1}, {"Q1.mean_wait": 4}
    loads = np.array([cp.optimize(*arguments, method="simulate", tol=tol, seed=s).values["load"] for s in range(10)])
    assert (loads > 0.8).sum() <= 1
    assert loads.min() > 0.8 * (1 - 2 * tol)


@pytest.mark.study
def test_an_optimum_inside_an_interval_is_found_through_noise():
    """With the arrival rate 1/2, the cost μ + W = μ + 1 / (μ(2μ − 1)) has its least value on a flat floor."""
    vary, weights = {"Q1.service.rate": cp.Between(0.8, 3)}, {"Q1.service.rate": 1, "Q1.mean_wait": 1}
    best = cp.optimize(MM1, vary, weights, method="simulate", tol=0.05)
    least = optimize.minimize_scalar(lambda rate: rate + 1 / (rate * (2 * rate - 1)), bounds=(0.8, 3)).fun
    rate = best.values["Q1.service.rate"]
    assert rate + 1 / (rate * (2 * rate - 1)) < 1.01 * least
    assert abs(best.cost - rate - 1 / (rate * (2 * rate - 1))) <= 2 * best.cost.error


def test_a_run_is_lengthened_for_its_quantiles():
    plain, longer = (cp.simulate(MM1, 1, precision=0.01, quantiles=levels) for levels in ((), 0.999))
    rough, sharp = (run.waiting_time(0).icdf(0.999) for run in (plain, longer))
    assert abs(sharp - percentile(0.5, 0.001)) <= 2 * sharp.error
    assert sharp.error <= 0.04 * sharp < rough.error


@pytest.mark.study
def test_a_quantile_that_cannot_get_sharp_ends_the_run_with_its_interval():
    """A billionth of the waits lie beyond it."""
    far = cp.simulate(MM1, 1, precision=0.2, quantiles=1 - 1e-9).waiting_time(0).icdf(1 - 1e-9)
    assert far.low < percentile(0.5, 1e-9) < far.high == math.inf


@pytest.mark.parametrize("call", [cp.simulate, cp.evaluate])
def test_a_quantile_is_a_probability(call):
    with pytest.raises(cp.ModelError, match="between 0 and 1"):
        call(MM1, quantiles=[99])
