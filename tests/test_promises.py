"""Programs keep working, and stored data opens."""

import concurrent.futures
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import ctmc_polling as cp
from tests.support import manual, release_2
from tests.support.models import column, exp, queue
from tests.support.surface import surface

STORED = manual.ROOT / "tests" / "stored" / "version-1"
STORED_2 = STORED.with_name("version-2")
RELEASES = [STORED.with_name("manual-0.1"), STORED.with_name("manual-0.2")]
PINNED = [page for release in RELEASES for page in sorted(release.glob("*.examples"))]
# The one upgrade step in CHANGELOG.md that changes what an example prints. 0.290909 · 0.7 / (1 − 0.8) = 1.02.
REWORDED = {
    "UnstableError: queue 'data' is unstable: it needs ρ + λᵢ·s/G < 1, but 0.8 + 0.290909·0.7/1 = 1.00364 ≥ 1": (
        "UnstableError: queue 'data' is unstable: on average, 1.02 customers arrive from one visit to the next, "
        "but a visit serves at most 1"
    )
}
MODEL = cp.Model(
    [
        queue(0.2, cp.Erlang(2, 0.8), "gated", 0.3, name="café"),
        queue(0.1, 0.5, cp.TimeLimited(exp(2.0)), cp.Hyperexponential([0.4, 0.6], [2, 8]), capacity=2),
    ],
    cp.Table([0, 1, 0]),
)


class NoWork(concurrent.futures.Executor):
    def submit(self, *arguments, **options):
        pytest.fail("a finished point was solved again")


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
    """Members, keys and optional arguments may be added, and an argument may get a default."""
    now = entries(surface())
    for key, arguments in entries(pinned).items():
        kept = [new if "=" in old else new.partition("=")[0] for old, new in zip(arguments, now[key], strict=False)]
        assert kept == arguments, key
        assert all(added == "*" or "=" in added for added in now[key][len(arguments) :]), key


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_what_a_release_showed_is_still_there(release):
    pinned = (release / "surface.txt").read_text("utf-8")
    # The one upgrade step in CHANGELOG.md that changes a signature.
    assert_still_there(pinned.replace("total(): ccdf(x)  cdf(x)", "total(): ccdf(n)  cdf(n)").splitlines())


def test_the_manual_shows_every_signature_and_flag_as_it_is():
    shown = [line for block in manual.examples("docs/api.md", "text") for line in block.splitlines()]
    assert_still_there(shown)
    names_and_commands = [line for line in surface() if line.startswith(("cp.", "ctmc-polling"))]
    assert [line for line in names_and_commands if line not in shown] == []


def programs(page):
    return tuple(block for block in manual.blocks(page) if block[0] in manual.RUN)


def no_longer_shown(language):
    """The blocks of a release that the present manual, whose own are run, does not have."""
    present = {text for page in manual.PAGES for text in manual.examples(page, language)}
    return sorted({text for page in PINNED for text in manual.examples(page, language)} - present)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(programs, PINNED)], ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_the_examples_of_a_release_print_the_same(page, capsys, monkeypatch, tmp_path):
    if programs(page) in map(programs, [*manual.PAGES, *PINNED[PINNED.index(page) + 1 :]]):
        pytest.skip("a later manual has the very same examples, and they are run")
    monkeypatch.chdir(tmp_path)
    manual.run(page, capsys, REWORDED)


@pytest.mark.slow
@pytest.mark.parametrize("text", no_longer_shown("sh"))
def test_the_commands_of_a_release_run(text, tmp_path):
    manual.run_commands(text, tmp_path)


@pytest.mark.parametrize("text", no_longer_shown("toml"))
def test_the_model_files_of_a_release_solve(text, tmp_path):
    manual.solve_file(text, tmp_path)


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


def test_a_sweep_of_version_1_goes_on_without_solving_again(tmp_path):
    shutil.copy(STORED / "sweep.csv", tmp_path)
    table = cp.sweep(
        cp.load_model(STORED / "model.toml"),
        {"load": [0.2, 0.4]},
        NoWork(),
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


def test_model_files_of_version_2():
    assert cp.load_model(STORED_2 / "model.toml") == cp.load_model(STORED_2 / "model.json") == release_2.EVERY_KIND


@pytest.mark.slow
@pytest.mark.parametrize("name", release_2.SOLVED)
def test_solutions_of_version_2_give_their_figures_within_the_errors_that_they_gave(name):
    solution = cp.load_solution(STORED_2 / f"{name}.npz")
    then = json.loads((STORED_2 / "figures.json").read_text())[name]
    assert solution.model == release_2.SOLVED[name][0]
    assert solution.error.estimate <= 2 * then["error"]
    for key, figure in release_2.figures(solution).items():
        assert np.all(np.abs(figure - then["figures"][key]["value"]) <= then["figures"][key]["error"]), key
        assert np.all(figure.error <= 0.1 * np.abs(figure).max()), key
    for old, new in zip(then["summary"], solution.summary().to_dict()["queues"], strict=True):
        assert old.pop("name") == new["name"]
        for key in (key for key in old if not key.endswith("_error")):
            assert abs(new[key] - old[key]) <= old[f"{key}_error"], key


@pytest.mark.slow
def test_a_train_of_version_2_agrees_with_the_transforms_and_can_be_saved_again(tmp_path):
    cp.load_solution(STORED_2 / "measured.npz").save(tmp_path / "again.npz")
    solution = cp.load_solution(tmp_path / "again.npz")
    means = solution.queue_lengths().mean()
    assert np.all(np.abs(means - cp.analyze(solution.model).queue_lengths().mean()) <= means.error)
    assert np.all(means.error <= 2e-3 * means)


def test_a_sparse_solution_of_version_2_keeps_its_vector():
    with np.load(STORED_2 / "sparse.npz", allow_pickle=False) as archive:
        np.testing.assert_array_equal(cp.load_solution(STORED_2 / "sparse.npz").pi, archive["pi"])


def test_a_sweep_of_version_2_goes_on_without_solving_again(tmp_path):
    shutil.copy(STORED_2 / "sweep.csv", tmp_path)
    model = release_2.SOLVED["fixed"][0]
    table = cp.sweep(model, executor=NoWork(), output=tmp_path / "sweep.csv", **release_2.SWEEP).to_pandas()
    then, kept = (pd.read_csv(folder / "sweep.csv", float_precision="round_trip") for folder in (STORED_2, tmp_path))
    columns = then.columns.drop(["point", "check"])
    assert table[columns].equals(then[columns])
    assert kept[columns].equals(then[columns])
