"""The state of one queue apart from its length and counters, and the events that change it."""

import enum
from typing import Literal, NamedTuple

from ctmc_polling.model.automata.lowering import Test, Update
from ctmc_polling.model.distributions import Law

UNSTARTED = -1

# Only in these steps does time pass. A state in any other is vanishing.
TANGIBLE = ("setup", "serve", "wait", "stay", "switch", "parked")

Timer = tuple[Law, int]  # a running timer and its phase
Step = Literal[
    "away",  # the server is elsewhere
    "reach",  # the server has come, and may need a set-up
    "start_setup",
    "setup",
    "ready",
    "prime",  # the update at a cycle's start
    "visit_start",
    "decide",
    "service_start",
    "pick",  # the class of the next service; `started` runs through the segments of those who wait
    "serve",
    "service_end",
    "wait",
    "reopen",  # a gate before classes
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
    "glance",  # whether it may stay
    "stay",
    "rouse",
    "choose",
    "relay",  # the further parts of an event that changes several registers
]


class EventKind(enum.StrEnum):
    INSTANT = "instant"
    ARRIVAL = "arrival"
    ARRIVAL_PHASE = "arrival phase"
    SERVICE = "service"
    SERVICE_PHASE = "service phase"
    ABANDONMENT = "abandonment"
    SERVER = "server"  # of a switchover, a set-up or a timer


class LocalState(NamedTuple):
    """A queue holds the server from its set-up or the start of a visit to the end of the switchover after it."""

    step: Step = "away"
    node: int = 0  # of the automaton; in a switchover or a set-up, its phase
    timer: Timer | None = None
    started: int = UNSTARTED  # the service phase of the first customer
    primed: bool = False  # whether the queue had its update at a cycle's start since its last visit
    arrival_phase: int = 0
    heading: int = -1  # the next stop, where that is chosen before the switchover
    in_gap: bool = False  # whether somebody has joined within the discipline's gap, where that will matter


class Event(NamedTuple):
    """A way out of a local state: at the rate `weight` if that state is tangible, else with that probability.

    The guard and the update are on the queue's own length and counters. A guard may also read other lengths.
    An arrival's update adds as many as find room. An event that `is_each` customer's own has its rate for each of
    the places from x[left] − most to x[right] of its guard.
    """

    target: LocalState
    weight: float = 1.0
    kind: EventKind = EventKind.INSTANT
    guard: Test | None = None
    update: Update | None = None
    is_each: bool = False
    also: tuple[Update, ...] = ()  # in turn after the update, and after an arrival only if it finds room
    rank: int = 0  # the class of the customer who arrives, or whose service ends
