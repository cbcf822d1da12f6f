"""The law of the queue lengths in one truncated chain, as plain numbers."""

import functools
from collections.abc import Sequence

import numpy as np

from ctmc_polling.approximation.masses import CountMasses, generating_function, require_box
from ctmc_polling.runtime import require_memory
from ctmc_polling.runtime.arrays import distinct_rows, in_chunks, weighted_sum

BYTES_PER_SORTED_ROW = 56  # the keys, their order, and what np.unique makes of them


class Lengths:
    """A probability for each row of `lengths`. Rows may repeat.

    `limits` is the longest that each queue of the model can be. An error in the stationary vector counts up to
    `leverage` times here.
    """

    def __init__(self, lengths: np.ndarray, masses: np.ndarray, limits: np.ndarray, leverage: float = 1.0) -> None:
        self.lengths = lengths
        self.masses = masses
        self.limits = limits
        self.leverage = leverage
        self._marginals: dict[tuple[int, ...], CountMasses] = {}

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return weighted_sum(self.masses, self.lengths)

    @functools.cached_property
    def cov(self) -> np.ndarray:
        return covariance(self.lengths, self.masses)

    def of_sum(self, queues: tuple[int, ...]) -> CountMasses:
        """The queues are neighbours."""
        if queues not in self._marginals:
            require_memory(2 * self.masses.nbytes, "the law of a length")  # bincount copies both of its arguments
            part = slice(queues[0], queues[-1] + 1)
            masses = np.bincount(self.lengths[:, part].sum(axis=1), self.masses)
            self._marginals[queues] = CountMasses(masses, float(self.limits[part].sum()))
        return self._marginals[queues]

    def pmf(self, n: np.ndarray) -> np.ndarray:
        points, masses = self._distinct
        flat = n.reshape(-1, points.shape[1])
        is_possible = ((flat == np.floor(flat)) & (flat >= 0) & (flat <= self.tops)).all(axis=1)
        wanted = _sortable(np.where(is_possible[:, None], flat, 0))
        found = np.searchsorted(self._keys, wanted).clip(max=len(points) - 1)
        return (masses[found] * (is_possible & (self._keys[found] == wanted))).reshape(n.shape[:-1])

    def transform(self, z: np.ndarray) -> np.ndarray:
        return generating_function(z, *self._distinct, bool((self.limits > self.tops).any()))

    def box(self, shape: Sequence[int] | None) -> np.ndarray:
        shape = shape or [int(top) + 1 for top in self.tops]
        require_box(shape)
        points, masses = self._distinct
        array = np.zeros(shape)
        is_inside = (points < shape).all(axis=1)
        array[tuple(points[is_inside].T)] = masses[is_inside]
        return array

    def most_likely(self, count: int) -> np.ndarray:
        points, masses = self._distinct
        require_memory(3 * masses.nbytes, "sorting the probabilities")
        return points[np.argsort(-masses, kind="stable")[:count]]

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        edges = [np.arange(size + 1) - 0.5 for size in shape]
        return np.histogramdd(self.lengths[:, queues], edges, weights=self.masses)[0]

    @functools.cached_property
    def tops(self) -> np.ndarray:
        return self._distinct[0].max(axis=0)

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(BYTES_PER_SORTED_ROW * len(self.lengths) + self.lengths.nbytes, "the joint law")
        points, which = distinct_rows(self.lengths)
        return points, np.bincount(which, self.masses)

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        require_memory(4 * self._distinct[0].size, "the index of the joint law")
        return _sortable(self._distinct[0])


def _sortable(points: np.ndarray) -> np.ndarray:
    """Each row as one byte string. With the high bytes first, these sort as the rows do."""
    return np.ascontiguousarray(points, ">u4").view(f"S{4 * points.shape[1]}").ravel()


def covariance(table: np.ndarray, masses: np.ndarray) -> np.ndarray:
    mean = weighted_sum(masses, table)
    total = np.zeros((table.shape[1],) * 2)
    for rows in in_chunks(len(table)):
        centred = table[rows] - mean
        total += centred.T @ (centred * masses[rows, None])
    return (total + total.T) / 2
