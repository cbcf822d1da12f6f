"""The tensor solver, apart from its numerics, so that a refusal does not wait for them to load."""

from typing import TYPE_CHECKING

from ctmc_polling.approximation.region import Region
from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import require_memory
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search import costs

if TYPE_CHECKING:
    from ctmc_polling.approximation.interfaces import Offer
    from ctmc_polling.tensor.approximation import TrainApproximation
    from ctmc_polling.tensor.search.comparison import Comparison


def solve_train(
    model: Model, tol: float, by_hand: Region | None, may_use_chain: bool, offer: "Offer"
) -> "TrainApproximation":
    if by_hand is not None and by_hand.weights.any():
        raise UnsupportedError("a cap on the total ties the queues together, so the tensor train takes only caps=.")
    try:
        if by_hand is None:
            cost = costs.predicted_cost(model, check_stability(model), tol)
            what = f"at tol = {tol:g} the tensor train"
            require_memory(cost.peak, what)
            if cost.seconds > controls.LONGEST_ROUND:
                raise TooLargeError(f"{what} would take {costs.in_words(cost.seconds)} at the least.")
        from ctmc_polling.tensor.approximation import TrainApproximation
        from ctmc_polling.tensor.search.continuation import RankContinuation
        from ctmc_polling.tensor.search.converging import converged

        def offer_train(continuation: RankContinuation, comparison: "Comparison", error: float) -> None:
            def as_it_stands() -> TrainApproximation:
                fixed = RankContinuation(model, comparison.top.caps, continuation.heaviness)
                return TrainApproximation(fixed, comparison, tol, may_use_chain)

            offer(error, as_it_stands)

        caps = None if by_hand is None else by_hand.caps
        return TrainApproximation(*converged(model, tol, caps, offer_train), tol, may_use_chain)
    except TooLargeError as refusal:
        raise TooLargeError(
            refusal.reason, "What would help: a larger tol, a lower load, or fewer queues or phases."
        ) from None
