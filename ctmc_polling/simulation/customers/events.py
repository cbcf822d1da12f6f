"""What happens at each event of a model with customers."""

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import pool
from ctmc_polling.simulation.drawing import draw, pick

TIE = 1e-9  # the relative gap below which a timer and a service end together, as sums of fixed times do
event = kernel(inline=True, borrows=True)


@event
def look(state: k.State, record: r.Record, stream: int, observer: Generator) -> None:
    """Sample the work and the length of every queue."""
    slot = r.next_slot(record, stream, observer)
    if slot >= 0:
        size = len(state.lines)
        for queue in range(size):
            record.samples[slot + queue] = state.current[queue, k.WORK]
            record.samples[slot + size + queue] = state.registers[queue]


@event
def look_at(state: k.State, record: r.Record, queue: int, epoch: int, observer: Generator) -> None:
    look(state, record, r.epoch_stream(len(state.lines), queue, epoch), observer)


@event
def settle(state: k.State, record: r.Record, queue: int, now: float) -> None:
    """Integrate the queue's length up to now, before it changes."""
    record.totals[r.AREA, queue] += state.registers[queue] * (now - state.current[queue, k.CHANGED])
    record.totals[r.PEAK, queue] = max(record.totals[r.PEAK, queue], state.registers[queue])
    state.current[queue, k.CHANGED] = now


@event
def is_empty(state: k.State) -> bool:
    present = 0
    for queue in range(len(state.lines)):
        present += state.registers[queue]
    return present == 0


@event
def next_stop(rules: k.Rules, stop: int, random: Generator) -> int:
    return pick(rules.onward, stop, random) if len(rules.onward) else (stop + 1) % len(rules.stops)


@event
def update(rules: k.Rules, state: k.State, node: int, random: Generator) -> None:
    value = state.registers[rules.nodes[node, k.RIGHT]] + rules.nodes[node, k.CONSTANT]
    if rules.reals[node] < 1:
        value = random.binomial(value, rules.reals[node])
    state.registers[rules.nodes[node, k.LEFT]] = value


@event
def start_cycle(rules: k.Rules, state: k.State, random: Generator) -> None:
    for queue in range(len(rules.queues)):
        node = rules.queues[queue, k.PRIMING]
        while rules.nodes[node, k.OPERATION] == k.UPDATE:
            update(rules, state, node, random)
            node = rules.nodes[node, k.NEXT]
        if rules.queues[queue, k.GATE] == k.CYCLE_GATE:
            pool.admit(state, queue, rules.queues[queue, k.ORDER])


@event
def start_visit(rules: k.Rules, state: k.State, record: r.Record, here: int, now: float, observer: Generator) -> None:
    if rules.queues[here, k.GATE] == k.VISIT_GATE:
        pool.admit(state, here, rules.queues[here, k.ORDER])
    r.note_cycle(record, here, now - state.current[here, k.VISITED], observer)
    state.current[here, k.VISITED] = now
    look_at(state, record, here, r.VISIT_START, observer)


@event
def decide(
    rules: k.Rules, state: k.State, record: r.Record, node: int, timer: float, random: Generator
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
def end_visit(
    rules: k.Rules, state: k.State, record: r.Record, here: int, random: Generator, observer: Generator
) -> float:
    """Give the switchover time."""
    look_at(state, record, here, r.VISIT_END, observer)
    law = rules.queues[here, k.SWITCHOVER]
    return draw(rules.laws, rules.phases, law, random) if law >= 0 else 0.0


@event
def serve(
    rules: k.Rules, state: k.State, record: r.Record, here: int, random: Generator, observer: Generator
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
    sharing = 1
    if order == k.PS:
        sharing = lines[here, k.ADMITTED]
        current[here, k.REMAINING] = (state.pool[here, 0, k.KEY] - current[here, k.ATTAINED]) * sharing
    return max(current[here, k.REMAINING], 0.0), sharing


@event
def untied(rules: k.Rules, node: int, timer: float, service: float) -> float:
    """A tie lets this service finish, and no other start."""
    if not abs(timer - service) < TIE * service:
        return timer
    finishes = rules.nodes[rules.nodes[node, k.OTHERWISE], k.OPERATION] == k.SERVE
    return service * (1 - 1e-12) if finishes else service


@event
def look_meanwhile(
    state: k.State,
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
def modulated_rate(rules: k.Rules, state: k.State) -> float:
    """The rate of all events of the Markovian arrival processes."""
    rate = 0.0
    for queue in range(len(rules.queues)):
        rate += rules.switches[rules.queues[queue, k.PHASES] + state.lines[queue, k.PHASE], -1]
    return rate


@event
def poisson_source(rules: k.Rules, place: int, target: float) -> int:
    queue = 0
    while rules.poisson[place, queue] <= target and queue < len(rules.queues) - 1:
        queue += 1
    return queue


@event
def change_phase(rules: k.Rules, state: k.State, target: float, random: Generator) -> int:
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
def arrive(rules: k.Rules, state: k.State, record: r.Record, queue: int, now: float, random: Generator) -> bool:
    """Give whether the customer finds room."""
    record.totals[r.OFFERED, queue] += 1
    if state.registers[queue] == rules.queues[queue, k.CAPACITY]:
        record.totals[r.LOST, queue] += 1
        return False
    settle(state, record, queue, now)
    work = draw(rules.laws, rules.phases, rules.queues[queue, k.SERVICE], random)
    pool.join(state, queue, rules.queues[queue, k.ORDER], now, work)
    state.registers[queue] += 1
    state.current[queue, k.WORK] += work
    if rules.queues[queue, k.GATE] == k.NO_GATE:
        pool.admit(state, queue, rules.queues[queue, k.ORDER])
    return True


@event
def depart(
    rules: k.Rules, state: k.State, record: r.Record, here: int, now: float, random: Generator, observer: Generator
) -> None:
    current, totals = state.current, record.totals
    if rules.queues[here, k.ORDER] == k.PS:
        pool.take(state, here, k.PS, random)
    settle(state, record, here, now)
    state.registers[here] -= 1
    if state.registers[here] == 0:
        current[here, k.WORK] = current[here, k.ATTAINED] = 0.0
    size = current[here, k.SIZE]
    wait = now - current[here, k.CAME] - size
    wait = wait if wait > 1e-14 * (now + size) else 0.0  # what is left is the rounding of the clock
    totals[r.SERVED, here] += 1
    totals[r.WAITING, here] += wait
    totals[r.SOJOURNING, here] += wait + size
    r.note_pair(record, 1 + here, wait, wait + size, observer)
    look_at(state, record, here, r.SERVICE_END, observer)
    state.lines[here, k.STARTED] = 0


@event
def rewind(state: k.State, record: r.Record, now: float) -> None:
    """End a call: the next starts at time 0, so rounding does not grow with the run."""
    for queue in range(len(state.lines)):
        settle(state, record, queue, now)
        record.totals[r.TIME, queue] += now
        for column in (k.CHANGED, k.CAME, k.VISITED):
            state.current[queue, column] -= now
        record.totals[r.ABSENCE, queue] = -state.current[queue, k.VISITED]
        for place in range(state.lines[queue, k.POOLED]):
            state.pool[queue, place, k.ARRIVED] -= now
