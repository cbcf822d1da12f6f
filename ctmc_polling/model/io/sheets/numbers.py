"""The numbers of a column. Its cells tell each other's decimal mark, and whether they are durations."""

import contextlib
import functools
import itertools
import math
import re
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.io.sheets.headers import TOP_ROWS
from ctmc_polling.model.io.sheets.rows import CaptionedNumber
from ctmc_polling.model.io.sheets.tables import SheetTable
from ctmc_polling.model.units.durations import TIMES, require_time
from ctmc_polling.model.units.names import required_length, unit_length
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.arrays import in_chunks

BLOCK = 2048  # cells that are read at once, and one by one if any of them is odd
REMEMBERED = 2**17  # odd cells; there is room for each second of a day

_WITHOUT_PLAIN = str.maketrans("", "", "0123456789eE+- ")
_WHOLE = re.compile(r"\0 *([1-9][0-9]*)(?![0-9.,:])")
_PADDED = re.compile(r"[.,][0-9][0-9]0(?![0-9])")
_UNREAD = cells.CellNumber(math.nan)


class ColumnNumbers:
    """`sizes` has NaN for each cell that is not one number."""

    def __init__(self, table: SheetTable, name: str) -> None:
        self._table, self.name = table, name
        self._cells = table.column(name)
        self._marks: set[str] = set()  # that were taken for the decimal mark
        self._units = functools.cache(functools.partial(table.units, name))
        self.sizes = np.empty(table.size)
        self._is_duration = np.zeros(table.size, bool)
        quantity = functools.lru_cache(REMEMBERED, typed=True)(self._quantity)
        for block in in_chunks(table.size, BLOCK):
            if (plain := self._plain(self._cells[block])) is not None:
                self.sizes[block] = plain
            else:
                self.sizes[block], self._is_duration[block] = zip(*map(quantity, self._cells[block]), strict=True)
        self.sizes[np.isinf(self.sizes)] = math.nan
        if not table.file.decimal and self._marks and not self._is_mark_sure():
            self.sizes[list(map(functools.lru_cache(REMEMBERED)(cells.is_ambiguous), self._cells))] = math.nan

    def _plain(self, block: list[Any]) -> np.ndarray | None:
        """The quick way, for blank cells and bare numbers with one decimal mark."""
        with contextlib.suppress(ValueError, OverflowError, TypeError):
            if self._table.head.reading.sheet is not None and set(map(type, block)) <= {float, int, CaptionedNumber}:
                return np.array(block, float)
            marks = set(" ".join(block).translate(_WITHOUT_PLAIN))
            if len(marks) < 2 and marks <= set(self._table.file.decimal or cells.MARKS):
                if "," in marks or "" in block:
                    block = [cell.replace(",", ".") or "nan" for cell in block]
                sizes = np.fromiter(map(float, block), float, len(block))
                self._marks |= marks
                return sizes
        return None

    def _quantity(self, cell: object) -> cells.CellNumber:
        """An ambiguous cell is read with a decimal mark, until the whole column is known."""
        meanings = cells.meanings(cell)
        if told := self._table.file.decimal:
            return meanings.get(told, _UNREAD)
        if not meanings:
            return _UNREAD
        mark = min(meanings, key=lambda mark: abs(meanings[mark].size))
        if len(meanings) == 1 or meanings["."] != meanings[","]:
            self._marks.add(mark)
        return meanings[mark]

    def _is_mark_sure(self) -> bool:
        """The column has one mark. A cell of its own bears it out, or else the table does and nothing is against it."""
        if len(self._marks) > 1:
            return False
        (mark,), head, alike = self._marks, self._table.head, self._table.alike(self.name)
        if mark in cells.marks_shown(alike[:TOP_ROWS]):
            return True
        usual = "." if head.reading.sheet is None and len(head.header) == 1 else head.reading.usual_mark
        at_top = set(cells.marks_shown(set(itertools.chain(*head.top[head.position + 1 :]))))
        if usual in ("", mark) and (at_top or {usual}) == {mark}:
            joined = "\0" + "\0".join(map(cells.text, alike) if head.reading.sheet else alike)
            wholes = set(_WHOLE.findall(joined))
            # 950 suggests thousands. So does 95 beside 1.200, since what pads decimals would have written 95.000.
            if not wholes or (max(map(len, wholes)) < 3 and not _PADDED.search(joined)):
                return True
        return mark in cells.marks_shown(alike)

    def is_text(self, row: int) -> bool:
        """Whether it is a word, such as "gated" or "inf", and no attempt at a number."""
        cell = self._cells[row]
        return isinstance(cell, str | bool) and not cells.is_missing(cell) and not cells.is_quantity(cell)

    def taken(self, rows: np.ndarray, field: str, times: float | None, unit: object) -> np.ndarray:
        """Those rows, as the parameter `field` gets them."""
        sizes, is_duration = self.sizes[rows], self._is_duration[rows]
        for row in rows[np.isnan(sizes)][:1]:
            with self._table.at(row, self.name):
                raise cells.fault(self._cells[row])
        for row in rows[sizes < 0][: field in TIMES]:
            raise ModelError(f"{self._table.where(row, self.name)}: a time cannot be negative.")
        if self.has_durations:
            for row in rows[~is_duration & (sizes != 0)][:1]:
                raise ModelError(
                    f"{self._table.where(row, self.name)}: {validation.shown(self._cells[row])} is a bare number "
                    "among durations, so its unit is unclear. Write all of them in one way."
                )
            with self._table.at(rows[0], self.name):
                require_time(field)
                if times is not None:
                    raise ModelError("a duration is converted to the model's time_unit as it is. Leave times out.")
                return sizes / required_length(unit)
        if field in TIMES and len(set(self._units_of_formats.values())) > 1:
            raise ModelError(
                f"{self._table.where(rows[0], self.name)}: the cells' formats show several units, "
                f"{' and '.join(self._units_of_formats)}, so no one factor converts them. Write all in one unit."
            )
        if times is None and (field in TIMES or field.endswith(("rate", "rates"))):
            self._check_unit(rows[0], field not in TIMES, unit)
        return sizes if times is None else sizes * times

    @functools.cached_property
    def has_durations(self) -> bool:
        return bool(self._is_duration[: self._table.end].any())

    @functools.cached_property
    def _units_of_formats(self) -> dict[str, int]:
        return self._table.units_of_formats(self.name)

    def _check_unit(self, row: int, is_rate: bool, unit: object) -> None:
        """Bare numbers are in the model's unit, so the table must name no other unless `times` answers it."""
        if not (own := unit_length(unit)):
            return
        others = [(word, length) for word, length in self._units(is_rate).items() if length != own]
        if others:
            (word, length), *_ = others
            said, factor = (f"per {word}", own / length) if is_rate else (f"in {word}", length / own)
            remedy = f"To convert them, add times = {factor!r} beside the file or the column."
            if len(set(self._units(is_rate).values())) > 1:
                remedy = f"It also names another unit. If all are {said}, add times = {factor!r}."
            raise ModelError(
                f"{self._table.where(row, self.name)}: the table says that its numbers are {said}, but the model's "
                f"time_unit is {validation.shown(unit)}. {remedy} With times = 1 they are read as they are."
            )
