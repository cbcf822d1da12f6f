"""Models that must give the same answer, and laws that must agree with each other."""

import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import quad

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability
from tests.support import strategies
from tests.support.models import column, exp, pair, queue

two_queues = strategies.models(sizes=(2,))


def bounded(model, capacity=4):
    return cp.Model([dataclasses.replace(q, capacity=q.capacity or capacity) for q in model.queues], model.route)


def law_of(model):
    return cp.solve(bounded(model), tol=1e-11).queue_lengths().to_array()


def with_first(model, **changes):
    assume(not isinstance(model.queues[0].discipline, cp.GloballyGated) or "discipline" not in changes)
    return cp.Model([dataclasses.replace(model.queues[0], **changes), *model.queues[1:]], model.route)


def assert_same(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("general", "special"),
    [
        (cp.Bernoulli(0), cp.KLimited(1)),
        (cp.Bernoulli(1), cp.Exhaustive()),
        (cp.BinomialGated(1), cp.Gated()),
        (cp.BinomialExhaustive(1), cp.Exhaustive()),
        (cp.BernoulliType(0), cp.Gated()),
        (cp.BernoulliType(1), cp.Exhaustive()),
        (cp.KLimited(4, gated=True), cp.Gated()),
        (cp.KLimited(1, gated=True), cp.KLimited(1)),
    ],
    ids=repr,
)
@given(two_queues)
def test_special_cases_of_disciplines(general, special, model):
    assert_same(law_of(with_first(model, discipline=general)), law_of(with_first(model, discipline=special)))


@pytest.mark.slow
@given(two_queues, strategies.means)
def test_erlang_with_one_stage_is_exponential(model, mean):
    erlang, exponential = (with_first(model, service=law, switchover=law) for law in (cp.Erlang(1, mean), exp(mean)))
    assert_same(law_of(erlang), law_of(exponential))


@pytest.mark.slow
@given(two_queues)
def test_a_table_or_a_matrix_that_goes_in_turn_is_cyclic(model):
    cyclic = law_of(cp.Model(model.queues))
    assert_same(law_of(cp.Model(model.queues, cp.Table(["Q1", 1]))), cyclic)
    assert_same(law_of(cp.Model(model.queues, cp.Random([[0, 1], [1, 0]]))), cyclic)


@pytest.mark.slow
@given(strategies.models(sizes=(2, 3), plain=True))
def test_rotating_the_queues_rotates_the_answer(model):
    model = bounded(model, 3)
    assert_same(law_of(cp.Model([*model.queues[1:], model.queues[0]])), np.moveaxis(law_of(model), 0, -1))


def faster(content, factor):
    if isinstance(content, list):
        return [faster(entry, factor) for entry in content]
    if not isinstance(content, dict):
        return content
    powers = {"mean": -1} | dict.fromkeys(["arrival_rate", "generator", "d0", "d1", "visit", "switchover"], 1)
    return {
        key: faster(value, factor)
        if key not in powers or isinstance(value, dict)
        else (np.array(value) * factor ** powers[key]).tolist()
        for key, value in content.items()
    }


@pytest.mark.slow
@given(two_queues, st.sampled_from([1e-9, 7.0, 1e9]))
def test_scaling_all_rates_leaves_queue_lengths_alone(model, factor):
    assert_same(law_of(cp.model_from_dict(faster(model.to_dict(), factor))), law_of(model))


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_search_and_the_times_do_not_depend_on_the_unit(factor):
    model = pair("gated", cp.KLimited(2))
    plain, scaled = cp.solve(model, 1e-9), cp.solve(cp.model_from_dict(faster(model.to_dict(), factor)), 1e-9)
    np.testing.assert_allclose(scaled.queue_lengths().mean(), plain.queue_lengths().mean(), rtol=2e-9, atol=0)
    assert scaled.waiting_time(1).icdf(0.9) * factor == pytest.approx(plain.waiting_time(1).icdf(0.9), rel=1e-7)


@pytest.mark.slow
@given(strategies.models(sizes=(1, 2)))
def test_littles_law_with_capacities(model):
    solution = cp.solve(bounded(model), tol=1e-11)
    summary, serving = solution.summary(), column(solution.server_time(), "serving")
    for i, each in enumerate(model.queues):
        service = each.service.moment(1)
        assert serving[i] == pytest.approx(
            column(summary, "load")[i] * (1 - column(summary, "loss_probability")[i]), rel=1e-9
        )
        assert solution.sojourn_time(i).mean() * serving[i] / service == pytest.approx(
            column(summary, "mean_length")[i], rel=1e-9
        )
        assert solution.waiting_time(i).mean() == pytest.approx(column(summary, "mean_wait")[i], rel=1e-9, abs=1e-13)


@pytest.mark.slow
@given(strategies.models(sizes=(1, 2), plain=True), st.sampled_from(["exhaustive", "gated"]))
def test_distributional_littles_law(model, discipline):
    model = with_first(model, discipline=discipline, capacity=None)
    try:
        assume(check_stability(model).pressures.max() < 0.5)
    except cp.UnstableError:
        assume(False)
    solution, rate, z = (
        cp.solve(model, tol=1e-9),
        model.queues[0].arrival_rate,
        np.array([0, 0.6, 0.5 + 0.7j]),
    )
    lengths, sojourn = solution.queue_lengths().marginal(0), solution.sojourn_time(0)
    np.testing.assert_allclose(sojourn.lst(rate * (1 - z)), lengths.pgf(z), rtol=0, atol=1e-8)
    assert rate**2 * sojourn.moment(2) == pytest.approx(lengths.moment(2) - lengths.mean(), rel=1e-6)


@pytest.mark.slow
@given(strategies.models(sizes=(1, 2)))
def test_services_start_and_end_as_visits_do(model):
    """Eisenberg's balance: every instant that opens a service or closes a visit also ends one or opens one."""
    first = model.queues[0].discipline
    assume(not isinstance(first, cp.Residing) and not (isinstance(first, cp.TimeLimited) and first.preemptive))
    solution, z = cp.solve(bounded(model), tol=1e-11), [0.4, 0.7][: len(model.queues)]
    pgf = {
        at: solution.queue_lengths(at, 0).pgf(z) for at in ("visit_start", "visit_end", "service_start", "service_end")
    }
    per_visit = (
        column(solution.server_time(), "serving")[0] / model.queues[0].service.moment(1) * solution.cycle_time(0).mean()
    )
    assert pgf["visit_start"] - pgf["visit_end"] == pytest.approx(
        per_visit * (pgf["service_start"] - pgf["service_end"]), abs=1e-10
    )


@pytest.mark.parametrize("discipline", [cp.Residing(exp(1.5)), cp.TimeLimited(exp(1.5))], ids=repr)
def test_a_resumed_service_is_not_a_service_start(discipline):
    """A departure that leaves n > 0 behind is followed by one first start, and so is an arrival to an empty queue."""
    solution = cp.solve(cp.Model([queue(0.3, 1.0, discipline, 0.5)]), tol=1e-10)
    as_two_phases = cp.Model([queue(0.3, cp.Hyperexponential([0.5, 0.5], [1, 1]), discipline, 0.5)])
    expected = cp.solve(as_two_phases, tol=1e-10).queue_lengths("service_start", 0)
    assert solution.queue_lengths("service_start", 0).mean() == pytest.approx(expected.mean(), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda s: s.waiting_time(0),
        lambda s: s.sojourn_time(1),
        lambda s: s.cycle_time(1),
        lambda s: s.workload().total(),
        lambda s: s.workload("visit_start", 0).marginal(0),
    ],
)
def test_distribution_moments_and_transform_are_of_one_law(law):
    model = cp.Model([queue(0.2, cp.Erlang(2, 0.8), cp.TimeLimited(exp(1.0))), queue(0.2, 0.5, cp.BinomialGated(0.6))])
    law = law(cp.solve(model, tol=1e-8))
    assert quad(law.ccdf, 0, 150, epsabs=1e-11, limit=200)[0] == pytest.approx(law.mean(), rel=1e-8)
    discounted = quad(lambda x: np.exp(-0.7 * x) * law.pdf(x), 0, 60, epsabs=1e-11, limit=200)[0]
    assert law.cdf(0) + discounted == pytest.approx(law.lst(0.7), rel=1e-8)
    assert law.cdf(law.icdf(0.95)) == pytest.approx(0.95, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("question", ["waiting_time", "sojourn_time"])
def test_following_a_customer_level_by_level_equals_shutting_later_arrivals_out(question, monkeypatch):
    """An automaton claims nothing about later arrivals, so it takes the general way, here with pruning."""
    monkeypatch.setattr("ctmc_polling.markov.transients.first_passage.PRUNED_FROM", 0)
    timed, t = cp.TimeLimited(exp(1.5)), [0, 1.0, 10.0, 40.0]
    short, general = (getattr(cp.solve(pair(d, "gated"), 1e-9), question)(0) for d in (timed, timed.automaton()))
    np.testing.assert_allclose(general.ccdf(t), short.ccdf(t), rtol=0, atol=2e-9)
    assert general.moment(3) == pytest.approx(short.moment(3), rel=1e-6)
    assert general.lst(0.3 + 1j) == pytest.approx(short.lst(0.3 + 1j), abs=2e-9)
