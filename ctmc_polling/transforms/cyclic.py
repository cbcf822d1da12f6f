"""The analysis of models whose visits all have the branching property."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ctmc_polling.calculus.curves import BernsteinOf
from ctmc_polling.calculus.numerics import ValueWithError
from ctmc_polling.calculus.series import TaylorSeries, Values
from ctmc_polling.calculus.times import time_of
from ctmc_polling.errors import ConvergenceError, ModelError, UnsupportedError
from ctmc_polling.inversion.abscissa import FORMULA_ERROR
from ctmc_polling.inversion.tilting import Tilts
from ctmc_polling.model import scope
from ctmc_polling.model.advice import Question
from ctmc_polling.model.distributions import Deterministic
from ctmc_polling.model.distributions.measured import Measured
from ctmc_polling.model.features import order_is_blind
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import Cyclic
from ctmc_polling.model.stability import check_work_stability
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.transforms.analysis import Analysis, Decomposition, HeavyTraffic, setting_for
from ctmc_polling.transforms.branching import cycle as cycles
from ctmc_polling.transforms.branching.epochs import Relations
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.branching.visits import WorkPassage
from ctmc_polling.transforms.durations import InvertedDuration
from ctmc_polling.transforms.heavy_traffic import cyclic_limit
from ctmc_polling.transforms.joint_sources import InvertedJointCounts, InvertedJointWork, along
from ctmc_polling.transforms.process import BranchingProcess
from ctmc_polling.transforms.singularities import singularity_of
from ctmc_polling.transforms.sources import Formula
from ctmc_polling.transforms.waiting.orders import GatedWait
from ctmc_polling.transforms.waiting.overtaking import OvertakenWait

# Circles for an overtaken wait, as powers of the PGF's radius of convergence. The second measures the moments' errors.
CONTOURS = 0.38, 0.31


class _BranchingAnalysis(Analysis):
    _basis = "a branching process"

    def __init__(
        self, model: Model | LevyModel, cycle: cycles.BranchingCycle, tol: float, probing: type[Branching] | None
    ) -> None:
        """One that is `probing`, with that kind of product, only serves to find a singularity."""
        self._cycle = cycle
        self._branching = (probing or Branching)(cycle)
        self._probing = probing
        self._moments, self._relations = self._branching.moments, Relations(self._branching)
        may_end = not cycle.has_customers or not all(stop.switching.rates.any() for stop in cycle.stops)
        batch = max(2**14 // len(cycle.stops), 16)
        gap = 1 - self._moments.radius
        setting = setting_for(cycle.curves, tol, gap, self._multiples(), may_end=may_end, batch=batch)
        super().__init__(model, setting._replace(locating=functools.partial(self._kept, self._singularity)))

    def branching_process(self) -> BranchingProcess:
        return BranchingProcess(self._branching, self._setting)

    def decomposition(self, queue: int | str | None = None) -> Decomposition:
        """Boxma, Kella and Kosiński, Remark 5: the work in an M/G/1 queue, plus the work during a switchover."""
        cycle = self._cycle
        if queue is not None:
            raise ModelError("it is the total work that decomposes here, so decomposition takes no queue.")
        inflows = {inflow for stop in cycle.stops for inflow in (stop.visit.inflow, stop.switching)}
        if (
            any(cycle.steady_rate(i) is None for i in range(cycle.size))
            or len({i.curved and id(i) for i in inflows}) > 1
        ):
            raise UnsupportedError(
                "the decomposition assumes single arrivals from outside, or work, at rates that do not depend on the "
                "server's position. Use workload().total()."
            )
        if any(isinstance(curve, WorkPassage) for curve in cycle.curves):
            raise UnsupportedError("the decomposition assumes a server of constant speed. Use workload().total().")
        ones = np.ones(cycle.size)
        inflow = cycle.stops[0].visit.inflow
        brought = BernsteinOf(along(lambda s: inflow(cycle.by_type(self._as_contents(s))), ones))
        plain = InvertedDuration(lambda s: (1 - brought.mean) / (1 - brought.tail(s)), self._setting)
        extra = InvertedDuration(along(self._exact(self._relations.work_while_switching), ones), self._setting)
        return Decomposition(DurationLaw(plain), DurationLaw(extra))

    def _multiples(self) -> set[float]:
        """The factors by which a fixed time or jump can turn into an amount of work."""
        if self._cycle.has_customers:
            return {1.0}
        inflows = [inflow for stop in self._cycle.stops for inflow in (stop.visit.inflow, stop.switching)]
        vectors = [vector for inflow in inflows for vector in (inflow.linear, *(part[1] for part in inflow.curved))]
        return {1.0, *(float(entry) for vector in vectors for entry in (*vector, vector.sum()) if entry)}

    def _singularity(self, question: Question) -> Estimate | None:
        def analysis_of(model: Any, kind: type[Branching]) -> Analysis:
            of_kind = WorkAnalysis if isinstance(model, LevyModel) else CustomerAnalysis
            return of_kind(model, self._setting.tol, kind)

        return singularity_of(self.model, self._branching, analysis_of, question)

    def _as_contents(self, s: Values) -> Values:
        return self._relations.as_customers(s) if self._cycle.has_customers else s

    def _exact(self, formula: Callable[[Values], ValueWithError]) -> Formula:
        def checked(points: Values) -> Values:
            value, error = formula(points)
            size = 1.0 if isinstance(value, TaylorSeries) else np.maximum(np.abs(value), 1)
            if self._probing:  # an overflow then shows in the value
                is_lost = self._probing is Branching and bool(np.any(error > FORMULA_ERROR * size))
            else:
                is_lost = not (error <= self._setting.error * size).all()
            if is_lost:
                raise ConvergenceError(
                    f"the formula is a difference of nearly equal transforms here, which leaves an error of "
                    f"{error.max():.0e}. That happens at a queue with hardly any arrivals. A larger tol allows it.",
                    refers=True,
                )
            return value

        return checked

    def _at_visits(self, at: str, queue: int) -> tuple[Formula, Callable[[int], float]]:
        """The transform at a visit's start or end, averaged over the queue's visits, and its means."""
        branching = self._branching
        indices = self._cycle.stops_at(queue)
        is_end = at == "visit_end"

        def formula(y: Values) -> Values:
            y = self._cycle.by_type(y)
            points = [self._cycle.stops[index].visit.before(y) if is_end else y for index in indices]
            return 1 - branching.at_starts(indices, points).sum(axis=0) * (branching.scale / len(indices))

        means = self._cycle.by_queue(
            (self._moments.at_ends if is_end else self._moments.at_starts)[indices].mean(axis=0)
        )
        return formula, lambda other: float(means[other]) * branching.scale

    def _cycle_from(self, queue: int) -> InvertedDuration:
        branching = self._branching
        visits = len(self._cycle.stops_at(queue))
        return InvertedDuration(
            lambda s: 1 - branching.cycle_time(queue, s) * (branching.scale / visits),
            self._setting,
            lambda: branching.length * branching.scale / visits,
        )

    def _visit_at(self, queue: int) -> InvertedDuration:
        branching = self._branching
        indices = self._cycle.stops_at(queue)
        share = branching.scale / len(indices)
        return InvertedDuration(
            lambda s: 1 - branching.visit_time(queue, s) * share,
            self._setting,
            lambda: branching.served[indices].sum() * self._cycle.stops[indices[0]].visit.service.mean * share,
        )

    def _absence_from(self, queue: int) -> InvertedDuration:
        branching = self._branching
        share = branching.scale / len(self._cycle.stops_at(queue))
        serving, _, switching, parked = self._server_shares()
        elsewhere = np.delete(serving, queue).sum()
        return InvertedDuration(
            lambda s: 1 - branching.intervisit_time(queue, s) * share,
            self._setting._replace(may_end=self._setting.may_end or not elsewhere + parked),
            lambda: (elsewhere + switching.sum() + parked) * branching.length * share,
        )

    def _server_shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        stops, moments = self._cycle.stops, self._moments
        places = [stop.queue for stop in stops]
        serving = np.bincount(places, moments.served * [stop.visit.service.mean for stop in stops]) / moments.length
        switching = np.bincount(places, [stop.switchover.mean if stop.switchover else 0.0 for stop in stops])
        return serving, 0 * serving, switching / moments.length, moments.parked / moments.length

    def _by_series(self, formula: Formula) -> Callable[[int], float]:
        """Means for a model with an infinite variance, in which the linear algebra has no second moments."""
        unit = functools.cache(lambda: formula(TaylorSeries.linear([np.eye(self._cycle.size)], (1,))).terms[:, 1].real)
        return lambda queue: math.inf if math.isnan(unit()[queue]) else max(-float(unit()[queue]), 0.0)


class WorkAnalysis(_BranchingAnalysis):
    """Boxma, Ivanovs, Kosiński and Mandjes: Theorems 2 and 3, with the varying input of section 6."""

    def __init__(self, model: LevyModel, tol: float, probing: type[Branching] | None = None) -> None:
        self._loads = check_work_stability(model)
        super().__init__(model, cycles.cycle_of_work(model, self._loads), tol, probing)

    def _work_at(self, at: str, queue: int) -> InvertedJointWork:
        if at != "time":
            formula, mean = self._at_visits(at, queue)
        else:
            formula = self._exact(self._relations.work)
            mean = self._moments.waiting.item if self._moments.order == 2 else self._by_series(formula)
        return InvertedJointWork(self.model.names, formula, self._setting, mean)

    def _columns(self) -> dict[str, np.ndarray]:
        return {"load": self._loads, "mean_work": self.workload().mean()}


class CustomerAnalysis(_BranchingAnalysis):
    """Resing for the visit epochs, Boxma, Kella and Kosiński for the others, Boxma, Bruin and Fralix for the waits."""

    def __init__(self, model: Model, tol: float, probing: type[Branching] | None = None) -> None:
        super().__init__(model, cycles.cycle_of_customers(model, [stop.queue for stop in model.stops]), tol, probing)
        self._services = [time_of(queue.service) for queue in model.queues]
        served = np.bincount([stop.queue for stop in self._cycle.stops], self._moments.served)
        self._rates = served / self._moments.length
        self._loads = self._rates * [service.mean for service in self._services]

    def _columns(self) -> dict[str, np.ndarray]:
        waits = [self._mean_wait(queue) if rate else math.nan for queue, rate in enumerate(self._rates)]
        lengths = np.where(self._rates > 0, self._rates * waits + self._loads, 0)
        return {
            "load": self._loads,
            "mean_length": lengths,
            "mean_wait": np.array(waits),
            "mean_work": self.workload().mean(),
        }

    def _heavy_traffic(self, queue: int, of: str, at: str) -> HeavyTraffic:
        return cyclic_limit(self.model, queue, of, at, self._setting.tol)

    @functools.cached_property
    def _waiting(self) -> Callable[[int], float]:
        """The mean number not in service, if the order does not look at service times."""
        if self._moments.order == 2:
            return self._moments.waiting.item
        lengths = self._by_series(self._exact(self._relations.lengths))
        return lambda queue: max(lengths(queue) - self._loads[queue], 0.0)

    def _is_blind(self, queue: int) -> bool:
        return order_is_blind(self.model.queues[queue]) or not self._rates[queue]

    def _mean_wait(self, queue: int) -> float:
        """NaN where no formula gives it."""
        if self._is_blind(queue):
            return self._waiting(queue) / self._rates[queue]
        try:
            return self.waiting_time(queue).mean()
        except UnsupportedError:
            return math.nan

    def _refuse_sighted(self, queues: Iterable[int]) -> None:
        for queue in queues:
            if not self._is_blind(queue):
                raise UnsupportedError(
                    f"queue {self.model.names[queue]!r} has order = {self.model.queues[queue].order!r}, but "
                    "Boxma, Kella and Kosiński (9) assumes an order that does not look at service times. Means, and "
                    f"workloads and visit epochs, are available, but not this law.",
                    refers=True,
                )

    def _lengths_at(self, at: str, queue: int) -> InvertedJointCounts:
        names = self.model.names
        everyone = range(self._cycle.size)
        if at.startswith("visit"):
            formula, mean = self._at_visits(at, queue)
            return InvertedJointCounts(names, formula, self._setting, mean)
        if at != "time":
            formula, mean = self._at_services(at, queue)
            return InvertedJointCounts(names, formula, self._setting, mean)
        over_time = self._exact(self._relations.lengths)

        def joint(y: Values) -> Values:
            self._refuse_sighted(everyone)
            return over_time(y)

        def marginal(other: int) -> Formula:
            """Remark 2 of Boxma, Kella and Kosiński: departures see the law over time, and that formula is cheaper."""
            direct = (
                self._at_services("service_end", other)[0]
                if self._cycle.steady_rate(other) and self._is_blind(other)
                else over_time
            )
            formula = along(direct, np.eye(1, len(names), other)[0])
            return lambda y: self._refuse_sighted([other]) or formula(y)  # type: ignore[func-returns-value]

        def mean_length(other: int) -> float:
            waiting = (
                self._waiting(other) if self._is_blind(other) else self._rates[other] * self.waiting_time(other).mean()
            )
            return waiting + self._loads[other]

        return InvertedJointCounts(names, joint, self._setting, mean_length, marginal)

    def _work_at(self, at: str, queue: int) -> InvertedJointWork:
        services, mean_work = self._services, None
        if at == "time":
            formula = self._exact(self._relations.work)

            def mean_work(other: int) -> float:
                residual = self._rates[other] * services[other].law.moment(2) / 2 if self._rates[other] else 0.0
                return self._waiting(other) * services[other].mean + residual

            return InvertedJointWork(self.model.names, formula, self._setting, mean_work)
        counts, mean = self._at_visits(at, queue) if at.startswith("visit") else self._at_services(at, queue)
        return InvertedJointWork(
            self.model.names,
            lambda s: counts(self._relations.as_customers(s)),
            self._setting,
            lambda other: mean(other) * services[other].mean,
        )

    def _at_services(self, at: str, queue: int) -> tuple[Formula, Callable[[int], float]]:
        self._require_arrivals(queue)
        self._refuse_sighted([queue])
        is_end = at == "service_end"
        indices = self._cycle.stops_at(queue)
        others = self._exact(lambda y: self._relations.at_services(queue, y, is_end))
        formula = others if is_end else lambda y: others(y) * (1 - y[queue])
        if self._moments.order == 1:
            return formula, self._by_series(formula)
        means = self._moments.at_services[indices].sum(axis=0) / self._moments.served[indices].sum()
        visit = self._cycle.stops[indices[0]].visit
        means = means + (visit.service.mean * visit.inflow.rates if is_end else np.eye(1, len(means), queue)[0])
        return formula, self._cycle.by_queue(means).item

    def _require_arrivals(self, queue: int) -> None:
        if not self._rates[queue]:
            raise UnsupportedError(
                f"in the long run nobody joins queue {self.model.names[queue]!r}, so it has no such law."
            )

    def _time_in_queue(self, queue: int, size: float | None, with_service: bool) -> InvertedDuration:
        self._require_arrivals(queue)
        order = self.model.queues[queue].order
        service = self._services[queue]
        setting = self._setting
        gated = None if order == "fcfs" else self._gated_wait(queue)
        if isinstance(service.law, Deterministic) and size is None:
            size = service.mean  # a constant is added after the inversion
        shift = size if size and with_service else 0.0
        setting = setting._replace(is_costly=order in ("ps", "sjf"))
        if gated and size and order in ("ps", "sjf"):
            singularities = setting.singularities._replace(
                corners=[size, *(c for c in setting.singularities.corners if c != size)],
                ripples=[*setting.singularities.ripples, (size, 0.0)],  # other jobs' delays end at this size
            )
            return InvertedDuration(
                lambda s: gated.given_size(s, size), setting._replace(singularities=singularities), None, shift
            )
        adds_service = with_service and not size
        if order in ("ps", "sjf"):  # the cost of a term grows with its frequency
            setting = setting._replace(
                singularities=setting.singularities._replace(most_terms=2**10, utmost_terms=2**10)
            )
        own = shift + adds_service * service.mean
        mean = (lambda: self._mean_wait(queue) + own) if self._is_blind(queue) else None
        if gated:
            is_positive = adds_service and order in ("ps", "sjf") and bool(service.survival(np.array(0.0)) == 1)
            return InvertedDuration(lambda s: gated.lst(s, adds_service), setting, mean, shift, is_positive=is_positive)

        def law_on(contour: float) -> InvertedDuration:
            wait = self._fcfs_wait(queue, contour)
            formula = (lambda s: wait(s) * (1 - service(s))) if adds_service else wait
            return InvertedDuration(
                formula, setting._replace(is_costly=not self._is_never_overtaken(queue)), mean, shift
            )

        law = law_on(CONTOURS[0])
        law.twin = None if self._is_never_overtaken(queue) else law_on(CONTOURS[1])
        return law

    def _is_never_overtaken(self, queue: int) -> bool:
        chances = scope.picking(self.model.queues[queue].discipline)
        return bool(self._cycle.steady_rate(queue)) and chances in ((1, 0), (1, 1))

    def _fcfs_wait(self, queue: int, contour: float) -> Formula:
        """Under gated and exhaustive service, those behind a customer who starts came during its wait.

        So the wait's LST is the PGF of Boxma, Kella and Kosiński (5) at 1 − s/λ. For gated service that is
        Boxma, Bruin and Fralix (16), and under a global gate their section 5.1.1, which is a waiting time.
        """
        if (rate := self._cycle.steady_rate(queue)) and self._is_never_overtaken(queue):
            others = self._exact(lambda y: self._relations.at_services(queue, y, False))
            return along(others, np.eye(1, self._cycle.size, queue)[0] / rate)
        if not self._cycle.is_plain:
            return functools.partial(self._refuse_wait_in_a_network, queue)
        if self._cycle.types > self._cycle.size:
            raise UnsupportedError(
                f"the wait under a global gate assumes a constant arrival rate at queue {self.model.names[queue]!r}. "
                f"Its mean is in summary(), but not its law.",
                refers=True,
            )
        return lambda s: self._kept(self._overtaken_wait, queue, contour).lst(s)

    def _refuse_wait_in_a_network(self, queue: int, s: Values) -> Values:
        raise UnsupportedError(
            "beside batches, joint arrivals or routing, the law of a wait is known only at a gated or exhaustive queue "
            f"with single Poisson arrivals. At queue {self.model.names[queue]!r} only its mean is.",
            refers=True,
        )

    def _overtaken_wait(self, queue: int, contour: float) -> OvertakenWait:
        """The ratios of a PGF's Taylor coefficients at 1 tend to the distance of its nearest singularity.

        They miss one with a tiny residue, which the search along the real axis does not.
        """
        if not self._setting.is_light:
            raise UnsupportedError(
                f"later arrivals change the wait at queue {self.model.names[queue]!r}, and its formula then "
                f"assumes light tails. Its mean is available, but not its law.",
                refers=True,
            )
        lengths = along(self._at_visits("visit_start", queue)[0], np.eye(1, self._cycle.size, queue)[0])
        terms = np.abs(lengths(TaylorSeries.linear([[1.0]], (12,))).terms[0])
        distance = min(np.divide(terms[:-1], terms[1:], out=np.full(12, np.inf), where=terms[1:] > 0).min(), 3.0)
        behind = along(self._at_services("service_end", queue)[0], np.eye(1, self._cycle.size, queue)[0])
        if tilts := Tilts(lambda tilt: behind(-np.expm1(tilt)), 1 / math.log1p(distance)):
            distance = min(distance, math.expm1(1.1 * min(tilts.values[-1], 2)))
        chances = scope.picking(self.model.queues[queue].discipline)
        assert chances is not None
        return OvertakenWait(self._branching, queue, chances, (1 + distance) ** contour, self.most_steps)

    def _gated_wait(self, queue: int) -> GatedWait:
        model, cycle = self.model, self._cycle
        name = model.names[queue]
        order = model.queues[queue].order
        is_global = cycle.types > cycle.size
        if scope.picking(model.queues[queue].discipline) != (1, 0):
            assumed = f"gated or globally gated service, but queue {name!r} has {model.queues[queue].discipline.kind}"
        elif any(cycle.steady_rate(other) is None for other in (range(queue + 1) if is_global else [queue])):
            assumed = "single arrivals from outside, at rates that do not depend on the server's position"
        elif order in ("ps", "sjf") and isinstance(model.queues[queue].service, Measured):
            assumed = "a service time that is phase-type, fixed, uniform, gamma or Lomax"
        elif is_global and model.route != Cyclic():
            assumed = "cyclic order under a global gate"
        else:
            return GatedWait(self._branching, queue, self._services[queue], order)
        raise UnsupportedError(
            f"the formulas for order = {order!r} (Boxma, Bruin and Fralix) assume {assumed}.", refers=True
        )
