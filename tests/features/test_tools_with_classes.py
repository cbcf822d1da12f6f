"""Sweeps, searches, checks, plots and commands on models with classes, sources, batches and slots."""

import dataclasses
import json
import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.results.labels import label
from ctmc_polling.verification import comparisons
from ctmc_polling.verification.methods import MethodRun
from tests.support.models import exp, queue

pytestmark = pytest.mark.slow

D = cp.Deterministic
HIGH, LOW = cp.CustomerClass("high", 0.2, exp(1)), cp.CustomerClass("low", 0.1, exp(2))
MODEL = cp.Model([cp.Queue(name="A", classes=[HIGH, LOW], discipline="exhaustive")])


def cobham(first, second):
    """The mean waits of two classes, each given by its rate and the mean of its exponential service."""
    rest, ahead = sum(rate * mean**2 for rate, mean in (first, second)), math.prod(first)
    return [rest / (1 - ahead), rest / (1 - ahead) / (1 - ahead - math.prod(second))]


@pytest.mark.parametrize("name", ["A.high.arrival_rate", "A.classes[0].arrival_rate"])
def test_a_sweep_has_a_row_for_each_class_and_resumes_with_them(name, tmp_path):
    options = {"workers": 1, "quantiles": [0.9], "output": tmp_path / "sweep.csv", "method": "analyze"}
    table = cp.sweep(MODEL, {name: [0.3, 0.9]}, **options)
    assert [row["queue"] for row in table.rows] == ["A", "A.high", "A.low"] * 2
    assert [row["mean_wait"] for row in table.rows[1:3]] == pytest.approx(cobham((0.3, 1), (0.1, 2)))
    assert table.rows[1]["wait_p90"] < table.rows[0]["wait_p90"] < table.rows[2]["wait_p90"]
    assert "2 points, 1 ok" in str(table)
    assert cp.sweep(MODEL, {name: [0.3, 0.9]}, **options).to_dict() == table.to_dict()


def test_rows_keep_their_names_where_the_classes_vary():
    extra = dataclasses.replace(HIGH, name="new")
    table = cp.sweep(MODEL, {"A.classes": {"swapped": [LOW, HIGH], "other": [extra, LOW]}}, workers=1, method="analyze")
    waits = {(row["A.classes"], row["queue"]): row["mean_wait"] for row in table.rows}
    assert [waits["swapped", "A.low"], waits["swapped", "A.high"]] == pytest.approx(cobham((0.1, 2), (0.2, 1)))
    assert [waits["other", "A.new"], waits["other", "A.low"]] == pytest.approx(cobham((0.2, 1), (0.1, 2)))
    assert np.isnan([waits["swapped", "A.new"], waits["other", "A.high"]]).all()


def test_a_search_meets_a_limit_on_a_class():
    """Its wait is (0.2 + 4 λ) / 0.8."""
    vary = {"A.low.arrival_rate": cp.Between(0.01, 0.3)}
    best = cp.optimize(MODEL, vary, {"A.low.arrival_rate": -1}, {"A.high.mean_wait": 1}, tol=1e-5)
    assert best.values["A.low.arrival_rate"] == pytest.approx(0.15, rel=1e-3)


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"service.mean": [1]}, "as in 'A.high.service.mean'"),
        ({"A.hihg.arrival_rate": [1]}, "Did you mean 'high'"),
        ({"A.high.arrival_rate": [0.1], "A.classes": [[LOW, HIGH]]}, "the classes themselves vary"),
    ],
)
def test_an_unclear_parameter_is_refused(grid, words):
    with pytest.raises(cp.ModelError, match=words):
        cp.sweep(MODEL, grid)


def test_parameters_in_words():
    names = ["A.high.service.mean", "A.classes[1].arrival_rate", "A.high.mean_wait", "A.arrivals.sources"]
    assert [label(name, MODEL.row_names) for name in names] == [
        "mean service time of A.high",
        "arrival rate of class 1 of A",
        "mean wait of A.high",
        "number of sources of A",
    ]


@pytest.mark.parametrize(
    "arrivals", [cp.PerSlot([0.8, 0.1, 0.1]), cp.Renewal(cp.Geometric(5)), cp.Renewal(cp.Discrete([3, 4], [0.5, 0.5]))]
)
def test_the_critical_load_in_slotted_time(arrivals):
    """A full visit works for 4 slots of 5."""
    model = cp.Model([queue(arrivals, D(2), cp.WorkLimited(5), D(1))], slot=1)
    assert cp.critical_load(model) == pytest.approx(0.8, rel=1e-12)


def test_no_load_is_critical_where_one_arrival_in_every_slot_is_served():
    model = cp.Model([queue(cp.PerSlot([0.9, 0.1]), D(1), "gated", D(1), service_batch=4)], slot=1)
    assert cp.critical_load(model) == math.inf


def machines(rate, law=exp, slot=None):
    first = queue(cp.FiniteSource(4, rate), law(1), "gated", law(1), capacity=3, routing={1: 0.3})
    return cp.Model([first, queue(0.05, law(2), capacity=4)], slot=slot)


def worst_gap(law, model, *methods):
    return max(
        np.max(np.abs(first.values - second.values) / (first.margins + second.margins + 1e-13))
        for _, first, second in law(model, *methods)
    )


@pytest.mark.parametrize("law", [comparisons.flow_balance, comparisons.littles_law])
@pytest.mark.parametrize(
    "model_at",
    [
        machines,
        lambda rate: machines(rate, D, 1),
        lambda rate: cp.Model(
            [dataclasses.replace(MODEL.queues[0], classes=[HIGH, cp.CustomerClass("x", rate, D(1))])]
        ),
        lambda rate: cp.Model([queue(rate / 6, 1.0, "gated", 2.0, service_batch=2)]),
    ],
    ids=["sources", "slotted sources", "classes", "batches"],
)
def test_the_laws_of_flow_pass_the_right_model_and_fail_another(law, model_at):
    method = MethodRun("simulation", lambda: cp.simulate(model_at(0.3), seed=1), 1e-5)
    assert worst_gap(law, model_at(0.3), method) <= 1 < worst_gap(law, model_at(0.2), method)


@pytest.mark.parametrize("comparison", [comparisons.class_lengths, comparisons.class_times])
def test_verify_tells_the_classes_apart(comparison):
    """With equal service times, the order of priority changes nothing in the queue's length."""
    classes = [HIGH, dataclasses.replace(HIGH, name="low")]
    model, swapped = (cp.Model([cp.Queue(classes=each, discipline="exhaustive")]) for each in (classes, classes[::-1]))
    formulas = MethodRun("transforms", lambda: cp.analyze(model))

    def against(other):
        return worst_gap(comparison, model, formulas, MethodRun("chain", lambda: cp.solve(other, solver="sparse")))

    assert against(model) <= 1 < against(swapped)


def test_plots_draw_classes_and_steps():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    for plot in (cp.plot.marginals, cp.plot.waiting_tails):
        ax = plot(cp.solve(MODEL, 1e-4, solver="sparse"), ax=figure.add_subplot())
        assert [line.get_label() for line in ax.lines] == ["A", "A.high", "A.low"]
    # Geo/Geo/1 has P(W > n slots) = (p / q) r^(n + 1), with r = (1 − q) / (1 − p).
    model = cp.Model([queue(cp.PerSlot([0.7, 0.3]), cp.Geometric(0.2))], slot=0.1)
    (line,) = cp.plot.waiting_tails(cp.analyze(model), ax=figure.add_subplot()).lines
    assert line.get_drawstyle() == "steps-post"
    np.testing.assert_allclose(line.get_xdata()[:5], 0.1 * np.arange(5))
    np.testing.assert_allclose(line.get_ydata()[:5], 0.6 * (5 / 7) ** np.arange(1, 6), rtol=1e-5)


def test_the_commands_take_classes_and_sources(tmp_path, capsys):
    file = tmp_path / "model.json"
    file.write_text(json.dumps(MODEL.to_dict()))
    options = ["--vary", "A.low.service.mean=1,2", "--minimize", "A.high.mean_wait", "--method", "analyze", "--json"]
    main(["optimize", str(file), *options])
    assert json.loads(capsys.readouterr().out)["figures"]["cost"] == pytest.approx(cobham((0.2, 1), (0.1, 1))[0])
    file.write_text(json.dumps(cp.Model([queue(cp.FiniteSource(3, 0.2))]).to_dict()))
    main(["export", str(file), "--output", str(tmp_path / "chain.drn"), "--json"])
    assert json.loads(capsys.readouterr().out)["states"] == 4
