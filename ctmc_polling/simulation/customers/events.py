"""What happens at each event of a model with customers."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import pool
from ctmc_polling.simulation.drawing import draw, pick

TIE = 1e-9  # the relative gap below which a timer and a service end together, as sums of fixed times do
event = kernel(inline=True, borrows=True)


@event
def look(state: k.CustomerState, record: r.Record, stream: int, observer: Generator) -> None:
    """Sample the work and the length of every queue."""
    slot = r.next_slot(record, stream, observer)
    if slot >= 0:
        size = len(state.lines)
        for queue in range(size):
            record.samples[slot + queue] = state.current[queue, k.WORK]
            record.samples[slot + size + queue] = state.registers[queue]


@event
def look_at(state: k.CustomerState, record: r.Record, queue: int, epoch: int, observer: Generator) -> None:
    look(state, record, r.epoch_stream(len(state.lines), queue, epoch), observer)


@event
def settle(state: k.CustomerState, record: r.Record, queue: int, now: float) -> None:
    """Integrate the queue's length up to now, before it changes."""
    record.totals[r.AREA, queue] += state.registers[queue] * (now - state.current[queue, k.CHANGED])
    record.totals[r.PEAK, queue] = max(record.totals[r.PEAK, queue], state.registers[queue])
    state.current[queue, k.CHANGED] = now


@event
def is_empty(state: k.CustomerState) -> bool:
    present = 0
    for queue in range(len(state.lines)):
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
def start_visit(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator
) -> None:
    if rules.queues[here, k.GATE] == k.VISIT_GATE:
        pool.admit(state, here, rules.queues[here, k.ORDER])
    r.note_cycle(record, here, now - state.current[here, k.VISITED], state.current[here, k.STAYED], observer)
    state.current[here, k.VISITED] = now
    look_at(state, record, here, r.VISIT_START, observer)


@event
def decide(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, node: int, timer: float, random: Generator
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
    else:
        timer = draw(rules.laws, rules.phases, nodes[node, k.CONSTANT], random)
    record.branches[node, branch - k.NEXT] += 1
    return nodes[node, branch], timer


@event
def end_visit(state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator) -> None:
    state.current[here, k.STAYED] = now - state.current[here, k.VISITED]
    look_at(state, record, here, r.VISIT_END, observer)


@event
def serve(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, here: int, random: Generator, observer: Generator
) -> tuple[float, int]:
    """Start a service or go on with it. Give the time to its end, and how many share the server."""
    lines, current = state.lines, state.current
    order = rules.queues[here, k.ORDER]
    if not lines[here, k.STARTED]:
        lines[here, k.STARTED] = 1
        look_at(state, record, here, r.SERVICE_START, observer)
        if not lines[here, k.ADMITTED]:  # the automaton serves on beyond its gate
            pool.admit(state, here, order)
        if order != k.PS:
            pool.take(state, here, order, random)
            current[here, k.REMAINING] = current[here, k.SIZE]
            if rules.has_deadlines and current[here, k.LIMIT] <= current[here, k.SOONEST] < math.inf:
                pool.least_patient(state, here)
    sharing = 1
    if order == k.PS:
        sharing = lines[here, k.ADMITTED]
        current[here, k.REMAINING] = (state.pool[here, 0, k.KEY] - current[here, k.ATTAINED]) * sharing
    return max(current[here, k.REMAINING], 0.0), sharing


@event
def untied(rules: k.CustomerRules, node: int, timer: float, service: float) -> float:
    """A tie lets this service finish, and no other start."""
    if not abs(timer - service) < TIE * service:
        return timer
    finishes = rules.nodes[rules.nodes[node, k.OTHERWISE], k.OPERATION] == k.SERVE
    return service * (1 - 1e-12) if finishes else service


@event
def look_meanwhile(
    state: k.CustomerState,
    record: r.Record,
    here: int,
    speed: float,
    passed: float,
    due: float,
    lag: float,
    observer: Generator,
) -> float:
    """The Poisson looks that fall in a stretch of time, the first when it is `due`. Give the time to the next."""
    work = state.current[here, k.WORK]
    looked = 0.0
    while looked + due < passed:
        looked += due
        state.current[here, k.WORK] = max(work - looked * speed, 0.0)
        look(state, record, 0, observer)
        due = lag * observer.standard_exponential()
    state.current[here, k.WORK] = max(work - passed * speed, 0.0)
    return due - (passed - looked)


@event
def modulated_rate(rules: k.CustomerRules, state: k.CustomerState) -> float:
    """The rate of all events of the Markovian arrival processes."""
    rate = 0.0
    for queue in range(len(rules.queues)):
        rate += rules.switches[rules.queues[queue, k.PHASES] + state.lines[queue, k.PHASE], -1]
    return rate


@event
def poisson_source(rules: k.CustomerRules, place: int, target: float) -> int:
    group = 0
    while rules.poisson[place, group] <= target and group < rules.poisson.shape[1] - 1:
        group += 1
    return group


@event
def change_phase(rules: k.CustomerRules, state: k.CustomerState, target: float, random: Generator) -> int:
    """An event of a Markovian arrival process. Give the queue to which it brings a customer, or −1."""
    queue = 0
    for other in range(len(rules.queues)):
        if target >= 0 and rules.queues[other, k.PHASES]:
            queue = other
            target -= rules.switches[rules.queues[other, k.PHASES] + state.lines[other, k.PHASE], -1]
    change = pick(rules.switches, rules.queues[queue, k.PHASES] + state.lines[queue, k.PHASE], random)
    state.lines[queue, k.PHASE] = change // 2
    return queue if change % 2 else -1


@event
def arrive(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, queue: int, now: float, random: Generator
) -> bool:
    """Give whether the customer finds room."""
    record.totals[r.OFFERED, queue] += 1
    if state.registers[queue] == rules.queues[queue, k.CAPACITY]:
        record.totals[r.LOST, queue] += 1
        return False
    settle(state, record, queue, now)
    work = draw(rules.laws, rules.phases, rules.queues[queue, k.SERVICE], random)
    deadline = math.inf
    if rules.has_deadlines and rules.queues[queue, k.PATIENCE] >= 0:  # at a tie with its service, it has left
        deadline = now + (1 - TIE) * draw(rules.laws, rules.phases, rules.queues[queue, k.PATIENCE], random)
        state.current[queue, k.SOONEST] = min(state.current[queue, k.SOONEST], deadline)
    pool.join(state, queue, rules.queues[queue, k.ORDER], now, work, deadline)
    state.registers[queue] += 1
    state.current[queue, k.WORK] += work
    if rules.queues[queue, k.GATE] == k.NO_GATE:
        pool.admit(state, queue, rules.queues[queue, k.ORDER])
    return True


@kernel(inner=True, borrows=True)
def next_deadline(state: k.CustomerState, served: int) -> tuple[float, int, int]:
    """Its time, its queue, and its column of `current`. Patience does not run while a customer is `served`."""
    current = state.current
    soonest, whose, which = math.inf, 0, k.SOONEST
    for queue in range(len(current)):
        for column in (k.SOONEST, k.NEXT_ARRIVAL):
            if current[queue, column] < soonest:
                soonest, whose, which = current[queue, column], queue, column
        if state.lines[queue, k.STARTED] and queue != served:
            limit = current[queue, k.LIMIT] + current[queue, k.SIZE] - current[queue, k.REMAINING]
            if limit < soonest:
                soonest, whose, which = limit, queue, k.LIMIT
    return soonest, whose, which


@kernel(inner=True, borrows=True)
def abandon(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    queue: int,
    has_begun: bool,
    now: float,
    observer: Generator,
) -> None:
    current = state.current
    if has_begun:
        came, work = current[queue, k.CAME], current[queue, k.REMAINING]
        served = current[queue, k.SIZE] - work
        state.lines[queue, k.STARTED] = 0
    else:
        place = pool.least_patient(state, queue)
        came, work, served = state.pool[queue, place, k.ARRIVED], state.pool[queue, place, k.NEEDS], 0.0
        earlier = pool.remove(state, queue, place) + state.lines[queue, k.STARTED]
        pool.least_patient(state, queue)
        ahead = rules.queues[queue, k.AHEAD]
        if ahead >= 0 and earlier < state.registers[ahead]:
            state.registers[ahead] -= 1
    current[queue, k.WORK] = max(current[queue, k.WORK] - work, 0.0)
    record.totals[r.ABANDONED, queue] += 1
    _note_departure(state, record, queue, now, came, served, observer)


@event
def _note_departure(
    state: k.CustomerState, record: r.Record, queue: int, now: float, came: float, served: float, observer: Generator
) -> None:
    settle(state, record, queue, now)
    state.registers[queue] -= 1
    if state.registers[queue] == 0:
        state.current[queue, k.WORK] = state.current[queue, k.ATTAINED] = 0.0
    wait = now - came - served
    wait = wait if wait > 1e-14 * (now + served) else 0.0  # what is left is the rounding of the clock
    record.totals[r.DEPARTED, queue] += 1
    record.totals[r.WAITING, queue] += wait
    record.totals[r.SOJOURNING, queue] += wait + served
    r.note_pair(record, 1 + queue, wait, wait + served, observer)


@event
def depart(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    here: int,
    now: float,
    random: Generator,
    observer: Generator,
) -> None:
    if rules.queues[here, k.ORDER] == k.PS:
        pool.take(state, here, k.PS, random)
    _note_departure(state, record, here, now, state.current[here, k.CAME], state.current[here, k.SIZE], observer)
    look_at(state, record, here, r.SERVICE_END, observer)
    state.lines[here, k.STARTED] = 0


@event
def rewind(state: k.CustomerState, record: r.Record, now: float) -> None:
    """End a call: the next starts at time 0, so rounding does not grow with the run."""
    for queue in range(len(state.lines)):
        settle(state, record, queue, now)
        record.totals[r.TIME, queue] += now
        for column in (k.CHANGED, k.CAME, k.VISITED, k.LIMIT, k.SOONEST, k.NEXT_ARRIVAL):
            state.current[queue, column] -= now
        record.totals[r.ABSENCE, queue] = -state.current[queue, k.VISITED]
        for place in range(state.lines[queue, k.POOLED]):
            state.pool[queue, place, k.ARRIVED] -= now
            state.pool[queue, place, k.DEADLINE] -= now


@event
def bring(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, group: int, now: float, random: Generator
) -> int:
    """Give the most that a pool now holds, among those that somebody joined; 0 if nobody did."""
    fullest = 0
    for entry in range(rules.group_starts[group], rules.group_starts[group + 1]):
        queue = rules.groups[entry, 0]
        for _ in range(rules.groups[entry, 1]):
            if arrive(rules, state, record, queue, now, random):
                fullest = max(fullest, state.lines[queue, k.POOLED])
    return fullest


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
