"""The workloads that the lengths and the begun services imply. A service that has not begun has its exact law."""

import functools
import math

import numpy as np

from ctmc_polling.approximation.masses import refuse_left_half_plane
from ctmc_polling.calculus.times import time_of
from ctmc_polling.embedded.joint.stations import Station
from ctmc_polling.embedded.laws.epochs import view_of
from ctmc_polling.embedded.laws.views import QueueSight, Reading
from ctmc_polling.embedded.passages.inverting import Points
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.times.clocks import FRESH
from ctmc_polling.embedded.times.slots import SlotClock
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.inversion.laplace import InversionTarget, Inverted, LaplaceInverse, singularities_of
from ctmc_polling.results.result import Epoch

# The most terms of an inversion, for one queue and for a sum, each of whose terms is a pass over the train.
OWN_TERMS, SUM_TERMS = 2**14, 2**10
GOAL = InversionTarget(aim=1e-10, tol=1e-6)


class _Contents:
    """What one queue can hold. With c codes, the number n·c + k means the cell n, and that the first
    customer has the code k.
    """

    def __init__(self, station: Station) -> None:
        self._law, clock = station.queue.service, station.modes.timing.services[0]
        assert not isinstance(clock, SlotClock)
        self._clock = clock
        self._states = np.arange(FRESH + 1, self._clock.size)
        self._span = self._clock.size + 1
        self._cells = station.profile.cells
        self.size = self._cells.size * self._span
        self._lengths, codes = np.divmod(np.arange(self.size), self._span)
        self._slots = (codes - 1 - FRESH).clip(min=0)  # 0 where the first service is whole
        self._less = 1 * (self._slots > 0)  # those who are not whole

    def codes(self, part: QueueSight) -> np.ndarray:
        return part.lengths * self._span + part.codes

    def transforms(self, s: np.ndarray) -> np.ndarray:
        """A row for each point."""
        begun = self._clock.transforms(self._states, s.astype(complex))
        service = 1 - time_of(self._law).values(s)
        whole = np.stack([self._cells.powers(service, less) for less in (0, 1)], axis=1)
        found = whole[:, self._less, self._lengths] * np.column_stack([np.ones(len(s)), begun])[:, self._slots]
        return found if np.iscomplexobj(s) else found.real

    def series(self, order: int) -> np.ndarray:
        """A row for each moment over its factorial."""
        factorials = np.array([math.factorial(k) for k in range(order + 1)], float)
        begun = self._clock.moments(self._states, order) / factorials[:, None]
        first = np.column_stack([np.eye(order + 1)[0], begun])[:, self._slots]
        # The series of n services is (1 + u)ⁿ = Σ C(n, k)·uᵏ.
        u = [self._law.moment(k) * (k > 0) for k in range(order + 1)] / factorials
        powers = [np.eye(order + 1)[0]]
        for _ in range(order):
            powers.append(np.convolve(powers[-1], u)[: order + 1])
        binomials = np.stack([self._cells.binomials(order, less) for less in (0, 1)], axis=1)
        whole = np.array(powers).T @ binomials[:, self._less, self._lengths]
        return np.array([(first[: k + 1] * whole[k::-1]).sum(axis=0) for k in range(order + 1)])


def _require_plain_work(level: Level) -> None:
    if any(each.slot or len(set(each.services)) > 1 or each.program().budget for each in level.model.queues):
        raise UnsupportedError(
            "the embedded chain has no workload for a model with slots, a budget, or classes with service times of "
            "their own.",
            refers=True,
        )


def _contents(level: Level, queue: int) -> _Contents:
    return level.keeping(lambda: _Contents(level.system.stations[queue]), "contents", queue)


def _joint_transform(level: Level, epoch: Epoch, points: np.ndarray) -> np.ndarray:
    def table_at(rows: slice) -> Reading:
        own = functools.cache(lambda queue: _contents(level, queue).transforms(points[rows, queue]))
        return lambda queue, part: own(queue)[:, _contents(level, queue).codes(part)]

    return view_of(level, epoch, True).products(table_at, len(points))


class EmbeddedWork:
    """In one queue or, if that is None, in all."""

    def __init__(self, level: Level, epoch: Epoch, queue: int | None) -> None:
        self._level = level
        self._epoch = epoch
        self._queue = queue
        _require_plain_work(level)
        queues = level.model.queues if queue is None else [level.model.queues[queue]]
        terms = SUM_TERMS if queue is None else OWN_TERMS
        texture = singularities_of([time_of(each.service) for each in queues])
        self._inverse = LaplaceInverse(self._lst, texture._replace(most_terms=terms, utmost_terms=terms))
        self._moments = np.ones(1)
        if queue is not None:
            contents = _contents(level, queue)
            self._masses = view_of(level, epoch, True).law(queue, contents.codes, contents.size)

    @property
    def chance_of_any(self) -> float:
        return self._at_zero.tail

    @functools.cached_property
    def typical(self) -> float:
        return abs(self.moment(1) / (self.chance_of_any or 1.0))

    def moment(self, order: int) -> float:
        level = self._level
        if order >= len(self._moments):
            if self._queue is None:
                series = functools.cache(lambda queue: _contents(level, queue).series(order))
                table: Reading = lambda queue, part: series(queue)[:, _contents(level, queue).codes(part)]  # noqa: E731
                self._moments = view_of(level, self._epoch, True).series(table, order + 1)
            else:
                self._moments = _contents(level, self._queue).series(order) @ self._masses
        return float(self._moments[order]) * math.factorial(order)

    def at(self, times: np.ndarray) -> Points:
        found = np.array([self._at(float(time)) for time in times]).reshape(-1, 4)
        return Points(*found.T[[0, 2, 1, 3]])

    def around(self, times: np.ndarray, factors: np.ndarray) -> Points:
        return Points(*np.reshape(self.at(np.outer(factors, times).ravel()), (4, len(factors), -1)))

    def start_for(self, tail: float) -> float:
        return self.typical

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
            return _joint_transform(self._level, self._epoch, np.tile(s[:, None], len(self._level.model.queues)))
        contents = _contents(self._level, self._queue)
        return np.concatenate(
            [contents.transforms(part) @ self._masses for part in np.array_split(s, 1 + len(s) // 256)]
        )


def work_on(level: Level, epoch: Epoch, queue: int | None) -> EmbeddedWork:
    return level.keeping(lambda: EmbeddedWork(level, epoch, queue), "work", epoch, queue)


class EmbeddedJointWork:
    def __init__(self, level: Level, epoch: Epoch) -> None:
        _require_plain_work(level)
        self._level = level
        self._epoch = epoch

    @property
    def cov(self) -> np.ndarray:
        level, epoch = self._level, self._epoch
        queues = range(len(level.model.queues))

        def make() -> np.ndarray:
            means = [_contents(level, queue).series(1)[1] for queue in queues]
            cov = view_of(level, epoch, True).cross_moments(lambda i, part: means[i][_contents(level, i).codes(part)])
            works = [EmbeddedWork(level, epoch, queue) for queue in queues]
            np.fill_diagonal(cov, [max(work.moment(2) - work.moment(1) ** 2, 0.0) for work in works])
            return cov

        return level.keeping(make, "cov of work", epoch)

    def transform(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        services = [queue.service.moment(1) for queue in self._level.model.queues]
        refuse_left_half_plane(flat, np.array([max(means.length, 1) for means in self._level.means]) * services)
        return _joint_transform(self._level, self._epoch, flat).reshape(points.shape[:-1])
