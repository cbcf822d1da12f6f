"""The joint law of the lengths on one train, as plain numbers."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ctmc_polling.approximation.masses import CountMasses, refuse_outside_disc, require_box
from ctmc_polling.results.result import Epoch
from ctmc_polling.tensor.laws.likeliest import likeliest
from ctmc_polling.tensor.laws.views import Table, indicators, view_of
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import States


def cross_moments(iterate: TrainIterate, epoch: Epoch, amount: Callable[[int, States], np.ndarray]) -> np.ndarray:
    """The covariances of one amount for each queue."""
    size = len(iterate.model.queues)
    firsts, seconds = np.triu_indices(size + 1)  # the last index stands for no queue

    def table_at(rows: slice) -> Table:
        def table(queue: int, states: States) -> np.ndarray | None:
            powers = 1 * (firsts[rows] == queue) + (seconds[rows] == queue)
            return (amount(queue, states) ** np.arange(3)[:, None])[powers] if powers.any() else None

        return table

    moments = np.zeros((size + 1, size + 1))
    moments[firsts, seconds] = moments[seconds, firsts] = view_of(iterate, epoch).products(table_at, len(firsts))
    return moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])


def grid_of(shape: Sequence[int]) -> np.ndarray:
    """All vectors of lengths below `shape`, in the last axis."""
    return np.moveaxis(np.indices(shape, float), 0, -1)


class TrainLengths:
    def __init__(self, iterate: TrainIterate, epoch: Epoch) -> None:
        self._iterate = iterate
        self._epoch = epoch
        self._size = len(iterate.model.queues)
        self.limits = np.array([iterate.limit(queue) for queue in range(self._size)], float)

    def of_sum(self, queues: tuple[int, ...]) -> CountMasses:
        iterate, epoch = self._iterate, self._epoch

        def make() -> CountMasses:
            sizes = {queue: iterate.local(queue).cap + 1 for queue in queues}
            if len(sizes) > 1:
                table: Table = lambda queue, states: indicators(states.lengths, sizes[queue])  # noqa: E731
                masses = view_of(iterate, epoch).series(table, sum(sizes.values()) - len(sizes) + 1)
            elif epoch.at == "time":
                masses = iterate.marginals[queues[0]]
            else:
                masses = view_of(iterate, epoch).law(queues[0], lambda states: states.lengths, *sizes.values())
            return CountMasses(masses, sum(map(iterate.limit, queues)))

        return iterate.keeping(make, "count", epoch, queues)

    @property
    def cov(self) -> np.ndarray:
        def make() -> np.ndarray:
            cov = cross_moments(self._iterate, self._epoch, lambda _, states: 1.0 * states.lengths)
            own = (
                [self.of_sum((i,)).variance() for i in range(self._size)]
                if self._epoch.at == "time"
                else cov.diagonal()
            )
            np.fill_diagonal(cov, np.maximum(own, 0))
            return cov

        return self._iterate.keeping(make, "cov", self._epoch)

    def pmf(self, n: np.ndarray) -> np.ndarray:
        points = n.reshape(-1, self._size)

        def table_at(rows: slice) -> Table:
            return lambda queue, states: 1.0 * (points[rows, queue, None] == states.lengths)

        return view_of(self._iterate, self._epoch).products(table_at, len(points)).reshape(n.shape[:-1])

    def box(self, shape: Sequence[int] | None) -> np.ndarray:
        shape = shape or (self._iterate.caps + 1).tolist()
        require_box(shape, 40 * len(shape))
        return self.pmf(grid_of(shape))

    def most_likely(self, count: int) -> np.ndarray:
        return likeliest(self._iterate, self._epoch, count)

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        first, second = queues

        def table(queue: int, states: States) -> np.ndarray | None:
            """One power series holds both lengths, as the two digits of its exponent."""
            if queue not in queues:
                return None
            step, size = (shape[1], shape[0]) if queue == first else (1, shape[1])
            return indicators(step * states.lengths, step * (size - 1) + 1)

        if first == second:
            return self.of_sum((first,)).pmf(np.arange(shape[0])).clip(min=0)[:, None] * np.eye(shape[0], shape[1])
        return view_of(self._iterate, self._epoch).series(table, math.prod(shape)).reshape(shape).clip(min=0)

    def transform(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, self._size)

        def table(rows: slice, queue: int, states: States) -> np.ndarray:
            return (flat[rows, queue, None] ** np.arange(states.lengths.max(initial=0) + 1))[:, states.lengths]

        if any(tail.is_cut for tail in self._iterate.tails):
            refuse_outside_disc(flat, self._iterate.caps)
        values = view_of(self._iterate, self._epoch).products(lambda rows: functools.partial(table, rows), len(flat))
        return values.reshape(points.shape[:-1])
