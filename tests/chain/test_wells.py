"""Two regimes that rarely meet get their right masses, and a regime beyond the first caps is found."""

import functools
import json
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import ctmc_polling as cp
from tests.support.models import birth_death, column, queue
from validation import wells
from validation.wells import counting, line, pausing, plain_gth, slowing


def line_law(up, down):
    """By detailed balance."""
    times = np.append(1, np.cumprod(np.array(up, np.longdouble) / down))
    return (times / times.sum()).astype(float)


def two_ends(half):
    up = np.repeat([0.1, 1], half)
    return up, up[::-1]


def conventions():
    """The chain of Kandori, Mailath and Rob."""
    n = np.arange(301)
    up = (1 - n / 300) * (0.005 + 0.99 * (n / 299 > 1 / 3))
    down = n / 300 * (0.005 + 0.99 * ((n - 1) / 299 < 1 / 3))
    return up[:-1], down[1:]


def aloha():
    n = np.arange(1001)
    return ((1000 - n) * 2e-4)[:-1], (0.01 * n * np.exp(-0.01 * n))[1:]


def saturated(rate, capacity, size=2):
    return cp.Model([queue(rate, 1.0, "exhaustive", 0.1, capacity=capacity)] * size)


@pytest.mark.parametrize(
    ("rates", "mean"),
    [(two_ends(200), 200), (two_ends(2000), 2000), (conventions(), 298.5), (aloha(), 997.68)],
    ids=["two ends", "beyond the range of a double", "conventions", "aloha"],
)
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_line_with_two_wells(rates, mean, is_shuffled):
    generator, exact = line(*rates), line_law(*rates)
    order = np.random.default_rng(0).permutation(len(exact)) if is_shuffled else np.arange(len(exact))
    pi, report = cp.markov.stationary(generator[order][:, order], report=True)
    assert pi @ order == pytest.approx(mean, abs=0.005)
    assert np.abs(pi - exact[order]).sum() <= report.error <= 1e-10
    np.testing.assert_allclose(pi, exact[order], rtol=1e-10, atol=1e-300)


@pytest.mark.slow
@pytest.mark.study
def test_wells_beside_five_independent_queues():
    generator = functools.reduce(sp.kronsum, [birth_death(3, 0.5, 1)] * 5 + [line(*conventions())])
    marginal = cp.markov.stationary(generator).reshape(301, -1).sum(axis=1)
    assert np.abs(marginal - line_law(*conventions())).sum() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "capacity", "size"), [(5.0, 60, 2), (2.0, 80, 2), (30.0, 220, 2), (8.0, 14, 3)])
def test_equal_saturated_queues_wait_equally(rate, capacity, size):
    """Each queue has the server for an equal share of the time, and is then an M/M/1/K queue. Otherwise it is full."""
    solution = cp.solve(saturated(rate, capacity, size))
    wait = size * capacity - 1 / (rate - 1) - 1
    np.testing.assert_allclose(column(solution.summary(), "mean_wait"), wait, rtol=1e-6)
    assert solution.error.estimate <= 1e-6


@pytest.mark.slow
def test_a_bound_that_cannot_be_proven_is_not_certified():
    assert not cp.solve(saturated(5.0, 60)).error.certified
    assert cp.solve(saturated(2.0, 5)).error.certified


def test_a_collapse_that_hardly_ever_happens():
    model = cp.Model([queue(0.2, 1.0, pausing(100), 0.1, capacity=160)])
    chain = cp.build_chain(model)
    exact = plain_gth(chain.generator) @ chain.queue_lengths[:, 0]
    assert exact == pytest.approx(0.27, abs=0.005)
    assert cp.solve(model).queue_lengths().mean()[0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
@pytest.mark.study
def test_a_collapse_far_beyond_the_first_caps():
    model = cp.Model(
        [queue(0.4, 1.0, slowing(60), 2.0, capacity=2000), queue(0.05, 0.5, "exhaustive", 0.1, capacity=2000)]
    )
    summary = cp.solve(model).summary()
    assert column(summary, "mean_length")[0] == pytest.approx(1997.13, abs=0.005)
    assert column(summary, "loss_probability")[0] == pytest.approx(0.2137, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", [slowing(60), pausing(100), counting(60)], ids=["slow", "pause", "counted"])
def test_stability_is_judged_beyond_the_last_threshold(discipline):
    with pytest.raises(cp.UnstableError, match="queue 'Q1' appears to be unstable"):
        cp.solve(cp.Model([queue(0.4, 1.0, discipline, 2.0)]))


@pytest.mark.parametrize(("discipline", "plain"), [(slowing(60), "exhaustive"), (counting(60), "gated")])
def test_a_threshold_beyond_which_the_queue_still_drains(discipline, plain):
    found = cp.solve(cp.Model([queue(0.3, 1.0, discipline, 1.0)])).waiting_time(0).mean()
    assert found == pytest.approx(cp.analyze(cp.Model([queue(0.3, 1.0, plain, 1.0)])).waiting_time(0).mean(), rel=1e-6)


@pytest.mark.parametrize("cap", [40, 70])
def test_a_truncation_by_hand_that_hides_a_regime_knows_nothing(cap):
    model = cp.Model([queue(0.4, 1.0, slowing(60), 2.0, capacity=2000)])
    assert cp.solve(model, truncation=cp.Truncation([cap])).error.estimate == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "count"), [("lines", 12), ("grids", 8), ("wide grids", 2), *((name, 8) for name in wells.MODELS)]
)
def test_random_wells_are_right(family, count):
    for seed in range(count):
        assert wells.outcome(family, seed) <= 1, seed


def exact_deviation(up, down):
    """D = (Π − Q)⁻¹ − Π"""
    with mpmath.workdps(80):
        size = len(up) + 1
        generator, times = mpmath.zeros(size), [mpmath.mpf(1)]
        for n, (rise, fall) in enumerate(zip(up, down, strict=True)):
            generator[n, n + 1], generator[n + 1, n] = rise, fall
            generator[n, n] -= rise
            generator[n + 1, n + 1] -= fall
            times.append(times[-1] * rise / fall)
        projection = mpmath.matrix([times] * size) / sum(times)
        return np.array(((projection - generator) ** -1 - projection).tolist(), float)


@pytest.mark.slow
def test_the_deviation_matrix_of_two_wells():
    up, down = two_ends(22)
    exact, generator = exact_deviation(up, down), line(up, down)
    assert np.abs(exact).max() > 1e20
    np.testing.assert_allclose(cp.markov.deviation_matrix(generator), exact, rtol=0, atol=1e-10 * np.abs(exact).max())
    reward = np.arange(45.0)
    found = cp.markov.deviation_operator(generator) @ reward
    np.testing.assert_allclose(found, exact @ reward, rtol=0, atol=1e-10 * np.abs(exact @ reward).max())


def test_a_first_passage_out_of_a_well():
    """A cycle is two switchovers and two busy periods of an M/M/1/K queue that starts full."""
    rate, capacity = 5, 30
    steps_down = [sum(Fraction(rate) ** k for k in range(n + 1)) for n in range(capacity)]
    cycle = cp.solve(saturated(float(rate), capacity)).cycle_time(0)
    assert cycle.mean() == pytest.approx(2 * float(sum(steps_down)), rel=1e-9)
    assert cycle.variance() == pytest.approx(cycle.mean() ** 2 / 2, rel=1e-9)  # each is exponential, to 1e-19


@pytest.mark.slow
def test_sensitivities_across_wells():
    """A visit lasts about ρᴷ, so the first queue's share of the server is ½ + K/4 · dλ/λ to first order."""
    rate, capacity = 5.0, 30

    def mean_length(first):
        visits = [sum((capacity - k) * load**k for k in range(capacity)) for load in (first, mpmath.mpf(rate))]
        return capacity - visits[0] / sum(visits) / (first - 1)

    rows = cp.solve(saturated(rate, capacity)).sensitivity().to_pandas().set_index(["parameter", "queue"])
    assert rows.loc[("Q1.arrival_rate", "Q1"), "d_mean_length"] == pytest.approx(
        float(mpmath.diff(mean_length, rate)), rel=1e-6
    )


def test_a_saved_vector_from_before_regimes_were_checked_is_mended(tmp_path, caplog):
    solution, file = cp.solve(saturated(5.0, 30)), tmp_path / "saved.npz"
    solution.save(file)
    saved = dict(np.load(file))
    header = json.loads(saved["header"].tobytes())
    del header["regimes_checked"]
    saved["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(file, **saved)
    assert cp.load_solution(file).error == solution.error
    assert not caplog.records

    one_well = solution.pi * (saved["queue_lengths"][:, 1] == 30)
    is_at_first = np.array(["serving Q1" in solution.chain.describe(s) for s in range(len(one_well))])
    saved["pi"] = one_well * is_at_first / (one_well @ is_at_first)
    np.savez(file, **saved)
    np.testing.assert_allclose(column(cp.load_solution(file).summary(), "mean_wait"), 58.75, rtol=1e-6)
    assert "solved again" in caplog.text
