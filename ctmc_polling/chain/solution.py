"""A solved chain, and the questions that it answers."""

import dataclasses
import functools
import operator
from typing import Any

import numpy as np

from ctmc_polling.chain.explicit import Chain
from ctmc_polling.chain.io import saving
from ctmc_polling.chain.laws.counts import JointCounts
from ctmc_polling.chain.laws.durations import Duration, JointWork
from ctmc_polling.chain.laws.ladder import Growing
from ctmc_polling.chain.laws.stages import Stationary
from ctmc_polling.chain.laws.summary import server_shares, summary_columns
from ctmc_polling.chain.peaks import sensitivity_peak
from ctmc_polling.chain.sensitivity import sensitivity_table
from ctmc_polling.chain.truncation.solved import Solved
from ctmc_polling.model.system import Model
from ctmc_polling.results.questions import question
from ctmc_polling.results.result import Epoch, Result
from ctmc_polling.results.tables import Error, Table
from ctmc_polling.runtime import Budget, current_budget, memory_budget, memory_limit
from ctmc_polling.runtime.files import FilePath

ADVICE = "Raise max_memory, ask for less, or use simulate. With error=True a law gives what is known, with its error."


class Solution(Result[Model]):
    """The stationary law `pi` of a truncated `chain`. `solver` tells how it was found.

    A question that this chain cannot answer gets a larger one, unless the truncation was given by hand.
    `pi`, `chain` and `error` stay those of the first.
    """

    method = "solve"

    def __init__(self, solved: Solved, tol: float | None = None) -> None:
        self.model = solved.space.model
        self.solver = solved.report
        self._solved = solved
        self._tol = tol
        self._ladder = Growing(Stationary(solved), tol)
        self.budget = Budget(current_budget().limit, ADVICE, self._ladder.release)
        self.budget.charge(self._ladder)

    @property
    def pi(self) -> np.ndarray:
        """The probability of each state of `chain`."""
        return self._solved.pi

    @functools.cached_property
    def chain(self) -> Chain:
        """The truncated chain."""
        return Chain(self._solved.space, self.budget)

    @property
    @question
    def error(self) -> Error:
        """The error against the model without truncation."""
        return self._solved.error

    @question
    def summary(self) -> Table:
        """Per queue: the offered load, the mean and variance of the length, the mean wait, the share lost."""
        space = self._solved.space
        truncation = {
            key: value if isinstance(value, int | None) else list(value)
            for key, value in dataclasses.asdict(space.region.as_truncation()).items()
        }
        facts = {"states": space.states, "method": self.solver.method, "truncation": truncation}
        note = f"{space.states:,} states, with {space.region}; solved by {self.solver.method}"
        return Table("queues", {"name": self.model.names}, summary_columns(self._ladder), self.error, facts, note)

    @question
    def server_time(self) -> Table:
        """The shares of time that the server spends serving each queue, idle at it, and switching from it."""
        stage = self._ladder.first
        steps = {"serving": "serve", "idle": "wait", "switching": "switch"}
        columns = {name: server_shares(stage, step) for name, step in steps.items()}
        parked = float(server_shares(stage, "parked").sum())
        return Table(
            "queues", {"name": self.model.names}, columns, self.error, {"parked": parked}, f"parked {parked:.6g}"
        )

    @question
    def sensitivity(self) -> Table:
        """The derivative of each mean length and mean wait by each continuous parameter, with its error.

        At an end of its range it is one-sided. One that cannot be found is NaN, and the note says why.
        """
        error = self.error
        solver = self._solved.solver("the sensitivity", sensitivity_peak(self._solved.space))
        return sensitivity_table(self._solved.space, solver, error)

    @question
    def save(self, path: FilePath) -> None:
        """Write the model, the truncation, the vector and its error to an .npz file, for `load_solution`."""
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
        return Duration(self._ladder, operator.methodcaller("customer_time", queue, with_service))

    def _cycle_time(self, queue: int) -> Duration:
        return Duration(self._ladder, operator.methodcaller("cycle_time", queue))


def load_solution(path: FilePath, max_memory: float | str | None = None) -> Solution:
    """Read what `solution.save` wrote. The chain is built anew, and the vector is checked against it."""
    memory = memory_limit(max_memory)
    with memory_budget(memory):
        return Solution(*saving.read(path, memory))


def _rebuilt(solved: Solved, tol: float | None, max_memory: float) -> Solution:
    with memory_budget(max_memory):
        return Solution(solved, tol)
