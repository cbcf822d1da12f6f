"""What a worker finds out about one point of a search."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError, PollingError, UnsupportedError
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import parameters
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.status import Status
from ctmc_polling.results.tabulating.quantiles import names_alike
from ctmc_polling.results.tabulating.summary import SummaryTable
from ctmc_polling.runtime.deadline import time_limit
from ctmc_polling.searches.costs import cost_with_error
from ctmc_polling.searches.figures import Column
from ctmc_polling.simulation.demands import Demand, Figure, relative
from ctmc_polling.sweeps.points import Row, result_of

DIFFERENTIABLE = ("mean_length", "mean_wait")


class CostError(Exception):
    """The user's function has a fault, which is its cause. It must not pass for a point that was refused."""


class Findings(NamedTuple):
    figures: Sequence[Figure] = ()  # the value and the error of each column, then of the user's function
    slopes: np.ndarray | None = None  # [column, parameter]
    reached: float = 0.0  # the precision of a simulation, which may be finer than it was asked for


class Probe(NamedTuple):
    """A worker's task in a search: the `columns`, the user's `function`, and the derivatives `by` some parameters."""

    method: str
    tol: float
    seed: int
    columns: tuple[Column, ...]
    function: Callable[[Result], object] | None
    by: tuple[str, ...] = ()
    max_time: float = math.inf  # so that no worker goes on for long after its search
    is_brief: bool = False
    expects_a_run: bool = False
    threads: int | None = None

    def refused(self, status: Status) -> list[Row[Findings]]:
        return [Row(Findings(), status)]

    def result(self, model: Model | LevyModel, memory: int | None) -> Result:
        return self._result(model, memory, self._demand())

    def outcome(self, model: Model | LevyModel, memory: int) -> list[Row[Findings]]:
        with time_limit(self.max_time):
            result = self._result(model, memory, demand := self._demand())
            figures = demand.of(result)
            reached = max(result.error.estimate, demand.precision(result))
            return [Row(Findings(figures, self._slopes(result) if self.by else None, reached), method=result.method)]

    def _result(self, model: Model | LevyModel, memory: int | None, demand: Demand) -> Result:
        return result_of(model, self.method, self.tol, None, memory, self.seed, demand)

    def _demand(self) -> "_ProbeDemand":
        levels = tuple(column.level for column in self.columns if column.level is not None)
        return _ProbeDemand(
            self.columns,
            self.function,
            levels=levels,
            is_brief=self.is_brief,
            expects_a_run=self.expects_a_run,
            threads=self.threads,
        )

    def _slopes(self, result: Result) -> np.ndarray | None:
        """A row for each column. Only a sparse chain has them for less than the solves that they would spare."""
        from ctmc_polling.approximation.solution import Solution

        if not isinstance(result, Solution):
            return None
        try:
            table = result.cheap_slopes([each for each in parameters(result.model) if each.name in self.by])
        except PollingError:
            return None
        if table is None:
            return None
        found = {(row["parameter"], row["queue"]): row for row in table.rows}
        if not all((by, column.queue) in found for by in self.by for column in self.columns):  # as for a class
            return None
        slopes = np.array([[found[by, queue][f"d_{name}"] for by in self.by] for queue, name, *_ in self.columns])
        return slopes if np.isfinite(slopes).all() else None


@dataclass
class _ProbeDemand(Demand):
    """The columns, and then the user's function. Those of the last result are kept, since they may take seconds."""

    columns: tuple[Column, ...]
    function: Callable[[Result], object] | None
    _last: tuple[Result, list[Figure]] | None = None

    def of(self, result: Result) -> list[Figure]:
        if self._last is None or self._last[0] is not result:
            self._last = result, self._found(result)
        return self._last[1]

    def _found(self, result: Result) -> list[Figure]:
        alike = names_alike(result.model) if sum(column.level is not None for column in self.columns) > 1 else {}
        figure = functools.cache(functools.partial(_figure, result, functools.cache(result.summary)))
        figures = [figure(each._replace(queue=alike.get(each.queue or "", each.queue))) for each in self.columns]
        if self.function is not None:
            try:
                figures.append(cost_with_error(self.function, result))
            except ModelError as error:
                raise CostError(str(error)) from None
            if math.isnan(figures[-1][0]):
                raise UnsupportedError("the function in minimize gives NaN at this point.")
        if any(math.isnan(value) for value, _ in figures):
            raise UnsupportedError("a figure does not exist at this point, as the wait of a queue that nobody joins.")
        return figures

    def _relative_errors(self, result: Result) -> Iterable[float]:
        """A figure needs no digits that its limit, or the rest of the cost, makes moot."""
        figures = self.of(result)
        weights = [abs(column.weight) for column in self.columns] + [1.0] * (self.function is not None)
        terms = [(w * error, w * abs(value)) for w, (value, error) in zip(weights, figures, strict=True) if w]
        if math.isfinite(size := sum(value for _, value in terms)):
            yield relative(sum(error for error, _ in terms), size)
        for column, (value, error) in zip(self.columns, figures, strict=False):
            if column.limit is not None and math.isfinite(value):
                yield relative(error, max(abs(value), abs(column.limit)))


def _figure(result: Result, means: Callable[[], SummaryTable], column: Column) -> Figure:
    queue, name, level, *_ = column
    amount = name.partition("_")[0]
    if column.is_member and queue not in fed_rows(result.model):
        return 0.0, 0.0
    if level is None:
        row = means().totals[-1] if queue is None else means().rows[result.model.row(queue)]
        return row.get(name, 0.0), row.get(f"{name}_error", 0.0)  # no such column: nobody is lost
    if queue is None:
        found = result.quantile_of_all(amount, level)
        return float(found), float(found.error)
    law = result.law_of(amount, queue)
    law = law.with_effort(Effort.FRUGAL) if result.method == "analyze" else law  # further digits may take minutes
    return law.icdf(level, error=True)
