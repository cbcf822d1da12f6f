"""Laws without a chain, orders of service and inversion, against closed forms in high precision."""

import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import ctmc_polling as cp
from ctmc_polling.transforms import invert_lst, invert_pgf
from tests.support.models import column, ordered, pair, queue


def close(value, tol=1e-9):
    return pytest.approx(value, rel=tol, abs=tol)


def lomax_lst(shape, scale):
    return lambda s: shape * mpmath.exp(scale * s) * mpmath.expint(shape + 1, scale * s)


LAWS = {
    cp.Deterministic(0.8): lambda s: mpmath.exp(-0.8 * s),
    cp.Gamma(0.4, 0.8): lambda s: (1 + 2 * s) ** -mpmath.mpf(0.4),
    cp.Uniform(0.25, 1.25): lambda s: (mpmath.exp(-s / 4) - mpmath.exp(-5 * s / 4)) / s,
    cp.Lomax(1.25, 0.25): lomax_lst(1.25, 0.25),
    cp.Lomax(3, 2): lomax_lst(3, 2),
    cp.Lomax(65, 32): lomax_lst(65, 32),
}


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_wait_with_vacations(law):
    """Pollaczek–Khinchine times the residual vacation (Fuhrmann and Cooper)."""
    wait, lst = cp.analyze(cp.Model([queue(0.5, law, "exhaustive", law)])).waiting_time(0), LAWS[law]
    mean, points = law.moment(1), [1e-12, 1e-3j, 0.7, 2 - 30j, 1e6]
    with mpmath.workdps(50):
        expected = [(1 - mean / 2) * (1 - lst(s)) / (mean * (s - (1 - lst(s)) / 2)) for s in map(mpmath.mpc, points)]
    assert wait.lst(points) == close([complex(value) for value in expected], 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "discipline", ["gated", "exhaustive", "globally-gated", cp.BinomialGated(0.5), cp.BernoulliType(0.5)], ids=str
)
@pytest.mark.parametrize(("shape", "finite"), [(1.5, 0), (2.0, 0), (2.5, 1), (3.0, 1), (3.5, 2)])
def test_moments_that_do_not_exist_are_infinite(discipline, shape, finite):
    model = cp.Model([queue(0.3, cp.Lomax(shape, 0.4), discipline, 0.5), queue(0.2, 0.5, discipline, 0.25)])
    analysis = cp.analyze(model)
    for law in (analysis.queue_lengths().marginal(1), analysis.workload().marginal(0), analysis.workload().total()):
        assert [math.isfinite(law.moment(k)) for k in (1, 2, 3)] == [k <= finite for k in (1, 2, 3)]
    assert [math.isfinite(analysis.cycle_time(0).moment(k)) for k in (1, 2, 3)] == [k <= finite + 1 for k in (1, 2, 3)]
    assert np.isfinite(analysis.queue_lengths().cov()).all() == (finite > 1)
    assert not np.isnan(analysis.queue_lengths().cov()).any()
    weights, value = cp.transforms.conservation_law(model)
    assert weights @ [analysis.waiting_time(i).mean() for i in (0, 1)] == close(value)
    if finite:
        lengths = analysis.queue_lengths().marginal(0)
        assert lengths.source._from_transform(1)[1] == close(lengths.mean())
    else:
        assert column(analysis.summary(), "mean_wait") == [None, None]


def erlang_cdf(rate, x):
    """The wait in the M/D/1 queue with service time 1 (Erlang)."""
    with mpmath.workdps(60):
        terms = (mpmath.exp(rate * (x - k)) * (rate * (k - x)) ** k / mpmath.factorial(k) for k in range(int(x) + 1))
        return float((1 - rate) * mpmath.fsum(terms))


def test_kinks_of_the_deterministic_queue():
    analysis = cp.analyze(cp.Model([queue(0.75, cp.Deterministic(1.0))]))
    x = np.array([0, 0.5, 0.99, 1, 1 + 1e-3, 1 + 1e-7, 2, 3, 7.5, 20])
    expected = np.array([erlang_cdf(mpmath.mpf(0.75), mpmath.mpf(point)) for point in x])
    values, errors = analysis.waiting_time(0).cdf(x, error=True)
    assert (np.abs(values - expected) <= errors).all()
    assert np.delete(errors, 5).max() < 2e-8
    assert analysis.waiting_time(0).cdf(x[5]) == close(expected[5], 1e-6)
    with pytest.raises(cp.ConvergenceError, match=r"kink.*error=True"):
        cp.analyze(analysis.model, 1e-9).waiting_time(0).cdf(x[5])
    assert analysis.sojourn_time(0).cdf([0.999999, 1, 1.5]) == close([0, 0.25, expected[1]], 1e-8)
    assert analysis.sojourn_time(0).icdf([0.1, expected[8]]) == close([1, 8.5], 1e-7)


@pytest.mark.slow
def test_atoms_of_a_cycle_time():
    """A vacation of 1, and then as many services of 1/2 as there are in the busy periods of its arrivals."""
    cycle = cp.analyze(cp.Model([queue(0.6, cp.Deterministic(0.5), switchover=cp.Deterministic(1.0))])).cycle_time(0)
    masses = [0.6 * (0.6 + 0.3 * n) ** (n - 1) * math.exp(-0.6 - 0.3 * n) / math.factorial(n) for n in range(4)]
    assert cycle.cdf([0.9, 1, 1.2, 1.5, 2.5]) == close([0, *np.cumsum(masses)[[0, 0, 1, 3]]], 1e-7)
    assert cycle.icdf([0.3, masses[0] + 0.01]).tolist() == [1, 1.5]
    with pytest.raises(cp.ConvergenceError):
        cycle.pdf(1.5)


def test_many_small_atoms_are_not_smoothed_away():
    cycle = cp.analyze(cp.Model([queue(1.0, cp.Deterministic(0.5), switchover=cp.Deterministic(40.0))])).cycle_time(0)
    n = np.arange(81)
    exact = (stats.poisson.pmf(n, 40 + n / 2) * 40 / (40 + n / 2)).sum()  # the Borel–Tanner law, mixed
    value, error = cycle.cdf(80.25, error=True)
    assert abs(value - exact) <= error < 1e-7


def cycle_of(*switchovers, rate=0.0, service=1.0):
    return cp.analyze(cp.Model([queue(rate, service, "gated", law) for law in switchovers])).cycle_time(0)


@pytest.mark.slow
def test_errors_beside_sharp_features_are_not_understated():
    flat, y, empty = cycle_of(cp.Uniform(1, 2)), 1.0, 1.0
    for _ in range(100):  # a cycle is the vacation alone if it finds nobody
        empty, y = empty * math.exp(-0.3 * y), 1 - (1 + 3 * y) ** -0.1
    for (value, error), exact in [
        (flat.pdf(1 + 1e-9, error=True), 1),
        (flat.pdf(1 - 1e-6, error=True), 0),
        (flat.icdf(1e-13, error=True), 1),
        (cycle_of(cp.Uniform(1, 1 + 1e-11)).cdf(1, error=True), 0),
        (cycle_of(cp.Deterministic(1), 1e-7, rate=0.2).cdf(1, error=True), 0),
        (cycle_of(cp.Deterministic(1), rate=0.3, service=cp.Gamma(0.1, 1)).cdf(1, error=True), empty),
    ]:
        assert abs(value - exact) <= error
    with pytest.raises(cp.UnsupportedError, match="bounded"):
        flat.icdf(1)


def test_laws_that_start_as_a_fractional_power():
    steep, gentle = (cp.analyze(cp.Model([queue(0.5, cp.Gamma(shape, 1))])).sojourn_time(0) for shape in (0.1, 1.5))
    assert (steep.cdf(0), gentle.pdf(0)) == close((0, 0), 1e-7)


def test_far_tails_keep_some_digits_or_are_refused():
    wait = cp.analyze(cp.Model([queue(0.5)])).waiting_time(0)
    assert wait.ccdf(40) == pytest.approx(0.5 * math.exp(-20), rel=1e-3, abs=0)
    assert wait.icdf([0.2, 0.75, 1 - 1e-6, 1]) == close([0, 2 * math.log(2), 2 * math.log(5e5), math.inf], 1e-8)
    assert wait.pdf([0, 1e-3, 3]) == close(0.25 * np.exp(-np.array([0, 1e-3, 3]) / 2), 1e-7)
    assert wait.iccdf(1e-14) == pytest.approx(2 * math.log(5e13), rel=1e-6)
    with pytest.raises(cp.ConvergenceError):
        cp.analyze(cp.Model([queue(0.5, cp.Lomax(9, 8))])).waiting_time(0).ccdf(500)


SERVICES = {
    cp.Gamma(0.5, 0.8): stats.gamma(0.5, scale=1.6),
    cp.Uniform(0.3, 1.3): stats.uniform(0.3, 1.0),
    cp.Lomax(5.5, 3.6): stats.lomax(5.5, scale=3.6),
    cp.TwoMoment(0.8, 0.5): stats.gamma(2, scale=0.4),
}


@pytest.mark.slow
@pytest.mark.parametrize("service", SERVICES, ids=str)
@pytest.mark.parametrize("order", ["ps", "sjf"])
def test_moments_given_the_size(service, order):
    """Boxma, Bruin and Fralix, sections 4.2.2 and 4.2.3, with SciPy's quadrature."""
    analysis = cp.analyze(cp.Model([queue(0.3, service, "gated", 0.5, order=order), queue(0.2, 0.5, switchover=0.25)]))
    cycle, law = analysis.cycle_time(0), SERVICES[service]
    rest, rest_square = (cycle.moment(k + 1) / ((k + 1) * cycle.mean()) for k in (1, 2))

    def given(x):
        below = [law.expect(lambda y, k=k: y**k, ub=min(x, law.support()[1])) if law.cdf(x) else 0.0 for k in (1, 2)]
        load, square = (0.3 * (below[k - 1] + (order == "ps") * x**k * law.sf(x)) for k in (1, 2))
        return rest * (1 + 2 * load), 2 * square * rest + rest_square * (1 + 3 * load + 3 * load**2)

    for size in (0.1, 1.0, 4.0):
        wait = analysis.waiting_time(0, size)
        assert (wait.mean(), wait.moment(2)) == close(given(size), 1e-7)
        s = (25 + 10j) / size  # alone it has a closed form, and beside a small point a quadrature
        assert wait.lst(s) == close(wait.lst([s, 0.999 / size + 0j])[0], 1e-12)
        assert analysis.sojourn_time(0, size).variance() == close(wait.variance())
    least_of_two = integrate.quad(lambda x: law.sf(x) ** 2, 0, law.isf(1e-14), points=[0.3, 1.3], epsabs=1e-13)[0]
    assert analysis.waiting_time(0).mean() == close(rest * (1 + 0.3 * least_of_two * (1 + (order == "ps"))))


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("model", [pair("gated"), pair("globally-gated"), pair("gated", switchovers=(None, None))])
def test_sharing_equals_random_order_under_exponential_service(model):
    """Proposition 4.1. The two transforms come from different integrals."""
    shared, drawn = (cp.analyze(ordered(model, 1, order)).sojourn_time(1) for order in ("ps", "ros"))
    assert shared.lst([0, 0.6, 1 + 4j, 2j]) == close(drawn.lst([0, 0.6, 1 + 4j, 2j]))
    assert (shared.moment(3), shared.cdf(2.0), shared.cdf(0)) == close((drawn.moment(3), drawn.cdf(2.0), 0))
    assert drawn.source._from_transform(1)[1] == close(cp.solve(model, tol=1e-10).sojourn_time(1).mean())


def test_fcfs_wait_at_a_gated_queue_equals_its_formula_in_the_cycle_time():
    analysis, s = cp.analyze(cp.Model([queue(0.3, cp.Deterministic(0.8), "gated", 0.5), queue(0.2)])), 0.6 + 2j
    cycle, brought = analysis.cycle_time(0), 0.3 * (1 - np.exp(-0.8 * s))
    expected = (cycle.lst(brought) - cycle.lst(s)) / (cycle.mean() * (s - brought))  # (16)
    assert analysis.waiting_time(0).lst(s) == close(expected)


@pytest.mark.slow
def test_inverting_a_users_transforms():
    values, errors = invert_pgf(lambda z: np.exp(3 * (z[:, 0] - 1)) / (2 - z[:, 1]), [12, 30])
    exact = np.outer(stats.poisson.pmf(np.arange(12), 3), 0.5 ** np.arange(1, 31))
    assert (np.abs(values - exact) <= errors).all()
    assert errors.max() < 1e-9
    assert invert_pgf(lambda z: 1 - np.sqrt(1 - z), 4)[0] == close([0, 1 / 2, 1 / 8, 1 / 16])
    law, x = stats.gamma(0.5), np.array([0.01, 1, 8])
    for what, at, expected in [("cdf", x, law.cdf(x)), ("pdf", x, law.pdf(x)), ("icdf", law.cdf(x), x)]:
        values, errors = invert_lst(lambda s: (1 + s) ** -0.5, at, what)
        assert (np.abs(values - expected) <= errors).all()
        assert errors.max() < 1e-4
    with pytest.raises(cp.ModelError, match="one value per point"):
        invert_pgf(lambda z: z * z, [3, 3])
