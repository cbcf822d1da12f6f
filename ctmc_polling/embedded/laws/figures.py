"""The raw figures of one level."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.interfaces import Distribution, Quantity
from ctmc_polling.approximation.masses import LEAST_POSITIVE, CountMasses, refuse_left_half_plane
from ctmc_polling.embedded.laws.epochs import view_of
from ctmc_polling.embedded.laws.lengths import EmbeddedLengths
from ctmc_polling.embedded.laws.work import EmbeddedJointWork, EmbeddedWork, work_on
from ctmc_polling.embedded.passages.entry import passage_of
from ctmc_polling.embedded.passages.inverting import Inversion
from ctmc_polling.embedded.passages.passage import Passage
from ctmc_polling.embedded.passages.servers import time_away, visit_starts
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.model.arrivals import ByPosition, FiniteSource
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.results.result import Epoch

FARTHEST = 1e4  # typical times; no train has digits for a tail beyond


class EmbeddedTime(NamedTuple):
    """`least` plus the time `beyond` it, whose distribution comes from the `inverse`."""

    beyond: Passage | EmbeddedWork
    inverse: Inversion | EmbeddedWork
    least: float = 0.0

    @property
    def typical(self) -> float:
        return self.beyond.typical

    @property
    def farthest(self) -> float:
        return FARTHEST * self.typical

    def moment(self, order: int) -> float:
        return sum(math.comb(order, k) * self.least ** (order - k) * self.beyond.moment(k) for k in range(order + 1))

    def variance(self) -> float:
        return self.beyond.moment(2) - self.beyond.moment(1) ** 2

    def since(self, x: np.ndarray) -> np.ndarray:
        """The times from `least` on, flat, with a stand-in for any point outside the law."""
        return np.where((x >= self.least) & (x < math.inf), x - self.least, self.typical).ravel()

    def at(self, x: np.ndarray) -> Distribution:
        tails, densities, errors, _ = (part.reshape(x.shape) for part in self.inverse.at(self.since(x)))
        is_inside = (x >= self.least) & (x < math.inf)
        above = np.where(is_inside, tails.clip(0, 1), x < self.least)
        return Distribution(1 - above, above, densities.clip(min=0) * is_inside, errors)

    @property
    def for_densities(self) -> "EmbeddedTime":
        inverse = self.inverse
        return self._replace(inverse=inverse._replace(is_for_density=True)) if isinstance(inverse, Inversion) else self

    def start_for(self, tail: float) -> float:
        return self.inverse.start_for(tail)

    def density(self, x: np.ndarray) -> np.ndarray:
        return self.for_densities.at(x).density

    def transform(self, points: np.ndarray) -> np.ndarray:
        refuse_left_half_plane(points, self.typical)
        values = self.beyond.transform(points.ravel())[0].reshape(points.shape) * np.exp(-self.least * points)
        return values if np.iscomplexobj(points) else values.real


class EmbeddedFigures:
    """The level before it, if that is given, is the `guide` to the series for a time."""

    def __init__(self, level: Level, guide: Level | None = None) -> None:
        self._level, self._guide = level, guide
        self._queues = level.model.queues

    def mean(self, quantity: Quantity) -> float:
        level = self._level
        kind, queues, epoch = quantity
        queue = queues[0]
        if epoch.at != "time":
            return self.law(quantity).moment(1)
        if kind == "length":
            return sum(level.row_means[each].length for each in queues)
        if kind == "work":
            return sum(work_on(level, epoch, each).moment(1) for each in queues)
        if kind == "cycle":
            return level.occupancy.total / visit_starts(level, queue)
        if kind == "visit":
            return level.share(queue, "serve", "wait") * level.occupancy.total / visit_starts(level, queue)
        if kind == "intervisit":
            return time_away(level, queue) / visit_starts(level, queue)
        length, waiting, wait = level.row_means[queue]
        if kind == "wait":
            return wait
        if self._queues[own := level.model.rows[queue].queue].patience:
            return wait + (length - waiting) / level.joining(own)
        return wait + level.model.service_of(queue).moment(1)

    def law(self, quantity: Quantity) -> CountMasses | EmbeddedTime:
        return self.count(quantity) if quantity.kind == "length" else self.time(quantity)

    def joint(self, quantity: Quantity) -> EmbeddedLengths | EmbeddedJointWork:
        return (EmbeddedLengths if quantity.kind == "length" else EmbeddedJointWork)(self._level, quantity.epoch)

    def count(self, quantity: Quantity) -> CountMasses:
        return self.lengths(quantity.epoch).of_sum(quantity.queues)

    def lengths(self, epoch: Epoch) -> EmbeddedLengths:
        return EmbeddedLengths(self._level, epoch)

    def time(self, quantity: Quantity) -> EmbeddedTime:
        """A fixed service time only shifts the wait, and so keeps its corner out of the series."""
        level = self._level
        kind, (queue, *others), epoch = quantity
        if kind == "work":
            return EmbeddedTime(work := work_on(level, epoch, None if others else queue), work)
        own, service = self._queues[level.model.rows[queue].queue], level.model.service_of(queue)
        if kind == "sojourn" and isinstance(service, Deterministic) and not own.patience:
            return self.time(quantity._replace(kind="wait"))._replace(least=service.value)
        passage = level.keeping(lambda: passage_of(level, kind, queue, self.mean(quantity)), quantity)
        guide = self._guide and EmbeddedFigures(self._guide).time(quantity).beyond
        return EmbeddedTime(passage, Inversion(passage, guide if isinstance(guide, Passage) else None))

    def require(self, quantity: Quantity) -> None:
        if quantity.epoch.at != "time":
            view_of(self._level, quantity.epoch)

    def offered(self) -> np.ndarray:
        return np.array(
            [
                self._level.arriving[j].sum()
                if isinstance(queue.arrivals, ByPosition | FiniteSource)
                else queue.arrival_process.mean_rate(True, 0)
                for j, queue in enumerate(self._queues)
            ]
        )

    def waiting(self) -> np.ndarray:
        return np.array([means.waiting for means in self._level.means])

    def loss(self, queue: int) -> float | None:
        return None if self._level.tails[queue].is_cut else float(np.clip(self.losses(queue)[0], LEAST_POSITIVE, 1))

    def losses(self, queue: int) -> np.ndarray:
        """The shares of the customers who find no room, and who would not with one place fewer."""
        capacity = self._queues[queue].capacity or 0
        lost = [self._level.admitted(queue, room)[1] for room in (capacity, capacity - 1)]
        return np.array(lost) / (sum(self._level.admitted(queue, capacity)) or 1.0)

    def shares(self, *steps: str) -> np.ndarray:
        return np.clip([self._level.share(queue, *steps) for queue in range(len(self._queues))], 0, 1)

    def parked(self) -> float:
        return float(self.shares("parked").sum())
