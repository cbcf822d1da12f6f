"""The orders in which a cycle can visit the queues, as the values of a search."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.system import Model
from ctmc_polling.searches.axes import Routes

Order = tuple[int, ...]

MOST_ORDERED = 60  # queues; a set of them is the bits of one integer
EXACT_QUEUES = 16  # up to here, a table over all sets of queues gives the quickest rounds exactly, within a second
ROUGH_BEAM = 10_000  # beginnings of a round that are followed beyond that
QUICKEST, FIRST_TRIED = 100, 30  # rounds that are neighbours of every order, and that a search begins with
DOUBT = 2.0  # a round is tried if it is longer by up to this times the most that a longer round has yet made up for


@dataclass(frozen=True)
class Orders:
    """Every order of visiting each queue once in a cycle, as the values of the `route` in a search.

    Up to 1,000 orders, as 7 queues have, are all tried. Otherwise a local search begins at those with the least
    changeover time. It takes up to 60 queues.

    Examples
    --------
    >>> times = [[0, 1, 3], [3, 0, 1], [1, 3, 0]]
    >>> model = cp.Model(
    ...     [cp.Queue(name=name, arrival_rate=0.1, service=cp.Deterministic(2), discipline="gated") for name in "ACB"],
    ...     changeovers=[
    ...         cp.Changeover("ABC"[i], "ABC"[j], cp.Deterministic(time))
    ...         for i, row in enumerate(times)
    ...         for j, time in enumerate(row)
    ...     ],
    ... )
    >>> print(cp.optimize(model, {"route": cp.Orders()}, {"A.mean_wait": 1}).values)
    {'route': Table(visits=('A', 'B', 'C'))}
    """


class VisitOrders(Routes):
    """The time of a round, which is the sum of its mean changeovers, decides most of a cost, and so guides a search."""

    def __init__(self, model: Model, is_anchored: bool) -> None:
        size = len(model.queues)
        if size > MOST_ORDERED:
            raise ModelError(f"Orders takes at most {MOST_ORDERED} queues, not {size}. Give a list of tables instead.")
        super().__init__(model.names, size, is_anchored)
        self._times = leg_times(model)

    def time_of(self, order: Order) -> float:
        return float(f"{self._times[order, (*order[1:], order[0])].sum():.12g}")  # equal sums must tie

    @functools.cached_property
    def quickest(self) -> list[Order]:
        """The quickest first. There are none if all rounds take equally long."""
        is_between = ~np.eye(len(self._times), dtype=bool)
        extra = np.where(is_between, self._times.clip(max=1e300), np.inf)
        for axis in (1, 0):  # each round leaves each queue once, and comes to it once
            extra = extra - extra.min(axis=axis, keepdims=True)
        if not (extra[is_between] > 1e-12 * self._times.min(where=self._times > 0, initial=np.inf)).any():
            return []
        rounds = sorted(map(tuple, _quickest_rounds(extra).tolist()), key=lambda order: (self.time_of(order), order))
        # Families of products give thousands of equally quick rounds, among which a descent does better than a list.
        return [each for _, tied in itertools.groupby(rounds, self.time_of) for each in list(tied)[:FIRST_TRIED]]

    def starts(self) -> list[Order]:
        return self.quickest[:FIRST_TRIED]

    def beside(self, place: Order, stride: float) -> list[Order]:
        """With one queue moved, two exchanged, a stretch turned round or another start, and the quickest of all."""
        found = {*self.quickest, *(self.usual(place[k:] + place[:k]) for k in range(len(place)))}
        for i, j in itertools.combinations(range(len(place)), 2):
            before, (first, *between, last), after = place[:i], place[i : j + 1], place[j + 1 :]
            stretches = (*between, last, first), (last, first, *between), (last, *between, first)
            found |= {self.usual((*before, *each, *after)) for each in (*stretches, (last, *between[::-1], first))}
        return sorted(found - {place})

    def promising(self, places: list[Order], here: Order, rankings: Iterable[list[Order]]) -> list[Order]:
        """Those whose round is not so much longer than that `here` that no order so far has made up for it."""
        timed = [np.array([self.time_of(order) for order in ranking]) for ranking in rankings]
        made_up = [(np.maximum.accumulate(times) - times).max() for times in timed if np.ptp(times) > 0]
        most = self.time_of(here) + DOUBT * max(made_up, default=0.0)
        if not made_up:  # only equally quick rounds are known, so the next longer ones must show what time costs
            most = min((time for time in map(self.time_of, places) if time > most), default=most)
        return [order for order in places if self.time_of(order) <= most]


def leg_times(model: Model) -> np.ndarray:
    """The mean time from each queue to each, whether or not the model's own route goes that way."""
    times = np.outer([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in model.queues], 1.0)
    times = times.repeat(len(times), axis=1)
    for each in model.changeovers:
        times[model.position(each.source), model.position(each.target)] = each.time.moment(1) if each.time else 0.0
    return times


def _quickest_rounds(times: np.ndarray) -> np.ndarray:
    """From queue 0, by a beam search. It misses none of the quickest if it knows the least time for the rest."""
    size = len(times)
    rests = _least_rests(times) if size <= EXACT_QUEUES else None
    paths, seen, spent = np.zeros((1, 1), int), np.ones(1, int), np.zeros(1)
    for _ in range(size - 1):
        path, queue = np.nonzero(~seen[:, None] >> np.arange(size) & 1)
        seen, spent = seen[path] | 1 << queue, spent[path] + times[paths[path, -1], queue]
        hopes = spent if rests is None else spent + rests[seen, queue]
        kept = np.argsort(hopes, kind="stable")[: ROUGH_BEAM if rests is None else QUICKEST]
        paths, seen, spent = np.column_stack([paths[path[kept]], queue[kept]]), seen[kept], spent[kept]
    return paths[np.argsort(spent + times[paths[:, -1], 0], kind="stable")[:QUICKEST]]


def _least_rests(times: np.ndarray) -> np.ndarray:
    """[set that was visited, last queue]: the least time through the others and back to 0 (Held and Karp, 1962)."""
    size = len(times)
    sets = np.arange(1 << size)
    rests = np.full((len(sets), size), np.inf)
    rests[-1] = times[:, 0]
    for count in range(size - 1, 0, -1):
        layer = sets[np.bitwise_count(sets) == count]
        for queue in range(1, size):
            lacking = layer[layer >> queue & 1 == 0]
            rests[lacking] = np.minimum(rests[lacking], times[:, queue] + rests[lacking | 1 << queue, queue, None])
    return rests
