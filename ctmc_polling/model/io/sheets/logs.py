"""Lists of numbers from a column, such as the measured times of each queue. Each file is read once."""

import collections
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells, labels, totals
from ctmc_polling.model.io.sheets.headers import KnownNames, listed, nearest
from ctmc_polling.model.io.sheets.numbers import ColumnNumbers
from ctmc_polling.model.io.sheets.references import file_of, name_in, replaced, times_in
from ctmc_polling.model.io.sheets.rows import TableFile
from ctmc_polling.model.io.sheets.tables import MOST_CELLS, SheetTable
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.log import progress

LISTS = ("samples", "values", "probabilities", "rates", "sizes", "initial", "weights")
STRAY_ROWS, USUAL_ROWS = 2, 10  # a slip is seldom made thrice, while another product would have about as many rows
MOST_STRAYS = 100  # that are compared with the queues' names


class LogRequest(NamedTuple):
    file: TableFile
    column: str
    match: str | None
    names: tuple[str, ...]  # of which the first that the log has is matched
    field: str
    times: float | None


class Logs:
    """All that the model asks is noted first, so that one pass over a file keeps just the columns in use."""

    def __init__(self, folder: Path, unit: object) -> None:
        self._folder, self._unit = folder, unit
        self._requests: dict[TableFile, list[LogRequest]] = {}
        self._opened: dict[TableFile, _Log] = {}
        self._given = 0

    def note(self, content: object, names: Sequence[str] = ()) -> list[LogRequest]:
        """`names` are the queue's own and that of its group."""
        found = []
        replaced(content, lambda reference, field, owner: found.append(self._request(reference, field, owner, names)))
        for request in found:
            self._requests.setdefault(request.file, []).append(request)
        return found

    def filled(self, content: Any, names: Sequence[str] = ()) -> Any:
        def numbers(reference: dict[str, Any], field: str, owner: str | None) -> object:
            request = self._request(reference, field, owner, names)
            if request.file not in self._opened:
                self._opened[request.file] = _Log(request.file, self._requests[request.file], self._unit)
            found = self._opened[request.file].numbers(request)
            self._given += len(found)
            if self._given > MOST_CELLS:
                raise ModelError(f"the model takes more than {MOST_CELLS:,} numbers from its tables, the limit.")
            return found.tolist() if field in LISTS else found.item()

        return replaced(content, numbers) if self._requests else content

    def warn_of_other_rows(self) -> None:
        for log in self._opened.values():
            log.warn_of_other_rows()

    def _request(self, reference: dict[str, Any], field: str, owner: str | None, names: Sequence[str]) -> LogRequest:
        with validation.within(field):
            if "file" not in reference:
                raise ModelError('a column needs its table. Give the queue rows = "...", or add file = "..." here.')
            file = file_of(reference, self._folder, ["column", "match", "times"])
            match = None if reference.get("match") is None else name_in(reference, "match")
            if match is not None and not names:
                raise ModelError("match looks for the name of a queue, so it can stand only in a queue.")
            own = (f"{names[0]}.{owner}", *names, owner) if owner and names else tuple(names)
            return LogRequest(file, name_in(reference, "column"), match, own, field, times_in(reference))


class _Log:
    def __init__(self, file: TableFile, requests: list[LogRequest], unit: object) -> None:
        self._unit = unit
        columns = list(dict.fromkeys(request.column for request in requests))
        matches = list(dict.fromkeys(request.match for request in requests if request.match))
        self._table = SheetTable(file, columns, matches)
        self._numbers = {name: ColumnNumbers(self._table, name) for name in columns}
        self._others: dict[str, dict[str, np.ndarray]] = {}  # the rows that no queue has taken
        self._groups = {
            match: self._grouped(match, KnownNames(n for each in requests if each.match == match for n in each.names))
            for match in matches
        }

    def numbers(self, request: LogRequest) -> np.ndarray:
        column = self._numbers[request.column]
        found = self._all_rows(column) if request.match is None else self._rows_of(request.names, request.match)
        rows = totals.without_labelled(self._table, found, [column])
        if request.field == "samples" and request.match is None and len(rows) == len(found):
            rows = totals.without_bare_total(self._table, rows, [column])
        if not len(rows):
            raise ModelError(f"{self._table.title}: the column {validation.shown(request.column)} has no numbers.")
        if request.field not in LISTS and len(rows) > 1:
            raise ModelError(
                f"{request.field} takes one number, but {self._table.where(rows[0], request.column)} and row "
                f"{self._table.number(rows[1])} each have one."
            )
        return column.taken(rows, request.field, request.times, self._unit)

    def warn_of_other_rows(self) -> None:
        for match, others in self._others.items():
            if others:
                count, first = sum(map(len, others.values())), min(rows[0] for rows in others.values())
                progress.warning(
                    "%s: left out %s with no queue's name in the column %r, the first in row %d: %s.",
                    self._table.title,
                    "1 row" if count == 1 else f"{count:,} rows",
                    *(match, self._table.number(first), listed(list(others))),
                )

    def _rows_of(self, names: Sequence[str], match: str) -> np.ndarray:
        groups = self._groups[match]
        for name in filter(groups.__contains__, names):
            return groups[name]
        raise ModelError(
            f"{self._table.title}: no row has {validation.shown(names[0])} in the column {validation.shown(match)}. "
            + nearest(names[0], [*self._others[match], *groups])
        )

    def _grouped(self, match: str, names: KnownNames) -> dict[str, np.ndarray]:
        """The rows of each name. Only the distinct cells are looked at, which are few."""
        table = self._table
        codes = collections.defaultdict[object, int](itertools.count().__next__)
        coded = np.fromiter(map(codes.__getitem__, table.column(match)), np.int32, table.size)
        order = np.argsort(coded.astype(np.min_scalar_type(len(codes))), kind="stable")  # small ones sort in one pass
        ends = np.cumsum(np.bincount(coded))
        has_number = np.logical_or.reduce([~np.isnan(column.sizes) for column in self._numbers.values()])
        groups, others = collections.defaultdict(list), dict[str, np.ndarray]()
        for cell, first, end in zip(codes, [0, *ends], ends, strict=False):
            rows, found = order[first:end], names.matching(cell)
            if len(found) > 1:
                raise ModelError(
                    f"{table.where(rows[0], match)}: {validation.shown(cell)} could be any of {listed(found)}. "
                    "Write it exactly as one of them."
                )
            if found:
                groups[found[0]].append(rows)
            elif cells.is_missing(cell):
                for row in rows if cells.text(cell) else rows[has_number[rows]]:
                    if not self._is_total(row):
                        table.text(row, match)
            elif has_number[rows].any():
                if labels.SUMMARY.fullmatch(text := cells.text(cell)) and len(rows) == 1:
                    continue  # several may be the jobs of a product
                others[text] = np.union1d(others[text], rows) if text in others else rows
        self._others[match] = others
        by_name = {name: np.sort(np.concatenate(parts), kind="stable") for name, parts in groups.items()}
        self._refuse_slips(match, by_name)
        return by_name

    def _refuse_slips(self, match: str, by_name: dict[str, np.ndarray]) -> None:
        """A stray name that is much like a queue's is more likely a slip than another product."""
        strays = ((text, rows) for text, rows in self._others[match].items() if len(rows) <= STRAY_ROWS)
        usual = [name for name, rows in by_name.items() if len(rows) >= USUAL_ROWS]
        for (text, rows), name in itertools.product(itertools.islice(strays, MOST_STRAYS), usual):
            if labels.resembles(text, name):
                raise ModelError(
                    f"{self._table.where(rows[0], match)}: {validation.shown(text)} looks like a slip for "
                    f"{validation.shown(name)}. Correct it, or delete the row if it is not of that queue."
                )

    def _is_total(self, row: int) -> bool:
        """Of a row without a name: by its label, or as the last row by its number."""
        return bool(labels.SUMMARY.fullmatch(self._table.summaries.get(row, ""))) or (
            row == self._table.end - 1
            and any(totals.is_sum(each, row, np.arange(row)) for each in self._numbers.values())
        )

    def _all_rows(self, column: ColumnNumbers) -> np.ndarray:
        table, end = self._table, self._table.end
        while len(self._numbers) > 1 and end and not cells.text(table.column(column.name)[end - 1]):
            end -= 1  # columns side by side may differ in length
        is_data = np.ones(end, bool)
        for row in np.flatnonzero(np.isnan(column.sizes[:end])).tolist():
            is_data[row] = not table.is_aside(row)
        return np.flatnonzero(is_data)
