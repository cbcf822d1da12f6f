"""The error model of a stationary chain.

A figure that no formula ties to the error of the mean lengths is also found on a smaller chain, the companion. The
logarithm of the missing mass is about proportional to the caps, which says how much of their difference is left.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.interfaces import Distribution, Quantity, SplitErrors
from ctmc_polling.approximation.masses import LEAST_POSITIVE
from ctmc_polling.approximation.region import Region, capacities
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.chain.build.state_space import StateSpace, row_shares
from ctmc_polling.chain.laws.figures import ChainFigures
from ctmc_polling.chain.laws.length_errors import LengthErrors
from ctmc_polling.chain.laws.missing_tails import Overshoot, overshoots_of
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.errors import ConvergenceError, ModelError, UnsupportedError
from ctmc_polling.model.arrivals import ByPosition, FiniteSource
from ctmc_polling.results.estimate import Kind
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime import progress, require_memory

COMPANION_RATIO = 20.0  # how many times less accurate the companion is meant to be
COMPANION_SAFETY = 3.0  # on the error that this ratio predicts
# The companion may leave a figure alone by chance, so these shares of the lengths' relative errors are added.
MEAN_FLOOR = 0.3
MOMENT_FLOOR = 0.15  # that of a higher moment is overstated by its order too
DURATION_FLOOR = 0.03  # of the error that holds at any time, since two caps can move a distribution in opposite ways
DURATION_LEVERAGE = 20.0  # a time also feels the truncation while it runs
STEP_ROUNDING = 1e-11  # relative, of a distribution that has taken up to some 1e5 steps
NEIGHBOURS = 1.0, 0.8, 1.1  # times a point: a change of the density may vanish by chance at one, but not at all three


class ChainErrors(LengthErrors[ChainFigures]):
    has_corners = False

    def __init__(self, figures: ChainFigures) -> None:
        self.figures = figures
        self._solved = figures.solved
        self._space = figures.space
        self.noise = self._solved.report.error
        self.is_entrywise = self._solved.report.is_entrywise

    @property
    def of_means(self) -> float:
        return self._solved.error_of_means + controls.ROUNDING

    @property
    def mass(self) -> float:
        size, mass, is_proven, _ = self._solved.cut_error
        return min(mass if is_proven and size < 1 else max(mass, size**2 / controls.UNKNOWN_FROM**2), 1.0)

    @property
    def kind(self) -> Kind:
        return "bound" if self._solved.error.certified else "estimate"

    @functools.cached_property
    def mean_errors(self) -> np.ndarray:
        model = self._space.model
        if (share := self._solved.truncation_of_means) < math.inf:
            return share * np.array([self.figures.mean(Quantity("length", (row,))) for row in range(len(model.rows))])
        return np.where((self.figures.longest > 0) @ row_shares(model) > 0, math.inf, 0.0)

    @functools.cached_property
    def overshoots(self) -> list[Overshoot]:
        """A class may go as far as its queue."""
        found = overshoots_of(self._space, self._solved.pi, self.figures.losses)
        return [found[row.queue] for row in self._space.model.rows]

    def leverage(self, quantity: Quantity) -> float:
        if quantity.kind in ("length", "work"):
            return super().leverage(quantity)
        if quantity.is_server_time:
            return DURATION_LEVERAGE * self.figures.server_view(quantity).leverage
        # In light traffic far more customers are lost than the edge holds mass.
        lost_per_mass = min(self._solved.truncation_of_means, 1.0) / self.mass if self.mass else 0.0
        queue = self._space.model.rows[quantity.queues[0]].queue
        return self._arrival_leverage(queue) * max(DURATION_LEVERAGE, 2 * lost_per_mass)

    def rounding(self, quantity: Quantity) -> float:
        return controls.ROUNDING if quantity.kind == "length" else STEP_ROUNDING

    def of_mean(self, quantity: Quantity) -> tuple[float, Kind]:
        if quantity.kind not in ("wait", "sojourn"):
            return super().of_mean(quantity)
        return self.figures.mean(quantity) * self.of_means if self.of_means < math.inf else math.inf, self.kind

    def of_tails(self, quantity: Quantity, x: np.ndarray, values: Distribution, effort: Effort) -> SplitErrors:
        def value_of(figures: ChainFigures) -> np.ndarray:
            sides = values if figures is self.figures else figures.time(quantity).at(x)
            return np.where(values.below < values.above, sides.below, sides.above)

        leverage = self.leverage(quantity)
        smaller = np.minimum(values.below, values.above)
        uniform = leverage * self.mass
        floor = self.mass * values.below + DURATION_FLOOR * uniform * np.minimum(4 * values.below, 1)
        errors = self.sharpened(value_of, smaller, floor, uniform, effort) + self.of_noise(smaller, leverage)
        return SplitErrors(np.minimum(errors + STEP_ROUNDING * smaller + values.error, 1), np.zeros(x.shape))

    def of_density(self, quantity: Quantity, x: np.ndarray, effort: Effort) -> np.ndarray:
        time, leverage = self.figures.time(quantity), self.leverage(quantity)
        around = np.multiply.outer(NEIGHBOURS, x)
        nearby = time.at(around)
        _, above, density, own_error = (part[0] for part in nearby)
        rate = np.maximum(1 / (time.moment(1) or 1.0), density / np.maximum(above, LEAST_POSITIVE))
        uniform = leverage * self.mass * rate
        changes = self.sharpened(
            lambda figures: figures.time(quantity).at(around).density, nearby.density, 0.0, uniform, effort
        )
        errors = np.minimum(changes.max(axis=0) + 2 * self.mass * density + DURATION_FLOOR * uniform, uniform)
        return errors + (self.of_noise(above, leverage) + 10 * own_error) * rate + STEP_ROUNDING * density

    def of_offered(self) -> np.ndarray:
        model = self._space.model
        routed = {queue for row in model.routing for queue, _ in row}
        errors = np.full(len(model.queues), controls.ROUNDING)
        for i, queue in enumerate(model.queues):
            if queue.arrivals is not None or i in routed:
                is_felt = i in routed or isinstance(queue.arrivals, ByPosition | FiniteSource)
                errors[i] += self._arrival_leverage(i) * (self.noise + self.mass * is_felt)
        return errors

    def of_loss(self, queue: int) -> float:
        leverage = self._arrival_leverage(queue)
        if (loss := self.figures.loss(queue)) is not None:
            return float(leverage * self.mass + self.of_noise(loss, leverage))
        model = self._space.model
        least_lossy = np.array(1.0 * capacities(model)[queue] - model.largest_batches[queue])
        reach = self.overshoots[queue].beyond(least_lossy) if self.mass < 1 else 1.0
        return float(leverage * self.mass * reach) + LEAST_POSITIVE

    def of_shares(self, *steps: str) -> np.ndarray:
        errors = self.mass + self.of_noise(self.figures.shares(*steps), 1.0)
        return np.where(self._space.tables.doing(*steps).any(axis=0), errors, 0.0)

    def change(self, value_of: Callable[[ChainFigures], ArrayLike], order: int = 1) -> np.ndarray:
        if not self.figures.losses:
            return np.array(0.0)
        caps, weights, total = self._space.region
        least_caps = np.minimum(self.figures.longest, 2 * self._space.model.largest_batches)
        holds_two = (caps >= least_caps).all() and total >= 2 * weights.max()
        if self._solved.cut_error.size >= controls.UNKNOWN_FROM or not holds_two:
            return np.array(math.inf)
        try:
            smaller, measured_gain = self.figures.keeping(self._companion, "companion")
            difference = np.abs(np.subtract(value_of(self.figures), value_of(smaller)))
        except (ModelError, UnsupportedError, ConvergenceError):  # the smaller chain has no such law
            return np.array(math.inf)
        ratio = self.mass ** (self._shrink - 1) * self._shrink**order if self.mass else math.inf
        return difference * max(measured_gain, COMPANION_SAFETY / max(min(ratio, 1e3) - 1, 0.3))

    def unseen_error(self, order: int) -> float:
        if (share := self._solved.truncation_of_means) == math.inf:
            return math.inf
        lengths = self.figures.lengths(Epoch())
        errors = [MEAN_FLOOR * share]
        for queue in np.flatnonzero(lengths.mean * share).tolist():
            overshoot = self.overshoots[queue]
            reach = MOMENT_FLOOR * overshoot.moment(order - 1) + overshoot.moment(order - 1, only_slow=True)
            moment = lengths.of_sum((queue,)).moment(order) if order > 1 else lengths.mean[queue]
            errors.append(order * self.mean_errors[queue] * reach / moment)
        return max(errors)

    def _arrival_leverage(self, queue: int) -> float:
        rates = self._space.tables.arrival_rates[:, queue]
        return float(rates.max() / (self.figures.offered()[queue] or 1.0))

    @property
    def _shrink(self) -> float:
        """The companion's caps over this chain's."""
        depth = -math.log(min(max(self.mass, 1e-30), 0.5))
        return max(1 - math.log(COMPANION_RATIO) / depth, 0.5)

    def _companion(self) -> tuple[ChainFigures, float]:
        """A smaller chain, and this one's error in the means over their distance from that one's."""
        caps, weights, total = self._space.region
        is_cut = (self.figures.longest > caps) & (caps < capacities(self._space.model))
        smaller_caps = np.where(is_cut, np.maximum(self._shrink * caps, 1).astype(np.int64), caps)
        region = Region(smaller_caps, weights, int(self._shrink * total))
        require_memory(measure(self._space.tables, region).memory, "the error of this figure")
        progress.info("solving a smaller chain, for the error of a figure")
        solved = SolvedChain.of(StateSpace(self._space.tables, region), self.figures.iteration_tol)
        means, others = (accuracy.mean_counts(each.space, each.pi) for each in (self._solved, solved))
        distance = (np.abs(means - others)[means > 0] / means[means > 0]).max(initial=0.0)
        gain = self._solved.truncation_of_means / max(distance, self.noise, controls.ROUNDING)
        without_solver = SolvedChain(solved.space, solved.pi, solved.report, None, self._solved.cut_error)
        return ChainFigures(without_solver, self.figures.side_tol), gain
