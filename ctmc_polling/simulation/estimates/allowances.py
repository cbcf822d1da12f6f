"""How far the rare events that a run saw too seldom, or never, can move its figures.

An event that lifts a share w of the observations from the level x by an exponential height with mean h is taken to add
w ((x + h (k!)^(1/k))ᵏ − xᵏ) to the moment of order k. An interval is widened by the largest events that can be missed.
"""

import dataclasses
import math

import numpy as np

from ctmc_polling.simulation.estimates.intervals import Spread

# Once an event has come this many times as often as a run can fall short of it, the replications' spread shows it.
WELL_SEEN = 20


def most_missed(order: int) -> float:
    """By how many events' worth a run can fall short, beyond what the spread of its replications shows.

    An event of exponential size X adds Xʲ to a moment's sum, with j = order + 1. The first Cornish–Fisher term of
    a 95% interval is 1.5·κ₃/κ₂, which is this multiple of E Xʲ however many events there are.
    """
    return 1.5 * math.comb(3 * (order + 1), order + 1)


def enough_events(order: int) -> float:
    """A probability asks as much as a mean, since its far tail lies in the largest events."""
    return WELL_SEEN * most_missed(max(order, 1))


@dataclasses.dataclass(frozen=True)
class Exposure:
    """What each kind of rare event does to some laws. The arrays are indexed by [kind, law].

    An event lifts a share `weights` of the run's observations by up to `heights`, which is exponential.
    """

    counts: np.ndarray  # the expected number in the run
    weights: np.ndarray
    heights: np.ndarray
    is_bound: np.ndarray  # the rate is unknown, so the count is a bound that a longer run does not raise

    def of(self, laws: slice) -> "Exposure":
        return Exposure(self.counts[:, laws], self.weights[:, laws], self.heights[:, laws], self.is_bound)

    def summed(self, laws: slice) -> "Exposure":
        """For the law of a sum."""
        return Exposure(
            self.counts[:, laws].min(axis=1, keepdims=True),
            self.weights[:, laws].max(axis=1, keepdims=True),
            self.heights[:, laws].sum(axis=1, keepdims=True),
            self.is_bound,
        )

    def lengthened(self, factor: float) -> "Exposure":
        counts = np.where(self.is_bound, self.counts, self.counts * factor)
        return Exposure(counts, self.weights / factor, self.heights, self.is_bound)

    def at_epochs(self, epochs: float) -> "Exposure":
        """For a law at so many epochs, of which an event touches at least one."""
        return dataclasses.replace(self, weights=np.maximum(self.weights, 1 / max(epochs, 1)))

    def sampled(self, rows: int) -> "Exposure":
        """For a sample of so many rows. An event that is shorter than the gap between two is mostly not in it."""
        weights = np.maximum(self.weights, 1 / max(rows, 1))
        return Exposure(self.counts * self.weights / weights, weights, self.heights, self.is_bound)

    def is_seldom_seen(self, order: int) -> np.ndarray:
        return self.counts < enough_events(order)

    def missed(self, order: int, level: np.ndarray | float = 0.0) -> np.ndarray:
        """What the largest events that a run may have missed would add to a moment of a law around `level`."""
        return self.missed_by_kind(order, level).sum(axis=0)

    def missed_by_kind(self, order: int, level: np.ndarray | float = 0.0) -> np.ndarray:
        effects = self._effects(order, level)
        counts = np.where(self.is_seldom_seen(order), self.counts, 0.0)
        largest_first = np.argsort(-effects, axis=0, kind="stable")
        so_far = np.take_along_axis(counts, largest_first, axis=0).cumsum(axis=0).clip(max=most_missed(order))
        np.put_along_axis(counts, largest_first, np.diff(so_far, axis=0, prepend=0), axis=0)
        return counts * np.where(counts > 0, effects, 0.0)

    def contribution(self) -> np.ndarray:
        """What all events of a known rate add to the mean."""
        return (self.counts * self._effects(1) * ~self.is_bound).sum(axis=0)

    def deviations(self) -> np.ndarray:
        """The standard deviation of what each kind adds to the mean, or all that it adds if that is less."""
        spread = np.sqrt(math.comb(4, 2) * self.counts)  # E X⁴ / (E X²)² of an exponential X
        return np.minimum(spread, self.counts) * self._effects(1) * ~self.is_bound

    def on_moment(self, found: Spread, order: int, level: np.ndarray | float = 0.0) -> Spread:
        """Widen a moment. An event may also empty a queue, but only for as long as it lasts."""
        above = self.missed(order, level).reshape(np.shape(found.value))
        below = np.fmin(above, self.missed(0).reshape(above.shape) * np.abs(found.value))
        return found.but(missed_below=below, missed_above=above)

    def _effects(self, order: int, level: np.ndarray | float = 0.0) -> np.ndarray:
        if order == 0:
            return self.weights * (self.heights > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            lifted = level + self.heights * math.factorial(order) ** (1 / order)
            return np.where(self.weights > 0, self.weights * (lifted**order - level**order), 0.0)
