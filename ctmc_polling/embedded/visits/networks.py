"""States joined by edges that take time, and the transform of the time in which mass passes through them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import expm1

from ctmc_polling.runtime import kernel, require_memory

BYTES_PER_EDGE = 80  # while they are sorted


class Edges(NamedTuple):
    """Each has its weight times one row of `measures`, whose columns are the points of a grid."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    measures: sp.csr_array

    @classmethod
    def joined(cls, parts: list["Edges"], points: int) -> "Edges":
        none = np.zeros(0, np.int32)
        parts = [cls(none, none, np.zeros(0), none, sp.csr_array((0, points))), *parts]
        require_memory(BYTES_PER_EDGE * sum(len(part.sources) for part in parts), "the moves within a visit")
        firsts = np.cumsum([0] + [part.measures.shape[0] for part in parts])
        return cls(
            np.concatenate([part.sources for part in parts], dtype=np.int32),
            np.concatenate([part.targets for part in parts], dtype=np.int32),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.rows + first for part, first in zip(parts, firsts, strict=False)], dtype=np.int32),
            sp.vstack([part.measures for part in parts], format="csr"),
        )

    def transforms(self, points: np.ndarray, s: np.ndarray, waves: np.ndarray | None = None) -> np.ndarray:
        """For each s, the transforms of the measures, and what those lack of the measures' masses.

        `waves` may have exp(−st), with a row for each point.
        """
        used = np.flatnonzero(np.bincount(self.measures.indices, minlength=len(points)))
        require_memory(80.0 * len(s) * (len(used) + self.measures.shape[0]), "the transforms of a visit's steps")
        measures, times = self.measures[:, used], points[used]
        waves = np.exp(-np.outer(times, s).astype(complex)) if waves is None else waves[used]
        tables = (measures @ waves.view(float)).view(complex)
        lacks = measures.sum(axis=1)[:, None] - tables
        is_slow = np.abs(s) * times.max(initial=0.0) < 1
        lacks[:, is_slow] = -(measures @ expm1(-np.outer(times, s[is_slow]).astype(complex)))
        return np.ascontiguousarray(np.stack([tables.T, lacks.T], axis=1))

    def carried(self, table: np.ndarray, masses: np.ndarray, size: int) -> np.ndarray:
        """What one step brings to each of `size` targets, if `table` has a number for each measure."""
        found = np.zeros((size, 2, masses.shape[2]))
        _carry(self.sources, self.targets, self.weights, self.rows, table, masses, found)
        return found


def split(values: np.ndarray) -> np.ndarray:
    """Masses have the axes state, real or imaginary part, and column, so that the columns lie side by side."""
    return np.stack([values.real, values.imag], axis=1)


def merged(masses: np.ndarray) -> np.ndarray:
    return masses[:, 0] + 1j * masses[:, 1]


class Network:
    """Its states are ordered so that edges lead forward, except within blocks. There they go by their `levels`."""

    def __init__(self, edges: Edges, levels: np.ndarray) -> None:
        self.edges = edges
        self.size = len(levels)
        links = sp.csr_array((np.ones(len(edges.rows), bool), (edges.targets, edges.sources)), (self.size,) * 2)
        _, labels = connected_components(links, connection="strong")
        # Pearce's algorithm numbers a component after all that it leads to.
        assert (labels[edges.sources] <= labels[edges.targets]).all()
        self._states = np.lexsort((levels, labels)).astype(np.int32)
        self._blocks = np.flatnonzero(np.diff(labels[self._states], prepend=-1, append=-1))
        self._places = np.argsort(self._states).astype(np.int32)
        self._starts, order = _grouped(self._places[edges.targets], self.size)
        self._is_onward = (labels[edges.sources] < labels[edges.targets])[order]
        self._incoming = edges.sources[order], edges.weights[order], edges.rows[order]

    def masses(self, inflow: np.ndarray, first: int = 0) -> np.ndarray:
        """With this inflow into the states from `first` on."""
        require_memory(16.0 * self.size * inflow.shape[1], "the states within a visit")
        found = np.zeros((self.size, 2, inflow.shape[1]))
        found[first : first + len(inflow)] = split(inflow)
        return found

    def passed(self, tables: np.ndarray, masses: np.ndarray) -> bool:
        """Turn an inflow into all that passes each state. Say whether every loop has a real part below 1."""
        leaks = (
            np.zeros(0, complex)
            if self._is_onward.all()
            else _leaks(*self._incoming, self._is_onward, *tables, self.size)
        )
        return _pass(self._blocks, self._states, self._places, self._starts, *self._incoming, tables[0], leaks, masses)


@kernel
def _leaks(
    sources: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    is_onward: np.ndarray,
    table: np.ndarray,
    lacks: np.ndarray,
    size: int,
) -> np.ndarray:
    """What each state does not hand on within its block, found without a subtraction."""
    leaks = np.zeros(size, np.complex128)
    for edge in range(len(sources)):
        leaks[sources[edge]] += weights[edge] * (lacks[rows[edge]] + is_onward[edge] * table[rows[edge]])
    return leaks


@kernel
def _grouped(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    starts = np.zeros(size + 2, np.int64)
    for key in keys:
        starts[key + 2] += 1
    for k in range(size):
        starts[k + 2] += starts[k + 1]
    order = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        order[starts[keys[index] + 1]] = index
        starts[keys[index] + 1] += 1
    return starts[:-1], order


@kernel(inline=True, reorder_sums=True, borrows=True)
def _add(factor: complex, masses: np.ndarray, source: int, found: np.ndarray, target: int) -> None:
    for c in range(masses.shape[2]):
        real, imaginary = masses[source, 0, c], masses[source, 1, c]
        found[target, 0, c] += factor.real * real - factor.imag * imaginary
        found[target, 1, c] += factor.real * imaginary + factor.imag * real


@kernel(reorder_sums=True)
def _carry(
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    table: np.ndarray,
    masses: np.ndarray,
    found: np.ndarray,
) -> None:
    for edge in range(len(sources)):
        _add(weights[edge] * table[rows[edge]], masses, sources[edge], found, targets[edge])


@kernel(reorder_sums=True)
def _pass(
    blocks: np.ndarray,
    states: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    table: np.ndarray,
    leaks: np.ndarray,
    masses: np.ndarray,
) -> bool:
    """A block is solved within its band, by Grassmann, Taksar and Heyman's elimination. So a visit may be very long."""
    is_stable = True
    total = np.zeros((1, 2, masses.shape[2]))
    for block in range(len(blocks) - 1):
        first, end = blocks[block], blocks[block + 1]
        below, above, has_loop = 0, 0, False
        for i in range(first, end):
            for edge in range(starts[i], starts[i + 1]):
                j = places[sources[edge]]
                if j < first:
                    _add(weights[edge] * table[rows[edge]], masses, sources[edge], total, 0)
                else:
                    below, above, has_loop = max(below, i - j), max(above, j - i), True
            _move(total, masses, states[i])
        if not has_loop:
            continue
        band = np.zeros((end - first, below + above + 1), np.complex128)  # of the flows into each state
        for i in range(first, end):
            for edge in range(starts[i], starts[i + 1]):
                if places[sources[edge]] >= first:
                    band[i - first, below + places[sources[edge]] - i] += weights[edge] * table[rows[edge]]
        for k in range(first, end):
            pivot = leaks[states[k]]
            for i in range(k + 1, min(end, k + below + 1)):
                pivot += band[i - first, below + k - i]
            is_stable &= pivot.real > 0
            band[k - first, below] = np.conj(pivot) * (1 / abs(pivot)) * (1 / abs(pivot))
            for j in range(k + 1, min(end, k + above + 1)):
                share = band[k - first, below + j - k] * band[k - first, below]
                if share != 0:
                    leaks[states[j]] += share * leaks[states[k]]
                    for i in range(k + 1, min(end, k + below + 1)):
                        band[i - first, below + j - i] += share * band[i - first, below + k - i]
            for j in range(max(first, k - below), k):
                if band[k - first, below + j - k] != 0:
                    _add(band[k - first, below + j - k] * band[j - first, below], masses, states[j], total, 0)
            _move(total, masses, states[k])
        for i in range(end - 1, first - 1, -1):
            _add(band[i - first, below], masses, states[i], total, 0)
            for j in range(i + 1, min(end, i + above + 1)):
                if band[i - first, below + j - i] != 0:
                    _add(band[i - first, below] * band[i - first, below + j - i], masses, states[j], total, 0)
            for c in range(masses.shape[2]):
                masses[states[i], 0, c] = masses[states[i], 1, c] = 0.0
            _move(total, masses, states[i])
    return is_stable


@kernel(inline=True, reorder_sums=True, borrows=True)
def _move(total: np.ndarray, masses: np.ndarray, state: int) -> None:
    for part in range(2):
        for c in range(masses.shape[2]):
            masses[state, part, c] += total[0, part, c]
            total[0, part, c] = 0.0
