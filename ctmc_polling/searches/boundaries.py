"""The last point on a line that meets the limits, where a simulation blurs them.

Bisection would take noise for a sign. So each next point comes from a straight fit to all those before it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.searches.objective import Evaluation

MOST_TRIES = 12  # at one tolerance; most take one to three
# A run costs the inverse square of the room that is left to the critical load. So a step leaves this share of it.
LEAST_ROOM_LEFT = 0.4
BLIND_ROOM_LEFT = 0.8  # a step without a fit may go this far at least, since a shorter one would show no slope
RETREAT = 0.75  # of a step that leaves less room
WIDEST_BREACH = 0.999  # a figure that is 2,000 times off its limit tells no more than that


class FallingLine(NamedTuple):
    """Places from 0 to 1, along which the cost falls. `known` has those that were tried, at any tolerance."""

    known: dict[float, Evaluation]
    cost: Callable[[float], float]
    room: Callable[[float], float]  # 1 minus the utilisation

    def last_within(
        self, tol: float, run: Callable[[float], Evaluation], counts: Callable[[Evaluation], bool]
    ) -> Evaluation | None:
        """Of the trials that count, one whose slack is within its own error, or that leaves less than `tol` to gain."""
        for tries in range(MOST_TRIES + 1):
            last = max((at for at, trial in self.known.items() if trial.is_feasible and counts(trial)), default=None)
            best = None if last is None else self.known[last]
            if best and -best.breach.high <= _window(best.breach.error, tol):
                break
            place = self._next(tol)
            if last is not None and place < 1 and self.cost(last) - self.cost(place) <= tol / 2 * abs(self.cost(last)):
                break
            if tries == MOST_TRIES or (place in self.known and counts(self.known[place])):
                break
            self.known[place] = run(place)
        return best

    def _next(self, tol: float) -> float:
        inside = max((at for at, trial in self.known.items() if trial.is_feasible), default=0.0)
        beyond = [at for at, trial in self.known.items() if at > inside and not trial.may_be_feasible]
        outside = min(beyond, default=math.inf)
        place, room_left = self._fitted(tol), LEAST_ROOM_LEFT
        if place is None and inside in self.known:  # then the figure is taken to grow as the inverse of the room
            share = math.exp(2 * _height(self.known[inside].breach.value))
            room_left = min(max(share, LEAST_ROOM_LEFT), BLIND_ROOM_LEFT)
        if place is None or place >= outside:
            place = (inside + outside) / 2
        place = min(max(place, 0.0), 1.0)
        while place - inside > 1e-9 and self.room(place) < room_left * self.room(inside):
            place = inside + RETREAT * (place - inside)
        return place

    def _fitted(self, tol: float) -> float | None:
        """Where a run to `tol` is likely to end in the middle of its window. None if no rise is seen."""
        solved = {at: trial for at, trial in self.known.items() if trial.is_solved}
        if len(solved) < 2:
            return None
        *_, latest = solved.values()  # errors differ along the line, and this one was aimed at the same place
        error = latest.breach.error * tol / max(latest.reached, tol)
        aim = _height(-error - _window(error, tol) / 2)
        low, middle, high = np.array(
            [
                [_height(end) for end in (each.low, each.value, each.high)]
                for each in (t.breach for t in solved.values())
            ]
        ).T
        # A figure with a pole leaves a straight line by the square of its distance from the aim.
        weights = 1 / (((high - low) / 4) ** 2 + (middle - aim) ** 4 + (tol / 100) ** 2)
        places = np.array(list(solved))
        centre, level = np.average(places, weights=weights), np.average(middle, weights=weights)
        rise = weights @ ((places - centre) * (middle - level))
        return float(centre + (aim - level) * (weights @ (places - centre) ** 2) / rise) if rise > 0 else None


def _window(error: float, tol: float) -> float:
    """The slack that is not worth another run. A breach is half the relative excess."""
    return max(error, tol / 2)


def _height(breach: float) -> float:
    """Half the logarithm of the figure over its limit, in which a loss is straight and a wait nearly so."""
    return math.atanh(min(max(breach, -WIDEST_BREACH), WIDEST_BREACH))
