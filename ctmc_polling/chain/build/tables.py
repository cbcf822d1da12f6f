"""A composition flattened into the arrays that the assembly kernel reads."""

import functools

import networkx as nx
import numpy as np

from ctmc_polling.dynamics.events import TANGIBLE, EventKind
from ctmc_polling.dynamics.server import Composition, Mode, Rule
from ctmc_polling.results.result import Epoch

EPOCH_STEPS = {
    "visit_start": ("visit_start", "lap_start"),
    "visit_end": ("visit_end", "lap_end"),
    "service_start": ("service_start",),
    "service_end": ("service_end",),
}


BEGIN = Epoch("begin")  # of a transient law


class Tables:
    """Modes are numbered with the tangible ones first, in the order of the server's cycle.

    The modes of an `epoch` come next and get states too, as if each lasted for a mean time of 1. So
    the flow into them is the law at that epoch, and the kernel needs to know nothing of epochs.
    """

    def __init__(self, composition: Composition, epoch: Epoch | None) -> None:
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
        for mode in listed:  # grows while it is read
            for rule in composition.rules[mode]:
                arrival = (number_of(rule.if_full), rule.queue) if rule.if_full else (-1, -1)
                test = rule.test or (0, 0, 0)
                update = (rule.update or (-1, 0, 0))[:3]
                rows.append((number_of(rule.target), *arrival, *test, *update))
                rules.append(rule)
            ends.append(len(rows))
        self.rule_ptr = np.array(ends, np.int64)
        self.rules = np.array(rows, np.int64).reshape(-1, 9)
        self.weights = np.array([rule.weight for rule in rules], float)
        self.keeps = np.array([rule.update.keep if rule.update else 1.0 for rule in rules], float)
        self.is_loop_head = np.array([mode in loop_heads for mode in listed])
        self._events = np.array([rule.kind for rule in rules], str)
        self._queues = np.array([rule.queue for rule in rules], np.int64)

    def select(self, event: EventKind, queue: int | None = None) -> np.ndarray:
        """Whether each rule is such an event, of this queue if one is given."""
        return (self._events == event) & (True if queue is None else self._queues == queue)

    def mode_rates(self, event: EventKind) -> np.ndarray:
        """rates[m, i]: the rate of queue i's arrivals, or of its service completions, in tangible mode m."""
        chosen = self.select(event)
        sources = np.repeat(np.arange(len(self.rule_ptr) - 1), np.diff(self.rule_ptr))
        rates = np.zeros((self.tangible_count, self.composition.size))
        np.add.at(rates, (sources[chosen], self._queues[chosen]), self.weights[chosen])
        return rates

    def doing(self, *steps: str) -> np.ndarray:
        """doing[m, i]: whether tangible mode m is one of these steps at queue i."""
        places = [mode.queue if mode.step in steps else -1 for mode in self.modes[: self.tangible_count]]
        return np.equal.outer(places, np.arange(self.composition.size))


@functools.lru_cache(maxsize=32)
def tabulate(composition: Composition, epoch: Epoch | None = None) -> Tables:
    return Tables(composition, epoch)


def _is_at(composition: Composition, mode: Mode, epoch: Epoch) -> bool:
    if epoch == BEGIN:
        return mode == composition.start
    return mode.step in EPOCH_STEPS[epoch.at] and mode.queue == epoch.queue


def _targets(rule: Rule) -> list[Mode]:
    return [rule.target, rule.if_full] if rule.if_full else [rule.target]


@functools.lru_cache(maxsize=16)
def _cycle_order(composition: Composition) -> tuple[list[Mode], np.ndarray]:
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


def _loop_heads(composition: Composition, with_states: set[Mode]) -> set[Mode]:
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
    branches = any(len(stop.onward) > 1 for stop in composition.stops)
    return {mode for mode in looping if mode.step in ("approach", "lap_start") and (branches or mode.stop == 0)}
