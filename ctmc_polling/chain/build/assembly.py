"""The kernel that turns rule tables into the rows of a sparse matrix.

From each state it follows every rule through the vanishing modes, depth first, until it meets a mode that has states.
A loop head ends a search and starts one of its own, and the loops between heads are summed exactly.

The next states mostly differ in the last register alone. For as many as no test can tell apart, the horizon, the row
is the same but one column on, so it is copied.
"""

from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.runtime import kernel

Array = np.ndarray

DONE, OUT_OF_ROOM, ENDLESS_LOOP = range(3)

# The columns of Tables.rules.
TARGET, IF_FULL, ADMITS, TEST_LEFT, TEST_RIGHT, TEST_MOST, SET, SET_FROM, SET_OFFSET, IS_EACH = range(10)

MOST_HEADS = 2000  # loop heads in one row; summing their loops takes the cube of that
LEAST_WEIGHT = 1e-290  # of a path that is followed; a smaller one would soon be subnormal
FULL = -1  # in place of the end of a row that has found no room


class AssemblyRules(NamedTuple):
    """The first rule of a path counts with its entry in `rates`, and later ones with `chances`."""

    starts: Array
    table: Array
    rates: Array
    chances: Array
    keeps: Array
    is_loop_head: Array


class Diagrams(NamedTuple):
    """The rankings of all modes. A mode's root is its first base, its first rank and its first edge."""

    roots: Array
    level_starts: Array
    level_registers: Array
    edges: Array


class RowBuffers(NamedTuple):
    """What is written. `owners` tells which head's search made each entry, and is empty without loops."""

    lengths: Array
    columns: Array
    values: Array
    owners: Array


class Workspace(NamedTuple):
    """A row of `now`, `stack` or `heads` is the registers and then the mode."""

    now: Array
    stack: Array
    stack_weights: Array
    pmf: Array
    heads: Array
    links: Array  # between heads
    exits: Array  # from each head to states
    # The source state's own path through its diagram. A neighbour in the same mode shares most of it.
    level_of: Array
    bases: Array
    ranks: Array

    @classmethod
    def of(cls, width: int, room: int, has_loops: bool) -> "Workspace":
        heads = min(room, MOST_HEADS) if has_loops else 1
        return cls(
            np.zeros(width + 1, np.int64),
            np.empty((room, width + 1), np.int64),
            np.empty(room),
            np.empty(room),
            np.empty((heads, width + 1), np.int64),
            np.empty((heads, heads)),
            np.empty(heads),
            *np.zeros((3, width), np.int64),
        )


class _SourceState(NamedTuple):
    """The state whose row is being written."""

    number: int
    mode: int
    moving: int  # the register in which the next states differ
    room: int  # what the region's total leaves
    as_generator: bool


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
        if horizon > 0 and modes[row] == mode and has_room and _is_next(states, row, moving):
            _copy_row(rows, start, end)
            rows.lengths[row] = end - start
            start, end = end, 2 * end - start
            horizon -= 1
            continue
        start = end
        if end + 1 >= len(rows.columns):
            return OUT_OF_ROOM, row
        if as_generator:
            end = _write(rows, end, first + row, 0.0, 0)
        if modes[row] != mode:
            mode = modes[row]
            moving = _enter_mode(diagrams, work, mode)
        room = _enter_state(states, row, mode, region, diagrams, work)
        source = _SourceState(first + row, mode, moving, room, as_generator)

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
            if not _sum_loops(work.links, work.exits, head_count):
                return ENDLESS_LOOP, row
            for entry in range(start + as_generator, end):
                rows.values[entry] *= work.links[0, rows.owners[entry]]
        end = _sort_row(rows, start, end)
        if as_generator:
            _fill_diagonal(rows, start, end, source.number)
        rows.lengths[row] = end - start
    return DONE, len(modes)


@kernel(inline=True, borrows=True)
def _search(
    source: _SourceState,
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
            rank, last = _rank(diagrams, mode, now)
            end = _write(rows, end, rank, weight, owner)
            horizon *= last == source.moving
            work.exits[owner] += weight
        elif rules.is_loop_head[mode] and not is_start:
            head = _find_head(work, mode, head_count)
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
    source: _SourceState,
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
        slack, horizon = _guard(table, rule, now, source.moving, horizon)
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
        keep = rules.keeps[rule]
        if register >= 0 and source.moving in (register, origin) and (register != origin or keep < 1):
            horizon = 0
        value = now[np.uint64(origin)] + offset
        draws = value + 1 if keep < 1 else 1

        if is_source and target == source.mode and draws == 1 and (register < 0 or queue >= 0):
            if register < 0 and source.as_generator:
                continue
            if end == len(rows.columns):
                return -1, weight, top, FULL, horizon
            rank = source.number if register < 0 else _neighbour(source, register, value, diagrams, work)
            end = _write(rows, end, rank, share, 0)
            continue
        is_only_way = (
            table[rule, TEST_LEFT] != table[rule, TEST_RIGHT] or rules.starts[mode + 1] - rules.starts[mode] == 1
        )
        if is_only_way and draws == 1 and not is_source:
            if register >= 0:
                now[register] = value
            return target, weight * share, top, end, horizon
        if top + draws > len(work.stack):
            return -1, weight, top, FULL, horizon
        top = _push(work, top, target, weight * share, register, value, draws, keep)
    return -1, weight, top, end, horizon


@kernel(inline=True, borrows=True)
def _guard(table: Array, rule: int, now: Array, moving: int, horizon: int) -> tuple[int, int]:
    """By how much a rule's test holds, which is negative if it fails, and the horizon up to which that stays so."""
    left = table[rule, TEST_LEFT]
    right = table[rule, TEST_RIGHT]
    slack = table[rule, TEST_MOST]
    if left != right:
        slack -= now[np.uint64(left)] - now[np.uint64(right)]
        if moving == (left if slack >= 0 else right):
            horizon = min(horizon, slack if slack >= 0 else -1 - slack)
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


# Ranking


@kernel(inline=True, borrows=True)
def _enter_mode(diagrams: Diagrams, work: Workspace, mode: int) -> int:
    """Note the level of each register, and return the last register."""
    lowest = diagrams.level_starts[mode]
    last = diagrams.level_starts[mode + 1] - 1
    for level in range(lowest, last + 1):
        work.level_of[diagrams.level_registers[level]] = level - lowest
    return np.int64(diagrams.level_registers[last])  # type: ignore[return-value]


@kernel(inline=True, borrows=True)
def _enter_state(states: Array, row: int, mode: int, region: Region, diagrams: Diagrams, work: Workspace) -> int:
    """Make a state the first head, and trace its path. Returns what it leaves of the region's total."""
    width = states.shape[1]
    for register in range(width):
        work.heads[0, register] = states[row, register]
    work.heads[0, width] = mode
    lowest = diagrams.level_starts[mode]
    work.bases[0] = diagrams.roots[mode, 0]
    for level in range(diagrams.level_starts[mode + 1] - 1 - lowest):
        edge = np.uint64(work.bases[level] + states[row, diagrams.level_registers[lowest + level]])
        work.bases[level + 1] = diagrams.roots[mode, 2] + diagrams.edges[edge, 0]
        work.ranks[level] = diagrams.edges[edge, 1]
    room = region.total
    for queue in range(len(region.caps)):
        room -= region.weights[queue] * states[row, queue]
    return room


@kernel(inline=True, borrows=True)
def _rank(diagrams: Diagrams, mode: int, now: Array) -> tuple[int, int]:
    """The number of a state, and its mode's last register."""
    base = diagrams.roots[mode, 0]
    rank = diagrams.roots[mode, 1]
    last = diagrams.level_starts[mode + 1] - 1
    for level in range(diagrams.level_starts[mode], last):
        edge = np.uint64(base + now[diagrams.level_registers[level]])
        base = diagrams.roots[mode, 2] + diagrams.edges[edge, 0]
        rank += diagrams.edges[edge, 1]
    return rank + now[diagrams.level_registers[last]], np.int64(diagrams.level_registers[last])  # type: ignore[return-value]


@kernel(inline=True, borrows=True)
def _neighbour(source: _SourceState, register: int, value: int, diagrams: Diagrams, work: Workspace) -> int:
    """The number of the source with one register changed. Only the part of its path that differs is walked."""
    lowest = diagrams.level_starts[source.mode]
    depth = diagrams.level_starts[source.mode + 1] - 1 - lowest
    level = work.level_of[register]
    step = value - work.now[register]
    base = work.bases[level]
    rank = source.number
    while level < depth and (step or base != work.bases[level]):
        edge = np.uint64(base + work.now[diagrams.level_registers[lowest + level]] + step)
        base = diagrams.roots[source.mode, 2] + diagrams.edges[edge, 0]
        rank += diagrams.edges[edge, 1] - work.ranks[level]
        level += 1
        step = 0
    return rank + step


# Loops that take no time


@kernel(inline=True, borrows=True)
def _find_head(work: Workspace, mode: int, head_count: int) -> int:
    """The number of the head at `now`, which is added if it is new and there is room."""
    now = work.now
    now[len(now) - 1] = mode
    for head in range(1, head_count):
        is_same = True
        for register in range(len(now)):
            is_same &= work.heads[head, register] == now[register]
        if is_same:
            return head
    if head_count < len(work.heads):
        for register in range(len(now)):
            work.heads[head_count, register] = now[register]
        for other in range(head_count + 1):
            work.links[head_count, other] = work.links[other, head_count] = 0.0
    return head_count


@kernel(inner=True, borrows=True)
def _sum_loops(links: Array, exits: Array, count: int) -> bool:
    """Turn row 0 of `links` into the mean number of passes through each loop head. False if endless."""
    for k in range(1, count):
        pivot = exits[k]
        for j in range(k + 1, count):
            pivot += links[k, j]
        if pivot == 0:
            return False
        for i in range(count):
            if i == 0 or i > k:
                links[i, k] /= pivot
                exits[i] += links[i, k] * exits[k]
                for j in range(k + 1, count):
                    links[i, j] += links[i, k] * links[k, j]
    for k in range(count - 2, 0, -1):
        for i in range(k + 1, count):
            links[0, k] += links[0, i] * links[i, k]
    links[0, 0] = 1.0
    return True


# Rows


@kernel(inline=True, borrows=True)
def _write(rows: RowBuffers, end: int, column: int, value: float, owner: int) -> int:
    rows.columns[end] = column
    rows.values[end] = value
    if len(rows.owners):
        rows.owners[end] = owner
    return end + 1


@kernel(inline=True, borrows=True)
def _is_next(states: Array, row: int, moving: int) -> bool:
    difference = 0
    for register in range(states.shape[1]):
        difference |= states[row, register] - states[row - 1, register] - (register == moving)
    return difference == 0


@kernel(inline=True, borrows=True)
def _copy_row(rows: RowBuffers, start: int, end: int) -> None:
    old = np.uint64(start)
    length = np.uint64(end - start)
    while old < np.uint64(end):  # too short to gain from the unrolling that a for loop gets
        rows.columns[old + length] = rows.columns[old] + 1
        rows.values[old + length] = rows.values[old]
        old += np.uint64(1)


@kernel(inline=True, borrows=True)
def _sort_row(rows: RowBuffers, start: int, unsorted_end: int) -> int:
    """By insertion. Entries of one column are added up."""
    columns = rows.columns
    values = rows.values
    end = start
    for entry in range(start, unsorted_end):
        column = columns[entry]
        value = values[entry]
        place = end
        while place > start and columns[place - 1] > column:
            place -= 1
        if place > start and columns[place - 1] == column:
            values[place - 1] += value
            continue
        for later in range(end, place, -1):
            columns[later] = columns[later - 1]
            values[later] = values[later - 1]
        columns[place] = column
        values[place] = value
        end += 1
    return end


@kernel(inline=True, borrows=True)
def _fill_diagonal(rows: RowBuffers, start: int, end: int, state: int) -> None:
    leaving = 0.0
    diagonal = start
    for entry in range(start, end):
        if rows.columns[entry] == state:
            diagonal = entry
        else:
            leaving += rows.values[entry]
    rows.values[diagonal] = -leaving
