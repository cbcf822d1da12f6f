"""The numba kernels that build and sweep a level. They see only arrays and scalars.

A level holds a jump chain by target: for part p and state j, the entries ptr[p, j]:ptr[p, j + 1] of
`sources` and `chances` are the jumps into j. Indices are unsigned, which spares a wrap-around test.
"""

from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic

from ctmc_polling.markov.runtime import kernel

Array = np.ndarray

# The three parts: jumps from an earlier line, jumps that a sweep takes from the old iterate, and
# jumps inside a line, which it solves exactly.
EARLIER, LAGGED, INSIDE = range(3)

# Each state also lags this share of itself, so a line that is nearly closed cannot blow up rounding.
SELF_LAG = 1e-8
TINY = 1e-200


@intrinsic
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once."""
    return float64(float64, float64, float64), lambda _, builder, __, arguments: builder.fma(*arguments)


@kernel
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum, and what the rounding lost (Knuth)."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


@kernel
def fine_chain(
    first_line: int,
    last_line: int,
    stage_end: int,
    row_ptr: Array,
    columns: Array,
    rates: Array,
    states: Array,
    places: Array,
    lines: Array,
    band: int,
    ptr: Array,
    sources: Array,
    chances: Array,
    widths: Array,
    leaving: Array,
    leaks: Array,
    surplus: Array,
) -> None:
    """Turn the jumps out of one lane of a CSR generator into jumps by target, renumbered.

    With empty `sources` it only counts each row, one place on in `ptr`, and finds widths and leaving rates.
    Else `ptr` must hold the rows' starts there, which the filling moves to their ends. It then also gives each
    state's chance of leaving its line, and by how much its rounded chances sum to more than 1.
    """
    is_filling, lane_end = len(sources) > 0, np.int64(lines[last_line])
    for line in range(first_line, last_line):
        first, end, width = np.int64(lines[line]), np.int64(lines[line + 1]), np.int64(0)
        for source in range(first, end):
            state, total, lost, leak = np.int64(states[source]), -1.0 * is_filling, 0.0, SELF_LAG
            inverse = 1 / leaving[source] if is_filling else 0.0
            for e in range(row_ptr[state], row_ptr[state + 1]):
                target = places[columns[e]]
                distance = abs(np.int64(target) - source)
                if distance == 0:
                    continue
                part = EARLIER if target >= stage_end or end <= target < lane_end else LAGGED
                if first <= target < end and distance <= band:
                    part, width = INSIDE, max(width, distance)
                slot = ptr[part, target + 1]
                ptr[part, target + 1] = slot + 1
                if is_filling:
                    chance = rates[e] * inverse
                    sources[slot], chances[slot] = source, chance
                    leak += chance if part != INSIDE else 0.0
                    total, rounding = _two_sum(total, chance)
                    lost += rounding
                else:
                    total += rates[e]
            if is_filling:
                leaks[source], surplus[source] = leak, total + lost
            else:
                leaving[source] = total
        widths[line] = width


@kernel
def counts_to_starts(ptr: Array) -> int:
    """Each count becomes its row's start, one place on. Returns the number of entries."""
    total = 0
    for part in range(len(ptr)):
        ptr[part, 0] = total
        for j in range(1, ptr.shape[1]):
            ptr[part, j], total = total, total + ptr[part, j]
    return total


@kernel
def coarse_pattern(
    first_line: int,
    last_line: int,
    stage_start: int,
    ptr: Array,
    sources: Array,
    group: Array,
    members: Array,
    member_ptr: Array,
    lines: Array,
    band: int,
    seen: Array,
    coarse_ptr: Array,
    coarse_sources: Array,
    widths: Array,
    slots: Array,
) -> None:
    """The jumps between groups into one lane, counted or filled in as by `fine_chain`. `seen` is scratch.

    The filling tells any `slots` where each fine entry goes. One inside a group goes to a spare slot after the last.
    """
    is_filling, has_slots, lane_start = len(coarse_sources) > 0, len(slots) > 0, np.int64(lines[first_line])
    for line in range(first_line, last_line):
        first, end, width = np.int64(lines[line]), np.int64(lines[line + 1]), np.int64(0)
        for target in range(first, end):
            seen[target, 0] = mark = np.uint32(2 * target + 1 + is_filling)
            seen[target, 1] = len(coarse_sources)
            for member in range(member_ptr[target], member_ptr[target + 1]):
                j = members[member]
                for fine_part in range(3):
                    for e in range(ptr[fine_part, j], ptr[fine_part, j + 1]):
                        source = group[sources[e]]
                        if seen[source, 0] != mark:
                            distance = abs(np.int64(source) - target)
                            part = EARLIER if source < stage_start or lane_start <= source < first else LAGGED
                            if first <= source < end and distance <= band:
                                part, width = INSIDE, max(width, distance)
                            slot = coarse_ptr[part, target + 1]
                            seen[source, 0], seen[source, 1], coarse_ptr[part, target + 1] = mark, slot, slot + 1
                            if is_filling:
                                coarse_sources[slot] = source
                        if has_slots:
                            slots[e] = seen[source, 1]
        widths[line] = width


@kernel
def coarse_flows(
    low: int, high: int, sources: Array, chances: Array, flows: Array, slots: Array, coarse: Array
) -> None:
    """What some fine entries add to the flows between groups."""
    for slot in range(len(coarse)):
        coarse[slot] = 1e-300
    for e in range(np.uint64(low), np.uint64(high)):
        coarse[slots[e]] += flows[sources[e]] * chances[e]


@kernel
def coarse_flows_by_group(
    low: int,
    high: int,
    ptr: Array,
    sources: Array,
    chances: Array,
    flows: Array,
    group: Array,
    members: Array,
    member_ptr: Array,
    coarse_ptr: Array,
    coarse_sources: Array,
    coarse: Array,
    slot_of: Array,
) -> None:
    """The flows into some groups, as `coarse_flows` finds them, but without its table. `slot_of` is scratch."""
    one = np.uint64(1)
    for target in range(np.uint64(low), np.uint64(high)):
        for part in range(3):
            for slot in range(coarse_ptr[part, target], coarse_ptr[part, target + one]):
                slot_of[coarse_sources[slot]], coarse[slot] = slot, 1e-300
        for member in range(member_ptr[target], member_ptr[target + one]):
            j = np.uint64(members[member])
            for part in range(3):
                for e in range(ptr[part, j], ptr[part, j + one]):
                    source = group[sources[e]]
                    if source != target:
                        coarse[slot_of[source]] += flows[sources[e]] * chances[e]


@kernel
def coarse_outflows(ptr: Array, sources: Array, coarse: Array, outflows: Array, leaks: Array) -> None:
    """Add up the rows of `coarse` in its first. Give each group's outflow, and its chance of leaving its line."""
    for share in range(1, len(coarse)):
        for e in range(len(sources)):
            coarse[0, e] += coarse[share, e]
    for source in range(len(leaks)):
        leaks[source] = outflows[source] = 0.0
    for e in range(ptr[INSIDE, 0]):
        leaks[sources[e]] += coarse[0, e]
    for e in range(ptr[INSIDE, 0], ptr[INSIDE, -1]):
        outflows[sources[e]] += coarse[0, e]
    for source in range(len(leaks)):
        outflows[source] += leaks[source]
        leaks[source] = SELF_LAG + leaks[source] / outflows[source]


@kernel
def divide_by(low: int, high: int, values: Array, indices: Array, divisors: Array, out: Array) -> None:
    for e in range(np.uint64(low), np.uint64(high)):
        out[e] = values[e] / divisors[indices[e]]


@kernel
def factor_lines(
    first_line: int,
    last_line: int,
    start: Any,
    ptr: Array,
    sources: Array,
    chances: Array,
    lines: Array,
    widths: Array,
    pivots: Array,
    up: Array,
    down: Array,
) -> None:
    """Banded elimination of some lines, with pivots that are sums. It turns the leaks in `pivots` into their inverses.

    With w the line's width, up[k*w + d − 1] belongs to the jump from k to k + d, and down to its reverse.
    A line's last state has no such entries, and both arrays end with a spare 0.
    """
    for line in range(first_line, last_line):
        first, end, width = np.int64(lines[line]), np.int64(lines[line + 1]), np.int64(widths[line])
        base = start - first * width - 1
        for place in range(start, start + (end - first - 1) * width):
            up[place] = down[place] = 0.0
        start += (end - first - 1) * width
        for j in range(first, end):
            for e in range(ptr[INSIDE, j], ptr[INSIDE, j + 1]):
                i = np.int64(sources[e])
                if i < j:
                    up[base + i * width + j - i] = chances[e]
                else:
                    down[base + j * width + i - j] = chances[e]
        if width == 1:  # the same steps as below, without a trip through memory
            carried = 0.0
            for k in range(first, end - 1):
                leak, here = pivots[np.uint64(k)] + carried, np.uint64(base + k + 1)
                inverse = 1.0 / (leak + up[here])
                carried = down[here] * leak * inverse
                pivots[np.uint64(k)], up[here], down[here] = inverse, up[here] * inverse, down[here] * inverse
            pivots[end - 1] = 1.0 / (pivots[end - 1] + carried)
            continue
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
def lag(low: int, high: int, ptr: Array, sources: Array, chances: Array, x: Array, rhs: Array, out: Array) -> None:
    """out = rhs + what a sweep takes from the old iterate x. An empty rhs stands for zero."""
    starts, ends = ptr[LAGGED, :-1], ptr[LAGGED, 1:]
    has_rhs = len(rhs) > 0
    for j in range(np.uint64(low), np.uint64(high)):
        total = SELF_LAG * x[j] + (rhs[j] if has_rhs else 0.0)
        for e in range(starts[j], ends[j]):
            total += x[sources[e]] * chances[e]
        out[j] = total


@kernel
def sweep(
    first_line: int,
    last_line: int,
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
    for line in range(first_line, last_line):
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
        at -= width


@kernel
def imbalance(
    low: int, high: int, ptr: Array, sources: Array, chances: Array, surplus: Array, x: Array, out: Array
) -> None:
    """Inflow minus outflow, in twice the precision, since a plain residual's noise hides a stiff chain's error."""
    one = np.uint64(1)
    for j in range(np.uint64(low), np.uint64(high)):
        total, lost = -x[j], -x[j] * surplus[j]
        for part in range(3):
            for e in range(ptr[part, j], ptr[part, j + one]):
                flow = x[sources[e]] * chances[e]
                total, rounding = _two_sum(total, flow)
                lost += rounding + _fused(x[sources[e]], chances[e], -flow)
        out[j] = total + lost


@kernel
def restrict_residual(
    low: int,
    high: int,
    ptr: Array,
    sources: Array,
    chances: Array,
    x: Array,
    rhs: Array,
    lagged: Array,
    group: Array,
    out: Array,
) -> float:
    """Sum by group the residual that a sweep left, which is the change in what it lags. Returns the total."""
    for coarse in range(len(out)):
        out[coarse] = 0.0
    starts, ends = ptr[LAGGED, :-1], ptr[LAGGED, 1:]
    has_rhs = len(rhs) > 0
    for j in range(np.uint64(low), np.uint64(high)):
        total = SELF_LAG * x[j] + ((rhs[j] if has_rhs else 0.0) - lagged[j])
        for e in range(starts[j], ends[j]):
            total += x[sources[e]] * chances[e]
        out[group[j]] += total
    return total_of(0, len(out), out)


@kernel
def gather(shares: Array, balance: Array, total: float) -> None:
    """The first row becomes the sum of all, less `total` times `balance`."""
    for share in range(1, len(shares)):
        for j in range(len(balance)):
            shares[0, j] += shares[share, j]
    for j in range(len(balance)):
        shares[0, j] -= total * balance[j]


@kernel
def prolong(low: int, high: int, x: Array, shares: Array, group: Array, correction: Array) -> None:
    for j in range(np.uint64(low), np.uint64(high)):
        x[j] += shares[j] * correction[group[j]]


@kernel
def rescale(low: int, high: int, x: Array, factor: float) -> None:
    """Keep a positive iterate clear of underflow and overflow."""
    for j in range(np.uint64(low), np.uint64(high)):
        x[j] = max(abs(x[j]) * factor, TINY)


@kernel(reorder_sums=True)
def total_of(low: int, high: int, x: Array) -> float:
    total = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        total += x[j]
    return total


@kernel(reorder_sums=True)
def total_time(low: int, high: int, flows: Array, leaving: Array) -> float:
    total = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        total += flows[j] / leaving[j]
    return total


@kernel
def spread_times(low: int, high: int, flows: Array, leaving: Array, states: Array, factor: float, times: Array) -> None:
    for j in range(np.uint64(low), np.uint64(high)):
        flows[j] *= factor
        times[states[j]] = flows[j] / leaving[j]


@kernel
def norm_scale(
    low: int, high: int, flows: Array, leaving: Array, states: Array, importance: Array, least: float, scale: Array
) -> None:
    """The factors that turn changes of flow into terms of the error norm."""
    for j in range(np.uint64(low), np.uint64(high)):
        scale[j] = np.sqrt(importance[states[j]] / (leaving[j] * max(flows[j], least * leaving[j])))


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
    one, stop = np.uint64(1), np.uint64(len(up) - 1)
    earlier = ptr[EARLIER]
    for j in range(len(h)):
        h[j] = lagged[j]
    for line in range(len(widths) - 1, -1, -1):
        first, end, width = np.uint64(lines[line]), np.uint64(lines[line + 1]), np.uint64(widths[line])
        start = stop - (end - first - one) * width
        for j in range(first, end):
            for d in range(min(width, end - one - j)):
                h[j + one + d] += h[j] * down[start + (j - first) * width + d]
        for back in range(one, end - first + one):
            k = end - back
            total = h[k] * inverse_pivots[k]
            for d in range(min(width, back - one)):
                total += h[k + one + d] * up[stop - (back - one) * width + d]
            h[k] = total
            for e in range(earlier[k], earlier[k + one]):
                h[sources[e]] += chances[e] * total
        stop = start
