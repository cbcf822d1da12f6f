"""Where a model's dynamics can change with the queue lengths, and whether that can trap it far from empty."""

import dataclasses
import functools
import math

import networkx as nx
import numpy as np

from ctmc_polling.errors import UnstableError
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import LENGTH, ZERO
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model

QueueVariable = tuple[int, int]  # a queue, and its length or one of its counters

# A thinned count is above its threshold nearly always once its mean is this many standard deviations above.
THINNING_MARGIN = 3
LARGEST_LEVEL = 10**9


@functools.lru_cache(maxsize=16)
def has_one_regime(model: Model) -> bool:
    """Whether a formula proves that the model drifts towards empty from every state, even if it loses nobody."""
    unbounded = [dataclasses.replace(queue, capacity=None, patience=None) for queue in model.queues]
    try:
        return check_stability(dataclasses.replace(model, queues=unbounded)).proven
    except UnstableError:
        return False


def threshold_levels(model: Model) -> np.ndarray:
    """For each queue, a length beyond every threshold that a user's discipline can see; 0 if there is none.

    A guard sees a length directly, or through any chain of counters that are set from it or compared with it.
    A level is at most the queue's capacity. Built-in disciplines never serve a longer queue worse, and add none.
    """
    ties = nx.MultiGraph()
    for queue, each in enumerate(model.queues):
        if isinstance(each.discipline, Automaton):
            _add_ties(ties, model, queue)
    levels = np.zeros(len(model.queues), np.int64)
    for members in nx.connected_components(ties):
        tied = ties.subgraph(members)
        # Differences add up along a chain of comparisons, and a counter may be stepped many times.
        reach = max(constant for _, constant in tied.nodes(data="constant", default=0))
        reach += sum(shift for _, _, shift in tied.edges(data="shift"))
        keep = math.prod(keep for _, _, keep in tied.edges(data="keep", default=1.0))
        if keep < 1:
            reach = (reach + THINNING_MARGIN * math.sqrt(reach + 1)) / max(keep, 1 / LARGEST_LEVEL)
        is_watched = any(watched for _, watched in tied.nodes(data="is_watched"))
        for queue, variable in members:
            if variable == LENGTH and (reach or is_watched):
                levels[queue] = min(math.ceil(reach) + 1, model.queues[queue].room or LARGEST_LEVEL)
    return levels


def _add_ties(ties: nx.MultiGraph, model: Model, queue: int) -> None:
    """An edge joins two variables that a guard compares or an update copies, with the `shift` between them.

    A node's `constant` is the largest that it is compared with or set to.
    """

    def variable(side: int | LengthOf) -> QueueVariable:
        if not isinstance(side, LengthOf):
            return queue, side
        ties.add_node(watched := (model.position(side.queue), LENGTH), is_watched=True)
        return watched

    def tie(one: int | LengthOf, other: int | LengthOf, shift: int, keep: float = 1.0) -> None:
        if ZERO not in (one, other):
            ties.add_edge(variable(one), variable(other), shift=shift, keep=keep)
            return
        ties.add_node(node := variable(other if one == ZERO else one))
        is_beyond_capacity = node[1] == LENGTH and shift >= (model.queues[node[0]].room or math.inf)
        ties.nodes[node]["constant"] = max(ties.nodes[node].get("constant", 0), 0 if is_beyond_capacity else shift)

    edges = model.programs[queue].edges
    # A test and its negation stand side by side, and have the same threshold.
    tests = {edge.test for edge in edges if edge.test and edge.test.most >= 0}
    tests |= {
        test._replace(left=test.right, right=test.left, most=-test.most - 1)
        for edge in edges
        if (test := edge.test) and test.most < 0
    }
    for test in tests:
        tie(test.left, test.right, test.most)

    updates = [edge.update for edge in edges if edge.update and edge.update.target != LENGTH]
    for update in updates:
        if update.target != update.source:
            tie(update.target, update.source, abs(update.offset), update.keep or 1.0)
    # A counter that is stepped in a loop moves as often as another counter can count.
    constants = dict(ties.nodes(data="constant", default=0))
    for update in updates:
        if update.target == update.source:
            own = queue, update.target
            counters = [node for node in constants if node[0] == queue and node not in (own, (queue, LENGTH))]
            steps = max((constants[node] + 1 for node in counters if constants[node]), default=0)
            tie(update.target, update.target, abs(update.offset) * steps, (update.keep or 1.0) ** max(steps, 1))
