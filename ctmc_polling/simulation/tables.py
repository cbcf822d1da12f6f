"""A model as the arrays that the event loops read, and the states that they start from."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.model import disciplines, laws, levy, processes
from ctmc_polling.model.arrivals import Map
from ctmc_polling.model.automaton import Automaton, program_of
from ctmc_polling.model.expressions import LengthOf
from ctmc_polling.model.program import AWAY, MOST_COUNTERS, Program
from ctmc_polling.model.proof import takes_time_when_empty
from ctmc_polling.model.routes import Random
from ctmc_polling.model.system import ORDERS, Model
from ctmc_polling.model.zones import FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.simulation import kernels as k

# A gamma process's jumps below this share of its scale are replaced by their mean. That loses 5e-9 of its variance.
SMALLEST_JUMP = 1e-4
FIRST_ROOM = 64  # spare places in each queue's pool, which doubles when it is full


def finest_amount(model: Model | levy.LevyModel) -> float:
    """The least amount of work that the missing small jumps leave undistorted."""
    sources = model.inputs if isinstance(model, levy.LevyModel) else ()
    scales = [s.process.scale * max(s.weights) for s in sources if isinstance(s.process, processes.GammaProcess)]
    return 10 * SMALLEST_JUMP * max(scales, default=0.0)


def _cumulative(rows: Sequence[np.ndarray], extras: Sequence[float]) -> np.ndarray:
    """Rows of weights as cumulative probabilities that end in exactly 1, with one more figure in the last column."""
    table = np.ones((len(rows), max(map(len, rows), default=0) + 1))
    for row, weights, extra in zip(table, rows, extras, strict=True):
        last = np.flatnonzero(weights).max(initial=0)
        row[:last], row[-1] = np.cumsum(weights[:last]) / (weights.sum() or 1), extra
    return table


class _Laws:
    def __init__(self) -> None:
        self._rows: dict[tuple[float, float, float], int] = {}
        self._first_phase: dict[laws.Law, int] = {}
        self._phases: list[np.ndarray] = []
        self._stays: list[float] = []

    def number(self, law: laws.Law | processes.GammaProcess | None) -> int:
        return -1 if law is None else self._rows.setdefault(self._row(law), len(self._rows))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(list(self._rows), float), _cumulative(self._phases, self._stays)

    def _row(self, law: laws.Law | processes.GammaProcess) -> tuple[float, float, float]:
        match law:
            case laws.Exponential(mean=mean):
                return k.EXPONENTIAL, mean, 0
            case laws.Erlang(stages=shape, mean=mean) | laws.Gamma(shape=shape, mean=mean):
                return k.GAMMA, shape, mean / shape
            case laws.Deterministic(value=value):
                return k.UNIFORM, value, value
            case laws.Uniform(low=low, high=high):
                return k.UNIFORM, low, high
            case laws.Lomax(shape=shape, scale=scale):
                return k.LOMAX, shape, scale
            case processes.GammaProcess(scale=scale):
                return k.GAMMA_JUMP, scale, SMALLEST_JUMP
        initial, moves, exits = law._phases()
        if law not in self._first_phase:
            self._first_phase[law], ways = len(self._phases), np.column_stack([moves, exits])
            self._phases += [initial, *ways]
            self._stays += [0.0, *(1 / ways.sum(axis=1))]
        return k.PHASED, self._first_phase[law], len(initial)


class CustomerRules(NamedTuple):
    laws: np.ndarray
    phases: np.ndarray
    queues: np.ndarray
    stops: np.ndarray
    onward: np.ndarray  # the chances of each next stop; empty if they come in turn
    nodes: np.ndarray  # the disciplines' automata
    reals: np.ndarray  # each node's probability
    poisson: np.ndarray  # cumulative rates, for each visit and then its switchover
    switches: np.ndarray  # for each arrival phase: each next phase without and with an arrival, and the total rate
    parks: bool


def _counter_register(size: int, queue: int, counter: int) -> int:
    return size + 1 + MOST_COUNTERS * queue + counter - FIRST_COUNTER


def lasting_counters(model: Model | levy.LevyModel) -> list[int]:
    """The registers of the counters that count on from visit to visit, or through idle times.

    They can remember for longer than any queue does.
    """
    registers = []
    for i, queue in enumerate(model.queues):
        if isinstance(queue.discipline, Automaton):
            program = program_of(queue.discipline)
            updates = [edge.update for edge in program.edges if edge.update]
            counting = {update.target for update in updates if update.source >= FIRST_COUNTER}
            lasting = {counter for node in program.nodes if node.activity in ("away", "wait") for counter in node.live}
            registers += [_counter_register(len(model.queues), i, counter) for counter in sorted(counting & lasting)]
    return registers


def _nodes(model: Model, queue: int, program: Program, first: int, known: _Laws) -> Iterator[tuple[list[int], float]]:
    size = len(model.queues)

    def register(side: int | LengthOf) -> int:
        if isinstance(side, LengthOf):
            return model._position(side.queue)
        return {LENGTH: queue, ZERO: size}.get(side, _counter_register(size, queue, side))

    def place(index: int | None) -> int:
        return -1 if index is None else first + _past_empty_steps(program, index)

    for node in program.nodes:
        targets, operands, real = [*(place(edge.target) for edge in node.edges), -1, -1, -1][:3], [0, 0, 0], 1.0
        edge = node.edges[0] if node.activity == "instant" else None
        if edge is None:
            operation = {"serve": k.SERVE, "wait": k.WAIT}.get(node.activity, k.LEAVE)
            targets = [place(node.after("service")), place(node.after("timer")), place(node.after("arrival"))]
        elif edge.test:
            operation, operands = k.TEST, [register(edge.test.left), register(edge.test.right), edge.test.most]
        elif update := edge.update:
            operation, real = k.UPDATE, update.keep
            operands = [register(update.target), register(update.source), update.offset]
        elif edge.timer:
            operation, operands = k.TIMER, [0, 0, known.number(edge.timer)]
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


def _gate(discipline: Any) -> int:
    if isinstance(discipline, disciplines.GloballyGated):
        return k.GLOBAL_GATE
    return k.LOCAL_GATE if isinstance(discipline, disciplines.Discipline) and discipline._has_gate() else k.NO_GATE


def customer_rules(model: Model) -> CustomerRules:
    known, size = _Laws(), len(model.queues)
    queues, nodes = [], []  # type: ignore[var-annotated]
    poisson, switches = np.zeros((2 * size, size)), [np.zeros(1)]
    for i, queue in enumerate(model.queues):
        program, first, first_phase = program_of(queue.discipline), len(nodes), 0
        nodes += _nodes(model, i, program, first, known)
        entry, priming = (
            first + _past_empty_steps(program, program.nodes[AWAY].after(event) or AWAY) for event in ("visit", "cycle")
        )
        if isinstance(queue.arrivals, Map):
            first_phase = len(switches)
            switches += list(np.stack(queue.arrivals._rates(True, 0), axis=-1).reshape(len(queue.arrivals.d0), -1))
        elif queue.arrivals:
            poisson[:, i] = [queue.arrivals._mean_rate(place % 2 == 0, place // 2) for place in range(2 * size)]
        else:
            poisson[:, i] = queue.arrival_rate
        all_tie = queue.order == "sjf" and isinstance(queue.service, laws.Deterministic)
        order, capacity = k.ROS if all_tie else ORDERS.index(queue.order), queue.capacity or -1
        switchover, service = known.number(queue.switchover), known.number(queue.service)
        queues.append([entry, switchover, _gate(queue.discipline), priming, service, order, capacity, first_phase])
    ways = list(np.array(model.route.matrix)) if isinstance(model.route, Random) else []
    return CustomerRules(
        *known.arrays(),
        np.array(queues),
        np.array([stop.queue for stop in model._stops]),
        _cumulative(ways, [1.0] * len(ways)),
        np.array([row for row, _ in nodes]),
        np.array([real for _, real in nodes]),
        poisson.cumsum(axis=1),
        _cumulative(switches, [row.sum() for row in switches]),
        not any(queue.switchover or takes_time_when_empty(program_of(queue.discipline)) for queue in model.queues),
    )


class Start(NamedTuple):
    """How a replication of a model with customers begins."""

    lengths: np.ndarray | int = 0
    forced_coin: int = -1  # the node of a coin whose first toss falls on its rarer side


def first_nodes(model: Model) -> np.ndarray:
    """Where each queue's automaton begins in the table of nodes, and where the last one ends."""
    return np.cumsum([0, *(len(program_of(queue.discipline).nodes) for queue in model.queues)])


def first_customers(model: Model, start: Start, random: np.random.Generator) -> list[np.ndarray]:
    """The state of `run_customers`. Those who are there from the start need the mean service time."""
    size = len(model.queues)
    lines = np.zeros((size, 5), np.int64)
    for line, queue in zip(lines, model.queues, strict=True):
        if isinstance(queue.arrivals, Map):
            line[k.PHASE] = random.choice(len(queue.arrivals.d0), p=queue.arrivals._phase_shares())
    clocks = np.array([0, math.inf, random.standard_exponential(), 0])
    registers = np.zeros(size * (1 + MOST_COUNTERS) + 1, np.int64)
    registers[:size] = lines[:, k.POOLED] = lines[:, k.ADMITTED] = start.lengths
    current = np.zeros((size, 7))
    pool = np.zeros((size, registers.max() + FIRST_ROOM, 3))
    for i in np.flatnonzero(registers):
        work = model.queues[i].service._moment(1)
        key = work if model.queues[i].order in ("ps", "sjf") else 0.0
        pool[i, : registers[i]] = key, 0.0, work
        current[i, k.WORK] = registers[i] * work
    return [np.array([k.APPROACH, 0, 0, start.forced_coin]), clocks, registers, lines, current, pool]


class WorkRules(NamedTuple):
    laws: np.ndarray
    phases: np.ndarray
    queues: np.ndarray
    operations: np.ndarray
    shares: np.ndarray
    variances: np.ndarray
    drifts: np.ndarray  # into each queue, for each visit and then its switchover
    rates: np.ndarray  # cumulative rates of the inputs' jumps, for the same places
    jumps: np.ndarray
    weights: np.ndarray


def _operations(discipline: Any) -> list[tuple[int, float]]:
    """They replace the top of the stack, an amount found, by what the discipline leaves of it."""
    match discipline:
        case disciplines.Exhaustive():
            return [(k.EMPTY, 0)]
        case levy.PExhaustive(remaining=remaining):
            return [(k.SPLIT, 1 - remaining), (k.EMPTY, 0), (k.ADD, 0)]
        case levy.Mixture(fraction=fraction, first=first, second=second):
            return [(k.SPLIT, fraction), *_operations(first), (k.SWAP, 0), *_operations(second), (k.ADD, 0)]
        case levy.Composition(first=first, second=second):
            return _operations(first) + _operations(second)
    return [(k.ONCE, 0)]


def work_rules(model: levy.LevyModel) -> WorkRules:
    known, parts = _Laws(), []
    for source in model.inputs:
        match source.process:
            case processes.Drift(rate=rate):
                parts.append((rate, 0.0, -1))
            case processes.CompoundPoisson(rate=rate, jump=jump):
                parts.append((0.0, rate, known.number(jump)))
            case processes.GammaProcess(shape=shape, scale=scale):
                proposals = shape * (math.exp(-1) - math.log(SMALLEST_JUMP))
                parts.append((-shape * scale * math.expm1(-SMALLEST_JUMP), proposals, known.number(source.process)))
    queues, operations = [], []  # type: ignore[var-annotated]
    for queue in model.queues:
        queues.append([len(operations), known.number(queue.switchover), _gate(queue.discipline)])
        operations += [*_operations(queue.discipline), (k.LEAVE, 0)]
    (drifts, rates, jumps), weights = np.array(parts).T, np.array([source.weights for source in model.inputs])
    running = np.stack([model._running[True], model._running[False]], axis=-1).reshape(len(parts), -1).T
    return WorkRules(
        *known.arrays(),
        np.array(queues),
        np.array([operation for operation, _ in operations]),
        np.array([share for _, share in operations], float),
        np.array([queue.server_variance for queue in model.queues]),
        np.ascontiguousarray(running * drifts @ weights),
        np.ascontiguousarray((running * rates).cumsum(axis=1)),
        jumps.astype(np.int64),
        weights,
    )


def no_work(model: levy.LevyModel, random: np.random.Generator) -> list[np.ndarray]:
    clocks = np.array([0, 0, random.standard_exponential(), 0])
    depth = max(len(_operations(queue.discipline)) for queue in model.queues)
    return [np.array([k.APPROACH, 0, 0, 0]), clocks, *np.zeros((3, len(model.queues))), np.zeros(depth)]
