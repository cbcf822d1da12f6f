"""The tensor solver, apart from its numerics, so that a refusal does not wait for them to load."""

import functools
from typing import TYPE_CHECKING

from ctmc_polling.approximation.region import Region
from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import current_budget, memory_budget, require_memory
from ctmc_polling.runtime.deadline import Incumbent
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search import costs

if TYPE_CHECKING:
    from ctmc_polling.tensor.search.comparison import Comparison
    from ctmc_polling.tensor.solution import TensorSolution


def solve_train(
    model: Model, tol: float, by_hand: Region | None, may_use_chain: bool, best: Incumbent
) -> "TensorSolution":
    """If it `may_use_chain`, a question that the train refuses goes to the sparse chain."""
    if by_hand is not None and by_hand.weights.any():
        raise UnsupportedError("a cap on the total ties the queues together, so the tensor train takes only caps=.")
    try:
        if by_hand is None:
            cost = costs.predicted_cost(model, check_stability(model), tol)
            what = f"at tol = {tol:g} the tensor train"
            require_memory(cost.peak, what)
            if cost.seconds > controls.LONGEST_ROUND:
                raise TooLargeError(f"{what} would take {costs.in_words(cost.seconds)} at the least.")
        from ctmc_polling.tensor.search.continuation import RankContinuation
        from ctmc_polling.tensor.search.converging import converged
        from ctmc_polling.tensor.solution import TensorSolution

        def as_it_stands(continuation: "RankContinuation", comparison: "Comparison") -> TensorSolution:
            with memory_budget(memory):
                return TensorSolution(
                    RankContinuation(model, comparison.top.caps, continuation.heaviness), comparison, tol, may_use_chain
                )

        def offer(continuation: "RankContinuation", comparison: "Comparison | None") -> None:
            if comparison is None:
                best.withdraw("tensor")
            else:
                best.offer("tensor", comparison.size, functools.partial(as_it_stands, continuation, comparison))

        memory = current_budget().limit
        caps = None if by_hand is None else by_hand.caps
        return TensorSolution(*converged(model, tol, caps, offer), tol, may_use_chain)
    except TooLargeError as refusal:
        raise TooLargeError(
            refusal.reason, "What would help: a larger tol, a lower load, or fewer queues or phases."
        ) from None
