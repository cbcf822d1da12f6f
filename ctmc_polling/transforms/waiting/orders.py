"""Waits at a gated queue (Boxma, Bruin and Fralix, sections 4 and 5), also in slots, with batches and for a class.

It assumes that the queue's arrivals are steady and independent of all others. Under a global gate it also assumes
cyclic order, and the same of the queues before it. An order that looks at sizes needs single arrivals and a density.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expm1

from ctmc_polling.calculus.curves import BernsteinOf
from ctmc_polling.calculus.numerics import crowded_nodes, gauss_nodes, refined
from ctmc_polling.calculus.series import TaylorSeries, Values, column, dot, raw, wrapped, zeros
from ctmc_polling.calculus.times import TimeTransform
from ctmc_polling.errors import ConvergenceError
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.branching.visits import OwnStream

MOST_PANELS = 3000
_PANEL_NODES = 24


class GatedWait:
    """A customer waits for the rest of the cycle in which it comes, and then for some of that cycle's arrivals.

    `own` are the customer's like, with the law `service`. All who came in that cycle in the streams `first` go before.
    """

    def __init__(
        self,
        branching: Branching,
        queue: int,
        own: OwnStream,
        first: Sequence[OwnStream],
        service: TimeTransform,
        order: str,
    ) -> None:
        cycle = branching.cycle
        is_global = cycle.types > cycle.size
        self._earlier = cycle.stops[:queue] if is_global else ()
        self._scale = cycle.scale
        self._own = own
        self._first = first
        self._rate = own.rate
        self._service = service
        # Equal sizes tie, and ties are broken at random. The paper's formulas need a continuous law.
        self._is_fixed = service.support[0] == service.support[1]
        self._order = "ros" if order == "sjf" and self._is_fixed else order
        self._cycle = BernsteinOf(
            lambda s: branching.gathering_time(0 if is_global else queue, s, True) / branching.length
        )

    def lst(self, s: Values, with_service: bool) -> Values:
        """The LST of the wait or of the sojourn time."""
        if self._order in ("ps", "sjf") and not self._is_fixed:
            return _in_groups(functools.partial(self._over_sizes, with_service), s)
        return self.given_size(s, self._service.mean) * (1 - self._own.service(s) if with_service else 1.0)

    def given_size(self, s: Values, size: float) -> Values:
        """The LST of the wait of a customer with this service time: (17), (19), (24) and (34)."""
        own = self._own
        one = own.service(s)
        if self._order in ("fcfs", "lcfs"):
            sides = (own(one), zeros(s)) if self._order == "fcfs" else (zeros(s), own(one))
            return self._delay(s, *sides) * own.ahead_in_batch(one)
        if self._order == "ros":

            def over_places(level: int) -> Values:
                places, weights = crowded_nodes(level)
                each = one * column(places, s)
                ahead = own(each)
                return dot(weights, self._delay(s, ahead, ahead) * (own.slope(each, each) * (1 / own.rate)))

            return refined(over_places, "the places in the order")
        ahead = _in_groups(functools.partial(self._ahead_of_one, size), s)
        return self._delay(s, ahead, ahead)

    def _ahead_of_one(self, size: float, s: Values) -> Values:
        oscillates = not isinstance(s, TaylorSeries) and np.abs(s).min() * size > 1
        if oscillates and (longer := self._service.beyond(size, s)) is not None:
            capped = np.exp(-s * size) if self._order == "ps" else 1.0
            return (self._service(s) + longer - self._service.survival(np.array(size)) * capped) * self._rate
        return self._ahead(s, np.append(_nodes(_panels(self._service, s, size), 1)[0], size))[-1]

    def _delay(self, s: Values, came_before: Values, came_after: Values) -> Values:
        """(12) and (23), from the exponents of the work served first, by when in the cycle it came.

        It leaves out those of the customer's own stream who join at the same moment.
        """
        plus = self._scale.plus
        first = functools.reduce(plus, (stream.work(s) for stream in self._first), zeros(s))
        fixed = zeros(s) + self._scale.factor(first)
        for stop in self._earlier:
            fixed = fixed * (1 - stop.switchover(s) if stop.switchover else 1.0)
        return self._cycle.slope(plus(first, came_before), plus(plus(first, came_after), s)) * fixed

    def _ahead(self, s: Values, sizes: np.ndarray) -> Values:
        """λ(1 − φ(s, x)) at ascending sizes x, which are close enough for a short Gauss rule between them.

        Under PS another job delays by min(B, x). Under SJF it delays by B if B <= x, and else not at all.
        """
        service = self._service
        capped = None if isinstance(s, TaylorSeries) else service.capped(column(sizes, s), s)
        if capped is None:
            edges = np.append(min(service.support[0], sizes[0]), sizes).clip(max=service.support[1])
            pieces = zeros(s * column(sizes, s))
            for node, weight in zip(*gauss_nodes(10), strict=True):
                at = edges[:-1] + node * np.diff(edges)
                pieces = pieces + (1 - _decayed(s, at)) * column(weight * np.diff(edges) * service.survival(at), s)
            capped = _decayed(s, edges[:1]) + wrapped(np.cumsum(raw(pieces), axis=0), pieces) * s
        if self._order == "sjf":
            capped = capped - _decayed(s, sizes) * column(service.survival(sizes), s)
        return capped * self._rate

    def _over_sizes(self, with_service: bool, s: Values) -> Values:
        """The mean of the conditional transform. So the size's effect on the wait is kept, which the printed
        second moments of section 4.2.2, (43) and (49) leave out."""
        panels = _panels(self._service, s, math.inf)

        def integral(level: int) -> Values:
            sizes, weights = _nodes(panels, level)
            weights = weights * self._service.density(sizes)
            ahead = self._ahead(s, sizes)
            own = 1 - _decayed(s, sizes) if with_service else zeros(ahead) + 1.0
            parts = np.array_split(np.arange(len(sizes)), 1 + len(sizes) * math.prod(s.shape) // 2**13)
            total = sum(dot(weights[part], self._delay(s, ahead[part], ahead[part]) * own[part]) for part in parts)
            return total / weights.sum()

        with np.errstate(over="ignore", invalid="ignore"):  # only in the terms of moments that do not exist
            return refined(integral, "the service times", levels=5)


def _in_groups(integral: Callable[[Values], Values], s: Values) -> Values:
    """Points share their nodes, so they go in small groups of a like size."""
    if isinstance(s, TaylorSeries) or (
        len(s) <= 128 and np.abs(s).max() <= max(40 * s.real.min(), 8 * np.abs(s).min())
    ):
        return integral(s)
    return np.concatenate([_in_groups(integral, half) for half in np.array_split(s, 2)])


def _decayed(s: Values, times: np.ndarray) -> Values:
    """1 − exp(−s·t), with a first axis for the times."""
    product = s * column(times, s)
    if isinstance(product, TaylorSeries):
        return product.into([0.0, *(-((-1) ** k) / math.factorial(k) for k in range(1, product.degree + 1))])
    return -expm1(-product)


def _nodes(edges: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on each panel, with more nodes at each level."""
    nodes, weights = gauss_nodes(round(_PANEL_NODES * 1.5**level))
    return (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel(), np.outer(np.diff(edges), weights).ravel()


def _panels(service: TimeTransform, s: Values, largest: float) -> np.ndarray:
    """Edges between which both the density and exp(−s·x) are smooth, up to `largest` or into the far tail."""
    low = service.support[0]
    high = min(service.support[1], largest)
    mean = service.mean
    if high <= low:
        return np.array([min(low, largest)])
    wanted = s.degree if isinstance(s, TaylorSeries) else 0
    order = max([0, *(k for k in range(1, wanted + 1) if math.isfinite(service.law.moment(k + 1)))])
    edges = [low, min(2 * mean, high)]
    while edges[-1] < high and service.survival(np.array(edges[-1])) > 1e-16 * (mean / edges[-1]) ** order:
        edges.append(min(3 * edges[-1], high))
    if not isinstance(s, TaylorSeries) and s.any():
        fastest = np.abs(s).max()
        slowest = max(s.real[s != 0].min(), 1e-300)
        reach = min(edges[-1], 36 / slowest)
        if (count := math.ceil(max(reach - low, 0) * fastest / 22)) > MOST_PANELS:
            raise ConvergenceError(
                f"at s = {s.flat[np.abs(s).argmax()]:.6g} the integral over the service times oscillates too fast. "
                "Use a point with a larger real part."
            )
        edges += list(low + (reach - low) * np.linspace(0, 1, count + 1) ** 2)  # overtones die out first
    found = np.unique(edges)
    while len(found) < 2 * MOST_PANELS:
        sizes, weights = _nodes(found, 0)
        masses = (weights * service.density(sizes)).reshape(-1, _PANEL_NODES).sum(axis=1)
        rough = np.abs(masses + np.diff(service.survival(found))) > 1e-13 + 1e-11 * masses
        if not rough.any():
            return found
        splits = np.where(found[:-1] == 0, found[1:] / 6, (found[:-1] + found[1:]) / 2)[rough]
        if splits.min() < 1e-290:
            break
        found = np.unique([*found, *splits])
    raise ConvergenceError("the density of the service time is too steep to integrate over.", refers=True)
