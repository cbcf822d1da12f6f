"""A square table of fixed changeover times, from the queue of a row to that of a column."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.io.sheets.headers import KnownNames, listed, one_place
from ctmc_polling.model.io.sheets.numbers import ColumnNumbers
from ctmc_polling.model.io.sheets.references import file_of, times_in
from ctmc_polling.model.io.sheets.rows import UNCOMPUTED
from ctmc_polling.model.io.sheets.tables import SheetTable
from ctmc_polling.model.io.sheets.totals import SUMMARY
from ctmc_polling.model.part import keyed
from ctmc_polling.model.queues import Queue, one_of
from ctmc_polling.model.server_routes import Changeover
from ctmc_polling.model.system import MOST_CHANGEOVERS
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.log import progress


def changeover_table(
    given: object, queues: Sequence[Queue], apart: Collection[tuple[int, int]], folder: Path, unit: object
) -> list[Changeover]:
    """In the order of the queues, whichever the table has. The pairs `apart` have a time from elsewhere."""
    if isinstance(given, list | tuple):
        raise ModelError("it is the path of a table. For a list, write [[changeover]] for each.")
    options = keyed(given) if isinstance(given, Mapping) else {}
    file, times = file_of(given, folder, ["times", "from"]), times_in(options)
    names = [str(queue.name) for queue in queues]
    if len(names) * (len(names) - 1) > MOST_CHANGEOVERS:
        raise ModelError(f"{len(names)} queues have more than {MOST_CHANGEOVERS:,} pairs, the most in a model.")
    table = SheetTable(file, names, (), with_side=True)
    rows = _rows(table, names)
    is_transposed = _from_top(table, options.get("from"))
    numbers = [ColumnNumbers(table, name) for name in names]
    if any(column.has_durations for column in numbers):
        for column in numbers:
            column.has_durations = True
    found = []
    for source, target in np.ndindex(len(names), len(names)):
        side, top = (target, source) if is_transposed else (source, target)
        row, name = rows[side], names[top]
        cell, has_own = table.column(name)[row], queues[source].switchover is not None
        if source == target and not cells.is_quantity(cell) and cell != UNCOMPUTED:
            continue
        if not cells.text(cell) and (has_own or (source, target) in apart):
            continue
        if not cells.text(cell) or cells.is_dash(cell) or (source, target) in apart:
            with table.at(row, name):
                way = f"the changeover from {validation.shown(names[source])} to {validation.shown(names[target])}"
                if (source, target) in apart:
                    raise ModelError(f"{way} is also a [[changeover]]. Leave the cell blank, or drop that.")
                raise ModelError(f"{way} has no time. Write it, or 0 if it takes none.")
        time = numbers[top].taken(np.array([row]), "value", times, unit).item()
        if time or source != target or has_own:  # a 0 on the diagonal says something only in place of a switchover
            with table.at(row, name):
                found.append(Changeover(names[source], names[target], Deterministic(time)))
    return found


def _rows(table: SheetTable, names: list[str]) -> list[int]:
    """That of each queue, by the column that has the most of their names."""
    known = KnownNames(names)
    sides = [column for place, column in table.columns.items() if place not in table.places.values()]
    with validation.within(table.title):
        if not sides:
            raise ModelError("it needs the names of the queues down the side too, in a column of their own.")
        places, side = max(((known.places(side), side) for side in sides), key=lambda found: len(found[0]))
        rows = [one_place(name, places, side, "row", table.number(0)) for name in names]
    tops = (cell for cell, column in zip(table.head.header, table.columns.values(), strict=True) if column is not side)
    square = KnownNames(filter(None, map(cells.text, tops))).places(side)
    if others := [name for name in square if not known.matching(name) and not SUMMARY.fullmatch(name)]:
        progress.warning("%s: left out the changeovers of %s, which the model lacks.", table.title, listed(others))
    return rows


def _from_top(table: SheetTable, given: object) -> bool:
    """A corner such as "To / from" is written for either way round, so it is not trusted but asked about."""
    if given is not None:
        return one_of("from", given, ("side", "top")) == "top"
    head, tops = table.head, set(table.places.values())
    corner = " ".join(cells.folded(cell) for place, cell in enumerate(head.header) if place not in tops)
    above = head.top[head.position - 1] if head.position else ()
    is_from_above = any(cells.folded(cell).strip(" :→") == "from" for cell in above[min(tops) : max(tops) + 1])
    if is_from_above or re.match(r"\W*to(?![a-z])(\W*$|.*from)", corner):
        raise ModelError(
            f"{table.title}, row {head.position + 1}: the labels suggest that a changeover goes from the top to the "
            'side. Say where it starts, as in changeovers = { file = "...", from = "top" }, or with "side".'
        )
    return False
