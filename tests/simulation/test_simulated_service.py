"""Slots, budgets, gaps, batch service, classes, finite sources and sums in guards, against closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize

import ctmc_polling as cp
from ctmc_polling.simulation import records
from ctmc_polling.simulation.customers import encoding, event_loop
from tests.support.models import exp, queue

# About 100 figures are compared here, so together they miss with a chance of 1%.
LEVEL = 1 - 1e-4
fixed = cp.Deterministic
SHORT_OR_LONG = cp.Discrete([1, 3], [0.5, 0.5])


def run(*queues, customers=200_000, samples=2**16, **more):
    return cp.simulate(cp.Model(queues, **more), 1, customers=customers, samples=samples)


def holds(estimate, exact, width=0.1):
    """The interval must also be narrow enough to tell."""
    low, high = estimate.interval(LEVEL)
    return low - 1e-9 <= exact <= high + 1e-9 and estimate.high - estimate.low <= width * exact + 1e-3


def rows_of(table):
    """With figures that keep their intervals."""
    return [row | {name: column[i] for name, column in table.columns.items()} for i, row in enumerate(table.rows)]


def with_classes(rates, services, discipline="exhaustive", **more):
    classes = [cp.CustomerClass(f"c{i}", *pair) for i, pair in enumerate(zip(rates, services, strict=True))]
    return cp.Queue(name="A", classes=classes, discipline=discipline, **more)


def saturated(service, discipline, **more):
    return queue(20 / service.moment(1), service, discipline, fixed(1), capacity=20, **more)


@pytest.mark.parametrize("slot", [1, 0.1])
def test_bernoulli_arrivals_with_a_fixed_service(slot):
    chance, slots = 0.2, 3
    found = run(queue(cp.PerSlot([1 - chance, chance]), fixed(slots * slot)), slot=slot)
    wait = chance * slots * (slots - 1) / (2 * (1 - chance * slots))
    at_once = (1 - chance * slots) / (1 - chance)
    assert holds(found.waiting_time(0).mean(), wait * slot)
    assert holds(found.waiting_time(0).cdf(0.99 * slot), at_once)
    assert holds(found.sojourn_time(0).cdf(round(slots * slot, 9)), at_once)
    assert found.sojourn_time(0).icdf(0.4).interval(0.95) == pytest.approx((slots * slot,) * 2)
    assert holds(found.queue_lengths().marginal(0).mean(), chance * (wait + slots))
    assert holds(found.workload().marginal(0).mean(), (wait + chance * slots) * slot)
    assert holds(rows_of(found.server_time())[0]["serving"], chance * slots)


def test_a_service_ends_before_the_arrivals_and_starts_after_them():
    found = run(queue(cp.PerSlot([0.5, 0.5]), fixed(1)), slot=1)
    assert holds(found.queue_lengths("service_end", 0).marginal(0).mean(), 0)
    assert holds(found.queue_lengths("service_start", 0).marginal(0).mean(), 1)


def test_patience_that_ends_at_a_boundary_is_not_served_there():
    table = run(queue(15, fixed(0.1), patience=fixed(0.1)), slot=0.1).summary()
    assert holds(rows_of(table)[0]["abandon_probability"], 1 - (1 - math.exp(-1.5)) / 1.5)


@pytest.mark.parametrize("discipline", [cp.Residing, cp.TimeLimited])
def test_a_timer_that_ends_with_a_service_starts_no_other(discipline):
    found = run(saturated(fixed(0.1), discipline(fixed(0.3), preemptive=False)), slot=0.1)
    assert holds(found.visit_time(0).mean(), 0.3)


def test_a_timer_rings_before_somebody_joins():
    found = run(queue(0.2, fixed(1), cp.Residing(fixed(2), preemptive=False), fixed(1)), slot=1)
    assert holds(found.visit_time(0).mean(), 2)


def test_classes_join_in_random_order():
    lengths = run(with_classes([1.0, 0.5], [fixed(1)] * 2, capacity=1), slot=1).queue_lengths()
    assert holds(lengths.marginal("A.c1").mean(), (1 - math.exp(-1.5)) / 3)


def test_markovian_arrivals_run_on_during_a_slot():
    """Whoever comes in a slot is there for just the next one."""
    arrivals = cp.Map(d0=[[-5, 1], [3, -3]], d1=[[4, 0], [0, 0]])
    found = run(queue(arrivals, fixed(0.5), service_batch=math.inf), slot=0.5)
    assert holds(found.queue_lengths().marginal(0).mean(), 0.5 * 4 * 0.75)


def test_empty_slots_take_no_steps():
    model = cp.Model([queue(cp.PerSlot([1 - 1e-7, 1e-7]), cp.Geometric(5e5))], slot=0.1)
    found = cp.simulate(model, 1, customers=200_000, max_steps=1e7)
    assert holds(found.waiting_time(0).mean(), 5e5)


def test_calls_that_end_within_slots_lose_no_boundary():
    model, random = cp.Model([queue(cp.PerSlot([0, 1]), fixed(0.3), capacity=2)], slot=0.1), np.random.default_rng(1)
    rules, state = encoding.rules_of(model), encoding.first_state(model, encoding.Start(), random)
    streams, totals = np.zeros((7, records.STREAM_COLUMNS), np.int64), np.zeros((records.ROWS, 1))
    streams[:, records.SKIP] = 2**62
    record = records.Record(streams, np.ones(7), np.zeros(0), np.zeros((len(rules.nodes), 2), np.int64), totals)
    state.clocks[-1] = math.inf
    for _ in range(1000):
        left = 0.27
        while left > 0:
            left -= event_loop.run(rules, state, record, random, random, random, math.inf, left, 3)[0]
    assert totals[[records.OFFERED, records.DEPARTED], 0].tolist() == [2700, 899]


def test_a_periodic_model_is_not_cut_off_at_one_point():
    found = run(queue(cp.PerSlot([0, 1]), fixed(7), service_batch=math.inf), slot=1, customers=30_000)
    assert holds(found.queue_lengths().marginal(0).mean(), 7 + 3)


@pytest.mark.parametrize("order", ["fcfs", "ros"])
def test_the_first_in_line_keeps_its_service_time(order):
    """The first needs 3 at 11 visits of 15. Those last 7/2 on average, and the others 27/8."""
    found = run(saturated(SHORT_OR_LONG, cp.WorkLimited(4), order=order), customers=10**6)
    assert holds(found.visit_time(0).mean(), 52 / 15, 0.01)


def test_an_exact_fit_fits():
    assert holds(run(saturated(fixed(0.1), cp.WorkLimited(0.3, gated=True))).visit_time(0).mean(), 0.3)


def test_credit_carries_over():
    found = run(saturated(cp.Lognormal(mean=2, scv=0.25), cp.DeficitRoundRobin(0.7)), customers=10**6)
    assert holds(found.visit_time(0).mean(), 0.7)


def test_credit_is_dropped_at_an_empty_queue():
    """Each customer is alone, and needs two visits though it leaves credit that would serve the next in one."""
    found = run(queue(0.2, fixed(1), cp.DeficitRoundRobin(0.9), fixed(1), capacity=1))
    residual = 1 / -math.expm1(-0.2) - 5
    assert holds(found.waiting_time(0).mean(), 1 + residual)


@pytest.mark.parametrize("minimum", [0, 1, 3])
def test_a_gap_counts_from_the_latest_arrival(minimum):
    """With services of next to no time, the server waits for a gap in a Poisson stream that has long been running."""
    found = run(queue(1, fixed(1e-9), cp.Actuated(minimum, math.inf, 1.5), fixed(2)))
    assert holds(found.visit_time(0).mean(), minimum + math.expm1(1.5) - 1.5)


def test_one_who_joins_as_the_gap_runs_out_renews_it():
    """The visit lasts until two boundaries in a row bring nobody."""
    found = run(queue(cp.PerSlot([0.6, 0.4]), fixed(1), cp.Actuated(2, math.inf, 2), fixed(1), capacity=1), slot=1)
    assert holds(found.visit_time(0).mean(), (1 + 0.6) / 0.6**2)


def test_the_server_parks_once_the_gaps_are_over():
    found = run(queue(0.2, fixed(1e-9), cp.Actuated(0, math.inf, 2)))
    assert holds(rows_of(found.server_time())[0]["idle"], 1 - math.exp(-0.4))


@pytest.mark.parametrize("order", ["fcfs", "lcfs", "ros"])
def test_the_markovian_queue_with_batch_service(order):
    rate, size = 2.0, 4
    root = optimize.brentq(lambda z: z ** (size + 1) - (rate + 1) * z + rate, 0, 0.99)
    waiting = rate / (1 - root + rate) * root / (1 - root)
    found = run(queue(rate, service_batch=size, order=order), customers=500_000)
    assert holds(found.waiting_time(0).mean(), waiting / rate)
    assert holds(found.queue_lengths().marginal(0).mean(), waiting + rate)


def test_a_whole_batch_is_routed_on():
    """A cycle takes 4, since nobody finds a queue empty."""
    first = queue(100, fixed(1), "gated", fixed(1), service_batch=math.inf, routing={1: 0.9})
    found = run(first, queue(0, fixed(1), "gated", fixed(1), service_batch=math.inf), customers=10**6)
    assert holds(found.waiting_time(0).mean(), 2)
    assert holds(found.queue_lengths().marginal(1).mean(), 90 * 2)


def test_cobhams_formula():
    rates, services = np.array([0.2, 0.1, 0, 0.15]), [exp(0.5), SHORT_OR_LONG, exp(1), cp.Uniform(0, 4)]
    found = run(with_classes(rates, services), customers=500_000)
    means, squares = np.array([[law.moment(order) for law in services] for order in (1, 2)])
    loads = np.cumsum(rates * means)
    waits = rates @ squares / 2 / ((1 - loads) * (1 - loads + rates * means))
    rows = {row["name"]: row for row in rows_of(found.summary())}
    assert list(rows) == ["A", "A.c0", "A.c1", "A.c2", "A.c3"]
    assert holds(rows["A"]["mean_wait"], rates @ waits / rates.sum())
    assert rows["A.c2"]["mean_length"] == 0
    assert found.queue_lengths().mean().shape == found.workload().mean().shape == (1,)
    for rank in (0, 1, 3):
        name, sojourn = f"A.c{rank}", waits[rank] + means[rank]
        assert holds(rows[name]["mean_wait"], waits[rank])
        assert holds(found.waiting_time(name).cdf(0), 1 - loads[-1])
        assert holds(found.sojourn_time(name).mean(), sojourn)
        assert holds(found.queue_lengths().marginal(name).mean(), rates[rank] * sojourn)


def test_a_class_goes_first_only_before_the_gate():
    """The cycle's residual, and the work of its own class before it and of all the higher class in that cycle."""
    found = run(with_classes([0.2, 0.3], [fixed(1)] * 2, "gated", switchover=fixed(1)))
    residual = (4 + 0.5 * 2 / (1 - 0.25)) / (2 * 2)
    assert holds(found.waiting_time("A.c0").mean(), (1 + 0.2) * residual)
    assert holds(found.waiting_time("A.c1").mean(), (1 + 2 * 0.2 + 0.3) * residual)


@pytest.mark.parametrize("discipline", [cp.KLimited(2, gated=True), cp.TimeLimited(exp(2))])
def test_classes_that_are_alike_add_up_to_one_queue(discipline):
    shared = {"switchover": exp(1), "patience": exp(3), "capacity": 6}
    exact = cp.solve(cp.Model([queue(0.9, 1, discipline, **shared)])).summary().rows[0]
    whole, high, low = rows_of(run(with_classes([0.6, 0.3], [exp(1)] * 2, discipline, **shared)).summary())
    assert holds(whole["mean_length"], exact["mean_length"])
    assert holds(whole["abandon_probability"], exact["abandon_probability"])
    assert high["mean_length"] + low["mean_length"] == pytest.approx(whole["mean_length"])
    assert high["abandon_probability"] < whole["abandon_probability"] < low["abandon_probability"]


def test_an_only_class_is_its_queue():
    whole, only = rows_of(run(with_classes([0.5], [exp(1)], order="ps")).summary())
    assert holds(only["mean_length"], 1)
    assert only["mean_wait"] == whole["mean_wait"]


def test_the_shortest_jobs_tie_in_random_order():
    """E W² is that of FCFS times 2/(2 − ρ)."""
    found = run(queue(0.7, cp.Discrete([1, 2], [1 - 1e-12, 1e-12]), order="sjf"), customers=10**6, samples=2**20)
    in_order = 2 * (0.7 / 0.6) ** 2 + 0.7 / 0.9
    assert holds(found.waiting_time(0).moment(2), in_order * 2 / 1.3)


@pytest.mark.parametrize(("sources", "rate", "capacity"), [(5, 0.2, None), (5, 0.3, 2), (60, 1.0, None)])
def test_the_machine_repairman(sources, rate, capacity):
    idle = sources - np.arange((capacity or sources) + 1)
    weights = np.cumprod([1, *(idle[:-1] * rate)])
    found = run(queue(cp.FiniteSource(sources, rate), capacity=capacity))
    assert holds(found.queue_lengths().marginal(0).mean(), weights @ (sources - idle) / weights.sum())
    assert 100_000 < found.customers < 400_000
    if capacity:
        assert holds(rows_of(found.summary())[0]["loss_probability"], weights[-1] * idle[-1] / (weights @ idle))


def test_a_source_may_send_at_the_boundary_that_frees_it():
    found = run(queue(cp.FiniteSource(1, 5), fixed(0.2)), slot=0.1)
    assert holds(found.queue_lengths().marginal(0).mean(), 2 / (2 + 1 / math.expm1(0.5)))


def test_a_guard_with_a_sum():
    moves = [cp.Move("serve", when="3 * length > 2 * length[1] + 1"), cp.Move("leave")]
    guarded = cp.Automaton({"next": cp.Decide(moves), "serve": cp.Serve(then="next")})
    queues = queue(0.3, 1, guarded, 0.3, capacity=6), queue(0.4, 1, cp.KLimited(1), 0.3, capacity=6)
    exact, found = cp.solve(cp.Model(queues)).queue_lengths().mean(), run(*queues).queue_lengths().mean()
    assert all(map(holds, found, exact))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (cp.Model([with_classes([0.4, 1e-8], [exp(1), exp(2e4)])]), "a long service of class 'c1'"),
        (cp.Model([queue(cp.PerSlot([0.7 - 1e-6, 0.3, *[0] * 900, 1e-6]), fixed(2))], slot=1), "a large batch"),
    ],
)
def test_a_rare_event_that_dominates_a_mean_is_named(model, cause):
    with pytest.raises(cp.ConvergenceError, match=cause):
        cp.simulate(model, 1, customers=100_000)
