"""Whole laws against textbook formulas."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import ctmc_polling as cp
from tests.support import closed_forms
from tests.support.models import column, exp, pair, queue


@pytest.fixture(scope="module")
def mm1():
    return cp.solve(cp.Model([queue(0.6)]), tol=1e-11)


def test_mm1_length(mm1):
    law, n = mm1.queue_lengths().marginal("Q1"), np.arange(30)
    np.testing.assert_allclose(law.pmf(n), 0.4 * 0.6**n, rtol=1e-10, atol=0)
    np.testing.assert_allclose(law.ccdf(n), 0.6 ** (n + 1), rtol=0, atol=1e-11)
    np.testing.assert_allclose(law.cdf([-1, 0.5, 1e9]), [0, 0.4, 1], rtol=0, atol=1e-11)
    assert law.icdf([0, 0.39, 0.41, 0.99, 1]).tolist() == [0, 0, 1, 9, math.inf]
    assert law.pmf([-1, 0.5, 1e9]).tolist() == [0, 0, 0]
    assert (law.mean(), law.variance()) == pytest.approx((1.5, 3.75), rel=1e-9)
    assert law.pgf(0.5j) == pytest.approx(0.4 / (1 - 0.3j), rel=1e-10)


def test_mm1_times(mm1):
    t = np.array([0, 0.3, 5, 20])
    for law in (mm1.waiting_time(0), mm1.workload().total()):
        np.testing.assert_allclose(law.ccdf(t), 0.6 * np.exp(-0.4 * t), rtol=0, atol=1e-10)
        np.testing.assert_allclose(law.pdf(t), 0.24 * np.exp(-0.4 * t), rtol=0, atol=1e-10)
        assert law.icdf([0.3, 0.99, 1]) == pytest.approx([0, math.log(60) / 0.4, math.inf], rel=1e-8)
    assert mm1.sojourn_time(0).moment(3) == pytest.approx(6 / 0.4**3, rel=1e-8)
    assert mm1.sojourn_time(0).cdf(1e-12) == pytest.approx(0.4e-12, rel=1e-8, abs=0)
    assert mm1.server_time().to_dict()["parked"] == pytest.approx(0.4, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("vacation", [1e-7, 1.0, 300.0])
def test_wait_with_vacations_is_a_sum_even_when_stiff(vacation):
    law = cp.solve(cp.Model([queue(0.05, 10.0, switchover=vacation)]), tol=1e-10).waiting_time(0)
    t, a, b = np.array([0.01, 3, 40, 500, 2000]), 0.05, 1 / vacation
    expected = 0.5 * np.exp(-b * t) + 0.5 * (b * np.exp(-a * t) - a * np.exp(-b * t)) / (b - a)
    np.testing.assert_allclose(law.ccdf(t), expected, rtol=0, atol=1e-9)


def test_a_wait_counts_interruptions_even_when_stiff():
    """With a very fast timer, a server that is away half the time serves at half speed."""
    solution = cp.solve(cp.Model([queue(0.25, 1.0, cp.Residing(exp(1e-7)), 1e-7)]), tol=1e-9)
    t = np.array([0.5, 4, 30])
    np.testing.assert_allclose(solution.sojourn_time(0).ccdf(t), np.exp(-0.25 * t), rtol=0, atol=1e-6)
    # The time ahead is Exp(1/4) with probability 1/2, and the interruptions add an Exp(1) time.
    expected = 0.5 * np.exp(-t) + 0.5 * (np.exp(-0.25 * t) - 0.25 * np.exp(-t)) / 0.75
    np.testing.assert_allclose(solution.waiting_time(0).ccdf(t), expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_total_work_without_switchovers_is_that_of_mg1():
    model = cp.Model([queue(0.3, cp.Erlang(3, 0.8), cp.KLimited(2)), queue(0.2, cp.TwoMoment(0.5, 3), "gated")])
    work, s = cp.solve(model, tol=1e-10).workload(), np.array([0.3, 2 + 1j])
    slow = (1 - math.sqrt(0.5)) / 2
    second = sum(p * 4 * p / (4 * p + s) for p in (slow, 1 - slow))
    expected = 0.66 * s / (s - 0.3 * (1 - (3.75 / (3.75 + s)) ** 3) - 0.2 * (1 - second))
    np.testing.assert_allclose(work.total().lst(s), expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(work.lst(np.column_stack([s, s])), expected, rtol=0, atol=1e-9)
    assert work.cov().sum() == pytest.approx(work.total().variance(), rel=1e-10)


def test_capacity_gives_mm1k_and_is_certified():
    solution = cp.solve(cp.Model([queue(1.5, capacity=6)]))
    expected = 1.5 ** np.arange(7) / (1.5 ** np.arange(7)).sum()
    np.testing.assert_allclose(solution.queue_lengths().to_array(), expected, rtol=1e-13, atol=0)
    assert column(solution.summary(), "loss_probability") == pytest.approx([expected[-1]], rel=1e-13)
    assert (solution.error.certified, solution.error.truncation) == (True, 0)
    ahead = expected[1:-1] / expected[:-1].sum()
    assert solution.waiting_time(0).ccdf(2.0) == pytest.approx(ahead @ stats.gamma(np.arange(1, 6)).sf(2.0), rel=1e-11)


def test_a_queue_without_arrivals_only_adds_its_switchover():
    solution = cp.solve(cp.Model([queue(0.5, 1.0), queue(0, 1.0, "gated", 2.0)]), tol=1e-10)
    found = solution.queue_lengths().to_array()
    np.testing.assert_allclose(found[:, 0], closed_forms.vacation_pmf(0.5, 1, 2, len(found)), rtol=0, atol=1e-10)
    assert column(solution.summary(), "mean_wait")[1] is None
    assert solution.cycle_time(1).mean() == pytest.approx(4, rel=1e-9)
    for question in (lambda: solution.waiting_time(1), lambda: solution.queue_lengths("service_end", 1)):
        with pytest.raises(cp.UnsupportedError, match="queue 'Q2'"):
            question()


@pytest.mark.parametrize("switchover", [None, 1.0])
def test_no_arrivals_at_all(switchover):
    assert cp.solve(cp.Model([queue(0, switchover=switchover)] * 2)).queue_lengths().pmf([0, 0]) == 1


@pytest.mark.slow
def test_cycle_of_residing_queues_is_a_sum_of_their_stays():
    solution = cp.solve(cp.Model([queue(0.1, 1.0, cp.Residing(exp(2.0)), 2.0)] * 2))
    np.testing.assert_allclose(
        solution.cycle_time(1).cdf([1, 8, 30]), stats.gamma(4, scale=2).cdf([1, 8, 30]), rtol=1e-9
    )
    assert column(solution.server_time(), "idle") == pytest.approx([0.15, 0.15], abs=1e-6)


def test_joint_law_methods_agree_with_its_array():
    law = cp.solve(pair("gated", cp.KLimited(1))).queue_lengths()
    array = law.to_array()
    grid = np.moveaxis(np.indices(array.shape), 0, -1)
    np.testing.assert_array_equal(law.pmf(grid), array)
    assert law.pmf([[-1, 0], [0.5, 0], [10**12, 0]]).tolist() == [0, 0, 0]
    cov = np.cov(grid.reshape(-1, 2).T, aweights=array.ravel(), ddof=0)
    np.testing.assert_allclose(law.cov(), cov, rtol=1e-11)
    assert law.corr()[0, 1] == pytest.approx(cov[0, 1] / math.sqrt(cov[0, 0] * cov[1, 1]), rel=1e-11)
    assert law.total().pmf(1) == pytest.approx(array[0, 1] + array[1, 0], rel=1e-13)
    assert law.pgf(np.ones((3, 4, 2))) == pytest.approx(np.ones((3, 4)), rel=1e-13)
    assert law.most_likely(1) == [((0, 0), array.max())]


def test_a_solution_survives_pickling():
    solution = cp.solve(pair("gated"), truncation=cp.Truncation(total=25))
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.summary().to_dict() == solution.summary().to_dict()


def test_transient_law_of_a_queue_that_is_not_yet_served():
    """A long Erlang switchover has not ended by time 3, so arrivals just pile up, though the model is unstable."""
    course = cp.transient(cp.Model([queue(2.0, switchover=cp.Erlang(20, 1000.0))]), [3, 0, 1], start=[4], tol=1e-10)
    np.testing.assert_allclose(course.mean()[:, 0], [10, 4, 6], rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        course.queue_lengths(3).marginal(0).pmf(4 + np.arange(20)),
        stats.poisson(6).pmf(np.arange(20)),
        atol=1e-10,
    )
    assert course.waited()[0, 0] == pytest.approx(4 * 3 + 3**2, abs=1e-9)
    assert course.error.certified
    assert course.error.estimate <= 1e-10


@pytest.mark.slow
def test_transient_tends_to_the_stationary_law_and_starts_where_told():
    model = pair("gated", cp.TimeLimited(exp(1.0)), switchovers=(None, None))
    course = cp.transient(model, [1e-9, 1e5], start=[2, 1], leaving="Q1", tol=1e-5)
    np.testing.assert_allclose(course.mean()[1], cp.solve(model, 1e-8).queue_lengths().mean(), rtol=0, atol=1e-5)
    np.testing.assert_allclose(course.served()[0], [0, 2e-9], rtol=1e-6, atol=1e-15)


def test_transient_error_bounds_a_truncation_by_hand():
    model = cp.Model([queue(2.0, switchover=cp.Erlang(20, 1000.0))])
    course = cp.transient(model, [3], truncation=cp.Truncation([18]))
    assert 1e-6 < 6 - course.mean()[0, 0] <= course.error.estimate < 1e-2


@pytest.mark.parametrize("time", [1e-12, 1e-7, 1e-3])
def test_a_tail_near_one_is_within_its_error(time):
    """The sojourn of M/M/1 is exponential."""
    found = cp.solve(cp.Model([queue(0.5)]), 1e-10).sojourn_time(0).ccdf(time)
    assert abs(found - np.exp(-time / 2)) <= found.error
    assert np.spacing(0.5) <= found.error < 1e-9


@pytest.mark.parametrize("tol", [1e-6, 1e-12])
def test_a_queue_that_is_all_but_always_full_has_a_variance(tol):
    """M/M/1/K at load ρ lacks a geometric number of customers, with the ratio 1/ρ."""
    lengths = cp.solve(cp.Model([queue(1e25, capacity=9)]), tol).queue_lengths()
    for found in (lengths.marginal(0).variance(), lengths.cov()[0, 0]):
        assert abs(found - 1e-25) <= found.error < 1e-10
