"""The time until a chain has made a given number of marked jumps, where that number depends on the start."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import TooLargeError
from ctmc_polling.markov.subgenerator import Solver, SubGenerator
from ctmc_polling.markov.transients.absorption import (
    SETUP_BYTES,
    Absorption,
    Point,
    budgeted_solver,
    require_peak,
    solving_vectors,
)
from ctmc_polling.runtime import charged, progress, require_memory

PRUNED_FROM = 200_000
# The peak of the chain of all levels, from its assembly to its uniformisation, for each rate and each state.
BYTES_PER_UNFOLDED_ENTRY = 80


class LevelPassage:
    """With probability `initial[k, s]` it starts in state s with k jumps by `marked` to go. Jumps by `others` count
    for nothing. In state s, at most `counts[s]` can be left.

    While the last jump is awaited, only time in the states `timed_at_last` counts. Every level
    has the same matrix, so moments and transforms need one factorisation and no larger chain.
    Only the distribution needs the chain of all levels.
    """

    def __init__(
        self,
        initial: sp.csr_array,
        counts: np.ndarray,
        others: sp.csr_array,
        marked: sp.csr_array,
        timed_at_last: np.ndarray,
        tol: float,
    ) -> None:
        require_peak(charged(others), SETUP_BYTES, "the chain of this time")
        self._initial = initial
        self._counts = counts
        self._marked = marked
        self._timed_at_last = timed_at_last
        self._chain = SubGenerator(others)
        self._exits = marked.sum(axis=1)
        self._tol = tol
        self._dropped = 0.0  # the probability of passing through a state that was left out
        self._moments = [1.0]

    def moment(self, order: int) -> float:
        if order >= len(self._moments):
            totals = np.zeros(order)
            for level, spent in self._levels(self._plain, self._plain, len(totals)):
                totals += [times @ self._timed(level) for times in spent]
            self._moments = [1.0, *totals.tolist()]
        return self._moments[order]

    def transform(self, s: complex) -> complex:
        s = s if s.imag else s.real
        early = last = budgeted_solver(self._chain, self._exits + s)
        if not self._timed_at_last.all():
            last = budgeted_solver(self._chain, self._exits + s * self._timed_at_last)
        for _, spent in self._levels(early, last, 1):
            value = spent[0] @ self._exits
        return value

    def at(self, time: float) -> Point:
        point = self._unfolded.at(time)
        return point._replace(error=point.error + self._dropped)

    @functools.cached_property
    def _plain(self) -> Solver:
        return budgeted_solver(self._chain, self._exits)

    def _start(self, level: int) -> np.ndarray:
        return self._initial[[level]].toarray()[0]

    def _timed(self, level: int) -> np.ndarray:
        return self._timed_at_last if level == 1 else np.ones(len(self._counts))

    def _levels(self, early: Solver, last: Solver, orders: int) -> Iterator[tuple[int, list[np.ndarray]]]:
        """From the top level down: k! · initial (−A)^−k on that level, for k = 1 to `orders`."""
        require_memory((orders + solving_vectors(self._chain)) * self._exits.nbytes, "a pass through the levels")
        spent = [np.zeros(len(self._counts))] * orders
        for level in range(np.flatnonzero(self._initial.sum(axis=1))[-1], 0, -1):
            source = self._start(level)
            for k in range(orders):
                spent[k] = (last if level == 1 else early)(source + spent[k] @ self._marked)
                source = (k + 2) * spent[k] * self._timed(level)
            yield level, spent

    @functools.cached_property
    def _unfolded(self) -> Absorption:
        """The chain of all levels. A large one loses the states that hardly anyone passes through."""
        leaving = self._chain.leaving + self._exits
        passes = {}
        solve = self._plain
        # Each state is on as many levels as its count, with two bytes on each.
        what = "the distribution of this time, unlike its moments and its transform,"
        require_memory(2 * self._counts.sum() + solving_vectors(self._chain) * leaving.nbytes, what)
        for level, spent in self._levels(solve, solve, 1):
            passes[level] = np.log2(spent[0][self._counts >= level] * leaving[self._counts >= level] + 1e-300)
            passes[level] = passes[level].astype(np.int16) + 1000
        sizes = np.sum([np.bincount(values, minlength=1100) for values in passes.values()], axis=0)
        dropped = np.cumsum(sizes * 2.0 ** np.arange(-999, 101))
        least = int(np.searchsorted(dropped, self._tol)) if sizes.sum() > PRUNED_FROM else 0
        self._dropped = float(dropped[least - 1]) if least else 0.0
        size = float(sizes[least:].sum())
        entries = size * ((self._chain.rates.nnz + self._marked.nnz) / len(leaving) + 1)
        require_memory(2 * self._counts.sum() + BYTES_PER_UNFOLDED_ENTRY * entries, what)
        if entries > np.iinfo(np.int32).max:
            raise TooLargeError(f"{what} needs {entries:.1e} rates, and indices have 32 bits.")
        progress.info("%s states: following one customer", f"{size:,.0f}")

        levels = sorted(passes, reverse=True)
        kept = {level: np.flatnonzero(self._counts >= level)[passes[level] >= least] for level in levels}
        kept[0], firsts = kept[1][:0], np.cumsum([0, *(len(kept[level]) for level in levels)])
        rows = []
        exits = []
        for level, first in zip(levels, firsts, strict=False):
            states = kept[level]
            width = len(self._counts)
            targets = np.concatenate([states, width + kept[level - 1]])
            moves = sp.hstack([self._chain.rates[states], self._marked[states]], format="csr")
            is_lost = np.ones(2 * width)
            is_lost[targets] = 0
            block = moves[:, targets]
            columns = (block.indices + first).astype(np.int32)
            rows.append(sp.csr_array((block.data, columns, block.indptr), shape=(len(states), firsts[-1])))
            exits.append(moves @ is_lost)
        initial = [self._start(level)[kept[level]] for level in levels]
        timed = [self._timed(level)[kept[level]] > 0 for level in levels]
        rates = sp.vstack(rows, format="csr")
        del rows, passes, kept
        return Absorption(np.concatenate(initial), rates, np.concatenate(exits), np.concatenate(timed), self._tol)
