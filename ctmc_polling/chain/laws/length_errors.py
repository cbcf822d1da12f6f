"""The errors of the laws of the lengths in a truncated chain, stationary or at one time."""

import abc
import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.interfaces import Quantity
from ctmc_polling.approximation.masses import LEAST_POSITIVE
from ctmc_polling.chain import controls
from ctmc_polling.chain.laws.figures import LengthFigures
from ctmc_polling.chain.laws.missing_tails import Overshoot
from ctmc_polling.errors import TooLargeError
from ctmc_polling.results.estimate import Kind
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Effort

MOST_SHARPENED = 20_000  # points of a joint law, each of which is looked up with its neighbours
SETTLED_SHARE = 0.2  # of a probability; one that the smaller chain moves by more may be wrong by any factor
SHARP_ENOUGH = 1e-9  # the relative error of a bounded figure that is not worth a smaller chain
TRANSFORM_FLOOR = 0.05  # of the error that holds at any point, since the smaller chain may leave one alone by chance
ENTRYWISE_SAFETY = 100.0  # on the mean relative error of an elimination, for its worst entry

Raw = TypeVar("Raw", bound=LengthFigures)


class LengthErrors(abc.ABC, Generic[Raw]):
    """The truncation misses the total variation `mass`.

    `noise` is the error of the linear solve in the norm √(Σ δ²/π), so it moves the mean of f by noise·√(Var f).
    Over time, the errors of moments and tails follow from these two. Others need the `change` on a smaller chain.
    """

    figures: Raw
    noise = 0.0
    is_entrywise = False  # whether the noise is a relative error of each probability, as after elimination

    @property
    @abc.abstractmethod
    def mass(self) -> float: ...

    @property
    @abc.abstractmethod
    def kind(self) -> Kind:
        """Of the errors of the mean lengths."""

    @property
    @abc.abstractmethod
    def mean_errors(self) -> np.ndarray:
        """Those that the truncation leaves in the mean length of each row."""

    @property
    @abc.abstractmethod
    def overshoots(self) -> list[Overshoot]:
        """Of each row."""

    def change(self, value_of: Callable[[Raw], ArrayLike], order: int = 1) -> np.ndarray:
        """The truncation error of a figure, from that figure on a smaller chain; infinite if there is none."""
        return np.array(math.inf)

    def unseen_error(self, order: int) -> float:
        """The relative error of a moment that `change` could miss."""
        return math.inf

    def leverage(self, quantity: Quantity) -> float:
        """How many times an error in the stationary vector may count in the law of this quantity."""
        return self.figures.lengths(quantity.epoch).leverage

    def rounding(self, quantity: Quantity) -> float:
        """The relative error of the arithmetic in that law."""
        return controls.ROUNDING

    def resolution(self, quantity: Quantity) -> float:
        return 2 * self.leverage(quantity) * (self.mass + self.noise) + self.rounding(quantity)

    def of_mean(self, quantity: Quantity) -> tuple[float, Kind]:
        mean = self.figures.mean(quantity)
        if _is_direct(quantity):
            return self._of_truncated_mean(quantity) + (self.noise + controls.ROUNDING) * mean, self.kind
        return float(self._by_change(lambda figures: figures.mean(quantity), 1, mean)), "estimate"

    def of_moment(self, quantity: Quantity, order: int) -> float:
        law = self.figures.law(quantity)
        if _is_direct(quantity):
            return self._direct(quantity, order, law.moment(2 * order)) + controls.ROUNDING * law.moment(order)
        return float(self._by_change(lambda figures: figures.law(quantity).moment(order), order, law.moment(order)))

    def of_variance(self, quantity: Quantity) -> float:
        law = self.figures.law(quantity)
        of_centre = (controls.ROUNDING * law.moment(1)) ** 2  # which a constant count shows
        if _is_direct(quantity):
            fourth = self.figures.count(quantity).central_moment(4)
            return self._direct(quantity, 2, fourth) + controls.ROUNDING * law.variance() + of_centre
        return float(self._by_change(lambda figures: figures.law(quantity).variance(), 2, law.moment(2))) + of_centre

    def of_covariances(self, quantity: Quantity) -> np.ndarray:
        each = [quantity._replace(queues=(queue,)) for queue in quantity.queues]
        means = np.array(list(map(self.figures.mean, each)))
        if not (_is_direct(quantity) and self.mass < controls.UNKNOWN_FROM):
            roots = np.sqrt(self.figures.joint(quantity).cov.diagonal() + means**2)
            return self._by_change(lambda figures: figures.joint(quantity).cov, 2, np.outer(roots, roots))
        reach = np.array([self.overshoots[queue].moment(1) for queue in quantity.queues])
        fourth = np.array([self.figures.count(own).central_moment(4) for own in each]) ** 0.25
        moved = np.outer(self.mean_errors[list(quantity.queues)], reach)
        noise = np.minimum(np.outer(fourth, fourth), np.outer(means, reach) + np.outer(reach, means))
        return moved + moved.T + (self.noise + controls.ROUNDING) * noise

    def of_transform(self, quantity: Quantity, points: np.ndarray, values: np.ndarray, effort: Effort) -> np.ndarray:
        return self._of_transform(lambda figures: figures.law(quantity).transform, quantity, points, values, effort)

    def of_joint_transform(
        self, quantity: Quantity, points: np.ndarray, values: np.ndarray, effort: Effort
    ) -> np.ndarray:
        return self._of_transform(lambda figures: figures.joint(quantity).transform, quantity, points, values, effort)

    def of_pmf(self, quantity: Quantity, n: np.ndarray, effort: Effort) -> np.ndarray:
        law, leverage = self.figures.count(quantity), self.leverage(quantity)
        around = np.add.outer([0, -1, 1], n)
        nearby = law.pmf(around)
        beyond = self._overshoot(quantity).beyond(n - 1)
        is_on_edge = (nearby[2] == 0) & (n < law.limit)
        sharp = self._of_nearby(lambda figures: figures.count(quantity).pmf(around), nearby, is_on_edge, effort)
        return np.minimum(sharp, leverage * self.mass * beyond) + self.of_noise(nearby[0], leverage) * beyond

    def of_count_tails(self, quantity: Quantity, n: np.ndarray, effort: Effort) -> np.ndarray:
        law, leverage = self.figures.count(quantity), self.leverage(quantity)
        at_most = law.cdf(n)
        smaller = np.minimum(at_most, law.ccdf(n))
        beyond = self._overshoot(quantity).beyond(n)
        errors = leverage * self.mass * (beyond if self.mass < 1 else 1.0)
        if not _is_direct(quantity):
            floor = self.mass * at_most
            errors = self.sharpened(lambda figures: figures.count(quantity).ccdf(n), smaller, floor, errors, effort)
        return errors + self.of_noise(smaller, leverage) * beyond

    def of_joint_pmf(self, epoch: Epoch, n: np.ndarray, values: np.ndarray, effort: Effort) -> np.ndarray:
        law = self.figures.lengths(epoch)
        size = n.shape[-1]
        beyond = np.min([part.beyond(n[..., i] - 1) for i, part in enumerate(self.overshoots[:size])], axis=0)
        errors = law.leverage * self.mass * beyond
        if values.size <= MOST_SHARPENED:
            steps = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
            around = n + steps.reshape(len(steps), *[1] * values.ndim, -1)
            nearby = law.pmf(around)
            is_on_edge = ((np.moveaxis(nearby[1 : 1 + size], 0, -1) == 0) & (n < law.limits)).any(axis=-1)
            sharp = self._of_nearby(lambda figures: figures.lengths(epoch).pmf(around), nearby, is_on_edge, effort)
            errors = np.minimum(sharp, errors)
        return errors + self.of_noise(values, law.leverage) * beyond

    def of_box(self, epoch: Epoch, values: np.ndarray) -> np.ndarray:
        leverage = self.figures.lengths(epoch).leverage
        return leverage * self.mass + self.of_noise(values.max(), leverage)

    def of_noise(self, probabilities: ArrayLike, leverage: float) -> np.ndarray:
        """What the linear solve and rounding leave in the probability of an event, or of its complement."""
        if self.is_entrywise:
            return (ENTRYWISE_SAFETY * self.noise + controls.ROUNDING) * np.abs(probabilities)
        rest = np.abs(probabilities) + leverage * self.mass
        return self.noise * np.sqrt(leverage * np.minimum(rest, 1)) + controls.ROUNDING * np.abs(probabilities)

    def sharpened(
        self,
        value_of: Callable[[Raw], ArrayLike],
        size: ArrayLike,
        floor: ArrayLike,
        uniform: ArrayLike,
        effort: Effort,
    ) -> np.ndarray:
        """The truncation error of a bounded figure, which is at most `uniform`.

        The smaller chain tells it more sharply, but only where it moves the figure by little beside its `size`.
        """
        is_needless = effort == Effort.FRUGAL or np.all(np.less_equal(uniform, SHARP_ENOUGH * np.minimum(size, 1)))
        try:
            change = np.inf if is_needless else self.change(value_of, 2)
        except TooLargeError:
            change = np.inf
        is_settled = change < SETTLED_SHARE * np.asarray(size)
        return np.where(is_settled, np.minimum(change + np.asarray(floor), uniform), uniform)

    def _by_change(self, value_of: Callable[[Raw], ArrayLike], order: int, size: ArrayLike) -> np.ndarray:
        """Of a moment whose terms are of this `size`. The noise grows as √(E X²ᵏ)/E Xᵏ does in an exponential law."""
        with np.errstate(invalid="ignore"):
            unseen = np.nan_to_num(self.unseen_error(order) * np.asarray(size), nan=np.inf, posinf=np.inf)
        noise = self.noise * 2.0 ** (order - 1) + order * controls.ROUNDING
        return self.change(value_of, order) + unseen + noise * np.asarray(size)

    def _direct(self, quantity: Quantity, order: int, square: float) -> float:
        """One more customer at length n adds order·nᵒʳᵈᵉʳ⁻¹ to a moment. `square` is the mean of its squared terms."""
        law = self.figures.count(quantity)
        of_mean = self._of_truncated_mean(quantity)
        if order > 1 and self.mass >= controls.UNKNOWN_FROM:
            return law.limit**order
        truncation = order * of_mean * self._overshoot(quantity).moment(order - 1) if of_mean else 0.0
        return truncation + self.noise * min(math.sqrt(square), order * law.counts[-1] ** (order - 1) * law.moment(1))

    def _of_truncated_mean(self, quantity: Quantity) -> float:
        return float(self.mean_errors[list(quantity.queues)].sum())

    def _overshoot(self, quantity: Quantity) -> Overshoot:
        found = Overshoot.of_sum([self.overshoots[queue] for queue in quantity.queues])
        largest = len(self.figures.count(quantity._replace(epoch=Epoch())).masses) - 1.0
        return found._replace(cap=min(found.cap, largest))

    def _of_nearby(
        self, value_of: Callable[[Raw], ArrayLike], nearby: np.ndarray, is_on_edge: np.ndarray, effort: Effort
    ) -> np.ndarray:
        """Of the probabilities `nearby[0]`, from the largest relative change there or at their neighbours.

        At one point it may vanish by chance. On the edge it shows nothing, since both chains may lose the same arrival.
        """
        changes = self.sharpened(value_of, np.inf, 0.0, np.inf, effort)
        shares = np.divide(changes, nearby, out=np.zeros(nearby.shape), where=nearby > LEAST_POSITIVE).max(axis=0)
        is_settled = (nearby[0] > LEAST_POSITIVE) & (shares < SETTLED_SHARE) & ~is_on_edge
        return np.where(is_settled, nearby[0] * (np.minimum(shares, 1) + 2 * self.mass), np.inf)

    def _of_transform(
        self,
        transform_on: Callable[[Raw], Callable[[np.ndarray], np.ndarray]],
        quantity: Quantity,
        points: np.ndarray,
        values: np.ndarray,
        effort: Effort,
    ) -> np.ndarray:
        def value_of(figures: Raw) -> np.ndarray:
            return values if figures is self.figures else transform_on(figures)(points)

        leverage = self.leverage(quantity)
        is_outside = quantity.kind == "length" and (np.abs(points) > 1).any()
        largest = np.abs(transform_on(self.figures)(np.abs(points))) if is_outside else 1.0  # that its terms reach
        largest = np.maximum(largest, np.abs(values))
        uniform = 2 * np.minimum(leverage * self.mass, 1) * largest
        floor = np.minimum(1, 4 * np.abs(1 - values)) * (self.mass * np.abs(values) + TRANSFORM_FLOOR * uniform)
        errors = self.sharpened(value_of, np.inf, floor, uniform, effort)
        return errors + (self.noise * np.sqrt(leverage) + self.rounding(quantity)) * largest


def _is_direct(quantity: Quantity) -> bool:
    return (quantity.kind, quantity.epoch.at) == ("length", "time")
