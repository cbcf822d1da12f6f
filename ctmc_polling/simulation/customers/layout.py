"""The arrays that the event loop reads and writes.

Their rows are the model's: the queues, and then the classes. Customers wait in the *line* of their class, or in that of
their queue if it has at most one class. Times are in *ticks*, which are slots if the model has them, so that no sum is
ever rounded there. What the loop is given and what it records is in the model's own unit.
"""

from typing import NamedTuple

from ctmc_polling.runtime.arrays import Array

TIE = 1e-9  # the relative gap below which two times end together, as sums of fixed times do

FCFS, LCFS, ROS, PS, SJF = range(5)
NO_GATE, VISIT_GATE, CYCLE_GATE = range(3)
TEST, UPDATE, COIN, TIMER, SUM, RESTART_GAP, SERVE, WAIT, LEAVE = range(9)  # those before SERVE take no time
# What the server does. Time passes from VISIT on, in the order of the totals from IDLING on.
APPROACH, READY, LAP, DEPART, VISIT, SETUP, STAY, SWITCH, PARKED = range(9)

# The columns of `nodes`. A SUM has the `terms` from LEFT up to RIGHT. A SERVE has as LEFT the register that counts
# those whom it may take. A WAIT goes to NEXT when its gap is over.
OPERATION, NEXT, OTHERWISE, ON_ARRIVAL, LEFT, RIGHT, CONSTANT, BOUND = range(8)
UNBOUND, LOST_BUDGET, CARRIED_BUDGET, GAP = range(4)  # a node's BOUND
ENTRY, SWITCHOVER, GATE, PRIMING, SERVICE, ORDER, CAPACITY, PHASES = range(8)  # of `queues`
SET_UP, PATIENCE, RENEWAL, AHEAD = range(8, 12)  # AHEAD is the register of those before the gate
OWNER, FIRST_LINE, END_LINE, BATCH, SOURCES, SIZES = range(12, 18)  # SIZES is the law of how many a renewal brings
IS_PASSED = 18  # whether the server walks past it when it is empty
ADMITTED, POOLED, STARTED, TICKET, PHASE = range(5)  # of `lines`
# Who is about to join, the line of the one who has begun, how many are served along, and the length in the last slot.
COMING, LINE, ALONG, DURING = range(5, 9)
LINE_COLUMNS = 9
WORK, CHANGED, VISITED, STAYED, CAME, SIZE, REMAINING, ATTAINED = range(8)  # of `current`
LIMIT, SOONEST, NEXT_ARRIVAL = range(8, 11)  # the deadline of the one who has begun, and the first in the pool
JOINED, CREDIT = range(11, 13)  # when the latest customer joined, and what was left of the budget
CURRENT_COLUMNS = 13
KEY, ARRIVED, NEEDS, DEADLINE = range(4)  # of `pool`
STEP, STOP, NODE, FORCED, HEADING, PENDING = range(6)  # of `server`; the coin at FORCED falls on its rarer side next
NOBODY, UNNOTICED, NOTICED = range(3)  # PENDING: whether anybody may be COMING, and whether the server reacts to that
HAZARD = 2  # of `clocks`
LAW, COUNTED = range(2)  # of `changeovers`: COUNTED is its row among the branches
# Of `inflows`: the steady rate of arrivals, the mean work of one here and LATER, and its share of a random route.
RATE, WORTH, LATER, SHARE = range(4)


class CustomerRules(NamedTuple):
    laws: Array
    phases: Array
    queues: Array
    stops: Array
    onward: Array  # the chances of each next stop; empty if they come in turn
    nodes: Array  # the disciplines' automata
    reals: Array  # each node's probability, or its budget
    gaps: Array  # of each queue; empty if none has one
    terms: Array  # of the guards with sums: a register and its coefficient in each row
    poisson: Array  # cumulative rates of the groups, for each visit and then its switchover
    group_starts: Array  # into `groups`; group i is one customer for line i
    groups: Array  # a line and a count in each row
    routing: Array  # cumulative chances of each next queue and of leaving; empty without routing
    challengers: Array  # for each stop of a dynamic route
    changeovers: Array  # [source, target]; empty if the next stop does not matter to a switchover
    switches: Array  # for each arrival phase, or for one source: each next phase without and with an arrival; the rate
    speeds: Array  # for each queue, the factor by which its renewal stream runs faster
    largest: int  # batch
    parks: bool
    stays: bool
    compares: bool
    has_deadlines: bool  # of patience, or of renewal arrivals
    has_sources: bool
    is_slotted: bool
    walks: bool  # past some empty queue
    lap_mean: float
    lap_variance: float
    lap_scale: float
    # For the control variates.
    inflows: Array
    group_squares: Array  # of the mean work of each Poisson group; 0 if its rate is not steady
    jumps: Array  # for each entry of `switches`: the customers that it counts as, and the square of their work
    ways: Array  # [visit or switchover at a stop, queue]
    leads: Array  # [stop, row]: how often a random route will yet choose it, beyond its share; empty for other routes
    work_rate: float
    square_rate: float


class CustomerState(NamedTuple):
    server: Array
    clocks: Array  # the rest of the switchover, of the timer, of the hazard to an arrival, and of the time to a look
    registers: Array  # the lengths, a zero, and each queue's counters
    lines: Array  # under batch service there are twice as many: the second half holds those who are served along
    current: Array
    pool: Array  # for each line, a heap of those who may be served, and after it those behind the gate
    tick: float  # in the unit of the model
    owed: Array  # the part of a slot by which the time that was reported is ahead of the last boundary
    work: Array  # of the whole system, as the control variates weigh it
