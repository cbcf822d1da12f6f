"""The state of one queue apart from its length and counters, and the events that change it."""

import enum
from typing import Literal, NamedTuple

from ctmc_polling.model.automata.lowering import Test, Update
from ctmc_polling.model.distributions import Law

UNSTARTED = -1

# Only in these steps does time pass. A state in any other is vanishing.
TANGIBLE = ("serve", "wait", "switch", "parked")

Timer = tuple[Law, int]  # a running timer and its phase
Step = Literal[
    "away",  # the server is elsewhere
    "prime",  # the update at a cycle's start
    "visit_start",
    "decide",
    "align",  # fixed times that stood at the start of a slot get their phases
    "service_start",
    "serve",
    "service_end",
    "wait",
    "visit_end",
    "depart",
    "switch",
    "route",  # the server is handed on
    # The server's own steps, between queues.
    "begin",
    "approach",
    "look",
    "lap_start",
    "lap_end",
    "parked",
]


class EventKind(enum.StrEnum):
    INSTANT = "instant"
    ARRIVAL = "arrival"
    ARRIVAL_PHASE = "arrival phase"
    SERVICE = "service"
    SERVICE_PHASE = "service phase"
    SERVER = "server"  # of a switchover or a timer


class LocalState(NamedTuple):
    """A queue holds the server from the start of a visit to the end of the switchover after it."""

    step: Step = "away"
    node: int = 0  # of the automaton; in a switchover, its phase
    timer: Timer | None = None
    started: int = UNSTARTED  # the service phase of the first customer
    primed: bool = False  # whether the queue had its update at a cycle's start since its last visit
    arrival_phase: int = 0


class Event(NamedTuple):
    """A way out of a local state: at the rate `weight` if that state is tangible, else with that probability.

    The guard and the update are on the queue's own length and counters. A guard may also read other lengths.
    """

    target: LocalState
    weight: float = 1.0
    kind: EventKind = EventKind.INSTANT
    guard: Test | None = None
    update: Update | None = None
