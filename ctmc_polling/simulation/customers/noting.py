"""What the loop writes down about its customers."""

import numpy as np
from numpy.random import Generator

from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import martingales
from ctmc_polling.simulation.records import event


@event
def look(state: k.CustomerState, record: r.Record, stream: int, observer: Generator) -> None:
    """Sample the work of every queue, and the length of every queue and class."""
    slot = r.next_slot(record, stream, observer)
    if slot >= 0:
        size = record.totals.shape[1]
        for queue in range(size):
            record.samples[slot + queue] = state.current[queue, k.WORK] * state.tick
            record.samples[slot + size + queue] = state.registers[queue]


@event
def look_at(state: k.CustomerState, record: r.Record, queue: int, epoch: int, observer: Generator) -> None:
    look(state, record, r.epoch_stream(record.totals.shape[1], queue, epoch), observer)


@event
def look_meanwhile(
    state: k.CustomerState,
    record: r.Record,
    here: int,
    is_serving: bool,
    is_slotted: bool,
    passed: float,
    due: float,
    lag: float,
    observer: Generator,
) -> float:
    """The Poisson looks that fall in a stretch of time, the first when it is `due`. Give the time to the next.

    In a slot they see the work at its start.
    """
    work, speed = state.current[here, k.WORK], 1.0 * is_serving
    looked = 0.0
    while looked + due < passed:
        looked += due
        state.current[here, k.WORK] = max(work - (np.floor(looked) if is_slotted else looked) * speed, 0.0)
        look(state, record, 0, observer)
        due = lag * observer.standard_exponential()
    state.current[here, k.WORK] = max(work - passed * speed, 0.0)
    return due - (passed - looked)


@event
def settle(state: k.CustomerState, record: r.Record, queue: int, now: float) -> None:
    """Integrate the queue's length up to now, before it changes."""
    record.totals[r.AREA, queue] += state.registers[queue] * (now - state.current[queue, k.CHANGED]) * state.tick
    if state.registers[queue] > record.totals[r.PEAK, queue]:
        record.totals[r.PEAK, queue] = state.registers[queue]
    state.current[queue, k.CHANGED] = now


@event
def add_work(state: k.CustomerState, queue: int, amount: float) -> None:
    state.current[queue, k.WORK] = max(state.current[queue, k.WORK] + amount, 0.0)
    state.work[0] += amount


@event
def note_arrival(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, row: int, now: float, is_lost: bool
) -> None:
    if row < record.totals.shape[1]:
        record.totals[r.OFFERED, row] += 1
        if is_lost:
            record.totals[r.LOST, row] += 1
        else:
            settle(state, record, row, now)
            martingales.note_length(rules, state, record, row, 1)
    state.registers[row] += not is_lost


@event
def leave(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    queue: int,
    line: int,
    now: float,
    came: float,
    served: float,
    observer: Generator,
) -> None:
    wait = now - came - served
    wait = (
        wait if rules.is_slotted or wait > 1e-14 * (now + served) else 0.0
    )  # what is left is the rounding of the clock
    _note_departure(rules, state, record, queue, now, wait, served, observer)
    if line != queue:
        _note_departure(rules, state, record, line, now, wait, served, observer)
    if state.registers[queue] == 0:
        state.current[queue, k.WORK] = state.current[queue, k.ATTAINED] = 0.0


@event
def _note_departure(
    rules: k.CustomerRules,
    state: k.CustomerState,
    record: r.Record,
    row: int,
    now: float,
    wait: float,
    served: float,
    observer: Generator,
) -> None:
    if row < record.totals.shape[1]:
        settle(state, record, row, now)
        martingales.note_length(rules, state, record, row, -1)
        wait, sojourn = wait * state.tick, (wait + served) * state.tick
        record.totals[r.DEPARTED, row] += 1
        record.totals[r.WAITING, row] += wait
        record.totals[r.SOJOURNING, row] += sojourn
        r.note_pair(record, 1 + row, wait, sojourn, observer)
    state.registers[row] -= 1


@event
def rewind(state: k.CustomerState, record: r.Record, now: float) -> None:
    """End a call: the next starts at time 0, so rounding does not grow with the run."""
    for row in range(record.totals.shape[1]):
        settle(state, record, row, now)
        record.totals[r.TIME, row] += now * state.tick
        record.totals[r.ABSENCE, row] = (now - state.current[row, k.VISITED]) * state.tick
    for row in range(len(state.current)):
        for column in (k.CHANGED, k.CAME, k.VISITED, k.LIMIT, k.SOONEST, k.NEXT_ARRIVAL, k.JOINED):
            state.current[row, column] -= now
    for line in range(len(state.lines)):
        for place in range(state.lines[line, k.POOLED]):
            state.pool[line, place, k.ARRIVED] -= now
            state.pool[line, place, k.DEADLINE] -= now
