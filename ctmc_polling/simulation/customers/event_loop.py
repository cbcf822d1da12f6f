"""One replication of a model with customers, for a stretch of time. Clocks count down."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import events
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.drawing import draw, pick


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
    """Run for `span`, or `most` steps. Give the time that passed, the steps made, and whether a queue needs room."""
    nodes = rules.nodes
    step, stop, node = state.server[k.STEP], state.server[k.STOP], state.server[k.NODE]
    switching, timer, hazard, until_look = state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3]
    here = rules.stops[stop - (step == k.PARKED)]
    modulated = events.modulated_rate(rules, state)
    now, steps, needs_room = 0.0, 0, False
    while now < span and steps < most and not needs_room:
        steps += 1
        if step == k.APPROACH:
            here = rules.stops[stop]
            step, switching = events.reach(rules, state, stop, random)
        if step == k.READY or step == k.LAP:
            here = rules.stops[stop]
            if here == 0 and step == k.READY:
                events.start_cycle(rules, state, random)
            events.start_visit(rules, state, record, here, now, observer)
            if step == k.LAP:  # one more round of empty visits, and then the server parks
                events.end_visit(state, record, here, now, observer)
                stop = events.next_stop(rules, stop, random)
                if stop == 0:
                    step, here = k.PARKED, rules.stops[-1]
                continue
            step, node, timer = k.VISIT, rules.queues[here, k.ENTRY], math.inf

        own, sharing = math.inf, 1  # `own` is the time to the end of the service, the set-up or the switchover
        if step == k.VISIT:
            while nodes[node, k.OPERATION] < k.SERVE and steps < most:
                steps += 1
                node, timer = events.decide(rules, state, record, node, timer, random)
            operation = nodes[node, k.OPERATION]
            if operation < k.SERVE:
                break
            if operation == k.LEAVE:
                events.end_visit(state, record, here, now, observer)
                step, timer = k.STAY if rules.stays and events.is_empty(state) else k.DEPART, math.inf
            elif nodes[node, k.OTHERWISE] < 0:
                timer = math.inf
            elif timer <= 0:
                node, timer = nodes[node, k.OTHERWISE], math.inf
                continue
            if operation == k.SERVE:
                own, sharing = events.serve(rules, state, record, here, random, observer)
                timer = events.untied(rules, node, timer, own)
        if step == k.DEPART:
            step, switching = k.SWITCH, events.set_out(rules, state, record, stop, random)
        is_serving = own < math.inf
        own = switching if step == k.SWITCH or step == k.SETUP else own

        place = 2 * here + (step >= k.SWITCH)
        rate = rules.poisson[place, -1] + modulated
        passed = min(own, timer, span - now)
        due, whose, which = math.inf, 0, 0
        if rules.has_deadlines:
            due, whose, which = events.next_deadline(state, here if is_serving else -1)
            due = max(due - now, 0.0)
            if which == k.NEXT_ARRIVAL and due > passed * (1 - events.TIE):  # at a tie the server goes first
                due = math.inf
            passed = min(passed, due)
        is_arrival = hazard < rate * passed
        passed = hazard / rate if is_arrival else passed
        until_look = events.look_meanwhile(state, record, here, 1.0 * is_serving, passed, until_look, lag, observer)
        now += passed
        hazard -= rate * passed
        timer -= passed
        switching -= passed
        if is_serving:
            state.current[here, k.REMAINING] -= passed
            state.current[here, k.ATTAINED] += passed / sharing
            record.totals[r.SERVING, here] += passed
        else:
            record.totals[r.IDLING + step - k.VISIT, here] += passed

        group, is_routed = -1, False
        if is_arrival:
            hazard = random.standard_exponential()
            target = random.random() * rate
            if target < rules.poisson[place, -1] or modulated == 0:
                group = events.poisson_source(rules, place, target)
            else:
                group = events.change_phase(rules, state, target - rules.poisson[place, -1], random)
                modulated = events.modulated_rate(rules, state)
        elif passed == own and step == k.SWITCH:
            step = k.APPROACH
            stop = state.server[k.HEADING] if len(rules.changeovers) else events.next_stop(rules, stop, random)
        elif passed == own and step == k.SETUP:
            step = k.READY
        elif passed == own:
            events.depart(rules, state, record, here, now, random, observer)
            node = nodes[node, k.NEXT]
            if len(rules.routing):
                group, is_routed = pick(rules.routing, here, random) - 1, True
        elif passed == due and which == k.NEXT_ARRIVAL:
            group = whose
            state.current[whose, which] += draw(rules.laws, rules.phases, rules.queues[whose, k.RENEWAL], random)
        elif passed == due:
            events.abandon(rules, state, record, whose, which == k.LIMIT, now, observer)
        elif timer > 0:
            now = span
        fullest = events.bring(rules, state, record, group, now, random) if group >= 0 else 0
        if fullest:
            needs_room = fullest + rules.largest > state.pool.shape[1]
            if not is_routed:
                step, stop, node = events.after_arrival(rules, state, step, stop, node)

    events.rewind(state, record, now)
    state.server[k.STEP], state.server[k.STOP], state.server[k.NODE] = step, stop, node
    state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3] = switching, timer, hazard, until_look
    return now, steps, needs_room
