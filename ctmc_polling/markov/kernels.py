"""The numba kernels that build and sweep a level. They see only arrays and scalars.

A level holds a jump chain by target: for part p and state j, the entries ptr[p, j]:ptr[p, j + 1] of
`sources` and `chances` are the jumps into j. Indices are unsigned, which spares a wrap-around test.
"""

import numpy as np

from ctmc_polling.markov.runtime import kernel

Array = np.ndarray

# The three parts: jumps from an earlier line, jumps that a sweep takes from the old iterate, and
# jumps inside a line, which it solves exactly.
EARLIER, LAGGED, INSIDE = range(3)

# Each state also lags this share of itself, so a line that is nearly closed cannot blow up rounding.
SELF_LAG = 1e-8
TINY = 1e-200


@kernel
def fine_chain(
    row_ptr: Array, columns: Array, rates: Array, states: Array, places: Array, lines: Array, band: int
) -> tuple[Array, Array, Array, Array, Array]:
    """A CSR generator as a jump chain by target, renumbered; each line's bandwidth; the leaving rates."""
    size = len(states)
    ptr, widths = np.zeros((3, size + 1), np.uint32), np.zeros(len(lines) - 1, np.int64)
    leaving = np.zeros(size)
    sources, chances = np.empty(0, np.uint32), np.empty(0)
    for is_filling in range(2):
        for line in range(len(widths)):
            first, end = np.int64(lines[line]), np.int64(lines[line + 1])
            for source in range(first, end):
                state = np.int64(states[source])
                for e in range(row_ptr[state], row_ptr[state + 1]):
                    target = places[columns[e]]
                    distance = abs(np.int64(target) - source)
                    if distance == 0:
                        continue
                    part = EARLIER if target >= end else LAGGED
                    if first <= target < end and distance <= band:
                        part, widths[line] = INSIDE, max(widths[line], distance)
                    slot = ptr[part, target + 1]
                    ptr[part, target + 1] = slot + 1
                    if is_filling:
                        sources[slot], chances[slot] = source, rates[e] / leaving[source]
                    else:
                        leaving[source] += rates[e]
        if not is_filling:
            # Each count becomes its row's start, one place on, and the filling moves it to the row's end.
            total = 0
            for part in range(3):
                ptr[part, 0] = total
                for j in range(1, size + 1):
                    ptr[part, j], total = total, total + ptr[part, j]
            sources, chances = np.empty(total, np.uint32), np.empty(total)
    return ptr, sources, chances, widths, leaving


@kernel
def coarse_pattern(
    ptr: Array, sources: Array, group: Array, members: Array, member_ptr: Array, lines: Array, band: int
) -> tuple[Array, Array, Array, Array]:
    """The pattern of the chain between groups, each line's bandwidth, and where each fine entry goes.

    An entry inside a group goes to a spare slot after the last.
    """
    size = len(member_ptr) - 1
    coarse_ptr = np.zeros((3, size + 1), np.uint32)
    slots = np.empty(len(sources), np.uint32)
    found = np.empty(len(sources), np.uint32)
    parts = np.empty(len(sources), np.uint8)
    seen_at = np.zeros(size, np.uint32)  # one past where each source was last listed
    widths = np.zeros(len(lines) - 1, np.int64)
    count = 0
    for line in range(len(lines) - 1):
        first, end = np.int64(lines[line]), np.int64(lines[line + 1])
        for target in range(first, end):
            row_start = count
            for member in range(member_ptr[target], member_ptr[target + 1]):
                j = members[member]
                for fine_part in range(len(ptr)):
                    for e in range(ptr[fine_part, j], ptr[fine_part, j + 1]):
                        source = group[sources[e]]
                        distance = abs(np.int64(source) - target)
                        if distance == 0:
                            slots[e] = 0
                            continue
                        if seen_at[source] <= row_start:
                            part = EARLIER if source < first else LAGGED
                            if first <= source < end and distance <= band:
                                part, widths[line] = INSIDE, max(widths[line], distance)
                            found[count], parts[count] = source, part
                            coarse_ptr[part, target + 1] += 1
                            count += 1
                            seen_at[source] = count
                        slots[e] = seen_at[source]
    cursor = np.zeros(3, np.int64)
    total = 0
    for part in range(3):
        coarse_ptr[part, 0] = cursor[part] = total
        for target in range(size):
            total += coarse_ptr[part, target + 1]
            coarse_ptr[part, target + 1] = total
    coarse_sources = np.empty(count, np.uint32)
    for e in range(count):
        slot = cursor[parts[e]]
        coarse_sources[slot], found[e] = found[e], slot
        cursor[parts[e]] += 1
    for e in range(len(slots)):
        slots[e] = found[slots[e] - 1] if slots[e] else count
    return coarse_ptr, coarse_sources, widths, slots


@kernel
def coarse_chances(
    sources: Array, chances: Array, flows: Array, slots: Array, coarse_sources: Array, size: int
) -> tuple[Array, Array]:
    """The jump chain between groups when the fine states send out `flows`, and each group's outflow."""
    coarse = np.zeros(len(coarse_sources) + 1)
    for e in range(len(sources)):
        coarse[slots[e]] += flows[sources[e]] * chances[e]
    outflows = np.zeros(size)
    for e in range(len(coarse_sources)):
        coarse[e] = max(coarse[e], 1e-300)
        outflows[coarse_sources[e]] += coarse[e]
    for e in range(len(coarse_sources)):
        coarse[e] /= outflows[coarse_sources[e]]
    return coarse[:-1], outflows


@kernel
def factor_lines(
    ptr: Array,
    sources: Array,
    chances: Array,
    lines: Array,
    widths: Array,
    pivots: Array,
    up: Array,
    down: Array,
) -> None:
    """Banded elimination of every line, with pivots that are sums. It leaves their inverses.

    With w the line's width, up[k*w + d − 1] belongs to the jump from k to k + d, and down to its reverse.
    """
    for j in range(len(pivots)):
        pivots[j] = SELF_LAG
    for e in range(ptr[INSIDE, 0]):
        pivots[sources[e]] += chances[e]
    start = 0
    for line in range(len(widths)):
        first, end, width = np.int64(lines[line]), np.int64(lines[line + 1]), widths[line]
        base = start - first * width - 1
        for at in range(start, start + (end - first) * width):
            up[at] = down[at] = 0.0
        start += (end - first) * width
        for j in range(first, end):
            for e in range(ptr[INSIDE, j], ptr[INSIDE, j + 1]):
                i = np.int64(sources[e])
                if i < j:
                    up[base + i * width + j - i] = chances[e]
                else:
                    down[base + j * width + i - j] = chances[e]
        for k in range(first, end):
            at, reach = base + k * width, min(width, end - 1 - k)
            leak = pivot = pivots[k]
            for d in range(1, reach + 1):
                pivot += up[at + d]
            pivots[k] = inverse = 1.0 / pivot
            for d in range(1, reach + 1):
                down[at + d] = into = down[at + d] * inverse
                if into != 0:
                    pivots[k + d] += into * leak
                    for onward in range(1, d):
                        down[at + onward * width + d - onward] += into * up[at + onward]
                    for onward in range(d + 1, reach + 1):
                        up[at + d * width + onward - d] += into * up[at + onward]
            for d in range(1, reach + 1):
                up[at + d] *= inverse


@kernel
def lag(ptr: Array, sources: Array, chances: Array, x: Array, rhs: Array, out: Array) -> None:
    """out = rhs + what a sweep takes from the old iterate x. An empty rhs stands for zero."""
    starts, ends = ptr[LAGGED, :-1], ptr[LAGGED, 1:]
    has_rhs = len(rhs) > 0
    for j in range(len(x)):
        total = SELF_LAG * x[j] + (rhs[j] if has_rhs else 0.0)
        for e in range(starts[j], ends[j]):
            total += x[sources[e]] * chances[e]
        out[j] = total


@kernel
def sweep(
    band_start: int,
    ptr: Array,
    sources: Array,
    chances: Array,
    lines: Array,
    widths: Array,
    inverse_pivots: Array,
    up: Array,
    down: Array,
    lagged: Array,
    x: Array,
) -> None:
    """One line Gauss-Seidel sweep over some lines, which writes x given the output of `lag`."""
    one, at = np.uint64(1), np.uint64(band_start)
    earlier = ptr[EARLIER]
    for line in range(len(widths)):
        first, end, width = np.uint64(lines[line]), np.uint64(lines[line + 1]), np.uint64(widths[line])
        carried = 0.0
        for j in range(first, end):
            total = lagged[j]
            for e in range(earlier[j], earlier[j + one]):
                total += x[sources[e]] * chances[e]
            if width == 1:
                total += carried
                carried = total * up[at]
                at += one
            x[j] = total if width else total * inverse_pivots[j]
        if width == 1:
            carried = 0.0
            for back in range(one, end - first + one):
                k = end - back
                x[k] = carried = x[k] * inverse_pivots[k] + carried * down[at - back]
        elif width:
            for j in range(first, end):
                for d in range(min(width, end - one - j)):
                    x[j + one + d] += x[j] * up[at + d]
                at += width
            for back in range(one, end - first + one):
                k = end - back
                total = x[k] * inverse_pivots[k]
                for d in range(min(width, back - one)):
                    total += x[k + one + d] * down[at - back * width + d]
                x[k] = total


@kernel
def blocks_read(ptr: Array, sources: Array, block_of: Array, count: int) -> Array:
    """reads[a, b]: whether sweeping block a needs the new values of block b."""
    reads = np.zeros((count, count), np.bool_)
    for j in range(len(block_of)):
        for e in range(ptr[EARLIER, j], ptr[EARLIER, j + 1]):
            reads[block_of[j], block_of[sources[e]]] = True
    return reads


@kernel
def restrict_residual(
    ptr: Array, sources: Array, chances: Array, x: Array, rhs: Array, lagged: Array, group: Array, out: Array
) -> None:
    """Sum by group the residual that a sweep left, which is the change in what it lags."""
    for coarse in range(len(out)):
        out[coarse] = 0.0
    starts, ends = ptr[LAGGED, :-1], ptr[LAGGED, 1:]
    has_rhs = len(rhs) > 0
    for j in range(len(x)):
        total = SELF_LAG * x[j] + ((rhs[j] if has_rhs else 0.0) - lagged[j])
        for e in range(starts[j], ends[j]):
            total += x[sources[e]] * chances[e]
        out[group[j]] += total


@kernel
def prolong(x: Array, shares: Array, group: Array, correction: Array) -> None:
    for j in range(len(x)):
        x[j] += shares[j] * correction[group[j]]


@kernel
def lag_adjoint(ptr: Array, sources: Array, chances: Array, h: Array, rhs: Array, out: Array) -> None:
    """The transpose of `lag`."""
    starts, ends = ptr[LAGGED, :-1], ptr[LAGGED, 1:]
    has_rhs = len(rhs) > 0
    for j in range(len(h)):
        out[j] = SELF_LAG * h[j] + (rhs[j] if has_rhs else 0.0)
    for j in range(len(h)):
        for e in range(starts[j], ends[j]):
            out[sources[e]] += chances[e] * h[j]


@kernel
def sweep_adjoint(
    ptr: Array,
    sources: Array,
    chances: Array,
    lines: Array,
    widths: Array,
    inverse_pivots: Array,
    up: Array,
    down: Array,
    lagged: Array,
    h: Array,
) -> None:
    """The transpose of `sweep`: the lines in reverse, each passing its values back to its sources."""
    one, stop = np.uint64(1), np.uint64(len(up))
    earlier = ptr[EARLIER]
    for j in range(len(h)):
        h[j] = lagged[j]
    for line in range(len(widths) - 1, -1, -1):
        first, end, width = np.uint64(lines[line]), np.uint64(lines[line + 1]), np.uint64(widths[line])
        start = stop - (end - first) * width
        for j in range(first, end):
            for d in range(min(width, end - one - j)):
                h[j + one + d] += h[j] * down[start + (j - first) * width + d]
        for back in range(one, end - first + one):
            k = end - back
            total = h[k] * inverse_pivots[k]
            for d in range(min(width, back - one)):
                total += h[k + one + d] * up[stop - back * width + d]
            h[k] = total
            for e in range(earlier[k], earlier[k + one]):
                h[sources[e]] += chances[e] * total
        stop = start
