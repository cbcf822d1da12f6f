"""The clocks of one queue, and the race that they run in each mode."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.dynamics.events import LocalState
from ctmc_polling.embedded.times import densities
from ctmc_polling.embedded.times.budgets import budget_of
from ctmc_polling.embedded.times.clocks import Clock, GridClock, plain_clock, racing_clocks
from ctmc_polling.embedded.times.grids import TIE, TimeGrid, sums
from ctmc_polling.embedded.times.lattices import NO_LATTICE
from ctmc_polling.embedded.times.races import Gap, Outcomes, race
from ctmc_polling.embedded.times.slots import SlotClock
from ctmc_polling.model.automata.invariants import can_resume
from ctmc_polling.model.automata.lowering import AWAY, Program
from ctmc_polling.model.distributions import Deterministic, Law
from ctmc_polling.model.queues import Queue
from ctmc_polling.runtime import checkpoint

GAP_CELLS = 4  # the most, from the sums of fixed service times
TILTS = 2.0 ** np.arange(-2, 8)  # over the mean service time, for Chernoff's bound

States = tuple[int, int, int]  # of the service's clock, the timer's and the gap's

_lone_clock = functools.lru_cache(maxsize=1024)(plain_clock)
_slot_clock = functools.lru_cache(maxsize=1024)(SlotClock)


class Resolution(NamedTuple):
    """`grid` holds every duration. `degree` is that of the clocks, and a `negligible` chance is dropped.

    `races` keeps those that are known, since many queues have the same laws.
    """

    grid: TimeGrid
    degree: int
    negligible: float
    races: dict[tuple[object, ...], Outcomes]


class Timing:
    """A gap matters only at the `gap_nodes`, and only while the queue is no longer than `near`."""

    def __init__(self, queue: Queue, program: Program, resolution: Resolution) -> None:
        self._queue, self._program, self._resolution = queue, program, resolution
        _, degree, negligible, _ = resolution
        timers = tuple(dict.fromkeys(edge.timer for edge in program.edges if edge.timer))
        self.budget = None
        self._timers: dict[Law, Clock] = {}
        self.services = [self._clock(law) for law in queue.services]
        if program.budget:
            carries = program.budget == "carried"
            self.budget = budget_of(queue.service, timers[0].moment(1), carries, degree, negligible, queue.slot)
        elif not queue.slot:
            waits = any(edge.event == "arrival" for edge in program.edges)
            self.services, self._timers = racing_clocks(
                queue.service,
                tuple(queue.services),
                timers,
                can_resume(program),
                waits,
                degree,
                negligible,
                queue.room or math.inf,
            )
        self.gap_nodes, self.near = _before_a_gap(program), 0.0
        if program.gap:
            self._gap = _gap_clock(queue.service, program.gap, degree, negligible, queue.slot)
            services = _services_within(queue.service, program.gap, negligible)
            self.near = math.inf if queue.patience else queue.service_batch * services

    def outcomes(self, mode: LocalState, states: States, second: Law | None, is_open: bool) -> Outcomes:
        """`second` is the law of the timer, the set-up or the switchover."""
        grid, _, negligible, races = self._resolution
        service, timer, since = states
        key: tuple[object, ...]
        if self.budget and mode.step == "serve":
            key, run = (self.budget, service, timer), functools.partial(self.budget.outcomes, service, timer, grid)
        else:
            own = (self.services[mode.started], service) if mode.step == "serve" else None
            other = (self._timers.get(second) or self._clock(second), timer) if second else None
            waits = mode.in_gap and self._program.nodes[mode.node].after("gap") is not None
            gap = Gap(self._gap, since, waits) if mode.in_gap else None
            key, run = (own, other, is_open, gap), functools.partial(race, own, other, is_open, grid, negligible, gap)
        if key not in races:
            checkpoint()
            races[key] = run()
        found = races[key]
        return (
            found
            if mode.step == "serve" or not service
            else found._replace(states=np.add(found.states, (service, 0, 0)))
        )

    def _clock(self, law: Law) -> Clock:
        _, degree, negligible, _ = self._resolution
        slot = self._queue.slot
        return _slot_clock(law, slot, negligible) if slot else _lone_clock(law, degree, negligible)


def _before_a_gap(program: Program) -> set[int]:
    """The nodes from which the visit can come to wait for the end of the gap that now runs."""
    found = {index for index, node in enumerate(program.nodes) if node.after("gap") is not None}
    while more := {
        index
        for index, node in enumerate(program.nodes[AWAY + 2 :], AWAY + 2)
        if index not in found and any(edge.target in found and not edge.restarts_gap for edge in node.edges)
    }:
        found |= more
    return found


@functools.lru_cache(maxsize=256)
def _gap_clock(service: Law, gap: float, degree: int, negligible: float, slot: float | None) -> Clock:
    if slot:
        return SlotClock(Deterministic(gap), slot, negligible)
    atoms = densities.few_atoms(service)
    edges = None if atoms is None else sums(np.zeros(1), atoms, gap, GAP_CELLS)
    return GridClock(Deterministic(gap), np.append([] if edges is None else edges, gap), degree, negligible, NO_LATTICE)


def _services_within(service: Law, time: float, negligible: float) -> int:
    """So many in a row outlast this time, but for a negligible chance."""
    if service.shortest:
        return math.ceil(time / service.shortest - TIE)
    times, weights = densities.rule_of(service, negligible, np.zeros(0))
    tilts = TILTS / service.moment(1)
    falls = -np.log(np.abs(np.exp(-np.outer(tilts, times)) @ weights).clip(1e-300, 1 - 1e-12))
    return math.ceil(((tilts * time - math.log(negligible)) / falls).min())
