"""What happens at each event of a model with customers."""

import math

import numpy as np
from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import pool
from ctmc_polling.simulation.drawing import draw, pick

TIE = 1e-9  # the relative gap below which a timer and a service end together, as sums of fixed times do
event = kernel(inline=True, borrows=True)


@event
def look(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stream: int, observer: Generator) -> None:
    """Sample the work of every queue, and the length of every queue and class."""
    slot = r.next_slot(record, stream, observer)
    if slot >= 0:
        size = record.totals.shape[1]
        for queue in range(size):
            record.samples[slot + queue] = state.current[queue, k.WORK] * rules.tick
            record.samples[slot + size + queue] = state.registers[queue]


@event
def look_at(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, queue: int, epoch: int, observer: Generator
) -> None:
    look(rules, state, record, r.epoch_stream(record.totals.shape[1], queue, epoch), observer)


@event
def settle(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, queue: int, now: float) -> None:
    """Integrate the queue's length up to now, before it changes."""
    record.totals[r.AREA, queue] += state.registers[queue] * (now - state.current[queue, k.CHANGED]) * rules.tick
    record.totals[r.PEAK, queue] = max(record.totals[r.PEAK, queue], state.registers[queue])
    state.current[queue, k.CHANGED] = now


@event
def is_empty(state: k.CustomerState) -> bool:
    present = 0
    for queue in range(len(state.current)):
        present += state.registers[queue]
    return present == 0


@event
def next_stop(rules: k.CustomerRules, stop: int, random: Generator) -> int:
    return pick(rules.onward, stop, random) if len(rules.onward) else (stop + 1) % len(rules.stops)


@event
def set_out(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stop: int, random: Generator) -> float:
    """Give the time to the next stop, which is chosen now if that time or the choice depends on it."""
    law = rules.queues[rules.stops[stop], k.SWITCHOVER]
    if len(rules.changeovers):
        heading = next_stop(rules, stop, random)
        for turn in range(rules.challengers.shape[1]):
            challenger = rules.challengers[stop, turn]
            if state.registers[challenger] > state.registers[heading] * rules.compares:
                heading = challenger
        state.server[k.HEADING] = heading
        law = rules.changeovers[rules.stops[stop], rules.stops[heading], k.LAW]
        row = rules.changeovers[rules.stops[stop], rules.stops[heading], k.COUNTED]
        if row >= 0:
            record.branches[row, 0] += 1
    return draw(rules.laws, rules.phases, law, random) if law >= 0 else 0.0


@event
def update(rules: k.CustomerRules, state: k.CustomerState, node: int, random: Generator) -> None:
    value = state.registers[rules.nodes[node, k.RIGHT]] + rules.nodes[node, k.CONSTANT]
    if rules.reals[node] < 1:
        value = random.binomial(value, rules.reals[node])
    state.registers[rules.nodes[node, k.LEFT]] = value


@event
def start_cycle(rules: k.CustomerRules, state: k.CustomerState, random: Generator) -> None:
    for queue in range(len(rules.queues)):
        node = rules.queues[queue, k.PRIMING]
        while rules.nodes[node, k.OPERATION] == k.UPDATE:
            update(rules, state, node, random)
            node = rules.nodes[node, k.NEXT]
        if rules.queues[queue, k.GATE] == k.CYCLE_GATE:
            pool.admit(state, queue, rules.queues[queue, k.ORDER])


@event
def open_gate(rules: k.CustomerRules, state: k.CustomerState, queue: int) -> None:
    for line in range(rules.queues[queue, k.FIRST_LINE], rules.queues[queue, k.END_LINE]):
        pool.admit(state, line, rules.queues[line, k.ORDER])


@event
def start_visit(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator
) -> None:
    if rules.queues[here, k.GATE] == k.VISIT_GATE:
        open_gate(rules, state, here)
    cycle = now - state.current[here, k.VISITED]
    r.note_cycle(record, here, cycle * rules.tick, state.current[here, k.STAYED] * rules.tick, observer)
    state.current[here, k.VISITED] = now
    look_at(rules, state, record, here, r.VISIT_START, observer)


@event
def decide(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    node: int,
    here: int,
    now: float,
    timer: float,
    random: Generator,
) -> tuple[int, float]:
    """One step of an automaton that takes no time. Give the next node, and the timer."""
    nodes = rules.nodes
    operation = nodes[node, k.OPERATION]
    branch = k.NEXT
    if operation == k.TEST:
        difference = state.registers[nodes[node, k.LEFT]] - state.registers[nodes[node, k.RIGHT]]
        branch = k.NEXT if difference <= nodes[node, k.CONSTANT] else k.OTHERWISE
    elif operation == k.UPDATE:
        update(rules, state, node, random)
    elif operation == k.COIN:
        branch = k.NEXT if random.random() < rules.reals[node] else k.OTHERWISE
        if node == state.server[k.FORCED]:
            branch = k.NEXT if rules.reals[node] < 0.5 else k.OTHERWISE
            state.server[k.FORCED] = -1
    elif operation == k.TIMER:
        timer = draw(rules.laws, rules.phases, nodes[node, k.CONSTANT], random) + state.current[here, k.CREDIT]
        state.current[here, k.CREDIT] = 0.0
    elif operation == k.SUM:
        total = 0
        for term in range(nodes[node, k.LEFT], nodes[node, k.RIGHT]):
            total += state.registers[rules.terms[term, 0]] * rules.terms[term, 1]
        branch = k.NEXT if total <= nodes[node, k.CONSTANT] else k.OTHERWISE
    else:
        state.current[here, k.JOINED] = now
    record.branches[node, branch - k.NEXT] += 1
    return nodes[node, branch], timer


@event
def end_visit(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator
) -> None:
    state.current[here, k.STAYED] = now - state.current[here, k.VISITED]
    look_at(rules, state, record, here, r.VISIT_END, observer)


@kernel(inner=True, borrows=True)
def first_line(rules: k.CustomerRules, state: k.CustomerState, queue: int) -> int:
    """That of the first class with somebody before the gate. If there is none, the automaton serves on beyond it."""
    for _ in range(2):
        for line in range(rules.queues[queue, k.FIRST_LINE], rules.queues[queue, k.END_LINE]):
            if state.lines[line, k.ADMITTED]:
                return line
        open_gate(rules, state, queue)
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
    if needs <= timer + TIE * max(needs, rules.reals[node]):
        return False
    state.current[here, k.CREDIT] = timer if bound == k.CARRIED_BUDGET else 0.0
    return True


@kernel(inner=True, borrows=True)
def _fill_batch(rules: k.CustomerRules, state: k.CustomerState, node: int, here: int, random: Generator) -> None:
    """Others join the one who has begun. None of them will run out of patience."""
    count = min(rules.queues[here, k.BATCH], state.registers[rules.nodes[node, k.LEFT]]) - 1
    for _ in range(count):
        line = here if state.lines[here, k.ADMITTED] else first_line(rules, state, here)
        state.current[here, k.WORK] -= pool.take_along(state, line, rules.queues[line, k.ORDER], random)
    state.lines[here, k.ALONG] = count
    state.current[here, k.LIMIT] = math.inf
    if rules.queues[here, k.PATIENCE] >= 0:
        for line in range(rules.queues[here, k.FIRST_LINE], rules.queues[here, k.END_LINE]):
            pool.least_patient(state, line)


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
        look_at(rules, state, record, here, r.SERVICE_START, observer)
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
def untied(rules: k.CustomerRules, node: int, timer: float, service: float) -> float:
    """A tie lets this service finish, and no other start. A budget outlasts the service that was found to fit."""
    if rules.nodes[node, k.BOUND]:
        return max(timer, service)
    if not abs(timer - service) < TIE * service or rules.is_slotted:
        return timer
    return service * (1 - 1e-12) if lets_finish(rules, node) else service


@event
def lets_finish(rules: k.CustomerRules, node: int) -> bool:
    """Whether the timer leads to a mode that goes on with the service."""
    return rules.nodes[rules.nodes[node, k.OTHERWISE], k.OPERATION] == k.SERVE


@event
def look_meanwhile(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    here: int,
    is_serving: bool,
    passed: float,
    due: float,
    lag: float,
    observer: Generator,
) -> float:
    """The Poisson looks that fall in a stretch of time, the first when it is `due`. Give the time to the next.

    In a slot they see the work at its start.
    """
    work, speed = state.current[here, k.WORK], 1.0 * is_serving
    looked = 0.0
    while looked + due < passed:
        looked += due
        state.current[here, k.WORK] = max(work - (np.floor(looked) if rules.is_slotted else looked) * speed, 0.0)
        look(rules, state, record, 0, observer)
        due = lag * observer.standard_exponential()
    state.current[here, k.WORK] = max(work - passed * speed, 0.0)
    return due - (passed - looked)


@event
def modulated_rate(rules: k.CustomerRules, state: k.CustomerState) -> float:
    """The rate of all events of the Markovian arrival processes and the finite sources."""
    rate = 0.0
    for queue in range(len(rules.queues)):
        rate += _own_rate(rules, state, queue)
    return rate


@event
def _own_rate(rules: k.CustomerRules, state: k.CustomerState, queue: int) -> float:
    rate = rules.switches[rules.queues[queue, k.PHASES] + state.lines[queue, k.PHASE], -1]
    if rules.queues[queue, k.SOURCES]:
        rate *= rules.queues[queue, k.SOURCES] - state.registers[queue] - state.lines[queue, k.COMING]
    return rate


@event
def next_group(
    rules: k.CustomerRules, state: k.CustomerState, place: int, modulated: float, random: Generator
) -> tuple[int, float]:
    """An event of any stream that has a rate. Give the group that it brings, or −1, and the new `modulated` rate."""
    target = random.random() * (rules.poisson[place, -1] + modulated)
    if target < rules.poisson[place, -1] or modulated == 0:
        return poisson_source(rules, place, target), modulated
    group = change_phase(rules, state, target - rules.poisson[place, -1], random)
    return group, modulated_rate(rules, state)


@event
def poisson_source(rules: k.CustomerRules, place: int, target: float) -> int:
    group = 0
    while rules.poisson[place, group] <= target and group < rules.poisson.shape[1] - 1:
        group += 1
    return group


@event
def change_phase(rules: k.CustomerRules, state: k.CustomerState, target: float, random: Generator) -> int:
    """An event of a Markovian arrival process or of a source. Give the queue to which it brings a customer, or −1."""
    queue = 0
    for other in range(len(rules.queues)):
        rate = _own_rate(rules, state, other)
        if target >= 0 and rate > 0:
            queue = other
            target -= rate
    change = pick(rules.switches, rules.queues[queue, k.PHASES] + state.lines[queue, k.PHASE], random)
    state.lines[queue, k.PHASE] = change // 2
    return queue if change % 2 else -1


@event
def arrive(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, line: int, now: float, random: Generator
) -> bool:
    """Give whether the customer finds room."""
    queue = rules.queues[line, k.OWNER]
    is_lost = state.registers[queue] == rules.queues[queue, k.CAPACITY]
    _note_arrival(rules, state, record, queue, now, is_lost)
    if line != queue:
        _note_arrival(rules, state, record, line, now, is_lost)
    if is_lost:
        return False
    work = draw(rules.laws, rules.phases, rules.queues[line, k.SERVICE], random)
    deadline = math.inf
    if rules.has_deadlines and rules.queues[queue, k.PATIENCE] >= 0:  # at a tie with its service, it has left
        patience = draw(rules.laws, rules.phases, rules.queues[queue, k.PATIENCE], random)
        deadline = now + (patience if rules.is_slotted else (1 - TIE) * patience)
        state.current[line, k.SOONEST] = min(state.current[line, k.SOONEST], deadline)
    pool.join(state, line, rules.queues[line, k.ORDER], now, work, deadline)
    state.current[queue, k.WORK] += work
    state.current[queue, k.JOINED] = now
    if rules.queues[queue, k.GATE] == k.NO_GATE:
        pool.admit(state, line, rules.queues[line, k.ORDER])
    return True


@event
def _note_arrival(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, row: int, now: float, is_lost: bool
) -> None:
    if row < record.totals.shape[1]:
        record.totals[r.OFFERED, row] += 1
        if is_lost:
            record.totals[r.LOST, row] += 1
        else:
            settle(rules, state, record, row, now)
    state.registers[row] += not is_lost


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
    current[queue, k.WORK] = max(current[queue, k.WORK] - work, 0.0)
    record.totals[r.ABANDONED, queue] += 1
    if queue < line < record.totals.shape[1]:
        record.totals[r.ABANDONED, line] += 1
    _leave(rules, state, record, queue, line, now, came, served, observer)


@event
def _leave(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    queue: int,
    line: int,
    now: float,
    came: float,
    served: float,
    observer: Generator,
) -> None:
    wait = now - came - served
    wait = wait if wait > 1e-14 * (now + served) else 0.0  # what is left is the rounding of the clock
    _note_departure(rules, state, record, queue, now, wait, served, observer)
    if line != queue:
        _note_departure(rules, state, record, line, now, wait, served, observer)
    if state.registers[queue] == 0:
        state.current[queue, k.WORK] = state.current[queue, k.ATTAINED] = 0.0


@event
def _note_departure(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    row: int,
    now: float,
    wait: float,
    served: float,
    observer: Generator,
) -> None:
    if row < record.totals.shape[1]:
        settle(rules, state, record, row, now)
        wait, sojourn = wait * rules.tick, (wait + served) * rules.tick
        record.totals[r.DEPARTED, row] += 1
        record.totals[r.WAITING, row] += wait
        record.totals[r.SOJOURNING, row] += sojourn
        r.note_pair(record, 1 + row, wait, sojourn, observer)
    state.registers[row] -= 1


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
    _leave(rules, state, record, here, line, now, came, served, observer)
    look_at(rules, state, record, here, r.SERVICE_END, observer)
    state.lines[here, k.STARTED] = 0


@kernel(inner=True, borrows=True)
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
            _leave(rules, state, record, here, line, now, came, state.current[here, k.SIZE], observer)
            target = pick(rules.routing, here, random) - 1 if len(rules.routing) else -1
            if target >= 0:
                state.lines[target, k.COMING] += 1
                state.server[k.PENDING] = k.UNNOTICED
        state.lines[along, k.POOLED] = 0


@event
def rewind(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, now: float) -> None:
    """End a call: the next starts at time 0, so rounding does not grow with the run."""
    for row in range(record.totals.shape[1]):
        settle(rules, state, record, row, now)
        record.totals[r.TIME, row] += now * rules.tick
        record.totals[r.ABSENCE, row] = (now - state.current[row, k.VISITED]) * rules.tick
    for row in range(len(state.current)):
        for column in (k.CHANGED, k.CAME, k.VISITED, k.LIMIT, k.SOONEST, k.NEXT_ARRIVAL, k.JOINED):
            state.current[row, column] -= now
    for line in range(len(state.lines)):
        for place in range(state.lines[line, k.POOLED]):
            state.pool[line, place, k.ARRIVED] -= now
            state.pool[line, place, k.DEADLINE] -= now


@event
def bring(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, group: int, now: float, random: Generator
) -> int:
    """Give the most that a pool now holds, among those that somebody joined; 0 if nobody did."""
    fullest = 0
    for entry in range(rules.group_starts[group], rules.group_starts[group + 1]):
        line = rules.groups[entry, 0]
        for _ in range(rules.groups[entry, 1]):
            if arrive(rules, state, record, line, now, random):
                fullest = max(fullest, state.lines[line, k.POOLED])
    return fullest


@event
def bring_the_coming(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, now: float, random: Generator
) -> int:
    """Those who come at one instant join in random order. Give how many found room, or −1 if the pools must grow first.

    Only the order between classes needs a draw, since nothing else tells them apart yet.
    """
    lines, coming = state.lines, 0
    for line in range(len(rules.queues)):
        coming += lines[line, k.COMING]
        most, capacity = lines[line, k.POOLED] + lines[line, k.COMING], rules.queues[line, k.CAPACITY]
        if (
            lines[line, k.COMING]
            and (most if capacity < 0 else min(most, capacity)) + rules.largest > state.pool.shape[1]
        ):
            return -1
    joined = 0
    for queue in range(len(rules.queues) if coming else 0):
        first, end, count = rules.queues[queue, k.FIRST_LINE], rules.queues[queue, k.END_LINE], 0
        for line in range(first, end):
            count += lines[line, k.COMING]
        for left in range(count, 0, -1):
            line, place = first, int(random.random() * left) if end - first > 1 else 0
            while place >= lines[line, k.COMING]:
                line, place = line + 1, place - lines[line, k.COMING]
            lines[line, k.COMING] -= 1
            joined += arrive(rules, state, record, line, now, random)
    return joined


@event
def reach(rules: k.CustomerRules, state: k.CustomerState, stop: int, random: Generator) -> tuple[int, float]:
    """Give the server's next step, and the time of a set-up."""
    if rules.parks and stop == 0 and is_empty(state):
        return k.LAP, 0.0
    here = rules.stops[stop]
    if rules.queues[here, k.SET_UP] >= 0 and state.registers[here]:
        return k.SETUP, draw(rules.laws, rules.phases, rules.queues[here, k.SET_UP], random)
    return k.READY, 0.0


@event
def after_arrival(
    rules: k.CustomerRules, state: k.CustomerState, step: int, stop: int, node: int
) -> tuple[int, int, int]:
    """The server's step, stop and node once somebody has joined a queue."""
    if step == k.VISIT and rules.nodes[node, k.ON_ARRIVAL] >= 0:
        node = rules.nodes[node, k.ON_ARRIVAL]
    elif step == k.STAY:
        step = k.READY if state.registers[rules.stops[stop]] else k.DEPART
    elif step == k.PARKED:
        step, stop = (k.DEPART, len(rules.stops) - 1) if rules.challengers.shape[1] else (k.APPROACH, 0)
    return step, stop, node
