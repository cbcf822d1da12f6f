"""A server that rests in an empty system, because it parks or stays, until somebody comes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.joint.itinerary import Hop
from ctmc_polling.embedded.joint.stations import Place, Station
from ctmc_polling.embedded.joint.systems import NEGLIGIBLE, System, quiet_rates
from ctmc_polling.embedded.tensors.trains import Products
from ctmc_polling.embedded.times.evolution import evolved
from ctmc_polling.embedded.times.grids import Quadrature, TimeGrid, distinct, panels
from ctmc_polling.embedded.visits.spectra import DEPTH, AgeLine, spaced
from ctmc_polling.runtime import require_memory

TURN = 3.0  # of any frequency, over the first panel of a rest
MORE_NODES = 4  # in a panel, than the clocks' degree


class Rest(NamedTuple):
    """The time in which an empty system stays empty: a rule, and each station's empty states at its times."""

    rule: Quadrature
    states: list[np.ndarray]


def rest_at(system: System, place: Place) -> Rest:
    rule = _rule(system, place)
    states = {station: _still_empty(station, place, rule.times) for station in set(system.stations)}
    return Rest(rule, [states[station] for station in system.stations])


def _still_empty(station: Station, place: Place, times: np.ndarray) -> np.ndarray:
    empty = np.flatnonzero(station.basis.lengths == 0)
    generator = station.generator(place, is_quiet=True)[empty][:, empty]
    return evolved(generator, np.eye(len(empty)), times, station.queue.slot) @ station.basis.trial[empty]


def meanwhile(station: Station, place: Place, quiet: np.ndarray) -> np.ndarray:
    """Its coordinates, from its empty states, when another queue wakes the server. In a slot it may get some too."""
    basis = station.basis
    states = np.eye(len(basis.lengths))[:, basis.lengths == 0]
    if slot := station.queue.slot:
        states = station.evolved(place, states, np.array([slot]))[0]
    return basis.test.T @ states @ quiet


def busy(system: System) -> tuple[np.ndarray, Products]:
    """The identity, less the projection on the empty system."""
    stacks = [np.array([np.eye(each.basis.size), each.basis.test.T @ each.basis.emptiness]) for each in system.stations]
    return np.zeros(2), Products(stacks, np.array([1.0, -1.0]))


def waking(system: System, hop: Hop) -> tuple[np.ndarray, Products]:
    """A term for each queue that may wake the server, and each time of the rule. In a slot, the first one does."""
    (times, weights), states = rest_at(system, hop.place)
    if len(states) == 1 and system.line is None:  # then nothing else feels the time
        times, weights, states = np.zeros(1), np.ones(1), [np.tensordot(weights, states[0], 1)[None]]
    stacks = []
    for queue, (station, quiet) in enumerate(zip(system.stations, states, strict=True)):
        basis, arrival = station.basis, station.arrivals(station.traffic(hop.place).joinings).T
        require_memory(16.0 * len(hop.wakers) * len(times) * basis.size**2, "the rest of an idle server")
        woken, later = (arrival @ basis.test)[basis.lengths == 0].T @ quiet, meanwhile(station, hop.place, quiet)
        earlier = later
        if slot := station.queue.slot:
            earlier = basis.test[basis.lengths == 0].T @ _still_empty(station, hop.place, times + slot)
        terms = [woken if waker == queue else earlier if queue < waker else later for waker in hop.wakers]
        stacks.append(np.concatenate(terms))
    return np.tile(times, len(hop.wakers)), Products(stacks, np.tile(weights, len(hop.wakers)))


def _rule(system: System, place: Place) -> Quadrature:
    """It integrates over all times. Without phases, the integrand is one exponential."""
    if slot := system.model.slot:
        fall, count = _in_slots(system, place)
        return Quadrature(slot * np.arange(count), np.full(count, slot / (-math.expm1(-fall) if count == 1 else 1.0)))
    slowest, grid = _grid(system, place)
    return (
        Quadrature(np.array([1 / slowest]), np.array([math.e / slowest]))
        if grid is None
        else Quadrature(*map(np.ravel, grid.inner))
    )


def _in_slots(system: System, place: Place) -> tuple[float, int]:
    """The rate per slot at which streams without phases end a rest, and the most slots that the others let it last."""
    streams = [station.traffic(place).arriving * (station.queue.slot or 1.0) for station in system.stations]
    falls = [-math.log1p(-each.item()) if each.item() < 1 else math.inf for each in streams if len(each) == 1]
    return sum(falls), min((len(each) for each in streams if len(each) > 1), default=1)


def _grid(system: System, place: Place) -> tuple[float, TimeGrid | None]:
    """The slowest rate at which a rest ends, and its panels if it has several rates."""
    slowest, fastest = np.sum([quiet_rates(station.traffic(place)) for station in system.stations], axis=0)
    if slowest == fastest:
        return slowest, None
    longest = -math.log(NEGLIGIBLE * system.plan.accuracy) / slowest
    s = slowest + np.concatenate([[0.0, fastest], *(station.spectrum.waves for station in system.stations)])
    count = system.plan.degree + MORE_NODES
    edges = spaced(s, 1 / fastest, longest, lambda times: TURN * np.exp(slowest * times / count), 2.0)
    return slowest, TimeGrid(edges, count)


def rest_means(system: System, place: Place, function: Callable[[np.ndarray], np.ndarray], line: AgeLine) -> np.ndarray:
    """For each time of the rule, the mean of a function over the times that it stands for."""
    if slot := system.model.slot:
        fall, count = _in_slots(system, place)
        if count > 1:
            return function(slot * np.arange(1, count + 1))
        counts = np.arange(1 + int(-math.log(NEGLIGIBLE * system.plan.accuracy) / fall))
        require_memory(24.0 * len(counts) * function(np.zeros(1)).size, "the rest of an idle server")
        return (-math.expm1(-fall) * math.exp(-fall) ** counts)[None] @ function(slot * (counts + 1))
    slowest, grid = _grid(system, place)
    longest = -math.log(NEGLIGIBLE * system.plan.accuracy) / slowest
    cuts = np.linspace(0, longest, 20) if grid is None else grid.edges
    fine = np.linspace(0, alive := min(longest, DEPTH / line.damping), 2 + int(alive * line.top / TURN / 2))
    times, weights = map(np.ravel, panels(distinct(np.append(cuts, fine)), 16))
    require_memory(24.0 * len(times) * function(times[:1]).size, "the rest of an idle server")
    if grid is None:
        return (slowest * weights * np.exp(-slowest * times))[None] @ function(times)
    shares = grid.measures(times, np.diag(weights))[:, len(grid.edges) :]
    return shares.T @ function(times) / grid.inner.weights.reshape(-1, 1)
