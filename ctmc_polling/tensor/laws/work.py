"""The workloads that the lengths and the begun services imply. A service that has not begun has its exact law."""

import functools
import math

import numpy as np

from ctmc_polling.approximation.masses import refuse_left_half_plane
from ctmc_polling.calculus.times import time_of
from ctmc_polling.inversion.laplace import InversionTarget, Inverted, LaplaceInverse, singularities_of
from ctmc_polling.results.result import Epoch
from ctmc_polling.tensor.laws.lengths import cross_moments
from ctmc_polling.tensor.laws.passages import Points
from ctmc_polling.tensor.laws.views import Table, view_of
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import Local, States

# The most terms of an inversion, for one queue and for a sum, each of whose terms is a pass over the train.
OWN_TERMS, SUM_TERMS = 2**14, 2**10
GOAL = InversionTarget(aim=1e-10, tol=1e-6)


class _ClockContents:
    """What one queue can hold. With p phases, the code n·(p + 1) means n customers of whom none has begun,
    and the next p codes mean that the first of the n is in that phase of its service."""

    def __init__(self, local: Local) -> None:
        self._law = local.queue.service
        self._clock = local.service
        self._begun = local.begun
        self._span = len(local.begun) + 1
        self.size = (local.cap + 1) * self._span
        lengths, self._slots = np.divmod(np.arange(self.size), self._span)
        self._whole = np.maximum(lengths - (self._slots > 0), 0)

    def codes(self, states: States) -> np.ndarray:
        return states.lengths * self._span + states.started + 1

    def transforms(self, s: np.ndarray) -> np.ndarray:
        """A row for each point."""
        clock = self._clock
        resolvents = np.multiply.outer(s, np.eye(len(clock.initial))) - clock.generator
        begun = np.linalg.solve(resolvents, clock.exits[:, None].astype(s.dtype))[..., 0] @ self._begun.T
        whole = (1 - time_of(self._law).values(s))[:, None] ** np.arange(self._whole.max() + 1)
        return whole[:, self._whole] * np.column_stack([np.ones(len(s)), begun])[:, self._slots]

    def series(self, order: int) -> np.ndarray:
        """A row for each moment over its factorial."""
        begun = [np.ones(len(self._clock.initial))]
        for _ in range(order):
            begun.append(np.linalg.solve(-self._clock.generator, begun[-1]))
        first = np.column_stack([np.eye(order + 1)[0], begun @ self._begun.T])[:, self._slots]
        service = [self._law.moment(k) / math.factorial(k) for k in range(order + 1)]
        powers = [np.eye(order + 1)[0]]
        for _ in range(self._whole.max()):
            powers.append(np.convolve(powers[-1], service)[: order + 1])
        whole = np.array(powers).T[:, self._whole]
        return np.array([(first[: k + 1] * whole[k::-1]).sum(axis=0) for k in range(order + 1)])


def _contents(iterate: TrainIterate, queue: int) -> _ClockContents:
    return iterate.keeping(lambda: _ClockContents(iterate.local(queue)), "contents", queue)


def _joint_transform(iterate: TrainIterate, epoch: Epoch, points: np.ndarray) -> np.ndarray:
    def table_at(rows: slice) -> Table:
        own = functools.cache(lambda queue: _contents(iterate, queue).transforms(points[rows, queue]))
        return lambda queue, states: own(queue)[:, _contents(iterate, queue).codes(states)]

    return view_of(iterate, epoch).products(table_at, len(points))


class TrainWork:
    """In one queue or, if that is None, in all."""

    def __init__(self, iterate: TrainIterate, epoch: Epoch, queue: int | None) -> None:
        self._iterate = iterate
        self._epoch = epoch
        self._queue = queue
        queues = iterate.model.queues if queue is None else [iterate.model.queues[queue]]
        terms = SUM_TERMS if queue is None else OWN_TERMS
        texture = singularities_of([time_of(each.service) for each in queues])
        self._inverse = LaplaceInverse(self._lst, texture._replace(most_terms=terms, utmost_terms=terms))
        self._moments = np.ones(1)
        if queue is not None:
            contents = _contents(iterate, queue)
            self._masses = view_of(iterate, epoch, queue).law(queue, contents.codes, contents.size)

    @property
    def chance_of_any(self) -> float:
        return self._at_zero.tail

    @functools.cached_property
    def typical(self) -> float:
        return abs(self.moment(1) / (self.chance_of_any or 1.0))

    def moment(self, order: int) -> float:
        iterate = self._iterate
        if order >= len(self._moments):
            if self._queue is None:
                series = functools.cache(lambda queue: _contents(iterate, queue).series(order))
                table: Table = lambda queue, states: series(queue)[:, _contents(iterate, queue).codes(states)]  # noqa: E731
                self._moments = view_of(iterate, self._epoch).series(table, order + 1)
            else:
                self._moments = _contents(iterate, self._queue).series(order) @ self._masses
        return float(self._moments[order]) * math.factorial(order)

    def at(self, times: np.ndarray) -> Points:
        found = np.array([self._at(float(time)) for time in times]).reshape(-1, 4)
        return Points(*found.T[[0, 2, 1, 3]])

    def transform(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._lst(s), np.zeros(len(s))

    def _at(self, time: float) -> tuple[float, ...]:
        if not self.typical:
            return 0.0, 0.0, 0.0, 0.0
        if time > 0:
            return self._inverse.at(time, GOAL)[:4]
        return *self._at_zero[:2], *self._inverse.density_at_zero(self.typical, self._at_zero.atom)

    @functools.cached_property
    def _at_zero(self) -> Inverted:
        return self._inverse.at_zero(abs(self.moment(1)) or 1.0)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        if self._queue is None:
            return _joint_transform(self._iterate, self._epoch, np.tile(s[:, None], len(self._iterate.model.queues)))
        contents = _contents(self._iterate, self._queue)
        return np.concatenate(
            [contents.transforms(part) @ self._masses for part in np.array_split(s, 1 + len(s) // 256)]
        )


def work_on(iterate: TrainIterate, epoch: Epoch, queue: int | None) -> TrainWork:
    return iterate.keeping(lambda: TrainWork(iterate, epoch, queue), "work", epoch, queue)


class TrainJointWork:
    def __init__(self, iterate: TrainIterate, epoch: Epoch) -> None:
        self._iterate = iterate
        self._epoch = epoch

    @property
    def cov(self) -> np.ndarray:
        iterate, epoch = self._iterate, self._epoch
        queues = range(len(iterate.model.queues))

        def make() -> np.ndarray:
            means = [_contents(iterate, queue).series(1)[1] for queue in queues]
            cov = cross_moments(iterate, epoch, lambda i, states: means[i][_contents(iterate, i).codes(states)])
            works = [TrainWork(iterate, epoch, queue) for queue in queues]
            np.fill_diagonal(cov, [max(work.moment(2) - work.moment(1) ** 2, 0.0) for work in works])
            return cov

        return iterate.keeping(make, "cov of work", epoch)

    def transform(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        services = [queue.service.moment(1) for queue in self._iterate.model.queues]
        refuse_left_half_plane(flat, np.array([max(means.length, 1) for means in self._iterate.means]) * services)
        return _joint_transform(self._iterate, self._epoch, flat).reshape(points.shape[:-1])
