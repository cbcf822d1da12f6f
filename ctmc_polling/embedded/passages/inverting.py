"""The distribution of a time, from the shortest of its Fourier series that is sharp enough."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ctmc_polling.embedded.passages.passage import Passage
from ctmc_polling.embedded.passages.series import SHARPENING, SPAN, SPAN_RATIO, Band, Series
from ctmc_polling.errors import TooLargeError
from ctmc_polling.results.targets import TAIL_ERROR

# For tails, and for densities: the share of the span below which a narrower series is better, and the narrowest.
NEAR_START, NARROWEST = (0.15, 0.3), (-2, -4)
BEYOND_SPAN = 1.2  # a series serves so far, so that a point's neighbours need no other
SHARPEST = 5
BLUR_SHARE = 0.6  # of the error that a figure may have
LEAST_GAIN = 1.4  # of a sharper series; where it gains less, noise rules
USUAL_GAIN, LONGEST_LEAP = 8.0, 3  # of one sharpening, and the most that are made at once
GUIDE_SPEED = 2.5  # over the level after it, which must then afford the same series
NO_NOISE = 30.0  # times what is allowed
RIPPLE_REACH = 4.0  # times the terms, that are spent on seeing a ripple
FIRST_BAND = Band(width=0, sharpness=0, is_for_density=False)
PROBES = 25  # over a span, to find where a tail first crosses a level
START_SHARE = 0.99  # of a rough quantile


class Points(NamedTuple):
    tails: np.ndarray
    densities: np.ndarray
    tail_errors: np.ndarray
    density_errors: np.ndarray


class Inversion(NamedTuple):
    """Chooses a series for each time. The `guide` is the level before, on which it is cheaper to try some."""

    passage: Passage
    guide: Passage | None = None
    is_for_density: bool = False

    def at(self, times: np.ndarray) -> Points:
        return Points(*(part[0] for part in self.around(times, np.ones(1))))

    def around(self, times: np.ndarray, factors: np.ndarray, by_guide: bool = False) -> Points:
        """At these multiples of each time, along a new first axis. The guide can give them too, from the same bands."""
        found = np.zeros((4, len(factors), len(times)))
        passage = self.guide if by_guide and self.guide else self.passage
        for k, time in enumerate(times.tolist() if passage.typical and self.passage.typical else ()):
            if self.is_by_little(time) and passage.little:
                found[:, :, k] = np.transpose([passage.little.at(point) for point in (factors * time).tolist()])
                continue
            series = passage.series(self.band_for(time))
            for row, point in enumerate((factors * time).tolist()):
                values, errors, _ = series.at(point)
                found[:, row, k] = *values, *(errors + passage.limits.ripples.errors(series.resolved, point, *values))
        return Points(*found)

    def is_by_little(self, time: float) -> bool:
        return bool(self.passage.little and self.passage.little.covers(time))

    def start_for(self, tail: float) -> float:
        """Just below the time with this tail, from the fewest series."""
        if little := self.passage.little:
            if start := little.start_for(tail):
                return START_SHARE * start
            if little.covers(little.earliest):
                return little.earliest
        passage, tried = self.guide or self.passage, set()
        time, band = passage.typical, passage.sharpest.get(FIRST_BAND, FIRST_BAND)
        while band not in tried:
            tried.add(band)
            span = BEYOND_SPAN * SPAN * passage.typical * SPAN_RATIO**band.width
            excess = functools.partial(_excess, passage.series(band), tail)
            # A blurred tail may have ripples, so the first crossing counts.
            ends = np.linspace(0, span, PROBES)
            if not (first := next((k for k, end in enumerate(ends.tolist()) if excess(end) <= 0), None)):
                return span if first is None else time
            time = brentq(excess, ends[first - 1], ends[first], rtol=1e-4)
            band = self.band_for(time)
            passage = self.passage
        return START_SHARE * time

    def band_for(self, time: float) -> Band:
        """A sharp one that is known serves all times of its width, so that a search needs no other."""
        little, kind = self.passage.little, int(self.is_for_density)
        # A series takes as many sweeps as it is wide, so beside Little's law it is no wider than is needed.
        narrowest = min(NARROWEST[kind], self._width(little.earliest / SPAN_RATIO)) if little else NARROWEST[kind]
        share, width = time / (SPAN * self.passage.typical), narrowest * bool(little and not time)
        if share > BEYOND_SPAN:
            width = math.ceil(math.log(share / BEYOND_SPAN, SPAN_RATIO))
        elif 0 < share < NEAR_START[kind]:
            width = max(self._width(time), narrowest)
        first = Band(width, 0, self.is_for_density)
        if not (band := self.passage.sharpest.get(first)):
            guide = self._replace(passage=self.guide, guide=None) if self.guide and self.guide.typical else None
            band = guide.band_for(time)._replace(width=width) if guide else first
        self.passage.sharpest[first] = band = self._sharpened(band, time)
        return band

    def _width(self, time: float) -> int:
        """Of the widest series for which this time is not too near the start."""
        share = time / (SPAN * self.passage.typical)
        return math.floor(math.log(share / NEAR_START[self.is_for_density], SPAN_RATIO))

    def _sharpened(self, band: Band, time: float) -> Band:
        passage, kind, earlier = self.passage, int(self.is_for_density), math.inf
        (noise, seconds, ripples, *_), before = passage.limits, band
        seconds /= 1 if self.guide else GUIDE_SPEED
        while True:
            (tail, density), _, blurs = (series := passage.series(band)).at(time)
            sizes = max(time * abs(density), min(tail, 1 - tail)), max(abs(density), 1 / passage.typical)
            allowed = max(BLUR_SHARE * TAIL_ERROR * sizes[kind], noise / passage.typical**kind)
            is_stuck = LEAST_GAIN * blurs[kind] > earlier and blurs[kind] < NO_NOISE * allowed
            now, soon = (
                ripples.errors(series.resolved * reach, time, tail, density)[kind] for reach in (1, RIPPLE_REACH)
            )
            may_gain = (blurs[kind] > allowed and not is_stuck) or now > max(allowed, 2 * soon)
            if blurs[kind] > max(earlier, allowed) and now <= allowed and is_stuck:
                return before
            needed = max(round(math.log(max(blurs[kind] / allowed, 1), USUAL_GAIN)), 1)
            affordable = math.log(seconds / (series.fitting + 1e-9), SHARPENING**3)
            steps = min(needed, math.floor(affordable), LONGEST_LEAP, SHARPEST - band.sharpness)
            if not may_gain or steps < 1 or series.seconds > seconds:
                return band
            try:
                passage.series(sharper := band._replace(sharpness=band.sharpness + steps))
            except TooLargeError:
                return band
            before, band, earlier = band, sharper, blurs[kind]


def _excess(series: Series, tail: float, time: float) -> float:
    return float(series.at(time).values[0]) - tail
