"""Who answers each question of a report, and in what time: the result itself, or else one simulation."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from ctmc_polling.errors import REFUSALS, PollingError, TimeLimitError
from ctmc_polling.evaluating import evaluate
from ctmc_polling.model.advice import alternatives
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.result import Result
from ctmc_polling.runtime import jit, progress
from ctmc_polling.runtime.deadline import time_limit
from ctmc_polling.simulation.demands import Quantiles
from ctmc_polling.simulation.simulate import DEFAULT_PRECISION, simulate

USUAL_SECONDS = 40.0  # what the shares below are of, without a max_time
MEANS_SHARE = 0.5  # of a max_time, for `evaluate`
OWN_SHARE = 0.15  # for all questions to a solver; a simulation answers all of them in about that time
SIMULATION_SHARE = 0.25  # for its run

Found = TypeVar("Found")


class Sources:
    """`simulated` lists what a `simulation` was asked for, and `left_out` says why nobody gave a figure.

    `is_rough` says that the means ran out of time.
    """

    def __init__(
        self, subject: Result | Model | LevyModel, levels: Sequence[float], precision: float, seed: int, max_time: float
    ) -> None:
        self._end = time.monotonic() + max_time
        self._seconds = USUAL_SECONDS if max_time == math.inf else max_time
        self._seed, self._levels = seed, levels
        self.is_rough = False
        result = subject if isinstance(subject, Result) else self._evaluated(subject, precision, max_time)
        # A copy without understudies, so that the page can say which method a figure is from.
        self.result = result.with_effort(result.effort.lenient)
        self.result.understudies = {}
        self.simulation: Result | None = self.result if self.result.method == "simulate" else None
        self.simulated: list[str] = []
        self.left_out: dict[str, str] = {}
        self._own_seconds = OWN_SHARE * self._seconds
        self._refusal: PollingError | None = None
        if self.simulation and result is subject:
            self._lengthen()

    def answer(self, what: str, ask: Callable[[Result], Found]) -> Found | None:
        progress.info("finding %s", what)
        attempts = {self.result.method: self.by_result, "simulate": self._by_simulation}
        reasons = []
        for method, attempt in attempts.items():
            self.simulated += [what] * (method == "simulate")
            try:
                return attempt(ask)
            except (*REFUSALS, TimeLimitError) as refusal:
                reasons.append(f"For {method}, {_reason(refusal)}")
        self.left_out[what] = " ".join(reasons)
        return None

    def by_result(self, ask: Callable[[Result], Found]) -> Found:
        if self.result.method == "simulate":
            return ask(self.result)
        start, compiled = time.monotonic(), len(jit.compiled)
        try:
            return self._within(self._own_seconds, lambda: ask(self.result))
        except TimeLimitError:
            self._own_seconds = 0.0
            raise
        finally:
            self._own_seconds -= (time.monotonic() - start) * (len(jit.compiled) == compiled)

    def _evaluated(self, model: Model | LevyModel, precision: float, max_time: float) -> Result:
        """Exact means are worth having, even if their percentiles must be simulated."""
        levels = () if "analyze" in alternatives(model, None) else self._levels
        try:
            return evaluate(model, precision, MEANS_SHARE * max_time, self._seed, quantiles=levels)
        except TimeLimitError as late:
            if not isinstance(late.best, Result):
                late.reason = f"in half of the time limit of {max_time:g} s, no method has found usable means."
                raise
            self.is_rough = late.best.error.estimate > precision
            return late.best

    def _lengthen(self) -> None:
        """A run that was made for the means may have seen little of the tails. Then these come from a longer one."""
        demand = Quantiles.of_waits(self.result.model, self._levels)
        with contextlib.suppress(*REFUSALS, TimeLimitError):
            if (own := self._by_simulation(demand.precision)) > DEFAULT_PRECISION:
                self.simulation = run if demand.precision(run := self._simulated()) < own else self.result

    def _by_simulation(self, ask: Callable[[Result], Found]) -> Found:
        simulation = self.simulation = self.simulation or self._simulated()
        return self._within(math.inf, lambda: ask(simulation))

    def _simulated(self) -> Result:
        """A run that has failed is not tried again."""
        if self._refusal:
            raise self._refusal
        run = functools.partial(simulate, self.result.model, self._seed, quantiles=self._levels)
        try:
            return self._within(SIMULATION_SHARE * self._seconds, run)
        except (*REFUSALS, TimeLimitError) as refusal:
            if isinstance(refusal, TimeLimitError) and isinstance(refusal.best, Result):
                return refusal.best
            self._refusal = refusal
            raise

    def _within(self, seconds: float, work: Callable[[], Found]) -> Found:
        """Work that had to compile a kernel gets its seconds again, so that a first report is like later ones."""
        while (limit := min(seconds, self._end - time.monotonic())) > 0:
            compiled = len(jit.compiled)
            try:
                with time_limit(limit):
                    return work()
            except TimeLimitError:
                if len(jit.compiled) == compiled:
                    raise
        raise TimeLimitError("the time is up.")


def _reason(refusal: PollingError) -> str:
    return "it takes too long. Raise max_time to get it." if isinstance(refusal, TimeLimitError) else refusal.reason
