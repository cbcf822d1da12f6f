"""The numba kernels that build a level and update its operator. They see only arrays and scalars.

A level holds a jump chain by target: for part p and state j, the entries ptr[p, j]:ptr[p, j + 1] of
`sources` and `chances` are the jumps into j. Indices are unsigned, which spares a wrap-around test.
"""

import numpy as np

from ctmc_polling.markov.intrinsics import fused, two_sum
from ctmc_polling.markov.multilevel.smoother.intrinsics import prefetch
from ctmc_polling.markov.multilevel.smoother.steps import SELF_LAG
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

# The three parts: jumps from an earlier line, jumps that a sweep takes from the old iterate, and
# jumps inside a line, which it solves exactly.
EARLIER, LAGGED, INSIDE = range(3)

LEAST_KILLING = 1e-100
SPARE = 8  # slots for the flows inside aggregates. With only one, each addition would wait for the last.
CACHED = 2048  # states whose flows stay in the cache from one part to the next


@kernel
def fine_chain(
    first_line: int,
    last_line: int,
    strip_end: int,
    stage_end: int,
    row_ptr: Array,
    columns: Array,
    rates: Array,
    states: Array,
    places: Array,
    lines: Array,
    band: int,
    cursors: Array,
    sources: Array,
    chances: Array,
    widths: Array,
    leaving: Array,
    killing_rates: Array,
    surplus: Array,
) -> None:
    """Turn the jumps out of some lines of a CSR generator into jumps by target, renumbered.

    With empty `sources` it only counts each row, one place on in `cursors`, and finds the widths. Else `cursors`
    must hold where these lines' jumps go in each row, and the filling moves them on. It then also gives each state's
    leaving rate, its chance of leaving its line, and by how much its rounded chances sum to more than 1.
    """
    is_filling = len(sources) > 0
    one = np.uint64(1)
    last = np.uint64(len(states) - 1)
    flat = cursors.reshape(-1)[1:]
    stride = np.uint64(cursors.shape[1])
    for line in range(first_line, last_line):
        first = np.uint64(lines[line])
        end = np.uint64(lines[line + 1])
        width = np.int64(1)
        for source in range(first, end):
            prefetch(row_ptr, states[min(source + np.uint64(16), last)])
            ahead = row_ptr[states[min(source + np.uint64(8), last)]]
            prefetch(columns, ahead)
            state = np.uint64(states[source])
            total = -1.0
            lost = 0.0
            killing = 0.0
            inverse = 0.0
            start = np.uint64(row_ptr[state])
            stop = np.uint64(row_ptr[state + one])
            if is_filling:
                prefetch(rates, ahead)
                entry, rate = start, 0.0
                while entry < stop:
                    rate += rates[entry] if columns[entry] != state else 0.0
                    entry += one
                leaving[source], inverse = rate, 1 / rate
            for e in range(start, stop):
                if columns[e] == state:
                    continue
                target = np.uint64(places[columns[e]])
                distance = abs(np.int64(target) - np.int64(source))
                if first <= target < end and distance <= band:
                    part = INSIDE
                    width = max(width, distance)
                else:
                    part = EARLIER if target >= np.uint64(stage_end) or end <= target < np.uint64(strip_end) else LAGGED
                place = np.uint64(part) * stride + target
                slot = flat[place]
                flat[place] = slot + 1
                if is_filling:
                    chance = rates[e] * inverse
                    sources[slot], chances[slot] = source, chance
                    killing += chance if part != INSIDE else 0.0
                    total, rounding = two_sum(total, chance)
                    lost += rounding
            if is_filling:
                killing_rates[source], surplus[source] = killing, total + lost
        widths[line] = width


@kernel
def counts_to_starts(low: int, high: int, total: np.uint32, counts: Array, others: Array) -> None:
    """Each count becomes its row's start. `others` holds the counts of other threads, whose entries come first."""
    for j in range(np.uint64(low), np.uint64(high)):
        other = np.uint64(0)
        while other < np.uint64(len(others)):
            others[other, j], total = total, total + others[other, j]
            other += np.uint64(1)
        counts[j], total = total, total + counts[j]


@kernel
def list_marked(low: int, high: int, count: int, marks: Array, listed: Array) -> None:
    for j in range(np.uint64(low), np.uint64(high)):
        if marks[j]:
            listed[np.uint64(count)] = j
            count += 1


@kernel
def mark(states: Array, marks: Array) -> None:
    for k in range(len(states)):
        marks[states[k]] = True


@kernel
def sort_by_aggregate(
    states: Array, aggregates: Array, used: Array, cursors: Array, ptr: Array, ordered: Array
) -> None:
    """List the states by their aggregates, which are among those `used`. `cursors` is scratch, all zeros."""
    for k in range(len(aggregates)):
        cursors[aggregates[k]] += 1
    ptr[0] = total = 0
    for k in range(len(used)):
        cursors[used[k]], total = total, total + cursors[used[k]]
        ptr[k + 1] = total
    for k in range(len(aggregates)):
        ordered[cursors[aggregates[k]]] = states[k]
        cursors[aggregates[k]] += 1


@kernel
def coarse_pattern(
    first_line: int,
    last_line: int,
    strip_start: int,
    stage_start: int,
    count: int,
    ptr: Array,
    sources: Array,
    aggregate: Array,
    members: Array,
    member_ptr: Array,
    lines: Array,
    band: int,
    counts: Array,
    widths: Array,
    slots: Array,
    seen: Array,
    found: Array,
    parts: Array,
) -> int:
    """Append the coarse jumps into some lines to the `count` in `found` and `parts`. Give the new count.

    It counts each row, one place on, and tells any `slots` which of them each fine entry joins. One inside an aggregate
    joins one of the first few, which are spare. `seen` is scratch.
    """
    has_slots = len(slots) > 0
    one = np.uint64(1)
    last = len(members) - 1
    for line in range(first_line, last_line):
        first = np.int64(lines[line])
        end = np.int64(lines[line + 1])
        width = np.int64(1)
        for target in range(first, end):
            row_start = count
            earlier = 0
            inside = 0
            for member in range(member_ptr[target], member_ptr[target + 1]):
                j = members[member]
                near = members[min(member + 6, last)]
                far = members[min(member + 12, last)]
                for fine_part in range(3):
                    prefetch(ptr, fine_part * ptr.shape[1] + far)
                    prefetch(sources, ptr[fine_part, near])
                    if has_slots:
                        prefetch(slots, ptr[fine_part, near])
                    e = np.uint64(ptr[fine_part, j])
                    stop = np.uint64(ptr[fine_part, np.uint64(j) + one])
                    while e < stop:
                        source = aggregate[sources[e]]
                        slot: np.int64 | int = np.int64(seen[source])
                        if source == target:
                            slot = target % SPARE
                        elif slot < row_start:
                            distance = abs(np.int64(source) - target)
                            part = EARLIER if source < stage_start or strip_start <= source < first else LAGGED
                            if first <= source < end and distance <= band:
                                part = INSIDE
                                width = max(width, distance)
                            found[np.uint64(count)], parts[np.uint64(count)], seen[source] = source, part, count
                            earlier = earlier + (part == EARLIER)
                            inside = inside + (part == INSIDE)
                            slot = count
                            count = count + 1
                        if has_slots:
                            slots[e] = slot
                        e += one
            counts[EARLIER, target + 1], counts[INSIDE, target + 1] = earlier, inside
            counts[LAGGED, target + 1] = count - row_start - earlier - inside
        widths[line] = width
    return count


@kernel
def place_jumps(
    cursors: Array, found: Array, parts: Array, coarse_sources: Array, runs: Array, ptr: Array, slots: Array
) -> None:
    """Move the jumps of `coarse_pattern` to their parts, from `cursors` on, and let the slots of `runs` follow.

    The spare entries of `found` must hold their slots already.
    """
    for k in range(np.uint64(SPARE), np.uint64(len(found))):
        slot = cursors[parts[k]]
        coarse_sources[slot], found[k], cursors[parts[k]] = found[k], slot, slot + 1
    for part in range(3):
        for run in range(len(runs)):
            for e in range(np.uint64(ptr[part, runs[run, 0]]), np.uint64(ptr[part, runs[run, 1]])):
                slots[e] = found[slots[e]]


@kernel
def coarse_flows(
    low: int,
    high: int,
    runs: Array,
    ptr: Array,
    sources: Array,
    chances: Array,
    flows: Array,
    slots: Array,
    coarse_ptr: Array,
    coarse: Array,
) -> None:
    """The flows into some aggregates. Each row of `runs` bounds some successive members of theirs."""
    for part in range(3):
        for slot in range(np.uint64(coarse_ptr[part, low]), np.uint64(coarse_ptr[part, high])):
            coarse[slot] = 1e-300
    for run in range(len(runs)):
        for first in range(runs[run, 0], runs[run, 1], CACHED):
            for part in range(3):
                for e in range(np.uint64(ptr[part, first]), np.uint64(ptr[part, min(first + CACHED, runs[run, 1])])):
                    coarse[slots[e]] += flows[sources[e]] * chances[e]


@kernel
def coarse_flows_by_aggregate(
    low: int,
    high: int,
    ptr: Array,
    sources: Array,
    chances: Array,
    flows: Array,
    aggregate: Array,
    members: Array,
    member_ptr: Array,
    coarse_ptr: Array,
    coarse_sources: Array,
    coarse: Array,
    slot_of: Array,
) -> None:
    """The flows into some aggregates, as `coarse_flows` finds them, but without its table. `slot_of` is scratch."""
    one = np.uint64(1)
    for target in range(np.uint64(low), np.uint64(high)):
        for part in range(3):
            for slot in range(coarse_ptr[part, target], coarse_ptr[part, target + one]):
                slot_of[coarse_sources[slot]] = slot
                coarse[slot] = 1e-300
        for member in range(member_ptr[target], member_ptr[target + one]):
            j = np.uint64(members[member])
            for part in range(3):
                for e in range(ptr[part, j], ptr[part, j + one]):
                    source = aggregate[sources[e]]
                    if source != target:
                        coarse[slot_of[source]] += flows[sources[e]] * chances[e]


@kernel
def by_source(low: int, high: int, sources: Array, flows: Array, totals: Array) -> None:
    for source in range(len(totals)):
        totals[source] = 0.0
    for e in range(np.uint64(low), np.uint64(high)):
        totals[sources[e]] += flows[e]


@kernel
def add_killing_rates(low: int, high: int, outflows: Array, killing_rates: Array) -> None:
    """Add the flows that leave a line to those that stay in it, and turn them into their share."""
    for j in range(np.uint64(low), np.uint64(high)):
        outflows[j] += killing_rates[j]
        killing_rates[j] /= outflows[j]


@kernel
def factor_lines(
    first_line: int,
    last_line: int,
    start: np.int64,
    ptr: Array,
    sources: Array,
    chances: Array,
    lines: Array,
    widths: Array,
    returns: Array,
    self_lags: Array,
    pivots: Array,
    up: Array,
    down: Array,
) -> None:
    """Banded elimination of some lines, with pivots that are sums. `pivots` comes with the killing rates.

    With w the line's width, up[k*w + d − 1] belongs to the jump from k to k + d, and down to its reverse.
    """
    one = np.uint64(1)
    inside = ptr[INSIDE]
    for line in range(first_line, last_line):
        first = np.int64(lines[line])
        end = np.int64(lines[line + 1])
        width = np.int64(widths[line])
        base = start - first * width - 1
        start = start + (end - first) * width
        if width == 1:  # the same steps as below, without a trip through memory
            e = np.uint64(inside[first + 1])
            carried = 0.0
            fall = chances[inside[first]] if inside[first] < e else 0.0
            for k in range(np.uint64(first), np.uint64(end)):
                killing = pivots[k] + (SELF_LAG if self_lags[k] else LEAST_KILLING) + carried
                rise = next_fall = 0.0
                stop = np.uint64(inside[min(k + one + one, np.uint64(end))])
                while e < stop:  # the jumps into the next state
                    rise, next_fall = (chances[e], next_fall) if sources[e] == k else (rise, chances[e])
                    e += one
                here = np.uint64(base + 1 + np.int64(k))
                inverse = 1.0 / (killing + rise)
                pivots[k], up[here] = inverse, rise * inverse
                if returns[line]:
                    down[here], carried, fall = fall * inverse, fall * killing * inverse, next_fall
            continue
        for place in range(start - (end - first) * width, start):
            up[place] = down[place] = 0.0
        for j in range(first, end):
            pivots[j] += SELF_LAG if self_lags[j] else LEAST_KILLING
            for entry in range(inside[j], inside[j + 1]):
                i = np.int64(sources[entry])
                if i < j:
                    up[base + i * width + j - i] = chances[entry]
                else:
                    down[base + j * width + i - j] = chances[entry]
        for k in range(first, end):
            at = base + k * width
            reach = min(width, end - 1 - k)
            killing = pivot = pivots[k]
            for d in range(1, reach + 1):
                pivot += up[at + d]
            pivots[k] = inverse = 1.0 / pivot
            for d in range(1, reach + 1):
                down[at + d] = into = down[at + d] * inverse
                if into != 0:
                    pivots[k + d] += into * killing
                    for onward in range(1, d):
                        down[at + onward * width + d - onward] += into * up[at + onward]
                    for onward in range(d + 1, reach + 1):
                        up[at + d * width + onward - d] += into * up[at + onward]
            for d in range(1, reach + 1):
                up[at + d] *= inverse


@kernel
def imbalance(
    low: int, high: int, ptr: Array, sources: Array, chances: Array, surplus: Array, x: Array, out: Array
) -> None:
    """Inflow minus outflow, in twice the precision, since a plain residual's noise hides a stiff chain's error."""
    one = np.uint64(1)
    for j in range(np.uint64(low), np.uint64(high)):
        total = -x[j]
        lost = -x[j] * surplus[j]
        for part in range(3):
            e = np.uint64(ptr[part, j])
            stop = np.uint64(ptr[part, j + one])
            while e < stop:
                flow = x[sources[e]] * chances[e]
                total, rounding = two_sum(total, flow)
                lost += rounding + fused(x[sources[e]], chances[e], -flow)
                e += one
        out[j] = total + lost
