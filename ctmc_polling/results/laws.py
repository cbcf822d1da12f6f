"""The four kinds of law, whatever method made them: of a count, of a duration, and the two joint ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError, PollingError, UnsupportedError
from ctmc_polling.model.advice import NO_REFERRAL, Referral
from ctmc_polling.model.server_routes import queue_position
from ctmc_polling.model.system import Model, ModelRow
from ctmc_polling.results import sources
from ctmc_polling.results.decay.bounds import proven_range
from ctmc_polling.results.decay.entry import decay_rate
from ctmc_polling.results.digits import shown
from ctmc_polling.results.estimate import (
    Estimate,
    EstimateArray,
    RealEstimate,
    as_array,
    as_real,
    between,
    estimated,
    plain,
)
from ctmc_polling.results.points import as_points, as_probabilities
from ctmc_polling.results.questions import Asking, question
from ctmc_polling.results.sources import Effort, Levels
from ctmc_polling.runtime import Budget, validation

MOST_ORDER = 20  # of a moment

Answer: TypeAlias = Any  # an Estimate in the shape of the points or, with error=True, the values and their errors

AnySource = TypeVar("AnySource", bound=sources.Source)
MarginalSource = TypeVar("MarginalSource", bound=sources.MarginalSource)
JointSource = TypeVar("JointSource", bound=sources.JointSource)


def correlations(cov: Estimate) -> Estimate:
    """The correlations, with the range that the errors of the covariances leave them."""

    def products(matrix: np.ndarray) -> np.ndarray:
        spreads = np.sqrt(np.where(np.isfinite(matrix), matrix, 0).diagonal().clip(min=0))
        return np.outer(spreads, spreads)

    values = plain(cov)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = np.where(products(values) > 0, values / products(values), np.nan)
        ends = np.array([top / products(bottom) for top in (cov.low, cov.high) for bottom in (cov.low, cov.high)])
    is_own = np.eye(len(values), dtype=bool)
    found = np.where(is_own & np.isfinite(found), 1.0, found)
    low = np.where(is_own, 1.0, np.nan_to_num(ends, nan=-1).min(axis=0).clip(-1, 1))
    high = np.where(is_own, 1.0, np.nan_to_num(ends, nan=1).max(axis=0).clip(-1, 1))
    return between(found, low, high, cov.kind)


class ResultLaw(Asking, Generic[AnySource]):
    """A law has the `budget` and the `effort` of its `owner`, the result or the law that it came from."""

    def __init__(self, source: AnySource, owner: Asking | None = None, referral: Referral = NO_REFERRAL) -> None:
        self.source = source
        self.budget = owner.budget if owner else Budget()
        self.effort = owner.effort if owner else Effort.STRICT
        self._referral = referral

    @question
    def resolution(self) -> float:
        """The least probability that the method vouches for without further work."""
        return self.source.resolution()

    def _answer(self, ask: Callable[[Effort], Estimate], error: bool, is_density: bool = False) -> Answer:
        """With `error`, the plain values and their errors, however large those are."""
        with self._referral.naming(is_density=is_density):
            figure = ask(self.effort.lenient if validation.flag("error", error) else self.effort)
        return (plain(figure), figure.error) if error else figure

    def _moment(self, order: int, ask: Callable[[Effort], Estimate]) -> Estimate:
        with self._referral.naming(order):
            return ask(self.effort)

    def _transform(self, points: np.ndarray) -> Estimate:
        with self._referral.naming():
            return self.source.transform(points, self.effort)


class MarginalLaw(ResultLaw[MarginalSource]):
    what: str

    def mean(self) -> RealEstimate:
        """E X, which may be infinite."""
        return self.moment(1)

    @question
    def moment(self, k: int) -> RealEstimate:
        """E X^k, which may be infinite.

        Parameters
        ----------
        k : int
            From 0 to 20.

        Returns
        -------
        Estimate
            With its error.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.waiting_time("data").moment(2), 2)
        18.2
        """
        order = validation.whole("k", k, 0, MOST_ORDER)
        return as_real(self._moment(order, lambda effort: self.source.moment(order, effort)))

    @question
    def variance(self) -> RealEstimate:
        """E (X − E X)²"""
        return as_real(self._moment(2, self.source.variance))

    def standard_deviation(self) -> RealEstimate:
        """The square root of the variance."""
        variance = self.variance()
        return as_real(estimated(_root(plain(variance)), functools.partial(_roots_of_ends, variance), variance.kind))

    def median(self, *, error: bool = False) -> Answer:
        """The least x with P(X <= x) >= 1/2."""
        return self.icdf(0.5, error=error)

    @question
    def icdf(self, p: ArrayLike, *, error: bool = False) -> Answer:
        """The least x with P(X <= x) >= p.

        Parameters
        ----------
        p : float or array
            Probabilities.
        error : bool
            Whether to give the plain values and their errors, however large those are.

        Returns
        -------
        Estimate
            With its error.

        Raises
        ------
        TooLargeError, ConvergenceError
            If the figure cannot be given its digits, as in a tail that is too far.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.waiting_time("data").icdf(0.99), 2)
        16.56
        """
        below = as_probabilities(p)
        return self._answer(lambda effort: self._quantile(Levels(below, np.asarray(1 - below)), effort), error)

    @question
    def iccdf(self, p: ArrayLike, *, error: bool = False) -> Answer:
        """The least x with P(X > x) <= p. A small p keeps its digits, which it would lose in `icdf(1 - p)`.

        Parameters
        ----------
        p : float or array
            Probabilities.
        error : bool
            Whether to give the plain values and their errors, however large those are.

        Returns
        -------
        Estimate
            With its error.

        Raises
        ------
        TooLargeError, ConvergenceError
            If the figure cannot be given its digits, as in a tail that is too far.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.queue_lengths().total().iccdf(1e-9))
        31
        """
        above = as_probabilities(p)
        return self._answer(lambda effort: self._quantile(Levels(np.asarray(1 - above), above), effort), error)

    @question
    def decay_rate(self) -> RealEstimate:
        """The limit of −log P(X > x) / x, so that a far tail falls like exp(−rate·x).

        It is 0 for a heavy tail, and infinite for a bounded law or one that falls faster than any exponential.

        Returns
        -------
        Estimate
            With its error, which may be large where the rate is read off the tail.

        Raises
        ------
        ConvergenceError
            If the tail does not show its rate as far as it has digits.
        UnsupportedError
            From a simulation, unless the model itself settles the rate.

        Examples
        --------
        >>> queue = cp.Queue(arrival_rate=0.75, service=cp.Exponential(mean=1), discipline="exhaustive")
        >>> round(cp.solve(cp.Model([queue])).waiting_time(0).decay_rate(), 3)
        0.25
        """
        with self._referral.naming():
            return as_real(decay_rate(self.source, self._referral, self.effort))

    def _quantile(self, levels: Levels, effort: Effort) -> Estimate:
        return self.source.quantile(levels, effort)

    def __repr__(self) -> str:
        try:
            return f"<law of {self.what}: mean {self.mean()!r}>"
        except PollingError:
            return f"<law of {self.what}>"


def _root(value: float) -> float:
    return math.sqrt(max(value, 0))


def _roots_of_ends(variance: Estimate, level: float) -> tuple[float, float]:
    low, high = variance.interval(level)
    return _root(low), _root(high)


class CountLaw(MarginalLaw[sources.CountSource]):
    """The law of one count."""

    what = "a count"

    @question
    def pmf(self, n: ArrayLike, *, error: bool = False) -> Answer:
        """P(N = n). `cdf` and `ccdf` take the same.

        Parameters
        ----------
        n : int or array
            Counts.
        error : bool
            Whether to give the plain values and their errors, however large those are.

        Returns
        -------
        Estimate
            With its error.

        Raises
        ------
        TooLargeError, ConvergenceError
            If the figure cannot be given its digits, as in a tail that is too far.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.queue_lengths().total().pmf(0), 4)
        0.3207
        """
        return self._answer(lambda effort: self.source.pmf(as_points("n", n), effort), error)

    @question
    def cdf(self, n: ArrayLike, *, error: bool = False) -> Answer:
        """P(N <= n)"""
        return self._answer(lambda effort: self.source.cdf(as_points("n", n), effort), error)

    @question
    def ccdf(self, n: ArrayLike, *, error: bool = False) -> Answer:
        """P(N > n)"""
        return self._answer(lambda effort: self.source.ccdf(as_points("n", n), effort), error)

    @question
    def pgf(self, z: ArrayLike) -> Estimate:
        """E z^N, at real or complex points."""
        return self._transform(as_points("z", z, kind=complex))

    @question
    def to_array(self, shape: int | None = None, *, error: bool = False) -> Answer:
        """The probabilities of 0, 1, 2, ...: `shape` of them, or all but a negligible tail."""
        with self._referral.naming():
            size = self.source.extent() if shape is None else validation.whole("shape", shape, 1)
        return self.pmf(np.arange(size), error=error)


class DurationLaw(MarginalLaw[sources.DurationSource]):
    """The law of a time or of an amount of work. `pdf` leaves atoms out, and `cdf(0)` gives the one at 0."""

    what = "a duration"

    @question
    def cdf(self, x: ArrayLike, *, error: bool = False) -> Answer:
        """P(X <= x). `ccdf` and `pdf` take the same.

        Parameters
        ----------
        x : float or array
            Times, or amounts of work.
        error : bool
            Whether to give the plain values and their errors, however large those are.

        Returns
        -------
        Estimate
            With its error.

        Raises
        ------
        TooLargeError, ConvergenceError
            If the figure cannot be given its digits, as in a tail that is too far.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.waiting_time("data").cdf(10), 4)
        0.9566
        """
        return self._answer(lambda effort: self.source.cdf(as_points("x", x), effort), error)

    @question
    def ccdf(self, x: ArrayLike, *, error: bool = False) -> Answer:
        """P(X > x)"""
        return self._answer(lambda effort: self.source.ccdf(as_points("x", x), effort), error)

    @question
    def pdf(self, x: ArrayLike, *, error: bool = False) -> Answer:
        """The density."""
        if isinstance(model := self._referral.model, Model) and model.slot:
            raise UnsupportedError("in slotted time this law has no density.", "Use the steps of its cdf.")
        return self._answer(lambda effort: self.source.pdf(as_points("x", x), effort), error, True)

    @question
    def lst(self, s: ArrayLike) -> Estimate:
        """E exp(−s X), at real or complex points."""
        return self._transform(as_points("s", s, kind=complex))

    def _quantile(self, levels: Levels, effort: Effort) -> Estimate:
        """A method that only has tails takes every time for unbounded."""
        figure = super()._quantile(levels, effort)
        model, _, asked = self._referral
        if model and np.isinf(figure.low).any() and proven_range(model, asked).low == math.inf:
            raise UnsupportedError("this law may be bounded, and its end cannot be found.", "Ask for a tail above 0.")
        return figure


class JointLaw(ResultLaw[JointSource]):
    what: str

    def __init__(
        self, names: Sequence[str], source: JointSource, owner: Asking | None = None, referral: Referral = NO_REFERRAL
    ) -> None:
        super().__init__(source, owner, referral)
        self.names = names

    @question
    def mean(self) -> EstimateArray:
        """The mean of each queue."""
        return as_array(self._moment(1, self.source.mean))

    @question
    def cov(self) -> EstimateArray:
        """The covariances. Where a product has no mean, the entry is infinite."""
        return as_array(self._moment(2, self.source.cov))

    @question
    def corr(self) -> EstimateArray:
        """The correlations. Those of a queue whose content never varies, or has no variance, are NaN."""
        return as_array(self._moment(2, self.source.corr))

    def __repr__(self) -> str:
        try:
            means = self.mean()
            return f"<joint law of {self.what}: means [{', '.join(map(shown, plain(means), means.error))}]>"
        except PollingError:
            return f"<joint law of {self.what}>"


class JointCountLaw(JointLaw[sources.JointCountSource]):
    """The joint law of the queue lengths."""

    what = "queue lengths"

    @property
    def row_names(self) -> Sequence[str]:
        """What `marginal` takes: the queues, and then their classes."""
        return self._referral.model.row_names if self._referral.model else self.names

    @question
    def marginal(self, queue: int | str) -> CountLaw:
        """The law of one queue's length, or of the number of one class, as in "A.high"."""
        model = self._referral.model
        position = model.row(queue) if isinstance(model, Model) else queue_position(self.names, queue)
        referral = self._referral.of_queue(*model.rows[position] if isinstance(model, Model) else ModelRow(position))
        with referral.naming():
            return CountLaw(self.source.marginal(position), self, referral)

    @question
    def total(self) -> CountLaw:
        """The law of the number of customers in all queues."""
        return CountLaw(self.source.total(), self, self._referral)

    @question
    def pmf(self, n: ArrayLike, *, error: bool = False) -> Answer:
        """P(N = n), for one vector of lengths or an array with one in its last axis."""
        return self._answer(lambda effort: self.source.pmf(as_points("n", n, len(self.names)), effort), error)

    @question
    def pgf(self, z: ArrayLike) -> Estimate:
        """E Π z[i]^N[i], at real or complex points.

        Parameters
        ----------
        z : array
            With the queues in its last axis.

        Returns
        -------
        Estimate
            With its error.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.queue_lengths().pgf([0.5, 0.8]), 4)
        0.6171
        """
        return self._transform(as_points("z", z, len(self.names), complex))

    @question
    def to_array(self, shape: Sequence[int] | None = None, *, error: bool = False) -> Answer:
        """A dense array with one axis per queue. By default each axis leaves out a negligible tail."""
        if shape is not None:
            shape = [validation.whole("shape", size, 1) for size in validation.items("shape", shape, len(self.names))]
            if len(shape) != len(self.names):
                raise ModelError(f"shape needs one entry for each of the {len(self.names)} queues.")
        return self._answer(lambda effort: self.source.box(shape, effort), error)

    @question
    def most_likely(self, count: int = 10) -> list[tuple[tuple[int, ...], RealEstimate]]:
        """The `count` most likely vectors of lengths, with their probabilities."""
        with self._referral.naming():
            lengths, probabilities = self.source.most_likely(validation.whole("count", count, 0))
        return list(zip(map(tuple, lengths.tolist()), probabilities, strict=True))


class JointWorkLaw(JointLaw[sources.JointWorkSource]):
    """The joint law of the work in each queue, the rest of a service that has begun included."""

    what = "workloads"

    @question
    def marginal(self, queue: int | str) -> DurationLaw:
        """The law of the work in one queue."""
        position = queue_position(self.names, queue)
        return DurationLaw(self.source.marginal(position), self, self._referral.of_queue(position))

    @question
    def total(self) -> DurationLaw:
        """The law of the work in all queues."""
        return DurationLaw(self.source.total(), self, self._referral)

    @question
    def lst(self, s: ArrayLike) -> Estimate:
        """E exp(−Σ s[i]·V[i]), at real or complex points.

        Parameters
        ----------
        s : array
            With the queues in its last axis.

        Returns
        -------
        Estimate
            With its error.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.workload().lst([0.7, 0.4]), 4)
        0.6069
        """
        return self._transform(as_points("s", s, len(self.names), complex))
