"""Cut a level's lines into segments, over which a sweep has no branch and reads few numbers from memory."""

import numpy as np

from ctmc_polling.markov.multilevel.smoother.kernels import EARLIER, INSIDE, LAGGED
from ctmc_polling.markov.multilevel.smoother.steps import (
    AT,
    BACK_TO,
    BATCH,
    COUNT,
    END,
    ENTRY,
    FIRST,
    GAP,
    IS_FED,
    LIKE,
    LIKE_AT,
    LIKE_ENTRY,
    MOST_IN_BATCH,
    MOST_UNROLLED,
    STATE,
    WHOLE_LINES,
)
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

LEAST_LENGTH = 4  # of a line's segments on average, or it is swept whole
NEARLY_CLOSED = 1e-5  # a state with less chance than this of leaving its line lags a share of itself
LONGEST_JOINT = 128  # states, up to which whole lines are joined in a segment
LEAST_GAP = 256  # a line whose sources end this far before it starts a new segment, where a thread can begin
TEMPLATES = 2039


@kernel(inner=True)
def _begin(segments: Array, k: int, gap: int, state: int, entry: int, at: int) -> None:
    segments[k, GAP], segments[k, BACK_TO] = gap, -1
    segments[k, STATE] = segments[k, LIKE] = state
    segments[k, ENTRY] = segments[k, LIKE_ENTRY] = entry
    segments[k, AT] = segments[k, LIKE_AT] = at


@kernel
def cut_lines(
    first_line: int,
    last_line: int,
    at: int,
    ptr: Array,
    sources: Array,
    lines: Array,
    widths: Array,
    killing_rates: Array,
    is_fed: Array,
    self_lags: Array,
    returns: Array,
    segments: Array,
) -> int:
    """Write the segments of some lines, and count them. It also marks the states that are fed or lag themselves,
    and the lines in which some jump runs backwards."""
    one = np.uint64(1)
    count = 0
    earlier = ptr[EARLIER]
    lagged = ptr[LAGGED]
    inside = ptr[INSIDE]
    for line in range(first_line, last_line):
        first = np.uint64(lines[line])
        end = np.uint64(lines[line + 1])
        changes = 0
        before = -1
        most = 0
        any_fed = False
        goes_back = False
        for j in range(first, end):
            self_lags[j] = killing_rates[j] < NEARLY_CLOSED
            is_fed[j] |= self_lags[j] | (lagged[j + one] > lagged[j])
            jumps = np.int64(earlier[j + one] - earlier[j])
            stop = np.uint64(inside[j + one])
            changes = changes + (2 * jumps + is_fed[j] != before)
            before = 2 * jumps + is_fed[j]
            most = max(most, int(jumps))
            any_fed = any_fed | is_fed[j]
            goes_back |= stop > inside[j] and (stop > inside[j] + one or sources[stop - one] > j)
        returns[line], gap = goes_back, np.int64(first)
        for row in (first, (first + end) >> one, end - one):
            for e in range(earlier[row], earlier[row + one]):
                gap = min(gap, np.int64(first) - sources[e])
        if widths[line] > 1 or most > MOST_UNROLLED or np.int64(end - first) < LEAST_LENGTH * changes:
            is_open = count > 0 and segments[count - 1, COUNT] == WHOLE_LINES and segments[count - 1, IS_FED] == any_fed
            if not (is_open and gap < LEAST_GAP and np.int64(end) - segments[count - 1, STATE] <= LONGEST_JOINT):
                segments[count, FIRST], segments[count, COUNT], segments[count, IS_FED] = line, WHOLE_LINES, any_fed
                _begin(segments, count, gap, np.int64(first), earlier[first], at)
                count += 1
            segments[count - 1, END] = line + 1
        else:
            before = -1
            for j in range(first, end):
                jumps = np.int64(earlier[j + one] - earlier[j])
                if 2 * jumps + is_fed[j] != before:
                    segments[count, FIRST], segments[count, COUNT], segments[count, IS_FED] = j, jumps, is_fed[j]
                    _begin(
                        segments, count, gap if j == first else -1, np.int64(j), earlier[j], at + np.int64(j - first)
                    )
                    count = count + 1
                    before = 2 * jumps + is_fed[j]
                segments[count - 1, END] = j + one
            segments[count - 1, BACK_TO] = np.int64(first) if goes_back else -1
        at += np.int64(end - first) * widths[line]
    return count


@kernel(inner=True)
def _equal(bits: Array, first: int, second: int, count: int) -> bool:
    differ = np.uint64(0)
    for k in range(count):
        differ |= bits[np.uint64(first + k)] ^ bits[np.uint64(second + k)]
    return differ == 0


@kernel
def find_batches(low: int, high: int, fed: Array, ptr: Array, self_lags: Array, chances: Array, batches: Array) -> None:
    """Describe some batches of the fed states. If the bits of `chances` are given, equal ones are shared."""
    one = np.uint64(1)
    like = np.int64(0)
    like_count = np.int64(0)
    for number in range(low, high):
        first = np.uint64(fed[number * BATCH])
        last = min(number * BATCH + BATCH, len(fed)) - 1
        count = np.int64(ptr[first + one] - ptr[first])
        entry = np.int64(ptr[first])
        is_even = last % BATCH == BATCH - 1 and fed[last] - np.int64(first) == BATCH - 1 and count <= MOST_IN_BATCH
        for j in range(first, first + np.uint64(BATCH * is_even)):
            is_even &= (np.int64(ptr[j + one] - ptr[j]) == count) & ~self_lags[j]
        if is_even and not (len(chances) > 0 and count == like_count and _equal(chances, entry, like, BATCH * count)):
            like, like_count = entry, count
        batches[number, 0], batches[number, 1] = count * is_even, like


@kernel
def share_numbers(
    segments: Array, ptr: Array, lines: Array, widths: Array, chances: Array, pivots: Array, up: Array, down: Array
) -> None:
    """Point each segment at an earlier one with the very same numbers. These come as their bits."""
    templates = np.full((TEMPLATES, 4), -1)  # a segment, and its numbers of states, entries and band entries
    for k in range(len(segments)):
        first = segments[k, STATE]
        entry = segments[k, ENTRY]
        at = segments[k, AT]
        size = band = segments[k, END] - first
        is_whole = segments[k, COUNT] == WHOLE_LINES
        if is_whole:
            size = lines[segments[k, END]] - first
            band = 0
            for line in range(segments[k, FIRST], segments[k, END]):
                band += np.int64(lines[line + 1] - lines[line]) * widths[line]
        entries = ptr[EARLIER, first + size] - entry
        key = np.uint64(size * 1009 + entries)
        for bits in (pivots[first], up[at], chances[entry + entries // 2] if entries else up[at]):
            key = key * np.uint64(1000003) + bits
        slot = key % np.uint64(TEMPLATES)
        other = templates[slot, 0]
        if (
            (templates[slot, 1], templates[slot, 2], templates[slot, 3]) == (size, entries, band)
            and _equal(pivots, first, segments[other, STATE], size)
            and _equal(up, at, segments[other, AT], band)
            and _equal(down, at, segments[other, AT], band * is_whole)
            and _equal(chances, entry, segments[other, ENTRY], entries)
        ):
            for column in (LIKE, LIKE_ENTRY, LIKE_AT):
                segments[k, column] = segments[other, column]
        else:
            templates[slot, 0], templates[slot, 1], templates[slot, 2], templates[slot, 3] = k, size, entries, band
