"""The law of a count, from its PGF."""

import functools
import math

import numpy as np
from scipy.special import stirling2

from ctmc_polling.calculus.numerics import ValueWithError
from ctmc_polling.calculus.series import infinite_if_missing
from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.inversion import lattice
from ctmc_polling.inversion.tilting import CountTail
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, between
from ctmc_polling.results.sources import Effort, Levels
from ctmc_polling.transforms.sources import FAR_LEVEL, InvertedMarginal

# A level that cannot be told from a step of the cdf counts as on it, but only if the error is this small beside the
# step. So the median of two equally likely counts is the lower one, and a level in a blurred tail is refused.
_SHARP_STEP = 1e-5


def from_factorial(terms: np.ndarray, step: float) -> np.ndarray:
    """The moments of X, from those of the form E X(X − step)(X − 2·step)⋯, which a PGF's series gives."""
    orders = np.arange(len(terms))
    weights = [stirling2(k, orders[1 : k + 1], exact=True).astype(float) * step ** orders[:k][::-1] for k in orders[1:]]
    return infinite_if_missing(np.array([1.0, *(row @ terms[1 : len(row) + 1] for row in weights)]))


class InvertedCount(InvertedMarginal):
    """The law of a count with the PGF `formula`, which takes 1 − z."""

    _table: tuple[ValueWithError, ValueWithError] | None = None

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        self._setting.refuse_outside(np.abs(points) - 1, self.far_scale, "|z| <= 1")
        values = self._setting.evaluate(self._formula, 1 - points.ravel()).reshape(points.shape)
        return self._setting.absolute(values if np.iscomplexobj(points) else values.real)

    def pmf(self, n: np.ndarray, effort: Effort) -> Estimate:
        values, errors = self._look_up(0, n, 0.0) * (n == np.floor(n)).ravel()
        return self._setting.probability(values, errors, n.shape, "P(N = n)", effort)

    def cdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        values, errors = self._look_up(1, x, 1.0)
        return self._setting.probability(1 - values, errors, x.shape, "P(N <= n)", effort)

    def ccdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        return self._setting.tail(*self._tails(x, effort), x.shape, effort)

    def quantile(self, levels: Levels, effort: Effort) -> Estimate:
        """It is refused where the inversion's error leaves the count open."""
        below = levels.below.ravel()
        above = levels.above.ravel()
        is_far = (above < FAR_LEVEL) & (above > 0)
        if is_far.any() and not (self._setting.can_tilt and self._far.tilts):
            is_far[:] = False
        if self._setting.scale.slot and self._setting.may_end and (above == 0).any() and self.moment(1):
            raise UnsupportedError(
                "this law may be bounded, and inversion cannot find its end. Ask for a tail above 0."
            )
        is_near = ~is_far & (above > 0)
        ends = np.full((3, len(below)), math.inf if self.moment(1) else 0.0)
        if is_far.any():
            ends[:, is_far] = self._far_quantiles(above[is_far], effort)
        if is_near.any():
            ends[:, is_near] = self._near_quantiles(below[is_near], above[is_near].min())
        values, low, high = ends
        if effort == Effort.STRICT and (is_open := low < high).any():
            raise ConvergenceError(
                f"the quantile with a tail of {above[is_open][0]:.3g} is about {values[is_open][0]:.0f}, but the "
                "inversion's error is too large to tell it from the next count.",
                refers=True,
                rarity=float(above[is_open][0]),
            )
        values, low, high = np.reshape(ends, (3, *levels.below.shape))
        return between(values, low, high)

    def _near_quantiles(self, levels: np.ndarray, least_tail: float) -> np.ndarray:
        """The quantiles, and the two ends of their ranges."""
        if least_tail < 1e-10:
            raise ConvergenceError(
                f"a tail of {least_tail:.1e} is too small to find by inversion.", refers=True, rarity=least_tail
            )
        length = len(self._reaching(math.inf, least_tail)[1].value)
        found, is_open = self._steps_at(levels)
        if is_open.any():  # the early entries of a longer table have smaller errors
            self._reaching(length, -1.0)
            found, is_open = self._steps_at(levels)
        tails = self._reaching(0, 1.0)[1]
        surely = np.searchsorted(np.maximum.accumulate(1 - tails.value - tails.error), levels)
        return np.array([found, found, np.where(is_open, np.where(surely < len(tails.value), surely, math.inf), found)])

    def _far_quantiles(self, tails: np.ndarray, effort: Effort) -> np.ndarray:
        values, errors = self._tails(np.arange(math.ceil(self._far.tilts.beyond(tails.min())) + 1.0), effort)
        low, high = (np.searchsorted(np.maximum.accumulate(-values - slack), -tails) for slack in (-errors, errors))
        is_tie = errors[low] <= targets.STEP_ERROR * tails
        return np.array([low, low, np.where(is_tie, low, high)])

    @functools.cached_property
    def _far(self) -> CountTail:
        return CountTail(functools.partial(self._setting.evaluate, self._formula), 1 + self.moment(1))

    def _tails(self, n: np.ndarray, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
        """To a relative error, as far as that can be done."""
        values, errors = self._look_up(1, n, 1.0)
        coarse = np.flatnonzero(self._setting.is_coarse(values, errors, effort))
        if len(coarse) and self._setting.can_tilt:
            tilted, doubts = self._far.at(np.floor(n.ravel()[coarse]))
            is_better = doubts < errors[coarse]
            values[coarse[is_better]] = tilted[is_better]
            errors[coarse[is_better]] = doubts[is_better]
        return values, errors

    def _steps_at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first count of the table whose cdf may reach each level, and whether that is in doubt."""
        masses, tails = self._reaching(0, 1.0)
        found = np.searchsorted(np.maximum.accumulate(1 - tails.value + tails.error), levels)
        is_reached = (levels == 0) | (1 - tails.value[found] - tails.error[found] >= levels)
        return found, ~is_reached & (tails.error[found] > _SHARP_STEP * masses.value[found])

    def generating(self, tilts: np.ndarray) -> np.ndarray:
        return self._formula(-np.expm1(tilts))

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        return from_factorial(terms, 1.0)

    def extent(self, tail: float | None = None) -> int:
        """The number of counts that leave out about this tail, by default the inversion's aim."""
        tail = tail or self._setting.aim
        return int(np.argmax(self._reaching(math.inf, tail)[1].value <= tail)) + 1

    def beyond(self, count: int) -> float:
        """A bound on P(N >= count)."""
        return float(self._look_up(1, np.array(count - 1.0), 1.0).sum())

    def _reaching(self, length: float, tail: float) -> tuple[ValueWithError, ValueWithError]:
        """A table that covers this length, or leaves at most this tail."""
        while self._table is None or (len(self._table[1].value) <= length and self._table[1].value[-1] > tail):
            size = 4 * len(self._table[1].value) if self._table else 64 if length > 256 else max(int(length) + 1, 32)
            masses, tails = lattice.one_axis(lambda y: self._setting.evaluate(self._formula, y[0]), size)
            more = self._setting.table_error
            self._table = masses._replace(error=masses.error + more), tails._replace(error=tails.error + more)
        return self._table

    def _look_up(self, which: int, n: np.ndarray, below: float) -> np.ndarray:
        """Values and errors. Beyond a table that has reached the rounding error, the value is 0."""
        flat = np.floor(n.ravel())
        is_in_reach = flat < (math.inf if self._setting.is_light else lattice.MOST_POINTS / 8)
        tables = self._reaching(flat[is_in_reach].max(initial=0), 1e-12)
        beyond = tables[1].value[-1] + tables[1].error[-1]
        padded = np.column_stack([[below, 0.0], tables[which], [0.0, beyond], [0.0, 0.0]])
        return padded[:, np.where(flat == math.inf, -1, flat.clip(-1, padded.shape[1] - 3) + 1).astype(int)]
