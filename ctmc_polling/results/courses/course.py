"""The answer of `transient`, whatever method found it."""

import abc
import functools
import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.system import Model
from ctmc_polling.results.courses.scenario import Scenario
from ctmc_polling.results.digits import shown
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import CountLaw, JointCountLaw
from ctmc_polling.results.questions import Asking, question
from ctmc_polling.results.sources import JointCountSource
from ctmc_polling.results.tables import Error, aligned, most_digits
from ctmc_polling.runtime import validation

MOST_SHOWN = 20  # rows of a printed course
SAME_TIME = 1e-9  # relative; 0.1 + 0.2 is the time 0.3


class TimeCourse(Asking, abc.ABC):
    """Laws and means at `times`. Arrays have one row per time and one column per queue."""

    method: str
    error: Error

    def __init__(self, scenario: Scenario, times: np.ndarray) -> None:
        self.scenario = scenario
        self.times = times

    @abc.abstractmethod
    def mean(self) -> Estimate:
        """The mean queue lengths."""

    @abc.abstractmethod
    def served(self) -> Estimate:
        """The mean number of customers whose service has ended since time 0."""

    @abc.abstractmethod
    def waited(self) -> Estimate:
        """The mean time that all customers together have spent waiting since time 0."""

    @question
    def queue_lengths(self, time: float) -> JointCountLaw:
        """The joint law at one of `times`."""
        index = int(np.abs(self.times - validation.non_negative("time", time)).argmin())
        if not math.isclose(self.times[index], float(time), rel_tol=SAME_TIME):
            raise ModelError(f"time = {time} is not among the times that were asked for. Add it to times.")
        return _LawAtOneTime(self, index)

    @abc.abstractmethod
    def _counts(self, index: int, rows: slice) -> JointCountSource:
        """The law of the numbers in these `rows` of the model, at the time with this index."""

    @abc.abstractmethod
    def _note(self) -> str:
        """On the error, for the line below the table."""

    def __repr__(self) -> str:
        digits = most_digits(self.error.estimate)
        rows = [
            [f"{time:g}", *(shown(x, x.error, digits, False, x.kind == "confidence") for x in row)]
            for time, row in zip(self.times, self.mean(), strict=True)
        ]
        if len(rows) > MOST_SHOWN:
            rows[MOST_SHOWN // 2 : -MOST_SHOWN // 2] = [["..."] * len(rows[0])]
        return f"{aligned([['time', *self.scenario.model.names], *rows], left=0)}\nmean lengths; {self._note()}"


class _LawAtOneTime(JointCountLaw):
    """It has no referral, since what is known of a model's tails and of other methods holds for the stationary law."""

    def __init__(self, course: TimeCourse, index: int) -> None:
        self._model: Model = course.scenario.model
        self._counts = functools.partial(course._counts, index)  # noqa: SLF001
        super().__init__(self._model.names, self._counts(np.s_[: len(self._model.queues)]), course)

    @property
    def row_names(self) -> Sequence[str]:
        return self._model.row_names

    @question
    def marginal(self, queue: int | str) -> CountLaw:
        """The law of one queue's length, or of the number of one class, as in "A.high"."""
        if (row := self._model.row(queue)) < len(self.names):
            return super().marginal(row)
        return CountLaw(self._counts(np.s_[row : row + 1]).marginal(0), self)
