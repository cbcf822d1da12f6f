"""A slow chain whose states list every customer, written straight from the definitions.

It has batch service, classes, finite sources and sums in guards, beside set-ups, patience, routing and batch arrivals.
Every queue must be bounded.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ctmc_polling as cp
from tests.support.naive import options, put

TIMED = "setup", "serve", "wait", "switch", "parked"


class WhileSum(NamedTuple):
    """Serves one, and goes on while the lengths times these factors sum to at most `most`."""

    factors: tuple
    most: int

    def automaton(self, own):
        names = ["length" if queue == own else f"length[{queue}]" for queue in range(len(self.factors))]
        total = " + ".join(f"{factor} * {name}" for factor, name in zip(self.factors, names, strict=True))
        modes = {
            "first": cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("leave")]),
            "serve": cp.Serve(then="next"),
            "next": cp.Decide([cp.Move("serve", when=f"length > 0 and {total} <= {self.most}"), cp.Move("leave")]),
        }
        return cp.Automaton(modes)


class Customer(NamedTuple):
    rank: int
    is_gated: bool = False  # whether it is before a closed gate
    phase: int = -1  # of its service, once that has begun
    is_tagged: bool = False


class State(NamedTuple):
    doing: str
    stop: int
    lines: tuple  # each in the order of arrival
    phase: int = 0  # of a switchover, a set-up or a timer; -1 once a timer has rung
    served: int = 0  # in this visit, as far as the discipline counts
    left: int | None = None  # of those picked
    level: int | None = None


class Customers:
    def __init__(self, model, disciplines):
        self.model, self.disciplines, self.size = model, disciplines, len(model.queues)
        self.visits = list(getattr(model.route, "visits", range(self.size)))
        resides = any(isinstance(discipline, cp.Residing) for discipline in disciplines)
        self.parks = not resides and not any(queue.switchover for queue in model.queues)
        self.passes = functools.cache(self._passes)
        start = State("leave", len(self.visits) - 1, ((),) * self.size)
        self.states, rates, _ = self._explored(self._settled(start), lambda state: False)
        balance = sp.lil_array((rates - sp.diags_array(rates.sum(axis=1))).T)
        balance[0] = 1
        self.pi = spsolve(balance.tocsc(), np.eye(1, len(self.states))[0])

    def law(self, at="time", queue=None):
        """{state: probability}"""
        if at == "time":
            return dict(zip(self.states, self.pi, strict=True))
        flows = collections.Counter()
        for state, mass in self.law().items():
            for rate, following in self._timed(state):
                for passed, count in self.passes(following).items():
                    if passed.doing == at and self.visits[passed.stop] == queue:
                        flows[passed] += mass * rate * count
        total = flows.total()
        return {state: flow / total for state, flow in flows.items()}

    def offered(self, queue):
        """From outside."""
        return sum(
            mass * rate * count for state, mass in self.law().items() for rate, count, _ in self._coming(state, queue)
        )

    def time_transforms(self, queue, rank, s):
        """Of the wait and the sojourn of a customer of this class, or of any."""
        entering = collections.Counter()
        for state, mass in self.law().items():
            for rate, after, count in self._entrances(state, queue):
                line = after.lines[queue]
                for place in range(len(line) - count, len(line)):
                    if rank in (None, line[place].rank):
                        tagged = put(line, place, line[place]._replace(is_tagged=True))
                        for target, chance in self._settled(self._with(after, queue, tagged)).items():
                            entering[target] += mass * rate * chance

        def is_gone(state):
            return not any(each.is_tagged for each in state.lines[queue])

        states, rates, exits = self._explored(entering, is_gone)
        initial = np.array([entering[state] for state in states]) / entering.total()
        waits = np.array([not any(each.is_tagged for each in self._in_service(state)) for state in states])
        leaving = rates.sum(axis=1) + exits
        return [initial @ spsolve((sp.diags_array(leaving + s * timed) - rates).tocsc(), exits) for timed in (waits, 1)]

    def work_transform(self, state, points):
        value = 1.0
        for queue, line, s in zip(self.model.queues, state.lines, points, strict=True):
            for each in line:
                initial, moves, exits = queue.services[each.rank].phases()
                rests = np.linalg.solve(np.diag(s + exits + moves.sum(axis=1)) - moves, exits)
                value *= initial @ rests if each.phase < 0 else rests[each.phase]
        return value

    def _explored(self, starts, is_final):
        states = list(starts)
        numbers = {state: number for number, state in enumerate(states)}
        entries, exits = [(0.0, 0, 0)], []
        for number, state in enumerate(states):
            exits.append(0.0)
            for rate, following in self._timed(state):
                if is_final(following):
                    exits[-1] += rate
                    continue
                for target, chance in self._settled(following).items():
                    if numbers.setdefault(target, len(states)) == len(states):
                        states.append(target)
                    entries.append((rate * chance, number, numbers[target]))
        values, *places = zip(*entries, strict=True)
        return states, sp.csr_array((values, places), (len(states),) * 2), np.array(exits)

    def _settled(self, state):
        return {each: count for each, count in self.passes(state).items() if each.doing in TIMED}

    def _passes(self, state):
        """The mean number of passes through each state until the server comes to rest."""
        if state.doing in TIMED:
            return {state: 1.0}
        found, links = [state], []
        for i, each in enumerate(found):
            for chance, target in () if each.doing in TIMED else self._instant(each):
                if chance > 0:
                    found += [target] if target not in found else []
                    links.append((i, found.index(target), chance))
        matrix = np.eye(len(found))
        for i, j, chance in links:
            matrix[j, i] -= chance
        return dict(zip(found, np.linalg.solve(matrix, np.eye(len(found))[0]), strict=True))

    def _with(self, state, queue, line):
        return state._replace(lines=put(state.lines, queue, tuple(line)))

    def _in_service(self, state):
        return [each for each in state.lines[self.visits[state.stop]] if each.phase >= 0 and state.doing == "serve"]

    def _coming(self, state, i):
        """Rates, each with a count and a class."""
        queue = self.model.queues[i]
        match queue.arrivals:
            case cp.FiniteSource(sources=sources, rate=rate):
                return [((sources - len(state.lines[i])) * rate, 1, 0)]
            case cp.Batch(rate=rate, sizes=sizes, probabilities=chances):
                return [(rate * chance, size, 0) for size, chance in zip(sizes, chances, strict=True)]
        return [(each.arrival_rate, 1, rank) for rank, each in enumerate(queue.classes or [queue])]

    def _joining(self, state, i, count, rank):
        count = min(count, (self.model.queues[i].capacity or math.inf) - len(state.lines[i]))
        state = self._with(state, i, state.lines[i] + (Customer(rank),) * count)
        if count and state.doing == "parked":
            state = state._replace(doing="arrive", stop=0)
        return state._replace(doing="decide") if state.doing == "wait" else state, count

    def _entrances(self, state, i):
        """Rates, each with the state just after some have joined queue i, and their count."""
        for rate, count, rank in self._coming(state, i):
            if rate:
                yield rate, *self._joining(state, i, count, rank)
        chance = dict(self.model.routing[self.visits[state.stop]]).get(i)
        for rate, after in self._timed(state) if chance else ():
            if after.doing == "service_end":
                yield rate * chance, *self._joining(after._replace(doing="served"), i, 1, 0)

    def _timed(self, state):
        here = self.visits[state.stop]
        queue, discipline = self.model.queues[here], self.disciplines[here]
        for i, (other, line) in enumerate(zip(self.model.queues, state.lines, strict=True)):
            for rate, count, rank in self._coming(state, i):
                if rate:
                    yield rate, self._joining(state, i, count, rank)[0]
            for place, each in enumerate(line if other.patience else ()):
                if not (i == here and state.doing == "serve" and each.phase >= 0):
                    after = self._with(state, i, line[:place] + line[place + 1 :])
                    was_picked = i == here and place < (state.left or 0)
                    yield 1 / other.patience.moment(1), after._replace(left=state.left - 1) if was_picked else after
        clock = {"switch": queue.switchover, "setup": queue.setup}.get(state.doing, _timer_of(discipline))
        if clock and state.phase >= 0 and state.doing != "parked":
            _, moves, exits = clock.phases()
            yield from ((rate, state._replace(phase=j)) for j, rate in options(moves[state.phase]))
            ended = state._replace(doing={"switch": "move", "setup": "open"}.get(state.doing, "visit_end"), phase=0)
            must_finish = state.doing == "serve" and not discipline.preemptive
            if exits[state.phase]:
                yield exits[state.phase], state._replace(phase=-1) if must_finish else ended
        if batch := self._in_service(state):
            (_, moves, exits), line = queue.services[batch[0].rank].phases(), state.lines[here]
            for j, rate in options(moves[batch[0].phase]):
                yield (
                    rate,
                    self._with(state, here, (each._replace(phase=j) if each in batch else each for each in line)),
                )
            done = self._with(state, here, (each for each in line if each not in batch))
            if exits[batch[0].phase]:
                left = state.left and state.left - (len(batch) - 1)
                yield exits[batch[0].phase], done._replace(doing="service_end", left=left)

    def _starting(self, state, law, doing, otherwise):
        if not law:
            return [(1, state._replace(doing=otherwise, phase=0))]
        return [(chance, state._replace(doing=doing, phase=j)) for j, chance in options(law.phases().initial)]

    def _instant(self, state):
        here = self.visits[state.stop]
        queue, discipline, line = self.model.queues[here], self.disciplines[here], state.lines[here]
        match state.doing:
            case "visit_end":
                return [(1, State("leave", state.stop, put(state.lines, here, _gated(line, False))))]
            case "leave":
                return self._starting(state, queue.switchover, "switch", "move")
            case "move":
                stop = (state.stop + 1) % len(self.visits)
                parks = self.parks and stop == 0 and not any(state.lines)
                return [(1, state._replace(doing="parked") if parks else state._replace(doing="arrive", stop=stop))]
            case "arrive":
                return self._starting(state, line and queue.setup, "setup", "open")
            case "open":
                if here == 0 and isinstance(discipline, cp.GloballyGated):
                    state = state._replace(lines=tuple(_gated(each, True) for each in state.lines))
                return [(1, state._replace(doing="visit_start"))]
            case "visit_start":
                starts = self._starting(state, _timer_of(discipline), "decide", "decide")
                return [(share * p, each) for share, timed in starts for p, each in self._picks(timed, here)]
            case "decide":
                if not self._serves(state, here):
                    return [(1, state._replace(doing="wait" if isinstance(discipline, cp.Residing) else "visit_end"))]
                if isinstance(discipline, cp.BernoulliType) and state.level is None:
                    state = state._replace(level=len(line) - 1)
                return [(1, state._replace(doing="serve" if any(c.phase >= 0 for c in line) else "service_start"))]
            case "service_start":
                order = sorted(range(len(line)), key=lambda place: (not line[place].is_gated, line[place].rank))
                eligible = state.left or sum(each.is_gated for each in line) or len(line)
                batch = order[: min(queue.service_batch, eligible)]
                state = state._replace(doing="serve")
                return [
                    (p, self._with(state, here, (c._replace(phase=j) if k in batch else c for k, c in enumerate(line))))
                    for j, p in options(queue.services[line[order[0]].rank].phases().initial)
                ]
            case "service_end":
                state, routing = state._replace(doing="served"), self.model.routing[here]
                routed = [(chance, self._joining(state, target, 1, 0)[0]) for target, chance in routing]
                return [*routed, (1 - sum(chance for chance, _ in routed), state)]
        return self._after_service(state._replace(doing="decide"), here)

    def _picks(self, state, here):
        discipline, n = self.disciplines[here], len(state.lines[here])
        gated = self._with(state, here, _gated(state.lines[here], True))
        p = getattr(discipline, "p", 1)
        picks = [(math.comb(n, k) * p**k * (1 - p) ** (n - k), k) for k in range(n + 1)]
        match discipline:
            case cp.Gated() | cp.KLimited(gated=True):
                return [(1, gated)]
            case cp.BinomialGated():
                return [(chance, gated._replace(left=k)) for chance, k in picks]
            case cp.BinomialExhaustive():
                return [(chance, state._replace(level=n - k)) for chance, k in picks]
            case cp.BernoulliType():
                return [(1, state._replace(left=n))]
            case cp.Decrementing():
                return [(1, state._replace(level=max(n - 1, 0)))]
        return [(1, state)]

    def _serves(self, state, here):
        discipline, line = self.disciplines[here], state.lines[here]
        if isinstance(discipline, cp.Gated | cp.GloballyGated) or getattr(discipline, "gated", False):
            line = [each for each in line if each.is_gated]
        return len(line) > (state.level or 0) and state.left != 0 and state.served < getattr(discipline, "k", 1)

    def _after_service(self, state, here):
        ended = state._replace(doing="visit_end")
        match self.disciplines[here]:
            case cp.KLimited():
                return [(1, state._replace(served=state.served + 1))]
            case cp.BinomialGated():
                return [(1, state._replace(left=state.left - 1))]
            case cp.Bernoulli(p=p):
                return [(p, state), (1 - p, ended)]
            case cp.BernoulliType(p=p):
                p = p if len(state.lines[here]) > state.level else 0
                return [(p, state), (1 - p, state._replace(left=state.left - 1, level=None))]
            case WhileSum(factors, most) if np.dot(factors, list(map(len, state.lines))) > most:
                return [(1, ended)]
        return [(1, ended if state.phase < 0 else state)]


def _timer_of(discipline):
    return getattr(discipline, "timer", None) or getattr(discipline, "time", None)


def _gated(line, is_gated):
    return tuple(each._replace(is_gated=is_gated) for each in line)
