"""The kernel that turns rule tables into the rows of a sparse matrix.

From each state it follows every rule through the vanishing modes, depth first, until it meets a mode that has states.
A loop head ends a search and starts one of its own, and the loops between heads are summed exactly.

The next states mostly differ in the last register alone. For as many as no test can tell apart, the horizon, the row
is the same but one column on, so it is copied.
"""

from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.numbering import Diagrams, enter_mode, enter_state, neighbour, rank_of
from ctmc_polling.chain.build.rows import RowBuffers, copy_row, fill_diagonal, is_next, sort_row, write_entry
from ctmc_polling.chain.build.workspace import SourceState, Workspace, find_head, sum_loops
from ctmc_polling.runtime import kernel

Array = np.ndarray

DONE, OUT_OF_ROOM, ENDLESS_LOOP = range(3)

# The columns of Tables.rules.
TARGET, IF_FULL, ADMITS, TEST_LEFT, TEST_RIGHT, TEST_MOST, TEST_SUM = range(7)
SET, SET_FROM, SET_OFFSET, SET_LESS, IS_EACH, IS_ONLY_WAY = range(7, 13)

LEAST_WEIGHT = 1e-290  # of a path that is followed; a smaller one would soon be subnormal
FULL = -1  # in place of the end of a row that has found no room


class AssemblyRules(NamedTuple):
    """The first rule of a path counts with its entry in `rates`, and later ones with `chances`."""

    starts: Array
    table: Array
    sums: Array
    rates: Array
    chances: Array
    keeps: Array
    is_loop_head: Array


@kernel(borrows=True)
def assemble_rows(
    first: int,
    modes: Array,
    states: Array,
    rules: AssemblyRules,
    region: Region,
    diagrams: Diagrams,
    as_generator: bool,
    work: Workspace,
    rows: RowBuffers,
) -> tuple[int, int]:
    """Write the rows of the states from number `first` on. Returns a status and how many were written."""
    mode = -1
    moving = start = end = horizon = 0
    for row in range(len(modes)):
        has_room = 2 * end - start <= len(rows.columns)
        if horizon > 0 and modes[row] == mode and has_room and is_next(states, row, moving):
            copy_row(rows, start, end)
            rows.lengths[row] = end - start
            start, end = end, 2 * end - start
            horizon -= 1
            continue
        start = end
        if end + 1 >= len(rows.columns):
            return OUT_OF_ROOM, row
        if as_generator:
            end = write_entry(rows, end, first + row, 0.0, 0)
        if modes[row] != mode:
            mode = modes[row]
            moving = enter_mode(diagrams, work, mode)
        room = enter_state(states, row, mode, region, diagrams, work)
        source = SourceState(first + row, mode, moving, room, as_generator)

        horizon = len(modes)
        owner = 0
        head_count = 1
        while owner < head_count:
            end, horizon, head_count = _search(
                source, owner, head_count, end, horizon, rules, region, diagrams, work, rows
            )
            if end == FULL:
                return OUT_OF_ROOM, row
            owner += 1
        if head_count > 1:
            if not sum_loops(work.links, work.exits, head_count):
                return ENDLESS_LOOP, row
            for entry in range(start + as_generator, end):
                rows.values[entry] *= work.links[0, rows.owners[entry]]
        end = sort_row(rows, start, end)
        if as_generator:
            fill_diagonal(rows, start, end, source.number)
        rows.lengths[row] = end - start
    return DONE, len(modes)


@kernel(inline=True, borrows=True)
def _search(
    source: SourceState,
    owner: int,
    head_count: int,
    end: int,
    horizon: int,
    rules: AssemblyRules,
    region: Region,
    diagrams: Diagrams,
    work: Workspace,
    rows: RowBuffers,
) -> tuple[int, int, int]:
    """Follow all paths from one head, of which the first is the source. Returns `end`, `horizon` and `head_count`."""
    now = work.now
    width = len(now) - 1
    for register in range(width):
        now[register] = work.heads[owner, register]
    mode = work.heads[owner, width]
    weight = 1.0
    top = 0
    is_start = True
    work.exits[owner] = 0.0
    while True:
        onward = -1
        if mode < len(diagrams.roots) and not is_start:
            if end == len(rows.columns):
                return FULL, horizon, head_count
            rank, last = rank_of(diagrams, mode, now)
            end = write_entry(rows, end, rank, weight, owner)
            horizon *= last == source.moving
            work.exits[owner] += weight
        elif rules.is_loop_head[mode] and not is_start:
            head = find_head(work, mode, head_count)
            if head == len(work.heads):
                return FULL, horizon, head_count
            head_count = max(head_count, head + 1)
            work.links[owner, head] += weight
        else:
            onward, weight, top, end, horizon = _fire(
                source, mode, weight, top, end, horizon, rules, region, diagrams, work, rows
            )
            if end == FULL:
                return FULL, horizon, head_count
        is_start = False
        if onward >= 0:
            mode = onward
            continue
        if top == 0:
            return end, horizon, head_count
        top -= 1
        for register in range(width):
            now[register] = work.stack[top, register]
        mode = work.stack[top, width]
        weight = work.stack_weights[top]


@kernel(inline=True, borrows=True)
def _fire(
    source: SourceState,
    mode: int,
    weight: float,
    top: int,
    end: int,
    horizon: int,
    rules: AssemblyRules,
    region: Region,
    diagrams: Diagrams,
    work: Workspace,
    rows: RowBuffers,
) -> tuple[int, float, int, int, int]:
    """Apply each rule of a mode. Returns the mode that surely follows, or −1, and `weight`, `top`, `end`, `horizon`."""
    now = work.now
    table = rules.table
    is_source = mode < len(diagrams.roots)
    for backwards in range(1 - rules.starts[mode + 1], 1 - rules.starts[mode]):  # so that columns mostly ascend
        rule = np.uint64(-backwards)
        share = rules.rates[rule] if is_source else rules.chances[rule]
        slack, horizon = _guard(table, rules.sums, rule, now, source.moving, horizon)
        if share == 0 or slack < 0:
            continue
        if table[rule, IS_EACH]:
            share *= slack + 1
            horizon *= source.moving != table[rule, TEST_LEFT] and source.moving != table[rule, TEST_RIGHT]
        offset = table[rule, SET_OFFSET]
        target = table[rule, TARGET]
        register = table[rule, SET]
        queue = table[rule, ADMITS]
        if queue >= 0:
            room = source.room if is_source else _room(now, region)
            offset, horizon = _admit(source.moving, queue, offset, room, now, region, horizon)
            if offset == 0:
                target = table[rule, IF_FULL]
                register = -1
        origin = table[rule, SET_FROM]
        less = table[rule, SET_LESS]
        keep = rules.keeps[rule]
        if register >= 0 and source.moving in (register, origin) and (register != origin or keep < 1):
            horizon = 0
        horizon *= source.moving != less
        value = now[np.uint64(origin)] + offset - now[np.uint64(less)]
        draws = value + 1 if keep < 1 else 1

        if is_source and target == source.mode and draws == 1 and (register < 0 or queue >= 0):
            if register < 0 and source.as_generator:
                continue
            if end == len(rows.columns):
                return -1, weight, top, FULL, horizon
            rank = source.number if register < 0 else neighbour(source, register, value, diagrams, work)
            end = write_entry(rows, end, rank, share, 0)
            continue
        if table[rule, IS_ONLY_WAY] and draws == 1 and not is_source:
            if register >= 0:
                now[register] = value
            return target, weight * share, top, end, horizon
        if top + draws > len(work.stack):
            return -1, weight, top, FULL, horizon
        top = _push(work, top, target, weight * share, register, value, draws, keep)
    return -1, weight, top, end, horizon


@kernel(inline=True, borrows=True)
def _guard(table: Array, sums: Array, rule: int, now: Array, moving: int, horizon: int) -> tuple[int, int]:
    """By how much a rule's test holds, which is negative if it fails, and the horizon up to which that stays so."""
    left = table[rule, TEST_LEFT]
    right = table[rule, TEST_RIGHT]
    slack = table[rule, TEST_MOST]
    if left != right:
        slack -= now[np.uint64(left)] - now[np.uint64(right)]
        if moving == (left if slack >= 0 else right):
            horizon = min(horizon, slack if slack >= 0 else -1 - slack)
    elif table[rule, TEST_SUM] >= 0:
        which = np.uint64(table[rule, TEST_SUM])
        for register in range(sums.shape[1]):
            slack -= sums[which, register] * now[register]
        step = sums[which, moving] if slack >= 0 else -sums[which, moving]
        if step > 0:
            horizon = min(horizon, (slack if slack >= 0 else -1 - slack) // step)
    return slack, horizon


@kernel(inline=True, borrows=True)
def _room(now: Array, region: Region) -> int:
    room = region.total
    for queue in range(len(region.caps)):
        room -= region.weights[queue] * now[queue]
    return room


@kernel(inline=True, borrows=True)
def _admit(moving: int, queue: int, count: int, room: int, now: Array, region: Region, horizon: int) -> tuple[int, int]:
    """How many of those who come find room, and the horizon up to which that stays so."""
    own = region.caps[queue] - count - now[queue]
    weight = region.weights[queue]
    rest = room - count * weight
    if own < 0 or rest < 0:
        admitted = 0 if count == 1 else min(own + count, room // weight if weight else count)
        return admitted, horizon * (admitted == 0)
    if horizon:
        horizon = min(horizon, own) if queue == moving else horizon
        step = region.weights[moving]
        horizon = rest // step if rest < horizon * step else horizon
    return count, horizon


@kernel(inline=True, borrows=True)
def _push(
    work: Workspace, top: int, target: int, weight: float, register: int, value: int, draws: int, keep: float
) -> int:
    """Stack a rule's outcomes: one, or one for each count that binomial thinning can leave of `value`."""
    width = len(work.now) - 1
    work.pmf[0] = 1.0
    if draws > 1:
        _binomial(value, keep, work.pmf)
    for dropped in range(draws):
        work.stack_weights[top] = weight * work.pmf[draws - 1 - dropped]
        for other in range(width):
            work.stack[top, other] = work.now[other]
        work.stack[top, width] = target
        if register >= 0:
            work.stack[top, register] = value - dropped
        top += abs(work.stack_weights[top]) > LEAST_WEIGHT
    return top


@kernel(inner=True, borrows=True)
def _binomial(trials: int, chance: float, pmf: Array) -> None:
    """Outwards from the most likely value, so that only terms that are negligible can underflow."""
    peak = min(int((trials + 1) * chance), trials)
    pmf[peak] = total = 1.0
    for k in range(peak, trials):
        pmf[k + 1] = pmf[k] * (trials - k) / (k + 1) * chance / (1 - chance)
        total += pmf[k + 1]
    for k in range(peak, 0, -1):
        pmf[k - 1] = pmf[k] * k / (trials - k + 1) * (1 - chance) / chance
        total += pmf[k - 1]
    for k in range(trials + 1):
        pmf[k] /= total
