"""A quantum whose credit carries over, where a few service times share a fine lattice, as packets of whole bytes do.

The credit can then be any point of the lattice, and a grid would smear those that matter. So the exact states are
reduced to a few laws on them, as many as the visits tell apart.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ctmc_polling.embedded.algebra import BUDGET_FREQUENCIES, balanced
from ctmc_polling.embedded.times.clocks import FRESH
from ctmc_polling.embedded.times.grids import TimeGrid
from ctmc_polling.embedded.times.races import Outcomes, Winner
from ctmc_polling.runtime import checkpoint

COLUMNS = 80  # random combinations that stand for all laws, and as many for all effects
ROUNDS = 8  # visits in a row, beside those that the longest service needs
GOING_ON = 0.8  # the weight of each further visit, since the queue may have been emptied
LEAST_LEFT = 1e-9  # of the weight, at which the services of a visit are no longer followed
FIRST_EFFECT, EFFECT_GAIN = 0.25, 5.0  # the least effect that is kept is the first over this power of the degree


class _Moves:
    """On the exact states: what is left of the quantum in steps, and for each size each need from 1 step on."""

    def __init__(self, sizes: np.ndarray, chances: np.ndarray, quantum: int) -> None:
        lefts, kinds = np.arange(quantum + 1), np.repeat(np.arange(len(sizes)), sizes)
        needs = np.concatenate([np.arange(1, size + 1) for size in sizes])
        heads, firsts = np.arange(len(needs)), np.cumsum(sizes) - sizes

        def matrix(which: np.ndarray, targets: np.ndarray, weight: float, size: int) -> sp.csr_array:
            ends = targets[which], np.flatnonzero(which)
            return sp.csr_array((np.full(which.sum(), weight), ends), (size, len(which)))

        each = list(zip(sizes, chances, firsts, strict=True))
        self.fitting = [matrix(lefts >= size, lefts - size, chance, len(lefts)) for size, chance, _ in each]
        failing = (matrix(lefts < size, first + size - lefts - 1, p, len(heads)) for size, p, first in each)
        self.failing = sp.csr_array(sum(failing))
        fits = needs <= quantum
        self.starting = [matrix(fits & (kinds == k), quantum - needs, 1.0, len(lefts)) for k in range(len(sizes))]
        self.saving = matrix(~fits, heads - quantum, 1.0, len(heads))
        self.kinds, self.whole = kinds, 1.0 * (lefts == quantum)


class CreditClock:
    """It answers as a `BudgetClock` does. Each state is a law of the mass 1 on the exact ones."""

    def __init__(self, values: np.ndarray, chances: np.ndarray, quantum: float, step: float, degree: int) -> None:
        self._values = values
        key = tuple(np.rint(values / step).astype(int).tolist()), tuple(chances.tolist()), round(quantum / step)
        self._moves, reached, effects = _sampled(*key)
        least = FIRST_EFFECT / EFFECT_GAIN**degree
        self._lefts, self._heads = (_as_states(*pair, least) for pair in zip(effects, reached, strict=True))

    def sizes(self, states: np.ndarray) -> np.ndarray:
        return (self._values[self._moves.kinds] @ self._heads[0])[states - 1]

    def outcomes(self, service: int, budget: int, grid: TimeGrid) -> Outcomes:
        moves = self._moves
        if service == FRESH:
            law = moves.whole if budget == FRESH else self._lefts[0][:, budget - 1]
            served, unserved = [each @ law for each in moves.fitting], moves.failing @ law
        else:
            law = self._heads[0][:, service - 1]
            served, unserved = [each @ law for each in moves.starting], moves.saving @ law
        lefts, heads = np.array(served) @ self._lefts[1], unserved @ self._heads[1]
        states = np.full((lefts.shape[1] + len(heads), 3), FRESH)
        states[: -len(heads), 1], states[-len(heads) :, 0] = 1 + np.arange(lefts.shape[1]), 1 + np.arange(len(heads))
        measures = np.vstack([grid.measures(self._values, lefts), grid.measures(np.zeros(1), heads[None])])
        winners = np.repeat([Winner.SERVICE, Winner.TIMER], [lefts.shape[1], len(heads)])
        return Outcomes(*(part[measures.any(axis=1)] for part in (winners, states, measures)))


def _as_states(effects: np.ndarray, reached: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Each departure is added to the commonest law, so that every state has the mass 1."""
    trial, test = balanced(effects.T, reached, np.ones(len(reached)), least)
    scales = np.sqrt(np.abs(trial[:, 0]) @ np.square(test[:, 1:]))
    trial[:, 1:], test[:, 1:] = trial[:, :1] + trial[:, 1:] * scales, test[:, 1:] / scales
    test[:, 0] -= test[:, 1:].sum(axis=1)
    return trial, test


Both = tuple[np.ndarray, np.ndarray]  # columns on what is left, and on the needs


@functools.lru_cache(maxsize=16)
def _sampled(sizes: tuple[int, ...], chances: tuple[float, ...], quantum: int) -> tuple[_Moves, Both, Both]:
    """Random combinations of the laws that occur, and of the chances and the transforms that follow from a state."""
    moves, random = _Moves(np.array(sizes), np.array(chances), quantum), np.random.default_rng(0)
    times, rounds = np.divide(sizes, np.dot(sizes, chances)), ROUNDS + max(sizes) // quantum

    def mixed(columns: np.ndarray) -> np.ndarray:
        return columns * random.standard_normal(COLUMNS)

    def in_a_visit(start: Callable[[complex], np.ndarray], is_backward: bool) -> np.ndarray:
        """After any number of services, at any frequency."""
        found = np.zeros((quantum + 1, COLUMNS))
        for s, weight in BUDGET_FREQUENCIES.items():
            step, columns = _timed(moves.fitting, times, s), start(s)
            step, size = step.T if is_backward else step, np.abs(columns).max()
            while np.abs(columns).max() > LEAST_LEFT * size:
                checkpoint()
                found += weight * (mixed(columns.real) + mixed(columns.imag))
                columns = step @ columns
        return found / np.sqrt(len(BUDGET_FREQUENCIES))

    def onward(heads: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        return in_a_visit(lambda s: _timed(moves.starting, times, s) @ heads + fresh, False)

    def backward(ends: np.ndarray) -> np.ndarray:
        return in_a_visit(lambda s: ends, True)

    def turned(columns: np.ndarray) -> np.ndarray:
        return columns @ np.linalg.qr(random.standard_normal((COLUMNS, COLUMNS)))[0]

    count = len(moves.kinds)
    heads, of_heads = np.zeros((count, COLUMNS)), np.ones((count, COLUMNS))
    for _ in range(rounds):
        lefts = onward(GOING_ON * heads, mixed(np.outer(moves.whole, np.ones(COLUMNS))))
        heads = turned(moves.failing @ lefts + mixed(moves.saving @ heads))
        heads /= max(np.abs(heads).sum(axis=0).mean(), 1.0)
        of_lefts = backward(mixed(np.ones_like(lefts)) + GOING_ON * (moves.failing.T @ of_heads))
        of_lefts = turned(of_lefts) / np.sqrt(np.square(of_lefts).mean())
        starts = (weight * (_timed(moves.starting, times, s).T @ of_lefts) for s, weight in BUDGET_FREQUENCIES.items())
        of_heads = turned(sum(mixed(each.real) + mixed(each.imag) for each in starts) + moves.saving.T @ of_heads)
        of_heads /= np.sqrt(np.square(of_heads).mean())
    return moves, (lefts / np.abs(lefts).sum(), heads / np.abs(heads).sum()), (of_lefts, of_heads)


def _timed(matrices: list[sp.csr_array], times: np.ndarray, s: complex) -> sp.csr_array:
    return sp.csr_array(sum(each * np.exp(-s * time) for each, time in zip(matrices, times, strict=True)))
