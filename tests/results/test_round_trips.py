"""Every kind of result saves, loads and pickles, and then gives the same figures."""

import contextlib
import pickle

import numpy as np
import pytest

import ctmc_polling as cp
from tests.support import local_models, mixed_models
from tests.support.models import frugal, pair, queue

pytestmark = pytest.mark.slow

RING = cp.Model([queue(0.08, 1.0, cp.KLimited(1), 0.1)] * 6)
MODELS = {f"local {seed}": local_models.drawn(seed, 3, 0.6)[0] for seed in range(10)}
MODELS |= {f"mixed {seed}": mixed_models.drawn(seed) for seed in range(12)}


def figures(result):
    result = frugal(result)
    lengths = result.queue_lengths()
    return [*result.summary().columns.values(), lengths.cov(), lengths.total().ccdf(2), result.cycle_time(0).mean()]


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-15)
        np.testing.assert_allclose(one.error, other.error, rtol=1e-3, atol=1e-12)


def assert_round_trips(solution, file):
    solution.save(file)
    loaded = cp.load_solution(file)
    loaded.save(file)
    for other in (loaded, cp.load_solution(file), pickle.loads(pickle.dumps(solution))):
        assert (other.model, other.error, other.solver.method) == (
            solution.model,
            solution.error,
            solution.solver.method,
        )
        assert_same(figures(other), figures(solution))


@pytest.mark.parametrize("name", MODELS)
def test_random_models_under_both_solvers(name, tmp_path):
    solutions = []
    for solver in ("sparse", "tensor"):
        with contextlib.suppress(cp.UnsupportedError):
            solutions.append(cp.solve(MODELS[name], 1e-3, solver=solver))
    if not solutions:
        with pytest.raises(cp.UnsupportedError):
            cp.solve(MODELS[name])
    for solution in solutions:
        assert_round_trips(solution, tmp_path / "solution.npz")


@pytest.mark.parametrize("tol", [1e-1, 1e-4])
def test_a_train_of_few_rounds_without_clocks(tol, tmp_path):
    assert_round_trips(cp.solve(RING, tol, solver="tensor"), tmp_path / "solution.npz")


def test_a_train_of_more_queues_than_the_full_product_holds(tmp_path):
    assert_round_trips(cp.solve(RING, 1e-2, solver="tensor"), tmp_path / "solution.npz")


def test_the_solution_of_a_perturbation(tmp_path):
    expansion = cp.perturb(cp.load_example("residing"), truncation=cp.Truncation([12, 12]))
    assert_round_trips(expansion.at(0.5), tmp_path / "solution.npz")


@pytest.mark.parametrize("method", [cp.analyze, lambda model: cp.simulate(model, 1, precision=0.1)])
def test_the_results_of_the_other_methods_pickle(method):
    result = method(pair("gated"))
    assert_same(figures(result), figures(pickle.loads(pickle.dumps(result))))


def test_a_transient_course_and_a_refusal_pickle():
    course = cp.transient(pair("gated"), [1, 2])
    assert_same([course.mean()], [pickle.loads(pickle.dumps(course)).mean()])
    with pytest.raises(cp.UnsupportedError) as refusal:
        cp.analyze(pair(cp.KLimited(2)))
    copy = pickle.loads(pickle.dumps(refusal.value))
    assert (str(copy), copy.alternatives) == (str(refusal.value), ("solve", "simulate"))


def test_positions_stay_positions_where_queues_are_named_by_numbers(tmp_path):
    queues = [queue(0.1, 1.0, "gated", 0.1, name="1", routing={1: 0.5}), queue(0.1, 1.0, "gated", 0.1, name="2")]
    solution = cp.solve(cp.Model(queues, joint_arrivals=[cp.JointArrival(0.02, {1: 1})]), 1e-3)
    assert solution.summary().columns["load"] == pytest.approx([0.1, 0.17], rel=1e-3)
    assert_round_trips(solution, tmp_path / "solution.npz")
