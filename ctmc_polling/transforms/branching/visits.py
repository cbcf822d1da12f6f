"""What comes in while time passes, and what a visit puts in place of each customer or drop that it finds.

A point y has one row per type of content. For customers it is 1 − z, and for work the argument of the LST.
In both, a visit acts on a transform by replacing the row of the type that it serves.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ctmc_polling.calculus.curves import Bernstein, DivergenceError, either
from ctmc_polling.calculus.numerics import fixed_point, root_below_zero
from ctmc_polling.calculus.series import TaylorSeries, Values, constant, dot, zeros
from ctmc_polling.calculus.time_scales import CONTINUOUS, TimeScale
from ctmc_polling.errors import ConvergenceError
from ctmc_polling.model.system import Group, as_vector
from ctmc_polling.transforms.branching.quadratics import Quadratic, Symmetric

BEYOND_DISC = 1e-12  # rounding may leave a point that far outside


def together(y: Values, count: int) -> Values:
    """1 − (1 − y)^count, with its digits near 0."""
    if count == 1:
        return y
    half = together(y, count // 2)
    return either(either(half, half), y) if count % 2 else either(half, half)


def _of_group(group: Group, y: Values) -> Values:
    return functools.reduce(either, (together(y[row], count) for row, count in group))


class Inflow:
    """The exponent x(y) of what comes per unit time: a time t multiplies a transform by exp(−t·x(y)).

    `groups` are Poisson streams of customers who come together (Resing, section 7). In slotted time the exponent is
    that of the `scale`, and `per_slot` has that of each row whose arrivals are counted by the slot.
    """

    def __init__(
        self,
        linear: np.ndarray,
        curved: tuple[tuple[Bernstein, np.ndarray], ...] = (),
        groups: tuple[tuple[float, Group], ...] = (),
        scale: TimeScale = CONTINUOUS,
        per_slot: Mapping[int, Bernstein] | None = None,
    ) -> None:
        self.scale = scale
        self.per_slot = per_slot or {}
        self.linear = linear
        self.curved = curved
        self.groups = groups
        self._counts = np.array([as_vector(group, len(linear)) for _, group in groups])
        self._group_rates = np.array([rate for rate, _ in groups])
        self.rates = linear + sum(curve.mean * weights for curve, weights in curved) + self._group_rates @ self._counts
        for row, curve in self.per_slot.items():
            self.rates[row] += curve.mean

    @functools.cached_property
    def events(self) -> float:
        """The rate at which any customers come."""
        return float(self(np.ones((len(self.linear), 1)))[0])

    def __call__(self, y: Values) -> Values:
        total = sum((curve(dot(weights, y)) for curve, weights in self.curved), dot(self.linear, y))
        total = sum((_of_group(group, y) * rate for rate, group in self.groups), total)
        if self.scale.slot and (self.groups or self.linear.any()):
            total = self.scale.exponent(total)
        for row, curve in self.per_slot.items():
            total = self.scale.plus(total, curve(y[row]))
        return total

    @functools.cached_property
    def _pairs(self) -> Symmetric:
        """The rates of the ordered pairs of customers who come together."""
        counts = self._counts.reshape(-1, len(self.linear))
        rows = np.flatnonzero(counts.any(axis=0))
        own = np.equal.outer(rows, np.arange(len(self.linear)))
        pairs = counts[:, rows].T * self._group_rates @ counts - own * (self._group_rates @ counts)
        return Symmetric(1.0 * own, pairs / 2) + self._slot_pairs()

    def _slot_pairs(self) -> Symmetric:
        """Those of customers who come independently, but in one slot."""
        size, slot = len(self.linear), self.scale.slot
        if not slot:
            return Symmetric.zero(size)
        own = np.equal.outer(list(self.per_slot), np.arange(size)).reshape(-1, size)
        counted = np.array([curve.mean for curve in self.per_slot.values()])
        streams = self.linear + self._group_rates @ self._counts
        # Nothing is subtracted, so that single arrivals have exactly no pairs.
        pairs = slot * np.outer(counted, 2 * streams)
        pairs += slot * np.outer(counted, counted @ own) * ~own
        pairs[own] += [curve.second for curve in self.per_slot.values()]
        return Symmetric.square(streams, slot) + Symmetric(1.0 * own, pairs / 2)

    def quadratic(self, with_second: bool) -> Quadratic:
        second = self._pairs
        for curve, weights in self.curved if with_second else ():
            second = second + Symmetric.square(weights, curve.second)
        return Quadratic(self.rates, second)


class Unchanged(Bernstein):
    """A drop of work takes as long as it is large."""

    def values(self, s: np.ndarray) -> np.ndarray:
        return s

    def moments(self, order: int) -> list[float]:
        return [1.0] + [0.0] * (order - 1)

    def __call__(self, s: Values) -> Values:
        return s


class WorkPassage(Bernstein):
    """The exponent of the time that a Brownian server with speed 1 takes for a unit of work."""

    def __init__(self, variance: float) -> None:
        super().__init__()
        self.variance = variance
        self.abscissa = 1 / (2 * variance)

    def values(self, s: np.ndarray) -> np.ndarray:
        return 2 * s / (1 + np.sqrt(1 + 2 * self.variance * s))

    def moments(self, order: int) -> list[float]:
        return [math.prod(self.variance * j for j in range(1, 2 * k, 2)) for k in range(order)]


@dataclass(frozen=True, eq=False)
class BranchingVisit:
    """A visit that serves the type `row` by `rule`. `service` is the time for one unit of it.

    A customer who is served becomes one of each type with the probability in `routing` (Resing, section 7).
    """

    row: int
    inflow: Inflow
    service: Bernstein
    rule: "OffspringRule"
    routing: np.ndarray | None = None
    before_end: Bernstein | None = None  # the part of a service whose arrivals its end sees, if that is not all

    @functools.cached_property
    def returning(self) -> float:
        return 0.0 if self.routing is None else float(self.routing[self.row])

    @functools.cached_property
    def own_load(self) -> float:
        return float(self.service.mean * self.inflow.rates[self.row]) + self.returning

    @property
    def is_plain(self) -> bool:
        return self.routing is None and not self.inflow.groups and not self.inflow.scale.slot

    @property
    def no_company(self) -> list[float]:
        """The later parts of `held`, where this type comes with no other and nobody is routed."""
        return [0.0] * len(self._apart[2])

    def until_end(self, y: Values) -> Values:
        """The PGF of those who come during a service, as its end sees them."""
        return 1 - (self.before_end or self.service)(self.inflow(y))

    @functools.cached_property
    def _apart(self) -> tuple[Inflow, list[tuple[Bernstein, np.ndarray, float]], list[tuple[float, Group, int]]]:
        """The inflow that passes this type by, and the processes and the groups that feed it too."""
        row, curved, groups = self.row, self.inflow.curved, self.inflow.groups
        others = np.arange(len(self.inflow.linear)) != row
        passing = Inflow(
            self.inflow.linear * others,
            tuple(part for part in curved if not part[1][row]),
            tuple(part for part in groups if row not in dict(part[1])),
            self.inflow.scale,
            {other: curve for other, curve in self.inflow.per_slot.items() if other != row},
        )
        feeding = [(curve, weights * others, weights[row]) for curve, weights in curved if weights[row]]
        joining = [
            (rate, tuple(part for part in group if part[0] != row), count)
            for rate, group in groups
            if (count := dict(group).get(row))
        ]
        return passing, feeding, joining

    def held(self, y: Values, delay: Values = 0.0) -> list[Values]:
        """All that a visit reads of the other rows. With `delay`, its length is marked by exp(−delay·t)."""
        passing, feeding, joining = self._apart
        parts = [self.inflow.scale.plus(passing(y), delay), *(dot(weights, y) for _, weights, _ in feeding)]
        parts += [_of_group(company, y) if company else zeros(y[0]) for _, company, _ in joining]
        if self.routing is not None:
            parts.append(dot(self.routing * (np.arange(len(self.routing)) != self.row), y))
        return parts

    def exponent(self, own: Values, rest: Values, *shared: Values) -> Values:
        scale = self.inflow.scale
        counted = self.inflow.per_slot.get(self.row)
        if counted and not (self.inflow.linear[self.row] or self._apart[2]):
            return scale.plus(rest, counted(own))
        total = scale.plus(rest, scale.exponent(self._streaming(own, shared)))
        return scale.plus(total, counted(own)) if counted else total

    def exponent_slope(self, own: Values, other: Values, rest: Values, *shared: Values) -> Values:
        """The divided difference of `exponent` for customers, between two values of their own row."""
        scale = self.inflow.scale
        slope = self.inflow.linear[self.row]
        for (rate, _, count), part in zip(self._apart[2], shared, strict=False):
            slope = (1 - part) * _power_slope(1 - own, 1 - other, count)[0] * rate + slope
        if not scale.slot:
            return slope
        here = self._streaming(own, shared)
        slope = scale.exponent_slope(here, self._streaming(other, shared)) * slope
        if counted := self.inflow.per_slot.get(self.row):
            slope = slope * scale.factor(counted(other)) + counted.slope(own, other) * scale.factor(
                scale.exponent(here)
            )
        return slope * scale.factor(rest)

    def _streaming(self, own: Values, shared: tuple[Values, ...]) -> Values:
        """The exponent, in continuous time, of the streams that feed this type."""
        _, feeding, joining = self._apart
        total = own * self.inflow.linear[self.row]
        for (curve, _, weight), part in zip(feeding, shared, strict=False):
            total = total + curve(part + own * weight)
        for (rate, _, count), part in zip(joining, shared[len(feeding) :], strict=False):
            total = total + either(part, together(own, count)) * rate
        return total

    def once(self, own: Values, *held: Values) -> Values:
        """What comes during the service of one unit, and what that unit becomes."""
        brought = self.service(self.exponent(own, *held))
        return brought if self.routing is None else either(brought, held[-1] + own * self.returning)

    def once_slope(self, own: Values, other: Values, held: list[Values]) -> Values:
        """The divided difference of `once` for customers, between two values of their own row."""
        here, there = self.exponent(own, *held), self.exponent(other, *held)
        slope = self.service.slope(here, there) * self.exponent_slope(own, other, *held)
        if self.routing is None:
            return slope
        return slope * (1 - held[-1] - other * self.returning) + (1 - self.service(here)) * self.returning

    def root(self, held: list[Values], going_on: float = 1.0) -> Values:
        """1 − z for the z = going_on · β(z) in the unit disc, where β is the transform behind `once`."""

        def step(own: Values, *held: Values) -> Values:
            return self.once(own, *held) if going_on == 1 else 1 - going_on + self.once(own, *held) * going_on

        try:
            return self._root_of(step, held, going_on * self.own_load)
        except (ConvergenceError, DivergenceError):
            if not all(isinstance(part, np.ndarray) and np.isrealobj(part) for part in held):
                raise
            if not np.isfinite(root := root_below_zero(step, held)).all():
                raise DivergenceError("a busy period has no transform this far beyond its domain.") from None
            return root

    def _root_of(self, step: Callable[..., Values], held: list[Values], contraction: float) -> Values:
        if self.is_plain:
            return fixed_point(step, held, contraction)
        # A polynomial has further roots beside the disc. All terms are positive, so their sizes give its radius.
        rest, *parts = map(constant, held)
        whole = [1.0] * len(parts) if self.routing is None else [1.0] * (len(parts) - 1) + [1 - self.returning]
        sizes = [self.inflow.scale.of_size(rest)]
        sizes += [one - np.abs(one - part) for one, part in zip(whole, parts, strict=True)]
        radius = np.ones(())
        if any((size < -BEYOND_DISC).any() for size in sizes):
            radius = np.maximum(1 - fixed_point(step, sizes, contraction), 1) + BEYOND_DISC
        return fixed_point(step, held, contraction, radius)

    def busy_period(self, *held: Values) -> Values:
        """What comes to the other queues during the busy period of one unit."""
        return self.root(list(held))

    def before(self, y: Values, delay: Values = 0.0) -> Values:
        """The point at which the transform at the visit's start equals that at its end at y."""
        earlier = y.copy()
        earlier[self.row] = self.rule.left(self, y[self.row], self.held(y, delay))
        return earlier

    def quadratic(self, with_second: bool) -> Quadratic:
        """The first two moments of what replaces one unit."""
        return self.rule.quadratic(self, self.once_quadratic(with_second))

    def once_quadratic(self, with_second: bool) -> Quadratic:
        first, second = self.inflow.quadratic(with_second).through(self.service)
        if self.routing is None:
            return Quadratic(first, second)
        return Quadratic(first + self.routing, second + Symmetric(first, self.routing))


class OwnStream:
    """The customers of one row of an inflow, who come with no others. Its points are that row's."""

    def __init__(self, inflow: Inflow, row: int, service: Bernstein) -> None:
        self._visit = BranchingVisit(row, inflow, service, Empty())
        self.scale = inflow.scale
        self.rate = float(inflow.rates[row])
        self.service = service

    def __call__(self, y: Values) -> Values:
        return self._visit.exponent(y, 0.0, *self._visit.no_company)

    def slope(self, a: Values, b: Values) -> Values:
        return self._visit.exponent_slope(a, b, 0.0, *self._visit.no_company)

    def work(self, s: Values) -> Values:
        """The exponent of the work that they bring."""
        return self(self.service(s))

    def busy(self, s: Values) -> Values:
        """`work` over s, which at 0 is their load."""
        return self.service.tail(s) * self.ahead_in_batch(self.service(s)) * self.rate

    def ahead_in_batch(self, y: Values) -> Values:
        """The PGF of those who join at the same moment as a customer, and before it."""
        return self.slope(zeros(y), y) * (1 / self.rate)

    def stretched(self, s: Values) -> Values:
        """The exponent of a time together with the busy periods of single customers who come during it."""
        return self.scale.plus(s, self(self._visit.root([s])))


def _power_slope(a: Values, b: Values, count: int) -> tuple[Values, Values, Values]:
    """(aⁿ − bⁿ) / (a − b), aⁿ and bⁿ, by doubling."""
    if count == 1:
        return 1.0, a, b
    slope, first, second = _power_slope(a, b, count // 2)
    slope, first, second = (first + second) * slope, first * first, second * second
    return (slope * a + second, first * a, second * b) if count % 2 else (slope, first, second)


class OffspringRule(Protocol):
    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        """1 − hᵢ(z) of Resing's Property 1, or ηᵢ(u) of Property 1 of Boxma, Ivanovs, Kosiński and Mandjes."""

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        """The same to second order, from what comes during one service."""


class Keep:
    """No service."""

    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        return own

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        return Quadratic(1.0 * (np.arange(len(once.first)) == visit.row), Symmetric.zero(len(once.first)))


class Once:
    """Gated service: Resing (2); Boxma, Ivanovs, Kosiński and Mandjes (1)."""

    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        return visit.once(own, *held)

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        return once


class Empty:
    """Exhaustive service: Resing (1); Boxma, Ivanovs, Kosiński and Mandjes (2), with the root that is not negative."""

    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        return visit.busy_period(*held)

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        first = once.first * (np.arange(len(once.first)) != visit.row) / (1 - visit.own_load)
        second = once.replacing(visit.row, Quadratic(first, Symmetric.zero(len(first)))).second
        return Quadratic(first, second * (1 / (1 - visit.own_load)))


@dataclass(frozen=True)
class GoOn:
    """Bernoulli-type service for 0 < p < 1: Resing (5), with the root Φ in the unit disc.

    It is written as h = z − (z − β)·(z − Φ)/(z − pβ). That quotient is the mean number of services,
    and its common factor is cancelled by a divided difference of β.
    """

    p: float

    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        feedback = visit.once_slope(own, visit.root(held, self.p), held) * self.p
        if not isinstance(feedback, TaylorSeries) and np.isrealobj(feedback) and np.any(feedback >= 1):
            raise DivergenceError("Bernoulli-type service has no transform beyond the second root of z = pβ.")
        return (visit.once(own, *held) - own * feedback) / (1 - feedback)

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        if not visit.is_plain:
            size = len(once.first)
            y = TaylorSeries.linear([np.eye(size)[:, :, None], np.eye(size)[:, None, :]], (1, 1))
            terms = self.left(visit, y[visit.row], visit.held(y)).terms.real
            return Quadratic(terms[:, 0, 2], Symmetric(np.eye(size), -terms[..., 3] / 2))
        rates = visit.inflow.rates
        own = np.arange(len(once.first)) == visit.row
        at_root = rates[visit.row] * visit.root([np.zeros(1)], self.p)
        feeds = self.p * rates[visit.row]
        table = visit.service.mixed_differences(1, float(at_root[0]))
        services = 1 / (1 - feeds * table[0, 0])
        root_moves = 1 / (1 - feeds * visit.service.tilted(at_root, 1)[0][0])
        fewer = services**2 * feeds * (table[1, 0] * rates + table[0, 1] * root_moves * rates * ~own)
        first = services * (once.first - feeds * table[0, 0] * own)
        return Quadratic(first, services * once.second + Symmetric(once.first - own, fewer))


@dataclass(frozen=True)
class Blend:
    """A share by one rule and the rest by another: Resing (3) and (4); the mixed disciplines for work."""

    share: float
    first: OffspringRule
    second: OffspringRule

    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        return self.first.left(visit, own, held) * self.share + self.second.left(visit, own, held) * (1 - self.share)

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        one, other = self.first.quadratic(visit, once), self.second.quadratic(visit, once)
        share, rest = self.share, 1 - self.share
        return Quadratic(share * one.first + rest * other.first, share * one.second + rest * other.second)


@dataclass(frozen=True)
class Then:
    """One rule and then another. The later one is the inner function, where the paper prints the reverse."""

    first: OffspringRule
    second: OffspringRule

    def left(self, visit: BranchingVisit, own: Values, held: list[Values]) -> Values:
        return self.first.left(visit, self.second.left(visit, own, held), held)

    def quadratic(self, visit: BranchingVisit, once: Quadratic) -> Quadratic:
        return self.first.quadratic(visit, once).replacing(visit.row, self.second.quadratic(visit, once))
