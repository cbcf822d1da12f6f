"""Batch service, classes, finite sources and sums in guards at unbounded queues: closed forms and reductions."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import ctmc_polling as cp
from ctmc_polling.model.regimes import has_one_regime, threshold_levels
from ctmc_polling.model.varying.parameters import parameters, shifted
from tests.support.models import exp, frugal, queue
from tests.support.naive_customers import Customers, WhileSum

pytestmark = pytest.mark.slow

OTHER = queue(0.1, 1.0, cp.KLimited(2), 0.2)


def with_classes(streams, discipline="exhaustive", switchover=None, **more):
    classes = [cp.CustomerClass(f"c{rank}", rate, law) for rank, (rate, law) in enumerate(streams)]
    return cp.Queue(name="A", classes=classes, discipline=discipline, switchover=switchover, **more)


def solved(*queues, tol=1e-7, **more):
    return cp.solve(cp.Model(queues), tol, solver="sparse", **more)


def assert_covers(figure, truth, within):
    """The figure's own error covers its distance from the truth, and is below this share of it."""
    assert np.all(np.abs(figure - truth) <= figure.error + 1e-13)
    assert np.all(figure.error <= within * np.abs(truth))


@pytest.mark.parametrize(("rate", "batch"), [(2.8, 4), (6.0, 20), (3.0, math.inf)])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_bulk_service_has_a_geometric_line_and_an_exponential_wait(rate, batch, tol):
    """Medhi's M/M(1, b)/1 queue."""
    root = optimize.brentq(lambda r: r ** (batch + 1) - (rate + 1) * r + rate, 0, 0.99, xtol=1e-15)
    busy, decay = rate / (1 - root + rate), 1 - root**batch
    solution = solved(queue(rate, 1.0, service_batch=batch), tol=tol)
    wait, times = solution.waiting_time(0), np.array([0.0, 1.0, 4.0])
    assert_covers(wait.mean(), busy / decay, tol)
    assert_covers(wait.moment(2), 2 * busy / decay**2, 100 * tol)
    assert_covers(wait.ccdf(times), busy * np.exp(-decay * times), 0.1)
    assert_covers(solution.sojourn_time(0).lst(0.5), (1 - busy + busy * decay / (decay + 0.5)) / 1.5, 100 * tol)
    assert_covers(solution.queue_lengths().mean(), busy * root / (1 - root) + rate, tol)


def test_the_tail_near_a_cap_has_an_honest_error_when_one_service_empties_the_queue():
    """Those in service and those who wait are both geometric, but for a batch that starts in an empty system."""
    rate, cap, n = 10.0, 250, np.arange(800)
    ratio, idle = rate / (rate + 1), 1 / (1 + rate * (rate + 1))
    line = (1 - ratio) * ratio**n
    batch = np.where(n > 0, line, 0) + (n == 1) * line[0]
    masses = (1 - idle) * np.convolve(batch, line)[: len(n)] + idle * (n == 0)
    solution = solved(queue(rate, 1.0, service_batch=math.inf), tol=1e-11, truncation=cp.Truncation([cap]))
    tails = frugal(solution).queue_lengths().marginal(0).ccdf(n[: cap + 5])
    assert (np.abs(tails - np.cumsum(masses[::-1])[::-1][1 : cap + 6]) <= tails.error).all()
    assert tails.error.max() < 1e3 * masses[cap:].sum()


@pytest.mark.parametrize("rates", [(0.3, 0.2), (0.6, 1e-4), (1e-4, 0.3)])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_classes_wait_as_cobham_says(rates, tol):
    means = np.array([1.0, 1.5])
    loads = rates * means
    waits = loads @ means / (1 - np.cumsum(loads)) / (1 - np.cumsum(loads) + loads)
    solution = solved(with_classes(zip(rates, map(exp, means), strict=True)), tol=tol)
    table = solution.summary().columns
    assert_covers(table["mean_wait"], [rates @ waits / sum(rates), *waits], tol)
    assert_covers(table["mean_length"], [rates @ (waits + means), *(rates * (waits + means))], tol)

    # For the low class, each piece of work grows into a busy period of the high one.
    (high, low), s = rates, 0.4
    grown = s + high - (1 + high + s - math.sqrt((1 + high + s) ** 2 - 4 * high)) / 2
    transforms = [
        ((1 - loads.sum()) * s + low - low / (1 + 1.5 * s)) / (s - high + high / (1 + s)),
        (1 - loads.sum()) * grown / (s - low + low / (1 + 1.5 * grown)),
    ]
    for name, value in zip(("A", "A.c0", "A.c1"), (np.dot(rates, transforms) / sum(rates), *transforms), strict=True):
        assert abs(solution.waiting_time(name).lst(s) - value) <= solution.waiting_time(name).lst(s).error + 1e-11
        assert_covers(solution.waiting_time(name).ccdf(0), loads.sum(), 0.1)


@pytest.mark.parametrize(("sources", "rate"), [(5, 0.3), (10**7, 6e-8), (200, 0.01)])
def test_finite_sources_are_the_machine_repair_model(sources, rate):
    def law(count):
        weights = np.cumprod([1, *((count - np.arange(min(count, 400))) * rate)])
        return weights / weights.sum()

    masses, found = law(sources), law(sources - 1)  # one who comes sees the system without itself
    mean = masses @ np.arange(len(masses))
    solution = solved(queue(cp.FiniteSource(sources, rate), 1.0), tol=1e-5)
    table, time = solution.summary().columns, max(mean, 1.0)
    assert_covers(table["mean_length"], mean, 1e-5)
    assert_covers(table["mean_wait"], found @ np.arange(len(found)), 1e-5)
    assert_covers(table["load"], 1 - masses[0], 1e-4)
    assert table["loss_probability"] == 0
    assert_covers(solution.sojourn_time(0).ccdf(time), found @ stats.poisson.cdf(np.arange(len(found)), time), 0.01)


@pytest.mark.parametrize(
    "long", [{"rate": cp.FiniteSource(300, 0.004)}, {"rate": 1.2, "patience": exp(250.0)}], ids=["sources", "patience"]
)
def test_a_queue_that_is_always_long_leaves_room_for_another(long):
    """It is never empty, so the other has a cycle of two of its services and the switchovers."""
    solution = solved(queue(discipline=cp.KLimited(2), switchover=0.3, **long), OTHER, tol=1e-3)
    assert_covers(solution.cycle_time(1).mean(), 2.5 / 0.9, 0.01)


@pytest.mark.parametrize("discipline", ["gated", cp.KLimited(2), cp.TimeLimited(exp(2.0))])
@pytest.mark.parametrize("shares", [[1.0], [0.4, 0.6], [0.0, 1.0]])
def test_equal_classes_leave_the_lengths_and_the_mean_wait_alone(discipline, shares):
    law, truncation = cp.Erlang(2, 0.8), cp.Truncation([7, 4], 9)
    plain, classes = (
        solved(first, OTHER, tol=1e-11, truncation=truncation)
        for first in (
            queue(0.3, law, discipline, 0.3),
            with_classes([(0.3 * p, law) for p in shares], discipline, exp(0.3)),
        )
    )
    questions = [
        lambda result: result.queue_lengths().pgf([0.5, 0.8]),
        lambda result: result.queue_lengths("visit_end", 0).mean(),
        lambda result: result.waiting_time(0).mean(),
        lambda result: result.waiting_time(1).ccdf(2.0),
    ]
    questions += [lambda result: result.waiting_time(0).ccdf(2.0)] * (max(shares) == 1)
    for ask in questions:
        np.testing.assert_allclose(ask(frugal(classes)), ask(frugal(plain)), rtol=1e-8)
    if not shares[0]:
        assert classes.queue_lengths().marginal("A.c0").pmf(0) == 1
        with pytest.raises(cp.UnsupportedError, match="nobody joins"):
            classes.waiting_time("A.c0")


@pytest.mark.parametrize(("batch", "capacity"), [(1, 6), (5, 1)])
def test_a_batch_of_one_is_a_plain_service(batch, capacity):
    plain, batches = (
        solved(queue(0.4, 1.0, "gated", 0.3, capacity=capacity, **more), OTHER, truncation=cp.Truncation([6, 5]))
        for more in ({}, {"service_batch": batch})
    )
    np.testing.assert_allclose(np.sort(batches.pi), np.sort(plain.pi), rtol=1e-9, atol=1e-15)
    assert batches.waiting_time(0).lst(0.5) == pytest.approx(plain.waiting_time(0).lst(0.5), rel=1e-9)


@pytest.mark.parametrize("discipline", ["gated", "globally-gated", cp.KLimited(2, gated=True), cp.Residing(exp(2.0))])
def test_later_arrivals_of_its_class_do_not_matter_to_a_customer(discipline):
    """They are shut out at an unbounded queue. With a capacity they are not."""
    streams = [(0.02, exp(0.5)), (0.03, exp(1.0))]
    unbounded, bounded = (
        frugal(solved(with_classes(streams, discipline, exp(0.5), capacity=room), truncation=cp.Truncation([8])))
        for room in (None, 8)
    )
    assert unbounded.waiting_time("A.c1").lst(0.5) == pytest.approx(bounded.waiting_time("A.c1").lst(0.5), rel=1e-7)


@pytest.mark.parametrize("rule", [WhileSum((3, -2), 7), WhileSum((-2, 5), 11), WhileSum((1, 1), 9)])
def test_rows_are_copied_only_as_far_as_a_sum_stays_on_one_side(rule):
    model = cp.Model(
        [queue(0.5, 1.0, rule.automaton(0), 0.3, capacity=12), queue(0.4, 1.0, "exhaustive", 0.2, capacity=14)]
    )
    masses = np.zeros((13, 15))
    for state, mass in Customers(model, [rule, cp.Exhaustive()]).law().items():
        masses[tuple(map(len, state.lines))] += mass
    lengths = np.moveaxis(np.indices(masses.shape), 0, -1)
    np.testing.assert_allclose(cp.solve(model, 1e-10).queue_lengths().pmf(lengths), masses, rtol=1e-8)


def unless(guard):
    """Exhaustive service, which stops where the guard holds."""
    moves = [cp.Move("leave", when=guard), cp.Move("serve", when="length > 0"), cp.Move("leave")]
    return cp.Automaton({"next": cp.Decide(moves), "serve": cp.Serve(then="next")})


@pytest.mark.parametrize(
    ("guard", "least", "most"),
    [
        ("length + length[1] > 60", [61, 61], [64, 64]),
        ("length + 50 * length[1] > 200", [201, 5], [205, 8]),
        ("length[1] > 40 * length", [1, 41], [3, 44]),
        ("2 * length > length[0] + length[1]", [1, 1], [4, 4]),
        ("20 * length > 19 * length[1] and length < length[1] - 5", [115, 121], [130, 130]),
    ],
)
def test_levels_lie_just_beyond_the_corners_of_sums(guard, least, most):
    levels = threshold_levels(cp.Model([queue(0.1, 1.0, unless(guard), 0.3), OTHER]))
    assert (least <= levels).all()
    assert (levels <= most).all()


def test_a_sum_that_traps_the_model_far_from_empty_is_found():
    """Once the first queue is beyond 60 it is never served again, though it gets there only once in 1e40 cycles."""
    model = cp.Model([queue(0.1, 1.0, unless("length + 2 * length[1] > 60"), 0.3), OTHER])
    with pytest.raises(cp.UnstableError, match="appears to be unstable"):
        cp.solve(model, 1e-3)


@pytest.mark.parametrize(
    ("first", "is_single"),
    [
        (queue(cp.FiniteSource(50, 0.01)), True),
        (queue(cp.FiniteSource(50, 0.05)), False),
        (queue(2.0, service_batch=math.inf), True),
        (queue(30.0, service_batch=math.inf), False),
    ],
)
def test_two_queues_that_can_each_hold_the_server_are_two_regimes(first, is_single):
    assert has_one_regime(cp.Model([first, queue(0.1, 1.0, "exhaustive", 0.2)])) == is_single


def test_only_plain_bystanders_get_the_proven_bound():
    resides, time = cp.Residing(exp(2.0)), exp(1.0)
    other = queue(0.1, 1.0, cp.Residing(time))
    sources = queue(cp.FiniteSource(10**7, 2e-8), 1.0, resides)
    rough, fine = (solved(sources, other, tol=tol) for tol in (1e-3, 1e-10))
    assert rough.error.certified
    assert_covers(rough.summary().columns["mean_wait"], np.asarray(fine.summary().columns["mean_wait"]), 1e-3)
    for first in (queue(0.2, 1.0, resides, service_batch=2), with_classes([(0.1, time)] * 2, resides)):
        assert not solved(first, other, tol=1e-3).error.certified


def test_a_batch_that_may_resume_under_a_countdown_is_refused():
    modes = {
        "gate": cp.Decide([cp.Move("next", do="left = binomial(length, 0.5)")]),
        "next": cp.Decide(
            [cp.Move("serve", when="left > 0"), cp.Move("more", when="length > 0", timer=exp(1)), cp.Move("leave")]
        ),
        "serve": cp.Serve(then="served"),
        "served": cp.Decide([cp.Move("next", do="left -= 1")]),
        "more": cp.Serve(then="leave", on_timer="leave"),
    }
    with pytest.raises(cp.UnsupportedError, match="counts customers down and interrupts"):
        cp.build_chain(cp.Model([queue(0.3, 1.0, cp.Automaton(modes), 0.3, capacity=5, service_batch=3)]))


MIXED = [
    [with_classes([(0.1, exp(0.5)), (0.1, cp.Erlang(2, 1.0))], cp.KLimited(2), exp(0.3), capacity=3), OTHER],
    [with_classes([(0.1, exp(0.5)), (0.1, exp(1.0))], "exhaustive", exp(0.3))],
    [queue(0.8, 1.0, cp.KLimited(1), 0.3, service_batch=math.inf)],
    [queue(cp.FiniteSource(5, 0.2), 1.0, "gated", 0.3, service_batch=2, capacity=4), OTHER],
]


@pytest.mark.parametrize("queues", MIXED)
def test_derivatives_equal_differences_of_solves(queues):
    def means(model):
        table = cp.solve(model, 1e-11, solver="sparse").summary().columns
        return np.array([table["mean_length"], table["mean_wait"]])

    model = cp.Model(queues)
    table = cp.solve(model, 1e-9, solver="sparse").sensitivity()
    for parameter in parameters(model):
        rows = [row for row in table.rows if row["parameter"] == parameter.name]
        assert tuple(row["queue"] for row in rows) == model.row_names
        above, below = (means(shifted(model, parameter, step)) for step in (2e-5, -2e-5))
        found = [[row[column] for row in rows] for column in ("d_mean_length", "d_mean_wait")]
        np.testing.assert_allclose(found, (above - below) / 4e-5, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("queues", MIXED)
def test_a_saved_solution_gives_the_same_table(queues, tmp_path):
    solution = solved(*queues)
    solution.save(tmp_path / "solution.npz")
    assert cp.load_solution(tmp_path / "solution.npz").summary().rows == solution.summary().rows
    assert all(file.stat().st_size for file in solution.chain.export(tmp_path / "chain.tra"))


def test_a_state_is_described_by_its_classes_and_its_batch():
    first = with_classes([(0.1, exp(0.5)), (0.1, cp.Erlang(2, 1.0))], "gated", exp(0.3), capacity=3)
    chain = cp.build_chain(cp.Model([first, queue(0.1, name="B", capacity=3, service_batch=2)]))
    described = set(map(chain.describe, range(chain.states)))
    assert (
        "serving A; A has 3 (left = 2, 1 c1 begun, 1 c1 waiting, 1 c0 behind the gate, service phase 1); B has 0"
        in described
    )
    assert "serving B; A has 1 (1 c0 waiting); B has 3 (a batch of 2 begun)" in described
