"""A time's tail and density at one level, as Fourier series of its transform on a line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.passages.ages import Exponentials, Powers
from ctmc_polling.embedded.passages.following import Followed
from ctmc_polling.embedded.times.grids import TIE
from ctmc_polling.embedded.visits.spectra import STEEPNESS, AgeLine
from ctmc_polling.inversion.laplace import window

SPAN = 8.0  # typical times, up to which the first series gives the tail
SPAN_RATIO = 4.0  # from one series to the next
PERIOD = 2.5  # spans
SHARPENING = 1.7  # of the terms, from one series to the next of the same span
# Over a period. It magnifies every error, and is only needed where the law reaches beyond the period.
DAMPING, NARROW_DAMPING = 3.0, 9.0
REPEATED = 1.7  # spans; the tail there bounds the one that the series repeats
SHORTER_WINDOWS = 7, 6  # eighths
WHOLE_TERMS, FEWEST_TERMS = 2, 4  # times its terms, that a series in slots may take to be whole, and the least
ROUNDING = 1e-12  # of the values, summed over the series
WINDOW_SAFETY = 4.0
# Of the series' scale, within which a tail and a density are taken to change little. A density is a derivative, so it
# needs the high frequencies that a tail damps.
SMOOTH = 0.1, 0.03

# Gets the age, and which of its functions are to be waited for.
Following = Callable[[Exponentials | Powers, np.ndarray], Followed]


class Band(NamedTuple):
    """Which series: its powers of SPAN_RATIO and of SHARPENING, and whether it is meant for densities."""

    width: int
    sharpness: int
    is_for_density: bool


class Sum(NamedTuple):
    """Each has the tail and then the density. `blurs` is the part of the errors that more terms would lessen."""

    values: np.ndarray
    errors: np.ndarray
    blurs: np.ndarray


class Series:
    """`typical` sets its scale, and `terms` is for the least sharpness.

    With a `slot` the tail is a staircase, and the density is a slot's probability over its length. Half as many terms
    as its period has slots then make it whole, so that it needs no window.
    """

    def __init__(self, following: Following, typical: float, terms: int, slot: float | None, band: Band) -> None:
        self._typical, self._slot = typical, slot
        self._span = SPAN * typical * SPAN_RATIO**band.width
        self._period, self._damping = PERIOD * self._span, DAMPING if band.width >= 0 else NARROW_DAMPING
        self._scale, sharper = self._span / SPAN, SHARPENING**band.sharpness
        count, self._is_whole = round(terms * sharper), False
        if slot:
            half = max(math.ceil(self._period / slot / 2), FEWEST_TERMS)
            self._period, self._is_whole = 2 * half * slot, half <= WHOLE_TERMS * count
            count = half + 1 if self._is_whole else count
        self._s = s = (self._damping + 2j * np.pi * np.arange(count)) / self._period
        smooth = SMOOTH[band.is_for_density] * self._scale / sharper
        line = AgeLine(float(s[0].real), float(s[-1].imag), smooth, has_window=not self._is_whole)
        age = Exponentials(s, self._scale / sharper, line)
        values, lacking, self.seconds, self.fitting = following(age, np.arange(len(age.scales)) == 4)
        values, self._lacking = values.view(complex), np.abs(lacking.view(complex))
        self._any_time = 1 - values[1].real
        # Less an exponential or a geometric law, the tail has no jump at 0.
        falls = -np.expm1(-s * slot) / slot if slot else s
        plain = np.exp(-s * slot) / (1 + falls * slot / math.expm1(slot / typical)) if slot else 1 / (1 + s * typical)
        rest = values[2:] - values[1].real - self._any_time * plain
        self._terms = np.array([-rest / falls, rest, rest * s]) * 2 / self._period
        self._windows = [window(len(s) * eighths // 8, STEEPNESS) for eighths in (8, *SHORTER_WINDOWS)]
        if self._is_whole:
            self._windows = [np.pad(np.ones(len(s) - 2), 1, constant_values=0.5)] * 2

    @property
    def resolved(self) -> float:
        """The frequency up to which it sees a wave, or its error does."""
        return math.inf if self._is_whole else float(self._s[-1].imag) / 2

    def at(self, time: float) -> Sum:
        time = self._boundary(time)
        values, errors, blurs = self._summed(time)
        errors += np.abs(self._summed(self._boundary(max(time, REPEATED * self._span))).values) / math.expm1(
            self._damping
        )
        if time:
            return Sum(values, errors, blurs)
        return Sum(
            np.array([self._any_time, 2 * values[1] - self._any_time / self._typical]),
            np.array([self._lacking[1], 2 * errors[1] + abs(values[1])]),
            np.zeros(2),
        )

    def _boundary(self, time: float) -> float:
        """The last one up to this time."""
        return self._slot * math.floor(time / self._slot * (1 + TIE) + TIE) if self._slot else time

    def _summed(self, time: float) -> Sum:
        waves = (self._terms * np.exp(self._s * time)).real
        sums = np.array([waves[:, : len(each)] @ each for each in self._windows])
        changes, peak = np.abs(sums[1:] - sums[0]).max(axis=0), len(self._s) / self._period
        smooth = self._any_time * math.exp(-time / self._typical)
        missing = (self._lacking[2] + ROUNDING) * math.exp(self._damping * time / self._period)
        missing += smooth * math.exp(-self._period / self._typical) / math.expm1(self._damping)
        blurs = WINDOW_SAFETY * (changes[:2] + changes[1:] / peak)
        values = smooth * np.array([1, 1 / self._typical]) + sums[0, :2]
        return Sum(values, blurs + missing * np.array([1, 1 / self._scale]), blurs)
