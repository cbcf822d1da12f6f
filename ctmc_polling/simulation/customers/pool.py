"""The customers in each line: a heap in the order of service, and after it those behind the gate."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.records import event

DRAWN = -1.0  # the key of one who has been drawn as the first in a random order, where all other keys are 0


@event
def join(state: k.CustomerState, line: int, order: int, now: float, work: float, deadline: float) -> None:
    place = state.lines[line, k.POOLED]
    state.lines[line, k.POOLED] = place + 1
    state.lines[line, k.TICKET] += 1 if order == k.FCFS else -1 if order == k.LCFS else 0
    state.pool[line, place, k.KEY] = work if order == k.PS or order == k.SJF else state.lines[line, k.TICKET]
    state.pool[line, place, k.ARRIVED] = now
    state.pool[line, place, k.NEEDS] = work
    state.pool[line, place, k.DEADLINE] = deadline


@event
def admit(state: k.CustomerState, line: int, order: int) -> None:
    """Let all through the gate. Under processor sharing a key is the attained service at which one is done."""
    lines, pool = state.lines, state.pool
    while lines[line, k.ADMITTED] < lines[line, k.POOLED]:
        place = lines[line, k.ADMITTED]
        if order == k.PS:
            pool[line, place, k.KEY] += state.current[line, k.ATTAINED]
        _rise(state, line, place)
        lines[line, k.ADMITTED] += 1


@event
def next_place(state: k.CustomerState, line: int, order: int, random: Generator) -> int:
    """That of the next in the order of service. The shortest jobs tie in random order."""
    pool, count = state.pool, state.lines[line, k.ADMITTED]
    if order == k.ROS and pool[line, 0, k.KEY] != DRAWN:
        return int(random.random() * count)
    if order == k.SJF and count > 1:
        least = pool[line, 0, k.KEY]
        while least == min(pool[line, 1, k.KEY], pool[line, min(2, count - 1), k.KEY]):
            place = int(random.random() * count)
            if pool[line, place, k.KEY] == least:
                return place
    return 0


@event
def first_need(state: k.CustomerState, line: int, order: int, random: Generator) -> float:
    """The service time of the first in line. One who is drawn at random for that stays first."""
    if order == k.ROS:
        place = next_place(state, line, order, random)
        state.pool[line, place, k.KEY] = DRAWN
        _rise(state, line, place)
    return state.pool[line, 0, k.NEEDS]


@event
def take(state: k.CustomerState, line: int, order: int, owner: int, random: Generator) -> None:
    """The next in the order of service becomes the current customer of the line's `owner`."""
    place = next_place(state, line, order, random)
    state.lines[owner, k.LINE] = line
    state.current[owner, k.CAME] = state.pool[line, place, k.ARRIVED]
    state.current[owner, k.SIZE] = state.pool[line, place, k.NEEDS]
    state.current[owner, k.LIMIT] = state.pool[line, place, k.DEADLINE]
    _remove_admitted(state, line, place)


@event
def take_along(state: k.CustomerState, line: int, order: int, random: Generator) -> float:
    """The next in the order of service joins a batch. Give the service time that it no longer needs."""
    place, along = next_place(state, line, order, random), len(state.current) + line
    state.pool[along, state.lines[along, k.POOLED], k.ARRIVED] = state.pool[line, place, k.ARRIVED]
    state.lines[along, k.POOLED] += 1
    needs = state.pool[line, place, k.NEEDS]
    _remove_admitted(state, line, place)
    return needs


@kernel(inner=True, borrows=True)
def least_patient(state: k.CustomerState, line: int) -> int:
    """The place of the first deadline, which is noted too."""
    first = 0
    state.current[line, k.SOONEST] = math.inf
    for place in range(state.lines[line, k.POOLED]):
        if state.pool[line, place, k.DEADLINE] < state.current[line, k.SOONEST]:
            first = place
            state.current[line, k.SOONEST] = state.pool[line, place, k.DEADLINE]
    return first


@kernel(inner=True, borrows=True)
def remove(state: k.CustomerState, line: int, place: int) -> int:
    """Take anybody out. Give how many in the pool would have been served earlier."""
    lines, pool = state.lines, state.pool
    if place >= lines[line, k.ADMITTED]:
        lines[line, k.POOLED] -= 1
        _copy(state, line, lines[line, k.POOLED], place)
        return place
    key = pool[line, place, k.KEY]
    earlier = 0
    for other in range(lines[line, k.ADMITTED]):
        earlier += pool[line, other, k.KEY] < key or (pool[line, other, k.KEY] == key and other < place)
    pool[line, place, k.KEY] = -math.inf
    _rise(state, line, place)
    _remove_admitted(state, line, 0)
    return earlier


@event
def _rise(state: k.CustomerState, line: int, place: int) -> None:
    pool = state.pool
    key = pool[line, place, k.KEY]
    while place and pool[line, (place - 1) // 2, k.KEY] > key:
        parent = (place - 1) // 2
        for column in range(4):
            pool[line, place, column], pool[line, parent, column] = (
                pool[line, parent, column],
                pool[line, place, column],
            )
        place = parent


@event
def _remove_admitted(state: k.CustomerState, line: int, place: int) -> None:
    """One whose key is the least."""
    lines, pool = state.lines, state.pool
    last = lines[line, k.ADMITTED] - 1
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and pool[line, child + 1, k.KEY] < pool[line, child, k.KEY]
        if pool[line, child, k.KEY] >= pool[line, last, k.KEY]:
            break
        _copy(state, line, child, place)
        place = child
    lines[line, k.ADMITTED] = last
    lines[line, k.POOLED] -= 1
    _copy(state, line, last, place)
    if lines[line, k.POOLED] > last:
        _copy(state, line, lines[line, k.POOLED], last)


@event
def _copy(state: k.CustomerState, line: int, source: int, target: int) -> None:
    for column in range(4):
        state.pool[line, target, column] = state.pool[line, source, column]
