"""A quick proof that a large chain on a grid is irreducible, where a depth-first search would miss the cache."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.runtime import in_threads, kernel

SLICES = 64
MOST_PASSES = 24  # over the whole chain, before the proof is given up


@kernel
def _connects_all(row_ptr: np.ndarray, columns: np.ndarray, runs: np.ndarray, outwards: bool) -> bool:
    """Whether state 0 is found to reach every state, or to be reached from every state.

    Like slices of all runs hold like coordinates, so they are passed together until nothing changes.
    Runs do not line up exactly, so each slice is passed together with the one before.
    """
    size = len(row_ptr) - 1
    marked, done, pending = np.zeros(size, np.bool_), np.zeros(size, np.bool_), np.empty(size, np.uint32)
    marked[0], left, work = True, size, 0
    for visit in range(MOST_PASSES * SLICES):
        part, count = visit % SLICES, 0
        for turn in range(len(runs) - 1):
            run = turn if outwards else len(runs) - 2 - turn
            start, length = runs[run], runs[run + 1] - runs[run]
            for state in range(start + length * max(part - 1, 0) // SLICES, start + length * (part + 1) // SLICES):
                pending[count] = state
                count += not done[state]
        before = count + 1
        while 0 < count < before:
            before, count = count, 0
            for k in range(before):
                state = pending[k]
                if marked[state] == outwards:
                    for e in range(row_ptr[state], row_ptr[state + 1]):
                        if outwards or marked[columns[e]]:
                            marked[columns[e] if outwards else state] = True
                done[state], pending[count] = marked[state], state
                count += not marked[state]
            left, work = left - (before - count), work + before
            if left == 0 or work > MOST_PASSES * size:
                return left == 0
    return False


def is_plainly_irreducible(generator: sp.csr_array, kinds: np.ndarray) -> bool:
    """True is a proof. False proves nothing."""
    runs = np.concatenate([[0], np.flatnonzero(np.diff(kinds)) + 1, [len(kinds)]])
    rows = [array.astype(np.int32, copy=False).view(np.uint32) for array in (generator.indptr, generator.indices)]
    return all(list(in_threads(lambda outwards: _connects_all(*rows, runs, outwards), (True, False))))
