"""The expansion of polling models."""

import dataclasses
import json

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.io.gallery import gallery
from tests.support import strategies
from tests.support.models import exp, pair, queue, ring
from tests.test_reference_values import PUBLISHED


def residing(stays, arrivals=(0.2, 0.3), services=(1.0, 1.0)):
    laws = zip(arrivals, services, stays, strict=True)
    return cp.Model([queue(a, cp.Exponential(rate=m), cp.Residing(cp.Exponential(rate=c))) for a, m, c in laws])


@pytest.fixture(scope="module")
def uneven():
    return cp.perturb(residing((2.0, 3.0), services=(1.0, 2.0)), tol=1e-12)


def test_the_limit_is_a_product_of_geometric_laws(uneven):
    """Saxena et al., (7.12)."""
    lengths, loads = uneven.chain.queue_lengths, np.array([0.2 * 5 / 3, 0.3 * 5 / (2 * 2)])
    at_first = np.array([uneven.chain.describe(s).split(";")[0].endswith("Q1") for s in range(len(lengths))])
    expected = np.prod((1 - loads) * loads**lengths, axis=1) * np.where(at_first, 3 / 5, 2 / 5)
    np.testing.assert_allclose(uneven.coefficient(0), expected, rtol=0, atol=1e-12)


def test_the_deviation_matrix_of_the_server_is_the_papers(uneven):
    """Saxena et al., (7.17)."""
    vector = np.sin(np.arange(uneven.chain.states))
    np.testing.assert_allclose(uneven.H @ vector, -(uneven.G0 @ vector) / 25, rtol=0, atol=1e-14)


@pytest.mark.parametrize("order", range(4))
def test_a_partial_sum_is_off_by_the_next_power(uneven, order):
    errors = [np.abs(uneven.series(eps, order) - uneven.at(eps).pi).sum() for eps in (0.04, 0.02)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("stay", "radius"), [(2.0, 1.4), (0.5, 0.35)])
def test_radius_and_resolvent(stay, radius):
    model = residing((stay, stay))
    expansion = cp.perturb(model, tol=1e-8)
    assert expansion.radius == pytest.approx(radius, rel=0.05)
    found, expected = expansion.at(1), cp.solve(model, tol=1e-8)
    assert np.abs(found.pi - expected.pi).sum() <= 1e-8
    assert found.error.certified
    assert found.error.estimate <= 1e-8
    if radius < 1:
        with pytest.raises(cp.ConvergenceError, match=r"\.at\(1\)"):
            expansion.series(1, 5)


def test_ring_coefficients_are_those_of_the_published_rational_function():
    ratio = PUBLISHED["ring_in_switchover_rate"]["waiting_probability"]
    top, bottom = ratio["numerator_from_highest_power"], ratio["denominator_from_highest_power"]
    expected = []  # in ε = 1/g the highest power comes first, so this is long division
    for m in range(9):
        earlier = sum(bottom[k] * expected[m - k] for k in range(1, min(m, 3) + 1))
        expected.append(((top[m] if m < 4 else 0) - earlier) / bottom[0])
    expansion = cp.perturb(ring(2, 1.0))
    chain = expansion.chain
    waits = (
        np.array([not chain.describe(s).startswith("serving Q1") for s in range(chain.states)])
        * chain.queue_lengths[:, 0]
    )
    np.testing.assert_allclose([expansion.coefficient(m) @ waits for m in range(9)], expected, rtol=0, atol=1e-10)


def marginal_pgf(z, eps, arrival, service, on, off):
    """Saxena et al., (3.1). With exponential service the workload's LST at s is the PGF at μ / (μ + s)."""
    s, a, both = eps * service * (1 - z) / z, eps * arrival * (1 - z), on + off
    return s * (arrival / service * both - off) * (both + a) / (((off + a) * (on + a - s) - on * off) * both)


@pytest.mark.parametrize("z", [0.05, 0.6, -0.3 + 0.8j])
@pytest.mark.parametrize(("position", "rates"), [(0, (0.2, 1.0, 2.0, 3.0)), (1, (0.3, 2.0, 3.0, 2.0))])
def test_marginal_series_is_that_of_the_closed_form(uneven, position, rates, z):
    with mpmath.workdps(60):
        near_zero = mpmath.mpf(10) ** -25  # the formula is 0/0 at 0 itself
        exact = mpmath.taylor(lambda eps: marginal_pgf(mpmath.mpmathify(z), eps, *map(mpmath.mpf, rates)), near_zero, 6)
    series = uneven.pgf([z, 1] if position == 0 else [1, z], order=6)
    gaps = np.abs(series.coefficients - np.array(exact, complex))
    assert gaps.max() < 1e-10
    assert (gaps <= series.errors).all()


@pytest.mark.slow
def test_errors_cover_a_coarse_truncation_and_pade_reaches_beyond_the_radius():
    expansion = cp.perturb(residing((0.5, 0.5)), tol=1e-4)
    mean = expansion.mean_length("Q1", order=6)
    gaps = np.abs(mean.coefficients - [0.4 / 0.6, 0.2 / 0.6, 0, 0, 0, 0, 0])  # (0.4 + ε λ / (2c)) / (1 − 0.4)
    assert (gaps <= mean.errors).all()
    approximant = expansion.pgf([0.5, 1], order=8).pade(1.0)
    true_gap = abs(approximant.value - marginal_pgf(0.5, 1.0, 0.2, 1.0, 0.5, 0.5))
    assert true_gap <= approximant.gap + expansion.at(1).error.estimate < 1e-3
    with pytest.raises(cp.ConvergenceError, match="diverges"):
        mean.partial_sum(1.0)


def test_without_switchovers_nothing_depends_on_eps():
    expansion = cp.perturb(pair("gated", switchovers=(None, None)))
    assert expansion.radius == np.inf
    series = expansion.mean_length(0, order=4)
    assert series.pade(3.0).value == series.partial_sum(3.0) == pytest.approx(0.3547030755421, rel=1e-6)


@pytest.mark.slow
@pytest.mark.study
@given(strategies.models(sizes=(1, 2)), st.sampled_from([1e-6, 0.3, 1.0, 2.0]))
def test_every_discipline_expands(model, eps):
    model = cp.Model([dataclasses.replace(q, capacity=q.capacity or 3) for q in model.queues], model.route)
    expansion = cp.perturb(model)
    assert abs(expansion.G0 + expansion.G1 - expansion.chain.generator).max() < 1e-13
    found = expansion.at(eps)
    assert abs(expansion.G0 + eps * expansion.G1 - found.chain.generator).max() < 1e-13
    np.testing.assert_allclose(found.pi, cp.markov.stationary(found.chain.generator), rtol=0, atol=1e-10)
    small = min(expansion.radius / 5, 1.0)
    np.testing.assert_allclose(expansion.series(small, 20), expansion.at(small).pi, rtol=0, atol=1e-9)


def test_a_speed_at_which_the_model_is_unstable():
    with pytest.raises(cp.UnstableError):
        cp.perturb(pair(cp.KLimited(1)), tol=1e-3).at(5)


@pytest.mark.slow
def test_conditions_have_the_corrected_constants():
    conditions = cp.perturb(residing((0.2, 0.3), (0.06, 0.04), (0.25, 0.4)), tol=1e-3).conditions()
    checks = {check.name: check for check in conditions.checks}
    assert [name for name, check in checks.items() if not check.holds] == ["7.3"]
    assert checks["7.2"].values["delta"] == pytest.approx(0.88, abs=1e-12)
    assert checks["7.3"].values["delta_bar"] == pytest.approx(1.0197367, abs=1e-7)
    assert list(checks["7.4"].values.values()) == pytest.approx([0.68298, 0.87487], abs=1e-5)
    assert conditions.guaranteed_radius == 0 < conditions.measured_radius


@pytest.mark.slow
def test_the_guaranteed_radius_is_below_one_over_the_norm_of_u():
    arrivals, services, stays = np.array([0.01, 0.015]), np.array([0.3, 0.5]), (0.2, 0.3)
    expansion = cp.perturb(residing(stays, arrivals.tolist(), services.tolist()), truncation=cp.Truncation([8, 8]))
    conditions, chain = expansion.conditions(), expansion.chain
    at_second = np.array([chain.describe(s).split(";")[0].endswith("Q2") for s in range(chain.states)])
    weights = np.prod(np.sqrt(services * [0.6, 0.4] / arrivals) ** chain.queue_lengths, axis=1) * (
        1 + at_second * 2 / 3
    )
    norm = (np.abs(np.eye(chain.states) @ expansion.U) @ weights / weights).max()
    assert all(check.holds for check in conditions.checks)
    assert 0 < conditions.guaranteed_radius <= 1 / norm <= conditions.measured_radius
    with pytest.raises(cp.UnsupportedError, match="two residing queues"):
        cp.perturb(pair("gated", cp.Residing(exp(1))), tol=1e-2).conditions()


@pytest.mark.slow
def test_command_line(capsys):
    file = str(gallery()["residing"])
    assert main(["perturb", file, "--json", "--eps", "0.1,1", "--tol", "1e-8"]) == 0
    result = json.loads(capsys.readouterr().out)
    inside, _, outside, _ = result["comparison"]
    assert result["radius"] == pytest.approx(1 / 1.564, rel=0.02)
    assert result["queues"][0]["coefficients"][:2] == pytest.approx([2 / 3, 2 / 15], abs=1e-7)
    assert inside["series"] == pytest.approx(2 / 3 + 2 / 150, abs=1e-7)
    assert (outside["series"], outside["resolvent"], outside["direct"]) == (None, *[pytest.approx(0.8, abs=1e-8)] * 2)
    assert main(["perturb", file]) == 0
    assert "diverges" in capsys.readouterr().out
    assert main(["perturb", file, "--eps", "0"]) == 2


def test_the_conditions_do_not_depend_on_the_unit_of_time():
    slow, fast = (cp.perturb(residing([0.1 * k] * 2, [0.005 * k] * 2, [0.1 * k] * 2)).conditions() for k in (1, 1e4))
    assert [check.name for check in fast.checks if not check.holds] == ["(7.4)"]
    assert fast.guaranteed_radius == pytest.approx(slow.guaranteed_radius, rel=1e-12)


@pytest.mark.slow
def test_the_iterated_radius_is_that_of_the_dense_eigenvalues():
    expansion = cp.perturb(pair("exhaustive", cp.KLimited(2)), truncation=cp.Truncation(total=14))
    assert expansion.chain.states > 300
    largest = np.abs(np.linalg.eigvals(np.eye(expansion.chain.states) @ expansion.U)).max()
    assert expansion.radius == pytest.approx(1 / largest, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["classes", "batches", "sources"])
def test_a_series_sums_to_the_model_with_slower_customers(feature):
    def model(eps):
        common = {"name": "A", "discipline": cp.Residing(exp(1.0)), "capacity": 4}
        service = exp(0.8 / eps)
        classes = [cp.CustomerClass("high", 0.2 * eps, exp(0.3 / eps)), cp.CustomerClass("low", 0.1 * eps, service)]
        own = {
            "classes": {"classes": classes},
            "batches": {"arrival_rate": 0.6 * eps, "service": service, "service_batch": 3},
            "sources": {"arrivals": cp.FiniteSource(6, 0.1 * eps), "service": service},
        }
        other = queue(0.2 * eps, 0.5 / eps, cp.Residing(exp(0.5)), capacity=3)
        return cp.Model([cp.Queue(**common, **own[feature]), other])

    expansion, direct = cp.perturb(model(1.0)), cp.solve(model(0.1), 1e-11, solver="sparse").queue_lengths()
    for name in model(1.0).row_names:
        found = expansion.mean_length(name, 25).partial_sum(0.1)
        assert found == pytest.approx(direct.marginal(name).mean(), rel=1e-9)
        assert found.error < 1e-7
    with pytest.raises(cp.UnsupportedError, match="conditions of Saxena"):
        expansion.conditions()
