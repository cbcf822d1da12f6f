"""A printed figure has only the digits that its own error supports."""

import decimal
import json
import math
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.io.gallery import example_file
from ctmc_polling.model.phases import long_run_shares
from ctmc_polling.results.digits import end, shown, shown_error
from tests.support.models import pair, queue


def assert_supported(cell, value, error):
    """The whole range is below the bound, within the ±, or within a unit of the last digit."""
    if cell in ("-", "?"):
        assert not (math.isfinite(value) and math.isfinite(error))
    elif cell.startswith("< "):
        assert value + error <= float(cell[2:])
    else:
        number, _, spread = cell.partition(" ± ")
        allowed = Fraction(spread) if spread else Fraction(10) ** decimal.Decimal(number).as_tuple().exponent
        assert abs(Fraction(number) - Fraction(value)) + error <= allowed * (1 + 1e-9), (cell, value, error)


def cells(text, count):
    return [re.split(" {2,}", line.strip()) for line in text.splitlines()[: count + 1]]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.74e-10, 7.1e-9, "< 8e-09"),
        (0.0, 1e-4, "< 0.0001"),
        (3.14159265, 0.004, "3.14"),
        (3.14159265, 0.006, "3.1"),
        (3.14159265, 1e-12, "3.14159"),
        (3.14, 0.3, "3.1 ± 0.4"),
        (0.99996, 1e-4, "1"),
        (1234.5, 30, "1.2e+03"),
        (-2.54e-9, 1e-12, "-2.54e-09"),
        (-1e-20, 1.5e-15, "0 ± 2e-15"),
        (0.3, 0, "0.3"),
        (0.0, 0, "0"),
        (math.nan, math.nan, "-"),
        (math.inf, 0, "inf"),
        (2.0, math.inf, "?"),
        (2.0, math.nan, "?"),
        (0.5123 - 0.2512j, 0.004, "(0.51) + (-0.25)j"),
    ],
)
def test_digits(value, error, text):
    assert shown(value, error) == text


def test_signs_ends_and_errors():
    assert shown(3.74e-10, 7.1e-9, is_signed=True) == "0 ± 8e-09"
    assert (end(2.457, 0.072, False), end(2.601, 0.072, True), end(0.0034, 0.5, False)) == ("2.45", "2.61", "0.003")
    assert [*map(shown_error, (1.1e-3, 2e-3, 0.0, math.inf, math.nan))] == ["2e-03", "2e-03", "0e+00", "inf", "-"]


@settings(max_examples=500)
@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300), st.integers(3, 10), st.booleans())
def test_what_is_shown_covers_the_truth(value, error, digits, is_signed):
    assert_supported(shown(value, error, digits, is_signed), value, error)
    assert float(end(value, error, False, digits)) <= value <= float(end(value, error, True, digits))


def test_a_loss_without_a_digit_is_printed_as_a_bound():
    """M/M/1/K, cut far below its capacity."""
    summary = cp.solve(cp.Model([queue(0.5, capacity=40)]), truncation=cp.Truncation([25])).summary()
    bound = dict(zip(*cells(str(summary), 1), strict=True))["loss probability"]
    assert bound.startswith("< ")
    assert 0.5**41 < float(bound[2:]) < 1e-4
    assert f"<td>&lt; {bound[2:]}</td>" in summary.to_html()


@pytest.mark.slow
def test_every_table():
    model = pair("gated")
    rough, run = cp.solve(model, truncation=cp.Truncation([9, 9])), cp.simulate(model, 1, precision=0.05)
    tables = [
        *(table for result in (rough, run, cp.analyze(model)) for table in (result.summary(), result.server_time())),
        rough.sensitivity(),
        cp.sweep(model, {"load": [0.3, 2]}, quantiles=0.9, tol=1e-2, workers=1),
        cp.sweep(model, {"load": [0.3]}, method="simulate", tol=0.1, workers=1),
        cp.optimize(model, {"load": [0.2, 0.5]}, {"Q1.mean_wait": 1}, tol=0.1, method="simulate").history,
    ]
    for table in tables:
        header, *lines = cells(str(table), len(table.rows))
        names = [title.replace(" ", "_") for title in header]
        figures = [name for name in names if f"{name}_error" in table.rows[0]]
        assert figures
        for row, line in zip(table.rows, lines, strict=True):
            printed = dict(zip(names, line, strict=True))
            for name in figures:
                assert_supported(printed[name], row[name], row[f"{name}_error"])
                if f"{name}_low" in row:
                    for limit in (row[f"{name}_low"], row[f"{name}_high"]):
                        assert_supported(printed[name], limit, 0)


def test_laws_and_courses():
    model = pair("gated")
    law = cp.solve(model, truncation=cp.Truncation([9, 9])).queue_lengths()
    course = cp.transient(model, [5], tol=1e-2)
    for printed, means in (
        (re.search(r"\[(.*)\]", repr(law))[1].split(", "), law.mean()),
        (cells(repr(course), 1)[1][1:], course.mean()[0]),
    ):
        for cell, mean in zip(printed, means, strict=True):
            assert_supported(cell, mean, mean.error)


def test_the_share_of_a_parked_server():
    """It is 1 − ρ."""
    table = cp.solve(cp.Model([queue(0.43219)]), truncation=cp.Truncation([9])).server_time()
    assert_supported(str(table).rpartition("parked ")[2], 1 - 0.43219, 0.0)


@pytest.mark.slow
def test_commands(capsys):
    def both(*arguments):
        assert main(arguments) == main([*arguments, "--json"]) == 0
        text, _, content = capsys.readouterr().out.rstrip().rpartition("\n")
        return text, json.loads(content)

    file = str(example_file("residing"))
    text, content = both("solve", file, "--caps", "7,7", "--top", "40")
    for line, row in zip(cells(text.partition("lengths:\n")[2], 40)[1:], content["joint"], strict=True):
        assert_supported(line[-1], row["probability"], row["probability_error"])
    text, content = both("perturb", file, "--tol", "1e-3", "--order", "4")
    first = content["queues"][0]
    for line, *term in zip(
        cells(text.partition("lengths:\n")[2], 5)[1:], first["coefficients"], first["errors"], strict=True
    ):
        assert_supported(line[1], *term)


def test_the_callers_decimal_context_changes_nothing(monkeypatch):
    def outputs():
        rare = np.diag([1e-50] * 8, 1) + np.diag([3e50] * 8, -1)  # its shares leave the range of doubles
        table = cp.solve(pair("gated"), 1e-9).summary()
        return table.to_latex(digits=12), str(table), table.to_html(), long_run_shares(rare).tolist()

    expected = outputs()
    odd = decimal.Context(2, decimal.ROUND_UP, -3, 3, 0, 1, [], list(decimal.getcontext().traps))
    for name in ("prec", "rounding", "Emin", "Emax", "clamp", "traps"):
        monkeypatch.setattr(decimal.DefaultContext, name, getattr(odd, name))
    with decimal.localcontext(odd) as context:
        assert outputs() == expected
        assert not any(context.flags.values())
