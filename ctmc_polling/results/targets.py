"""The relative error that each kind of figure from `solve` or `analyze` is held to."""

import math

import numpy as np
from numpy.typing import ArrayLike

SPREAD_FACTOR = 100  # times tol, for variances, covariances and higher moments
HIGHEST_HELD_ORDER = 6  # a higher moment is only improved as far as that can be done
TAIL_ERROR = 1e-3  # of a tail probability, a loss and a quantile of a time
LEAST_TAIL = 1e-15  # a smaller probability gets a range
NO_DIGITS = 0.1  # the relative error from which a figure of a distribution is refused
STEP_ERROR = 1e-4  # of the tail at a count's quantile; a step that close to the level counts as a tie
LEAST_CORRELATION = 0.01  # a smaller covariance is held to this share of the product of the spreads


def of_moment(order: int, tol: float) -> float:
    if order > HIGHEST_HELD_ORDER:
        return max(SPREAD_FACTOR * tol, TAIL_ERROR)
    return tol if order <= 1 else SPREAD_FACTOR * tol


def of_tail(tol: float) -> float:
    return max(TAIL_ERROR, tol)


def shortfall(errors: ArrayLike, allowed: ArrayLike) -> float:
    """By what factor the worst error passes what it is allowed. A NaN error passes everything.

    A figure that does not exist is allowed NaN, and an infinite one infinity. Those have no shortfall, and nor has 0/0.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        return float(np.fmax.reduce(np.divide(np.fmin(errors, math.inf), allowed), axis=None, initial=0.0))


def tail_shortfall(values: ArrayLike, errors: ArrayLike, tol: float) -> float:
    """Infinite for a probability without a digit, unless it is known to be too small to need one."""
    values, errors = np.broadcast_arrays(values, np.fmin(errors, math.inf))
    is_held = values + errors >= LEAST_TAIL
    return shortfall(errors[is_held] / of_tail(tol), np.where(errors > values, 0.0, values)[is_held])
