"""The steps of a multilevel cycle, and the kernel that plays a schedule of them on any number of threads.

A task names its arrays by address, so one call can run a whole cycle over any number of levels. A level is a
record of the addresses in `FIELDS`, which `levels.py` explains. The address 0 stands for a vector of zeros.
"""

import numpy as np

from ctmc_polling.markov.multilevel.smoother import intrinsics
from ctmc_polling.markov.multilevel.smoother.intrinsics import (
    Integers,
    Reals,
    multiply_add,
    pointer,
)
from ctmc_polling.runtime import kernel

FIELDS = (
    "earlier_ptr", "lagged_ptr", "sources", "chances", "lines", "widths", "returns", "pivots", "up", "down",
    "segments", "self_lags", "fed", "read", "lagged", "zero", "batches",
    "feeder_ptr", "feeders", "aggregate", "shares", "balance", "sums",
)  # fmt: skip
(
    EARLIER_PTR, LAGGED_PTR, SOURCES, CHANCES, LINES, WIDTHS, RETURNS, PIVOTS, UP, DOWN,
    SEGMENTS, SELF_LAGS, FED, READ, LAGGED, ZERO, BATCHES,
    FEEDER_PTR, FEEDERS, AGGREGATE, SHARES, BALANCE, SUMS,
) = range(len(FIELDS))  # fmt: skip

# The columns of a segment: rows of one line with equally many jumps from earlier lines, or else whole lines.
# Its first STATE, ENTRY and band entry AT have a LIKE, where the same numbers stand. If it starts a line, the GAP is
# about how far before it its sources end, and else −1. If it ends a two-way line, BACK_TO is that line's start.
FIRST, END, COUNT, IS_FED, BACK_TO, GAP, STATE, ENTRY, AT, LIKE, LIKE_ENTRY, LIKE_AT = range(SEGMENT_COLUMNS := 12)
WHOLE_LINES, MOST_UNROLLED = -1, 5

# The fed states are lagged in batches. Each has a row with its number of jumps per state, or 0 if that varies, and
# the entry where chances like its own begin.
BATCH, MOST_IN_BATCH = 32, 3

# The columns of a task. It may run beside so many of the tasks just before it, and waits for all earlier ones.
LOW, HIGH, BESIDE, STEP, LEVEL, X, FIRST_ARGUMENT, SECOND_ARGUMENT, THIRD_ARGUMENT = range(TASK_COLUMNS := 9)
LAG, SWEEP, RESTRICT, SETTLE, PROLONG, MULTIPLY, TAKE, PUT = range(8)
FINISHED, WAITING, PAUSED = range(3)
FIRST_MARK = 16  # so that the count of tasks begun has a cache line of its own

# A state that can hardly leave its line also lags this share of itself, so that rounding cannot blow up.
SELF_LAG = 1e-8


@kernel(inline=True)
def _lag_batch(count: int, x: Reals, sources: Integers, chances: Reals, lagged: Reals, is_change: bool) -> None:
    for row in range(BATCH):
        total = -lagged[row] if is_change else 0.0
        flow = x[sources[row * count]] * chances[row * count]
        for k in range(1, count):
            flow += x[sources[row * count + k]] * chances[row * count + k]
        lagged[row] = flow + total


@kernel(inner=True)
def _lag(low: int, high: int, level: Integers, x: Reals, is_change: bool) -> None:
    """Keep what a sweep takes from the iterate, or the change in that, which is the residual that a sweep left."""
    fed = pointer(level[FED], np.uint32)
    lagged = pointer(level[LAGGED], np.float64)
    ptr = pointer(level[LAGGED_PTR], np.uint32)
    sources = pointer(level[SOURCES], np.uint32)
    chances = pointer(level[CHANCES], np.float64)
    self_lags = pointer(level[SELF_LAGS], np.uint8)
    for first in range(low, high, BATCH):
        batch = pointer(level[BATCHES] + 8 * (first // BATCH), np.uint32)
        j = np.int64(fed[first])
        e = np.int64(ptr[j])
        own = pointer(level[SOURCES] + 4 * e, np.uint32)
        like = pointer(level[CHANCES] + 8 * batch[1], np.float64)
        out = pointer(level[LAGGED] + 8 * j, np.float64)
        if batch[0] == 1:  # a constant count lets each loop be unrolled
            _lag_batch(1, x, own, like, out, is_change)
        elif batch[0] == 2:
            _lag_batch(2, x, own, like, out, is_change)
        elif batch[0] == MOST_IN_BATCH:
            _lag_batch(MOST_IN_BATCH, x, own, like, out, is_change)
        else:
            for k in range(first, min(first + BATCH, high)):
                j = np.int64(fed[k])
                total = SELF_LAG * x[j] if self_lags[j] else 0.0
                end = np.int64(ptr[j + 1])
                while e < end:  # too short to gain from the unrolling that a for loop gets
                    total += x[sources[e]] * chances[e]
                    e += 1
                lagged[j] = total - lagged[j] if is_change else total


@kernel(inline=True)
def _given(level: Integers, address: int) -> tuple[Reals, int]:
    """A vector, and a mask for its indices."""
    return pointer(address if address else level[ZERO], np.float64), -1 if address else 0


@kernel(inline=True)
def _forward(
    count: int, level: Integers, segment: Integers, x: Reals, lagged_at: int, rhs_at: int, carried: float
) -> float:
    """Forward elimination along a segment. Its numbers come from one like it, which is likely in the cache."""
    first = segment[FIRST]
    like = segment[LIKE]
    at = segment[LIKE_AT]
    sources = pointer(level[SOURCES], np.uint32)
    up = pointer(level[UP], np.float64)
    chances = pointer(level[CHANCES], np.float64)
    pivots = pointer(level[PIVOTS], np.float64)
    lagged, lagged_mask = _given(level, lagged_at)
    rhs, rhs_mask = _given(level, rhs_at)
    e = segment[ENTRY]
    like_e = segment[LIKE_ENTRY]
    onward = 1.0
    for row in range(segment[END] - first):
        j = first + row
        total = lagged[j & lagged_mask] + rhs[j & rhs_mask]
        for k in range(count):
            total = multiply_add(x[sources[e + row * count + k]], chances[like_e + row * count + k], total)
        carried = multiply_add(carried, onward, total)
        onward = up[at + row]
        x[j] = carried * pivots[like + row]
    return carried * onward


@kernel(inline=True)
def _backward(first: int, end: int, x: Reals, down: Reals, shift: int) -> None:
    """Two states at a time, since each step must wait for the last."""
    k = end - 2
    carried = x[end - 1]
    while k > first:
        near = down[k + shift]
        far = down[k + shift - 1]
        both = multiply_add(x[k], far, x[k - 1])
        x[k] = multiply_add(carried, near, x[k])
        x[k - 1] = carried = multiply_add(carried, near * far, both)
        k -= 2
    if k == first:
        x[k] += carried * down[k + shift]


@kernel(inner=True)
def _whole_lines(level: Integers, segment: Integers, x: Reals, lagged_at: int, rhs_at: int) -> None:
    ptr = pointer(level[EARLIER_PTR], np.uint32)
    sources = pointer(level[SOURCES], np.uint32)
    lines = pointer(level[LINES], np.uint32)
    widths = pointer(level[WIDTHS], np.uint8)
    chances = pointer(level[CHANCES] + 8 * (segment[LIKE_ENTRY] - segment[ENTRY]), np.float64)
    pivots = pointer(level[PIVOTS] + 8 * (segment[LIKE] - segment[STATE]), np.float64)
    up = pointer(level[UP], np.float64)
    down = pointer(level[DOWN], np.float64)
    lagged, lagged_mask = _given(level, lagged_at)
    rhs, rhs_mask = _given(level, rhs_at)
    at: int | np.int64 = segment[LIKE_AT]
    e = segment[ENTRY]
    for line in range(segment[FIRST], segment[END]):
        first = np.int64(lines[line])
        end = np.int64(lines[line + 1])
        width = np.int64(widths[line])
        j = first
        carried = 0.0
        base = at - first * width
        while j < end:
            total = lagged[j & lagged_mask] + rhs[j & rhs_mask]
            stop = np.int64(ptr[j + 1])
            while e < stop:
                total += x[sources[e]] * chances[e]
                e += 1
            if width == 1:
                total += carried
                carried = total * up[base + j]
                total *= pivots[j]
            x[j] = total
            j += 1
        if width > 1:
            for k in range(first, end):
                for d in range(min(width, end - 1 - k)):
                    x[k + 1 + d] += x[k] * up[base + k * width + d]
            for k in range(end - 1, first - 1, -1):
                total = x[k] * pivots[k]
                for d in range(min(width, end - 1 - k)):
                    total += x[k + 1 + d] * down[base + k * width + d]
                x[k] = total
        elif pointer(level[RETURNS], np.uint8)[line]:
            _backward(first, end, x, down, base)
        at += (end - first) * width


@kernel(inner=True)
def _sweep(low: int, high: int, level: Integers, x: Reals, lagged: int, fed_rhs: int, other_rhs: int) -> None:
    """Line Gauss-Seidel over some segments. `other_rhs` serves those without a state that is fed."""
    carried = 0.0
    for number in range(low, high):
        segment = pointer(level[SEGMENTS] + 8 * SEGMENT_COLUMNS * number, np.int64)
        count = segment[COUNT]
        old, rhs = (lagged, fed_rhs) if segment[IS_FED] else (0, other_rhs)
        if count == WHOLE_LINES:
            _whole_lines(level, segment, x, old, rhs)
            continue
        if count == 0:  # a constant count lets each loop be unrolled
            carried = _forward(0, level, segment, x, old, rhs, carried)
        elif count == 1:
            carried = _forward(1, level, segment, x, old, rhs, carried)
        elif count == 2:
            carried = _forward(2, level, segment, x, old, rhs, carried)
        elif count == 3:
            carried = _forward(3, level, segment, x, old, rhs, carried)
        elif count == 4:
            carried = _forward(4, level, segment, x, old, rhs, carried)
        else:
            carried = _forward(MOST_UNROLLED, level, segment, x, old, rhs, carried)
        if segment[BACK_TO] >= 0:
            _backward(segment[BACK_TO], segment[END], x, pointer(level[DOWN], np.float64), segment[AT] - segment[FIRST])


@kernel(inner=True)
def _restrict(low: int, high: int, coarse: Integers, out: Reals, residual: Reals) -> float:
    """Sum a finer residual by aggregate. Returns the total."""
    fed = pointer(coarse[FED], np.uint32)
    ptr = pointer(coarse[FEEDER_PTR], np.uint32)
    feeders = pointer(coarse[FEEDERS], np.uint32)
    everything = 0.0
    e = np.int64(ptr[low])
    for k in range(low, high):
        total = 0.0
        end = np.int64(ptr[k + 1])
        while e < end:
            total += residual[feeders[e]]
            e += 1
        out[fed[k]] = total
        everything += total
    return everything


@kernel(inner=True)
def _settle(low: int, high: int, level: Integers, residual: Reals, parts: int) -> None:
    """A residual sums to zero but for the rounding of fast flows, which a slow level would magnify."""
    fed = pointer(level[FED], np.uint32)
    balance = pointer(level[BALANCE], np.float64)
    total = 0.0
    for part in range(parts):
        total += pointer(level[SUMS], np.float64)[part]
    for k in range(low, high):
        residual[fed[k]] -= total * balance[k]


@kernel(inner=True)
def _prolong(low: int, high: int, coarse: Integers, correction: Reals, finer: Integers, x: Reals) -> None:
    read = pointer(finer[READ], np.uint32)
    aggregate = pointer(coarse[AGGREGATE], np.uint32)
    shares = pointer(coarse[SHARES], np.float64)
    for k in range(low, high):
        x[read[k]] += shares[k] * correction[aggregate[k]]


@kernel(inner=True)
def _multiply(size: int, x: Reals, rhs: Reals, matrix: Reals) -> None:
    for j in range(size):
        x[j] = 0.0
    for i in range(size):
        factor = rhs[i]
        for j in range(size):
            x[j] += factor * matrix[i * size + j]


@kernel(inner=True)
def _run(task: Integers) -> None:
    step = task[STEP]
    low = task[LOW]
    high = task[HIGH]
    level = pointer(task[LEVEL], np.int64)
    x = pointer(task[X], np.float64)
    first = task[FIRST_ARGUMENT]
    second = task[SECOND_ARGUMENT]
    third = task[THIRD_ARGUMENT]
    if step == LAG:
        _lag(low, high, level, x, first != 0)
    elif step == SWEEP:
        _sweep(low, high, level, x, first, second, third)
    elif step == RESTRICT:
        pointer(level[SUMS], np.float64)[task[BESIDE]] = _restrict(low, high, level, x, pointer(first, np.float64))
    elif step == SETTLE:
        _settle(low, high, level, x, first)
    elif step == PROLONG:
        _prolong(low, high, level, x, pointer(first, np.int64), pointer(second, np.float64))
    elif step == MULTIPLY:
        _multiply(high, x, pointer(first, np.float64), pointer(second, np.float64))
    else:
        states = pointer(level[second], np.uint32)
        packed = pointer(first, np.float64)
        for k in range(low, high):
            if step == TAKE:
                packed[k] = x[states[k]]
            else:
                x[states[k]] = packed[k]


@kernel
def play(tasks: np.ndarray, marks: np.ndarray, done: int, most_waits: int, most_tasks: int) -> tuple[int, int]:
    """Take up the next task whenever those that it needs are done. Returns why that ended, and `done`: a number
    of first tasks that are known to be done. `marks` counts the tasks begun, and marks each that is done.

    A thread never waits with a task in hand, so any of them may come late, sleep or leave.
    """
    begun = np.int64(marks.ctypes.data)
    waits = 0
    while most_tasks:
        number = intrinsics.atomic_read(begun)
        if number >= len(tasks):
            return FINISHED, done
        task = pointer(np.int64(tasks.ctypes.data) + 8 * TASK_COLUMNS * number, np.int64)
        while done < number - task[BESIDE] and intrinsics.atomic_read(begun + 8 * (FIRST_MARK + done)):
            done += 1
        if done < number - task[BESIDE]:
            waits += 1
            if waits > most_waits:
                return WAITING, done
        elif intrinsics.atomic_replace(begun, number, number + 1):
            _run(task)
            intrinsics.atomic_add(begun + 8 * (FIRST_MARK + number), 1)
            waits = 0
            most_tasks = most_tasks - 1
    return PAUSED, done
