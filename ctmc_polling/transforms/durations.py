"""The law of a time or of an amount of work, from its LST."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ctmc_polling.approximation import quantiles
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.inversion.laplace import InversionTarget, Inverted, LaplaceInverse
from ctmc_polling.inversion.tilting import DurationTail
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, with_error
from ctmc_polling.results.sources import Effort, Levels
from ctmc_polling.transforms.sources import FAR_LEVEL, TAIL_RESERVE, Formula, InversionSetting, InvertedMarginal

ROUGH_TOL = 1e-4  # from which an inversion gives up its aim where that is costly; tables and plots ask for no more


def _clean(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return values if np.iscomplexobj(points) else values.real.clip(min=0)


def shifted(moments: np.ndarray, shift: float) -> np.ndarray:
    """The moments of X + shift, from those of X."""
    if not shift:
        return moments
    return np.array(
        [sum(math.comb(k, j) * moments[j] * shift ** (k - j) for j in range(k + 1)) for k in range(len(moments))]
    )


class InvertedDuration(InvertedMarginal):
    """The law of `shift` plus a time or an amount of work with the LST `formula`."""

    def __init__(
        self,
        formula: Formula,
        setting: InversionSetting,
        mean: Callable[[], float] | None = None,
        shift: float = 0.0,
        inverse: LaplaceInverse | None = None,
        is_positive: bool = False,
    ) -> None:
        super().__init__(formula, setting, mean)
        self._shift = shift
        self._is_positive = is_positive  # which spares the search for an atom at 0
        self._inverse = inverse or LaplaceInverse(lambda s: setting.evaluate(formula, s), setting.singularities)

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        self._setting.refuse_outside(-points.real, self.far_scale, "Re s >= 0")
        flat = points.ravel()
        values = _clean(self._setting.evaluate(self._formula, flat) * np.exp(-self._shift * flat), points)
        return self._setting.absolute(values.reshape(points.shape))

    def cdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        tails, errors, *_ = self._inverted(x, effort, False)
        return self._setting.probability(1 - tails.clip(0, 1), errors, x.shape, "P(X <= x)", effort)

    def ccdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        tails, errors = np.reshape([self._tail(float(point) - self._shift, effort)[:2] for point in x.flat], (-1, 2)).T
        return self._setting.tail(tails.clip(0, 1), errors, x.shape, effort)

    def pdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        _, _, densities, errors, _ = self._inverted(x, effort, True)
        since = x.ravel() - self._shift
        scale = np.maximum(densities, 1 / np.where(since > 0, since.clip(1e-300, self._typical), self._typical))
        self._setting.checked(densities, errors, "the density", effort, scale)
        return with_error(densities.clip(min=0).reshape(x.shape), errors.reshape(x.shape), least=0.0)

    def quantile(self, levels: Levels, effort: Effort) -> Estimate:
        found = map(functools.partial(self._quantile, effort), levels.below.flat, levels.above.flat)
        values, errors = np.reshape(list(found), (-1, 2)).T
        values = values + self._shift
        leeway = np.where(levels.above.ravel() < FAR_LEVEL, targets.of_tail(self._setting.tol) / self._setting.tol, 1)
        self._setting.checked(values, errors, "the quantile", effort, leeway * np.maximum(values, self._typical))
        return with_error(values.reshape(levels.below.shape), errors.reshape(levels.below.shape), least=0.0)

    def generating(self, tilts: np.ndarray) -> np.ndarray:
        return self._formula(-tilts)

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        return shifted(terms, self._shift)

    @functools.cached_property
    def _typical(self) -> float:
        """The mean of the part above the shift, or where that is infinite a time near the median."""
        try:
            mean = self.moment(1) - self._shift
        except UnsupportedError:
            mean = math.inf
        if math.isfinite(mean):
            return mean if mean > 0 else 1.0
        half = (1 + self._inverse.at_zero(1.0).atom) / 2

        def is_past(time: float) -> bool:
            return bool(self._setting.evaluate(self._formula, np.array([1 / time])).real[0] > half)

        # From the middle outwards, since a user's formula may lose all its digits far from the law's own scale.
        time = 1.0
        while time > 1e-30 and is_past(time / 4):
            time /= 4
        while time < 1e30 and not is_past(time):
            time *= 4
        return time if time < 1e30 else 1.0

    @functools.cached_property
    def _at_zero(self) -> Inverted:
        return Inverted(1.0, 0.0, math.nan, math.inf) if self._is_positive else self._inverse.at_zero(self._typical)

    def _at(self, time: float, effort: Effort, wants_density: bool = False, level: float | None = None) -> Inverted:
        """With `level`, the tail is only as exact as it takes to tell it from that level."""
        if time < 0 or time == math.inf:
            return Inverted(float(time < 0), 0.0, 0.0, 0.0)
        if level is not None and level < FAR_LEVEL and time > 1e-80 and (tilted := self._tilted(time)):
            return tilted
        if time > 1e-80:
            scale = 0.0 if level is None else max(time + self._shift, self._typical)
            tol = max(self._setting.tol, ROUGH_TOL * (effort == Effort.FRUGAL))
            ample = tol if tol >= ROUGH_TOL else 0.0
            goal = InversionTarget(self._setting.aim, self._setting.tol, wants_density, level, scale, ample)
            return self._inverse.at(min(time, 1e200), goal)
        if not wants_density:
            return self._at_zero
        return Inverted(*self._at_zero[:2], *self._inverse.density_at_zero(self._typical, self._at_zero.atom))

    @functools.cached_property
    def _far(self) -> DurationTail:
        lst = functools.partial(self._setting.evaluate, self._formula)
        return DurationTail(lst, self._setting.singularities, self._typical / max(self._at_zero.tail, 1e-3))

    def _tilted(self, time: float) -> Inverted | None:
        return self._far.at(time) if self._setting.can_tilt else None

    def _tail(self, time: float, effort: Effort) -> Inverted:
        """To a relative error, as far as that can be done."""
        found = self._at(time, effort)
        if time >= 0 and self._at_zero.tail == 0 and self.moment(1) == self._shift:
            return Inverted(0.0, 0.0, 0.0, 0.0)
        if not (1e-80 < time < math.inf and self._setting.is_coarse(found.tail, found.tail_error, effort)):
            return found
        if (tilted := self._tilted(time)) and tilted.tail_error < found.tail_error:
            return tilted
        aim = targets.of_tail(self._setting.tol) * max(found.tail, found.tail_error) / TAIL_RESERVE
        return self._inverse.at(min(time, 1e200), InversionTarget(min(aim, self._setting.aim), self._setting.tol))

    def _inverted(self, x: np.ndarray, effort: Effort, wants_density: bool) -> np.ndarray:
        found = [self._at(float(point) - self._shift, effort, wants_density) for point in x.flat]
        return np.reshape(found, (-1, 5)).T

    def _quantile(self, effort: Effort, p: float, above: float) -> tuple[float, float]:
        if self._at_zero.atom < 1e-9 > p > 0:  # too little to tell where the law begins
            return (min(self._quantile(effort, 1e-9, 1 - 1e-9)[0], self._typical),) * 2
        if self._at_zero.tail <= above + self._at_zero.tail_error and (above > 0 or self._at_zero.tail < 1e-12):
            return 0.0, 0.0
        if above == 0:
            if self._setting.may_end:
                raise UnsupportedError(
                    "this law may be bounded, and inversion cannot find its end. Ask for a tail above 0."
                )
            return math.inf, 0.0

        def excess(time: float) -> float:
            return self._at(time, effort, level=above).tail - above

        high = self._typical / self._at_zero.tail * max(-math.log(above / self._at_zero.tail), 0.05)
        high = 0.75 * 2.0 ** math.ceil(math.log2(high / 0.75))  # the end of an octave
        if above < FAR_LEVEL and self._setting.can_tilt and self._far.tilts:
            high = self._far.tilts.beyond(above)
        lost_at: list[float] = []

        def further(time: float) -> float:
            found = self._at(time, effort, level=above)
            if found.tail < found.tail_error or time > 1e150:
                lost_at.append(time)
            return math.inf if lost_at else 2 * time

        if (time := quantiles.crossing(excess, high, further, self._setting.aim / 1000)) == math.inf:
            return lost_at[0], math.inf
        if time < quantiles.NEGLIGIBLE * high:
            return time, time
        return self._on_atom(time, above, effort) or (time, self._quantile_error(time, above, effort))

    def _on_atom(self, time: float, above: float, effort: Effort) -> tuple[float, float] | None:
        """The quantile and its error, if the jump of an atom near `time` passes the level."""
        if not (corner := self._inverse.corner_near(time, 1e-3 * time)):
            return None
        found = self._at(corner, effort)
        if not (found.atom and found.tail - found.tail_error <= above < found.tail + found.atom - found.tail_error):
            return None
        if found.tail + found.tail_error <= above:
            return corner, 0.0
        return corner, self._quantile_error(corner, above, effort)  # at the top of the jump, or just beyond it

    def _quantile_error(self, time: float, above: float, effort: Effort) -> float:
        """The distance to the farther end of its range."""

        def excess(point: float) -> tuple[float, float]:
            found = self._at(point, effort, level=above)
            return found.tail - above, found.tail_error

        found = self._at(time, effort, level=above)
        step = 1.5 * found.tail_error / max(found.density, 1e-300) + time * self._setting.aim / 500
        low, high = (quantiles.range_end(excess, time, sign * min(step, 1e-4 * time), 2 * time) for sign in (-1, 1))
        if low > 0 and high < math.inf:
            return max(time - low, high - time)
        return time if time < 1e-3 * self._typical else math.inf
