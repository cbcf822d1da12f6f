"""What a run seldom sees makes it longer, widens its intervals, or is named in a refusal."""

import math

import pytest

import ctmc_polling as cp
from tests.support.models import column, exp, queue
from validation import coverage
from validation.wells import counting, pausing, slowing

# About 30 figures are compared here, so together they miss with a chance of 3%.
LEVEL = 0.999


def holds(estimate, exact):
    low, high = estimate.interval(LEVEL)
    return low <= exact <= high


@pytest.mark.parametrize("options", [{"max_steps": 1e8}, {"customers": 10**5}, {"time": 1e3}])
def test_a_server_that_never_moves_is_refused(options):
    """The mean wait is 38.00005. A run that stays at one queue finds 18."""
    with pytest.raises((cp.TooLargeError, cp.ConvergenceError), match=r"enough visits to queue 'Q[12]'"):
        cp.simulate(coverage.saturated(20), 1, **options)


def test_a_server_that_rarely_moves_is_waited_for():
    model = coverage.saturated(7)
    simulation = cp.simulate(model, 1, precision=0.1)
    assert holds(simulation.waiting_time(0).mean(), column(cp.solve(model).summary(), "mean_wait")[0])
    assert simulation.error.estimate <= 0.1


@pytest.mark.parametrize("options", [{}, {"customers": 10**5}])
def test_a_phase_that_no_run_would_meet_is_refused(options):
    """The mean length is 1.30083. A run that misses the phase finds 1."""
    with pytest.raises((cp.TooLargeError, cp.ConvergenceError), match="phase 1 of the arrivals at queue 'Q1'"):
        cp.simulate(coverage.rare_burst(1e-7, 1e-3), 1, **options)


@pytest.mark.slow
def test_a_phase_that_a_run_may_miss_widens_its_intervals():
    model = coverage.rare_burst(2e-6, 0.02)
    exact = cp.solve(model).queue_lengths().marginal(0)
    for seed in range(3):
        found = cp.simulate(model, seed, customers=400_000, samples=2**14).queue_lengths().marginal(0)
        assert holds(found.mean(), exact.mean())
        assert holds(found.variance(), exact.variance())


@pytest.mark.slow
def test_a_long_service_that_a_run_misses_widens_the_variance():
    rate, chance, long = 0.4, 1e-7, 300
    first, second, third = (math.factorial(k) * (1 - chance + chance * long**k) for k in (1, 2, 3))
    mean = rate * second / (2 * (1 - rate * first))  # Pollaczek–Khinchine
    variance = mean**2 + rate * third / (3 * (1 - rate * first))
    wait = cp.simulate(coverage.rare_long_service(chance, long), 1).waiting_time(0)
    assert wait.variance() < variance / 2
    assert holds(wait.variance(), variance)
    assert holds(wait.mean(), mean)


@pytest.mark.slow
def test_a_quantile_beyond_the_data_has_no_upper_end():
    """In the M/M/1 queue at load 0.8, P(W > x) = 0.8·exp(−0.2·x)."""
    wait = cp.simulate(cp.Model([queue(0.8)]), 1).waiting_time(0)
    near, far = wait.icdf([0.99, 0.99999])
    assert far.low < 5 * math.log(0.8e5) == pytest.approx(56.45, abs=0.005)
    assert far.high == math.inf
    assert holds(near, 5 * math.log(80))
    assert near.high < 1.1 * near.low
    assert wait.ccdf(80).high > 0.8 * math.exp(-16)


@pytest.mark.slow
def test_runs_of_100_customers_cover_or_are_refused():
    """At 95%, more than 5 misses in 30 have a chance of 0.3%."""
    outcomes = coverage.study(coverage.Case(cp.Model([queue(0.7)]), {"customers": 100}, 30), range(30))
    assert max(found["missed"] for found in outcomes.values()) <= 5
    assert outcomes["mean length"]["held"] >= 25
    with pytest.raises(cp.ConvergenceError, match=r"too short to see enough visits.*needs at least time"):
        cp.simulate(coverage.model_at(0.9), 1, customers=100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        cp.Model([queue(0.4, 1.0, slowing(60), 2.0, capacity=2000), queue(0.05, 0.5, switchover=0.1)]),
        cp.Model([queue(0.2, 1.0, pausing(100), 0.1, capacity=160)]),
    ],
    ids=["slow", "pause"],
)
def test_a_regime_that_no_run_leaves_is_refused(model):
    """From empty both look alike. The first is nearly always full, and the second nearly never."""
    with pytest.raises(cp.ConvergenceError, match="started at long queues have not come back"):
        cp.simulate(model, 1, max_steps=1e7)


@pytest.mark.slow
def test_an_unstable_regime_behind_a_counter_is_refused():
    with pytest.raises(cp.UnstableError, match="grows in proportion to time"):
        cp.simulate(cp.Model([queue(0.4, 1.0, counting(60), 2.0)]), 1)


@pytest.mark.slow
def test_a_threshold_that_is_soon_left_is_no_obstacle():
    model = cp.Model([queue(0.2, 1.0, slowing(60), 0.5)])
    simulation = cp.simulate(model, 1)
    assert holds(simulation.waiting_time(0).mean(), 0.2 / 0.8 + 0.5)  # Fuhrmann–Cooper, since 60 is never reached
    assert simulation.customers < 10**6


@pytest.mark.slow
def test_a_regime_that_a_count_of_visits_brings_on_is_waited_for():
    """Service is exhaustive for `period` visits, and then gated for as many. The mean cycle is the same in both."""
    period, move = 20_000, cp.Move
    alternating = cp.Automaton(
        {
            "count": cp.Decide(
                [
                    move("next", when=f"visits < {period}", do="visits += 1"),
                    move("gated", when=f"visits < {2 * period}", do="visits += 1; left = length"),
                    move("next", do="visits = 1"),
                ]
            ),
            "next": cp.Decide([move("all", when="length > 0"), move("leave")]),
            "all": cp.Serve(then="next"),
            "gated": cp.Decide([move("one", when="left > 0 and length > 0", do="left -= 1"), move("leave")]),
            "one": cp.Serve(then="gated"),
        }
    )
    exhaustive = 0.2 / 0.8 + 1.0  # Fuhrmann–Cooper; a gate adds ρ·E S/(1 − ρ)
    wait = cp.simulate(cp.Model([queue(0.2, 1.0, alternating, exp(1.0))]), 1).waiting_time(0).mean()
    assert holds(wait, exhaustive + 0.2 / 0.8 / 2)


@pytest.mark.slow
@pytest.mark.study
def test_a_loss_that_was_never_seen_allows_for_a_cluster_of_losses():
    """In the M/M/1/K queue near load 1, one excursion to the capacity loses about 1/(1 − ρ) customers."""
    load, capacity = 0.98, 170
    exact = (1 - load) * load**capacity / (1 - load ** (capacity + 1))
    model = cp.Model([queue(load, capacity=capacity)])
    summaries = [cp.simulate(model, seed, customers=30_000, samples=1024).summary() for seed in range(8)]
    unseen = [summary for summary in summaries if column(summary, "loss_probability") == [0]]
    assert unseen
    assert all(column(summary, "loss_probability_high")[0] > exact for summary in unseen)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "options"), [(1e-4, {"customers": 10**5}), (1e-12, {})])
def test_a_queue_that_few_join_stops_no_run(rate, options):
    model = cp.Model([queue(0.5, switchover=0.1), queue(rate, switchover=0.1)])
    lengths = cp.simulate(model, 1, **options).queue_lengths().mean()
    assert all(map(holds, lengths, cp.analyze(model).queue_lengths().mean()))


@pytest.mark.slow
@pytest.mark.study
def test_a_covariance_of_short_runs_at_high_load_covers():
    """At 95%, more than 24 misses in 300 have a chance of 0.9%."""
    model = coverage.model_at(0.9)
    exact = cp.analyze(model).queue_lengths().cov()[0, 1]
    found = (cp.simulate(model, seed, customers=10_000).queue_lengths().cov()[0, 1] for seed in range(1000, 1300))
    assert sum(not each.low <= exact <= each.high for each in found) <= 24
