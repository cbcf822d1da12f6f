"""Far tails, by exponential tilting (Choudhury and Whitt, 1997).

An inversion has an absolute error. That of e^(θx)·P(X > x) is a relative one of the tail, if θ is near its decay rate.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from ctmc_polling.calculus.numerics import ValueWithError
from ctmc_polling.errors import PollingError
from ctmc_polling.inversion.laplace import InversionTarget, Inverted, LaplaceInverse, Singularities
from ctmc_polling.inversion.lattice import MOST_POINTS

STEP = 2**0.5  # between the tilts that are tried
REFINEMENTS = 2  # halvings of the last step, in the logarithm
MARGIN = 0.87  # of the largest tilt that is known to converge, beside which a formula loses its digits
LARGEST_EXPONENT = 200.0  # of E e^(θX); it ends the search for a bounded law, or one with a Poisson tail
CONVEXITY_SLACK = 1e-6  # relative, of the slopes of log E e^(θX)
MOST_TRIES = 80
NEGLIGIBLE = 1e-40  # a tail whose Chernoff bound is smaller is given by that bound alone
FIRST_AIM = 1e-3  # absolute, of a tilted tail whose size is not yet known
TAIL_AIM = 1e-4  # the relative error that a tilted inversion aims at
CHECK_AIM = 1e-2  # that of the second tilt, which only has to show a formula that has gone wrong
MOST_TERMS = 2**13  # far out, the kinks of fixed times have faded
ALIASING = 35.0  # in natural logarithms: how far the terms have fallen where a circle wraps round
NOISE = 1e-12  # relative, of a transform beyond its usual domain

Formula = Callable[[np.ndarray], np.ndarray]


class Tilts:
    """Values of θ at which E e^(θX) exists, found along the real axis from about 1/`scale`.

    Beyond a singularity a formula fails, or stops being log-convex, or reaches a pole of one of the model's laws.
    """

    def __init__(self, generating: Formula, scale: float) -> None:
        self._generating = generating
        self._found = [(0.0, 0.0)]
        tilt = 0.25 / scale
        for _ in range(MOST_TRIES):
            if self._try(tilt):
                tilt *= STEP
                if self._found[-1][1] > LARGEST_EXPONENT:
                    break
            elif len(self._found) == 1:
                tilt /= 4
            else:
                for halving in range(1, REFINEMENTS + 1):
                    self._try(self._found[-1][0] * STEP ** (0.5**halving))
                break
        if len(self._found) > 1:
            top = self._found.pop()
            self._found = [pair for pair in self._found if pair[0] < MARGIN**2 * top[0]]
            if self._try(MARGIN**2 * top[0]) and self._try(MARGIN * top[0]):
                self._found.append(top)
        self.values, self.exponents = np.transpose(self._found)

    def __bool__(self) -> bool:
        return len(self.values) > 3

    def bound(self, x: float) -> float:
        """Chernoff's, on P(X >= x)."""
        return math.exp(max((self.exponents - self.values * x).min(), -690))

    def best(self, x: np.ndarray | float) -> np.ndarray:
        """The place of the tilt for each point. It is neither of the first two, nor the last."""
        return 2 + (self.exponents[2:-1] - np.multiply.outer(x, self.values[2:-1])).argmin(axis=-1)

    def beyond(self, level: float) -> float:
        """A point from which the tail is below `level`."""
        return float(((self.exponents[1:] - math.log(level)) / self.values[1:]).min())

    def _try(self, tilt: float) -> bool:
        try:
            with np.errstate(all="ignore"):
                exponent = float(np.log(self._generating(np.array([tilt])).real[0]))
        except (PollingError, ArithmeticError):
            return False
        tilts, exponents = np.transpose([*self._found[-2:], (tilt, exponent)])
        slopes = np.append(0, np.diff(exponents) / np.diff(tilts))
        if not (math.isfinite(exponent) and slopes[-1] >= slopes[-2] * (1 - CONVEXITY_SLACK)):
            return False
        self._found.append((tilt, exponent))
        return True


class DurationTail:
    def __init__(self, lst: Formula, singularities: Singularities, scale: float) -> None:
        self.tilts = Tilts(lambda tilt: lst(-tilt), scale)
        self._lst = lst
        self._singularities = singularities._replace(most_terms=min(singularities.most_terms, MOST_TERMS))
        self._inverse = functools.cache(self._tilted_inverse)

    def at(self, time: float) -> Inverted | None:
        """Two tilts must agree, since a formula need not hold beyond the domain for which it was derived."""
        if not self.tilts:
            return None
        bound = self.tilts.bound(time)
        if bound < NEGLIGIBLE:
            return Inverted(bound / 2, bound / 2, 0.0, math.inf)
        place = int(self.tilts.best(time))
        try:
            with np.errstate(all="ignore"):
                found = self._tilted(place, time, TAIL_AIM)
                other = self._tilted(place - 1, time, CHECK_AIM)
        except PollingError:
            return None
        gap = abs(found.tail - other.tail)
        error = found.tail_error if gap <= found.tail_error + other.tail_error else 2 * gap
        return found._replace(tail_error=error) if error < bound else None

    def _tilted(self, place: int, time: float, share: float) -> Inverted:
        tilt = self.tilts.values[place]
        found = self._inverse(place).at(time, InversionTarget(FIRST_AIM, 1.0))
        for _ in range(2):  # the first tells the size, which may then turn out smaller
            aim = share * max(found.tail, found.tail_error)
            if found.tail_error > aim:
                found = self._inverse(place).at(time, InversionTarget(aim, 1.0))
        factor = math.exp(self.tilts.exponents[place] - tilt * time)
        error = found.tail_error + NOISE
        density = found.density + tilt * found.tail
        return Inverted(
            *(factor * part for part in (found.tail, error, density, found.density_error + tilt * error, found.atom))
        )

    def _tilted_inverse(self, place: int) -> LaplaceInverse:
        """That of a would-be law whose tail is e^(θx)·P(X > x) / E e^(θX), which is at most 1."""
        tilt = self.tilts.values[place]
        size = math.exp(self.tilts.exponents[place])
        return LaplaceInverse(lambda s: 1 - s * (1 - self._lst(s - tilt)) / ((s - tilt) * size), self._singularities)


class CountTail:
    def __init__(self, pgf: Formula, scale: float) -> None:
        """`pgf` takes 1 − z."""
        self.tilts = Tilts(lambda tilt: pgf(-np.expm1(tilt)), scale)
        self._pgf = pgf
        self._table = functools.cache(self._tilted_table)

    def at(self, counts: np.ndarray) -> ValueWithError:
        """P(N > n). The error is infinite where tilting tells nothing."""
        values = np.zeros(len(counts))
        errors = np.full(len(counts), math.inf)
        if not self.tilts:
            return ValueWithError(values, errors)
        bounds = np.array([self.tilts.bound(count + 1) for count in counts.tolist()])
        places = np.where(bounds < NEGLIGIBLE, 0, self.tilts.best(counts))
        for place in set(places.tolist()) - {0}:
            terms, noise = self._table(place)
            chosen = np.flatnonzero((places == place) & (counts < len(terms)))
            factors = np.exp(-self.tilts.values[place] * counts[chosen])
            values[chosen] = terms[counts[chosen].astype(int)] * factors
            errors[chosen] = noise * factors
        is_bounded = ~(errors < np.minimum(values, bounds))
        bounds = np.fmin(bounds, np.abs(values) + errors)
        return ValueWithError(np.where(is_bounded, bounds / 2, values), np.where(is_bounded, bounds / 2, errors))

    def _tilted_table(self, place: int) -> tuple[np.ndarray, float]:
        """The terms rⁿ·P(N > n), from (1 − G(z))/(1 − z) on the circle r = e^θ, and their error."""
        tilts, exponents = self.tilts.values, self.tilts.exponents
        needed = ((ALIASING + exponents[place + 1 :] - exponents[place]) / (tilts[place + 1 :] - tilts[place])).min()
        nodes = fft.next_fast_len(math.ceil(1.1 * needed) + 16, real=True)
        if nodes > MOST_POINTS:
            return np.empty(0), math.inf
        y = -np.expm1(tilts[place] - 2j * np.pi * fft.rfftfreq(nodes))
        try:
            with np.errstate(all="ignore"):
                values = (1 - self._pgf(y)) / y
        except PollingError:
            return np.empty(0), math.inf
        terms = fft.irfft(values, nodes)
        # The last terms stand for negative powers, which only rounding or a pole inside the circle can give.
        noise = 4 * np.abs(terms[-max(nodes // 16, 8) :]).max() + NOISE * (np.abs(values).max() + 1 / abs(y[0]))
        return terms, float(noise)
