"""The columns of a table that a model needs, and which of its rows are no data."""

import contextlib
import csv
import functools
import itertools
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells, labels
from ctmc_polling.model.io.sheets.headers import KnownNames, find_head, one_place
from ctmc_polling.model.io.sheets.rows import MOST_ROWS, CaptionedNumber, TableFile, readings, too_many_rows
from ctmc_polling.model.units.names import unit_length
from ctmc_polling.runtime import validation

MOST_CELLS = 10_000_000  # that are kept of one table, at about 60 bytes each
CHUNK = 256  # rows; they are gone again before the garbage collector, which counts to 700, looks at them

_NOTE = re.compile(r"[*†#]+ |```|(?:notes?|source) ?:", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"[(\[]\D*[)\]]|[-–%$€£¥]")


class SheetTable:
    """Rows count from 0 below the header. Only messages count them as a spreadsheet does."""

    def __init__(
        self, file: TableFile, numbers: Sequence[str], texts: Sequence[str], matrix: Mapping[str, str] | None = None
    ) -> None:
        """It keeps the named columns and the first. A `matrix` keeps all, and gives each name one to fall back on."""
        self.file, self._numbers, self._texts, self._is_matrix = file, numbers, texts, matrix is not None
        names = matrix or {name: name for name in [*texts, *numbers]}
        wanted = KnownNames([*names, *names.values()])
        with validation.within(str(file.path)), readings(file) as found:
            self.head = head = find_head(found, wanted, len(set(names.values())))
            sheet = head.reading.sheet
            with validation.within(f"{'' if sheet is None else f'sheet {sheet!r}, '}row {head.position + 1}"):
                places = wanted.places(head.header)
                self.places = {name: one_place(name, places, head.header, "column", names[name]) for name in names}
            named = [place for place, cell in enumerate(head.header) if cells.text(cell)]
            kept = range(len(head.header)) if matrix else sorted({0, named[0], *self.places.values()})
            self.columns: dict[int, list[Any]] = {place: [] for place in kept}
            self.size = 0
            self.summaries: dict[int, str] = {}  # labels such as Total, in any column without a use
            too_wide = self._read(named[-1] + 1)
        for row in itertools.filterfalse(self.is_aside, too_wide):
            raise ModelError(
                f"{self.where(row)}: it has more cells than the header. Put a cell that holds the separator, such as "
                "a number with a decimal comma, in quotes."
            )

    def _read(self, named: int) -> list[int]:
        """It returns the rows in which a cell may have been split, which moves all that follow."""
        width, too_wide = len(self.head.header), list[int]()
        rows, count, empty = self.head.reading.rows(self.head.position + 1, width), 0, [""] * width
        unused = sorted(set(range(width)) - set(self.places.values()))
        while True:
            chunk: list[Any] = []
            try:
                chunk += itertools.islice(rows, CHUNK)
            except csv.Error as error:
                raise ModelError(
                    f"row {self.number(count + len(chunk))} is not valid CSV: {error}. A quote that opens a cell must "
                    "be closed, with nothing after it in that cell."
                ) from None
            if not chunk:
                return too_wide
            if set(map(len, chunk)) != {width}:
                for i, row in enumerate(chunk):
                    if len(row) < width:
                        chunk[i] = [*row, *empty[len(row) :]]
                    elif len(row) > width and any(map(cells.text, row[named:])):
                        too_wide.append(count + i)
            passed, count = count - self.size, count + len(chunk)
            if count > MOST_ROWS:
                raise too_many_rows()
            if all(row == empty for row in chunk):  # a format may reach down to the end of a sheet
                continue
            if count * len(self.columns) > MOST_CELLS:
                raise ModelError(f"its columns in use have more than {MOST_CELLS:,} cells, the limit for a table.")
            for place, column in self.columns.items():
                column += [""] * passed
                column += map(operator.itemgetter(place), chunk)
            self.size = count
            for place in unused:
                self.note_summaries(list(map(operator.itemgetter(place), chunk)), count - len(chunk))

    def note_summaries(self, column: list[Any], first: int = 0) -> None:
        texts = column if self.head.reading.sheet is None else [cell if type(cell) is str else "" for cell in column]
        for row, label in labels.summaries(texts, first).items():
            if row not in self.summaries or labels.SUMMARY.fullmatch(label):
                self.summaries[row] = label

    @property
    def title(self) -> str:
        sheet = self.head.reading.sheet
        return str(self.file.path) + ("" if sheet is None else f", sheet {sheet!r}")

    def number(self, row: int) -> int:
        return self.head.position + 2 + row

    def where(self, row: int, *names: str) -> str:
        columns = " and ".join(validation.shown(self._heading(name)) for name in names)
        return f"{self.title}, row {self.number(row)}" + (f", column {columns}" if names else "")

    def at(self, row: int, *names: str) -> contextlib.AbstractContextManager[None]:
        return validation.within(self.where(row, *names))

    def column(self, name: str) -> list[Any]:
        return self.columns[self.places[name]]

    def text(self, row: int, name: str) -> str:
        """A cell that must hold one."""
        text = cells.text(self.column(name)[row])
        if cells.is_missing(text):
            with self.at(row, name):
                raise cells.fault(text)
        return text

    def is_aside(self, row: int) -> bool:
        """Whether the row is no data: empty, the units, the header again, or a note below the table."""
        header = self.head.header
        return (
            row >= self.end
            or not self._filled(row)
            or row == self._row_of_units
            or all(cells.folded(column[row]) == cells.folded(header[place]) for place, column in self.columns.items())
        )

    @functools.cached_property
    def end(self) -> int:
        """The row after the last that is neither empty nor marked as a note."""
        for row in reversed(range(self.size)):
            if (filled := self._filled(row)) and (not _NOTE.match(filled[0]) or any(map(cells.is_quantity, filled))):
                return row + 1
        return 0

    def units(self, name: str, is_rate: bool) -> dict[str, int]:
        """Those that a column's formats, unit and heading name, or else the title and the notes, with their lengths."""
        column, header = self.column(name), self.head.header
        beside = self._captions(column)
        if self._row_of_units is not None:
            beside.add(cells.text(column[self._row_of_units]))
        headings = self.corner() if self._is_matrix else [self._heading(name)]
        # "Time (min)" beside "Time (max)" is a minimum.
        minima = {text.replace("max", "min", 1) for text in map(cells.folded, header) if "max" in text}
        own = [text for text in headings if cells.folded(text) not in minima or cells.folded(text).count("min") > 1]
        found = dict(labels.units([*(f"({text})" for text in sorted(beside)), *own], is_rate))
        return found or dict(labels.units(self._around, is_rate, is_title=True))

    def units_of_formats(self, name: str) -> dict[str, int]:
        """Those that a workbook shows beside the numbers of this kind."""
        if not self.head.reading.sheet:
            return {}
        return dict(labels.units((f"({text})" for text in sorted(self._captions(self.alike(name)))), False))

    def _captions(self, column: list[Any]) -> set[str]:
        return {cell.caption for cell in column if type(cell) is CaptionedNumber} if self.head.reading.sheet else set()

    def corner(self) -> list[str]:
        """The headings of the columns without a use."""
        used = set(self.places.values())
        return [cells.text(cell) for place, cell in enumerate(self.head.header) if place not in used]

    def alike(self, name: str) -> list[Any]:
        """The cells that hold the same kind of number as this column."""
        return self._all_numbers if self._is_matrix else self.column(name)

    @functools.cached_property
    def _all_numbers(self) -> list[Any]:
        return list(dict.fromkeys(itertools.chain(*map(self.column, self._numbers))))

    @functools.cached_property
    def _around(self) -> list[str]:
        """The rows above the header, and the notes below the table."""
        notes = map(self._filled, range(self.end, min(self.size, self.end + CHUNK)))
        return [" ".join(map(cells.text, row)) for row in [*self.head.top[: self.head.position], *notes]]

    @functools.cached_property
    def _row_of_units(self) -> int | None:
        """The first, if it has no name and only units where numbers belong."""
        for row in filter(self._filled, range(self.size)):
            units, texts = (
                [text for name in names if (text := cells.text(self.column(name)[row]))]
                for names in (self._numbers, self._texts)
            )
            return row if units and all(map(_is_unit, units)) and all(map(_OTHER_UNIT.fullmatch, texts)) else None
        return None

    def _heading(self, name: str) -> str:
        return cells.text(self.head.header[self.places[name]])

    def _filled(self, row: int) -> list[str]:
        return [text for column in self.columns.values() if column[row] != "" and (text := cells.text(column[row]))]


def _is_unit(text: str) -> bool:
    return bool(_OTHER_UNIT.fullmatch(text) or unit_length(re.split("/|per ", text)[-1]))
