"""One replication of a model with customers, for a stretch of time. Clocks count down."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import events
from ctmc_polling.simulation.customers import layout as k


@kernel(borrows=True)
def run(
    rules: k.Rules,
    state: k.State,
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
    now = 0.0
    steps = 0
    needs_room = False
    while now < span and steps < most and not needs_room:
        steps += 1
        if step == k.APPROACH or step == k.LAP:
            here = rules.stops[stop]
            if rules.parks and stop == 0 and step == k.APPROACH and events.is_empty(state):
                step = k.LAP
            if here == 0 and step == k.APPROACH:
                events.start_cycle(rules, state, random)
            events.start_visit(rules, state, record, here, now, observer)
            if step == k.LAP:  # one more round of empty visits, and then the server parks
                events.look_at(state, record, here, r.VISIT_END, observer)
                stop = events.next_stop(rules, stop, random)
                if stop == 0:
                    step, here = k.PARKED, rules.stops[-1]
                continue
            step, node, timer = k.VISIT, rules.queues[here, k.ENTRY], math.inf

        own = math.inf  # the time to the end of the service or the switchover
        sharing = 1
        if step == k.VISIT:
            while nodes[node, k.OPERATION] < k.SERVE and steps < most:
                steps += 1
                node, timer = events.decide(rules, state, record, node, timer, random)
            operation = nodes[node, k.OPERATION]
            if operation < k.SERVE:
                break
            if operation == k.LEAVE:
                step, timer = k.SWITCH, math.inf
                switching = events.end_visit(rules, state, record, here, random, observer)
            elif nodes[node, k.OTHERWISE] < 0:
                timer = math.inf
            elif timer <= 0:
                node, timer = nodes[node, k.OTHERWISE], math.inf
                continue
            if operation == k.SERVE:
                own, sharing = events.serve(rules, state, record, here, random, observer)
                timer = events.untied(rules, node, timer, own)
        is_serving = own < math.inf
        own = switching if step == k.SWITCH else own

        place = 2 * here + (step != k.VISIT)
        rate = rules.poisson[place, -1] + modulated
        passed = min(own, timer, span - now)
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
            record.totals[r.SWITCHING if step == k.SWITCH else r.IDLING if step == k.VISIT else r.PARKING, here] += (
                passed
            )

        if is_arrival:
            hazard = random.standard_exponential()
            target = random.random() * rate
            if target < rules.poisson[place, -1] or modulated == 0:
                queue = events.poisson_source(rules, place, target)
            else:
                queue = events.change_phase(rules, state, target - rules.poisson[place, -1], random)
                modulated = events.modulated_rate(rules, state)
            if queue >= 0 and events.arrive(rules, state, record, queue, now, random):
                needs_room = state.lines[queue, k.POOLED] == state.pool.shape[1]
                if step == k.PARKED:
                    step = k.APPROACH
                elif step == k.VISIT and nodes[node, k.ON_ARRIVAL] >= 0:
                    node = nodes[node, k.ON_ARRIVAL]
        elif passed == own and step == k.SWITCH:
            step, stop = k.APPROACH, events.next_stop(rules, stop, random)
        elif passed == own:
            events.depart(rules, state, record, here, now, random, observer)
            node = nodes[node, k.NEXT]
        elif timer > 0:
            now = span

    events.rewind(state, record, now)
    state.server[k.STEP], state.server[k.STOP], state.server[k.NODE] = step, stop, node
    state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3] = switching, timer, hazard, until_look
    return now, steps, needs_room
