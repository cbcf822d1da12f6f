"""Laws of time as rules, races, nodes and linear systems, each against a closed form."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import ctmc_polling as cp
from ctmc_polling.embedded.tensors.norms import Gauge
from ctmc_polling.embedded.tensors.trains import Products, Rounding, Train
from ctmc_polling.embedded.times import densities
from ctmc_polling.embedded.times.clocks import FRESH, racing_clocks
from ctmc_polling.embedded.times.evolution import evolved, integrated
from ctmc_polling.embedded.times.grids import TimeGrid
from ctmc_polling.embedded.times.races import Winner, race
from ctmc_polling.embedded.times.renewals import clock
from tests.support.models import exp

FIXED = cp.Deterministic


def moment(phases, order):
    resolvent = np.linalg.inv(-phases.generator)
    return math.factorial(order) * phases.initial @ np.linalg.matrix_power(resolvent, order).sum(axis=1)


@pytest.mark.parametrize("degree", [2, 3, 6])
@pytest.mark.parametrize(
    ("law", "is_gaussian"),
    [
        *((law, True) for law in (FIXED(2.5), cp.Gamma(0.05, 2), cp.Gamma(2.6, 1), cp.Gamma(3, 1))),
        *((law, False) for law in (cp.Uniform(0.5, 3), cp.Gamma(9.5, 2), cp.Gamma(3000, 1e-3))),
    ],
)
def test_the_moments_that_a_renewal_clock_matches(law, is_gaussian, degree):
    orders = range(2 * degree if is_gaussian else degree + 1)
    assert [moment(clock(law, degree), k) for k in orders] == pytest.approx([law.moment(k) for k in orders], rel=1e-8)


@pytest.mark.parametrize("shape", [4.5, 7, 40])
def test_a_lomax_clock_gains_a_digit_with_each_degree(shape):
    law = cp.Lomax(shape, 3.0)
    for degree in (2, 4, 6):
        assert moment(clock(law, degree), 1) == pytest.approx(law.moment(1), rel=1e-12)
        assert moment(clock(law, degree), 2) == pytest.approx(law.moment(2), rel=10.0**-degree)


@pytest.mark.parametrize(
    "law",
    [
        cp.Gamma(0.05, 2),
        cp.Gamma(3000, 1e-3),
        cp.Lomax(4.5, 3),
        cp.Lognormal(1, 1e-8),
        cp.Lognormal(2, 20),
        cp.Weibull(0.4, 1),
        cp.TwoMoment(1, 0.03),
        cp.Hyperexponential([1 - 1e-7, 1e-7], [1, 1e-3]),
        cp.Empirical(np.arange(1.0, 500).tolist()),
    ],
)
def test_a_rule_has_the_moments_of_its_law_however_it_is_cut(law):
    times, weights = densities.rule_of(law, 1e-12, law.moment(1) * np.array([0.3, 0.31, 7]))
    assert [weights @ times**k for k in range(3)] == pytest.approx([law.moment(k) for k in range(3)], rel=1e-9)


@pytest.mark.parametrize(
    ("service", "timer", "chances"),
    [
        (cp.Uniform(0, 2), FIXED(0.5), (0.25, 0.75, 0)),
        (FIXED(1), exp(2), (math.exp(-0.5), -math.expm1(-0.5), 0)),
        (cp.Gamma(0.5, 1), exp(1), (3**-0.5, 1 - 3**-0.5, 0)),
        (cp.Uniform(0, 2), cp.Uniform(1, 3), (7 / 8, 1 / 8, 0)),
        (cp.Discrete([0.1, 0.3, 1], [0.2, 0.3, 0.5]), FIXED(0.1 + 0.2), (0.2, 0.5, 0.3)),
    ],
)
def test_who_wins_a_race(service, timer, chances):
    (own,), timers = racing_clocks(service, (service,), (timer,), True, False, 4, 1e-13)
    found = race((own, FRESH), (timers[timer], FRESH), False, TimeGrid(np.geomspace(0.1, 100, 20), 12), 1e-13)
    totals = [found.measures[found.winners == winner].sum() for winner in (Winner.SERVICE, Winner.TIMER, Winner.BOTH)]
    assert totals == pytest.approx(chances, abs=1e-9)


@pytest.mark.parametrize("speed", [1, 1e6])
def test_the_evolution_is_the_matrix_exponential(speed):
    rates = np.array([[0, 3 * speed, 0], [speed, 0, 0.5], [0, 1, 0]])
    generator, times = rates - np.diag(rates.sum(axis=0)), np.array([2.0, 0.0, 0.3])
    exact = np.array(
        [expm(np.block([[generator, np.zeros((3, 3))], [np.eye(3), np.zeros((3, 3))]]) * t) for t in times]
    )
    assert evolved(sp.csr_array(generator), np.eye(3), times) == pytest.approx(exact[:, :3, :3], abs=1e-8)
    starts = np.random.default_rng(0).random((len(times), 3, 2)) / len(times)
    spent = (exact[:, 3:, :3] @ starts).sum(axis=0)
    assert integrated(sp.csr_array(generator), starts, times) == pytest.approx(spent, abs=1e-8)


@pytest.mark.parametrize("rank", [8, 25])
def test_a_rounding_keeps_the_marginals_and_at_full_rank_everything(rank):
    random = np.random.default_rng(rank)
    laws = random.random((2, 5, 5, 5, 5))
    laws[0] = laws[0].mean(axis=(0, 1))  # of a lower rank than the other
    stacks = list(random.random((4, 3, 5, 5)))
    images = [
        (Products.identity(4), Train.of_array(laws[0])),
        (Products(stacks, [1, -0.5, 2]), Train.of_array(laws[1])),
    ]
    exact = laws[0] + np.einsum("q,qai,qbj,qck,qdl,ijkl->abcd", [1, -0.5, 2], *stacks, laws[1], optimize=True)
    powers = np.tile(np.arange(5.0)[:, None] ** np.arange(3), (4, 1))
    roots = np.tile(0.5 ** np.arange(5.0), 4)
    rounding = Rounding(images[0][1], Gauge(powers, roots, np.zeros(20, int), np.array([0.7, 0.3])), rank)
    found = rounding(images).array()
    assert rounding(images).array() == pytest.approx(found, rel=1e-8)
    for site in range(4):
        others = tuple(np.delete(np.arange(4), site))
        assert found.sum(axis=others) == pytest.approx(exact.sum(axis=others), rel=1e-11)
    assert (np.abs(found / exact - 1).max() < 1e-10) == (rank == 25)
