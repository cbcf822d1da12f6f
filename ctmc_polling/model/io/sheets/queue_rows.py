"""One queue for each row of a table."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.io.sheets import cells, totals
from ctmc_polling.model.io.sheets.numbers import ColumnNumbers
from ctmc_polling.model.io.sheets.references import file_of, name_in, replaced, times_in
from ctmc_polling.model.io.sheets.tables import SheetTable
from ctmc_polling.model.part import refuse_unknown_keys
from ctmc_polling.runtime import validation

_TEXTS = ("name", "file", "sheet", "column", "match")  # in which 007 is not 7


class QueueRow(NamedTuple):
    """The content of one queue, and the cells that it came from."""

    fields: dict[str, Any]
    table: SheetTable
    row: int
    columns: list[tuple[str, str]]  # each parameter with its column

    def where(self, reason: str) -> str:
        """With the columns of the parameters that a refusal names."""
        words = reason.replace(":", " ").replace("[", " ").split()
        return self.table.where(self.row, *dict.fromkeys(name for field, name in self.columns if field in words))


def queue_rows(given: object, fields: Mapping[str, Any], folder: Path, unit: object) -> Iterator[QueueRow]:
    used: list[tuple[str, str, float | None]] = []

    def note(reference: dict[str, Any], field: str, _: object) -> object:
        if "file" not in reference:
            with validation.within(field):
                refuse_unknown_keys(reference, ["column", "times", "file"])
                used.append((field, name_in(reference, "column"), times_in(reference)))
            return "cell"
        return reference

    replaced(fields, note)
    with validation.within("rows"):
        file = file_of(given, folder, [])
        if not used:
            raise ModelError('nothing is read from it. Name a column, as in name = { column = "Product" }.')
    texts = [name for field, name, _ in used if field in _TEXTS]
    table = SheetTable(file, [name for field, name, _ in used if field not in _TEXTS], texts)
    numbers = {name: ColumnNumbers(table, name) for field, name, _ in used if field not in _TEXTS}
    for name in texts:
        table.note_summaries(table.column(name))

    def filled(row: int) -> dict[str, Any]:
        def cell(reference: dict[str, Any], field: str, _: object) -> object:
            if "file" in reference:
                return reference
            name, times = reference["column"], times_in(reference)
            if field in _TEXTS and times is not None:
                raise ModelError(f"{field}: a name takes no times.")
            if field not in _TEXTS and (times is not None or not numbers[name].is_text(row)):
                return numbers[name].taken(np.array([row]), field, times, unit).item()
            return table.text(row, name)

        return replaced(fields, cell)

    names = next((name for field, name, _ in used if field == "name"), None)
    for row in _data_rows(table, names, list(numbers.values())):
        yield QueueRow(filled(row), table, row, [(field, name) for field, name, _ in used])


def _data_rows(table: SheetTable, names: str | None, numbers: list[ColumnNumbers]) -> list[int]:
    filled = itertools.filterfalse(table.is_aside, range(table.end))
    found = np.fromiter(itertools.islice(filled, 2 * MOST_QUEUES + 1), int)  # with room for totals
    rows = totals.without_labelled(table, found, numbers)
    if len(rows) > MOST_QUEUES or len(found) > 2 * MOST_QUEUES:
        raise ModelError(f"{table.title}: it has more than {MOST_QUEUES:,} rows, the most queues in a model.")
    if not len(rows):
        raise ModelError(f"{table.title}: it has no rows below its header.")
    if names is not None and not cells.text(table.column(names)[rows[-1]]):
        if len(rows) > 2 and any(totals.is_sum(column, rows[-1], rows[:-1]) for column in numbers):
            rows = rows[:-1]
    elif len(rows) == len(found):
        rows = totals.without_bare_total(table, rows, numbers)
    if names is not None:
        seen: dict[str, int] = {}
        for row in rows:
            if (first := seen.setdefault(cells.folded(name := table.text(row, names)), row)) != row:
                raise ModelError(
                    f"{table.where(row, names)}: {validation.shown(name)} is also the name in row "
                    f"{table.number(first)}. Give each queue its own name."
                )
    return rows.tolist()
