"""`solve`, apart from the numerics, so that a refusal does not wait for them to load."""

from typing import TYPE_CHECKING

from ctmc_polling.chain.build.region import Region, Truncation
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.truncation.search import Search, refuse_a_crowd
from ctmc_polling.dynamics.server import compose
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import memory_budget, memory_limit, validation

if TYPE_CHECKING:
    from ctmc_polling.chain.solution import Solution


def solve(
    model: Model,
    tol: float = 1e-6,
    truncation: Truncation | None = None,
    max_memory: float | str | None = None,
) -> "Solution":
    """The stationary law of a model, from a truncated Markov chain.

    `tol` limits the total-variation error of the joint law of the queue lengths and the relative error
    of each mean. With `truncation`, it limits only the iteration, and `.error` reports the rest.
    `max_memory` is in bytes, or text such as "2 GB".
    """
    require_customers(model)
    tol = validation.tolerance(tol)
    memory = memory_limit(max_memory)
    by_hand = None if truncation is None else Region.of(model, truncation)
    balance = check_stability(model)
    if by_hand is None:
        refuse_a_crowd(model, balance, memory)
    tables = tabulate(compose(model))
    with memory_budget(memory):
        if by_hand is None:
            solved = Search(tables, tol, memory).run()
        else:
            require_fit(tables, by_hand, memory)
            from ctmc_polling.chain.truncation.solved import Solved

            solved = Solved.of(StateSpace(tables, by_hand), tol)
        from ctmc_polling.chain.solution import Solution

        return Solution(solved, tol if by_hand is None else None)
