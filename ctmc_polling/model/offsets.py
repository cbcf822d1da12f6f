"""Offsets that a model keeps for ever, so that it has one stationary law for each of them.

A renewal stream whose gaps are multiples of one span comes on a lattice. It keeps its offset from another such stream,
and from a server whose own times are multiples of that span too. The server forgets the offset if a continuous time
moves its clock, or if an arrival starts it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from ctmc_polling.model.arrivals import Renewal
from ctmc_polling.model.automata.lowering import AWAY, Edge, Program
from ctmc_polling.model.distributions import Geometric, Law
from ctmc_polling.model.distributions.spans import TimedEdge, loops_of, span_of
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.system import Model

# Of the times that an offset is set against. One within so fine a span moves a figure by less than half this share,
# and measured times, which are always rounded, should not count as a lattice.
FINEST_SHARE = 1e-3

_NO_TIME = np.zeros(1)

_NodeAndTimer = tuple[int, Edge | None]  # a node of a program, and the edge that started the timer which runs there
_END: _NodeAndTimer = (AWAY, None)


class _VisitTiming(NamedTuple):
    """How a visit moves the server's clock. A continuous time is NaN."""

    time: float  # of one way through it, without its services
    differences: np.ndarray  # between the ways
    serves: bool  # whether a service makes it longer
    waking: float  # the longest stretch in which an arrival to any queue ends a wait, and so sets the clock
    overrun: float  # the same for an arrival to its own queue, whose service outlasts the timer


def lasting_offsets(model: Model) -> Iterator[str]:
    """The reasons why the model has no single stationary law."""
    streams = {
        position: queue.arrivals.interarrival
        for position, queue in enumerate(model.queues)
        if isinstance(queue.arrivals, Renewal) and queue.arrivals.interarrival.atoms()
    }
    if not streams:
        return
    values = {position: _values(law) for position, law in streams.items()}
    spans = {i: span_of(gaps, _finest(model.queues[i], streams[i]), gaps[-1]) for i, gaps in values.items()}
    lattices = {position: span for position, span in spans.items() if span}
    for first, second in itertools.combinations(lattices, 2):
        finest = min(_finest(model.queues[i], streams[i]) for i in (first, second))
        pair = np.array([lattices[first], lattices[second]])
        if span := span_of(pair, finest, pair.max()):
            yield (
                f"the times between arrivals at queues {model.names[first]!r} and {model.names[second]!r} are all "
                f"multiples of {span:g}, so the two streams keep their first offset for ever. The answer depends on "
                f"that offset, which the model does not give. {_remedy(model)}"
            )
    if model.parks or model.idle == "stay":
        return
    visits = [_visit(*each) for each in zip(model.queues, model.programs, model.fed, strict=True)]
    rounds = _rounds(model, visits)
    for position, gap in streams.items():
        if span := _span_with_server(model, visits, rounds, position, gap):
            yield (
                f"the arrivals at queue {model.names[position]!r} and the server both keep to fixed times, so their "
                f"first offset within a period of {span:g} lasts for ever. The answer depends on that offset, which "
                f"the model does not give. {_remedy(model)}"
            )


def _remedy(model: Model) -> str:
    if model.slot:
        return "Let one of these times vary by a slot, as a discrete or a geometric law can."
    return "Let one of these times vary continuously, as a narrow uniform law does. If time is slotted, give the slot."


def _finest(queue: Queue, gap: Law) -> float:
    """For two streams, whose customers meet through their services."""
    return queue.slot or FINEST_SHARE * min(law.moment(1) for law in (gap, queue.service, queue.patience) if law)


def _values(law: Law | None) -> np.ndarray:
    if isinstance(law, Geometric) and not law.atoms():
        return law.slot * np.array([1, 2])
    atoms = law.atoms() if law else (_NO_TIME,)
    return np.array([math.nan]) if atoms is None else atoms[0]


def _rounds(model: Model, visits: list[_VisitTiming]) -> np.ndarray:
    """The times of which the server's rounds are made, apart from the services."""
    legs = {leg: model.switchover(*leg) for leg in model.legs}
    values = {law: _values(law) for law in set(legs.values())}
    steps = [
        TimedEdge(i, other, visits[stop.queue].time + values[legs[stop.queue, model.stops[other].queue]][:1])
        for i, stop in enumerate(model.stops)
        for other in sorted(stop.followers)
    ]
    spreads = [times - times[0] for times in values.values()]
    setups = map(_values, {queue.setup for queue, is_fed in zip(model.queues, model.fed, strict=True) if is_fed})
    return np.concatenate([loops_of(steps, 0)[1], *spreads, *setups, *(visit.differences for visit in visits)])


def _span_with_server(model: Model, visits: list[_VisitTiming], rounds: np.ndarray, own: int, gap: Law) -> float | None:
    """The period within which the stream of queue `own` keeps its offset from the server, if there is one."""
    gaps = _values(gap)
    others = [i for i, is_fed in enumerate(model.fed) if is_fed and i != own]
    # A gap moves the stream's clock on, and the service that it brings moves the server's.
    service = _values(model.queues[own].service) if visits[own].serves else _NO_TIME
    services = map(_values, {model.queues[i].service for i in others if visits[i].serves})
    times = np.concatenate([rounds, gaps - service[0], service - service[0], *services])
    if np.isnan(times).any():
        return None
    empty_round = sum(stop.frequency * (visits[stop.queue].time + model.mean_switchover(stop)) for stop in model.stops)
    patience = model.queues[own].patience
    scale = min(empty_round or math.inf, *(law.moment(1) for law in (gap, patience) if law))
    span = span_of(times, model.slot or FINEST_SHARE * scale, max(np.abs(times).max(), gaps[-1]))

    # The stream meets every stretch of a whole span, at any offset. The other streams meet even the shortest.
    waking = max(visit.waking for visit in visits)
    has_others = model.joint_groups or any(model.queues[i].arrivals or model.queues[i].arrival_rate for i in others)
    if (waking and has_others) or any(visits[i].overrun for i in others):
        return None
    return span if span and span > max(waking, visits[own].overrun) else None


def _visit(queue: Queue, program: Program, is_fed: bool) -> _VisitTiming:
    """A timer that only cuts work short moves no clock, since that work is done later.

    One counts where time is lost under it: the server waits, or a customer leaves with a part of a service. The visit
    then takes a step from the timer's start to its ring, and what happens in between leads nowhere.
    """
    moves = list(_moves(program, is_fed))
    waits = {timer for (node, timer), _, _ in moves if program.nodes[node].activity == "wait"}
    steps, services, wakings, overrun = [], [], [], 0.0
    for state, edge, after in moves:
        node, timer = program.nodes[state[0]], state[1]
        goes_on = node.activity == program.nodes[edge.target].activity == "serve"
        if edge.event == "timer" and timer in waits and goes_on:
            overrun = queue.service.longest
        elif edge.event == "timer" and (timer in waits or queue.patience) and not goes_on:
            steps += [TimedEdge(start, after, _values(each.timer)) for start, each, _ in moves if each == timer]
        elif edge.event == "gap":  # from a move or, if that came later, from an arrival
            steps.append(TimedEdge(state, after, np.array([program.gap])))
        elif edge.event == "arrival" and node.activity == "wait":
            wakings.append((after, timer.timer.longest if timer and timer.timer else math.inf))
        else:
            steps.append(TimedEdge(state, after, _NO_TIME))
            services += [(state, after)] * (edge.event == "service")
    graph = nx.DiGraph([step[:2] for step in steps])
    graph.add_node(_END)
    leading_out = nx.ancestors(graph, _END) | {_END}
    entry = (program.nodes[AWAY].after("visit") or AWAY, None)
    reached, differences = loops_of([step for step in steps if step.target in leading_out], entry)
    return _VisitTiming(
        reached.get(_END, math.nan),
        differences,
        any(state in reached and after in reached for state, after in services),
        max((stretch for after, stretch in wakings if after in leading_out or stretch == math.inf), default=0.0),
        overrun,
    )


def _moves(program: Program, is_fed: bool) -> Iterator[tuple[_NodeAndTimer, Edge, _NodeAndTimer]]:
    """The edges that a visit can take, each between its two states."""
    pending: list[_NodeAndTimer] = [(program.nodes[AWAY].after("visit") or AWAY, None)]
    seen = {*pending, _END}
    while pending:
        state = pending.pop()
        for edge in program.nodes[state[0]].edges:
            target = program.nodes[edge.target]
            if edge.chance == 0 or (target.activity == "serve" and not is_fed):
                continue
            runs_on = edge.event != "timer" and (target.activity == "instant" or target.after("timer") is not None)
            after = edge.target, (edge if edge.timer is not None else state[1]) if runs_on else None
            yield state, edge, after
            if after not in seen:
                seen.add(after)
                pending.append(after)
