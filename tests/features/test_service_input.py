"""Slots, budgets, actuated visits, batch service, classes and finite sources as input, and their stability."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model.disciplines.fitting import services_that_fit, services_that_start
from tests.support import service_models
from tests.support.models import exp, queue

FIXED = cp.Deterministic
SIZES = cp.Discrete([1, 4, 8], [0.5, 0.3, 0.2])
CLASSES = [cp.CustomerClass("high", 0.1, exp(1)), cp.CustomerClass("low", 0.1, exp(2))]


def slotted(slot=1, rate=0.1, service=FIXED(1), discipline="gated", switchover=FIXED(1), **more):  # noqa: B008
    return cp.Model([queue(rate, service, discipline, switchover, **more)], slot=slot)


def with_classes(classes=CLASSES, **more):
    return cp.Queue(classes=classes, discipline="gated", **more)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: slotted(service=FIXED(2.5)), "queue 'Q1': service: the time 2.5 is not a whole number of slots of 1"),
        (lambda: slotted(switchover=cp.Discrete([1, 1.5], [0.5, 0.5])), "switchover: the time 1.5 is not a whole"),
        (lambda: slotted(service=exp(1)), "exponential law is not whole slots.*geometric"),
        (lambda: slotted(discipline=cp.TimeLimited(FIXED(0.5))), "timer: the time 0.5 is not a whole"),
        (lambda: slotted(discipline=cp.Actuated(1, 4, 0.5)), "gap = 0.5 is not a whole"),
        (lambda: slotted(rate=cp.Renewal(FIXED(7.5))), "interarrival: the time 7.5"),
        (lambda: slotted(2, service=cp.Geometric(1), switchover=None), "at least one slot"),
        (lambda: slotted(None, service=cp.Geometric(2)), "'geometric' needs slotted time"),
        (lambda: slotted(None, rate=cp.PerSlot([0.9, 0.1])), "'per-slot' needs slotted time"),
        (lambda: slotted(0), "slot must be positive"),
        (lambda: slotted(order="ps"), "takes no slot"),
        (lambda: cp.PerSlot([0.5, 0.4]), "must sum to 1"),
        (lambda: queue(0.1, SIZES, cp.WorkLimited(7.9)), "budget = 7.9 is below the longest service, 8"),
        (lambda: queue(0.1, exp(1), cp.WorkLimited(100)), "no upper limit"),
        (lambda: cp.DeficitRoundRobin(0), "quantum must be positive"),
        (lambda: cp.Actuated(10, 5), "maximum = 5 is below minimum = 10"),
        (lambda: queue(0.1, 1, "gated", service_batch=1.5), "service_batch must be a whole number"),
        (lambda: with_classes(service_batch=2), "a batch has one service time"),
        (lambda: with_classes(arrival_rate=0.1), "classes take the place"),
        (lambda: with_classes([CLASSES[0]] * 2), "two classes are named 'high'"),
        (lambda: with_classes([{"name": "high", "arrival_rate": 1}]), "class 0: the key 'service' is missing"),
        (lambda: cp.Model([with_classes(name="A"), queue(0.1, 1, "gated", name="A.low")]), "'A.low' is the name of"),
        (lambda: cp.Model([with_classes(), queue(0.1, 1, "gated", routing={0: 1})]), "which of its classes"),
        (lambda: cp.Model([queue(cp.FiniteSource(2, 1), 1, "gated", routing={0: 0.5})]), "which of its sources"),
        (lambda: cp.FiniteSource(0, 1), "sources must be a whole number"),
        (lambda: cp.analyze(cp.Model([with_classes(name="A")])).waiting_time("A.hihg"), "Did you mean 'A.high'"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(cp.ModelError, match=message):
        make()


def test_rounded_times_are_whole_slots():
    assert slotted(0.1, service=FIXED(0.3), switchover=FIXED(0.7)).slot == 0.1


def test_a_geometric_time_follows_the_slot_of_its_model():
    """Its variance is mean·(mean − slot)."""
    model = slotted(0.5, service=cp.Geometric(3))
    assert model.queues[0].service.variance() == pytest.approx(7.5)
    assert dataclasses.replace(model, slot=1).queues[0].service.variance() == pytest.approx(6)
    assert dataclasses.replace(model, slot=1) == slotted(1, service=cp.Geometric(3))


@pytest.mark.parametrize("seed", range(21))
def test_a_model_comes_back_from_json_and_from_a_pickle(seed):
    model = service_models.drawn(seed)
    assert cp.model_from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False))) == model
    assert pickle.loads(pickle.dumps(model)) == model


def test_arrivals_on_a_lattice_are_sent_to_slots():
    queues = [queue(cp.Renewal(cp.Discrete([3, 4], [0.5, 0.5])), FIXED(1), "gated", FIXED(1))]
    for method in (cp.solve, cp.simulate):
        with pytest.raises(cp.UnsupportedError, match="slot"):
            method(cp.Model(queues))
    # A cycle takes at most two slots, so those who come in a switchover's slot wait none and the others at most one.
    assert cp.solve(cp.Model(queues, slot=1), 1e-4).waiting_time(0).icdf(0.999) <= 1


def test_a_search_over_an_interval_of_slots_is_told_to_list_them():
    with pytest.raises(cp.ModelError, match=r"whole number of slots.*give a range"):
        cp.optimize(slotted(discipline=cp.WorkLimited(4)), {"discipline.budget": cp.Between(3, 6)}, "mean_wait")


def test_credits_beside_long_geometric_services_are_refused_at_once():
    with pytest.raises(cp.TooLargeError, match=r"too many slots.*simulate"):
        cp.solve(slotted(rate=0.02, service=cp.Geometric(15), discipline=cp.DeficitRoundRobin(10)))


def test_an_offset_of_several_slots_is_still_refused():
    stream = queue(cp.Renewal(FIXED(8)), FIXED(1), cp.Residing(FIXED(2)), FIXED(2))
    with pytest.raises(cp.UnsupportedError, match="within a period of 4"):
        cp.solve(cp.Model([stream], slot=1))


def packed(sizes, budget):
    """The mean number in a visit, by filling one budget after another."""
    visits, left = 1, budget
    for size in sizes.tolist():
        visits, left = (visits, left - size) if size <= left else (visits + 1, budget - size)
    return len(sizes) / visits


def test_the_services_that_fit_a_budget():
    random = np.random.default_rng(0)
    least, most = services_that_fit(SIZES, 12.0)
    assert least == most == pytest.approx(packed(random.choice([1, 4, 8], 300_000, p=[0.5, 0.3, 0.2]), 12), rel=5e-3)
    # Coffman, So, Hofri and Yao: with uniform sizes, Next Fit fills three quarters of each bin.
    least, most = services_that_fit(cp.Uniform(0, 1), 1.0)
    assert 1.498 < least <= 1.5 <= most < 1.502


def test_the_services_that_start_within_a_maximum():
    assert services_that_start(FIXED(2), 40.0) == (20, 20)
    assert services_that_start(FIXED(2), 41.0) == (21, 21)
    least, most = services_that_start(cp.Uniform(0, 1), 1.0)
    assert math.e - 0.003 < least <= math.e <= most < math.e + 0.003


@pytest.mark.parametrize(
    ("own", "critical"),
    [  # With a switchover of 1 and at most G of work in a visit, the critical load is G / (G + 1).
        (queue(0.1, FIXED(2), cp.WorkLimited(7), FIXED(1)), 6 / 7),
        (queue(0.1, SIZES, cp.DeficitRoundRobin(3), FIXED(1)), 3 / 4),
        (queue(0.1, FIXED(2), cp.Actuated(0, 5), FIXED(1)), 6 / 7),
        (queue(cp.FiniteSource(3, 1), 1, cp.KLimited(1), FIXED(1)), math.inf),
    ],
)
def test_the_critical_load(own, critical):
    assert cp.critical_load(cp.Model([own])) == pytest.approx(critical, rel=1e-10)


def test_batches_raise_the_limit():
    """One service of 1 and a switchover of 1 take up to four."""
    oven = {"service": FIXED(1), "switchover": FIXED(1), "discipline": cp.KLimited(1), "service_batch": 4}
    assert cp.solve(cp.Model([cp.Queue(arrival_rate=1.8, **oven)]), 1e-3).server_time().columns["serving"][0] > 0.48
    with pytest.raises(cp.UnstableError, match="a visit serves at most 4"):
        cp.solve(cp.Model([cp.Queue(arrival_rate=2.01, **oven)]))
