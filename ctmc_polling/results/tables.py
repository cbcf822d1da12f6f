"""Tables of figures, for a terminal, a notebook, pandas and JSON."""

import copy
import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ctmc_polling.errors import UnsupportedError

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Error:
    """How far a result may be from that of the model without truncation.

    `estimate` covers the total-variation error of the joint law of the queue lengths, and the relative
    error of each mean queue length and mean wait. It is the sum of `truncation` and `iteration`, but
    at most 1. `certified` says that the truncation part is a proven bound.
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
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in cells
    )


def html_table(rows: Sequence[Sequence[str]], footer: str) -> str:
    """The first row is the header. All text stays text, also for MathJax."""

    def text(cell: str) -> str:
        return html.escape(cell).replace("$", "<span>$</span>")

    tags = ["th"] + ["td"] * (len(rows) - 1)
    body = "".join(
        f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in row)}</tr>"
        for tag, row in zip(tags, rows, strict=True)
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table><p>{text(footer)}</p>'


def digits_worth_printing(error: float) -> int:
    return min(max(math.floor(-math.log10(max(error, 1e-16))), 3), 10)


class Table:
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
        rows = [
            {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in row.items()
            }
            for row in self._rows
        ]
        return copy.deepcopy(self._facts) | {"error": dataclasses.asdict(self._error), self._key: rows}

    def to_pandas(self) -> "pd.DataFrame":
        try:
            import pandas as pd
        except ImportError:
            raise UnsupportedError("to_pandas needs pandas. Install it with: pip install pandas") from None
        return pd.DataFrame(self._rows).assign(error=self._error.estimate)

    def __repr__(self) -> str:
        return f"{aligned(self._cells(), self._labels)}\n{printable(self._footer())}"

    def _repr_html_(self) -> str:
        return html_table(self._cells(), self._footer())

    def _figure(self, value: float) -> str:
        return "-" if math.isnan(value) else f"{value:.{digits_worth_printing(self._error.estimate)}g}"

    def _footer(self) -> str:
        return f"error {self._error}; {self._note}"

    def _cells(self) -> list[list[str]]:
        header = ["queue" if column == "name" else column.replace("_", " ") for column in self._rows[0]]
        return [header, *([self._cell(*entry) for entry in row.items()] for row in self._rows)]

    def _cell(self, column: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{value:.0e}" if column.endswith("_error") and not math.isnan(value) else self._figure(value)
