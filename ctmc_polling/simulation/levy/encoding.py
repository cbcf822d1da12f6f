"""A Lévy model as the arrays that its event loop reads, and the state that it starts from."""

import math

import numpy as np

from ctmc_polling.model import disciplines
from ctmc_polling.model.levy import processes, system
from ctmc_polling.model.system import Model
from ctmc_polling.simulation.drawing import SMALLEST_JUMP, LawTable
from ctmc_polling.simulation.levy import event_loop as k


def finest_amount(model: Model | system.LevyModel) -> float:
    """The least amount of work that the missing small jumps leave undistorted."""
    sources = model.inputs if isinstance(model, system.LevyModel) else ()
    scales = [s.process.scale * max(s.weights) for s in sources if isinstance(s.process, processes.GammaProcess)]
    return 10 * SMALLEST_JUMP * max(scales, default=0.0)


def _operations(discipline: object) -> list[tuple[int, float]]:
    """They replace the top of the stack, an amount found, by what the discipline leaves of it."""
    match discipline:
        case disciplines.Exhaustive():
            return [(k.EMPTY, 0)]
        case system.PExhaustive(remaining=remaining):
            return [(k.SPLIT, 1 - remaining), (k.EMPTY, 0), (k.ADD, 0)]
        case system.Mixture(fraction=fraction, first=first, second=second):
            return [(k.SPLIT, fraction), *_operations(first), (k.SWAP, 0), *_operations(second), (k.ADD, 0)]
        case system.Composition(first=first, second=second):
            return _operations(first) + _operations(second)
    return [(k.ONCE, 0)]


def rules_of(model: system.LevyModel) -> k.LevyRules:
    known = LawTable()
    parts = []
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
        queues.append(
            [len(operations), known.number(queue.switchover), isinstance(queue.discipline, disciplines.GloballyGated)]
        )
        operations += [*_operations(queue.discipline), (k.LEAVE, 0)]
    drifts, rates, jumps = np.array(parts).T
    weights = np.array([source.weights for source in model.inputs])
    running = np.stack([model.running[True], model.running[False]], axis=-1).reshape(len(parts), -1).T
    return k.LevyRules(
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


def first_state(model: system.LevyModel, random: np.random.Generator) -> k.LevyState:
    clocks = np.array([0, 0, random.standard_exponential(), 0])
    depth = max(len(_operations(queue.discipline)) for queue in model.queues)
    work, gated, visited, stayed = np.zeros((4, len(model.queues)))
    return k.LevyState(np.array([k.APPROACH, 0, 0, 0]), clocks, work, gated, visited, stayed, np.zeros(depth))
