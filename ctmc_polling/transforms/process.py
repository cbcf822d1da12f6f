"""The branching process behind an analysis, in the terms of the papers."""

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.points import as_points
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.sources import InversionSetting


class BranchingProcess:
    """The contents at the start of each cycle: Resing, Theorems 3 and 4; for work, Theorem 2 of Boxma, Ivanovs,
    Kosiński and Mandjes. Points are z for customers and u for work, with the queues in the last axis.

    Without switchovers this follows Resing, who counts no cycle's start at the arrival that ends an idle period.
    """

    def __init__(self, branching: Branching, setting: InversionSetting) -> None:
        self._branching = branching
        self._cycle = branching.cycle
        self._setting = setting

    @property
    def mean_matrix(self) -> Estimate:
        """[i, j]: the mean content of queue j, one cycle later, that descends from one unit in queue i."""
        rows = self._branching.moments.matrix[-self._cycle.size :]
        return self._setting.relative([self._cycle.by_queue(row) for row in rows])

    @property
    def spectral_radius(self) -> Estimate:
        """That of the mean matrix. A model is stable exactly if it is below 1."""
        return self._setting.relative(self._branching.moments.radius)

    def mean(self) -> Estimate:
        """Resing (29) and (30), with the mean matrix transposed."""
        moments, parked = self._branching.moments, self._cycle.parked
        mean = self._cycle.by_queue(moments.first)
        if parked:
            mean = (mean - self._cycle.by_queue(parked.rates) * moments.parked) * self._empty
        return self._setting.relative(mean)

    def replacement(self, point: ArrayLike) -> Estimate:
        """What one visit to each queue puts in place of one unit there: Resing's hᵢ, or the exponent ηᵢ."""
        y, shape = self._rows(point)
        visits = [self._cycle.stops[self._cycle.stops_at(queue)[0]].visit for queue in range(self._cycle.size)]
        return self._as_given(np.array([visit.before(y)[visit.row] for visit in visits]), shape)

    def offspring(self, point: ArrayLike) -> Estimate:
        """The same for a whole cycle: Resing's f of (17), or κ of (9)."""
        y, shape = self._rows(point)
        self._branching.lap(y)
        return self._as_given(y[-self._cycle.size :], shape)

    def immigration(self, point: ArrayLike) -> Estimate:
        """Resing's g of (18) or (21), or the transform of (10) and (18) for work."""
        y, shape = self._rows(point)
        factor = self._branching.lap(y)
        parked = self._cycle.parked
        if parked:  # the customer who ends an idle period is in the coming cycle, and its offspring immigrate
            factor = parked(self._cycle.by_type(y[-self._cycle.size :])) * self._branching.parked
        return self._setting.absolute(np.reshape(1 - factor, shape))

    def transform(self, point: ArrayLike) -> Estimate:
        """The stationary PGF, Resing (10) and (13), or the stationary LST, (7)."""
        y, shape = self._rows(point)
        complement = self._branching.at_starts([0], [y])[0]
        parked = self._cycle.parked
        if parked:
            complement = (complement - parked(y) * self._branching.parked) * self._empty
        return self._setting.absolute(np.reshape(1 - complement, shape))

    @property
    def _empty(self) -> float:
        """π(0) of Resing (14)."""
        return self._branching.scale / (1 - self._branching.scale)

    def _rows(self, point: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        counts = self._cycle.has_customers
        point = as_points("z" if counts else "u", point, self._cycle.size, complex)
        excess = np.abs(point) - 1 if counts else -point.real
        self._setting.refuse_outside(
            excess, lambda: 10 * (1 + self.mean().sum()), "|z| <= 1" if counts else "Re u >= 0"
        )
        rows = point.reshape(-1, self._cycle.size).T
        return self._cycle.by_type(1 - rows if counts else rows), point.shape[:-1]

    def _as_given(self, rows: np.ndarray, shape: tuple[int, ...]) -> Estimate:
        return self._setting.absolute((1 - rows if self._cycle.has_customers else rows).T.reshape(*shape, len(rows)))
