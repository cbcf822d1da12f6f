"""Refines a solution until a figure meets its target."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ctmc_polling.approximation.interfaces import CountErrors, CountFigures, Patience, Refinable
from ctmc_polling.errors import ConvergenceError, PollingError, TooLargeError, UnsupportedError
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.sources import Effort

Iterate = TypeVar("Iterate", bound=Refinable, covariant=True)

LEAST_GAIN = 1.5  # by which refinement must bring an error nearer to its target, or rounding rules it
LENIENCE = 10.0  # the factor by which a figure may miss its target, if no refinement helps
TIGHTEST_TOL = 1e-10  # rounding may pass the targets of a smaller tol, and is no reason to refuse
BLIND_SHORTFALL = 1e4  # the most that a moment is taken to need while its error is above its size
HINT = "Pass error=True to a probability or a quantile to get it with its error, however large that is."


class Attempt(NamedTuple):
    """A figure from one iterate. Its error is `shortfall` times its target, which may be infinite."""

    figure: Estimate
    shortfall: float = 0.0
    rarity: float = 1.0  # the least probability that the figure rests on
    may_fall_short: bool = False  # whether it is given however far it misses its target
    is_usable: bool = True  # if not, it is refused even so


@dataclasses.dataclass(frozen=True)
class Fixed:
    """Figures that stand however large their errors are."""

    figures: CountFigures
    errors: CountErrors
    tol = math.inf
    patience = Patience(0, 0)
    computing = staticmethod(contextlib.nullcontext)

    def refined(self, gain: float, is_for_time: bool) -> "Fixed":
        return self

    def release(self) -> bool:
        return False


class Fallback(Generic[Iterate]):
    """Another solver, which runs when it is first needed. The two predictions are in nominal seconds."""

    def __init__(
        self, solve: Callable[[], Iterate], solve_seconds: Callable[[], float], sensitivity_seconds: Callable[[], float]
    ) -> None:
        self._solve = solve
        self.solve_seconds = solve_seconds
        self.sensitivity_seconds = sensitivity_seconds

    @functools.cached_property
    def refiner(self) -> "Refiner[Iterate]":
        return Refiner(self._solve())

    def __reduce__(self) -> tuple[object, ...]:
        return Fallback, (self._solve, self.solve_seconds, self.sensitivity_seconds)


class Refiner(Generic[Iterate]):
    """A question goes to the `first` iterate, so that what that can answer never changes, and then to the finest.

    If it is refused, it goes to each of the `fallbacks`.
    """

    def __init__(self, first: Iterate, fallbacks: Sequence[Fallback[Iterate]] = ()) -> None:
        self.first = self.finest = first
        self.fallbacks = fallbacks
        self.tol = first.tol
        self.can_refine = first.tol < math.inf

    def figure(self, ask: Callable[[Iterate], Attempt], effort: Effort, is_for_time: bool = False) -> Estimate:
        try:
            return self._own_figure(ask, effort, is_for_time)
        except (ConvergenceError, TooLargeError, UnsupportedError):
            for fallback in self.fallbacks if effort != Effort.FRUGAL else ():
                with contextlib.suppress(ConvergenceError, TooLargeError):
                    return fallback.refiner.figure(ask, effort, is_for_time)
            raise

    def release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""
        had_finer = self.finest is not self.first
        self.finest = self.first
        return self.first.release() or had_finer

    def _own_figure(self, ask: Callable[[Iterate], Attempt], effort: Effort, is_for_time: bool) -> Estimate:
        attempt = attempted(ask, self.first)
        if attempt.shortfall > 1 and self.finest is not self.first:
            attempt = attempted(ask, self.finest)
        if not self.can_refine or effort == Effort.FRUGAL:
            return attempt.figure
        shortfalls = [attempt.shortfall]
        obstacle: PollingError = ConvergenceError("a finer approximation does not improve on that.", HINT)
        while attempt.shortfall > 1 and self._may_gain(shortfalls):
            try:
                self.finest = self.finest.refined(attempt.shortfall, is_for_time)
                attempt = attempted(ask, self.finest)
            except (TooLargeError, ConvergenceError) as refusal:
                is_large = isinstance(refusal, TooLargeError)
                obstacle = TooLargeError(refusal.reason) if is_large else ConvergenceError(refusal.reason, HINT)
                break
            shortfalls.append(attempt.shortfall)
        is_near_enough = attempt.may_fall_short or attempt.shortfall <= max(LENIENCE, TIGHTEST_TOL / self.tol)
        if effort == Effort.STRICT and not (is_near_enough and attempt.is_usable):
            reason = f"the solution {_so_far(attempt.figure)}, and {obstacle.reason}"
            reason += "" if attempt.is_usable else " That happens in a far tail, and at an atom (a jump of the cdf)."
            raise type(obstacle)(reason, obstacle.advice, refers=True, rarity=attempt.rarity)
        return attempt.figure

    def _may_gain(self, shortfalls: list[float]) -> bool:
        idle, most = self.first.patience
        best_earlier = min(shortfalls[:-idle], default=math.inf)
        is_blind = best_earlier in (BLIND_SHORTFALL, math.inf)
        return len(shortfalls) <= most and (is_blind or min(shortfalls[-idle:]) <= best_earlier / LEAST_GAIN)


Asked = TypeVar("Asked", bound=Refinable)


def attempted(ask: Callable[[Asked], Attempt], iterate: Asked) -> Attempt:
    with iterate.computing():
        attempt = ask(iterate)
    if np.isnan(attempt.figure).any():
        raise breakdown()
    return attempt


def breakdown() -> ConvergenceError:
    refusal = ConvergenceError(
        "the solver's arithmetic has broken down, and gives no number for this figure.", refers=True
    )
    refusal.is_breakdown = True
    return refusal


def _so_far(figure: Estimate) -> str:
    return f"leaves errors of up to {np.max(figure.error):.2g}" if np.ndim(figure) else f"gives only {figure!r}"
