"""The two event loops, for customers and for work. They share a file because they share the drawing and sampling.

Each runs one replication for a stretch of time, and can be resumed. Clocks count down, and every call starts at
time 0, so rounding does not grow with the run. An array that a kernel writes is an argument of its own: beside inner
functions, numba drops the last writes to one that came in a tuple.
"""

import math
from typing import Any

import numpy as np

from ctmc_polling.markov.runtime import kernel

Array = np.ndarray

# The codes stand here because the cache of a kernel does not notice an edit to another file.
EXPONENTIAL, GAMMA, UNIFORM, LOMAX, GAMMA_JUMP, PHASED = range(6)  # kinds of law
FCFS, LCFS, ROS, PS, SJF = range(5)
NO_GATE, LOCAL_GATE, GLOBAL_GATE = range(3)
TEST, UPDATE, COIN, TIMER, SERVE, WAIT, LEAVE, SPLIT, SWAP, ADD, ONCE, EMPTY = range(12)  # operations
APPROACH, VISIT, SWITCH, LAP, PARKED = range(12, 17)  # what the server does

# The columns of the tables
OPERATION, NEXT, OTHERWISE, ON_ARRIVAL, LEFT, RIGHT, CONSTANT = range(7)  # nodes
ENTRY, SWITCHOVER, GATE, PRIMING, SERVICE, ORDER, CAPACITY, PHASES = range(8)  # queues
ADMITTED, POOLED, STARTED, TICKET, PHASE = range(5)  # lines
WORK, CHANGED, VISITED, CAME, SIZE, REMAINING, ATTAINED = range(7)  # current
START, WIDTH, ROOM, KEPT, SKIP = range(5)  # streams: over time, N of waits, N of cycles, and 4 epochs per queue
TIME, AREA, SERVING, OFFERED, LOST, SERVED, WAITING, SOJOURNING, CYCLES, CYCLING = range(10)  # the rows of totals
SQUARED_CYCLES, ABSENCE, PEAK = range(10, 13)  # ABSENCE is the time since the last visit, at the batch's end
ROWS = 13
STEP, STOP, NODE, FORCED = range(4)  # server; the coin at node FORCED falls on its rarer side at the next toss


@kernel
def _pick(cumulative: Array, row: int, random: Any) -> int:
    target, column = random.random(), 0
    while cumulative[row, column] <= target:
        column += 1
    return column


@kernel
def _draw(laws: Array, phases: Array, law: int, random: Any) -> float:
    kind, first, second = laws[law, 0], laws[law, 1], laws[law, 2]
    if kind == EXPONENTIAL:
        return first * random.standard_exponential()
    if kind == GAMMA:
        return second * random.standard_gamma(first)
    if kind == UNIFORM:
        return first + (second - first) * random.random() if second > first else first
    if kind == LOMAX:
        return second * math.expm1(random.standard_exponential() / first)
    if kind == GAMMA_JUMP:  # the density exp(−x)/x, by thinning 1/x below 1 and exp(−x) above
        if random.random() * (math.exp(-1) - math.log(second)) < math.exp(-1):
            size = 1 + random.standard_exponential()
            return first * size if random.random() * size < 1 else 0.0
        size = second ** random.random()
        return first * size if random.standard_exponential() > size else 0.0
    start, time = int(first), 0.0
    phase = _pick(phases, start, random)
    while phase < second:
        time += phases[start + 1 + phase, -1] * random.standard_exponential()
        phase = _pick(phases, start + 1 + phase, random)
    return time


@kernel
def _slot(streams: Array, chances: Array, samples: Array, stream: int, random: Any) -> int:
    """Where to write a sample. A full stream drops about half, so it stays a random share of all that came."""
    start, width = streams[stream, START], streams[stream, WIDTH]
    while streams[stream, KEPT] == streams[stream, ROOM]:
        kept = 0
        for row in range(streams[stream, ROOM]):
            if random.random() < 0.5:
                for column in range(width):
                    samples[start + kept * width + column] = samples[start + row * width + column]
                kept += 1
        streams[stream, KEPT] = kept
        chances[stream] /= 2
    streams[stream, SKIP] = 0
    if chances[stream] < 1:
        streams[stream, SKIP] = int(random.standard_exponential() / -math.log1p(-chances[stream]))
    streams[stream, KEPT] += 1
    return start + (streams[stream, KEPT] - 1) * width


@kernel
def run_customers(
    rules: Any,
    server: Array,
    clocks: Array,
    registers: Array,
    lines: Array,
    current: Array,
    pool: Array,
    streams: Array,
    chances: Array,
    samples: Array,
    branches: Array,
    totals: Array,
    random: Any,
    observer: Any,
    span: float,
    most: int,
) -> Any:
    """Run for `span`, or `most` steps. Give the time that passed, the steps made, and whether a queue needs room."""
    laws, phases, queues, stops, onward, nodes, reals, poisson, switches, parks, lag = rules
    size, step, stop, node = len(queues), server[STEP], server[STOP], server[NODE]
    switching, timer, hazard, until_look = clocks[0], clocks[1], clocks[2], clocks[3]
    here, now, steps, needs_room = stops[stop - (step == PARKED)], 0.0, 0, False

    def settle(queue: int) -> None:
        totals[AREA, queue] += registers[queue] * (now - current[queue, CHANGED])
        totals[PEAK, queue] = max(totals[PEAK, queue], registers[queue])
        current[queue, CHANGED] = now

    def look(stream: int) -> None:
        streams[stream, SKIP] -= 1
        if streams[stream, SKIP] < 0:
            at = _slot(streams, chances, samples, stream, observer)
            for other in range(size):
                samples[at + other], samples[at + size + other] = current[other, WORK], registers[other]

    def note(stream: int, first: float, second: float) -> None:
        streams[stream, SKIP] -= 1
        if streams[stream, SKIP] < 0:
            at = _slot(streams, chances, samples, stream, observer)
            samples[at], samples[at + 1] = first, second

    # A queue's pool holds a heap of those who may be served, and after it those behind the gate.
    def admit(queue: int) -> None:
        order = queues[queue, ORDER]
        while lines[queue, ADMITTED] < lines[queue, POOLED]:
            place = lines[queue, ADMITTED]
            key, came, work = pool[queue, place, 0], pool[queue, place, 1], pool[queue, place, 2]
            key += current[queue, ATTAINED] if order == PS else 0.0
            while place and pool[queue, (place - 1) // 2, 0] > key:
                for column in range(3):
                    pool[queue, place, column] = pool[queue, (place - 1) // 2, column]
                place = (place - 1) // 2
            pool[queue, place, 0], pool[queue, place, 1], pool[queue, place, 2] = key, came, work
            lines[queue, ADMITTED] += 1

    def take(queue: int) -> None:
        last = lines[queue, ADMITTED] - 1
        place = int(random.random() * (last + 1)) if queues[queue, ORDER] == ROS else 0
        current[queue, CAME], current[queue, SIZE] = pool[queue, place, 1], pool[queue, place, 2]
        while 2 * place + 1 < last:
            child = 2 * place + 1
            child += child + 1 < last and pool[queue, child + 1, 0] < pool[queue, child, 0]
            if pool[queue, child, 0] >= pool[queue, last, 0]:
                break
            for column in range(3):
                pool[queue, place, column] = pool[queue, child, column]
            place = child
        lines[queue, ADMITTED], lines[queue, POOLED] = last, lines[queue, POOLED] - 1
        for column in range(3):
            pool[queue, place, column] = pool[queue, last, column]
            pool[queue, last, column] = pool[queue, lines[queue, POOLED], column]

    def update(at: int) -> None:
        value = registers[nodes[at, RIGHT]] + nodes[at, CONSTANT]
        if reals[at] < 1:
            value = random.binomial(value, reals[at])
        registers[nodes[at, LEFT]] = value

    modulated = 0.0
    for queue in range(size):
        modulated += switches[queues[queue, PHASES] + lines[queue, PHASE], -1]

    while now < span and steps < most and not needs_room:
        steps += 1
        if step in (APPROACH, LAP):
            here = stops[stop]
            if parks and stop == 0 and step == APPROACH:
                step = LAP
                for queue in range(size):
                    step = APPROACH if registers[queue] else step
            if here == 0 and step == APPROACH:
                for queue in range(size):
                    at = queues[queue, PRIMING]
                    while nodes[at, OPERATION] == UPDATE:
                        update(at)
                        at = nodes[at, NEXT]
                    if queues[queue, GATE] == GLOBAL_GATE:
                        admit(queue)
            if queues[here, GATE] == LOCAL_GATE:
                admit(here)
            cycle = now - current[here, VISITED]
            current[here, VISITED] = now
            totals[CYCLES, here] += 1
            totals[CYCLING, here] += cycle
            totals[SQUARED_CYCLES, here] += cycle**2
            note(1 + size + here, cycle, 0.0)
            look(1 + 2 * size + 4 * here)
            if step == LAP:
                look(2 + 2 * size + 4 * here)
                stop = _pick(onward, stop, random) if len(onward) else (stop + 1) % len(stops)
                if stop == 0:
                    step, here = PARKED, stops[-1]
                continue
            step, node, timer = VISIT, queues[here, ENTRY], math.inf

        own, sharing = math.inf, 1
        if step == VISIT:
            operation = nodes[node, OPERATION]
            while operation < SERVE and steps < most:
                steps, branch = steps + 1, NEXT
                if operation == TEST:
                    difference = registers[nodes[node, LEFT]] - registers[nodes[node, RIGHT]]
                    branch = NEXT if difference <= nodes[node, CONSTANT] else OTHERWISE
                elif operation == UPDATE:
                    update(node)
                elif operation == COIN:
                    branch = NEXT if random.random() < reals[node] else OTHERWISE
                    if node == server[FORCED]:
                        branch = NEXT if reals[node] < 0.5 else OTHERWISE
                        server[FORCED] = -1
                else:
                    timer = _draw(laws, phases, nodes[node, CONSTANT], random)
                branches[node, branch - NEXT] += 1
                node = nodes[node, branch]
                operation = nodes[node, OPERATION]
            if operation < SERVE:
                break
            if operation == LEAVE:
                look(2 + 2 * size + 4 * here)
                step, law, timer = SWITCH, queues[here, SWITCHOVER], math.inf
                switching = _draw(laws, phases, law, random) if law >= 0 else 0.0
            elif nodes[node, OTHERWISE] < 0:
                timer = math.inf
            elif timer <= 0:
                node, timer = nodes[node, OTHERWISE], math.inf
                continue
            if operation == SERVE:
                shares = queues[here, ORDER] == PS
                if not lines[here, STARTED]:
                    lines[here, STARTED] = 1
                    look(3 + 2 * size + 4 * here)
                    if not shares:
                        take(here)
                        current[here, REMAINING] = current[here, SIZE]
                if shares:
                    sharing = lines[here, ADMITTED]
                    current[here, REMAINING] = (pool[here, 0, 0] - current[here, ATTAINED]) * sharing
                own = max(current[here, REMAINING], 0.0)
                if abs(timer - own) < 1e-9 * own:
                    # A tie lets this service finish, and no other start.
                    finishes = nodes[nodes[node, OTHERWISE], OPERATION] == SERVE
                    timer = own * (1 - 1e-12) if finishes else own
        own = switching if step == SWITCH else own

        place = 2 * here + (step != VISIT)
        rate = poisson[place, -1] + modulated
        passed = min(own, timer, span - now)
        is_arrival = hazard < rate * passed
        passed = hazard / rate if is_arrival else passed
        is_serving, work, looked = step == VISIT and own < math.inf, current[here, WORK], 0.0
        while looked + until_look < passed:
            looked += until_look
            current[here, WORK] = max(work - looked * is_serving, 0.0)
            look(0)
            until_look = lag * observer.standard_exponential()
        until_look -= passed - looked
        now, hazard, timer, switching = now + passed, hazard - rate * passed, timer - passed, switching - passed
        if is_serving:
            current[here, WORK] = max(work - passed, 0.0)
            current[here, REMAINING] -= passed
            current[here, ATTAINED] += passed / sharing
            totals[SERVING, here] += passed

        if is_arrival:
            hazard, target, queue = random.standard_exponential(), random.random() * rate, 0
            if target < poisson[place, -1] or modulated == 0:
                while poisson[place, queue] <= target and queue < size - 1:
                    queue += 1
            else:
                target -= poisson[place, -1]
                for other in range(size):
                    if target >= 0 and queues[other, PHASES]:
                        queue = other
                        target -= switches[queues[other, PHASES] + lines[other, PHASE], -1]
                change = _pick(switches, queues[queue, PHASES] + lines[queue, PHASE], random)
                lines[queue, PHASE], modulated = change // 2, 0.0
                for other in range(size):
                    modulated += switches[queues[other, PHASES] + lines[other, PHASE], -1]
                if change % 2 == 0:
                    continue
            totals[OFFERED, queue] += 1
            if registers[queue] == queues[queue, CAPACITY]:
                totals[LOST, queue] += 1
                continue
            settle(queue)
            work, order, at = (
                _draw(laws, phases, queues[queue, SERVICE], random),
                queues[queue, ORDER],
                lines[queue, POOLED],
            )
            lines[queue, TICKET] += 1 if order == FCFS else -1 if order == LCFS else 0
            pool[queue, at, 0] = work if order in (PS, SJF) else lines[queue, TICKET]
            pool[queue, at, 1], pool[queue, at, 2] = now, work
            lines[queue, POOLED], registers[queue] = at + 1, registers[queue] + 1
            current[queue, WORK] += work
            needs_room = at + 1 == pool.shape[1]
            if queues[queue, GATE] == NO_GATE:
                admit(queue)
            if step == PARKED:
                step = APPROACH
            elif step == VISIT and nodes[node, ON_ARRIVAL] >= 0:
                node = nodes[node, ON_ARRIVAL]
        elif passed == own and step == SWITCH:
            step, stop = APPROACH, _pick(onward, stop, random) if len(onward) else (stop + 1) % len(stops)
        elif passed == own:
            if queues[here, ORDER] == PS:
                take(here)
            settle(here)
            registers[here] -= 1
            if registers[here] == 0:
                current[here, WORK] = current[here, ATTAINED] = 0.0
            wait = now - current[here, CAME] - current[here, SIZE]
            wait = wait if wait > 1e-14 * (now + current[here, SIZE]) else 0.0
            totals[SERVED, here] += 1
            totals[WAITING, here] += wait
            totals[SOJOURNING, here] += wait + current[here, SIZE]
            note(1 + here, wait, wait + current[here, SIZE])
            look(4 + 2 * size + 4 * here)
            lines[here, STARTED], node = 0, nodes[node, NEXT]
        elif timer > 0:
            now = span

    for queue in range(size):
        settle(queue)
        totals[TIME, queue] += now
        for column in (CHANGED, CAME, VISITED):
            current[queue, column] -= now
        totals[ABSENCE, queue] = -current[queue, VISITED]
        for at in range(lines[queue, POOLED]):
            pool[queue, at, 1] -= now
    server[STEP], server[STOP], server[NODE] = step, stop, node
    clocks[0], clocks[1], clocks[2], clocks[3] = switching, timer, hazard, until_look
    return now, steps, needs_room


@kernel
def run_work(
    rules: Any,
    server: Array,
    clocks: Array,
    work: Array,
    gated: Array,
    visited: Array,
    stack: Array,
    streams: Array,
    chances: Array,
    samples: Array,
    totals: Array,
    random: Any,
    observer: Any,
    span: float,
    most: int,
) -> Any:
    """The same for a Lévy model. A discipline is a list of operations on a stack of amounts."""
    laws, phases, queues, operations, shares, variances, drifts, rates, jumps, weights, lag = rules
    size, step, here, at, depth = len(queues), server[0], server[1], server[2], server[3]
    left, floor, hazard, until_look = clocks[0], clocks[1], clocks[2], clocks[3]
    now, steps = 0.0, 0

    def look(stream: int) -> None:
        streams[stream, SKIP] -= 1
        if streams[stream, SKIP] < 0:
            slot = _slot(streams, chances, samples, stream, observer)
            for other in range(size):
                samples[slot + other] = work[other]

    while now < span and steps < most:
        steps += 1
        if step == APPROACH:
            for queue in range(size if here == 0 else 0):
                gated[queue] = work[queue]
            cycle = now - visited[here]
            visited[here] = now
            totals[CYCLES, here] += 1
            totals[CYCLING, here] += cycle
            totals[SQUARED_CYCLES, here] += cycle**2
            streams[1 + size + here, SKIP] -= 1
            if streams[1 + size + here, SKIP] < 0:
                samples[_slot(streams, chances, samples, 1 + size + here, observer)] = cycle
            look(1 + 2 * size + 4 * here)
            step, at, depth = VISIT, queues[here, ENTRY], 0
            stack[0] = gated[here] if queues[here, GATE] == GLOBAL_GATE else work[here]
        while step == VISIT:
            operation, at = operations[at], at + 1
            if operation == SPLIT:
                stack[depth + 1] = stack[depth] * shares[at - 1]
                stack[depth], depth = stack[depth] - stack[depth + 1], depth + 1
            elif operation == SWAP:
                stack[depth - 1], stack[depth] = stack[depth], stack[depth - 1]
            elif operation == ADD:
                stack[depth - 1], depth = stack[depth - 1] + stack[depth], depth - 1
            elif operation == LEAVE:
                look(2 + 2 * size + 4 * here)
                step, law = SWITCH, queues[here, SWITCHOVER]
                left = _draw(laws, phases, law, random) if law >= 0 else 0.0
            elif stack[depth] > 0:  # work on the top amount, which the part behind the gate then replaces
                step, left, floor = operation, stack[depth], work[here] - stack[depth]
                floor, stack[depth] = floor if floor > 1e-13 * left else 0.0, 0.0

        place = 2 * here + (step == SWITCH)
        rate, speed = rates[place, -1], 1 - drifts[place, here]
        to_jump = hazard / rate if rate else math.inf
        passed, own = min(to_jump, until_look, span - now), left
        if step == EMPTY:
            own, variance = left / speed, variances[here]
            end = left - speed * passed
            if variance:
                # The end of a free path, and then whether and when the bridge to it met the floor.
                end += math.sqrt(variance * passed) * random.standard_normal()
                own = math.inf
                if end <= 0 or random.standard_exponential() * variance * passed > 2 * left * end:
                    spread = random.standard_normal() ** 2 * variance * passed / (2 * left)
                    odds = left / (abs(end) + spread + math.sqrt(spread * (spread + 2 * abs(end))))
                    if random.random() * (left + abs(end) * odds) > left:
                        odds = (left / end) ** 2 / odds
                    own = passed * odds / (1 + odds)
            left = end if own > passed else 0.0
        is_done, passed = own <= passed, min(own, passed)
        for queue in range(size):
            work[queue] += drifts[place, queue] * passed
        if step != EMPTY:
            left -= passed
        if step == ONCE:
            stack[depth] += drifts[place, here] * passed
        if step != SWITCH:
            work[here] = floor + left + stack[depth]
            totals[SERVING, here] += passed
        is_jump, is_look = passed == to_jump, passed == until_look
        now, hazard, until_look = now + passed, hazard - rate * passed, until_look - passed

        if is_done:
            step, here = (APPROACH, (here + 1) % size) if step == SWITCH else (VISIT, here)
        elif is_jump:
            hazard, target, source = random.standard_exponential(), random.random() * rate, 0
            while rates[place, source] <= target and source < len(jumps) - 1:
                source += 1
            amount = _draw(laws, phases, jumps[source], random)
            for queue in range(size):
                work[queue] += amount * weights[source, queue]
            left += amount * weights[source, here] if step == EMPTY else 0.0
            stack[depth] += amount * weights[source, here] if step == ONCE else 0.0
        elif is_look:  # Poisson looks see time averages, and need no integral of a Brownian path
            until_look = lag * random.standard_exponential()
            for queue in range(size):
                totals[AREA, queue] += work[queue] * lag
                totals[TIME, queue] += lag
            look(0)
        else:
            now = span

    for queue in range(size):
        visited[queue] -= now
        totals[ABSENCE, queue] = -visited[queue]
    server[0], server[1], server[2], server[3] = step, here, at, depth
    clocks[0], clocks[1], clocks[2], clocks[3] = left, floor, hazard, until_look
    return now, steps, False
