"""The sights that make up the joint law over time, and at the starts and ends of visits and services."""

import functools
from collections.abc import Iterator

import numpy as np

from ctmc_polling.dynamics.events import UNSTARTED, Step
from ctmc_polling.embedded.joint.itinerary import Hop
from ctmc_polling.embedded.joint.rests import rest_at
from ctmc_polling.embedded.joint.stations import Place, Station
from ctmc_polling.embedded.laws.views import QueueSight, Sight, View
from ctmc_polling.embedded.passages.servers import last_lap
from ctmc_polling.embedded.search import levels
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.times.races import Winner
from ctmc_polling.embedded.visits.machines import Aim, Machine, summed
from ctmc_polling.embedded.visits.modes import Landing, Stage
from ctmc_polling.embedded.visits.networks import Edges
from ctmc_polling.embedded.visits.nodes import Skeleton
from ctmc_polling.embedded.visits.registers import BEGUN
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.model.automata.invariants import interrupts
from ctmc_polling.model.features import is_memoryless
from ctmc_polling.results.result import Epoch


def view_of(level: Level, epoch: Epoch, with_work: bool = False) -> View:
    """Over time, only a view `with_work` tells how much is left of the service in progress."""
    with_work &= epoch.at == "time"
    view = level.keeping(lambda: View(list(_sights(level, epoch, with_work))), "view", epoch, with_work)
    if not view.total:
        raise UnsupportedError(
            f"in the long run there is no {epoch.at.replace('_', ' ')} at queue "
            f"{level.model.names[epoch.queue]!r}, so it has no law. The queue needs arrivals and service."
        )
    return view


def _sights(level: Level, epoch: Epoch, with_work: bool) -> Iterator[Sight]:
    if epoch.at == "service_start":
        level = _remembering(level, epoch.queue)
    system, itinerary = level.system, level.system.itinerary
    if epoch.at.startswith("visit") and itinerary.gate is not None:
        parts = [_seen(station, station.basis.emptiness[None]) for station in system.stations]
        yield Sight(level.trains[itinerary.gate], np.array([last_lap(level.model, epoch.queue)[0]]), parts)
    if epoch.at == "visit_start":
        parts = [_seen(station, station.basis.trial[None]) for station in system.stations]
        yield from (Sight(level.trains[instant], np.ones(1), parts) for instant in itinerary.starts[epoch.queue])
        return
    owns: dict[tuple[Station, Stage], tuple[np.ndarray, QueueSight]] = {}

    @functools.cache
    def bystander(station: Station, place: Place, key: tuple[Station, Stage]) -> QueueSight:
        return _seen(station, station.evolved(place, station.basis.trial, owns[key][0]))

    for hop in itinerary.hops:
        if hop.stage and (epoch.at == "time" or (hop.queue == epoch.queue and hop.stage.first == "visit_start")):
            if (key := (system.stations[hop.queue], hop.stage)) not in owns:
                owns[key] = _own(level, hop, epoch.at, with_work)
            times, own = owns[key]
            if not len(times):
                continue
            parts = [
                own if queue == hop.queue else bystander(each, hop.place, key)
                for queue, each in enumerate(system.stations)
            ]
            yield Sight(level.trains[hop.source], np.full(len(times), hop.chance), parts)
        elif epoch.at == "time" and hop.is_rest:
            (_, weights), states = rest_at(system, hop.place)
            yield Sight(
                level.trains[hop.source],
                weights,
                [QueueSight(none := np.zeros(each.shape[1], int), none, each) for each in states],
            )


def _seen(station: Station, matrices: np.ndarray) -> QueueSight:
    return QueueSight(station.basis.lengths, station.basis.rows[:, BEGUN], matrices)


def _remembering(level: Level, queue: int) -> Level:
    """Resuming a service is no start, so here even an exponential one is not forgotten."""
    own = level.model.queues[queue]
    if not (is_memoryless(own.service) and interrupts(own.program())):
        return level
    plan = level.plan._replace(remembers=True)
    return level.keeping(
        lambda: levels.solved(level.model, plan, level, level.found.error, level.change), "remembering"
    )


def _own(level: Level, hop: Hop, at: str, with_work: bool) -> tuple[np.ndarray, QueueSight]:
    """The nodes for the time since the stage began, and the queue's states jointly with each."""
    station, accuracy = level.system.stations[hop.queue], level.plan.accuracy
    assert hop.stage
    machine, extent = station.machine(hop.stage), station.extent(hop.stage, accuracy)
    probe = _over_time(machine, with_work) if at == "time" else _at_step(machine, at)  # type: ignore[arg-type]
    cells, targets = np.unique(probe.targets, return_inverse=True)
    if not len(cells):
        return np.zeros(0), QueueSight(cells, cells, np.zeros((0, 0, station.basis.size)))
    skeleton = Skeleton(level.system.spectrum(hop.place, hop.queue), extent, accuracy)
    codes, lengths = np.divmod(cells, station.profile.cap + 1)
    probe, kinds = probe._replace(targets=targets.astype(np.int32)), np.unique(codes, return_inverse=True)[1]
    layout, transforms = station.probed(hop.stage, station.basis.trial, skeleton.frequencies, probe, lengths, kinds)
    nodes = skeleton.nodes(station.weighted(transforms) / (extent.scale if extent and at == "time" else 1.0))
    return nodes.times, QueueSight(layout.cells, codes[layout.samples], nodes.terms(transforms))


def _at_step(machine: Machine, step: Step) -> Edges:
    def aim(landing: Landing, states: np.ndarray) -> Aim:
        mode, links, keeps, _ = landing
        codes = (1 + states[:, 0] * keeps[0]) * (mode.started != UNSTARTED)
        return Aim(links.sources, links.weights, links.rows[:, LENGTH], codes * (machine.modes.cap + 1))

    if step != "service_start" or not machine.modes.logic.program.budget:
        return machine.probe(step, aim)
    parts: list[Edges] = []
    for mode in (mode for mode in machine.inner if mode.step == "serve"):  # only a service that fits starts
        ways, winners = machine.ways(mode)
        ways, rows = summed(ways.taken(np.flatnonzero(winners == Winner.SERVICE))), machine.modes.table(mode).rows
        at_once = ways._replace(measures=np.outer(ways.measures.sum(axis=1), machine.points == 0))
        parts += machine.timed(
            mode, at_once, [Aim(np.arange(len(rows)), np.ones(len(rows)), rows[:, LENGTH], 0 * ways.pairs)]
        )
    return Edges.joined(parts, len(machine.points))


def _over_time(machine: Machine, with_work: bool) -> Edges:
    parts: list[Edges] = []
    for mode in machine.inner:
        rows = machine.modes.passed(mode, machine.tag).rows
        if with_work and mode.step == "serve":
            ways, winners = machine.ways(mode, True)
            ways = ways.taken(np.flatnonzero(winners == Winner.ARRIVAL))
            ways = summed(ways, ways.states[:, 0])
        else:
            ways = machine.stays(mode)
            ways = ways._replace(states=np.array(list(machine.modes.pairs[mode]))[ways.pairs])
        codes = (1 + ways.states[:, 0]) * (machine.modes.cap + 1) * with_work
        owns = [(np.flatnonzero((rows[:, BEGUN] > 0) == has_begun), has_begun) for has_begun in (False, True)]
        aims = [Aim(own, np.ones(len(own)), rows[own, LENGTH], codes * has_begun) for own, has_begun in owns]
        parts += machine.timed(mode, ways, aims)
    return Edges.joined(parts, len(machine.points))
