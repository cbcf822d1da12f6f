"""Rows that sum up the others. One is left out unasked only if both its label and its number say so."""

import itertools
import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets.numbers import ColumnNumbers
from ctmc_polling.model.io.sheets.tables import SheetTable

SUM_SLACK = 5e-3  # of a total, which is printed with three digits or more
FEWEST_SUMMED = 3  # without a label; of three small numbers, one is too often the sum of the others

SUMMARY = re.compile(
    r" *(?:(?:grand |sub-? ?)?total[es]?|sum|average|mean|(?:gesamt)?summe|gesamt|totaal|somme|suma)\W*",
    re.IGNORECASE,
)
_ANY_SUMMARY = re.compile(f"\0(?![0-9]){SUMMARY.pattern}", re.IGNORECASE)  # it passes over dates at once


def labelled_rows(table: SheetTable, skipped: Collection[str]) -> set[int]:
    """Those with a word such as Total, in any column but the `skipped`."""
    rows: set[int] = set()
    for place in table.columns.keys() - {table.places[name] for name in skipped}:
        labels = table.columns[place] if table.head.reading.sheet is None else list(map(str, table.columns[place]))
        if _ANY_SUMMARY.search("\0" + "\0".join(labels)):  # one search is far quicker than a million
            rows.update(itertools.compress(itertools.count(), map(SUMMARY.fullmatch, labels)))
    return rows


def without_labelled(
    table: SheetTable, rows: np.ndarray, labelled: set[int], columns: Sequence[ColumnNumbers]
) -> np.ndarray:
    if table.file.totals is False or not labelled:
        return rows
    is_labelled = np.isin(rows, list(labelled))
    data = rows[~is_labelled]
    for row in () if table.file.totals else rows[is_labelled]:
        filled = [column for column in columns if not np.isnan(column.sizes[row])]
        if filled and not any(is_sum(column, row, data) or is_sum(column, row, data, len(data)) for column in filled):
            raise _doubt(table.where(row, filled[0].name), "it is labelled as a total or a mean, but is not that of")
    return data


def without_bare_total(table: SheetTable, rows: np.ndarray, columns: Sequence[ColumnNumbers]) -> np.ndarray:
    """The last row may be a total that has some other label, or none."""
    if table.file.totals is not False and len(rows) > FEWEST_SUMMED:
        for column in columns:
            if is_sum(column, rows[-1], rows[:-1]):
                if table.file.totals:
                    return rows[:-1]
                raise _doubt(table.where(rows[-1], column.name), "it may be a total, since it is the sum of")
    return rows


def is_sum(column: ColumnNumbers, row: int, others: np.ndarray, divisor: int = 1) -> bool:
    size = column.sizes[row]
    return size > 0 and math.isclose(size * divisor, np.nansum(column.sizes[others]), rel_tol=SUM_SLACK)


def _doubt(place: str, reason: str) -> ModelError:
    return ModelError(
        f'{place}: {reason} the other rows. Write {{ file = "...", totals = true }} to leave such rows out, or '
        "totals = false to read them as data."
    )
