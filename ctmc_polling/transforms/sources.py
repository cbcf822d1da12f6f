"""One-dimensional laws that are known by their transforms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import stirling2

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import Figure, with_error
from ctmc_polling.results.questions import is_frugal
from ctmc_polling.results.sources import Levels
from ctmc_polling.transforms.calculus.numerics import ValueWithError
from ctmc_polling.transforms.calculus.series import Series, Values, infinite_if_missing, moments
from ctmc_polling.transforms.inversion import lattice
from ctmc_polling.transforms.inversion.laplace import Goal, Inverted, LaplaceInverse, Singularities

Formula = Callable[[Values], Values]

# A level that cannot be told from a step of the cdf counts as on it, but only if the error is this small beside the
# step. So the median of two equally likely counts is the lower one, and a level in a blurred tail is refused.
_SHARP_STEP = 1e-5


class Setting(NamedTuple):
    """What the laws of one analysis share."""

    tol: float
    error: float = 1e-13  # of a transform value, and the relative one of a moment
    singularities: Singularities = Singularities()
    is_light: bool = False  # whether all transforms go on a little beyond their domain
    may_end: bool = False  # whether some law may be bounded
    batch: int = 2**13  # the most points for one call of a formula
    model: Model | LevyModel | None = None  # whose laws these are

    @property
    def aim(self) -> float:
        return min(self.tol / 100, 1e-8)

    def advice(self, among: Sequence[str]) -> str:
        return scope.advice(self.model, among) if self.model else ""

    def evaluate(self, formula: Formula, points: np.ndarray) -> np.ndarray:
        """The formula at the points along the last axis."""
        starts = range(0, points.shape[-1], self.batch)
        return np.concatenate([points[..., :0].ravel(), *(formula(points[..., k : k + self.batch]) for k in starts)])

    def checked(self, values: ArrayLike, errors: ArrayLike, what: str, strict: bool, scale: ArrayLike = 1.0) -> None:
        """Refuse, if `strict`, unless every error is at most `tol` times `scale`."""
        excess = np.asarray(errors) - self.tol * np.asarray(scale)
        if strict and not is_frugal() and not np.all(excess <= 0):
            worst = int(np.argmax(excess))
            raise ConvergenceError(
                f"the inversion gives {what} = {np.ravel(values)[worst]:.9g} with an error of "
                f"{np.ravel(errors)[worst]:.1e}, which is more than tol = {self.tol:g} allows. That happens beside an "
                "atom or a kink, and far out in a tail. Pass error=True for each value with its error, or raise tol."
            )

    def probability(
        self, values: ArrayLike, errors: ArrayLike, shape: tuple[int, ...], what: str, strict: bool
    ) -> Figure:
        self.checked(values, errors, what, strict)
        return with_error(np.reshape(values, shape), np.reshape(errors, shape), least=0.0, most=1.0)

    def relative(self, values: ArrayLike, order: int = 1) -> Figure:
        """Moments of this order."""
        return with_error(values, order * self.error * np.abs(values), least=0.0)

    def absolute(self, values: ArrayLike) -> Figure:
        """Values of a transform."""
        return with_error(values, self.error * np.maximum(np.abs(values), 1))

    def spread(self, variance: Any, square: Any) -> Any:
        """Rounding can leave a variance just below 0."""
        if np.any(variance < -10 * self.error * square):
            raise ConvergenceError(f"a variance came out as {np.min(variance):.3g}. {self.advice(['simulate'])}")
        return np.maximum(variance, 0.0)

    def refuse_outside(self, excess: np.ndarray, size: Callable[[], Any], domain: str) -> None:
        """A step across the edge of the domain, as a difference quotient takes, does no harm to light tails."""
        if (excess > 1e-15).any() and not (self.is_light and (excess * size() <= 2e-3).all()):
            raise UnsupportedError(f"the formulas hold for {domain}. Beyond that the transform may not exist.")


def _clean(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return values if np.iscomplexobj(points) else values.real.clip(min=0)


class _Marginal:
    """`mean` may give the first moment more cheaply than the transform does."""

    def __init__(self, formula: Formula, setting: Setting, mean: Callable[[], float] | None = None) -> None:
        self._formula = formula
        self._setting = setting
        self._mean = mean
        self._moments = np.ones(1)

    def resolution(self) -> float:
        return self._setting.error

    def moment(self, order: int) -> Figure:
        if order == 1 and self._mean:
            return self._setting.relative(float(self._mean()))
        if order >= len(self._moments):
            self._moments = self._from_transform(order)
        return self._setting.relative(float(self._moments[order]), order)

    def variance(self) -> Figure:
        second = self.moment(2)
        if math.isinf(second):
            return second
        return with_error(
            float(self._setting.spread(second - self.moment(1) ** 2, second)), 2 * second.error, least=0.0
        )

    def _from_transform(self, order: int) -> np.ndarray:
        return self._from_series(moments(self._formula(Series.linear([[1.0]], (order,))))[0])

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def far_scale(self) -> float:
        return self.moment(3) / self.moment(2) if self.moment(2) else 0.0


class Duration(_Marginal):
    """The law of `shift` plus a time or an amount of work with the LST `formula`."""

    def __init__(
        self,
        formula: Formula,
        setting: Setting,
        mean: Callable[[], float] | None = None,
        shift: float = 0.0,
        inverse: LaplaceInverse | None = None,
    ) -> None:
        super().__init__(formula, setting, mean)
        self._shift = shift
        self._inverse = inverse or LaplaceInverse(lambda s: setting.evaluate(formula, s), setting.singularities)

    def transform(self, points: np.ndarray) -> Figure:
        self._setting.refuse_outside(-points.real, self.far_scale, "Re s >= 0")
        flat = points.ravel()
        values = _clean(self._setting.evaluate(self._formula, flat) * np.exp(-self._shift * flat), points)
        return self._setting.absolute(values.reshape(points.shape))

    def cdf(self, x: np.ndarray, strict: bool) -> Figure:
        tails, errors, *_ = self._inverted(x, False)
        return self._setting.probability(1 - tails.clip(0, 1), errors, x.shape, "P(X <= x)", strict)

    def ccdf(self, x: np.ndarray, strict: bool) -> Figure:
        tails, errors, *_ = self._inverted(x, False)
        return self._setting.probability(tails.clip(0, 1), errors, x.shape, "P(X > x)", strict)

    def pdf(self, x: np.ndarray, strict: bool) -> Figure:
        _, _, densities, errors, _ = self._inverted(x, True)
        since = x.ravel() - self._shift
        scale = np.maximum(densities, 1 / np.where(since > 0, since.clip(1e-300, self._typical), self._typical))
        self._setting.checked(densities, errors, "the density", strict, scale)
        return with_error(densities.clip(min=0).reshape(x.shape), errors.reshape(x.shape), least=0.0)

    def quantile(self, levels: Levels, strict: bool) -> Figure:
        values, errors = np.reshape([self._quantile(float(level)) for level in levels.below.flat], (-1, 2)).T
        values = values + self._shift
        self._setting.checked(values, errors, "the quantile", strict, np.maximum(values, self._typical))
        return with_error(values.reshape(levels.below.shape), errors.reshape(levels.below.shape), least=0.0)

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        if not self._shift:
            return terms
        return np.array(
            [sum(math.comb(k, j) * terms[j] * self._shift ** (k - j) for j in range(k + 1)) for k in range(len(terms))]
        )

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
        return self._inverse.at_zero(self._typical)

    def _at(self, time: float, wants_density: bool = False, level: float | None = None) -> Inverted:
        """With `level`, the tail is only as exact as it takes to tell it from that level."""
        if time < 0 or time == math.inf:
            return Inverted(float(time < 0), 0.0, 0.0, 0.0)
        if time > 1e-80:
            scale = 0.0 if level is None else max(time + self._shift, self._typical)
            goal = Goal(self._setting.aim, self._setting.tol, wants_density, level, scale)
            return self._inverse.at(min(time, 1e200), goal)
        if not wants_density:
            return self._at_zero
        return Inverted(*self._at_zero[:2], *self._inverse.density_at_zero(self._typical, self._at_zero.atom))

    def _inverted(self, x: np.ndarray, wants_density: bool) -> np.ndarray:
        return np.array([self._at(float(point) - self._shift, wants_density) for point in x.flat]).reshape(-1, 5).T

    def _quantile(self, p: float) -> tuple[float, float]:
        if self._at_zero.atom < 1e-9 > p > 0:  # too little to tell where the law begins
            return (min(self._quantile(1e-9)[0], self._typical),) * 2
        if self._at_zero.tail <= 1 - p + self._at_zero.tail_error and (p < 1 or self._at_zero.tail < 1e-12):
            return 0.0, 0.0
        if p == 1:
            if self._setting.may_end:
                raise UnsupportedError("this law may be bounded, and inversion cannot find its end. Use p below 1.")
            return math.inf, 0.0

        def excess(time: float) -> float:
            return self._at(time, level=1 - p).tail - (1 - p)

        high = self._typical / self._at_zero.tail * max(-math.log((1 - p) / self._at_zero.tail), 0.05)
        high = 0.75 * 2.0 ** math.ceil(math.log2(high / 0.75))  # the end of an octave
        while (found := self._at(high, level=1 - p)).tail > 1 - p:
            if found.tail < found.tail_error or high > 1e150:
                return high, math.inf
            high *= 2
        while excess(high / 2) <= 0:
            high /= 2
            if high < 1e-30 * self._typical:
                return high, high
        time = float(brentq(excess, high / 2, high, xtol=1e-300, rtol=self._setting.aim / 1000))
        return self._on_atom(time, p) or (time, self._quantile_error(time, p))

    def _on_atom(self, time: float, p: float) -> tuple[float, float] | None:
        """The quantile and its error, if the jump of an atom near `time` passes p."""
        if not (corner := self._inverse.corner_near(time, 1e-3 * time)):
            return None
        found = self._at(corner)
        if not (found.atom and found.tail - found.tail_error <= 1 - p < found.tail + found.atom - found.tail_error):
            return None
        if found.tail + found.tail_error <= 1 - p:
            return corner, 0.0
        return corner, self._quantile_error(corner, p)  # at the top of the jump, or just beyond it

    def _quantile_error(self, time: float, p: float) -> float:
        """The least step tried on both sides of which the tail, give or take its error, has passed 1 − p."""
        found = self._at(time, level=1 - p)
        step = 1.5 * found.tail_error / max(found.density, 1e-300) + time * self._setting.aim / 500
        step = min(step, 1e-4 * time)
        while step < time:
            below, above = self._at(time - step, level=1 - p), self._at(time + step, level=1 - p)
            if below.tail - below.tail_error >= 1 - p >= above.tail + above.tail_error:
                return step
            step *= 2
        return time if time < 1e-3 * self._typical else math.inf


class Count(_Marginal):
    """The law of a count with the PGF `formula`, which takes 1 − z."""

    _table: tuple[ValueWithError, ValueWithError] | None = None

    def transform(self, points: np.ndarray) -> Figure:
        self._setting.refuse_outside(np.abs(points) - 1, self.far_scale, "|z| <= 1")
        values = self._setting.evaluate(self._formula, 1 - points.ravel()).reshape(points.shape)
        return self._setting.absolute(values if np.iscomplexobj(points) else values.real)

    def pmf(self, n: np.ndarray, strict: bool) -> Figure:
        values, errors = self._look_up(0, n, 0.0) * (n == np.floor(n)).ravel()
        return self._setting.probability(values, errors, n.shape, "P(N = n)", strict)

    def cdf(self, x: np.ndarray, strict: bool) -> Figure:
        values, errors = self._look_up(1, x, 1.0)
        return self._setting.probability(1 - values, errors, x.shape, "P(N <= n)", strict)

    def ccdf(self, x: np.ndarray, strict: bool) -> Figure:
        values, errors = self._look_up(1, x, 1.0)
        return self._setting.probability(values, errors, x.shape, "P(N > n)", strict)

    def quantile(self, given: Levels, strict: bool) -> Figure:
        """It is refused where the inversion's error leaves the count open."""
        p = given.below
        below_one = p[p < 1].max(initial=0.0)
        if 1 - below_one < 1e-10:
            raise ConvergenceError(
                f"a tail of {1 - below_one:.1e} is too small to find by inversion. {self._setting.advice(['solve'])}"
            )
        levels = np.where(p == 1, 0.0, p).ravel()
        length = len(self._reaching(math.inf, 1 - below_one)[1].value)
        found, is_open = self._steps_at(levels)
        if is_open.any():  # the early entries of a longer table have smaller errors
            self._reaching(length, -1.0)
            found, is_open = self._steps_at(levels)
        if is_open.any():
            raise ConvergenceError(
                f"the quantile at p = {float(levels[is_open][0])!r} is about {found[is_open][0]}, but the inversion's "
                f"error is too large to tell it from the next count. {self._setting.advice(['solve'])}"
            )
        return with_error(np.where(p.ravel() == 1, math.inf if self.moment(1) else 0.0, found).reshape(p.shape), 0.0)

    def _steps_at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first count of the table whose cdf may reach each level, and whether that is in doubt."""
        masses, tails = self._reaching(0, 1.0)
        found = np.searchsorted(np.maximum.accumulate(1 - tails.value + tails.error), levels)
        is_reached = (levels == 0) | (1 - tails.value[found] - tails.error[found] >= levels)
        return found, ~is_reached & (tails.error[found] > _SHARP_STEP * masses.value[found])

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        """The series gives factorial moments."""
        orders = np.arange(len(terms))
        weights = [stirling2(k, orders[1 : k + 1], exact=True).astype(float) for k in orders[1:]]
        return infinite_if_missing(np.array([1.0, *(row @ terms[1 : len(row) + 1] for row in weights)]))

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
            self._table = lattice.one_axis(lambda y: self._setting.evaluate(self._formula, y[0]), size)
        return self._table

    def _look_up(self, which: int, n: np.ndarray, below: float) -> np.ndarray:
        """Values and errors. Beyond a table that has reached the rounding error, the value is 0."""
        flat = np.floor(n.ravel())
        tables = self._reaching(flat[np.isfinite(flat)].max(initial=0), 1e-12)
        beyond = tables[1].value[-1] + tables[1].error[-1]
        padded = np.column_stack([[below, 0.0], tables[which], [0.0, beyond], [0.0, 0.0]])
        return padded[:, np.where(flat == math.inf, -1, flat.clip(-1, padded.shape[1] - 3) + 1).astype(int)]
