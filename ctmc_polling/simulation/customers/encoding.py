"""A model as the arrays that the event loop reads, and the state that it starts from."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.model import distributions
from ctmc_polling.model.arrivals import ByPosition, FiniteSource, Map, PerSlot, Renewal
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.model.automata.lowering import AWAY, MOST_COUNTERS, Program
from ctmc_polling.model.automata.parser import LengthOf
from ctmc_polling.model.queues import ORDERS, Queue
from ctmc_polling.model.server_routes import Random
from ctmc_polling.model.system import Group, Model
from ctmc_polling.simulation.customers import centring, shortcuts
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.drawing import LawTable, cumulative

FIRST_ROOM = 64  # spare places in each queue's pool, which doubles when it is full
GATES = {None: k.NO_GATE, "visit": k.VISIT_GATE, "cycle": k.CYCLE_GATE}
BUDGETS = {"lost": k.LOST_BUDGET, "carried": k.CARRIED_BUDGET}
ENDLESS_BATCH = 2**62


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
            registers += [_counter_register(len(model.rows), i, counter) for counter in sorted(counting & lasting)]
    return registers


def lines_of(model: Model) -> list[range]:
    """For each queue, the rows in which its customers wait."""
    firsts = np.cumsum([len(model.queues), *(len(queue.classes) for queue in model.queues)]).tolist()
    return [
        range(firsts[i], firsts[i + 1]) if len(queue.classes) > 1 else range(i, i + 1)
        for i, queue in enumerate(model.queues)
    ]


def _nodes(
    model: Model, queue: int, first: int, known: LawTable, terms: list[tuple[int, int]]
) -> Iterator[tuple[list[int], float]]:
    """Those of a queue's automaton. It adds its laws to the `known` ones, and its sums to the `terms`."""
    size, program = len(model.rows), model.programs[queue]
    budget = max((edge.timer.longest for edge in program.edges if edge.timer and program.budget), default=0.0)

    def register(side: int | LengthOf) -> int:
        if isinstance(side, LengthOf):
            return model.position(side.queue)
        return {LENGTH: queue, ZERO: size}.get(side, _counter_register(size, queue, side))

    def place(index: int | None) -> int:
        return -1 if index is None else first + _past_empty_steps(program, index)

    for node in program.nodes:
        targets = [*(place(edge.target) for edge in node.edges), -1, -1, -1][:3]
        operands = [0, 0, 0]
        real, bound = 1.0, k.UNBOUND
        edge = node.edges[0] if node.activity == "instant" else None
        if edge is None:
            operation = {"serve": k.SERVE, "wait": k.WAIT}.get(node.activity, k.LEAVE)
            ending = node.after("service" if operation == k.SERVE else "gap")
            targets = [place(ending), place(node.after("timer")), place(node.after("arrival"))]
            operands[0] = register(
                program.ahead if program.ahead is not None and program.ahead in node.live else LENGTH
            )
            if operation == k.SERVE and program.budget:
                real, bound = known.ticks(budget), BUDGETS[program.budget]
            elif node.after("gap") is not None:
                bound = k.GAP
        elif edge.test and edge.test.terms:
            operation = k.SUM
            operands = [len(terms), len(terms) + len(edge.test.terms), edge.test.most]
            terms += [(register(variable), factor) for variable, factor in edge.test.terms]
        elif edge.test:
            operation = k.TEST
            operands = [register(edge.test.left), register(edge.test.right), edge.test.most]
        elif update := edge.update:
            operation, real = k.UPDATE, update.keep
            operands = [register(update.target), register(update.source), update.offset]
        elif edge.timer:
            operation = k.TIMER
            operands = [0, 0, known.number(edge.timer)]
        elif edge.restarts_gap:
            operation = k.RESTART_GAP
        else:
            operation, real = k.COIN, edge.chance
        yield [operation, *targets, *operands, bound], real


def _past_empty_steps(program: Program, index: int) -> int:
    for _ in program.nodes:
        node = program.nodes[index]
        if node.activity != "instant" or len(node.edges) > 1:
            break
        if (edge := node.edges[0]).update or edge.timer or edge.restarts_gap:
            break
        index = edge.target
    return index


def _arrival_columns(queue: Queue, known: LawTable, switches: list[np.ndarray]) -> dict[int, int]:
    """Of the streams that are not Poisson. It adds their phases to the `switches`."""
    first_phase, tick = len(switches), queue.slot or 1.0
    match queue.arrivals:
        case Map(d0=d0):
            switches += list(tick * np.stack(queue.arrivals.matrices(True, 0), axis=-1).reshape(len(d0), -1))
            return {k.PHASES: first_phase}
        case FiniteSource(sources=sources, rate=rate):
            switches.append(np.array([0.0, tick * rate]))
            return {k.PHASES: first_phase, k.SOURCES: sources}
        case Renewal(interarrival=law):
            return {k.RENEWAL: known.number(law)}
        case PerSlot() if chance := _chance_per_slot(queue):
            return {
                k.RENEWAL: known.number_of_trials(chance),
                k.SIZES: known.number_of_counts(queue.arrivals.batches()),
            }
    return {}


def _chance_per_slot(queue: Queue) -> float:
    """That per-slot arrivals bring anybody."""
    return min(math.fsum(queue.arrivals.probabilities[1:]), 1.0) if isinstance(queue.arrivals, PerSlot) else 0.0


def _service_columns(queue: Queue, service: distributions.Law, known: LawTable) -> dict[int, int]:
    all_tie = queue.order == "sjf" and isinstance(service, distributions.Deterministic)
    return {k.SERVICE: known.number(service), k.ORDER: k.ROS if all_tie else ORDERS.index(queue.order)}


def rules_of(model: Model) -> k.CustomerRules:
    known = LawTable(model.slot)
    size = len(model.rows)
    queues, classes, nodes, terms = [], [], [], []  # type: ignore[var-annotated]
    switches, passed = [np.zeros(1)], shortcuts.passed_queues(model)
    for i, (queue, program, lines) in enumerate(zip(model.queues, model.programs, lines_of(model), strict=True)):
        first = len(nodes)
        nodes += _nodes(model, i, first, known, terms)
        entry, priming = (
            first + _past_empty_steps(program, program.nodes[AWAY].after(event) or AWAY) for event in ("visit", "cycle")
        )
        columns = {
            k.ENTRY: entry,
            k.SWITCHOVER: known.number(queue.switchover),
            k.GATE: GATES[program.gate],
            k.PRIMING: priming,
            k.CAPACITY: queue.capacity or -1,
            k.SET_UP: known.number(queue.setup),
            k.PATIENCE: known.number(queue.patience),
            k.AHEAD: -1 if program.ahead is None else _counter_register(size, i, program.ahead),
            k.OWNER: i,
            k.IS_PASSED: passed[i],
            k.FIRST_LINE: lines.start,
            k.END_LINE: lines.stop,
            k.BATCH: int(min(queue.service_batch, ENDLESS_BATCH)),
            **{k.PHASES: 0, k.SOURCES: 0, k.RENEWAL: -1, k.SIZES: -1} | _arrival_columns(queue, known, switches),
        }
        queues.append(columns | _service_columns(queue, queue.services[0], known))
        columns |= {k.PRIMING: first + AWAY, k.FIRST_LINE: 0, k.END_LINE: 0}  # a class has no automaton, and no classes
        classes += [columns | _service_columns(queue, each.service, known) for each in queue.classes]
    gaps = np.array([program.gap for program in model.programs], float)
    ways = list(np.array(model.route.matrix)) if isinstance(model.route, Random) else []
    changeovers = _changeovers(model, known, len(nodes))
    groups, rates = _poisson_groups(model)
    return k.CustomerRules(
        *known.arrays(),
        np.array([[row[column] for column in range(len(row))] for row in queues + classes]),
        np.array([stop.queue for stop in model.stops]),
        cumulative(ways, [1.0] * len(ways)),
        np.array([row for row, _ in nodes]),
        np.array([real for _, real in nodes]),
        known.ticks(gaps if gaps.any() else gaps[:0]),
        np.array(terms, np.int64).reshape(-1, 2),
        rates.cumsum(axis=1),
        np.cumsum([0, *map(len, groups)]),
        np.concatenate(groups),
        _routing(model),
        np.array([stop.challengers for stop in model.stops], np.int64),
        changeovers,
        cumulative(switches, [row.sum() for row in switches]),
        np.ones(len(model.queues)),
        int(model.largest_batches.max()),
        model.parks,
        model.idle == "stay",
        model.route.compares,
        any(queue.patience or isinstance(queue.arrivals, Renewal | PerSlot) for queue in model.queues),
        any(queue.sources for queue in model.queues),
        bool(model.slot),
        any(passed),
        *shortcuts.lap_of(model, passed),
        **centring.tables(model, rates, groups, switches, [row[k.PHASES] for row in queues]),
    )


def _poisson_groups(model: Model) -> tuple[list[Group], np.ndarray]:
    """With their rates at each place. Each size of a batch is a Poisson stream of its own."""
    places = range(2 * len(model.queues))
    rates: dict[Group, np.ndarray] = {((i, 1),): np.zeros(len(places)) for i in range(len(model.rows))}
    for i, (queue, lines) in enumerate(zip(model.queues, lines_of(model), strict=True)):
        if queue.classes:
            for line, each in zip(lines, queue.classes, strict=True):
                rates[((line, 1),)] += each.arrival_rate
        elif not isinstance(process := queue.arrival_process, Map | Renewal | PerSlot | FiniteSource):
            seen = places if isinstance(process, ByPosition) else [0]
            own = np.array([process.matrices(place % 2 == 0, place // 2)[1].item() for place in seen])
            rates |= {((i, size),): chance * own * np.ones(len(places)) for size, chance in process.batches().items()}
    for rate, group in model.joint_groups:
        rates[group] = rates.get(group, np.zeros(len(places))) + rate
    return list(rates), (model.slot or 1.0) * np.column_stack(list(rates.values()))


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
    """Those who are there from the start need the mean service time, and have a class as arrivals do."""
    size, ticks = len(model.rows), LawTable(model.slot).ticks
    has_batches = any(queue.service_batch > 1 for queue in model.queues)
    lines = np.zeros((size * (1 + has_batches), k.LINE_COLUMNS), np.int64)
    for i, queue in enumerate(model.queues):
        if isinstance(queue.arrivals, Map):
            lines[i, k.PHASE] = random.choice(len(queue.arrivals.d0), p=queue.arrivals.phase_shares())
    clocks = np.array([0, math.inf, random.standard_exponential(), 0])
    registers = np.zeros(size + 1 + len(model.queues) * MOST_COUNTERS, np.int64)
    registers[: len(model.queues)] = start.lengths
    current = np.zeros((size, k.CURRENT_COLUMNS))
    current[:, [k.LIMIT, k.SOONEST, k.NEXT_ARRIVAL, k.JOINED]] = math.inf, math.inf, math.inf, -math.inf
    pool = np.zeros((len(lines), registers.max() + model.largest_batches.max() + FIRST_ROOM, 4))
    for i, (queue, own) in enumerate(zip(model.queues, lines_of(model), strict=True)):
        current[i, k.NEXT_ARRIVAL] = _first_arrival(queue, random)
        if len(own) > 1 and registers[i]:
            rates = np.array([each.arrival_rate for each in queue.classes])
            registers[own] = random.multinomial(
                registers[i], rates / rates.sum() if rates.any() else np.eye(len(own))[0]
            )
        for line, service in zip(own, queue.services, strict=True):
            if count := registers[line]:
                lines[line, [k.POOLED, k.ADMITTED]] = count
                work = ticks(service.moment(1))
                pool[line, :count] = work if queue.order in ("ps", "sjf") else 0.0, 0.0, work, math.inf
                if queue.patience:
                    pool[line, :count, k.DEADLINE] = ticks(random.exponential(queue.patience.moment(1), count))
                current[i, k.WORK] += count * work
                current[line, k.SOONEST] = pool[line, :count, k.DEADLINE].min()
    server = np.array([k.APPROACH, 0, 0, start.forced_coin, 0, k.NOBODY])
    tick = float(model.slot or 1)
    return k.CustomerState(server, clocks, registers, lines, current, pool, tick, np.zeros(1), np.zeros(1))


def _first_arrival(queue: Queue, random: np.random.Generator) -> float:
    """Of a stream that has a deadline and no rate."""
    if isinstance(queue.arrivals, Renewal):
        time = random.random() * queue.arrivals.interarrival.moment(1)
        return time // queue.slot + 1 if queue.slot else time
    chance = _chance_per_slot(queue)
    return random.geometric(chance) if chance else math.inf
