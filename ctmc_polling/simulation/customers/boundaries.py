"""Slotted time. The clock jumps to the next boundary at which something ends or somebody comes."""

import math

import numpy as np
from numpy.random import Generator

from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import arrivals, martingales, services
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.records import event

ROUNDING = 1e-12  # relative; a time of 0.3 reaches the third boundary of slots of 0.1
OVERSHOOT = 1e-6  # of a slot; three gaps of a third may add up to a little more than one


@event
def reached(slots: float) -> float:
    """The first boundary from this time on. Only a renewal stream at another speed has times between two."""
    return np.ceil(slots - OVERSHOOT)


@event
def slots_within(state: k.CustomerState, span: float) -> float:
    """The number of boundaries that this much more time reaches."""
    return np.floor((state.owed[0] + span / state.tick + 1) * (1 + ROUNDING)) - 1


@event
def time_reported(state: k.CustomerState, span: float, slots: float, is_done: bool) -> float:
    """A call that stops early ends half a slot before its last boundary, so that the caller comes back to finish it."""
    time = span if is_done else max(slots - 0.5 - state.owed[0], 0.0) * state.tick
    state.owed[0] += time / state.tick - slots
    return time


@event
def gather(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    place: int,
    spot: int,
    slots: float,
    hazard: float,
    random: Generator,
) -> tuple[float, float, int]:
    """Run the streams for so many slots, or to the end of the first in which they move, and note who is coming.

    The rates are those of the `place`, and `spot` is the same place on the route.
    Give the slots that passed, the hazard that is left, and the number of events.
    """
    time, count = 0.0, 0
    modulated = arrivals.modulated_rate(rules, state)
    while hazard < (rules.poisson[place, -1] + modulated) * (slots - time):
        gap = hazard / (rules.poisson[place, -1] + modulated)
        martingales.elapse(state, record, spot, gap, 0.0)
        time += gap
        slots = min(slots, np.floor(time) + 1)
        hazard = random.standard_exponential()
        count += 1
        group, modulated = arrivals.next_group(rules, state, record, place, modulated, random)
        if group >= 0:
            for entry in range(rules.group_starts[group], rules.group_starts[group + 1]):
                state.lines[rules.groups[entry, 0], k.COMING] += rules.groups[entry, 1]
        modulated = arrivals.modulated_rate(rules, state) if rules.has_sources else modulated
    martingales.elapse(state, record, spot, slots - time, 0.0)
    if rules.has_sources:
        for queue in range(len(rules.queues)):
            state.lines[queue, k.DURING] = state.registers[queue]
    return slots, hazard - (rules.poisson[place, -1] + modulated) * (slots - time), count


@event
def close(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    served: int,
    now: float,
    has_moved: bool,
    random: Generator,
    observer: Generator,
) -> None:
    """Once the server's own times have ended: those out of patience leave, and the last who are coming are noted.

    A time of no slots ends at a boundary that the clock has not moved from, where the sources have had their turn.
    """
    while rules.has_deadlines:
        due, line, which = services.next_deadline(state, served)
        if reached(due) > now:
            break
        if which == k.NEXT_ARRIVAL:
            state.lines[line, k.COMING] += arrivals.renew(rules, state, record, line, random)
        else:
            services.abandon(rules, state, record, line, which == k.LIMIT, now, observer)
    if rules.has_sources and has_moved:
        for queue in range(len(rules.queues)):
            if rules.queues[queue, k.SOURCES]:  # one that this boundary has freed may send at it too
                chance = -math.expm1(-rules.switches[rules.queues[queue, k.PHASES], -1])
                for _ in range(state.lines[queue, k.DURING] - state.registers[queue]):
                    state.lines[queue, k.COMING] += random.random() < chance
