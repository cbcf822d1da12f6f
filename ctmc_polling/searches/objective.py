"""The cost and the limits of a search, and what they make of one point's figures."""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.varying.changes import queue_prefix, setting_of
from ctmc_polling.results.result import Result
from ctmc_polling.results.status import OK, Status
from ctmc_polling.runtime import validation
from ctmc_polling.searches.family import Family, SearchPoint
from ctmc_polling.searches.probes import Column, Findings
from ctmc_polling.sweeps.points import Row

COLUMNS: tuple[str, ...] = ("mean_length", "mean_wait", "loss_probability", "abandon_probability", "wait_p99")
COLUMNS += ("throughput", "mean_sojourn", "sojourn_p99")
_ANY_COLUMN = r"mean_\w+|\w+_probability|throughput|wait_p.*|sojourn_p.*"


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
        self.weights = _numbers("minimize", minimize if isinstance(minimize, Mapping) else {})
        self.limits = _numbers("limits", limits or {})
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
        """A sentence for each limit that the point breaks."""
        return [
            f"{name} is {figure.value:.6g} ± {figure.error:.1g}, and with its error may be at most {most:g}"
            for name, most in self.limits.items()
            if (figure := trial.figures[name]).high > most
        ]

    def _figure(self, name: str) -> Column | int:
        """A column, or the axis of a varied parameter."""
        family = self._family
        model = family.model
        queue = queue_prefix(model.row_names, name) or name.partition(".")[0]
        column = name[len(queue) + 1 :]
        if re.fullmatch(rf"[^.]+\.({_ANY_COLUMN})", column):  # of a class that there is not
            rank, _, column = column.partition(".")
            queue = f"{queue}.{rank}"
        is_work = isinstance(model, LevyModel)
        quantile = None if is_work else re.fullmatch(r"(?:wait|sojourn)_p([0-9]+\.?[0-9]*)", column)
        if quantile or column in (["mean_work"] if is_work else COLUMNS):
            with validation.within(name):
                if quantile and not 0 < float(quantile[1]) < 100:
                    raise ModelError("a percentile lies between 0 and 100, as in wait_p99.9.")
                level = float(f"{quantile[1]}e-2") if quantile else None
                return Column(
                    model.row_names[model.row(queue)], column, level, self.weights.get(name, 0.0), self.limits.get(name)
                )
        try:
            axis = [setting.target for setting in family.settings].index(setting_of(model, name).target)
        except ValueError:
            columns = ["mean_work"] if is_work else COLUMNS
            shown = [queue] if queue in model.row_names else model.names[:3]
            choices = [*(f"{each}.{column}" for each in shown for column in columns), *family.names]
            raise ModelError(
                f"{validation.shown(name)} is neither a queue's figure nor a varied parameter. "
                f"{validation.suggestion(name, choices)}"
            ) from None
        if name.rpartition(".")[2] != family.names[axis].rpartition(".")[2] or not family.axes[axis].is_numeric:
            raise ModelError(f"{name} is a figure only if it is varied by that name, and over numbers.")
        return axis


def _numbers(field: str, table: Mapping[str, object]) -> dict[str, float]:
    for name in table:
        if not isinstance(name, str):
            raise ModelError(
                f"{field}: a figure is named by text such as 'Q1.mean_wait', not {validation.shown(name)}."
            )
    return {name: validation.real(f"{field}[{validation.shown(name)}]", value) for name, value in table.items()}
