"""A site as linear maps, and the form in which a kernel solves with them."""

import dataclasses
import functools
import graphlib
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ctmc_polling.runtime import checkpoint, require_memory

BYTES_PER_SORTED_RATE = 80  # with its row, its column and its block, twice
BYTES_PER_BAND_ENTRY = 52  # itself, its rounding with the parts of that, a key, and the copy that is kept
KEPT_DIGITS = 15  # of a rate; blocks that agree in these share their factors


class Bands(NamedTuple):
    """A matrix in block triangular `order`. The blocks on its diagonal are banded, and equal ones are stored once.

    A row of `blocks` has the first state, the size, the lower and the upper bandwidth, and the offset in `entries`.
    `distinct` has one such row for each block that is stored. The rates between blocks are in compressed rows.
    """

    order: np.ndarray
    blocks: np.ndarray
    distinct: np.ndarray
    entries: np.ndarray
    pointers: np.ndarray
    sources: np.ndarray
    rates: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Operator:
    """The moves of a site with the server `here` and `away`, and what becomes of the server's flux.

    The flux is over the states without the server. It may `enter`, and later `leave`, or pass `through` at once.
    Where the server parks, `empty` takes flux out of the cycle, `parking` parks it, `quiet` moves it meanwhile,
    and `wake` has the arrivals that end this.
    """

    here: sp.csr_array
    away: sp.csr_array
    enter: sp.csr_array
    leave: sp.csr_array
    through: sp.csr_array
    quiet: sp.csr_array
    wake: sp.csr_array
    empty: sp.csr_array
    parking: sp.csr_array

    @functools.cached_property
    def here_bands(self) -> Bands:
        return bands_of(self.here)

    @functools.cached_property
    def away_bands(self) -> Bands:
        return bands_of(self.away)

    @functools.cached_property
    def quiet_bands(self) -> Bands:
        return bands_of(self.quiet)


def bands_of(matrix: sp.csr_array) -> Bands:
    size = matrix.shape[0]
    require_memory(BYTES_PER_SORTED_RATE * matrix.nnz, "the bands of one queue's states")
    entries = sp.coo_array(matrix)
    places, sizes = _block_triangular(entries)
    rows, columns = places[entries.row], places[entries.col]
    starts = np.cumsum(sizes) - sizes
    block = np.repeat(np.arange(len(sizes)), sizes)
    is_inner = block[rows] == block[columns]
    outer = sp.csr_array((entries.data[~is_inner], (rows[~is_inner], columns[~is_inner])), (size, size))
    rows, columns = rows[is_inner], columns[is_inner]
    lower, upper = np.zeros((2, len(sizes)), np.int64)
    np.maximum.at(lower, block[rows], rows - columns)
    np.maximum.at(upper, block[rows], columns - rows)
    widths = lower + upper + 1
    ends = np.cumsum(sizes * widths)
    offsets = ends - sizes * widths
    require_memory(BYTES_PER_BAND_ENTRY * (sizes @ widths), "the bands of one queue's states")
    bands = np.zeros(ends[-1] if size else 0)
    of_row = block[rows]
    bands[offsets[of_row] + (rows - starts[of_row]) * widths[of_row] + columns - rows + lower[of_row]] = entries.data[
        is_inner
    ]
    checkpoint()
    mantissas, exponents = np.frexp(bands)
    rounded = np.ldexp(mantissas.round(KEPT_DIGITS - 1), exponents)
    blocks = np.column_stack([starts, sizes, lower, upper, offsets])
    seen: dict[tuple[int, int, bytes], int] = {}
    distinct = []
    stored = [bands[:0]]
    total = 0
    for index, (offset, end) in enumerate(zip(offsets.tolist(), ends.tolist(), strict=True)):
        checkpoint()
        key = lower[index], upper[index], rounded[offset:end].tobytes()
        if key not in seen:
            seen[key] = total
            total += end - offset
            distinct.append(index)
            stored.append(bands[offset:end])
        blocks[index, 4] = seen[key]
    pointers, sources = outer.indptr.astype(np.int64), outer.indices.astype(np.int64)
    return Bands(np.argsort(places), blocks, blocks[distinct], np.concatenate(stored), pointers, sources, outer.data)


def _block_triangular(entries: sp.coo_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's new place, and the sizes of the strongly connected parts, each after all that feed it."""
    if not entries.shape[0]:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    count, labels = connected_components(entries, connection="strong")
    feeders: dict[int, list[int]] = {label: [] for label in range(count)}
    links = np.unique(labels[entries.row].astype(np.int64) * count + labels[entries.col])
    for target, source in zip(*(part.tolist() for part in np.divmod(links, count)), strict=True):
        if target != source:
            feeders[target].append(source)
    ranks = np.argsort(list(graphlib.TopologicalSorter(feeders).static_order()))[labels]
    return np.argsort(np.argsort(ranks, kind="stable")), np.bincount(ranks)
