"""Laws of time as tables, and random draws from them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ctmc_polling.model import distributions
from ctmc_polling.model.levy import processes
from ctmc_polling.runtime import kernel

Array = np.ndarray

EXPONENTIAL, GAMMA, UNIFORM, LOMAX, GAMMA_JUMP, PHASED = range(6)
# A gamma process's jumps below this share of its scale are replaced by their mean. That loses 5e-9 of its variance.
SMALLEST_JUMP = 1e-4


def cumulative(rows: Sequence[np.ndarray], extras: Sequence[float]) -> np.ndarray:
    """Rows of weights as cumulative probabilities that end in exactly 1, with one more figure in the last column."""
    table = np.ones((len(rows), max(map(len, rows), default=0) + 1))
    for row, weights, extra in zip(table, rows, extras, strict=True):
        last = np.flatnonzero(weights).max(initial=0)
        row[:last], row[-1] = np.cumsum(weights[:last]) / (weights.sum() or 1), extra
    return table


class LawTable:
    """Gives each law a number, which is its row: a kind and two parameters."""

    def __init__(self) -> None:
        self._rows: dict[tuple[float, float, float], int] = {}
        self._first_phase: dict[distributions.Law, int] = {}
        self._phases: list[np.ndarray] = []
        self._stays: list[float] = []

    def number(self, law: distributions.Law | processes.GammaProcess | None) -> int:
        return -1 if law is None else self._rows.setdefault(self._row(law), len(self._rows))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(list(self._rows), float), cumulative(self._phases, self._stays)

    def _row(self, law: distributions.Law | processes.GammaProcess) -> tuple[float, float, float]:
        match law:
            case distributions.Exponential(mean=mean):
                return EXPONENTIAL, mean, 0
            case distributions.Erlang(stages=shape, mean=mean) | distributions.Gamma(shape=shape, mean=mean):
                return GAMMA, shape, mean / shape
            case distributions.Deterministic(value=value):
                return UNIFORM, value, value
            case distributions.Uniform(low=low, high=high):
                return UNIFORM, low, high
            case distributions.Lomax(shape=shape, scale=scale):
                return LOMAX, shape, scale
            case processes.GammaProcess(scale=scale):
                return GAMMA_JUMP, scale, SMALLEST_JUMP
        initial, moves, exits = law.phases()
        if law not in self._first_phase:
            self._first_phase[law], ways = len(self._phases), np.column_stack([moves, exits])
            self._phases += [initial, *ways]
            self._stays += [0.0, *(1 / ways.sum(axis=1))]
        return PHASED, self._first_phase[law], len(initial)


@kernel(inner=True, borrows=True)
def pick(chances: Array, row: int, random: Generator) -> int:
    target = random.random()
    column = 0
    while chances[row, column] <= target:
        column += 1
    return column


@kernel(inner=True, borrows=True)
def draw(laws: Array, phases: Array, law: int, random: Generator) -> float:
    kind = laws[law, 0]
    first = laws[law, 1]
    second = laws[law, 2]
    if kind == EXPONENTIAL:
        return first * random.standard_exponential()
    if kind == GAMMA:
        return second * random.standard_gamma(first)
    if kind == UNIFORM:
        return first + (second - first) * random.random() if second > first else first
    if kind == LOMAX:
        return second * math.expm1(random.standard_exponential() / first)
    if kind == GAMMA_JUMP:  # the density exp(−x)/x, by thinning 1/x below 1 and exp(−x) above
        if random.random() * (math.exp(-1) - math.log(second)) < math.exp(-1):
            size = 1 + random.standard_exponential()
            return first * size if random.random() * size < 1 else 0.0
        size = second ** random.random()
        return first * size if random.standard_exponential() > size else 0.0
    start = int(first)
    time = 0.0
    phase = pick(phases, start, random)
    while phase < second:
        time += phases[start + 1 + phase, -1] * random.standard_exponential()
        phase = pick(phases, start + 1 + phase, random)
    return time
