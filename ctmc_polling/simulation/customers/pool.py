"""Each queue's customers: a heap in the order of service, and after it those behind the gate."""

import math

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation.customers import layout as k


@kernel(inline=True, borrows=True)
def join(state: k.CustomerState, queue: int, order: int, now: float, work: float, deadline: float) -> None:
    place = state.lines[queue, k.POOLED]
    state.lines[queue, k.POOLED] = place + 1
    state.lines[queue, k.TICKET] += 1 if order == k.FCFS else -1 if order == k.LCFS else 0
    state.pool[queue, place, k.KEY] = work if order == k.PS or order == k.SJF else state.lines[queue, k.TICKET]
    state.pool[queue, place, k.ARRIVED] = now
    state.pool[queue, place, k.NEEDS] = work
    state.pool[queue, place, k.DEADLINE] = deadline


@kernel(inline=True, borrows=True)
def admit(state: k.CustomerState, queue: int, order: int) -> None:
    """Let all through the gate. Under processor sharing a key is the attained service at which one is done."""
    lines, pool = state.lines, state.pool
    while lines[queue, k.ADMITTED] < lines[queue, k.POOLED]:
        place = lines[queue, k.ADMITTED]
        if order == k.PS:
            pool[queue, place, k.KEY] += state.current[queue, k.ATTAINED]
        _rise(state, queue, place)
        lines[queue, k.ADMITTED] += 1


@kernel(inline=True, borrows=True)
def take(state: k.CustomerState, queue: int, order: int, random: Generator) -> None:
    """The next in the order of service becomes the queue's current customer."""
    place = int(random.random() * state.lines[queue, k.ADMITTED]) if order == k.ROS else 0
    state.current[queue, k.CAME] = state.pool[queue, place, k.ARRIVED]
    state.current[queue, k.SIZE] = state.pool[queue, place, k.NEEDS]
    state.current[queue, k.LIMIT] = state.pool[queue, place, k.DEADLINE]
    _remove_admitted(state, queue, place)


@kernel(inner=True, borrows=True)
def least_patient(state: k.CustomerState, queue: int) -> int:
    """The place of the first deadline, which is noted too."""
    first = 0
    state.current[queue, k.SOONEST] = math.inf
    for place in range(state.lines[queue, k.POOLED]):
        if state.pool[queue, place, k.DEADLINE] < state.current[queue, k.SOONEST]:
            first = place
            state.current[queue, k.SOONEST] = state.pool[queue, place, k.DEADLINE]
    return first


@kernel(inner=True, borrows=True)
def remove(state: k.CustomerState, queue: int, place: int) -> int:
    """Take anybody out. Give how many in the pool would have been served earlier."""
    lines, pool = state.lines, state.pool
    if place >= lines[queue, k.ADMITTED]:
        lines[queue, k.POOLED] -= 1
        _copy(state, queue, lines[queue, k.POOLED], place)
        return place
    key = pool[queue, place, k.KEY]
    earlier = 0
    for other in range(lines[queue, k.ADMITTED]):
        earlier += pool[queue, other, k.KEY] < key or (pool[queue, other, k.KEY] == key and other < place)
    pool[queue, place, k.KEY] = -math.inf
    _rise(state, queue, place)
    _remove_admitted(state, queue, 0)
    return earlier


@kernel(inline=True, borrows=True)
def _rise(state: k.CustomerState, queue: int, place: int) -> None:
    pool = state.pool
    key = pool[queue, place, k.KEY]
    while place and pool[queue, (place - 1) // 2, k.KEY] > key:
        parent = (place - 1) // 2
        for column in range(4):
            pool[queue, place, column], pool[queue, parent, column] = (
                pool[queue, parent, column],
                pool[queue, place, column],
            )
        place = parent


@kernel(inline=True, borrows=True)
def _remove_admitted(state: k.CustomerState, queue: int, place: int) -> None:
    """From the top of the heap, or from anywhere if all keys are equal."""
    lines, pool = state.lines, state.pool
    last = lines[queue, k.ADMITTED] - 1
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and pool[queue, child + 1, k.KEY] < pool[queue, child, k.KEY]
        if pool[queue, child, k.KEY] >= pool[queue, last, k.KEY]:
            break
        _copy(state, queue, child, place)
        place = child
    lines[queue, k.ADMITTED] = last
    lines[queue, k.POOLED] -= 1
    _copy(state, queue, last, place)
    _copy(state, queue, lines[queue, k.POOLED], last)


@kernel(inline=True, borrows=True)
def _copy(state: k.CustomerState, queue: int, source: int, target: int) -> None:
    for column in range(4):
        state.pool[queue, target, column] = state.pool[queue, source, column]
