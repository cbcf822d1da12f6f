"""Slotted time, against a plain chain, Takagi's formulas and Lindley's recursion."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import ctmc_polling as cp
from tests.transforms.slot_chain import SlotChain

FIXED = cp.Deterministic
EPOCHS = [("time", None)] + [
    (f"{of}_{at}", i) for of in ("visit", "service") for at in ("start", "end") for i in (0, 1)
]


def two(first, second, slot=1, switches=True, **more):
    """The PGF of A's arrivals has complex zeros, and B's switchover may take no time."""
    a = cp.Queue(
        name="A",
        arrivals=cp.PerSlot([0.93, 0.05, 0.02]),
        service=cp.Discrete([slot, 2 * slot], [0.7, 0.3]),
        switchover=FIXED(slot * switches),
        discipline=first,
    )
    b = cp.Queue(
        name="B",
        service=cp.Geometric(1.3 * slot),
        switchover=cp.Discrete([0, 2 * slot], [0.5, 0.5]) if switches else None,
        discipline=second,
        **({"arrivals": more.pop("arrivals")} if "arrivals" in more else {"arrival_rate": 0.06 / slot}),
    )
    return cp.Model([a, b], slot=slot, **more)


def with_classes(own, other, switches=True):
    classes = [cp.CustomerClass("high", 0.02, FIXED(2)), cp.CustomerClass("low", 0.03, cp.Geometric(1.2))]
    away = FIXED(1 * switches)
    b = cp.Queue(name="B", arrivals=cp.PerSlot([0.96, 0.04]), service=FIXED(1), switchover=away, discipline=other)
    return cp.Model([b, cp.Queue(name="A", classes=classes, switchover=away, discipline=own)], slot=1)


def single(probabilities, service, discipline="exhaustive", slot=1, **more):
    queue = cp.Queue(arrivals=cp.PerSlot(probabilities), service=service, discipline=discipline, **more)
    return cp.Model([queue], slot=slot)


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "cap"),
    [
        (two("exhaustive", "gated", slot=0.1), 11),
        (two("gated", "exhaustive", switches=False), 10),
        (with_classes("exhaustive", "gated", switches=False), 7),
        (with_classes("gated", "exhaustive"), 7),
        slow(two("globally-gated", "globally-gated", switches=False), 10),
        slow(
            two("gated", "exhaustive", route=cp.Table(["A", "B", "A"]), arrivals=cp.Batch(0.02, [1, 2], [0.5, 0.5])), 12
        ),
        slow(with_classes("globally-gated", "globally-gated"), 7),
    ],
)
def test_all_laws_equal_a_plain_chain(model, cap):
    chain, analysis, z = SlotChain(model, cap), cp.analyze(model), np.array([0.3 + 0.4j, -0.6])
    for epoch in EPOCHS:
        counts, chances = chain.lengths(*epoch)
        lengths, law = counts @ chain.by_queue, analysis.queue_lengths(*epoch)
        assert law.pgf(z) == pytest.approx(chances @ np.prod(z**lengths, axis=1), abs=1e-6)
        assert law.mean() == pytest.approx(chances @ lengths, abs=3e-6)
        for name, count in zip(chain.names, counts.T, strict=True):
            assert law.marginal(name).mean() == pytest.approx(chances @ count, abs=3e-6)
            assert law.marginal(name).pmf(1) == pytest.approx(chances @ (count == 1), abs=1e-6)
    cov = np.cov((chain.counts @ chain.by_queue).T, aweights=chain.law.clip(0), ddof=0)
    assert analysis.queue_lengths().cov() == pytest.approx(cov, abs=1e-5)
    assert analysis.workload().lst([0.7, 0.4]) == pytest.approx(chain.work([0.7, 0.4]), abs=1e-6)
    for name in chain.names:
        assert_wait(analysis.waiting_time(name), chain.waits(name, 60), model.slot)


def assert_wait(law, chances, slot):
    times = np.arange(len(chances)) * slot
    assert law.cdf(times[:20]) == pytest.approx(chances.cumsum()[:20], abs=1e-6)
    assert law.mean() == pytest.approx(chances @ times, rel=1e-4)
    assert law.icdf(0.99) == pytest.approx(times[np.searchsorted(chances.cumsum(), 0.99)], rel=1e-12)
    assert law.lst(0.5 + 2j) == pytest.approx(chances @ np.exp(-(0.5 + 2j) * times), abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        two(cp.BinomialGated(0.9), "gated"),
        slow(two(cp.BinomialExhaustive(0.7), "gated")),
        slow(two(cp.BernoulliType(0.5), "gated", switches=False)),
    ],
)
def test_a_wait_that_later_arrivals_change_equals_a_plain_chain(model):
    chances, s = SlotChain(model, 10).waits("A", 60), np.array([0.3, 0.2 + 3j])
    assert cp.analyze(model).waiting_time("A").lst(s) == pytest.approx(
        np.exp(-np.outer(s, range(60))) @ chances, abs=1e-6
    )


def test_rates_by_position_equal_a_plain_chain():
    model = two("gated", "exhaustive", arrivals=cp.ByPosition([0.2, 0.0], [0.02, 0.05]))
    chain, analysis = SlotChain(model, 13), cp.analyze(model)
    assert analysis.queue_lengths().mean() == pytest.approx(chain.law @ chain.counts, rel=1e-5)
    assert analysis.waiting_time("B").lst(0.3) == pytest.approx(chain.waits("B", 60) @ np.exp(-0.3 * np.arange(60)))


@pytest.mark.parametrize(("discipline", "sign"), [("exhaustive", -1), ("gated", 1)])
def test_takagis_formulas_for_equal_queues(discipline, sign):
    """His wait counts from the middle of the slot before the boundary, and to that of the service's slot."""
    size, mean, variance, away = 5, 0.14, 0.22 - 0.14**2, cp.Geometric(3)
    arrivals = cp.PerSlot([0.9, 0.06, 0.04])
    model = cp.Model(
        [cp.Queue(arrivals=arrivals, service=FIXED(1), switchover=away, discipline=discipline)] * size, slot=1
    )
    spare = 1 - size * mean
    exact = 6 / (2 * 3) + variance / (2 * mean * spare) + size * 3 * (1 + sign * mean) / (2 * spare) - 1
    analysis = cp.analyze(model)
    assert analysis.waiting_time(2).mean() == pytest.approx(exact, rel=1e-12)
    assert (1 - analysis.waiting_time(2).lst(1e-9j)).imag / 1e-9 == pytest.approx(exact, rel=1e-6)
    assert analysis.cycle_time(0).mean() == pytest.approx(size * 3 / spare, rel=1e-12)


def lindley(arrivals, service, size):
    """The cdf of the wait in a single queue without switchovers, from the laws of counts and of slots."""
    arrivals, service = (np.array(law, np.longdouble) / np.sum(law, dtype=np.longdouble) for law in (arrivals, service))
    brought, ahead = np.zeros((2, len(arrivals) * len(service)), np.longdouble)
    power = np.ones(1)
    for count, chance in enumerate(arrivals):
        brought[: len(power)] += chance * power
        ahead[: len(power)] += arrivals[count + 1 :].sum() / (arrivals @ np.arange(len(arrivals))) * power
        power = np.convolve(power, service)
    tails = brought[::-1].cumsum()[::-1][1:]
    found = [(1 - tails.sum()) / brought[0]]
    while len(found) < size:
        found.append(
            sum(tail * earlier for tail, earlier in zip(tails[1:], reversed(found), strict=False)) / brought[0]
        )
    return np.convolve(found, ahead)[:size].cumsum().astype(float)


@pytest.mark.parametrize(
    ("arrivals", "service", "discipline"),
    [
        ([0.2, 0.8], [0, 0.9, 0.1], "gated"),  # the arrivals' PGF is 0 at z = −1/4
        ([0, 0.5, 0.5], [0.7, 0.2, 0.1], "gated"),  # and here at z = 0
        ([0, 0.5, 0.5], [0.7, 0.2, 0.1], "exhaustive"),
        ([0.99, 0.01], [0] * 90 + [1], "exhaustive"),
        ([0.001, 0.999], [0, 0.9991, 0.0009], "exhaustive"),
        slow([0.75, 0.2, 0.05], [0, 0.7, 0.3], cp.BernoulliType(0.5)),
    ],
)
def test_steps_of_a_wait_are_within_their_errors(arrivals, service, discipline):
    law = cp.Discrete(np.flatnonzero(service).tolist(), [chance for chance in service if chance])
    size = 200 if isinstance(discipline, str) else 20
    found = cp.analyze(single(arrivals, law, discipline)).waiting_time(0).cdf(np.arange(size) + 0.9)
    assert (np.abs(found - lindley(arrivals, service, size)) <= found.error).all()
    assert found.error.max() < 1e-9


@pytest.mark.parametrize("order", ["lcfs", "ros"])
def test_other_orders_at_a_gated_queue(order):
    """Customers of no length do not lengthen the cycle, so those of queue 0 come in a cycle of exactly 3 slots."""
    rare = 1e-7
    service = cp.Discrete([0, 1], [1 - rare, rare])
    model = single([0.5, 0.3, 0.2], service, "gated", switchover=FIXED(3), order=order)
    # The wait is the rest of the cycle, and in rare cases a slot for one who goes first.
    mates = (2 * 0.2 / 0.7) / 2
    first = mates + 0.7 * (0 if order == "lcfs" else 1)  # on average, before one who comes at the last boundary
    found = cp.analyze(model).waiting_time(0).cdf(0)
    longer = 3 * 0.7 * rare  # the chance of a cycle of 4 slots
    assert (1 / (3 + longer) - found) / rare == pytest.approx(first / 3, rel=1e-3)


def test_times_of_the_server_and_the_work():
    """One in ten slots has no arrival. Each customer found starts a run of services that such a slot ends."""
    analysis = cp.analyze(single([0.1, 0.9], FIXED(0.5), slot=0.5, switchover=FIXED(1)))
    run = 0.1 * (w := math.exp(-0.3 * 0.5)) / (1 - 0.9 * w)
    assert analysis.visit_time(0).lst(0.3) == pytest.approx((0.1 + 0.9 * run) ** 2, abs=1e-12)
    assert analysis.cycle_time(0).lst(0.3) == pytest.approx((0.1 + 0.9 * run) ** 2 * w**2, abs=1e-12)
    assert analysis.intervisit_time(0).cdf([0.99, 1]) == pytest.approx([0, 1], abs=1e-12)
    assert analysis.sojourn_time(0).cdf([0.4, 0.5, 1]) == pytest.approx([0, 0.5, 1], abs=1e-12)
    work, length = analysis.workload(), analysis.queue_lengths().total()
    assert work.mean()[0] == pytest.approx(length.mean() / 2, rel=1e-12)
    assert work.cov()[0, 0] == pytest.approx(length.variance() / 4, rel=1e-10)
    assert work.total().moment(3) == pytest.approx(length.moment(3) / 8, rel=1e-10)
    for law in (length, analysis.waiting_time(0)):
        with pytest.raises(cp.UnsupportedError, match="may be bounded"):
            law.icdf(1)


def test_far_tails_and_decay_rates():
    """With single arrivals and geometric services, the sojourn time is geometric."""
    analysis = cp.analyze(single([0.8, 0.2], cp.Geometric(0.2), slot=0.1))
    law, ratio = analysis.sojourn_time(0), 0.5 / 0.8
    assert law.ccdf(10) == pytest.approx(ratio**100, rel=1e-3)
    assert law.decay_rate() == pytest.approx(-math.log(ratio) / 0.1, rel=1e-5)
    away = cp.analyze(single([0.7, 0.2, 0.1], FIXED(1), switchover=FIXED(2))).waiting_time(0)
    root = brentq(lambda z: 0.7 + 0.2 * z + 0.1 * z * z - z, 2, 20)
    assert away.decay_rate() == pytest.approx(math.log(root), rel=1e-5)


def test_short_slots_approach_continuous_time():
    def model(slot):
        time = cp.Geometric(0.8) if slot else cp.Exponential(mean=0.8)
        a = cp.Queue(arrival_rate=0.2, service=time, switchover=FIXED(0.5), discipline="gated", routing={1: 0.3})
        b = cp.Queue(arrivals=cp.Batch(0.1, [1, 3], [0.5, 0.5]), service=FIXED(0.5), discipline=cp.BernoulliType(0.4))
        return cp.Model([a, b], slot=slot, joint_arrivals=[cp.JointArrival(0.05, {0: 1, 1: 2})])

    def figures(slot):
        analysis = cp.analyze(model(slot))
        lengths = analysis.queue_lengths()
        return np.array([*lengths.mean(), lengths.pgf([0.5, 0.8]), analysis.cycle_time(1).moment(2)])

    assert figures(1e-6) == pytest.approx(figures(None), rel=1e-5)


def test_batches_in_continuous_time_wait_as_in_the_single_queue():
    s = np.array([0.4, 1 + 2j])
    one = 1 / (1 + s)
    batch = (one + one**3) / 2
    exact = 0.6 * s / (s - 0.2 * (1 - batch)) * (1 - batch) / (2 * (1 - one))
    for discipline in ("gated", "exhaustive", cp.BinomialGated(0.8)):
        queue = cp.Queue(
            arrivals=cp.Batch(0.2, [1, 3], [0.5, 0.5]), service=cp.Exponential(mean=1), discipline=discipline
        )
        assert cp.analyze(cp.Model([queue])).waiting_time(0).lst(s) == pytest.approx(exact, abs=1e-10)
