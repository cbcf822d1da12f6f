"""A slow chain builder, written straight from the definitions, with no automata, tables or ranking."""

import collections
import math
from typing import NamedTuple

import numpy as np

import ctmc_polling as cp


class Threshold(NamedTuple):
    """Exhaustive, but leaves after a service if the queue `other` is longer than `limit`."""

    other: int
    limit: int


class State(NamedTuple):
    doing: str  # timed: serve, wait, switch, parked. Instant: arrive, decide, leave, move
    stop: int
    lengths: tuple
    started: tuple
    arrival_phases: tuple
    gates: tuple  # under global gating; None from a queue's visit until the next gating
    counters: tuple = ()  # as (name, value)
    phase: int = 0  # of a switchover or a timer; -1 once a timer has rung


def put(values, index, value):
    return (*values[:index], value, *values[index + 1 :])


def options(weights):
    return [(j, weight) for j, weight in enumerate(weights) if weight > 0]


class Naive:
    def __init__(self, model, truncation, disciplines=None):
        self.model, self.truncation, self.size = model, truncation, len(model.queues)
        self.disciplines = disciplines or [queue.discipline for queue in model.queues]
        self.visits = list(getattr(model.route, "visits", range(self.size)))
        resides = any(isinstance(discipline, cp.Residing) for discipline in self.disciplines)
        self.parks = not resides and not any(queue.switchover for queue in model.queues)

    def rates(self):
        """{state: {state: rate}} for every state that can be reached from an empty system."""
        zeros = (0,) * self.size
        start = State("leave", len(self.visits) - 1, zeros, (-1,) * self.size, zeros, (None,) * self.size)
        rates, pending = {}, list(self.settled(start))
        while pending:
            if (state := pending.pop()) not in rates:
                rates[state] = row = collections.Counter()
                for rate, following in self.timed(state):
                    for target, chance in self.settled(following).items():
                        row[target] += rate * chance
                del row[state]
                pending += row
        return rates

    def settled(self, state):
        """Where the server comes to rest, by the fundamental matrix of the instant moves."""
        found, links = [state], []
        for i, each in enumerate(found):
            for chance, target in self.instant(each):
                if chance > 0:
                    found += [target] if target not in found else []
                    links.append((i, found.index(target), chance))
        matrix = np.eye(len(found))
        for i, j, chance in links:
            matrix[j, i] -= chance
        passes = np.linalg.solve(matrix, np.eye(len(found))[0])
        return {
            each: p
            for each, p in zip(found, passes, strict=True)
            if each.doing in ("serve", "wait", "switch", "parked")
        }

    def has_room(self, lengths, i):
        lengths, limits = put(lengths, i, lengths[i] + 1), self.truncation
        weights = limits.weights or [1] * self.size
        return lengths[i] <= min(self.model.queues[i].capacity or math.inf, limits.caps[i]) and (
            limits.total is None or np.dot(weights, lengths) <= limits.total
        )

    def timed(self, state):
        here = self.visits[state.stop]
        queue, discipline = self.model.queues[here], self.disciplines[here]
        for i, other in enumerate(self.model.queues):
            phase = state.arrival_phases[i]
            match other.arrivals:
                case cp.Map(d0=d0, d1=d1):
                    quiet, arriving = d0[phase], d1[phase]
                case cp.ByPosition(visit=visit, switchover=switchover):
                    quiet, arriving = [], [(visit if state.doing in ("serve", "wait") else switchover)[here]]
                case _:
                    quiet, arriving = [], [other.arrival_rate]
            for j, rate in options(quiet):
                yield rate, state._replace(arrival_phases=put(state.arrival_phases, i, j))
            for j, rate in options(arriving):
                after = state._replace(arrival_phases=put(state.arrival_phases, i, j))
                if self.has_room(state.lengths, i):
                    after = after._replace(lengths=put(state.lengths, i, state.lengths[i] + 1))
                    if state.doing == "parked":
                        after = after._replace(doing="arrive", stop=0)
                    if state.doing == "wait":
                        after = after._replace(doing="decide")
                yield rate, after
        timer = getattr(discipline, "timer", None) or getattr(discipline, "time", None)
        clock = queue.switchover if state.doing == "switch" else timer
        if clock and state.phase >= 0 and state.doing != "parked":
            _, moves, exits = clock.phases()
            yield from ((rate, state._replace(phase=j)) for j, rate in options(moves[state.phase]))
            ended = state._replace(doing="move" if state.doing == "switch" else "leave", phase=0)
            must_finish = state.doing == "serve" and not getattr(discipline, "preemptive", True)
            if exits[state.phase]:
                yield exits[state.phase], state._replace(phase=-1) if must_finish else ended
        if state.doing == "serve":
            (_, moves, exits), phase = queue.service.phases(), state.started[here]
            yield from (
                (rate, state._replace(started=put(state.started, here, j))) for j, rate in options(moves[phase])
            )
            done = state._replace(
                lengths=put(state.lengths, here, state.lengths[here] - 1),
                started=put(state.started, here, -1),
            )
            for chance, counters, doing in self.after_service(discipline, done, done.lengths[here]):
                if exits[phase] * chance:
                    yield (
                        exits[phase] * chance,
                        done._replace(doing=doing, counters=tuple(sorted(counters.items()))),
                    )

    def after_service(self, discipline, state, length):
        c = dict(state.counters)
        match discipline:
            case cp.Gated() | cp.GloballyGated() | cp.BinomialGated() | cp.KLimited(gated=True):
                return [(1, {"left": c["left"] - 1}, "decide")]
            case cp.KLimited():
                return [(1, {"served": c["served"] + 1}, "decide")]
            case cp.Bernoulli(p=p):
                return [(p, c, "decide"), (1 - p, c, "leave")]
            case cp.BernoulliType(p=p):
                p = p if length > c["level"] else 0
                return [(p, c, "decide"), (1 - p, {"left": c["left"]}, "decide")]
            case Threshold(other, limit) if state.lengths[other] > limit:
                return [(1, c, "leave")]
        return [(1, c, "leave" if state.phase < 0 else "decide")]

    def at_visit_start(self, discipline, state, here):
        n = state.lengths[here]
        picks = [
            (math.comb(n, k) * p**k * (1 - p) ** (n - k), k)
            for p in [getattr(discipline, "p", 1)]
            for k in range(n + 1)
        ]
        match discipline:
            case cp.Gated() | cp.BernoulliType():
                return [(1, {"left": n})]
            case cp.GloballyGated():
                return [(1, {"left": state.gates[here] or 0})]
            case cp.BinomialGated():
                return [(chance, {"left": k}) for chance, k in picks]
            case cp.BinomialExhaustive():
                return [(chance, {"level": n - k}) for chance, k in picks]
            case cp.KLimited(k=k, gated=gated):
                return [(1, {"left": min(k, n)} if gated else {"served": 0})]
            case cp.Decrementing():
                return [(1, {"level": max(n - 1, 0)})]
        return [(1, {})]

    def instant(self, state):
        here = self.visits[state.stop]
        queue, discipline, n = self.model.queues[here], self.disciplines[here], state.lengths[here]
        if state.doing == "leave":
            is_memoryless = len(queue.service.phases().initial) == 1
            state = state._replace(
                counters=(), started=put(state.started, here, -1) if is_memoryless else state.started
            )
            starts = options(queue.switchover.phases().initial) if queue.switchover else []
            yield from ((chance, state._replace(doing="switch", phase=j)) for j, chance in starts)
            yield 0 if starts else 1, state._replace(doing="move", phase=0)
        elif state.doing == "move":
            in_turn = [((state.stop + 1) % len(self.visits), 1)]
            for stop, chance in (
                options(self.model.route.matrix[here]) if isinstance(self.model.route, cp.Random) else in_turn
            ):
                if self.parks and stop == 0 and not any(state.lengths):
                    yield chance, state._replace(doing="parked", stop=len(self.visits) - 1)
                else:
                    yield chance, state._replace(doing="arrive", stop=stop)
        elif state.doing == "arrive":
            if here == 0 and isinstance(discipline, cp.GloballyGated):
                state = state._replace(gates=state.lengths)
            timer = getattr(discipline, "timer", None) or getattr(discipline, "time", None)
            for phase, share in options(timer.phases().initial) if timer else [(0, 1)]:
                for chance, counters in self.at_visit_start(discipline, state, here):
                    begun = state._replace(doing="decide", phase=phase, counters=tuple(counters.items()))
                    yield share * chance, begun._replace(gates=put(state.gates, here, None))
        elif state.doing == "decide":
            c = dict(state.counters)
            if isinstance(discipline, cp.BernoulliType):
                serves = "level" in c or c["left"] > 0
                c = c if "level" in c else {"left": c["left"] - 1, "level": n - 1}
            else:
                serves = (
                    n > c.get("level", 0) and c.get("left", 1) > 0 and c.get("served", 0) < getattr(discipline, "k", 1)
                )
            if not serves:
                yield 1, state._replace(doing="wait" if isinstance(discipline, cp.Residing) else "leave")
                return
            state = state._replace(doing="serve", counters=tuple(sorted(c.items())))
            for j, chance in (
                options(queue.service.phases().initial) if state.started[here] < 0 else [(state.started[here], 1)]
            ):
                yield chance, state._replace(started=put(state.started, here, j))


def as_naive_state(chain, number):
    """A state of the package's chain, in the terms above."""
    composition, mode, registers = (
        chain.space.composition,
        chain.space.tables.modes[chain.space.modes[number]],
        chain.space.registers[number],
    )

    def counters(queue):
        names, places = composition.programs[queue].counters, composition.registers[queue]
        return {names[c - 3]: int(registers[places[c]]) for c in composition.node(mode, queue).live}

    phase = mode.node if mode.step == "switch" else mode.timer[1] if mode.timer else 0
    is_serving = mode.step == "serve"
    return State(
        mode.step,
        mode.stop % len(composition.stops),
        tuple(chain.queue_lengths[number].tolist()),
        mode.started,
        mode.arrival_phases,
        tuple(counters(queue)["left"] if primed else None for queue, primed in enumerate(mode.primed)),
        tuple(sorted(counters(mode.queue).items())) if is_serving else (),
        -1 if is_serving and composition.node(mode, mode.queue).mode == "finish" else phase,
    )


def assert_same_chain(model, truncation, disciplines=None):
    chain, expected = cp.build_chain(model, truncation), Naive(model, truncation, disciplines).rates()
    states = [as_naive_state(chain, number) for number in range(chain.states)]
    numbers = {state: number for number, state in enumerate(states)}
    assert len(numbers) == len(states)
    generator = chain.generator
    assert generator.has_canonical_format
    for state, row in expected.items():
        span = slice(*generator.indptr[numbers[state] :][:2])
        found = {states[j]: rate for j, rate in zip(generator.indices[span], generator.data[span], strict=True)}
        wanted = dict(row) | {state: -sum(row.values())}
        assert found.keys() == wanted.keys(), chain.describe(numbers[state])
        np.testing.assert_allclose([found[key] for key in wanted], list(wanted.values()), rtol=1e-11, atol=0)
