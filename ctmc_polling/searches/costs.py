"""The error of a user's function of a result, whose arithmetic gives a plain number."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.results.estimate import Estimate, with_error
from ctmc_polling.results.questions import overheard
from ctmc_polling.results.result import Result
from ctmc_polling.results.tables import FigureTable
from ctmc_polling.runtime import validation

MOST_MOVES = 64  # for one figure; in a larger array, entries that far apart move together


def cost_with_error(function: Callable[[Result], object], result: Result) -> tuple[float, float]:
    """The function runs again with each figure that it asked for moved by its error, and the changes add up."""
    answers: list[tuple[str, object]] = []

    def keep(name: str, ask: Callable[[], object]) -> object:
        answers.append((name, ask()))
        return answers[-1][1]

    with overheard(keep):
        given = function(result)
    cost = _number(given)
    if isinstance(given, Estimate) or not math.isfinite(cost):
        return cost, float(given.error) if isinstance(given, Estimate) else 0.0
    changes = []
    for index, (name, answer) in enumerate(answers):
        for moved in _moves(answer):
            with overheard(_Replay([*answers[:index], (name, moved), *answers[index + 1 :]])):
                changes.append(abs(_number(function(result)) - cost))
    error = np.nansum(changes) if changes else abs(cost) * result.error.estimate
    return cost, float(error + 4 * np.spacing(abs(cost)))


class _Replay:
    """Gives these answers in turn, for as long as the same questions come."""

    def __init__(self, answers: list[tuple[str, object]]) -> None:
        self._answers = answers[::-1]

    def __call__(self, name: str, ask: Callable[[], object]) -> object:
        if self._answers and self._answers[-1][0] == name:
            return self._answers.pop()[1]
        self._answers.clear()
        return ask()


def _moves(answer: object) -> list[Any]:
    if isinstance(answer, FigureTable):
        return list(answer.moved(_moves))
    if isinstance(answer, tuple) and len(answer) == 2:  # from error=True
        return [(np.asarray(moved)[()], answer[1]) for moved in _moves(with_error(*answer))]
    if not isinstance(answer, Estimate):
        return []
    figure: Estimate = answer
    errors = np.nan_to_num(figure.error, nan=0.0, posinf=np.inf)
    groups = np.arange(errors.size).reshape(errors.shape) % MOST_MOVES
    steps = (np.where(groups == group, errors, 0.0) for group in np.unique(groups))
    return [with_error(np.asarray(figure) + step, errors, figure.kind) for step in steps if step.any()]


def _number(given: object) -> float:
    value = np.asarray(given)
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise ModelError(f"minimize must give one real number, not {validation.shown(given)}.")
    return float(value.item())
