"""Continuous and slotted time, in a form that lets one formula serve both.

Whatever gathers at the exponent x multiplies a transform by exp(−xt) in the time t. In slotted time x stands for the
factor 1 − slot·x of one slot instead. No logarithm of that factor is taken, so it may be 0 or negative.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ctmc_polling.calculus.closed_forms import like
from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.calculus.mixtures import MixedCurve
from ctmc_polling.calculus.quadratures import TERMS_AT_ONCE
from ctmc_polling.calculus.series import Values
from ctmc_polling.calculus.times import time_of
from ctmc_polling.model.distributions import ClassMixture, Deterministic, Geometric, Law
from ctmc_polling.runtime import checkpoint
from ctmc_polling.runtime.arrays import in_chunks

HORNER_DEGREE = 24  # up to which Horner's rule is faster than a logarithm and an exponential
LOG_OF_ZERO = -1e3  # every positive power of this underflows to 0, and the power 0 is 1


def _log_of_rest(u: np.ndarray) -> np.ndarray:
    """log(1 − u) on any branch, which whole powers do not tell apart."""
    u = u if np.iscomplexobj(u) or (u <= 1).all() else u.astype(complex)
    return np.where(u == 1, LOG_OF_ZERO, special.log1p(-np.where(u == 1, 0, u)))


class CountCurve(Bernstein):
    """1 − E (1 − step·x)ᴺ, for an N with finitely many values. Its moments are the factorial ones of step·N."""

    def __init__(self, counts: np.ndarray, chances: np.ndarray, step: float = 1.0) -> None:
        super().__init__()
        self._counts = counts.astype(float)
        self._chances = chances
        self._step = step
        is_short = counts.max() <= HORNER_DEGREE
        self._tails = [chances[counts > k].sum() for k in range(int(counts.max()))][::-1] if is_short else None

    def values(self, s: np.ndarray) -> np.ndarray:
        u = np.asarray(s) * self._step
        if self._tails is None:
            return like(u, self._mean_of(lambda n, log: -special.expm1(n * log), _log_of_rest(u)))
        return u * np.polyval(self._tails, 1 - u)

    def moments(self, order: int) -> list[float]:
        falling = np.cumprod((self._counts - np.arange(order)[:, None]).clip(min=0) * self._step, axis=0)
        return list(falling @ self._chances)

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        def term(k: int, n: np.ndarray, log: np.ndarray) -> np.ndarray:
            return special.comb(n, k) * self._step**k * np.exp((n - k).clip(min=0) * log)

        logs = _log_of_rest(np.asarray(s) * self._step)
        return [like(s, self._mean_of(functools.partial(term, k), logs)) for k in range(1, order + 1)]

    def _slope_at_points(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The larger factor to the power n − 1, times a geometric sum in the ratio of the two."""

        def term(n: np.ndarray, log: np.ndarray, gap: np.ndarray) -> np.ndarray:
            is_tiny = np.abs(gap) < 1e-200
            powers = -special.expm1(n * _log_of_rest(gap)) / np.where(is_tiny, 1, gap)
            return np.exp((n - 1).clip(min=0) * log) * np.where(is_tiny, n, powers)

        step = self._step
        is_first = np.abs(1 - step * a) >= np.abs(1 - step * b)
        larger, smaller = np.where(is_first, a, b), np.where(is_first, b, a)
        gap = step * (smaller - larger) / np.where(step * larger == 1, 1, 1 - step * larger)
        return like(gap, step * self._mean_of(term, _log_of_rest(step * larger), gap))

    def _mean_of(self, term: Callable[..., np.ndarray], *points: np.ndarray) -> np.ndarray:
        """E term(N, *points), for points of one shape."""
        total = np.zeros(points[0].shape)
        for part in in_chunks(len(self._counts), max(TERMS_AT_ONCE // max(total.size, 1), 1)):
            checkpoint()
            total = total + term(self._counts[part], *(each[..., None] for each in points)) @ self._chances[part]
        return total


class GeometricCurve(Bernstein):
    """The same for a geometric number of slots, from 1 on."""

    def __init__(self, law: Geometric) -> None:
        super().__init__()
        self._chance = law.chance
        self._slot = law.slot
        self._more = (1 - law.chance) * law.slot
        self.abscissa = law.chance / self._more

    def values(self, s: np.ndarray) -> np.ndarray:
        return self._slot * s / (self._chance + self._more * s)

    def moments(self, order: int) -> list[float]:
        return [math.factorial(k + 1) * self._slot / self._chance / self.abscissa**k for k in range(order)]

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        return [self._slope_at_points(s, s) / (self.abscissa + s) ** k for k in range(order)]

    def _slope_at_points(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._slot * self._chance / ((self._chance + self._more * a) * (self._chance + self._more * b))


@functools.lru_cache(maxsize=4096)
def _in_slots(law: Law, slot: float, is_short: bool) -> Bernstein:
    if isinstance(law, ClassMixture):
        return MixedCurve([_in_slots(part, slot, is_short) for part in law.laws], law.shares)
    if atoms := law.atoms():
        return CountCurve((np.round(atoms[0] / slot) - is_short).clip(min=0), atoms[1], slot)
    assert isinstance(law, Geometric)
    return MixedCurve([GeometricCurve(law)], [1 - law.chance]) if is_short else GeometricCurve(law)


@dataclass(frozen=True)
class TimeScale:
    """The arithmetic of exponents. The `slot` of continuous time is 0."""

    slot: float = 0.0

    def curve(self, law: Law) -> Bernstein:
        """One minus the factor that this time gives a transform, as a function of the exponent."""
        return _in_slots(law, self.slot, False) if self.slot else time_of(law)

    def before_end(self, law: Law) -> Bernstein:
        """The same without the last boundary, whose arrivals join after the time has ended."""
        return _in_slots(law, self.slot, True) if self.slot else time_of(law)

    def exponent(self, rate: Values) -> Values:
        """That of the factor exp(−rate·t)."""
        return self._one_slot(rate) * (1 / self.slot) if self.slot else rate

    def exponent_slope(self, a: Values, b: Values) -> Values:
        """The divided difference of `exponent`."""
        return (1 - self._one_slot(a)) * self._one_slot.tail(b - a) * (1 / self.slot) if self.slot else 1.0

    def plus(self, first: Values, second: Values) -> Values:
        """The exponent of two independent things together."""
        return first + second * self.factor(first) if self.slot else first + second

    def factor(self, x: Values) -> Values:
        """That of one slot."""
        return 1 - x * self.slot if self.slot else 1.0

    def of_size(self, x: np.ndarray) -> np.ndarray:
        """The real exponent whose factor is the absolute value of that of x."""
        if not self.slot:
            return x.real
        return (2 * x.real - self.slot * np.abs(x) ** 2) / (1 + np.abs(self.factor(x)))

    @functools.cached_property
    def _one_slot(self) -> Bernstein:
        return time_of(Deterministic(self.slot))


CONTINUOUS = TimeScale()
