"""The kernels that write, sort and copy the rows of a sparse matrix."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.runtime import kernel

Array = np.ndarray


class RowBuffers(NamedTuple):
    """What is written. `owners` tells which head's search made each entry, and is empty without loops."""

    lengths: Array
    columns: Array
    values: Array
    owners: Array


@kernel(inline=True, borrows=True)
def write_entry(rows: RowBuffers, end: int, column: int, value: float, owner: int) -> int:
    rows.columns[end] = column
    rows.values[end] = value
    if len(rows.owners):
        rows.owners[end] = owner
    return end + 1


@kernel(inline=True, borrows=True)
def is_next(states: Array, row: int, moving: int) -> bool:
    difference = 0
    for register in range(states.shape[1]):
        difference |= states[row, register] - states[row - 1, register] - (register == moving)
    return difference == 0


@kernel(inline=True, borrows=True)
def copy_row(rows: RowBuffers, start: int, end: int) -> None:
    old = np.uint64(start)
    length = np.uint64(end - start)
    while old < np.uint64(end):  # too short to gain from the unrolling that a for loop gets
        rows.columns[old + length] = rows.columns[old] + 1
        rows.values[old + length] = rows.values[old]
        old += np.uint64(1)


@kernel(inline=True, borrows=True)
def sort_row(rows: RowBuffers, start: int, unsorted_end: int) -> int:
    """By insertion. Entries of one column are added up."""
    columns = rows.columns
    values = rows.values
    end = start
    for entry in range(start, unsorted_end):
        column = columns[entry]
        value = values[entry]
        place = end
        while place > start and columns[place - 1] > column:
            place -= 1
        if place > start and columns[place - 1] == column:
            values[place - 1] += value
            continue
        for later in range(end, place, -1):
            columns[later] = columns[later - 1]
            values[later] = values[later - 1]
        columns[place] = column
        values[place] = value
        end += 1
    return end


@kernel(inline=True, borrows=True)
def fill_diagonal(rows: RowBuffers, start: int, end: int, state: int) -> None:
    leaving = 0.0
    diagonal = start
    for entry in range(start, end):
        if rows.columns[entry] == state:
            diagonal = entry
        else:
            leaving += rows.values[entry]
    rows.values[diagonal] = -leaving
