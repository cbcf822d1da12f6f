"""Where the factors of a chain have entries, and what they will cost, before any is computed."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import TooLargeError
from ctmc_polling.markov.direct.ordering import NONE, minimum_degree
from ctmc_polling.runtime import kernel, require_memory
from ctmc_polling.runtime.arrays import Array
from ctmc_polling.runtime.thread_pool import interruptible

WIDEST_SUPERNODE = 32  # pivots whose rows stay in the cache while they update others
MOST_OPERATIONS = 1.5e12  # multiply-adds, which take some minutes
# The peak of the ordering, in bytes per state and per rate.
ORDERING_BYTES = 110, 40
# What an elimination adds beside its entries, in bytes per state and per rate.
ELIMINATION_BYTES = 70, 12


class Pattern(NamedTuple):
    """Pivots are numbered in order of elimination. A supernode is a run of pivots that share one list of indices.

    That list holds its own pivots and then the later ones that they touch, ascending.
    A pivot has an entry for each index after its own, and the one for position j is number `bases[pivot] + j`.
    """

    order: Array  # the state of each pivot
    places: Array  # the pivot of each state
    owners: Array  # the supernode of each pivot
    firsts: Array  # the first pivot of each supernode, and the end of the last
    index_starts: Array
    indices: Array
    bases: Array
    entries: int  # of each factor
    height: int  # of the elimination tree in pivots: the longest run of steps over which rounding can add up

    @property
    def lists(self) -> tuple[Array, Array, Array, Array, Array, int]:
        """What the kernels read."""
        return self.owners, self.firsts, self.index_starts, self.indices, self.bases, self.entries


def pattern_of(rates: sp.csr_array, blocks: Array | None = None) -> Pattern:
    """For these rates and any of their subsets. Raises TooLargeError if the factors cannot be afforded.

    `blocks` labels parts that no rate connects. They are then eliminated in the order of their labels.
    """
    size = rates.shape[0]
    _require_memory(size, np.dot(ORDERING_BYTES, [size, rates.nnz]))
    links = sp.csr_array((np.ones(rates.nnz, bool), rates.indices, rates.indptr), rates.shape)
    links = sp.csr_array(links + links.T)
    order, is_first = minimum_degree(links)
    if blocks is not None:
        by_block = np.argsort(blocks[order], kind="stable")
        order = order[by_block]
        is_first = is_first[by_block] | (np.diff(blocks[order], prepend=-1) != 0)
    pivots = np.arange(size, dtype=np.int32)
    is_first = (pivots - np.maximum.accumulate(pivots * is_first)) % WIDEST_SUPERNODE == 0
    places = np.empty(size, np.int32)
    places[order] = pivots
    owners = np.cumsum(is_first, dtype=np.int32) - 1
    firsts = np.append(pivots[is_first], np.int32(size))

    graph = links.indptr.astype(np.int64), links.indices.astype(np.int32, copy=False), order, places, owners
    widths = np.zeros(len(firsts) - 1, np.int64)
    height = interruptible(_list_indices, *graph, widths, np.empty(0, np.int32), size=links.nnz)
    positions = pivots - firsts[owners]
    lengths = widths[owners] - positions - 1
    entries = int(lengths.sum())
    if (operations := float(np.square(lengths, dtype=float).sum())) > MOST_OPERATIONS:
        raise TooLargeError(f"eliminating these {size:,} states would take {operations:.0e} operations.")
    require_room(rates, entries, np.dtype(float))

    index_starts = np.append(0, np.cumsum(widths))
    indices = np.empty(index_starts[-1], np.int32)
    interruptible(_list_indices, *graph, index_starts[:-1].copy(), indices, size=links.nnz)
    bases = np.cumsum(lengths) - lengths - positions - 1
    return Pattern(order, places, owners, firsts, index_starts, indices, bases, entries, height)


def require_room(rates: sp.csr_array, entries: int, kind: np.dtype) -> None:
    """For two factors, whose entries each have a mantissa of this kind and an exponent."""
    size = rates.shape[0]
    _require_memory(size, np.dot(ELIMINATION_BYTES, [size, rates.nnz]) + 2 * entries * (kind.itemsize + 4))


def _require_memory(size: int, needed: float) -> None:
    require_memory(needed, f"eliminating these {size:,} states")


@kernel
def _list_indices(
    starts: Array, neighbours: Array, order: Array, places: Array, owners: Array, cursors: Array, indices: Array
) -> int:
    """Add each pivot to the supernodes on the paths from its earlier neighbours up the elimination tree.

    With empty `indices` it only counts. Returns the height of the tree.
    """
    parents = np.empty(len(cursors), np.int32)
    latest = np.empty(len(cursors), np.int32)
    heights = np.zeros(len(cursors), np.int32)
    height = 0
    for pivot in range(len(order)):
        own = owners[pivot]
        parents[own] = NONE
        latest[own] = NONE
        for entry in range(starts[order[pivot]] - 1, starts[order[pivot] + 1]):
            supernode = owners[places[neighbours[entry]]] if entry >= starts[order[pivot]] else own
            while supernode <= own and latest[supernode] != pivot:
                latest[supernode] = pivot
                if len(indices):
                    indices[cursors[supernode]] = pivot
                cursors[supernode] += 1
                if supernode != own:
                    parents[supernode] = own if parents[supernode] == NONE else parents[supernode]
                    heights[own] = max(heights[own], heights[supernode])
                    supernode = parents[supernode]
        heights[own] += 1
        height = max(height, heights[own])
    return height
