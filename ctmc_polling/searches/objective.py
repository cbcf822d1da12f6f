"""The cost and the limits of a search, and what they make of one point's figures."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.varying.changes import queue_prefix, setting_of
from ctmc_polling.results.result import Result
from ctmc_polling.results.status import OK, Status
from ctmc_polling.results.tabulating.totals import WHOLE
from ctmc_polling.runtime import validation
from ctmc_polling.searches.family import Family, SearchPoint
from ctmc_polling.searches.figures import Column, column_of, columns_of, members_of, numbers_of
from ctmc_polling.searches.probes import Findings
from ctmc_polling.sweeps.points import Row


class Range(NamedTuple):
    value: float
    error: float

    @property
    def low(self) -> float:
        return self.value - self.error

    @property
    def high(self) -> float:
        return self.value + self.error


UNKNOWN = Range(math.inf, 0.0)
NOT_TRIED = Status("not tried")


class Evaluation(NamedTuple):
    """A point as far as it is known, at `tol`. Its `breach` is that of the worst limit, and positive beyond it.

    A point without figures has an infinite cost and a breach above 1, which is larger the more unstable it is.
    """

    point: SearchPoint
    status: Status
    tol: float
    cost: Range
    breach: Range
    figures: Mapping[str, Range] = {}
    slopes: np.ndarray | None = None  # of the figures, by the shares of the intervals
    seed: int | None = None  # if it was simulated
    reached: float = 0.0  # the precision of that run

    @property
    def is_solved(self) -> bool:
        return self.status == OK

    @property
    def is_simulated(self) -> bool:
        return self.seed is not None

    @property
    def is_feasible(self) -> bool:
        return self.breach.high <= 0

    @property
    def may_be_feasible(self) -> bool:
        return self.breach.low <= 0

    @property
    def rank(self) -> tuple[bool, float]:
        """A key by which better points sort first, taken at the bad end of the errors."""
        return (False, self.cost.high) if self.is_feasible else (True, self.breach.high)

    @property
    def hope(self) -> tuple[bool, float]:
        """As `rank`, but at the good end of the errors."""
        return (False, self.cost.low) if self.may_be_feasible else (True, self.breach.low)

    def beats(self, other: "Evaluation") -> bool:
        """Whether it is better by more than the errors."""
        return self.rank < other.hope


def breach_of(value: float, limit: float) -> float:
    """(value − limit) / (|value| + |limit|), which is positive beyond the limit and smooth at a pole of a wait."""
    if math.isinf(value):
        return math.copysign(1.0, value)
    return (value - limit) / (abs(value) + (abs(limit) or 1.0))


class Objective:
    """`names` are the figures that matter: those of the `columns`, and then the varied parameters."""

    def __init__(self, family: Family, minimize: object, limits: object) -> None:
        self._family = family
        self.function: Callable[[Result], object] | None = minimize if callable(minimize) else None
        minimize = {minimize: 1} if isinstance(minimize, str) else minimize
        if self.function is None and not (isinstance(minimize, Mapping) and minimize):
            raise ModelError("minimize must be weights such as {'Q1.mean_wait': 1}, or a function of the result.")
        if not isinstance(limits, Mapping | None):
            raise ModelError("limits must give the most that each figure may be, as in {'Q1.wait_p99': 30}.")
        weights = numbers_of("minimize", minimize if isinstance(minimize, Mapping) else {})
        self._limited = numbers_of("limits", limits or {})
        self._members = {name: members_of(family.model, name) for name in weights | self._limited}
        self.weights, self.limits = self._by_queue(weights, sum), self._by_queue(self._limited, min)
        found = {name: self._figure(name) for name in {**self.weights, **self.limits}}
        self.columns = {name: figure for name, figure in found.items() if isinstance(figure, Column)}
        self.parameters = {name: figure for name, figure in found.items() if not isinstance(figure, Column)}
        self.names = [*self.columns, *self.parameters]

    def trial(self, point: SearchPoint, tol: float, row: Row[Findings], seed: int) -> Evaluation:
        """The cost and the worst breach of a limit, from what a worker has found."""
        if row.status != OK:
            return self.unsolved(point, tol, row.status)
        found = [
            Range(float(value), float(error) if math.isfinite(value) else 0.0) for value, error in row.found.figures
        ]
        figures = dict(zip(self.columns, found, strict=False))
        figures |= {name: Range(self._family.number(point, i), 0.0) for name, i in self.parameters.items()}
        terms = [(weight, figures[name]) for name, weight in self.weights.items() if weight]
        cost = Range(sum(w * figure.value for w, figure in terms), sum(abs(w) * figure.error for w, figure in terms))
        low, high = (
            max((breach_of(getattr(figures[name], end), most) for name, most in self.limits.items()), default=-1.0)
            for end in ("low", "high")
        )
        breach = Range((low + high) / 2, (high - low) / 2)
        trial = Evaluation(point, OK, tol, found[-1] if self.function else cost, breach, figures)
        return trial._replace(seed=seed, reached=row.found.reached) if row.method == "simulate" else trial

    def known_cost(self, point: SearchPoint) -> float:
        """Without a solve; infinite if it needs one."""
        if self.function or self.weights.keys() & self.columns.keys():
            return math.inf
        axes = {name: self.parameters[name] for name in self.weights}
        return sum(self.weights[name] * self._family.number(point, i) for name, i in axes.items())

    def unsolved(self, point: SearchPoint, tol: float, status: Status = NOT_TRIED) -> Evaluation:
        return Evaluation(point, status, tol, UNKNOWN, Range(2 + min(self._family.utilisation(point), 1e300), 0.0))

    def breaches(self, trial: Evaluation) -> list[str]:
        """A sentence for each limit that the point breaks. Of a group's queues it names the worst."""
        return [
            f"{name} is {figure.value:.6g} ± {figure.error:.1g}, and with its error may be at most {most:g}"
            for name, most in self._worst(trial)
            if (figure := trial.figures[name]).high > most
        ]

    def headlines(self, trial: Evaluation) -> dict[str, Range]:
        """The figures that were named. Of a group's limit that is the largest, and its weights show in the cost."""
        found = {*self._members, *dict(self._worst(trial))}
        return {name: trial.figures[name] for name in self.columns if name in found}

    def _worst(self, trial: Evaluation) -> list[tuple[str, float]]:
        """Each limit as it was given, with the largest figure that it holds for."""
        return [
            (max(self._members[name], key=lambda member: trial.figures[member].high), most)
            for name, most in self._limited.items()
        ]

    def _figure(self, name: str) -> Column | int:
        """A column, or the axis of a varied parameter."""
        family = self._family
        model = family.model
        if column := column_of(model, name):
            weight, limit = self.weights.get(name, 0.0), self.limits.get(name)
            return column._replace(weight=weight, limit=limit, is_member=name not in self._members)
        try:
            axis = [setting.target for setting in family.settings].index(setting_of(model, name).target)
        except ValueError:
            owner = queue_prefix([*model.members, WHOLE], name)
            owners = [owner] if owner else model.names[:3]
            choices = [*(f"{each}.{column}" for each in owners for column in columns_of(model)), *family.names]
            raise ModelError(
                f"{validation.shown(name)} is neither a queue's figure nor a varied parameter. "
                f"{validation.suggestion(name, choices)}"
            ) from None
        if name.rpartition(".")[2] != family.names[axis].rpartition(".")[2] or not family.axes[axis].is_numeric:
            raise ModelError(f"{name} is a figure only if it is varied by that name, and over numbers.")
        return axis

    def _by_queue(self, table: Mapping[str, float], joined: Callable[[list[float]], float]) -> dict[str, float]:
        found: dict[str, list[float]] = {}
        for name, number in table.items():
            for member in self._members[name]:
                found.setdefault(member, []).append(number)
        return {name: joined(numbers) for name, numbers in found.items()}
