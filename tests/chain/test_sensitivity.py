"""Derivatives of the means."""

import dataclasses
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given

import ctmc_polling as cp
from ctmc_polling.model.varying.parameters import parameters, shifted
from tests.support import closed_forms, strategies
from tests.support.models import column, exp, pair, queue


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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.study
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


def rows_of(solution):
    return {(row["parameter"], row["queue"]): row for row in solution.sensitivity().to_dict()["derivatives"]}


def assert_within_error(row, measure, expected, largest_error):
    assert abs(row[measure] - expected) <= row[f"{measure}_error"] <= largest_error


@pytest.mark.slow
@pytest.mark.parametrize("scv", [1, 1.000001, 0.5, 0.5000001, 1 / 3, 0.333, 0.33333, 0.25, 0.1, 0.7])
def test_by_scv_where_the_fit_changes_its_phases(scv):
    """E W = λb² (1 + scv) / (2 (1 − λb)) + v (1 + its scv) / 2."""
    model = cp.Model([queue(0.4, cp.TwoMoment(1.5, scv), switchover=cp.TwoMoment(0.6, scv))])
    rows = rows_of(cp.solve(model, tol=1e-10))
    assert_within_error(rows["Q1.service.scv", "Q1"], "d_mean_wait", 0.4 * 1.5**2 / 0.8, 1e-4)
    assert_within_error(rows["Q1.switchover.scv", "Q1"], "d_mean_length", 0.4 * 0.3, 1e-4)


@pytest.mark.parametrize("scv", [0.5, 0.49999, 0.50001])
def test_the_error_at_a_kink_covers_both_sides(scv):
    """In M/G/1/2, with a = E exp(−λB), the lengths 0, 1 and 2 have chances in the ratio a : 1 − a : a + ρ − 1."""

    def mean_length(scv):
        stages = mpmath.ceil(1 / scv)
        shorter = (stages * scv - mpmath.sqrt(stages * (1 + scv - stages * scv))) / (1 + scv)
        stage = (stages - shorter) / (stages - shorter + 2)
        none = stage**stages * (1 - shorter + shorter / stage)
        return (1 - none + 2 * (none + 1)) / (none + 2)

    with mpmath.workdps(60):
        point, step = mpmath.mpf(scv), mpmath.mpf(10) ** -30
        sides = [float((mean_length(point + h) - mean_length(point)) / h) for h in (-step, step)]
    row = rows_of(cp.solve(cp.Model([queue(2.0, cp.TwoMoment(1, scv), capacity=2)])))["Q1.service.scv", "Q1"]
    for side in sides:
        assert_within_error(row, "d_mean_length", side, abs(sides[1] - sides[0]) / 2 + 1e-4)


def test_at_the_end_of_a_range_the_derivative_is_one_sided():
    """A vacation that follows a service, with probability 1 − p, counts as service in M/G/1 with vacations."""
    rows = rows_of(cp.solve(cp.Model([queue(0.3, 1.0, cp.Bernoulli(1.0), 0.5)]), tol=1e-10))

    def mean_wait(p):
        first, second = 1 + (1 - p) * 0.5, 2 + (1 - p) * (2 * 0.5 + 2 * 0.5**2)
        return 0.3 * second / (2 * (1 - 0.3 * first)) + 0.5

    assert_within_error(rows["Q1.discipline.p", "Q1"], "d_mean_wait", float(mpmath.diff(mean_wait, 1)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("service", [1.0, 10.0])
def test_by_an_arrival_rate_of_zero(service):
    """The long service takes the other queue far beyond its cap. `analyze` has no caps."""

    def model(rate):
        return cp.Model([queue(0.3, 1.0, "gated", 0.5), queue(rate, service, "gated")])

    step = 1e-8
    expected = (
        cp.analyze(model(2 * step)).waiting_time(0).mean() - cp.analyze(model(step)).waiting_time(0).mean()
    ) / step
    rows = rows_of(cp.solve(model(0.0), tol=1e-8))
    assert_within_error(rows["Q2.arrival_rate", "Q1"], "d_mean_wait", expected, 5e-3 * expected)
    assert rows["Q2.arrival_rate", "Q2"]["d_mean_wait"] is None


def test_a_derivative_that_cannot_be_found_is_missing_with_its_reason():
    model = cp.Model([queue(0.3, 1.0, "gated", 0.5), queue(0.0, 1e4, "gated")])
    table = cp.solve(model).sensitivity()
    assert "none by Q2.arrival_rate, since it still moves with caps" in repr(table)
    missing = {row["parameter"] for row in table.to_dict()["derivatives"] if row["d_mean_length"] is None}
    assert missing == {"Q2.arrival_rate"}


@pytest.mark.parametrize("exit_rate", [0.0, 1e-7])
def test_by_the_diagonal_of_a_phase_that_hardly_ends(exit_rate):
    """In M/G/1/1 the mean length is ρ / (1 + ρ). With the diagonal −d, E B = (1 + 2/3) / d."""
    d = 2 + exit_rate
    model = cp.Model([queue(1.0, cp.PhaseType([1, 0], [[-d, 2], [0, -3]]), capacity=1)])
    load = 5 / 3 / d
    row = rows_of(cp.solve(model))["Q1.service.generator[0][0]", "Q1"]
    assert_within_error(row, "d_mean_length", load / d / (1 + load) ** 2, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "capacity"), [(2.0, 8), (2.0, 20), (5.0, 25)])
def test_saturated_queues_that_rarely_let_the_server_go(rate, capacity):
    model = cp.Model([queue(rate, 1.0, switchover=0.1, capacity=capacity)] * 2)
    rows = rows_of(cp.solve(model))

    def lengths(model):
        chain = cp.build_chain(model)
        return cp.markov.stationary(chain.generator, tol=1e-13) @ chain.queue_lengths

    for parameter in parameters(model)[:3]:
        for name, expected in zip(model.names, difference(lengths, model, parameter, 1e-6), strict=True):
            row = rows[parameter.name, name]
            assert abs(row["d_mean_length"] - expected) <= row["d_mean_length_error"] + 1e-6
            assert row["d_mean_length_error"] <= 2e-4 * (abs(expected) + capacity / parameter.value)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [1e-4, 1e-7])
def test_by_a_switchover_that_is_nearly_zero(mean):
    """The conservation law gives Σ ρᵢ dWᵢ: 3ρ/4 for the residual switchover, and the rest from the cycle."""
    solution = cp.solve(cp.Model([queue(rate, 1.0, "gated", mean) for rate in (0.3, 0.2)]), tol=1e-10)
    found, error = (
        derivatives(solution, name).loc["Q2.switchover.mean"] for name in ("d_mean_wait", "d_mean_wait_error")
    )
    expected = 0.5 * 0.75 + (0.5**2 + 0.3**2 + 0.2**2) / (2 * 0.5)
    assert abs(found @ [0.3, 0.2] - expected) <= min(error @ [0.3, 0.2], 1e-3)


@pytest.mark.parametrize("rare", [2e-16, 1e-14, 1e-12, 1e-11])
def test_a_probability_within_rounding_of_one_costs_no_other_derivative(rare):
    service = cp.Hyperexponential([1 - rare, rare], [1, 0.5])
    rows = cp.solve(cp.Model([queue(0.5, service)]), 1e-10).sensitivity().to_dict()["derivatives"]
    assert rows[0]["d_mean_length"] == pytest.approx(4, rel=1e-6)
