"""Laws of time as linear systems, and the solves with them."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

import ctmc_polling as cp
from ctmc_polling.tensor.sites.clocks import clock, occupancy
from ctmc_polling.tensor.sites.operators import bands_of
from ctmc_polling.tensor.train.kronecker import Occupation, triangularised
from ctmc_polling.tensor.train.krylov import KrylovTarget, gmres


def moment(phases, order):
    resolvent = np.linalg.inv(-phases.generator)
    return math.factorial(order) * phases.initial @ np.linalg.matrix_power(resolvent, order).sum(axis=1)


@pytest.mark.parametrize("degree", [2, 3, 6])
@pytest.mark.parametrize(
    ("law", "is_gaussian"),
    [
        *((law, True) for law in (cp.Deterministic(2.5), cp.Gamma(0.05, 2), cp.Gamma(2.6, 1), cp.Gamma(3, 1))),
        *((law, False) for law in (cp.Uniform(0.5, 3), cp.Gamma(9.5, 2), cp.Gamma(3000, 1e-3))),
    ],
)
def test_the_moments_that_a_clock_matches(law, is_gaussian, degree):
    phases = clock(law, degree)
    orders = range(2 * degree if is_gaussian else degree + 1)
    assert [moment(phases, k) for k in orders] == pytest.approx([law.moment(k) for k in orders], rel=1e-8)
    assert (occupancy(phases) > 0).all()


def test_a_long_clock_has_the_transform_of_a_fixed_time():
    phases = clock(cp.Deterministic(2), 40)
    for s in (0.1, 5.0, 20j):
        found = phases.initial @ np.linalg.solve(s * np.eye(40) - phases.generator, phases.exits)
        assert found == pytest.approx(np.exp(-2 * s), abs=1e-10)


@pytest.mark.parametrize("shape", [4.5, 7, 40])
def test_a_lomax_clock_gains_a_digit_with_each_degree(shape):
    law = cp.Lomax(shape, 3.0)
    for degree in (2, 4, 6):
        assert moment(clock(law, degree), 1) == pytest.approx(law.moment(1), rel=1e-12)
        assert moment(clock(law, degree), 2) == pytest.approx(law.moment(2), rel=10.0**-degree)


@pytest.mark.parametrize(("left", "right", "size"), [(1, 1, 1), (1, 6, 9), (7, 1, 4), (19, 12, 11)])
def test_a_kronecker_sum_is_solved_as_a_dense_one_is(left, right, size):
    random = np.random.default_rng(left)
    sides = [triangularised(random.normal(size=(n, n)) / n**0.5 - 2 * np.eye(n))[0] for n in (left, right)]
    site = random.random((size, size)) * (random.random((size, size)) < 0.15)
    site -= np.diag(site.sum(axis=0) + 0.1)
    inflow = random.normal(size=(left, right, size))
    whole = sp.kronsum(sp.kronsum(site, sides[1].matrix), sides[0].matrix).toarray()
    found = Occupation(*sides, bands_of(sp.csr_array(site)))(inflow.copy())
    assert found.ravel() == pytest.approx(np.linalg.solve(-whole, inflow.ravel()), abs=1e-11)


def test_a_known_gap_brings_out_a_slow_mode_behind_a_large_residual():
    values = np.append(1e-4, np.linspace(0.5, 1, 30))
    solution = np.append(0.01, np.ones(30))
    hasty, careful = (
        gmres(lambda x: values * x, values * solution, goal, 1.0, 31)
        for goal in (KrylovTarget(1e-3), KrylovTarget(1e-3, 1e-6, 1e-4))
    )
    assert abs(hasty.vector[0] - 0.01) > 0.009
    assert np.linalg.norm(careful.vector - solution) <= careful.error * np.linalg.norm(solution) < 1e-5
