"""Queues at which the server resides for exponential times (Saxena, Boxma, Kapodistria and Núñez-Queija)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.calculus.curves import BernsteinOf, either
from ctmc_polling.calculus.series import TaylorSeries, Values, zeros
from ctmc_polling.calculus.times import TimeTransform, time_of
from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.distributions import Deterministic, Lomax
from ctmc_polling.model.features import order_is_blind
from ctmc_polling.model.system import Model
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.results.points import as_points, shaped
from ctmc_polling.transforms.analysis import Analysis, Decomposition, HeavyTraffic, setting_for
from ctmc_polling.transforms.durations import InvertedDuration
from ctmc_polling.transforms.joint_sources import InvertedJointCounts, InvertedJointWork
from ctmc_polling.transforms.sources import Formula


def residing_times(model: Model) -> list[TimeTransform]:
    return [time_of(queue.discipline.fixed_stay()) for queue in model.queues]


def _one_after_another(times: list[TimeTransform]) -> BernsteinOf:
    return BernsteinOf(lambda s: functools.reduce(either, (time(s) for time in times), zeros(s)))


class _Alone:
    """One queue, as an M/G/1 queue whose server stays for an exponential time and is then away.

    The paper has two queues and no switchovers, so that the absence is exponential too. Remark 3.1 allows any law.
    """

    def __init__(self, rate: float, service: TimeTransform, stay: TimeTransform, away: list[TimeTransform]) -> None:
        self.rate = rate
        self.service = service
        self.leaving = 1 / stay.mean
        self.away = away
        self.absence = _one_after_another(away)
        self.load = rate * service.mean
        self.absent = sum(time.mean for time in away)
        self.share = 1 / (1 + self.leaving * self.absent)  # of the time for which the server is here

    @functools.cached_property
    def absent_square(self) -> float:
        return self.absent**2 + sum(time.law.moment(2) - time.mean**2 for time in self.away)

    def brought(self, s: Values) -> Values:
        return self.service(s) * self.rate

    def during_visit(self, s: Values) -> Values:
        """The LST of the work during a visit, and so at its end: (3.10) and (3.12), with the factor s cancelled."""
        stretch = 1 + self.absence.tail(self.brought(s)) * self.leaving
        return (1 - self.load / self.share) / (1 - self.service.tail(s) * self.rate * stretch)

    def work(self, s: Values) -> Values:
        """Theorem 3.1"""
        return self.during_visit(s) * (1 + self.absence.tail(self.brought(s)) * self.leaving) * self.share

    def plain_work(self, s: Values) -> Values:
        return (1 - self.load) / (1 - self.service.tail(s) * self.rate)

    def extra_work(self, s: Values) -> Values:
        """(4.2), as the mixture of Remark 4.1."""
        away = self.during_visit(s) * self.absence.tail(self.brought(s)) * self.leaving * self.share
        return (away + self.share - self.load) / (1 - self.load)

    def interruptions(self, s: Values) -> Values:
        """The exponent of the absences in a unit of the server's time here."""
        return self.absence(s) * self.leaving

    def until_service(self, s: Values) -> Values:
        """The FCFS time until a first service: the work found, stretched by absences, and the rest of this one."""
        stretched = s + self.interruptions(s)
        arrival = 1 + self.absence.slope(self.brought(stretched), s) * self.leaving
        return self.during_visit(stretched) * arrival * self.share

    def length(self, y: Values) -> Values:
        """Those whom a departure leaves behind came during its sojourn."""
        s = y * self.rate
        return self.until_service(s) * (1 - self.service(s + self.interruptions(s)))

    def mean_work(self) -> float:
        """(4.3)"""
        if not self.rate:
            return 0.0
        away = self.leaving * self.share**2 * self.absent_square / 2
        return (self.rate * self.service.law.moment(2) / 2 + self.load * away) / (self.share - self.load)

    def mean_wait(self) -> float:
        rest_of_absence = self.leaving * self.share * self.absent_square / 2
        return (self.mean_work() + self.service.mean * (1 - self.share)) / self.share + rest_of_absence


class ResidingAnalysis(Analysis):
    """The marginal laws. The joint ones need a boundary value problem that the paper leaves open."""

    _basis = "residing times"

    def __init__(self, model: Model, tol: float) -> None:
        given, model = model, scope.plainest(model)
        stays = residing_times(model)
        size = len(model.queues)
        moves = [time_of(law) if (law := model.switchover(i, (i + 1) % size)) else None for i in range(size)]
        self._periods = [time for pair in zip(stays, moves, strict=True) for time in pair]
        self._queues = [
            _Alone(queue.arrival_rate or 0.0, time_of(queue.service), stays[i], self._between(2 * i + 1, 2 * i))
            for i, queue in enumerate(model.queues)
        ]
        gap = min(1 - queue.load / queue.share for queue in self._queues)
        times = [*(time for time in self._periods if time), *(queue.service for queue in self._queues)]
        super().__init__(given, setting_for(times, tol, gap))

    def decomposition(self, queue: int | str | None = None) -> Decomposition:
        """Corollary 4.1"""
        if queue is None:
            raise ModelError("under residing times it is one queue's work that decomposes. Say which queue.")
        alone = self._queues[self.model.position(queue)]
        return Decomposition(
            *(DurationLaw(InvertedDuration(part, self._setting)) for part in (alone.plain_work, alone.extra_work))
        )

    def _heavy_traffic(self, queue: int, of: str, at: str) -> HeavyTraffic:
        """Theorem 4.2 if the service time has a variance. Else Theorem 5.3, with the constant that fits (5.1)."""
        if (of, at) != ("work", "time"):
            raise UnsupportedError(
                "under residing times the heavy-traffic limit is that of the work over time.",
                "Ask for any other law at a high load.",
            )
        alone = self._with_light_absence(queue, 2.0)
        law = alone.service.law
        spare = alone.share - alone.load
        if math.isfinite(law.moment(2)):
            mean = alone.share * law.moment(2) / (2 * law.moment(1))
            mean += alone.leaving * alone.share**3 * alone.absent_square / 2
            return HeavyTraffic(spare, DurationLaw(InvertedDuration(lambda s: 1 / (1 + s * mean), self._setting)))
        assert isinstance(law, Lomax)
        if law.shape == 2:
            raise UnsupportedError(
                "no heavy-traffic limit is known for a Lomax shape of 2. Use workload() at high load."
            )
        power = law.shape - 1
        factor = math.gamma(1 - power) / (power * law.moment(1))

        def mittag_leffler(s: Values) -> Values:
            return s.into([1.0] + [math.nan] * s.degree) if isinstance(s, TaylorSeries) else 1 / (1 + factor * s**power)

        contraction = (spare / (alone.load * law.scale**law.shape)) ** (1 / power)  # (5.13)
        return HeavyTraffic(contraction, DurationLaw(InvertedDuration(mittag_leffler, self._setting)))

    def heavy_tail(self, queue: int | str, x: ArrayLike) -> Any:
        """Theorem 5.2, of which Theorem 5.1 is the leading term."""
        law = self._queues[self.model.position(queue)].service.law
        if not isinstance(law, Lomax):
            raise UnsupportedError(
                f"the heavy-tail asymptote needs a Lomax service time, not {law.kind}. Use the workload's ccdf."
            )
        alone = self._with_light_absence(queue, law.shape)
        x = as_points("x", x)
        return shaped(
            alone.load / (alone.share - alone.load) * (1 + x.clip(min=0) / law.scale) ** (1 - law.shape), x.shape
        )

    def _with_light_absence(self, queue: int | str, shape: float) -> _Alone:
        position = self.model.position(queue)
        alone = self._queues[position]
        if not alone.rate or any(isinstance(time.law, Lomax) and time.law.shape <= shape for time in alone.away):
            raise UnsupportedError(
                f"the limit assumes that queue {self.model.names[position]!r} has arrivals, and that no switchover "
                f"has a Lomax shape of {shape:g} or less. Use workload()."
            )
        return alone

    def _between(self, first: int, last: int) -> list[TimeTransform]:
        """The periods from number `first` up to number `last`. Visits are even, and switchovers odd."""
        count = len(self._periods)
        return [time for k in range((last - first) % count) if (time := self._periods[(first + k) % count])]

    def _columns(self) -> dict[str, np.ndarray]:
        blind = [order_is_blind(queue) for queue in self.model.queues]
        rates, loads = np.array([(alone.rate, alone.load) for alone in self._queues]).T
        waits = np.array(
            [q.mean_wait() if q.rate and ok else math.nan for q, ok in zip(self._queues, blind, strict=True)]
        )
        lengths = np.where(rates > 0, rates * waits + loads, 0)
        return {"load": loads, "mean_length": lengths, "mean_wait": waits, "mean_work": self.workload().mean()}

    def _joint(self, marginal: Callable[[int], Formula]) -> Formula:
        def formula(points: Values) -> Values:
            if len(self._queues) > 1:
                raise UnsupportedError(
                    "under residing times the transforms give each queue's own law, by marginal(queue) and mean(). "
                    "The joint law is an unsolved boundary value problem (Saxena et al., section 6).",
                    refers=True,
                )
            return marginal(0)(points[0])

        return formula

    def _lengths_at(self, at: str, queue: int) -> InvertedJointCounts:
        if at != "time":
            raise UnsupportedError("under residing times the formulas give lengths over time only.", refers=True)

        def marginal(other: int) -> Formula:
            if not order_is_blind(self.model.queues[other]):
                raise UnsupportedError(
                    f"the length of queue {self.model.names[other]!r} assumes an order that does not look at service "
                    f"times.",
                    refers=True,
                )
            return self._queues[other].length

        def mean(other: int) -> float:
            alone = self._queues[other]
            return alone.rate * alone.mean_wait() + alone.load if alone.rate else 0.0

        return InvertedJointCounts(self.model.names, self._joint(marginal), self._setting, mean, marginal)

    def _work_at(self, at: str, queue: int) -> InvertedJointWork:
        if at.startswith("service"):
            raise UnsupportedError("under residing times the formulas have no service epochs.", refers=True)

        def marginal(other: int) -> Formula:
            alone = self._queues[other]
            if at == "time":
                return alone.work
            since = _one_after_another(self._between(2 * other + 1, 2 * queue + (at == "visit_end")))
            return lambda s: alone.during_visit(s) * (1 - since(alone.brought(s)))

        mean = (lambda other: self._queues[other].mean_work()) if at == "time" else None
        return InvertedJointWork(self.model.names, self._joint(marginal), self._setting, mean, marginal)

    def _time_in_queue(self, queue: int, size: float | None, with_service: bool) -> InvertedDuration:
        alone = self._queues[queue]
        name = self.model.names[queue]
        order = self.model.queues[queue].order
        if not alone.rate:
            raise UnsupportedError(f"in the long run nobody joins queue {name!r}, so it has no such law.")
        if order != "fcfs":
            raise UnsupportedError(f"the wait at residing queue {name!r} assumes FCFS, not {order!r}.", refers=True)
        own = alone.service if size is None else time_of(Deterministic(size))
        is_fixed = isinstance(own.law, Deterministic)  # a constant is added after the inversion
        return InvertedDuration(
            lambda s: alone.until_service(s) * (1 - own(alone.interruptions(s) + s * (with_service and not is_fixed))),
            self._setting,
            shift=own.mean * (with_service and is_fixed),
        )

    def _cycle_from(self, queue: int) -> InvertedDuration:
        cycle = _one_after_another([time for time in self._periods if time])
        return InvertedDuration(lambda s: 1 - cycle(s), self._setting)

    def _visit_at(self, queue: int) -> InvertedDuration:
        stay = residing_times(self.model)[queue]
        return InvertedDuration(lambda s: 1 - stay(s), self._setting)

    def _absence_from(self, queue: int) -> InvertedDuration:
        absence = self._queues[queue].absence
        return InvertedDuration(lambda s: 1 - absence(s), self._setting._replace(may_end=len(self._queues) == 1))

    def _server_shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        times = np.array([time.mean if time else 0.0 for time in self._periods])
        loads = np.array([alone.load for alone in self._queues])
        return loads, times[::2] / times.sum() - loads, times[1::2] / times.sum(), 0.0
