"""What the laws of one analysis share, and the moments that a transform gives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.calculus.series import TaylorSeries, Values, moments
from ctmc_polling.calculus.time_scales import CONTINUOUS, TimeScale
from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.inversion.abscissa import bracket_of, existence
from ctmc_polling.inversion.laplace import Singularities
from ctmc_polling.model.advice import Question
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, between, with_error
from ctmc_polling.results.sources import Effort

Formula = Callable[[Values], Values]

FAR_LEVEL = 1e-6  # from here down a quantile's search goes by tilted inversions
TAIL_RESERVE = 10  # a tail is tilted unless it meets its target by this factor
RATE_MARGIN = 1e4  # times the error of a transform: so far beyond a branch point, a root may still seem to exist
TWIN_SAFETY = 30  # on the distance between two quadratures, whose errors may happen to be alike


class InversionSetting(NamedTuple):
    """What the laws of one analysis share."""

    tol: float
    error: float = 1e-13  # of a transform value, and the relative one of a moment
    singularities: Singularities = Singularities()
    is_light: bool = False  # whether all transforms go on a little beyond their domain
    is_costly: bool = False  # whether a formula is itself an integral, which holds only for Re s >= 0
    may_end: bool = False  # whether some law may be bounded
    batch: int = 2**13  # the most points for one call of a formula
    locating: Callable[[Question], Estimate | None] | None = None  # a better way to a singularity than the law's own
    table_error: float = 0.0  # what the formula's own error adds to that of a probability from an FFT
    scale: TimeScale = CONTINUOUS  # on which the formulas of times and of work take their exponents

    @property
    def aim(self) -> float:
        return min(self.tol / 100, 1e-8)

    @property
    def can_tilt(self) -> bool:
        return self.is_light and not self.is_costly

    def evaluate(self, formula: Formula, points: np.ndarray) -> np.ndarray:
        """The formula at the points along the last axis."""
        starts = range(0, points.shape[-1], self.batch)
        return np.concatenate([points[..., :0].ravel(), *(formula(points[..., k : k + self.batch]) for k in starts)])

    def checked(self, values: ArrayLike, errors: ArrayLike, what: str, effort: Effort, scale: ArrayLike = 1.0) -> None:
        """Refuse, if the effort is strict, unless every error is at most `tol` times `scale`."""
        excess = np.asarray(errors) - self.tol * np.asarray(scale)
        if effort == Effort.STRICT and not np.all(excess <= 0):
            worst = int(np.argmax(excess))
            raise ConvergenceError(
                f"the inversion gives {what} = {np.ravel(values)[worst]:.9g} with an error of "
                f"{np.ravel(errors)[worst]:.1e}, which is more than tol = {self.tol:g} allows. That happens beside an "
                "atom or a kink, and far out in a heavy tail. Pass error=True to get it with its error, or raise tol."
            )

    def probability(
        self, values: ArrayLike, errors: ArrayLike, shape: tuple[int, ...], what: str, effort: Effort
    ) -> Estimate:
        self.checked(values, errors, what, effort)
        return with_error(np.reshape(values, shape), np.reshape(errors, shape), least=0.0, most=1.0)

    def tail(self, values: np.ndarray, errors: np.ndarray, shape: tuple[int, ...], effort: Effort) -> Estimate:
        """A law that may end has tails of exactly 0, which no inversion can tell from tiny ones."""
        is_blurred = (errors > targets.NO_DIGITS * values) & (values + errors >= targets.LEAST_TAIL)
        if effort == Effort.STRICT and is_blurred.any() and not self.may_end:
            raise ConvergenceError(
                f"a tail probability is only known to be below {(values + errors)[is_blurred].max():.1e}. An inversion "
                "reaches further only where the tail is exponential. Pass error=True for each value with its error."
            )
        return self.probability(values, errors, shape, "a tail probability", effort)

    def is_coarse(self, tails: ArrayLike, errors: ArrayLike, effort: Effort) -> np.ndarray:
        return np.greater(np.multiply(TAIL_RESERVE, errors), targets.of_tail(self.tol) * np.asarray(tails)) & (
            effort != Effort.FRUGAL
        )

    def relative(self, values: ArrayLike, order: int = 1) -> Estimate:
        """Moments of this order."""
        return with_error(values, order * self.error * np.abs(values), least=0.0)

    def rate(self, low: float, high: float) -> Estimate:
        """A singularity between two tilts."""
        margin = RATE_MARGIN * self.error
        return between((low + high) / 2 if high < math.inf else low, max(low * (1 - margin), 0.0), high * (1 + margin))

    def absolute(self, values: ArrayLike) -> Estimate:
        """Values of a transform."""
        return with_error(values, self.error * np.maximum(np.abs(values), 1))

    def spread(self, variance: Any, square: Any) -> Any:
        """Rounding can leave a variance just below 0."""
        if np.any(variance < -10 * self.error * square):
            raise ConvergenceError(f"a variance came out as {np.min(variance):.3g}.", refers=True)
        return np.maximum(variance, 0.0)

    def refuse_outside(self, excess: np.ndarray, size: Callable[[], Any], domain: str) -> None:
        """A step across the edge of the domain, as a difference quotient takes, does no harm to light tails."""
        if (excess > 1e-15).any() and not (self.is_light and (excess * size() <= 2e-3).all()):
            raise UnsupportedError(f"the formulas hold for {domain}. Beyond that the transform may not exist.")


class InvertedMarginal:
    """`mean` may give the first moment more cheaply than the transform does."""

    twin: "InvertedMarginal | None" = None  # the same law by another quadrature, where that limits the moments

    def __init__(self, formula: Formula, setting: InversionSetting, mean: Callable[[], float] | None = None) -> None:
        self._formula = formula
        self._setting = setting
        self._mean = mean
        self._moments = np.ones(1)

    def resolution(self) -> float:
        return self._setting.error

    def moment(self, order: int, effort: Effort = Effort.STRICT) -> Estimate:
        if order == 1 and self._mean:
            return self._setting.relative(float(self._mean()))
        if order >= len(self._moments):
            self._moments = self._from_transform(order)
        value = self._setting.relative(float(self._moments[order]), order)
        if self.twin is None:
            return value
        figure = with_error(value, value.error + TWIN_SAFETY * abs(value - self.twin.moment(order)), least=0.0)
        if order <= targets.HIGHEST_HELD_ORDER and figure.error > targets.of_moment(order, self._setting.tol) * value:
            raise ConvergenceError(
                f"because of rounding, this moment is only known to be {figure!r}. That happens in very light "
                "traffic. Raise tol to accept it.",
                refers=True,
            )
        return figure

    def variance(self, effort: Effort = Effort.STRICT) -> Estimate:
        second = self.moment(2)
        if math.isinf(second):
            return second
        return with_error(
            float(self._setting.spread(second - self.moment(1) ** 2, second)), 2 * second.error, least=0.0
        )

    @property
    def setting(self) -> InversionSetting:
        return self._setting

    def singularity(self, question: Question) -> Estimate | None:
        if self._setting.locating and question.law != "summary" and not self._setting.is_costly:
            return self._setting.locating(question)
        if not (self._setting.can_tilt and (mean := float(self.moment(1)))):
            return None
        return self._setting.rate(*bracket_of(existence(self.generating), mean, self._setting.tol))

    def generating(self, tilts: np.ndarray) -> np.ndarray:
        """E e^(θX), but for a factor without a singularity."""
        raise NotImplementedError

    def _from_transform(self, order: int) -> np.ndarray:
        return self._from_series(moments(self._formula(TaylorSeries.linear([[1.0]], (order,))))[0])

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def far_scale(self) -> float:
        return self.moment(3) / self.moment(2) if self.moment(2) else 0.0
