"""A model as the arrays that the event loop reads, and the state that it starts from."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.model import distributions
from ctmc_polling.model.arrivals import ByPosition, Map, Renewal
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.model.automata.lowering import AWAY, MOST_COUNTERS, Program
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.queues import ORDERS
from ctmc_polling.model.server_routes import Random
from ctmc_polling.model.system import Group, Model
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.drawing import LawTable, cumulative

FIRST_ROOM = 64  # spare places in each queue's pool, which doubles when it is full
GATES = {None: k.NO_GATE, "visit": k.VISIT_GATE, "cycle": k.CYCLE_GATE}


def _counter_register(size: int, queue: int, counter: int) -> int:
    return size + 1 + MOST_COUNTERS * queue + counter - FIRST_COUNTER


def lasting_counters(model: Model) -> list[int]:
    """The registers of the counters that count on from visit to visit, or through idle times.

    They can remember for longer than any queue does.
    """
    registers = []
    for i, (queue, program) in enumerate(zip(model.queues, model.programs, strict=True)):
        if isinstance(queue.discipline, Automaton):
            updates = [edge.update for edge in program.edges if edge.update]
            counting = {update.target for update in updates if update.source >= FIRST_COUNTER}
            lasting = {counter for node in program.nodes if node.activity in ("away", "wait") for counter in node.live}
            registers += [_counter_register(len(model.queues), i, counter) for counter in sorted(counting & lasting)]
    return registers


def _nodes(
    model: Model, queue: int, program: Program, first: int, known: LawTable
) -> Iterator[tuple[list[int], float]]:
    size = len(model.queues)

    def register(side: int | LengthOf) -> int:
        if isinstance(side, LengthOf):
            return model.position(side.queue)
        return {LENGTH: queue, ZERO: size}.get(side, _counter_register(size, queue, side))

    def place(index: int | None) -> int:
        return -1 if index is None else first + _past_empty_steps(program, index)

    for node in program.nodes:
        targets = [*(place(edge.target) for edge in node.edges), -1, -1, -1][:3]
        operands = [0, 0, 0]
        real = 1.0
        edge = node.edges[0] if node.activity == "instant" else None
        if edge is None:
            operation = {"serve": k.SERVE, "wait": k.WAIT}.get(node.activity, k.LEAVE)
            targets = [place(node.after("service")), place(node.after("timer")), place(node.after("arrival"))]
        elif edge.test:
            operation = k.TEST
            operands = [register(edge.test.left), register(edge.test.right), edge.test.most]
        elif update := edge.update:
            operation, real = k.UPDATE, update.keep
            operands = [register(update.target), register(update.source), update.offset]
        elif edge.timer:
            operation = k.TIMER
            operands = [0, 0, known.number(edge.timer)]
        else:
            operation, real = k.COIN, edge.chance
        yield [operation, *targets, *operands], real


def _past_empty_steps(program: Program, index: int) -> int:
    for _ in program.nodes:
        node = program.nodes[index]
        if node.activity != "instant" or len(node.edges) > 1 or node.edges[0].update or node.edges[0].timer:
            break
        index = node.edges[0].target
    return index


def rules_of(model: Model) -> k.CustomerRules:
    known = LawTable()
    size = len(model.queues)
    queues, nodes = [], []  # type: ignore[var-annotated]
    switches = [np.zeros(1)]
    for i, (queue, program) in enumerate(zip(model.queues, model.programs, strict=True)):
        first = len(nodes)
        first_phase = 0
        nodes += _nodes(model, i, program, first, known)
        entry, priming = (
            first + _past_empty_steps(program, program.nodes[AWAY].after(event) or AWAY) for event in ("visit", "cycle")
        )
        if isinstance(queue.arrivals, Map):
            first_phase = len(switches)
            switches += list(np.stack(queue.arrivals.matrices(True, 0), axis=-1).reshape(len(queue.arrivals.d0), -1))
        all_tie = queue.order == "sjf" and isinstance(queue.service, distributions.Deterministic)
        columns = {
            k.ENTRY: entry,
            k.SWITCHOVER: known.number(queue.switchover),
            k.GATE: GATES[queue.discipline.automaton().gate],
            k.PRIMING: priming,
            k.SERVICE: known.number(queue.service),
            k.ORDER: k.ROS if all_tie else ORDERS.index(queue.order),
            k.CAPACITY: queue.capacity or -1,
            k.PHASES: first_phase,
            k.SET_UP: known.number(queue.setup),
            k.PATIENCE: known.number(queue.patience),
            k.RENEWAL: known.number(queue.arrivals.interarrival if isinstance(queue.arrivals, Renewal) else None),
            k.AHEAD: -1 if program.ahead is None else _counter_register(size, i, program.ahead),
        }
        queues.append([columns[column] for column in range(len(columns))])
    ways = list(np.array(model.route.matrix)) if isinstance(model.route, Random) else []
    changeovers = _changeovers(model, known, len(nodes))
    return k.CustomerRules(
        *known.arrays(),
        np.array(queues),
        np.array([stop.queue for stop in model.stops]),
        cumulative(ways, [1.0] * len(ways)),
        np.array([row for row, _ in nodes]),
        np.array([real for _, real in nodes]),
        *_poisson_groups(model),
        _routing(model),
        np.array([stop.challengers for stop in model.stops], np.int64),
        changeovers,
        cumulative(switches, [row.sum() for row in switches]),
        int(model.largest_batches.max()),
        model.parks,
        model.idle == "stay",
        model.route.compares,
        any(queue.patience or isinstance(queue.arrivals, Renewal) for queue in model.queues),
    )


def _poisson_groups(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each size of a batch is a Poisson stream of its own."""
    places = range(2 * len(model.queues))
    rates: dict[Group, np.ndarray] = {((i, 1),): np.zeros(len(places)) for i in range(len(model.queues))}
    for i, queue in enumerate(model.queues):
        if not isinstance(process := queue.arrival_process, Map | Renewal):
            seen = places if isinstance(process, ByPosition) else [0]
            own = np.array([process.matrices(place % 2 == 0, place // 2)[1].item() for place in seen])
            rates |= {((i, size),): chance * own * np.ones(len(places)) for size, chance in process.batches().items()}
    for rate, group in model.joint_groups:
        rates[group] = rates.get(group, np.zeros(len(places))) + rate
    table = np.column_stack(list(rates.values())).cumsum(axis=1)
    return np.ascontiguousarray(table), np.cumsum([0, *map(len, rates)]), np.concatenate(list(rates))


def _routing(model: Model) -> np.ndarray:
    """Leaving comes first."""
    rows = np.zeros((len(model.queues) * any(model.routing), 1 + len(model.queues)))
    for row, targets in zip(rows, model.routing, strict=False):
        row[[1 + queue for queue, _ in targets]] = [chance for _, chance in targets]
        row[0] = max(1 - row.sum(), 0.0)
    return cumulative(list(rows), [1.0] * len(rows))


def _changeovers(model: Model, known: LawTable, first_row: int) -> np.ndarray:
    size = len(model.queues) * model.chooses_first
    table = np.full((size, size, 2), -1, np.int64)
    for row, queue in zip(table, model.queues, strict=False):
        row[:, k.LAW] = known.number(queue.switchover)
    for number, each in enumerate(model.used_changeovers, first_row):
        table[model.position(each.source), model.position(each.target)] = known.number(each.time), number
    return table


class Start(NamedTuple):
    """How a replication of a model with customers begins."""

    lengths: np.ndarray | int = 0
    forced_coin: int = -1  # the node of a coin whose first toss falls on its rarer side


def first_nodes(model: Model) -> np.ndarray:
    """Where each queue's automaton begins in the table of nodes, and where the last one ends."""
    return np.cumsum([0, *(len(program.nodes) for program in model.programs)])


def first_state(model: Model, start: Start, random: np.random.Generator) -> k.CustomerState:
    """Those who are there from the start need the mean service time."""
    size = len(model.queues)
    lines = np.zeros((size, 5), np.int64)
    for line, queue in zip(lines, model.queues, strict=True):
        if isinstance(queue.arrivals, Map):
            line[k.PHASE] = random.choice(len(queue.arrivals.d0), p=queue.arrivals.phase_shares())
    clocks = np.array([0, math.inf, random.standard_exponential(), 0])
    registers = np.zeros(size * (1 + MOST_COUNTERS) + 1, np.int64)
    registers[:size] = lines[:, k.POOLED] = lines[:, k.ADMITTED] = start.lengths
    current = np.zeros((size, k.CURRENT_COLUMNS))
    current[:, k.LIMIT :] = math.inf
    pool = np.zeros((size, registers.max() + model.largest_batches.max() + FIRST_ROOM, 4))
    for i, queue in enumerate(model.queues):
        if isinstance(queue.arrivals, Renewal):
            current[i, k.NEXT_ARRIVAL] = random.random() * queue.arrivals.interarrival.moment(1)
        if count := registers[i]:
            work = queue.service.moment(1)
            pool[i, :count] = work if queue.order in ("ps", "sjf") else 0.0, 0.0, work, math.inf
            if queue.patience:
                pool[i, :count, k.DEADLINE] = random.exponential(queue.patience.moment(1), count)
            current[i, [k.WORK, k.SOONEST]] = count * work, pool[i, :count, k.DEADLINE].min()
    return k.CustomerState(np.array([k.APPROACH, 0, 0, start.forced_coin, 0]), clocks, registers, lines, current, pool)
