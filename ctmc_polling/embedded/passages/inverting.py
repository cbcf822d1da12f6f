"""The law of a time, from the means of an age's functions: powers for moments, and a Fourier series for its tail."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.passages.ages import SMOOTH, Exponentials, Powers
from ctmc_polling.embedded.passages.following import Followed
from ctmc_polling.embedded.visits.spectra import AgeLine
from ctmc_polling.inversion.laplace import window

SPAN = 8.0  # typical times, up to which the first series gives the tail
SPAN_RATIO = 4.0  # from one series to the next
PERIOD = 2.5  # spans
# Over a period. It magnifies every error, and is only needed where the law reaches beyond the period.
DAMPING, NARROW_DAMPING = 3.0, 9.0
REPEATED = 1.7  # spans; the tail there bounds the one that the series repeats
SHORTER_WINDOWS = 7, 6  # eighths
ROUNDING = 1e-12  # of the values, summed over the series
WINDOW_SAFETY = 4.0
HIGHEST_FREQUENCY = 300.0  # of a transform, over the typical time, that the nodes follow

# Gets the age, and which of its functions are to be waited for.
Following = Callable[[Exponentials | Powers, np.ndarray], Followed]


class Focus(NamedTuple):
    """How closely the series look. A density is a derivative, so it needs the high frequencies that a tail damps."""

    smooth: float  # of the series' scale, within which the law is taken to change little
    near_start: float  # of the span, below which the next narrower series is better
    narrowest: int  # series, by its power of SPAN_RATIO


TAILS, DENSITIES = Focus(SMOOTH, 0.1, -2), Focus(0.05, 0.3, -4)


class Points(NamedTuple):
    tails: np.ndarray
    densities: np.ndarray
    tail_errors: np.ndarray
    density_errors: np.ndarray


class Passage:
    """`typical` sets the scale of its functions, and is 0 if the time is."""

    def __init__(self, following: Following, typical: float, terms: int, focus: Focus = TAILS) -> None:
        self.typical = typical
        self._following = following
        self._terms = terms
        self._focus = focus
        self._series: dict[int, Followed] = {}
        self._moments = np.ones(1)

    @functools.cached_property
    def for_densities(self) -> "Passage":
        return Passage(self._following, self.typical, self._terms, DENSITIES)

    def moment(self, order: int) -> float:
        if self.typical and order >= len(self._moments):
            count = max(order, 2)
            values, _ = self._following(Powers(count, self.typical), np.ones(count + 1, bool))
            self._moments = values * self.typical ** np.arange(count + 1)
        return float(self._moments[order]) if self.typical else float(order == 0)

    def transform(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their errors beside those that other levels show."""
        if not self.typical or not len(s):
            return np.ones(len(s), complex), np.zeros(len(s))
        top = min(np.abs(s).max(), HIGHEST_FREQUENCY / self.typical)
        age = Exponentials(s, self.typical, AgeLine(max(s.real.min(), 0.02 / self.typical), top, 0.0))
        values, lacking = self._following(age, np.arange(len(age.scales)) >= 4)
        return values.view(complex)[2:], np.abs(lacking.view(complex)[2:])

    def resolved(self, times: np.ndarray) -> np.ndarray:
        """The frequency up to which the series for each time sees a wave, or its error does."""
        return np.array([math.pi * self._terms / (PERIOD * self._span(self._key(time))) for time in times.tolist()])

    def at(self, times: np.ndarray) -> Points:
        return Points(*np.array([self._at(time) for time in times.tolist()]).reshape(-1, 4).T)

    def _span(self, key: int) -> float:
        return SPAN * self.typical * SPAN_RATIO**key

    def _key(self, time: float) -> int:
        """A series that is known serves a little beyond its span, so that a point's neighbours need no other."""
        share = time / self._span(0)
        if share > 1.2:
            return math.ceil(math.log(share / 1.2, SPAN_RATIO))
        _, near_start, narrowest = self._focus
        return max(math.floor(math.log(share / near_start, SPAN_RATIO)), narrowest) if 0 < share < near_start else 0

    def _at(self, time: float) -> tuple[float, float, float, float]:
        if not self.typical:
            return 0.0, 0.0, 0.0, 0.0
        key = self._key(time)
        tail, density, errors, wrap = self._summed(key, time)
        errors += wrap * np.abs(self._summed(key, max(time, REPEATED * self._span(key)))[:2])
        if time:
            return tail, density, errors[0], errors[1]
        values, lacking = (each.view(complex) for each in self._series[key])
        return (
            (any_time := 1 - values[1].real),
            2 * density - any_time / self.typical,
            abs(lacking[1]),
            2 * errors[1] + abs(density),
        )

    def _summed(self, key: int, time: float) -> tuple[float, float, np.ndarray, float]:
        """The tail, the density, their errors, and the factor with which the series repeats."""
        period, damping = PERIOD * self._span(key), DAMPING if key >= 0 else NARROW_DAMPING
        s = (damping + 2j * np.pi * np.arange(self._terms)) / period
        scale = period / PERIOD / SPAN
        if key not in self._series:
            age = Exponentials(s, scale, AgeLine(damping / period, float(s[-1].imag), self._focus.smooth * scale))
            self._series[key] = self._following(age, np.arange(len(age.scales)) == 4)
        values, lacking = (each.view(complex) for each in self._series[key])
        any_time = 1 - values[1].real
        # Less an exponential law, the tail has no jump at 0.
        rest = values[2:] - values[1].real - any_time / (1 + s * self.typical)
        waves = (np.array([-rest / s, rest, rest * s]) * np.exp(s * time) * 2 / period).real
        windows = [window(self._terms * eighths // 8) for eighths in (8, *SHORTER_WINDOWS)]
        sums = np.array([waves[:, : len(each)] @ each for each in windows])
        changes, peak = np.abs(sums[1:] - sums[0]).max(axis=0), self._terms / period
        smooth, wrap = any_time * math.exp(-time / self.typical), 1 / math.expm1(damping)
        missing = (abs(lacking[2]) + ROUNDING) * math.exp(damping * time / period) + wrap * smooth * math.exp(
            -period / self.typical
        )
        errors = WINDOW_SAFETY * (changes[:2] + changes[1:] / peak) + missing * np.array([1, 1 / scale])
        return smooth + sums[0, 0], smooth / self.typical + sums[0, 1], errors, wrap
