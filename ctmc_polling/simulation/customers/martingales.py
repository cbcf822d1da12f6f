"""The sums of (what was drawn − its mean) × (a function of the state just before) that the event loop keeps.

Each has the mean 0 under every discipline and route. The best such sum has the differences of the solution of Poisson's
equation as its weights, and that is near a quadratic (Henderson and Glynn, 2002). So the weights here are the whole
work V, a queue's own length L, its root for the sake of buffers, and the server's way y to it.

No event looks at more than one queue. A sum that L weighs is taken by parts, ∫ L dM = [L M] − Σ M ΔL, so it is touched
only when that length changes.

What a batch's totals hold beyond these sums is the solution's value at its start, less that at its end. So the
growth of the quadratic's terms is kept too. Its mean is 0 after the warm-up.

A record without `places` keeps none of this.
"""

import math

from ctmc_polling.simulation import records as r
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.drawing import MEAN, SQUARE
from ctmc_polling.simulation.records import event

# The entries of `shared`: integrals over time, the work that came, and its squares, overheads, and timers and coins.
TIME, TIME_V, TIME_VV, WORK, WORK_V, WORK_VV, SQUARES, OVERHEAD, OVERHEAD_V, CHANCE = range(10)
MOVES, PLACE = range(10, 12)  # the choices of a random route, and where the server was in the latest stretch of time
SHARED = 12
# The columns of `own`: a row's arrivals, service times, timers and coins, and how often a random route chose it.
COUNT, COUNT_V, COUNT_Y, COUNT_YV, SIZE, OWN_CHANCE, OWN_CHANCE_V, CHOSEN = range(8)
ROUTE, WORK_L, SQUARES_L, OVERHEAD_L, CHANCE_L, COUNT_L, SIZE_L, OWN_CHANCE_L, ROUTE_L = range(8, 17)  # centred
WORK_ROOT, COUNT_ROOT = range(17, 19)
# How much the terms of that quadratic grew from the start of the batch to its end.
GROWN_L, GROWN_V, GROWN_Y, GROWN_LL, GROWN_LV, GROWN_VV, GROWN_YL, GROWN_YV, GROWN_YVV, GROWN_VVV = range(19, 29)
OWN = 29


@event
def elapse(state: k.CustomerState, record: r.Record, place: int, passed: float, fall: float) -> None:
    """A stretch of time in which V falls evenly by so much."""
    if len(record.places):
        middle = state.work[0] - fall / 2
        record.shared[TIME] += passed
        record.shared[TIME_V] += middle * passed
        record.shared[TIME_VV] += (middle * middle + fall * fall / 12) * passed
        record.shared[PLACE] = place
        record.places[place, TIME] += passed
        record.places[place, TIME_V] += middle * passed


@event
def _add_work(state: k.CustomerState, record: r.Record, amount: float) -> None:
    record.shared[WORK] += amount
    record.shared[WORK_V] += amount * state.work[0]
    record.shared[WORK_VV] += amount * state.work[0] * state.work[0]


@event
def _add_own(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, row: int, count: float) -> None:
    way = rules.ways[int(record.shared[PLACE]), rules.queues[row, k.OWNER]]
    record.own[row, COUNT] += count
    record.own[row, COUNT_V] += count * state.work[0]
    record.own[row, COUNT_Y] += count * way
    record.own[row, COUNT_YV] += count * way * state.work[0]


@event
def note_count(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, line: int, count: float) -> None:
    """So many customers have come, or will come beyond what was expected."""
    if len(record.places):
        _add_work(state, record, count * rules.inflows[line, k.WORTH])
        _add_own(rules, state, record, line, count)
        if rules.queues[line, k.OWNER] != line:
            _add_own(rules, state, record, rules.queues[line, k.OWNER], count)


@event
def note_group(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, group: int) -> None:
    """An event of a Poisson stream. One whose rate depends on the server's place is left out."""
    if len(record.places) and rules.group_squares[group]:
        record.shared[SQUARES] += rules.group_squares[group]
        for entry in range(rules.group_starts[group], rules.group_starts[group + 1]):
            note_count(rules, state, record, rules.groups[entry, 0], 1.0 * rules.groups[entry, 1])


@event
def note_switch(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, queue: int, phase: int, change: int
) -> None:
    """An event of a Markovian stream. A new phase counts as the customers whom it will bring beyond the mean rate."""
    if len(record.places) and not rules.queues[queue, k.SOURCES]:
        count = rules.jumps[phase, change, 0]
        note_count(rules, state, record, queue, count)
        record.shared[SQUARES] += rules.jumps[phase, change, 1]
        state.work[0] += (count - change % 2) * rules.inflows[queue, k.WORTH]


@event
def note_service(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, line: int, time: float) -> None:
    if len(record.places):
        law = rules.queues[line, k.SERVICE]
        excess = time - rules.laws[law, MEAN]
        _add_work(state, record, excess)
        record.shared[SQUARES] += time * time - rules.laws[law, SQUARE]
        record.own[line, SIZE] += excess
        if rules.queues[line, k.OWNER] != line:
            record.own[rules.queues[line, k.OWNER], SIZE] += excess


@event
def note_routing(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, source: int, target: int) -> None:
    if len(record.places):
        worth = rules.inflows[target, k.WORTH] if target >= 0 else 0.0
        _add_work(state, record, worth - rules.inflows[source, k.LATER])


@event
def note_overhead(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, law: int, time: float) -> None:
    """A switchover or a set-up."""
    if len(record.places):
        record.shared[OVERHEAD] += time - rules.laws[law, MEAN]
        record.shared[OVERHEAD_V] += (time - rules.laws[law, MEAN]) * state.work[0]


@event
def note_chance(state: k.CustomerState, record: r.Record, queue: int, excess: float) -> None:
    """A timer or a coin has lengthened a visit by so much, or shortened it."""
    if len(record.places):
        record.shared[CHANCE] += excess
        record.own[queue, OWN_CHANCE] += excess
        record.own[queue, OWN_CHANCE_V] += excess * state.work[0]


@event
def note_move(record: r.Record, stop: int) -> None:
    """A random route, whose stops are the queues, has chosen this one."""
    if len(record.places):
        record.shared[MOVES] += 1
        record.own[stop, CHOSEN] += 1


@event
def note_length(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, row: int, change: int) -> None:
    """Just before the length changes."""
    if len(record.places):
        length = state.registers[row]
        _by_parts(rules, state, record, row, change, math.sqrt(length + change) - math.sqrt(length))
        state.work[0] += change * rules.inflows[row, k.LATER] * (rules.queues[row, k.OWNER] == row)


@event
def note_ends(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, sign: int) -> None:
    """The terms at the two ends, with the sign 1 where a call begins, and −1 where it ends."""
    place, work = 2 * state.server[k.STOP] + (state.server[k.STEP] >= k.SWITCH), state.work[0]
    for row in range(len(record.own)):
        _by_parts(rules, state, record, row, sign * state.registers[row], sign * math.sqrt(state.registers[row]))
        record.own[row, ROUTE] -= sign * _route(rules, state, record, row)
        length, way = 1.0 * state.registers[row], rules.ways[place, rules.queues[row, k.OWNER]]
        terms = length, work, way, length**2, length * work, work**2, way * length, way * work, way * work**2, work**3
        for index, term in enumerate(terms):
            record.own[row, GROWN_L + index] -= sign * term


@event
def _route(rules: k.CustomerRules, state: k.CustomerState, record: r.Record, row: int) -> float:
    """How often the route has chosen a queue beyond its share, and will yet from where the server is."""
    if not len(rules.leads):
        return 0.0
    lead = rules.leads[state.server[k.HEADING], row]
    return record.own[row, CHOSEN] - rules.inflows[row, k.SHARE] * record.shared[MOVES] + lead


@event
def _by_parts(
    rules: k.CustomerRules, state: k.CustomerState, record: r.Record, row: int, change: int, of_root: float
) -> None:
    own, shared, time = record.own, record.shared, record.shared[TIME]
    work = shared[WORK] - rules.work_rate * time
    count = own[row, COUNT] - rules.inflows[row, k.RATE] * time
    own[row, WORK_L] -= change * work
    own[row, SQUARES_L] -= change * (shared[SQUARES] - rules.square_rate * time)
    own[row, OVERHEAD_L] -= change * shared[OVERHEAD]
    own[row, CHANCE_L] -= change * shared[CHANCE]
    own[row, COUNT_L] -= change * count
    own[row, SIZE_L] -= change * own[row, SIZE]
    own[row, OWN_CHANCE_L] -= change * own[row, OWN_CHANCE]
    own[row, ROUTE_L] -= change * _route(rules, state, record, row)
    own[row, WORK_ROOT] -= of_root * work
    own[row, COUNT_ROOT] -= of_root * count
