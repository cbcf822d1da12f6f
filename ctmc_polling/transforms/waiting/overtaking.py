"""The FCFS wait where later arrivals change it, so that the distributional form of Little's law fails.

That is so under binomial and Bernoulli-type service, and where the queue's rate depends on the server's
position. None of the papers has this formula; docs/methods/transforms.md derives it.

A customer who starts service at time 0 has waited more than t exactly if R(t) = N(−t) − 1 − D(−t, 0) >= 0,
where N is the queue's length and D counts its departures. The branching process gives ∫ exp(−st) E ζ^R(t) dt,
one past cycle at a time, and an integral round a circle beyond ζ = 1 sums the powers that are not negative.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.calculus.numerics import fixed_point
from ctmc_polling.calculus.series import TaylorSeries, Values, constant, raw, stack, wrapped, zeros
from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.runtime import in_threads, progress
from ctmc_polling.transforms.branching.epochs import Relations
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.branching.visits import BranchingVisit, OwnStream

MOST_NODES = 2**13
MOST_CYCLES = 20_000


class _Period(NamedTuple):
    doing: str  # "own", "visit", "switch" or "parked"
    stop: int
    arrivals: OwnStream  # to the customer's queue


class _Marking(NamedTuple):
    """What one more moment of arrivals, each with a factor ζ, does to a path's weight."""

    gain: Values  # per unit of time
    kept: Values  # the factor of one slot's arrivals without that ζ

    @classmethod
    def of(cls, arrivals: OwnStream, weight: Values, zeta: np.ndarray) -> "_Marking":
        """For customers who each have this weight."""
        slope = arrivals.slope(1 - weight * zeta, 1 - weight)
        return cls(weight * slope * (zeta - 1), arrivals.scale.factor(arrivals(1 - weight)))


def _divided(change: Values, s: Values, marks: _Marking) -> Values:
    """The integral over a period in which a path's weight changes at a constant rate, from its whole change."""
    if isinstance(s, TaylorSeries) and not raw(marks.gain).any():
        return change.like(np.roll(change.terms, -1, axis=-1))
    return change * marks.kept / (s * marks.kept + marks.gain)


class OvertakenWait:
    """`radius` must lie between 1 and the radius of convergence of the queue's PGF, best near the middle."""

    def __init__(
        self, branching: Branching, queue: int, chances: tuple[float, float], radius: float, most_steps: float
    ) -> None:
        self._branching = branching
        self._cycle = branching.cycle
        self._queue = queue
        self._picked, self._going_on = chances
        self._log_radius = math.log(radius)
        self._most_steps = most_steps
        service = self._cycle.stops[self._cycle.stops_at(queue)[0]].visit.service
        self._arrivals = functools.cache(lambda inflow: OwnStream(inflow, queue, service))
        self._digits = 16.0  # half the nodes leave an error of exp(−this)

    def lst(self, s: Values) -> Values:
        # At s = 0 the result is 1 whatever the integral, which may be 0/0 there.
        inside = s if isinstance(s, TaylorSeries) else np.where(s == 0, 1 / self._branching.length, s)
        inside = wrapped(raw(inside).astype(complex), s)[:, None]
        more_digits = 3 * s.degree if isinstance(s, TaylorSeries) else 0  # a moment weighs the far past more
        while (nodes := 2 * math.ceil((self._digits + more_digits) / self._log_radius)) <= MOST_NODES:
            # Each past cycle has an infinite product of its own.
            steps = s.shape[0] * nodes * len(self._cycle.stops) * (10 / (1 - self._branching.moments.radius)) ** 2
            if steps > self._most_steps:
                raise TooLargeError(
                    f"at this load the formula for the wait under this discipline takes about {steps:.0e} steps, and "
                    f"{self._most_steps:.0e} are allowed. Its mean is available, but not its law.",
                    refers=True,
                )
            zeta = np.exp(self._log_radius + 2j * np.pi * (np.arange(nodes) + 0.5) / nodes)
            parts = np.array_split(np.arange(s.shape[0]), min(1 + s.shape[0] * nodes // 2**11, s.shape[0]))
            found = list(in_threads(functools.partial(self._tail, zeta), [inside[part] for part in parts]))
            if all(is_settled for _, is_settled in found):
                value = 1 - wrapped(np.concatenate([raw(tail) for tail, _ in found]), s) * s
                return value if np.iscomplexobj(raw(s)) else wrapped(raw(value).real, s)
            self._log_radius, self._digits = 0.7 * self._log_radius, 1.2 * self._digits
        raise ConvergenceError(
            "the queue is too long for the contour integral that gives the wait under this discipline. "
            "Its mean is available, but not its law.",
            refers=True,
        )

    def _tail(self, zeta: np.ndarray, s: Values) -> tuple[Values, bool]:
        """∫ exp(−st) P(W > t) dt, and whether every other node gives half its digits, as it should."""
        indices = self._cycle.stops_at(self._queue)
        service = self._cycle.stops[indices[0]].visit.service
        served = self._branching.served[indices].sum()
        kernel = zeta / ((zeta - 1) * len(zeta) * served) / (1 - service(s) - zeta)
        total = zeros(kernel)
        size = 0.0
        before = np.array(math.inf)
        is_summed = np.array(False)
        for count, terms in enumerate(zip(*(self._past_cycles(index, s, zeta) for index in indices), strict=True)):
            term = sum(terms) * kernel
            total = total + term
            size = np.maximum(size, np.abs(raw(term)).sum(axis=1))
            used = np.s_[:, :-1] if isinstance(s, TaylorSeries) else np.s_[:]  # the last term is multiplied away
            added = np.abs(raw(term).sum(axis=1))
            # Terms fall geometrically, so a tiny one that has stopped falling is rounding.
            is_floor = (before <= added) & (added <= 1e-9 * size)
            is_summed = is_floor | (added <= 1e-14 * size + self._rounding(s)) | (is_summed & (added <= 1e-9 * size))
            before = added
            if count and is_summed[used].all():
                halves = raw(total)[:, ::2].sum(axis=1) - raw(total)[:, 1::2].sum(axis=1)
                return total.sum(axis=1), bool((np.abs(halves) <= 1e-5 * size + self._rounding(s))[used].all())
            progress.info("waiting time: %d past cycles, on %d nodes", count, len(zeta))
        raise ConvergenceError(f"a wait can last more than {MOST_CYCLES:,} cycles.", refers=True)

    @staticmethod
    def _rounding(s: Values) -> Values:
        """What the LST, which is 1 − s times the integral, cannot show."""
        return 0.0 if isinstance(s, TaylorSeries) else 1e-15 / np.abs(s[:, 0])

    def _past_cycles(self, index: int, s: Values, zeta: np.ndarray) -> Iterator[Values]:
        """The integral at the end of a visit minus that at its start, for −t in this visit and each earlier cycle.

        Within the visit the services telescope, as in Boxma, Kella and Kosiński (3).
        """
        visit = self._cycle.stops[index].visit
        periods = self._periods_before(index)
        start = stack([zeros(s + zeta)] * self._cycle.types)
        end = start.copy()
        factor = zeros(start[0]) + 1.0
        marks = self._own_visit(visit, end, s, zeta)
        latest = self._stationary(
            [index] * 3, [visit.before(self._counted(start, zeta)), *(self._counted(y, zeta) for y in (end, start))]
        )
        ones = self._counted(stack([np.zeros_like(zeta)] * self._cycle.types), zeta)
        services = Relations(self._branching).over_services([index], ones, [self._branching.served[index]])[0][0].value
        within = visit.service.slope(zeros(s + zeta) + visit.inflow(ones), s + zeros(zeta)) * services
        yield _divided(latest[0] - latest[1], s, marks) - within

        y = stack([end, start], axis=1)
        factor = stack([factor] * 2)
        later = latest[1:]
        block = min(max(2**10 // math.prod(start.shape[1:]), 1), 12)  # cycles that share one infinite product
        for _ in range(MOST_CYCLES // block):
            indices = []
            points = []
            factors = []
            markings = []
            for group in periods * block:
                for period in group:
                    stop = self._cycle.stops[period.stop]
                    if period.doing == "own":
                        marks = self._own_visit(stop.visit, y, s, zeta)
                    elif period.doing == "visit":
                        y = stop.visit.before(y, s)
                    elif stop.switchover:
                        factor = factor * (1 - stop.switchover(self._cycle.scale.plus(stop.switching(y), s)))
                if period.doing != "own":
                    marks = _Marking.of(period.arrivals, 1 - y[self._queue], zeta)
                counted = self._counted(y, zeta)
                indices.append(period.stop), factors.append(factor)  # type: ignore[func-returns-value]
                points.append(counted if period.doing in ("own", "visit") else stop.visit.before(counted))
                markings.append(None if period.doing == "parked" else marks)
            values = self._stationary(indices, points)
            total = zeros(later)
            for k, marking in enumerate(markings):
                earlier = values[k] * factors[k]
                if marking is not None:  # nobody who waits at time 0 came before the server last parked
                    total = total + _divided(later - earlier, s, marking)
                later = earlier
            yield total[0] - total[1]

    def _periods_before(self, index: int) -> list[list[_Period]]:
        """One cycle back in time, in groups within which a marked path loses weight at one rate."""
        stops = self._cycle.stops
        periods = []
        for back in range(1, len(stops) + 1):
            earlier = (index - back) % len(stops)
            stop = stops[earlier]
            if stop.switchover or (self._cycle.parked and earlier == len(stops) - 1):
                doing = "switch" if stop.switchover else "parked"
                periods.append(_Period(doing, earlier, self._arrivals(stop.switching)))
            doing = "own" if stop.queue == self._queue else "visit"
            periods.append(_Period(doing, earlier, self._arrivals(stop.visit.inflow)))
        groups = itertools.groupby(
            periods, lambda period: (period.arrivals.rate,) if period.doing in ("visit", "switch") else period
        )
        return [list(group) for _, group in groups]

    def _counted(self, y: Values, zeta: np.ndarray) -> Values:
        """y, with a factor ζ for each customer of the queue."""
        counted = y.copy()
        counted[self._queue] = 1 - (1 - y[self._queue]) * zeta
        return counted

    def _stationary(self, indices: list[int], points: list[Values]) -> Values:
        return 1 - self._branching.at_starts(indices, points)

    def _own_visit(self, visit: BranchingVisit, y: Values, s: Values, zeta: np.ndarray) -> _Marking:
        """Move y back over a visit in which each service has a factor 1/ζ. Give the mean marking during it."""
        p = self._going_on
        arrivals, alone = self._arrivals(visit.inflow), visit.no_company
        radius = None if visit.is_plain else np.ones(())  # a polynomial has further roots beside the disc
        others = visit.held(y)[0]
        own = 1 - y[visit.row]
        marked = self._cycle.scale.plus(others, s)

        def service(weight: Values, rest: Values) -> Values:
            return 1 - visit.once(1 - weight, rest, *alone)

        def root(chance: Values, rest: Values) -> Values:
            def step(own: Values, rest: Values, chance: Values) -> Values:
                return 1 - service(1 - own, rest) * chance

            return 1 - fixed_point(step, [rest, chance + zeros(rest)], p * visit.own_load, radius)

        if p in (0, 1):
            job = root(1 / zeta, marked) if p else service(own, marked) / zeta
            marks = _Marking.of(arrivals, job if p else own, zeta)
        else:
            # From m customers in a busy period, the rest of it is worth share·ownᵐ + (1 − share)·endedᵐ.
            ended = root(p / zeta, marked)
            plain = root(p, others)
            once = service(own, marked) / zeta
            gap = own - once * p
            share = own * (1 - p) / (gap + (np.abs(constant(gap)) < 1e-13))  # where both vanish, any share will do
            job = once * share + ended * (1 - share) / p
            times = []
            for part, weight in ((share, own), (1 - share, ended)):
                before = visit.exponent(1 - weight * zeta, others, *alone)
                after = visit.exponent(1 - weight, marked, *alone)
                services = (weight * zeta - plain) / (weight * zeta - (1 - visit.service(before)) * p)
                times.append(part * services * visit.service.slope(before, after))
            share = times[0] / (times[0] + times[1])
            both = zip(*(_Marking.of(arrivals, weight, zeta) for weight in (own, ended)), strict=True)
            marks = _Marking(*(second + share * (first - second) for first, second in both))
        y[visit.row] = 1 - own * (1 - self._picked) - job * self._picked
        return marks
