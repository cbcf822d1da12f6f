"""The embedded chain, apart from its numerics, so that a refusal does not wait for them to load."""

from typing import TYPE_CHECKING

from ctmc_polling.approximation.region import Region
from ctmc_polling.embedded import controls
from ctmc_polling.embedded.search import costs
from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import require_memory

if TYPE_CHECKING:
    from ctmc_polling.approximation.interfaces import Offer
    from ctmc_polling.embedded.approximation import EmbeddedApproximation
    from ctmc_polling.embedded.search.comparison import Comparison


def solve_embedded(
    model: Model, tol: float, by_hand: Region | None, may_use_chain: bool, offer: "Offer"
) -> "EmbeddedApproximation":
    if by_hand is not None and by_hand.weights.any():
        raise UnsupportedError("a cap on the total ties the queues together, so the embedded chain takes only caps=.")
    try:
        if by_hand is None:
            seconds, memory = costs.predicted_cost(model, tol)
            what = f"at tol = {tol:g} the embedded chain"
            require_memory(memory, what)
            if seconds > 2 * controls.LONGEST_LEVEL:
                raise TooLargeError(f"{what} would take {costs.in_words(seconds)}.")
        from ctmc_polling.embedded.approximation import EmbeddedApproximation
        from ctmc_polling.embedded.search.converging import converged

        def offer_levels(comparison: "Comparison") -> None:
            offer(comparison.size, lambda: EmbeddedApproximation(comparison, tol, comparison.top.caps, may_use_chain))

        caps = None if by_hand is None else by_hand.caps
        return EmbeddedApproximation(converged(model, tol, caps, offer_levels), tol, caps, may_use_chain)
    except TooLargeError as refusal:
        raise TooLargeError(
            refusal.reason, "What would help: a larger tol, a lower load, or fewer queues or phases."
        ) from None
