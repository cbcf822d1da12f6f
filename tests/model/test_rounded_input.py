"""Fits as they are printed, generators as arithmetic leaves them, and the small chains inside a model."""

import json
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm, logm

import ctmc_polling as cp
from ctmc_polling.model.phases import long_run_shares
from tests.support.models import column, generator_of, pair, queue

D0 = [[-13.91, 9.199], [0, -25.09]]
D1 = [[4.7108, 0], [2.801, 22.289]]
INITIAL = [0.58305, 0.32736, 0.089589]
THREE = np.array([[-0.9, 0.5, 0.4], [0.9, -0.9, 0], [0.3, 0.3, -0.6]])
THREE_PI = np.array([9, 7, 6]) / 22
FORMS = [np.asarray, sp.csr_array, sp.coo_matrix]


def test_a_printed_map_keeps_its_rates():
    arrivals = cp.Map(D0, D1)
    assert arrivals == cp.Map([[-(9.199 + 4.7108), 9.199], [0, -25.09]], D1)
    rate = (2.801 * 4.7108 + 9.199 * 25.09) / (2.801 + 9.199)
    assert column(cp.solve(cp.Model([queue(arrivals, 0.01)])).summary(), "load") == pytest.approx([rate / 100])


@pytest.mark.parametrize("shape", [(3,), (1, 3), (3, 1)])
@pytest.mark.parametrize("form", [np.asarray, np.float32, np.ndarray.tolist, list])
def test_printed_probabilities_are_scaled(shape, form):
    initial, rates = (form(np.reshape(values, shape)) for values in (INITIAL, [1.0, 2.0, 4.0]))
    mean = np.dot(INITIAL, [1, 0.5, 0.25]) / sum(INITIAL)
    for law in (cp.Hyperexponential(initial, rates), cp.PhaseType(initial, -np.diag([1, 2, 4]))):
        assert law.moment(1) == pytest.approx(mean, rel=1e-7)


def test_a_file_with_a_printed_fit_is_one_model_for_every_method(tmp_path):
    service = {"kind": "phase-type", "initial": [[0.333] * 3], "generator": [[-3, 2, 1.001], [0, -2, 1], [0, 0, -4]]}
    content = {"queue": [{"arrival_rate": 0.5, "service": service, "discipline": "exhaustive"}]}
    (tmp_path / "fit.json").write_text(json.dumps(content))
    model = cp.load_model(tmp_path / "fit.json")
    times = np.linalg.inv([[3.001, -2, -1.001], [0, 2, -1], [0, 0, 4]])
    wait = 0.5 * (times @ times).sum() / 3 / (1 - 0.5 * times.sum() / 3)  # Pollaczek and Khinchine
    for result in (cp.solve(model, tol=1e-10), cp.analyze(model)):
        assert column(result.summary(), "mean_wait") == pytest.approx([wait], rel=1e-9)


@pytest.mark.slow
def test_rounded_models_are_mended_once():
    random = np.random.default_rng(0)
    printed = np.vectorize(lambda number: float(f"{number:.4g}"))
    for _ in range(100):
        moves, d1 = 10 ** random.uniform(-3, 3, (2, 3, 3))
        arrivals = cp.Map(printed(generator_of(moves) - np.diag(d1.sum(axis=1))), printed(d1))
        generator = printed(generator_of(moves) - np.diag([0, 0, moves.sum()]))
        service = cp.PhaseType(printed(random.dirichlet([1, 1, 1])), generator)
        route = cp.Random(printed(random.dirichlet([1, 1], 2)))
        model = cp.Model([queue(arrivals, service)] * 2, route)
        assert cp.model_from_dict(json.loads(json.dumps(model.to_dict()))) == model
        assert np.abs(np.sum(route.matrix, axis=1) - 1).max() <= 1e-9
        assert (np.abs(np.add(arrivals.d0, arrivals.d1).sum(axis=1)) <= -1e-9 * np.diag(arrivals.d0)).all()


def test_numbers_that_balance_stay_as_written():
    assert cp.Hyperexponential([0.3333333333] * 3, [1, 2, 3]).probabilities == (0.3333333333,) * 3
    assert cp.Map([[-0.3, 0.1], [1, -1]], [[0.2, 0], [0, 0]]).d0 == ((-0.3, 0.1), (1, -1))


def test_negative_noise_in_a_model_is_zero():
    assert cp.Map([[-1, -3e-16], [1, -1]], [[-1e-17, 1], [0, 0]]) == cp.Map([[-1, 0], [1, -1]], [[0, 1], [0, 0]])
    assert cp.PhaseType([1, -1e-17], [[-1, -3e-16], [0, -1]]) == cp.PhaseType([1, 0], -np.eye(2))


@pytest.mark.parametrize("exit_rate", [2.0**-11, 2.0**-40])
def test_a_small_exit_rate_stays_one(exit_rate):
    law = cp.PhaseType([1, 0], [[-1 - exit_rate, 1], [1, -1]])
    assert law.moment(1) == pytest.approx(2 / exit_rate, rel=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cp.Hyperexponential([0.5, 0.4988], [1, 2]), "must sum to 1"),
        (lambda: cp.Hyperexponential([[0.25, 0.25], [0.25, 0.25]], [1, 2]), "must be a number"),
        (lambda: cp.Hyperexponential([1.0001, -0.0001], [1, 2]), "negative"),
        (lambda: cp.PhaseType([1, 0], [[-1, 1.0012], [0, -1]]), "sums to 0.0012"),
        (lambda: cp.Map([[-1]], [[1.0012]]), "must sum to 0"),
        (lambda: cp.Map([[-2, 1.0005], [1, -2.0005]], np.eye(2)), "Transpose"),
        (lambda: cp.Random([[0.5, 0.5012], [1, 0]]), "must sum to 1"),
        (lambda: cp.Random([[0.5, 0.5005], [0.5, 0.4995]]), "Transpose"),
    ],
)
def test_what_rounding_does_not_explain_in_a_model(make, message):
    with pytest.raises(cp.ModelError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_markov_call_takes_a_rounded_generator(form):
    projection = np.tile(THREE_PI, (3, 1))
    deviation = np.linalg.inv(projection - THREE) - projection
    noisy = THREE + np.array([[0, 0, 0], [0, 0, -3e-16], [0, 0, 0]])
    for given in (np.float32(THREE), THREE + np.diag([8e-4, 0, -5e-4]), noisy, logm(expm(THREE)) + 1e-17j):
        matrix = form(given)
        assert cp.markov.stationary(matrix) == pytest.approx(THREE_PI, abs=1e-7)
        assert cp.markov.transient(matrix, 0, [1])[0] == pytest.approx(expm(THREE)[0], abs=1e-7)
        assert cp.markov.deviation_matrix(matrix) == pytest.approx(deviation, abs=1e-7)
        assert cp.markov.deviation_operator(matrix) @ np.eye(3) == pytest.approx(deviation, abs=1e-7)
        assert cp.markov.singular_perturbation(matrix, matrix).at(0.5) == pytest.approx(THREE_PI, abs=1e-7)


def test_rows_rounded_to_five_digits():
    assert cp.markov.stationary(np.round(THREE / 7, 5)) == pytest.approx(THREE_PI, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("e", "kind"), [(1e-9, float), (1e-15, float), (1e-18, float), (1e-6, np.float32)])
def test_a_transition_matrix_minus_the_identity(e, kind, form):
    steps = np.array([[0.5 - e, 0.5, e], [0.5, 0.5 - e, e], [e, e, 1 - 2 * e]], kind)
    assert cp.markov.stationary(form(steps - np.eye(3, dtype=kind))) == pytest.approx([1 / 3] * 3, rel=1e-12)


@pytest.mark.slow
def test_logarithms_of_transition_matrices():
    random = np.random.default_rng(0)
    for _ in range(50):
        rates = random.random((6, 6)) * (random.random((6, 6)) < 0.3) + np.roll(np.eye(6), 1, axis=1)
        rates[random.integers(6)] *= random.integers(2)  # half have an absorbing state
        steps = expm(generator_of(rates) / 4)
        assert cp.markov.transient(logm(steps), 0, [1])[0] == pytest.approx(steps[0], abs=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (THREE + np.diag([0, 0, 8e-4]), "row 2 .* sums to 0.0008"),
        ([[-1, 1], [1e-20, -2e-20]], "row 1 .* sums to -1e-20"),
        ([[-1, 1.0001, -1e-4], [1, -1, 0], [1, 0, -1]], "negative rate"),
        (THREE.T, "transpose the matrix"),
        ([[-1, 1.0005], [1, -1.0005]], "transpose the matrix"),
        (np.float32([[-1, 1.0005], [1, -1.0005]]), "transpose the matrix"),
        (np.eye(3) + THREE, "transition matrix .* P - I"),
        (np.eye(3) + THREE.T, r"transition matrix .* P\.T - I"),
    ],
)
def test_what_rounding_does_not_explain_in_a_generator(matrix, message, form):
    with pytest.raises(cp.ModelError, match=message):
        cp.markov.stationary(form(np.array(matrix)))


@pytest.mark.parametrize("start", [[0.333] * 3, [[0.333] * 3], [[0.333]] * 3, sp.csr_array([[0.333] * 3])])
def test_a_rounded_start(start):
    assert cp.markov.transient(THREE, start, [[1]])[0] == pytest.approx(expm(THREE).mean(axis=0), abs=1e-12)
    with pytest.raises(cp.ModelError, match="start"):
        cp.markov.transient(THREE, [0.333, 0.333, 0.332], [1])


def with_key(key, in_queue):
    content = pair("gated").to_dict()
    (content["queue"][0] if in_queue else content)[key] = 1
    return cp.model_from_dict(content)


@pytest.mark.parametrize("in_queue", [False, True])
@pytest.mark.parametrize("key", ["servers", "retrial", "priority", "buffer", "policy"])
def test_no_wild_guess_at_a_key(key, in_queue):
    with pytest.raises(cp.ModelError, match="Choose from"):
        with_key(key, in_queue)


@pytest.mark.parametrize("kind", ["gaussian", "beta", "triangular", "pareto", "binomial", "general"])
def test_no_wild_guess_at_a_kind(kind):
    with pytest.raises(cp.ModelError, match="Choose from"):
        queue(1, kind)


@pytest.mark.parametrize(
    ("make", "meant"),
    [
        (lambda: with_key("rotue", False), "route"),
        (lambda: with_key("service_time", True), "service"),
        (lambda: with_key("capcity", True), "capacity"),
        (lambda: queue(1, "exp"), "exponential"),
        (lambda: queue(1, "gama"), "gamma"),
        (lambda: queue(1, {"kind": "two-moment", "mean": 1, "svc": 1}), "scv"),
        (lambda: queue(1, {"kind": "exponential", "mena": 1}), "mean"),
    ],
)
def test_a_typo_gets_its_hint(make, meant):
    with pytest.raises(cp.ModelError, match=f"Did you mean '{meant}'"):
        make()


@pytest.mark.parametrize("ratio", [0.5, 1e-3, 1e-40])
def test_shares_of_two_wells_in_any_order(ratio):
    """Detailed balance gives the law. With the last ratio the barrier is far below the smallest double."""
    up = np.r_[[ratio] * 12, [1.0] * 12]
    down = np.r_[[1.0] * 12, [ratio] * 11, ratio / 3]
    weights = np.cumprod([Fraction(1), *(Fraction(a) / Fraction(b) for a, b in zip(up, down, strict=True))])
    order = np.random.default_rng(0).permutation(25)
    rates = (np.diag(up, 1) + np.diag(down, -1))[np.ix_(order, order)]
    np.testing.assert_allclose(long_run_shares(rates), (weights / weights.sum()).astype(float)[order], rtol=1e-13)


def test_moments_of_nearly_closed_phases():
    random = np.random.default_rng(0)
    moves = 10 ** random.uniform(-20, 0, (6, 6)) * (1 - np.eye(6))
    exits = np.r_[np.zeros(5), 1e-25]
    with mpmath.workdps(120):
        matrix = -mpmath.matrix(moves.tolist())
        for i in range(6):
            matrix[i, i] = mpmath.fsum([*moves[i], exits[i]])
        expected = [float(entry) for entry in 2 * matrix**-2 * mpmath.ones(6, 1)]
    phases = cp.Erlang(6, 1).phases()._replace(moves=moves, exits=exits)
    np.testing.assert_allclose(phases.residual_moments(2), expected, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("stages", "slow"), [(3, 1.0), (3, 1e-12), (3, 1e-18), (300, 0.1)])
def test_services_within_a_timer_with_a_rare_phase(stages, slow):
    """Before an exponential time of rate c, on average b / (1 − b) services end, with b = E exp(−cB)."""
    timer = cp.Hyperexponential([0.75, 0.25], [2.0, slow])
    expected = sum(p / np.expm1(stages * np.log1p(c / stages)) for p, c in [(0.75, 2.0), (0.25, slow)])
    assert cp.Erlang(stages, 1).phases().renewals_within(timer.phases()) == pytest.approx(expected, rel=1e-10)
