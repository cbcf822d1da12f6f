"""Each queue's customers: a heap in the order of service, and after it those behind the gate."""

from numpy.random import Generator

from ctmc_polling.runtime import kernel
from ctmc_polling.simulation.customers import layout as k


@kernel(inline=True, borrows=True)
def join(state: k.State, queue: int, order: int, now: float, work: float) -> None:
    place = state.lines[queue, k.POOLED]
    state.lines[queue, k.POOLED] = place + 1
    state.lines[queue, k.TICKET] += 1 if order == k.FCFS else -1 if order == k.LCFS else 0
    state.pool[queue, place, k.KEY] = work if order == k.PS or order == k.SJF else state.lines[queue, k.TICKET]
    state.pool[queue, place, k.ARRIVED] = now
    state.pool[queue, place, k.NEEDS] = work


@kernel(inline=True, borrows=True)
def admit(state: k.State, queue: int, order: int) -> None:
    """Let all through the gate. Under processor sharing a key is the attained service at which one is done."""
    lines, pool = state.lines, state.pool
    while lines[queue, k.ADMITTED] < lines[queue, k.POOLED]:
        place = lines[queue, k.ADMITTED]
        key = pool[queue, place, k.KEY] + (state.current[queue, k.ATTAINED] if order == k.PS else 0.0)
        arrived = pool[queue, place, k.ARRIVED]
        needs = pool[queue, place, k.NEEDS]
        while place and pool[queue, (place - 1) // 2, k.KEY] > key:
            _copy(state, queue, (place - 1) // 2, place)
            place = (place - 1) // 2
        pool[queue, place, k.KEY] = key
        pool[queue, place, k.ARRIVED] = arrived
        pool[queue, place, k.NEEDS] = needs
        lines[queue, k.ADMITTED] += 1


@kernel(inline=True, borrows=True)
def take(state: k.State, queue: int, order: int, random: Generator) -> None:
    """The next in the order of service becomes the queue's current customer."""
    lines, pool = state.lines, state.pool
    last = lines[queue, k.ADMITTED] - 1
    place = int(random.random() * (last + 1)) if order == k.ROS else 0
    state.current[queue, k.CAME] = pool[queue, place, k.ARRIVED]
    state.current[queue, k.SIZE] = pool[queue, place, k.NEEDS]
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
def _copy(state: k.State, queue: int, source: int, target: int) -> None:
    for column in range(3):
        state.pool[queue, target, column] = state.pool[queue, source, column]
