"""A quick proof that a large chain is irreducible. It goes through the states in order, since a plain depth-first
search would miss the cache at every step."""

import functools

import numpy as np
import scipy.sparse as sp

from ctmc_polling.runtime import checkpoint, kernel
from ctmc_polling.runtime.arrays import in_chunks
from ctmc_polling.runtime.thread_pool import run_all

MOST_VISITS = 8  # per entry, before the proof is given up
CHUNK = 2**14


@kernel
def _reaches_all(row_ptr: np.ndarray, columns: np.ndarray) -> bool:
    """From state 0. A state that is found behind the scan is followed at once."""
    size = len(row_ptr) - 1
    found = np.zeros(size, np.bool_)
    behind = np.empty(size, np.uint32)
    count = 0
    found[0] = True
    for scan in range(size):
        behind[0], top = scan, np.int64(found[scan])
        while top:
            top = top - 1
            count = count + 1
            state = np.uint64(behind[top])
            e = np.uint64(row_ptr[state])
            end = np.uint64(row_ptr[state + np.uint64(1)])
            while e < end:
                if not found[columns[e]]:
                    found[columns[e]], behind[top] = True, columns[e]
                    top += columns[e] < scan
                e += np.uint64(1)
    return count == size


@kernel
def _is_reached_from(
    low: int, high: int, row_ptr: np.ndarray, columns: np.ndarray, leads: np.ndarray, seen: np.ndarray, path: np.ndarray
) -> int:
    """From each of some states, search for one that `leads` to state 0, trying the nearest lower first.

    Returns the number of entries that it visited, or more than the most allowed if it failed.
    """
    size = len(row_ptr) - 1
    visits = 0
    most = MOST_VISITS * len(columns)
    for start in range(low, high):
        path[0], depth = start, np.int64(not leads[start])
        while depth:
            state = np.uint64(path[depth - 1])
            best = -1
            nearest = size
            is_found = False
            e = np.uint64(row_ptr[state])
            end = np.uint64(row_ptr[state + np.uint64(1)])
            while e < end and not is_found:
                is_found = leads[columns[e]]
                e = e + np.uint64(1)
            if is_found:
                for step in range(depth):
                    leads[path[step]] = True
                break
            seen[state], visits = start, visits + np.int64(end) - row_ptr[state]
            for entry in range(row_ptr[state], end):
                below = np.int64(state) - columns[entry]
                below += size * (below < 0)
                if below < nearest and seen[columns[entry]] != start:
                    best = columns[entry]
                    nearest = below
            if best >= 0:
                path[depth] = best
            depth += 1 if best >= 0 else -1
            if depth == 0 or visits > most:
                return most + 1
    return visits


def is_plainly_irreducible(generator: sp.csr_array) -> bool:
    """True is a proof. False proves nothing."""
    rows = [array.astype(np.int32, copy=False).view(np.uint32) for array in (generator.indptr, generator.indices)]
    size = generator.shape[0]
    leads = np.zeros(size, bool)
    starts = iter(in_chunks(size, CHUNK))
    leads[0] = True

    def search(looks_forward: bool) -> bool:
        """Threads take the next starts in turn, and share what they prove."""
        if looks_forward and not _reaches_all(*rows):
            return False
        scratch = (np.zeros(size, np.uint32), np.empty(size, np.uint32))
        visits = 0
        for chunk in starts:
            checkpoint()
            visits += _is_reached_from(chunk.start, min(chunk.stop, size), *rows, leads, *scratch)
            if visits > MOST_VISITS * len(rows[1]):
                return False
        return True

    return all(run_all([functools.partial(search, looks_forward) for looks_forward in (True, False)]))
