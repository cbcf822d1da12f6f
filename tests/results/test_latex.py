"""Tables and labels for a paper."""

import math
import re
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctmc_polling as cp
from ctmc_polling.results import latex
from ctmc_polling.results.labels import label
from tests.support.models import queue

ODD = '[a]*\\input{x} 50% & $b_1^2$ #~<|>"`-- é λ₁ Αςϵ\n'


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (3.14159265, 0.004, "$3.14$"),
        (3.14159265, 0.006, "$3.1$"),
        (3.14159265, 1e-12, "$3.14159$"),
        (0.3, 0, "$0.3$"),
        (0.0, 0, "$0$"),
        (1200.0, 0, "$1200$"),
        (1234.5, 30, r"$1.2 \times 10^{3}$"),
        (-2.5e-9, 1e-12, r"$-2.50 \times 10^{-9}$"),
        (3.14, 0.3, r"$3.1 \pm 0.4$"),
        (1e-20, 1.5e-15, r"$(0 \pm 2) \times 10^{-15}$"),
        (math.nan, math.nan, "--"),
        (math.inf, 0, r"$\infty$"),
        (2.0, math.inf, "?"),
    ],
)
def test_digits(value, error, shown):
    assert latex.number(value, error) == shown


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30), st.booleans())
def test_the_last_digit_or_the_shown_error_covers_the_truth(value, error, shows_error):
    shown = latex.number(value, error, shows_error=shows_error)
    digits, spread, power = re.fullmatch(
        r"\$\(?(\S+?)(?: \\pm (\S+?))?\)?(?: \\times 10\^\{(\S+)\})?\$", shown
    ).groups()
    scale = 10.0 ** int(power or 0)
    allowed = float(spread) if spread else 10.0 ** -len(digits.partition(".")[2])
    assert abs(float(digits) * scale - value) + error <= allowed * scale * (1 + 1e-9) + 1e-15 * abs(value)


@pytest.fixture(scope="module")
def tables():
    model = cp.Model([queue(0.5, name=ODD), queue(0.0, 1.0, "gated")])
    solution = cp.solve(model)
    rate = f"{ODD}.arrival_rate"
    return [
        solution.summary(),
        solution.server_time(),
        solution.sensitivity(),
        cp.simulate(cp.Model([queue(0.5, name=ODD)]), 1, precision=0.1).summary(),
        cp.sweep(model, {rate: [0.5, 2], "Q2.discipline": {ODD: "gated"}}, quantiles=0.999, workers=1),
        cp.optimize(model, {rate: [0.5, 2]}, {f"{ODD}.mean_wait": 1}).history,
    ]


@pytest.mark.slow
def test_every_table(tables, tmp_path):
    for table in tables:
        text = table.to_latex(tmp_path / "table.tex")
        assert (tmp_path / "table.tex").read_text("utf-8") == text
        parts = 2 if getattr(table, "totals", None) else 1
        assert re.findall(r"\\\w+rule", text) == [r"\toprule", *[r"\midrule"] * parts, r"\bottomrule"]
        assert r"{[}a]{*}\textbackslash{}input\{x\} 50\% \& \$b\_1" in text
        columns = len(re.match(r"\\begin{tabular}{(\w+)}", text)[1])
        assert {line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")} == {columns - 1}
    assert "& $0.500$ & $1.00$ &" in tables[0].to_latex(digits=3)
    assert "queue & load & mean queue length" in tables[0].to_latex()
    assert r"\pm" in tables[3].to_latex()
    assert r"\pm" in cp.sweep(cp.Model([queue(0.5)]), {"load": [0.3]}, method="simulate", tol=0.1).to_latex()
    assert r"& -- & unstable \\" in tables[4].to_latex()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_tex_takes_them(tables, tmp_path):
    wide = [tables[4].wide(across, ["mean_wait", "throughput"]) for across in (*tables[4].grid, "queue")]
    body = "\n\n".join(table.to_latex() for table in [*tables, *wide, cp.verify(cp.Model([queue(0.3)]), 1e-5)])
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("load", "total load"),
        ("a.b.discipline.k", "service limit k of a.b"),
        ("data.discipline.timer.mean", "mean timer of data"),
        ("1.discipline.time.rate", "residing rate of data"),
        ("service.value", "service time"),
        ("data.service.rates[0]", "service rate 0 of data"),
        ("data.routing.a.b", "probability of routing from data to a.b"),
        ("changeover[0].time.mean", "mean changeover 0 time"),
        ("data.wait_p99.9", "99.9% quantile of wait of data"),
    ],
)
def test_labels(name, words):
    assert label(name, ["a.b", "data"]) == words
