"""The server's walk past empty queues, and its laps of an empty system, up to the next thing that happens."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import martingales, noting, visits
from ctmc_polling.simulation.drawing import draw, draw_sum
from ctmc_polling.simulation.records import event

SURE = 35.0  # laps that are drawn at once outlast their time with a chance below exp(−35), which is 6e-16
FEWEST_LAPS = 4  # fewer are walked faster than their sums are drawn


@event
def walk(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    stop: int,
    switching: float,
    now: float,
    horizon: float,
    most: int,
    random: Generator,
    observer: Generator,
) -> tuple[int, int, float, float, int]:
    """Finish this switchover, and go on until a queue needs a real visit or a switchover passes the `horizon`.

    Give the server's step and stop, the rest of its switchover, the time that passed, and the steps made.
    """
    passed, steps, lap_ends = 0.0, 0, len(rules.stops)
    stays = rules.stays and visits.is_empty(state)
    while switching < horizon - passed and steps < most:
        _spend(rules, state, record, stop, switching)
        passed += switching
        stop = visits.come_to(rules, state, record, stop, random)
        here = rules.stops[stop]
        if state.registers[here] or stays or not rules.queues[here, k.IS_PASSED]:
            return k.APPROACH, stop, 0.0, passed, steps
        visits.pass_by(state, record, here, now + passed, observer)
        steps += 1
        if steps == lap_ends and rules.lap_mean:  # so every queue is empty
            laps = _sure_laps(rules, horizon - passed)
            while laps >= FEWEST_LAPS:
                passed += _circle(rules, state, record, laps, random, observer)
                laps, steps = _sure_laps(rules, horizon - passed), steps + len(rules.stops)
        switching = visits.set_out(rules, state, record, stop, random)
    return k.SWITCH, stop, switching, passed, steps


@event
def _spend(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, stop: int, time: float) -> None:
    record.totals[r.SWITCHING, rules.stops[stop]] += time * state.tick
    martingales.elapse(state, record, 2 * stop + 1, time, 0.0)


@event
def _sure_laps(rules: k.CustomerRules, time: float) -> int:
    """So many end within this time, by Bernstein's inequality for sums of gamma and bounded times."""
    margin = math.sqrt(2 * SURE * rules.lap_variance * max(time, 0.0) / rules.lap_mean) + SURE * rules.lap_scale
    return int((time - margin) / rules.lap_mean)


@kernel(inner=True, borrows=True)
def _circle(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, laps: int, random: Generator, observer: Generator
) -> float:
    """So many laps of an empty system at once. Give their time."""
    total, size = 0.0, record.totals.shape[1]
    for stop in range(len(rules.stops)):
        law = rules.queues[rules.stops[stop], k.SWITCHOVER]
        if law >= 0:
            time = draw_sum(rules.laws, rules.phases, law, laps, random)
            _spend(rules, state, record, stop, time)
            total += time
    for queue in range(len(rules.stops)):
        state.current[queue, k.VISITED] += total
        record.totals[r.CYCLES, queue] += laps
        record.totals[r.CYCLING, queue] += total * state.tick
        record.totals[r.SQUARED_CYCLES, queue] += (total * state.tick) ** 2 / laps
        r.pass_over(record, 1 + size + queue, laps)
        for epoch in (r.VISIT_START, r.VISIT_END):
            stream = r.epoch_stream(size, queue, epoch)
            r.pass_over(record, stream, laps)
            while r.is_behind(record, stream):
                noting.look(state, record, stream, observer)
    lap = 0.0
    while lap >= 0:  # each sample of a cycle is a lap that is drawn for it, and that only other streams share
        lap = -1.0
        for stream in range(1 + size, 1 + size + len(rules.stops)):
            if r.is_behind(record, stream):
                lap = _lap(rules, observer) if lap < 0 else lap
                r.note_pair(record, stream, lap * state.tick, 0.0, observer)
    return total


@event
def _lap(rules: k.CustomerRules, observer: Generator) -> float:
    total = 0.0
    for queue in range(len(rules.stops)):
        law = rules.queues[queue, k.SWITCHOVER]
        total += draw(rules.laws, rules.phases, law, observer) if law >= 0 else 0.0
    return total
