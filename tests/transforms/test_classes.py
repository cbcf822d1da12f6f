"""Priority classes, and the features that the formulas refuse."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model.advice import Question, alternatives

FIXED = cp.Deterministic
RATES = np.array([0.15, 0.1, 0.2])
LAWS = FIXED(1), cp.Exponential(mean=2), cp.Erlang(2, 0.5)
NAMES = "A.a", "A.b", "A.c"
LOADS = RATES * [law.moment(1) for law in LAWS]


def exp(mean):
    return cp.Exponential(mean=mean)


def ranked(discipline, laws=LAWS, rates=RATES, **more):
    classes = [cp.CustomerClass(*each) for each in zip("abc", rates, laws, strict=False)]
    return cp.Queue(name="A", classes=classes, discipline=discipline, **more)


def plain(discipline="gated", **more):
    return cp.Queue(**{"arrival_rate": 0.2, "service": exp(1), "discipline": discipline} | more)


def beside(discipline, laws=LAWS, rates=RATES, other=None, **more):
    other = other or (discipline if discipline == "globally-gated" else cp.BinomialExhaustive(0.7))
    own = ranked(discipline, laws, rates, switchover=exp(0.4), **more)
    return cp.Model([plain(other, name="B", switchover=exp(0.3)), own])


def test_cobhams_formula():
    analysis = cp.analyze(cp.Model([ranked("exhaustive")]))
    through, residual = LOADS.cumsum(), RATES @ [law.moment(2) for law in LAWS] / 2
    waits = residual / ((1 - through) * (1 - through + LOADS))
    whole, *rows = analysis.summary().rows
    assert [row["name"] for row in rows] == list(NAMES)
    assert [row["mean_wait"] for row in rows] == pytest.approx(waits, rel=1e-12)
    assert [row["mean_length"] for row in rows] == pytest.approx(RATES * waits + LOADS, rel=1e-12)
    assert whole["mean_wait"] == pytest.approx(RATES @ waits / RATES.sum(), rel=1e-12)
    assert whole["mean_work"] == pytest.approx(sum(row["mean_work"] for row in rows), rel=1e-12)
    assert analysis.waiting_time("A").cdf(0) == pytest.approx(1 - LOADS.sum(), abs=1e-9)


@pytest.mark.parametrize("discipline", ["gated", "exhaustive", "globally-gated"])
def test_the_pseudo_conservation_law_holds_for_the_transforms_of_the_waits(discipline):
    """The work does not depend on the priorities, so a queue with the mixed service time gives the law's value."""
    means = 0.5, 2.0, 1.0
    model = beside(discipline, list(map(exp, means)))
    mixed = cp.Hyperexponential(probabilities=RATES / RATES.sum(), rates=[1 / mean for mean in means])
    together = plain(discipline, arrival_rate=RATES.sum(), service=mixed, switchover=exp(0.4))
    law, analysis = cp.transforms.conservation_law(cp.Model([model.queues[0], together])), cp.analyze(model)
    waits = np.array([-analysis.waiting_time(name).lst(1e-7j).imag / 1e-7 for name in NAMES])
    assert waits == pytest.approx([analysis.waiting_time(name).mean() for name in NAMES], rel=1e-7)
    assert 0.2 * analysis.waiting_time("B").mean() + RATES * means @ waits == pytest.approx(law.value, rel=1e-7)


@pytest.mark.parametrize("discipline", ["gated", "exhaustive"])
def test_a_class_keeps_the_distributional_form_of_littles_law(discipline):
    """Its length and its sojourn time come from formulas that have nothing in common but the branching process."""
    analysis, z = cp.analyze(beside(discipline)), np.array([0.2, -0.5 + 0.7j, 1 - 1e-9])
    for name, rate in zip(NAMES, RATES, strict=True):
        length, time = analysis.queue_lengths().marginal(name), analysis.sojourn_time(name)
        assert length.pgf(z) == pytest.approx(time.lst(rate * (1 - z)), abs=1e-11)
    assert length.moment(2) - length.mean() == pytest.approx(rate**2 * time.moment(2), rel=1e-10)
    mixed = RATES @ [analysis.sojourn_time(name).cdf(3.3) for name in NAMES] / RATES.sum()
    assert analysis.sojourn_time("A").cdf(3.3) == pytest.approx(mixed, abs=1e-7)


@pytest.mark.parametrize("discipline", ["gated", "exhaustive"])
def test_classes_equal_the_sparse_chain(discipline):
    model = beside(discipline, [exp(0.5), exp(1.2)], [0.1, 0.08], "exhaustive")
    analysis, solution = cp.analyze(model), cp.solve(model, 1e-7, solver="sparse")
    for epoch in [(), ("service_start", "A"), ("service_end", "A"), ("visit_end", "B")]:
        for figure in (
            lambda result, at: result.queue_lengths(*at).pgf([0.5, 0.3]),
            lambda result, at: result.queue_lengths(*at).mean(),
            lambda result, at: result.queue_lengths(*at).marginal("A.b").mean(),
            lambda result, at: result.workload(*at).lst([0.5, 0.3]),
            lambda result, at: result.workload(*at).mean(),
        ):
            assert figure(analysis, epoch) == pytest.approx(figure(solution, epoch), abs=1e-6)
    for name in ("A.a", "A.b", "A"):
        assert analysis.sojourn_time(name).cdf(2) == pytest.approx(solution.sojourn_time(name).cdf(2), abs=1e-6)


@pytest.mark.parametrize(("order", "law"), [("lcfs", exp(1)), ("ros", exp(1)), ("sjf", FIXED(1))])
def test_an_order_applies_within_a_class(order, law):
    """Beside a class with hardly any customers, the other is a plain queue, and the rare one is served last."""
    analysis = cp.analyze(beside("gated", [law, law], [0.3, 1e-9], order=order))
    alone = plain(arrival_rate=0.3, service=law, switchover=exp(0.4), order=order)
    same = cp.analyze(cp.Model([analysis.model.queues[0], alone]))
    assert analysis.waiting_time("A.a").lst(0.4) == pytest.approx(same.waiting_time(1).lst(0.4), abs=1e-8)
    assert analysis.waiting_time("A.b").mean() == pytest.approx(same.waiting_time(1).mean() * 1.6 / 1.3, rel=1e-7)
    halves = cp.analyze(beside("gated", [law, law], [0.15, 0.15], order=order))
    mixed = (halves.sojourn_time("A.a").lst(0.4) + halves.sojourn_time("A.b").lst(0.4)) / 2
    assert halves.sojourn_time("A").lst(0.4) == pytest.approx(mixed, abs=1e-12)


def test_a_class_without_arrivals_has_no_wait():
    analysis = cp.analyze(beside("exhaustive", rates=[0.1, 0, 0.2]))
    assert math.isnan(analysis.summary().rows[3]["mean_wait"])
    assert analysis.queue_lengths().marginal("A.b").pmf(0) == pytest.approx(1)
    with pytest.raises(cp.UnsupportedError, match=r"nobody joins class 'A\.b'"):
        analysis.waiting_time("A.b")


def test_a_heavy_tail_of_a_low_class_reaches_the_high_one():
    analysis = cp.analyze(cp.Model([ranked("exhaustive", [FIXED(1), cp.Lomax(2.5, 1.2)])]))
    assert analysis.waiting_time("A.a").mean() == pytest.approx((0.15 + 0.1 * 2 * 1.44 / 0.75) / 2 / 0.85)
    assert analysis.waiting_time("A.a").moment(2) == math.inf


@pytest.mark.parametrize("discipline", [cp.WorkLimited(math.inf), cp.BinomialGated(0.5), cp.Residing(exp(1))])
def test_a_single_class_and_an_endless_budget_are_the_plain_model(discipline):
    simple = cp.Model([plain(discipline.plain(), name="A", switchover=exp(0.4))])
    model = cp.Model([ranked(discipline, [exp(1)], [0.2], switchover=exp(0.4))])
    analysis, same = pickle.loads(pickle.dumps(cp.analyze(model))), cp.analyze(simple)
    assert analysis.summary().rows == [same.summary().rows[0] | {"name": name} for name in ("A", "A.a")]
    assert analysis.waiting_time("A.a").lst(0.3) == same.waiting_time("A").lst(0.3)
    if not isinstance(discipline, cp.Residing):
        assert cp.transforms.conservation_law(model).value == cp.transforms.conservation_law(simple).value
        assert cp.transforms.VisitRelations.of(analysis).pgf([0.5])[0] == pytest.approx(same.queue_lengths().pgf([0.5]))


ONE = FIXED(1)
FEATURES = {
    "slots": cp.Model([plain(service=ONE, switchover=ONE)] * 2, slot=1),
    "classes": beside("gated", other="gated"),
    "classes under binomial service": beside(cp.BinomialGated(0.5)),
    "batch service": cp.Model([plain(service_batch=2)] * 2),
    "finite sources": cp.Model([plain(arrival_rate=None, arrivals=cp.FiniteSource(3, 0.1))] * 2),
    "budget": cp.Model([plain(cp.WorkLimited(2), service=ONE)] * 2),
    "deficit": cp.Model([plain(cp.DeficitRoundRobin(2))] * 2),
    "actuated": cp.Model([plain(cp.Actuated(1, 3))] * 2),
    "residing classes": cp.Model([ranked(cp.Residing(exp(1)), rates=[0.1, 0.1]), plain(cp.Residing(exp(1)))]),
    "residing slots": cp.Model([plain(cp.Residing(cp.Geometric(3)), service=ONE)] * 2, slot=1),
    "residing batches": cp.Model([plain(cp.Residing(exp(1)), service_batch=2)] * 2),
}


@pytest.mark.parametrize("name", FEATURES)
def test_formulas_refuse_what_they_do_not_cover(name):
    model, transforms = FEATURES[name], cp.transforms

    def law(z):
        return np.ones(np.shape(z)[:-1])

    calls = [
        lambda: cp.analyze(model).heavy_traffic(0),
        lambda: transforms.conservation_law(model),
        lambda: transforms.VisitRelations(model, [law] * 2, [law] * 2),
        lambda: transforms.pgf_from_departures(model, [law] * 2, [0.5, 0.5]),
        lambda: transforms.residing_residuals(model, law, law, [0.5, 0.5]),
        lambda: transforms.kernel_residual(model, law, [0.5, 0.5]),
        lambda: transforms.boundary_residual(model, law, [1]),
    ]
    calls += [lambda: cp.analyze(model).decomposition()] * (name != "classes")
    calls += [lambda: cp.analyze(model)] * (name not in ("slots", "classes"))
    for call in calls:
        with pytest.raises(cp.UnsupportedError):
            call()


def test_only_methods_that_answer_are_named():
    slots, classes = FEATURES["slots"], FEATURES["classes"]
    phased = beside("gated", [exp(1), exp(2)], other="gated")
    low = Question("wait", queue=1, rank=1, time="wait")
    assert alternatives(FEATURES["batch service"], None, Question("work")) == ()
    assert alternatives(slots, None, Question("wait", queue=0, is_density=True)) == ()
    assert alternatives(slots, None, Question("work")) == ("analyze", "simulate")
    assert alternatives(classes, None, Question("work")) == ("analyze", "simulate")
    assert alternatives(classes, None, low) == ("analyze", "simulate")
    assert alternatives(classes, None, low._replace(order=1)) == ("solve", "analyze", "simulate")
    assert alternatives(phased, None, low) == ("solve", "analyze", "simulate")
    table = dataclasses.replace(beside("globally-gated"), route=cp.Table(["B", "A", "A"]))
    with pytest.raises(cp.UnsupportedError, match="cyclic order"):
        cp.analyze(table).waiting_time("A.b").cdf(1)
    assert "analyze" not in alternatives(table, None, low)
