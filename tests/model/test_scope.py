"""A method that a refusal names does take the model, and answers the question."""

import dataclasses
import functools
import re

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model import scope
from ctmc_polling.transforms import VisitRelations, conservation_law, kernel_residual
from tests.support.models import exp, frugal, levy, ordered, pair, queue, residing_pair

SIGNAL = cp.Model([queue(0.1, 1.0, cp.Residing(cp.Deterministic(10)), cp.Deterministic(2))] * 2)
EXPONENT = levy([(cp.LaplaceExponent(lambda s: 0.3 * s / (1 + s), [0.3, 0.6]), [1, 1])], ["gated", "exhaustive"])
AUTOMATON = cp.Automaton(
    {"look": cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("leave")]), "serve": cp.Serve(then="look")}
)
METHODS = {
    "solve": lambda model: cp.solve(model, tol=1e-2),
    "analyze": cp.analyze,
    "simulate": lambda model: cp.simulate(model, 0, time=1e5, samples=1024, threads=1),
}


def named_in(error):
    return set(re.findall(r"\b(?:solve|analyze|simulate)\b", str(error)))


def random_model(seed):
    random = np.random.default_rng(seed)

    def one_of(*choices):
        """Mostly the first, so that a model has few obstacles."""
        return choices[0] if random.random() < 0.7 else choices[random.integers(len(choices))]

    def law():
        return one_of(exp(0.5), cp.Erlang(2, 0.5), cp.Deterministic(0.5), cp.Uniform(0, 1), cp.Gamma(1.5, 0.5))

    families = [
        lambda: one_of("gated", "exhaustive", cp.BinomialGated(0.8), cp.BernoulliType(0.5)),
        lambda: one_of("exhaustive", cp.KLimited(2), AUTOMATON, cp.TimeLimited(law()), cp.Residing(law())),
        lambda: cp.Residing(law()),
    ]
    queues = [
        queue(
            one_of(0.05, cp.Map([[-0.05]], [[0.05]]), cp.ByPosition([0.05, 0.1], [0.02, 0.05])),
            law(),
            families[seed % 3](),
            one_of(law(), None),
            capacity=one_of(None, 3),
            order=one_of("fcfs", "lcfs", "ros", "ps", "sjf"),
        )
        for _ in range(2)
    ]
    return cp.Model(queues, one_of(cp.Cyclic(), cp.Table([0, 1, 0]), cp.Random([[0.5, 0.5], [1, 0]])))


MODELS = [
    SIGNAL,
    levy([(cp.Drift(0.2), [1, 1])], ["gated", "exhaustive"]),
    cp.Model([queue(cp.ByPosition([0.3], [0.0]), cp.Deterministic(1))]),
    *map(random_model, range(40)),
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_refusal_of_a_model_names_exactly_the_methods_that_give_its_means(model):
    taking, refusals = [], []
    for name, method in METHODS.items():
        try:
            method(model)
            taking.append(name)
        except cp.UnsupportedError as error:
            refusals.append(named_in(error))
    assert scope.methods_for(model) == taking
    if "analyze" in taking and np.isnan([row.get("mean_wait", 0) for row in cp.analyze(model).summary().rows]).any():
        taking.remove("analyze")
    assert refusals == [set(taking)] * len(refusals)


def test_input_known_by_its_exponent_is_for_analyze_alone():
    assert scope.methods_for(EXPONENT) == ["analyze"]
    assert cp.analyze(EXPONENT).workload().lst([0, 0]) == pytest.approx(1)
    with pytest.raises(cp.UnsupportedError, match=r"Use analyze\.$"):
        METHODS["simulate"](EXPONENT)


def with_service(model, law):
    return cp.Model([dataclasses.replace(each, service=law) for each in model.queues], model.route)


def wait(result):
    return result.waiting_time(0).lst(1.0)


def lengths(result):
    return result.queue_lengths().pgf([0.5, 0.5])


def lengths_at_services(result):
    return result.queue_lengths("service_end", 0).pgf([0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "question", "expected"),
    [
        (residing_pair(), lengths, {"solve", "simulate"}),
        (residing_pair(cp.Deterministic(0.8)), lengths, {"solve", "simulate"}),
        (residing_pair(cp.Uniform(0, 1)), lengths_at_services, {"solve", "simulate"}),
        (ordered(residing_pair(), 0, "lcfs"), wait, {"simulate"}),
        (ordered(pair("exhaustive"), 0, "ros"), wait, {"simulate"}),
        (ordered(pair("gated"), 0, "sjf"), lengths, {"simulate"}),
        (with_service(pair(cp.BinomialGated(0.5)), cp.Lomax(9, 4)), wait, {"solve", "simulate"}),
        (ordered(pair("exhaustive"), 0, "sjf"), lambda result: result.waiting_time(0, size=1), set()),
    ],
)
def test_refusal_of_a_question_names_methods_that_answer_it(model, question, expected):
    with pytest.raises(cp.UnsupportedError) as refusal:
        question(cp.analyze(model))
    assert named_in(refusal.value) == expected
    for name in expected:
        assert 0 < question(METHODS[name](model)) < 1


@pytest.mark.parametrize(
    "relation",
    [conservation_law, lambda model: VisitRelations(model, [], []), lambda model: kernel_residual(model, abs, [1, 1])],
)
@pytest.mark.parametrize(("model", "expected"), [(SIGNAL, {"solve", "simulate"}), (EXPONENT, {"analyze"})])
def test_refusal_of_a_relation_names_methods_that_take_the_model(relation, model, expected):
    with pytest.raises(cp.UnsupportedError) as refusal:
        relation(model)
    assert named_in(refusal.value) == expected


def test_too_many_modes_are_pointed_to_simulate():
    bursty = cp.Map([[-0.11, 0.1], [0.1, -0.12]], [[0.01, 0], [0, 0.02]])
    with pytest.raises(cp.TooLargeError, match=r"modes.*Use simulate\.$"):
        cp.solve(cp.Model([queue(bursty, switchover=0.1)] * 18), solver="sparse")


QUESTIONS = {
    "means": lambda result: result.summary().columns["mean_wait"].sum(),
    "wait": lambda result: result.waiting_time(0).lst(1.0),
    "sojourn": lambda result: result.sojourn_time(0).cdf(3.3),
    "density": lambda result: result.workload().marginal(0).pdf(3.3),
    "joint law": lengths,
    "marginal": lambda result: result.queue_lengths().marginal(0).pmf(1),
    "services": lengths_at_services,
    "work": lambda result: result.workload("visit_start", 1).marginal(0).mean(),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40, 70))
def test_a_method_that_is_named_answers_the_same_question(seed):
    model = random_model(seed)
    result = functools.cache(lambda name: frugal(METHODS[name](model)))
    for method in scope.methods_for(model):
        for question in QUESTIONS.values():
            try:
                question(result(method))
            except cp.UnsupportedError as refusal:
                for name in refusal.alternatives or ():
                    assert np.isfinite(question(result(name)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: cp.build_chain(SIGNAL, cp.Truncation(total=3)),
        lambda: cp.perturb(SIGNAL, truncation=cp.Truncation(total=3)),
    ],
)
def test_no_method_is_named_for_what_only_a_chain_gives(call):
    with pytest.raises(cp.UnsupportedError, match="approximated by") as refusal:
        call()
    assert named_in(refusal.value) == set()


@pytest.mark.parametrize("service", [1.0, cp.Erlang(2, 1.0)])
def test_analyze_is_not_named_for_a_wait_under_exhaustive_processor_sharing(service):
    with pytest.raises(cp.UnsupportedError) as refusal:
        cp.solve(cp.Model([queue(0.3, service, order="ps")])).waiting_time(0)
    assert refusal.value.alternatives == ("simulate",)


@pytest.mark.slow
@pytest.mark.parametrize(("discipline", "expected"), [(cp.KLimited(2), set()), ("gated", {"analyze"})])
def test_simulate_is_not_named_for_a_far_tail(discipline, expected):
    solution = cp.solve(pair(discipline), 1e-3, max_memory="3 MB", solver="sparse")
    with pytest.raises(cp.TooLargeError) as refusal:
        solution.queue_lengths().total().iccdf(1e-200)
    assert named_in(refusal.value) == expected


def test_a_branching_discipline_is_not_said_to_lack_the_branching_property():
    with pytest.raises(cp.UnsupportedError, match="assume a residing time at every queue"):
        cp.transforms.kernel_contour(cp.load_example("token-ring"), [1.0])
