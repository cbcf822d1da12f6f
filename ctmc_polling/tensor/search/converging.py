"""The search for a train whose last rounds agree to `tol`."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import with_faster_arrivals
from ctmc_polling.runtime import progress
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search import costs, regimes
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import DivergedError, RankContinuation, require
from ctmc_polling.tensor.train.route import TrainRoute

MOST_ROUNDS = 40
CHEAP_RANK = 24  # below this a rank always grows, since small bases can look sufficient and not be
CAP_JUMP = 1.2  # a cap that grows by more moves the figures, so that the rounds before say nothing of progress


class Style(NamedTuple):
    """`ramp` has a share of the arrival rates and a rank for each round that comes before the search itself."""

    segment_factor: int
    heaviness: float
    ramp: tuple[tuple[float, int], ...] = ()


# Rounds at lighter loads show how the queues are correlated, before the weights need to know it.
STYLES = (
    Style(1, controls.HEAVINESS),
    Style(1, 0.5, ((0.5, 8), (0.7, 12), (0.85, 16), (0.95, 20))),
    Style(2, 0.3, ((0.3, 10), (0.55, 14), (0.75, 18), (0.88, 23), (0.96, 28))),
)


# Gets each train that falls short with its error, which is infinite after a divergence.
TrainOffer = Callable[[RankContinuation, Comparison, float], None]


def converged(
    model: Model, tol: float, caps: np.ndarray | None, offer: TrainOffer = lambda *_: None
) -> tuple[RankContinuation, Comparison]:
    """After a divergence it starts again, in the next style."""
    for style in STYLES:
        route = TrainRoute(model, min(style.segment_factor * costs.segments_of(model), len(model.stops)))
        continuation = RankContinuation(model, caps, style.heaviness)
        with contextlib.suppress(DivergedError):
            start = _started(continuation, route, style, tol)
            try:
                return continuation, _continued(continuation, start, tol, offer)
            except DivergedError:
                offer(continuation, start, math.inf)
        progress.info("the train diverged; starting again from a lighter load")
    raise ConvergenceError(f"the tensor train diverged in {len(STYLES)} attempts.")


def _started(continuation: RankContinuation, route: TrainRoute, style: Style, tol: float) -> Comparison:
    lighter = [
        RankContinuation(with_faster_arrivals(continuation.model, share), continuation.caps, style.heaviness)
        for share, _ in style.ramp
    ]
    comparison = (lighter[0] if lighter else continuation).first(route, tol)
    for each, (_, rank) in zip(lighter, style.ramp, strict=True):
        comparison = each.step(comparison, tol, rank, 1)
    return Comparison([comparison.top])


def _continued(continuation: RankContinuation, comparison: Comparison, tol: float, offer: TrainOffer) -> Comparison:
    start = comparison.top  # which has no bases, or belongs to a lighter load
    history: list[float] = []
    by_clocks = 0.0  # the change in the last round that had finer clocks
    is_sharpening = len(continuation.model.queues) <= controls.FEW_QUEUES
    for count in range(MOST_ROUNDS):
        is_stalling = len(history) > 1 and history[-1] > history[-2] / controls.LEAST_PROGRESS
        is_near = count > 1 and comparison.latest < controls.NEAR_THE_END * tol
        if (is_near or is_stalling) and not is_sharpening and comparison.top.degree:
            is_sharpening = True
            history.clear()
        caps_jump = (continuation.next_caps(comparison, tol) > CAP_JUMP * comparison.top.caps + 1).any()
        # The rank grows slowly while the caps still move the figures, and once only the clocks are left to improve.
        is_slow = (caps_jump and comparison.cut_error > comparison.change) or (
            _is_rank_enough(comparison, tol) and not is_stalling
        )
        rank = comparison.top.train.rank
        rank = max(rank + 2 if is_slow else costs.next_rank(rank), controls.FIRST_RANK)
        sharpens = count == 1 or (is_sharpening and count > 0)
        comparison = continuation.step(comparison, tol, rank, controls.DEGREE_GROWTH if sharpens else 1)
        reached = comparison.size if continuation.caps is None else comparison.iteration_error
        by_clocks = comparison.latest if sharpens and comparison.top.degree else by_clocks
        if count > 1:
            so_far = Comparison(
                [iterate for iterate in comparison.kept if iterate is not start], 0.0 if sharpens else by_clocks
            )
            if not so_far.unseen and reached <= tol:
                return so_far
            offer(continuation, so_far, so_far.size)
        if caps_jump:
            history.clear()
        history.append(comparison.latest + comparison.top.noise if reached < math.inf else 1.0)
        if min(history[: -controls.PATIENCE], default=math.inf) < controls.LEAST_PROGRESS * min(history):
            break
        if count > 1 and not _is_rank_enough(comparison, tol) and not is_stalling:
            rank, cost = continuation.cost_after(
                comparison.top, costs.rounds_to_gain(min(comparison.change, 1.0) / tol) - 1
            )
            require(cost, f"at tol = {tol:g}, a train of rank {rank} or more")
    raise _stalled(comparison, history, tol)


def _is_rank_enough(comparison: Comparison, tol: float) -> bool:
    train = comparison.top.train
    if len(comparison.changes) < 2 or train.rank < CHEAP_RANK:
        return False
    last_share = max(train.last_shares, default=0.0) / min(found.gap for found in train.found.values())
    return min(2 * controls.SAFETY * min(comparison.changes), last_share / controls.LAST_SHARE) < tol


def _stalled(comparison: Comparison, history: list[float], tol: float) -> ConvergenceError:
    if regimes.imbalance(comparison.top) == math.inf:
        return ConvergenceError(
            "a discipline may trap a long queue, and the tensor train cannot tell how often, so the "
            "model may have metastable states that it misses."
        )
    if history[-1] > 10 * min(history) or min(history) > 0.01:
        return DivergedError()
    return ConvergenceError(
        f"the tensor train stalled at an error of {min(comparison.size, 1):.1e}, above tol = {tol:g}, with rank "
        f"{comparison.top.train.rank}.",
        "Ask for a larger tol.",
    )
