"""The figures of one point of a sweep. This is what a worker runs."""

import itertools
import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from ctmc_polling.approximation.region import Truncation
from ctmc_polling.errors import ModelError, PollingError, TimeLimitError, TooLargeError
from ctmc_polling.evaluating import DEFAULT_PRECISION, evaluated
from ctmc_polling.model.advice import with_customers
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results import targets
from ctmc_polling.results.labels import quantile_name
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.status import OK, Status
from ctmc_polling.runtime import cores, memory_budget, on_one_core, usable_memory, validation
from ctmc_polling.runtime.deadline import time_limit
from ctmc_polling.runtime.settings import one_blas_thread
from ctmc_polling.runtime.status import progress_unshown
from ctmc_polling.simulation.demands import Demand, Quantiles
from ctmc_polling.solving import solve

_OUT_OF_MEMORY = Status.of(TooLargeError("the machine ran out of memory."))

DEFAULT_TOLS = {"solve": 1e-6, "analyze": 1e-6, "simulate": 0.02, "auto": DEFAULT_PRECISION}
QUANTILE_FACTOR = 200  # times tol: the relative error of a quantile that is not worth sharpening

Found = TypeVar("Found")


@dataclass
class Row(Generic[Found]):
    """What a worker has found at one point, or at one of its queues."""

    found: Found
    status: Status = OK
    method: str = ""  # that gave the figures, if any did

    @property
    def lacked_memory(self) -> bool:
        return self.status.kind == TooLargeError.__name__


Outcome = list[Row[dict[str, float]]]  # of a sweep's point: for each queue and class, its figures by column


class Task(Protocol[Found]):
    """What a worker does with a model."""

    def outcome(self, model: Model | LevyModel, memory: int) -> list[Row[Found]]: ...

    def refused(self, status: Status) -> list[Row[Found]]: ...


class SweepTask(NamedTuple):
    """What a sweep asks at every point. `names` are those of its rows, of which a point may lack some classes."""

    names: tuple[str, ...]
    method: str
    tol: float | None
    truncation: Truncation | None
    means: tuple[str, ...]
    quantiles: tuple[float, ...]
    amounts: tuple[str, ...]  # that the quantiles are of
    max_time: float = math.inf

    @property
    def figures(self) -> list[str]:
        return [*self.printed, *(f"{name}_error" for name in self.means)]

    @property
    def printed(self) -> list[str]:
        tails = (quantile_name(p, amount) for amount in self.amounts for p in self.quantiles)
        return [*self.means, *(name + end for name in tails for end in ("", "_error")), "error"]

    @property
    def names_method(self) -> bool:
        """Whether the rows say which method gave them."""
        return self.method == "auto"

    def refused(self, status: Status) -> Outcome:
        return [Row(dict.fromkeys(self.figures, math.nan), status) for _ in self.names]

    def outcome(self, model: Model | LevyModel, memory: int) -> Outcome:
        outcome = self.refused(OK)
        result = None
        tol = tol_for(self.method, self.tol)
        tails = Quantiles(self.amounts, min(QUANTILE_FACTOR * tol, targets.of_tail(tol)), levels=self.quantiles)
        try:
            with time_limit(self.max_time):
                result = result_of(model, self.method, self.tol, self.truncation, memory, demand=tails)
                self._add_means(outcome, result)
                self._add_quantiles(outcome, result, tails)
        except TimeLimitError as late:
            outcome = self.refused(Status.of(late))
            if isinstance(best := result or late.best, Result):
                self._add_means(outcome, best.with_effort(Effort.FRUGAL))
        return outcome

    def _add_means(self, outcome: Outcome, result: Result) -> None:
        for found in result.summary().rows:
            row = outcome[self.names.index(found["name"])]
            row.found |= {name + end: found.get(name + end, 0.0) for name in self.means for end in ("", "_error")}
            row.found["error"] = result.error.estimate
            row.method = result.method

    def _add_quantiles(self, outcome: Outcome, result: Result, tails: Quantiles) -> None:
        for queue, amount in itertools.product(fed_rows(result.model), self.amounts):
            row = outcome[self.names.index(queue)]
            try:
                for p in self.quantiles:
                    name = quantile_name(p, amount)
                    row.found[name], row.found[f"{name}_error"] = tails.of(result, amount, queue, p)
            except PollingError as error:
                row.status = Status.of(error) if row.status == OK else row.status
            except MemoryError:
                row.status = _OUT_OF_MEMORY


def answer(
    model: Model | LevyModel, task: Task[Found], memory: int | None, sharers: int | None, most: float = math.inf
) -> list[Row[Found]]:
    """The task's outcome, or its refusal. It runs on one core, so that the figures are the same wherever it runs.

    It may take one of `sharers` equal shares of `memory`, and at most `most` bytes.
    """
    share = int(max(min((memory or usable_memory()) // (sharers or cores()), most), 1))
    with on_one_core(), progress_unshown(), one_blas_thread(), memory_budget(share):
        try:
            return task.outcome(model, share)
        except PollingError as error:
            return task.refused(Status.of(error))
        except MemoryError:
            return task.refused(_OUT_OF_MEMORY)


def method_for(model: Model | LevyModel, method: str | None) -> str:
    method = method or ("analyze" if isinstance(model, LevyModel) else "solve")
    if method not in DEFAULT_TOLS:
        raise ModelError(f"unknown method {validation.shown(method)}. {validation.suggestion(method, DEFAULT_TOLS)}")
    return method


def tol_for(method: str, tol: float | None) -> float:
    return validation.tolerance(tol) if tol is not None else DEFAULT_TOLS[method]


def result_of(
    model: Model | LevyModel,
    method: str,
    tol: float | None,
    truncation: Truncation | None,
    memory: int | None,
    seed: int = 0,
    demand: Demand | None = None,
) -> Result:
    if method == "auto":
        return evaluated(model, tol_for(method, tol), seed, memory, demand or Demand())
    if method == "simulate":
        from ctmc_polling.simulation.simulate import simulated

        return simulated(model, seed, None if tol is None else validation.precision(tol), demand or Demand())
    if method == "analyze":
        from ctmc_polling.transforms.entry import analyze

        return analyze(model, tol_for(method, tol))
    return solve(with_customers(model), tol_for(method, tol), truncation, memory)
