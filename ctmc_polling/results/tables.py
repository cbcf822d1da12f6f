"""Tables of figures, for a terminal, a notebook, pandas and JSON."""

import copy
import dataclasses
import html
import json
import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc_polling.results import latex
from ctmc_polling.results.digits import MOST_DIGITS, end, shown, shown_error
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.labels import figure_label, label
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.extras import extra
from ctmc_polling.runtime.files import FilePath, csv_text, write_text

if TYPE_CHECKING:
    import pandas as pd

Record = dict[str, Any]  # a row or a whole table, with labels, figures and facts by name

_WHY = {
    "ok": "",
    "UnstableError": "unstable",
    "TooLargeError": "too large",
    "ModelError": "no valid model",
    "UnsupportedError": "not supported",
    "ConvergenceError": "not converged",
    "TimeLimitError": "out of time",
}


@dataclasses.dataclass(frozen=True)
class Error:
    """How far a result may be from that of the model without truncation.

    `estimate` covers the total-variation error of the joint law of the queue lengths, and the relative
    error of each mean queue length and mean wait. It is the sum of `truncation` and `iteration`, but
    at most 1. `certified` says that both parts are proven bounds.
    """

    estimate: float
    certified: bool
    truncation: float
    iteration: float

    @classmethod
    def of(cls, truncation: float, iteration: float, certified: bool) -> "Error":
        return cls(min(float(truncation + iteration), 1.0), certified, float(truncation), float(iteration))

    def __str__(self) -> str:
        return f"{self.estimate:.1e} ({'certified' if self.certified else 'estimated'})"


def printable(text: str) -> str:
    """Text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns of text, the first `left` of them flush left and the others flush right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _width(cell))
        return cell + gap if column < left else gap + cell

    return "\n".join("  ".join(padded(*entry) for entry in enumerate(row)).rstrip() for row in cells)


def _width(text: str) -> int:
    """On a terminal an East Asian character takes two columns, and an accent none."""
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def html_table(rows: Sequence[Sequence[str]], *footer: str) -> str:
    """The first row is the header. All text stays text, also for MathJax."""

    def text(cell: str) -> str:
        return html.escape(printable(cell)).replace("$", "<span>$</span>")

    tags = ["th"] + ["td"] * (len(rows) - 1)
    body = "".join(
        f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in row)}</tr>"
        for tag, row in zip(tags, rows, strict=True)
    )
    notes = "".join(f"<p>{text(line)}</p>" for line in footer)
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{body}</table>{notes}</div>'


def most_digits(error: float) -> int:
    """For the figures of a result with this relative error. Their own errors may leave fewer."""
    return min(max(math.floor(-math.log10(max(error, 1e-16))), 3), 10) if error < 1 else 3


def plain_row(row: Record) -> Record:
    """Valid JSON: a figure that does not exist is None."""
    return {key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in row.items()}


class Rows:
    """The ways out of any table. The first `_labels` columns are text."""

    rows: list[Record]
    _labels: int
    _is_simulated = False
    _kinds: Mapping[str, str] = {}  # the kind of each text in the column "status"

    def to_dict(self) -> Record:
        raise NotImplementedError

    def to_json(self, path: FilePath | None = None) -> str:
        """`to_dict()` as strict JSON, which is also written to `path` if one is given."""
        return _kept(json.dumps(self.to_dict(), allow_nan=False), path)

    def to_csv(self, path: FilePath | None = None) -> str:
        """The rows as CSV with all digits, which is also written to `path` if one is given."""
        rows = self._whole_rows()
        return _kept(csv_text([rows[0], *(row.values() for row in rows)]), path)

    def to_latex(self, path: FilePath | None = None, digits: int = MOST_DIGITS) -> str:
        """A tabular for booktabs, which is also written to `path` if one is given.

        Each figure has the significant digits that its own error supports, and at most `digits`.

        Parameters
        ----------
        path : str or path, optional
            A file for \\input.
        digits : int
            From 1 to 15.

        Returns
        -------
        str
            The tabular.

        Raises
        ------
        ModelError
            If the file cannot be written.

        Examples
        --------
        >>> print(cp.solve(cp.load_example("voice-and-data")).server_time().to_latex(digits=3), end="")
        \\begin{tabular}{lrrr}
        \\toprule
        queue & serving & idle & switching \\\\
        \\midrule
        voice & $0.300$ & $0$ & $0.129$ \\\\
        data & $0.250$ & $0$ & $0.321$ \\\\
        \\bottomrule
        \\end{tabular}
        """
        digits = validation.whole("digits", digits, 1, 15)
        keys, figures, queues = self._paper_columns()
        statuses = [self._kind(row.get("status", "ok")) for row in self.rows]
        notes = ["status"] * (set(statuses) != {"ok"})

        def key(row: Record, name: str) -> str:
            value = row[name]
            if isinstance(value, int | float) and not isinstance(value, bool):
                return f"${value}$" if isinstance(value, int) else latex.number(value, digits=10)
            if name not in ("name", "queue") and value in (None, "inf"):
                return "none" if value is None else latex.number(math.inf)
            return latex.text(printable(label(value, queues) if name == "parameter" else str(value)))

        def figure(row: Record, name: str) -> str:
            return latex.number(row[name], row.get(f"{name}_error", 0.0), digits, self._is_simulated)

        rows = [
            [
                *(key(row, name) for name in keys),
                *(figure(row, name) for name in figures),
                *[_WHY.get(status, status)] * len(notes),
            ]
            for row, status in zip(self.rows, statuses, strict=True)
        ]
        header = [*(label(name, queues) for name in keys), *(figure_label(name, queues) for name in figures), *notes]
        alignment = "l" * len(keys) + "r" * len(figures) + "l" * len(notes)
        return _kept(latex.tabular([latex.text(printable(words)) for words in header], rows, alignment), path)

    def to_pandas(self) -> "pd.DataFrame":
        return extra("pandas").DataFrame(self._whole_rows())

    def __repr__(self) -> str:
        return "\n".join([aligned(self._cells(), self._labels), *map(printable, self._footer())])

    def to_html(self) -> str:
        """The table as it is printed."""
        return html_table(self._cells(), *self._footer())

    _repr_html_ = to_html

    def _kind(self, status: str) -> str:
        return self._kinds.get(status, status)

    def _whole_rows(self) -> list[Record]:
        return self.rows

    def _plain_rows(self) -> list[Record]:
        return list(map(plain_row, self.rows))

    def _paper_columns(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        """The columns that name a row, those of its figures, and the queues that their names may start with."""
        raise NotImplementedError

    def _shown(self, row: Record, column: str, digits: int, is_signed: bool = False) -> str:
        value = row[column]
        if isinstance(value, str):
            return value
        if column.endswith("error"):
            return shown_error(value)
        figure, _, side = column.rpartition("_")
        if side in ("low", "high"):
            return end(value, abs(value - row[figure]), side == "high", digits)
        return shown(value, row.get(f"{column}_error", 0.0), digits, is_signed, self._is_simulated)

    def _cells(self) -> list[list[str]]:
        raise NotImplementedError

    def _footer(self) -> list[str]:
        raise NotImplementedError


def _kept(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


class FigureTable(Rows):
    """Columns of labels, then `columns` of figures, and facts about the whole. `key` names the rows in JSON.

    A simulated figure has the ends of its interval beside it. The errors come last, and are printed only for
    derivatives, which are also the only figures that can be negative.
    """

    def __init__(
        self,
        key: str,
        labels: Mapping[str, Sequence[str]],
        columns: Mapping[str, Estimate],
        error: Error,
        facts: Record,
        note: str,
        are_derivatives: bool = False,
    ) -> None:
        self.columns = columns
        self._key = key
        self._keys = labels
        self._labels = len(labels)
        self._error = error
        self._facts = facts
        self._note = note
        self._is_signed = are_derivatives
        figures: Record = {}
        errors = {}
        for name, column in columns.items():
            figures[name] = column
            if isinstance(column, Estimate):
                errors[f"{name}_error"] = column.error
                if column.kind == "confidence":
                    self._is_simulated = True
                    figures |= {f"{name}_low": column.low, f"{name}_high": column.high}
        self._printed = [*labels, *figures, *(errors if are_derivatives else ())]
        table = {**labels, **{name: np.asarray(values, float).tolist() for name, values in (figures | errors).items()}}
        self.rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        return copy.deepcopy(self._facts) | {"error": dataclasses.asdict(self._error), self._key: self._plain_rows()}

    def with_column(self, name: str, column: Estimate) -> "FigureTable":
        return FigureTable(self._key, self._keys, {**self.columns, name: column}, self._error, self._facts, self._note)

    def _paper_columns(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        return list(self._keys), list(self.columns), self._keys.get("queue", ())

    def _whole_rows(self) -> list[Record]:
        return [
            {name: row[name] for name in self._printed} | {"error": self._error.estimate} | row for row in self.rows
        ]

    def _footer(self) -> list[str]:
        return [f"error {self._error}; {self._note}"]

    def _cells(self) -> list[list[str]]:
        header = ["queue" if column == "name" else column.replace("_", " ") for column in self._printed]
        digits = most_digits(self._error.estimate)
        return [
            header,
            *([self._shown(row, name, digits, self._is_signed) for name in self._printed] for row in self.rows),
        ]
