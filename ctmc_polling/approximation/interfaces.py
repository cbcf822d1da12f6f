"""What a numerical solver supplies: raw figures, a model of their errors, and a way to refine itself.

The laws of the queue lengths need only `CountFigures` and `CountErrors`, which a transient law has too.
Arrays of points have any shape, with the queues in the last axis for a joint law. An error is absolute.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, Self

import numpy as np

from ctmc_polling.approximation.archive import Packed
from ctmc_polling.approximation.masses import CountMasses
from ctmc_polling.approximation.region import Truncation
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter
from ctmc_polling.results.estimate import Kind
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.runtime.files import FilePath

if TYPE_CHECKING:
    import scipy.sparse as sp


class Quantity(NamedTuple):
    """A length, an amount of work or a time. Of several `queues` it is the sum or, in a joint law, the vector.

    One queue's length, wait or sojourn may be that of a class, by its number among the model's `rows`.
    """

    kind: Literal["length", "work", "wait", "sojourn", "cycle", "visit", "intervisit"]
    queues: tuple[int, ...]
    epoch: Epoch = Epoch()

    @property
    def is_searched(self) -> bool:
        """Whether its mean is among those that a solver's own search holds to `tol`."""
        return self.kind in ("wait", "sojourn") or (self.kind, self.epoch.at) == ("length", "time")

    @property
    def is_server_time(self) -> bool:
        return self.kind in ("cycle", "visit", "intervisit")


class Distribution(NamedTuple):
    """P(X <= x), P(X > x) and the density at some points x, and the error of the steps that led there."""

    below: np.ndarray
    above: np.ndarray
    density: np.ndarray
    error: np.ndarray


class SplitErrors(NamedTuple):
    """The part of an error that refinement lessens, and the part that it does not, as beside a fixed time."""

    curable: np.ndarray
    lasting: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.curable + self.lasting


class Values(Protocol):
    """The law of one quantity, without errors."""

    def moment(self, order: int) -> float: ...

    def variance(self) -> float: ...

    def transform(self, points: np.ndarray) -> np.ndarray:
        """The PGF of a count, or the LST of a time or of work."""


class TimeValues(Values, Protocol):
    @property
    def least(self) -> float:
        """Where the law starts, perhaps with an atom."""

    @property
    def typical(self) -> float:
        """E[X − least | X > least], or 0 if X is constant."""

    @property
    def farthest(self) -> float:
        """Beyond this, the solver knows nothing of the tail."""

    def at(self, x: np.ndarray) -> Distribution: ...

    def start_for(self, tail: float) -> float:
        """Where a search for the point with this tail had best start, counted from `least`."""

    def density(self, x: np.ndarray) -> np.ndarray:
        """As well as the solver can give it. The one from `at` need only steer a search."""


class JointValues(Protocol):
    @property
    def cov(self) -> np.ndarray: ...

    def transform(self, points: np.ndarray) -> np.ndarray: ...


class JointLengthValues(JointValues, Protocol):
    @property
    def limits(self) -> np.ndarray:
        """The longest that each queue of the model itself can be."""

    def pmf(self, n: np.ndarray) -> np.ndarray: ...

    def box(self, shape: Sequence[int] | None) -> np.ndarray:
        """The probabilities of all lengths below `shape`, or up to the caps."""

    def most_likely(self, count: int) -> np.ndarray:
        """A row of lengths for each."""

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        """The joint probabilities of two queues."""


class CountFigures(Protocol):
    def mean(self, quantity: Quantity) -> float:
        """By the cheapest way, such as Little's law. It is NaN for the wait at a queue that nobody joins."""

    def law(self, quantity: Quantity) -> Values: ...

    def joint(self, quantity: Quantity) -> JointValues: ...

    def count(self, quantity: Quantity) -> CountMasses:
        """The `law` of a length."""

    def lengths(self, epoch: Epoch) -> JointLengthValues:
        """The `joint` law of the lengths."""


class RawFigures(CountFigures, Protocol):
    def time(self, quantity: Quantity) -> TimeValues:
        """The `law` of anything but a length."""

    def require(self, quantity: Quantity) -> None:
        """Refuse the law at an epoch that never comes."""

    def offered(self) -> np.ndarray:
        """The rate at which customers come to each queue, the lost ones included."""

    def waiting(self) -> np.ndarray:
        """The mean number who are not in service, at each queue."""

    def loss(self, queue: int) -> float | None:
        """The share of its customers that a queue with a capacity turns away. None if its cap lies below that."""

    def shares(self, *steps: str) -> np.ndarray:
        """Of the server's time in these steps, at each queue."""

    def parked(self) -> float:
        """The share of time in which the server is parked."""


class CountErrors(Protocol):
    """A call that is given `values` judges those, which are the solver's own at the same points."""

    def resolution(self, quantity: Quantity) -> float:
        """The error of the mean of any function that is at most 1 in size."""

    def of_mean(self, quantity: Quantity) -> tuple[float, Kind]: ...

    def of_moment(self, quantity: Quantity, order: int) -> float: ...

    def of_variance(self, quantity: Quantity) -> float: ...

    def of_covariances(self, quantity: Quantity) -> np.ndarray: ...

    def of_transform(
        self, quantity: Quantity, points: np.ndarray, values: np.ndarray, effort: Effort
    ) -> np.ndarray: ...

    def of_joint_transform(
        self, quantity: Quantity, points: np.ndarray, values: np.ndarray, effort: Effort
    ) -> np.ndarray: ...

    def of_pmf(self, quantity: Quantity, n: np.ndarray, effort: Effort) -> np.ndarray: ...

    def of_count_tails(self, quantity: Quantity, n: np.ndarray, effort: Effort) -> np.ndarray:
        """Of both P(N <= n) and P(N > n)."""

    def of_joint_pmf(self, epoch: Epoch, n: np.ndarray, values: np.ndarray, effort: Effort) -> np.ndarray: ...

    def of_box(self, epoch: Epoch, values: np.ndarray) -> np.ndarray: ...


class ErrorModel(CountErrors, Protocol):
    @property
    def has_corners(self) -> bool:
        """Whether the distribution of a time may converge too slowly to meet its target."""

    @property
    def of_means(self) -> float:
        """The relative error of the means that the search has held to `tol`."""

    def of_tails(self, quantity: Quantity, x: np.ndarray, values: Distribution, effort: Effort) -> SplitErrors:
        """Of both P(X <= x) and P(X > x)."""

    def of_density(self, quantity: Quantity, x: np.ndarray, effort: Effort) -> np.ndarray: ...

    def of_offered(self) -> np.ndarray:
        """Relative, unlike the others."""

    def of_loss(self, queue: int) -> float: ...

    def of_shares(self, *steps: str) -> np.ndarray: ...


class Patience(NamedTuple):
    """A question gets so many refinements in a row that gain nothing, and so many in all."""

    idle: int
    most: int


class Refinable(Protocol):
    @property
    def tol(self) -> float:
        """What it was found for. Infinite if it is never to be refined, as with a truncation by hand."""

    @property
    def patience(self) -> Patience: ...

    @property
    def figures(self) -> CountFigures: ...

    @property
    def errors(self) -> CountErrors: ...

    def computing(self) -> AbstractContextManager[object]:
        """The context for every call of its figures and its errors."""

    def refined(self, gain: float, is_for_time: bool) -> Self:
        """One whose errors are smaller by about this factor, or a step on the way. The gain is infinite if unknown."""

    def release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""


class ExplicitChain(Protocol):
    """A finite Markov chain, as `build_chain` gives it."""

    @property
    def states(self) -> int: ...

    @property
    def truncation(self) -> Truncation: ...

    @property
    def generator(self) -> "sp.csr_array": ...

    @property
    def queue_lengths(self) -> np.ndarray: ...

    def describe(self, state: int) -> str: ...

    def export(self, path: FilePath, format: str | None = None) -> list[Path]: ...


class Approximation(Refinable, Protocol):
    """A model's stationary law, to some accuracy. It can be pickled."""

    @property
    def model(self) -> Model: ...

    @property
    def report(self) -> Report: ...

    @property
    def error(self) -> Error: ...

    @property
    def figures(self) -> RawFigures: ...

    @property
    def errors(self) -> ErrorModel: ...

    @property
    def is_cheap_to_refine(self) -> bool:
        """Whether that is worth it for the variances of a summary, and its derivatives need no further solves."""

    def coarser(self, rarity: float | None) -> Self | None:
        """A cheaper one that may do for a time's distribution, or for its quantile with this tail."""

    def described(self) -> tuple[Mapping[str, object], str]:
        """Its size, as facts for JSON and in words."""

    def sensitivity(self, parameters: list[Parameter]) -> FigureTable: ...

    def sensitivity_seconds(self, parameters: list[Parameter]) -> float:
        """Nominal."""

    def explicit(self) -> tuple[np.ndarray, ExplicitChain] | None:
        """Its stationary vector and its chain, if it has them."""

    def packed(self) -> Packed: ...


# A search hands over each result that falls short: its error, which is infinite if it has none, and a way to make it.
Offer = Callable[[float, Callable[[], Approximation]], None]
