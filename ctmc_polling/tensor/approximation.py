"""The last trains of a search as an `Approximation`."""

import functools
import io
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from ctmc_polling.approximation.archive import Header, Packed
from ctmc_polling.approximation.interfaces import Patience
from ctmc_polling.approximation.region import Region
from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model.distributions import Lomax
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter
from ctmc_polling.results.tables import FigureTable
from ctmc_polling.tensor import controls, saving, sensitivity
from ctmc_polling.tensor.laws.errors import TrainErrors
from ctmc_polling.tensor.search import costs
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import RankContinuation, require, small_products

GUESSED_GAIN = 1e3  # for a figure that has no digit yet
MOST_GAIN = 1e4  # that the caps aim at in one round
LEAST_AIM = 1e-30
# The error of the means, over tol and in all, at which an earlier train may do for a quantile.
ROUGH_FACTOR, ROUGHEST = 30, 5e-5
LEAST_ROUGH_TAIL = 1e-3  # beyond which an earlier train is not worth a try


class Allowance(NamedTuple):
    """A question's rounds may take so many nominal `seconds`, or `factor` times the solve's last.

    From each degree in `degrees` on, only a figure that misses its target by the factor beside it gets finer clocks.
    """

    seconds: float
    factor: float
    degrees: tuple[tuple[int, float], ...] = ()


FOR_COUNTS = Allowance(40.0, 6.0)
# Following a time costs many rounds, and at a corner its error falls only in proportion to the degree.
FOR_TIMES = Allowance(4.0, 3.0, ((2, 3.0), (5, 8.0), (8, 40.0), (20, math.inf)))
FOR_POWER_TAILS = Allowance(1.0, 3.0, ((8, math.inf),))  # each digit of a power tail multiplies the caps
FAST_SHARPENING = 1.55  # of the degree, so that 4 or 5 soon become the 8 that follow a wave
HIGH_RANK = 30  # from which a rank that is only to follow finer clocks grows slowly


class TrainApproximation:
    """`asked` is the search's tol. `may_use_chain` says whether the user has left the choice of the solver open."""

    patience = Patience(idle=controls.PATIENCE - 1, most=16)
    is_cheap_to_refine = False
    computing = staticmethod(small_products)

    def __init__(
        self, continuation: RankContinuation, comparison: Comparison, asked: float, may_use_chain: bool
    ) -> None:
        self.continuation = continuation
        self.asked = asked
        self.may_use_chain = may_use_chain
        self._comparison = self._first = comparison
        self.model = continuation.model
        self.tol = asked if continuation.caps is None else math.inf
        self.error = comparison.error
        self.report = Report(
            controls.METHOD, sum(each.steps for each in comparison.top.train.found.values()), self.error.iteration
        )
        self.errors = TrainErrors(comparison)
        self.figures = self.errors.figures

    def refined(self, gain: float, is_for_time: bool) -> "TrainApproximation":
        """One more round."""
        gain = gain if gain < math.inf else GUESSED_GAIN
        comparison, top, first = self._comparison, self._comparison.top, self._first.top
        allowance = FOR_TIMES if is_for_time else FOR_COUNTS
        allowance = FOR_POWER_TAILS if any(isinstance(law, Lomax) for law in self.model.laws()) else allowance
        if any(top.degree >= degree and gain <= least for degree, least in allowance.degrees):
            raise ConvergenceError("a finer approximation of the times that are not phase-type would gain little.")
        is_for_clocks = bool(allowance.degrees and top.degree)
        # A far tail waits mostly for its caps, so the rank that it needs is guessed from the root.
        rounds = 1 if is_for_clocks else max(costs.rounds_to_gain(math.sqrt(gain)), 1)
        needed, cost = self.continuation.cost_after(top, rounds)
        seconds = max(allowance.seconds, allowance.factor * self.continuation.cost(first, first.train.rank).seconds)
        aim = min(comparison.size, comparison.cut_error / controls.CUT_SHARE or 1.0) / min(3 * gain, MOST_GAIN)
        sharpening = FAST_SHARPENING if is_for_clocks else controls.DEGREE_GROWTH
        rank = top.train.rank
        rank = rank + rank // 8 if is_for_clocks and rank >= HIGH_RANK else costs.next_rank(rank)
        try:
            require(cost, f"the train of rank {needed} that it needs at the least", seconds)
            return self._with(self.continuation.step(comparison, max(aim, LEAST_AIM), rank, sharpening, seconds))
        except TooLargeError as refusal:  # mostly of time, which more memory does not mend
            raise ConvergenceError(refusal.reason) from None

    def coarser(self, rarity: float) -> "TrainApproximation | None":
        return self._rough if rarity >= LEAST_ROUGH_TAIL else None

    def release(self) -> bool:
        return self._comparison.release()

    def described(self) -> tuple[dict[str, object], str]:
        top = self._comparison.top
        truncation = {"caps": top.caps.tolist(), "total": None, "weights": None}
        facts: dict[str, object] = {
            "states": None,
            "method": controls.METHOD,
            "truncation": truncation,
            "rank": top.train.rank,
        }
        return facts, f"a tensor train of rank {top.train.rank}, with {Region.box(top.caps)}"

    def sensitivity(self, parameters: list[Parameter]) -> FigureTable:
        return sensitivity.by_differences(self._comparison, self.asked, self.continuation.caps, parameters)

    def sensitivity_seconds(self, parameters: list[Parameter]) -> float:
        solves = len(sensitivity.STENCILS[0]) * len(parameters)
        return solves * costs.predicted_cost(self.model, check_stability(self.model), self.asked).seconds

    def explicit(self) -> None:
        return None

    def packed(self) -> Packed:
        return saving.packed(self.continuation, self._comparison, self.asked, self.may_use_chain)

    def __reduce__(self) -> tuple[object, ...]:
        _, header, arrays, _ = self.packed()
        np.savez(stream := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        return _unpickled, (stream, header, self.model)

    @functools.cached_property
    def _rough(self) -> "TrainApproximation | None":
        """Following a time costs many rounds, and a quantile needs fewer digits than a mean."""
        earlier = self._comparison.earliest_within(min(ROUGH_FACTOR * self.asked, ROUGHEST))
        return None if earlier is self._comparison else self._with(earlier)

    def _with(self, comparison: Comparison) -> "TrainApproximation":
        other = TrainApproximation(self.continuation, comparison, self.asked, self.may_use_chain)
        other._first = self._first
        return other


def _unpickled(stream: io.BytesIO, header: Header, model: Model) -> TrainApproximation:
    stream.seek(0)
    with NpzFile(stream) as archive:
        return TrainApproximation(*saving.unpacked(archive, header, model))
