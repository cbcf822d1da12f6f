"""One-dimensional laws that are known by their transforms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import stirling2

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.model import checks, scope
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.points import as_points, as_probabilities, shaped
from ctmc_polling.transforms import lattice
from ctmc_polling.transforms.laplace import Goal, Inverted, LaplaceInverse, Texture
from ctmc_polling.transforms.numerics import Rough
from ctmc_polling.transforms.series import Series, Values, infinite_if_missing, moments

Formula = Callable[[Values], Values]

# A level that cannot be told from a step of the cdf counts as on it, but only if the error is this small beside the
# step. So the median of two equally likely counts is the lower one, and a level in a blurred tail is refused.
_SHARP_STEP = 1e-5


class Setting(NamedTuple):
    """What the laws of one analysis share."""

    tol: float
    error: float = 1e-13  # of a transform value, and the relative one of a moment
    texture: Texture = Texture()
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

    def answer(self, values: Any, errors: Any, shape: tuple[int, ...], error: bool, what: str, scale: Any = 1.0) -> Any:
        """The values and their errors, or the values alone if every error is at most `tol` times `scale`."""
        if error:
            return shaped(values, shape), shaped(errors, shape)
        if not np.all(np.asarray(errors) <= self.tol * np.asarray(scale)):
            worst = int(np.argmax(np.asarray(errors) - self.tol * np.asarray(scale)))
            raise ConvergenceError(
                f"the inversion gives {what} = {np.ravel(values)[worst]:.9g} with an error of "
                f"{np.ravel(errors)[worst]:.1e}, which is more than tol = {self.tol:g} allows. That happens beside an "
                "atom or a kink, and far out in a tail. Pass error=True for each value with its error, or raise tol."
            )
        return shaped(values, shape)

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


class _Law:
    _kind: str

    def __init__(self, formula: Formula, setting: Setting, mean: Callable[[], float] | None = None) -> None:
        self._formula, self._setting, self._mean = formula, setting, mean
        self._moments = np.ones(1)

    def mean(self) -> float:
        return self.moment(1)

    def variance(self) -> float:
        second = self.moment(2)
        return second if math.isinf(second) else float(self._setting.spread(second - self.mean() ** 2, second))

    def moment(self, k: int) -> float:
        """E X^k, which may be infinite."""
        k = checks.whole("k", k, 0, 20)
        if k == 1 and self._mean:
            return float(self._mean())
        if k >= len(self._moments):
            self._moments = self._from_transform(k)
        return float(self._moments[k])

    def __repr__(self) -> str:
        return f"<law of a {self._kind}, from its transform: mean {self.mean():.6g}>"

    def _from_transform(self, order: int) -> np.ndarray:
        return self._from_series(moments(self._formula(Series.linear([[1.0]], (order,))))[0])

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _margin(self) -> float:
        return self._setting.error

    def _far_scale(self) -> float:
        return self.moment(3) / self.moment(2) if self.moment(2) else 0.0


class Duration(_Law):
    """The law of `shift` plus a time or an amount of work with the LST `formula`. `pdf` leaves atoms out.

    With `error=True`, `cdf`, `ccdf`, `pdf` and `icdf` give the values and their errors, however large.
    """

    _kind = "duration"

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
        self._inverse = inverse or LaplaceInverse(lambda s: setting.evaluate(formula, s), setting.texture)

    def lst(self, s: Any) -> Any:
        """E exp(−s X), at real or complex points."""
        s = as_points("s", s, kind=complex)
        self._setting.refuse_outside(-s.real, self._far_scale, "Re s >= 0")
        flat = s.ravel()
        return shaped(_clean(self._setting.evaluate(self._formula, flat) * np.exp(-self._shift * flat), s), s.shape)

    def cdf(self, x: Any, *, error: bool = False) -> Any:
        """P(X <= x)"""
        x, found = self._inverted(x, False)
        return self._setting.answer(1 - found[0].clip(0, 1), found[1], x.shape, error, "P(X <= x)")

    def ccdf(self, x: Any, *, error: bool = False) -> Any:
        """P(X > x), with an absolute error."""
        x, found = self._inverted(x, False)
        return self._setting.answer(found[0].clip(0, 1), found[1], x.shape, error, "P(X > x)")

    def pdf(self, x: Any, *, error: bool = False) -> Any:
        x, found = self._inverted(x, True)
        scale = np.maximum(found[2], 1 / np.clip(x.ravel() - self._shift, 1e-300, self._typical))
        scale = np.where(x.ravel() > self._shift, scale, np.maximum(found[2], 1 / self._typical))
        return self._setting.answer(found[2].clip(min=0), found[3], x.shape, error, "the density", scale)

    def icdf(self, p: Any, *, error: bool = False) -> Any:
        """The least x with P(X <= x) >= p."""
        p = as_probabilities(p)
        values, errors = np.array([self._quantile(float(level)) for level in p.flat]).reshape(-1, 2).T
        scale = np.maximum(values + self._shift, self._typical)
        return self._setting.answer(values + self._shift, errors, p.shape, error, "the quantile", scale)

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
            mean = self.mean() - self._shift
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

    def _inverted(self, x: Any, wants_density: bool) -> tuple[np.ndarray, np.ndarray]:
        x = as_points("x", x)
        return x, np.array([self._at(float(point) - self._shift, wants_density) for point in x.flat]).reshape(-1, 5).T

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


class Count(_Law):
    """The law of a count with the PGF `formula`, which takes 1 − z.

    With `error=True`, `pmf`, `cdf`, `ccdf` and `to_array` give the values and their absolute errors.
    """

    _kind = "count"
    _table: tuple[Rough, Rough] | None = None

    def pgf(self, z: Any) -> Any:
        """E z^N"""
        z = as_points("z", z, kind=complex)
        self._setting.refuse_outside(np.abs(z) - 1, self._far_scale, "|z| <= 1")
        values = self._setting.evaluate(self._formula, 1 - z.ravel())
        return shaped(values if np.iscomplexobj(z) else values.real, z.shape)

    def pmf(self, n: Any, *, error: bool = False) -> Any:
        n = as_points("n", n)
        values, errors = self._look_up(0, n, 0.0) * (n == np.floor(n)).ravel()
        return self._setting.answer(values, errors, n.shape, error, "P(N = n)")

    def cdf(self, n: Any, *, error: bool = False) -> Any:
        """P(N <= n)"""
        n = as_points("n", n)
        values, errors = self._look_up(1, n, 1.0)
        return self._setting.answer(1 - values, errors, n.shape, error, "P(N <= n)")

    def ccdf(self, n: Any, *, error: bool = False) -> Any:
        """P(N > n)"""
        n = as_points("n", n)
        values, errors = self._look_up(1, n, 1.0)
        return self._setting.answer(values, errors, n.shape, error, "P(N > n)")

    def icdf(self, p: Any) -> Any:
        """The least n with P(N <= n) >= p. It is refused where the inversion's error leaves n open."""
        p = as_probabilities(p)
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
        return shaped(np.where(p.ravel() == 1, math.inf if self.mean() else 0.0, found), p.shape)

    def _steps_at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first count of the table whose cdf may reach each level, and whether that is in doubt."""
        masses, tails = self._reaching(0, 1.0)
        found = np.searchsorted(np.maximum.accumulate(1 - tails.value + tails.error), levels)
        is_reached = (levels == 0) | (1 - tails.value[found] - tails.error[found] >= levels)
        return found, ~is_reached & (tails.error[found] > _SHARP_STEP * masses.value[found])

    def to_array(self, shape: int | None = None, *, error: bool = False) -> Any:
        """The probabilities of 0, 1, 2, ...: `shape` of them, or all but a tail of tol / 100."""
        return self.pmf(np.arange(self._extent() if shape is None else checks.whole("shape", shape, 1)), error=error)

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        """The series gives factorial moments."""
        orders = np.arange(len(terms))
        weights = [stirling2(k, orders[1 : k + 1], exact=True).astype(float) for k in orders[1:]]
        return infinite_if_missing(np.array([1.0, *(row @ terms[1 : len(row) + 1] for row in weights)]))

    def _extent(self, tail: float | None = None) -> int:
        """The number of counts that leave out about this tail, by default the inversion's aim."""
        tail = tail or self._setting.aim
        return int(np.argmax(self._reaching(math.inf, tail)[1].value <= tail)) + 1

    def _beyond(self, count: int) -> float:
        """A bound on P(N >= count)."""
        return float(self._look_up(1, np.array(count - 1.0), 1.0).sum())

    def _reaching(self, length: float, tail: float) -> tuple[Rough, Rough]:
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
