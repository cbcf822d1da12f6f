"""An order in which several threads can sweep one stage, and still get just what one would.

With three or more axes, the first lines of a plane do not wait for the last lines of the plane before. So each plane
is cut into columns, and the planes are bundled into rows. A tile waits only for those above it and to its left.
"""

import numpy as np

from ctmc_polling.markov.multilevel.smoother.segments import LEAST_GAP
from ctmc_polling.markov.multilevel.smoother.steps import ENTRY, GAP, STATE
from ctmc_polling.runtime import kernel

TILE = 6000  # states. Smaller tiles would spend their time in moving data between cores.
FEWEST_ROWS, MOST_ROWS, MOST_PLANES = 6, 48, 512
LEAST_GAIN = 1.3  # of unlimited threads over one


def wavefront(segments: np.ndarray, end: int, sources: np.ndarray, threads: int) -> np.ndarray:
    """Sort a stage's segments by tile. Returns their ranges, as `schedule.tasks` takes them.

    The stage's last state is `end` − 1, and `sources` ends with its last jump.
    """
    size = end - int(segments[0, STATE])
    columns = 2 * threads
    rows = min(max(size // (columns * TILE), FEWEST_ROWS * threads), MOST_ROWS)
    least_gap = max(LEAST_GAP, 1 << (size // MOST_PLANES).bit_length() >> 1)
    tiles, sizes = _tiles(segments, end, sources, least_gap, rows, columns)
    finishes = np.zeros((rows + 1, columns + 1))
    for row, column in np.ndindex(rows, columns):
        finishes[row + 1, column + 1] = max(finishes[row, column + 1], finishes[row + 1, column]) + sizes[row, column]
    if size < LEAST_GAIN * finishes[-1, -1]:
        return np.array([[0, len(segments), 0]])
    used = np.flatnonzero(sizes)
    used = used[np.argsort((finishes[1:, 1:] - sizes).ravel()[used], kind="stable")]
    places = np.full((rows + 1, columns + 1), -1)
    places[1 + used // columns, 1 + used % columns] = np.arange(len(used))
    latest = np.maximum.accumulate(np.maximum.accumulate(places, axis=0), axis=1)
    needed = np.maximum(latest[:-1, 1:], latest[1:, :-1]).ravel()[used]
    keys = places[1:, 1:].astype(np.int16).ravel()[tiles]
    segments[:] = np.take(segments, np.argsort(keys, kind="stable"), axis=0)
    ends = np.append(0, np.cumsum(np.bincount(keys)))
    return np.column_stack([ends[:-1], ends[1:], np.arange(len(used)) - 1 - needed])


@kernel
def _tiles(
    segments: np.ndarray, end: int, sources: np.ndarray, least_gap: int, rows: int, columns: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's tile, and each tile's number of states.

    A line is never to the left of its sources, so a plane is cut further right if larger ones follow.
    """
    count = len(segments)
    first = segments[0, STATE]
    one = np.uint64(1)
    tiles = np.empty(count, np.int64)
    sizes = np.zeros((rows, columns), np.int64)
    known = np.zeros(end - first + 1, np.uint8)  # each state's column, after one for all earlier stages
    widths, plane_end, widest = np.zeros(count, np.int64), end, 1  # as which each plane is cut, at its first segment
    for segment in range(count - 1, -1, -1):
        if segment == 0 or segments[segment, GAP] >= least_gap:
            width = plane_end - segments[segment, STATE]
            # At either end, many small planes may have been taken for one.
            is_doubtful = (segment == 0 or plane_end == end) and 8 * width < end - first
            widest = max(widest, 0 if is_doubtful else width)
            widths[segment] = width * (columns if segment == 0 else 1) if is_doubtful else (2 * width + widest) // 3
            plane_end -= width
    line = plane_start = width = 0
    while line < count:
        after = line + 1
        start = segments[line, STATE]
        while after < count and segments[after, GAP] < 0:
            after += 1
        if widths[line]:
            plane_start = start
            width = widths[line]
        stop = segments[after, STATE] if after < count else end
        column = np.uint8(columns * (start - plane_start) // width)
        span = np.uint64(end - first)
        for e in range(segments[line, ENTRY], segments[after, ENTRY] if after < count else len(sources)):
            place = np.uint64(sources[np.uint64(e)] - first)  # an earlier stage wraps round
            column = max(column, known[place + one if place < span else np.uint64(0)])
        row = rows * (start - first) // (end - first)
        for state in range(start - first, stop - first):
            known[np.uint64(state) + one] = column
        for segment in range(line, after):
            tiles[segment] = row * columns + column
        sizes[row, column] += stop - start
        line = after
    return tiles, sizes
