"""Tables of figures, for a terminal, a notebook, pandas and JSON."""

import copy
import dataclasses
import html
import json
import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ctmc_polling.results.extras import extra
from ctmc_polling.results.writing import FilePath, csv_text, write_text

if TYPE_CHECKING:
    import pandas as pd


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
    def _of(cls, truncation: float, iteration: float, certified: bool) -> "Error":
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


def digits_worth_printing(error: float) -> int:
    return min(max(math.floor(-math.log10(max(error, 1e-16))), 3), 10)


class Rows:
    """The ways out of any table. The first `_labels` columns are text."""

    _rows: list[dict[str, Any]]
    _labels: int

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_json(self, path: FilePath | None = None) -> str:
        """`to_dict()` as strict JSON, which is also written to `path` if one is given."""
        return _kept(json.dumps(self.to_dict(), allow_nan=False), path)

    def to_csv(self, path: FilePath | None = None) -> str:
        """The rows as CSV with all digits, which is also written to `path` if one is given."""
        rows = self._whole_rows()
        return _kept(csv_text([rows[0], *(row.values() for row in rows)]), path)

    def to_pandas(self) -> "pd.DataFrame":
        return extra("pandas").DataFrame(self._whole_rows())

    def __repr__(self) -> str:
        return "\n".join([aligned(self._cells(), self._labels), *map(printable, self._footer())])

    def _repr_html_(self) -> str:
        return html_table(self._cells(), *self._footer())

    def _whole_rows(self) -> list[dict[str, Any]]:
        return self._rows

    def _plain_rows(self) -> list[dict[str, Any]]:
        return [
            {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in row.items()
            }
            for row in self._rows
        ]

    @staticmethod
    def _shown(column: str, value: Any, digits: int) -> str:
        if isinstance(value, str):
            return value
        return "-" if math.isnan(value) else f"{value:.0e}" if column.endswith("error") else f"{value:.{digits}g}"

    def _cells(self) -> list[list[str]]:
        raise NotImplementedError

    def _footer(self) -> list[str]:
        raise NotImplementedError


def _kept(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


class Table(Rows):
    """Columns of labels, then columns of figures, and facts about the whole. `key` names the rows in JSON."""

    def __init__(
        self,
        key: str,
        labels: Mapping[str, Sequence[str]],
        columns: Mapping[str, Any],
        error: Error,
        facts: dict[str, Any],
        note: str,
    ) -> None:
        self._key, self._labels, self._error, self._facts, self._note = key, len(labels), error, facts, note
        table: dict[str, Any] = {**labels, **{name: map(float, values) for name, values in columns.items()}}
        self._rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        return copy.deepcopy(self._facts) | {"error": dataclasses.asdict(self._error), self._key: self._plain_rows()}

    def _whole_rows(self) -> list[dict[str, Any]]:
        return [row | {"error": self._error.estimate} for row in self._rows]

    def _figure(self, value: Any, column: str = "") -> str:
        return self._shown(column, value, digits_worth_printing(self._error.estimate))

    def _footer(self) -> list[str]:
        return [f"error {self._error}; {self._note}"]

    def _cells(self) -> list[list[str]]:
        header = ["queue" if column == "name" else column.replace("_", " ") for column in self._rows[0]]
        return [header, *([self._figure(value, column) for column, value in row.items()] for row in self._rows)]
