"""Where a sweep over two axes can be cut into strips for several threads. Jumps between strips lag by a sweep."""

import itertools
from typing import NamedTuple

import numpy as np

from ctmc_polling.markov.multilevel.aggregation import Aggregation
from ctmc_polling.runtime.thread_pool import thread_count

MOST_CROSSING = 0.03  # of the flow through a stage. Lagging more than this costs more cycles than a thread saves.
LARGEST_PIECE = 2**18


class LineRange(NamedTuple):
    """Some lines, and the states of their strip and stage. The strips of a stage are swept at once."""

    first: int
    last: int
    strip_start: int
    strip_end: int
    stage_start: int
    stage_end: int


def pieces_of(aggregation: Aggregation) -> list[LineRange]:
    """All lines, in pieces that are small enough to share out the building of a level evenly."""
    lines = aggregation.lines
    size = int(aggregation.lines[-1])
    even = _cuts(lines, 0, size, thread_count(4 * size) * (1 + size // LARGEST_PIECE))
    pieces = []
    for stage in _stages(aggregation):
        start, end = lines[[stage[0], stage[-1]]].tolist()
        for first, last in itertools.pairwise(stage):
            cuts = [first, *(cut for cut in even if first < cut < last), last]
            strip = int(lines[first]), int(lines[last])
            pieces += [LineRange(*ends, *strip, start, end) for ends in itertools.pairwise(cuts)]
    return pieces


def _stages(aggregation: Aggregation) -> list[list[int]]:
    """The stages in turn, each as the lines that bound its strips. Small ones are joined."""
    stages: list[list[int]] = []
    lines, is_open = aggregation.lines, False
    for start, end in itertools.pairwise([*aggregation.stage_starts.tolist(), int(lines[-1])]):
        count = thread_count(end - start, in_schedule=True)
        cuts = _cuts(lines, start, end, count if count > 1 and _may_cut(aggregation, start, end, count) else 1)
        if count == 1 and is_open:
            cuts[0] = stages.pop()[0]
        stages.append(cuts)
        is_open = count == 1
    return stages


def _cuts(lines: np.ndarray, start: int, end: int, count: int) -> list[int]:
    places = np.array([start + (end - start) * part // count for part in range(count + 1)], lines.dtype)
    return sorted(set(np.searchsorted(lines, places).tolist()))


def _may_cut(aggregation: Aggregation, start: int, end: int, count: int) -> bool:
    """Where jumps pass over lines, a wavefront is better. Else a jump crosses a cut in proportion to its length."""
    ends, flows = aggregation.sampled
    leaves, enters = (start <= ends) & (ends < end)
    sources, targets = np.compress(inside := leaves & enters, ends, axis=1)
    passed = np.searchsorted(aggregation.lines, sources, "right") - np.searchsorted(aggregation.lines, targets, "right")
    crossing = (flows[inside] * np.abs(targets.astype(float) - sources)).sum() / (end - start) * (count - 1)
    through = flows[leaves != enters].sum() / 2 or flows[inside][passed != 0].sum()
    return bool(np.abs(passed).max(initial=0) <= 2 and crossing < MOST_CROSSING * through)
