"""The numbers of a column. Its cells tell each other's decimal mark, and whether they are durations."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.io.sheets.tables import SheetTable
from ctmc_polling.model.units.durations import TIMES, require_time
from ctmc_polling.model.units.names import required_length, unit_length
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.arrays import in_chunks
from ctmc_polling.runtime.log import progress

BLOCK = 2048  # cells that are read at once, and one by one if any of them is odd

_WITHOUT_PLAIN = str.maketrans("", "", "0123456789eE+- ")
_UNREAD = cells.Quantity(math.nan)


class ColumnNumbers:
    """`sizes` has NaN for each cell that is not one number."""

    def __init__(self, table: SheetTable, name: str) -> None:
        self._table, self._name = table, name
        self._cells = table.column(name)
        self.sizes = np.empty(table.size)
        self._is_duration = np.zeros(table.size, bool)
        quantity = functools.lru_cache(2**17, typed=True)(self._quantity)  # room for each second of a day
        for block in in_chunks(table.size, BLOCK):
            if (plain := self._plain(self._cells[block])) is not None:
                self.sizes[block] = plain
            else:
                self.sizes[block], self._is_duration[block] = zip(*map(quantity, self._cells[block]), strict=True)
        self.sizes[np.isinf(self.sizes)] = math.nan

    def _plain(self, block: list[Any]) -> np.ndarray | None:
        """The quick way, for bare numbers with a decimal mark of which there is no doubt."""
        with contextlib.suppress(ValueError, OverflowError):
            if (kinds := set(map(type, block))) <= {float, int}:
                return np.array(block, float)
            marks = set(" ".join(block).translate(_WITHOUT_PLAIN)) if kinds == {str} else {"?"}
            told = self._table.file.decimal
            if not marks or marks == {told} or (not told and len(marks) == 1 and marks <= _first_mark(block)):
                block = [cell.replace(",", ".") for cell in block] if "," in marks else block
                return np.fromiter(map(float, block), float, len(block))
        return None

    def _quantity(self, cell: object) -> cells.Quantity:
        meanings = cells.meanings(cell)
        if told := self._table.file.decimal:
            return meanings.get(told, _UNREAD)
        if len(distinct := set(meanings.values())) < 2:
            return next(iter(distinct), _UNREAD)
        marks = self._own_marks or self._table.marks_at_top | (set(self._table.usual_mark) & set(str(cell)))
        return meanings[min(marks)] if len(marks) == 1 else _UNREAD

    @functools.cached_property
    def _own_marks(self) -> set[str]:
        return cells.marks_shown(self._cells)

    def is_text(self, row: int) -> bool:
        """Whether it is a word, such as "gated" or "inf", and no attempt at a number."""
        cell = self._cells[row]
        return isinstance(cell, str | bool) and bool(cells.text(cell)) and not cells.is_quantity(cell)

    def taken(self, rows: np.ndarray, field: str, times: float | None, unit: object) -> np.ndarray:
        """Those rows, as the parameter `field` gets them."""
        sizes, is_duration = self.sizes[rows], self._is_duration[rows]
        for row in rows[np.isnan(sizes)][:1]:
            with self._table.at(row, self._name):
                raise cells.fault(self._cells[row])
        for row in rows[sizes < 0][: field in TIMES]:
            raise ModelError(f"{self._table.where(row, self._name)}: a time cannot be negative.")
        if self.has_durations:
            for row in rows[~is_duration & (sizes != 0)][:1]:
                raise ModelError(
                    f"{self._table.where(row, self._name)}: {validation.shown(self._cells[row])} is a bare number "
                    "among durations, so its unit is unclear. Write all of them in one way."
                )
            with self._table.at(rows[0], self._name):
                require_time(field)
                if times is not None:
                    raise ModelError("a duration is converted to the model's time_unit as it is. Leave times out.")
                return sizes / required_length(unit)
        return sizes if times is None else sizes * times

    @functools.cached_property
    def has_durations(self) -> bool:
        return bool(self._is_duration[: self._table.end].any())

    def warn_of_unit(self, field: str, times: float | None, unit: object) -> None:
        """Bare numbers are in the model's unit, whatever stands above them."""
        if field in TIMES and times is None and not self.has_durations and (own := unit_length(unit)):
            for word in self._table.units(self._name):
                if (length := unit_length(word) or own) != own:
                    progress.warning(
                        "%s: the column %r seems to be in %s, but is read in the model's unit, %s. "
                        "To convert it, add times = %.12g.",
                        *(self._table.title, self._name, word, unit, length / own),
                    )
                    return


def _first_mark(block: list[str]) -> set[str]:
    """That of the first cell that fits only one."""
    return next(filter(None, (cells.marks_shown([cell]) for cell in block)), set())
