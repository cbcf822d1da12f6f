"""What speed must not cost: small probabilities, threads and forks."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build import sizing
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.dynamics.server import compose
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.multilevel import solver
from ctmc_polling.markov.multilevel.smoother import levels
from tests.support import closed_forms
from tests.support.models import column, exp, queue, ring


def residing(rate, size=2, capacity=None):
    return cp.Model([queue(rate, 1.0, cp.Residing(exp(0.5)), capacity=capacity)] * size)


def mean_of_a_solve(rate):
    solution = cp.solve(residing(rate), 1e-10, cp.Truncation([260, 260]))
    assert solution.solver.method == "multilevel"
    return solution.queue_lengths().mean()[0]


def exact_mean(rate):
    return pytest.approx(closed_forms.residing_mean(residing(rate), 0), rel=1e-9)


def blocking_alone(rate, capacity, size):
    """One residing queue is a small chain in its length and the server's place."""
    with mpmath.workdps(40):
        balance = mpmath.zeros((capacity + 1) * size)
        for state in range(balance.rows):
            length, place = divmod(state, size)
            moves = [(state + size, rate * (length < capacity)), (state - size, length > 0 and place == 0)]
            for target, speed in [*moves, (length * size + (place + 1) % size, 2)]:
                if speed:
                    balance[target, state] += speed
                    balance[state, state] -= speed
        balance[0, :] = mpmath.ones(1, balance.rows)
        return float(sum(mpmath.lu_solve(balance, mpmath.eye(balance.rows)[:, 0])[balance.rows - size :]))


@pytest.mark.slow
def test_a_tiny_blocking_probability_on_a_chain_too_wide_for_lu():
    solution = cp.solve(residing(0.05, 4, capacity=18), 1e-10)
    exact = blocking_alone(0.05, 18, 4)
    assert (solution.solver.method, solution.chain.states) == ("multilevel", 4 * 19**4)
    assert 1e-13 < exact < 1e-11
    assert solution.pi.min() >= 0
    np.testing.assert_allclose(column(solution.summary(), "loss_probability"), exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [95, 100, 105])
def test_a_tiny_blocking_probability_beside_an_unbounded_queue(capacity):
    model = cp.Model([queue(0.3, 1.0, cp.KLimited(1), 0.3, capacity=capacity), queue(0.35, 1.0, "exhaustive", 0.3)])
    chain = cp.build_chain(model, cp.Truncation([None, 90]))
    exact = Gth(chain.generator, None, np.ones_like).pi[chain.queue_lengths[:, 0] == capacity].sum()
    assert 1e-13 < exact < 1e-11
    assert column(cp.solve(model, 1e-10).summary(), "loss_probability")[0] == pytest.approx(exact, rel=3e-4, abs=0)


@pytest.mark.slow
def test_the_lean_settings_of_huge_chains_give_the_same_answer(monkeypatch):
    monkeypatch.setattr(solver, "HUGE", 0)
    monkeypatch.setattr(levels, "MOST_SLOTS", 0)
    assert mean_of_a_solve(0.4) == exact_mean(0.4)


def test_the_ring_of_twenty_is_admitted_within_12_gb():
    size = sizing.measure(tabulate(compose(ring(20))), Region.of(ring(20), None))
    assert size.states == 3 * 20 * 2**19
    assert size.fits(12e9)


@pytest.mark.slow
def test_solves_from_several_threads_at_once():
    rates = [0.3, 0.35, 0.38, 0.4]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(mean_of_a_solve, rates)) == list(map(exact_mean, rates))


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solves_after_a_fork():
    assert mean_of_a_solve(0.3) == exact_mean(0.3)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(mean_of_a_solve, [0.35, 0.4]).get(100) == [exact_mean(0.35), exact_mean(0.4)]
