"""Sojourns and throughputs in sweeps and searches, and a sweep with one parameter across."""

import csv
import io
import json
import math
import shutil

import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from tests.support import manual
from tests.support.models import exp, levy, queue

METHODS = ["solve", "analyze", "simulate", "auto"]
# An M/M/1 queue, whose sojourn is exponential with the rate 1 / mean − load.
SINGLE = cp.Model([queue(0.5, name="=A_1")], time_unit="h")
GRID = {"service.mean": [0.5, 1.0], "arrival_rate": [0.2, 0.5, 1.5]}


@pytest.fixture(scope="module")
def table():
    return cp.sweep(SINGLE, GRID, method="analyze", workers=1)


@pytest.mark.parametrize("method", METHODS)
def test_a_sweep_has_sojourns_and_throughputs(method, tmp_path):
    options = {"quantiles": 0.95, "method": method, "workers": 1, "output": tmp_path / "kept.csv"}
    options["tol"] = 0.05 if method == "simulate" else None
    (row,) = cp.sweep(SINGLE, {"load": [0.4]}, **options).rows
    for name, true in {"throughput": 0.4, "mean_sojourn": 1 / 0.6, "sojourn_p95": math.log(20) / 0.6}.items():
        assert abs(row[name] - true) <= 2 * row[f"{name}_error"] + 1e-12 <= 0.1 * true
    assert cp.sweep(SINGLE, {"load": [0.4]}, **options).rows == [row]


def test_a_levy_sweep_has_quantiles_of_the_work():
    model = levy([(cp.CompoundPoisson(0.5, exp(1.0)), [1])], ["exhaustive"], [1e-4])
    table = cp.sweep(model, {"load": [0.5]}, quantiles=0.9, workers=1)
    assert table.rows[0][table.headline] == pytest.approx(2 * math.log(5), abs=1e-3)


def test_a_file_of_an_earlier_release_says_what_it_lacks(tmp_path):
    stored = manual.ROOT / "tests" / "stored" / "version-1"
    options = {"quantiles": [0.9], "output": shutil.copy(stored / "sweep.csv", tmp_path), "tol": 1e-4}
    for _ in range(2):
        table = cp.sweep(cp.load_model(stored / "model.toml"), {"load": [0.2, 0.4]}, **options)
        assert table.to_pandas()["sojourn_p90"].isna().all()
        assert "lack throughputs and sojourns" in str(table)


@pytest.mark.parametrize("method", METHODS)
def test_a_search_takes_sojourns_and_throughputs(method):
    """The 95% sojourns are 3.7, 6.0 and 10.0, and the means 1.25, 2 and 3.3."""
    model, vary = cp.Model([queue(0.5)]), {"load": [0.2, 0.5, 0.7]}
    options = {"method": method, "tol": 0.05 if method == "simulate" else None}
    best = cp.optimize(model, vary, {"Q1.throughput": -1}, {"Q1.sojourn_p95": 8, "Q1.mean_sojourn": 5}, **options)
    assert best.values == {"load": 0.5}
    assert best.cost == pytest.approx(-0.5, rel=0.02)
    (row,) = (row for row in best.history.rows if row["load"] == 0.5)
    assert abs(row["Q1.sojourn_p95"] - 2 * math.log(20)) <= 2 * row["Q1.sojourn_p95_error"] + 1e-12 < 2


def test_a_search_for_the_least_total_has_its_error():
    model = cp.Model([queue(0.2), queue(0.3)])
    best = cp.optimize(model, {"load": [0.5, 0.2]}, lambda result: result.summary().totals[-1]["mean_sojourn"])
    assert abs(best.cost - 1.25) <= best.cost.error < 1e-5


@pytest.mark.parametrize(("across", "other"), [("service.mean", "arrival_rate"), ("arrival_rate", "service.mean")])
def test_each_figure_of_a_wide_table_is_in_its_place(table, across, other):
    rows = list(csv.DictReader(io.StringIO(table.wide(across, ["throughput", "mean_sojourn"]).to_csv())))
    assert [(float(row[other]), row["queue"]) for row in rows] == [(value, "'=A_1") for value in GRID[other]]
    for row in rows:
        for value in GRID[across]:
            point = {other: float(row[other]), across: value}
            rate, cell = 1 / point["service.mean"] - point["arrival_rate"], row[f"mean_sojourn[{across}={value}]"]
            assert float(cell) == pytest.approx(1 / rate) if rate > 0 else cell == ""
            assert row[f"status[{across}={value}]"].startswith("ok" if rate > 0 else "UnstableError")


def test_a_wide_table_for_a_paper(table):
    assert table.wide("arrival_rate", "mean_sojourn").to_latex(digits=3).splitlines() == [
        r"\begin{tabular}{llrrr}",
        r"\toprule",
        r" &  & \multicolumn{3}{c}{mean sojourn time (h)} \\",
        r" &  & \multicolumn{3}{c}{by arrival rate (per h)} \\",
        r"\cmidrule(lr){3-5}",
        r"mean service time (h) & queue & $0.2$ & $0.5$ & $1.5$ \\",
        r"\midrule",
        r"$0.5$ & =A\_1 & $0.556$ & $0.667$ & $2.00$ \\",
        r"$1$ & =A\_1 & $1.25$ & $2.00$ & unstable \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_the_queues_may_go_across(table):
    assert table.wide("queue").rows[1]["mean_wait[queue==A_1]"] == pytest.approx(1 / 1.5 - 0.5)
    assert str(table.wide("queue")).splitlines()[0].split() == [*GRID, "figure", "=A_1"]


@pytest.mark.parametrize("arguments", [("load",), (["queue"],), ("queue", "wait_p99"), ("queue", ["error"])])
def test_a_wide_table_refuses_what_the_sweep_lacks(table, arguments):
    with pytest.raises(cp.ModelError, match="the sweep has no"):
        table.wide(*arguments)


def test_the_command_lays_a_sweep_out_and_refuses_a_slip_before_the_work(tmp_path, capsys):
    (file := tmp_path / "model.json").write_text(json.dumps(SINGLE.to_dict()))
    command = ["sweep", str(file), "--vary", "load=0.2,0.5", "--method", "analyze", "--workers", "1"]
    command += ["--output", str(kept := tmp_path / "kept.csv")]
    for slip in (["--across", "lod"], ["--across", "load", "--figure", "wait_p99"], ["--figure", "throughput"]):
        assert main([*command, *slip]) == 2
        assert not kept.exists()
    wide = ["--across", "load", "--quantile", "50%", "--figure", "sojourn_p50", "--csv", str(tmp_path / "wide.csv")]
    assert main([*command, *wide, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"][0]["sojourn_p50[load=0.5]"] == pytest.approx(2 * math.log(2))
    assert (tmp_path / "wide.csv").read_text().startswith("queue,sojourn_p50[load=0.2],sojourn_p50[load=0.5],")
