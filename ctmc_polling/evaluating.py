"""`evaluate`, which finds the method that gives the means soonest, and keeps the others for what that one refuses."""

import contextlib
import functools
import math
import sys
from collections.abc import Sequence
from typing import cast

from ctmc_polling.errors import REFUSALS, PollingError, TimeLimitError
from ctmc_polling.model import scope
from ctmc_polling.model.advice import answers, with_customers
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.stability import require_stable
from ctmc_polling.model.system import Model
from ctmc_polling.results.questions import Understudy
from ctmc_polling.results.result import Result
from ctmc_polling.runtime import jit, memory_limit, progress, validation
from ctmc_polling.runtime.deadline import Incumbent, require_time, time_limit
from ctmc_polling.runtime.status import progress_shown
from ctmc_polling.simulation.demands import Demand, Quantiles
from ctmc_polling.solving import predicted_time, solve

DEFAULT_PRECISION = 0.01
BY_SPEED = "analyze", "solve", "simulate"  # for a later question
LEAST_RUN = 0.15  # seconds for the shortest simulation; a solve that is predicted to take no more is tried before it
LEAST_TURN = 0.5  # seconds for a try of the solver, since nobody minds a wait that short
LEAST_GAIN = 2.0  # that is predicted for a solve over a run; for less, a try in vain costs more than one can win
QUANTILE_COST = 5.0  # a solve with quantiles of the waits takes about so many times as long as one for the means
TURN_GROWTH = 4.0  # from one try to the next, so that those in vain cost a third of the last at most


def evaluate(
    model: Model | LevyModel,
    precision: float = DEFAULT_PRECISION,
    max_time: float | None = None,
    seed: int = 0,
    *,
    quantiles: Sequence[float] | float = (),
) -> Result:
    """The result of whichever of `analyze`, `solve` and `simulate` gives the means soonest.

    Its `method` names that one. If it refuses a later question, another that can answer it is asked.

    Parameters
    ----------
    model : Model or LevyModel
        It must be stable.
    precision : float
        The most for the relative error of each mean. For a simulation that is the half-width of a 95% interval.
    max_time : float, optional
        In seconds. It limits this call, and not the later questions to its result.
    seed : int
        For a simulation.
    quantiles : list of float
        Levels such as 0.99. These quantiles of every wait count in the choice of the method, and a simulation goes
        on until they are within four times the precision.

    Returns
    -------
    Result
        Its figures carry their errors.

    Raises
    ------
    UnstableError
        If a queue grows without bound.
    UnsupportedError, TooLargeError, ConvergenceError
        If every method has refused. The message gives the reason of each.
    TimeLimitError
        If the time is up. Its `best` is the best result so far, or None.

    Examples
    --------
    >>> result = cp.evaluate(cp.load_example("token-ring"))
    >>> result.method, round(result.waiting_time("server").mean(), 3)
    ('analyze', 0.652)
    """
    scope.require_model(model)
    precision, seed = validation.precision(precision), validation.seed(seed)
    demand = Quantiles.of_waits(model, quantiles)
    with time_limit(max_time):
        return evaluated(model, precision, seed, None, demand)


def evaluated(model: Model | LevyModel, precision: float, seed: int, memory: int | None, demand: Demand) -> Result:
    """The same, for arguments that have been checked."""
    by = functools.partial(_result_by, model, precision, seed, memory)
    best = Incumbent(precision)
    able = scope.methods_for(model)
    with best.kept(), progress_shown():
        result = _Race(model, precision, memory, demand, best).winner(seed, able)
    result.understudies = {method: Understudy(by, (method,)) for method in BY_SPEED if method in able}
    del result.understudies[result.method]
    return result


def _result_by(model: Model | LevyModel, precision: float, seed: int, memory: int | None, method: str) -> Result:
    if method == "analyze":
        from ctmc_polling.transforms.entry import analyze

        return analyze(model)
    if method == "simulate":
        from ctmc_polling.simulation.simulate import simulate

        return simulate(model, seed, precision=precision)
    return solve(with_customers(model), precision, max_memory=memory)


def _loaded() -> int:
    """It grows while a solver is used for the first time."""
    return len(jit.compiled) + len(sys.modules)


class _Solved(Exception):
    """It ends the simulation, and is no error."""

    def __init__(self, result: Result) -> None:
        self.result = result


class _Race:
    """Formulas are always first. A simulation soon knows its cost, and the solver gets that long before it goes on.

    The solver's time is only predicted to a factor of ten, so each of its tries has a limit.
    """

    def __init__(
        self, model: Model | LevyModel, precision: float, memory: int | None, demand: Demand, best: Incumbent
    ) -> None:
        self._model, self._precision, self._memory, self._demand, self._best = model, precision, memory, demand, best
        self._refusals: dict[str, PollingError] = {}
        self._with_means: list[Result] = []  # if all refuse the demand, the first of these is the answer
        self._waiting: dict[str, float] = {}  # for each method that may get a turn, the seconds that are worth one

    def winner(self, seed: int, able: Sequence[str]) -> Result:
        require_stable(self._model)
        least = LEAST_TURN * self._demand.expects_a_run
        try:
            if "analyze" in able and answers(self._model, "analyze"):
                if self._demand.levels:  # an inversion among many queues takes seconds
                    self._waiting["analyze"] = least
                    self._give_turn(LEAST_RUN)
                else:
                    self._try("analyze")
            if "solve" in able:
                self._waiting["solve"] = max(self._predicted(), least)
            self._give_turn(LEAST_RUN)
            from ctmc_polling.simulation.simulate import simulated_beside

            try:
                return simulated_beside(self._give_turn, self._model, seed, self._precision, self._demand, self._best)
            except REFUSALS as refusal:
                self._refusals["simulate"] = refusal
            self._give_turn(math.inf)
        except _Solved as solved:
            return solved.result
        if self._with_means:
            return self._with_means[0]
        reasons = " ".join(f"For {method}, {refusal.reason}" for method, refusal in self._refusals.items())
        raise type(self._refusals["simulate"])(
            f"no method has an answer to a precision of {self._precision:g}. {reasons}"
        )

    def _try(self, method: str) -> None:
        """Raise `_Solved` if the method has the means and all that is demanded."""
        try:
            (result := _result_by(self._model, self._precision, 0, self._memory, method)).summary()
            if method == "solve" or result.error.estimate <= self._precision:
                self._keep(result)
                self._with_means[:] = self._with_means or [result]
                self._demand.precision(result)
                raise _Solved(result)
        except REFUSALS as refusal:
            self._refusals[method] = refusal.with_traceback(None)

    def _keep(self, result: Result) -> None:
        self._best.offer(result.method, result.error.estimate, functools.partial(cast, Result, result))

    def _predicted(self) -> float:
        """The seconds of simulation from which a solve is worth a try."""
        with contextlib.suppress(*REFUSALS):
            seconds = predicted_time(with_customers(self._model), self._precision, memory_limit(self._memory))
            seconds *= QUANTILE_COST if self._demand.levels else 1
            return seconds if seconds <= LEAST_RUN else LEAST_GAIN * seconds
        return 0.0

    def _give_turn(self, seconds: float) -> None:
        """Let each method try for the time that the simulation would take."""
        while method := next((method for method, least in self._waiting.items() if least <= seconds), None):
            limit, loaded = max(seconds, LEAST_TURN), _loaded()
            progress.info("trying %s", method)
            try:
                with time_limit(limit):
                    self._try(method)
                del self._waiting[method]
            except TimeLimitError as late:
                if isinstance(late.best, Result):
                    self._keep(late.best)
                if _loaded() == loaded:  # a first use must not choose otherwise than later ones
                    self._waiting[method] = TURN_GROWTH * limit
            require_time()
