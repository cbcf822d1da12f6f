"""Derivatives of the means."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given

import ctmc_polling as cp
from ctmc_polling.model.parameters import parameters, shifted
from tests import closed_forms, strategies
from tests.models import column, exp, pair, queue


def derivatives(solution, measure):
    table = solution.sensitivity().to_pandas()
    return table.pivot(index="parameter", columns="queue", values=measure)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_vacation_queue(tol):
    """E W = λb² / (1 − λb) + v, and E N = λ (E W + b)."""
    rate, b, v = 0.4, 2.0, 0.5
    model = cp.Model([queue(rate, b, switchover=cp.Exponential(rate=1 / v))])
    rows = pickle.loads(pickle.dumps(cp.solve(model, tol))).sensitivity().to_dict()["derivatives"]
    assert [row["parameter"] for row in rows] == ["Q1.arrival_rate", "Q1.service.mean", "Q1.switchover.rate"]
    idle = 1 - rate * b
    waits = [b**2 / idle**2, 1 / idle**2 - 1, -(v**2)]
    lengths = [b / idle**2 + v, rate / idle**2, -rate * v**2]
    for row, wait, length in zip(rows, waits, lengths, strict=True):
        assert abs(row["d_mean_wait"] - wait) <= min(row["d_mean_wait_error"], 1e4 * tol)
        assert abs(row["d_mean_length"] - length) <= min(row["d_mean_length_error"], 1e4 * tol)


def difference(function, model, parameter, step=1e-5):
    step *= parameter.scale
    below, above = (np.array(function(shifted(model, parameter, sign * step))) for sign in (-1, 1))
    return (above - below) / (2 * step)


def test_residing_queues_on_the_multilevel_hierarchy():
    model = cp.Model([queue(0.4, 1.0, cp.Residing(exp(2.0)), 0.3), queue(0.5, 0.5, cp.Residing(exp(1.5)))])
    solution = cp.solve(model, tol=1e-11)
    assert solution.solver.method == "multilevel"
    found = derivatives(solution, "d_mean_length")
    assert len(found) == 7
    for parameter in parameters(model):
        expected = difference(lambda m: [closed_forms.residing_mean(m, i) for i in range(2)], model, parameter, 1e-6)
        np.testing.assert_allclose(found.loc[parameter.name], expected, rtol=0, atol=1e-6)


def test_probabilities_obey_the_conservation_law():
    model = pair(cp.BinomialGated(0.6), cp.BinomialExhaustive(0.7))
    found, loads = derivatives(cp.solve(model, tol=1e-10), "d_mean_wait"), np.array([0.24, 0.1])
    cycle = 0.75 / 0.66
    assert found.loc["Q1.discipline.p"] @ loads == pytest.approx(-0.24 * cycle / 0.6**2, abs=1e-6)
    assert found.loc["Q2.discipline.p"] @ loads == pytest.approx(-0.1 * 0.9 * cycle / 0.7**2, abs=1e-6)


@given(strategies.models(sizes=(1, 2)))
def test_every_parameter_against_solves_to_each_side(model):
    model = cp.Model([dataclasses.replace(q, capacity=q.capacity or 3) for q in model.queues], model.route)
    solution = cp.solve(model, tol=1e-12)
    found = [derivatives(solution, measure) for measure in ("d_mean_length", "d_mean_wait")]

    def means(model):
        summary = cp.solve(model, tol=1e-12).summary()
        return column(summary, "mean_length"), column(summary, "mean_wait")

    for parameter in parameters(model):
        expected = difference(means, model, parameter, 1e-4)
        np.testing.assert_allclose([each.loc[parameter.name] for each in found], expected, rtol=1e-6, atol=1e-7)


def test_a_derivative_that_the_chain_cannot_give_is_missing():
    model = cp.Model([queue(0.3, 1.0, cp.Bernoulli(1.0), 0.5), queue(0, cp.TwoMoment(1, 1), "gated")])
    rows = {(row["parameter"], row["queue"]): row for row in cp.solve(model).sensitivity().to_dict()["derivatives"]}
    for name in ("Q1.discipline.p", "Q2.arrival_rate", "Q2.service.scv"):
        assert rows[name, "Q1"]["d_mean_length"] is None
    assert rows["Q1.switchover.mean", "Q1"]["d_mean_wait"] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("mean", [1e-4, 1e-7])
def test_by_a_switchover_that_is_nearly_zero(mean):
    """The conservation law gives Σ ρᵢ dWᵢ: 3ρ/4 for the residual switchover, and the rest from the cycle."""
    solution = cp.solve(cp.Model([queue(rate, 1.0, "gated", mean) for rate in (0.3, 0.2)]), tol=1e-10)
    found, error = (
        derivatives(solution, name).loc["Q2.switchover.mean"] for name in ("d_mean_wait", "d_mean_wait_error")
    )
    expected = 0.5 * 0.75 + (0.5**2 + 0.3**2 + 0.2**2) / (2 * 0.5)
    assert abs(found @ [0.3, 0.2] - expected) <= min(error @ [0.3, 0.2], 1e-3)
