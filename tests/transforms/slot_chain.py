"""A slotted model as a plain chain from one boundary to the next, built from the rules alone.

A service takes at least one slot. Arrivals that would bring the total above `cap` are lost.
"""

import functools
import itertools
import math

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import ctmc_polling as cp

NEGLIGIBLE = 1e-11  # the chance of a group of arrivals
PARKED = ("parked", 0, None, 0, None)


def changed(counts, kind, by):
    return (*counts[:kind], counts[kind] + by, *counts[kind + 1 :])


class SlotChain:
    """A kind of customer is a class, or a queue without classes. A state is that during a slot."""

    def __init__(self, model, cap):
        self.model, self.cap = model, cap
        self.order = [stop.queue for stop in model.stops]
        self.kinds = [(i, each) for i, queue in enumerate(model.queues) for each in queue.classes or [queue]]
        self.names = [model.names[i] + f".{each.name}" * bool(model.queues[i].classes) for i, each in self.kinds]
        self.by_queue = np.equal.outer([i for i, _ in self.kinds], range(len(model.queues))) * 1
        self.decided = functools.cache(lambda *state: list(self._decide(*state)))
        self.arrivals = functools.cache(self._arrivals)
        empty = (0,) * len(self.kinds)
        self.states = [(self.decided(0, None, empty)[0][1], empty)]
        numbers, rows, self.events = {self.states[0]: 0}, [], []
        for source, (server, counts) in enumerate(self.states):
            for chance, left, come, after, events in self._steps(server, counts):
                target = (after, tuple(map(sum, zip(left, come, strict=True))))
                if numbers.setdefault(target, len(self.states)) == len(self.states):
                    self.states.append(target)
                rows.append((source, numbers[target], chance, *come))
                self.events.append((events, left, target[1]))
        table = np.array(rows)
        self.sources, self.targets = table[:, :2].T.astype(int)
        self.chances, self.come = table[:, 2], table[:, 3:].astype(int)
        balance = (self._matrix(1).T - sparse.identity(len(self.states))).tocsc()
        law = np.append(1, spsolve(balance[1:, 1:], -balance[1:, 0].toarray().ravel()))
        self.law = law / law.sum()
        self.flows = self.law[self.sources] * self.chances
        self.counts = np.array([counts for _, counts in self.states])

    def lengths(self, at="time", queue=None):
        """The counts of each kind, and their probabilities."""
        if at == "time":
            return self.counts, self.law
        weights = self.flows * [events.count((at, queue)) for events, _, _ in self.events]
        return np.array([each[1 if at == "service_end" else 2] for each in self.events]), weights / weights.sum()

    def work(self, s):
        """The joint LST over time."""
        lsts = [self._rest(each.service, 0, s[i]) for i, each in self.kinds]
        values = np.prod(np.power(lsts, self.counts), axis=1)
        for number, ((doing, _, kind, age, _), _) in enumerate(self.states):
            if doing == "serve":
                queue, each = self.kinds[kind]
                values[number] *= self._rest(each.service, age, s[queue]) / lsts[kind]
        return self.law @ values

    def waits(self, name, size):
        """The probabilities of a wait of 0, 1, 2, ... slots, under FCFS within the kind."""
        kind = self.names.index(name)
        starts = np.array([("start", kind) in events for events, _, _ in self.events])
        found = np.array([left[kind] for _, left, _ in self.events])
        waiting = found - [self._goes_on(kind, *pair) for pair in zip(self.sources, self.events, strict=True)]
        # One column for those who have started, and one for each place in the line.
        line = np.zeros((len(self.states), self.cap + 2))
        for place in range(self.come[:, kind].max()):
            np.add.at(
                line,
                (self.targets, np.minimum(1 + waiting + place - starts, self.cap + 1)),
                self.flows * (self.come[:, kind] > place),
            )
        line /= line.sum()
        moving, staying = self._matrix(starts).T, self._matrix(~starts).T
        chances = []
        for _ in range(size):
            chances.append(line[:, 0].sum())
            line[:, 0] = 0
            line = staying @ line + np.roll(moving @ line, -1, axis=1)
        return np.array(chances)

    def _goes_on(self, kind, source, event):
        doing, _, served, _, _ = self.states[source][0]
        return doing == "serve" and served == kind and ("service_end", self.kinds[kind][0]) not in event[0]

    def _matrix(self, chosen):
        return sparse.csr_matrix((self.chances * chosen, (self.sources, self.targets)), (len(self.states),) * 2)

    def _slots(self, law):
        if law is None:
            return {0: 1.0}
        if isinstance(law, cp.Geometric):
            return {n: law.chance * (1 - law.chance) ** (n - 1) for n in range(1, 200)}
        return {round(value / self.model.slot): chance for value, chance in zip(*law.atoms(), strict=True)}

    def _rest(self, law, age, s):
        later = {n - age: chance for n, chance in self._slots(law).items() if n > age}
        return sum(chance * np.exp(-s * n * self.model.slot) for n, chance in later.items()) / sum(later.values())

    def _ending(self, law, age):
        """The chance that it ends at the next boundary, and its age if it does not."""
        if isinstance(law, cp.Geometric):
            return law.chance, 0
        slots = self._slots(law)
        return slots.get(age + 1, 0.0) / sum(chance for n, chance in slots.items() if n > age), age + 1

    def _switchover(self, stop):
        return self.model.switchover(self.order[stop], self.order[(stop + 1) % len(self.order)])

    def _arrivals(self, is_visit, place):
        laws = []
        for i, each in self.kinds:
            process = self.model.queues[i].arrivals
            if isinstance(process, cp.PerSlot):
                laws.append(process.probabilities)
                continue
            rate = process.matrices(is_visit, place)[1].item() if process else each.arrival_rate
            sizes = process.batches() if process else {1: 1.0}
            one, power, law = np.bincount(list(sizes), list(sizes.values())), np.ones(1), np.zeros(self.cap + 1)
            for batches in range(self.cap + 1):
                law[: len(power)] += stats.poisson.pmf(batches, rate * self.model.slot) * power
                power = np.convolve(power, one)[: self.cap + 1]
            laws.append(law)
        groups = itertools.product(*(range(len(law)) for law in laws))
        chances = {group: math.prod(law[n] for law, n in zip(laws, group, strict=True)) for group in groups}
        return [(group, chance) for group, chance in chances.items() if chance > NEGLIGIBLE]

    def _steps(self, server, counts):
        doing, stop, kind, age, plan = server
        place = self.order[stop if doing != "parked" else -1]
        law = self.kinds[kind][1].service if doing == "serve" else self._switchover(stop)
        ends, age = self._ending(law, age) if law else (1.0, 0)
        for is_over, share in ((True, ends), (False, 1 - ends)):
            has_left = is_over and doing == "serve"
            left = changed(counts, kind, -1) if has_left else counts
            groups = [pair for pair in self.arrivals(doing == "serve", place) if sum(pair[0] + left) <= self.cap]
            groups.append(((0,) * len(left), 1 - sum(chance for _, chance in groups)))
            for come, chance in groups if share else ():
                now = tuple(map(sum, zip(left, come, strict=True)))
                if not is_over or (doing == "parked" and not any(now)):
                    yield share * chance, left, come, (doing, stop, kind, age, plan), ()
                    continue
                onward = stop if doing != "switch" else (stop + 1) % len(self.order)
                for choice, after, events in self.decided(onward, plan, now, has_left):
                    yield share * chance * choice, left, come, after, (("service_end", place),) * has_left + events

    def _decide(self, stop, plan, counts, has_served=False):
        """At a visit's start or after a service. A plan is the gate's counts, or a level and what is left to do."""
        queue = self.order[stop]
        own = [kind for kind, (i, _) in enumerate(self.kinds) if i == queue]
        if not has_served and not stop and self.model.parks and not any(counts):
            yield 1.0, PARKED, tuple((at, i) for i in self.order for at in ("visit_start", "visit_end"))
            return
        begun = (("visit_start", queue),) * (not has_served)
        for chance, kind, after in self._choices(stop, own, plan, counts, has_served):
            if kind is not None:
                yield chance, ("serve", stop, kind, 0, after), (*begun, ("service_start", queue), ("start", kind))
                continue
            events, at_once = (*begun, ("visit_end", queue)), self._slots(self._switchover(stop)).get(0, 0.0)
            if at_once < 1:
                yield chance * (1 - at_once), ("switch", stop, None, 0, after), events
            # Only a switchover that may take time closes a round of an empty system, so this ends.
            for more, server, later in self.decided((stop + 1) % len(self.order), after, counts) if at_once else ():
                yield chance * at_once * more, server, events + later

    def _choices(self, stop, own, plan, counts, has_served):
        """The chance, the kind that is served next or None, and the plan from then on."""
        discipline = self.model.queues[self.order[stop]].discipline
        length = counts[own[0]]
        match discipline:
            case cp.Exhaustive():
                yield 1.0, next((kind for kind in own if counts[kind]), None), None
            case cp.Gated() | cp.GloballyGated():
                is_local = isinstance(discipline, cp.Gated)
                if not has_served and (is_local or not stop):
                    plan = tuple(n * (kind in own or not is_local) for kind, n in enumerate(counts))
                kind = next((kind for kind in own if plan[kind]), None)
                yield 1.0, kind, changed(plan, kind, -1) if kind is not None else None if is_local else plan
            case cp.BinomialGated(p=p):
                for n, chance in [(plan, 1.0)] if has_served else enumerate(_binomial(length, p)):
                    yield (chance, own[0], n - 1) if n else (chance, None, None)
            case cp.BinomialExhaustive(p=p):
                for level, chance in [(plan, 1.0)] if has_served else enumerate(_binomial(length, 1 - p)):
                    yield (chance, own[0], level) if length > level else (chance, None, None)
            case cp.BernoulliType(p=p):
                found, level = plan or (length, length)
                going_on = p * (length > level)
                if going_on:
                    yield going_on, own[0], plan
                yield (1 - going_on, own[0], (found - 1, length - 1)) if found else (1 - going_on, None, None)


def _binomial(count, p):
    return [math.comb(count, n) * p**n * (1 - p) ** (count - n) for n in range(count + 1)]
