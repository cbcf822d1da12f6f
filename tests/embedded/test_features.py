"""Routes, rests, set-ups, impatience and fixed timers in the embedded chain, each against another method."""

import numpy as np
import pytest

import ctmc_polling as cp
from tests.embedded.test_laws import BURSTS, FIXED, assert_within, waits
from tests.support.field_models import FRAMES
from tests.support.models import exp, frugal, queue

pytestmark = pytest.mark.slow

ANYWHERE = cp.Random([[0.2, 0.5, 0.3], [0.6, 0, 0.4], [0.5, 0.5, 0]])
THREE = [queue(0.2, 1.0, cp.KLimited(2), 0.2, capacity=6), queue(0.1, 0.8, "gated", 0.4), queue(0.1, 0.5, capacity=3)]
STILL = [queue(0.2, 1.0, cp.KLimited(2), capacity=6), queue(0.1, 0.8, "gated"), queue(0.1, 0.5, capacity=3)]
BY_PLACE = cp.ByPosition([0.1, 0.3], [0.4, 0.0])
MARKOVIAN = {
    "a random route with changeovers": cp.Model(THREE, ANYWHERE, changeovers=[cp.Changeover(0, 2, cp.Erlang(2, 1.0))]),
    "a random route that parks": cp.Model(STILL, ANYWHERE),
    "a server that stays, and set-ups": cp.Model(
        [queue(0.2, 1.0, cp.KLimited(1), 0.3, setup=exp(0.5)), queue(BURSTS, 0.6, "exhaustive", 0.2)], idle="stay"
    ),
    "rates by position": cp.Model(
        [queue(BY_PLACE, 1.0, "gated", 0.5, capacity=5), queue(0.2, 1.0, cp.KLimited(2), 0.3)]
    ),
    "impatience": cp.Model(
        [
            queue(0.4, cp.Erlang(2, 1), cp.TimeLimited(exp(2.0)), 0.3, patience=exp(3.0), capacity=6),
            queue(0.3, 0.7, "gated", 0.2, patience=exp(2.0), capacity=5),
        ]
    ),
    "batches": cp.Model([queue(cp.Batch(0.1, [1, 4], [0.6, 0.4]), 1.0, cp.KLimited(3), 0.3, capacity=9), queue(0.1)]),
}


@pytest.mark.parametrize("name", MARKOVIAN)
def test_against_the_sparse_chain(name):
    model = MARKOVIAN[name]
    ours, chain = frugal(cp.solve(model, 1e-3, solver="tensor")), cp.solve(model, 1e-7, solver="sparse")
    for ask in (lambda result: result.summary(), lambda result: result.server_time()):
        for column, figure in ask(ours).columns.items():
            if isinstance(figure, cp.Estimate):
                assert_within(figure, ask(chain).columns[column])
    assert_within(waits(ours), waits(chain), 1e-3)
    for at in ("time", "visit_start", "visit_end", "service_start", "service_end"):
        where = at, None if at == "time" else 0
        assert_within(ours.queue_lengths(*where).cov(), chain.queue_lengths(*where).cov())
        assert_within(ours.workload(*where).mean(), chain.workload(*where).mean(), 0.03)
    for time in ("waiting_time", "sojourn_time", "cycle_time", "visit_time", "intervisit_time"):
        law, exact = (getattr(result, time)(len(name) % 2) for result in (ours, chain))
        assert_within(law.moment(2), exact.moment(2), 0.03)
        times = np.array([0, 2]) * exact.mean()
        assert_within(law.cdf(times), exact.cdf(times))
        assert law.cdf(times).error.max() < 0.01


@pytest.mark.parametrize(
    ("service", "discipline"),
    [
        (FRAMES, cp.TimeLimited(FIXED(9), preemptive=False)),
        (cp.Uniform(1, 5), cp.TimeLimited(FIXED(7))),
        (cp.Erlang(2, 3), cp.Residing(FIXED(12), preemptive=False)),
        (FIXED(2), cp.TimeLimited(FIXED(2 * np.pi), preemptive=False)),
        (cp.Discrete([1, 3], [0.5, 0.5]), cp.TimeLimited(FIXED(4.5))),
        pytest.param(
            cp.Empirical((np.arange(1, 101) ** 0.5 / 2).tolist()),
            cp.TimeLimited(cp.Uniform(4, 9), preemptive=False),
            marks=pytest.mark.study,
        ),
    ],
)
def test_a_timer_beside_any_service_against_the_simulation(service, discipline):
    model = cp.Model([queue(0.1, service, discipline, FIXED(1)), queue(0.1, FIXED(2), cp.KLimited(3), FIXED(1))])
    ours, simulation = frugal(cp.solve(model, 1e-3)), cp.simulate(model, 1, customers=1_500_000)
    asked = [waits, lambda result: result.workload().mean(), lambda result: result.waiting_time(0).cdf(5.5)]
    for ask in asked[: 2 if discipline.preemptive else 3]:  # the wait beside a general interrupted service is slow
        figure, (low, high) = ask(ours), ask(simulation).interval(0.9999)
        assert np.all(low <= figure.high)
        assert np.all(figure.low <= high)
        assert np.all(figure.error < 0.02 * figure)
        assert np.all(high < 1.15 * low)


@pytest.mark.parametrize(
    "model",
    [
        cp.Model([queue(rate, FIXED(1), "exhaustive", FIXED(100)) for rate in (0.1, 0.2)]),
        cp.Model([queue(rate, FIXED(1), "exhaustive", FIXED(1e-7)) for rate in (0.1, 0.2, 0.3)]),
        cp.Model([queue(0.05 + 0.01 * k, FIXED(1), "gated", FIXED(1e-5)) for k in range(7)]),
    ],
)
def test_very_long_and_very_short_switchovers(model):
    assert_within(waits(cp.solve(model, 1e-4)), waits(cp.analyze(model)), 1e-4)


def test_a_limit_that_is_never_reached():
    limited, exhaustive = (
        cp.Model([queue(0.2, FIXED(1), rule, FIXED(0.1))] * 3) for rule in (cp.KLimited(200), "exhaustive")
    )
    assert_within(waits(cp.solve(limited)), waits(cp.analyze(exhaustive)), 1e-6)


def test_a_visit_of_a_trillion_services():
    weibull, exponential = (
        cp.Model([queue(3.0, law, "exhaustive", 0.1, capacity=25), queue(0.1, 1.0, "exhaustive", 0.1, capacity=4)])
        for law in (cp.Weibull(1, 1), exp(1))
    )
    exact = cp.solve(exponential, 1e-8, solver="sparse")
    assert_within(cp.solve(weibull, 1e-4).queue_lengths().mean(), exact.queue_lengths().mean(), 1e-4)


def test_the_median_wait_between_fixed_times():
    model = cp.Model([queue(0.2, FIXED(1), "gated", FIXED(0.3))] * 2)
    assert_within(cp.solve(model).waiting_time(0).median(), cp.analyze(model).waiting_time(0).median(), 1e-2)


def test_the_sojourn_of_a_service_with_two_humps():
    service = cp.Empirical([*np.linspace(0.9, 1.1, 70), *np.linspace(9, 11, 30)])
    model = cp.Model([queue(0.02 / service.moment(1), service)])
    assert_within(cp.solve(model).sojourn_time(0).cdf(5.0), cp.analyze(model).sojourn_time(0).cdf(5.0), 1e-2)


@pytest.mark.parametrize(
    ("name", "wait"), [("network-card", 29.18725), ("long-set-ups", 71.29291)]
)  # from a separate program with full arrays of lengths, and caps, ranks and nodes set by hand
def test_the_examples_with_long_visits(name, wait):
    found = cp.solve(cp.load_example(name), 1e-4).waiting_time(0).mean()
    assert abs(found - wait) <= found.error + 5e-6


def test_a_random_route_has_the_wait_of_boxma_levy_and_weststrate():
    model = cp.Model([queue(1 / 6, FIXED(1), "exhaustive", FIXED(3))] * 3, cp.Random(((1 - np.eye(3)) / 2).tolist()))
    assert_within(waits(cp.solve(model)), 10.0, 1e-6)
