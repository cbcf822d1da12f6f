"""Lévy models: their files, their stability and their workloads."""

import math
import pickle

import numpy as np
import pytest

import ctmc_polling as cp
from tests.support.models import PAIR_INPUTS, exp, levy, pair, queue
from tests.support.reference import CASES

S = np.array([[0.7, 0.4], [0, 0], [1e-9, 2e-9], [3j, 1 - 1j], [0, 5]])
RICH = levy(
    [
        (cp.GammaProcess(0.6, 0.3), [1, 0.5], {"visits": [1], "switchovers": ["Q1", 1]}),
        (cp.Drift(0.1), [1, 2]),
        (cp.CompoundPoisson(0.2, cp.Uniform(0, 1)), [0, 1], {"visits": [0, 1]}),
    ],
    [cp.Mixture(0.3, "gated", cp.Composition(cp.PExhaustive(0.5), "gated")), cp.PExhaustive(0.2)],
    variances=[0, 0.4],
)


def close(value, tol=1e-9):
    return pytest.approx(value, rel=tol, abs=tol)


@pytest.mark.slow
@pytest.mark.parametrize("disciplines", [("gated", "exhaustive"), ("globally-gated",) * 2])
def test_compound_poisson_input_equals_the_chain(disciplines):
    analysis, solution = cp.analyze(levy(PAIR_INPUTS, disciplines)), cp.solve(pair(*disciplines), tol=1e-12)
    for epoch in [(), ("visit_start", 1), ("visit_end", 0)]:
        ours, theirs = analysis.workload(*epoch), solution.workload(*epoch)
        assert (*ours.lst(S), *ours.mean(), *ours.cov().flat) == close(
            (*theirs.lst(S), *theirs.mean(), *theirs.cov().flat)
        )
    assert analysis.workload().marginal(0).cdf([0, 1]) == close(solution.workload().marginal(0).cdf([0, 1]))
    assert analysis.cycle_time(1).icdf(0.9) == close(solution.cycle_time(1).icdf(0.9))
    plain, extra = analysis.decomposition()
    assert plain.mean() == close((0.3 * 0.64 + 0.2 * 0.25) / (1 - 0.34))
    assert plain.lst(0.7) * extra.lst(0.7) == close(solution.workload().total().lst(0.7))


def test_input_that_varies_with_the_position_equals_the_chain():
    inputs = [(cp.CompoundPoisson(0.4, exp(0.8)), [1, 0], {"visits": [1], "switchovers": [0]}), PAIR_INPUTS[1]]
    model = cp.Model([queue(cp.ByPosition([0, 0.4], [0.4, 0]), 0.8, "gated", 0.5), queue(0.2, 0.5, switchover=0.25)])
    ours, theirs = cp.analyze(levy(inputs, ["gated", "exhaustive"])).workload(), cp.solve(model, tol=1e-12).workload()
    assert (*ours.lst(S), *ours.mean()) == close((*theirs.lst(S), *theirs.mean()))


def test_brownian_server_with_vacations():
    """The reflected process, which is exponential, plus what comes in the past part of a vacation."""
    work = cp.analyze(levy([(cp.Drift(0.4), [1])], ["exhaustive"], [2.0], [0.9])).workload()
    assert work.lst(1.3) == close(1 / (1 + 1.3 * 0.8) * (0.6 + 0.4 / (1 + 1.3 * 0.9 / 1.2)))


@pytest.mark.slow
def test_linear_algebra_and_power_series_give_the_same_moments():
    analysis = cp.analyze(RICH)
    for epoch in [(), ("visit_end", 0)]:
        for position in (0, 1):
            law = analysis.workload(*epoch).marginal(position)
            assert law.source._from_transform(3)[1] == close(law.mean())
            circle = 1e-4 * np.exp(2j * np.pi * np.arange(8) / 8)  # Cauchy's formula, from point values alone
            assert 2 * (law.lst(circle) / circle**2).mean() == close(law.moment(2), 1e-6)


def test_fluid_with_fixed_switchovers_is_a_sawtooth():
    work = cp.analyze(levy([(cp.Drift(0.25), [1])], ["exhaustive"], [cp.Deterministic(4.0)])).workload().marginal(0)
    assert (*work.cdf([0.3, 1.5]), work.icdf(0.5), work.variance()) == close((0.3, 1, 0.5, 1 / 12), 1e-7)
    with pytest.raises(cp.UnsupportedError, match="bounded"):
        work.icdf(1)


@pytest.mark.parametrize("function", [lambda s: 0.24 * s / (1 + 0.8 * s), lambda s: 0.3 * (1 - 1 / (1 + 0.8 * s))])
def test_any_laplace_exponent(function):
    def analysis(*cumulants):
        return cp.analyze(levy([(cp.LaplaceExponent(function, cumulants), [1, 0]), PAIR_INPUTS[1]], ["exhaustive"] * 2))

    expected = cp.solve(pair("exhaustive"), tol=1e-12).workload()
    assert analysis(0.24, 0.384).workload().mean() == close(expected.mean())
    for work in (analysis(0.24).workload(), analysis(0.24, 0.384).workload()):
        assert (*work.lst(S), work.total().ccdf(2)) == close((*expected.lst(S), expected.total().ccdf(2)), 1e-8)
    with pytest.raises(cp.UnsupportedError, match="needs 2 cumulants"):
        analysis(0.24).workload().mean()
    for wrong in [(0.2,), (0.3, 0.384), (0.24, 0.3)]:
        with pytest.raises(cp.ModelError, match="do not fit"):
            analysis(*wrong)


def test_atoms_of_weighted_jumps():
    model = levy([(cp.CompoundPoisson(0.3, cp.Deterministic(1)), [0.7])], ["exhaustive"], [1.0])
    work = cp.analyze(model).workload("visit_start", 0).marginal(0)
    assert (work.cdf(0.7), work.icdf(0.9)) == close((1 - (0.3 / 1.3) ** 2, 0.7), 1e-7)


def test_stability_is_that_of_the_rate_matrix():
    def crossed(rate):  # each queue is fed during the other's visit only, and always a little
        inputs = [(cp.Drift(rate), [0, 1], {"visits": [0]}), (cp.Drift(0.25), [1, 0], {"visits": [1]})]
        return levy([*inputs, (cp.Drift(0.1), [1, 0], {"switchovers": [0]})], ["gated", cp.PExhaustive(0.5)])

    assert math.isfinite(cp.analyze(crossed(3.99)).workload().total().mean())
    for unstable in (crossed(4.0), levy(PAIR_INPUTS, ["gated", cp.PExhaustive(1)])):
        with pytest.raises(cp.UnstableError):
            cp.analyze(unstable)


@pytest.mark.parametrize("model", [RICH, cp.model_from_dict(CASES["levy_composition"]["model"])])
def test_models_are_values(model):
    assert cp.model_from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert hash(cp.model_from_dict(model.to_dict())) == hash(model)
    with pytest.raises(cp.UnsupportedError, match="analyze or simulate"):
        cp.solve(model)
    with pytest.raises(cp.UnsupportedError, match="no customers"):
        cp.analyze(model).waiting_time(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"input": [{"process": {"kind": "drift", "rate": 0.1}, "weights": [1]}]}, "input 0: weights has 1 entries"),
        ({"input": [{"process": "drift", "weights": [1, 0]}]}, "input 0: process: drift: the key 'rate'"),
        ({"queue": [{"discipline": "gated", "server_variance": 1}] * 2}, "'Q1': gated service is not defined"),
        ({"queue": [{"discipline": "k-limited"}] * 2}, "unknown discipline for work"),
        ({"queue": [{"discipline": "gated"}] * 2}, "needs a switchover"),
        ({"kind": "fluid"}, "unknown kind of model"),
    ],
)
def test_bad_files_are_refused(change, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.model_from_dict(RICH.to_dict() | change)
