"""find_counterexample: it catches the misprints, accuses no right formula, and shrinks what it finds."""

import json

import pytest

import ctmc_polling as cp
from ctmc_polling.model.io.gallery import gallery
from ctmc_polling.model.io.source import as_python
from tests.support import mixed_models
from tests.support.models import exp, pair, queue
from tests.support.printed import ERRATA, Pair

pytestmark = pytest.mark.slow

RATES = {"Q1.arrival_rate": cp.Between(0.05, 0.4), "Q2.arrival_rate": cp.Between(0.05, 0.4)}
FAMILY = RATES | {"Q2.service.mean": cp.Between(0.2, 1)}
FAMILIES = {
    Pair.composed_polling_workload: {f"input[{i}].process.rate": cp.Between(0.05, 0.4) for i in (0, 1)},
    Pair.mittag_leffler: {"Q1.service.shape": cp.Between(1.2, 1.8), "Q1.service.scale": cp.Between(0.1, 0.5)},
    Pair.lengths_under_timers: {"load": cp.Between(0.05, 0.35), "Q1.discipline.time.rate": cp.Between(0.7, 2)},
    Pair.first_visit_end: {"load": cp.Between(0.05, 0.35), "Q1.discipline.time.rate": cp.Between(0.7, 2)},
}


def pasted(check):
    names = {"cp": cp}
    exec(repr(check).split("\n\n")[-1], names)
    return names["model"]


@pytest.mark.parametrize("tries", [3, pytest.param(40, marks=pytest.mark.study)])
@pytest.mark.parametrize("formula", ERRATA, ids=lambda formula: formula.__name__)
def test_each_misprint_is_caught_and_its_correction_passes(formula, tries):
    model, law = ERRATA[formula]

    def hunt(printed):
        vary = FAMILIES.get(formula, FAMILY)
        return cp.find_counterexample(lambda m, z: formula(Pair(m), printed, z), model, vary, law, tries=tries)

    wrong, right = hunt(True), hunt(False)
    assert wrong.status == "failed"
    assert all(value == float(f"{value:.2g}") for value in wrong.values.values())
    assert pasted(wrong) == wrong.model
    assert (right.passed, right.model, right.values) == (True, None, None), right
    assert right.tried >= 0.7 * tries


def polling(result):
    return result.queue_lengths("visit_start", 0)


def test_a_slip_that_equal_queues_hide():
    def swapped(model, z):
        pair_ = Pair(model)
        pair_.services.reverse()
        return pair_.polling_pgf(z)

    equal = cp.Model([queue(0.2, 1.0, "gated", 0.5)] * 2)
    assert cp.check_pgf(lambda z: swapped(equal, z), polling(cp.analyze(equal))).passed
    check = cp.find_counterexample(
        swapped, equal, {f"Q{i}.service.mean": cp.Between(0.3, 1.7) for i in (1, 2)}, polling
    )
    assert sorted(check.values.values()) == [0.5, 1]
    assert json.loads(json.dumps(check.to_dict(), allow_nan=False))["values"] == check.values


def test_a_slip_in_one_corner():
    def cornered(model, z):
        first, second = (each.arrival_rate for each in model.queues)
        return Pair(model).polling_pgf(z) * (1 + 1e-4 * (1 - z[0]) * (first < 0.07 and second > 0.37))

    check = cp.find_counterexample(cornered, pair("gated"), RATES, polling)
    assert check.values == {"Q1.arrival_rate": 0.05, "Q2.arrival_rate": 0.4}


def test_a_formula_that_is_0_over_0_at_equal_queues_is_not_accused():
    def singular(model, z):
        gap = model.queues[0].arrival_rate - model.queues[1].arrival_rate
        return Pair(model).polling_pgf(z) * (gap / gap)

    check = cp.find_counterexample(singular, pair("gated"), RATES, polling, tries=8)
    assert check.passed
    assert "but not beside it" in check.reason


def test_a_family_that_is_mostly_unstable_is_still_tried():
    vary = {name: cp.Between(0.05, 5) for name in RATES}
    check = cp.find_counterexample(lambda m, z: Pair(m).polling_pgf(z), pair("gated"), vary, polling, tries=10)
    assert check.passed
    assert "could not" not in check.reason


def test_nothing_judged_is_no_pass():
    check = cp.find_counterexample(lambda m, z: 1, pair("gated"), {"load": cp.Between(1.1, 2)})
    assert (check.status, bool(check), check.model) == ("skipped", False, None)
    assert "UnstableError" in check.reason


def test_lists_shrink_to_their_first_failure_and_the_chain_takes_over():
    def exhaustive(model, z1, z2):
        return Pair(model).polling_pgf((z1, z2), Pair(model).exhaustive)

    kinds = ["exhaustive", cp.KLimited(2), "gated"]
    assert cp.find_counterexample(exhaustive, pair("exhaustive"), {"Q2.discipline": kinds}, polling).values == {
        "Q2.discipline": cp.KLimited(2)
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": lambda z: 1}, "must take a model and then a point"),
        ({"formula": 3}, "formula must be a function"),
        ({"law": lambda result: result.summary()}, "law must give a law"),
        ({"law": lambda result: result.waiting_time("nobody")}, "no queue is named"),
        ({"vary": {"Q1.service.mean": cp.Between(-1, 1)}}, "must be positive"),
        ({"tries": 0}, "tries"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.find_counterexample(**{"formula": lambda m, z: 1, "model": pair("gated"), "vary": RATES} | arguments)


def test_every_model_can_be_pasted():
    odd = cp.Model([queue(0.1, 1.0, cp.KLimited(float("inf")), exp(1), name="it's \"\\\n")])
    own = cp.Model([queue(0.1, 1.0, cp.TimeLimited(exp(1)).automaton())])
    for model in [odd, own, *map(cp.load_example, gallery()), *map(mixed_models.drawn, range(30))]:
        assert eval(as_python(model), {"cp": cp}) == model


def test_a_formula_that_loses_its_digits_is_not_accused():
    def with_vacations(model, z):
        rate, away = model.queues[0].arrival_rate, model.queues[0].switchover.mean
        return (1 - rate) / (1 - rate * z) * (1 - 1 / (1 + away * rate * (1 - z))) / (away * rate * (1 - z))

    vary = {"arrival_rate": cp.Between(1e-3, 0.9), "switchover.mean": cp.Between(1e-7, 10)}
    assert cp.find_counterexample(with_vacations, cp.Model([queue(0.3, switchover=0.5)]), vary).passed


def test_nor_is_one_that_is_0_over_0_at_a_listed_value_or_overflows():
    def finite(model, z):
        load, size = model.queues[0].arrival_rate, model.queues[0].capacity + 1
        return (1 - load) / (1 - load**size) * (1 - (load * z) ** size) / (1 - load * z)

    vary = {"arrival_rate": [0.5, 1, 7], "capacity": [3, 400]}
    check = cp.find_counterexample(finite, cp.Model([queue(0.3, capacity=3)]), vary)
    assert check.passed
    assert "3 could not be judged" in check.reason
