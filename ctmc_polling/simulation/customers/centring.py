"""What each of the event loop's sums is expected to be, and the controls that are left when that is taken off."""

import enum
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.model.arrivals import Map
from ctmc_polling.model.phases import long_run_shares
from ctmc_polling.model.server_routes import Random
from ctmc_polling.model.system import Model, as_vector
from ctmc_polling.simulation import records
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.customers import martingales as m
from ctmc_polling.simulation.drawing import LOMAX

# A control of degree d grows as x^d with one long time x. It needs a third moment, with one power to spare.
MOMENTS_NEEDED = 3
MOST_LEAD = 10.0  # visits; a route with more lingers in a part of the queues, and a run may miss such a spell
MOST_LOAD = 0.95  # for the lengths of visits in the server's way, which need only be rough


class Drawn(enum.IntEnum):
    """What a control sums: work and overheads, squares of work, or a row's own arrivals or services and timers."""

    WORK, SQUARES, COUNT, OWN_TIME = range(4)


class Controls(NamedTuple):
    """Those that have three moments, and what is known of each."""

    sums: np.ndarray  # [replication, batch, row, control]
    degrees: np.ndarray
    drawn: np.ndarray
    variances: np.ndarray  # [what was drawn, row]: of its plain sum over the whole stage
    rules: k.CustomerRules


def tables(
    model: Model, rates: np.ndarray, groups: list[Any], switches: list[np.ndarray], firsts: Any
) -> dict[str, Any]:
    """The fields of the rules that the sums need, in ticks.

    `rates` are those of the Poisson `groups` at each place, and `firsts` is each queue's first row of `switches`.
    """
    size, count = len(model.rows), len(model.queues)
    inflows = np.zeros((size, 4))
    inflows[:, k.WORTH] = [model.service_of(row).moment(1) / (model.slot or 1) for row in range(size)]
    if any(model.routing):
        moves = np.array([as_vector(targets, count) for targets in model.routing])
        later = moves @ np.linalg.solve(np.eye(count) - moves, inflows[:count, k.WORTH])
        inflows[:, k.LATER] = later[[row.queue for row in model.rows]]
        inflows[:, k.WORTH] += inflows[:, k.LATER]

    squares, is_steady = np.zeros(len(groups)), (rates == rates[0]).all(axis=0)
    for index in np.flatnonzero(is_steady):
        squares[index] = sum(inflows[line, k.WORTH] * many for line, many in groups[index]) ** 2
        for line, many in groups[index]:
            inflows[list({line, model.rows[line].queue}), k.RATE] += rates[0, index] * many
    square_rate = rates[0] @ squares
    work_rate = rates[0] @ np.sqrt(squares)

    jumps = np.zeros((len(switches), max(map(len, switches)), 2))
    for i, (queue, first) in enumerate(zip(model.queues, firsts, strict=True)):
        if isinstance(queue.arrivals, Map):
            changes = np.array(switches[first:][: len(queue.arrivals.d0)])
            rate, counts = _levelled(changes, np.arange(changes.shape[1]) % 2)
            square, squared = _levelled(changes, (counts * inflows[i, k.WORTH]) ** 2)
            jumps[first : first + len(changes), : changes.shape[1]] = np.stack([counts, squared], axis=-1)
            inflows[i, k.RATE] += rate
            work_rate, square_rate = work_rate + rate * inflows[i, k.WORTH], square_rate + square

    leads = np.zeros((0, size))
    if isinstance(model.route, Random):
        moves = np.array([as_vector(stop.onward, count) for stop in model.stops])
        inflows[:count, k.SHARE] = shares = long_run_shares(moves)
        leads = np.pad(_deviations(moves - np.eye(count), shares, moves), [(0, 0), (0, size - count)])
        leads = leads if np.abs(leads).max() <= MOST_LEAD else leads[:0]
    return {
        "inflows": inflows,
        "group_squares": squares,
        "jumps": jumps,
        "ways": _ways(model, inflows[:count, k.RATE] * inflows[:count, k.WORTH]),
        "leads": leads,
        "work_rate": float(work_rate),
        "square_rate": float(square_rate),
    }


def _deviations(generator: np.ndarray, shares: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """From each state, the reward still to come beyond the long-run rate. It solves Poisson's equation."""
    return np.linalg.solve(np.abs(generator).max(initial=1e-300) * shares - generator, rewards - shares @ rewards)


def _levelled(changes: np.ndarray, rewards: np.ndarray) -> tuple[float, np.ndarray]:
    """The long-run rate of the rewards of a Markovian stream's events, and jumps that have it in every phase."""
    moves = changes.reshape(len(changes), -1, 2).sum(axis=2)
    generator = moves - np.diag(moves.sum(axis=1))
    shares, rates = long_run_shares(generator), (changes * rewards).sum(axis=1)
    ahead = _deviations(generator, shares, rates)
    return float(shares @ rates), rewards + np.repeat(ahead, 2) - ahead[:, None]


def first_work(model: Model, rules: k.CustomerRules, state: k.CustomerState) -> float:
    """V holds the work in the queues, what their customers will need later, and what the phases will bring."""
    count = len(model.queues)
    work = state.current[:count, k.WORK].sum() + state.registers[:count] @ rules.inflows[:count, k.LATER]
    for i, queue in enumerate(model.queues):
        if isinstance(queue.arrivals, Map):  # a jump without an arrival is the difference of two phases
            to_phases = rules.jumps[rules.queues[i, k.PHASES] + state.lines[i, k.PHASE], ::2, 0]
            work -= rules.inflows[i, k.WORTH] * to_phases[: len(queue.arrivals.d0)] @ queue.arrivals.phase_shares()
    return float(work)


def _ways(model: Model, loads: np.ndarray) -> np.ndarray:
    """From each visit and each switchover, about what share of a cycle it takes until a queue serves one who comes."""
    queues = np.array([stop.queue for stop in model.stops])
    ways = np.ones((len(queues), 2, len(loads)))
    if not (isinstance(model.route, Random) or model.route.is_dynamic):
        walks = np.array([model.mean_switchover(stop) for stop in model.stops])
        loads = loads * min(MOST_LOAD / loads.sum(initial=1e-300), 1) / np.bincount(queues)
        lengths = np.column_stack([loads[queues], (1 - loads[queues].sum()) * walks / (walks.sum() or 1)])
        starts, now = np.full(len(loads), np.inf), 0.0
        for stop in [*reversed(range(len(queues)))] * 2:
            for part in (1, 0):
                now -= lengths[stop, part]
                ways[stop, part] = starts - now - lengths[stop, part] / 2
            starts[queues[stop]] = now
    for stop, queue in enumerate(queues):
        ways[stop, 0, queue] *= model.programs[queue].gate is not None
    return ways.reshape(-1, len(loads))


def centred(rules: k.CustomerRules, totals: np.ndarray, *kept: np.ndarray) -> Controls | None:
    """The arrays are the record's, for each replication and batch."""
    own, shared = np.moveaxis(kept[0], -1, 0), np.moveaxis(kept[1], -1, 0)[..., None]
    by_way = np.moveaxis((kept[2].swapaxes(-1, -2) @ rules.ways)[..., rules.queues[:, k.OWNER]], -2, 0)
    rates, times = rules.inflows[:, k.RATE], shared[[m.TIME, m.TIME_V, m.TIME_VV]]
    work, work_v, work_vv = shared[[m.WORK, m.WORK_V, m.WORK_VV]] - rules.work_rate * times
    squares = shared[m.SQUARES] - rules.square_rate * times[0]
    count, count_v = own[[m.COUNT, m.COUNT_V]] - rates * times[:2]
    count_y, count_yv = own[[m.COUNT_Y, m.COUNT_YV]] - rates * by_way
    ages = totals[:, :, records.AREA] - totals[:, :, records.SOJOURNING]  # their growth, by Little's law
    by_kind = {
        (1, Drawn.WORK): [work, *shared[[m.OVERHEAD, m.CHANCE]], own[m.ROUTE], *own[m.GROWN_L : m.GROWN_LL]],
        (2, Drawn.WORK): [
            work_v,
            shared[m.OVERHEAD_V],
            *(own[column] for column in (m.WORK_L, m.WORK_ROOT, m.OVERHEAD_L, m.CHANCE_L, m.ROUTE_L)),
            *own[m.GROWN_LL : m.GROWN_YVV],
            ages,
        ],
        (3, Drawn.WORK): [work_vv, *own[m.GROWN_YVV :]],
        (2, Drawn.SQUARES): [squares],
        (3, Drawn.SQUARES): [own[m.SQUARES_L]],
        (1, Drawn.COUNT): [count, count_y],
        (2, Drawn.COUNT): [count_v, count_yv, own[m.COUNT_L], own[m.COUNT_ROOT]],
        (1, Drawn.OWN_TIME): [own[m.SIZE], own[m.OWN_CHANCE]],
        (2, Drawn.OWN_TIME): [own[m.SIZE_L], own[m.OWN_CHANCE_V], own[m.OWN_CHANCE_L]],
    }
    shape = rules.laws[rules.laws[:, 0] == LOMAX, 1].min(initial=np.inf)
    usable = [(sums, *kind) for kind, each in by_kind.items() for sums in each if MOMENTS_NEEDED * kind[0] + 1 < shape]
    if not usable:
        return None
    columns, degrees, drawn = zip(*usable, strict=True)
    plain = np.broadcast_arrays(work + shared[m.OVERHEAD], squares, count, own[m.SIZE] + own[m.OWN_CHANCE])
    with np.errstate(invalid="ignore", over="ignore"):
        variances = np.var(plain, axis=(1, 2)) * work.size
    return Controls(np.stack(np.broadcast_arrays(*columns), -1), np.array(degrees), np.array(drawn), variances, rules)
