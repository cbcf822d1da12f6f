"""The one kernel that turns rule tables into the rows of a sparse matrix."""

import numpy as np

from ctmc_polling.markov.runtime import kernel

Array = np.ndarray

DONE, OUT_OF_ROOM, ENDLESS_LOOP = range(3)

# The columns of Tables.rules.
TARGET, IF_FULL, ADMITS, TEST_LEFT, TEST_RIGHT, TEST_MOST, SET, SET_FROM, SET_OFFSET = range(9)


@kernel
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


@kernel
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


@kernel
def assemble_rows(
    first: int,
    kinds: Array,
    states: Array,
    rule_ptr: Array,
    rules: Array,
    rates: Array,
    chances: Array,
    keeps: Array,
    is_loop_head: Array,
    caps: Array,
    weights: Array,
    total: int,
    roots: Array,
    level_ptr: Array,
    level_registers: Array,
    edges: Array,
    as_generator: bool,
    room: int,
    lengths: Array,
    columns: Array,
    values: Array,
    owners: Array,
) -> tuple[int, int]:
    """Write the rows of the states from number `first` on. Returns a status and how many were written.

    From each state it follows every rule through the instant modes, depth first, until it meets a
    mode that has states. The first rule counts with its entry in `rates`, later ones with `chances`.
    A loop head ends a search and starts one of its own, and the loops between heads are summed exactly.

    The next states mostly differ in the last register alone. For as many as no test can tell apart, the
    `horizon`, the row is the same but one column on, so it is copied.
    """
    width, with_states = states.shape[1], len(roots)
    now = np.zeros(width + 1, np.int64)
    stack, stack_weights = np.empty((room, width + 1), np.int64), np.empty(room)
    most_heads = min(room, 2000) if is_loop_head.any() else 1
    heads, exits = np.empty((most_heads, width + 1), np.int64), np.empty(most_heads)
    links = np.empty((most_heads, most_heads))
    pmf, has_loops = np.empty(room), len(owners) > 0
    level_of, bases, ranks = np.zeros(width, np.int64), np.empty(width, np.int64), np.empty(width, np.int64)
    end, kind, lowest, own_last, moving, start, horizon = 0, -1, 0, 0, 0, 0, 0
    for row in range(len(kinds)):
        if horizon > 0 and kinds[row] == kind and 2 * end - start <= len(columns):
            differ = 0
            for r in range(width):
                differ |= states[row, r] - states[row - 1, r] - (r == moving)
            if differ == 0:
                old, stop, length = np.uint64(start), np.uint64(end), np.uint64(end - start)
                while old < stop:
                    columns[old + length], values[old + length] = columns[old] + 1, values[old]
                    old += np.uint64(1)
                lengths[row], start, end, horizon = end - start, end, 2 * end - start, horizon - 1
                continue
        start, used, horizon = end, 0, len(kinds)
        for r in range(width):
            heads[0, r] = states[row, r]
        heads[0, width] = kinds[row]
        for queue in range(len(caps)):
            used += weights[queue] * states[row, queue]
        if end + 1 >= len(columns):
            return OUT_OF_ROOM, row
        if as_generator:
            columns[end], values[end] = first + row, 0.0
            end += 1

        # The state's own path through its diagram. A neighbour in the same mode shares most of it.
        if kinds[row] != kind:
            kind = kinds[row]
            lowest, own_last = level_ptr[kind], level_ptr[kind + 1] - 1
            moving = int(np.int64(level_registers[own_last]))
            for level in range(lowest, own_last + 1):
                level_of[level_registers[level]] = level - lowest
        bases[0] = roots[kind, 0]
        for level in range(own_last - lowest):
            edge = np.uint64(bases[level] + states[row, level_registers[lowest + level]])
            bases[level + 1], ranks[level] = roots[kind, 2] + edges[edge, 0], edges[edge, 1]

        owner, head_count = 0, 1
        while owner < head_count:
            for r in range(width):
                now[r] = heads[owner, r]
            mode, weight, top, at_start = heads[owner, width], 1.0, 0, True
            exits[owner] = 0.0
            while True:
                moved = False
                if mode < with_states and not at_start:
                    if end == len(columns):
                        return OUT_OF_ROOM, row
                    base, rank, last = roots[mode, 0], roots[mode, 1], level_ptr[mode + 1] - 1
                    for level in range(level_ptr[mode], last):
                        edge = np.uint64(base + now[level_registers[level]])
                        base = roots[mode, 2] + edges[edge, 0]
                        rank += edges[edge, 1]
                    columns[end], values[end] = rank + now[level_registers[last]], weight
                    horizon *= np.int64(level_registers[last]) == moving
                    if has_loops:
                        owners[end] = owner
                    end += 1
                    exits[owner] += weight
                elif is_loop_head[mode] and not at_start:
                    now[width], head = mode, 1
                    while head < head_count:
                        same = True
                        for r in range(width + 1):
                            same &= heads[head, r] == now[r]
                        if same:
                            break
                        head += 1
                    if head == head_count:
                        if head == most_heads:
                            return OUT_OF_ROOM, row
                        for r in range(width + 1):
                            heads[head, r] = now[r]
                        head_count += 1
                        for other in range(head_count):
                            links[head, other] = links[other, head] = 0.0
                    links[owner, head] += weight
                else:
                    from_state = mode < with_states
                    for backwards in range(1 - rule_ptr[mode + 1], 1 - rule_ptr[mode]):  # so columns mostly ascend
                        rule = np.uint64(-backwards)
                        left, right = rules[rule, TEST_LEFT], rules[rule, TEST_RIGHT]
                        share = rates[rule] if from_state else chances[rule]
                        slack = rules[rule, TEST_MOST]
                        if left != right:
                            slack -= now[np.uint64(left)] - now[np.uint64(right)]
                            if moving == (left if slack >= 0 else right):
                                horizon = min(horizon, slack if slack >= 0 else -1 - slack)
                        if share == 0 or slack < 0:
                            continue
                        target, register, queue = rules[rule, TARGET], rules[rule, SET], rules[rule, ADMITS]
                        if queue >= 0:
                            own, rest = caps[queue] - 1 - now[queue], total - used - weights[queue]
                            if own < 0 or rest < 0:
                                target, register = rules[rule, IF_FULL], -1
                                if target == kind and as_generator:
                                    continue
                            elif horizon:
                                horizon = min(horizon, own) if queue == moving else horizon
                                horizon = rest // weights[moving] if rest < horizon * weights[moving] else horizon
                        source = rules[rule, SET_FROM]
                        if register >= 0 and moving in (register, source) and (register != source or keeps[rule] < 1):
                            horizon = 0
                        value = now[np.uint64(source)] + rules[rule, SET_OFFSET]
                        draws = value + 1 if keeps[rule] < 1 else 1
                        if from_state and target == kind and draws == 1 and (register < 0 or queue >= 0):
                            if register < 0 and as_generator:
                                continue
                            if end == len(columns):
                                return OUT_OF_ROOM, row
                            rank = first + row
                            if register >= 0:  # an arrival
                                level, step = level_of[register], value - now[register]
                                base = bases[level]
                                while level < own_last - lowest and (step or base != bases[level]):
                                    edge = np.uint64(base + now[level_registers[lowest + level]] + step)
                                    base, rank = roots[kind, 2] + edges[edge, 0], rank + edges[edge, 1] - ranks[level]
                                    level, step = level + 1, 0
                                rank += step
                            columns[end], values[end] = rank, share
                            if has_loops:
                                owners[end] = 0
                            end += 1
                            continue
                        is_sure = left != right or rule_ptr[mode + 1] - rule_ptr[mode] == 1
                        if is_sure and draws == 1 and not from_state:  # the only way on: no need to stack it
                            if register >= 0:
                                now[register] = value
                            mode, moved, weight = target, True, weight * share
                            break
                        if top + draws > room:
                            return OUT_OF_ROOM, row
                        pmf[0] = 1.0
                        if draws > 1:
                            _binomial(value, keeps[rule], pmf)
                        for dropped in range(draws):
                            stack_weights[top] = weight * share * pmf[draws - 1 - dropped]
                            for r in range(width):
                                stack[top, r] = now[r]
                            stack[top, width] = target
                            if register >= 0:
                                stack[top, register] = value - dropped
                            top += abs(stack_weights[top]) > 1e-290
                at_start = False
                if not moved:
                    if top == 0:
                        break
                    top -= 1
                    for r in range(width):
                        now[r] = stack[top, r]
                    mode, weight = stack[top, width], stack_weights[top]
            owner += 1
        if head_count > 1:
            if not _sum_loops(links, exits, head_count):
                return ENDLESS_LOOP, row
            for e in range(start + as_generator, end):
                values[e] *= links[0, owners[e]]

        # Sort the row by insertion, and add up entries of one column.
        unsorted, end = end, start
        for e in range(start, unsorted):
            column, entry, place = columns[e], values[e], end
            while place > start and columns[place - 1] > column:
                place -= 1
            if place > start and columns[place - 1] == column:
                values[place - 1] += entry
                continue
            for later in range(end, place, -1):
                columns[later], values[later] = columns[later - 1], values[later - 1]
            columns[place], values[place] = column, entry
            end += 1
        if as_generator:
            leaving, diagonal = 0.0, start
            for e in range(start, end):
                if columns[e] == first + row:
                    diagonal = e
                else:
                    leaving += values[e]
            values[diagonal] = -leaving
        lengths[row] = end - start
    return DONE, len(kinds)
