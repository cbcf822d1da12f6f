"""A summary's throughputs, sojourns, quantiles and totals, and its ways out."""

import csv
import dataclasses
import io
import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import ctmc_polling as cp
from ctmc_polling.cli import main
from tests.support.models import exp, levy, queue

METHODS = {
    "solve": cp.solve,
    "analyze": cp.analyze,
    "simulate": lambda model: cp.simulate(model, 1, customers=100_000, samples=2**14),
}
# Without switchovers and with one law of service, all queues together are an M/M/1 queue with the load 0.5.
POOLED = cp.Model([queue(0.1, name="A1"), queue(0.15, name="A2"), queue(0.25, discipline="gated", name="B")])
UNEQUAL = cp.Model([queue(0.3, 1.0, "gated", 0.5), queue(0.05, 4.0, "exhaustive", 0.5)])
HARD = {
    "overloaded buffer": cp.Model([queue(2.0, 1.0, cp.KLimited(2), 0.3, capacity=3), queue(0.1, 0.5, "gated", 0.2)]),
    "patience": cp.Model(
        [queue(0.5, 1.0, "gated", 0.3, patience=exp(2.0), capacity=4), queue(0.3, 0.5, "gated", 0.2, capacity=2)]
    ),
    "routing": cp.Model(
        [queue(0.3, 1.0, "gated", 0.3, routing={"Q2": 0.5}, capacity=3), queue(0.1, 0.5, "gated", 0.2, capacity=2)]
    ),
    "batches": cp.Model([queue(1.0, 1.0, "gated", 0.3, service_batch=3, capacity=5), queue(0.3, 0.5, capacity=2)]),
    "no arrivals": cp.Model([queue(0.4, 1.0, "gated", 0.3), queue(0, 0.5, "gated", 0.2)]),
}


def assert_holds(row, name, true):
    """A simulated figure gets twice its 95% interval."""
    allowed = row[f"{name}_error"] * (2 if f"{name}_low" in row else 1)
    assert abs(row[name] - true) <= allowed + 1e-12, name
    assert row[f"{name}_error"] <= 0.2 * true, name


@pytest.mark.parametrize("method", METHODS)
def test_a_queue_with_vacations_has_the_sojourn_of_its_decomposition(method):
    """It is the sum of an M/M/1 sojourn with the rate 0.5 and of a vacation with the rate 2."""
    table = METHODS[method](cp.Model([queue(0.5, 1.0, switchover=0.5)])).summary([0.9])
    (row,) = table.rows
    assert_holds(row, "throughput", 0.5)
    assert_holds(row, "mean_sojourn", 2.5)
    assert_holds(row, "sojourn_p90", brentq(lambda t: (4 * math.exp(-t / 2) - math.exp(-2 * t)) / 3 - 0.1, 0, 50))
    assert_holds(row, "wait_p90", brentq(lambda t: (2 * math.exp(-t / 2) + math.exp(-2 * t)) / 3 - 0.1, 0, 50))
    assert table.totals == []


@pytest.mark.parametrize("method", METHODS)
def test_the_whole_of_a_system_that_conserves_work_is_one_queue(method):
    table = METHODS[method](POOLED).summary()
    group, whole = table.totals
    assert [row["name"] for row in table.rows + table.totals] == ["A1", "A2", "B", "A", "all"]
    expected = {"mean_length": 1, "mean_wait": 1, "mean_sojourn": 2, "throughput": 0.5}
    for name, true in (expected | ({"variance_length": 2} if method == "solve" else {})).items():
        assert_holds(whole, name, true)
    assert_holds(group, "throughput", 0.25)
    assert_holds(group, "mean_sojourn", cp.analyze(POOLED).queue_lengths().mean()[:2].sum() / 0.25)


@pytest.mark.parametrize("method", METHODS)
def test_a_quantile_of_the_whole_is_that_of_a_random_customer(method):
    (whole,) = METHODS[method](UNEQUAL).summary(0.9).totals
    formulas = cp.analyze(UNEQUAL)
    first, second = formulas.sojourn_time(0), formulas.sojourn_time(1)
    true = brentq(lambda t: (6 * first.ccdf(t) + second.ccdf(t)) / 7 - 0.1, 5, 20, xtol=1e-7)
    assert_holds(whole, "sojourn_p90", true)


@pytest.mark.parametrize("method", ["solve", "simulate"])
@pytest.mark.parametrize("giving_up", [0, 0.5])
def test_the_throughput_of_an_overloaded_buffer_is_that_of_its_birth_and_death_chain(method, giving_up):
    weights = np.cumprod([1, *(2 / (1 + giving_up * waiting) for waiting in range(4))])
    pmf = weights / weights.sum()
    model = cp.Model([queue(2.0, capacity=4, patience=exp(1 / giving_up) if giving_up else None)])
    (row,) = METHODS[method](model).summary().rows
    assert_holds(row, "throughput", 1 - pmf[0])
    assert_holds(row, "mean_sojourn", pmf @ range(5) / (2 * (1 - pmf[-1])))


@pytest.mark.parametrize("name", [n if n == "patience" else pytest.param(n, marks=pytest.mark.study) for n in HARD])
def test_solved_and_simulated_totals_agree(name):
    solved, simulated = (METHODS[method](HARD[name]).summary(0.9) for method in ("solve", "simulate"))
    for column in simulated.columns:
        assert_holds(simulated.totals[-1], column, solved.totals[-1][column])


@pytest.mark.parametrize("method", METHODS)
def test_a_routed_customer_counts_at_each_queue(method):
    model = cp.Model([queue(0.2, 1.0, "gated", 0.3, routing={"Q2": 1}), queue(0, 1.0, "gated", 0.2)])
    table = METHODS[method](model).summary()
    assert_holds(table.totals[-1], "throughput", 0.4)
    assert_holds(table.totals[-1], "mean_sojourn", cp.analyze(model).queue_lengths().mean().sum() / 0.4)
    assert "once for each queue" in str(table)


@pytest.mark.parametrize("method", ["analyze", "simulate"])
def test_the_work_of_a_levy_model_has_quantiles(method):
    """One stream of exponential jobs, split over two queues, with next to no time lost in switching."""
    model = levy([(cp.CompoundPoisson(0.5, exp(1.0)), [0.3, 0.7])], ["exhaustive"] * 2, (0.01, 0.01))
    result = cp.analyze(model) if method == "analyze" else cp.simulate(model, 1, time=5e4, quantiles=0.9)
    whole = result.summary(0.9).totals[-1]
    assert abs(whole["work_p90"] - 2 * math.log(5)) <= 0.05 + 2 * whole["work_p90_error"] <= 0.6


def test_a_missing_quantile_has_its_reason_everywhere():
    table = cp.analyze(HARD["no arrivals"]).summary(0.9)
    fed, empty = table.rows
    assert math.isnan(empty["wait_p90"])
    assert empty["throughput"] == 0
    assert table.totals[-1]["wait_p90"] == fed["wait_p90"]
    assert table.missing[0] == {"name": "Q2", "column": "wait_p90", "reason": "nobody ever comes there."}
    for text in (str(table), table.to_csv(), table.to_json(), table.to_latex(), table.to_markdown(), table.to_html()):
        assert "nobody ever comes there" in text


def test_totals_and_units_reach_every_format_and_names_stay_text():
    queues = [dataclasses.replace(each, name=name) for each, name in zip(UNEQUAL.queues, ["=a|*b", "all"], strict=True)]
    table = cp.analyze(cp.Model(queues, time_unit="h")).summary()
    assert len(table.to_pandas()) == len(table.to_csv().splitlines()) - 1 == 2
    rows = list(csv.DictReader(io.StringIO(table.to_csv(totals=True))))
    assert [(row["name"], row["kind"]) for row in rows] == [("'=a|*b", "queue"), ("all", "queue"), ("all", "whole")]
    assert float(rows[-1]["throughput"]) == pytest.approx(0.35)
    assert table.to_pandas(totals=True)["kind"].tolist() == ["queue", "queue", "whole"]
    assert "throughput (per h) & mean sojourn time (h)" in table.to_latex()
    assert "\\midrule\nall (total) & $0.5" in table.to_latex()
    lines = table.to_markdown().splitlines()
    assert [line.split(" | ")[0] for line in lines[2:5]] == [r"| =a\|\*b", "| all", "| **all (total)**"]
    assert "times in h, rates per h" in str(table)
    assert table.to_dict()["time_unit"] == "h"


@pytest.mark.parametrize("command", ["solve", "analyze", "simulate", "evaluate"])
def test_every_command_takes_quantiles(command, tmp_path, capsys):
    """The waits of an M/M/1 queue have the tail ρ exp(−(1 − ρ) t)."""
    (file := tmp_path / "model.json").write_text(json.dumps(cp.Model([queue(0.5)]).to_dict()))
    levels = ["--quantile", "0.75,0.9", "--quantile", "97.5%"]
    more = ["--seed", "1", "--customers", "5e4"] * (command == "simulate")
    assert main([command, str(file), *levels, *more, "--json", "--csv", str(tmp_path / "out.csv")]) == 0
    (row,) = json.loads(capsys.readouterr().out)["queues"]
    for name, tail in (("75", 0.25), ("90", 0.1), ("97.5", 0.025)):
        assert_holds(row, f"wait_p{name}", 2 * math.log(0.5 / tail))
        assert_holds(row, f"sojourn_p{name}", -2 * math.log(tail))
    assert "sojourn_p97.5_error" in (tmp_path / "out.csv").read_text()
    assert main([command, str(file), "--quantile", "99.9"]) == 2
    assert "For 99.9%, write 0.999." in capsys.readouterr().err


@pytest.mark.study
@pytest.mark.parametrize("name", HARD)
def test_the_intervals_of_totals_cover(name):
    (true,) = cp.solve(HARD[name]).summary(0.9).totals
    runs = [cp.simulate(HARD[name], seed, customers=50_000).summary(0.9) for seed in range(100)]
    for column in runs[0].columns:
        hits = sum(run.totals[0][f"{column}_low"] <= true[column] <= run.totals[0][f"{column}_high"] for run in runs)
        assert hits >= 88, column


def test_only_a_terminal_wraps_a_wide_table(monkeypatch):
    table = cp.analyze(cp.load_example("token-ring")).summary()
    monkeypatch.setenv("COLUMNS", "50")
    assert str(table).count("server") == 1
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert str(table).count("server") > 1
    assert max(len(line) for line in str(table).splitlines() if line.startswith("server")) <= 50
