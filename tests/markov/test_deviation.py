"""Deviation matrices and singular perturbation of any finite generator."""

from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import ctmc_polling as cp
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.multilevel.dense import gth
from ctmc_polling.markov.multilevel.solver import Multilevel
from ctmc_polling.markov.stationary_solver import StationarySolver
from tests.support.models import birth_death, generator_of


@st.composite
def generators(draw, most_classes=4):
    """Closed classes of 1 to 4 states and some transient states, shuffled, with rates spread or not."""
    random, spread = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.sampled_from([0.5, 2]))
    sizes = draw(st.lists(st.integers(1, 4), min_size=1, max_size=most_classes))
    closed, size = sum(sizes), sum(sizes) + draw(st.integers(0, 4))
    classes = np.repeat(np.arange(len(sizes)), sizes)
    allowed = random.random((size, size)) < 0.4
    allowed[np.arange(closed, size), random.integers(closed, size=size - closed)] = True
    allowed[:closed] = np.pad(classes[:, None] == classes, ((0, 0), (0, size - closed)))
    order = random.permutation(size)
    return generator_of((allowed * 10 ** random.uniform(-spread, spread, (size, size)))[np.ix_(order, order)])


def precise_deviation(generator):
    """(Π, D) from the resolvent (sI − Q)⁻¹ = Π/s + D + O(s), in 120 digits."""
    with mpmath.workdps(120):
        size, s = len(generator), mpmath.mpf(10) ** -30
        matrix = mpmath.matrix(generator.tolist())
        for i in range(size):
            matrix[i, i] = -mpmath.fsum(np.delete(generator[i], i).tolist())
        first, second = ((k * s * mpmath.eye(size) - matrix) ** -1 for k in (1, 2))
        return (np.array(m.tolist(), float) for m in (s * first, 2 * second - first))


@pytest.mark.slow
@settings(max_examples=60)
@given(generators(), st.sampled_from([np.array, sp.csc_matrix]))
def test_deviation_matrix(generator, form):
    found, (projection, expected) = cp.markov.deviation_matrix(form(generator)), precise_deviation(generator)
    scale = np.abs(expected).max() + 1e-20
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * scale)
    slack = 1e-12 * scale * np.abs(generator).max() + 1e-20
    for product in (generator @ found, found @ generator):
        np.testing.assert_allclose(product, projection - np.eye(len(found)), rtol=0, atol=slack)
    for product in (projection @ found, found @ projection):
        np.testing.assert_allclose(product, 0, rtol=0, atol=1e-12 * scale)


@pytest.mark.slow
@pytest.mark.study
@given(st.lists(generators(), min_size=12, max_size=12))
def test_operator_on_many_classes_from_both_sides(parts):
    operator = cp.markov.deviation_operator(block_diag(*parts))
    expected = block_diag(*map(cp.markov.deviation_matrix, parts))
    vector, slack = np.exp(1j * np.arange(len(expected))), 1e-11 * np.abs(expected).max()
    np.testing.assert_allclose(operator @ vector, expected @ vector, rtol=0, atol=slack)
    np.testing.assert_allclose(vector @ operator, vector @ expected, rtol=0, atol=slack)


@pytest.mark.slow
@pytest.mark.study
def test_operator_on_a_chain_too_wide_to_factor():
    """For a sum of functions of independent parts, D acts on each part alone."""
    part = birth_death(30, 0.8, 1.0)
    generator, ones = sp.kronsum(sp.kronsum(part, part), 2 * part), np.ones(30)
    reward = np.arange(30.0) ** 2
    found = cp.markov.deviation_operator(generator) @ np.kron(reward, np.kron(ones, ones))
    expected = np.kron(list(precise_deviation(part.toarray()))[1] @ reward / 2, np.kron(ones, ones))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


@pytest.mark.slow
@settings(max_examples=60)
@given(generators(), st.integers(0, 10**6), st.sampled_from([np.array, sp.csr_array]))
def test_resolvent_equals_gth_and_series_converges_to_it(base, seed, form):
    change = generator_of(10 ** np.random.default_rng(seed).uniform(-2, 2, base.shape))
    expansion = cp.markov.singular_perturbation(form(base), form(change))
    for eps in (1e-12, 1e-6, 1e-2, 1.0):
        np.testing.assert_allclose(expansion.at(eps), gth(base + eps * change), rtol=0, atol=1e-10)
    eps = min(expansion.radius / 4, 1.0)
    np.testing.assert_allclose(expansion.series(eps, 25), gth(base + eps * change), rtol=0, atol=1e-10)


@pytest.mark.slow
@given(generators())
def test_members_are_the_papers_matrices(base):
    change = generator_of(np.random.default_rng(0).random(base.shape))
    e, identity = cp.markov.singular_perturbation(base, change), np.eye(len(base))
    (projection, h), v, w = precise_deviation(base), e.V.toarray(), e.W.toarray()
    np.testing.assert_allclose(w @ v, projection, rtol=0, atol=1e-12)
    np.testing.assert_allclose(e.Gamma.toarray(), v @ change @ w, rtol=0, atol=1e-12)
    _, phi = precise_deviation(e.Gamma.toarray())
    u = change @ h @ (identity + change @ w @ phi @ v)
    slack = 1e-10 * (np.abs(h).max() + 1)
    for found, expected in (
        (e.H @ identity, h),
        (e.U @ identity, u),
        (identity @ e.U, u),
        (e.Phi @ np.eye(len(phi)), phi),
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=slack)


def test_two_states_by_hand_with_a_rate_that_falls():
    """π₀(ε) = 2 / (3 − ε / 2)"""
    expansion = cp.markov.singular_perturbation([[-1, 1], [2, -2]], [[0.5, -0.5], [0, 0]])
    assert [expansion.coefficient(m)[0] for m in range(4)] == pytest.approx([2 / 3 / 6**m for m in range(4)], rel=1e-13)
    assert expansion.radius == pytest.approx(6, rel=1e-12)
    with pytest.raises(cp.ConvergenceError, match=r"radius of convergence is 6\. Use \.at"):
        expansion.series(7, 3)
    with pytest.raises(cp.ModelError, match="negative rate"):
        expansion.at(3)


FLIP, STILL = [[-1, 1], [1, -1]], np.zeros((2, 2))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: cp.markov.singular_perturbation(STILL, STILL), "Gamma has 2 closed classes"),
        (lambda: cp.markov.singular_perturbation(FLIP, np.zeros((3, 3))), r"shape \(2, 2\) but G1 has shape \(3, 3\)"),
        (lambda: cp.markov.singular_perturbation(FLIP, [[-1, 2], [1, -1]]), "row 0 of G1 sums to 1"),
        (lambda: cp.markov.singular_perturbation(STILL, -np.array(FLIP)), "where G0 has none"),
        (lambda: cp.markov.singular_perturbation(STILL, FLIP).at(0), "eps must be a positive"),
        (lambda: cp.markov.singular_perturbation(STILL, FLIP).series(-1, 2), "eps must be a positive"),
        (lambda: cp.markov.singular_perturbation(STILL, FLIP).coefficient(1.5), "whole number"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises(cp.ModelError, match=message):
        ask()


@pytest.mark.slow
@pytest.mark.parametrize("arrival_rate", [0.0, 0.25])
def test_radius_of_light_traffic_in_a_long_buffer(arrival_rate):
    """The poles are the roots of unity in the load, of which the nearest is about 1 − arrival_rate away."""
    expansion = cp.markov.singular_perturbation(birth_death(1000, arrival_rate, 1), birth_death(1000, 1, 0))
    assert expansion.radius == pytest.approx(1 - arrival_rate, rel=0.01)


def two_halves(link):
    """Two independent lines of 40 states, one with a weak link in its middle. Also that one's π, and D · its place."""
    ups, downs = np.ones((2, 39))
    ups[20], downs[20] = link, 2 * link
    line = sp.diags_array([ups, downs], offsets=[1, -1])
    pi = np.cumprod(np.append(1, ups / downs))
    pi /= pi.sum()
    # Balance across each cut gives the steps of the potential.
    steps = np.cumsum(pi * (pi @ np.arange(40) - np.arange(40)))[:-1] / (pi[:-1] * ups)
    potential = np.append(0, np.cumsum(steps))
    generator = sp.kronsum(birth_death(40, 0.9, 1.0), line - sp.diags_array(line.sum(axis=1)))
    return generator, np.kron(pi, 0.9 ** np.arange(40) * 0.1 / (1 - 0.9**40)), potential - pi @ potential


@pytest.mark.parametrize("link", [1e-3, 1e-11, 1e-13, 3e-14])
def test_a_weak_link_costs_no_digits(link):
    generator, pi, potential = two_halves(link)
    operator, place = cp.markov.deviation_operator(generator), np.repeat(np.arange(40.0), 40)
    np.testing.assert_allclose(operator @ place, np.repeat(potential, 40), rtol=1e-9)
    np.testing.assert_allclose((pi * place) @ operator, pi * np.repeat(potential, 40), rtol=1e-9)


@pytest.mark.parametrize("method", [Gth, Multilevel])
def test_constants_and_the_stationary_vector_have_no_deviation(method):
    stationary = StationarySolver(sp.csr_array(two_halves(0.5)[0]))
    stationary._untried = [method]
    stationary.refine(1e-12)
    assert not stationary.right_poisson(np.full(1600, 0.3), 1e-12).any()
    assert np.abs(stationary.left_poisson(0.3 * stationary.pi, 1e-12)).sum() < 1e-12


def test_a_stalled_linear_solve_goes_to_the_next_method_once_and_then_refuses(monkeypatch):
    def stall(*_):
        raise cp.ConvergenceError("planted")

    generator, _, potential = two_halves(0.5)
    stationary, place, made = StationarySolver(sp.csr_array(generator)), np.repeat(np.arange(40.0), 40), []
    counted = type("Counted", (Gth,), {"__init__": lambda *given: made.append(Gth.__init__(*given))})
    stationary._untried = [Multilevel, counted]
    stationary.refine(1e-12)
    monkeypatch.setattr(Multilevel, "right_poisson", stall)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: stationary.right_poisson(place, 1e-12), range(4)):
            np.testing.assert_allclose(found, np.repeat(potential, 40), rtol=1e-9)
    assert len(made) == 1
    monkeypatch.setattr(Gth, "right_poisson", stall)
    with pytest.raises(cp.ConvergenceError, match="linear solve stalled on 1,600 states"):
        stationary.right_poisson(place, 1e-12)
