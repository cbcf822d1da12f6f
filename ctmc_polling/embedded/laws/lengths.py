"""The joint law of the lengths at one level, as plain numbers."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.approximation.masses import CountMasses, refuse_outside_disc, require_box
from ctmc_polling.embedded.laws.epochs import view_of
from ctmc_polling.embedded.laws.likeliest import likeliest
from ctmc_polling.embedded.laws.views import QueueSight, Reading, indicators
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.results.result import Epoch

FIRST_TOTAL = 2  # times the largest cap: where the search for the end of a total's law starts
LEAST_MISSING = 1e-13


def grid_of(shape: Sequence[int]) -> np.ndarray:
    """All vectors of lengths below `shape`, in the last axis."""
    return np.moveaxis(np.indices(shape, float), 0, -1)


class EmbeddedLengths:
    def __init__(self, level: Level, epoch: Epoch) -> None:
        self._level = level
        self._epoch = epoch
        self._size = len(level.model.queues)
        self.limits = 1.0 * level.limits

    def of_sum(self, queues: tuple[int, ...]) -> CountMasses:
        level, epoch = self._level, self._epoch

        def make() -> CountMasses:
            if len(queues) > 1:
                masses = self._total()
            elif epoch.at == "time":
                masses = level.marginals[queues[0]]
            else:
                masses = view_of(level, epoch).law(queues[0], lambda part: part.lengths, level.caps[queues[0]] + 1)
            return CountMasses(masses, self.limits[list(queues)].sum())

        return level.keeping(make, "count", epoch, queues)

    def _total(self) -> np.ndarray:
        """Many queues are never all near their caps at once."""
        view, caps = view_of(self._level, self._epoch), self._level.caps
        size, whole = FIRST_TOTAL * int(caps.max()) + 1, int(caps.sum()) + 1
        while True:
            masses = view.series(lambda queue, part: indicators(part.lengths, caps[queue] + 1), min(size, whole))
            if size >= whole or abs(1 - masses.sum()) < LEAST_MISSING:
                return np.pad(masses, (0, whole - len(masses)))
            size *= 2

    @property
    def cov(self) -> np.ndarray:
        def make() -> np.ndarray:
            cov = view_of(self._level, self._epoch).cross_moments(lambda _, part: 1.0 * part.lengths)
            own = (
                [self.of_sum((i,)).variance() for i in range(self._size)]
                if self._epoch.at == "time"
                else cov.diagonal()
            )
            np.fill_diagonal(cov, np.maximum(own, 0))
            return cov

        return self._level.keeping(make, "cov", self._epoch)

    def pmf(self, n: np.ndarray) -> np.ndarray:
        points = n.reshape(-1, self._size)

        def table_at(rows: slice) -> Reading:
            return lambda queue, part: 1.0 * (points[rows, queue, None] == part.lengths)

        return view_of(self._level, self._epoch).products(table_at, len(points)).reshape(n.shape[:-1])

    def box(self, shape: Sequence[int] | None) -> np.ndarray:
        shape = shape or (self._level.caps + 1).tolist()
        require_box(shape, 40 * len(shape))
        return self.pmf(grid_of(shape))

    def most_likely(self, count: int) -> np.ndarray:
        return likeliest(view_of(self._level, self._epoch), self._level.caps, count)

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        first, second = queues

        def table(queue: int, part: QueueSight) -> np.ndarray | None:
            """One power series holds both lengths, as the two digits of its exponent."""
            if queue not in queues:
                return None
            step, size = (shape[1], shape[0]) if queue == first else (1, shape[1])
            return indicators(step * part.lengths, step * (size - 1) + 1)

        if first == second:
            return self.of_sum((first,)).pmf(np.arange(shape[0])).clip(min=0)[:, None] * np.eye(shape[0], shape[1])
        return view_of(self._level, self._epoch).series(table, math.prod(shape)).reshape(shape).clip(min=0)

    def transform(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, self._size)

        def table(rows: slice, queue: int, part: QueueSight) -> np.ndarray:
            return (flat[rows, queue, None] ** np.arange(part.lengths.max(initial=0) + 1))[:, part.lengths]

        if any(tail.is_cut for tail in self._level.tails):
            refuse_outside_disc(flat, self._level.caps)
        values = view_of(self._level, self._epoch).products(lambda rows: functools.partial(table, rows), len(flat))
        return values.reshape(points.shape[:-1])
