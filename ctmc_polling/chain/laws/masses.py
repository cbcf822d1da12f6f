"""The law of the queue lengths in one truncated chain, as plain numbers."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.runtime import require_memory, validation
from ctmc_polling.runtime.arrays import distinct_rows, in_chunks, weighted_sum

TERMS_AT_ONCE = 2**16  # of a generating function; enough to hide Python's overhead
BYTES_PER_TERM = 64  # the product so far, a factor, its table and the new product, all complex
BYTES_PER_SORTED_ROW = 56  # the keys, their order, and what np.unique makes of them
BYTES_PER_CELL = 32  # of a dense array, with the copies that an estimate keeps
MOST_AXES = 64  # NumPy's limit


class CountMasses:
    """The probabilities of 0, 1, 2, ... `limit` is the largest count that the model itself can have."""

    def __init__(self, masses: np.ndarray, limit: float) -> None:
        self.masses = masses
        self.limit = limit
        self.counts = np.arange(len(masses), dtype=float)

    def moment(self, order: int) -> float:
        return float(self.masses @ self.counts**order)

    def central_moment(self, order: int) -> float:
        return float(self.masses @ (self.counts - self.moment(1)) ** order)

    def pmf(self, n: np.ndarray) -> np.ndarray:
        return _looked_up(self.masses, n, 0, 0) * (n == np.floor(n))

    def cdf(self, n: np.ndarray) -> np.ndarray:
        return _looked_up(np.append(np.minimum(np.cumsum(self.masses[:-1]), 1), 1), n, 0, 1)

    def ccdf(self, n: np.ndarray) -> np.ndarray:
        """Summed from the tail, so that small values keep their digits."""
        return _looked_up(np.append(np.cumsum(self.masses[:0:-1])[::-1], 0), n, 1, 0)

    def pgf(self, z: np.ndarray) -> np.ndarray:
        points = np.arange(len(self.masses))[:, None]
        return _generating_function(z[..., None], points, self.masses, self.limit >= len(points))


def _looked_up(table: np.ndarray, n: np.ndarray, below: float, above: float) -> np.ndarray:
    return np.concatenate([[below], table, [above]])[np.floor(n).clip(-1, len(table)).astype(int) + 1]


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

    def pgf(self, z: np.ndarray) -> np.ndarray:
        return _generating_function(z, *self._distinct, bool((self.limits > self.tops).any()))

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


def require_box(shape: Sequence[int], more_per_cell: int = 0) -> None:
    if len(shape) > MOST_AXES:
        raise TooLargeError(f"an array can have {MOST_AXES} axes, not {len(shape)}. Use pmf or marginal.")
    what = f"unlike pmf and marginal, a dense array of shape {validation.shown(tuple(shape))}"
    require_memory(float(BYTES_PER_CELL + more_per_cell) * math.prod(shape), what)


def refuse_outside_disc(points: np.ndarray, caps: np.ndarray) -> None:
    if len(points) and (np.log(np.maximum(np.abs(points), 1)) @ caps).max() > math.log(2):
        raise UnsupportedError(
            "outside the unit disc the PGF depends on the tail that the truncation cut off, so its error "
            "is unknown there. Keep |z| <= 1."
        )


def _sortable(points: np.ndarray) -> np.ndarray:
    """Each row as one byte string. With the high bytes first, these sort as the rows do."""
    return np.ascontiguousarray(points, ">u4").view(f"S{4 * points.shape[1]}").ravel()


def _generating_function(z: np.ndarray, points: np.ndarray, masses: np.ndarray, is_cut: bool) -> np.ndarray:
    flat = z.reshape(-1, points.shape[1])
    tops = points.max(axis=0)
    if is_cut:
        refuse_outside_disc(flat, tops)
    at_once = max(min(TERMS_AT_ONCE // len(points), len(flat)), 1)
    require_memory(BYTES_PER_TERM * at_once * len(points), "the generating function")
    values = np.empty(len(flat), z.dtype)
    for rows in in_chunks(len(flat), at_once):
        terms = np.ones((len(points), 1))
        for queue, top in enumerate(tops):
            terms = terms * (flat[rows, queue] ** np.arange(top + 1)[:, None])[points[:, queue]]
        values[rows] = masses @ terms
    return values.reshape(z.shape[:-1])


def covariance(table: np.ndarray, masses: np.ndarray) -> np.ndarray:
    mean = weighted_sum(masses, table)
    total = np.zeros((table.shape[1],) * 2)
    for rows in in_chunks(len(table)):
        centred = table[rows] - mean
        total += centred.T @ (centred * masses[rows, None])
    return (total + total.T) / 2
