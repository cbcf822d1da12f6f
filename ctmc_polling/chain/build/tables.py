"""A composition flattened into the arrays that the assembly kernel reads."""

import copy
import functools
from typing import NamedTuple

import networkx as nx
import numpy as np

from ctmc_polling.dynamics.events import TANGIBLE, UNSTARTED, EventKind
from ctmc_polling.dynamics.server import Mode, Rule, ServerModes
from ctmc_polling.model.automata.lowering import Test, Update
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.system import Group, ModelRow
from ctmc_polling.results.result import Epoch

EPOCH_STEPS = {
    "visit_start": ("visit_start", "lap_start"),
    "visit_end": ("visit_end", "lap_end"),
    "service_start": ("service_start",),
    "service_end": ("service_end",),
    "visit": ("visit_start", "lap_start", "visit_end", "lap_end"),  # both ends, for the time between them
}


BEGIN = Epoch("begin")  # of a transient law


class Offer(NamedTuple):
    """Customers who come at once, at these `rates` in the tangible modes. A routed one has just left `source`.

    With a number of `senders`, the rates are those while all of them are idle.
    """

    group: Group
    rates: np.ndarray
    source: int = -1
    senders: int | None = None


class RuleTables:
    """Modes are numbered with the tangible ones first, in the order of the server's cycle.

    The modes of an `epoch` come next and get states too, as if each lasted for a mean time of 1. So
    the flow into them is the law at that epoch, and the kernel needs to know nothing of epochs.
    """

    def __init__(self, composition: ServerModes, epoch: Epoch | None) -> None:
        self.composition = composition
        tangible, self.stages = _cycle_order(composition)
        self.tangible_count = len(tangible)
        self.modes = tangible + [mode for mode in composition.rules if epoch and _is_at(composition, mode, epoch)]
        listed = list(self.modes)
        loop_heads = _loop_heads(composition, set(self.modes))
        numbers = {mode: number for number, mode in enumerate(listed)}

        def number_of(mode: Mode) -> int:
            while mode not in numbers:
                only, *others = composition.rules[mode]
                if others or only.test or only.update or mode in loop_heads:
                    numbers[mode] = len(listed)
                    listed.append(mode)
                else:
                    mode = only.target
            return numbers[mode]

        rows = []
        rules = []
        ends = [0]
        sums: dict[tuple[tuple[int | LengthOf, int], ...], int] = {}
        no_test, no_update = Test(0, 0, 0), Update(-1, 0, 0, less=composition.zero)
        for mode in listed:  # grows while it is read
            own = composition.rules[mode]
            for rule in own:
                arrival = (number_of(rule.if_full), rule.queue) if rule.if_full else (-1, -1)
                *sides, terms = rule.test or no_test
                test = *sides, sums.setdefault(terms, len(sums)) if terms else -1
                *update, _, less = rule.update or no_update
                # The tests of a vanishing mode exclude each other, but several rules may share one.
                is_only_way = sum(other.test == rule.test for other in own) == 1 if rule.test else len(own) == 1
                rows.append((number_of(rule.target), *arrival, *test, *update, less, rule.is_each, is_only_way))
                rules.append(rule)
            ends.append(len(rows))
        self.rule_ptr = np.array(ends, np.int64)
        self.rules = np.array(rows, np.int64).reshape(-1, 13)
        self.sums = np.zeros((len(sums), composition.zero + 1), np.int64)  # the coefficient of each register
        for factors, terms in zip(self.sums, sums, strict=True):
            np.add.at(factors, *np.transpose(terms))
        self.weights = np.array([rule.weight for rule in rules], float)
        self.keeps = np.array([rule.update.keep if rule.update else 1.0 for rule in rules], float)
        self.is_loop_head = np.array([mode in loop_heads for mode in listed])
        self._events = np.array([rule.kind for rule in rules], str)
        self._queues = np.array([rule.queue for rule in rules], np.int64)
        self._ranks = np.array([rule.rank for rule in rules], np.int64)
        self._sources = np.repeat(np.arange(len(listed)), np.diff(self.rule_ptr))
        self._bringing: dict[Group, list[int]] = {}
        for number, rule in enumerate(rules):
            if rule.brings:
                self._bringing.setdefault(rule.brings, []).append(number)

    def with_faster_arrivals(self, factors: np.ndarray) -> "RuleTables":
        """The same modes and rules, with a factor on each queue's arrival process. A joint stream has its first's."""
        faster = copy.copy(self)
        is_arrival = self.select(EventKind.ARRIVAL) | self.select(EventKind.ARRIVAL_PHASE)
        faster.weights = np.where(is_arrival, factors[self._queues], 1.0) * self.weights
        for stale in ("offers", "arrival_rates"):
            vars(faster).pop(stale, None)
        return faster

    def select(self, event: EventKind, queue: int | None = None) -> np.ndarray:
        """Whether each rule is such an event, of this queue if one is given."""
        return (self._events == event) & (True if queue is None else self._queues == queue)

    def of_class(self, rank: int | None) -> np.ndarray:
        """Whether each arrival or service is of a customer of this class, if one is given."""
        return (self._ranks == rank) | (rank is None)

    def bringing(self, queue: int) -> np.ndarray:
        """Whether each rule may bring somebody to this queue from outside or from another queue."""
        chosen = np.zeros(len(self.rules), bool)
        for group, numbers in self._bringing.items():
            chosen[numbers] = queue in dict(group)
        for source, targets in enumerate(self.composition.model.routing):
            if source != queue and queue in dict(targets):
                chosen |= self.select(EventKind.SERVICE, source)
        return chosen

    @functools.cached_property
    def offers(self) -> list[Offer]:
        found = []
        for group, numbers in self._bringing.items():
            senders = self.composition.model.queues[group[0][0]].sources
            rates = np.bincount(self._sources[numbers], self.weights[numbers], self.tangible_count)
            found.append(Offer(group, rates * (senders or 1), senders=senders))
        for source, targets in enumerate(self.composition.model.routing):
            found += [Offer(((queue, 1),), chance * self.service_rates[:, source], source) for queue, chance in targets]
        return found

    @functools.cached_property
    def arrival_rates(self) -> np.ndarray:
        """[m, i]: the rate at which customers come to queue i in tangible mode m, whether or not they find room.

        For finite sources it is the highest, at an empty queue.
        """
        rates = np.zeros((self.tangible_count, self.composition.size))
        for offer in self.offers:
            for queue, count in offer.group:
                rates[:, queue] += count * offer.rates
        return rates

    @functools.cached_property
    def service_rates(self) -> np.ndarray:
        """[m, i]: the rate of queue i's service completions in tangible mode m. A batch counts once."""
        chosen = self.select(EventKind.SERVICE)
        rates = np.zeros((self.tangible_count, self.composition.size))
        np.add.at(rates, (self._sources[chosen], self._queues[chosen]), self.weights[chosen])
        return rates

    def doing(self, *steps: str) -> np.ndarray:
        """doing[m, i]: whether tangible mode m is one of these steps at queue i."""
        places = [mode.queue if mode.step in steps else -1 for mode in self.modes[: self.tangible_count]]
        return np.equal.outer(places, np.arange(self.composition.size))

    @functools.cached_property
    def begun(self) -> np.ndarray:
        """[m, r]: whether a customer of the model's row r is part-way through service in mode m."""
        started = np.array([mode.started for mode in self.modes])

        def column(row: ModelRow) -> np.ndarray:
            phases = started[:, row.queue]
            ranks = self.composition.sites[row.queue].class_of[phases]
            return (phases != UNSTARTED) & ((ranks == row.rank) | (row.rank is None))

        return np.column_stack(list(map(column, self.composition.model.rows)))

    @functools.cached_property
    def serving(self) -> np.ndarray:
        """[m, r]: whether that service is going on in tangible mode m."""
        owners = [row.queue for row in self.composition.model.rows]
        return np.ascontiguousarray(self.begun[: self.tangible_count] & self.doing("serve")[:, owners])


@functools.lru_cache(maxsize=32)
def tabulate(composition: ServerModes, epoch: Epoch | None = None) -> RuleTables:
    return RuleTables(composition, epoch)


def _is_at(composition: ServerModes, mode: Mode, epoch: Epoch) -> bool:
    if epoch == BEGIN:
        return mode == composition.start
    return mode.step in EPOCH_STEPS[epoch.at] and mode.queue == epoch.queue


def _targets(rule: Rule) -> list[Mode]:
    return [rule.target, rule.if_full] if rule.if_full else [rule.target]


@functools.lru_cache(maxsize=16)
def _cycle_order(composition: ServerModes) -> tuple[list[Mode], np.ndarray]:
    """The tangible modes round the cycle, and their stages: modes share one if they loop within a stop."""
    modes = list(composition.rules)
    numbers = {mode: number for number, mode in enumerate(modes)}
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(modes)))
    for number, mode in enumerate(modes):
        if mode.step not in ("route", "lap_end"):
            graph.add_edges_from((number, numbers[to]) for rule in composition.rules[mode] for to in _targets(rule))
    loops = nx.condensation(graph)
    members = nx.get_node_attributes(loops, "members")
    # No tie is left to networkx, since saved solutions depend on this order.
    order = nx.lexicographical_topological_sort(
        loops, key=lambda loop: (modes[min(members[loop])].stop, min(members[loop]))
    )
    groups = [[modes[m] for m in sorted(members[loop]) if modes[m].step in TANGIBLE] for loop in order]
    groups = [group for group in groups if group]
    return [mode for group in groups for mode in group], np.repeat(np.arange(len(groups)), list(map(len, groups)))


def _loop_heads(composition: ServerModes, with_states: set[Mode]) -> set[Mode]:
    """Modes that cut every loop which takes no time. Automata have none, so each passes along the route."""
    vanishing = [mode for mode in composition.rules if mode not in with_states]
    numbers = {mode: number for number, mode in enumerate(vanishing)}
    graph = nx.DiGraph(
        (numbers[mode], numbers[rule.target])
        for mode in vanishing
        for rule in composition.rules[mode]
        if rule.target in numbers
    )
    looping = [vanishing[m] for loop in nx.strongly_connected_components(graph) if len(loop) > 1 for m in loop]
    branches = any(len(stop.followers) > 1 for stop in composition.stops)
    return {mode for mode in looping if mode.step in ("approach", "lap_start") and (branches or mode.stop == 0)}
