"""Every law of a train lies within its error of another method's."""

import functools
import math

import numpy as np
import pytest
from scipy.linalg import expm

import ctmc_polling as cp
from ctmc_polling.transforms import boundary_residual, kernel_contour, kernel_residual
from tests.support import closed_forms, local_models
from tests.support.models import exp, frugal, queue
from validation import figure_errors, local_rules

pytestmark = pytest.mark.slow

FIXED = cp.Deterministic
BURSTS = cp.Map([[-0.15, 0.1], [0.2, -0.6]], [[0.05, 0], [0, 0.4]])
MODELS = {
    "timers": cp.Model(
        [queue(0.15, 1.0, cp.TimeLimited(exp(2.0)), 0.2), queue(0.1, cp.Erlang(2, 1), cp.Residing(exp(1.0)), 0.1)]
    ),
    "parked, with bursts and a table": cp.Model(
        [queue(BURSTS, 0.6, cp.KLimited(2)), queue(0.2, 0.5, "gated", capacity=3), queue(0.0), queue(0.1, 0.8)],
        cp.Table([1, 0, 2, 3, 0]),
    ),
    "automaton": cp.Model([queue(0.2, 1.0, local_models.threshold(2), 0.3), queue(0.2, 0.7, "decrementing")]),
    "one queue": cp.Model([queue(0.5, cp.TwoMoment(1, 3), cp.Bernoulli(0.6), 0.4)]),
}
# Beside tol = 1e-5, and without a larger train. Any other kind of figure must have three digits.
WIDEST = {"higher moment of a wait": 0.1, "higher moment of a count": 0.1, "variance of a cycle": 1e-2}
WIDEST |= dict.fromkeys(("mean length", "mean wait", "mean sojourn", "loss"), 1e-5)
DENSITY = "density of a wait"
BY_SERIES = {"99% wait", "tail of a wait", "distribution of a cycle"}


def assert_within(figure, exact, relative=math.inf):
    error = np.asarray(figure.error)
    assert (np.abs(figure - exact) <= error + getattr(exact, "error", 0)).all()
    assert relative == math.inf or (error <= relative * np.abs(exact) + 1e-12).all()


@functools.cache
def by_both(name):
    return cp.solve(MODELS[name], 1e-5, solver="tensor"), cp.solve(MODELS[name], 1e-7, solver="sparse")


def waits(result):
    return result.summary().columns["mean_wait"]


@functools.cache
def answers(name):
    asked = local_rules.questions(by_both(name)[0], 5, True)
    del asked[DENSITY]  # which costs as much as all the others, and has tests of its own
    return [figure_errors.answers(frugal(result), asked) for result in by_both(name)]


@pytest.mark.parametrize(
    ("last", "tagged"),
    [
        (queue(cp.Map([[-0.15, 0.1], [0.2, -1.6]], [[0.05, 0], [0, 1.4]]), 1.0, cp.KLimited(1), 0.3, capacity=1), 0),
        (queue(0.15, 1.0, cp.BinomialGated(0.5), 0.5, capacity=2), 2),
    ],
)
def test_a_last_queue_with_two_lengths_keeps_its_other_states(last, tagged):
    """The powers of its work cannot tell them apart: the phases of its arrivals, or a customer's places."""
    model = cp.Model([*[queue(0.2, 1.0, cp.KLimited(2), 0.3, capacity=3)] * 2, last])
    train, chain = cp.solve(model, 1e-5, solver="tensor"), cp.solve(model, 1e-9, solver="sparse")
    assert_within(frugal(train).waiting_time(tagged).lst(1.0), chain.waiting_time(tagged).lst(1.0), 1e-4)


def too_wide(found):
    """The kinds of figure that lack their digits. The quantiles are so far out that they need a larger train."""
    sizes = {kind: 1.0 if kind in ("loss", "tail of a count") else np.nanmax(np.abs(found[kind])) for kind in found}
    wide = {kind for kind in found if not np.nanmax(found[kind].error) <= WIDEST.get(kind, 1e-3) * sizes[kind]}
    return {kind for kind in wide if not kind.startswith("quantile")}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.study] * (name == "automaton")) for name in MODELS]
)
def test_every_kind_of_figure_equals_the_sparse_chain(name):
    found, references = answers(name)
    assert found.keys() >= references.keys() >= {"covariance at an epoch", "distribution of a cycle", "mean work"}
    assert {name: excess for name, excess, _ in figure_errors.compared(found, references) if excess > 1} == {}
    assert by_both(name)[0].error.estimate <= 1e-5
    assert too_wide(found) <= BY_SERIES


def test_the_distribution_of_a_time_has_three_digits_without_a_larger_train():
    assert not too_wide(answers("one queue")[0]) & BY_SERIES


@functools.cache
def densities(name):
    ask = local_rules.questions(by_both(name)[0], 5, True)[DENSITY]
    return [ask(frugal(result)) for result in by_both(name)]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.study] * (name != "one queue")) for name in MODELS]
)
def test_the_density_of_a_wait_equals_the_sparse_chain(name):
    assert_within(*densities(name))


@pytest.mark.xfail(strict=True, reason="the level before the last resolves high frequencies poorly, and sets the error")
def test_the_density_of_a_wait_has_three_digits_without_a_larger_train():
    density = densities("one queue")[0]
    assert density.error.max() <= 1e-3 * density.max()


@pytest.mark.parametrize("at", ["time", "visit_start", "visit_end", "service_start", "service_end"])
@pytest.mark.parametrize("name", ["timers", "parked, with bursts and a table"])
def test_joint_laws_at_each_epoch(name, at):
    train, chain = (solution.queue_lengths(at, None if at == "time" else 0) for solution in by_both(name))
    shape = [3] * len(MODELS[name].queues)
    assert_within(train.to_array(shape), chain.to_array(shape))
    assert_within(train.total().pmf([1, 2, 4]), chain.total().pmf([1, 2, 4]), 1e-2)
    assert [row for row, _ in train.most_likely(6)] == [row for row, _ in chain.most_likely(6)]
    assert train.source.pair((1, 0), (2, 3)) == pytest.approx(chain.source.pair((1, 0), (2, 3)), abs=1e-5)


@pytest.mark.parametrize(
    "seed", [6, 14, 15, 25, 440, *(pytest.param(seed, marks=pytest.mark.study) for seed in (29, 499))]
)
def test_random_models(seed):
    _, refused, rows = local_rules.outcome(seed, False, 3)
    assert not refused
    assert len(rows) >= 3
    assert max(excess for _, excess, _ in rows) <= 1


def test_unequal_queues_in_several_segments_with_fixed_times():
    kinds = ["gated", "exhaustive", "exhaustive"] * 3
    model = cp.Model([queue(0.012 * (i + 1), FIXED(1), kind, FIXED(0.1)) for i, kind in enumerate(kinds)])
    train, exact = cp.solve(model, 1e-3), cp.analyze(model)
    assert train.solver.method == "tensor-train"
    assert_within(waits(train), waits(exact), 1e-3)
    assert_within(frugal(train).queue_lengths().cov(), exact.queue_lengths().cov())
    assert_within(train.queue_lengths().pgf(np.full(9, 0.5j)), exact.queue_lengths().pgf(np.full(9, 0.5j)), 0.1)
    assert_within(train.sojourn_time(4).icdf(0.99), exact.sojourn_time(4).icdf(0.99), 0.05)


def test_equal_limited_queues_have_takagis_mean():
    model = cp.Model([queue(0.05, 1.0, cp.KLimited(1), 0.1)] * 12)
    assert_within(waits(cp.solve(model, 1e-3)), closed_forms.takagi_wait(model), 1e-3)


@pytest.mark.parametrize("law", [FIXED(1), cp.Uniform(0, 2), cp.Gamma(0.5, 1), cp.Lomax(8, 7)])
@pytest.mark.parametrize("load", [1e-6, 0.5, 0.95])
def test_one_queue_has_the_mean_of_pollaczek_and_khinchine(law, load):
    assert_within(waits(cp.solve(cp.Model([queue(load, law)]), 1e-5)), load * law.moment(2) / 2 / (1 - load), 1e-5)


def test_the_wait_at_a_fixed_service_has_erlangs_distribution():
    def tail(t):
        terms = [(0.6 * (k - t)) ** k / math.factorial(k) * math.exp(0.6 * (t - k)) for k in range(int(t) + 1)]
        return 1 - 0.4 * math.fsum(terms)

    solution = cp.solve(cp.Model([queue(0.6, FIXED(1))]))
    times = np.array([0, 0.4, 1, 2.5, 6, 11.3])
    assert_within(solution.waiting_time(0).ccdf(times), np.array([tail(t) for t in times]), 0.1)
    assert_within(solution.sojourn_time(0).cdf([0.99, 1]), np.array([0, 0.4]), 1e-3)


def test_the_waves_of_fixed_services_are_within_the_error():
    model = cp.Model([queue(0.18, FIXED(1), "gated"), queue(0.42, FIXED(1), "gated")])
    times = np.array([3, 6, 8.5, 9])
    found = frugal(cp.solve(model, 1e-4)).waiting_time(0).ccdf(times)
    values, errors = cp.analyze(model, 1e-5).waiting_time(0).ccdf(times, error=True)
    assert (np.abs(found - values) <= found.error + errors).all()


def test_a_cycle_with_atoms_is_refused_or_has_them_in_its_error():
    model = cp.Model([queue(0.2, FIXED(1), "exhaustive", FIXED(0.5))] * 2)
    cycle = cp.solve(model, 1e-3).cycle_time(0)
    with pytest.raises(cp.ConvergenceError, match="atom"):
        cycle.ccdf(1.01)
    value, error = cycle.cdf(0.99, error=True)
    assert value <= error  # no cycle is shorter than its switchovers
    assert_within(cycle.mean(), 1 / 0.6, 1e-2)


def test_a_fixed_green_equals_its_periodic_chain():
    """A residing queue sees only its own green and red, so matrix exponentials give its law."""
    size, rate, green, red = 40, 0.15, 9.0, 7.0
    arriving = np.kron(np.eye(size, k=1) - np.diag(np.arange(size) < size - 1), np.eye(2)) * rate
    serving = np.kron(np.diag(np.arange(size) > 0), [[-1, 1], [0, -1]]) + np.kron(np.eye(size, k=-1), [[0, 0], [1, 0]])
    steps = [
        expm(np.block([[rates, np.eye(2 * size)], [np.zeros((2 * size, 4 * size))]]) * time)[: 2 * size]
        for rates, time in ((arriving + serving, green), (arriving, red))
    ]
    (after_green, in_green), (after_red, in_red) = (np.hsplit(step, 2) for step in steps)
    start = np.linalg.matrix_power(after_green @ after_red, 2000)[0]
    exact = start @ (in_green + after_green @ in_red) @ np.repeat(np.arange(size), 2) / (green + red)
    lights = [
        queue(rate, cp.Erlang(2, 2), cp.Residing(FIXED(green)), FIXED(2)),
        queue(0.05, 1.0, cp.Residing(FIXED(5))),
    ]
    assert_within(cp.solve(cp.Model(lights), 1e-4).queue_lengths().mean()[0], exact, 1e-4)


@pytest.mark.parametrize(
    "discipline", [cp.TimeLimited(FIXED(2)), cp.TimeLimited(FIXED(2), False), cp.TimeLimited(FIXED(1.2345), False)]
)
def test_a_fixed_timer_that_ends_with_a_fixed_service_is_a_limit(discipline):
    timed, limited = (
        waits(cp.solve(cp.Model([queue(0.4, FIXED(1), kind, 0.5), queue(0.2, 1.0, cp.KLimited(1))]), 1e-4))
        for kind in (discipline, cp.KLimited(2))
    )
    assert_within(timed, limited, 2e-4)


@pytest.mark.parametrize("discipline", [cp.TimeLimited(FIXED(1.5)), cp.Residing(FIXED(2))])
def test_fixed_timers_that_interrupt_fixed_services_equal_the_simulation(discipline):
    model = cp.Model([queue(0.3, FIXED(1), discipline, FIXED(0.7)), queue(0.1, 1.0, cp.KLimited(1))])
    train, simulation = cp.solve(model, 1e-3), cp.simulate(model, 1, customers=1_000_000)
    for figure in (waits, lambda result: result.workload().mean()):
        low, high = figure(simulation).interval(0.9999)
        assert (low <= figure(train).high).all()
        assert (figure(train).low <= high).all()
        assert (high < 1.1 * low).all()


def test_a_far_tail_gets_a_larger_train():
    law = cp.solve(cp.Model([queue(0.2), queue(0.3)]), 1e-3, solver="tensor").queue_lengths().total()
    assert_within(law.ccdf(29), 0.5**30, 1e-2)
    assert law.iccdf(1e-7) == 23
    assert 0 < law.ccdf(2000) <= law.ccdf(2000).high < 1e-15


def test_a_rare_long_service_beyond_the_first_caps():
    law = cp.Hyperexponential([1 - 1e-5, 1e-5], [1, 0.01])
    exact = 0.3 * law.moment(2) / 2 / (1 - 0.3 * law.moment(1))
    assert_within(waits(cp.solve(cp.Model([queue(0.3, law)]), 1e-4, solver="tensor")), exact, 1e-4)


def test_slow_phases_of_arrivals():
    slow = cp.Map([[-0.1001, 1e-4], [3e-4, -0.4003]], [[0.1, 0], [0, 0.4]])
    model = cp.Model([queue(0.2, 1.0, "exhaustive", 0.1), queue(slow, 1.0, cp.KLimited(1), 0.1, capacity=6)])
    assert_within(waits(cp.solve(model, 1e-4, solver="tensor")), waits(cp.solve(model, 1e-8, solver="sparse")), 1e-4)


@pytest.mark.parametrize("service", [FIXED(0.8), cp.Uniform(0.2, 1.4)])
def test_the_functional_equation_and_boundary_condition_of_saxena_et_al(service):
    model = cp.Model([queue(0.3, service, cp.Residing(exp(1.0)))] * 2)
    solution = cp.solve(model, 1e-6)
    right, wrong = (solution.workload("visit_end", queue) for queue in (1, 0))
    s = np.array([[0.3, 1.1], [1 + 1j, 0.2 - 0.5j], [2j, 0.5]])
    angles = np.linspace(0.3, 6, 7)
    z = kernel_contour(model, angles)
    lst = np.exp(-0.8 * z) * (np.sinh(0.6 * z) / (0.6 * z) if isinstance(service, cp.Uniform) else 1)
    assert 1 - z + 0.6 * (1 - lst).real == pytest.approx(np.exp(1j * angles))
    assert (np.abs(kernel_residual(model, right, s)) < right.lst(s).error + right.lst(s[:, [0, 0]]).error).all()
    assert right.lst(s).error.max() < 1e-3
    assert np.abs(boundary_residual(model, right, angles)).max() < 1e-6
    assert np.abs(kernel_residual(model, wrong, s)).max() > 1e-3
    exponential = cp.solve(cp.Model([queue(0.3, 0.8, cp.Residing(exp(1.0)))] * 2)).workload("visit_end", 1)
    assert np.abs(boundary_residual(model, exponential, angles)).max() > 1e-3
