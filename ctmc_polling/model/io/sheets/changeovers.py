"""A square table of fixed changeover times, from the queue of a row to that of a column."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.model.io.sheets import cells, labels
from ctmc_polling.model.io.sheets.headers import TOP_ROWS, KnownNames, listed, one_place
from ctmc_polling.model.io.sheets.numbers import ColumnNumbers
from ctmc_polling.model.io.sheets.references import file_of, times_in
from ctmc_polling.model.io.sheets.rows import UNCOMPUTED
from ctmc_polling.model.io.sheets.tables import SheetTable
from ctmc_polling.model.part import keyed
from ctmc_polling.model.queues import one_of
from ctmc_polling.model.server_routes import Changeover
from ctmc_polling.model.system import MOST_CHANGEOVERS, Model
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.log import progress


def changeover_table(given: object, model: Model, apart: Collection[tuple[int, int]], folder: Path) -> list[Changeover]:
    """In the order of the queues, whichever the table has. The pairs `apart` have a time from elsewhere."""
    if isinstance(given, list | tuple):
        raise ModelError("it is the path of a table. For a list, write [[changeover]] for each.")
    options = keyed(given) if isinstance(given, Mapping) else {}
    file, times = file_of(given, folder, ["times", "from"]), times_in(options)
    queues, names = model.queues, list(model.names)
    if len(names) * (len(names) - 1) > MOST_CHANGEOVERS:
        raise ModelError(f"{len(names)} queues have more than {MOST_CHANGEOVERS:,} pairs, the most in a model.")
    groups = {name: name for name in names} | {names[i]: group for group, span in model.groups.items() for i in span}
    table = SheetTable(file, names, (), groups)
    rows, side_names = _rows(table, groups)
    is_transposed = _from_top(table, side_names, options.get("from"))
    tops = [table.places[name] for name in names]
    is_shared = [rows.count(row) > 1 or tops.count(top) > 1 for row, top in zip(rows, tops, strict=True)]
    numbers = [ColumnNumbers(table, name) for name in names]
    if any(column.has_durations for column in numbers):
        for column in numbers:
            column.has_durations = True
    found = []
    for source, target in np.ndindex(len(names), len(names)):
        side, top = (target, source) if is_transposed else (source, target)
        row, name = rows[side], names[top]
        cell, has_own = table.column(name)[row], queues[source].switchover is not None
        if source == target and (is_shared[source] or not (cells.is_quantity(cell) or cell == UNCOMPUTED)):
            continue
        if not cells.text(cell) and (has_own or (source, target) in apart):
            continue
        if not cells.text(cell) or cells.is_dash(cell) or (source, target) in apart:
            with table.at(row, name):
                way = f"the changeover from {validation.shown(names[source])} to {validation.shown(names[target])}"
                if (source, target) in apart:
                    raise ModelError(f"{way} is also a [[changeover]]. Leave the cell blank, or drop that.")
                raise ModelError(f"{way} has no time. Write it, or 0 if it takes none.")
        time = numbers[top].taken(np.array([row]), "value", times, model.time_unit).item()
        if time or source != target or has_own:  # a 0 on the diagonal says something only in place of a switchover
            with table.at(row, name):
                found.append(Changeover(names[source], names[target], Deterministic(time)))
    return found


def _rows(table: SheetTable, groups: dict[str, str]) -> tuple[list[int], list[object]]:
    """That of each queue or its group, and the column that has the most of their names."""
    known = KnownNames([*groups, *groups.values()])
    sides = [column for place, column in table.columns.items() if place not in table.places.values()]
    with validation.within(table.title):
        if not sides:
            raise ModelError("it needs the names of the queues down the side too, in a column of their own.")
        places, side = max(((known.places(side), side) for side in sides), key=lambda found: len(found[0]))
        rows = [one_place(name, places, side, "row", group, table.number(0)) for name, group in groups.items()]
    tops = (cell for cell, column in zip(table.head.header, table.columns.values(), strict=True) if column is not side)
    square = KnownNames(filter(None, map(cells.text, tops))).places(side)
    if others := [name for name in square if not known.matching(name) and not labels.SUMMARY.fullmatch(name)]:
        progress.warning("%s: left out the changeovers of %s, which the model lacks.", table.title, listed(others))
    return rows, side


def _from_top(table: SheetTable, side: list[object], given: object) -> bool:
    """A corner such as "To / from" is written for either way round, so it is not trusted but asked about."""
    if given is not None:
        return one_of("from", given, ("side", "top")) == "top"
    head, tops = table.head, set(table.places.values())
    names = set(map(cells.text, side))
    corner = labels.ways(" ".join(text for text in table.corner() if text not in names))
    above = [(place, labels.ways(cell)) for row in head.top[: head.position] for place, cell in enumerate(row)]
    margins = (column for place, column in table.columns.items() if place < min(tops) and column is not side)
    beside = [labels.ways(cell) for column in margins for cell in column[:TOP_ROWS]]
    is_from_above = any(way == "F" and min(tops) <= place <= max(tops) for place, way in above)
    if is_from_above or not all(map(labels.is_from_side, [corner, *beside, *(way for _, way in above if way != "T")])):
        raise ModelError(
            f"{table.title}, row {head.position + 1}: the labels suggest that a changeover goes from the top to the "
            'side. Say where it starts, as in changeovers = { file = "...", from = "top" }, or with "side".'
        )
    return False
