"""The error model: each figure's own changes at the last levels, and floors from the error of the means."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.interfaces import Distribution, Quantity, SplitErrors
from ctmc_polling.approximation.masses import LEAST_POSITIVE, CountMasses
from ctmc_polling.approximation.tails import EXTRAPOLATION_SAFETY
from ctmc_polling.calculus.times import time_of
from ctmc_polling.embedded import controls
from ctmc_polling.embedded.cells.laws import UncappedCount
from ctmc_polling.embedded.joint.systems import NEGLIGIBLE
from ctmc_polling.embedded.laws.figures import EmbeddedFigures, EmbeddedTime
from ctmc_polling.embedded.laws.lengths import grid_of
from ctmc_polling.embedded.passages.births import PARTED_SHARE
from ctmc_polling.embedded.passages.inverting import Inversion
from ctmc_polling.embedded.search.comparison import Comparison
from ctmc_polling.embedded.search.paces import longest_time, peak_rate
from ctmc_polling.embedded.search.profiles import UNFELT_SHARE
from ctmc_polling.embedded.search.reaches import LEAST_UNFELT
from ctmc_polling.embedded.times.densities import FEW_ATOMS
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.arrivals import ByPosition, FiniteSource
from ctmc_polling.results.estimate import Kind
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Effort

MOST_NEIGHBOUR_RATIO = 4.0  # by which a figure may inherit more than its smaller neighbour's error
# Two levels may leave out the same small terms. That is this share of the noise, and less beyond this tail.
HIDDEN_SHARE, HIDDEN_TAIL = PARTED_SHARE, 0.01
WHOLE_MARGIN = 2.0  # on that share in slots, where no window averages those terms out
UNSEEN_TRANSFORM = 0.3  # of the accuracy: the same for a time's transform
CORNER_BLUR = 3.0  # times what noise can cause
SCALE_SAFETY = 1.25  # on the scale of a tail that has no cap, which its third moment understates
NEIGHBOURS = np.array([1.0, 0.85, 0.93, 1.07, 1.15])  # times a point


class EmbeddedErrors:
    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._top = comparison.top
        self._model = comparison.top.model
        self.figures = EmbeddedFigures(comparison.top, *comparison.levels[-2:-1])
        self.has_corners = any(time_of(law).corners or law.atoms() for law in self._model.laws())
        self.of_means = comparison.size
        self._floor = controls.FLOOR * comparison.iteration_error + comparison.cut_error  # relative

    def resolution(self, quantity: Quantity) -> float:
        leverage = _leverage(quantity.epoch) if quantity.kind == "length" else controls.DURATION_LEVERAGE
        return min(controls.JOINT_LEVERAGE * leverage * (self.of_means + self._comparison.cut_mass), 2.0)

    def of_mean(self, quantity: Quantity) -> tuple[float, Kind]:
        if quantity.epoch.at != "time":
            return self.of_moment(quantity, 1), "estimate"
        value = abs(self.figures.mean(quantity))
        size = max(value, self._top.least_waits[queue := self._owners(quantity)[0]] * (quantity.kind == "wait"))
        error = size and size * self.of_means
        if not quantity.is_searched or (quantity.kind == "sojourn" and self._model.queues[queue].patience):
            error = max(error, float(self._changes(lambda figures: figures.mean(quantity))[1]))
        return error, "estimate"

    def of_moment(self, quantity: Quantity, order: int) -> float:
        if not scope.embedded_has_moment(self._model, order):
            raise UnsupportedError(
                f"a moment of order {order} needs every Lomax shape to be above {order + 2} in the embedded chain.",
                refers=True,
            )
        return self._of_moment(lambda figures: figures.law(quantity).moment(order), quantity, order)

    def of_variance(self, quantity: Quantity) -> float:
        return self._of_moment(lambda figures: figures.law(quantity).variance(), quantity, 2)

    def of_covariances(self, quantity: Quantity) -> np.ndarray:
        values, errors = self._changes(lambda figures: figures.joint(quantity).cov)
        spreads = np.sqrt(np.outer(values.diagonal(), values.diagonal()))
        shares = np.divide(errors, spreads, out=np.zeros(errors.shape), where=spreads > 0)
        # One entry may stay the same by chance, but not a whole row.
        typical = np.sqrt(np.outer(shares.mean(axis=1), shares.mean(axis=1)))
        return np.maximum(errors, typical * spreads) + self._moment_floor(2) * np.sqrt(np.abs(values) * spreads)

    def of_transform(self, quantity: Quantity, points: np.ndarray, values: np.ndarray, effort: Effort) -> np.ndarray:
        _, errors = self._changes(lambda figures: figures.law(quantity).transform(points), known=values)
        if quantity.kind == "length":
            return errors + self._transform_floor(values, _leverage(quantity.epoch))
        own = self.figures.time(quantity).beyond.transform(points.ravel())[1]
        unseen = UNSEEN_TRANSFORM * self._top.plan.accuracy * np.minimum(4 * np.abs(1 - values), 1)
        return errors + self._transform_floor(values, controls.EPOCH_LEVERAGE) + own.reshape(points.shape) + unseen

    def of_joint_transform(
        self, quantity: Quantity, points: np.ndarray, values: np.ndarray, effort: Effort
    ) -> np.ndarray:
        _, errors = self._changes(lambda figures: figures.joint(quantity).transform(points), known=values)
        return errors + self._transform_floor(values, _leverage(quantity.epoch))

    def of_pmf(self, quantity: Quantity, n: np.ndarray, effort: Effort) -> np.ndarray:
        return self._of_event(lambda law: law.pmf(self._around(n)), quantity, n - 1)

    def of_count_tails(self, quantity: Quantity, n: np.ndarray, effort: Effort) -> np.ndarray:
        around = self._around(n)
        is_low = self.figures.count(quantity).cdf(n) < 0.5
        return self._of_event(lambda law: np.where(is_low, law.cdf(around), law.ccdf(around)), quantity, n)

    def of_joint_pmf(self, epoch: Epoch, n: np.ndarray, values: np.ndarray, effort: Effort) -> np.ndarray:
        _, errors = self._changes(lambda figures: figures.lengths(epoch).pmf(n), known=values)
        tails = [law.ccdf(n[..., queue] - 1) for queue, law in enumerate(self._top.laws)]
        # The caps matter most where the rarest of the lengths is near one.
        rarity = np.maximum(np.min(tails, axis=0), 1e-100) ** 1.5
        share = np.where((n < self._top.caps).all(axis=-1), np.minimum(4 * np.abs(values) / rarity, 1), 1)
        floor = self._floor * np.abs(values) * (1 + np.abs(np.log(np.abs(values) + LEAST_POSITIVE)))
        return errors + floor + _leverage(epoch) * self._comparison.cut_mass * share + np.maximum(-2 * values, 0)

    def of_box(self, epoch: Epoch, values: np.ndarray) -> np.ndarray:
        return self.of_joint_pmf(epoch, grid_of(values.shape), values, Effort.FRUGAL)

    def of_tails(self, quantity: Quantity, x: np.ndarray, values: Distribution, effort: Effort) -> SplitErrors:
        return self._of_distribution(quantity, x, lambda figures: figures.time(quantity))[0]

    def of_density(self, quantity: Quantity, x: np.ndarray, effort: Effort) -> np.ndarray:
        return self._of_distribution(quantity, x, lambda figures: figures.time(quantity).for_densities)[1].total

    def of_offered(self) -> np.ndarray:
        is_steady = np.array(
            [not isinstance(queue.arrivals, ByPosition | FiniteSource) for queue in self._model.queues]
        )
        values, errors = self._changes(lambda figures: figures.offered())
        return np.where(is_steady, controls.ROUNDING, errors / np.maximum(values, 1e-300) + self._floor)

    def of_loss(self, queue: int) -> float:
        own = self._model.queues[queue]
        cut = peak_rate(own) / (self.figures.offered()[queue] or 1.0) * self._comparison.cut_mass
        if (loss := self.figures.loss(queue)) is None:
            room = (own.capacity or 0) - self._top.tails[queue].cap + 1 - self._model.largest_batches[queue]
            return cut * math.exp(-max(room, 0) / self._decay_length(queue)) + LEAST_POSITIVE
        nearby, errors = self._changes(lambda figures: figures.losses(queue))
        return float(_among_neighbours(errors, nearby) + self._floor * loss + cut + 2 * abs(loss - nearby[0]))

    def of_shares(self, *steps: str) -> np.ndarray:
        values, errors = self._changes(lambda figures: figures.shares(*steps))
        return np.minimum(errors + self._floor * values, 1)

    def _owners(self, quantity: Quantity) -> list[int]:
        """Its queues, or that of its class."""
        return [self._model.rows[row].queue for row in quantity.queues]

    def _changes(
        self, value_of: Callable[[EmbeddedFigures], ArrayLike], fastest: float = 0.1, known: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A figure at the last level, unless it is `known` there, and the error that its own changes show."""
        return self._comparison.judged(
            lambda each: known if each is self._top and known is not None else value_of(EmbeddedFigures(each)), fastest
        )

    def _of_moment(self, value_of: Callable[[EmbeddedFigures], float], quantity: Quantity, order: int) -> float:
        value, error = map(float, self._changes(value_of))
        if quantity.kind == "length":
            size = math.sqrt(abs(value * self.figures.count(quantity).moment(order)))
            return error + self._moment_floor(order) * size
        followed = abs(self.figures.time(quantity).beyond.moment(order))
        size = max(abs(value), math.sqrt(abs(value) * followed))
        return error + self._moment_floor(order) * size + controls.ROUNDING * followed

    def _moment_floor(self, order: int) -> float:
        """The least relative error of a moment. One more customer at length n adds order·nᵒʳᵈᵉʳ⁻¹ to it."""
        shares = [self._comparison.cut_error]
        for tail, law, means in zip(self._top.tails, self._top.laws, self._top.means, strict=True):
            if tail.error:
                moment = abs(law.moment(order)) or LEAST_POSITIVE
                shares.append(
                    tail.error * means.waiting * (tail.reach + order * tail.overshoot) ** (order - 1) / moment
                )
        return order * (controls.FLOOR * self._comparison.iteration_error + max(shares))

    def _transform_floor(self, values: np.ndarray, leverage: float) -> np.ndarray:
        floor = (self._floor + 2 * self._comparison.cut_mass) * leverage * np.minimum(4 * np.abs(1 - values), 1)
        return (floor + controls.ROUNDING) * np.maximum(np.abs(values), 0.3)

    def _around(self, n: np.ndarray) -> np.ndarray:
        """Counts and their neighbours. In a heavy tail or one without a cap, errors are slow waves."""
        near = np.add.outer([0, -1, 1], n)
        return (
            near
            if self._longest_time < math.inf and self._top.system.scale == 1
            else np.concatenate([near, np.multiply.outer(NEIGHBOURS[1:], n).round()])
        )

    def _of_event(
        self, nearby_of: Callable[[CountMasses], np.ndarray], quantity: Quantity, n: np.ndarray
    ) -> np.ndarray:
        """Of one that needs more than n customers. Beyond the caps, the mass that is cut off goes on falling."""
        nearby, errors = self._changes(lambda figures: nearby_of(figures.count(quantity)))
        errors = _among_neighbours(errors, nearby) + self._floor * np.abs(nearby[0]) + np.maximum(-2 * nearby[0], 0)
        if isinstance(law := self.figures.count(quantity), UncappedCount):
            # The means' error is also that of the decay, and what is left of rounding and the iteration lies anywhere.
            shares = self._floor * n.clip(0, 1e100) / law.cells.scale + self._top.noise * law.leverage(n)
            errors += shares * np.abs(nearby[0]) + self._cut_short(self._owners(quantity), n)
        beyond = (n - sum(self._top.cells[queue].singles - 1 for queue in self._owners(quantity))).clip(0, 1e300)
        fall = np.exp(-beyond / sum(map(self._decay_length, self._owners(quantity))))
        return errors + _leverage(quantity.epoch) * (self._comparison.cut_mass + self._unseen) * fall

    def _cut_short(self, queues: Sequence[int], n: np.ndarray) -> np.ndarray:
        """The tail that the rarest long times leave at queues without a cap, whose jumps may be cut short."""
        level = self._top
        rates = [self._batch_rate(queue) for queue in queues if not level.cells[queue].is_capped]
        jump = EXTRAPOLATION_SAFETY * sum(rates) * self._longest_time if rates else 0.0
        # Such a jump takes about the scale in cycles, for each of its customers, to be worked off.
        share = max(UNFELT_SHARE * level.plan.accuracy, LEAST_UNFELT * level.system.scale)
        return share * jump * np.exp(-n.clip(min=0) / (jump or 1.0))

    def _batch_rate(self, queue: int) -> float:
        return float(peak_rate(self._model.queues[queue]) * self._model.largest_batches[queue])

    @functools.cached_property
    def _unseen(self) -> float:
        """The share of the time that may go to events, and to values of a time, too rare for this level to follow."""
        busy = min(sum(law[1:].sum() for law in self._top.marginals), 1.0)
        rules = [atoms for law in self._model.laws() if (atoms := law.atoms())]
        return NEGLIGIBLE * self._top.plan.accuracy * busy / self._top.system.scale + sum(
            float(values * chances @ (chances < self._top.plan.accuracy) / (values @ chances))
            for values, chances in rules
            if len(values) <= FEW_ATOMS
        )

    @functools.cached_property
    def _longest_time(self) -> float:
        return longest_time(self._model)

    def _decay_length(self, queue: int) -> float:
        """The number of customers beyond its cap over which a queue's tail falls by a factor e or more."""
        rate = self._batch_rate(queue)
        safety = EXTRAPOLATION_SAFETY if self._top.cells[queue].is_capped else SCALE_SAFETY
        return max(safety * self._top.tails[queue].overshoot, rate and EXTRAPOLATION_SAFETY * rate * self._longest_time)

    def _of_distribution(
        self, quantity: Quantity, x: np.ndarray, law_in: Callable[[EmbeddedFigures], EmbeddedTime]
    ) -> tuple[SplitErrors, SplitErrors]:
        """Of the tails, and of the densities."""
        time = law_in(self.figures)
        times = time.since(x)
        # Each costs as much as a solve, so only two levels are asked, and neighbours stand in for the third.
        latest = np.array(time.inverse.around(times, NEIGHBOURS))
        if isinstance(time.inverse, Inversion):
            older = np.array(time.inverse.around(times, NEIGHBOURS, by_guide=True))
        else:
            older = np.array(law_in(EmbeddedFigures(self._comparison.levels[-2])).inverse.around(times, NEIGHBOURS))
        (tails, densities, *own), (tail_changes, density_changes, *_) = latest, np.abs(latest - older)
        smaller = np.minimum(np.abs(tails), np.abs(1 - tails))
        typical = time.typical or 1.0
        cut = controls.DURATION_LEVERAGE * self._comparison.cut_mass * self._fall(times, typical)
        errors = _among_neighbours(tail_changes, smaller) + cut + np.maximum(-2 * tails[0], 0)
        errors += self._floor * smaller[0] * (1 + np.abs(np.log(smaller[0] + LEAST_POSITIVE)))
        errors += controls.ROUNDING * abs(tails[0])
        if quantity.kind in ("wait", "sojourn", "work"):
            queues = self._owners(quantity)
            cut = cut + (short := self._cut_short(queues, times * self._top.joining(queues[0])))
            errors += short
        slopes = _among_neighbours(density_changes, densities) + cut / typical
        slopes += self._floor * (abs(densities[0]) + abs(tails[0]) / typical) * (2 + times / typical)
        slopes += np.maximum(-2 * densities[0], 0)
        curable, lasting = np.array([errors, slopes]), np.array([part[0] for part in own])
        if isinstance(time.inverse, Inversion):
            noise = time.inverse.passage.limits.noise
            is_followed = (times > 0) & ~np.array(list(map(time.inverse.is_by_little, times.tolist())), bool)
            hidden = HIDDEN_SHARE * noise * (WHOLE_MARGIN if self._model.slot else 1.0)
            curable[0] += hidden * np.sqrt(np.minimum(smaller[0] / HIDDEN_TAIL, 1)) * is_followed
            # A level adds few terms to a series, so it does not cure the blur of a corner, nor the change from that.
            is_corner = self.has_corners & (own[0][0] > CORNER_BLUR * noise)
            total = curable + lasting
            lasting = is_corner * np.minimum(lasting + older[2:, 0], total)
            curable = total - lasting
        of_tails, of_densities = np.stack([curable, lasting], axis=1).reshape(2, 2, *x.shape)
        return SplitErrors(*of_tails), SplitErrors(*of_densities)

    def _fall(self, times: np.ndarray, typical: float) -> np.ndarray:
        """Far beyond the time at which the tail meets the mass that is cut off, that mass has fallen too."""
        # No time of the model takes longer than it takes each queue to fill and overflow, or to be served.
        spans = [tail.reach / (self._top.joining(queue) or math.inf) for queue, tail in enumerate(self._top.tails)]
        return np.minimum(np.exp(1 - times / (4 * max(*spans, typical, self._longest_time))), 1.0)


def _leverage(epoch: Epoch) -> float:
    return 1.0 if epoch.at == "time" else controls.EPOCH_LEVERAGE


def _among_neighbours(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The first axis has a point and its neighbours. A change may vanish by chance at one, but not at all of them."""
    sizes = np.abs(sizes)
    ratios = np.divide(sizes[0], sizes, out=np.zeros(sizes.shape), where=sizes > 0)
    return np.maximum(errors[0], (errors * np.minimum(ratios, MOST_NEIGHBOUR_RATIO)).max(axis=0))
