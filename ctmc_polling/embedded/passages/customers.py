"""The wait and the sojourn of a tagged customer under FCFS."""

import functools
import math

import numpy as np
import scipy.sparse as sp

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.joint.itinerary import Hop
from ctmc_polling.embedded.joint.moves import Transfer, moves_of
from ctmc_polling.embedded.joint.rests import meanwhile, rest_at
from ctmc_polling.embedded.joint.stations import Place, Station
from ctmc_polling.embedded.joint.systems import System
from ctmc_polling.embedded.passages.ages import Age
from ctmc_polling.embedded.passages.births import Aged, Follower, parted
from ctmc_polling.embedded.passages.following import Course
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.times.grids import TimeGrid, lagrange, panels
from ctmc_polling.embedded.times.slots import among_boundaries
from ctmc_polling.embedded.visits.modes import Stage
from ctmc_polling.embedded.visits.spectra import DEPTH
from ctmc_polling.embedded.visits.streams import tag_for
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model.automata.invariants import interrupts

MOST_ARRIVAL_NODES = 200
PANEL_TURN, PANEL_NODES = 6.0, 10  # of a quadrature over the age at which a stage ends


def customer_course(level: Level, system: System, queue: int, rank: int, with_service: bool, age: Age) -> Course:
    """Of a customer of the class with this rank. `system` has the nodes for this age."""
    return _Customer(level, system, queue, rank, with_service, age).course


class _Customer:
    def __init__(self, level: Level, system: System, queue: int, rank: int, with_service: bool, age: Age) -> None:
        self._level, self._system, self._queue, self._age = level, system, queue, age
        self._station = station = system.stations[queue]
        self._accuracy = system.plan.accuracy
        self._tag = tag_for(station.queue, rank)
        self._basis = station.tagged(self._tag)
        self._pauses = not with_service and interrupts(station.queue.program())
        self._leaving = 1 / station.queue.patience.moment(1) if station.queue.patience else 0.0
        self._follower = functools.cache(
            lambda stage: Follower(station, stage, self._tag, with_service, age, self._accuracy)
        )
        self._tagging = functools.cache(self._tagging_at)
        self._other_arrivals = functools.cache(self._arriving_elsewhere)
        bases = [self._basis if each == queue else other.basis for each, other in enumerate(system.stations)]
        self.course = Course(level, system, age, bases, queue)
        hops = system.itinerary.hops
        for move in moves_of(system, queue, self._tag):
            if move.hop.stage is None:
                self.course.add_move(move.hop, age.values(move.times), move.products.stacks, move.products.weights)
            elif move.hop.queue == queue:
                self._add_own(move, move.hop.stage)
            else:
                self._add_other(move)
        for hop in hops:
            if queue in hop.wakers:
                self._add_waking(hop)
        own = {hop.stage for hop in hops if hop.stage and hop.queue == queue}
        self.course.seconds += controls.PER_EDGE * sum(self._follower(stage).work for stage in own)
        system.fitting += sum(self._follower(stage).fitting for stage in own)

    def _tagging_at(self, place: Place) -> sp.csr_array:
        """The rates from the states without a tag to those just after an arrival, with one of its customers tagged."""
        return self._station.arrivals(lambda rows: self._station.traffic(place).taggings(rows, self._tag), self._tag)

    def _stacks(self, hop: Hop, aged: Aged) -> list[np.ndarray]:
        """The other queues only feel the durations."""
        times, which = np.unique(aged.times, return_inverse=True)
        stations = self._system.stations
        passing = functools.cache(lambda station: station.passing(hop.place, times)[which])
        return [aged.matrices if queue == self._queue else passing(station) for queue, station in enumerate(stations)]

    def _entry(self, hop: Hop, functionals: dict[int, np.ndarray]) -> np.ndarray:
        """The queue's stationary coordinates at the hop's source, for each row of the functionals."""
        count = max(map(len, functionals.values()), default=1)
        rows = [
            np.broadcast_to(functionals.get(j, each.basis.ones), (count, each.basis.size))
            for j, each in enumerate(self._system.stations)
        ]
        firsts = self._system.firsts
        return (
            hop.chance
            * self._level.trains[hop.source].marginals(np.hstack(rows))[
                :, firsts[self._queue] : firsts[self._queue + 1]
            ]
        )

    def _add_own(self, move: Transfer, stage: Stage) -> None:
        hop, course, age = move.hop, self.course, self._age
        spread = self._level.trains[hop.source].spread_at(self._queue)
        born = self._follower(stage).arriving(self._system.spectrum(hop.place, self._queue), spread)
        course.gone += self._entry(hop, {})[0] @ born.gone
        course.add_births(hop, born.ages, self._stacks(hop, born), np.full(len(born.times), hop.chance))
        if self._pauses and stage.first == "visit_start":
            aged = self._follower(stage).pausing(self._system.spectrum(hop.place, self._queue))
            if len(aged.times):
                course.add_move(hop, aged.ages, self._stacks(hop, aged), np.full(len(aged.times), hop.chance))
            gone = aged.gone
        else:
            course.add_move(hop, age.values(move.times), move.products.stacks, move.products.weights)
            gone = self._follower(stage).gone()
        course.add_ending(hop.source, {self._queue: hop.chance * np.eye(self._basis.size)}, gone)

    def _add_other(self, move: Transfer) -> None:
        hop, course, stacks = move.hop, self.course, move.products.stacks
        course.add_move(hop, self._age.values(move.times), stacks, move.products.weights)
        parts = [self._other_arrivals(hop.place, time) for time in move.times.tolist()]
        counts = [len(part.times) for part in parts]
        ages, matrices = (np.concatenate(each) for each in list(zip(*parts, strict=True))[1:3])
        repeated = functools.cache(lambda first: np.repeat(np.asarray(stacks[first]), counts, axis=0))
        firsts = np.unique(move.products.layout[:, 0], return_index=True, return_inverse=True)
        others = [
            matrices if queue == self._queue else repeated(first)
            for queue, first in enumerate(firsts[1][firsts[2]].tolist())
        ]
        course.add_births(hop, ages, others, np.full(sum(counts), hop.chance))
        if self._leaving:
            visited = {hop.queue: self._system.stations[hop.queue].basis.ones @ stacks[hop.queue]}
            course.gone += sum(entry @ part.gone for entry, part in zip(self._entry(hop, visited), parts, strict=True))
            rules = [self._age_rule(time, PANEL_NODES) for time in move.times.tolist()]
            leaving = [
                self._leaving * weights * np.exp(-self._leaving * ages) @ self._age.values(ages)
                for ages, weights in rules
            ]
            course.add_ending(hop.source, visited, hop.chance * np.array(leaving))

    def _age_rule(self, time: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """It integrates the age's functions from 0 to `time`."""
        damping, top, *_ = self._age.line
        alive = min(time, DEPTH / damping)
        edges = np.append(np.linspace(0, alive, 2 + int((top + damping + self._leaving) * alive / PANEL_TURN)), time)
        ages, weights = panels(edges, max(count, PANEL_NODES))
        return ages.ravel(), weights.ravel()

    def _arriving_elsewhere(self, place: Place, time: float) -> Aged:
        """Within a stage of this duration. What the customer finds is a polynomial in the time of its arrival."""
        station, age, basis = self._station, self._age, self._basis
        if not time:
            return Aged(
                np.zeros(0),
                np.zeros((0, len(age.scales))),
                np.zeros((0, basis.size, station.basis.size)),
                np.zeros((station.basis.size, len(age.scales))),
            )
        spectrum, slot = station.spectrum, station.queue.slot or 0.0
        events = (spectrum.rate + spectrum.fastest / 4) * time
        count = (
            round(time / slot) if spectrum.undamped else math.ceil(2 + math.sqrt(-events * math.log(self._accuracy)))
        )
        if count > MOST_ARRIVAL_NODES:
            raise TooLargeError(
                "some visits are too long, beside the times between arrivals, to follow a wait through them."
            )
        if slot:
            nodes, polynomials = among_boundaries(np.array([0, round(time / slot)]), count)
            instants, ages, weights = (
                slot * nodes,
                slot * np.arange(len(polynomials))[::-1],
                np.full(len(polynomials), slot),
            )
        else:
            grid = TimeGrid(np.array([time]), count)
            instants, (ages, weights) = grid.inner.times[0], self._age_rule(time, count)
            polynomials = lagrange(1 - ages / time, count)
        found = [self._tagging(place) @ each for each in station.evolved(place, station.basis.trial, instants - slot)]
        rates = np.array([each.sum(axis=0) for each in found])
        if station.generator(place, self._tag).data.any():
            found = [
                station.evolved(place, each, np.array([time - instant]), self._tag)[0]
                for each, instant in zip(found, instants, strict=True)
            ]
        values = weights[:, None] * age.values(ages)
        gone = np.zeros((station.basis.size, len(age.scales)))
        if self._leaving:
            before = grid.integrals(time - ages)[:, len(grid.edges) :]
            gone = rates.T @ (before.T @ (self._leaving * np.exp(-self._leaving * ages)[:, None] * values))
        matrices = basis.test.T @ np.array(found)
        weighted = functools.partial(station.weighted, is_away=True)
        size = time * np.linalg.norm(weighted(matrices)) / len(instants) ** 0.5
        own, matrices = parted(polynomials.T @ values, matrices, age, weighted, self._accuracy * size)
        return Aged(np.full(len(own), time), own, matrices, gone)

    def _add_waking(self, hop: Hop) -> None:
        stations: list[Station] = self._system.stations
        (times, weights), states = rest_at(self._level.system, hop.place)
        stacks = [meanwhile(station, hop.place, quiet) for station, quiet in zip(stations, states, strict=True)]
        tagging = self._tagging(hop.place).T @ self._basis.test
        stacks[self._queue] = tagging[self._station.basis.lengths == 0].T @ states[self._queue]
        self.course.add_births(hop, self._age.values(0 * times), stacks, weights)
