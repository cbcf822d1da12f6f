"""The arrays that the event loop reads and writes."""

from typing import NamedTuple

from ctmc_polling.runtime.arrays import Array

FCFS, LCFS, ROS, PS, SJF = range(5)
NO_GATE, VISIT_GATE, CYCLE_GATE = range(3)
TEST, UPDATE, COIN, TIMER, SERVE, WAIT, LEAVE = range(7)  # operations; those before SERVE take no time
# What the server does. Time passes from VISIT on, in the order of the totals from IDLING on.
APPROACH, READY, LAP, DEPART, VISIT, SETUP, STAY, SWITCH, PARKED = range(9)

OPERATION, NEXT, OTHERWISE, ON_ARRIVAL, LEFT, RIGHT, CONSTANT = range(7)  # the columns of `nodes`
ENTRY, SWITCHOVER, GATE, PRIMING, SERVICE, ORDER, CAPACITY, PHASES = range(8)  # of `queues`
SET_UP, PATIENCE, RENEWAL, AHEAD = range(8, 12)  # AHEAD is the register of those before the gate
ADMITTED, POOLED, STARTED, TICKET, PHASE = range(5)  # of `lines`
WORK, CHANGED, VISITED, STAYED, CAME, SIZE, REMAINING, ATTAINED = range(8)  # of `current`
LIMIT, SOONEST, NEXT_ARRIVAL = range(8, 11)  # the deadline of the one who has begun, and the first in the pool
CURRENT_COLUMNS = 11
KEY, ARRIVED, NEEDS, DEADLINE = range(4)  # of `pool`
STEP, STOP, NODE, FORCED, HEADING = range(5)  # of `server`; the coin at node FORCED falls on its rarer side next
LAW, COUNTED = range(2)  # of `changeovers`: COUNTED is its row among the branches


class CustomerRules(NamedTuple):
    laws: Array
    phases: Array
    queues: Array
    stops: Array
    onward: Array  # the chances of each next stop; empty if they come in turn
    nodes: Array  # the disciplines' automata
    reals: Array  # each node's probability
    poisson: Array  # cumulative rates of the groups, for each visit and then its switchover
    group_starts: Array  # into `groups`; group i is one customer for queue i
    groups: Array  # a queue and a count in each row
    routing: Array  # cumulative chances of each next queue and of leaving; empty without routing
    challengers: Array  # for each stop of a dynamic route
    changeovers: Array  # [source, target]; empty if the next stop does not matter to a switchover
    switches: Array  # for each arrival phase: each next phase without and with an arrival, and the total rate
    largest: int  # batch
    parks: bool
    stays: bool
    compares: bool
    has_deadlines: bool  # of patience, or of renewal arrivals


class CustomerState(NamedTuple):
    server: Array
    clocks: Array  # the rest of the switchover, of the timer, of the hazard to an arrival, and of the time to a look
    registers: Array  # the lengths, a zero, and each queue's counters
    lines: Array
    current: Array
    pool: Array  # for each queue, a heap of those who may be served, and after it those behind the gate
