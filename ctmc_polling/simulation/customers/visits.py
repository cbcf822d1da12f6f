"""The server's way from queue to queue, and the steps of an automaton that take no time."""

from numpy.random import Generator

from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import martingales, noting, pool
from ctmc_polling.simulation.drawing import MEAN, draw, pick
from ctmc_polling.simulation.records import event


@event
def is_empty(state: k.CustomerState) -> bool:
    present = 0
    for queue in range(len(state.current)):
        present += state.registers[queue]
    return present == 0


@event
def next_stop(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stop: int, random: Generator) -> int:
    if not len(rules.onward):
        return stop + 1 if stop + 1 < len(rules.stops) else 0
    state.server[k.HEADING] = pick(rules.onward, stop, random)
    martingales.note_move(record, state.server[k.HEADING])
    return state.server[k.HEADING]


@event
def come_to(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stop: int, random: Generator) -> int:
    """The stop at which the switchover from this one ends."""
    return state.server[k.HEADING] if len(rules.changeovers) else next_stop(rules, state, record, stop, random)


@event
def _overhead(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, law: int, random: Generator) -> float:
    time = draw(rules.laws, rules.phases, law, random)
    martingales.note_overhead(rules, state, record, law, time)
    return time


@event
def set_out(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stop: int, random: Generator) -> float:
    """Give the time to the next stop, which is chosen now if that time or the choice depends on it."""
    law = rules.queues[rules.stops[stop], k.SWITCHOVER]
    if len(rules.changeovers):
        heading = next_stop(rules, state, record, stop, random)
        for turn in range(rules.challengers.shape[1]):
            challenger = rules.challengers[stop, turn]
            if state.registers[challenger] > state.registers[heading] * rules.compares:
                heading = challenger
        state.server[k.HEADING] = heading
        law = rules.changeovers[rules.stops[stop], rules.stops[heading], k.LAW]
        row = rules.changeovers[rules.stops[stop], rules.stops[heading], k.COUNTED]
        if row >= 0:
            record.branches[row, 0] += 1
    return _overhead(rules, state, record, law, random) if law >= 0 else 0.0


@event
def reach(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stop: int, now: float, random: Generator
) -> tuple[int, float]:
    """Give the server's next step, and the time of a set-up. It parks only once every gap is over."""
    if rules.parks and stop == 0 and is_empty(state):
        lingers = False
        for queue in range(len(rules.gaps)):
            lingers |= state.current[queue, k.JOINED] + rules.gaps[queue] > now
        if not lingers:
            return k.LAP, 0.0
    here = rules.stops[stop]
    if rules.queues[here, k.SET_UP] >= 0 and state.registers[here]:
        return k.SETUP, _overhead(rules, state, record, rules.queues[here, k.SET_UP], random)
    return k.READY, 0.0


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
def start_visit(state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator) -> None:
    cycle = now - state.current[here, k.VISITED]
    r.note_cycle(record, here, cycle * state.tick, state.current[here, k.STAYED] * state.tick, observer)
    state.current[here, k.VISITED] = now
    noting.look_at(state, record, here, r.VISIT_START, observer)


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
        goes_on = (branch == k.NEXT) - rules.reals[node]
        martingales.note_chance(state, record, here, goes_on * rules.inflows[here, k.WORTH])
        if node == state.server[k.FORCED]:
            branch = k.NEXT if rules.reals[node] < 0.5 else k.OTHERWISE
            state.server[k.FORCED] = -1
    elif operation == k.TIMER:
        timer = draw(rules.laws, rules.phases, nodes[node, k.CONSTANT], random)
        martingales.note_chance(state, record, here, timer - rules.laws[nodes[node, k.CONSTANT], MEAN])
        timer += state.current[here, k.CREDIT]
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
def end_visit(state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator) -> None:
    state.current[here, k.STAYED] = now - state.current[here, k.VISITED]
    noting.look_at(state, record, here, r.VISIT_END, observer)


@event
def pass_by(state: k.CustomerState, record: r.Record, here: int, now: float, observer: Generator) -> None:
    """A visit to an empty queue that takes no time."""
    start_visit(state, record, here, now, observer)
    state.current[here, k.CREDIT] = 0.0
    end_visit(state, record, here, now, observer)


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
