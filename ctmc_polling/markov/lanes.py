"""Where a sweep can be cut, so that several threads run it at once."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.markov.coarsening import Grouping
from ctmc_polling.markov.team import shares

MOST_CROSSING = 0.03  # of the flow through a stage. Lagging more than this costs more cycles than a thread saves.
MOST_PIECES = 4


class Lane(NamedTuple):
    """Lines that one thread sweeps, within the states of one stage. Jumps between a stage's lanes are lagged."""

    first: int
    last: int
    stage_start: int
    stage_end: int


def lanes_of(grouping: Grouping) -> list[list[Lane]]:
    """The stages in turn, each as its lanes. Those that are not cut are joined."""
    lines, stages = grouping.lines, []  # type: ignore[var-annotated]
    for ends in itertools.pairwise([*grouping.stage_starts.tolist(), int(lines[-1])]):
        for cuts in _pieces(grouping, *ends):
            if len(cuts) == 2 and stages and len(stages[-1]) == 1:
                cuts[0] = stages.pop()[0].first
            start, end = int(lines[cuts[0]]), int(lines[cuts[-1]])
            stages.append([Lane(first, last, start, end) for first, last in itertools.pairwise(cuts)])
    return stages


def _cuts(lines: np.ndarray, start: int, end: int, count: int) -> list[int]:
    return np.unique(np.searchsorted(lines, np.linspace(start, end, count + 1).astype(lines.dtype))).tolist()


def _pieces(grouping: Grouping, start: int, end: int) -> Iterator[list[int]]:
    """A stage whose slowest axis has few values, as a small counter has, is first split along that axis."""
    for count in range(1, MOST_PIECES + 1):
        if shares((end - start) // count) == 1:
            break
        pieces = list(itertools.pairwise(grouping.lines[_cuts(grouping.lines, start, end, count)].tolist()))
        if all(_may_cut(grouping, *piece) for piece in pieces):
            yield from (_cuts(grouping.lines, low, high, shares(high - low)) for low, high in pieces)
            return
    yield _cuts(grouping.lines, start, end, 1)


def _may_cut(grouping: Grouping, start: int, end: int) -> bool:
    """A jump crosses a cut with a chance that is in proportion to its length."""
    (sources, targets), flows = grouping.sampled
    leaves, enters = ((start <= places) & (places < end) for places in (sources, targets))
    lengths = np.abs(targets.astype(float) - sources) / (end - start)
    crossing = (flows * lengths)[leaves & enters].sum() * (shares(end - start) - 1)
    return bool(crossing < MOST_CROSSING * flows[leaves != enters].sum() / 2)
