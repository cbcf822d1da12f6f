"""What comes in while time passes, and what a visit puts in place of each customer or drop that it finds.

A point y has one row per type of content. For customers it is 1 − z, and for work the argument of the LST.
In both, a visit acts on a transform by replacing the row of the type that it serves.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ctmc_polling.transforms.calculus.curves import Bernstein
from ctmc_polling.transforms.calculus.numerics import fixed_point
from ctmc_polling.transforms.calculus.series import Values, dot


class Quadratic(NamedTuple):
    """The function first·y − ½ y·second·y. For one minus a transform these are moments, factorial for counts."""

    first: np.ndarray
    second: np.ndarray

    def through(self, curve: Bernstein) -> "Quadratic":
        """curve(self(y))"""
        return Quadratic(curve.mean * self.first, curve.mean * self.second + curve.second * _square(self.first))

    def replacing(self, row: int, by: "Quadratic") -> "Quadratic":
        """self(y with by(y) in this row)"""
        first = self.first.copy()
        second = self.second.copy()
        first[row] = second[row] = second[:, row] = 0
        shared = self.second[row] * (np.arange(len(first)) != row) + self.second[row, row] / 2 * by.first
        return Quadratic(
            first + self.first[row] * by.first, second + both_ways(shared, by.first) + self.first[row] * by.second
        )


def _square(vector: np.ndarray) -> np.ndarray:
    return np.outer(vector, vector)


def both_ways(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = np.outer(left, right)
    return product + product.T


class Inflow:
    """The exponent x(y) of what comes per unit time: a time t multiplies a transform by exp(−t·x(y))."""

    def __init__(self, linear: np.ndarray, curved: tuple[tuple[Bernstein, np.ndarray], ...] = ()) -> None:
        self.linear = linear
        self.curved = curved
        self.rates = linear + sum(curve.mean * weights for curve, weights in curved)

    def __call__(self, y: Values) -> Values:
        return sum((curve(dot(weights, y)) for curve, weights in self.curved), dot(self.linear, y))

    def quadratic(self, with_second: bool) -> Quadratic:
        weights = np.array([weights for _, weights in self.curved]).reshape(-1, len(self.linear))
        variances = [curve.second if with_second else 0.0 for curve, _ in self.curved]
        return Quadratic(self.rates, weights.T * variances @ weights)


class Unchanged(Bernstein):
    """A drop of work takes as long as it is large."""

    def values(self, s: np.ndarray) -> np.ndarray:
        return s

    def moments(self, order: int) -> list[float]:
        return [1.0] + [0.0] * (order - 1)

    def __call__(self, s: Values) -> Values:
        return s


class Passage(Bernstein):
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
class Visit:
    """A visit that serves the type `row` by `rule`. `service` is the time for one unit of it."""

    row: int
    inflow: Inflow
    service: Bernstein
    rule: "Rule"

    @functools.cached_property
    def own_load(self) -> float:
        return float(self.service.mean * self.inflow.rates[self.row])

    @functools.cached_property
    def _apart(self) -> tuple[Inflow, list[tuple[Bernstein, np.ndarray, float]]]:
        """The inflow that passes this type by, and the processes that feed it too."""
        others = np.arange(len(self.inflow.linear)) != self.row
        curved = self.inflow.curved
        passing = Inflow(self.inflow.linear * others, tuple(part for part in curved if not part[1][self.row]))
        return passing, [(curve, weights * others, weights[self.row]) for curve, weights in curved if weights[self.row]]

    def held(self, y: Values, delay: Values = 0.0) -> list[Values]:
        """All that a visit reads of the other rows. With `delay`, its length is marked by exp(−delay·t)."""
        passing, feeding = self._apart
        return [passing(y) + delay, *(dot(weights, y) for _, weights, _ in feeding)]

    def exponent(self, own: Values, rest: Values, *shared: Values) -> Values:
        total = rest + own * self.inflow.linear[self.row]
        for (curve, _, weight), part in zip(self._apart[1], shared, strict=True):
            total = total + curve(part + own * weight)
        return total

    def once(self, own: Values, *held: Values) -> Values:
        """What comes during the service of one unit."""
        return self.service(self.exponent(own, *held))

    def busy_period(self, *held: Values) -> Values:
        """What comes to the other queues during the busy period of one unit."""
        return fixed_point(self.once, list(held), self.own_load)

    def before(self, y: Values, delay: Values = 0.0) -> Values:
        """The point at which the transform at the visit's start equals that at its end at y."""
        earlier = y.copy()
        earlier[self.row] = self.rule.left(self, y[self.row], self.held(y, delay))
        return earlier

    def quadratic(self, with_second: bool) -> Quadratic:
        """The first two moments of what replaces one unit."""
        return self.rule.quadratic(self, self.inflow.quadratic(with_second).through(self.service))


class Rule(Protocol):
    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        """1 − hᵢ(z) of Resing's Property 1, or ηᵢ(u) of Property 1 of Boxma, Ivanovs, Kosiński and Mandjes."""

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        """The same to second order, from what comes during one service."""


class Keep:
    """No service."""

    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        return own

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        return Quadratic(1.0 * (np.arange(len(once.first)) == visit.row), np.zeros_like(once.second))


class Once:
    """Gated service: Resing (2); Boxma, Ivanovs, Kosiński and Mandjes (1)."""

    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        return visit.once(own, *held)

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        return once


class Empty:
    """Exhaustive service: Resing (1); Boxma, Ivanovs, Kosiński and Mandjes (2), with the root that is not negative."""

    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        return visit.busy_period(*held)

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        first = once.first * (np.arange(len(once.first)) != visit.row) / (1 - visit.own_load)
        second = once.replacing(visit.row, Quadratic(first, np.zeros_like(once.second))).second
        return Quadratic(first, second / (1 - visit.own_load))


@dataclass(frozen=True)
class GoOn:
    """Bernoulli-type service for 0 < p < 1: Resing (5), with the root Φ in the unit disc.

    It is written as h = z − (z − β)·(z − Φ)/(z − pβ). That quotient is the mean number of services,
    and its common factor is cancelled by a divided difference of β.
    """

    p: float

    def root(self, visit: Visit, held: list[Values]) -> Values:
        """1 − Φ"""
        return fixed_point(
            lambda own, *held: 1 - self.p + visit.once(own, *held) * self.p, held, self.p * visit.own_load
        )

    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        here = visit.exponent(own, *held)
        at_root = visit.exponent(self.root(visit, held), *held)
        feedback = visit.service.slope(here, at_root) * (self.p * visit.inflow.rates[visit.row])
        return (visit.service(here) - own * feedback) / (1 - feedback)

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        rates = visit.inflow.rates
        own = np.arange(len(once.first)) == visit.row
        at_root = rates[visit.row] * self.root(visit, [np.zeros(1)])
        feeds = self.p * rates[visit.row]
        table = visit.service.mixed_differences(1, float(at_root[0]))
        services = 1 / (1 - feeds * table[0, 0])
        root_moves = 1 / (1 - feeds * visit.service.tilted(at_root, 1)[0][0])
        fewer = services**2 * feeds * (table[1, 0] * rates + table[0, 1] * root_moves * rates * ~own)
        first = services * (once.first - feeds * table[0, 0] * own)
        return Quadratic(first, services * once.second + both_ways(once.first - own, fewer))


@dataclass(frozen=True)
class Blend:
    """A share by one rule and the rest by another: Resing (3) and (4); the mixed disciplines for work."""

    share: float
    first: Rule
    second: Rule

    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        return self.first.left(visit, own, held) * self.share + self.second.left(visit, own, held) * (1 - self.share)

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        pairs = zip(self.first.quadratic(visit, once), self.second.quadratic(visit, once), strict=True)
        return Quadratic(*(self.share * first + (1 - self.share) * second for first, second in pairs))


@dataclass(frozen=True)
class Then:
    """One rule and then another. The later one is the inner function, where the paper prints the reverse."""

    first: Rule
    second: Rule

    def left(self, visit: Visit, own: Values, held: list[Values]) -> Values:
        return self.first.left(visit, self.second.left(visit, own, held), held)

    def quadratic(self, visit: Visit, once: Quadratic) -> Quadratic:
        return self.first.quadratic(visit, once).replacing(visit.row, self.second.quadratic(visit, once))
