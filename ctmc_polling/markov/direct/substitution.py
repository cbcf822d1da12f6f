"""Solves x A = b and A h = f in plain doubles, from the factors A = (I − L) S (I − U) of `factors.py`."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.direct.factors import Factors, beyond_range
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

# With at most this many jumps before the chain is killed, an entry that underflows in a double counts for nothing.
MOST_JUMPS = 1e240
LARGEST_EXPONENT = 900


class Substitution:
    """Solves x A = b and A h = f. It takes over the memory of the factors, and `leaving` is the diagonal of A.

    The factors may be those of the diagonal `blocks` alone. `onward` then holds the rates into later blocks.
    """

    def __init__(
        self, factors: Factors, leaving: Array, blocks: Array | None = None, onward: sp.csr_array | None = None
    ) -> None:
        self._pattern = pattern = factors.pattern
        if max(factors.entries.exponents.max(initial=0), -factors.pivots.exponents.min()) > LARGEST_EXPONENT:
            raise beyond_range()
        self._entries = factors.entries.into_doubles()
        self._pivots = factors.pivots.into_doubles()
        size = len(leaving)
        self._block_starts = np.array([0, size])
        self._onward = sp.csr_array((size, size))
        self._couplings: dict[bool, tuple[Array, Array, Array]] = {}
        if not np.abs(self.solve(np.abs(leaving), adjoint=True)).max() <= MOST_JUMPS:
            raise beyond_range()
        if blocks is not None and onward is not None:
            self._block_starts = np.append(np.flatnonzero(np.diff(blocks[pattern.order], prepend=-1)), size)
            self._onward = onward
            self._couplings = {}

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """rhs A⁻¹, or A⁻¹ rhs if `adjoint`."""
        x = rhs[self._pattern.order].astype(self._pivots.dtype, copy=False)
        lists = self._pattern.lists
        _substitute(adjoint, self._block_starts, *self._coupling(adjoint), *lists, self._entries, self._pivots, x)
        return x[self._pattern.places]

    def _coupling(self, adjoint: bool) -> tuple[Array, Array, Array]:
        """For each pivot, the pivots in the blocks that are solved before its own, and their rates."""
        if adjoint not in self._couplings:
            rows = sp.csr_array(self._onward if adjoint else self._onward.T)[self._pattern.order]
            self._couplings[adjoint] = rows.indptr.astype(np.int64), self._pattern.places[rows.indices], rows.data
        return self._couplings[adjoint]


@kernel
def _substitute(
    adjoint: bool,
    block_starts: Array,
    coupling_starts: Array,
    coupled: Array,
    rates: Array,
    owners: Array,
    firsts: Array,
    index_starts: Array,
    indices: Array,
    bases: Array,
    half: int,
    entries: Array,
    pivots: Array,
    x: Array,
) -> None:
    forward = half if adjoint else 0
    backward = half - forward
    for step in range(len(block_starts) - 1):
        block = len(block_starts) - 2 - step if adjoint else step
        is_reached = False  # a customer's level leaves most blocks empty
        for pivot in range(block_starts[block], block_starts[block + 1]):
            value = x[pivot]
            for link in range(coupling_starts[pivot], coupling_starts[pivot + 1]):
                value += rates[link] * x[np.uint32(coupled[link])]
            if value == 0:
                x[pivot] = 0
                continue
            is_reached = True
            x[pivot] = value / pivots[pivot]
            start = index_starts[owners[pivot]]
            shift = np.uint64(forward + bases[pivot] - start)
            first = np.uint64(start + pivot - firsts[owners[pivot]] + 1)
            for index in range(first, np.uint64(index_starts[owners[pivot] + 1])):
                x[np.uint32(indices[index])] += value * entries[np.add(index, shift)]
        if not is_reached:
            continue
        for pivot in range(block_starts[block + 1] - 1, block_starts[block] - 1, -1):
            value = x[pivot]
            start = index_starts[owners[pivot]]
            shift = np.uint64(backward + bases[pivot] - start)
            first = np.uint64(start + pivot - firsts[owners[pivot]] + 1)
            for index in range(first, np.uint64(index_starts[owners[pivot] + 1])):
                value += x[np.uint32(indices[index])] * entries[np.add(index, shift)]
            x[pivot] = value
