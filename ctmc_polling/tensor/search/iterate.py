"""One train, and the figures that each of its sites gives."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ctmc_polling.model.system import Model
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search.tails import MarginalTail
from ctmc_polling.tensor.sites.local import Flows, Local
from ctmc_polling.tensor.train.rounds import Masses, Train

Kept = TypeVar("Kept")


class QueueMeans(NamedTuple):
    length: float
    waiting: float  # the number who wait
    wait: float  # NaN where nobody joins


class TrainIterate:
    """`change` is that of the round before, which says how far the tails have digits. `bursts` are for those too."""

    def __init__(self, model: Model, train: Train, bursts: np.ndarray, change: float) -> None:
        self.model = model
        self.train = train
        self.change = change
        trusted_share = float(np.clip(controls.TRUSTED_PER_CHANGE * change, *controls.TRUSTED_SHARES))
        self._kept: dict[tuple[object, ...], object] = {}
        queues = range(len(model.queues))
        self.marginals = [self._marginal(queue) for queue in queues]
        self.means = [self._means(queue) for queue in queues]
        self.tails = [
            MarginalTail(
                self.marginals[queue], self.limit(queue), self.means[queue].waiting, bursts[queue], trusted_share
            )
            for queue in queues
        ]

    def local(self, queue: int) -> Local:
        return self.train.sites[self.train.route.positions[queue]].local

    def masses(self, queue: int) -> Masses:
        return self.train.found[self.train.route.positions[queue]].masses

    def limit(self, queue: int) -> float:
        """The longest that the model's own queue can be."""
        own = self.model.queues[queue]
        return (own.capacity or math.inf) if self.model.fed[queue] else 0

    @property
    def caps(self) -> np.ndarray:
        return np.array([tail.cap for tail in self.tails])

    @property
    def degree(self) -> int:
        """Of its clocks; 0 if all are exact."""
        return max(site.local.degree for site in self.train.sites)

    @property
    def is_sound(self) -> bool:
        """Whether it looks like a law at all."""
        times = [found.masses.time for found in self.train.found.values()]
        return 0 < max(times) < 10 * min(times) and all(np.abs(law).sum() < 1.5 for law in self.marginals)

    @functools.cached_property
    def noise(self) -> float:
        """What rounding and the last solves leave. A long visit magnifies the rounding of the fastest rate."""
        fastest = max(-site.local.operator.here.diagonal().min(initial=0.0) for site in self.train.sites)
        rounding = controls.ROUNDING * max(1.0, 1e-3 * fastest * self._busy_time)
        return rounding + max(found.error for found in self.train.found.values())

    def distance(self, other: "TrainIterate") -> float:
        """The largest relative change in a mean length or wait, or total variation of a marginal."""
        new, old = (np.array(iterate.means)[:, [0, 2]] for iterate in (self, other))
        with np.errstate(invalid="ignore", divide="ignore"):
            changes = np.where((new == old) | np.isnan(new + old), 0.0, np.abs(old / new - 1))
        variations = [
            np.abs(np.polynomial.polynomial.polysub(one, two)).sum() / 2
            for one, two in zip(self.marginals, other.marginals, strict=True)
        ]
        return float(max(changes.max(), *variations))

    def rates(self, queue: int, flows: Flows) -> np.ndarray:
        """How often some events of a queue happen, at each of its lengths."""
        local, masses = self.local(queue), self.masses(queue)
        here = (flows.here.sum(axis=0) + flows.leave.sum(axis=0)) * masses.here
        return self.by_length(local, here, flows.away.sum(axis=0) * (masses.away + masses.parked)) / masses.time

    def joining(self, queue: int) -> float:
        """The rate of those who find room, which is that of those who leave."""
        local = self.local(queue)
        return float(sum(self.rates(queue, flows).sum() for flows in (local.departures, *local.abandonments.values())))

    def crossings(self, queue: int) -> tuple[np.ndarray, np.ndarray]:
        """The rates at which the length passes from n or below to above n, and back."""
        local, masses = self.local(queue), self.masses(queue)
        away = masses.away + masses.parked
        ends = (
            (local.here, local.here, masses.here),
            (local.away, local.here, masses.here),
            (local.away, local.away, away),
        )
        up = np.zeros(local.cap + 1)
        for matrix, (targets, sources, times) in zip(local.arrivals, ends, strict=True):
            entries = matrix.tocoo()
            rates, before, after = (
                entries.data * times[entries.col],
                sources.lengths[entries.col],
                targets.lengths[entries.row],
            )
            for step in range(int((after - before).max(initial=0))):
                up += np.bincount((before + step)[after > before + step], rates[after > before + step], len(up))
        down = sum(self.rates(queue, flows) for flows in (local.departures, *local.abandonments.values()))
        return up[:-1] / masses.time, np.asarray(down)[1:]

    @staticmethod
    def by_length(local: Local, here: np.ndarray, away: np.ndarray) -> np.ndarray:
        size = local.cap + 1
        return np.bincount(local.here.lengths, here, size) + np.bincount(local.away.lengths, away, size)

    def keeping(self, make: Callable[[], Kept], *key: object) -> Kept:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[return-value]

    def release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""
        had_any = bool(self._kept)
        self._kept.clear()
        return had_any

    @property
    def _busy_time(self) -> float:
        masses = self.masses(0)
        return masses.time - float(masses.parked.sum())

    def _marginal(self, queue: int) -> np.ndarray:
        masses = self.masses(queue)
        return self.by_length(self.local(queue), masses.here, masses.away + masses.parked) / masses.time

    def _means(self, queue: int) -> QueueMeans:
        local, masses = self.local(queue), self.masses(queue)
        waiting = masses.here @ (local.here.lengths - (local.here.steps == "serve")) + masses.away @ local.away.lengths
        waiting = float(waiting / masses.time)
        joining = self.joining(queue)
        length = float(self.marginals[queue] @ np.arange(local.cap + 1))
        return QueueMeans(length, waiting, waiting / joining if joining else math.nan)
