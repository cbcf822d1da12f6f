"""Sensitivities, perturbation, transient laws, sweeps, files and `verify` on a model that mixes the features."""

import dataclasses
import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model.varying.changes import changed, setting_of
from tests.support.models import exp, queue

pytestmark = pytest.mark.slow

MODEL = cp.Model(
    [
        queue(cp.Batch(0.1, [1, 2], [0.7, 0.3]), 0.8, "gated", 0.2, name="A", patience=exp(5.0), routing={"B": 0.4}),
        queue(0.1, 0.5, cp.KLimited(2), 0.3, name="B", setup=exp(0.4)),
    ],
    "longest-queue",
    idle="stay",
    joint_arrivals=[cp.JointArrival(0.02, {"A": 1, "B": 1})],
    changeovers=[cp.Changeover("B", "B", exp(0.1))],
)


def means(model):
    columns = cp.solve(model, 1e-10).summary().columns
    return np.array([columns["mean_length"], columns["mean_wait"]])


def test_sensitivities_are_the_slopes_of_the_means():
    rows = cp.solve(MODEL, 1e-9).sensitivity().rows
    names = ["A.arrivals.rate", "A.patience.mean", "A.routing.B", "A.service.mean", "B.setup.mean"]
    for name in [*names, "joint_arrival[0].rate", "changeover[0].time.mean"]:
        own = [row for row in rows if row["parameter"] == name]
        step = 1e-3 * own[0]["value"]
        low, high = (means(changed(MODEL, [setting_of(MODEL, name)], [own[0]["value"] + d])) for d in (-step, step))
        found = [[row[column] for row in own] for column in ("d_mean_length", "d_mean_wait")]
        np.testing.assert_allclose(found, (high - low) / (2 * step), rtol=1e-4, atol=1e-7)


def test_the_expansion_speeds_up_all_that_customers_do():
    expansion = cp.perturb(dataclasses.replace(MODEL, idle="cycle"), 1e-6)
    first = dataclasses.replace(
        MODEL.queues[0], arrivals=cp.Batch(0.05, [1, 2], [0.7, 0.3]), service=exp(1.6), patience=exp(10.0)
    )
    second = dataclasses.replace(MODEL.queues[1], arrival_rate=0.05, service=exp(1.0))
    slower = dataclasses.replace(
        MODEL, queues=[first, second], idle="cycle", joint_arrivals=[cp.JointArrival(0.01, {"A": 1, "B": 1})]
    )
    np.testing.assert_allclose(expansion.at(0.5).queue_lengths().mean(), means(slower)[0], rtol=1e-5)


def test_a_queue_that_is_never_served_thins_out_by_its_patience():
    never = cp.TimeLimited(cp.Deterministic(0))
    model = cp.Model([queue(cp.Batch(0.5, [3], [1]), 1.0, never, 1.0, patience=exp(2.0))])
    course = cp.transient(model, [1, 4], start=[5], tol=1e-7)
    left = np.exp(-np.array([1, 4]) / 2)
    np.testing.assert_allclose(course.mean()[:, 0], 5 * left + 3 * (1 - left), atol=1e-7)


def test_the_transient_law_settles():
    np.testing.assert_allclose(cp.transient(MODEL, [150], tol=1e-5).mean()[0], means(MODEL)[0], atol=2e-5)


def test_a_sweep_reaches_the_ends():
    grid = {"B.discipline.k": [2, math.inf], "B.setup": [exp(0.4), cp.Deterministic(0)], "A.routing.B": [0.4]}
    table = cp.sweep(MODEL, grid, workers=1)
    assert {row["status"] for row in table.rows} == {"ok"}
    assert table.rows[0]["abandon_probability"] > 0
    ends = dataclasses.replace(MODEL.queues[1], discipline="exhaustive", setup=None)
    expected = means(dataclasses.replace(MODEL, queues=[MODEL.queues[0], ends]))
    assert table.rows[-1]["mean_wait"] == pytest.approx(expected[1, 1], rel=1e-6)
    assert table.to_dict()["rows"][-1]["B.discipline.k"] == "inf"


def test_the_load_of_a_sweep_counts_all_passes():
    model = changed(cp.Model([queue(cp.Batch(0.1, [2], [1]), routing={0: 0.5})]), [setting_of(MODEL, "load")], [0.6])
    assert model.queues[0].arrivals.rate == pytest.approx(0.15)


def test_files(tmp_path):
    solution = cp.solve(MODEL, 1e-4)
    solution.save(tmp_path / "saved.npz")
    assert cp.load_solution(tmp_path / "saved.npz").summary().rows == solution.summary().rows
    chain = solution.chain
    chain.export(tmp_path / "chain.drn")
    states = [line for line in (tmp_path / "chain.drn").read_text().splitlines() if line.startswith("state")]
    is_setting_up = np.array(["setup1" in line for line in states])
    assert solution.pi[is_setting_up].sum() == pytest.approx(solution.server_time().columns["setup"][1], rel=1e-12)
    assert chain.describe(int(is_setting_up.argmax())).startswith("setting up B")


@pytest.mark.study
@pytest.mark.parametrize("is_branching", [False, True])
def test_verify_passes(is_branching):
    queues = [dataclasses.replace(each, discipline="gated", setup=None, patience=None) for each in MODEL.queues]
    report = cp.verify(cp.Model(queues, joint_arrivals=MODEL.joint_arrivals) if is_branching else MODEL, 1e-6)
    assert report.passed, report
    assert sum(check.status == "passed" for check in report.checks) >= (18 if is_branching else 9)
