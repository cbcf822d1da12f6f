"""The passages of a tagged customer under FCFS, and of the server from one visit to the next."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from ctmc_polling.runtime.arrays import ranges
from ctmc_polling.tensor.laws.passages import Passage, Subject
from ctmc_polling.tensor.laws.views import stationary_cycle
from ctmc_polling.tensor.search.rung import Rung
from ctmc_polling.tensor.sites.local import Local, States
from ctmc_polling.tensor.sites.operators import Operator
from ctmc_polling.tensor.sites.registers import require_site
from ctmc_polling.tensor.sites.weights import Site
from ctmc_polling.tensor.train.centre import Sources
from ctmc_polling.tensor.train.kronecker import SITE, on_axis


class _Tagged:
    """Pairs of a state and the customer's place in the queue. Where later arrivals are shut out, that is the last."""

    def __init__(self, states: States, is_shut: bool) -> None:
        self.lengths = states.lengths
        self.counts = np.minimum(self.lengths, 1) if is_shut else self.lengths
        require_site(self.counts.sum())
        self.ends = np.cumsum(self.counts)
        self.states = np.repeat(np.arange(len(self.counts)), self.counts)
        self.places = ranges(self.lengths - self.counts + 1, self.counts)

    def index(self, states: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.ends[states] - 1 - (self.lengths[states] - places)


def _lifted(matrix: sp.csr_array, targets: _Tagged, sources: _Tagged, step: int = 0) -> sp.csr_array:
    """The same moves with the place carried along, and `step` nearer to the front. From the front they leave."""
    entries = sp.coo_array(sp.csc_array(matrix)[:, sources.states])
    places = sources.places[entries.col] - step
    stays = places > 0
    rows = targets.index(entries.row[stays], places[stays])
    return sp.csr_array((entries.data[stays], (rows, entries.col[stays])), (len(targets.states), len(sources.states)))


def _tagging(arrivals: sp.csr_array, targets: _Tagged) -> sp.csr_array:
    """An arrival takes the last place."""
    entries = sp.coo_array(arrivals)
    rows = targets.ends[entries.row] - 1
    return sp.csr_array((entries.data, (rows, entries.col)), (len(targets.states), arrivals.shape[1]))


def _tagged_operator(local: Local, here: _Tagged, away: _Tagged, is_shut: bool) -> Operator:
    kinds = [(local.departures, 1), (local.others, 0)] + [(local.arrivals, 0)] * (not is_shut)

    def lifted(part: int, targets: _Tagged, sources: _Tagged) -> sp.csr_array:
        return sum(_lifted(flows[part], targets, sources, step) for flows, step in kinds)

    out_here = np.sum([flows.here.sum(axis=0) + flows.leave.sum(axis=0) for flows, _ in kinds], axis=0)
    out_away = np.sum([flows.away.sum(axis=0) for flows, _ in kinds], axis=0)
    never = sp.csr_array((len(away.states),) * 2)  # the server does not park while the customer is there
    return Operator(
        sp.csr_array(lifted(0, here, here) - sp.diags_array(1.0 * out_here[here.states])),
        sp.csr_array(lifted(2, away, away) - sp.diags_array(1.0 * out_away[away.states])),
        _lifted(local.enter, here, away),
        lifted(1, away, here),
        _lifted(local.through, away, away),
        *[never] * 4,
    )


def _here_roots(rung: Rung, queue: int, site: Site) -> np.ndarray:
    return np.sqrt(site.weights(site.law, True) * (abs(rung.masses(queue).here.sum()) or 1.0))


def customer_passage(rung: Rung, queue: int, with_service: bool, aim: float) -> Passage:
    """The time until as many have left the queue as were in it once the customer joined."""
    position = rung.train.route.positions[queue]
    site = rung.train.sites[position]
    local = site.local
    joining = rung.rates(queue, local.arrivals).sum() * rung.masses(queue).time
    is_shut = local.queue.discipline.ignores_later_arrivals
    here, away = _Tagged(local.here, is_shut), _Tagged(local.away, is_shut)
    staying, leaving, elsewhere = (
        _tagging(matrix / joining, targets) for matrix, targets in zip(local.arrivals, (here, away, away), strict=True)
    )
    centre, cycle = stationary_cycle(rung, position)
    times, fluxes = [], [None if cycle.parked is None else on_axis(elsewhere, cycle.parked, SITE)]
    for block, time in zip(centre.blocks, cycle.times, strict=True):
        times.append(on_axis(staying if block.axis == SITE else elsewhere, time, SITE))
        fluxes.append(on_axis(leaving, time, SITE) if block.axis == SITE else None)
    is_served = (local.here.steps[here.states] == "serve") & (here.places == 1)
    subject = Subject(
        _tagged_operator(local, here, away, is_shut),
        1.0 * (with_service | ~is_served),
        site.roots[away.states],
        _here_roots(rung, queue, site)[here.states],
        rung.degree > 0,
    )
    return Passage(subject, centre.sides, centre.blocks, Sources(times, fluxes), aim)


def cycle_passage(rung: Rung, queue: int, aim: float) -> Passage:
    """A visit starts when the server enters the site, or passes it on the lap before it parks."""
    position = rung.train.route.positions[queue]
    site = rung.train.sites[position]
    operator = site.local.operator
    centre, cycle = stationary_cycle(rung, position)
    starts = visit_starts(rung, queue)
    is_own = [block.axis == SITE for block in centre.blocks]
    times, fluxes = (
        [on_axis(matrix / starts, flux, SITE) if own else None for own, flux in zip(is_own, cycle.fluxes, strict=False)]
        for matrix in (operator.enter, operator.through)
    )
    nowhere = {name: sp.csr_array(getattr(operator, name).shape) for name in ("enter", "through", "parking")}
    timed = np.ones(operator.here.shape[0])
    roots = site.roots, _here_roots(rung, queue, site)
    subject = Subject(dataclasses.replace(operator, **nowhere), timed, *roots, rung.degree > 0)
    sources = Sources(times, [None, *fluxes], None if cycle.parking is None else cycle.parking / starts)
    return Passage(subject, centre.sides, centre.blocks, sources, aim)


def visit_starts(rung: Rung, queue: int) -> float:
    """Per cycle."""
    masses = rung.masses(queue)
    return float(masses.entries.sum() + masses.parkings * sum(stop.queue == queue for stop in rung.model.stops))
