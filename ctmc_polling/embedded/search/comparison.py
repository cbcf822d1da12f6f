"""The last three levels, whose differences give the errors of the last."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.search.paces import has_inexact_race
from ctmc_polling.embedded.search.regimes import imbalance
from ctmc_polling.embedded.visits.registers import BEGUN
from ctmc_polling.model.arrivals import Renewal
from ctmc_polling.results.tables import Error

MOST_KEPT = 7
UNSEEN_SHARE = 1e-5  # of the accuracy: two levels may have the same nodes, and then do not show their error
UNFITTED_LEVERAGE = 10.0  # those behind a service that has not fitted wait one more cycle, and that is a long one
SLOWEST_CONTRACTION = 0.8  # that is extrapolated; a figure's changes may also look alike by chance


def _left_over(contraction: ArrayLike) -> np.ndarray:
    """The sum of all later changes over the last one, if they go on contracting by this factor."""
    contraction = np.minimum(contraction, SLOWEST_CONTRACTION)
    return np.maximum(controls.SAFETY, contraction / (1 - contraction))


def _races_effect(level: Level) -> float:
    """A bound on how much of a mean is due to the inexact races. A budget acts only when a service does not fit."""
    system, effect = level.system, 0.0
    racing = [j for j, station in enumerate(system.stations) if has_inexact_race(station.queue)]
    queues = [level.model.queues[j] for j in racing]
    if any(not queue.program().budget or isinstance(queue.arrivals, Renewal) for queue in queues):
        return math.inf
    ones = np.concatenate([station.basis.ones for station in system.stations])[None]
    for train in level.trains if racing else ():
        coordinates = np.split(train.marginals(ones)[0], system.firsts[1:-1])
        for j in racing:
            basis = system.stations[j].basis
            customers = np.abs(basis.trial @ coordinates[j]) * level.cells[j].points[basis.lengths]
            effect = max(effect, customers[basis.rows[:, BEGUN] > 0].sum() / (customers.sum() or 1.0))
    return UNFITTED_LEVERAGE * effect


class Comparison:
    """Every source of error falls from each level to the next. Earlier ones are kept for figures with fewer digits.

    `known` bounds the last level's error, where later levels have shown that.
    """

    def __init__(self, levels: Sequence[Level], known: float = math.inf) -> None:
        self._known = known
        self.kept = tuple(levels[-MOST_KEPT:])
        self.levels = self.kept[-3:]
        self.top = self.levels[-1]
        self.changes = [new.distance(old) for old, new in zip(self.levels, self.levels[1:], strict=False)]

    @property
    def latest(self) -> float:
        """The relative change at the last level."""
        return self.changes[-1] if self.changes else 1.0

    @functools.cached_property
    def change(self) -> float:
        """The same, or what the one before suggests if that is more."""
        if len(self.changes) < 2:
            return 1.0
        erratic = min(controls.LEAST_TIMED_CONTRACTION * self.changes[0], max(map(_races_effect, self.levels[1:])))
        steady = controls.LEAST_CONTRACTION * self.changes[0]
        return max(self.changes[1], steady, erratic, UNSEEN_SHARE * self.top.plan.accuracy)

    @functools.cached_property
    def cut_error(self) -> float:
        return max(tail.error for tail in self.top.tails)

    @functools.cached_property
    def cut_mass(self) -> float:
        return min(sum(tail.mass for tail in self.top.tails), 1.0)

    @functools.cached_property
    def iteration_error(self) -> float:
        contraction = self.changes[-1] / self.changes[0] if len(self.changes) > 1 and self.changes[0] else 0.0
        return min(float(_left_over(contraction) * self.change + self.top.noise + imbalance(self.top)), self._known)

    @property
    def size(self) -> float:
        """The relative error of every mean length and mean wait; infinite if they have no digit."""
        size = self.cut_error + self.iteration_error
        return size / (1 - 2 * size) if size < 0.5 else math.inf

    @property
    def error(self) -> Error:
        return Error.of(min(self.cut_error, 1.0), min(self.size, 1.0) - min(self.cut_error, self.size, 1.0), False)

    def judged(self, value_of: Callable[[Level], ArrayLike], fastest: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
        """A figure at the last level, and the error that its own changes show.

        It is taken to contract as the means do, but by no smaller a factor than `fastest`.
        """
        oldest, older, values = (np.asarray(value_of(level)) for level in self.levels)
        earlier, latest = np.abs(older - oldest), np.abs(values - older)
        expected = min(max(self.changes[1] / (self.changes[0] or 1.0), fastest), 0.5)
        return values, np.maximum(
            _left_over(latest / np.maximum(earlier, 1e-300)) * latest, controls.SAFETY * expected * earlier
        )

    def earliest_within(self, size: float) -> "Comparison":
        ends = range(3, len(self.kept))
        earlier = (Comparison(self.kept[:end], self.top.distance(self.kept[end - 1]) + self.size) for end in ends)
        return next((each for each in earlier if each.size <= size), self)

    def release(self) -> bool:
        return any([level.release() for level in self.kept])
