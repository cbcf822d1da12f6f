"""The small chains inside a model: the phases of laws and of arrivals, and random routes.

They are solved by Grassmann-Taksar-Heyman elimination, which never subtracts. So every entry of a result
has a small relative error, however rare a phase is and however weakly the phases are coupled.
"""

from collections.abc import Callable
from decimal import ROUND_HALF_EVEN, Context, Decimal, DivisionByZero, InvalidOperation, localcontext

import networkx as nx
import numpy as np


def closed_classes(rates: np.ndarray) -> list[list[int]]:
    """The closed communicating classes of a matrix of rates or probabilities."""
    graph = nx.from_numpy_array(rates > 0, create_using=nx.DiGraph)
    return sorted(sorted(members) for members in nx.attracting_components(graph))


def long_run_shares(rates: np.ndarray) -> np.ndarray:
    """The stationary vector of a small chain with one closed class. The diagonal is ignored."""
    closed = closed_classes(rates)[0]
    shares = np.zeros(len(rates))
    shares[closed] = _at_any_exponent(_stationary, rates[np.ix_(closed, closed)])
    return shares


def rewards_until_exit(moves: np.ndarray, exits: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """(−T)⁻¹ rewards, for the sub-generator T with these rates between phases and out of them, and rewards >= 0."""
    return _at_any_exponent(_until_exit, moves, exits, rewards)


def _at_any_exponent(solve: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Solve in doubles or, if a product of rates leaves their range, in decimals, whose exponents have six digits."""
    try:
        with np.errstate(all="raise"):
            return solve(*(array.astype(float) for array in arrays))
    except FloatingPointError:
        as_decimals = np.frompyfunc(Decimal, 1, 1)
        # Every field is given, since a caller may have changed both the current context and the default one.
        with localcontext(
            Context(28, ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, [], [DivisionByZero, InvalidOperation])
        ):
            return solve(*(as_decimals(array) for array in arrays)).astype(float)


def _eliminate(rates: np.ndarray, count: int) -> np.ndarray:
    """Censor the first `count` states in place, and return the rate of leaving each for a later one.

    Right of the diagonal, a row then holds the probabilities of those jumps. The diagonal is never read.
    """
    pivots = np.zeros(count, rates.dtype)
    for k in range(count):
        onward = rates[k, k + 1 :]
        pivots[k] = onward.sum()
        onward /= pivots[k]
        sources = k + 1 + np.flatnonzero(rates[k + 1 :, k])
        rates[sources, k + 1 :] += np.outer(rates[sources, k], onward)
    return pivots


def _stationary(rates: np.ndarray) -> np.ndarray:
    last = len(rates) - 1
    pivots = _eliminate(rates, last)
    shares = np.ones(len(rates), rates.dtype)
    for k in reversed(range(last)):
        shares[k] = (shares[k + 1 :] * rates[k + 1 :, k]).sum() / pivots[k]
    return shares / shares.sum()


def _until_exit(moves: np.ndarray, exits: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    size = len(exits)
    rates = np.column_stack([moves, exits])
    pivots = _eliminate(rates, size)
    totals = rewards.copy()
    for k in range(size):
        totals[k] = (totals[k] + (rates[k, :k] * totals[:k]).sum()) / pivots[k]
    for k in reversed(range(size)):
        totals[k] += (rates[k, k + 1 : size] * totals[k + 1 :]).sum()
    return totals
