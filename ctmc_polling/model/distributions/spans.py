"""The span of a lattice: the longest time of which some given times are all whole multiples."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

ROUNDING = 1e-12  # of the longest time; 0.3 is a multiple of 0.1, and a sum of a thousand times is still exact


class TimedEdge(NamedTuple):
    """An edge of a graph, which takes one of these `times`."""

    source: Hashable
    target: Hashable
    times: np.ndarray


def span_of(times: np.ndarray, finest: float, longest: float) -> float | None:
    """None if there is no span above `finest`. The times are sums and differences of some up to `longest`."""
    slack = ROUNDING * longest
    times = np.abs(times[np.abs(times) > slack])
    if not len(times):
        return None
    shortest, parts = float(times.min()), 1
    while (span := shortest / parts) > finest + slack:
        misses = np.abs(times - span * np.round(times / span)) > slack
        if not misses.any():
            return span
        missed = float(times[misses].min())
        ratio = Fraction(missed / span).limit_denominator(math.ceil(span / finest))
        if ratio.denominator == 1 or abs(missed - span * ratio) > slack:
            return None
        parts *= ratio.denominator
    return None


def loops_of(steps: Iterable[TimedEdge], start: Hashable) -> tuple[dict[Hashable, float], np.ndarray]:
    """The time of one way from `start` to each node, and by how much each step differs from those ways.

    Any two ways to a node differ by whole multiples of these differences, and any closed way is such a sum.
    """
    onward = defaultdict(list)
    for step in steps:
        onward[step.source].append(step)
    reached, pending, differences = {start: 0.0}, [start], [np.zeros(0)]
    while pending:
        for source, target, times in onward[pending.pop()]:
            if target not in reached:
                reached[target] = reached[source] + times[0]
                pending.append(target)
            differences.append(reached[source] + times - reached[target])
    return reached, np.concatenate(differences)
