"""The solution at one level, and the figures of each queue on its own."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ctmc_polling.approximation.masses import CountMasses
from ctmc_polling.embedded import controls
from ctmc_polling.embedded.cells.laws import law_of, variation
from ctmc_polling.embedded.joint.fixed_points import FixedPoint
from ctmc_polling.embedded.joint.moves import Transfer
from ctmc_polling.embedded.joint.occupancy import STEPS, Occupancy
from ctmc_polling.embedded.joint.systems import System
from ctmc_polling.embedded.search import costs, paces, scales
from ctmc_polling.embedded.search.tails import MarginalTail, UncappedTail
from ctmc_polling.embedded.times.renewals import is_signed

LEAST_WAIT = 1e-3  # services; a shorter mean wait is held to this scale in slots, and beside negative rates
PULL_PER_SCALE = 4.0  # 1 over the room below the critical load is at most about so many times the longest scale

Kept = TypeVar("Kept")


class QueueMeans(NamedTuple):
    length: float
    waiting: float  # the number who wait
    wait: float  # NaN where nobody joins


class Level:
    """`change` is that at the level before, which says how far the tails have digits."""

    def __init__(self, system: System, moves: list[Transfer], found: FixedPoint, change: float) -> None:
        self.system, self.found, self.change = system, found, change
        self.model, self.plan, self.trains = system.model, system.plan, found.trains
        self.occupancy = Occupancy(system, moves, found.trains)
        self.limits = scales.limits_of(self.model)
        self.doubts: list[tuple[int, float]] | None = None  # for `regimes` to fill
        self._kept: dict[tuple[object, ...], object] = {}
        queues = range(len(self.model.queues))
        self.marginals = [sum(times.values()).sum(axis=1) / self.occupancy.total for times in self.occupancy.times]  # type: ignore[union-attr]
        self.cells = [profile.cells for profile in self.plan.profiles]
        self.laws = list(map(law_of, self.cells, self.marginals, self.limits))
        self.arriving = [self._arriving(queue) for queue in queues]
        self.means = [self._means(queue) for queue in queues]
        self.row_laws, self.row_means = [*self.laws], [*self.means]  # of the model's rows, which end with the classes
        for queue, rank in self.model.rows[len(queues) :]:
            self._add_class(queue, rank or 0)
        rates = np.array(list(map(paces.peak_rate, self.model.queues)))
        bursts = paces.slowest_time(self.model) * rates + self.model.largest_batches - 1
        self.least_waits = np.array(
            [LEAST_WAIT * each.service.moment(1) * bool(each.slot or is_signed(each)) for each in self.model.queues]
        )
        waiting = np.maximum([means.waiting for means in self.means], self.least_waits * rates)
        busy = np.array([self.share(queue, "serve") for queue in queues])
        pulls = busy * max(1 / scales.room_of(self.model), PULL_PER_SCALE * system.scale)
        self.tails = [
            MarginalTail(
                self.marginals[j], polled / polled.sum(), self.limits[j], waiting[j], pulls[j], bursts[j], change
            )
            if self.cells[j].is_capped
            else UncappedTail(self.cells[j], self.marginals[j], found.error)
            for j, polled in enumerate(self.occupancy.polled)
        ]
        terms = sum(len(move.times) for move in moves)
        self.seconds = found.sweeps * costs.sweep_seconds(
            np.diff(system.firsts), self.plan.rank, len(self.trains), terms
        )
        self.seconds += system.seconds
        self.passage_seconds = 0.0  # of the costliest time that has been followed

    @property
    def caps(self) -> np.ndarray:
        return np.array([tail.cap for tail in self.tails])

    @property
    def is_sound(self) -> bool:
        """Whether it looks like a law at all."""
        return self.occupancy.total > 0 and all(np.abs(law).sum() < 1.5 for law in self.marginals)

    @functools.cached_property
    def noise(self) -> float:
        """What rounding and the iteration leave, and by how much the queues' laws miss the mass 1."""
        return (
            controls.ROUNDING
            + self.system.rounding
            + self.found.error
            + max(abs(law.sum() - 1) for law in self.marginals)
        )

    def distance(self, other: "Level") -> float:
        """The largest relative change in a mean length or wait, or total variation of a marginal."""
        new, old = (np.array(level.row_means)[:, [0, 2]] for level in (self, other))
        sizes = np.maximum(np.abs(new), np.outer(self.least_waits[[row.queue for row in self.model.rows]], [0, 1]))
        with np.errstate(invalid="ignore", divide="ignore"):
            changes = np.where((new == old) | np.isnan(new + old), 0.0, np.abs(old - new) / sizes)
        return float(max(changes.max(), *map(variation, self.row_laws, other.row_laws)))

    def share(self, queue: int, *steps: str) -> float:
        """Of the server's time."""
        return float(self.occupancy.steps[queue, [STEPS.index(step) for step in steps]].sum() / self.occupancy.total)

    def admitted(self, queue: int, capacity: float) -> tuple[float, float]:
        """The rates of those who would find room below this capacity, and of those who would not."""
        room = capacity - self.cells[queue].points
        arriving, room = self.arriving[queue][room >= 0], room[room >= 0]
        batches = self.system.stations[queue].modes.process.batches().items()
        inside = sum(chance * np.minimum(size, room) for size, chance in batches)
        outside = sum(chance * np.maximum(size - room, 0) for size, chance in batches)
        return float(arriving @ inside), float(arriving @ outside)

    def joining(self, queue: int) -> float:
        return self.admitted(queue, self.cells[queue].cap)[0]

    def keeping(self, make: Callable[[], Kept], *key: object) -> Kept:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[return-value]

    def release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""
        had_any = bool(self._kept)
        self._kept.clear()
        self.system.release()
        return had_any

    def _arriving(self, queue: int) -> np.ndarray:
        """The rate of the arrivals that find each length."""
        station = self.system.stations[queue]
        parts = [
            times @ station.traffic(place).arriving.sum(axis=1) for place, times in self.occupancy.times[queue].items()
        ]
        traffic = station.traffic((True, 0))
        found = np.sum(parts, axis=0) + self.occupancy.departures[queue] @ traffic.arriving.sum(axis=1)
        return found * traffic.idle_shares(self.cells[queue].points) / self.occupancy.total

    def _add_class(self, queue: int, rank: int) -> None:
        law, means = self.laws[queue], self.means[queue]
        if classes := self.system.stations[queue].traffic((True, 0)).classes:
            law = CountMasses(self.occupancy.classes[queue][rank] / self.occupancy.total, self.limits[queue])
            waiting = float(self.occupancy.class_waits[queue][rank] / self.occupancy.total)
            if joining := self.joining(queue) * classes.shares[rank]:
                means = QueueMeans(law.moment(1), waiting, waiting / joining)
            else:
                law, means = CountMasses(np.ones(1), 0.0), QueueMeans(0.0, 0.0, math.nan)
        self.row_laws.append(law)
        self.row_means.append(means)

    def _means(self, queue: int) -> QueueMeans:
        law, joining = self.marginals[queue], self.joining(queue)
        waiting = float(self.occupancy.waiting[queue].sum() / self.occupancy.total)
        return QueueMeans(float(law @ self.cells[queue].points), waiting, waiting / joining if joining else math.nan)
