"""Figures that other people or other routes computed."""

import functools

import numpy as np
import pytest

import ctmc_polling as cp
from tests.support.models import ring
from tests.support.reference import CASES, PUBLISHED, asked


@functools.lru_cache(1)
def solved(model):
    return cp.solve(model, tol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "route"), [(name, route) for name in CASES for route in CASES[name]["routes"]])
def test_case(name, route):
    result = {"solve": solved, "analyze": cp.analyze}[route](cp.model_from_dict(CASES[name]["model"]))
    for value in CASES[name]["values"]:
        assert asked(result, value) == pytest.approx(value["value"], rel=0, abs=1e-8), value


@pytest.mark.parametrize("row", PUBLISHED["ring"]["rows"], ids=lambda row: f"N={row['N']}")
def test_ring(row):
    solution = cp.solve(ring(row["N"]), tol=1e-12)
    generator = solution.chain.generator
    assert (generator.shape[0], generator.nnz - generator.shape[0]) == (row["states"], row["transitions"])
    assert solution.error.certified
    waiting = solution.queue_lengths().mean()[0] - solution.server_time().to_dict()["queues"][0]["serving"]
    assert waiting == pytest.approx(row["waiting_probability"], rel=0, abs=1e-10)


@pytest.mark.parametrize("row", PUBLISHED["ring"]["rows"], ids=lambda row: f"N={row['N']}")
def test_ring_over_time(row):
    course = cp.transient(ring(row["N"]), [16])
    assert course.served()[0, 0] == pytest.approx(row["served_by_16"], rel=0, abs=1e-7)
    assert course.waited()[0, 0] == pytest.approx(row["waiting_by_16"], rel=0, abs=1e-7)


@pytest.mark.parametrize("rate", [1e-3, 1.0, 1e6])
def test_ring_of_two_as_a_rational_function(rate):
    ratio = PUBLISHED["ring_in_switchover_rate"]["waiting_probability"]
    expected = np.polyval(ratio["numerator_from_highest_power"], rate)
    expected /= np.polyval(ratio["denominator_from_highest_power"], rate)
    row = cp.solve(ring(2, rate)).summary().to_dict()["queues"][0]
    assert row["mean_wait"] * 0.5 * (1 - row["loss_probability"]) == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
@pytest.mark.parametrize("case", PUBLISHED["mean_waits"]["cases"], ids=lambda case: f"N={len(case['queue'])}")
def test_published_mean_waits(case, discipline):
    model = cp.model_from_dict({"queue": [queue | {"discipline": discipline} for queue in case["queue"]]})
    solution = cp.solve(model, tol=1e-9)
    expected = case["mean_wait"][discipline]
    from_lengths = [row["mean_wait"] for row in solution.summary().to_dict()["queues"]]
    assert from_lengths == pytest.approx(expected, rel=0, abs=1e-8)
    assert solution.waiting_time(0).mean() == pytest.approx(expected[0], rel=0, abs=1e-8)
    analysis = cp.analyze(model)
    waits = [analysis.waiting_time(name) for name in model.names]
    assert [wait.mean() for wait in waits] == pytest.approx(expected, rel=0, abs=1e-10)
    assert [wait.source._from_transform(1)[1] for wait in waits] == pytest.approx(expected, rel=0, abs=1e-10)
