"""Where a sweep over two axes can be cut into lanes for several threads. Jumps between lanes lag by a sweep."""

import itertools
from typing import NamedTuple

import numpy as np

from ctmc_polling.markov.coarsening import Grouping
from ctmc_polling.markov.team import shares

MOST_CROSSING = 0.03  # of the flow through a stage. Lagging more than this costs more cycles than a thread saves.
LARGEST_PIECE = 2**18


class Piece(NamedTuple):
    """Some lines, and the states of their lane and stage. The lanes of a stage are swept at once."""

    first: int
    last: int
    lane_start: int
    lane_end: int
    stage_start: int
    stage_end: int


def pieces_of(grouping: Grouping) -> list[Piece]:
    """All lines, in pieces that are small enough to share out the building of a level evenly."""
    lines, size = grouping.lines, int(grouping.lines[-1])
    even = _cuts(lines, 0, size, shares(4 * size) * (1 + size // LARGEST_PIECE))
    pieces = []
    for stage in _stages(grouping):
        start, end = lines[[stage[0], stage[-1]]].tolist()
        for first, last in itertools.pairwise(stage):
            cuts = [first, *(cut for cut in even if first < cut < last), last]
            lane = int(lines[first]), int(lines[last])
            pieces += [Piece(*ends, *lane, start, end) for ends in itertools.pairwise(cuts)]
    return pieces


def _stages(grouping: Grouping) -> list[list[int]]:
    """The stages in turn, each as the lines that bound its lanes. Small ones are joined."""
    stages: list[list[int]] = []
    lines, is_open = grouping.lines, False
    for start, end in itertools.pairwise([*grouping.stage_starts.tolist(), int(lines[-1])]):
        count = shares(end - start, on_tape=True)
        cuts = _cuts(lines, start, end, count if count > 1 and _may_cut(grouping, start, end, count) else 1)
        if count == 1 and is_open:
            cuts[0] = stages.pop()[0]
        stages.append(cuts)
        is_open = count == 1
    return stages


def _cuts(lines: np.ndarray, start: int, end: int, count: int) -> list[int]:
    places = np.array([start + (end - start) * part // count for part in range(count + 1)], lines.dtype)
    return sorted(set(np.searchsorted(lines, places).tolist()))


def _may_cut(grouping: Grouping, start: int, end: int, count: int) -> bool:
    """Where jumps pass over lines, a wavefront is better. Else a jump crosses a cut in proportion to its length."""
    ends, flows = grouping.sampled
    leaves, enters = (start <= ends) & (ends < end)
    sources, targets = np.compress(inside := leaves & enters, ends, axis=1)
    passed = np.searchsorted(grouping.lines, sources, "right") - np.searchsorted(grouping.lines, targets, "right")
    crossing = (flows[inside] * np.abs(targets.astype(float) - sources)).sum() / (end - start) * (count - 1)
    through = flows[leaves != enters].sum() / 2 or flows[inside][passed != 0].sum()
    return bool(np.abs(passed).max(initial=0) <= 2 and crossing < MOST_CROSSING * through)
