"""`perturb`, apart from the numerics, so that a refusal does not wait for them to load."""

from typing import TYPE_CHECKING

from ctmc_polling.approximation.region import Truncation
from ctmc_polling.chain.explicit import build_chain
from ctmc_polling.errors import TooLargeError
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import memory_limit, validation
from ctmc_polling.solving import solve

if TYPE_CHECKING:
    from ctmc_polling.perturbation.polling import PollingExpansion

MEMORY_PER_SOLVE = 2.5  # an expansion needs about this many times the memory of a solve


def perturb(
    model: Model, tol: float = 1e-6, truncation: Truncation | None = None, max_memory: float | str | None = None
) -> "PollingExpansion":
    """Expand a model in ε, which multiplies its arrival and service rates and leaves the server's moves alone.

    The arguments are those of `solve`. The truncation is the one that meets `tol` at ε = 1, the model itself.

    Parameters
    ----------
    model : Model
        With phase-type times, and a server that moves by itself.
    tol : float
        As in `solve`.
    truncation : Truncation, optional
        As in `solve`.
    max_memory : float or str, optional
        In bytes, or text such as "2 GB". By default most of what is free.

    Returns
    -------
    expansion
        With `coefficient(m)`, `radius`, `at(eps)`, `mean_length(queue)`, `pgf(z)` and `conditions()`.

    Raises
    ------
    UnsupportedError
        If the model has no such expansion.

    Examples
    --------
    >>> expansion = cp.perturb(cp.load_example("residing"), tol=1e-4)
    >>> round(expansion.mean_length(0).coefficients[0], 3)
    0.667
    """
    require_customers(model)
    tol = validation.tolerance(tol)
    memory = memory_limit(max_memory)
    check_stability(model)
    share = memory / MEMORY_PER_SOLVE
    try:
        if truncation is None:
            truncation = solve(model, tol, None, share, solver="sparse").chain.truncation
        chain = build_chain(model, truncation, share)
    except TooLargeError as error:
        raise TooLargeError(
            f"an expansion leaves the chain 1/{MEMORY_PER_SOLVE:g} of max_memory, and {error.reason}", error.advice
        ) from None
    from ctmc_polling.perturbation.polling import PollingExpansion

    return PollingExpansion(chain, tol, memory)
