"""A solved chain, and the questions that it answers."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc_polling.chain.explicit import Chain
from ctmc_polling.chain.io import saving
from ctmc_polling.chain.laws.counts import JointCounts
from ctmc_polling.chain.laws.durations import Duration, JointWork
from ctmc_polling.chain.laws.ladder import Growing
from ctmc_polling.chain.laws.stages import Stationary
from ctmc_polling.chain.laws.summary import mean_time, server_shares, summary_columns
from ctmc_polling.chain.peaks import sensitivity_peak
from ctmc_polling.chain.sensitivity import sensitivity_table
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter, parameters
from ctmc_polling.results.estimate import Figure
from ctmc_polling.results.questions import question
from ctmc_polling.results.result import Epoch, Result
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.runtime import Budget, current_budget, memory_budget
from ctmc_polling.runtime.files import FilePath

ADVICE = "Raise max_memory, or ask for less. With error=True a law gives what is known, with its error."


class Solution(Result[Model]):
    """What `solve` has found. `solver` tells how.

    A question that its chain or its train cannot answer gets a larger one, unless the truncation was given by hand.
    `pi`, `chain` and `error` stay those of the first.

    Examples
    --------
    >>> solution = cp.solve(cp.load_example("voice-and-data"))
    >>> solution.error.estimate < 1e-6, len(solution.pi) == solution.chain.states
    (True, True)
    """

    method = "solve"
    solver: Report

    @property
    @abc.abstractmethod
    def pi(self) -> np.ndarray:
        """The probability of each state of `chain`."""

    @property
    @abc.abstractmethod
    def chain(self) -> Chain:
        """The truncated chain. After a tensor train it is built and solved on demand, where it fits."""

    @abc.abstractmethod
    def sensitivity(self) -> FigureTable:
        """The derivative of each mean length and mean wait by each continuous parameter, with its error.

        At an end of its range it is one-sided. One that cannot be found is NaN, and the note says why.

        Returns
        -------
        table
            A row for each parameter and queue.

        Raises
        ------
        TooLargeError
            If the solves do not fit in `max_memory`.

        Examples
        --------
        >>> row = cp.solve(cp.load_example("voice-and-data")).sensitivity().rows[0]
        >>> row["parameter"], row["queue"], round(row["d_mean_wait"], 2)
        ('voice.arrival_rate', 'voice', 3.2)
        """

    @abc.abstractmethod
    def save(self, path: FilePath) -> None:
        """Write the model, its law and its error to an .npz file, for `load_solution`.

        Parameters
        ----------
        path : str or path
            It is replaced at once or not at all.

        Raises
        ------
        ModelError
            If it cannot be written.

        Examples
        --------
        >>> cp.solve(cp.load_example("voice-and-data")).save("solution.npz")
        """


class SparseSolution(Solution):
    """The stationary vector of a truncated chain."""

    def __init__(self, solved: SolvedChain, tol: float | None = None) -> None:
        self.model = solved.space.model
        self.solver = solved.report
        self._solved = solved
        self._tol = tol
        self._chain: Chain | None = None
        self._ladder = Growing(Stationary(solved), tol)
        self.budget = Budget(current_budget().limit, ADVICE, self._ladder.release)
        self.budget.charge(self._ladder)

    @property
    def pi(self) -> np.ndarray:
        return self._solved.pi

    @property
    def chain(self) -> Chain:
        if self._chain is None:
            self._chain = Chain(self._solved.space, self.budget)
        return self._chain

    @property
    @question
    def error(self) -> Error:
        """The error against the model without truncation."""
        return self._solved.error

    @question
    def summary(self) -> FigureTable:
        """Per queue: the offered load, the mean and variance of the length, the mean wait, the shares lost."""
        space = self._solved.space
        truncation = {
            key: value if isinstance(value, int | None) else list(value)
            for key, value in dataclasses.asdict(space.region.as_truncation()).items()
        }
        facts = {"states": space.states, "method": self.solver.method, "truncation": truncation}
        note = f"{space.states:,} states, with {space.region}; solved by {self.solver.method}"
        return FigureTable("queues", {"name": self.model.names}, summary_columns(self._ladder), self.error, facts, note)

    @question
    def server_time(self) -> FigureTable:
        shares_of = functools.partial(server_shares, self._ladder.first)
        return server_table(self, shares_of, float(shares_of("parked").sum()))

    def sensitivity(self) -> FigureTable:
        return self.slopes(parameters(self.model))

    @question
    def slopes(self, listed: list[Parameter]) -> FigureTable:
        error = self.error
        solver = self._solved.solver("the sensitivity", sensitivity_peak(self._solved.space))
        return sensitivity_table(self._solved.space, solver, error, listed)

    @question
    def save(self, path: FilePath) -> None:
        saving.write(path, self._solved, self._tol)

    def __reduce__(self) -> tuple[Any, ...]:
        _ = self.error  # within the budget
        return _rebuilt, (self._solved, self._tol, self.budget.limit)

    def _queue_lengths(self, epoch: Epoch) -> JointCounts:
        self._ladder.first.lengths(epoch)  # so that a law that does not exist is refused at once
        return JointCounts(self._ladder, epoch)

    def _workload(self, epoch: Epoch) -> JointWork:
        return JointWork(self._ladder, epoch)

    def _customer_time(self, queue: int, with_service: bool) -> Duration:
        pick = operator.methodcaller("customer_time", queue, with_service)
        return Duration(self._ladder, pick, functools.partial(mean_time, queue, with_service))

    def _cycle_time(self, queue: int) -> Duration:
        return Duration(self._ladder, operator.methodcaller("server_time", Epoch("visit_start", queue)))

    def _visit_time(self, queue: int) -> Duration:
        return Duration(self._ladder, operator.methodcaller("server_time", Epoch("visit", queue)))


def server_table(solution: Solution, shares_of: Callable[..., Figure], parked: float) -> FigureTable:
    steps = [["serve"], ["wait", "stay"], ["switch"], ["setup"]]
    return solution.server_table([shares_of(*each) for each in steps], parked)


def _rebuilt(solved: SolvedChain, tol: float | None, max_memory: float) -> Solution:
    with memory_budget(max_memory):
        return SparseSolution(solved, tol)
