"""The passages of a tagged customer under FCFS, and of the server through a visit or a cycle."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from ctmc_polling.approximation.tagging import Places, Span, front, lifted, tagging
from ctmc_polling.model.automata.lowering import Test
from ctmc_polling.tensor.laws.passages import Subject, TrainPassage
from ctmc_polling.tensor.laws.views import stationary_cycle
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import Flows, Local, States
from ctmc_polling.tensor.sites.operators import Operator
from ctmc_polling.tensor.sites.registers import require_site
from ctmc_polling.tensor.sites.weights import WeightedSite
from ctmc_polling.tensor.train.centre import Sources
from ctmc_polling.tensor.train.kronecker import SITE, on_axis


def _span(states: States, guard: Test | None) -> Span:
    if guard is None:
        return front(states.lengths)
    return Span(states.registers[:, guard.left] - guard.most, states.registers[:, guard.right])  # type: ignore[index]


def _tagging(arrivals: sp.csr_array, sources: States, targets: Places) -> sp.csr_array:
    rates, states, columns, places = tagging(arrivals, sources.lengths, targets.lengths)
    return sp.csr_array((rates, (targets.index(states, places), columns)), (len(targets.states), arrivals.shape[1]))


def _without_arrival_phases(local: Local) -> Flows:
    """The other moves. A clock of arrivals that could never ring would grow without bound, so it stands still."""

    def kept(rates: sp.csr_array, targets: States, sources: States) -> sp.csr_array:
        entries = rates.tocoo()
        is_same = targets.arrival_phases[entries.row] == sources.arrival_phases[entries.col]
        return sp.csr_array((entries.data[is_same], (entries.row[is_same], entries.col[is_same])), rates.shape)

    ends = (local.here, local.here), (local.away, local.here), (local.away, local.away)
    return Flows(*(kept(rates, *pair) for rates, pair in zip(local.others, ends, strict=True)))


def _tagged_operator(local: Local, here: Places, away: Places, is_shut: bool) -> Operator:
    staying = [_without_arrival_phases(local)] if is_shut else [local.others, local.arrivals]
    leaving = [(None, local.departures), *local.abandonments.items()]

    def moves(part: int, targets: Places, sources: Places, states: States) -> sp.csr_array:
        matrices = [lifted(flows[part], targets, sources) for flows in staying]
        matrices += [lifted(flows[part], targets, sources, _span(states, guard)) for guard, flows in leaving]
        return sum(matrices[1:], matrices[0])

    kinds = [*staying, *(flows for _, flows in leaving)]
    out_here = np.sum([flows.here.sum(axis=0) + flows.leave.sum(axis=0) for flows in kinds], axis=0)
    out_away = np.sum([flows.away.sum(axis=0) for flows in kinds], axis=0)
    never = sp.csr_array((len(away.states),) * 2)  # the server does not park while the customer is there
    return Operator(
        sp.csr_array(moves(0, here, here, local.here) - sp.diags_array(1.0 * out_here[here.states])),
        sp.csr_array(moves(2, away, away, local.away) - sp.diags_array(1.0 * out_away[away.states])),
        lifted(local.enter, here, away),
        moves(1, away, here, local.here),
        lifted(local.through, away, away),
        *[never] * 4,
    )


def _here_roots(iterate: TrainIterate, queue: int, site: WeightedSite) -> np.ndarray:
    return np.sqrt(site.weights(site.law, True) * (abs(iterate.masses(queue).here.sum()) or 1.0))


def customer_passage(iterate: TrainIterate, queue: int, with_service: bool, aim: float) -> TrainPassage:
    """The time until those ahead of the customer have left the queue, and then the customer."""
    position = iterate.train.route.positions[queue]
    site = iterate.train.sites[position]
    local = site.local
    is_shut = local.queue.discipline.ignores_later_arrivals and iterate.model.largest_batches[queue] == 1
    require_site(local.here.lengths.sum() * (not is_shut))
    here, away = Places(local.here.lengths, is_shut), Places(local.away.lengths, is_shut)
    ends = (local.here, here), (local.here, away), (local.away, away)
    joining = iterate.crossings(queue)[0].sum() * iterate.masses(queue).time
    staying, leaving, elsewhere = (
        _tagging(matrix / joining, *pair) for matrix, pair in zip(local.arrivals, ends, strict=True)
    )
    centre, cycle = stationary_cycle(iterate, position)
    times, fluxes = [], [None if cycle.parked is None else on_axis(elsewhere, cycle.parked, SITE)]
    for block, time in zip(centre.blocks, cycle.times, strict=True):
        times.append(on_axis(staying if block.axis == SITE else elsewhere, time, SITE))
        fluxes.append(on_axis(leaving, time, SITE) if block.axis == SITE else None)
    is_served = (local.here.steps[here.states] == "serve") & (here.places == 1)
    subject = Subject(
        _tagged_operator(local, here, away, is_shut),
        1.0 * (with_service | ~is_served),
        site.roots[away.states],
        _here_roots(iterate, queue, site)[here.states],
        iterate.degree > 0,
    )
    return TrainPassage(subject, centre.sides, centre.blocks, Sources(times, fluxes), aim)


def server_passage(iterate: TrainIterate, queue: int, is_cycle: bool, aim: float) -> TrainPassage:
    """From the start of a visit to the next start, or to its end.

    A visit starts when the server enters the site without a set-up, ends a set-up, or passes on its last lap.
    """
    position = iterate.train.route.positions[queue]
    site = iterate.train.sites[position]
    operator = site.local.operator
    steps = site.local.here.steps
    centre, cycle = stationary_cycle(iterate, position)
    starts = visit_starts(iterate, queue)
    before, after = (sp.diags_array(1.0 * mask, format="csr") for mask in (steps == "setup", steps != "setup"))
    beginning = sp.csr_array(after @ operator.here @ before)
    times: list[np.ndarray | None] = []
    fluxes: list[np.ndarray | None] = [None]
    for block, time, flux in zip(centre.blocks, cycle.times, cycle.fluxes, strict=False):
        parts = [
            on_axis(sp.csr_array(entered / starts), flux, SITE, on_axis(sp.csr_array(set_up / starts), time, SITE))
            for entered, set_up in ((after @ operator.enter, beginning), (operator.through, operator.leave @ before))
            if block.axis == SITE
        ]
        times.append(parts[0] if parts else None)
        fluxes.append(parts[1] if parts and is_cycle else None)
    stopped = dataclasses.replace(
        operator,
        here=operator.here - beginning,
        enter=sp.csr_array(before @ operator.enter),
        leave=sp.csr_array(operator.leave @ after * is_cycle),
        **{name: sp.csr_array(getattr(operator, name).shape) for name in ("through", "parking")},
    )
    timed = 1.0 * (is_cycle | (steps != "switch"))
    subject = Subject(stopped, timed, site.roots, _here_roots(iterate, queue, site), iterate.degree > 0)
    parked = None if cycle.parking is None else cycle.parking * (is_cycle / starts)
    return TrainPassage(subject, centre.sides, centre.blocks, Sources(times, fluxes, parked), aim)


def visit_starts(iterate: TrainIterate, queue: int) -> float:
    """Per cycle."""
    masses = iterate.masses(queue)
    return float(masses.entries.sum() + masses.parkings * sum(stop.queue == queue for stop in iterate.model.stops))
