"""The three methods on one model, each run when it is first needed."""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ctmc_polling.errors import ConvergenceError, PollingError, TooLargeError
from ctmc_polling.model.advice import with_customers
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.scope import SPARSE_CHAIN
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime.thread_pool import run_all
from ctmc_polling.simulation.result import Plan
from ctmc_polling.simulation.simulate import Run
from ctmc_polling.solving import solve
from ctmc_polling.transforms.entry import analyze
from ctmc_polling.verification.figures import AnyLaw, Figures, figures, transform_of, typical_sizes

SIMULATED_STEPS, FORMULA_STEPS = 3e7, 2e7
COARSE_TOL = 1e-5

Value = TypeVar("Value")


def outcome_of(task: Callable[[], Value]) -> Value | PollingError:
    try:
        return task()
    except PollingError as error:
        return error


def unless_refused(outcome: Value | PollingError) -> Value:
    if isinstance(outcome, PollingError):
        raise outcome
    return outcome


def side_by_side(*tasks: Callable[[], Value]) -> list[Value]:
    """For tasks of different methods, which share nothing. A refusal is raised once all have ended."""
    outcomes = run_all([functools.partial(outcome_of, task) for task in tasks])
    return [unless_refused(outcome) for outcome in outcomes]


class MethodRun:
    """`risk` is the chance that an estimate's margin is too small."""

    def __init__(self, name: str, run: Callable[[], Result], risk: float = 0.5) -> None:
        self.name = name
        self.outcome = functools.cache(functools.partial(outcome_of, run))
        self.effort = Effort.FRUGAL  # which spares a second chain for each figure
        self._risk = risk
        self._transforms: dict[tuple[str, bytes], Figures] = {}
        self._sizes: dict[str, np.ndarray] = {}

    @property
    def result(self) -> Result:
        return unless_refused(self.outcome()).with_effort(self.effort)

    def figures(self, figure: Estimate) -> Figures:
        return figures(figure, self._risk)

    def sizes(self, what: str, law: AnyLaw) -> np.ndarray:
        """A probe of a time would cost the chain a linear solve."""
        if what not in self._sizes:
            self._sizes[what] = typical_sizes(law, self.name != "chain" or not isinstance(law, DurationLaw))
        return self._sizes[what]

    def transform(self, what: str, law: AnyLaw, points: np.ndarray) -> Figures:
        """`what` names the law, so that one that two comparisons need is evaluated once."""
        if (key := (what, points.tobytes())) not in self._transforms:
            self._transforms[key] = transform_of(law, points, self._risk)
        return self._transforms[key]

    def column(self, name: str) -> Figures:
        """A column of the summary, or zeros if it has none. A missing figure is NaN, with an infinite margin."""
        columns = self.result.summary().columns
        if name not in columns:
            return Figures(*np.zeros((2, len(self.result.model.row_names))))
        values, margins = self.figures(columns[name])
        return Figures(values, np.where(np.isnan(values), np.inf, margins))

    def serving(self) -> Figures:
        """The share of time for which the server works at each queue."""
        return self.figures(self.result.server_time().columns["serving"])


def chain_method(model: Model | LevyModel, tol: float, max_memory: int) -> MethodRun:
    def run() -> Result:
        if tol < COARSE_TOL and SPARSE_CHAIN.takes(model):  # at such a tol the embedded chain would be a long wait
            with contextlib.suppress(TooLargeError, ConvergenceError):
                return solve(with_customers(model), tol, None, max_memory, solver="sparse")
        return solve(with_customers(model), max(tol, COARSE_TOL), None, max_memory)

    return MethodRun("chain", run)


def transform_method(model: Model | LevyModel) -> MethodRun:
    def run() -> Result:
        analysis = analyze(model)
        analysis.most_steps = FORMULA_STEPS
        return analysis

    return MethodRun("transforms", run)


def simulation_method(model: Model | LevyModel, seed: int, effort: int, risk: float) -> MethodRun:
    def run() -> Result:
        steps = effort * SIMULATED_STEPS
        simulator = Run(model, Plan(seed, [], 2**16 * effort, None, (len(model.queues) - 1,)), 30 * steps)
        return simulator.for_time(steps / simulator.pace.steps, may_lengthen=True)

    return MethodRun("simulation", run, risk)
