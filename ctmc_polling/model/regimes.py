"""Where a model's dynamics can change with the queue lengths, and whether that can trap it far from empty."""

import collections
import dataclasses
import functools
import itertools
import math

import networkx as nx
import numpy as np

from ctmc_polling.errors import UnstableError
from ctmc_polling.model import disciplines as d
from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import LENGTH, ZERO
from ctmc_polling.model.automata.lowering import Program, Test
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import check_stability, loses
from ctmc_polling.model.system import Model

QueueVariable = tuple[int, int]  # a queue, and its length or one of its counters

# A thinned count is above its threshold nearly always once its mean is this many standard deviations above.
THINNING_MARGIN = 3
LARGEST_LEVEL = 10**9
# Arrivals in one service, beyond which batches can follow each other some e⁵ times before the queue is found empty.
MOST_PER_BATCH = 5.0
MOST_CORNERS = 100_000  # at which the planes of sums meet; so many take about a second


@functools.lru_cache(maxsize=16)
def has_one_regime(model: Model) -> bool:
    """Whether a formula proves that the model drifts towards empty from every state, even if it loses nobody."""
    try:
        balance = check_stability(dataclasses.replace(model, queues=list(map(_unbounded, model.queues))))
    except UnstableError:
        return False
    return balance.proven and not any(map(_may_hold_the_server, model.queues, balance.arrival_rates, balance.limits))


def has_one_cycle(model: Model) -> bool:
    """Whether the mean cycle has one value at which it can settle, be the model stable or not.

    That is so if each visit's length is a concave function of the cycle before it: it serves what came, up to a limit.
    """

    def is_concave(queue: Queue) -> bool:
        discipline = queue.discipline.plain()
        is_limited = isinstance(discipline, d.KLimited | d.Bernoulli | d.TimeLimited | d.DeficitRoundRobin)
        is_linear = isinstance(discipline, d.Exhaustive | d.Gated) and not loses(queue)
        return (is_limited or is_linear) and queue.service_batch == 1 and not isinstance(queue.arrivals, ByPosition)

    # A server that stays pays for no cycle while the system keeps emptying, and for all once it does not.
    is_steady = model.idle == "cycle" and not (model.route.is_dynamic or any(model.routing))
    return is_steady and all(map(is_concave, model.queues))


def _unbounded(queue: Queue) -> Queue:
    """With room and patience for all, and with sources that never run out."""
    if queue.sources:
        queue = dataclasses.replace(queue, arrivals=None, arrival_rate=queue.arrival_process.mean_rate(True, 0))
    return dataclasses.replace(queue, capacity=None, patience=None)


def _may_hold_the_server(queue: Queue, rate: float, limit: float) -> bool:
    """Whether it is stable by its batches, and yet so seldom empty that a visit is a regime of its own."""
    is_endless = limit == math.inf and not queue.program().gate
    return queue.service_batch > 1 and is_endless and rate * queue.service.moment(1) > MOST_PER_BATCH


def threshold_levels(model: Model) -> np.ndarray:
    """For each queue, a length beyond every threshold that a user's discipline can see; 0 if there is none.

    A guard sees a length directly, or through any chain of counters that are set from it or compared with it.
    A level is at most the queue's capacity. Built-in disciplines never serve a longer queue worse, and add none.
    """
    ties = nx.MultiGraph()
    for queue, each in enumerate(model.queues):
        if isinstance(each.discipline, Automaton):
            _add_ties(ties, model, queue)
    for node, corner in _corners(model, _reaches(ties)).items():
        ties.add_node(node, is_watched=True, corner=corner)
    levels = np.zeros(len(model.queues), np.int64)
    for (queue, variable), reach in _reaches(ties).items():
        if variable == LENGTH:
            levels[queue] = min(math.ceil(reach) + 1, model.queues[queue].room or LARGEST_LEVEL)
    return levels


def _reaches(ties: nx.MultiGraph) -> dict[QueueVariable, float]:
    """The last threshold of each variable that has any, or that a guard reads by its queue's name."""
    reaches: dict[QueueVariable, float] = {}
    for members in nx.connected_components(ties):
        tied = ties.subgraph(members)
        # Differences add up along a chain of comparisons, and a counter may be stepped many times.
        reach = max(value for key in ("constant", "corner") for _, value in tied.nodes(data=key, default=0))
        reach += sum(shift for _, _, shift in tied.edges(data="shift"))
        keep = math.prod(keep for _, _, keep in tied.edges(data="keep", default=1.0))
        if keep < 1:
            reach = (reach + THINNING_MARGIN * math.sqrt(reach + 1)) / max(keep, 1 / LARGEST_LEVEL)
        if reach or any(watched for _, watched in tied.nodes(data="is_watched")):
            reaches |= dict.fromkeys(members, reach)
    return reaches


def _corners(model: Model, reaches: dict[QueueVariable, float]) -> dict[QueueVariable, float]:
    """For each variable of a sum, how far out the planes of the guards meet each other or an axis.

    Each set of states in which all guards agree has such a corner. Two planes that are nearly parallel meet far beyond
    their constants. At a corner, the variables that are not solved for are anywhere up to their own thresholds.
    """
    variables, planes = _planes(model)
    if not variables:
        return {}
    factors, constants = planes[:, :-1], planes[:, -1]
    others = np.array([max(reaches.get(variable, 0), 1) for variable in variables])
    rooms = np.array([model.queues[q].room or math.inf if own == LENGTH else math.inf for q, own in variables])
    corners = np.zeros(len(variables))
    for count in range(1, min(factors.shape) + 1):
        if count > 1 and math.prod(math.comb(size, count) for size in factors.shape) > MOST_CORNERS:
            break
        choices = (itertools.combinations(range(size), count) for size in factors.shape)
        meeting, solved = np.array(list(itertools.product(*choices))).transpose(1, 0, 2)
        matrices = factors[meeting[:, :, None], solved[:, None, :]]
        is_point = np.abs(np.linalg.det(matrices)) > 0.5  # it is a whole number
        meeting, solved, inverses = meeting[is_point], solved[is_point], np.linalg.pinv(matrices[is_point])
        pulls = -(inverses @ factors[meeting]) * others
        np.put_along_axis(pulls, solved[:, None, :], 0.0, axis=2)
        pulls = np.concatenate([pulls, inverses], axis=2)  # a guard fails from 1 above its constant
        points = np.einsum("pij,pj->pi", inverses, constants[meeting])
        low, high = (np.round(points + side(pulls, 0).sum(axis=2), 6) for side in (np.minimum, np.maximum))
        is_possible = ((high >= 0) & (low <= rooms[solved])).all(axis=1)
        np.maximum.at(corners, solved[is_possible], high[is_possible])
    return dict(zip(variables, corners.tolist(), strict=True))


def _planes(model: Model) -> tuple[list[QueueVariable], np.ndarray]:
    """The variables of all sums. For each guard among those there is a row of its coefficients and its constant."""
    guards = []
    for queue, program in enumerate(model.programs):
        for test in _guards(program):
            factors: dict[QueueVariable, int] = collections.Counter()
            for side, factor in test.terms or ((test.left, 1), (test.right, -1)):
                if side != ZERO:
                    factors[_variable(model, queue, side)] += factor
            guards.append((factors, test))
    variables = sorted({variable for factors, test in guards if test.terms for variable in factors})
    rows = {
        (*(factors[variable] for variable in variables), test.most)
        for factors, test in guards
        if test.terms or (len(factors) == 2 and factors.keys() <= {*variables})
    }
    return variables, np.array(sorted(rows), float)


def _variable(model: Model, queue: int, side: int | LengthOf) -> QueueVariable:
    return (model.position(side.queue), LENGTH) if isinstance(side, LengthOf) else (queue, side)


def _guards(program: Program) -> set[Test]:
    """A test and its negation stand side by side, and have the same threshold."""
    return {edge.test if edge.test.most >= 0 else edge.test.negated for edge in program.edges if edge.test}


def _add_ties(ties: nx.MultiGraph, model: Model, queue: int) -> None:
    """An edge joins two variables that a guard compares or an update copies, with the `shift` between them.

    A node's `constant` is the largest that it is compared with or set to.
    """

    def variable(side: int | LengthOf) -> QueueVariable:
        if isinstance(side, LengthOf):
            ties.add_node(_variable(model, queue, side), is_watched=True)
        return _variable(model, queue, side)

    def tie(one: int | LengthOf, other: int | LengthOf, shift: int, keep: float = 1.0) -> None:
        if ZERO not in (one, other):
            ties.add_edge(variable(one), variable(other), shift=shift, keep=keep)
            return
        ties.add_node(node := variable(other if one == ZERO else one))
        is_beyond_capacity = node[1] == LENGTH and shift >= (model.queues[node[0]].room or math.inf)
        ties.nodes[node]["constant"] = max(ties.nodes[node].get("constant", 0), 0 if is_beyond_capacity else shift)

    edges = model.programs[queue].edges
    for test in _guards(model.programs[queue]):
        if not test.terms:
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
