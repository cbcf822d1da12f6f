"""The columns of a table that a model needs, and which of its rows are no data."""

import contextlib
import functools
import itertools
import math
import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.io.sheets.headers import KnownNames, TableHead, find_head, one_place
from ctmc_polling.model.io.sheets.rows import MOST_ROWS, TableFile, readings, too_many_rows
from ctmc_polling.model.units.names import unit_length
from ctmc_polling.runtime import validation

MOST_CELLS = 10_000_000  # that are kept of one table, at about 60 bytes each
CHUNK = 256  # rows; they are gone again before the garbage collector, which counts to 700, looks at them
SUM_SLACK = 2e-3  # of a total, which is printed with three digits or more

SUMMARY = re.compile(
    r"\W*(?:(?:grand |sub-? ?)?totals?|sum|average|mean|(?:gesamt)?summe|gesamt|totaal|totale|somme|suma|итого|合计|合計)\W*",
    re.IGNORECASE,
)
_MARKED_NOTE = re.compile(r"[*†#]+ |\*+\w|```|(?:notes?|source) ?:", re.IGNORECASE)
_PROSE = re.compile(r"\D[^:]*: .*|\D\S*(?: \S+){3,}")
_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|[%$€£¥]|EUR|USD|GBP")


class SheetTable:
    """Rows count from 0 below the header. Only messages count them as a spreadsheet does."""

    def __init__(self, file: TableFile, names: Iterable[str], with_side: bool = False) -> None:
        """It keeps the named columns and the first, where a total has its label. `with_side` keeps all."""
        self.file = file
        wanted = KnownNames(names)
        with validation.within(str(file.path)), readings(file) as found:
            self.head = head = find_head(found, wanted)
            sheet = head.reading.sheet
            with validation.within(f"{'' if sheet is None else f'sheet {sheet!r}, '}row {head.position + 1}"):
                places = wanted.places(head.header)
                self.places = {name: one_place(name, places, head.header, "column") for name in wanted.names}
            named = [place for place, cell in enumerate(head.header) if cells.text(cell)]
            kept = range(len(head.header)) if with_side else sorted({0, named[0], *self.places.values()})
            self.columns: dict[int, list[Any]] = {place: [] for place in kept}
            self._too_wide: list[int] = []
            self._read(head, named[-1] + 1)
        self.size = len(self.columns[0])

    def _read(self, head: TableHead, named: int) -> None:
        width = len(head.header)
        rows = itertools.islice(head.reading.rows(width), head.position + 1, None)
        getters = [(column, operator.itemgetter(place)) for place, column in self.columns.items()]
        size, last = 0, head.header
        while chunk := list(itertools.islice(rows, CHUNK)):
            last = chunk[-1]
            if set(map(len, chunk)) != {width}:
                for i, row in enumerate(chunk):
                    if len(row) < width:
                        chunk[i] = [*row, *[""] * (width - len(row))]
                    elif len(row) > width and any(map(cells.text, row[named:])):
                        self._too_wide.append(size + i)
            for column, getter in getters:
                column.extend(map(getter, chunk))
            if (size := size + len(chunk)) > MOST_ROWS:
                raise too_many_rows()
            if size * len(getters) > MOST_CELLS:
                raise ModelError(f"its columns in use have more than {MOST_CELLS:,} cells, the limit for a table.")
        if last:
            raise ModelError(f"row {self.number(size - 1)} opens a quote that is never closed.")

    @property
    def title(self) -> str:
        sheet = self.head.reading.sheet
        return str(self.file.path) + ("" if sheet is None else f", sheet {sheet!r}")

    def number(self, row: int) -> int:
        return self.head.position + 2 + row

    def where(self, row: int, *names: str) -> str:
        columns = " and ".join(validation.shown(cells.text(self.head.header[self.places[name]])) for name in names)
        return f"{self.title}, row {self.number(row)}" + (f", column {columns}" if names else "")

    def at(self, row: int, *names: str) -> contextlib.AbstractContextManager[None]:
        return validation.within(self.where(row, *names))

    def column(self, name: str) -> list[Any]:
        return self.columns[self.places[name]]

    def filled(self, row: int) -> list[str]:
        return [text for column in self.columns.values() if column[row] != "" and (text := cells.text(column[row]))]

    def check_widths(self) -> None:
        """A cell that was split at its comma has moved all that follow."""
        for row in self._too_wide:
            if not self.is_aside(row):
                raise ModelError(
                    f"{self.where(row)}: it has more cells than the header. Put a cell that holds the separator, such "
                    "as a number with a decimal comma, in quotes."
                )

    def is_aside(self, row: int) -> bool:
        """Whether the row is no data: empty, the units, the header again, a total, or a note below the table."""
        filled, header = self.filled(row), self.head.header
        return (
            not filled
            or bool(SUMMARY.fullmatch(self._label(row)))
            or (row == self._first and all(map(_is_unit, filled)))
            or all(cells.folded(column[row]) == cells.folded(header[place]) for place, column in self.columns.items())
            or row >= self.end
        )

    def _label(self, row: int) -> str:
        """Its first text."""
        return next(itertools.filterfalse(cells.is_quantity, self.filled(row)), "")

    @functools.cached_property
    def _first(self) -> int:
        return next((row for row in range(self.size) if self.filled(row)), self.size)

    @functools.cached_property
    def end(self) -> int:
        """The row after the last that is neither empty nor a note."""
        end = self.size
        while end and (not (filled := self.filled(end - 1)) or self._is_note(end - 1, filled)):
            end -= 1
        return end

    def _is_note(self, row: int, filled: list[str]) -> bool:
        """A lone name is a row whose cells are missing, unless it reads as a sentence or stands apart."""
        if any(cells.is_quantity(self.column(name)[row]) for name in self.places):
            return False
        if _MARKED_NOTE.match(filled[0]):
            return True
        is_alone = len(filled) == 1 and any(not cells.text(self.column(name)[row]) for name in self.places)
        return is_alone and (bool(_PROSE.fullmatch(filled[0])) or (row > 0 and not self.filled(row - 1)))

    @functools.cached_property
    def marks_at_top(self) -> set[str]:
        """The decimal marks that the first rows show, in any column."""
        return cells.marks_shown(itertools.chain(*self.head.top[self.head.position + 1 :]))

    @property
    def usual_mark(self) -> str:
        """That which goes with its separator. A single column has none, and is taken for plain CSV."""
        reading = self.head.reading
        return "." if reading.sheet is None and len(self.head.header) == 1 else reading.usual_mark

    def units(self, name: str) -> list[str]:
        """What its heading and the row below it may say of a column's unit."""
        heading = cells.text(self.head.header[self.places[name]])
        below = cells.text(self.column(name)[self._first]) if self._first < self.size else ""
        return [
            *re.findall(r"[(\[](\w+)[)\]]$", heading),
            *re.findall(r"(?:^|[ _])(\w{4,}s)$", heading),
            below.strip("()[]"),
        ]


def is_sum(last: float, others: np.ndarray) -> bool:
    """Whether a number may be the total of those above it."""
    return len(others) > 1 and last > 0 and math.isclose(last, others.sum(), rel_tol=SUM_SLACK)


def _is_unit(text: str) -> bool:
    return bool(cells.is_dash(text) or _OTHER_UNIT.fullmatch(text) or unit_length(re.split("/|per ", text)[-1]))
