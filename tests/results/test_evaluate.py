"""`evaluate` and method="auto": the choice of a method, and the questions that the chosen one refuses."""

import csv
import json
import pickle

import pytest

import ctmc_polling as cp
from ctmc_polling import evaluating
from ctmc_polling.cli import main
from ctmc_polling.runtime import checkpoint
from ctmc_polling.sweeps.points import SweepTask
from tests.support.closed_forms import takagi_wait
from tests.support.models import PAIR_INPUTS, exp, levy, queue

pytestmark = pytest.mark.slow

LIMITED = cp.Model([queue(0.15, 1.0, cp.KLimited(1), 0.5)] * 2)
# Whatever the route, the server never rests, so the mean wait is that of the M/D/1 queue at load 0.5.
LONGEST = cp.Model([queue(0.25, cp.Deterministic(1), cp.KLimited(1))] * 2, cp.LongestQueue())


def assert_covers(figure, exact, precision=0.01):
    assert abs(figure - exact) <= figure.error_at(0.9999)
    assert figure.error <= 1.05 * precision * exact


@pytest.fixture
def without_solving(monkeypatch):
    """`solve` is predicted to be far too slow."""
    monkeypatch.setattr(evaluating, "predicted_time", lambda *_: 1e9)


def test_formulas_come_first():
    result = cp.evaluate(cp.Model([queue(0.5, 1.0, "exhaustive")]))
    assert result.method == "analyze"
    assert_covers(result.waiting_time(0).mean(), 1.0)
    assert cp.evaluate(levy(PAIR_INPUTS, [cp.Exhaustive()] * 2)).method == "analyze"


@pytest.mark.parametrize("precision", [0.01, 1e-6])
def test_a_small_chain_is_solved(precision, monkeypatch):
    monkeypatch.setattr(evaluating, "LEAST_TURN", 600)  # however busy the machine is
    result = cp.evaluate(LIMITED, precision)
    assert result.method == "solve"
    assert_covers(result.waiting_time(0).mean(), takagi_wait(LIMITED), precision)


def test_what_no_solver_takes_is_simulated_as_simulate_would():
    result = cp.evaluate(LONGEST, 0.02, seed=3)
    assert result.summary().to_dict() == cp.simulate(LONGEST, 3, precision=0.02).summary().to_dict()
    assert_covers(result.waiting_time(0).mean(), 0.5, 0.02)


def test_a_solve_that_was_thought_quick_is_given_up(monkeypatch):
    tries = []

    def endless(*_, **__):
        tries.append(1)
        while True:
            checkpoint()

    monkeypatch.setattr(evaluating, "solve", endless)
    monkeypatch.setattr(evaluating, "LEAST_TURN", 0.3)
    result = cp.evaluate(LIMITED, 0.03)
    assert (result.method, len(tries)) == ("simulate", 1)
    assert_covers(result.waiting_time(0).mean(), takagi_wait(LIMITED), 0.03)


def test_the_solver_has_the_last_turn(without_solving):
    result = cp.evaluate(LIMITED, 1e-6)
    assert result.method == "solve"
    assert_covers(result.waiting_time(0).mean(), takagi_wait(LIMITED), 1e-6)


def test_a_refused_question_goes_to_another_method(without_solving):
    """A limit changes nothing in the M/M/1 queue, whose sojourn is exponential."""
    result = cp.evaluate(cp.Model([queue(0.5, 1.0, cp.KLimited(2))]), 0.03)
    sojourn = result.sojourn_time(0)
    assert (result.method, sojourn.mean().kind) == ("simulate", "confidence")
    assert_covers(sojourn.pdf(2.0), 0.5 / 2.718281828459045, 0.03)
    solution = result.understudies["solve"].made
    assert_covers(result.waiting_time(0).pdf(2.0), 0.25 / 2.718281828459045, 0.03)
    assert result.understudies["solve"].made is solution


def test_a_whole_law_that_is_refused_comes_from_another_method():
    """The residing formulas have no joint law of the lengths. The two queues of this model are equal."""
    model = cp.Model([queue(0.1, 1.0, cp.Residing(exp(1)), 0.2)] * 2)
    with pytest.raises(cp.UnsupportedError):
        cp.analyze(model).queue_lengths().pmf([0, 0])
    result = pickle.loads(pickle.dumps(cp.evaluate(model, 1e-4)))
    assert result.method == "analyze"
    assert_covers(result.queue_lengths().pmf([0, 0]), float(cp.solve(model, 1e-9).queue_lengths().pmf([0, 0])))


def test_a_question_that_nobody_answers_is_refused():
    with pytest.raises(cp.UnsupportedError, match="No other method"):
        cp.evaluate(LONGEST, 0.05).waiting_time(0).pdf(1.0)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((cp.Model([queue(1.5)]),), cp.UnstableError, "unstable"),
        ((LONGEST, 1e-7), cp.TooLargeError, "no method has an answer.*For simulate"),
        ((LIMITED, 2), cp.ModelError, "precision"),
        (("model.toml",), cp.ModelError, "expected a Model"),
        ((LONGEST, 1e-4, 0.2), cp.TimeLimitError, "0.2 s is up"),
    ],
)
def test_refusals(arguments, error, words):
    with pytest.raises(error, match=words):
        cp.evaluate(*arguments)


def test_a_sweep_chooses_at_each_point():
    table = cp.sweep(LIMITED, {"route": [cp.Cyclic(), cp.LongestQueue()]}, method="auto", quantiles=0.9, workers=1)
    assert {row["status"] for row in table.rows} == {"ok"}
    assert {row["method"] for row in table.rows} <= {"solve", "simulate"}
    assert abs(table.rows[0]["mean_wait"] - takagi_wait(LIMITED)) <= table.rows[0]["mean_wait_error"]


def test_a_search_chooses_at_each_point():
    """The M/D/1 queue has a mean wait of 1 at the load 2/3."""
    best = cp.optimize(LONGEST, {"load": [0.5, 0.6, 0.7]}, {"load": -1}, {"Q1.mean_wait": 1}, method="auto", tol=0.02)
    assert (best.values, best.cost.kind) == ({"load": 0.6}, "confidence")


@pytest.mark.parametrize(("has_column", "methods"), [(True, ["analyze"] * 2), (False, ["", "analyze"])])
def test_a_sweep_resumes_from_a_file_with_or_without_its_methods(has_column, methods, tmp_path, monkeypatch):
    def swept():
        model = cp.Model([queue(0.5)])
        return cp.sweep(model, {"load": [0.2, 0.5]}, method="auto", workers=1, output=tmp_path / "kept.csv")

    with monkeypatch.context() as patch:
        patch.setattr(SweepTask, "names_method", has_column)
        swept()
    header, first, _ = (tmp_path / "kept.csv").read_text().splitlines(keepends=True)
    (tmp_path / "kept.csv").write_text(header + first)
    table = swept()
    assert [row["method"] for row in table.rows] == methods
    assert [row["method"] for row in csv.DictReader((tmp_path / "kept.csv").read_text().splitlines())] == methods
    assert [row["mean_wait"] for row in table.rows] == pytest.approx([0.25, 1])
    assert "analyze" in str(table)


def test_quantiles_count_in_the_choice(monkeypatch):
    monkeypatch.setattr(evaluating, "predicted_time", lambda *_: evaluating.LEAST_RUN)
    monkeypatch.setattr(evaluating, "LEAST_TURN", 600)
    assert [cp.evaluate(LIMITED, 0.05, quantiles=levels).method for levels in ((), 0.99)] == ["solve", "simulate"]


def test_the_command_prints_the_table_of_the_chosen_method(tmp_path, capsys):
    (tmp_path / "model.json").write_text(json.dumps(LONGEST.to_dict()))
    assert main(["evaluate", str(tmp_path / "model.json"), "--precision", "0.05", "--seed", "2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["method"], printed["seed"]) == ("simulation", 2)
    assert printed["queues"][0]["mean_wait"] == pytest.approx(0.5, rel=0.05)
