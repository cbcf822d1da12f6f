"""What `solve` gives, whichever solver has found it."""

import contextlib
from collections.abc import Sequence

import numpy as np

from ctmc_polling.approximation import archive
from ctmc_polling.approximation.interfaces import Approximation, ExplicitChain, Quantity
from ctmc_polling.approximation.laws.counts import JointCounts
from ctmc_polling.approximation.laws.durations import Duration, JointWork
from ctmc_polling.approximation.laws.summary import means_of, server_shares
from ctmc_polling.approximation.refiner import HINT, Fallback, Refiner
from ctmc_polling.errors import ConvergenceError, TooLargeError, UnsupportedError
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter, parameters
from ctmc_polling.results.questions import question
from ctmc_polling.results.result import Epoch, Result
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.results.tabulating.summary import Means
from ctmc_polling.runtime import Budget, current_budget, memory_budget
from ctmc_polling.runtime.files import FilePath

Fallbacks = Sequence[Fallback[Approximation]]


class Solution(Result[Model]):
    """What `solve` has found. `solver` tells how.

    A question that needs more accuracy gets a finer approximation, unless the truncation was given by hand.
    `pi`, `chain` and `error` stay those of the first.

    Examples
    --------
    >>> solution = cp.solve(cp.load_example("voice-and-data"))
    >>> solution.error.estimate < 1e-6, len(solution.pi) == solution.chain.states
    (True, True)
    """

    method = "solve"

    def __init__(self, first: Approximation, fallbacks: Fallbacks = (), explicit: Fallbacks = ()) -> None:
        """A refused question goes to the `fallbacks`. If `first` has no chain, `explicit` has its solver."""
        self.model = first.model
        self.solver = first.report
        self._first = first
        self._explicit_solvers = explicit
        self._refiner = Refiner(first, fallbacks)
        self.budget = Budget(
            current_budget().limit, f"Raise max_memory, or ask for less. {HINT}", self._refiner.release
        )
        self.budget.charge(self._refiner)

    @property
    def pi(self) -> np.ndarray:
        """The probability of each state of `chain`."""
        return self._explicit()[0]

    @property
    def chain(self) -> ExplicitChain:
        """The truncated chain. After the embedded chain it is built and solved on demand, where it fits."""
        return self._explicit()[1]

    @property
    @question
    def error(self) -> Error:
        """The error against the model without truncation."""
        return self._first.error

    @question
    def server_time(self) -> FigureTable:
        return self.server_table(server_shares(self._first), self._first.figures.parked())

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
        return self._sensitivity(parameters(self.model))

    def cheap_slopes(self, listed: list[Parameter]) -> FigureTable | None:
        """The `sensitivity` to some parameters, or None where that would take solves at other values of them."""
        return self._sensitivity(listed) if self._first.is_cheap_to_refine else None

    @question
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
        archive.write(path, self.model, self._first.packed())

    def __reduce__(self) -> tuple[object, ...]:
        _ = self.error  # within the budget
        parts = self.budget.limit, self._first, self._refiner.fallbacks, self._explicit_solvers
        return _rebuilt, parts, {"understudies": dict(self.understudies)}

    @question
    def _sensitivity(self, listed: list[Parameter]) -> FigureTable:
        for fallback in self._refiner.fallbacks:
            if fallback.sensitivity_seconds() < self._first.sensitivity_seconds(listed):
                with contextlib.suppress(ConvergenceError, TooLargeError):
                    return fallback.refiner.first.sensitivity(listed)
        return self._first.sensitivity(listed)

    @question
    def _explicit(self) -> tuple[np.ndarray, ExplicitChain]:
        try:
            found = self._first.explicit() or self._explicit_solvers[0].refiner.first.explicit()
        except (UnsupportedError, TooLargeError) as refusal:
            raise type(refusal)(
                f"pi, chain and exports need the sparse chain, and this solution is a tensor train: {refusal.reason}",
                "Its laws, such as queue_lengths(), need none.",
            ) from None
        assert found
        return found

    def _means(self) -> Means:
        return means_of(self._refiner, self.effort)

    def _existing(self, quantity: Quantity) -> Quantity:
        with self._first.computing():
            self._first.figures.require(quantity)
        return quantity

    def _queue_lengths(self, epoch: Epoch) -> JointCounts:
        return JointCounts(self._refiner, self._existing(Quantity("length", self._all_queues, epoch)))

    def _workload(self, epoch: Epoch) -> JointWork:
        return JointWork(self._refiner, self._existing(Quantity("work", self._all_queues, epoch)))

    def _customer_time(self, queue: int, with_service: bool) -> Duration:
        own = self.model.queues[self.model.rows[queue].queue]
        if own.order != "fcfs":
            raise UnsupportedError(
                f"this method follows customers under FCFS only, and queue {own.name!r} has order = {own.order!r}.",
                "The mean wait in summary() holds for this order too.",
                refers=True,
            )
        if np.isnan(self._first.figures.mean(Quantity("wait", (queue,)))):
            name = self.model.row_names[queue]
            raise UnsupportedError(f"in the long run nobody joins queue {name!r}, so it has no waiting time.")
        return Duration(self._refiner, Quantity("sojourn" if with_service else "wait", (queue,)))

    def _cycle_time(self, queue: int) -> Duration:
        return Duration(self._refiner, self._existing(Quantity("cycle", (queue,))))

    def _visit_time(self, queue: int) -> Duration:
        return Duration(self._refiner, self._existing(Quantity("visit", (queue,))))

    def _intervisit_time(self, queue: int) -> Duration:
        return Duration(self._refiner, self._existing(Quantity("intervisit", (queue,))))

    @property
    def _all_queues(self) -> tuple[int, ...]:
        return tuple(range(len(self.model.queues)))


def _rebuilt(max_memory: float, first: Approximation, fallbacks: Fallbacks, explicit: Fallbacks) -> Solution:
    with memory_budget(max_memory):
        return Solution(first, fallbacks, explicit)
