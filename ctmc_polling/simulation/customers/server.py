"""What the server does between two stretches of time, and during one. Both loops share it."""

import math

from numpy.random import Generator

from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import services, visits
from ctmc_polling.simulation.records import event

NOT_YET = -1.0  # in place of a time: the server has more to decide first
LONGEST_LAP = 2**16  # steps without a return to the loop; a random route may take long to come back


@event
def act(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    step: int,
    stop: int,
    node: int,
    timer: float,
    switching: float,
    now: float,
    random: Generator,
    observer: Generator,
) -> tuple[int, int, int, float, float, float, int, int]:
    """Make the decisions that take no time. Give the new `step` to `switching`, and three things more.

    Those are the rest of the service, gap, set-up or switchover, how many are being served, and the automaton's steps.
    """
    nodes, here = rules.nodes, rules.stops[stop]
    own, sharing, steps = math.inf, 0, 0
    if step == k.APPROACH:
        step, switching = visits.reach(rules, state, record, stop, now, random)
    while step == k.LAP:  # one more round of empty visits, and then the server parks
        visits.pass_by(state, record, rules.stops[stop], now, observer)
        stop = visits.next_stop(rules, state, record, stop, random)
        steps += 1
        if not stop or steps == LONGEST_LAP:
            return k.LAP if stop else k.PARKED, stop, node, timer, switching, NOT_YET, 0, steps
    if step == k.READY:
        if here == 0:
            visits.start_cycle(rules, state, random)
        if rules.queues[here, k.GATE] == k.VISIT_GATE:
            visits.open_gate(rules, state, here)
        visits.start_visit(state, record, here, now, observer)
        step, node, timer = k.VISIT, rules.queues[here, k.ENTRY], math.inf
    if step == k.VISIT:
        while nodes[node, k.OPERATION] < k.SERVE:  # no automaton has a loop that takes no time
            steps += 1
            node, timer = visits.decide(rules, state, record, node, here, now, timer, random)
        operation = nodes[node, k.OPERATION]
        if operation == k.LEAVE:
            visits.end_visit(state, record, here, now, observer)
            step, timer = k.STAY if rules.stays and visits.is_empty(state) else k.DEPART, math.inf
        elif nodes[node, k.OTHERWISE] < 0:
            timer = math.inf
        elif services.rings(rules, state, node, here, timer, random):
            return step, stop, nodes[node, k.OTHERWISE], math.inf, switching, NOT_YET, 0, steps
        if operation == k.SERVE:
            own, sharing = services.serve(rules, state, record, node, here, random, observer)
            timer = services.untied(rules, node, timer, own)
        elif nodes[node, k.BOUND] == k.GAP:
            own = max(state.current[here, k.JOINED] + rules.gaps[here] - now, 0.0)
    if step == k.DEPART:
        step, switching = k.SWITCH, visits.set_out(rules, state, record, stop, random)
    own = switching if step == k.SWITCH or step == k.SETUP else own
    return step, stop, node, timer, switching, own, sharing, steps


@event
def spend(state: k.CustomerState, record: r.Record, step: int, here: int, sharing: int, passed: float) -> None:
    if sharing:
        state.current[here, k.REMAINING] -= passed
        state.current[here, k.ATTAINED] += passed / sharing if sharing > 1 else passed
        state.work[0] -= passed
        record.totals[r.SERVING, here] += passed * state.tick
    else:
        record.totals[r.IDLING + step - k.VISIT, here] += passed * state.tick


@event
def finish(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    step: int,
    stop: int,
    node: int,
    sharing: int,
    now: float,
    random: Generator,
    observer: Generator,
) -> tuple[int, int, int, int]:
    """The server's own time is over. Give its step, stop and node, and the queue that a customer goes on to, or −1."""
    if step == k.SWITCH:
        return k.APPROACH, visits.come_to(rules, state, record, stop, random), node, -1
    if step == k.SETUP:
        return k.READY, stop, node, -1
    here, routed = rules.stops[stop], -1
    if sharing:
        services.depart(rules, state, record, node, here, now, random, observer)
        routed = services.route(rules, state, record, here, random)
    else:  # a gap, which no rounding must bring back
        state.current[here, k.JOINED] = -math.inf
    return step, stop, rules.nodes[node, k.NEXT], routed
