"""The kernels that find a state's number in the diagram of its mode."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.workspace import SourceState, Workspace
from ctmc_polling.runtime import kernel

Array = np.ndarray


class Diagrams(NamedTuple):
    """The rankings of all modes. A mode's root is its first base, its first rank and its first edge."""

    roots: Array
    level_starts: Array
    level_registers: Array
    edges: Array


@kernel(inline=True, borrows=True)
def enter_mode(diagrams: Diagrams, work: Workspace, mode: int) -> int:
    """Note the level of each register, and return the last register."""
    lowest = diagrams.level_starts[mode]
    last = diagrams.level_starts[mode + 1] - 1
    for level in range(lowest, last + 1):
        work.level_of[diagrams.level_registers[level]] = level - lowest
    return np.int64(diagrams.level_registers[last])  # type: ignore[return-value]


@kernel(inline=True, borrows=True)
def enter_state(states: Array, row: int, mode: int, region: Region, diagrams: Diagrams, work: Workspace) -> int:
    """Make a state the first head, and trace its path. Returns what it leaves of the region's total."""
    width = states.shape[1]
    for register in range(width):
        work.heads[0, register] = states[row, register]
    work.heads[0, width] = mode
    lowest = diagrams.level_starts[mode]
    work.bases[0] = diagrams.roots[mode, 0]
    for level in range(diagrams.level_starts[mode + 1] - 1 - lowest):
        edge = np.uint64(work.bases[level] + states[row, diagrams.level_registers[lowest + level]])
        work.bases[level + 1] = diagrams.roots[mode, 2] + diagrams.edges[edge, 0]
        work.ranks[level] = diagrams.edges[edge, 1]
    room = region.total
    for queue in range(len(region.caps)):
        room -= region.weights[queue] * states[row, queue]
    return room


@kernel(inline=True, borrows=True)
def rank_of(diagrams: Diagrams, mode: int, now: Array) -> tuple[int, int]:
    """The number of a state, and its mode's last register."""
    base = diagrams.roots[mode, 0]
    rank = diagrams.roots[mode, 1]
    last = diagrams.level_starts[mode + 1] - 1
    for level in range(diagrams.level_starts[mode], last):
        edge = np.uint64(base + now[diagrams.level_registers[level]])
        base = diagrams.roots[mode, 2] + diagrams.edges[edge, 0]
        rank += diagrams.edges[edge, 1]
    return rank + now[diagrams.level_registers[last]], np.int64(diagrams.level_registers[last])  # type: ignore[return-value]


@kernel(inline=True, borrows=True)
def neighbour(source: SourceState, register: int, value: int, diagrams: Diagrams, work: Workspace) -> int:
    """The number of the source with one register changed. Only the part of its path that differs is walked."""
    lowest = diagrams.level_starts[source.mode]
    depth = diagrams.level_starts[source.mode + 1] - 1 - lowest
    level = work.level_of[register]
    step = value - work.now[register]
    base = work.bases[level]
    rank = source.number
    while level < depth and (step or base != work.bases[level]):
        edge = np.uint64(base + work.now[diagrams.level_registers[lowest + level]] + step)
        base = diagrams.roots[source.mode, 2] + diagrams.edges[edge, 0]
        rank += diagrams.edges[edge, 1] - work.ranks[level]
        level += 1
        step = 0
    return rank + step
