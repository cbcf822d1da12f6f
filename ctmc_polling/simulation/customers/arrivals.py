"""Who comes, and how they join their line."""

import math

from numpy.random import Generator

from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import martingales, noting, pool
from ctmc_polling.simulation.drawing import MEAN, draw, pick
from ctmc_polling.simulation.records import event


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
    if rules.has_sources and rules.queues[queue, k.SOURCES]:
        rate *= rules.queues[queue, k.SOURCES] - state.registers[queue] - state.lines[queue, k.COMING]
    return rate


@event
def next_group(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, place: int, modulated: float, random: Generator
) -> tuple[int, float]:
    """An event of any stream that has a rate. Give the group that it brings, or −1, and the new `modulated` rate."""
    target = random.random() * (rules.poisson[place, -1] + modulated)
    if target < rules.poisson[place, -1] or modulated == 0:
        group = poisson_source(rules, place, target)
        martingales.note_group(rules, state, record, group)
        return group, modulated
    group = change_phase(rules, state, record, target - rules.poisson[place, -1], random)
    return group, modulated_rate(rules, state)


@event
def poisson_source(rules: k.CustomerRules, place: int, target: float) -> int:
    group, count = 0, rules.poisson.shape[1]
    while count > 1:  # a bisection without a branch that the processor must guess
        half = count // 2
        group += half * (rules.poisson[place, group + half - 1] <= target)
        count -= half
    return group


@event
def change_phase(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, target: float, random: Generator
) -> int:
    """An event of a Markovian arrival process or of a source. Give the queue to which it brings a customer, or −1."""
    queue = 0
    for other in range(len(rules.queues)):
        if target >= 0 and rules.queues[other, k.PHASES]:
            rate = _own_rate(rules, state, other)
            queue, target = other if rate else queue, target - rate
    phase = rules.queues[queue, k.PHASES] + state.lines[queue, k.PHASE]
    change = pick(rules.switches, phase, random)
    martingales.note_switch(rules, state, record, queue, phase, change)
    state.lines[queue, k.PHASE] = change // 2
    return queue if change % 2 else -1


@event
def renew(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, queue: int, random: Generator) -> int:
    """Set the time of the next renewal, and give how many this one brings."""
    law, sizes = rules.queues[queue, k.RENEWAL], rules.queues[queue, k.SIZES]
    count = draw(rules.laws, rules.phases, sizes, random) if sizes >= 0 else 1.0
    gap = draw(rules.laws, rules.phases, law, random)
    state.current[queue, k.NEXT_ARRIVAL] += gap / rules.speeds[queue]
    usual = rules.laws[sizes, MEAN] if sizes >= 0 else 1.0
    martingales.note_count(rules, state, record, queue, count - usual * gap / rules.laws[law, MEAN])
    return int(count)


@event
def arrive(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, line: int, now: float, random: Generator
) -> bool:
    """Give whether the customer finds room."""
    queue = rules.queues[line, k.OWNER]
    is_lost = state.registers[queue] == rules.queues[queue, k.CAPACITY]
    noting.note_arrival(rules, state, record, queue, now, is_lost)
    if line != queue:
        noting.note_arrival(rules, state, record, line, now, is_lost)
    # One who is lost draws too, so that models with other buffers see the same customers.
    work = draw(rules.laws, rules.phases, rules.queues[line, k.SERVICE], random)
    deadline = math.inf
    if rules.has_deadlines and rules.queues[queue, k.PATIENCE] >= 0:  # at a tie with its service, it has left
        patience = draw(rules.laws, rules.phases, rules.queues[queue, k.PATIENCE], random)
        deadline = now + (patience if rules.is_slotted else (1 - k.TIE) * patience)
        if not is_lost:
            state.current[line, k.SOONEST] = min(state.current[line, k.SOONEST], deadline)
    if is_lost:
        return False
    martingales.note_service(rules, state, record, line, work)
    pool.join(state, line, rules.queues[line, k.ORDER], now, work, deadline)
    noting.add_work(state, queue, work)
    state.current[queue, k.JOINED] = now
    if rules.queues[queue, k.GATE] == k.NO_GATE:
        pool.admit(state, line, rules.queues[line, k.ORDER])
    return True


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
) -> tuple[bool, bool]:
    """Those who come at one instant join in random order, which needs a draw only between classes.

    Give whether the pools must grow first, and whether the server has an arrival to react to.
    """
    lines, coming = state.lines, 0
    for line in range(len(rules.queues)):
        coming += lines[line, k.COMING]
        most, capacity = lines[line, k.POOLED] + lines[line, k.COMING], rules.queues[line, k.CAPACITY]
        if (
            lines[line, k.COMING]
            and (most if capacity < 0 else min(most, capacity)) + rules.largest > state.pool.shape[1]
        ):
            return True, False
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
    is_noticed = joined > 0 and state.server[k.PENDING] == k.NOTICED
    state.server[k.PENDING] = k.NOBODY
    return False, is_noticed
