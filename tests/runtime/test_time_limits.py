"""`max_time` and Ctrl-C end a call with its best result so far. The clock here ticks when it is read."""

import itertools
import json
import logging
import pickle
import types

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.chain.truncation import search
from ctmc_polling.cli import main
from ctmc_polling.runtime import deadline
from tests.support.models import pair, queue
from validation.time_limits import FIXED, branching, exact_waits, limited
from validation.wells import slowing

pytestmark = pytest.mark.slow

SLOW = limited(2, 0.9)


@pytest.fixture
def ticks(monkeypatch):
    """Each reading of the clock takes a second."""
    count = itertools.count()
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=count.__next__))
    return count


def readings(ticks, call):
    first = next(ticks)
    call(1e12)
    return next(ticks) - first


def stopped(call, seconds):
    with pytest.raises(cp.TimeLimitError) as late:
        call(seconds)
    return late.value


def assert_honest(best, exact):
    waits = best.summary().columns["mean_wait"]
    assert (np.abs(waits - exact) <= waits.error_at(0.9999)).all()
    assert best.error.estimate < 1


@pytest.mark.parametrize(
    ("model", "solver", "tol"),
    [
        (SLOW, "sparse", 1e-6),
        (limited(4, 0.6), "tensor", 1e-7),
        (limited(5, 0.5, FIXED), "tensor", 1e-7),
        (branching([0.3, 0.2], "gated", FIXED), "tensor", 1e-10),
    ],
)
def test_the_best_solution_so_far_is_within_its_error(model, solver, tol, ticks, tmp_path):
    def call(seconds):
        return cp.solve(model, tol, solver=solver, max_time=seconds)

    call(1e12)  # which fills the caches
    whole = readings(ticks, call)
    assert stopped(call, 0.5).best is None
    found = [late.best for share in (0.3, 0.6, 0.9) if (late := stopped(call, share * whole)).best]
    for best in found:
        assert_honest(best, exact_waits(model))
    assert found[-1].error.estimate > tol
    found[-1].save(tmp_path / "best.npz")
    assert cp.load_solution(tmp_path / "best.npz").error == pickle.loads(pickle.dumps(late)).best.error == best.error


def test_the_best_chain_so_far_looks_for_a_regime_beyond_its_caps(monkeypatch):
    """Its own tail promises some digits, yet the queue is nearly always full."""

    def interrupt(*_, is_idle):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "WHOLE_STATES", 0)
    monkeypatch.setattr(search.TruncationSearch, "_after", interrupt)
    monkeypatch.setattr(search.TruncationSearch, "_pilot", lambda self: search.Region.box(np.array([40])))
    with pytest.raises(KeyboardInterrupt) as stop:
        cp.solve(cp.Model([queue(0.4, 1.0, slowing(60), 2.0, capacity=2000)]), 1e-13, solver="sparse")
    assert stop.value.best.error.estimate == 1


def test_the_limit_ends_with_its_call(ticks):
    solution = cp.solve(pair("gated"), max_time=1e5)
    for _ in range(200_000):
        next(ticks)
    assert solution.waiting_time(0).icdf(0.99) == pytest.approx(cp.analyze(pair("gated")).waiting_time(0).icdf(0.99))


@pytest.mark.parametrize("length", [{"precision": 1e-4}, {"customers": 10**11}])
def test_a_simulation_that_cannot_end_in_time_gives_a_shorter_run(length):
    model = pair("gated")
    cp.simulate(model, 1)  # which loads the kernels
    best = stopped(lambda seconds: cp.simulate(model, 1, max_steps=1e14, max_time=seconds, **length), 3).best
    assert_honest(best, exact_waits(model))
    low, high = best.queue_lengths("visit_start", 0).mean().interval(0.9999)
    assert (low < cp.analyze(model).queue_lengths("visit_start", 0).mean()).all()
    assert (cp.analyze(model).queue_lengths("visit_start", 0).mean() < high).all()


def test_a_simulation_that_ends_in_time_is_not_changed_by_the_limit():
    first, second = (cp.simulate(pair("gated"), 1, max_time=seconds).summary().rows for seconds in (None, 500))
    assert first == second


def test_a_point_of_a_sweep_keeps_its_means_so_far_and_is_tried_again(ticks, tmp_path):
    def call(seconds, **more):
        return cp.sweep(SLOW, {"load": [0.1, 0.9 / 1.1]}, workers=1, max_time=seconds, **more).rows

    call(1e12)
    light, _, late, _ = call(0.6 * readings(ticks, call), output=tmp_path / "sweep.csv")
    assert (light["status"], late["status"].partition(":")[0]) == ("ok", "TimeLimitError")
    assert abs(late["mean_wait"] - exact_waits(SLOW)) <= late["mean_wait_error"] < late["mean_wait"]
    assert {row["status"] for row in call(None, output=tmp_path / "sweep.csv")} == {"ok"}


def test_a_search_gives_the_best_of_its_points_so_far(ticks):
    def call(seconds):
        return cp.optimize(
            pair(cp.KLimited(1)), {"Q1.discipline.k": range(1, 9)}, {"Q1.mean_wait": 1}, max_time=seconds
        )

    call(1e12)
    late = stopped(call, 0.3 * readings(ticks, call))
    assert {row["status"] for row in late.history.rows} == {"ok"}
    assert late.best.optimality == "interrupted"
    assert late.best.cost == min(row["cost"] for row in late.history.rows)
    assert abs(late.best.cost - cp.solve(late.best.model).waiting_time(0).mean()) <= late.best.cost.error + 1e-5


@pytest.mark.parametrize(("stop", "status"), [(cp.TimeLimitError, 3), (KeyboardInterrupt, 130)])
def test_the_command_line_prints_the_best_result_so_far(stop, status, monkeypatch, tmp_path, capsys):
    solved = search.TruncationSearch._solved

    def until_the_last(self, region, is_final):
        if is_final:
            raise stop
        return solved(self, region, is_final)

    monkeypatch.setattr(search.TruncationSearch, "_solved", until_the_last)
    (file := tmp_path / "model.json").write_text(json.dumps(SLOW.to_dict()))
    (table := tmp_path / "table.csv").write_text("earlier")
    assert (
        main(["solve", str(file), "--solver", "sparse", "--max-time", "900", "--json", "--csv", str(table)]) == status
    )
    printed = capsys.readouterr()
    row = json.loads(printed.out)["queues"][0]
    assert abs(row["mean_wait"] - exact_waits(SLOW)) <= row["mean_wait_error"] < row["mean_wait"]
    assert "best result so far" in printed.err
    assert (table.read_text() == "earlier") == (stop is KeyboardInterrupt)


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "soon"])
def test_a_bad_limit_is_named(seconds):
    calls = [
        lambda: cp.solve(SLOW, max_time=seconds),
        lambda: cp.simulate(SLOW, max_time=seconds),
        lambda: cp.sweep(SLOW, {"load": [0.1]}, max_time=seconds),
        lambda: cp.optimize(SLOW, {"load": [0.1]}, {"load": 1}, max_time=seconds),
    ]
    for call in calls:
        with pytest.raises(cp.ModelError, match="max_time"):
            call()


def test_progress_shows_the_error_so_far_beside_the_one_asked_for(caplog):
    with caplog.at_level(logging.INFO, "ctmc_polling"):
        cp.solve(SLOW, 1e-5, solver="sparse")
    assert caplog.messages[0].startswith("no usable result yet, asked for 1e-05")
    assert caplog.messages[-1].startswith("error so far ")


def test_a_search_that_gains_nothing_ends(monkeypatch):
    rounds = []
    monkeypatch.setattr(
        search.TruncationSearch, "_after", lambda _, solved, is_idle: (rounds.append(1), (solved.space.region, True))[1]
    )
    with pytest.raises(cp.ConvergenceError, match="stopped falling"):
        cp.solve(SLOW, solver="sparse")
    assert len(rounds) == search.STALL_ROUNDS
