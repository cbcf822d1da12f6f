"""Programs keep working, and stored data opens."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import ctmc_polling as cp
from tests.support import manual
from tests.support.models import column, exp, queue
from tests.support.surface import surface

STORED = manual.ROOT / "tests" / "stored" / "version-1"
RELEASE = STORED.with_name("manual-0.1")
MODEL = cp.Model(
    [
        queue(0.2, cp.Erlang(2, 0.8), "gated", 0.3, name="café"),
        queue(0.1, 0.5, cp.TimeLimited(exp(2.0)), cp.Hyperexponential([0.4, 0.6], [2, 8]), capacity=2),
    ],
    cp.Table([0, 1, 0]),
)


def entries(lines):
    """Each name, member, flag and key with its owner, and its arguments if it has any."""
    found = {}
    for line in lines:
        owner, _, members = line.partition(": ") if ": " in line else ("", "", line)
        for member in members.split("  "):
            name, _, arguments = member.partition("(")
            found[owner, name] = arguments.removesuffix(")").split(", ") if arguments[:-1] else []
    return found


def assert_still_there(pinned):
    """Members, keys and optional arguments may be added."""
    now = entries(surface())
    for key, arguments in entries(pinned).items():
        assert now[key][: len(arguments)] == arguments, key
        assert all(added == "*" or "=" in added for added in now[key][len(arguments) :]), key


@pytest.mark.slow
def test_what_the_release_showed_is_still_there():
    pinned = (RELEASE / "surface.txt").read_text("utf-8")
    # The one upgrade step in CHANGELOG.md that changes a signature.
    assert_still_there(pinned.replace("total(): ccdf(x)  cdf(x)", "total(): ccdf(n)  cdf(n)").splitlines())


def test_what_the_manual_shows_is_there():
    shown = [line for block in manual.examples("docs/api.md", "text") for line in block.splitlines()]
    assert_still_there(shown)


@pytest.mark.parametrize("page", sorted(RELEASE.glob("*.examples")), ids=lambda page: page.stem)
def test_the_examples_of_the_release_print_the_same(page, capsys, monkeypatch, tmp_path):
    if manual.blocks(page) == [
        block for block in manual.blocks(manual.page_named(page.stem)) if block[0] in manual.RUN
    ]:
        pytest.skip("the manual has the very same examples, and runs them")
    monkeypatch.chdir(tmp_path)
    manual.run(page, capsys)


@pytest.mark.parametrize("name", ["globally-gated", "residing", "automaton", "parked"])
def test_solutions_of_version_1_give_the_figures_that_they_gave(name):
    solution = cp.load_solution(STORED / f"{name}.npz")
    with np.load(STORED / f"{name}.npz", allow_pickle=False) as archive:
        np.testing.assert_array_equal(solution.pi, archive["pi"])
    then = json.loads((STORED / "summaries.json").read_text())[name]
    now = solution.summary().to_dict()
    assert (now["states"], now["truncation"], now["error"]) == (then["states"], then["truncation"], then["error"])
    for old, new in zip(then["queues"], now["queues"], strict=True):
        assert old.pop("name") == new["name"]
        assert {key: new[key] for key in old} == pytest.approx(old, rel=1e-12)


def test_a_sweep_of_version_1_goes_on_without_solving_again(monkeypatch, tmp_path):
    shutil.copy(STORED / "sweep.csv", tmp_path)
    monkeypatch.delattr("ctmc_polling.sweeps.workers.answer")
    table = cp.sweep(
        cp.load_model(STORED / "model.toml"),
        {"load": [0.2, 0.4]},
        quantiles=[0.9],
        output=tmp_path / "sweep.csv",
        tol=1e-4,
    ).to_pandas()
    then, rewritten = (pd.read_csv(folder / "sweep.csv", float_precision="round_trip") for folder in (STORED, tmp_path))
    kept = then.columns.drop(["point", "check"])
    assert table[kept].equals(then[kept])
    assert rewritten[kept].equals(then[kept])
    assert (rewritten["mean_wait_error"] >= then["error"] * then["mean_wait"]).all()


def test_model_files_of_version_1():
    assert cp.load_model(STORED / "model.toml") == cp.load_model(STORED / "model.json") == MODEL


@pytest.mark.slow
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
