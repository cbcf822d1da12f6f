"""The arrays that the event loop reads and writes."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray

FCFS, LCFS, ROS, PS, SJF = range(5)
NO_GATE, VISIT_GATE, CYCLE_GATE = range(3)
TEST, UPDATE, COIN, TIMER, SERVE, WAIT, LEAVE = range(7)  # operations; those before SERVE take no time
APPROACH, VISIT, SWITCH, LAP, PARKED = range(5)  # what the server does

OPERATION, NEXT, OTHERWISE, ON_ARRIVAL, LEFT, RIGHT, CONSTANT = range(7)  # the columns of `nodes`
ENTRY, SWITCHOVER, GATE, PRIMING, SERVICE, ORDER, CAPACITY, PHASES = range(8)  # of `queues`
ADMITTED, POOLED, STARTED, TICKET, PHASE = range(5)  # of `lines`
WORK, CHANGED, VISITED, CAME, SIZE, REMAINING, ATTAINED = range(7)  # of `current`
KEY, ARRIVED, NEEDS = range(3)  # of `pool`
STEP, STOP, NODE, FORCED = range(4)  # of `server`; the coin at node FORCED falls on its rarer side at the next toss


class Rules(NamedTuple):
    laws: Array
    phases: Array
    queues: Array
    stops: Array
    onward: Array  # the chances of each next stop; empty if they come in turn
    nodes: Array  # the disciplines' automata
    reals: Array  # each node's probability
    poisson: Array  # cumulative rates, for each visit and then its switchover
    switches: Array  # for each arrival phase: each next phase without and with an arrival, and the total rate
    parks: bool


class State(NamedTuple):
    server: Array
    clocks: Array  # the rest of the switchover, of the timer, of the hazard to an arrival, and of the time to a look
    registers: Array  # the lengths, a zero, and each queue's counters
    lines: Array
    current: Array
    pool: Array  # for each queue, a heap of those who may be served, and after it those behind the gate
