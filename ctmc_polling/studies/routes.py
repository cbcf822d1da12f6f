"""The routes to one model's answers, each run when first needed, behind one set of questions."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc_polling.chain.solving import solve
from ctmc_polling.errors import ConvergenceError, PollingError, TooLargeError, UnstableError
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.simulation.result import Plan
from ctmc_polling.simulation.running import Run
from ctmc_polling.studies.figures import Figures, figures, transform_of
from ctmc_polling.transforms.analysis import analyze

SIMULATED_STEPS, FORMULA_STEPS = 3e7, 2e7
COARSE_TOL = 1e-5


class Route:
    """`risk` is the chance that an estimate's margin is too small."""

    def __init__(self, name: str, run: Callable[[], Any], risk: float = 0.0) -> None:
        self.name, self._run, self._risk = name, run, risk
        self._transforms: dict[tuple[Any, bytes], Figures] = {}

    @functools.cached_property
    def _outcome(self) -> Any:
        try:
            return self._run()
        except UnstableError:
            raise
        except PollingError as error:
            return error

    @property
    def result(self) -> Any:
        if isinstance(self._outcome, PollingError):
            raise self._outcome
        return self._outcome

    def transform(self, law: Any, kind: str, points: np.ndarray) -> Figures:
        if (key := (law, points.tobytes())) not in self._transforms:
            self._transforms[key] = transform_of(law, kind, points, self._risk)
        return self._transforms[key]

    def means(self, values: Any, leverage: float = 1.0) -> Figures:
        """Means whose relative error is `leverage` times the route's own."""
        if hasattr(values, "interval"):
            return figures(values, 0.0, self._risk)
        finite = np.nan_to_num(np.abs(values), posinf=0)
        return figures(values, (leverage * self.result.error.estimate + 1e-12) * finite, self._risk)

    def column(self, name: str) -> Figures:
        """A column of the summary. A figure that is missing is NaN, with an infinite margin."""
        summary = self.result.summary()
        if spreads := getattr(self.result, "_spreads", None):
            found = self.means(spreads[name].estimate() if name in spreads else np.zeros(len(summary._rows)))
        else:
            found = self.means(np.array([row.get(name, 0.0) for row in summary._rows]), 2.0)
        return Figures(found.values, np.where(np.isnan(found.values), np.inf, found.margins))

    def serving(self) -> Figures:
        """The share of time for which the server works at each queue."""
        if hasattr(self.result, "_serving"):
            return self.means(self.result._serving())
        shares = np.array([row["serving"] for row in self.result.server_time()._rows])
        return Figures(shares, 2 * self.result.error.estimate + 1e-12 + 0 * shares)


def chain_route(model: Any, tol: float, max_memory: int) -> Route:
    def run() -> Any:
        try:
            return solve(model, tol, None, max_memory)
        except (TooLargeError, ConvergenceError):
            if tol >= COARSE_TOL:
                raise
            return solve(model, COARSE_TOL, None, max_memory)

    return Route("chain", run)


def transform_route(model: Model | LevyModel) -> Route:
    def run() -> Any:
        analysis = analyze(model)
        analysis._most_steps = FORMULA_STEPS
        return analysis

    return Route("transforms", run)


def simulation_route(model: Model | LevyModel, seed: int, effort: int, risk: float) -> Route:
    def run() -> Any:
        steps = effort * SIMULATED_STEPS
        simulator = Run(model, Plan(seed, [], 2**16 * effort, None), 30 * steps)
        return simulator.for_time(steps / simulator.pace.steps, may_lengthen=True)

    return Route("simulation", run, risk)
