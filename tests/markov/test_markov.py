"""Numerics for any finite chain."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import ctmc_polling as cp
from ctmc_polling.chain.truncation.accuracy import grid_of, solver_of
from ctmc_polling.markov import subgenerator
from ctmc_polling.markov.connectivity import is_plainly_irreducible
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.multilevel.contraction import contraction_factor
from ctmc_polling.markov.multilevel.hierarchy import STIFF, Hierarchy
from ctmc_polling.markov.multilevel.smoother import steps
from ctmc_polling.markov.multilevel.solver import Multilevel
from ctmc_polling.markov.stationary_solver import StationarySolver
from ctmc_polling.runtime import thread_pool
from tests.support import plain_cycles
from tests.support.models import birth_death, exp, generator_of, queue
from validation.iteration import stiff_chain


def independent(*generators):
    total = generators[0]
    for generator in generators[1:]:
        total = sp.kronsum(generator, total)
    return sp.csr_array(total)


def geometric(size, ratio):
    weights = np.exp(np.log(ratio) * (np.arange(size) - (size - 1) * (ratio > 1)))
    return weights / weights.sum()


def test_gth_keeps_relative_accuracy_over_many_orders_of_magnitude():
    rates = 10 ** np.random.default_rng(1).uniform(-14, 3, (12, 12))
    with mpmath.workdps(60):
        balance = mpmath.matrix(rates.T.tolist())
        for i in range(12):
            balance[i, i] = -mpmath.fsum(np.delete(rates[i], i).tolist())
            balance[11, i] = 1
        expected = [float(x) for x in mpmath.lu_solve(balance, [0] * 11 + [1])]
    pi, report = cp.markov.stationary(generator_of(rates).tolist(), report=True)
    np.testing.assert_allclose(pi, expected, rtol=1e-13, atol=0)
    assert report.method == "gth"


@pytest.mark.slow
@pytest.mark.parametrize("size", [250, 100_000])
@pytest.mark.parametrize("ratio", [1e-3, 0.999, 1.0, 1.3, 1e3])
def test_birth_death_even_where_probabilities_underflow(size, ratio):
    pi, report = cp.markov.stationary(birth_death(size, ratio, 1.0), report=True)
    assert report.method == "gth"
    assert np.abs(pi - geometric(size, ratio)).sum() <= 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [(1, 1, 1), (1e-4, 1, 1e3)])
def test_a_large_chain_without_hints(speeds):
    ratios = (0.9, 1.1, 0.7)
    generator = independent(
        *(birth_death(35, ratio * speed, speed) for ratio, speed in zip(ratios, speeds, strict=True))
    )
    pi, report = cp.markov.stationary(generator, report=True)
    expected = np.einsum("i,j,k", *(geometric(35, ratio) for ratio in ratios)).ravel()
    assert report.method == "multilevel"
    assert np.abs(pi - expected).sum() <= report.error <= 1e-10
    assert pi.min() >= 0


@pytest.mark.parametrize("slow", [1e-6, 1e-11, 1e-15])
def test_nearly_decomposable_chains_lose_no_digits(slow):
    pi = cp.markov.stationary(independent(birth_death(20, 0.8 * slow, slow), birth_death(30, 1.0, 1.5)))
    assert np.abs(pi - np.kron(geometric(20, 0.8), geometric(30, 1 / 1.5))).sum() <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trapped", "link", "tol"), [(2, 1e-6, 1e-6), (3, 1e-12, 1e-10), (8, 1e-9, 1e-6), (5, 1e-15, 1e-6)]
)
def test_a_few_states_behind_a_weak_link_keep_their_mass(trapped, link, tol):
    """The chain is reversible by its making, so its stationary vector is known."""
    random, size = np.random.default_rng(trapped), 4000
    bulk, trap = np.arange(size), size + np.arange(trapped)
    firsts = np.concatenate([bulk, bulk, bulk, trap[:-1], trap[:1]])
    seconds = np.concatenate([np.roll(bulk, 1), *(random.permutation(size) for _ in range(2)), trap[1:], [5]])
    flows = np.concatenate([np.ones(3 * size), np.full(trapped - 1, 1e3), [1e3 * link]])
    masses, order = np.append(random.uniform(1, 2, size), np.full(trapped, 1e3)), random.permutation(size + trapped)
    links = sp.csr_array((flows, (firsts, seconds)), shape=(size + trapped,) * 2)
    rates = sp.csr_array(sp.diags_array(1 / masses) @ (links + links.T))[order][:, order]
    pi, report = cp.markov.stationary(rates - sp.diags_array(rates.sum(axis=1)), tol, report=True)
    assert np.abs(pi - masses[order] / masses.sum()).sum() <= report.error


@pytest.mark.slow
def test_large_factors_are_freed_and_let_the_program_end_well():
    program = """
import psutil, scipy.sparse as sp, ctmc_polling as cp
line = sp.diags_array([[1.0] * 149, [1.0] * 149], offsets=[-1, 1])
rates, held = sp.csr_array(sp.kronsum(line, line)), []
for _ in range(12):
    assert cp.markov.stationary(rates - sp.diags_array(rates.sum(axis=1)), report=True)[1].method == "gth"
    held.append(psutil.Process().memory_info().rss)
assert held[-1] - held[3] < 4e7, held
kept = cp.markov.deviation_operator(rates - sp.diags_array(rates.sum(axis=1)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_transient_states_get_no_mass():
    assert cp.markov.stationary([[-1, 1, 0], [0, -1, 1], [0, 3, -3]]) == pytest.approx([0, 0.75, 0.25], abs=1e-15)
    assert cp.markov.stationary([[0, 0], [1, -1]]).tolist() == [1, 0]
    assert cp.markov.stationary([[0]]).tolist() == [1]


def test_a_stored_zero_is_no_link_and_the_input_is_left_alone():
    generator = sp.csr_matrix((np.zeros(2), ([0, 1], [1, 0])), shape=(2, 2))
    with pytest.raises(cp.ModelError, match="2 closed classes"):
        cp.markov.stationary(generator)
    assert generator.nnz == 2


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[-1, 1]], "square"),
        ([[-1, 1], [2, -1]], "row 1 .* sums to 1"),
        ([[1, -1], [1, -1]], r"negative rate -1 at \[0, 1\]"),
        ([[np.nan, 1], [1, -1]], "NaN"),
        ([[-1j, 1j], [1, -1]], "real numbers"),
        ("Q", "real numbers"),
    ],
)
def test_bad_generators(matrix, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.markov.stationary(matrix)


@pytest.mark.parametrize("method", [Gth, Multilevel])
def test_every_method_solves_both_poisson_equations(method):
    model = cp.Model([queue(0.3, cp.Erlang(3, 1.0), "exhaustive", 0.5), queue(0.2, 1.0, cp.Residing(exp(2.0)))])
    chain = cp.build_chain(model, cp.Truncation([14, 14]))
    stationary = solver_of(chain.space)
    stationary._untried = [method]
    stationary.refine(1e-12)
    pi, generator = stationary.pi, chain.generator.toarray()
    assert np.abs(pi @ generator).sum() < 1e-12
    deviation = np.linalg.inv(pi[None, :] - generator) - pi
    reward, source = chain.queue_lengths[:, 1] ** 2.0, pi * chain.queue_lengths[:, 0]
    np.testing.assert_allclose(stationary.left_poisson(source, 1e-10), source @ deviation, rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        stationary.right_poisson(reward, 1e-11, uniformly=True), deviation @ reward, rtol=0, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "queues",
    [
        [queue(0.475, 1.0, cp.Residing(exp(1e-3)))] * 2,
        [queue(47.5, 0.01, cp.Residing(exp(0.02))), queue(0.00475, 100.0, cp.Residing(exp(0.02)))],
        [queue(0.4, 1.0, cp.KLimited(2), 0.4)] * 2,
        [queue(0.4, cp.Erlang(4, 1.0), "exhaustive", 0.4)] * 2,
    ],
    ids=["fast timer", "two speeds", "limited", "phases"],
)
def test_multilevel_takes_few_cycles(queues):
    solution = cp.solve(cp.Model(queues), 1e-9, cp.Truncation([150, 150]))
    assert solution.solver.method == "multilevel"
    assert solution.solver.iterations <= 50


@pytest.mark.parametrize(("discipline", "is_enough"), [("exhaustive", True), (cp.KLimited(1), False)], ids=str)
def test_coarser_levels_are_built_only_where_sweeps_forget_slowly(discipline, is_enough):
    solution = cp.solve(cp.Model([queue(0.2, 1.0, discipline, 0.4)] * 3), 1e-9, cp.Truncation(total=30))
    assert (not solution._first.solved._solver.method.hierarchy.coarse) == is_enough


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize(
    ("queues", "total"),
    [
        ([queue(0.2, 1.0, "exhaustive", 0.4)] * 3, 26),
        ([queue(0.3, 1.0, "gated", 0.4), queue(0.2, cp.Erlang(3, 1.0), "exhaustive", 0.4)], 30),
        ([queue(0.1, 1.0, cp.KLimited(1), 0.1, capacity=1)] * 10, None),
    ],
    ids=["planes", "bands", "short lines"],
)
def test_a_sweep_solves_all_but_the_jumps_that_it_lags(queues, total, cores, monkeypatch):
    monkeypatch.setattr(thread_pool, "LEAST_SHARE", 128)
    monkeypatch.setattr(thread_pool, "cores", lambda: cores)
    chain = cp.build_chain(cp.Model(queues), cp.Truncation(total=total))
    level = Hierarchy(chain.generator, grid_of(chain.space)).fine
    generator = chain.generator[level.states][:, level.states]
    jumps = sp.eye_array(level.size) + sp.diags_array(-1 / generator.diagonal()) @ generator
    assert abs(plain_cycles.jump_matrix(level) - jumps).max() < 1e-15
    old, rhs = np.random.default_rng(0).random((2, level.size))
    level.play(level.sweeping(new := old.copy(), rhs), new, rhs)
    np.testing.assert_allclose(new, plain_cycles.swept(level, old, rhs), rtol=1e-11, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize("discipline", [cp.KLimited(2), cp.Residing(exp(3.0)), "exhaustive"])
def test_a_cycle_on_raw_addresses_is_the_plain_one(discipline, cores, monkeypatch):
    monkeypatch.setattr(thread_pool, "LEAST_SHARE", 128)
    monkeypatch.setattr(thread_pool, "cores", lambda: cores)
    chain = cp.build_chain(cp.Model([queue(0.33, 1.0, discipline, 0.4)] * 2), cp.Truncation([50, 40]))
    hierarchy = Hierarchy(chain.generator, grid_of(chain.space))
    flows = hierarchy.first_guess()
    hierarchy.coarsen(flows)
    hierarchy.linearise(flows)
    assert len(hierarchy.coarse) > 1
    rhs = np.random.default_rng(0).random(len(flows)) * flows
    hierarchy.fine.rhs[:] = rhs = rhs - rhs.sum() * flows / flows.sum()
    hierarchy.precondition()
    expected = plain_cycles.cycled(hierarchy, 0 * rhs, rhs)
    np.testing.assert_allclose(hierarchy.fine.x, expected, rtol=0, atol=1e-10 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [30, 34, 68, 94, 107, 114])
def test_poisson_equations_of_stiff_chains_agree_with_elimination(seed):
    chain = stiff_chain(seed)
    found, exact = solver_of(chain.space), solver_of(chain.space)
    found._untried, exact._untried = [Multilevel, Gth], [Gth]
    for stationary in (found, exact):
        stationary.refine(1e-11)
    reward, root = chain.queue_lengths[:, 0] * 1.0, np.sqrt(exact.pi)
    for solve in (lambda e: e.right_poisson(reward, 1e-8) * root, lambda e: e.left_poisson(reward * exact.pi, 1e-8)):
        assert np.linalg.norm(solve(found) - solve(exact)) <= 1e-7 * np.linalg.norm(solve(exact))


@pytest.mark.parametrize(("slowest", "expected"), [(0.1, 0.1), (0.8, 0.8), (0.95, 1), (1 - 1e-12, 1)])
def test_shortcuts_hide_no_slow_mode_of_the_sweeps(slowest, expected):
    rates, calls = np.append(slowest, np.linspace(0, 0.05, 99_999)), []
    rate = contraction_factor(lambda change, out: calls.append(np.multiply(rates, change, out=out)), len(rates))
    assert rate == pytest.approx(expected, abs=0.03)
    assert expected == 1 or len(calls) < 15  # plain sweeps at the rate 0.8 would take over 50


@pytest.mark.slow
def test_a_far_tail_does_not_make_a_chain_stiff():
    def is_stiff(stay):
        model = cp.Model([queue(0.3, 1.0, cp.Residing(exp(stay)))] * 2)
        method = cp.solve(model, 1e-9, cp.Truncation([250, 250]))._first.solved._solver.method
        assert max(map(max, method.hierarchy._stays)) > STIFF
        return method.hierarchy.is_stiff(method._flows, method._scale)

    assert (is_stiff(1e-3), is_stiff(1e-10)) == (False, True)


@pytest.mark.slow
def test_a_grid_with_more_axes_than_one_sort_key_holds():
    generator = independent(birth_death(60, 0.9, 1.0), birth_death(60, 0.7, 1.0))
    coordinates = np.tile(np.indices((60, 60)).reshape(2, -1).T, 15).astype(np.int32)
    stationary = StationarySolver(
        generator, Grid(np.zeros(3600, np.int32), np.ascontiguousarray(coordinates), np.zeros(1, int), np.full(30, 60))
    )
    stationary.refine(1e-10)
    assert stationary.report.method == "multilevel"
    assert np.abs(stationary.pi - np.kron(geometric(60, 0.9), geometric(60, 0.7))).sum() <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [False, True], ids=["iterated", "factored"])
@pytest.mark.parametrize("shift", [0.05, 0.1 + 2j])
def test_leaking_chain(narrow, shift, monkeypatch):
    monkeypatch.setattr(subgenerator.SubGenerator, "is_cheap_to_factor", narrow)
    onward = sp.eye_array(4, k=1) * 0.3
    generator = independent(sp.csr_array(generator_of(onward.toarray())), birth_death(15, 1, 2), birth_death(16, 2, 1))
    b, rates = np.random.default_rng(0).random(960), generator - sp.diags_array(generator.diagonal())
    rates.eliminate_zeros()
    x = subgenerator.SubGenerator(rates).solver(np.full(960, shift))(b)
    np.testing.assert_allclose(x, np.linalg.solve(shift * np.eye(960) - generator.toarray().T, b), rtol=1e-10)


def test_transient_equals_the_matrix_exponential_in_the_order_asked():
    generator, times = generator_of(np.random.default_rng(2).random((30, 30))), [0.3, 0, 2.0, 0.3, 1e-9]
    expected = [expm(generator * time)[4] for time in times]
    np.testing.assert_allclose(cp.markov.transient(generator, 4, times), expected, rtol=0, atol=1e-14)


def test_transient_of_a_stiff_chain():
    slow, fast, times = birth_death(25, 1e-5, 2e-5), birth_death(20, 1e4, 3e4), [1e-4, 10.0, 3e5, 1e7, 1e12]
    laws = cp.markov.transient(independent(slow, fast), np.eye(500)[10 * 20 + 5], times)
    for law, time in zip(laws, times, strict=True):
        first = expm(slow.toarray() * time)[10] if time < 1e9 else geometric(25, 0.5)
        second = expm(fast.toarray() * time)[5] if time < 1 else geometric(20, 1 / 3)
        assert np.abs(law - np.kron(first, second)).sum() < 1e-9


@pytest.mark.parametrize("start", [7, [0.5, 0.6], [1.0], [-1, 2]])
def test_bad_start(start):
    with pytest.raises(cp.ModelError, match="start"):
        cp.markov.transient([[-1, 1], [1, -1]], start, [1])


@pytest.mark.parametrize("discipline", ["gated", cp.KLimited(1), cp.Bernoulli(0.5)], ids=str)
def test_quick_proof_of_irreducibility_is_never_wrong(discipline):
    chain = cp.build_chain(cp.Model([queue(0.2, 1.0, discipline, 0.4)] * 2), cp.Truncation(total=40))
    assert is_plainly_irreducible(chain.generator)
    others = sp.diags_array(1.0 * (np.arange(chain.states) != chain.states // 3))
    for broken in (others @ chain.generator, chain.generator @ others):
        assert not is_plainly_irreducible(sp.csr_array(broken))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queues", "total"),
    [
        ([queue(0.2, 1.0, cp.KLimited(1), 0.4)] * 3, 50),
        ([queue(0.3, 1.0, "gated", 0.4)] * 2, 60),
        ([queue(0.4, 1.0, cp.Residing(exp(1.0)))] * 2, 300),
    ],
    ids=["wavefront", "sweeps alone", "lanes"],
)
def test_results_do_not_depend_on_the_threads_beyond_the_error(queues, total, monkeypatch):
    model, truncation = cp.Model(queues), cp.Truncation(total=total)
    monkeypatch.setattr(thread_pool, "LEAST_SHARE", 500)
    solutions = []
    for cores in (1, 2, 5):
        monkeypatch.setattr(thread_pool, "cores", lambda cores=cores: cores)
        solutions.append(cp.solve(model, 1e-9, truncation))
        assert solutions[-1]._first.solved._solver.method.hierarchy.fine.blocks[:, steps.BESIDE].any() == (cores > 1)
        assert (
            np.abs(solutions[-1].pi - solutions[0].pi).sum() <= solutions[-1].solver.error + solutions[0].solver.error
        )


def test_a_failure_on_a_helper_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(thread_pool, "cores", lambda: 2)
    with pytest.raises(ZeroDivisionError):
        thread_pool.run_all([lambda: 1, lambda: 1 / 0])
    assert thread_pool.run_all([lambda: 1, lambda: 2]) == [1, 2]
