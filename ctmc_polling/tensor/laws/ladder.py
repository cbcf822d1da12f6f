"""The train that was solved, and the larger one that later questions have needed."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.chain.laws.ladder import Trial
from ctmc_polling.errors import ConvergenceError, TooLargeError, UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.distributions import Lomax
from ctmc_polling.results.estimate import Figure
from ctmc_polling.results.questions import is_frugal
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search import costs
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import DivergedError, RankContinuation, require, small_products
from ctmc_polling.tensor.search.scales import longest_time, peak_rate

EXTRAPOLATION_SAFETY = 2.0  # on the length over which a tail decays beyond its cap
BLIND_SHORTFALL = 1e3  # taken for a figure that has no digit yet
MOST_GAIN = 1e4  # that the caps aim at in one round
LEAST_AIM = 1e-30
MOST_ROUNDS = 16
# The error of the means, over tol and in all, at which an earlier train may do for a quantile.
ROUGH_FACTOR, ROUGHEST = 30, 5e-5
TIGHTEST_TOL = 1e-10  # rounding may pass the targets of a smaller tol, and is no reason to refuse


class Effort(NamedTuple):
    """A question's rounds may take so many nominal `seconds`, or `factor` times the solve's last.

    From each degree in `degrees` on, only a figure that misses its target by the factor beside it gets finer clocks.
    """

    seconds: float
    factor: float
    degrees: tuple[tuple[int, float], ...] = ()


FOR_COUNTS = Effort(40.0, 6.0)
# Following a time costs many rounds, and at a corner its error falls only in proportion to the degree.
FOR_TIMES = Effort(4.0, 3.0, ((2, 3.0), (5, 8.0), (8, 40.0), (20, math.inf)))
FOR_POWER_TAILS = Effort(1.0, 3.0, ((8, math.inf),))  # each digit of a power tail multiplies the caps
FAST_SHARPENING = 1.55  # of the degree, so that 4 or 5 soon become the 8 that follow a wave
HIGH_RANK = 30  # from which a rank that is only to follow finer clocks grows slowly


class Ladder:
    """A question goes to the first train, so that what that can answer never changes, and then to the largest."""

    def __init__(self, continuation: RankContinuation, first: Comparison, tol: float) -> None:
        self.continuation = continuation
        self.model = continuation.model
        self.first = first
        self.tol = tol
        self._largest = first

    @functools.cached_property
    def longest_time(self) -> float:
        return longest_time(self.model)

    def decay_length(self, comparison: Comparison, queue: int) -> float:
        """The number of customers beyond its cap over which a queue's tail falls by a factor e or more."""
        rate = peak_rate(self.model.queues[queue]) * self.model.largest_batches[queue]
        return EXTRAPOLATION_SAFETY * max(comparison.top.tails[queue].overshoot, rate and rate * self.longest_time)

    @property
    def may_refuse(self) -> bool:
        return self.continuation.caps is None and not is_frugal()

    def figure(self, ask: Callable[[Comparison], Trial], strict: bool = True, effort: Effort = FOR_COUNTS) -> Figure:
        trial = self.asked(ask, self.first)
        if trial.shortfall > 1 and self._largest is not self.first:
            trial = self.asked(ask, self._largest)
        if not self.may_refuse:
            return trial.figure
        shortfalls = [trial.shortfall]
        reason = "a larger one does not improve on that."
        while trial.shortfall > 1 and len(shortfalls) <= MOST_ROUNDS and not self._has_stalled(shortfalls):
            try:
                self._grow(trial.shortfall, effort)
                trial = self.asked(ask, self._largest)
            except (TooLargeError, ConvergenceError) as refusal:
                reason = refusal.reason
                break
            shortfalls.append(trial.shortfall)
        if strict and trial.shortfall > max(controls.LENIENCE, TIGHTEST_TOL / self.tol):
            raise self.refusal(trial.figure, reason, trial.rarity)
        return trial.figure

    @functools.cached_property
    def rough(self) -> Comparison:
        """Following a time costs many rounds, and a quantile needs fewer digits than a mean."""
        return self.first.earliest_within(min(ROUGH_FACTOR * self.tol, ROUGHEST))

    @staticmethod
    def asked(ask: Callable[[Comparison], Trial], comparison: Comparison) -> Trial:
        with small_products():
            trial = ask(comparison)
        if np.isnan(trial.figure).any():
            raise DivergedError("the tensor train has lost all digits of this figure.", refers=True)
        return trial

    def refusal(self, figure: Figure, reason: str, rarity: float = 1.0) -> ConvergenceError:
        so_far = f"leaves errors of up to {np.nanmax(figure.error):.2g}" if np.ndim(figure) else f"gives {figure!r}"
        return ConvergenceError(
            f"the tensor train {so_far}, and {reason}",
            "With error=True a law gives what is known, with its error.",
            refers=True,
            rarity=rarity,
        )

    def require_moment(self, order: int) -> None:
        if not scope.train_has_moment(self.model, order):
            raise UnsupportedError(
                f"a moment of order {order} needs every Lomax shape to be above {order + 2} in the tensor train.",
                refers=True,
            )

    def release(self) -> bool:
        had_larger = self._largest is not self.first
        self._largest = self.first
        return self.first.release() or had_larger

    @staticmethod
    def _has_stalled(shortfalls: list[float]) -> bool:
        earlier = min(shortfalls[: 1 - controls.PATIENCE], default=math.inf)
        return earlier < math.inf and earlier < controls.LEAST_PROGRESS * min(shortfalls)

    def _grow(self, shortfall: float, effort: Effort) -> None:
        shortfall = shortfall if shortfall < math.inf else BLIND_SHORTFALL
        largest = self._largest
        effort = FOR_POWER_TAILS if any(isinstance(law, Lomax) for law in self.model.laws()) else effort
        is_for_clocks = bool(effort.degrees and largest.top.degree)
        # A far tail waits mostly for its caps, so the rank that it needs is guessed from the root.
        rank, cost = self.continuation.cost_after(
            largest.top, 1 if is_for_clocks else max(costs.rounds_to_gain(math.sqrt(shortfall)), 1)
        )
        first = self.first.top
        seconds = max(effort.seconds, effort.factor * self.continuation.cost(first, first.train.rank).seconds)
        if any(largest.top.degree >= degree and shortfall <= least for degree, least in effort.degrees):
            raise ConvergenceError("finer clocks would gain little.")
        require(cost, f"the train of rank {rank} that it needs at the least", seconds)
        aim = min(largest.size, largest.cut_error / controls.CUT_SHARE or 1.0) / min(3 * shortfall, MOST_GAIN)
        sharpening = FAST_SHARPENING if is_for_clocks else controls.DEGREE_GROWTH
        rank = largest.top.train.rank
        rank = rank + rank // 8 if is_for_clocks and rank >= HIGH_RANK else costs.next_rank(rank)
        self._largest = self.continuation.step(largest, max(aim, LEAST_AIM), rank, sharpening, seconds)
