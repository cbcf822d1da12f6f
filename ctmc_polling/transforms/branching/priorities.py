"""Priority classes at a gated or an exhaustive queue.

Such a visit serves the same customers in any order. So outside it, and for the work, the classes count as one, with
the mixture of their service times. Only the services within the visit need formulas of their own;
docs/methods/transforms.md derives them.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.calculus.mixtures import MixedCurve
from ctmc_polling.calculus.numerics import ROUNDING, ValueWithError, divided, series_slope, stepped_round
from ctmc_polling.calculus.series import TaylorSeries, Values, stack, zeros
from ctmc_polling.model.system import Model, ModelRow
from ctmc_polling.transforms.branching.cycle import BranchingCycle
from ctmc_polling.transforms.branching.epochs import MENDED_ERROR, Relations
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.branching.visits import BranchingVisit, Empty, Inflow, OwnStream


class Ranking:
    """Those classes of one queue that have arrivals, in their order."""

    def __init__(self, model: Model, cycle: BranchingCycle, queue: int) -> None:
        classes = model.queues[queue].classes
        self.ranks = [rank for rank, each in enumerate(classes) if each.arrival_rate]
        self.rows = [model.rows.index(ModelRow(queue, rank)) for rank in self.ranks]
        self.rates = np.array([classes[rank].arrival_rate for rank in self.ranks])
        self.shares = self.rates / self.rates.sum()
        self._scale = scale = cycle.scale
        self._visit = cycle.stops[cycle.stops_at(queue)[0]].visit
        self.is_exhaustive = isinstance(self._visit.rule, Empty)
        # Each is the queue's visit as it would be if all customers had the service time of one class.
        self.visits = [
            dataclasses.replace(self._visit, service=scale.curve(law), before_end=scale.before_end(law))
            for law in (classes[rank].service for rank in self.ranks)
        ]
        self.loads = self.rates * [visit.service.mean for visit in self.visits]

    def stream(self, first: int, end: int) -> OwnStream:
        """The classes at these places together. There must be some."""
        rate = self.rates[first:end].sum()
        return OwnStream(Inflow(np.array([rate]), scale=self._scale), 0, self._service_of(first, end))

    def stages(self, y: Values, own: Sequence[Values]) -> list[Values]:
        """The queue's row of y, which mixes the `own` rows of its classes, after the first 0, 1, 2, ... are served."""
        visit, scale = self._visit, self._scale
        held = visit.held(y)
        found = [y[visit.row]]
        served = zeros(y[0])
        for count in range(1, len(own) + 1):
            unserved = sum((each * share for each, share in zip(own[count:], self.shares[count:], strict=True)), 0.0)
            if self.is_exhaustive:
                rest = scale.plus(held[0], scale.exponent(zeros(y[0]) + unserved * self.rates.sum()))
                served = self._first_alone[count - 1].root([rest, *held[1:]]) * self.shares[:count].sum()
            else:
                served = served + self.visits[count - 1].once(found[0], *held) * self.shares[count - 1]
            found.append(served + unserved)
        return found

    def service_starts(
        self, y: Values, stages: Sequence[Values], slopes: Sequence[ValueWithError]
    ) -> list[ValueWithError]:
        """For each class: the sum, over its services in a visit, of the PGF of all but the customer who starts.

        `slopes` are those of the transform at the visit's start, from each stage to the next.
        """
        held = self._visit.held(y)
        found: dict[int, ValueWithError] = {}
        for k in reversed(range(len(slopes))):
            (value, error), share = slopes[k], self.shares[k]
            if self.is_exhaustive:  # a later class's service brings this class more customers
                feeds = [visit.once_slope(stages[k], stages[k + 1], held) for visit in self.visits]
                spare = 1 - sum(feeds[j] * self.shares[j] for j in range(k + 1))
                value = sum((later.value * feeds[j] for j, later in found.items()), value) / spare
                if not isinstance(value, TaylorSeries):
                    error = sum((later.error * np.abs(feeds[j]) for j, later in found.items()), error) / np.abs(spare)
            found[k] = ValueWithError(value * share, error * share)
        return [found[k] for k in range(len(slopes))]

    def mean_waits(self, together: float, mates: float) -> np.ndarray:
        """From the mean wait without priorities, and the mean number of others who pass a gate with a customer.

        Under exhaustive service, a wait plus half a slot has the ratios of Cobham's formula.
        """
        through = np.cumsum(self.loads)
        above, load = through - self.loads, through[-1]
        if not self.is_exhaustive:
            return together + mates / (2 * self.rates.sum()) * (above + through - load)
        own_boundary = self._scale.slot / 2 * (above + through - above * through - load)
        return (together * (1 - load) + own_boundary) / ((1 - above) * (1 - through))

    def _service_of(self, first: int, end: int) -> Bernstein:
        rates = self.rates[first:end]
        services = [visit.service for visit in self.visits[first:end]]
        return MixedCurve(services, list(rates / rates.sum())) if len(services) > 1 else services[0]

    @functools.cached_property
    def _first_alone(self) -> list[BranchingVisit]:
        """The visit as it would be with only the first 1, 2, ... classes."""
        own = np.arange(len(self._visit.inflow.linear)) == self._visit.row
        inflows = [Inflow(own * rate, scale=self._scale) for rate in np.cumsum(self.rates)]
        return [
            dataclasses.replace(self._visit, inflow=inflow, service=self._service_of(0, k + 1))
            for k, inflow in enumerate(inflows)
        ]


class RankedRelations(Relations):
    """A point may have all the model's rows. That of a queue must then be the mean of its classes', by their shares."""

    def __init__(self, branching: Branching, model: Model, rankings: Mapping[int, Ranking]) -> None:
        super().__init__(branching)
        self._branching = branching
        self._rankings = rankings
        self._rows = model.rows

    def as_customers(self, s: Values) -> Values:
        queues = super().as_customers(s)
        rows = [queues[queue] for queue, _ in self._rows]
        for queue, ranking in self._rankings.items():
            for row, visit in zip(ranking.rows, ranking.visits, strict=True):
                rows[row] = visit.service(s[queue])
        return stack(rows)

    def at_service_epochs(self, queue: int, y: Values, ending: bool) -> ValueWithError:
        if queue not in self._rankings:
            return super().at_service_epochs(queue, y, ending)
        indices = self.cycle.stops_at(queue)
        value = error = 0.0
        for visit, own, (part, doubt) in self._by_class(indices, y):
            value = value + part * (visit.until_end(self.cycle.by_type(y)) if ending else 1 - own)
            error = error + doubt
        served = self.epochs.served[indices].sum()
        return ValueWithError(value / served, error / served)

    def lengths(self, y: Values) -> ValueWithError:
        def unless_ranked(queue: int, visit: BranchingVisit, x: Values) -> Values:
            return 0.0 if queue in self._rankings else (1 - y[queue]) * visit.service.tail(x)

        value, error = self._over_time(y, unless_ranked)
        indices = [index for queue in self._rankings for index in self.cycle.stops_at(queue)]
        for visit, own, (part, doubt) in self._by_class(indices, y):
            serving = visit.service.tail(visit.inflow(self.cycle.by_type(y)))
            value = value + part * (1 - own) * serving / self.epochs.length
            error = error + doubt * visit.service.mean / self.epochs.length
        return ValueWithError(value, error)

    def _by_class(self, indices: Sequence[int], y: Values) -> list[tuple[BranchingVisit, Values, ValueWithError]]:
        """For each class in each of these visits: its service, its row of y, and its `service_starts`."""
        has_classes = y.shape[0] > self.cycle.size
        point = self.cycle.by_type(y)
        queues = [self.cycle.stops[index].queue for index in indices]
        own = {i: [y[row if has_classes else i] for row in self._rankings[i].rows] for i in queues}
        stages = {i: self._rankings[i].stages(point, rows) for i, rows in own.items()}
        steps = [
            (index, stages[i][k], stages[i][k + 1])
            for index, i in zip(indices, queues, strict=True)
            for k in range(len(own[i]))
        ]
        slopes = iter((self._series_slopes if isinstance(y, TaylorSeries) else self._point_slopes)(point, steps))
        found: list[tuple[BranchingVisit, Values, ValueWithError]] = []
        for i in queues:
            ranking = self._rankings[i]
            sums = ranking.service_starts(point, stages[i], [next(slopes) for _ in own[i]])
            found += zip(ranking.visits, own[i], sums, strict=True)
        return found

    def _at_starts(self, indices: Sequence[int], y: Values, rows: Values) -> Values:
        """At the start of each visit, with rows[:, k] in place of the row that the k-th one serves."""
        points = [y[:, None] + zeros(rows[:, 0]) for _ in indices]
        for k, (index, point) in enumerate(zip(indices, points, strict=True)):
            point[self.cycle.stops[index].visit.row] = rows[:, k]
        found = self._branching.at_starts(indices, points)
        return stack([found[k] for k in range(len(indices))], axis=1)

    def _series_slopes(self, y: TaylorSeries, steps: Sequence[tuple[int, Values, Values]]) -> list[ValueWithError]:
        indices, first, second = zip(*steps, strict=True)
        slopes = series_slope(
            functools.partial(self._at_starts, indices, y.with_step(0.0)), *map(stack, (first, second))
        )
        return [ValueWithError(slopes[k], np.zeros(y.shape[1:])) for k in range(len(steps))]

    def _point_slopes(self, y: np.ndarray, steps: Sequence[tuple[int, Values, Values]]) -> list[ValueWithError]:
        indices, first, second = zip(*steps, strict=True)
        rows = np.array([first, second])
        values = self._at_starts(indices, y, rows)
        return [self._mended_slope(index, y, rows[:, k], values[:, k]) for k, index in enumerate(indices)]

    def _mended_slope(self, index: int, y: np.ndarray, rows: np.ndarray, values: np.ndarray) -> ValueWithError:
        """Between two `rows` with these `values`. Where they nearly meet, it is extrapolated from inside the disc."""
        first, second = rows
        inward = np.divide(1 - first, np.abs(1 - first), out=np.ones_like(first), where=first != 1)

        def direct(gap: np.ndarray, here: np.ndarray, there: np.ndarray) -> ValueWithError:
            return divided(here - there, ROUNDING * (np.abs(here) + np.abs(there)), gap)

        def moved(chosen: np.ndarray, steps: np.ndarray) -> ValueWithError:
            inside = first[chosen] + steps * inward[chosen]
            here = self._at_starts([index], y[:, chosen], inside[:, None])[:, 0]
            return direct(inside - second[chosen], here, values[1][chosen])

        served = self.epochs.served[index]
        mean = self._branching.moments.at_starts[index, self.cycle.stops[index].visit.row]
        if not mean:  # as at a second visit after a global gate
            return ValueWithError(zeros(first), np.zeros(first.shape))
        reach = np.minimum(np.abs(rows).sum(axis=0) + np.abs(values).sum(axis=0) / served, 1)
        at_origin = reach < 1e-200
        value, error = stepped_round(direct(first - second, *values), MENDED_ERROR * served, reach * ~at_origin, moved)
        return ValueWithError(np.where(at_origin, mean, value), np.where(at_origin, 0, error))
