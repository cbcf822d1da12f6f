"""The search for the quantile of a time, and for the range that the errors of its distribution leave it.

Both work on the excess, P(X > x) less its value at the quantile, which falls through 0 there.
"""

import math
from collections.abc import Callable

RANGE_GROWTH = 1.5  # of the distance from the quantile, from one try to the next
JUST_ABOVE = 1 + 1e-12  # an inversion keeps its terms for each octave, so half a point should stay in the same one
NEGLIGIBLE = 1e-30  # of the first guess: a quantile below this is not told from 0


def crossing(excess: Callable[[float], float], guess: float, further: Callable[[float], float], rtol: float) -> float:
    """The x > 0 with no excess. `further` gives the next point to try beyond one, or infinity to give up."""
    from scipy.optimize import brentq

    low, high = None, guess
    while excess(high) > 0:
        low, high = high, further(high)
        if high == math.inf:
            return high
    if low is None:
        while excess(low := high / 2 * JUST_ABOVE) <= 0:
            if (high := low) < NEGLIGIBLE * guess:
                return high
    return float(brentq(excess, low, high, xtol=1e-300, rtol=rtol, maxiter=500, disp=False))


def range_end(excess: Callable[[float], tuple[float, float]], quantile: float, step: float, farthest: float) -> float:
    """The nearest point tried, from `step` on, at which the excess has its sign whatever its error.

    `excess` gives both. A negative step seeks the lower end, which is 0 at the least. The upper one may be infinite.
    """
    while 0 < (point := quantile + step) < farthest:
        value, error = excess(point)
        if -math.copysign(1, step) * value >= error:
            return point
        step *= RANGE_GROWTH
    return 0.0 if step < 0 else math.inf
