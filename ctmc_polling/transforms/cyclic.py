"""The analysis of models whose visits all have the branching property."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ctmc_polling.calculus.curves import BernsteinOf
from ctmc_polling.calculus.numerics import ValueWithError
from ctmc_polling.calculus.series import TaylorSeries, Values, dot, stack
from ctmc_polling.calculus.times import time_of
from ctmc_polling.errors import ConvergenceError, ModelError, UnsupportedError
from ctmc_polling.inversion.abscissa import FORMULA_ERROR
from ctmc_polling.inversion.tilting import Tilts
from ctmc_polling.model import scope
from ctmc_polling.model.advice import Question
from ctmc_polling.model.distributions import Deterministic, Geometric, Law
from ctmc_polling.model.distributions.measured import Measured
from ctmc_polling.model.features import order_is_blind
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import Cyclic
from ctmc_polling.model.stability import check_work_stability
from ctmc_polling.model.system import Model, ModelRow
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.transforms.analysis import Analysis, Decomposition, HeavyTraffic, setting_for
from ctmc_polling.transforms.branching import cycle as cycles
from ctmc_polling.transforms.branching.epochs import Relations
from ctmc_polling.transforms.branching.priorities import RankedRelations, Ranking
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.branching.visits import OwnStream, WorkPassage
from ctmc_polling.transforms.counts import InvertedCount
from ctmc_polling.transforms.durations import InvertedDuration
from ctmc_polling.transforms.heavy_traffic import cyclic_limit
from ctmc_polling.transforms.joint_sources import InvertedJointCounts, InvertedJointWork, along
from ctmc_polling.transforms.lattice_durations import AnyDuration, duration_of
from ctmc_polling.transforms.process import BranchingProcess
from ctmc_polling.transforms.singularities import singularity_of
from ctmc_polling.transforms.sources import Formula
from ctmc_polling.transforms.waiting.exhaustive import ExhaustiveWait
from ctmc_polling.transforms.waiting.orders import GatedWait
from ctmc_polling.transforms.waiting.overtaking import OvertakenWait

# Circles for an overtaken wait, as powers of the PGF's radius of convergence. The second measures the moments' errors.
CONTOURS = 0.38, 0.31
# Over the distance from instability: eight times the worst error seen in a slotted queue's cdf, at loads up to 0.9999.
SLOT_ROUNDING = 4e-15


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
        may_end |= bool(cycle.stops[0].switching.per_slot)
        batch = max(2**14 // len(cycle.stops), 16)
        gap = 1 - self._moments.radius
        setting = setting_for(
            cycle.curves, tol, gap, self._multiples(), may_end=may_end, batch=batch, scale=cycle.scale
        )
        if cycle.scale.slot:  # with nearly regular arrivals, a formula's denominator has fewer digits than its terms
            idle = 1 - self._server_shares()[0].sum()
            setting = setting._replace(table_error=SLOT_ROUNDING / min(gap, idle))
        super().__init__(model, setting._replace(locating=functools.partial(self._kept, self._singularity)))

    def branching_process(self) -> BranchingProcess:
        return BranchingProcess(self._branching, self._setting)

    def decomposition(self, queue: int | str | None = None) -> Decomposition:
        """Boxma, Kella and Kosiński, Remark 5: the work in an M/G/1 queue, plus the work during a switchover."""
        cycle = self._cycle
        if queue is not None:
            raise ModelError("it is the total work that decomposes here, so decomposition takes no queue.")
        if cycle.scale.slot:
            raise UnsupportedError("the decomposition assumes continuous time. Use workload().total().")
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

    def _cycle_from(self, queue: int) -> AnyDuration:
        branching = self._branching
        visits = len(self._cycle.stops_at(queue))
        return duration_of(
            lambda s: 1 - branching.cycle_time(queue, s) * (branching.scale / visits),
            self._setting,
            lambda: branching.length * branching.scale / visits,
        )

    def _visit_at(self, queue: int) -> AnyDuration:
        branching = self._branching
        indices = self._cycle.stops_at(queue)
        share = branching.scale / len(indices)
        return duration_of(
            lambda s: 1 - branching.visit_time(queue, s) * share,
            self._setting,
            lambda: branching.served[indices].sum() * self._cycle.stops[indices[0]].visit.service.mean * share,
        )

    def _absence_from(self, queue: int) -> AnyDuration:
        branching = self._branching
        share = branching.scale / len(self._cycle.stops_at(queue))
        serving, _, switching, parked = self._server_shares()
        elsewhere = np.delete(serving, queue).sum()
        return duration_of(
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
        self._plain = plain = scope.plainest(model)
        cycle = cycles.cycle_of_customers(plain, [stop.queue for stop in plain.stops])
        super().__init__(model, cycle, tol, probing)
        self._rows = model.rows
        served = np.bincount([stop.queue for stop in cycle.stops], self._moments.served)
        self._rates = served / self._moments.length
        self._loads = self._rates * [queue.service.moment(1) for queue in plain.queues]
        self._rankings = {
            i: Ranking(plain, cycle, i) for i, each in enumerate(plain.queues) if each.classes and plain.fed[i]
        }
        if self._rankings:
            self._relations = RankedRelations(self._branching, plain, self._rankings)

    def _columns(self) -> dict[str, np.ndarray]:
        waits = [self._mean_wait(queue) if rate else math.nan for queue, rate in enumerate(self._rates)]
        lengths = np.where(self._rates > 0, self._rates * waits + self._loads, 0)
        return {
            "load": self._loads,
            "mean_length": lengths,
            "mean_wait": np.array(waits),
            "mean_work": self.workload().mean(),
        }

    def _class_figures(self, row: int) -> dict[str, float]:
        queue, rank = self._rows[row]
        rate, law = self._rate_of(queue, rank), self._law_of(queue, rank)
        if not rate:
            return {"load": 0.0, "mean_length": 0.0, "mean_wait": math.nan, "mean_work": 0.0}
        load, wait = rate * law.moment(1), self._mean_wait(queue, rank)
        work = load * self._blind_wait(queue, rank) + self._work_in_service(queue, rank)
        return {"load": load, "mean_length": rate * wait + load, "mean_wait": wait, "mean_work": work}

    def _heavy_traffic(self, queue: int, of: str, at: str) -> HeavyTraffic:
        return cyclic_limit(self._plain, queue, of, at, self._setting.tol)

    def _rate_of(self, queue: int, rank: int | None) -> float:
        return self._rates[queue] if rank is None else self._plain.queues[queue].classes[rank].arrival_rate

    def _law_of(self, queue: int, rank: int | None) -> Law:
        return self._plain.queues[queue].service if rank is None else self._plain.queues[queue].services[rank]

    def _is_mixed(self, queue: int, rank: int | None) -> bool:
        """Whether this stands for the customers of several classes."""
        return rank is None and queue in self._rankings

    def _work_in_service(self, queue: int, rank: int | None = None) -> float:
        """Its mean. At the start of a slot, that slot's work is still to be done."""
        rate, law = self._rate_of(queue, rank), self._law_of(queue, rank)
        return rate * (law.moment(2) + self._cycle.scale.slot * law.moment(1)) / 2 if rate else 0.0

    @functools.cached_property
    def _waiting(self) -> Callable[[int], float]:
        """The mean number not in service, if the order looks neither at service times nor at classes."""
        if self._moments.order == 2:
            return self._moments.waiting.item
        lengths = self._by_series(self._exact(Relations(self._branching).lengths))
        return lambda queue: max(lengths(queue) - self._loads[queue], 0.0)

    def _is_blind(self, queue: int) -> bool:
        return order_is_blind(self._plain.queues[queue]) or not self._rates[queue]

    def _blind_wait(self, queue: int, rank: int | None = None) -> float:
        """The mean wait, if the order within a class does not look at service times."""
        together = self._waiting(queue) / self._rates[queue]
        if queue not in self._rankings or together == math.inf:
            return together
        ranking, moments, indices = self._rankings[queue], self._moments, self._cycle.stops_at(queue)
        if moments.order == 2:
            waits = ranking.mean_waits(together, moments.pairs_at_starts[indices].sum() / moments.served[indices].sum())
        else:
            formulas = [self._fcfs_wait(queue, each, CONTOURS[0]) for each in ranking.ranks]
            waits = np.array([duration_of(formula, self._setting).moment(1) for formula in formulas])
        return float(ranking.shares @ waits if rank is None else waits[ranking.ranks.index(rank)])

    def _mean_wait(self, queue: int, rank: int | None = None) -> float:
        """NaN where no formula gives it."""
        if self._is_blind(queue):
            return self._blind_wait(queue, rank)
        try:
            return float(self._customer_time(self._rows.index(ModelRow(queue, rank)), False).moment(1))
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
        if at == "time":
            return self._lengths_over_time()
        formula, mean = self._at_visits(at, queue) if at.startswith("visit") else self._at_services(at, queue)

        def marginal(row: int) -> Formula:
            return along(formula, self._direction(row))

        def mean_length(row: int) -> float:
            other, rank = self._rows[row]
            if rank is not None and other == queue and at.startswith("service"):
                return float(InvertedCount(marginal(row), self._setting).moment(1))
            return mean(other) * self._direction(row)[other]

        return InvertedJointCounts(self.model.names, formula, self._setting, mean_length, marginal)

    def _lengths_over_time(self) -> InvertedJointCounts:
        over_time = self._exact(self._relations.lengths)

        def joint(y: Values) -> Values:
            self._refuse_sighted(range(self._cycle.size))
            return over_time(y)

        def marginal(row: int) -> Formula:
            """Remark 2 of Boxma, Kella and Kosiński: departures see the law over time, and that formula is cheaper."""
            other, rank = self._rows[row]
            is_seen = self._cycle.steady_rate(other) and self._is_blind(other) and rank is None
            formula = along(self._at_services("service_end", other)[0] if is_seen else over_time, self._direction(row))
            return lambda y: self._refuse_sighted([other]) or formula(y)  # type: ignore[func-returns-value]

        def mean_length(row: int) -> float:
            other, rank = self._rows[row]
            if not (rate := self._rate_of(other, rank)):
                return 0.0
            wait = self._blind_wait(other, rank) if self._is_blind(other) else self._customer_time(row, False).moment(1)
            return rate * (wait + self._law_of(other, rank).moment(1))

        return InvertedJointCounts(self.model.names, joint, self._setting, mean_length, marginal)

    def _direction(self, row: int) -> np.ndarray:
        """The points that count a queue or a class. Outside its queue's visits a class is a random share of it."""
        queue, rank = self._rows[row]
        if rank is None:
            return np.eye(1, self._cycle.size, queue)[0]
        direction = np.eye(1, len(self._plain.rows), self._plain.rows.index(ModelRow(queue, rank)))[0]
        direction[queue] = (rate := self._rate_of(queue, rank)) and rate / self._rankings[queue].rates.sum()
        return direction

    def _work_at(self, at: str, queue: int) -> InvertedJointWork:
        names, sizes = self.model.names, [each.service.moment(1) for each in self._plain.queues]
        if at == "time":
            return InvertedJointWork(
                names,
                self._exact(self._relations.work),
                self._setting,
                lambda other: self._waiting(other) * sizes[other] + self._work_in_service(other),
            )
        counts, mean = self._at_visits(at, queue) if at.startswith("visit") else self._at_services(at, queue)

        def formula(s: Values) -> Values:
            return counts(self._relations.as_customers(s))

        def mean_work(other: int) -> float:
            return mean(other) * sizes[other]

        is_sorted = at.startswith("service") and queue in self._rankings  # those who are left are no fair sample
        return InvertedJointWork(names, formula, self._setting, self._by_series(formula) if is_sorted else mean_work)

    def _at_services(self, at: str, queue: int) -> tuple[Formula, Callable[[int], float]]:
        self._require_arrivals(queue)
        self._refuse_sighted([queue])
        is_end = at == "service_end"
        indices = self._cycle.stops_at(queue)
        formula = self._exact(lambda y: self._relations.at_service_epochs(queue, y, is_end))
        if self._moments.order == 1 or queue in self._rankings:
            return formula, self._by_series(formula)
        means = self._moments.at_services[indices].sum(axis=0) / self._moments.served[indices].sum()
        visit = self._cycle.stops[indices[0]].visit
        during = (visit.before_end or visit.service).mean * visit.inflow.rates
        means = means + (during if is_end else np.eye(1, len(means), queue)[0])
        return formula, self._cycle.by_queue(means).item

    def _require_arrivals(self, queue: int, rank: int | None = None) -> None:
        if not self._rate_of(queue, rank):
            name = self.model.row_names[self._rows.index(ModelRow(queue, rank))]
            kind = "queue" if rank is None else "class"
            raise UnsupportedError(f"in the long run nobody joins {kind} {name!r}, so it has no such law.")

    def _time_in_queue(self, row: int, size: float | None, with_service: bool) -> AnyDuration:
        queue, rank = self._rows[row]
        self._require_arrivals(queue, rank)
        if size and self._is_mixed(queue, rank):
            raise UnsupportedError(
                f"a wait for a given size needs the customer's class. Name one of queue {self.model.names[queue]!r}."
            )
        order, law, setting = self._plain.queues[queue].order, self._law_of(queue, rank), self._setting
        if isinstance(law, Deterministic) and size is None:
            size = law.value  # a constant is added after the inversion
        shift = size if size and with_service else 0.0
        is_by_size = order in ("ps", "sjf")
        if is_by_size and size and not self._is_mixed(queue, rank):
            gated = self._gated_wait(queue, rank, order)
            singularities = setting.singularities._replace(
                corners=[size, *(c for c in setting.singularities.corners if c != size)],
                ripples=[*setting.singularities.ripples, (size, 0.0)],  # other jobs' delays end at this size
            )
            setting = setting._replace(singularities=singularities, is_costly=True)
            return duration_of(lambda s: gated.given_size(s, size), setting, None, shift)
        adds_service = with_service and not size
        if is_by_size:  # the cost of a term grows with its frequency
            setting = setting._replace(
                singularities=setting.singularities._replace(most_terms=2**10, utmost_terms=2**10)
            )
        own = shift + adds_service * law.moment(1)
        mean = (lambda: self._blind_wait(queue, rank) + own) if self._is_blind(queue) else None
        is_overtaken = order == "fcfs" and not self._is_never_overtaken(queue)
        if is_by_size or is_overtaken:
            setting = setting._replace(is_costly=True, table_error=setting.error)

        def law_on(contour: float) -> AnyDuration:
            formula = self._time_formula(queue, rank, adds_service, contour)
            is_positive = adds_service and is_by_size and bool(time_of(law).survival(np.array(0.0)) == 1)
            return duration_of(formula, setting, mean, shift, is_positive)

        found = law_on(CONTOURS[0])
        found.twin = law_on(CONTOURS[1]) if is_overtaken else None
        return found

    def _time_formula(self, queue: int, rank: int | None, adds_service: bool, contour: float) -> Formula:
        if self._is_mixed(queue, rank):
            ranking = self._rankings[queue]
            formulas = [self._time_formula(queue, each, adds_service, contour) for each in ranking.ranks]
            return lambda s: dot(ranking.shares, stack([formula(s) for formula in formulas]))
        if (order := self._plain.queues[queue].order) != "fcfs":
            return functools.partial(self._gated_wait(queue, rank, order).lst, with_service=adds_service)
        wait, service = self._fcfs_wait(queue, rank, contour), self._cycle.scale.curve(self._law_of(queue, rank))
        return (lambda s: wait(s) * (1 - service(s))) if adds_service else wait

    def _is_never_overtaken(self, queue: int) -> bool:
        """By later arrivals of the customer's own class."""
        chances = scope.picking(self._plain.queues[queue].discipline)
        return bool(self._cycle.steady_stream(queue)) and chances in ((1, 0), (1, 1))

    def _fcfs_wait(self, queue: int, rank: int | None, contour: float) -> Formula:
        """With single arrivals of one class at a gated or an exhaustive queue, those behind a customer who starts came
        during its wait.

        So the wait's LST is the PGF of Boxma, Kella and Kosiński (5) at 1 − s/λ. For gated service that is
        Boxma, Bruin and Fralix (16), and under a global gate their section 5.1.1, which is a waiting time.
        """
        cycle, name = self._cycle, self.model.names[queue]
        if not self._is_never_overtaken(queue):
            if cycle.is_network:
                return _refusing(
                    "beside joint arrivals or routing, the law of a wait is known only at a gated or exhaustive queue "
                    f"whose arrivals are independent of all others. At queue {name!r} only its mean is."
                )
            if cycle.types > cycle.size:
                return _refusing(
                    f"the wait under a global gate assumes a constant arrival rate at queue {name!r}. Its mean is "
                    "available, but not its law."
                )
            return lambda s: self._kept(self._overtaken_wait, queue, contour).lst(s)
        if (rate := cycle.steady_rate(queue)) and rank is None:
            others = self._exact(lambda y: self._relations.at_services(queue, y, False))
            return along(others, np.eye(1, cycle.size, queue)[0] / rate)
        if scope.picking(self._plain.queues[queue].discipline) == (1, 1):
            return ExhaustiveWait(self._branching, queue, *self._streams(queue, rank)).lst
        if assumed := self._lacks_for_gate(queue, rank, "fcfs"):
            return _refusing(f"the law of this wait at queue {name!r} assumes {assumed}. Only its mean is known.")
        return functools.partial(self._gated_wait(queue, rank, "fcfs").lst, with_service=False)

    def _streams(self, queue: int, rank: int | None) -> tuple[list[OwnStream], OwnStream, list[OwnStream]]:
        """The classes above together, if there are any; the customer's like; and the classes below."""
        if rank is None:
            own = self._cycle.steady_stream(queue)
            assert own is not None
            return [], own, []
        ranking = self._rankings[queue]
        place, count = ranking.ranks.index(rank), len(ranking.ranks)
        above = [ranking.stream(0, place)] if place else []
        below = [ranking.stream(place + 1, count)] if place + 1 < count else []
        return above, ranking.stream(place, place + 1), below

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

    def _lacks_for_gate(self, queue: int, rank: int | None, order: str) -> str | None:
        """The first assumption of `GatedWait` that fails."""
        cycle, own, law = self._cycle, self._plain.queues[queue], self._law_of(queue, rank)
        is_global = cycle.types > cycle.size
        if scope.picking(own.discipline) != (1, 0):
            return f"gated or globally gated service, but queue {own.name!r} has {own.discipline.kind}"
        if not all(map(cycle.steady_stream, range(queue + 1) if is_global else [queue])):
            return "arrivals from outside to one queue at a time, at rates that do not depend on the server's position"
        if order in ("ps", "sjf") and isinstance(law, Measured | Geometric):
            return "a service time that is phase-type, fixed, uniform, gamma or Lomax"
        if order in ("ps", "sjf") and not (cycle.steady_rate(queue) or (order == "sjf" and law.atoms())):
            return "single arrivals"
        return "cyclic order under a global gate" if is_global and self._plain.route != Cyclic() else None

    def _gated_wait(self, queue: int, rank: int | None, order: str) -> GatedWait:
        if assumed := self._lacks_for_gate(queue, rank, order):
            raise UnsupportedError(
                f"the formulas for order = {order!r} (Boxma, Bruin and Fralix) assume {assumed}.", refers=True
            )
        above, own, _ = self._streams(queue, rank)
        earlier = range(queue if self._cycle.types > self._cycle.size else 0)
        first = [*(self._streams(other, None)[1] for other in earlier), *above]
        return GatedWait(self._branching, queue, own, first, time_of(self._law_of(queue, rank)), order)


def _refusing(reason: str) -> Formula:
    """For a law of which only the mean is known."""

    def formula(s: Values) -> Values:
        raise UnsupportedError(reason, refers=True)

    return formula
