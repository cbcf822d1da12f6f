"""One replication of a model with customers, for a stretch of time. Clocks count down."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import (
    arrivals,
    boundaries,
    martingales,
    noting,
    server,
    services,
    visits,
    walking,
)
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers.shortcuts import MOST_LAPS

MOST_SLOTS = 2.0**46  # before the clock is set back, so that it stays a whole number


@kernel(borrows=True)
def run(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    source: Generator,
    random: Generator,
    observer: Generator,
    lag: float,
    span: float,
    most: int,
) -> tuple[float, int, bool]:
    """Run for `span`, or about `most` steps. Give the time that passed, the steps made, and whether a queue needs room.

    The record has a column for each queue, and may have one for each class. The arrivals draw from the `source` and
    the server from `random`, so that two models that differ in their servers can see the same customers.
    """
    martingales.note_ends(rules, state, record, 1)
    if rules.is_slotted:
        passed, steps, needs_room = _in_slots(rules, state, record, source, random, observer, lag, span, most)
    else:
        left, steps, needs_room = span, 0, False
        while left > 0 and steps < most and not needs_room:
            passed, made, needs_room = _in_continuous_time(
                rules, state, record, source, random, observer, lag, left, most - steps
            )
            left, steps = left - passed, steps + made
        passed = span - left
    martingales.note_ends(rules, state, record, -1)
    return passed, steps, needs_room


@kernel(inner=True, borrows=True)
def _in_continuous_time(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    source: Generator,
    random: Generator,
    observer: Generator,
    lag: float,
    span: float,
    most: int,
) -> tuple[float, int, bool]:
    step, stop, node = state.server[k.STEP], state.server[k.STOP], state.server[k.NODE]
    switching, timer, hazard, until_look = state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3]
    modulated = arrivals.modulated_rate(rules, state)
    longest = MOST_LAPS * rules.lap_mean if rules.lap_mean else math.inf
    now, steps, needs_room = 0.0, 0, False
    while now < span and steps < most and not needs_room:
        if state.server[k.PENDING] and arrivals.bring_the_coming(rules, state, record, now, random)[0]:
            needs_room = True  # for those of a batch who are routed on
            break
        step, stop, node, timer, switching, own, sharing, made = server.act(
            rules, state, record, step, stop, node, timer, switching, now, random, observer
        )
        steps += 1 + made
        if own == server.NOT_YET:
            continue
        here = rules.stops[stop - (step == k.PARKED)]
        place = 2 * here + (step >= k.SWITCH)
        modulated = arrivals.modulated_rate(rules, state) if rules.has_sources else modulated
        rate = rules.poisson[place, -1] + modulated
        passed = min(own, timer, span - now)
        due, until_due, whose, which = math.inf, math.inf, 0, 0
        if rules.has_deadlines:
            due, whose, which = services.next_deadline(state, here if sharing else -1)
            due = until_due = max(due - now, 0.0)
            if which == k.NEXT_ARRIVAL and due > passed * (1 - k.TIE):  # at a tie the server goes first
                due = math.inf
            passed = min(passed, due)
        is_arrival = hazard < rate * passed
        if step == k.SWITCH and rules.walks and not is_arrival:
            horizon = (1 - 2 * k.TIE) * min(span - now, hazard / rate, until_due, longest)
            if switching < horizon and steps < most:
                step, stop, switching, passed, made = walking.walk(
                    rules, state, record, stop, switching, now, horizon, most - steps, random, observer
                )
                until_look = noting.look_meanwhile(state, record, here, False, False, passed, until_look, lag, observer)
                now, hazard, steps = now + passed, hazard - rate * passed, steps + made
                if now > longest / 2 and made >= len(rules.stops):
                    break
                continue
        passed = hazard / rate if is_arrival else passed
        until_look = noting.look_meanwhile(state, record, here, sharing > 0, False, passed, until_look, lag, observer)
        now, hazard, timer, switching = now + passed, hazard - rate * passed, timer - passed, switching - passed
        martingales.elapse(state, record, 2 * stop + (step >= k.SWITCH), passed, passed if sharing else 0.0)
        server.spend(state, record, step, here, sharing, passed)

        group, is_routed = -1, False
        if is_arrival:
            hazard = source.standard_exponential()
            group, modulated = arrivals.next_group(rules, state, record, place, modulated, source)
        elif passed == own:
            step, stop, node, group = server.finish(
                rules, state, record, step, stop, node, sharing, now, random, observer
            )
            is_routed = True
        elif passed == due and which == k.NEXT_ARRIVAL:
            group = whose
            arrivals.renew(rules, state, record, whose, source)
        elif passed == due:
            services.abandon(rules, state, record, whose, which == k.LIMIT, now, observer)
        elif timer > 0:
            now = span
        fullest = arrivals.bring(rules, state, record, group, now, random if is_routed else source) if group >= 0 else 0
        if fullest:
            needs_room = fullest + rules.largest > state.pool.shape[1]
            if not is_routed:
                step, stop, node = visits.after_arrival(rules, state, step, stop, node)

    noting.rewind(state, record, now)
    state.server[k.STEP], state.server[k.STOP], state.server[k.NODE] = step, stop, node
    state.clocks[0], state.clocks[1], state.clocks[2], state.clocks[3] = switching, timer, hazard, until_look
    return now, steps, needs_room


@kernel(inner=True, borrows=True)
def _in_slots(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    source: Generator,
    random: Generator,
    observer: Generator,
    lag: float,
    span: float,
    most: int,
) -> tuple[float, int, bool]:
    """Each turn begins where the arrivals of a boundary join. The last turn ends once the server has decided."""
    step, stop, node = state.server[k.STEP], state.server[k.STOP], state.server[k.NODE]
    switching, timer, hazard = state.clocks[0], state.clocks[1], state.clocks[2]
    until_look, lag, end = state.clocks[3] / state.tick, lag / state.tick, boundaries.slots_within(state, span)
    now, steps, needs_room, is_done = 0.0, 0, False, False
    while steps < most and now < MOST_SLOTS:
        if state.server[k.PENDING]:
            needs_room, is_noticed = arrivals.bring_the_coming(rules, state, record, now, source)
            if needs_room:
                break
            if is_noticed:
                step, stop, node = visits.after_arrival(rules, state, step, stop, node)
        step, stop, node, timer, switching, own, sharing, made = server.act(
            rules, state, record, step, stop, node, timer, switching, now, random, observer
        )
        steps += 1 + made
        if own == server.NOT_YET:
            continue
        here = rules.stops[stop - (step == k.PARKED)]
        place, served = 2 * here + (step >= k.SWITCH), here if sharing else -1
        due = math.inf
        if rules.has_deadlines:
            due = max(boundaries.reached(services.next_deadline(state, served)[0] - now), 0.0)
        passed = min(own, timer, due)
        is_done = now >= end and passed > 0
        if is_done:
            break
        if step == k.SWITCH and rules.walks:
            rate = rules.poisson[place, -1] + arrivals.modulated_rate(rules, state)
            horizon = min(end - now, hazard / rate, due) - 0.5  # a walk ends at an earlier boundary than any of them
            if switching < horizon and steps < most:
                step, stop, switching, passed, made = walking.walk(
                    rules, state, record, stop, switching, now, horizon, most - steps, random, observer
                )
                until_look = noting.look_meanwhile(state, record, here, False, True, passed, until_look, lag, observer)
                now, hazard, steps = now + passed, hazard - rate * passed, steps + made
                continue
        spot, passed = 2 * stop + (step >= k.SWITCH), min(passed, end - now)
        passed, hazard, made = boundaries.gather(rules, state, record, place, spot, passed, hazard, source)
        until_look = noting.look_meanwhile(state, record, here, sharing > 0, True, passed, until_look, lag, observer)
        now, timer, switching, steps = now + passed, timer - passed, switching - passed, steps + made
        server.spend(state, record, step, here, sharing, passed)

        # A gap ends only after the arrivals of its last boundary, since they may renew it.
        is_over = passed == own and (sharing > 0 or step != k.VISIT or passed == 0)
        # Only a mode that goes on across the boundary reacts to those who join.
        state.server[k.PENDING] = k.UNNOTICED if is_over or timer <= 0 else k.NOTICED
        if timer <= 0 and (not is_over or services.lets_finish(rules.nodes, node)):
            node, timer = rules.nodes[node, k.OTHERWISE], math.inf
        if is_over:
            step, stop, node, routed = server.finish(
                rules, state, record, step, stop, node, sharing, now, random, observer
            )
            if routed >= 0:
                state.lines[routed, k.COMING] += 1
        boundaries.close(rules, state, record, served, now, passed > 0, source, observer)

    noting.rewind(state, record, now)
    state.server[k.STEP], state.server[k.STOP], state.server[k.NODE] = step, stop, node
    state.clocks[0], state.clocks[1], state.clocks[2] = switching, timer, hazard
    state.clocks[3] = until_look * state.tick
    return boundaries.time_reported(state, span, now, is_done), steps, needs_room
