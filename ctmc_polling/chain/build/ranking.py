"""The register values that one mode allows: how many there are, their ranks, and their list.

The values form a decision diagram with a level per register. A state's rank is the sum of the
offsets along its path, so numbering needs no hash table, and counting needs no states.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.dynamics.server import UNSTARTED, Mode, ServerModes
from ctmc_polling.model.automata.difference_bounds import CAP, LENGTH, ZERO
from ctmc_polling.runtime.arrays import ranges

EXACT_COUNT_EDGES = 20_000  # beyond this many edges in a level, a count samples them


class Shape(NamedTuple):
    """All that a mode's states depend on."""

    nodes: tuple[int, ...]  # where each queue's automaton stands
    occupied: tuple[bool, ...]  # whether a customer is part-way through service there
    empty: bool

    @classmethod
    def of(cls, composition: ServerModes, mode: Mode) -> "Shape":
        return cls(
            tuple(composition.node_index(mode, queue) for queue in range(composition.size)),
            tuple(phase != UNSTARTED for phase in mode.started),
            mode.step in ("parked", "stay", "lap_start", "lap_end"),
        )


class _DiagramLevel(NamedTuple):
    register: int
    lows: np.ndarray  # per node, the first value
    counts: np.ndarray  # per node, the number of values
    children: np.ndarray | None  # per value, the node of the next level; None in the last level
    step: int  # 1, or the distance between the values that were sampled


def _levels(composition: ServerModes, shape: Shape, region: Region, most_edges: float) -> Iterator[_DiagramLevel]:
    nodes = [program.nodes[index] for program, index in zip(composition.programs, shape.nodes, strict=True)]
    varying = [sum(node.zone is not None and node.zone.varies(c) for c in node.live) for node in nodes]
    # The last level needs no table, so the queue with the most values comes last.
    queues = sorted(range(len(nodes)), key=lambda queue: (varying[queue], region.caps[queue]))
    room = np.array([region.total])
    for queue in queues:
        possible = composition.sites[queue].marks.zone(shape.nodes[queue], shape.occupied[queue])
        zone = possible or nodes[queue].zone
        weight = region.weights[queue]
        assert zone is not None
        bounds = zone.bounds
        cap = -1 if possible is None else 0 if shape.empty else region.caps[queue]
        known = {ZERO: np.zeros(len(room), np.int64), CAP: np.full(len(room), region.caps[queue])}
        for variable in [*sorted(nodes[queue].live), LENGTH]:
            longest = np.minimum(cap, room // weight) if weight else np.full(len(room), cap)
            highs = [values + bounds[variable][other] for other, values in known.items()]
            high = functools.reduce(np.minimum, highs, longest + bounds[variable][LENGTH]).astype(np.int64)
            lows = [values - bounds[other][variable] for other, values in known.items()]
            low = functools.reduce(np.maximum, lows).astype(np.int64)
            counts = np.maximum(high - low + 1, 0)
            register = composition.registers[queue][variable]
            if variable == LENGTH and queue == queues[-1]:
                yield _DiagramLevel(register, low, counts, None, 1)
                return
            step = 1 + int(counts.sum() // most_edges)
            first = low + step // 2 % np.maximum(counts, 1)
            sampled = np.maximum((high - first) // step + 1, 0)
            values = ranges(first, sampled, step)
            parents = np.repeat(np.arange(len(room)), sampled)
            if variable == LENGTH and len(room) == 1 and not weight and len(parents):
                children = parents
            elif variable == LENGTH:
                room, children = np.unique(room[parents] - weight * values, return_inverse=True)
            else:
                room = room[parents]
                children = np.arange(len(values))
                known = {other: column[parents] for other, column in known.items()} | {variable: values}
            yield _DiagramLevel(register, low, counts, children, step)


def count(composition: ServerModes, shape: Shape, region: Region) -> float:
    """The number of states: exact for moderate caps, close for any, and quick however many there are."""
    paths: np.ndarray = np.ones(1)
    for level in _levels(composition, shape, region, EXACT_COUNT_EDGES):
        if level.children is not None:
            skipped = level.step // 2 % np.maximum(level.counts, 1)
            sampled = np.maximum((level.counts - 1 - skipped) // level.step + 1, 0)
            each = np.minimum(paths, 1e280) * level.counts / np.maximum(sampled, 1)
            paths = np.bincount(level.children, np.repeat(each, sampled))
    return float(np.minimum(paths, 1e280) @ level.counts)


class Layout:
    """The diagram of one shape.

    To rank a state, start with (base, rank) = `root`. For each register but the last, go to the row
    base + value of `edges`, which holds the next base and an addition to the rank. Add the last value.
    """

    def __init__(self, composition: ServerModes, shape: Shape, region: Region) -> None:
        self._levels = levels = list(_levels(composition, shape, region, np.inf))
        self.registers = [level.register for level in levels]
        self._sizes = [levels[-1].counts]  # per level and node, the number of states below it
        firsts = np.cumsum([0, *(level.counts.sum() for level in levels[:-1])])
        self.edges = np.empty((firsts[-1], 2), np.int64)
        bases = np.zeros_like(levels[-1].lows)
        corrections = -levels[-1].lows
        for level, first in reversed(list(zip(levels[:-1], firsts, strict=False))):
            before = np.append(0, np.cumsum(self._sizes[0][level.children]))
            starts = np.cumsum(level.counts) - level.counts
            rows = self.edges[first : first + len(before) - 1]
            rows[:, 0] = bases[level.children]
            rows[:, 1] = before[:-1] - np.repeat(before[starts], level.counts) + corrections[level.children]
            self._sizes.insert(0, before[starts + level.counts] - before[starts])
            bases = first + starts - level.lows
            corrections = np.zeros_like(starts)
        self.root = int(bases[0]), int(corrections[0])
        self.extents = np.ones(composition.zero + 1, np.int64)  # per register, above all its values
        self.extents[self.registers] = [(level.lows + level.counts).max(initial=1) for level in levels]
        self.size = int(self._sizes[0][0])

    def list_into(self, states: np.ndarray) -> None:
        """Write the states in the order of their ranks. Registers that are not in use are left alone."""
        nodes = np.zeros(1, np.int64)
        for level, sizes in zip(self._levels, [*self._sizes[1:], None], strict=True):
            values = ranges(level.lows[nodes], level.counts[nodes])
            if sizes is not None and level.children is not None:
                starts = np.cumsum(level.counts) - level.counts
                nodes = level.children[ranges(starts[nodes], level.counts[nodes])]
                values = np.repeat(values.astype(states.dtype), sizes[nodes])
            states[:, level.register] = values

    def rank(self, states: np.ndarray) -> np.ndarray:
        base, rank = (np.full(len(states), start) for start in self.root)
        for register in self.registers[:-1]:
            rows = np.take(self.edges, base + states[:, register], axis=0)
            base = rows[:, 0]
            rank = rank + rows[:, 1]
        return rank + states[:, self.registers[-1]]
