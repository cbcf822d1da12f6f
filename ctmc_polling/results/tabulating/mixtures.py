"""The quantile of the time of a random customer of several queues, from the tail of each."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import REFUSALS
from ctmc_polling.model.slots import SLACK as SLOT_SLACK
from ctmc_polling.results.estimate import LEVEL, Estimate, between
from ctmc_polling.results.laws import DurationLaw

ROOT_TOL = 1e-5  # relative; a table shows about three digits, and each further one costs a tail of every queue
RANGE_GROWTH = 2.0  # of the distance from the quantile, from one try to the next
FIRST_STEP = 0.1  # relative, from the quantile of one part towards that of all
MOST_TRIES = 40  # by which the least step has grown to ten million times the quantile


class Ingredient(NamedTuple):
    """Some customers who have one law, their rate and its error, and the same quantile of that law if it is known."""

    law: DurationLaw
    rate: float
    rate_error: float
    quantile: Estimate | None


class _Excess(NamedTuple):
    """The rate of those who take longer than some time, less what it is at the quantile, and its range."""

    value: float
    low: float
    high: float


def mixture_quantile(parts: Sequence[Ingredient], level: float, slot: float | None) -> Estimate:
    """It lies between the quantiles of the parts, of which one or more must be known.

    The errors of the parts' tails are added, which holds however they are correlated.
    """
    from scipy.optimize import brentq

    known = [part.quantile for part in parts if part.quantile is not None]
    if len(parts) == 1:
        return known[0]
    excess = functools.cache(functools.partial(_excess, parts, 1 - level))
    first, last = (pick(map(float, known)) for pick in (min, max))
    least, most = min(each.low for each in known), max(each.high for each in known)
    if len(known) < len(parts):
        size, least, most = last or 1.0, 0.0, math.inf
        first = _end(lambda time: excess(time).value > 0, first, -FIRST_STEP * size, least)
        last = _end(lambda time: excess(time).value <= 0, last, FIRST_STEP * size, most)
        if last == math.inf:
            return between(size, least, most, known[0].kind)
    if excess(first).value <= 0:
        value = first
    elif excess(last).value > 0:
        value = last
    else:
        value = brentq(lambda time: excess(time).value, first, last, xtol=slot / 4 if slot else 1e-300, rtol=ROOT_TOL)
    value = slot * round(value / slot) if slot else value
    # The tail's error over its mean slope between the parts is a first guess of the quantile's.
    fall, here = excess(first).value - excess(last).value, excess(value)
    step = (here.high - here.low) / 2 * (last - first) / fall if fall > 0 else 0.0
    step = slot / 2 if slot else max(step, 2 * ROOT_TOL * (value or last))
    low = _end(lambda time: excess(time).low > 0, value, -step, least)
    high = _end(lambda time: excess(time).high <= 0, value, step, most)
    if slot:
        low, high = slot * math.ceil(low / slot - SLOT_SLACK), slot * np.floor(high / slot + SLOT_SLACK)
    is_simulated = any(each.kind == "confidence" for each in known)
    return between(value, low, high, "confidence" if is_simulated else "estimate")


def _excess(parts: Sequence[Ingredient], tail: float, time: float) -> _Excess:
    found = np.zeros(3)
    for law, rate, rate_error, _ in parts:
        try:
            above = law.ccdf(time)
        except REFUSALS:  # the error is then the whole share of these customers
            above = between(tail, 0.0, 1.0)
        value, low, high = np.subtract([above, *above.interval(LEVEL)], tail)
        found += rate * value, rate * low - rate_error * abs(low), rate * high + rate_error * abs(high)
    return _Excess(*found.tolist())


def _end(is_beyond: Callable[[float], bool], value: float, step: float, farthest: float) -> float:
    """The nearest time tried that surely lies on the side of `step`, or else the `farthest` that it can be."""
    for _ in range(MOST_TRIES):
        if (farthest - (value + step)) * step <= 0:
            break
        if is_beyond(value + step):
            return value + step
        step *= RANGE_GROWTH
    return farthest
