"""Inversion under fixed times, quantiles beside corners, and transforms that a user writes."""

import cmath
import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import ctmc_polling as cp
from ctmc_polling.transforms import invert_lst, invert_pgf


def ring(rate, services, discipline, walk=0.1):
    fixed = cp.Deterministic
    return cp.Model(
        [cp.Queue(arrival_rate=rate, service=fixed(b), switchover=fixed(walk), discipline=discipline) for b in services]
    )


def assert_within(found, exact, most):
    values, errors = found
    assert np.all(np.abs(values - exact) <= errors)
    assert np.max(errors) <= most


def vacation_cdf(rate, walk, x):
    """With services of 1, the wait is that of M/D/1 (Erlang) plus a uniform share of the vacation."""

    def integrated(t):
        powers = [(k, rate * (k - t)) for k in range(math.ceil(t))]
        terms = (mpmath.exp(-u) * sum(u**j / mpmath.factorial(j) for j in range(k + 1)) - 1 for k, u in powers)
        return (1 - rate) / rate * mpmath.fsum(terms)

    with mpmath.workdps(100):
        rate, x = mpmath.mpf(rate), mpmath.mpf(x)
        return float((integrated(x) - integrated(x - walk)) / walk)


@pytest.mark.parametrize("rate", [0.3, 0.9])
def test_ring_of_one_station_equals_erlangs_formula(rate):
    wait = cp.analyze(ring(rate, [1], "exhaustive")).waiting_time(0)
    x = [0.05, 0.1, 1, 2.5, 8]
    assert_within(wait.cdf(x, error=True), [vacation_cdf(rate, 0.1, point) for point in x], 1e-7)
    for p in (0.5, 0.99, 0.9999):
        value, error = wait.icdf(p, error=True)
        assert vacation_cdf(rate, 0.1, value - error) <= p <= vacation_cdf(rate, 0.1, value + error)
        assert error < 1e-6 * value


def exhaustive_wait_lst(rate, services, walk, s):
    """Takagi's formula for the first queue, with each busy period by plain iteration."""
    z, at_start = np.ones((len(services), len(s)), complex), 1
    z[0] -= s / rate
    for _ in range(60):
        for i in reversed(range(len(services))):
            at_start = at_start * np.exp(-walk * rate * (1 - z).sum(axis=0))
            z[i] = 0
            for _ in range(40):
                z[i] = np.exp(-services[i] * rate * (1 - z).sum(axis=0))
    cycle = len(services) * walk / (1 - rate * sum(services))
    return (1 - at_start) / (cycle * (s - rate + rate * np.exp(-services[0] * s)))


@pytest.mark.slow
def test_tail_of_the_textbook_token_ring():
    services, counts = np.array([1, 1.1, 1.2]) / 1.15, np.arange(2000)
    s = (10 + 1j * np.pi * counts) / 8  # the Fourier series at 8 under a Hann window, which is good to 1e-6
    terms = ((1 - exhaustive_wait_lst(0.2, services, 0.1, s)) / s).real * (-1.0) ** counts
    expected = math.exp(10) / 8 * (terms @ np.cos(np.pi * counts / 4000) ** 2 - terms[0] / 2)
    wait = cp.analyze(ring(0.2, services, "exhaustive")).waiting_time(0)
    assert wait.ccdf(8) == pytest.approx(expected, abs=1e-6)


def test_busy_periods_of_fixed_services_at_high_frequencies():
    services, s = [0.7, 1.3, 1.9], 0.4 + 1j * np.geomspace(1, 1e6, 200)
    wait = cp.analyze(ring(0.18, services, "exhaustive")).waiting_time(0)
    assert wait.lst(s) == pytest.approx(exhaustive_wait_lst(0.18, services, 0.1, s), abs=1e-11)


def test_quantile_beside_a_kink_does_not_snap_to_it():
    wait = cp.analyze(ring(0.75, [1], "exhaustive")).waiting_time(0)
    for x in (1.0004, 1.0995, 2.1001, 2.999):
        assert_within(wait.icdf(vacation_cdf(0.75, 0.1, x), error=True), x, 1e-6 * x)


@pytest.mark.slow
def test_far_quantile_of_sixteen_gated_stations_inverts_their_tail():
    wait = cp.analyze(ring(0.05, [1] * 16, "gated")).waiting_time(0)
    value, error = wait.icdf(0.9999, error=True)
    assert 0 < error < 1e-6 * value
    assert_within(wait.ccdf(value, error=True), 1e-4, 1e-8)


@pytest.mark.slow
def test_quantiles_on_and_just_beyond_an_atom():
    def lst(s):
        return np.exp(-s) * (0.5 + 0.5 / (1 + s))

    assert np.array(invert_lst(lst, [0.2, 0.4999], "icdf", [1])).tolist() == [[1, 1], [0, 0]]
    assert_within(invert_lst(lst, 0.5002, "icdf", [1]), 1 - math.log(0.9996), 1e-3)


def test_far_quantiles_of_a_count_are_right_or_refused():
    def length(load):
        queue = cp.Queue(arrival_rate=load, service=cp.Exponential(mean=1), discipline="exhaustive")
        return cp.analyze(cp.Model([queue])).queue_lengths().marginal(0)

    assert length(0.5).icdf([0.5, 0.75, 0.875]).tolist() == [0, 1, 2]
    law, answered = length(0.98), 0
    for tail in np.geomspace(1.1e-10, 1e-7, 40):
        try:
            assert law.icdf(1 - tail) == math.ceil(math.log(tail) / math.log(0.98)) - 1
            answered += 1
        except cp.ConvergenceError:
            pass
    assert answered >= 35


NO_LST = {
    "too much mass": lambda s: 10 / (1 + s),
    "a little too much mass": lambda s: 1.01 / (1 + s),
    "negative": lambda s: -1 / (1 + s),
    "constant": lambda s: 3 + 0 * s,
    "overloaded": lambda s: -0.5 * (1 + s) / (s - 0.5),
    "a pole": lambda s: 1 / (1 - s),
    "a wave": lambda s: 1 / (1 + s * s),
    "a negative density": lambda s: 2 / (1 + s) - 1 / (1 + 2 * s),
    "a negative time": lambda s: np.exp(s),
    "not analytic": lambda s: 1 / (1 + s.real),
    "complex": lambda s: 1 / (1 + 0.5j + s),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NO_LST)
@pytest.mark.parametrize("what", ["cdf", "ccdf", "pdf", "icdf"])
def test_what_is_no_lst_is_refused(name, what):
    with pytest.raises(cp.ModelError, match=r"no LST|not finite"):
        invert_lst(NO_LST[name], [0.5, 0.99] if what == "icdf" else [1, 5], what)


@pytest.mark.parametrize("x", [0, math.inf])
def test_ends_of_the_axis_are_no_way_round_the_refusal(x):
    with pytest.raises(cp.ModelError, match="no LST"):
        invert_lst(lambda s: 10 * (1 + s) / (2 + s), x)


@pytest.mark.parametrize(
    "pgf",
    [
        lambda z: 10 / (2 - z),
        lambda z: 1.5 - z / 2,
        lambda z: -1 / (1 - 2 * z),
        lambda z: 1e-3 / (1 - 2 * z),
        lambda z: 0.5 + 0.5 * z**2 + 1e-6 * (z**3 - z),
        lambda z: 1 / z,
        lambda z: 1 / (2 - np.abs(z)),
        lambda z: 0.5 + 0.5j * z,
    ],
)
@pytest.mark.parametrize("shape", [4, 60])
def test_what_is_no_pgf_is_refused(pgf, shape):
    with pytest.raises(cp.ModelError, match="no PGF"):
        invert_pgf(pgf, shape)


def test_mass_at_infinity_is_taken():
    x = np.array([1.0, 5.0])
    assert_within(invert_lst(lambda s: 0.5 / (1 + s), x), (1 - np.exp(-x)) / 2, 1e-9)
    assert_within(invert_pgf(lambda z: 0.25 + 0.25 * z, 3), [0.25, 0.25, 0], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("library", [cmath, mpmath])
def test_functions_of_one_point(library):
    law, x = stats.invgauss(1), np.array([0.8, 1.2])
    for what, at, exact in [("cdf", x, law.cdf(x)), ("pdf", x, law.pdf(x)), ("icdf", law.cdf(x), x)]:
        assert_within(invert_lst(lambda s: library.exp(1 - library.sqrt(1 + 2 * s)), at, what), exact, 1e-6)
    first, second = stats.poisson.pmf(np.arange(6), 3), 0.5 ** np.arange(1, 3)
    assert_within(invert_pgf(lambda z: library.exp(3 * (z - 1)), 6), first, 1e-9)
    assert_within(invert_pgf(lambda z: library.exp(3 * (z - 1)), [6]), first, 1e-9)
    for pgf in (lambda z: library.exp(3 * (z[0] - 1)) / (2 - z[1]), lambda y, z: library.exp(3 * (y - 1)) / (2 - z)):
        assert_within(invert_pgf(pgf, [6, 2]), np.outer(first, second), 1e-9)


@pytest.mark.slow
def test_functions_that_branch_sum_or_overflow():
    rates = np.array([1.0, 2.0])
    assert_within(invert_lst(lambda s: (1 - cmath.exp(-s)) / s if s else 1, 0.3), 0.3, 1e-7)
    assert_within(invert_lst(lambda s: np.prod(rates / (rates + s)), 1.0), (1 - math.exp(-1)) ** 2, 1e-9)
    assert_within(
        invert_lst(lambda s: 1 / cmath.exp(20 * cmath.log(1 + s)), 0.9, "icdf"), stats.gamma(20).ppf(0.9), 1e-6
    )
    with pytest.raises(cp.ModelError, match="complex points"):
        invert_lst(lambda s: math.exp(-s), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "spacing"), [(100, 1), (400, 0.37), (1e4, math.pi), (1e8, 1)])
def test_errors_cover_a_lattice_that_was_not_declared(mean, spacing):
    value, error = invert_lst(lambda s: np.exp(mean * np.expm1(-spacing * s)), (mean + 0.2) * spacing)
    assert abs(value - stats.poisson.cdf(mean, mean)) <= error < 5 * stats.poisson.pmf(mean, mean)


def test_errors_cover_a_formulas_own_rounding():
    load, x = 0.9999, np.array([1e3, 1e4, 4e4])
    found = invert_lst(lambda s: (1 - load) * s / (s - load + load / (1 + s)), x, "ccdf")
    assert_within(found, load * np.exp(-(1 - load) * x), 1e-4)
    single = invert_pgf(lambda z: (1 / (2 - z)).astype(np.complex64), 8)
    assert_within(single, 0.5 ** np.arange(1, 9), 1e-2)
