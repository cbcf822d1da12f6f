"""A solved train, and the questions that it answers."""

import functools
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.entry import predicted_seconds, solve_chain
from ctmc_polling.chain.explicit import Chain
from ctmc_polling.chain.io.saving import write_archive
from ctmc_polling.chain.solution import ADVICE, Solution, server_table
from ctmc_polling.errors import ConvergenceError, TooLargeError, UnsupportedError
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model import scope
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.results.questions import is_frugal, question
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.runtime import Budget, current_budget, memory_budget, usable_memory
from ctmc_polling.runtime.files import FilePath
from ctmc_polling.tensor import saving, sensitivity
from ctmc_polling.tensor.laws import times
from ctmc_polling.tensor.laws.counts import JointCounts
from ctmc_polling.tensor.laws.ladder import Ladder
from ctmc_polling.tensor.laws.summary import server_shares, summary_columns
from ctmc_polling.tensor.laws.work import JointWork
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import RankContinuation
from ctmc_polling.tensor.search.costs import predicted_cost

METHOD = "tensor-train"


class _OnDemand:
    """The same model's sparse solution."""

    def __init__(self, model: Model, tol: float, caps: np.ndarray | None) -> None:
        self._arguments = model, tol, None if caps is None else Region.box(caps)
        self._solution: Solution | None = None

    def __call__(self) -> Solution:
        if self._solution is None:
            self._solution = solve_chain(*self._arguments, usable_memory())
        return self._solution


class _WithSecond:
    """A source whose refusals go to a second one. If that cannot be made, the refusal stands."""

    def __init__(self, first: object, second: Callable[[], Any]) -> None:
        self._first = first
        self._second = functools.cache(second)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        ask = getattr(self._first, name)

        def answer(*arguments: object) -> Any:
            if name in ("marginal", "total"):
                return _WithSecond(ask(*arguments), lambda: getattr(self._second(), name)(*arguments))
            try:
                return ask(*arguments)
            except (ConvergenceError, TooLargeError) as refusal:
                if is_frugal():
                    raise
                try:
                    return getattr(self._second(), name)(*arguments)
                except (ConvergenceError, TooLargeError):
                    raise refusal from None

        return answer


class TensorSolution(Solution):
    """If it `may_use_chain`, a question that the train refuses goes to the sparse chain."""

    def __init__(self, continuation: RankContinuation, comparison: Comparison, tol: float, may_use_chain: bool) -> None:
        self.model = continuation.model
        steps = sum(found.steps for found in comparison.top.train.found.values())
        self.solver = Report(METHOD, steps, comparison.error.iteration)
        self._ladder = Ladder(continuation, comparison, tol)
        self._may_use_chain = may_use_chain and scope.SPARSE_CHAIN.takes(self.model)
        self._sparse = _OnDemand(self.model, tol, continuation.caps)
        self.budget = Budget(current_budget().limit, ADVICE, self._ladder.release)
        self.budget.charge(self._ladder)

    @property
    def pi(self) -> np.ndarray:
        return self._explicit().pi

    @property
    def chain(self) -> Chain:
        return self._explicit().chain

    @property
    def error(self) -> Error:
        """The error against the model without truncation."""
        return self._ladder.first.error

    @question
    def summary(self) -> FigureTable:
        """Per queue: the offered load, the mean and variance of the length, the mean wait, the shares lost."""
        top = self._ladder.first.top
        truncation = {"caps": top.caps.tolist(), "total": None, "weights": None}
        facts = {"states": None, "method": METHOD, "truncation": truncation, "rank": top.train.rank}
        note = f"a tensor train of rank {top.train.rank}, with {Region.box(top.caps)}"
        return FigureTable("queues", {"name": self.model.names}, summary_columns(self._ladder), self.error, facts, note)

    @question
    def server_time(self) -> FigureTable:
        masses = self._ladder.first.top.masses(0)
        parked = float(np.clip(masses.parked.sum() / masses.time, 0, 1))
        return server_table(self, functools.partial(server_shares, self._ladder.first), parked)

    @question
    def sensitivity(self) -> FigureTable:
        model, tol = self.model, self._ladder.tol
        if self._may_use_chain:
            balance = check_stability(model)
            differences = sensitivity.solves_for(model) * predicted_cost(model, balance, tol).seconds
            if sensitivity.ADJOINT_SOLVES * predicted_seconds(model, balance, tol, usable_memory()) < differences:
                try:
                    return self._sparse().sensitivity()
                except (ConvergenceError, TooLargeError):
                    pass
        return sensitivity.by_differences(self._ladder)

    @question
    def save(self, path: FilePath) -> None:
        header, arrays = saving.packed(self._ladder, self._may_use_chain)
        write_archive(path, header, np.savez, **arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        header, arrays = saving.packed(self._ladder, self._may_use_chain)
        stream = io.BytesIO()
        np.savez(stream, **arrays)  # type: ignore[arg-type]
        return _unpickled, (stream, header, self.model, self.budget.limit)

    @question
    def _explicit(self) -> Solution:
        try:
            return self._sparse()
        except (UnsupportedError, TooLargeError) as refusal:
            raise type(refusal)(
                f"pi, chain and exports need the explicit chain, and this is a tensor train: {refusal.reason}",
                "Its laws, such as queue_lengths(), need none.",
            ) from None

    def _either(self, source: object, of_chain: Callable[[Solution], Any]) -> Any:
        sparse = self._sparse
        return _WithSecond(source, lambda: of_chain(sparse()).source) if self._may_use_chain else source

    def _queue_lengths(self, epoch: Epoch) -> Any:
        return self._either(JointCounts(self._ladder, epoch), lambda other: other.queue_lengths(*_named(epoch)))

    def _workload(self, epoch: Epoch) -> Any:
        return self._either(JointWork(self._ladder, epoch), lambda other: other.workload(*_named(epoch)))

    def _customer_time(self, queue: int, with_service: bool) -> Any:
        return self._either(
            times.customer_time(self._ladder, queue, with_service),
            lambda other: other.sojourn_time(queue) if with_service else other.waiting_time(queue),
        )

    def _cycle_time(self, queue: int) -> Any:
        return self._either(times.cycle_time(self._ladder, queue), lambda other: other.cycle_time(queue))

    def _visit_time(self, queue: int) -> Any:
        return self._either(times.visit_time(self._ladder, queue), lambda other: other.visit_time(queue))


def _named(epoch: Epoch) -> tuple[str, int | None]:
    return epoch.at, None if epoch.at == "time" else epoch.queue


def loaded(archive: NpzFile, header: dict[str, Any], model: Model) -> TensorSolution:
    return TensorSolution(*saving.unpacked(archive, header, model))


def _unpickled(stream: io.BytesIO, header: dict[str, Any], model: Model, max_memory: float) -> TensorSolution:
    stream.seek(0)
    with memory_budget(max_memory), NpzFile(stream) as archive:
        return loaded(archive, header, model)
