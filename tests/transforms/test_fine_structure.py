"""Inversion where a law has kinks that a short series does not see."""

import mpmath
import numpy as np
import pytest
from scipy.special import comb

import ctmc_polling as cp
from ctmc_polling.inversion.laplace import LaplaceInverse
from tests.support.models import queue

pytestmark = pytest.mark.slow


def integral_of_md1_cdf(rate, x):
    """Of Erlang's formula for the wait, with services of length 1."""
    terms = (
        mpmath.exp(rate * (x - k)) * mpmath.fsum((rate * (k - x)) ** j / mpmath.factorial(j) for j in range(k + 1)) - 1
        for k in range(int(x) + 1)
    )
    return (1 - rate) / rate * mpmath.fsum(terms)


@pytest.mark.parametrize("rate", [0.3, 0.9])
@pytest.mark.parametrize("vacation", [3e-4, 1e-3, 0.01])
def test_on_a_corner_with_a_close_neighbour(rate, vacation):
    """Fixed vacations add a uniform time to the wait of M/D/1."""
    model = cp.Model([queue(rate, cp.Deterministic(1), "exhaustive", cp.Deterministic(vacation))])
    wait = cp.analyze(model).waiting_time(0)
    for x in (1 + vacation, 2, 2 + vacation, 3):
        with mpmath.workdps(50):
            late, early = (integral_of_md1_cdf(mpmath.mpf(rate), mpmath.mpf(x) - back) for back in (0, vacation))
            exact = float(1 - (late - early) / vacation)
        assert abs((found := wait.ccdf(x)) - exact) <= found.error


@pytest.mark.parametrize(("rate", "size", "time"), [(0.9, 0.04, 0.77), (0.8, 0.02, 0.41), (0.8, 0.01, 0.304)])
def test_a_small_job_under_processor_sharing_waits_nearly_in_multiples_of_its_size(rate, size, time):
    """One gated queue, by Boxma, Bruin and Fralix (24), inverted by Euler's method with 4,000 terms."""

    def cycle(s):
        product = 1
        for _ in range(400):
            product, s = product / (1 + s / 2), rate * s / (1 + s)
        return product

    counts = np.arange(4031)
    s = (10 + 1j * np.pi * counts) / time
    ahead = rate * s / (1 + s) * -np.expm1(-(1 + s) * size)
    terms = ((1 - (cycle(ahead) - cycle(s + ahead)) * 2 * (1 - rate) / s) / s).real * (-1.0) ** counts
    exact = np.exp(10) / time * (np.cumsum(terms)[4000:] - terms[0] / 2) @ comb(30, np.arange(31)) / 2**30
    found = cp.analyze(cp.Model([queue(rate, 1.0, "gated", 0.5, order="ps")])).waiting_time(0, size=size).ccdf(time)
    assert abs(found - exact) <= found.error + 5e-9  # what the reference's own damping leaves


def test_a_summary_of_rounded_times_takes_a_short_series(monkeypatch):
    """The wait is a geometric sum of residual services plus a uniform time, here summed on a fine grid."""
    samples = np.round(np.random.default_rng(0).gamma(8, 0.03, 40), 2)
    rate, vacation, step = 0.7 / samples.mean(), 0.25, 1e-4
    grid = np.arange(2**18) * step

    def spectrum(ends):
        """Of the density that falls by a step at each end, by the trapezoid rule."""
        weights = sum(np.interp(grid, [end - step, end + step], [1, 0]) for end in ends)
        weights[0] /= 2
        return np.fft.rfft(weights / weights.sum())

    masses = np.fft.irfft(0.3 / (1 - 0.7 * spectrum(samples)) * spectrum([vacation]))
    expected = np.interp(0.95, masses.cumsum(), grid + step / 2)
    model = cp.Model([queue(rate, cp.Empirical(samples.tolist()), "exhaustive", cp.Deterministic(vacation))])
    terms, summed = [], LaplaceInverse._summed
    monkeypatch.setattr(LaplaceInverse, "_summed", lambda *given: terms.append(given[-1]) or summed(*given))
    (row,) = cp.analyze(model).summary(0.95).rows
    assert abs(row["wait_p95"] - expected) <= row["wait_p95_error"] + 1e-7
    assert row["wait_p95_error"] <= 1e-4 * expected
    assert max(terms) <= 1024
