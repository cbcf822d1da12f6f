"""One replication of a model with customers, for a stretch of time. Clocks count down."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import arrivals, boundaries, noting, services, visits
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers.noting import event
from ctmc_polling.simulation.drawing import pick


@kernel(borrows=True)
def run(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    random: Generator,
    observer: Generator,
    lag: float,
    span: float,
    most: int,
) -> tuple[float, int, bool]:
    """Run for `span`, or `most` steps. Give the time that passed, the steps made, and whether a queue needs room.

    The record has a column for each queue, and may have one for each class.
    """
    nodes, is_slotted = rules.nodes, rules.is_slotted
    step, stop, node = state.server[k.STEP], state.server[k.STOP], state.server[k.NODE]
    switching, timer, hazard, until_look = state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3]
    until_look, lag = until_look / state.tick, lag / state.tick
    end = boundaries.slots_within(state, span) if is_slotted else span
    here = rules.stops[stop - (step == k.PARKED)]
    modulated = arrivals.modulated_rate(rules, state)
    now, steps, needs_room, is_done = 0.0, 0, False, False
    while (now < end or is_slotted) and steps < most and not needs_room:
        steps += 1
        if state.server[k.PENDING]:
            needs_room, is_noticed = arrivals.bring_the_coming(rules, state, record, now, random)
            if needs_room:
                break
            if is_noticed:
                step, stop, node = visits.after_arrival(rules, state, step, stop, node)
        if step == k.APPROACH:
            here = rules.stops[stop]
            step, switching = visits.reach(rules, state, stop, now, random)
        if step == k.READY or step == k.LAP:
            here = rules.stops[stop]
            if here == 0 and step == k.READY:
                visits.start_cycle(rules, state, random)
            visits.start_visit(rules, state, record, here, now, observer)
            if step == k.LAP:
                step, stop, here = _end_empty_visit(rules, state, record, stop, now, random, observer)
                continue
            step, node, timer = k.VISIT, rules.queues[here, k.ENTRY], math.inf

        own, sharing, is_serving = math.inf, 1, False  # `own` is the rest of a service, gap, set-up or switchover
        if step == k.VISIT:
            while nodes[node, k.OPERATION] < k.SERVE and steps < most:
                steps += 1
                node, timer = visits.decide(rules, state, record, node, here, now, timer, random)
            operation = nodes[node, k.OPERATION]
            if operation < k.SERVE:
                break
            if operation == k.LEAVE:
                visits.end_visit(state, record, here, now, observer)
                step, timer = k.STAY if rules.stays and visits.is_empty(state) else k.DEPART, math.inf
            elif nodes[node, k.OTHERWISE] < 0:
                timer = math.inf
            elif services.rings(rules, state, node, here, timer, random):
                node, timer = nodes[node, k.OTHERWISE], math.inf
                continue
            if operation == k.SERVE:
                own, sharing = services.serve(rules, state, record, node, here, random, observer)
                timer, is_serving = services.untied(rules, node, timer, own), True
            elif nodes[node, k.BOUND] == k.GAP:
                own = max(state.current[here, k.JOINED] + rules.gaps[here] - now, 0.0)
        if step == k.DEPART:
            step, switching = k.SWITCH, visits.set_out(rules, state, record, stop, random)
        own = switching if step == k.SWITCH or step == k.SETUP else own

        place, served = 2 * here + (step >= k.SWITCH), here if is_serving else -1
        passed = min(own, timer, end - now)
        due, whose, which, is_arrival = math.inf, 0, 0, False
        if rules.has_deadlines:
            due, whose, which = _time_to_deadline(rules, state, served, now, passed)
            passed = min(passed, due)
        if is_slotted:
            is_done = now >= end and min(own, timer, due) > 0
            if is_done:
                break
            passed, hazard, count = boundaries.gather(rules, state, place, passed, hazard, random)
            steps += count
        else:
            modulated = arrivals.modulated_rate(rules, state) if rules.has_sources else modulated
            rate = rules.poisson[place, -1] + modulated
            is_arrival = hazard < rate * passed
            passed = hazard / rate if is_arrival else passed
            hazard -= rate * passed
        until_look = noting.look_meanwhile(
            state, record, here, is_serving, is_slotted, passed, until_look, lag, observer
        )
        now, timer, switching = now + passed, timer - passed, switching - passed
        _spend(state, record, step, here, is_serving, sharing, passed)

        group, is_routed = -1, False
        if is_slotted:
            node, timer = _reach_boundary(rules, state, node, timer, is_serving and passed == own)
        if is_arrival:
            hazard = random.standard_exponential()
            group, modulated = arrivals.next_group(rules, state, place, modulated, random)
        elif passed == own and step == k.SWITCH:
            step = k.APPROACH
            stop = state.server[k.HEADING] if len(rules.changeovers) else visits.next_stop(rules, stop, random)
        elif passed == own and step == k.SETUP:
            step = k.READY
        elif passed == own and is_serving:
            services.depart(rules, state, record, node, here, now, random, observer)
            node = nodes[node, k.NEXT]
            if len(rules.routing):
                group, is_routed = pick(rules.routing, here, random) - 1, True
        elif passed == own and not (is_slotted and passed):  # the arrivals at a boundary may still renew the gap
            node, state.current[here, k.JOINED] = nodes[node, k.NEXT], -math.inf
        elif is_slotted:
            pass  # all deadlines of a boundary are met together, below
        elif passed == due and which == k.NEXT_ARRIVAL:
            group = whose
            arrivals.renew(rules, state, whose, random)
        elif passed == due:
            services.abandon(rules, state, record, whose, which == k.LIMIT, now, observer)
        elif timer > 0:
            now = end
        if is_slotted:
            boundaries.close(rules, state, record, served, group, now, passed > 0, random, observer)
        elif group >= 0:
            fullest = arrivals.bring(rules, state, record, group, now, random)
            needs_room = fullest + rules.largest > state.pool.shape[1]
            if fullest and not is_routed:
                step, stop, node = visits.after_arrival(rules, state, step, stop, node)

    noting.rewind(state, record, now)
    state.server[k.STEP], state.server[k.STOP], state.server[k.NODE] = step, stop, node
    state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3] = (
        switching,
        timer,
        hazard,
        until_look * state.tick,
    )
    return boundaries.time_reported(state, span, now, is_done) if is_slotted else now, steps, needs_room


@event
def _end_empty_visit(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    stop: int,
    now: float,
    random: Generator,
    observer: Generator,
) -> tuple[int, int, int]:
    """The server makes one more round of empty visits, and then parks. Give its step, its stop and its queue."""
    here = rules.stops[stop]
    state.current[here, k.CREDIT] = 0.0
    visits.end_visit(state, record, here, now, observer)
    stop = visits.next_stop(rules, stop, random)
    return (k.LAP, stop, here) if stop else (k.PARKED, stop, rules.stops[-1])


@event
def _time_to_deadline(
    rules: k.CustomerRules, state: k.CustomerState, served: int, now: float, horizon: float
) -> tuple[float, int, int]:
    """With its line, and its column of `current`. At a tie with an arrival in continuous time the server goes first."""
    due, whose, which = services.next_deadline(state, served)
    due = max(boundaries.reached(due - now) if rules.is_slotted else due - now, 0.0)
    if which == k.NEXT_ARRIVAL and due > horizon * (1 - k.TIE) and not rules.is_slotted:
        due = math.inf
    return due, whose, which


@event
def _spend(
    state: k.CustomerState,
    record: r.Record,
    step: int,
    here: int,
    is_serving: bool,
    sharing: int,
    passed: float,
) -> None:
    if is_serving:
        state.current[here, k.REMAINING] -= passed
        state.current[here, k.ATTAINED] += passed / sharing
        record.totals[r.SERVING, here] += passed * state.tick
    else:
        record.totals[r.IDLING + step - k.VISIT, here] += passed * state.tick


@event
def _reach_boundary(
    rules: k.CustomerRules, state: k.CustomerState, node: int, timer: float, is_served: bool
) -> tuple[int, float]:
    """A timer rings before anybody joins. Only a mode that goes on across the boundary reacts to those who do."""
    state.server[k.PENDING] = k.UNNOTICED if is_served or timer <= 0 else k.NOTICED
    if timer <= 0 and (not is_served or services.lets_finish(rules.nodes, node)):
        return rules.nodes[node, k.OTHERWISE], math.inf
    return node, timer
