"""A model as the cycle of visits and switchovers that its transforms go round."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.calculus.mixtures import MixedCurve
from ctmc_polling.calculus.series import Values
from ctmc_polling.calculus.time_scales import CONTINUOUS, CountCurve, TimeScale
from ctmc_polling.calculus.times import Exponent
from ctmc_polling.model import disciplines
from ctmc_polling.model.arrivals import Batch, ByPosition, PerSlot
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.levy import system
from ctmc_polling.model.levy.processes import Drift
from ctmc_polling.model.scope import picking
from ctmc_polling.model.system import Model, as_vector
from ctmc_polling.transforms.branching.visits import (
    Blend,
    BranchingVisit,
    Empty,
    GoOn,
    Inflow,
    Keep,
    OffspringRule,
    Once,
    OwnStream,
    Then,
    Unchanged,
    WorkPassage,
)


class BranchingStop(NamedTuple):
    queue: int
    visit: BranchingVisit
    switchover: Bernstein | None
    switching: Inflow  # what comes during the switchover
    closes_gate: bool = False  # whether the global gate closes just before this visit


@dataclass(frozen=True, eq=False)
class BranchingCycle:
    """Under a global gate each queue has two types: rows 0 to N − 1 behind the gate, and the rest before it."""

    stops: tuple[BranchingStop, ...]
    size: int  # the number of queues
    has_customers: bool

    @functools.cached_property
    def types(self) -> int:
        return len(self.stops[0].switching.linear)

    @property
    def scale(self) -> TimeScale:
        return self.stops[0].switching.scale

    @functools.cached_property
    def parked(self) -> Inflow | None:
        """What comes while the server is parked, if it ever is."""
        return None if any(stop.switchover for stop in self.stops) else self.stops[-1].switching

    @functools.cached_property
    def noise(self) -> float:
        """The absolute error of an inflow near 0."""
        inflows = {inflow for stop in self.stops for inflow in (stop.visit.inflow, stop.switching)}
        return max(sum(curve.noise for curve, _ in inflow.curved) for inflow in inflows)

    @functools.cached_property
    def curves(self) -> set[Bernstein]:
        """The laws and processes that take part."""
        found: set[Bernstein | None] = set()
        for stop in self.stops:
            found |= {stop.visit.service, stop.switchover}
            found |= {curve for inflow in (stop.visit.inflow, stop.switching) for curve, _ in inflow.curved}
        return {curve for curve in found if curve is not None}

    @property
    def is_plain(self) -> bool:
        """Whether all come one by one, and leave when they are served."""
        return all(stop.visit.is_plain for stop in self.stops)

    @property
    def is_network(self) -> bool:
        """Whether anybody is routed, or comes together with a customer of another queue."""
        is_joint = any(len(group) > 1 for _, group in self.stops[0].switching.groups)
        return is_joint or any(stop.visit.routing is not None for stop in self.stops)

    def stops_at(self, queue: int) -> list[int]:
        return [index for index, stop in enumerate(self.stops) if stop.queue == queue]

    def by_type(self, per_queue: Values) -> Values:
        return per_queue[np.arange(self.types) % self.size]

    def by_queue(self, per_type: np.ndarray) -> np.ndarray:
        return per_type.reshape(-1, self.size).sum(axis=0)

    @functools.cached_property
    def _is_steady(self) -> np.ndarray:
        inflows = [stop.visit.inflow for stop in self.stops]
        inflows += [stop.switching for stop in self.stops if stop.switchover or stop.switching is self.parked]
        rates = np.array([inflow.rates for inflow in inflows])
        is_steady = (rates == rates[0]).all(axis=0)
        for routing in (stop.visit.routing for stop in self.stops if stop.visit.routing is not None):
            is_steady &= routing == 0
        is_steady[[queue for _, group in self.stops[0].switching.groups if len(group) > 1 for queue, _ in group]] = (
            False
        )
        return is_steady

    @functools.cached_property
    def _batched(self) -> set[int]:
        return {queue for _, group in self.stops[0].switching.groups for queue, _ in group}

    def steady_stream(self, queue: int) -> OwnStream | None:
        """The queue's arrivals, if they have one law wherever time passes, and are independent of all else."""
        if not self._is_steady[queue]:
            return None
        visit = self.stops[self.stops_at(queue)[0]].visit
        return OwnStream(visit.inflow, queue, visit.service)

    def steady_rate(self, queue: int) -> float | None:
        """The queue's rate of single arrivals or of work, if it is the same wherever time passes and all that comes."""
        is_single = not self.scale.slot and queue not in self._batched
        return float(self.stops[0].visit.inflow.rates[queue]) if is_single and self._is_steady[queue] else None


def _blend(share: float, first: OffspringRule, second: OffspringRule) -> OffspringRule:
    return first if share == 1 else second if share == 0 else Blend(share, first, second)


def _customer_rule(picked: float, going_on: float) -> OffspringRule:
    return _blend(picked, Once() if going_on == 0 else Empty() if going_on == 1 else GoOn(going_on), Keep())


def _work_rule(discipline: object) -> OffspringRule:
    match discipline:
        case disciplines.Exhaustive():
            return Empty()
        case system.PExhaustive(remaining=remaining):
            return _blend(remaining, Keep(), Empty())
        case system.Mixture(fraction=fraction, first=first, second=second):
            return _blend(fraction, _work_rule(first), _work_rule(second))
        case system.Composition(first=first, second=second):
            return Then(_work_rule(first), _work_rule(second))
    return Once()


def _time(law: Law | None, scale: TimeScale = CONTINUOUS) -> Bernstein | None:
    return scale.curve(law) if law else None


def _per_slot(arrivals: PerSlot) -> Bernstein:
    sizes, chances = map(np.array, zip(*arrivals.batches().items(), strict=True))
    return MixedCurve([CountCurve(sizes, chances)], [arrivals.matrices(True, 0)[1].item()])


def cycle_of_customers(model: Model, order: list[int], branching: bool = True) -> BranchingCycle:
    """The cycle that visits the queues in this order. Without `branching` its visits have no rule."""
    size = len(model.queues)
    is_global = branching and isinstance(model.queues[0].discipline, disciplines.GloballyGated)
    types = size * (1 + is_global)
    streams = list(model.joint_groups)
    for i, queue in enumerate(model.queues):
        if isinstance(queue.arrivals, Batch):
            streams += [(queue.arrivals.rate * chance, ((i, n),)) for n, chance in queue.arrivals.batches().items()]
    steady = np.zeros(types)
    steady[:size] = [
        queue.arrival_rate or math.fsum(each.arrival_rate for each in queue.classes) for queue in model.queues
    ]
    groups = []
    for rate, group in streams:
        if sum(count for _, count in group) == 1:
            steady[group[0][0]] += rate
        elif rate:
            groups.append((rate, group))
    varying = [(i, queue.arrivals) for i, queue in enumerate(model.queues) if isinstance(queue.arrivals, ByPosition)]
    scale = TimeScale(model.slot or 0.0)
    counted = {i: _per_slot(each.arrivals) for i, each in enumerate(model.queues) if isinstance(each.arrivals, PerSlot)}
    everywhere = Inflow(steady, (), tuple(groups), scale, counted)

    def inflow(visiting: bool, place: int) -> Inflow:
        if not varying:
            return everywhere
        rates = steady.copy()
        for i, arrivals in varying:
            rates[i] += arrivals.mean_rate(visiting, place)
        return Inflow(rates, (), tuple(groups), scale, counted)

    visits = []
    for i, (queue, is_fed, targets) in enumerate(zip(model.queues, model.fed, model.routing, strict=True)):
        chances = picking(queue.discipline) if branching and is_fed else None
        rule = _customer_rule(*chances) if chances else Once()
        routing = as_vector(targets, types) if targets and is_fed else None
        service = scale.curve(queue.service) if is_fed else Unchanged()
        before_end = scale.before_end(queue.service) if is_fed else None
        visits.append(BranchingVisit(i + types - size, inflow(True, i), service, rule, routing, before_end))
    switching = [inflow(False, i) for i in range(size)]
    stops = [
        BranchingStop(i, visits[i], _time(model.switchover(i, following), scale), switching[i], is_global and i == 0)
        for i, following in zip(order, [*order[1:], order[0]], strict=True)
    ]
    return BranchingCycle(tuple(stops), size, True)


def cycle_of_work(model: system.LevyModel, loads: np.ndarray) -> BranchingCycle:
    size = len(model.queues)
    is_global = isinstance(model.queues[0].discipline, disciplines.GloballyGated)
    weights = np.array([source.weights + (0.0,) * size * is_global for source in model.inputs])
    drifts = np.array([source.process.rate if isinstance(source.process, Drift) else 0.0 for source in model.inputs])
    jumping = {
        k: Exponent(source.process)
        for k, source in enumerate(model.inputs)
        if not isinstance(source.process, Drift) and source.process.cumulant(1) and weights[k].any()
    }

    @functools.cache
    def inflow(running: tuple[bool, ...]) -> Inflow:
        return Inflow(
            (drifts * running) @ weights, tuple((curve, weights[k]) for k, curve in jumping.items() if running[k])
        )

    stops = []
    for i, queue in enumerate(model.queues):
        service = WorkPassage(queue.server_variance) if queue.server_variance else Unchanged()
        visiting = inflow(tuple(model.running[True][:, i] & (loads[i] > 0)))
        visit = BranchingVisit(
            i + size * is_global, visiting, service, _work_rule(queue.discipline) if loads[i] else Once()
        )
        stops.append(
            BranchingStop(
                i, visit, _time(queue.switchover), inflow(tuple(model.running[False][:, i])), is_global and i == 0
            )
        )
    return BranchingCycle(tuple(stops), size, False)
