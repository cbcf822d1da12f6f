"""The questions that the result of every method answers."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model.advice import Question, Referral
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model, Queues
from ctmc_polling.results.digits import shown
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import DurationLaw, JointCountLaw, JointWorkLaw
from ctmc_polling.results.questions import Asking, question
from ctmc_polling.results.sources import DurationSource, JointCountSource, JointWorkSource
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.results.tabulating.quantiles import (
    QuantileColumn,
    TimeQuantiles,
    amounts_of,
    checked_levels,
    work_quantiles,
)
from ctmc_polling.results.tabulating.summary import Means, SummaryTable
from ctmc_polling.runtime import validation

EPOCHS = ("time", "visit_start", "visit_end", "service_start", "service_end")

AnyModel = TypeVar("AnyModel", bound=Model | LevyModel)


class Epoch(NamedTuple):
    """When the system is observed: over "time", or at an event of one queue."""

    at: str = "time"
    queue: int = -1

    @property
    def observed(self) -> int | None:
        return None if self.at == "time" else self.queue

    @classmethod
    def of(cls, model: Queues, at: str, queue: int | str | None) -> "Epoch":
        if not isinstance(at, str) or at not in EPOCHS:
            raise ModelError(f"unknown epoch at = {validation.shown(at)}. {validation.suggestion(at, EPOCHS)}")
        if at == "time" and queue is not None:
            raise ModelError(
                "queue says whose visits or services to observe, so at = 'time' takes none. "
                f"For the law of one queue use .marginal({validation.shown(queue)})."
            )
        if at != "time" and queue is None:
            raise ModelError(f"at = {at!r} needs queue=, to say whose visits or services to observe.")
        return cls() if queue is None else cls(at, model.position(queue))


class Result(Asking, abc.ABC, Generic[AnyModel]):
    """What `solve`, `analyze` or `simulate` has found for a `model`. Each supplies the sources of its laws.

    Examples
    --------
    >>> model = cp.load_example("residing")
    >>> [round(result.waiting_time(0).mean(), 4) for result in (cp.solve(model), cp.analyze(model))]
    [1.8667, 1.8667]
    """

    method: ClassVar[str]
    model: AnyModel

    @property
    @abc.abstractmethod
    def error(self) -> Error:
        """The error of the whole. Each figure also has its own."""

    @question
    def queue_lengths(self, at: str = "time", queue: int | str | None = None) -> JointCountLaw:
        """The joint law of the queue lengths, over time or at an epoch of `queue`.

        A customer counts at the start of its service, and no longer at the end.

        Parameters
        ----------
        at : {"time", "visit_start", "visit_end", "service_start", "service_end"}
            When the system is observed.
        queue : str or int, optional
            Whose visits or services those are.

        Returns
        -------
        joint law of the lengths
            With `pmf`, `pgf`, `mean`, `cov`, `marginal` and `total`.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.queue_lengths("visit_end", "data").pmf([0, 0]), 4)
        0.8656
        """
        epoch = Epoch.of(self.model, at, queue)
        self._require_customers("queue lengths")
        referral = self._referral(Question("lengths", at, observed=epoch.observed))
        with referral.naming():
            return JointCountLaw(self.model.names, self._queue_lengths(epoch), self, referral)

    @question
    def workload(self, at: str = "time", queue: int | str | None = None) -> JointWorkLaw:
        """The joint law of the work in each queue, over time or at an epoch of `queue`.

        Parameters
        ----------
        at : {"time", "visit_start", "visit_end", "service_start", "service_end"}
            When the system is observed.
        queue : str or int, optional
            Whose visits or services those are.

        Returns
        -------
        joint law of the work
            With `lst`, `mean`, `cov`, `marginal` and `total`.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.workload().total().mean(), 4)
        1.6591
        """
        epoch = Epoch.of(self.model, at, queue)
        if at.startswith("service"):
            self._require_customers("services")
        if isinstance(self.model, Model) and any(each.service_batch > 1 for each in self.model.queues):
            raise UnsupportedError(
                "under batch service the work in a queue is not defined, since it depends on the batches that will "
                "form. Use queue_lengths()."
            )
        referral = self._referral(Question("work", at, observed=epoch.observed))
        with referral.naming():
            return JointWorkLaw(self.model.names, self._workload(epoch), self, referral)

    @question
    def waiting_time(self, queue: int | str) -> DurationLaw:
        """The time that a customer spends in `queue` while not in service, interruptions included.

        It is that of one pass, and counts those who run out of patience too.

        Parameters
        ----------
        queue : str or int
            Its name or its position, or one of its classes, as in "A.high". `sojourn_time` takes the same.

        Returns
        -------
        law of a time
            With `mean`, `moment`, `cdf`, `icdf`, `lst` and more.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.waiting_time("data").icdf(0.99), 2)
        16.56
        """
        self._require_customers("waiting times")
        return self._duration("wait", queue, lambda position: self._customer_time(position, False))

    @question
    def sojourn_time(self, queue: int | str) -> DurationLaw:
        """The time from a customer's arrival at `queue` to its departure.

        Parameters
        ----------
        queue : str or int
            Its name or its position.

        Returns
        -------
        law of a time
            With `mean`, `moment`, `cdf`, `icdf`, `lst` and more.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.sojourn_time("data").mean(), 4)
        3.7744
        """
        self._require_customers("sojourn times")
        return self._duration("sojourn", queue, lambda position: self._customer_time(position, True))

    @question
    def cycle_time(self, queue: int | str) -> DurationLaw:
        """The time from the start of one visit to `queue` to the start of the next.

        Parameters
        ----------
        queue : str or int
            Its name or its position.

        Returns
        -------
        law of a time
            With `mean`, `moment`, `cdf`, `icdf`, `lst` and more.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.cycle_time("data").mean(), 4)
        1.5556
        """
        return self._duration("cycle", queue, self._cycle_time)

    @question
    def visit_time(self, queue: int | str) -> DurationLaw:
        """The time from the start of a visit to `queue` to its end. A set-up comes before it.

        Parameters
        ----------
        queue : str or int
            Its name or its position.

        Returns
        -------
        law of a time
            With `mean`, `moment`, `cdf`, `icdf`, `lst` and more.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.visit_time("data").mean(), 4)
        0.3889
        """
        return self._duration("visit", queue, self._visit_time)

    @question
    def intervisit_time(self, queue: int | str) -> DurationLaw:
        """The time from the end of a visit to `queue` to the start of the next.

        It includes a set-up, and any time in which the server is parked or stays at an empty queue.

        Parameters
        ----------
        queue : str or int
            Its name or its position.

        Returns
        -------
        law of a time
            With `mean`, `moment`, `cdf`, `icdf`, `lst` and more.

        Raises
        ------
        UnsupportedError
            If the method does not have this law for the model.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> round(solution.intervisit_time("data").mean(), 4)
        1.1667
        """
        return self._duration("intervisit", queue, self._intervisit_time)

    @abc.abstractmethod
    def server_time(self) -> FigureTable:
        """The shares of time spent serving each queue, idle at it, switching from it, and on its set-up.

        Returns
        -------
        table
            A row for each queue.

        Examples
        --------
        >>> solution = cp.solve(cp.load_example("voice-and-data"))
        >>> [round(row["serving"], 4) for row in solution.server_time().rows]
        [0.3, 0.25]
        """

    def server_table(self, shares: Sequence[Estimate], parked: float) -> FigureTable:
        """The table of `server_time`, from its four columns."""
        has_setups = isinstance(self.model, Model) and any(queue.setup is not None for queue in self.model.queues)
        columns = dict(zip(("serving", "idle", "switching", "setup")[: 3 + has_setups], shares, strict=False))
        labels = {"name": self.model.names}
        # All shares add up to 1, and a server that cannot park has exactly none.
        error = sum(share.error.sum() for share in shares) if parked else 0.0
        return FigureTable("queues", labels, columns, self.error, {"parked": parked}, f"parked {shown(parked, error)}")

    @question
    def summary(self, quantiles: Sequence[float] | float = ()) -> SummaryTable:
        """The means and the throughput of each queue, and quantiles of its waits and sojourns.

        Parameters
        ----------
        quantiles : list of float
            Levels such as 0.99, for the columns `wait_p99` and `sojourn_p99`, or `work_p99` of a Lévy model. One that
            is refused is NaN, and the table's `missing` says why.

        Returns
        -------
        table
            Its `rows` are one for each queue, and after those one for each class. Its `totals` are one for each group
            of queues, and last one for all.

        Raises
        ------
        ModelError
            If a level is not between 0 and 1.

        Examples
        --------
        >>> table = cp.solve(cp.load_example("voice-and-data")).summary(quantiles=[0.99])
        >>> [round(row["mean_wait"], 4) for row in table.rows]
        [1.6454, 2.5244]
        >>> round(table.rows[1]["wait_p99"], 1), round(table.totals[-1]["throughput"], 4)
        (16.6, 0.5)
        """
        levels = checked_levels(quantiles)
        means = self._means()
        columns = list(self._quantile_columns(levels, means.joining)) if levels else []
        return SummaryTable(self.model, means, columns, self.error)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def law_of(self, amount: str, row: str) -> DurationLaw:
        """The law of a row's "wait", "sojourn" or "work", as the name of a quantile's column begins."""
        if amount == "work":
            return self.workload().marginal(row)
        return self.waiting_time(row) if amount == "wait" else self.sojourn_time(row)

    def quantile_of_all(self, amount: str, level: float) -> Estimate:
        """Of the "wait" or the "sojourn" of any customer, for less work than a summary takes."""
        law_of = functools.partial(self.law_of, amount)
        return TimeQuantiles(require_customers(self.model), amount, law_of, self._means().joining).of_all(level)

    def _quantile_columns(self, levels: Sequence[float], joining: Estimate) -> Iterator[QuantileColumn]:
        if isinstance(model := self.model, LevyModel):
            yield from (work_quantiles(model, self.workload, level) for level in levels)
        elif isinstance(model, Model):
            for time in amounts_of(model):
                yield from map(TimeQuantiles(model, time, functools.partial(self.law_of, time), joining).column, levels)

    def _referral(self, asked: Question) -> Referral:
        return Referral(self.model, self.method, asked)

    def _duration(self, time: str, queue: int | str, source_of: Callable[[int], DurationSource]) -> DurationLaw:
        if time in ("wait", "sojourn") and isinstance(self.model, Model):
            own, rank = self.model.rows[position := self.model.row(queue)]
            referral = self._referral(Question("wait", queue=own, time=time, rank=rank))
        else:
            referral = self._referral(
                Question("server time", queue=(position := self.model.position(queue)), time=time)
            )
        with referral.naming():
            return DurationLaw(source_of(position), self, referral)

    def _require_customers(self, what: str) -> None:
        if isinstance(self.model, LevyModel):
            raise UnsupportedError(
                f"a Lévy model has work but no customers, so it has no {what} under any method. "
                "Use workload(), over time or at visits."
            )

    @abc.abstractmethod
    def _means(self) -> Means: ...

    @abc.abstractmethod
    def _queue_lengths(self, epoch: Epoch) -> JointCountSource: ...

    @abc.abstractmethod
    def _workload(self, epoch: Epoch) -> JointWorkSource: ...

    @abc.abstractmethod
    def _customer_time(self, queue: int, with_service: bool) -> DurationSource:
        """`queue` is one of the model's `rows`, and so may be a class."""

    @abc.abstractmethod
    def _cycle_time(self, queue: int) -> DurationSource: ...

    @abc.abstractmethod
    def _visit_time(self, queue: int) -> DurationSource: ...

    @abc.abstractmethod
    def _intervisit_time(self, queue: int) -> DurationSource: ...
