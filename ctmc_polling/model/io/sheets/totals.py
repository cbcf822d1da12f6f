"""Rows that sum up the others. One is left out unasked only if both its label and its number say so."""

import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets.labels import SUMMARY
from ctmc_polling.model.io.sheets.numbers import ColumnNumbers
from ctmc_polling.model.io.sheets.tables import SheetTable
from ctmc_polling.runtime import validation

SUM_SLACK = 5e-3  # of a total, which is printed with three digits or more
FEWEST_SUMMED = 3  # without a label; of three small numbers, one is too often the sum of the others


def without_labelled(table: SheetTable, rows: np.ndarray, columns: Sequence[ColumnNumbers]) -> np.ndarray:
    """A label such as "Rye total" may be a name too, so it counts only if the first is the sum of the rows above."""
    if table.file.totals is False or not table.summaries:
        return rows
    labels = {row: SUMMARY.fullmatch(table.summaries[row]) for row in rows[np.isin(rows, list(table.summaries))]}
    first = next((row for row, label in labels.items() if not label), None)
    if first is None or not any(is_sum(column, first, rows[rows < first]) for column in columns):
        labels = {row: label for row, label in labels.items() if label}
    data = rows[~np.isin(rows, list(labels))]
    has_total = any(label and not label["mean"] for label in labels.values())
    for row, label in () if table.file.totals else labels.items():
        filled = [column for column in columns if not np.isnan(column.sizes[row])]
        place = table.where(row, *(column.name for column in filled[:1]))
        divisor = len(data) if label and label["mean"] else 1
        if label and filled and not any(is_sum(column, row, data, divisor) for column in filled):
            raise _doubt(place, "it is labelled as a total or a mean, but is not that of")
        # The middle one of Small, Average and Large is the mean of the others, too.
        if not (label and has_total and columns and len(data)) or (filled and data[0] < row < data[-1]):
            raise _doubt(place, f"{validation.shown(table.summaries[row])} may be data, or may sum up")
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
