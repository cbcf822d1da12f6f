"""Prove that an automaton is sound, and find which counter values each of its nodes can hold.

The same result bounds the state space, so a discipline never has to describe its own states.
"""

import collections
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx

from ctmc_polling.errors import ModelError
from ctmc_polling.model.automata.difference_bounds import CAP, FIRST_COUNTER, LENGTH, ZERO, DifferenceBounds
from ctmc_polling.model.automata.lowering import AWAY, Edge, Node, Program, Test
from ctmc_polling.model.automata.parser import LengthOf


class Traffic(NamedTuple):
    """How a length can change, other than by one arrival or one service."""

    jumps: bool = False  # several come at once
    returns: bool = False  # one who is served joins again
    leavers: bool = False  # one who waits leaves, or is served along with another


def analyse_invariants(program: Program, traffic: Traffic) -> None:
    """Fill in each node's zone and live counters and drop impossible edges, or raise ModelError."""
    _refuse_unset_counters(program)
    _refuse_instant_loops(program)
    _find_live_counters(program)
    if traffic.leavers:
        program.ahead = _countdown(program)
    _find_zones(program, traffic)
    for node in program.nodes:
        zone = node.zone
        node.edges = [edge for edge in node.edges if zone and _passing(zone, edge)]
    for node in program.nodes:
        if node.zone is not None:
            _check_node(program, node, node.zone)
            _check_countdown(program, node, node.zone)
    for name, entry in program.entries.items():
        if program.nodes[entry].zone is None:
            raise ModelError(
                f"mode {name!r} is unreachable: no move leads to it, or its guard can never hold. "
                "Add a move to it, or remove it."
            )
    _refuse_endless_visits(program)
    _refuse_idle_timers(program)


def takes_time_when_empty(program: Program) -> bool:
    """Whether a visit can last a while though the whole system has long been empty."""
    pending = [(program.nodes[AWAY].after("visit") or AWAY, (0,) * (FIRST_COUNTER + len(program.counters)))]
    seen = set(pending)
    while pending:
        index, values = pending.pop()
        node = program.nodes[index]
        if (node.activity == "wait" and node.after("gap") is None) or any(edge.restarts_gap for edge in node.edges):
            return True
        for edge in (edge for edge in node.edges if node.activity == "instant" or edge.event == "gap"):
            if edge.test and not edge.test.holds(functools.partial(_in_empty_system, values)):
                continue
            changed = list(values)
            if edge.update:
                changed[edge.update.target] = values[edge.update.source] + edge.update.offset
            if edge.chance > 0 and (reached := (edge.target, tuple(changed))) not in seen:
                seen.add(reached)
                pending.append(reached)
    return False


def _in_empty_system(values: tuple[int, ...], variable: int | LengthOf) -> int:
    return values[variable] if isinstance(variable, int) else 0


def can_resume(program: Program) -> bool:
    """Whether a service may be interrupted, or meet a second timer."""
    return any(
        edge.event != "service" and (then.activity != "serve" or len(then.edges) > 1)
        for node in program.nodes
        for edge in node.edges
        if node.activity == "serve" and (then := program.nodes[edge.target])
    )


def interrupts(program: Program) -> bool:
    """The same, but not for a service that waits for a budget, and so has not started."""
    return can_resume(program) and not program.budget


def notices_other_arrivals(program: Program) -> bool:
    """Whether an arrival that leaves the queue's own length as it is can change what the server does."""
    for index, node in enumerate(program.nodes):
        reaction = node.after("arrival")
        pending = [(reaction, node.zone)] if reaction is not None and node.zone else []
        while pending:
            reached, zone = pending.pop()
            if program.nodes[reached].activity != "instant":
                if reached != index:
                    return True
                continue
            for edge in program.nodes[reached].edges:
                if passing := edge.chance > 0 and _passing(zone, edge):
                    if edge.update or edge.timer:
                        return True
                    pending.append((edge.target, passing))
    return False


def _graph(program: Program) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(program.nodes)))
    graph.add_edges_from((i, edge.target) for i, node in enumerate(program.nodes) for edge in node.edges)
    return graph


def _refuse_unset_counters(program: Program) -> None:
    updated = {edge.update.target for edge in program.edges if edge.update}
    for variable, name in enumerate(program.counters, FIRST_COUNTER):
        if variable not in updated:
            raise ModelError(
                f"{name!r} is read, but no move sets it. Check its spelling, or put its value into the text."
            )


def _refuse_instant_loops(program: Program) -> None:
    instant = _graph(program).subgraph(i for i, node in enumerate(program.nodes) if node.activity == "instant")
    if not nx.is_directed_acyclic_graph(instant):
        names = list(dict.fromkeys(repr(program.nodes[i].mode) for i, _ in nx.find_cycle(instant)))
        raise ModelError(f"the loop {' -> '.join([*names, names[0]])} takes no time. Put a Serve or Wait mode into it.")


def _refuse_endless_visits(program: Program) -> None:
    can_leave = nx.ancestors(_graph(program), AWAY) | {AWAY}
    for name, entry in program.entries.items():
        if entry not in can_leave:
            raise ModelError(f"from mode {name!r} the visit never ends. Add a move to 'leave'.")


def _refuse_idle_timers(program: Program) -> None:
    """The timer runs from the move that starts it until it rings, or until a mode ignores it."""
    stopped = nx.DiGraph()
    stopped.add_node(AWAY)
    for i, node in enumerate(program.nodes):
        for edge in node.edges:
            if edge.event == "timer" or (node.activity != "instant" and node.after("timer") is None):
                stopped.add_edge(AWAY, edge.target)
            elif node.activity == "instant" and edge.timer is None:
                stopped.add_edge(i, edge.target)
    for i in sorted(nx.descendants(stopped, AWAY)):
        if program.nodes[i].after("timer") is not None:
            raise ModelError(
                f"mode {program.nodes[i].mode!r} has on_timer, but can be entered with no timer running. "
                "Start one with Move(..., timer=law)."
            )


def _find_live_counters(program: Program) -> None:
    changed = True
    while changed:
        changed = False
        for node in program.nodes:
            live = set(node.live)
            for edge in node.edges:
                later = program.nodes[edge.target].live
                if edge.update:
                    later = later - {edge.update.target} | {edge.update.source}
                live |= later | {side for side in (edge.test.variables if edge.test else ()) if isinstance(side, int)}
            live -= {ZERO, LENGTH}
            if live != node.live:
                node.live = frozenset(live)
                changed = True


def _passing(zone: DifferenceBounds, edge: Edge) -> DifferenceBounds | None:
    """The values that pass an edge's test. A test of another queue may go either way."""
    if edge.test and edge.test.terms:
        return _passing_sum(zone, edge.test)
    if edge.test and isinstance(edge.test.left, int) and isinstance(edge.test.right, int):
        return zone.where(edge.test.left, edge.test.right, edge.test.most)
    return zone


def _passing_sum(zone: DifferenceBounds, test: Test) -> DifferenceBounds | None:
    """Each own variable is bounded by what the others leave at the least. So 2 * length > length[0] has length > 0."""

    def least(variable: int | LengthOf, factor: int) -> float:
        if isinstance(variable, LengthOf):
            return 0.0 if factor > 0 else -math.inf
        return factor * (zone.lowest(variable) if factor > 0 else zone.bounds[variable][ZERO])

    found: DifferenceBounds | None = zone
    for own, factor in test.terms:
        room = test.most - sum(least(*term) for term in test.terms if term[0] != own)
        if found and isinstance(own, int) and room < math.inf:
            found = found.where(*((own, ZERO) if factor > 0 else (ZERO, own)), room // abs(factor))
    return found


def _countdown(program: Program) -> int | None:
    """The counter that is set from the length and counted down, and never compared with the length."""
    updates = [edge.update for edge in program.edges if edge.update and edge.update.target != LENGTH]
    counters = {update.target for update in updates if update[1:3] == (LENGTH, 0)}
    counters &= {update.target for update in updates if update[1:3] == (update.target, -1)}
    for edge in program.edges:
        if edge.test and LENGTH in edge.test.variables:
            counters -= set(edge.test.variables)
    if len(counters) > 1:
        names = " and ".join(repr(program.counters[counter - FIRST_COUNTER]) for counter in sorted(counters))
        raise ModelError(f"both {names} count customers down, so it is unclear which is the gate. Keep one.")
    return next(iter(counters), None)


def _check_countdown(program: Program, node: Node, zone: DifferenceBounds) -> None:
    if program.ahead is None or program.ahead not in node.live or node.activity == "instant":
        return
    stops = [program.nodes[edge.target] for edge in node.edges if edge.event != "service"]
    is_sound = zone.lowest(program.ahead) >= 1 and (program.budget or all(stop.activity == "serve" for stop in stops))
    if zone.bounds[program.ahead][LENGTH] > 0 or (node.activity == "serve" and not is_sound):
        raise ModelError(
            f"the counter {program.counters[program.ahead - FIRST_COUNTER]!r} is lowered when a customer who is before "
            f"the gate runs out of patience, or is served in a batch. So in mode {node.mode!r} it must count the "
            "customers before the gate, including the one in service, and that service must not be interrupted."
        )


def _after_leaving(program: Program, node: Node, zone: DifferenceBounds) -> Iterator[DifferenceBounds | None]:
    waiting = -1 - (node.activity == "serve")
    if program.ahead is None or program.ahead not in node.live:
        parts = [zone.where(ZERO, LENGTH, waiting)]
    else:
        before = zone.where(ZERO, program.ahead, waiting)
        parts = [zone.where(program.ahead, LENGTH, -1), before and before.assigned(program.ahead, program.ahead, -1)]
    return (part and part.assigned(LENGTH, LENGTH, -1).where(ZERO, LENGTH, 0) for part in parts)


def _successors(program: Program, index: int, traffic: Traffic) -> Iterator[tuple[int, DifferenceBounds | None]]:
    node = program.nodes[index]
    zone = node.zone
    assert zone is not None
    if node.activity in ("serve", "wait", "away"):
        with_room = zone.where(LENGTH, CAP, -1)
        joined = with_room and with_room.assigned(LENGTH, LENGTH, 1)
        on_arrival = node.after("arrival")
        yield index if on_arrival is None else on_arrival, joined.lengthened() if joined and traffic.jumps else joined
        if traffic.leavers:
            yield from ((index, shorter) for shorter in _after_leaving(program, node, zone))
    for edge in node.edges:
        reached = _passing(zone, edge)
        if edge.event == "service" and traffic.returns:
            yield edge.target, reached
        if reached and edge.update:
            target, source, offset, keep, _ = edge.update
            # A value below zero is reported later, at the move that causes it.
            reached = reached.assigned(target, source, offset).where(ZERO, target, 0)
            reached = reached.thinned(target) if reached and keep < 1 else reached
        yield edge.target, reached


def _find_zones(program: Program, traffic: Traffic) -> None:
    """Grow the zones until no edge leaves them. Bounds jump to the automaton's constants, so this ends."""
    constants = {edge.test.most for edge in program.edges if edge.test}
    sums = [edge.test for edge in program.edges if edge.test]
    constants |= {test.most // abs(factor) for test in sums for _, factor in test.terms}
    constants |= {edge.update.offset for edge in program.edges if edge.update}
    near = {sign * c + step for c in constants | {0} for sign in (1, -1) for step in range(-2, 3)}
    steps = [*sorted(near), math.inf]
    counters = set(range(FIRST_COUNTER, FIRST_COUNTER + len(program.counters)))
    zones = {AWAY: DifferenceBounds.at_rest(len(counters))}
    rises: collections.Counter[int] = collections.Counter()
    pending = collections.deque([AWAY])
    while pending:
        index = pending.popleft()
        node = program.nodes[index]
        node.zone = zones[index].tightened()
        for target, reached in _successors(program, index, traffic):
            if reached is None:
                continue
            for dead in counters - program.nodes[target].live:
                reached = reached.assigned(dead, ZERO, 0)
            if target in zones:
                # Every loop holds a timed node, so jumping at those is enough.
                jumps = program.nodes[target].activity != "instant" and rises[target] > 2
                reached = zones[target].joined(reached, steps if jumps else ())
            if reached != zones.get(target):
                zones[target] = reached
                rises[target] += 1
                if target not in pending:
                    pending.append(target)


def _check_node(program: Program, node: Node, zone: DifferenceBounds) -> None:
    if node.activity == "stuck":
        raise ModelError(
            f"in mode {node.mode!r} it can happen that no move applies. End it with a move without a guard."
        )
    if node.activity == "serve" and zone.lowest(LENGTH) < 1:
        raise ModelError(
            f"mode {node.mode!r} can be entered with an empty queue, so its service would take the length "
            "below zero. Guard the move to it with when='length > 0'."
        )
    for update in (edge.update for edge in node.edges if edge.update):
        if zone.lowest(update.source) + update.offset < 0:
            name = program.counters[update.target - FIRST_COUNTER]
            raise ModelError(
                f"a move of mode {node.mode!r} can take the counter {name!r} below zero. "
                "Guard the move, so that what it subtracts from is large enough."
            )
    for variable in node.live:
        if not zone.is_bounded(variable):
            raise ModelError(
                f"the counter {program.counters[variable - FIRST_COUNTER]!r} can grow without bound in mode "
                f"{node.mode!r}. Guard the move that raises it, by a constant or by the length."
            )
