"""How a service starts and ends, and how a customer gives up."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import martingales, noting, pool, visits
from ctmc_polling.simulation.drawing import pick
from ctmc_polling.simulation.records import event


@event
def first_line(rules: k.CustomerRules, state: k.CustomerState, queue: int) -> int:
    """That of the first class with somebody before the gate. If there is none, the automaton serves on beyond it."""
    for _ in range(2):
        for line in range(rules.queues[queue, k.FIRST_LINE], rules.queues[queue, k.END_LINE]):
            if state.lines[line, k.ADMITTED]:
                return line
        visits.open_gate(rules, state, queue)
    return queue


@event
def rings(
    rules: k.CustomerRules, state: k.CustomerState, node: int, here: int, timer: float, random: Generator
) -> bool:
    """Whether the timer has run out, or is a budget that the first in line does not fit in."""
    bound = rules.nodes[node, k.BOUND]
    if bound == k.UNBOUND or bound == k.GAP:
        return timer <= 0
    if state.lines[here, k.STARTED]:
        return False
    line = here if state.lines[here, k.ADMITTED] else first_line(rules, state, here)
    needs = pool.first_need(state, line, rules.queues[line, k.ORDER], random)
    if needs <= timer + k.TIE * max(needs, rules.reals[node]):
        return False
    state.current[here, k.CREDIT] = timer if bound == k.CARRIED_BUDGET else 0.0
    return True


@event
def serve(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    node: int,
    here: int,
    random: Generator,
    observer: Generator,
) -> tuple[float, int]:
    """Start a service or go on with it. Give the time to its end, and how many share the server."""
    lines, current = state.lines, state.current
    order = rules.queues[here, k.ORDER]
    if not lines[here, k.STARTED]:
        lines[here, k.STARTED] = 1
        noting.look_at(state, record, here, r.SERVICE_START, observer)
        line = here if lines[here, k.ADMITTED] else first_line(rules, state, here)
        if order != k.PS:
            pool.take(state, line, rules.queues[line, k.ORDER], here, random)
            current[here, k.REMAINING] = current[here, k.SIZE]
            if rules.queues[here, k.BATCH] > 1:
                _fill_batch(rules, state, node, here, random)
            elif rules.has_deadlines and current[here, k.LIMIT] <= current[line, k.SOONEST] < math.inf:
                pool.least_patient(state, line)
    sharing = 1
    if order == k.PS:
        sharing = lines[here, k.ADMITTED]
        current[here, k.REMAINING] = (state.pool[here, 0, k.KEY] - current[here, k.ATTAINED]) * sharing
    return max(current[here, k.REMAINING], 0.0), sharing


@event
def _fill_batch(rules: k.CustomerRules, state: k.CustomerState, node: int, here: int, random: Generator) -> None:
    """Others join the one who has begun. None of them will run out of patience."""
    count = min(rules.queues[here, k.BATCH], state.registers[rules.nodes[node, k.LEFT]]) - 1
    for _ in range(count):
        line = here if state.lines[here, k.ADMITTED] else first_line(rules, state, here)
        noting.add_work(state, here, -pool.take_along(state, line, rules.queues[line, k.ORDER], random))
    state.lines[here, k.ALONG] = count
    state.current[here, k.LIMIT] = math.inf
    if rules.queues[here, k.PATIENCE] >= 0:
        for line in range(rules.queues[here, k.FIRST_LINE], rules.queues[here, k.END_LINE]):
            pool.least_patient(state, line)


@event
def untied(rules: k.CustomerRules, node: int, timer: float, service: float) -> float:
    """A tie lets this service finish, and no other start. A budget outlasts the service that was found to fit."""
    if timer == math.inf:
        return timer
    if rules.nodes[node, k.BOUND]:
        return max(timer, service)
    if not abs(timer - service) < k.TIE * service or rules.is_slotted:
        return timer
    return service * (1 - 1e-12) if lets_finish(rules.nodes, node) else service


@event
def lets_finish(nodes: Array, node: int) -> bool:
    """Whether the timer leads to a mode that goes on with the service."""
    return nodes[nodes[node, k.OTHERWISE], k.OPERATION] == k.SERVE


@event
def depart(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    node: int,
    here: int,
    now: float,
    random: Generator,
    observer: Generator,
) -> None:
    if rules.queues[here, k.ORDER] == k.PS:
        pool.take(state, here, k.PS, here, random)
    if state.lines[here, k.ALONG]:
        _depart_along(rules, state, record, node, here, now, random, observer)
    line, came, served = state.lines[here, k.LINE], state.current[here, k.CAME], state.current[here, k.SIZE]
    noting.leave(rules, state, record, here, line, now, came, served, observer)
    noting.look_at(state, record, here, r.SERVICE_END, observer)
    state.lines[here, k.STARTED] = 0


@event
def _depart_along(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    node: int,
    here: int,
    now: float,
    random: Generator,
    observer: Generator,
) -> None:
    """The rest of a batch. Each is counted off before the gate, and is routed on by itself."""
    if rules.nodes[node, k.LEFT] != here:
        state.registers[rules.nodes[node, k.LEFT]] -= state.lines[here, k.ALONG]
    state.lines[here, k.ALONG] = 0
    for line in range(rules.queues[here, k.FIRST_LINE], rules.queues[here, k.END_LINE]):
        along = len(state.current) + line
        for place in range(state.lines[along, k.POOLED]):
            came = state.pool[along, place, k.ARRIVED]
            noting.leave(rules, state, record, here, line, now, came, state.current[here, k.SIZE], observer)
            target = route(rules, state, record, here, random)
            if target >= 0:
                state.lines[target, k.COMING] += 1
                state.server[k.PENDING] = k.UNNOTICED
        state.lines[along, k.POOLED] = 0


@event
def route(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, here: int, random: Generator) -> int:
    """The queue that a customer goes on to, or −1."""
    if not len(rules.routing):
        return -1
    target = pick(rules.routing, here, random) - 1
    martingales.note_routing(rules, state, record, here, target)
    return target


@kernel(inner=True, borrows=True)
def next_deadline(state: k.CustomerState, served: int) -> tuple[float, int, int]:
    """Its time, its row, and its column of `current`. Patience does not run while a customer is `served`."""
    current = state.current
    soonest, whose, which = math.inf, 0, k.SOONEST
    for row in range(len(current)):
        for column in (k.SOONEST, k.NEXT_ARRIVAL):
            if current[row, column] < soonest:
                soonest, whose, which = current[row, column], row, column
        if state.lines[row, k.STARTED] and row != served:
            limit = current[row, k.LIMIT] + current[row, k.SIZE] - current[row, k.REMAINING]
            if limit < soonest:
                soonest, whose, which = limit, row, k.LIMIT
    return soonest, whose, which


@kernel(inner=True, borrows=True)
def abandon(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    line: int,
    has_begun: bool,
    now: float,
    observer: Generator,
) -> None:
    lines, current = state.lines, state.current
    queue = rules.queues[line, k.OWNER]
    if has_begun:
        line, came, work = lines[queue, k.LINE], current[queue, k.CAME], current[queue, k.REMAINING]
        served = current[queue, k.SIZE] - work
        lines[queue, k.STARTED] = 0
    else:
        place = pool.least_patient(state, line)
        came, work, served = state.pool[line, place, k.ARRIVED], state.pool[line, place, k.NEEDS], 0.0
        earlier = lines[queue, k.STARTED] + lines[queue, k.ALONG]
        for other in range(rules.queues[queue, k.FIRST_LINE], rules.queues[queue, k.END_LINE]):
            if other < line or (other > line and place >= lines[line, k.ADMITTED]):
                earlier += lines[other, k.ADMITTED]
        earlier += pool.remove(state, line, place)
        pool.least_patient(state, line)
        ahead = rules.queues[queue, k.AHEAD]
        if ahead >= 0 and earlier < state.registers[ahead]:
            state.registers[ahead] -= 1
    noting.add_work(state, queue, -work)
    record.totals[r.ABANDONED, queue] += 1
    if queue < line < record.totals.shape[1]:
        record.totals[r.ABANDONED, line] += 1
    noting.leave(rules, state, record, queue, line, now, came, served, observer)
