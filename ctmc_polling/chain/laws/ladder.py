"""The chain that was solved, and the larger one that later questions have needed."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ctmc_polling.chain import controls
from ctmc_polling.chain.laws.stages import Stage, Stationary
from ctmc_polling.errors import ConvergenceError, PollingError, TooLargeError
from ctmc_polling.results.estimate import Figure
from ctmc_polling.results.questions import is_frugal

AnyStage = TypeVar("AnyStage", bound=Stage, covariant=True)
LEAST_PROGRESS = 1.5  # by which a larger chain must bring an error nearer to its target, or rounding rules it
NOISE_SHORTFALL = 10  # the iteration has a floor, which leaves a tail near 1e-15 with two digits in place of three
TIGHTEST_TOL = 1e-10  # rounding may pass the targets of a smaller tol, and is no reason to refuse


class Trial(NamedTuple):
    """`shortfall` is the factor by which the figure's error passes its target; infinite if that is unknown."""

    figure: Figure
    shortfall: float = 0.0
    rarity: float = 1.0  # the least probability that the figure rests on


class Ladder(Generic[AnyStage]):
    """A single stage, whose figures stand however large their errors are."""

    tol = math.inf
    can_grow = False

    def __init__(self, first: AnyStage) -> None:
        self.first = first

    def figure(self, ask: Callable[[AnyStage], Trial], strict: bool = True) -> Figure:
        return ask(self.first).figure

    def release(self) -> bool:
        return False


class Growing(Ladder[Stationary]):
    """A question goes to the first stage, so that what that can answer never changes, and then to the largest."""

    def __init__(self, first: Stationary, tol: float | None) -> None:
        super().__init__(first)
        self.tol = tol or math.inf
        self.can_grow = tol is not None
        self._largest = first

    def figure(self, ask: Callable[[Stationary], Trial], strict: bool = True) -> Figure:
        trial = ask(self.first)
        if trial.shortfall > 1 and self._largest is not self.first:
            trial = ask(self._largest)
        if not self.can_grow or is_frugal():
            return trial.figure
        for _ in range(controls.MOST_GROWTHS):
            if trial.shortfall <= 1:
                return trial.figure
            earlier = trial
            try:
                self._grow(trial.shortfall)
                trial = ask(self._largest)
            except (TooLargeError, ConvergenceError) as refusal:
                if not strict:
                    return trial.figure
                raise _refusal(type(refusal), trial, refusal.reason) from None
            if earlier.shortfall < min(LEAST_PROGRESS * trial.shortfall, controls.BLIND_STEP):
                break
        if strict and trial.shortfall > max(TIGHTEST_TOL / self.tol, NOISE_SHORTFALL):
            raise _refusal(ConvergenceError, trial, "a larger one does not improve on that.")
        return trial.figure

    def release(self) -> bool:
        had_larger = self._largest is not self.first
        self._largest = self.first
        return self.first.release() or had_larger

    def _grow(self, shortfall: float) -> None:
        factor = controls.GROWTH_RESERVE * shortfall if shortfall < math.inf else controls.BLIND_STEP
        self.first.solved.drop_solver()
        self._largest.release()
        self._largest = self._largest.grown(factor)


def _refusal(kind: type[PollingError], trial: Trial, reason: str) -> PollingError:
    figure = trial.figure
    so_far = f"leaves errors of up to {np.nanmax(figure.error):.2g}" if np.ndim(figure) else f"gives only {figure!r}"
    return kind(f"the present truncation {so_far}, and {reason}", refers=True, rarity=trial.rarity)
