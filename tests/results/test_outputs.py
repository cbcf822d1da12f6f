"""Saved solutions, tables, exports and plots."""

import csv
import dataclasses
import io
import itertools
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from matplotlib.figure import Figure

import ctmc_polling as cp
from ctmc_polling.chain.io import exports
from ctmc_polling.cli import main
from ctmc_polling.model.io.gallery import example_file
from tests.support.models import column, pair, queue, ring
from tests.support.reference import PUBLISHED

NAMES = ["=1+1", "<b>x</b>", "[red]", "$a_$", 'a"b,c', "_x\n\x1b"]
NAMED = cp.Model([queue(0.05, 1.0, cp.KLimited(1), 0.1, name=name, capacity=1) for name in NAMES])
MM1 = cp.Model([queue(0.5)])
RESIDING = str(example_file("residing"))


@pytest.fixture(scope="module")
def solution():
    return cp.solve(pair("gated", cp.KLimited(2)), 1e-8)


def answers(solution):
    return [
        solution.summary().to_dict(),
        solution.queue_lengths("service_start", 1).pmf([1, 1]),
        solution.workload().lst([0.3, 1j]),
        solution.waiting_time(1).icdf(0.9),
        solution.cycle_time(0).variance(),
    ]


def test_a_loaded_solution_gives_the_same_answers(solution, tmp_path):
    solution.save(tmp_path / "any name")
    loaded = cp.load_solution(tmp_path / "any name")
    assert (loaded.model, loaded.error, loaded.solver) == (solution.model, solution.error, solution.solver)
    assert answers(loaded) == answers(solution)
    slopes = [result.sensitivity().to_pandas()["d_mean_wait"] for result in (loaded, solution)]
    np.testing.assert_allclose(*slopes, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_cut_and_damaged_files_are_clear_errors(tmp_path):
    (original := cp.solve(MM1, 1e-3)).save(file := tmp_path / "s.npz")
    whole, random = file.read_bytes(), np.random.default_rng(0)
    for cut in range(0, len(whole), 17):
        file.write_bytes(whole[:cut])
        with pytest.raises(cp.ModelError, match="cut short"):
            cp.load_solution(file)
    for place in random.integers(len(whole), size=200):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = cp.load_solution(file)
        except cp.ModelError:
            continue
        assert loaded.summary().to_dict() == original.summary().to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=4), "format version 4"),
        (lambda header, arrays: header.update(format="other"), "not a saved solution"),
        (lambda header, arrays: header["model"]["queue"][0].update(arrival_rate=0.4), "do not belong"),
        (lambda header, arrays: arrays.update(pi=arrays["pi"][::-1]), "do not belong"),
        (lambda header, arrays: arrays.update(pi=np.array([print], object)), "not a saved solution"),
        (lambda header, arrays: arrays.pop("pi"), "not a saved solution"),
    ],
)
def test_foreign_files_are_clear_errors(change, message, tmp_path):
    cp.solve(MM1).save(file := tmp_path / "s.npz")
    with np.load(file) as archive:
        arrays = dict(archive)
    change(header := json.loads(arrays["header"].tobytes()), arrays)
    np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(cp.ModelError, match=message):
        cp.load_solution(file)


@pytest.mark.parametrize("way", ["save", "csv", "json", "drn", "prism", "mtx"])
def test_a_failed_write_leaves_the_old_file_whole(way, solution, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    writers = {"save": solution.save, "csv": solution.summary().to_csv, "json": solution.summary().to_json}
    (file := tmp_path / "old.tra").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(cp.ModelError, match="No space left"):
        writers.get(way, lambda path: solution.chain.export(path, way))(file)
    assert (list(tmp_path.iterdir()), file.read_text()) == ([file], "old")


def test_csv_keeps_all_digits_and_runs_no_formula():
    summary = cp.solve(NAMED).summary()
    rows = list(csv.DictReader(io.StringIO(summary.to_csv(), newline="")))
    assert [row["name"] for row in rows] == ["'=1+1", *NAMES[1:]]
    assert [float(row["mean_wait"]) for row in rows] == column(summary, "mean_wait")
    assert [row["name"] for row in json.loads(summary.to_json())["queues"]] == NAMES


@pytest.mark.slow
def test_names_stay_text_in_a_sweep_and_in_plots():
    table = cp.sweep(NAMED, {"<b>x</b>.capacity": [1, 2], "$a_$.arrival_rate": [0.1, 0.2]}, workers=1)
    assert "<b>" not in table._repr_html_()
    assert "\x1b" not in str(table)
    apart = cp.Model([dataclasses.replace(each, arrival_rate=0.01 * k) for k, each in enumerate(NAMED.queues, 1)])
    axes, result = Figure().subplots(4), cp.solve(apart)
    cp.plot.joint(result, ["$a_$", "[red]"], axes[0])
    cp.plot.marginals(result, ax=axes[1])
    cp.plot.waiting_tails(result, ax=axes[2])
    cp.plot.sweep(table, x="$a_$.arrival_rate", ax=axes[3])
    with sys.modules["matplotlib"].rc_context({"svg.fonttype": "none"}):
        axes[0].figure.savefig(picture := io.StringIO(), format="svg")
    for text in ("length of $a_$<", ">arrival rate of $a_$<", "&lt;b&gt;x&lt;/b&gt;<", ">=1+1<", "_x\\n\\x1b<"):
        assert text in picture.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("route", [cp.solve, cp.analyze, lambda model: cp.simulate(model, 0, precision=0.01)])
def test_plots_show_the_laws_of_the_mm1_queue(route):
    result, axes = route(MM1), Figure().subplots(2)
    assert cp.plot.marginals(result, ax=axes[0]) is axes[0]
    assert cp.plot.waiting_tails(result, ax=axes[1]) is axes[1]
    (lengths, chances), (times, tails) = (ax.lines[0].get_data() for ax in axes)
    slack = 0.01 if hasattr(result, "seed") else 1e-6
    np.testing.assert_allclose(chances, 0.5 ** (lengths + 1.0), rtol=0, atol=slack)
    np.testing.assert_allclose(tails, 0.5 * np.exp(-times / 2), rtol=0, atol=slack)
    assert min(chances) < 1e-3 > min(tails) / 2
    assert [(ax.get_xscale(), ax.get_yscale()) for ax in axes] == [("linear", "log")] * 2


@pytest.mark.slow
def test_a_heavy_tail_is_drawn_on_log_axes():
    """In an M/G/1 queue, P(W > t) nears ρ / (1 − ρ) times the tail of the residual service."""
    result, axes = cp.analyze(cp.Model([queue(0.5, cp.Lomax(2.5, 1.5))])), Figure().subplots(2)
    times, tails = cp.plot.waiting_tails(result, ax=axes[0]).lines[0].get_data()
    assert tails[-1] == pytest.approx((1 + times[-1] / 1.5) ** -1.5, rel=0.02)
    assert (np.diff(np.log10(tails)) > -0.2).all()
    assert [axes[0].get_xscale(), cp.plot.marginals(result, ax=axes[1]).get_xscale()] == ["log", "symlog"]


@pytest.mark.parametrize("route", [cp.solve, cp.analyze])
def test_the_heat_map_has_the_first_queue_across(route):
    model = cp.Model([queue(rate, 1.0, "exhaustive", 0.2) for rate in (0.05, 0.1, 0.3)])
    picture = cp.plot.joint(route(model), (2, 0), Figure().subplots()).images[0].get_array()
    points = [[1, other, 3] for other in range(25)]
    assert picture[1, 3] == pytest.approx(cp.analyze(model).queue_lengths().pmf(points).sum(), rel=0, abs=1e-6)
    assert picture.shape[1] > picture.shape[0]


@pytest.mark.slow
@pytest.mark.parametrize("route", [cp.analyze, lambda model: cp.simulate(model, 0, precision=0.02)])
def test_a_heat_map_of_two_queues_among_many(route):
    """Queues without arrivals or switchovers change nothing."""
    busy = queue(0.3, 0.8, "gated", 0.5), queue(0.2, 0.5, "gated", 0.25)
    result = route(cp.Model([busy[0], *[queue(0.0)] * 33, busy[1]]))
    picture = cp.plot.joint(result, (0, 34), Figure().subplots()).images[0].get_array()
    exact = cp.solve(cp.Model(busy), 1e-9).queue_lengths().to_array()[:4, :4]
    np.testing.assert_allclose(picture.T[:4, :4], exact, rtol=0, atol=0.01 if hasattr(result, "seed") else 1e-8)


def test_the_colours_span_the_probabilities_that_are_there():
    image = cp.plot.joint(cp.solve(ring(2)), ax=Figure().subplots()).images[0]
    assert image.norm.vmin > 0.01


@pytest.mark.parametrize("route", [cp.solve, cp.analyze])
def test_the_work_tail_of_the_mm1_queue(route):
    amounts, tails = cp.plot.work_tails(route(MM1), ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(tails, 0.5 * np.exp(-amounts / 2), rtol=0, atol=1e-6)


def test_many_sweep_curves_get_a_key():
    grid = {"switchover.mean": [1, 2, 3, 4, 5], "load": [0.1, 0.2]}
    table = cp.sweep(cp.Model([queue(0.02 * k, switchover=1) for k in range(1, 7)]), grid, method="analyze", workers=1)
    ax = cp.plot.sweep(table, x="load", ax=Figure().subplots())
    keys = [f"mean switchover time = {k}" for k in range(1, 6)] + [f"Q{k}" for k in range(1, 7)]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == keys
    assert len({(line.get_color(), line.get_linestyle(), line.get_marker()) for line in ax.lines}) == 30


def test_wide_names_keep_the_columns_straight():
    lines = str(cp.solve(cp.Model([queue(0.1, name="队列队"), queue(0.1, name="abcdef")])).summary()).splitlines()
    assert lines[1].replace("队列队", "abcdef")[:14] == lines[2][:14]


def test_a_path_may_start_at_home(solution, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    solution.save("~/s.npz")
    assert cp.load_solution("~/s.npz").model == cp.load_solution(tmp_path / "s.npz").model == solution.model


def test_an_export_does_not_pass_for_a_compressed_file(solution, tmp_path):
    with pytest.raises(cp.ModelError, match="plain text"):
        solution.chain.export(tmp_path / "chain.mtx.gz", "mtx")


def test_sweep_curves_have_gaps_where_points_fail():
    table = cp.sweep(MM1, {"load": [0.75, 0.5, 1.5], "Q1.service.mean": [1, 2]}, tol=1e-9, workers=1)
    lines = cp.plot.sweep(table, ax=Figure().subplots()).lines
    assert [line.get_label() for line in lines] == [f"mean service time of Q1 = {mean}" for mean in (1, 2)]
    np.testing.assert_allclose(lines[1].get_data(), [[0.5, 0.75, 1.5], [2, 6, np.nan]], rtol=1e-8)


@pytest.mark.slow
def test_the_series_error_falls_inside_the_radius_and_grows_outside():
    expansion = cp.perturb(cp.load_example("residing"), 1e-4)
    inside, outside = (
        line.get_ydata() for line in cp.plot.series_error(expansion, [0.2, 2], ax=Figure().subplots()).lines
    )
    assert inside[-1] < 1e-6 * inside[0]
    assert outside[-1] > 100 * outside[0]


def test_matrix_market_reads_back_exactly(solution, tmp_path):
    generator, lengths = map(scipy.io.mmread, solution.chain.export(tmp_path / "chain.MTX"))
    assert (sp.csr_array(generator) != solution.chain.generator).nnz == 0
    np.testing.assert_array_equal(lengths, solution.chain.queue_lengths)


def test_prism_files(solution, tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "STATES_AT_ONCE", 100)
    chain = solution.chain
    files = {file.name: file.read_text().splitlines() for file in chain.export(tmp_path / "m.tra")}
    assert list(files) == ["m.tra", "m.sta", "m.lab", "m.n0.srew", "m.n1.srew", "m1.srew", "m2.srew"]
    sources, targets, rates = np.loadtxt(files["m.tra"][1:]).T
    assert files["m.tra"][0] == f"{chain.states} {len(rates)}"
    assert rates.min() > 0
    assert (np.diff(sources) >= 0).all()
    read = sp.csr_array((rates, (sources.astype(int), targets.astype(int))))
    assert (read + sp.diags_array(chain.generator.diagonal()) != chain.generator).nnz == 0
    assert files["m.sta"][0] == "(mode,n0,n1,c0)"
    states = np.array([re.findall(r"\d+", line) for line in files["m.sta"][1:]], int)
    np.testing.assert_array_equal(states[:, [0, 2, 3]], np.c_[np.arange(chain.states), chain.queue_lengths])
    assert len(np.unique(states[:, 1:], axis=0)) == chain.states
    (start,) = (int(line.partition(":")[0]) for line in files["m.lab"][1:] if "0" in line.split()[1:])
    assert chain.describe(start) == "switching from Q2; Q1 has 0; Q2 has 0"
    busy, lengths = np.loadtxt(files["m.n1.srew"][3:], int).T
    assert files["m.n1.srew"][2] == f"{chain.states} {len(busy)}"
    assert solution.pi[busy] @ lengths == pytest.approx(solution.queue_lengths().mean()[1], rel=1e-12)


def rewards_that_prism_finds(stem):
    """The rule of `PrismCL.addStateRewardImports`."""
    if (single := Path(f"{stem}.srew")).exists():
        return [single]
    return list(itertools.takewhile(Path.exists, (Path(f"{stem}{number}.srew") for number in itertools.count(1))))


@pytest.mark.parametrize("queues", [1, 2])
def test_prism_finds_the_rewards_of_the_last_export_and_no_others(queues, tmp_path, caplog):
    cp.build_chain(cp.Model([queue(0.1, capacity=1)] * 4)).export(tmp_path / "m", "prism")
    solution = cp.solve(cp.Model([queue(0.1, capacity=2), queue(0.3, capacity=3)][:queues]))
    solution.chain.export(tmp_path / "m", "prism")
    rewards = [np.loadtxt(file, int)[1:].T for file in rewards_that_prism_finds(tmp_path / "m")]
    means = [solution.pi[states] @ values for states, values in rewards]
    assert means == pytest.approx(solution.queue_lengths().mean(), rel=1e-12)
    assert not caplog.text


@pytest.mark.parametrize("name", ["m.srew", "m2.srew"])
def test_a_foreign_file_of_rewards_is_kept_and_pointed_out(name, tmp_path, caplog):
    (file := tmp_path / name).write_text("1 0\n")
    cp.build_chain(cp.Model([queue(0.1, capacity=1)])).export(tmp_path / "m", "prism")
    assert file.read_text() == "1 0\n"
    assert f"PRISM would take {file}" in caplog.text


def storm_values(chain, folder, *formulas):
    stormpy = pytest.importorskip("stormpy")
    model = stormpy.build_model_from_drn(str(*chain.export(folder / "chain.drn")))
    results = (stormpy.model_checking(model, stormpy.parse_properties(formula)[0]) for formula in formulas)
    return [result.get_value(*model.initial_states) for result in results]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [pair("gated", cp.KLimited(2)), pair("exhaustive", None, (None, None)), NAMED, cp.Model([queue(0.0)] * 2)]
)
def test_storm_gets_our_means(model, tmp_path):
    solution = cp.solve(model)
    found = storm_values(solution.chain, tmp_path, 'R{"n0"}=? [LRA]', 'R{"n1"}=? [LRA]', 'LRA=? ["empty"]')
    law = solution.queue_lengths()
    assert found == pytest.approx([*law.mean()[:2], law.total().pmf(0)], rel=1e-5, abs=1e-12)


def test_storm_starts_the_ring_where_its_published_figures_do(tmp_path):
    row = PUBLISHED["ring"]["rows"][0]
    (held,) = storm_values(cp.build_chain(ring(row["N"])), tmp_path, 'R{"n0"}=? [C<=16]')
    assert held == pytest.approx(row["waiting_by_16"] + row["served_by_16"], rel=1e-5)


@pytest.mark.slow
def test_commands_write_their_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["solve", RESIDING, "--csv", "a.csv", "--plot", "a.PNG", "--save", "a.npz"]) == 0
    assert cp.load_solution("a.npz").summary().to_csv().encode() == (tmp_path / "a.csv").read_bytes()
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")
    assert main(["analyze", str(example_file("levy")), "--plot", "c.svg"]) == 0
    assert "work x" in (tmp_path / "c.svg").read_text()
    assert main(["analyze", RESIDING, "--plot", "b.pdf"]) == 0
    assert "one plot is left out" in capsys.readouterr().err
    assert main(["export", RESIDING, "--format", "mtx", "--output", "c", "--caps", "2,3", "--json"]) == 0
    assert scipy.io.mmread(json.loads(capsys.readouterr().out)["files"][0]).shape == (24, 24)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--csv", "m.toml"], "overwritten"),
        (["--save", "no/a"], "no folder"),
        (["--plot", "a.txt"], "format"),
        (["--csv", "."], "a folder"),
        (["--csv", "-"], "a file's name"),
    ],
)
def test_bad_outputs_are_refused_before_the_work(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text("not even a model")
    assert main(["solve", "m.toml", *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_missing_extra_names_its_install_command(solution, monkeypatch, capsys):
    for module in ("pandas", "matplotlib.pyplot", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    for use, command in ((solution.summary().to_pandas, "pandas"), (lambda: cp.plot.joint(solution), "matplotlib")):
        with pytest.raises(cp.UnsupportedError, match=f"pip install {command}"):
            use()
    assert main(["sweep", RESIDING, "--vary", "load=0.1", "--scheduler", "unused"]) == 3
    assert 'pip install ".[dask]"' in capsys.readouterr().err
