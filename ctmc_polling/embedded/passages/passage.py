"""A time at one level, from the means of an age's functions: its moments, its transform and its series."""

import functools
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.passages.ages import Exponentials, Powers
from ctmc_polling.embedded.passages.little import Little
from ctmc_polling.embedded.passages.ripples import Ripples
from ctmc_polling.embedded.passages.series import Band, Following, Series
from ctmc_polling.embedded.visits.spectra import AgeLine

HIGHEST_FREQUENCY = 300.0  # of a transform, over the typical time or the grain, that the nodes follow


class Limits(NamedTuple):
    """No series is sharpened beyond the tail's `noise`, or beyond these nominal `seconds`.

    However long the time is, its law has features as short as the `grain`. With a `slot` it is whole slots.
    """

    noise: float
    seconds: float
    ripples: Ripples
    grain: float
    slot: float | None


class Passage:
    """What one level says of a time. `typical` sets the scale of its functions, and is 0 if the time is.

    What `little` knows need not be followed.
    """

    def __init__(
        self, following: Following, typical: float, terms: int, limits: Limits, little: Little | None = None
    ) -> None:
        self.typical, self.limits, self.little = typical, limits, little
        self.series = functools.cache(functools.partial(Series, following, typical, terms, limits.slot))
        self.sharpest: dict[Band, Band] = {}  # that has been chosen, by the least sharp of its kind
        self._following = following
        self._moments = np.ones(1)

    def moment(self, order: int) -> float:
        if self.little:
            return self.little.moment(order)
        if self.typical and order >= len(self._moments):
            count = max(order, 2)
            values = self._following(Powers(count, self.typical), np.ones(count + 1, bool)).values
            self._moments = values * self.typical ** np.arange(count + 1)
        return float(self._moments[order]) if self.typical else float(order == 0)

    def transform(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their errors beside those that other levels show."""
        if not self.typical or not len(s):
            return np.ones(len(s), complex), np.zeros(len(s))
        if self.little and (is_known := self.little.knows(s)).any():
            values, errors = self.little.transform(s * is_known), np.zeros(len(s))
            values[~is_known], errors[~is_known] = self.transform(s[~is_known])
            return values, errors
        top = min(np.abs(s).max(), HIGHEST_FREQUENCY / min(self.typical, self.limits.grain))
        age = Exponentials(s, self.typical, AgeLine(max(s.real.min(), 0.02 / self.typical), top, 0.0))
        values, lacking, *_ = self._following(age, np.arange(len(age.scales)) >= 4)
        return values.view(complex)[2:], np.abs(lacking.view(complex)[2:])
