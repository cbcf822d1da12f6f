"""The command line, and how tables show."""

import io
import json
import os
import re
import subprocess
import sys

import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.io.gallery import gallery
from ctmc_polling.runtime import status as status_line
from tests.support.manual import ROOT
from tests.support.models import queue

WITHOUT_CHAIN = ("levy", "heavy-tail", "shortest-job-first")
RESIDING = str(gallery()["residing"])


def output(capsys, *arguments):
    assert main(arguments) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    return printed.out


def test_json(capsys):
    result = json.loads(output(capsys, "solve", RESIDING, "--json", "--tol", "1e-10", "--top", "2"))
    assert [row["name"] for row in result["queues"]] == ["Q1", "Q2"]
    assert result["queues"][0]["mean_length"] == pytest.approx(0.8, rel=1e-10)
    assert result["queues"][0]["mean_wait"] == pytest.approx(0.8 / 0.3 - 0.8, rel=1e-10)
    likely = result["joint"][1]
    assert likely["lengths"] == [1, 0]
    assert abs(likely["probability"] - 0.1686877372624) <= likely["probability_error"] <= 1e-10
    assert result["error"]["certified"] is True
    assert result["error"]["estimate"] <= 1e-10


def test_help_in_the_c_locale():
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    command = [sys.executable, "-m", "ctmc_polling", "solve", "--help"]
    run = subprocess.run(command, cwd=ROOT, env=os.environ | locale, capture_output=True, timeout=60)
    assert (run.returncode, run.stderr) == (0, b"")
    assert b"--max-memory" in run.stdout


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_standard_output_on_a_full_disk():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "ctmc_polling", "example", "residing"]
        run = subprocess.run(command, cwd=ROOT, stdout=full, stderr=subprocess.PIPE, text=True, timeout=60)
    assert run.returncode == 2
    assert run.stderr.startswith("ctmc-polling: ModelError: cannot write to standard output")
    assert run.stderr.count("\n") == 1


def test_truncation_flags(capsys):
    assert json.loads(output(capsys, "solve", RESIDING, "--json", "--caps", "3,4"))["states"] == 2 * 4 * 5
    assert json.loads(output(capsys, "solve", RESIDING, "--json", "--total", "3"))["states"] == 2 * 10


@pytest.mark.slow
@pytest.mark.parametrize("name", gallery())
@pytest.mark.parametrize("form", [[], ["--json"]])
def test_every_example_is_listed_and_solves_through_a_pipe(name, form, capsys, monkeypatch):
    assert name in output(capsys, "example", *form)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(output(capsys, "example", name, *form).encode())))
    if name in WITHOUT_CHAIN:
        assert "mean work" in output(capsys, "analyze", "-")
        return
    if name in ("optical-network", "token-ring", "fixed-traffic-light") and form:
        return  # these take seconds, so once is enough
    table = output(capsys, "solve", "-", "--tol", "1e-2")
    assert "mean wait" in table
    assert "probability" in table.split("\n\n")[1]


def test_analyze_prints_strict_json(capsys):
    result = json.loads(output(capsys, "analyze", RESIDING, "--json"))
    assert [row["mean_work"] for row in result["queues"]] == pytest.approx([0.64, 0.74 / 3], rel=1e-12)
    heavy = json.loads(output(capsys, "analyze", str(gallery()["heavy-tail"]), "--json"), parse_constant=pytest.fail)
    assert heavy["queues"][0]["mean_wait"] is None


def as_file(*queues):
    return json.dumps(cp.Model(queues).to_dict())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "status", "message"),
    [
        (None, 2, "ModelError: .*cannot read the file"),
        ("{", 2, "ModelError: .*not valid JSON"),
        (
            as_file(*(queue(rate, 1.0, cp.KLimited(1), 0.5) for rate in (0.6, 0.1))),
            3,
            "UnstableError: queue 'Q1'",
        ),
        (as_file(*[queue(0.95 / 12, 1.0, "globally-gated", 0.1)] * 12), 3, "TooLargeError: .* states"),
        (as_file(*[queue(0.9 / 900, 1.0, cp.KLimited(1), 0.1)] * 900), 3, "TooLargeError: .* embedded chain .*"),
        (as_file(queue(0.1, cp.Lomax(3, 1))), 3, "UnsupportedError: .*Use analyze or simulate"),
    ],
    ids=["missing", "broken", "unstable", "too large", "too slow", "unsupported"],
)
def test_refusals_are_one_line_and_do_not_wait_for_numba(content, status, message, tmp_path):
    file = tmp_path / "model.json"
    if content is not None:
        file.write_text(content)
    program = "import sys; sys.modules['numba'] = None; from ctmc_polling.cli import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", program, "solve", file], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout) == (status, "")
    assert re.fullmatch(f"ctmc-polling: {message}.*\n", done.stderr)


def test_progress_shows_on_a_terminal_and_is_wiped(capsys, monkeypatch):
    monkeypatch.setattr(status_line, "QUIET_SECONDS", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["solve", RESIDING, "--json"]) == 0
    printed = capsys.readouterr()
    assert "states: assembling" in printed.err
    assert re.search(r"\r +\r$", printed.err)
    assert "states" in json.loads(printed.out)


def test_names_stay_text():
    name = "<b>$a_$\x1b[31m\n"
    summary = cp.solve(cp.Model([queue(0.5, name=name)])).summary()
    assert "<b>$a_$\\x1b[31m\\n" in str(summary)
    assert "<b>" not in summary._repr_html_()
    assert summary.to_dict()["queues"][0]["name"] == summary.to_pandas()["name"][0] == name
