"""Sweeps: their figures, their executors, and going on after a kill."""

import csv
import itertools
import json
import math
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.sweeps import grids, workers
from ctmc_polling.sweeps.points import answer
from tests.support.manual import ROOT
from tests.support.models import exp, pair, queue

MODEL = pair("exhaustive", cp.KLimited(1))
GRID = {"load": [round(0.03 * k, 2) for k in range(1, 20)] + [1.2], "Q2.discipline.k": [1, 2, 3, 4, 5]}
FLAGS = ["--vary", f"load={','.join(map(str, GRID['load']))}", "--vary", "Q2.discipline.k=1:5:5"]


class Counting(Executor):
    def __init__(self, most=math.inf):
        self.calls, self.most = 0, most

    def submit(self, task, *arguments):
        if self.calls == self.most:
            raise KeyboardInterrupt
        self.calls += 1
        (future := Future()).set_result(task(*arguments))
        return future


@pytest.fixture(scope="module")
def serial():
    return cp.sweep(MODEL, GRID, workers=1).to_pandas()


def assert_same(table, serial):
    pd.testing.assert_frame_equal(table[serial.columns], serial, rtol=1e-12, atol=1e-13)


@pytest.fixture
def model_file(tmp_path):
    (file := tmp_path / "model.json").write_text(json.dumps(MODEL.to_dict()))
    return str(file)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tol"), [("solve", 1e-9), ("analyze", None), ("simulate", 0.02)])
def test_figures_are_those_of_the_mm1_queue(method, tol):
    grid = {"Q1.service.rate": [1, 4], "load": [0.3, 0.6]}
    table = cp.sweep(cp.Model([queue(0.1)]), grid, quantiles=[0.5, 0.99], method=method, tol=tol, workers=1).to_pandas()
    rate, load, slack = table["Q1.service.rate"], table["load"], 2 if method == "simulate" else 1
    assert list(zip(rate, load, strict=True)) == list(itertools.product(*grid.values()))
    assert (abs(table["mean_length"] * (1 - load) / load - 1) <= slack * table["error"]).all()
    assert (abs(table["mean_wait"] * rate * (1 - load) / load - 1) <= slack * table["error"]).all()
    for name, beyond in (("wait_p50", 0.5), ("wait_p99", 0.01)):
        exact = np.log(load / beyond).clip(0) / (rate * (1 - load))
        assert (abs(table[name] - exact) <= slack * table[f"{name}_error"] + 1e-14).all()
        assert (table[f"{name}_error"] < (1.0 if method == "simulate" else 1e-4)).all()


@pytest.mark.parametrize(
    ("grid", "expected"),
    [
        ({"discipline": ["gated"]}, pair("gated")),
        ({"Q1.discipline": [cp.Gated()], "*.discipline": ["exhaustive"]}, pair("gated", "exhaustive")),
        ({"discipline.k": [np.int64(3)], "discipline": [cp.KLimited(1)]}, pair(cp.KLimited(3))),
        ({"Q2.discipline": {"mine": cp.Gated().automaton()}}, pair("exhaustive", cp.Gated().automaton())),
        ({"0.discipline": ["gated"], "queue[1].discipline.k": [2]}, pair("gated", cp.KLimited(2))),
        ({"Q1.switchover": [None], "Q2.Switchover.Rate": [2]}, pair("exhaustive", cp.KLimited(1), (None, 0.5))),
        ({"route": [cp.Table([0, 1, 0])], "route.visits[2]": [1]}, cp.Model(MODEL.queues, cp.Table([0, 1, 1]))),
    ],
)
def test_parameters(grid, expected):
    points = grids.ParameterGrid(MODEL, grid)
    assert points.model_at(points.size - 1) == expected


def test_the_load_scales_every_kind_of_arrivals():
    bursts = cp.Map([[-3, 1], [1, -1]], [[2, 0], [0, 0]])
    model = cp.Model([queue(bursts, 0.25, name="a.b"), queue(cp.ByPosition([1, 1], [1, 1]), 0.25)])
    halved = grids.ParameterGrid(model, {"load": [0.25], "a.b.capacity": [3]}).model_at(0).queues
    assert halved[0].arrivals == cp.Map([[-1.5, 0.5], [0.5, -0.5]], [[1, 0], [0, 0]])
    assert (halved[0].capacity, halved[1].arrivals) == (3, cp.ByPosition([0.5, 0.5], [0.5, 0.5]))


@pytest.mark.parametrize("method", ["solve", "analyze", "simulate"])
def test_every_figure_in_the_csv_is_a_number(method, tmp_path):
    model, grid = cp.Model([queue(0.1)]), {"load": np.array([0.5])}
    table = cp.sweep(model, grid, quantiles=np.array([0.9]), method=method, workers=1, output=tmp_path / "kept.csv")
    for text in (table.to_csv(), (tmp_path / "kept.csv").read_text()):
        (row,) = csv.DictReader(text.splitlines())
        figures = {key: float(cell) for key, cell in row.items() if key not in ("queue", "status", "check")}
        assert abs(figures["wait_p90"] - 2 * math.log(5)) <= 2 * figures["wait_p90_error"]


def test_the_load_scales_every_kind_of_levy_input():
    def model(speed):
        processes = cp.Drift(speed / 8), cp.CompoundPoisson(speed / 16, exp(2)), cp.GammaProcess(speed / 4, 0.5)
        station = cp.LevyQueue(discipline="gated", switchover=exp(1))
        return cp.LevyModel(inputs=[cp.Input(process, [1.5, 0.5]) for process in processes], queues=[station] * 2)

    scaled = grids.ParameterGrid(model(1), {"load": [0.375]}).model_at(0)
    assert cp.analyze(scaled).workload().mean() == pytest.approx(cp.analyze(model(0.5)).workload().mean(), rel=1e-12)


def test_a_bug_is_raised_and_not_taken_for_a_lost_worker(monkeypatch):
    monkeypatch.setattr(
        workers, "answer", lambda model, *more: 1 / model.queues[0].arrival_rate and answer(model, *more)
    )
    for where in ({"workers": 1}, {"executor": ThreadPoolExecutor(1)}):
        with pytest.raises(ZeroDivisionError):
            cp.sweep(MODEL, {"Q1.arrival_rate": [0, 0.1]}, **where)


@pytest.mark.slow
def test_an_executor_that_is_shut_down_is_replaced(caplog):
    (pool := ThreadPoolExecutor(1)).shutdown()
    table = cp.sweep(cp.Model([queue(0.1)]), {"load": [0.5]}, pool, method="analyze").to_pandas()
    assert table["mean_length"][0] == pytest.approx(1, rel=1e-12)
    assert "local workers go on" in caplog.text


def test_all_progress_tells_the_count_of_points(caplog):
    with caplog.at_level("INFO", "ctmc_polling"):
        cp.sweep(MODEL, {"load": [0.1, 0.2]}, workers=1)
        counts = [message.partition(";")[0] for message in caplog.messages]
        cp.solve(MODEL)
    assert list(dict.fromkeys(counts)) == ["0 of 2 points", "1 of 2 points", "2 of 2 points"]
    assert "points" not in caplog.messages[-1]


@pytest.mark.study
def test_the_chain_behind_a_quantile_keeps_to_max_memory():
    model = cp.Model([queue(0.5, 1.0, cp.BinomialGated(0.5), 0.5)])
    options = {"quantiles": [0.9], "truncation": cp.Truncation([60]), "workers": 1}
    row = cp.sweep(model, {"Q1.arrival_rate": [0.5]}, max_memory="2 MB", **options).to_pandas().iloc[0]
    assert row["status"].startswith("TooLargeError: the distribution")
    assert row["mean_wait"] > 0


def test_a_levy_model_has_work():
    table = cp.sweep(cp.load_example("levy"), {"input[0].process.rate": [0.1, 5]}, workers=1).to_pandas()
    assert list(table["mean_work"][:2]) == list(cp.analyze(cp.load_example("levy")).workload().mean())
    assert table["status"][2].startswith("UnstableError")


@pytest.mark.parametrize(
    ("grid", "more", "message"),
    [
        ({"Q3.arrival_rate": [1]}, {}, "unknown parameter"),
        ({"2.arrival_rate": [1]}, {}, "a position from 0 to 1"),
        ({"Q1.arival_rate": [1]}, {}, "Did you mean 'arrival_rate'"),
        ({"Q1.discipline.k": [1]}, {}, "unknown key 'k'"),
        ({"Q1.arrival_rate": [0.1, -1]}, {}, "at Q1.arrival_rate = -1: .*negative"),
        ({"Q1.service.mean[0]": [1]}, {}, "has no entry 0"),
        ({"load": 0.5}, {}, "must be a list"),
        ({"load": itertools.count()}, {}, "more than 100,000"),
        ({"load": range(1000), "capacity": range(1, 1000)}, {}, "at most 100,000"),
        ({}, {}, "the grid must map"),
        ({"Q1.service.rate": [1], "Q1.service.mean": [2]}, {}, "both a rate and its mean"),
        ({"load": [0.5]}, {"quantiles": [99]}, "between 0 and 1"),
        ({"load": [0.5]}, {"method": "analyse"}, "Did you mean 'analyze'"),
        ({"load": [0.5]}, {"quantiles": [[0.9], 0.5]}, "must be a number"),
        ({"load": [0.5]}, {"executor": 4}, "executor must be"),
        ({"load": [0.5]}, {"executor": ThreadPoolExecutor}, "executor must be"),
        ({"load": [0.5]}, {"output": os.devnull}, "ordinary file"),
    ],
)
def test_slips_are_refused_before_any_work(grid, more, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.sweep(MODEL, grid, **more)


def test_points_that_fail_are_rows_with_their_reasons():
    grid = {
        "load": [0.2, 0.99, 1.5],
        "Q1.discipline": ["gated", "globally-gated"],
        "Q2.discipline": ["gated", "globally-gated"],
    }
    table = cp.sweep(MODEL, grid, ThreadPoolExecutor(2), max_memory="50 MB")
    rows = json.loads(table.to_json(), parse_constant=pytest.fail)["rows"][::2]
    kinds = [row["status"].partition(":")[0] for row in rows]
    assert kinds == [
        k for kind in ("ok", "TooLargeError", "UnstableError") for k in (kind, "ModelError", "ModelError", kind)
    ]
    assert [row["mean_wait"] is None for row in rows] == [kind != "ok" for kind in kinds]
    assert "50 MB" in rows[4]["status"]
    assert "12 points, 2 ok" in str(table)


def test_a_point_too_large_for_its_share_gets_all_the_memory(monkeypatch):
    monkeypatch.setattr("ctmc_polling.sweeps.points.cores", lambda: 1000)
    table = cp.sweep(MODEL, {"load": [0.6]}, executor := Counting(), max_memory="50 MB")
    assert (executor.calls, set(table.to_pandas()["status"])) == (2, {"ok"})


@pytest.mark.slow
def test_local_workers_give_the_serial_table(serial):
    assert (len(serial), (serial["status"] == "ok").sum()) == (200, 190)
    assert_same(cp.sweep(MODEL, GRID, workers=2).to_pandas(), serial)


@pytest.mark.slow
@pytest.mark.study
def test_a_process_pool_gives_the_serial_table(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(cp.sweep(MODEL, GRID, pool).to_pandas(), serial)


@pytest.mark.slow
@pytest.mark.study
def test_dask_gives_the_serial_table_though_a_worker_dies(serial, model_file, capsys, monkeypatch, tmp_path):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        assert main(["sweep", model_file, *FLAGS, "--scheduler", cluster.scheduler_address, "--json"]) == 0
        assert_same(pd.DataFrame(json.loads(capsys.readouterr().out)["rows"]), serial)
        monkeypatch.setattr(workers, "answer", Fatal(tmp_path / "died"))
        assert_same(cp.sweep(MODEL, GRID, client).to_pandas(), serial)
    assert (tmp_path / "died").exists()


class Fatal:
    """Ends its process at k = 3 and the least load: once, or always if it has nowhere to note that it did."""

    def __init__(self, note=None):
        self.note = note

    def __call__(self, model, *more):
        is_chosen = model.queues[1].discipline.k == 3 and model.queues[0].arrival_rate < 0.04
        if is_chosen and not (self.note and self.note.exists()):
            if self.note:
                self.note.touch()
            os._exit(9)
        return answer(model, *more)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("is_own_pool", [False, True])
def test_it_finishes_when_a_worker_dies(is_own_pool, serial, monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "answer", Fatal(tmp_path / "died"))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(cp.sweep(MODEL, GRID, **{"executor": pool} if is_own_pool else {"workers": 2}).to_pandas(), serial)
    assert (tmp_path / "died").exists()


@pytest.mark.slow
@pytest.mark.study
def test_a_point_that_always_kills_its_worker_is_a_row(monkeypatch):
    monkeypatch.setattr(workers, "answer", Fatal())
    table = cp.sweep(MODEL, {"load": [0.03], "Q2.discipline.k": [2, 3, 4]}, workers=2).to_pandas()
    assert [status.partition(":")[0] for status in table["status"][::2]] == ["ok", "WorkerError", "ok"]


@pytest.mark.slow
@pytest.mark.study
def test_a_killed_sweep_goes_on_and_leaves_no_worker(serial, model_file, tmp_path):
    output = tmp_path / "table.csv"
    command = [sys.executable, "-m", "ctmc_polling", "sweep", model_file, *FLAGS, "--workers", "2", "--output", output]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and (not output.exists() or output.read_bytes().count(b"\n") < 100):
            time.sleep(0.002)
        children = psutil.Process(process.pid).children()
        process.kill()
    kept = (output.read_bytes().count(b"\n") - 1) // 2
    assert 49 <= kept < 100
    assert_same(cp.sweep(MODEL, GRID, executor := Counting(), output=output).to_pandas(), serial)
    assert executor.calls == 100 - kept
    assert_same(pd.read_csv(output, float_precision="round_trip"), serial)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, 5)[1])


@pytest.mark.slow
@pytest.mark.study
def test_a_file_cut_anywhere_loses_only_its_last_point(tmp_path):
    model = cp.Model([queue(0.1, name='a"b,\nç', capacity=1), queue(0.1, name="=1+1", capacity=1)])
    grid, output = {"=1+1.arrival_rate": [0.1, 0.2, 0.3]}, tmp_path / "table.csv"
    with pytest.raises(KeyboardInterrupt):
        cp.sweep(model, grid, Counting(most=2), output=output)
    part, table = output.read_bytes(), cp.sweep(model, grid, Counting(), output=output).to_dict()
    whole, ends = output.read_bytes(), [k + 1 for k in range(len(part)) if part[k : k + 2] == b"\r\n"]
    for cut in range(ends[0] - 1, len(part), 3):
        output.write_bytes(part[:cut])
        assert cp.sweep(model, grid, executor := Counting(), output=output).to_dict() == table
        assert (executor.calls, output.read_bytes()) == (3 - sum(cut >= end - 1 for end in ends[2::2]), whole)
    with output.open(newline="", encoding="utf-8") as stream:
        assert [row[1] for row in csv.reader(stream)][1:3] == ['a"b,\nç', "'=1+1"]


@pytest.mark.parametrize(
    "change",
    [
        {"model": pair("gated")},
        {"grid": {"load": [0.1, 0.3]}},
        {"tol": 1e-4},
        {"quantiles": 0.9},
        {"edit": lambda text: text.replace(b",0.0", b",0.1", 1)},
        {"edit": lambda text: b"my notes\n"},
        {"edit": lambda text: bytes(range(256))},
    ],
)
def test_another_file_is_refused_and_kept(change, tmp_path):
    arguments = {"model": MODEL, "grid": {"load": [0.1, 0.2]}, "workers": 1, "output": (output := tmp_path / "t.csv")}
    cp.sweep(**arguments)
    output.write_bytes(before := change.get("edit", bytes)(output.read_bytes()))
    with pytest.raises(cp.ModelError, match="does not belong to this sweep"):
        cp.sweep(**arguments | {key: value for key, value in change.items() if key != "edit"})
    assert output.read_bytes() == before


def test_values_on_the_command_line(model_file, capsys):
    values = 'gated, k-limited(k=2, gated=true), time-limited(timer=exponential(mean=2)),{kind="bernoulli",p=0.5}'
    assert main(["sweep", model_file, "--vary", f"Q1.discipline={values}", "--workers", "1", "--json"]) == 0
    grid = {"Q1.discipline": ["gated", cp.KLimited(2, True), cp.TimeLimited(exp(2)), cp.Bernoulli(0.5)]}
    expected = [row["mean_wait"] for row in cp.sweep(MODEL, grid, workers=1).to_dict()["rows"]]
    assert [row["mean_wait"] for row in json.loads(capsys.readouterr().out)["rows"]] == expected
    for bad in ("load", "load=1:2", "load=0:1:1e9", "speed=1", "load=0,1,0,2", "load=0,05", "discipline=k-limited(2)"):
        assert main(["sweep", model_file, "--vary", bad]) == 2
