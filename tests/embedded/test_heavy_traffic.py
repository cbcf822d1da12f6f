"""Queues near their critical load have no cap, and their figures lie within their errors of independent ones."""

import functools
import re

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.embedded.search import drifts
from ctmc_polling.model.varying.parameters import with_faster_arrivals
from ctmc_polling.transforms.conservation import conservation_law
from tests.embedded.test_laws import FIXED, assert_within, waits
from tests.support.closed_forms import takagi_wait
from tests.support.field_models import FIELD
from tests.support.heavy_models import HEAVY, critical_factor, near_critical, two_limits
from tests.support.models import exp, frugal, queue
from validation import figure_errors, heavy_traffic, local_rules

pytestmark = pytest.mark.slow

BURSTS = cp.Map([[-0.3, 0.1], [0.2, -1.1]], [[0.2, 0], [0, 0.9]])
SMALL = queue(0.1, 0.5, "gated", 0.2, capacity=2)


def at(share, *queues, **more):
    model = cp.Model(queues, **more)
    return with_faster_arrivals(model, share * critical_factor(model))


def caps(solution):
    return solution.summary().to_dict()["truncation"]["caps"]


@functools.cache
def solved(name):
    return cp.solve(HEAVY[name](), 1e-4)


def assert_conserved(solution):
    law, found = conservation_law(solution.model), waits(solution)
    assert abs(law.weights @ np.asarray(found) - law.value) <= law.weights @ found.error <= 1e-4 * law.value


@pytest.mark.parametrize(("size", "share", "law"), [(1, 0.99999, exp), (2, 0.9999, exp), (3, 0.999, FIXED)])
def test_takagis_mean(size, share, law):
    model = near_critical(share, (1,) * size, (1,) * size, law)
    solution = cp.solve(model, 1e-4)
    assert caps(solution) == [None] * size
    assert_within(waits(solution), takagi_wait(model), 1e-4)


@pytest.mark.parametrize("weights", [(1, 1, 3, 1, 1, 1), (1, 3, 1, 2.97, 1)], ids=["one critical", "two apart"])
def test_a_train_conserves_work(weights):
    solution = cp.solve(near_critical(0.999, weights, (1,) * len(weights)), 1e-4)
    assert [cap is None for cap in caps(solution)] == [weight > 1 for weight in weights]
    assert_conserved(solution)


def test_a_short_cap_that_is_enough_is_kept():
    """A long red light could bring a burst, but both queues stay far below 50."""
    assert all(cap is not None and cap < 50 for cap in caps(cp.solve(FIELD["junction"](), 1e-4)))


def test_a_queue_that_never_rests_is_geometric_far_out():
    """Without switchovers, a limit changes nothing in an M/M/1 queue."""
    load = 0.9999
    solution = cp.solve(cp.Model([queue(load, 1.0, cp.KLimited(3))]), 1e-5, solver="tensor")
    length, wait, counts = solution.queue_lengths().marginal(0), solution.waiting_time(0), np.array([0, 5e3, 2e5])
    assert caps(solution) == [None]
    assert_within(length.ccdf(counts), load ** (counts + 1), 1e-3)
    assert length.iccdf(0.01) == np.ceil(np.log(0.01) / np.log(load) - 1)
    assert_within(length.pgf(0.9999), (1 - load) / (1 - 0.9999 * load), 1e-3)
    times = np.array([0, 2, 100, 2e5])
    assert_within(wait.ccdf(times), load * np.exp(-(1 - load) * times), 1e-3)
    assert_within(wait.lst([1e-4, 3.0]), 1 - load + load * (1 - load) / (1 - load + np.array([1e-4, 3.0])))
    assert_within(solution.sojourn_time(0).moment(3), 6 / (1 - load) ** 3, 1e-3)
    assert_within(solution.workload().marginal(0).icdf(0.99), np.log(100 * load) / (1 - load), 1e-3)


FEATURES = {
    "limits": at(0.95, queue(0.4, 1.0, cp.KLimited(2), 0.3), queue(0.4, 1.0, cp.KLimited(2, gated=True), 0.3)),
    "bursts and a timer": at(0.95, queue(BURSTS, cp.Erlang(2, 1), cp.TimeLimited(exp(2.0)), 0.5)),
    "automaton": cp.Model([queue(0.67, 1.0, two_limits(4, 1, 3), 1.0), SMALL]),
    "random route": cp.Model([SMALL, queue(0.655, 1.0, cp.Bernoulli(0.5), 0.6)], cp.Random([[0.3, 0.7], [0.6, 0.4]])),
    "stays": cp.Model([queue(0.85, 1.0, cp.KLimited(8), 0.4, setup=exp(0.2)), SMALL], idle="stay"),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.study] * (name in ("bursts and a timer", "stays"))) for name in FEATURES],
)
def test_every_kind_of_figure_equals_the_sparse_chain(name):
    uncapped, chain = cp.solve(FEATURES[name], 1e-4, solver="tensor"), cp.solve(FEATURES[name], 1e-7, solver="sparse")
    assert None in caps(uncapped)
    asked = local_rules.questions(uncapped, 5, True)
    del asked["density of a wait"]
    found, references = (figure_errors.answers(frugal(result), asked) for result in (uncapped, chain))
    assert found.keys() >= references.keys() >= {"covariance at an epoch", "99% wait", "mean work"}
    assert {name: excess for name, excess, _ in figure_errors.compared(found, references) if excess > 1} == {}


@pytest.mark.parametrize(("sizes", "chances", "k"), [([2], [1], 2), ([3], [1], 1), ([1, 6], [0.02, 0.98], 3)])
def test_batches_leave_waves_in_the_law(sizes, chances, k):
    model = at(0.99, queue(cp.Batch(0.1, sizes, chances), 1.0, cp.KLimited(k), 1.0))
    uncapped, chain = cp.solve(model, 1e-4, solver="tensor"), cp.solve(model, 1e-8, solver="sparse")
    assert caps(uncapped) == [None]
    counts = np.add.outer([0, 10, 200], np.arange(6))
    for epoch in ("time", None), ("visit_start", 0):
        found, exact = (each.queue_lengths(*epoch).marginal(0).pmf(counts) for each in (uncapped, chain))
        assert_within(found, exact)
        assert found.error.max() <= 1e-3 * exact.max()


@pytest.mark.parametrize(
    "model",
    [
        at(0.97, queue(cp.Batch(0.1, [1, 2], [0.5, 0.5]), 1.0, cp.KLimited(30), 3.0)),
        at(0.93, queue(0.1, 1.0, "decrementing", 12.0)),
    ],
)
def test_a_customer_moves_up_further_than_its_queue_falls(model):
    """Little's law gives neither wait."""
    uncapped, chain = cp.solve(model, 1e-4, solver="tensor"), cp.solve(model, 1e-7, solver="sparse")
    assert caps(uncapped) == [None]
    assert_within(uncapped.waiting_time(0).variance(), chain.waiting_time(0).variance(), 1e-2)


def test_a_gate_reads_lengths_that_its_queue_never_falls_to():
    model = at(0.99, queue(0.5, 1.0, cp.KLimited(70, gated=True), 2.0))
    uncapped = cp.solve(model, 1e-5, solver="tensor")
    assert caps(uncapped) == [None]
    assert_within(waits(uncapped), waits(cp.solve(model, 1e-7, solver="sparse")), 1e-5)


def test_many_queues_with_tiny_switchovers():
    assert_conserved(cp.solve(near_critical(0.9999, (3, 1, 1, 1, 1), (1,) * 5, walk=0.002), 1e-4))


def test_a_long_wait_under_bursts_is_summed_without_its_cycles():
    model = at(0.998, queue(BURSTS, 1.0, cp.KLimited(1), 0.5))
    uncapped, chain = cp.solve(model, 1e-4, solver="tensor"), cp.solve(model, 1e-7, solver="sparse")
    assert_within(uncapped.waiting_time(0).variance(), chain.waiting_time(0).variance(), 1e-2)
    assert_within(uncapped.waiting_time(0).icdf(0.99), chain.waiting_time(0).icdf(0.99), 1e-2)


@pytest.mark.parametrize("seed", [10, 22, 24, 44])
def test_against_a_matrix_geometric_solution(seed):
    """No formula gives the load of the first three, and the last has a random route."""
    found = heavy_traffic.outcome(seed)
    assert not found.refusals
    assert max(found.excesses.values()) <= 1


@pytest.mark.parametrize("factor", [0.05, 0.4, 20])
def test_a_wrong_scale_is_noticed(factor, monkeypatch):
    model = near_critical(0.999, (1, 1), (1, 1))
    right = drifts.heavy_scales(model)
    monkeypatch.setattr(drifts, "heavy_scales", lambda _: factor * right)
    assert_within(waits(cp.solve(model, 1e-4, solver="tensor")), takagi_wait(model), 1e-4)


def test_a_load_beyond_double_precision_is_refused_with_a_tol_that_works():
    model = near_critical(1 - 1e-6, (1, 1), (1, 1))
    with pytest.raises(cp.ConvergenceError, match=r"too near the critical one.*double precision") as refusal:
        cp.solve(model)
    tol = float(re.search(r"Ask for tol = ([\d.e-]+),", str(refusal.value))[1])
    assert_within(waits(cp.solve(model, tol)), takagi_wait(model), tol)
    with pytest.raises(cp.ConvergenceError, match="No tol can be had"):
        cp.solve(near_critical(1 - 1e-10, (1, 1), (1, 1)), 0.1)


def test_an_unstable_automaton_gets_no_figures():
    with pytest.raises((cp.ConvergenceError, cp.TooLargeError)):
        cp.solve(cp.Model([queue(0.7501, 1.0, two_limits(4, 1, 3), 1.0)]), 1e-4, solver="tensor")


def fixed_cycle(rate):
    """An M/D/1 queue with services of 1, and vacations of 0.3."""
    return cp.Model([queue(rate, FIXED(0.7), cp.KLimited(1), FIXED(0.3))])


@pytest.mark.parametrize("rate", [0.999, 0.9999])
def test_a_derivative_keeps_clear_of_the_pole(rate):
    table = cp.solve(fixed_cycle(rate), 1e-5).sensitivity()
    assert_within(table.columns["d_mean_wait"][0], 0.5 / (1 - rate) ** 2, 0.1)


def test_a_long_waits_transform_at_high_frequencies():
    rate, s = 0.999, np.array([2j * np.pi, 0.1 + 4j * np.pi])
    exact = (1 - rate) * -np.expm1(-0.3 * s) / (0.3 * (s - rate + rate * np.exp(-s)))
    assert_within(frugal(cp.solve(fixed_cycle(rate), 1e-4)).waiting_time(0).lst(s), exact, 0.3)


@pytest.mark.parametrize(("rate", "threshold", "short", "long"), [(0.4999, 56, 3, 1), (0.7, 151, 1, 3)])
def test_a_threshold_parts_the_bulk_from_the_tail(rate, threshold, short, long):
    """The first has a steep bulk, and then a tail of the mass 1e-8 that falls very slowly."""
    model = cp.Model([queue(rate, 1.0, two_limits(threshold, short, long), 1.0)])
    exact = cp.solve(model, 1e-10, cp.Truncation([150_000 if long == 1 else 700])).queue_lengths().marginal(0)
    length = cp.solve(model, 1e-6).queue_lengths().marginal(0)
    assert_within(length.mean(), float(exact.mean()), 1e-6)
    assert_within(length.variance(), float(exact.variance()))


@pytest.mark.parametrize("solver", ["sparse", "tensor"])
def test_a_parity_that_never_changes_is_refused(solver):
    modes = {"look": cp.Decide([cp.Move("first", when="length >= 2"), cp.Move("leave")]), "first": cp.Serve("next")}
    modes |= {"next": cp.Decide([cp.Move("second", when="length > 0"), cp.Move("leave")]), "second": cp.Serve("leave")}
    batches = cp.Batch(0.3, [2], [1])
    with pytest.raises(cp.UnsupportedError, match="parity"):
        cp.solve(cp.Model([queue(batches, 1.0, cp.Automaton(modes), 1.0)]), solver=solver)
    assert (
        cp.solve(cp.Model([queue(batches, 1.0, two_limits(4, 1, 3), 0.2)]), 1e-3, solver=solver).error.estimate < 1e-3
    )


def test_a_very_rare_slow_phase_stays_within_the_error_of_a_far_tail():
    """The exact transform, inverted with 50 digits, gives 4.1073e-8. Without that phase it is 4.05e-8."""
    switchover = cp.Hyperexponential([1 - 1e-13, 1e-13], [1, 1e-3])
    wait = cp.solve(cp.Model([queue(0.495, 1.0, cp.KLimited(1), switchover)]), solver="tensor").waiting_time(0)
    value, error = wait.ccdf(2550, error=True)
    assert abs(value - 4.1073e-8) <= error + 1e-12 < value


def test_a_saved_solution_has_no_cap_either(tmp_path):
    solution = solved("unequal-0.999")
    solution.save(tmp_path / "heavy.npz")
    loaded = cp.load_solution(tmp_path / "heavy.npz")
    assert caps(loaded) == caps(solution)
    assert loaded.waiting_time(1).icdf(0.99) == pytest.approx(solution.waiting_time(1).icdf(0.99), rel=1e-6)
    assert_within(waits(loaded), [1.739879, 1189.537], 1e-4)  # from a sparse chain with caps
