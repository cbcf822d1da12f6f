"""Control variates, the observations that equal queues share, and the server's shortcuts past empty queues."""

import dataclasses
import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model.varying.symmetry import first_alike
from ctmc_polling.simulation import drawing, records
from ctmc_polling.simulation.estimates import fitting
from ctmc_polling.simulation.pace import pace_of
from ctmc_polling.simulation.replications import BATCHES, REPLICATIONS, Replications
from tests.support.field_models import FIELD
from tests.support.models import exp, queue
from validation import coverage

LEVEL = 1 - 1e-4
fixed = cp.Deterministic


def holds(estimate, exact):
    low, high = estimate.interval(LEVEL)
    return np.all((low - 1e-12 <= exact) & (exact <= high + 1e-12))


def width(estimate):
    return np.max((estimate.high - estimate.low) / np.asarray(estimate))


def stage_of(model, customers, series=0):
    pace = pace_of(model)
    replications = Replications(model, pace, 1, None, has_controls=True)
    span = BATCHES * math.ceil(customers / pace.arrivals / REPLICATIONS / BATCHES)
    replications.stage(span // 4, [], 0, "")
    return replications.stage(span, [], 0, "", series)


DRAWING = {
    **coverage.FEATURES,
    "a random route with timers": cp.Model(
        [queue(0.2, 1.0, cp.TimeLimited(exp(2)), 0.2), queue(0.1, 2.0, "gated", 0.1), queue(0.1, 1.0, "gated", 0.3)],
        cp.Random([[0.1, 0.6, 0.3], [0.5, 0, 0.5], [0.9, 0.1, 0]]),
    ),
    "bursts in slots": cp.Model(
        [queue(cp.Map([[-0.9, 0.1], [0.05, -0.1]], [[0.7, 0.1], [0, 0.05]]), cp.Geometric(2), "gated", fixed(1))],
        slot=1,
    ),
    "joint arrivals and rates by position": cp.Model(
        [queue(cp.ByPosition([0.1, 0.4], [0.3, 0.0]), 1.0, "gated", 0.5), queue(0.1, 1.0, "exhaustive", 0.5)],
        joint_arrivals=[cp.JointArrival(0.1, {0: 1, 1: 2})],
    ),
}


@pytest.mark.parametrize("name", DRAWING)
def test_every_control_has_the_mean_0(name):
    sums = stage_of(DRAWING[name], 20_000 if name == "circling" else 150_000).controls.sums.reshape(
        REPLICATIONS * BATCHES, -1
    )
    errors = sums.std(axis=0) / math.sqrt(len(sums))
    assert (errors > 1e-6).sum() >= 15
    assert (np.abs(sums.mean(axis=0)) <= 4.5 * errors + 1e-6).all()


def test_no_replication_is_corrected_by_its_own_figures():
    sums = np.random.default_rng(1).standard_normal((REPLICATIONS, BATCHES, 5))
    matrix = fitting._corrections(sums)
    assert not matrix[np.repeat(np.eye(REPLICATIONS, dtype=bool), BATCHES, axis=1)].any()
    assert matrix @ (3 + 2 * sums[..., 1]).ravel() == pytest.approx(2 * sums[..., 1].sum(axis=1), rel=0.01, abs=0.01)


def test_controls_narrow_the_means_and_the_probabilities():
    model = cp.Model([queue(0.5, 1.0, "gated", 0.5), queue(0.6, cp.Erlang(2, 0.5), "exhaustive", 0.25)])
    exact = cp.analyze(model)
    controlled, plain = (cp.simulate(model, 1, customers=10**6, controls=on) for on in (True, False))
    questions = {
        lambda result: result.queue_lengths().mean(): 3,
        lambda result: result.waiting_time(1).mean(): 3,
        lambda result: result.waiting_time(0).cdf(6.0): 1.5,
        lambda result: result.waiting_time(0).icdf(0.8): 1.5,
        lambda result: result.queue_lengths().total().ccdf(6): 1.5,
    }
    for question, gain in questions.items():
        assert holds(question(controlled), np.asarray(question(exact)))
        assert gain * width(question(controlled)) < width(question(plain))
    length = controlled.queue_lengths().marginal(0)
    chances = np.asarray(length.pmf(np.arange(500)))
    assert chances.min() >= 0
    assert np.cumsum(chances) == pytest.approx(np.asarray(length.cdf(np.arange(500))))
    assert (length.cdf(499), length.ccdf(499)) == (1, 0)


@pytest.mark.parametrize(("shape", "degree"), [(3.9, 0), (4.5, 1), (7.5, 2), (11, 3)])
def test_a_heavy_tail_leaves_out_the_controls_that_lack_moments(shape, degree):
    controls = stage_of(coverage.heavy_tail(shape), 1000).controls
    assert (controls.degrees.max() if controls else 0) == degree


def test_controls_do_not_carry_a_queue_past_a_buffer_that_the_run_has_not_met():
    """They are exact for the queue without it, whose mean length is 1."""
    model, exact = cp.Model([queue(0.5, capacity=13)]), 1 - 14 / (2**14 - 1)
    runs = [cp.simulate(model, seed, customers=20_000, samples=1024) for seed in range(6)]
    assert any(run.summary().columns["loss_probability"][0] == 0 for run in runs)
    for length in (run.queue_lengths().mean()[0] for run in runs):
        assert length.low < exact < length.high


RESIDING = cp.Residing(exp(1))
RARE_BURST = cp.Map([[-0.5 - 1e-6, 1e-6], [10, -5e4 - 10]], [[0.5, 0], [0, 5e4]])


@pytest.mark.parametrize(
    ("rare", "usual"),
    [
        *(
            [
                cp.Model([queue(each, 1e-3, "gated", fixed(0.5), capacity=5), queue(0.1, 1.0, "gated", fixed(0.5))])
                for each in (arrivals, 0.5)
            ]
            for arrivals in (cp.Batch(0.5, [1, 5000], [1 - 1e-6, 1e-6]), RARE_BURST)
        ),
        (
            cp.Model([queue(0.25, 1.0, RESIDING, routing={1: 1e-6}), queue(0.0, 1.0, RESIDING, routing={1: 0.9999})]),
            cp.Model([queue(0.25, 1.0, RESIDING, 1.0)]),
        ),
    ],
    ids=["batch", "burst", "routing"],
)
def test_a_rare_draw_that_hardly_touches_a_queue_does_not_shift_it(rare, usual):
    exact = float(cp.solve(usual, 1e-5).queue_lengths().mean()[0])
    for seed in range(3):
        assert holds(cp.simulate(rare, seed, customers=200_000, samples=1024).queue_lengths().mean()[0], exact)


def test_a_server_that_stays_can_have_two_regimes():
    model = cp.Model([queue(1.0, 0.01, cp.KLimited(5), 10.0, capacity=60)], idle="stay")
    with pytest.raises(cp.ConvergenceError, match="have not come back"):
        cp.simulate(model, 1, max_steps=1e8)


def test_models_that_differ_in_their_servers_see_the_same_customers():
    first, second = (
        stage_of(cp.Model([queue(0.3, 1.0, rule, 0.5, capacity=room), queue(0.2, 1.0, "gated", 0.5)]), 5000, 1)
        for rule, room in ((cp.Bernoulli(0.5), 3), (cp.KLimited(2), None))
    )
    assert first.sums(records.LOST)[0] > 0
    assert np.array_equal(first.totals[:, :, records.OFFERED], second.totals[:, :, records.OFFERED])


A, B = queue(0.1, 1.0, cp.KLimited(2), 0.2), queue(0.05, 1.0, "gated", 0.2)
AT_ONCE = dataclasses.replace(A, switchover=None)
EVERY_OTHER = cp.Automaton(
    {
        "start": cp.Decide([cp.Move("leave", when="skips > 0", do="skips = 0"), cp.Move("next", do="skips = 1")]),
        "next": cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("leave")]),
        "serve": cp.Serve(then="next"),
    }
)


def routed(*targets):
    return cp.Model([dataclasses.replace(A, routing={target: 0.3}) for target in targets])


@pytest.mark.parametrize(
    ("model", "firsts"),
    [
        (cp.Model([A, A, A]), [0, 0, 0]),
        (cp.Model([A, B, A, B]), [0, 1, 0, 1]),
        (cp.Model([A, A, B]), [0, 1, 2]),
        (cp.Model([B, A, A], cp.Table([0, 1, 0, 2])), [0, 1, 1]),
        (cp.Model([A, A], cp.Table([0, 0, 1])), [0, 1]),
        (cp.Model([A, B, A], cp.Random([[0.2, 0.5, 0.3], [0.5, 0, 0.5], [0.3, 0.5, 0.2]])), [0, 1, 0]),
        (cp.Model([A, A], cp.Random([[0.2, 0.8], [0.7, 0.3]])), [0, 1]),
        (cp.Model([A, A, A], cp.LongestQueue()), [0, 0, 0]),
        (cp.Model([A, A], cp.Priority([0, 1])), [0, 1]),
        (routed(1, 2, 0), [0, 0, 0]),
        (routed(1, 2, 1), [0, 1, 2]),
        (cp.Model([A, A], changeovers=[cp.Changeover(0, 1, fixed(1))]), [0, 1]),
        (cp.Model([A, A], joint_arrivals=[cp.JointArrival(0.05, {0: 1, 1: 1})]), [0, 0]),
        (cp.Model([A, A], joint_arrivals=[cp.JointArrival(0.05, {0: 1, 1: 2})]), [0, 1]),
        (cp.Model([AT_ONCE] * 2), [0, 0]),
        (cp.Model([AT_ONCE] * 2, cp.Table([0, 1, 1, 0])), [0, 1]),
        (cp.Model([AT_ONCE] * 2, joint_arrivals=[cp.JointArrival(0.05, {0: 1, 1: 1})]), [0, 1]),
        (cp.Model([dataclasses.replace(A, discipline=cp.GloballyGated())] * 2), [0, 1]),
        (cp.Model([dataclasses.replace(A, discipline=EVERY_OTHER)] * 2), [0, 1]),
    ],
)
def test_which_queues_are_alike(model, firsts):
    assert first_alike(model).tolist() == firsts


def test_equal_queues_share_their_observations():
    classes = [cp.CustomerClass("high", 0.02, exp(1)), cp.CustomerClass("low", 0.03, exp(2))]
    model = cp.Model([cp.Queue(classes=classes, discipline="gated", switchover=exp(0.3))] * 4)
    shared, plain = (cp.simulate(model, 1, customers=100_000, controls=on) for on in (True, False))
    exact = cp.solve(model, 1e-5)
    assert holds(shared.summary().columns["mean_wait"], np.asarray(exact.summary().columns["mean_wait"]))
    assert len({row["mean_wait"] for row in shared.summary().rows}) == 3
    for question in (lambda r, i: r.queue_lengths().marginal(i).pmf(1), lambda r, i: r.cycle_time(i).lst(1.0)):
        assert question(shared, 0) == question(shared, 3)
        assert question(plain, 0) != question(plain, 3)
        assert holds(question(shared, 2), float(question(exact, 2)))


def test_two_hundred_queues_meet_takagis_formula_in_few_steps():
    found = cp.simulate(FIELD["limited-200"](), 1, precision=0.003, max_steps=1e7, samples=1024)
    assert holds(found.waiting_time(77).mean(), 0.05 + (0.3 * 2 + 0.1 * 200.3 + 0.3 * 0.01) / (2 * 0.67))


TINY = 1e-6


@pytest.mark.parametrize(
    "walk",
    [
        exp(TINY),
        cp.Gamma(0.5, TINY),
        fixed(TINY),
        cp.Uniform(0, TINY),
        cp.Discrete([0, TINY, 9 * TINY], [0.3, 0.6, 0.1]),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_server_that_circles_takes_few_steps(walk):
    """One step for each switchover would be 1e10 of them."""
    model = cp.Model([queue(0.1, 1.0, "exhaustive", walk), queue(0.2, 1.0, "gated", walk)])
    found, exact = cp.simulate(model, 1, customers=20_000, max_steps=2e7, samples=2**14), cp.analyze(model)
    for question in (
        lambda result: result.queue_lengths().mean(),
        lambda result: result.cycle_time(1).mean(),
        lambda result: result.cycle_time(1).lst(1 / TINY),
        lambda result: result.queue_lengths("visit_start", 0).pgf([0.5, 0.5]),
    ):
        assert holds(question(found), np.asarray(question(exact)))
    assert width(found.cycle_time(1).lst(1 / TINY)) < 0.1


@pytest.mark.parametrize("law", [exp(2), cp.Gamma(0.5, 2), cp.Uniform(1, 4), cp.Discrete([0, 1, 9], [0.3, 0.6, 0.1])])
def test_the_sum_of_many_switchovers_has_their_mean_and_variance(law):
    table, random = drawing.LawTable(), np.random.default_rng(1)
    number = table.number(law)
    sums = np.array([drawing.draw_sum.py_func(*table.arrays(), number, 1000, random) for _ in range(800)])
    scores = (sums - 1000 * law.moment(1)) / math.sqrt(1000 * law.variance())
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=4 / math.sqrt(800))


def test_laps_that_are_drawn_at_once_show_a_rare_switchover():
    model = cp.Model([queue(1e-4, fixed(0.1), "gated", cp.Discrete([1, 5], [1 - 1e-4, 1e-4]))])
    tail = cp.simulate(model, 1, customers=2000).cycle_time(0).ccdf(3)
    assert tail > 0
    assert tail.low < 1e-4 < tail.high < 3e-4


def test_a_wait_of_one_slot_is_not_lost_in_a_long_idle_time():
    model = cp.Model([queue(3e-13, fixed(1), "gated", fixed(2))] * 2, slot=1)
    assert holds(cp.simulate(model, 1, customers=100_000, samples=1024).waiting_time(0).mean(), 1.5)


@pytest.mark.parametrize("slot", [None, 1])
def test_a_circling_server_is_found_where_it_would_be(slot):
    """In light traffic, the wait is mostly the rest of the lap in which one comes."""
    walks = cp.Discrete([1, 2, 30], [0.5, 0.45, 0.05]), fixed(3)
    model = cp.Model([queue(2e-5, fixed(1), "exhaustive", walk) for walk in walks], slot=slot)
    found = cp.simulate(model, 1, customers=40_000, max_steps=5e7, samples=1024)
    assert holds(found.waiting_time(0).mean(), float(cp.analyze(model).waiting_time(0).mean()))
    assert width(found.waiting_time(0).mean()) < 0.05
