"""Probabilities and rates as a fit is printed: rounded, so that their sums are a little off.

They are mended once, as a part is built, so every method reads the same numbers. Mending twice changes nothing.
"""

import math

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.part import ByQueue
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.arrays import NOISE, ROUNDING_SLACK, TRANSPOSED_RATIO


def distribution(field: str, value: object, most: int) -> validation.Vector:
    """Probabilities, scaled to sum to 1."""
    entries = _without_negative_noise(field, validation.vector(field, value, most), size=1.0)
    total = math.fsum(entries)
    if abs(total - 1) > ROUNDING_SLACK:
        raise ModelError(f"{field} must sum to 1, not {total:.12g}. Rounding may leave a gap of up to a thousandth.")
    if abs(total - 1) <= NOISE:
        return entries
    return validation.vector(field, [entry / total for entry in entries], most)


def shares(field: str, table: ByQueue) -> ByQueue | None:
    """Probabilities that sum to at most 1. None stands for a table without entries."""
    total = math.fsum(table.values())
    if total > 1 + ROUNDING_SLACK:
        raise ModelError(f"the probabilities of {field} sum to {total:.12g}. They must sum to 1 or less.")
    if total > 1 + NOISE:
        return ByQueue(field, {key: value / total for key, value in table.items()}, validation.probability)
    return table if len(table) else None


def stochastic_matrix(field: str, value: object, most: int) -> validation.Matrix:
    """A square matrix with a distribution in each row."""
    matrix = validation.square(field, value, most)
    _refuse_transposed(field, np.array(matrix), total=1.0, sizes=np.ones(len(matrix)))
    return tuple(distribution(f"{field}[{i}]", row, most) for i, row in enumerate(matrix))


def sub_generator(field: str, value: object, most: int) -> validation.Matrix:
    """Rates between phases. A row that sums to less than 0, by however little, has that exit rate."""
    rows = []
    for i, given in enumerate(validation.square(field, value, most)):
        row = _without_negative_noise(f"{field}[{i}]", given, abs(given[i]), diagonal=i)
        gap = math.fsum(row)
        if gap > ROUNDING_SLACK * _row_size(row, i):
            raise ModelError(f"{field}[{i}] sums to {gap:g}. Rows must sum to 0 or less.")
        rows.append(_balanced(row, i) if gap > 0 else row)
    return tuple(rows)


def arrival_matrices(d0: validation.Matrix, d1: validation.Matrix) -> tuple[validation.Matrix, validation.Matrix]:
    """The two matrices of a Markovian arrival process, with the diagonal of d0 such that d0 + d1 is a generator."""
    size = len(d0)
    _refuse_transposed("d0 + d1", np.add(d0, d1), total=0.0, sizes=np.abs(np.diagonal(d0)))
    rows = []
    for i in range(size):
        quiet = _without_negative_noise(f"d0[{i}]", d0[i], abs(d0[i][i]), diagonal=i)
        arriving = _without_negative_noise(f"d1[{i}]", d1[i], abs(d0[i][i]))
        row = quiet + arriving
        gap = math.fsum(row)
        if abs(gap) > ROUNDING_SLACK * _row_size(row, i):
            raise ModelError(
                f"row {i} of d0 + d1 sums to {gap:g}. Every row must sum to 0, to within a thousandth of its rates."
            )
        rows.append(_balanced(row, i))
    return tuple(row[:size] for row in rows), tuple(row[size:] for row in rows)


def _without_negative_noise(
    field: str, row: validation.Vector, size: float, diagonal: int | None = None
) -> validation.Vector:
    for j, entry in enumerate(row):
        if j != diagonal and entry < -NOISE * size:
            raise ModelError(f"{field}[{j}] = {entry:g} is negative. It must be 0 or more.")
    return tuple(entry if j == diagonal else max(entry, 0.0) for j, entry in enumerate(row))


def _outflow(row: validation.Vector, diagonal: int) -> float:
    return math.fsum(row[:diagonal] + row[diagonal + 1 :])


def _row_size(row: validation.Vector, diagonal: int) -> float:
    return max(abs(row[diagonal]), _outflow(row, diagonal))


def _balanced(row: validation.Vector, diagonal: int) -> validation.Vector:
    """The row with its gap put into the diagonal."""
    if abs(math.fsum(row)) <= NOISE * abs(row[diagonal]):
        return row
    return (*row[:diagonal], -_outflow(row, diagonal), *row[diagonal + 1 :])


def _refuse_transposed(field: str, matrix: np.ndarray, total: float, sizes: np.ndarray) -> None:
    sizes = np.maximum(sizes, validation.SMALLEST)
    row_gap = (np.abs(matrix.sum(axis=1) - total) / sizes).max()
    column_gap = (np.abs(matrix.sum(axis=0) - total) / sizes).max()
    if row_gap > max(TRANSPOSED_RATIO * column_gap, NOISE) and column_gap <= ROUNDING_SLACK:
        raise ModelError(f"the rows of {field} must sum to {total:g}, but its columns do instead. Transpose it.")
