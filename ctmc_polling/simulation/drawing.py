"""Laws of time as tables, and random draws from them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from ctmc_polling.model import distributions
from ctmc_polling.model.distributions import measured
from ctmc_polling.model.levy import processes
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

EXPONENTIAL, GAMMA, UNIFORM, LOMAX, GAMMA_JUMP, LOGNORMAL, WEIBULL, ATOMS, GEOMETRIC, PHASED = range(10)
MEAN, SQUARE = 3, 4  # the columns of a law's first two moments
# A gamma process's jumps below this share of its scale are replaced by their mean. That loses 5e-9 of its variance.
SMALLEST_JUMP = 1e-4
BITS = 53  # of a uniform number
DRAWS_PER_BINOMIAL = 8  # that take as long


def cumulative(rows: Sequence[np.ndarray], extras: Sequence[float]) -> np.ndarray:
    """Rows of weights as cumulative probabilities that end in exactly 1, with one more figure in the last column."""
    table = np.ones((len(rows), max(map(len, rows), default=0) + 1))
    for row, weights, extra in zip(table, rows, extras, strict=True):
        last = np.flatnonzero(weights).max(initial=0)
        row[:last], row[-1] = np.cumsum(weights[:last]) / (weights.sum() or 1), extra
    return table


def _trials(chance: float) -> tuple[float, float, float]:
    """An exponential time with this mean, rounded up."""
    return GEOMETRIC, -1 / math.log1p(-chance) if chance < 1 else 0.0, 0


class LawTable:
    """Gives each law a number, which is its row: a kind, two parameters and two moments.

    The rows before that of a law with atoms hold no kind, a value and a cumulative probability each. With a `slot`,
    the times that are drawn are whole numbers of slots.
    """

    def __init__(self, slot: float | None = None) -> None:
        self._slot = slot
        self._numbers: dict[object, int] = {}
        self._rows: list[np.ndarray] = []
        self._count = 0
        self._phases: list[np.ndarray] = []
        self._stays: list[float] = []

    def number(self, law: distributions.Law | processes.GammaProcess | None) -> int:
        """−1 stands for no time at all."""
        if law and law not in self._numbers:
            mean, square = (0.0, 0.0) if isinstance(law, processes.GammaProcess) else map(law.moment, (1, 2))
            tick = self._slot or 1
            self._numbers[law] = self._numbered(*self._row(law), mean / tick, square / tick**2)
        return self._numbers[law] if law else -1

    def number_of_counts(self, chances: dict[int, float]) -> int:
        counts, weights = np.transpose(list(chances.items()))
        return self._numbered(*self._atoms(counts, weights), weights @ counts, weights @ counts**2)

    def number_of_trials(self, chance: float) -> int:
        """Up to the first success."""
        return self._numbered(*_trials(chance), 1 / chance, (2 - chance) / chance**2)

    def ticks(self, times: Any) -> Any:
        return np.round(times / self._slot) if self._slot else times

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.vstack(self._rows), cumulative(self._phases, self._stays)

    def _add(self, rows: np.ndarray) -> None:
        self._rows.append(rows)
        self._count += len(rows)

    def _numbered(self, *row: float) -> int:
        self._add(np.array([row], float))
        return self._count - 1

    def _atoms(self, values: np.ndarray, chances: np.ndarray) -> tuple[float, float, float]:
        self._add(np.column_stack([np.full(len(values), -1), values, np.cumsum(chances), values, values**2]))
        return ATOMS, self._count - len(values), self._count - 1

    def _row(self, law: distributions.Law | processes.GammaProcess) -> tuple[float, float, float]:
        match law:
            case distributions.Exponential(mean=mean):
                return EXPONENTIAL, mean, 0
            case distributions.Erlang(stages=shape, mean=mean) | distributions.Gamma(shape=shape, mean=mean):
                return GAMMA, shape, mean / shape
            case distributions.Deterministic(value=value):
                return UNIFORM, self.ticks(value), self.ticks(value)
            case distributions.Geometric():
                return _trials(law.chance)
            case distributions.Uniform(low=low, high=high):
                return UNIFORM, self.ticks(low), self.ticks(high)
            case distributions.Lomax(shape=shape, scale=scale):
                return LOMAX, shape, scale
            case processes.GammaProcess(scale=scale):
                return GAMMA_JUMP, scale, SMALLEST_JUMP
            case measured.Lognormal():
                return LOGNORMAL, *law.logarithm
            case measured.Weibull(shape=shape):
                return WEIBULL, shape, law.scale
            case measured.Atomic():
                values, chances = law.atoms()
                return self._atoms(self.ticks(values), chances)
        initial, moves, exits = law.phases()
        first, ways = len(self._phases), np.column_stack([moves, exits])
        self._phases += [initial, *ways]
        self._stays += [0.0, *(1 / ways.sum(axis=1))]
        return PHASED, first, len(initial)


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
    if kind == LOGNORMAL:
        return math.exp(first + second * random.standard_normal())
    if kind == WEIBULL:
        return second * random.standard_exponential() ** (1 / first)
    start = int(first)
    if kind == ATOMS:
        end = int(second)
        target = random.random()
        while start < end:
            middle = (start + end) // 2
            start, end = (middle + 1, end) if laws[middle, 2] <= target else (start, middle)
        return laws[start, 1]
    if kind == GEOMETRIC:
        return 1 + np.floor(first * random.standard_exponential())
    time = 0.0
    phase = pick(phases, start, random)
    while phase < second:
        time += phases[start + 1 + phase, -1] * random.standard_exponential()
        phase = pick(phases, start + 1 + phase, random)
    return time


@kernel(inner=True, borrows=True)
def draw_sum(laws: Array, phases: Array, law: int, count: int, random: Generator) -> float:
    """Of so many independent times. It is quick for a gamma law, a uniform one, and atoms."""
    kind, first, second = laws[law, 0], laws[law, 1], laws[law, 2]
    if kind == EXPONENTIAL:
        return first * random.standard_gamma(1.0 * count)
    if kind == GAMMA:
        return second * random.standard_gamma(first * count)
    if kind == UNIFORM and first == second:
        return count * first
    total = 0.0
    if kind == UNIFORM and count > DRAWS_PER_BINOMIAL * BITS:  # each binary digit is a fair coin
        for _ in range(BITS):
            total = (total + random.binomial(count, 0.5)) / 2
        return count * first + (second - first) * total
    if kind == ATOMS and count > DRAWS_PER_BINOMIAL * (second - first):
        below = 0.0
        for row in range(int(first), int(second)):
            taken = random.binomial(count, min((laws[row, 2] - below) / (1 - below), 1.0)) if count else 0
            total, count, below = total + taken * laws[row, 1], count - taken, laws[row, 2]
        return total + count * laws[int(second), 1]
    for _ in range(count):
        total += draw(laws, phases, law, random)
    return total
