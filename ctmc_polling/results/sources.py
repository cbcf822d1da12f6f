"""What a method supplies for each kind of law. Every call gives a figure, in the shape of its points.

Points are checked arrays, with the queues in the last axis for a joint law.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ctmc_polling.model.advice import Question
from ctmc_polling.results.estimate import Estimate


class Effort(enum.Enum):
    """What a question may cost, and what becomes of a figure that misses its method's target."""

    STRICT = "work for the target, and refuse a figure that misses it"
    LENIENT = "work for the target, and give the figure with its error in any case"
    FRUGAL = "give the figure as it stands: solve nothing larger for it, and nothing smaller for a sharper error"

    @property
    def lenient(self) -> "Effort":
        """The same, but without refusals."""
        return Effort.LENIENT if self == Effort.STRICT else self


class Levels(NamedTuple):
    """The probabilities below and above some quantiles. The smaller of each pair has all its digits."""

    below: np.ndarray
    above: np.ndarray

    @property
    def rarity(self) -> float:
        """The least of them."""
        return float(np.minimum(self.below, self.above).min(initial=1.0))


class Source(Protocol):
    def resolution(self) -> float:
        """The absolute error of the mean of any function that is at most 1 in size."""

    def transform(self, points: np.ndarray, effort: Effort) -> Estimate:
        """The PGF of counts, or the LST of times and of work."""


class MarginalSource(Source, Protocol):
    def moment(self, order: int, effort: Effort) -> Estimate: ...

    def variance(self, effort: Effort) -> Estimate: ...

    def cdf(self, x: np.ndarray, effort: Effort) -> Estimate: ...

    def ccdf(self, x: np.ndarray, effort: Effort) -> Estimate: ...

    def quantile(self, levels: Levels, effort: Effort) -> Estimate: ...

    def singularity(self, question: Question) -> Estimate | None:
        """The θ beyond which E exp(θX) is infinite, or None if the method leaves that to be read off its tails."""


class CountSource(MarginalSource, Protocol):
    def pmf(self, n: np.ndarray, effort: Effort) -> Estimate: ...

    def extent(self) -> int:
        """The number of counts that hold all but a negligible tail."""


class DurationSource(MarginalSource, Protocol):
    def pdf(self, x: np.ndarray, effort: Effort) -> Estimate: ...


class JointSource(Source, Protocol):
    def mean(self, effort: Effort) -> Estimate: ...

    def cov(self, effort: Effort) -> Estimate: ...

    def corr(self, effort: Effort) -> Estimate: ...


class JointCountSource(JointSource, Protocol):
    def marginal(self, queue: int) -> CountSource:
        """`queue` is one of the model's `rows`, and so may be a class."""

    def total(self) -> CountSource: ...

    def pmf(self, n: np.ndarray, effort: Effort) -> Estimate: ...

    def box(self, shape: Sequence[int] | None, effort: Effort) -> Estimate:
        """The probabilities of all lengths below `shape`; by default, of all but a negligible tail."""

    def most_likely(self, count: int) -> tuple[np.ndarray, Estimate]:
        """Rows of lengths and their probabilities, the likeliest first."""

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        """The joint probabilities of two queues, to the `resolution`, for up to `shape` lengths."""


class JointWorkSource(JointSource, Protocol):
    def marginal(self, queue: int) -> DurationSource: ...

    def total(self) -> DurationSource: ...
