"""Many short runs of the event loop in one call, since a call from Python costs as much as a thousand events."""

import math
from typing import NamedTuple

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import arrivals, event_loop
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.drawing import draw

LENGTHS, SERVED, WAITED = range(3)  # the figures
RUN, LEG, STRETCH, HAS_SET_OUT = range(4)  # of `place`
FINISHED, PAUSED, NEEDS_ROOM = range(3)


class Timetable(NamedTuple):
    """What all runs have in common. A run is cut into legs, at each time of the course and of the profile."""

    spans: Array  # of each leg
    stretches: Array  # for each leg, its row of `factors`
    notes: Array  # for each leg, the number of the time at its end, or −1
    factors: Array  # [stretch, queue]
    present: Array  # in each line at the start
    first_words: Array  # the state before anybody is there, but for its pools
    # The arrivals at the factor 1, each with the queue whose factor they take.
    group_rates: Array
    group_queues: Array
    switch_rates: Array
    switch_queues: Array
    slot_chances: Array  # for each queue, that its per-slot arrivals bring anybody


class RunSeries(NamedTuple):
    """Some runs in a row: how each starts, where they stand, and what they have seen."""

    phases: Array  # [run, queue]: of a Markovian stream
    rests: Array  # [run, queue]: the ticks to the next renewal at the factor 1, as of the latest change of factor
    place: Array
    left: Array  # of the leg
    words: Array  # the memory of the state, but for its pools
    sums: Array  # [figure, time, row]
    lengths: Array  # [run, time, row], for the first runs


@kernel(borrows=True)
def replay(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    table: Timetable,
    series: RunSeries,
    random: Generator,
    most: int,
) -> tuple[int, int]:
    """Go on with the runs, for about `most` steps. Give why it has stopped, and the steps made."""
    place, steps = series.place, 0
    while place[RUN] < len(series.phases):
        run, leg = place[RUN], place[LEG]
        if not place[HAS_SET_OUT]:
            if leg == 0:
                steps += _begin(rules, state, record, table, series, random)
            if leg == 0 or table.stretches[leg] != place[STRETCH]:
                _change_speeds(rules, state, table, series, random)
            series.left[0], place[HAS_SET_OUT] = table.spans[leg], 1
        while series.left[0] > 0:
            if steps >= most:
                return PAUSED, steps
            passed, made, needs_room = event_loop.run(
                rules, state, record, random, random, random, math.inf, series.left[0], most
            )
            series.left[0] -= passed
            steps += made
            if needs_room:
                return NEEDS_ROOM, steps
        if table.notes[leg] >= 0:
            _note(rules, state, record, series, table.notes[leg])
        is_last = leg + 1 == len(table.spans)
        place[RUN], place[LEG], place[HAS_SET_OUT] = run + is_last, 0 if is_last else leg + 1, 0
    return FINISHED, steps


@kernel(inner=True, borrows=True)
def _begin(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    table: Timetable,
    series: RunSeries,
    random: Generator,
) -> int:
    """Those who are there at the start arrive now, and so draw their own service times and patience. Give how many."""
    for word in range(len(series.words)):
        series.words[word] = table.first_words[word]
    for queue in range(record.totals.shape[1]):
        state.lines[queue, k.PHASE] = series.phases[series.place[RUN], queue]
        for row in range(r.ROWS):
            record.totals[row, queue] = 0.0
    state.clocks[k.HAZARD] = random.standard_exponential()
    count = 0
    for line in range(len(table.present)):
        for _ in range(table.present[line]):
            count += arrivals.arrive(rules, state, record, line, 0.0, random)
    return count


@kernel(inner=True, borrows=True)
def _change_speeds(
    rules: k.CustomerRules, state: k.CustomerState, table: Timetable, series: RunSeries, random: Generator
) -> None:
    run, leg = series.place[RUN], series.place[LEG]
    stretch = table.stretches[leg]
    if stretch != series.place[STRETCH]:
        series.place[STRETCH] = stretch
        for position in range(len(rules.poisson)):
            total = 0.0
            for group in range(len(table.group_queues)):
                total += table.group_rates[position, group] * table.factors[stretch, table.group_queues[group]]
                rules.poisson[position, group] = total
        for row in range(len(rules.switches)):
            rules.switches[row, -1] = table.switch_rates[row] * table.factors[stretch, table.switch_queues[row]]
    for queue in range(table.factors.shape[1]):
        factor, law = table.factors[stretch, queue], rules.queues[queue, k.RENEWAL]
        if table.slot_chances[queue]:  # the slots to the next arrivals have no memory, so they are drawn again
            chance = min(factor * table.slot_chances[queue], 1.0)
            rules.laws[law, 1] = -1 / math.log1p(-chance)
            state.current[queue, k.NEXT_ARRIVAL] = draw(rules.laws, rules.phases, law, random) if chance else math.inf
        elif law >= 0:
            if leg and rules.speeds[queue]:
                series.rests[run, queue] = state.current[queue, k.NEXT_ARRIVAL] * rules.speeds[queue]
            rules.speeds[queue] = factor
            state.current[queue, k.NEXT_ARRIVAL] = series.rests[run, queue] / factor if factor else math.inf


@kernel(inner=True, borrows=True)
def _note(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, series: RunSeries, time: int) -> None:
    totals, run = record.totals, series.place[RUN]
    for row in range(series.sums.shape[2]):
        series.sums[LENGTHS, time, row] += state.registers[row]
        if run < len(series.lengths):
            series.lengths[run, time, row] = state.registers[row]
    for queue in range(totals.shape[1]):
        in_service = totals[r.SERVING, queue]
        if rules.queues[queue, k.BATCH] > 1:  # the server's time counts for each of a batch
            done = (state.current[queue, k.SIZE] - state.current[queue, k.REMAINING]) * state.tick
            in_service = state.lines[queue, k.STARTED] * (1 + state.lines[queue, k.ALONG]) * done
            in_service += totals[r.SOJOURNING, queue] - totals[r.WAITING, queue]
        series.sums[SERVED, time, queue] += totals[r.DEPARTED, queue] - totals[r.ABANDONED, queue]
        series.sums[WAITED, time, queue] += max(totals[r.AREA, queue] - in_service, 0.0)
