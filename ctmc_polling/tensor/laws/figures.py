"""The raw figures of one train."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.interfaces import Distribution, Quantity
from ctmc_polling.approximation.masses import LEAST_POSITIVE, CountMasses, refuse_left_half_plane
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.results.result import Epoch
from ctmc_polling.tensor.laws.lengths import TrainLengths
from ctmc_polling.tensor.laws.passages import TrainPassage
from ctmc_polling.tensor.laws.tagging import customer_passage, server_passage, visit_starts
from ctmc_polling.tensor.laws.views import view_of
from ctmc_polling.tensor.laws.work import TrainJointWork, TrainWork, work_on
from ctmc_polling.tensor.search.iterate import TrainIterate

# A passage's relative error is about this share of the last round's change, within these ends.
AIM_SHARE = 0.1
AIMS = 1e-11, 2e-5
FARTHEST = 1e4  # typical times; no train has digits for a tail beyond


class TrainTime(NamedTuple):
    """`least` plus the time `beyond` it."""

    beyond: TrainPassage | TrainWork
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
        tails, densities, errors, _ = (part.reshape(x.shape) for part in self.beyond.at(self.since(x)))
        is_inside = (x >= self.least) & (x < math.inf)
        above = np.where(is_inside, tails.clip(0, 1), x < self.least)
        return Distribution(1 - above, above, densities.clip(min=0) * is_inside, errors)

    def transform(self, points: np.ndarray) -> np.ndarray:
        refuse_left_half_plane(points, self.typical)
        values = self.beyond.transform(points.ravel())[0].reshape(points.shape) * np.exp(-self.least * points)
        return values if np.iscomplexobj(points) else values.real


class TrainFigures:
    def __init__(self, iterate: TrainIterate) -> None:
        self._iterate = iterate
        self._queues = iterate.model.queues

    def mean(self, quantity: Quantity) -> float:
        iterate = self._iterate
        kind, queues, epoch = quantity
        queue = queues[0]
        if epoch.at != "time":
            return self.law(quantity).moment(1)
        if kind == "length":
            return sum(iterate.means[each].length for each in queues)
        if kind == "work":
            return sum(work_on(iterate, epoch, each).moment(1) for each in queues)
        if kind == "cycle":
            return iterate.masses(queue).time / visit_starts(iterate, queue)
        if kind == "visit":
            return self._time_in(queue, "serve", "wait") / visit_starts(iterate, queue)
        length, waiting, wait = iterate.means[queue]
        if kind == "wait":
            return wait
        own = self._queues[queue]
        return wait + ((length - waiting) / iterate.joining(queue) if own.patience else own.service.moment(1))

    def law(self, quantity: Quantity) -> CountMasses | TrainTime:
        return self.count(quantity) if quantity.kind == "length" else self.time(quantity)

    def joint(self, quantity: Quantity) -> TrainLengths | TrainJointWork:
        return (TrainLengths if quantity.kind == "length" else TrainJointWork)(self._iterate, quantity.epoch)

    def count(self, quantity: Quantity) -> CountMasses:
        return self.lengths(quantity.epoch).of_sum(quantity.queues)

    def lengths(self, epoch: Epoch) -> TrainLengths:
        return TrainLengths(self._iterate, epoch)

    def time(self, quantity: Quantity) -> TrainTime:
        """A fixed service time only shifts the wait, and so keeps its corner out of the clocks."""
        iterate = self._iterate
        kind, (queue, *others), epoch = quantity
        if kind == "work":
            return TrainTime(work_on(iterate, epoch, None if others else queue))
        aim = min(max(AIM_SHARE * iterate.change, AIMS[0]), AIMS[1])
        if kind in ("cycle", "visit"):
            return TrainTime(iterate.keeping(lambda: server_passage(iterate, queue, kind == "cycle", aim), quantity))
        own = self._queues[queue]
        is_shifted = kind == "sojourn" and isinstance(own.service, Deterministic) and not own.patience
        is_timed = kind == "sojourn" and not is_shifted
        passage = iterate.keeping(lambda: customer_passage(iterate, queue, is_timed, aim), "customer", queue, is_timed)
        return TrainTime(passage, own.service.moment(1) * is_shifted)

    def require(self, quantity: Quantity) -> None:
        if quantity.epoch.at != "time":
            view_of(self._iterate, quantity.epoch)

    def offered(self) -> np.ndarray:
        return np.array([queue.arrival_process.mean_rate(True, 0) for queue in self._queues])

    def waiting(self) -> np.ndarray:
        return np.array([means.waiting for means in self._iterate.means])

    def loss(self, queue: int) -> float | None:
        return None if self._iterate.tails[queue].is_cut else float(np.clip(self.losses(queue)[0], LEAST_POSITIVE, 1))

    def losses(self, queue: int) -> np.ndarray:
        """The shares of the customers who find no room, and who would not with one place fewer."""
        own, local, masses = self._queues[queue], self._iterate.local(queue), self._iterate.masses(queue)
        rates = local.arrival_process.matrices(True, 0)[1].sum(axis=1) / own.arrival_process.mean_rate(True, 0)
        away = (masses.away + masses.parked) * rates[local.away.arrival_phases]
        found = self._iterate.by_length(local, masses.here * rates[local.here.arrival_phases], away) / masses.time
        over = np.subtract.outer(np.arange(len(found)), (own.capacity or 0) - np.arange(2))
        batches = own.arrival_process.batches().items()
        return found @ sum(chance * (over + size).clip(0, size) * (over <= 0) for size, chance in batches)

    def shares(self, *steps: str) -> np.ndarray:
        queues = range(len(self._queues))
        return np.array([self._time_in(queue, *steps) / self._iterate.masses(queue).time for queue in queues]).clip(
            0, 1
        )

    def parked(self) -> float:
        masses = self._iterate.masses(0)
        return float(np.clip(masses.parked.sum() / masses.time, 0, 1))

    def _time_in(self, queue: int, *steps: str) -> float:
        """Per cycle."""
        return float(self._iterate.masses(queue).here @ np.isin(self._iterate.local(queue).here.steps, steps))
