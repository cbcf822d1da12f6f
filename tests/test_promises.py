"""Programs keep working, and stored data opens."""

import json

import numpy as np
import pytest

import ctmc_polling as cp
from tests.support import manual
from tests.support.models import column, exp, queue
from tests.support.surface import surface

STORED = manual.ROOT / "tests" / "stored" / "version-1"
MODEL = cp.Model(
    [
        queue(0.2, cp.Erlang(2, 0.8), "gated", 0.3, name="café"),
        queue(0.1, 0.5, cp.TimeLimited(exp(2.0)), cp.Hyperexponential([0.4, 0.6], [2, 8]), capacity=2),
    ],
    cp.Table([0, 1, 0]),
)


def test_the_public_surface_is_the_one_that_the_manual_pins():
    """A line may gain members, or arguments at its end. Nothing in it may change or go."""
    pinned = [line for block in manual.examples("docs/api.md", "text") for line in block.splitlines()]
    assert surface() == pinned


def test_model_files_of_version_1():
    assert cp.load_model(STORED / "model.toml") == cp.load_model(STORED / "model.json") == MODEL


def test_a_solution_of_version_1():
    solution = cp.load_solution(STORED / "solution.npz")
    with np.load(STORED / "solution.npz", allow_pickle=False) as archive:
        error = json.loads(archive["header"].tobytes())["error"]
        np.testing.assert_array_equal(solution.pi, archive["pi"])
    assert (solution.model, vars(solution.error)) == (MODEL, error)
    simulated = cp.simulate(MODEL, 1, precision=0.005)
    for position, wait in enumerate(column(solution.summary(), "mean_wait")):
        low, high = simulated.waiting_time(position).mean().interval(0.9999)
        assert low < wait < high
        assert solution.waiting_time(position).mean() == pytest.approx(wait, rel=1e-4)
