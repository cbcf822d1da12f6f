"""`evaluate`, which finds the method that gives the means soonest, and keeps the others for what that one refuses."""

import contextlib
import functools
import math
from typing import cast

from ctmc_polling.errors import REFUSALS, PollingError, TimeLimitError
from ctmc_polling.model import scope
from ctmc_polling.model.advice import alternatives, with_customers
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.stability import require_stable
from ctmc_polling.model.system import Model
from ctmc_polling.results.questions import Understudy
from ctmc_polling.results.result import Result
from ctmc_polling.runtime import jit, memory_limit, progress, validation
from ctmc_polling.runtime.deadline import Incumbent, require_time, time_limit
from ctmc_polling.runtime.status import progress_shown
from ctmc_polling.solving import predicted_time, solve

DEFAULT_PRECISION = 0.01
BY_SPEED = "analyze", "solve", "simulate"  # for a later question
LEAST_RUN = 0.3  # nominal seconds; a solve that is predicted to take no more is tried before any warm-up
LEAST_TURN = 1.0  # seconds for a try of the solver, which may first have to load its kernels
TURN_GROWTH = 4.0  # from one try to the next, so that those in vain cost a third of the last at most


def evaluate(
    model: Model | LevyModel, precision: float = DEFAULT_PRECISION, max_time: float | None = None, seed: int = 0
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
    with time_limit(max_time):
        return evaluated(model, precision, seed, None)


def evaluated(model: Model | LevyModel, precision: float, seed: int, memory: int | None) -> Result:
    """The same, for arguments that have been checked."""
    by = functools.partial(_result_by, model, precision, seed, memory)
    best = Incumbent(precision)
    with best.kept(), progress_shown():
        result = _soonest(model, precision, seed, memory, best)
    result.understudies = {
        method: Understudy(by, (method,)) for method in BY_SPEED if method in scope.methods_for(model)
    }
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


def _soonest(model: Model | LevyModel, precision: float, seed: int, memory: int | None, best: Incumbent) -> Result:
    """Formulas are always first. A simulation soon knows its cost, and the solver gets that long before it goes on."""
    require_stable(model)
    refusals: dict[str, PollingError] = {}
    if "analyze" in alternatives(model, None):
        try:
            (result := _result_by(model, precision, seed, memory, "analyze")).summary()
            if result.error.estimate <= precision:
                return result
        except REFUSALS as refusal:
            refusals["analyze"] = refusal
    solver = _Turns(model, precision, memory, best, refusals)
    try:
        solver.take(LEAST_RUN)
        from ctmc_polling.simulation.simulate import simulated_beside

        try:
            return simulated_beside(solver.take, model, seed, precision, best)
        except REFUSALS as refusal:
            refusals["simulate"] = refusal
        solver.take(math.inf)
    except _Solved as solved:
        return solved.result
    reasons = " ".join(f"For {method}, {refusal.reason}" for method, refusal in refusals.items())
    raise type(refusals["simulate"])(f"no method has an answer to a precision of {precision:g}. {reasons}")


class _Solved(Exception):
    """It ends the simulation, and is no error."""

    def __init__(self, result: Result) -> None:
        self.result = result


class _Turns:
    """The tries of `solve`. Its time is only predicted to a factor of ten, so each try has a limit."""

    def __init__(
        self,
        model: Model | LevyModel,
        precision: float,
        memory: int | None,
        best: Incumbent,
        refusals: dict[str, PollingError],
    ) -> None:
        self._solve = functools.partial(_result_by, model, precision, 0, memory, "solve")
        self._best, self._refusals = best, refusals
        self._is_open, self._least = "solve" in scope.methods_for(model), 0.0
        with contextlib.suppress(*REFUSALS):
            if self._is_open:
                self._least = predicted_time(with_customers(model), precision, memory_limit(memory))

    def take(self, seconds: float) -> None:
        """Raise `_Solved` if it succeeds in the time that the simulation would take."""
        while self._is_open and seconds >= self._least:
            limit, compiled = max(seconds, LEAST_TURN), len(jit.compiled)
            progress.info("trying solve")
            try:
                with time_limit(limit):
                    raise _Solved(self._solve())
            except REFUSALS as refusal:
                self._is_open, self._refusals["solve"] = False, refusal.with_traceback(None)
            except TimeLimitError as late:
                if isinstance(so_far := late.best, Result):
                    self._best.offer("solve", so_far.error.estimate, functools.partial(cast, Result, so_far))
                if len(jit.compiled) == compiled:  # a first use must not choose otherwise than later ones
                    self._least = TURN_GROWTH * limit
            require_time()
