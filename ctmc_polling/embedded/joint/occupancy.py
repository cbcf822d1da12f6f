"""The time that each queue spends in each cell in a sweep, and the time that the server spends at each queue."""

import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.dynamics.events import LocalState
from ctmc_polling.embedded.joint.moves import Transfer
from ctmc_polling.embedded.joint.rests import rest_at
from ctmc_polling.embedded.joint.stations import Place, Station
from ctmc_polling.embedded.joint.systems import System
from ctmc_polling.embedded.tensors.trains import Train
from ctmc_polling.embedded.times.races import Winner
from ctmc_polling.embedded.visits.machines import Aim, Machine, Ways, summed
from ctmc_polling.embedded.visits.modes import Stage
from ctmc_polling.embedded.visits.networks import Edges
from ctmc_polling.embedded.visits.registers import PHASE
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.runtime import checkpoint

STEPS = ("setup", "serve", "wait", "switch", "stay", "parked")


class _Tally(NamedTuple):
    """Over these ways of a mode, each row adds its weight to the sum for a length and a kind."""

    ways: Ways
    weights: np.ndarray
    lengths: np.ndarray
    kinds: np.ndarray | int


class Occupancy:
    """`times[j]` has, for each place of the server, queue j's time by its cell and its arrivals' phase.

    `steps[j]` has the server's time at queue j in each of the STEPS, and `polled[j]` the cells at its visits' starts.
    `waiting[j]` has the time that its customers wait, by its cell, and `serving[j]` the time that one is served.
    `departures[j]` has what the ends of services add to `times[j]` as the arrivals of a slot find it.
    `classes[j]` has, for each class, the time by its number, and `class_waits[j]` the time that it waits.
    `entries` has its states as each stage starts, by length and lumped from the generic one on.
    """

    def __init__(self, system: System, moves: list[Transfer], trains: list[Train]) -> None:
        self._system = system
        stations = system.stations
        self.times: list[dict[Place, np.ndarray]] = [collections.defaultdict(float) for _ in stations]  # type: ignore[arg-type]
        self.steps = np.zeros((len(stations), len(STEPS)))
        self.polled = [np.zeros(station.profile.cells.size) for station in stations]
        self.waiting = [np.zeros(station.profile.cells.size) for station in stations]
        self.serving = [np.zeros(station.profile.cells.size) for station in stations]
        self.departures = [np.zeros(_shape(station)) for station in stations]
        self.classes = [np.zeros((len(each.queue.classes), each.profile.cells.size)) for each in stations]
        self.class_waits = [np.zeros(len(station.queue.classes)) for station in stations]
        self._entries: dict[tuple[int, Stage], np.ndarray] = collections.defaultdict(float)  # type: ignore[arg-type]
        bystanding: dict[Place, list[tuple[Transfer, np.ndarray]]] = collections.defaultdict(list)
        for move in moves:
            checkpoint()
            if move.hop.stage:
                bystanding[move.hop.place].append((move, self._add_stage(move, trains[move.hop.source])))
            elif move.hop.is_rest:
                self._add_rest(move, trains[move.hop.source])
        for place, parts in bystanding.items() if len(stations) > 1 else ():
            self._add_bystanders(place, parts)
        self._add_own()
        self.entries = {key: stations[key[0]].basis.layout.lumped(entry) for key, entry in self._entries.items()}
        self.total = float(self.steps.sum())

    def _own(self, rows: np.ndarray, queue: int) -> np.ndarray:
        return rows[..., self._system.firsts[queue] : self._system.firsts[queue + 1]]

    def _add(self, queue: int, place: Place, masses: np.ndarray) -> None:
        station = self._system.stations[queue]
        shape = _shape(station)
        cells = station.basis.rows[:, LENGTH] * shape[1] + station.basis.rows[:, PHASE]
        self.times[queue][place] += (times := np.bincount(cells, masses, shape[0] * shape[1]).reshape(shape))
        self.waiting[queue] += times.sum(axis=1) * station.profile.cells.points
        if classes := station.traffic(place).classes:
            for rank, counts in enumerate(classes.counts(station.basis.rows).T):
                self.classes[queue][rank] += np.bincount(counts, masses, shape[0])
                self.class_waits[queue][rank] += counts @ masses

    def _add_stage(self, move: Transfer, train: Train) -> np.ndarray:
        """Gives each queue's coordinates jointly with each duration."""
        queue, stage = move.hop.queue, move.hop.stage
        assert stage
        basis = self._system.stations[queue].basis
        functionals = np.tile(self._system.powers[:, 0], (len(move.times), 1))
        self._own(functionals, queue)[:] = basis.ones @ move.products.stacks[queue]
        marginals = move.hop.chance * train.marginals(functionals)
        entry = basis.trial @ self._own(marginals[0], queue)
        self._entries[queue, stage] += entry
        if stage.first == "visit_start":
            self.polled[queue] += np.bincount(basis.lengths, entry, len(self.polled[queue]))
        self._own(marginals, queue)[:] = 0.0
        return marginals

    def _add_bystanders(self, place: Place, parts: list[tuple[Transfer, np.ndarray]]) -> None:
        times, which = np.unique(np.concatenate([move.times for move, _ in parts]), return_inverse=True)
        marginals = np.zeros((len(times), len(self._system.powers)))
        np.add.at(marginals, which, np.concatenate([rows for _, rows in parts]))
        for station, queues in self._by_station():
            checkpoint()
            starts = np.stack([self._own(marginals, queue) @ station.basis.trial.T for queue in queues], axis=-1)
            for queue, spent in zip(queues, station.integrated(place, starts, times).T, strict=True):
                self._add(queue, place, spent)

    def _add_rest(self, move: Transfer, train: Train) -> None:
        (_, weights), states = rest_at(self._system, move.hop.place)
        marginals = weights[:, None] * train.marginals(np.hstack([each.sum(axis=1) for each in states]))
        for queue, quiet in enumerate(states):
            masses = np.zeros(len(lengths := self._system.stations[queue].basis.lengths))
            masses[lengths == 0] = np.einsum("tnm,tm->n", quiet, self._own(marginals, queue))
            self._add(queue, move.hop.place, masses)
        self.steps[move.hop.queue, STEPS.index("parked" if move.hop.queue < 0 else "stay")] += masses.sum()

    def _add_own(self) -> None:
        groups = collections.defaultdict(list)
        places = {(hop.queue, hop.stage): hop.place for hop in self._system.itinerary.hops}
        for queue, stage in self._entries:
            groups[self._system.stations[queue], stage].append(queue)
        for (station, stage), queues in groups.items():
            probe, shape = stays_of(station.machine(stage))
            inflow = np.column_stack([self._entries[queue, stage] for queue in queues])
            steps, lengths, phases = np.indices(shape).reshape(3, -1)
            layout, found = station.probed(stage, inflow, np.zeros(1), probe, lengths, steps * shape[2] + phases)
            spent = np.zeros((len(queues), shape[0], *_shape(station)))
            spent[:, layout.kinds // shape[2], layout.cells, layout.kinds % shape[2]] = found[0].real.T
            for queue, own in zip(queues, spent, strict=True):
                self.times[queue][places[queue, stage]] += own.sum(axis=0)
                self.steps[queue, : len(own)] += own.sum(axis=(1, 2))
                self.serving[queue] += own[STEPS.index("serve")].sum(axis=1)
                counts = station.profile.cells.points - (np.array(STEPS[: len(own)]) == "serve")[:, None]
                self.waiting[queue] += (own.sum(axis=2) * counts).sum(axis=0)
            self._add_particulars(station, stage, queues, inflow)

    def _add_particulars(self, station: Station, stage: Stage, queues: list[int], inflow: np.ndarray) -> None:
        machine, own = station.machine(stage), station.queue

        def tallied(readings: Callable[[LocalState], Iterator[_Tally]], kinds: int) -> Iterator[tuple[int, np.ndarray]]:
            """For each queue, a sum for each cell and each of some kinds."""
            parts: list[Edges] = []
            for mode in machine.inner:
                for ways, weights, lengths, kind in readings(mode):
                    aim = Aim(np.arange(len(lengths)), weights, lengths * kinds + kind, 0 * ways.pairs)
                    parts += machine.timed(mode, ways, [aim], lag=machine.slot * (readings is departures))
            lengths, each = np.divmod(np.arange((station.profile.cap + 1) * kinds), kinds)
            probe = Edges.joined(parts, len(machine.points))
            layout, found = station.probed(stage, inflow, np.zeros(1), probe, lengths, each)
            sums = np.zeros((len(queues), station.profile.cells.size, kinds))
            sums[:, layout.cells, layout.kinds] = found[0].real.T
            return zip(queues, sums, strict=True)

        def along(mode: LocalState) -> Iterator[_Tally]:
            rows = machine.modes.passed(mode, machine.tag).rows
            if mode.step == "serve":
                yield _Tally(machine.stays(mode), machine.modes.served(mode, rows) - 1.0, rows[:, LENGTH], 0)

        def departures(mode: LocalState) -> Iterator[_Tally]:
            ways, winners = machine.ways(mode)
            ways = ways.taken(np.flatnonzero(np.isin(winners, (Winner.SERVICE, Winner.BOTH))))
            rows = machine.modes.passed(mode, machine.tag).rows
            for sign, gone in ((-1.0, 0), (1.0, machine.modes.served(mode, rows))) if len(ways.pairs) else ():
                timed = summed(ways._replace(measures=ways.measures * (machine.points > 0)))
                yield _Tally(timed, np.full(len(rows), sign * machine.slot), rows[:, LENGTH] - gone, rows[:, PHASE])

        def by_class(mode: LocalState) -> Iterator[_Tally]:
            rows, classes = machine.modes.passed(mode, machine.tag).rows, machine.modes.traffic(mode).classes
            for rank, counts in enumerate(classes.counts(rows).T if classes else ()):
                yield _Tally(machine.stays(mode), np.ones(len(rows)), counts, 2 * rank + (mode.started == rank))

        for queue, sums in tallied(along, 1) if own.service_batch > 1 else ():
            self.waiting[queue] -= sums[:, 0]
        for queue, sums in tallied(departures, _shape(station)[1]) if own.slot else ():
            self.departures[queue] += sums
        for queue, sums in tallied(by_class, 2 * len(own.classes)) if len(own.classes) > 1 else ():
            self.classes[queue] += (sums[:, ::2] + sums[:, 1::2]).T
            self.class_waits[queue] += (counts := np.arange(len(sums))) @ sums[:, ::2] + (counts - 1) @ sums[:, 1::2]

    def _by_station(self) -> Iterator[tuple[Station, list[int]]]:
        groups = collections.defaultdict(list)
        for queue, station in enumerate(self._system.stations):
            groups[station].append(queue)
        return iter(groups.items())


def _shape(station: Station) -> tuple[int, int]:
    return station.profile.cells.size, len(station.traffic((True, 0)).quiet)


def stays_of(machine: Machine) -> tuple[Edges, tuple[int, int, int]]:
    """A probe for the time in each step, length and phase, and the shape of those."""
    shape = STEPS.index("stay"), machine.modes.cap + 1, int(machine.entries[:, PHASE].max()) + 1
    if "stays" in machine.probes:
        return machine.probes["stays"], shape
    parts: list[Edges] = []
    for mode in machine.inner:
        ways, rows = machine.stays(mode), machine.modes.passed(mode, machine.tag).rows
        cells = np.ravel_multi_index((STEPS.index(mode.step), rows[:, LENGTH], rows[:, PHASE]), shape)
        parts += machine.timed(mode, ways, [Aim(np.arange(len(rows)), np.ones(len(rows)), cells, 0 * ways.pairs)])
    return machine.probes.setdefault("stays", Edges.joined(parts, len(machine.points))), shape
