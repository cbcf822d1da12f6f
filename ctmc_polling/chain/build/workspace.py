"""What the assembly keeps while it follows the paths from one state, and the loops among those paths."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.runtime import kernel

Array = np.ndarray

MOST_HEADS = 2000  # loop heads in one row; summing their loops takes the cube of that


class Workspace(NamedTuple):
    """A row of `now`, `stack` or `heads` is the registers and then the mode."""

    now: Array
    stack: Array
    stack_weights: Array
    pmf: Array
    heads: Array
    links: Array  # between heads
    exits: Array  # from each head to states
    # The source state's own path through its diagram. A neighbour in the same mode shares most of it.
    level_of: Array
    bases: Array
    ranks: Array

    @classmethod
    def of(cls, width: int, room: int, has_loops: bool) -> "Workspace":
        heads = min(room, MOST_HEADS) if has_loops else 1
        return cls(
            np.zeros(width + 1, np.int64),
            np.empty((room, width + 1), np.int64),
            np.empty(room),
            np.empty(room),
            np.empty((heads, width + 1), np.int64),
            np.empty((heads, heads)),
            np.empty(heads),
            *np.zeros((3, width), np.int64),
        )


class SourceState(NamedTuple):
    """The state whose row is being written."""

    number: int
    mode: int
    moving: int  # the register in which the next states differ
    room: int  # what the region's total leaves
    as_generator: bool


@kernel(inline=True, borrows=True)
def find_head(work: Workspace, mode: int, head_count: int) -> int:
    """The number of the head at `now`, which is added if it is new and there is room."""
    now = work.now
    now[len(now) - 1] = mode
    for head in range(1, head_count):
        is_same = True
        for register in range(len(now)):
            is_same &= work.heads[head, register] == now[register]
        if is_same:
            return head
    if head_count < len(work.heads):
        for register in range(len(now)):
            work.heads[head_count, register] = now[register]
        for other in range(head_count + 1):
            work.links[head_count, other] = work.links[other, head_count] = 0.0
    return head_count


@kernel(inner=True, borrows=True)
def sum_loops(links: Array, exits: Array, count: int) -> bool:
    """Turn row 0 of `links` into the mean number of passes through each loop head. False if endless."""
    for k in range(1, count):
        pivot = exits[k]
        for j in range(k + 1, count):
            pivot += links[k, j]
        if pivot == 0:
            return False
        for i in range(count):
            if i == 0 or i > k:
                links[i, k] /= pivot
                exits[i] += links[i, k] * exits[k]
                for j in range(k + 1, count):
                    links[i, j] += links[i, k] * links[k, j]
    for k in range(count - 2, 0, -1):
        for i in range(k + 1, count):
            links[0, k] += links[0, i] * links[i, k]
    links[0, 0] = 1.0
    return True
