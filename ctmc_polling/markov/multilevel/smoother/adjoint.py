"""A multilevel cycle of transposed steps, for equations (I − P) h = rhs. It runs on one thread, since its sweeps add to
their sources. They depend on the old iterate only through the states that are fed."""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.multilevel.smoother import steps
from ctmc_polling.markov.multilevel.smoother.cycles import Cycles
from ctmc_polling.markov.multilevel.smoother.intrinsics import multiply_add, pointer
from ctmc_polling.markov.multilevel.smoother.kernels import LAGGED
from ctmc_polling.markov.multilevel.smoother.levels import NO_VALUES, ChainLevel, CoarseLevel
from ctmc_polling.runtime import kernel


class AdjointCycle:
    """On the levels as they are linearised now."""

    def __init__(self, cycles: Cycles) -> None:
        self._cycles = cycles
        self._levels = [cycles.fine, *cycles.coarse]
        self._laggings = [_lagging(level) for level in self._levels]
        self._restrictions = list(map(_restriction, self._laggings, cycles.coarse))
        self._fed = [level.fed.astype(np.intp) for level in self._levels]
        self._fed_aggregates = [coarse.aggregate[coarse.finer.fed].astype(np.intp) for coarse in cycles.coarse]

    def swept(self, fed: np.ndarray, rhs: np.ndarray = NO_VALUES, depth: int = 0) -> np.ndarray:
        """The iterate after a sweep from one with these values at the fed states. An empty `rhs` stands for zeros."""
        level = self._levels[depth]
        h = self._laggings[depth] @ fed
        if len(rhs):
            h += rhs
        _sweep(level.address, level.segments, h)
        return h

    def cycled(self, fed: np.ndarray, rhs: np.ndarray = NO_VALUES, depth: int = 0) -> np.ndarray:
        if not self._cycles.coarse:
            return self.swept(fed, rhs)
        if depth == len(self._cycles.coarse):
            return np.einsum("ij,j", self._cycles.coarsest_inverse, rhs)
        coarse = self._cycles.coarse[depth]
        after = np.take(self.swept(fed, rhs, depth), self._fed[depth])
        residual = self._restrictions[depth] @ (after - fed)
        correction = np.zeros(coarse.size)
        for _ in range(coarse.visits):
            correction = self.cycled(np.take(correction, self._fed[depth + 1]), residual, depth + 1)
        return self.swept(after + np.take(correction, self._fed_aggregates[depth]), rhs, depth)


def _lagging(level: ChainLevel) -> sp.csc_array:
    """The chances of the jumps that a sweep lags, with a column for each state that is fed."""
    ptr, sources, chances = level.jumps
    starts = np.append(ptr[LAGGED, level.fed], ptr[LAGGED, -1])
    shape = (level.size, len(level.fed))
    entries = slice(starts[0], starts[-1])
    own = np.flatnonzero(level.self_lags[level.fed])
    jumps = sp.csc_array((chances[entries], sources[entries], starts - starts[0]), shape)
    return jumps + sp.csc_array((np.full(len(own), steps.SELF_LAG), (level.fed[own], own)), shape)


def _restriction(lagging: sp.csc_array, coarse: CoarseLevel) -> sp.csr_array:
    shape = coarse.size, coarse.finer.size
    return sp.csr_array((coarse.shares, (coarse.read_aggregates, coarse.finer.read)), shape) @ lagging


@kernel
def _sweep(address: int, segments: np.ndarray, h: np.ndarray) -> None:
    """Solve the lines in reverse, and pass each one's values back to its sources. `h` comes as the right-hand side."""
    level = pointer(address, np.int64)
    x = pointer(np.int64(h.ctypes.data), np.float64)
    ptr = pointer(level[steps.EARLIER_PTR], np.uint32)
    sources = pointer(level[steps.SOURCES], np.uint32)
    lines = pointer(level[steps.LINES], np.uint32)
    widths = pointer(level[steps.WIDTHS], np.uint8)
    up = pointer(level[steps.UP], np.float64)
    down = pointer(level[steps.DOWN], np.float64)
    carried = 0.0
    for number in range(len(segments) - 1, -1, -1):
        segment = pointer(np.int64(segments.ctypes.data) + 8 * steps.SEGMENT_COLUMNS * number, np.int64)
        first = segment[steps.FIRST]
        end = segment[steps.END]
        count = segment[steps.COUNT]
        at = segment[steps.LIKE_AT]
        chances = pointer(level[steps.CHANCES] + 8 * (segment[steps.LIKE_ENTRY] - segment[steps.ENTRY]), np.float64)
        pivots = pointer(level[steps.PIVOTS] + 8 * (segment[steps.LIKE] - segment[steps.STATE]), np.float64)
        if count != steps.WHOLE_LINES:
            for j in range(segment[steps.BACK_TO] if segment[steps.BACK_TO] >= 0 else end, end - 1):
                x[j + 1] += x[j] * down[segment[steps.AT] + j - first]
            e = segment[steps.ENTRY] + (end - first) * count
            for j in range(end - 1, first - 1, -1):
                x[j] = carried = multiply_add(carried, up[at + j - first], x[j] * pivots[j])
                stop = e - count
                while e > stop:
                    e -= 1
                    x[sources[e]] += chances[e] * carried
            continue
        for line in range(first, end):
            at += np.int64(lines[line + 1] - lines[line]) * widths[line]
        for line in range(end - 1, first - 1, -1):
            low = np.int64(lines[line])
            high = np.int64(lines[line + 1])
            width = np.int64(widths[line])
            at -= (high - low) * width
            for j in range(low, high):
                d = 0
                while d < min(width, high - 1 - j):
                    x[j + 1 + d] += x[j] * down[at + (j - low) * width + d]
                    d += 1
            for j in range(high - 1, low - 1, -1):
                total = x[j] * pivots[j]
                d = 0
                e = np.int64(ptr[j])
                while d < min(width, high - 1 - j):
                    total += x[j + 1 + d] * up[at + (j - low) * width + d]
                    d += 1
                x[j] = total
                while e < ptr[j + 1]:
                    x[sources[e]] += chances[e] * total
                    e += 1
