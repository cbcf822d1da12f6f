"""Joint laws that are known by their transforms."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from ctmc_polling.errors import ModelError, TooLargeError
from ctmc_polling.model import checks
from ctmc_polling.model.routes import queue_position
from ctmc_polling.results.counts import correlations
from ctmc_polling.results.points import as_points, shaped
from ctmc_polling.transforms import lattice
from ctmc_polling.transforms.laws import Count, Duration, Formula, Setting
from ctmc_polling.transforms.series import Series, Values, column, infinite_if_missing

Marginal = TypeVar("Marginal", Count, Duration)


def along(formula: Formula, direction: np.ndarray) -> Formula:
    """The transform of Σ direction[i]·X[i]."""
    return lambda point: formula(point * column(direction, point))


class _Joint(Generic[Marginal]):
    """`formula` takes one row per queue. `marginal` may give a cheaper or a more general formula for one queue."""

    _marginal_kind: type[Marginal]
    _what: str

    def __init__(
        self,
        names: Sequence[str],
        formula: Formula,
        setting: Setting,
        mean: Callable[[int], float] | None = None,
        marginal: Callable[[int], Formula | None] = lambda queue: None,
    ) -> None:
        self._names, self._formula, self._setting, self._mean = names, formula, setting, mean
        self._own_formula = marginal
        self._marginals: dict[int, Marginal] = {}

    def mean(self) -> np.ndarray:
        return np.array([self.marginal(queue).mean() for queue in range(len(self._names))])

    def cov(self) -> np.ndarray:
        """The covariances. Where a product has no mean, the entry is infinite."""
        size, mean = len(self._names), self.mean()
        rows, columns = np.triu_indices(size)
        products, step = np.empty((size, size)), max(self._setting.batch // 16, 1)
        for first in range(0, len(rows), step):
            pairs = rows[first : first + step], columns[first : first + step]
            series = self._formula(Series.linear([np.eye(size)[:, side] for side in pairs], (1, 1)))
            products[pairs] = products[pairs[::-1]] = series.terms[:, 3].real
        if self._marginal_kind is Count:
            products[np.diag_indices(size)] += mean
        with np.errstate(invalid="ignore"):
            cov = infinite_if_missing(products - np.outer(mean, mean))
        cov[(mean == 0)[:, None] | (mean == 0)] = 0
        cov[np.diag_indices(size)] = self._setting.spread(cov.diagonal(), products.diagonal())
        return cov

    def marginal(self, queue: int | str) -> Marginal:
        position, mean = queue_position(self._names, queue), self._mean
        if position not in self._marginals:
            formula = self._own_formula(position) or along(self._formula, np.eye(1, len(self._names), position)[0])
            self._marginals[position] = self._marginal_kind(
                formula, self._setting, (lambda: mean(position)) if mean else None
            )
        return self._marginals[position]

    def total(self) -> Marginal:
        formula = along(self._formula, np.ones(len(self._names)))
        return self._marginal_kind(formula, self._setting, (lambda: self.mean().sum()) if self._mean else None)

    def __repr__(self) -> str:
        return f"<joint law of {self._what}, from its transform: means {np.array2string(self.mean(), precision=6)}>"

    def _margin(self) -> float:
        return self._setting.error

    def _at(self, points: np.ndarray, excess: np.ndarray, domain: str) -> Values:
        self._setting.refuse_outside(excess, lambda: self.total()._far_scale(), domain)
        values = self._setting.evaluate(self._formula, np.ascontiguousarray(points.reshape(-1, len(self._names)).T))
        return shaped(values if np.iscomplexobj(points) else values.real, points.shape[:-1])


class JointWork(_Joint[Duration]):
    """The joint law of the work in each queue."""

    _marginal_kind, _what = Duration, "workloads"

    def lst(self, s: Any) -> Any:
        """E exp(−Σ s[i]·V[i]), at real or complex points."""
        s = as_points("s", s, len(self._names), complex)
        return self._at(s, -s.real, "Re s >= 0")


class JointCounts(_Joint[Count]):
    """The joint law of the queue lengths. With `error=True`, `pmf` and `to_array` also give absolute errors."""

    _marginal_kind, _what = Count, "queue lengths"
    _known: tuple[np.ndarray, np.ndarray] | None = None

    def pgf(self, z: Any) -> Any:
        """E Π z[i]^N[i], at real or complex points."""
        z = as_points("z", z, len(self._names), complex)
        return self._at(1 - z, np.abs(z) - 1, "|z| <= 1")

    def corr(self) -> np.ndarray:
        """The correlations. Those of a queue whose length never varies, or has no variance, are NaN."""
        return correlations(self.cov())

    def pmf(self, n: Any, *, error: bool = False) -> Any:
        """P(N = n), for one vector of lengths or an array with one in its last axis."""
        n = as_points("n", n, len(self._names))
        flat, found = n.reshape(-1, len(self._names)), np.zeros((2, n.size // len(self._names)))
        wanted = ((flat == np.floor(flat)) & (flat >= 0) & np.isfinite(flat)).all(axis=1)
        for row, queue in np.argwhere(wanted[:, None] & (flat > 64)):
            if (bound := self.marginal(int(queue))._beyond(int(flat[row, queue]))) < 1e-10:
                wanted[row], found[1, row] = False, bound
        lengths = flat[wanted].astype(int)
        together = (
            math.prod((4.0 * lengths.max(axis=0, initial=0) + 1).tolist()) <= (4.0 * lengths + 1).prod(axis=1).sum()
        )
        parts = [np.arange(len(lengths))] if together else np.arange(len(lengths))[:, None]
        for part in parts:
            values, errors = self._box(lengths[part].max(axis=0) + 1)
            found[:, np.flatnonzero(wanted)[part]] = values[tuple(lengths[part].T)], errors[tuple(lengths[part].T)]
        return self._setting.answer(found[0], found[1], n.shape[:-1], error, "P(N = n)")

    def to_array(self, shape: Sequence[int] | None = None, *, error: bool = False) -> Any:
        """A dense array with one axis per queue. By default each axis leaves out a tail of tol / 100."""
        if shape is None:
            shape = [self.marginal(queue)._extent() for queue in range(len(self._names))]
        sizes = [checks.whole("shape", size, 1) for size in checks.items("shape", shape, len(self._names))]
        if len(sizes) != len(self._names):
            raise ModelError(f"shape needs one entry for each of the {len(self._names)} queues.")
        values, errors = (part[tuple(map(slice, sizes))].copy() for part in self._box(sizes))
        return self._setting.answer(values, errors, values.shape, error, "P(N = n)")

    def most_likely(self, count: int = 10) -> list[tuple[tuple[int, ...], float]]:
        """The `count` most likely vectors of lengths, with their probabilities."""
        count, outside = checks.whole("count", count, 0), 0.1
        while True:
            marginals = [self.marginal(queue) for queue in range(len(self._names))]
            array = self.to_array([marginal._extent(outside) for marginal in marginals])
            best = np.argsort(-array, axis=None, kind="stable")[:count]
            least = array.flat[best].min(initial=1.0) if len(best) == count else 0.0
            if least >= outside or outside < 1e-8:
                return [(tuple(map(int, np.unravel_index(k, array.shape))), float(array.flat[k])) for k in best]
            outside = max(least, outside / 100)

    def _box(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        if self._known is None or (np.array(shape) > self._known[0].shape).any():
            if len(shape) > 32:
                raise TooLargeError("joint probabilities need at most 32 queues. Use pgf, marginal or total.")
            self._known = lattice.box(
                lambda y: self._setting.evaluate(self._formula, y),
                [int(size) for size in shape],
                lambda queue, count: self.marginal(queue)._beyond(count),
                self._setting.aim / 10,
            )
        return self._known
