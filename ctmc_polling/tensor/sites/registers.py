"""The values that a queue's length and counters can take at each node of its automaton, and the moves between them."""

import functools

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ctmc_polling.errors import TooLargeError
from ctmc_polling.model.automata.difference_bounds import CAP, FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.model.automata.lowering import Program, Test, Update
from ctmc_polling.runtime.arrays import ranges

MOST_STATES = 400_000  # of one site; a sweep over a larger one takes hours at any useful rank

Links = tuple[np.ndarray, np.ndarray, np.ndarray]  # target rows, source rows and probabilities


def require_site(states: float) -> None:
    if states > MOST_STATES:
        raise TooLargeError(
            f"one queue needs more than {MOST_STATES:,} states for its length, its counters and its phases, "
            "which is more than the tensor train allows for one queue."
        )


class Registers:
    """A row has the variables of a DifferenceBounds. Counters that will not be read are 0."""

    def __init__(self, program: Program, cap: int) -> None:
        self._program = program
        self._cap = cap
        self.rows = functools.cache(self._rows)
        self.links = functools.cache(self._links)

    def _rows(self, index: int) -> np.ndarray:
        """In lexicographic order."""
        node = self._program.nodes[index]
        rows = np.zeros((int(node.zone is not None), FIRST_COUNTER + len(self._program.counters)), np.int64)
        rows[:, CAP] = self._cap
        if node.zone is None:
            return rows
        bounds = np.array(node.zone.bounds)
        known = [ZERO, CAP]
        for variable in (LENGTH, *sorted(node.live)):
            low = (rows[:, known] - bounds[known, variable]).max(axis=1)
            counts = ((rows[:, known] + bounds[variable, known]).min(axis=1) - low + 1).clip(min=0)
            require_site(counts.sum())
            rows = np.repeat(rows, counts.astype(int), axis=0)
            rows[:, variable] = ranges(low.astype(int), counts.astype(int))
            known.append(variable)
        return rows

    def _links(
        self, source: int, target: int, guard: Test | None, update: Update | None, is_each: bool, also: Update | None
    ) -> Links:
        rows = self.rows(source)
        sources = np.arange(len(rows))
        if guard:
            assert isinstance(guard.left, int)
            assert isinstance(guard.right, int)
            sources = np.flatnonzero(rows[:, guard.left] - rows[:, guard.right] <= guard.most)
        rows = rows[sources]
        chances = np.ones(len(rows))
        if guard and is_each:
            chances = guard.most + 1.0 - rows[:, guard.left] + rows[:, guard.right]  # type: ignore[index]
        if also:
            rows[:, also.target] = rows[:, also.source] + also.offset
        if update:
            values = rows[:, update.source] + update.offset
            if update.keep < 1:
                require_site(values.sum() / 10)
                counts = values + 1
                rows, sources, trials = (np.repeat(part, counts, axis=0) for part in (rows, sources, values))
                values = ranges(0 * counts, counts)
                chances = _binomial(values, trials, update.keep)
            rows[:, update.target] = values.clip(max=self._cap) if update.target == LENGTH else values
        kept = [LENGTH, *sorted(self._program.nodes[target].live)]
        listed = self.rows(target)[:, kept]
        shape = listed.max(axis=0, initial=0) + 1
        codes = np.ravel_multi_index(listed.T, shape)
        return np.searchsorted(codes, np.ravel_multi_index(rows[:, kept].T, shape)), sources, chances


def _binomial(kept: np.ndarray, trials: np.ndarray, p: float) -> np.ndarray:
    ways = gammaln(trials + 1) - gammaln(kept + 1) - gammaln(trials - kept + 1)
    return np.exp(ways + xlogy(kept, p) + xlog1py(trials - kept, -p))
