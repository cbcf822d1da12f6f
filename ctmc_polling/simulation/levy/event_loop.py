"""One replication of a Lévy model, for a stretch of time. A discipline is a program for a stack of amounts."""

import math
from typing import NamedTuple

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.drawing import draw

SPLIT, SWAP, ADD, ONCE, EMPTY, LEAVE = range(6)  # operations; the server is in ONCE or EMPTY while it works
APPROACH, VISIT, SWITCH = range(6, 9)
ENTRY, SWITCHOVER, HAS_GLOBAL_GATE = range(3)  # the columns of `queues`
event = kernel(inline=True, borrows=True)


class LevyRules(NamedTuple):
    laws: Array
    phases: Array
    queues: Array
    operations: Array
    shares: Array
    variances: Array
    drifts: Array  # into each queue, for each visit and then its switchover
    rates: Array  # cumulative rates of the inputs' jumps, for the same places
    jumps: Array
    weights: Array


class LevyState(NamedTuple):
    server: Array  # its step, its queue, its next operation and the top of the stack
    clocks: Array  # what is left to do, the work below that, the hazard to a jump, and the time to a look
    work: Array
    gated: Array
    visited: Array
    stayed: Array  # for how long, at the last visit
    stack: Array


@event
def _look(state: LevyState, record: r.Record, stream: int, observer: Generator) -> None:
    slot = r.next_slot(record, stream, observer)
    if slot >= 0:
        for queue in range(len(state.work)):
            record.samples[slot + queue] = state.work[queue]


@event
def _start_visit(
    rules: LevyRules, state: LevyState, record: r.Record, here: int, now: float, observer: Generator
) -> None:
    for queue in range(len(state.work) if here == 0 else 0):
        state.gated[queue] = state.work[queue]
    r.note_cycle(record, here, now - state.visited[here], state.stayed[here], observer)
    state.visited[here] = now
    _look(state, record, r.epoch_stream(len(state.work), here, r.VISIT_START), observer)
    state.stack[0] = state.gated[here] if rules.queues[here, HAS_GLOBAL_GATE] else state.work[here]


@event
def _rearrange(stack: Array, depth: int, operation: int, share: float) -> int:
    """Give the new top of the stack."""
    if operation == SPLIT:
        stack[depth + 1] = stack[depth] * share
        stack[depth] -= stack[depth + 1]
        return depth + 1
    if operation == SWAP:
        stack[depth - 1], stack[depth] = stack[depth], stack[depth - 1]
        return depth
    stack[depth - 1] += stack[depth]
    return depth - 1


@event
def _drain(left: float, speed: float, variance: float, passed: float, random: Generator) -> tuple[float, float]:
    """When the amount `left` is gone, if that is within `passed`, and what is left after that time."""
    own = left / speed
    end = left - speed * passed
    if variance:
        # The end of a free path, and then whether and when the bridge to it met the floor.
        end += math.sqrt(variance * passed) * random.standard_normal()
        own = math.inf
        if end <= 0 or random.standard_exponential() * variance * passed > 2 * left * end:
            spread = random.standard_normal() ** 2 * variance * passed / (2 * left)
            odds = left / (abs(end) + spread + math.sqrt(spread * (spread + 2 * abs(end))))
            if random.random() * (left + abs(end) * odds) > left:
                odds = (left / end) ** 2 / odds
            own = passed * odds / (1 + odds)
    return own, end if own > passed else 0.0


@event
def _jump(rules: LevyRules, state: LevyState, place: int, here: int, random: Generator) -> float:
    """Give what it brings to the server's queue."""
    target = random.random() * rules.rates[place, -1]
    source = 0
    while rules.rates[place, source] <= target and source < len(rules.jumps) - 1:
        source += 1
    amount = draw(rules.laws, rules.phases, rules.jumps[source], random)
    for queue in range(len(state.work)):
        state.work[queue] += amount * rules.weights[source, queue]
    return amount * rules.weights[source, here]


@event
def _average(state: LevyState, record: r.Record, lag: float, observer: Generator) -> None:
    """Poisson looks see time averages, and need no integral of a Brownian path."""
    for queue in range(len(state.work)):
        record.totals[r.AREA, queue] += state.work[queue] * lag
        record.totals[r.TIME, queue] += lag
    _look(state, record, 0, observer)


@kernel(borrows=True)
def run(
    rules: LevyRules,
    state: LevyState,
    record: r.Record,
    random: Generator,
    observer: Generator,
    lag: float,
    span: float,
    most: int,
) -> tuple[float, int, bool]:
    """Run for `span`, or `most` steps. Give the time that passed and the steps made. It never needs room."""
    server, clocks, work, stack = state.server, state.clocks, state.work, state.stack
    step, here, at, depth = server[0], server[1], server[2], server[3]
    left, floor, hazard, until_look = clocks[0], clocks[1], clocks[2], clocks[3]
    size = len(work)
    now = 0.0
    steps = 0
    while now < span and steps < most:
        steps += 1
        if step == APPROACH:
            _start_visit(rules, state, record, here, now, observer)
            step, at, depth = VISIT, rules.queues[here, ENTRY], 0
        while step == VISIT:
            operation = rules.operations[at]
            if operation < ONCE:
                depth = _rearrange(stack, depth, operation, rules.shares[at])
            elif operation == LEAVE:
                state.stayed[here] = now - state.visited[here]
                _look(state, record, r.epoch_stream(size, here, r.VISIT_END), observer)
                step = SWITCH
                law = rules.queues[here, SWITCHOVER]
                left = draw(rules.laws, rules.phases, law, random) if law >= 0 else 0.0
            elif stack[depth] > 0:  # work on the top amount, which the part behind the gate then replaces
                step = operation
                left = stack[depth]
                floor = work[here] - left if work[here] - left > 1e-13 * left else 0.0
                stack[depth] = 0.0
            at += 1

        place = 2 * here + (step == SWITCH)
        rate = rules.rates[place, -1]
        to_jump = hazard / rate if rate else math.inf
        passed = min(to_jump, until_look, span - now)
        own = left
        if step == EMPTY:
            own, left = _drain(left, 1 - rules.drifts[place, here], rules.variances[here], passed, random)
        is_done = own <= passed
        passed = min(own, passed)
        for queue in range(size):
            work[queue] += rules.drifts[place, queue] * passed
        if step != EMPTY:
            left -= passed
        if step == ONCE:
            stack[depth] += rules.drifts[place, here] * passed
        if step != SWITCH:
            work[here] = floor + left + stack[depth]
        record.totals[r.SWITCHING if step == SWITCH else r.SERVING, here] += passed
        is_look = passed == until_look
        now += passed
        hazard -= rate * passed
        until_look -= passed

        if is_done:
            step, here = (APPROACH, (here + 1) % size) if step == SWITCH else (VISIT, here)
        elif passed == to_jump:
            hazard = random.standard_exponential()
            brought = _jump(rules, state, place, here, random)
            left += brought if step == EMPTY else 0.0
            stack[depth] += brought if step == ONCE else 0.0
        elif is_look:
            until_look = lag * random.standard_exponential()
            _average(state, record, lag, observer)
        else:
            now = span

    for queue in range(size):
        state.visited[queue] -= now
        record.totals[r.ABSENCE, queue] = -state.visited[queue]
    server[0], server[1], server[2], server[3] = step, here, at, depth
    clocks[0], clocks[1], clocks[2], clocks[3] = left, floor, hazard, until_look
    return now, steps, False
