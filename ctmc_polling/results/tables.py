"""Tables of figures, for a terminal, a notebook, pandas and JSON."""

import copy
import dataclasses
import html
import json
import math
import re
import shutil
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ctmc_polling.results import latex
from ctmc_polling.results.digits import MOST_DIGITS, shown, shown_error
from ctmc_polling.results.estimate import LEVEL, Estimate
from ctmc_polling.results.labels import figure_label, label
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.extras import extra
from ctmc_polling.runtime.files import FilePath, csv_text, write_text

if TYPE_CHECKING:
    import pandas as pd

Record = dict[str, Any]  # a row or a whole table, with labels, figures and facts by name

GAP = "  "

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


def aligned(rows: Sequence[Sequence[str]], left: int = 1, totals: int = 0, width: float = math.inf) -> str:
    """Columns of text, the first `left` of them flush left and the others flush right.

    A rule comes before the last rows, the `totals`. Columns beyond `width` go on below, beside the left ones again.
    """
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    if totals:
        cells.insert(-totals, ["-" * each for each in widths])

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _width(cell))
        return cell + gap if column < left else gap + cell

    blocks = [list(range(min(left, len(widths))))]
    for column in range(left, len(widths)):
        if len(blocks[-1]) > left and sum(widths[each] + len(GAP) for each in blocks[-1]) + widths[column] > width:
            blocks.append(list(range(left)))
        blocks[-1].append(column)
    return "\n\n".join(
        "\n".join(GAP.join(padded(column, row[column]) for column in block).rstrip() for row in cells)
        for block in blocks
    )


def _width(text: str) -> int:
    """On a terminal an East Asian character takes two columns, and an accent none."""
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def html_table(rows: Sequence[Sequence[str]], *footer: str, totals: int = 0) -> str:
    """The first row is the header, and the last are the `totals`. All text stays text, also for MathJax."""

    def text(cell: str) -> str:
        return html.escape(printable(cell)).replace("$", "<span>$</span>")

    tags = ["th"] + ["td"] * (len(rows) - 1)
    lines = [
        f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in row)}</tr>"
        for tag, row in zip(tags, rows, strict=True)
    ]
    if totals:
        lines[-totals:] = ['<tfoot style="font-weight: bold">', *lines[-totals:], "</tfoot>"]
    body = "".join(lines)
    notes = "".join(f"<p>{text(line)}</p>" for line in footer)
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{body}</table>{notes}</div>'


def _in_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", printable(text))


def most_digits(error: float) -> int:
    """For the figures of a result with this relative error. Their own errors may leave fewer."""
    return min(max(math.floor(-math.log10(max(error, 1e-16))), 3), 10) if error < 1 else 3


def plain_row(row: Record) -> Record:
    """Valid JSON: a figure that does not exist is None."""
    return {key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in row.items()}


def with_values(rows: Sequence[Record], name: str, column: Estimate) -> list[Record]:
    return [row | {name: value} for row, value in zip(rows, np.asarray(column).tolist(), strict=True)]


def csv_of(rows: Sequence[Record], path: FilePath | None) -> str:
    return kept(csv_text([rows[0], *(row.values() for row in rows)]), path)


def frame_of(rows: Sequence[Record]) -> "pd.DataFrame":
    return extra("pandas").DataFrame(rows)


def why(kind: str) -> str:
    """A status in a word or two."""
    return _WHY.get(kind, kind)


def paper_key(value: object, name: str, queues: Sequence[str]) -> str:
    """In LaTeX, the value in a column that names a row."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"${value}$" if isinstance(value, int) else latex.number(value, digits=10)
    if name not in ("name", "queue") and value in (None, "inf"):
        return "none" if value is None else latex.number(math.inf)
    return latex.text(printable(label(str(value), queues) if name == "parameter" else str(value)))


class Rows:
    """The ways out of any table. The first `_labels` columns are text."""

    rows: list[Record]
    time_unit: str | None = None
    _labels: int
    _is_simulated = False
    _wraps = False  # whether it goes on below where a terminal is too narrow
    _kinds: Mapping[str, str] = {}  # the kind of each text in the column "status"

    def to_dict(self) -> Record:
        raise NotImplementedError

    def to_json(self, path: FilePath | None = None) -> str:
        """`to_dict()` as strict JSON, which is also written to `path` if one is given."""
        return kept(json.dumps(self.to_dict(), allow_nan=False), path)

    def to_csv(self, path: FilePath | None = None) -> str:
        """The rows as CSV with all digits, which is also written to `path` if one is given."""
        return csv_of(self._whole_rows(), path)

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
        table = self._tabular(validation.whole("digits", digits, 1, 15))
        return kept(table + "".join(f"% {printable(line)}\n" for line in self._remarks()), path)

    def to_pandas(self) -> "pd.DataFrame":
        return frame_of(self._whole_rows())

    def __repr__(self) -> str:
        wraps = self._wraps and sys.stdout is not None and sys.stdout.isatty()  # a pipe gets a line for each row
        width = shutil.get_terminal_size().columns if wraps else math.inf
        table = aligned(self._cells(), self._labels, len(self._shown_totals()), width)
        return "\n".join([table, *map(printable, self._notes())])

    def to_html(self) -> str:
        """The table as it is printed."""
        return html_table(self._cells(), *self._notes(), totals=len(self._shown_totals()))

    _repr_html_ = to_html

    def to_markdown(self, path: FilePath | None = None) -> str:
        """The table as it is printed, with pipes and its totals in bold. It is also written to `path`, if given."""
        header, *rows = ([_in_markdown(cell) for cell in row] for row in self._cells())
        for row in rows[len(rows) - len(self._shown_totals()) :]:
            row[0] = f"**{row[0]}**"
        rule = [":--"] * self._labels + ["--:"] * (len(header) - self._labels)
        table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        return kept("\n\n".join([table, *map(_in_markdown, self._notes())]) + "\n", path)

    def _tabular(self, digits: int) -> str:
        keys, figures, queues = self._paper_columns()
        records = [*self.rows, *self._shown_totals()]
        statuses = [self._kind(row.get("status", "ok")) for row in records]
        notes = ["status"] * (set(statuses) != {"ok"})

        def figure(row: Record, name: str) -> str:
            return latex.number(row[name], row.get(f"{name}_error", 0.0), digits, self._shows_error(row, name))

        rows = [
            [
                *(paper_key(row[name], name, queues) for name in keys),
                *(figure(row, name) for name in figures),
                *[why(status)] * len(notes),
            ]
            for row, status in zip(records, statuses, strict=True)
        ]
        header = [label(name, queues, self.time_unit) for name in keys]
        header += [*(figure_label(name, queues, self.time_unit) for name in figures), *notes]
        alignment = "l" * len(keys) + "r" * len(figures) + "l" * len(notes)
        totals = len(records) - len(self.rows)
        return latex.tabular([latex.text(printable(words)) for words in header], rows, alignment, totals)

    def _notes(self) -> list[str]:
        units = [f"times in {self.time_unit}, rates per {self.time_unit}"] if self.time_unit else []
        return [*units, *self._footer(), *self._remarks()]

    def _remarks(self) -> list[str]:
        """On figures that are missing. In LaTeX they are comments."""
        return []

    def _shown_totals(self) -> list[Record]:
        return []

    def _unit(self) -> Record:
        """For JSON."""
        return {"time_unit": self.time_unit} if self.time_unit else {}

    def _shows_error(self, row: Record, column: str) -> bool:
        return self._is_simulated or f"{column}_low" in row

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
        return shown(value, row.get(f"{column}_error", 0.0), digits, is_signed, self._shows_error(row, column))

    def _cells(self) -> list[list[str]]:
        raise NotImplementedError

    def _footer(self) -> list[str]:
        raise NotImplementedError


def kept(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


class FigureTable(Rows):
    """Columns of labels, then `columns` of figures, and facts about the whole. `key` names the rows in JSON.

    A row has the ends of a simulated figure's interval beside it, and the errors last. Those are printed in columns of
    their own only for derivatives, which are also the only figures that can be negative.
    """

    _wraps = True

    def __init__(
        self,
        key: str,
        labels: Mapping[str, Sequence[str]],
        columns: Mapping[str, Estimate],
        error: Error,
        facts: Record,
        note: str,
        time_unit: str | None = None,
        are_derivatives: bool = False,
    ) -> None:
        self.columns = columns
        self.time_unit = time_unit
        self._key = key
        self._keys = labels
        self._labels = len(labels)
        self._error = error
        self._facts = facts
        self._note = note
        self._is_signed = are_derivatives
        self.rows = self._records(labels, columns)
        errors = [f"{name}_error" for name, column in columns.items() if isinstance(column, Estimate)]
        self._printed = [*labels, *columns, *errors * are_derivatives]

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        whole = copy.deepcopy(self._facts) | self._unit() | {"error": dataclasses.asdict(self._error)}
        return whole | {self._key: self._plain_rows()}

    def moved(self, moves: Callable[[Estimate], list[Estimate]]) -> Iterator[Self]:
        """Copies, each with one of the `moves` of one column in its place."""
        for name, column in self.columns.items():
            for other in moves(column):
                yield self._with(columns={**self.columns, name: other}, rows=with_values(self.rows, name, other))

    def _with(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _records(self, labels: Mapping[str, Sequence[str]], columns: Mapping[str, Estimate]) -> list[Record]:
        figures: Record = {}
        errors = {}
        for name, column in columns.items():
            figures[name] = column
            if isinstance(column, Estimate):
                errors[f"{name}_error"] = column.error
                if self.columns[name].kind == "confidence":
                    figures[f"{name}_low"], figures[f"{name}_high"] = column.interval(LEVEL)
        table = {**labels, **{name: np.asarray(values, float).tolist() for name, values in (figures | errors).items()}}
        return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]

    def _paper_columns(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        return list(self._keys), list(self.columns), self._keys.get("queue", ())

    def _whole_rows(self) -> list[Record]:
        return list(map(self._with_error, self.rows))

    def _with_error(self, row: Record) -> Record:
        """That of the whole comes before the errors that are not printed."""
        first = {name: value for name, value in row.items() if name in self._printed or not name.endswith("_error")}
        return first | {"error": self._error.estimate} | row

    def _footer(self) -> list[str]:
        return [f"error {self._error}; {self._note}"]

    def _cells(self) -> list[list[str]]:
        header = ["queue" if column == "name" else column.replace("_", " ") for column in self._printed]
        digits = most_digits(self._error.estimate)

        def cell(row: Record, name: str) -> str:
            return self._shown(row, name, MOST_DIGITS if self._shows_error(row, name) else digits, self._is_signed)

        return [header, *([cell(row, name) for name in self._printed] for row in (*self.rows, *self._shown_totals()))]
