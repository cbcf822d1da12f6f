"""Laws of queue lengths."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.markov.arrays import distinct_rows, in_chunks, weighted_sum
from ctmc_polling.markov.runtime import current_budget, require_memory
from ctmc_polling.model import checks
from ctmc_polling.model.routes import queue_position
from ctmc_polling.results.points import Margin, as_points, as_probabilities, shaped
from ctmc_polling.results.questions import question

TERMS_AT_ONCE = 2**16  # of a generating function; enough to hide Python's overhead
BYTES_PER_TERM = 64  # the product so far, a factor, its table and the new product, all complex
BYTES_PER_SORTED_ROW = 56  # the keys, their order, and what np.unique makes of them


def _generating_function(z: np.ndarray, points: np.ndarray, masses: np.ndarray, truncated: bool) -> Any:
    flat, tops = z.reshape(-1, points.shape[1]), points.max(axis=0)
    if truncated and len(flat) and (np.log(np.maximum(np.abs(flat), 1)) @ tops).max() > math.log(2):
        raise UnsupportedError(
            "outside the unit disc the PGF is ruled by the tail that the truncation cut off, so its error "
            "is unknown there. Keep |z| <= 1."
        )
    at_once = max(min(TERMS_AT_ONCE // len(points), len(flat)), 1)
    require_memory(BYTES_PER_TERM * at_once * len(points), "the generating function")
    values = np.empty(len(flat), z.dtype)
    for rows in in_chunks(len(flat), at_once):
        terms = np.ones((len(points), 1))
        for queue, top in enumerate(tops):
            terms = terms * (flat[rows, queue] ** np.arange(top + 1)[:, None])[points[:, queue]]
        values[rows] = masses @ terms
    return shaped(values, z.shape[:-1])


class CountLaw:
    """The law of one count. `truncated` says that the true law goes on beyond these probabilities."""

    def __init__(self, masses: np.ndarray, truncated: bool, margin: Margin) -> None:
        self._margin = margin
        self._budget = current_budget()
        self._masses, self._values, self._truncated = masses, np.arange(len(masses), dtype=float), truncated

    def mean(self) -> float:
        return self.moment(1)

    def variance(self) -> float:
        return float(self._masses @ (self._values - self.mean()) ** 2)

    def moment(self, k: int) -> float:
        """E N^k"""
        return float(self._masses @ self._values ** checks.whole("k", k, 0, 20))

    def pmf(self, n: Any) -> Any:
        n = as_points("n", n)
        return shaped(self._look_up(self._masses, n, 0, 0) * (n == np.floor(n)), n.shape)

    def cdf(self, n: Any) -> Any:
        """P(N <= n)"""
        n = as_points("n", n)
        return shaped(self._look_up(self._at_most, n, 0, 1), n.shape)

    def ccdf(self, n: Any) -> Any:
        """P(N > n), summed from the tail, so that small values keep their digits."""
        n = as_points("n", n)
        return shaped(self._look_up(np.append(np.cumsum(self._masses[:0:-1])[::-1], 0), n, 1, 0), n.shape)

    def icdf(self, p: Any) -> Any:
        """The least n with P(N <= n) >= p."""
        p, possible = as_probabilities(p), np.flatnonzero(self._masses)
        top = math.inf if self._truncated else possible[-1]
        return shaped(np.where(p == 1, top, np.searchsorted(self._at_most, p).clip(*possible[[0, -1]])) * 1.0, p.shape)

    @question
    def pgf(self, z: Any) -> Any:
        """E z^N"""
        points = np.arange(len(self._masses))[:, None]
        return _generating_function(as_points("z", z, kind=complex)[..., None], points, self._masses, self._truncated)

    def to_array(self) -> np.ndarray:
        """The probabilities of 0, 1, 2, ..."""
        return self._masses.copy()

    def __repr__(self) -> str:
        return f"<law of a count: mean {self.mean():.6g}, variance {self.variance():.6g}>"

    @property
    def _at_most(self) -> np.ndarray:
        return np.minimum(np.cumsum(self._masses), 1)

    @staticmethod
    def _look_up(table: np.ndarray, n: np.ndarray, below: float, above: float) -> np.ndarray:
        return np.concatenate([[below], table, [above]])[np.floor(n).clip(-1, len(table)).astype(int) + 1]


class JointCountLaw:
    """The joint law of the queue lengths, from a probability for each row of `lengths`. Rows may repeat."""

    def __init__(
        self, names: Sequence[str], lengths: np.ndarray, masses: np.ndarray, truncated: np.ndarray, margin: Margin
    ) -> None:
        self._margin = margin
        self._budget = current_budget()
        self._names, self._lengths, self._masses, self._truncated = names, lengths, masses, truncated

    @question
    def pmf(self, n: Any) -> Any:
        """P(N = n), for one vector of lengths or an array with one in its last axis."""
        n = as_points("n", n, len(self._names))
        (points, masses), flat = self._distinct, n.reshape(-1, len(self._names))
        possible = ((flat == np.floor(flat)) & (flat >= 0) & (flat <= self._tops)).all(axis=1)
        wanted = _sortable(np.where(possible[:, None], flat, 0))
        found = np.searchsorted(self._keys, wanted).clip(max=len(points) - 1)
        return shaped(masses[found] * (possible & (self._keys[found] == wanted)), n.shape[:-1])

    @question
    def pgf(self, z: Any) -> Any:
        """E Π z[i]^N[i], at real or complex points."""
        z = as_points("z", z, len(self._names), complex)
        return _generating_function(z, *self._distinct, bool(self._truncated.any()))

    @question
    def mean(self) -> np.ndarray:
        return weighted_sum(self._masses, self._lengths)

    @question
    def cov(self) -> np.ndarray:
        return covariance(self._lengths, self._masses)

    def corr(self) -> np.ndarray:
        """The correlations. Those of a queue whose length never varies are NaN."""
        return correlations(self.cov())

    def marginal(self, queue: int | str) -> CountLaw:
        position = queue_position(self._names, queue)
        return self._law_of_sum(slice(position, position + 1))

    def total(self) -> CountLaw:
        return self._law_of_sum(slice(None))

    @question
    def to_array(self) -> np.ndarray:
        """A dense array with one axis per queue: entry [n1, n2, ...] is the probability of those lengths."""
        shape = [int(top) + 1 for top in self._tops]
        if len(shape) > 64:
            raise TooLargeError(f"an array can have 64 axes, not {len(shape)}. Use pmf or marginal.")
        points, masses = self._distinct
        what = f"unlike pmf and marginal, a dense array of shape {checks.shown(tuple(shape))}"
        require_memory(8.0 * math.prod(shape), what)
        array = np.zeros(shape)
        array[tuple(points.T)] = masses
        return array

    @question
    def most_likely(self, count: int = 10) -> list[tuple[tuple[int, ...], float]]:
        """The `count` most likely vectors of lengths, with their probabilities."""
        points, masses = self._distinct
        require_memory(3 * masses.nbytes, "sorting the probabilities")
        best = np.argsort(-masses, kind="stable")[: checks.whole("count", count, 0)]
        return [(tuple(points[i].tolist()), float(masses[i])) for i in best]

    def __repr__(self) -> str:
        return f"<joint law of queue lengths: means {np.array2string(self.mean(), precision=6)}>"

    @question
    def _law_of_sum(self, queues: slice) -> CountLaw:
        require_memory(2 * self._masses.nbytes, "the law of a length")  # bincount copies both of its arguments
        masses = np.bincount(self._lengths[:, queues].sum(axis=1), self._masses)
        return CountLaw(masses, bool(self._truncated[queues].any()), self._margin)

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(BYTES_PER_SORTED_ROW * len(self._lengths) + self._lengths.nbytes, "the joint law")
        points, which = distinct_rows(self._lengths)
        return points, np.bincount(which, self._masses)

    @functools.cached_property
    def _tops(self) -> np.ndarray:
        return self._distinct[0].max(axis=0)

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        require_memory(4 * self._distinct[0].size, "the index of the joint law")
        return _sortable(self._distinct[0])


def _sortable(points: np.ndarray) -> np.ndarray:
    """Each row as one byte string. With the high bytes first, these sort as the rows do."""
    return np.ascontiguousarray(points, ">u4").view(f"S{4 * points.shape[1]}").ravel()


def correlations(cov: np.ndarray) -> np.ndarray:
    spreads = np.outer(*[np.sqrt(np.where(np.isfinite(cov), cov, 0).diagonal())] * 2)
    return np.divide(cov, spreads, out=np.full_like(cov, np.nan), where=spreads > 0)


def covariance(table: np.ndarray, masses: np.ndarray) -> np.ndarray:
    mean, total = weighted_sum(masses, table), np.zeros((table.shape[1],) * 2)
    for rows in in_chunks(len(table)):
        centred = table[rows] - mean
        total += centred.T @ (centred * masses[rows, None])
    return (total + total.T) / 2
