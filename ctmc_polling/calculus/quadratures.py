"""The transforms of measured laws, as sums over values."""

import functools
import math
from fractions import Fraction

import numpy as np
from scipy import special

from ctmc_polling.calculus.closed_forms import TimeTransform
from ctmc_polling.calculus.numerics import gauss_rule_of
from ctmc_polling.model.distributions.measured import Atomic, Smooth, Weibull
from ctmc_polling.runtime import checkpoint
from ctmc_polling.runtime.arrays import in_chunks

TERMS_AT_ONCE = 2**18
GAUSS_NODES = 4, 6, 9, 14, 20, 30, 45, 70  # of the rules that stand for many values, where s is small
GAUSS_ERROR = 1e-17
MOST_CORNERS = 64  # the sums of more atoms lie too close for any to stand alone
MOST_WAVES = 8  # the heaviest atoms
LEAST_WAVE = 0.02  # a lighter atom's wave does not stand out from those of the others
FINEST_LATTICE = 1000  # steps of a lattice up to the largest of those
# The trapezoidal rule has the error exp(−2π·strip/step), times what the density grows to within twice the strip.
DEPTH = 46.0
NORMAL_STRIP, GUMBEL_STRIP = 2.0, 0.6  # the Gumbel density stops decaying at π/2


def _summed(s: np.ndarray, values: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    """Along a first axis: E[1 − exp(−sX)] if the order is 0, and else E[Xᵏ exp(−sX)] / k! for k = 1 to order."""
    flat = s.ravel()
    rows = weights * np.array([values**k / math.factorial(k) for k in range(1, order + 1)] or [np.ones(len(values))])
    found = np.empty((len(rows), len(flat)), np.result_type(s, weights, float))
    for part in in_chunks(len(flat), max(TERMS_AT_ONCE // len(values), 1)):
        checkpoint()
        exponents = np.multiply.outer(values, -flat[part])
        found[:, part] = rows @ (np.exp(exponents) if order else -special.expm1(exponents))
    return found.reshape(len(rows), *s.shape)


class AtomicTime(TimeTransform):
    finest = math.inf

    def __init__(self, law: Atomic) -> None:
        super().__init__(law)
        self._values, self._chances = law.atoms()
        self.corners = tuple(self._values.tolist()) if len(self._values) <= MOST_CORNERS else ()
        self.support = float(self._values[0]), float(self._values[-1])
        self._rule = functools.cache(functools.partial(gauss_rule_of, law.atoms()))

    @property
    def ripples(self) -> list[tuple[float, float]]:
        """Those of the heaviest atoms, and of a lattice that they lie on."""
        heaviest = [value for value in self._values[np.argsort(-self._chances)[:MOST_WAVES]].tolist() if value]
        ratios = [Fraction(value / max(heaviest)).limit_denominator(FINEST_LATTICE) for value in heaviest]
        steps = math.lcm(*(ratio.denominator for ratio in ratios))
        heavy = set(heaviest) & set(self._values[self._chances >= LEAST_WAVE].tolist())
        lengths = {*heavy, *([max(heaviest) / steps] if steps <= FINEST_LATTICE else [])}
        return [*super().ripples, *((length, 0.0) for length in lengths)]

    def values(self, s: np.ndarray) -> np.ndarray:
        return _summed(s := np.asarray(s), *self._shortest_rule(s), 0)[0]

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        return list(_summed(np.asarray(s), self._values, self._chances, order))

    def _shortest_rule(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's rule with k nodes is off by at most 4 (|s|·range/4)²ᵏ / (2k)! where Re s >= 0."""
        size, (low, high) = float(np.abs(s).max(initial=0.0)), self.support
        for count in GAUSS_NODES if 0 < size < math.inf and (s.real >= 0).all() else ():
            if 2 * count > len(self._values):
                break
            bound = 2 * count * (math.log(size) + math.log((high - low) / 4)) - math.lgamma(2 * count + 1)
            if bound < math.log(GAUSS_ERROR) + min(math.log(size) + math.log(self.mean), 0):
                return self._rule(count)
        return self._values, self._chances


class SmoothTime(TimeTransform):
    """The trapezoidal rule in log X, which is exact to rounding for Re s >= 0.

    Near the imaginary axis exp(−sX) oscillates, so there X runs along a ray that is turned the other way.
    """

    is_light = False

    def __init__(self, law: Smooth) -> None:
        super().__init__(law)
        self._law = law
        self._centre, self._spread = law.logarithm
        self._angle = min(self._spread * (GUMBEL_STRIP if isinstance(law, Weibull) else NORMAL_STRIP), math.pi / 4)
        self._rule = functools.cache(self._turned_rule)

    @property
    def finest(self) -> float:
        return min(self.mean, math.sqrt(self.law.variance()))

    def values(self, s: np.ndarray) -> np.ndarray:
        return self._summed(np.asarray(s), 0)[0]

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        return list(self._summed(np.asarray(s), order))

    def _turned_rule(self, side: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        strip = self._angle / self._spread
        step = 2 * math.pi * strip / DEPTH
        low, high = self._law.standard_range(max(order, 1))
        z = np.arange(low, high + strip, step) - (1j * strip * side if side else 0.0)
        weights = self._law.standard_density(z)
        return np.exp(self._centre + self._spread * z), weights / weights.sum()

    def _summed(self, s: np.ndarray, order: int) -> np.ndarray:
        sides = np.sign(s.imag) * (np.abs(np.angle(s)) > math.pi / 2 - self._angle)
        found = np.empty((max(order, 1), *s.shape), np.result_type(s, float))
        for side in np.unique(sides).astype(int).tolist():
            found[:, sides == side] = _summed(s[sides == side], *self._rule(side, order), order)
        return found
