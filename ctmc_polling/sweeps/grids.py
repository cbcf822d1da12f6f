"""The points of a sweep: their models, and the words and numbers that stand for them in a table."""

import contextlib
import hashlib
import json
import math
import numbers
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import scope
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import plain
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.changes import changed, distinct_settings
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.files import Cell

MOST_POINTS = 100_000
LONGEST_LABEL = 80


class ParameterGrid:
    """All combinations of the parameters' values. The last parameter runs fastest."""

    def __init__(self, model: Model | LevyModel, parameters: Mapping[str, object]) -> None:
        scope.require_model(model)
        if not isinstance(parameters, Mapping) or not 1 <= len(parameters) <= 32:
            raise ModelError("the grid must map 1 to 32 parameters to their values, as in {'load': [0.2, 0.4]}.")
        self.model = model
        self._settings = distinct_settings(model, parameters)
        self._values: list[list[object]] = []
        self.labels: dict[str, list[Cell]] = {}
        for name, given in parameters.items():
            values, self.labels[name] = choices_of(name, given)
            self._values.append([plain(value) for value in values])
        self._shape = tuple(map(len, self._values))
        self.size = math.prod(self._shape)
        if self.size > MOST_POINTS:
            raise ModelError(f"the grid has {self.size:,} points, and a sweep takes at most {MOST_POINTS:,}.")
        self._refuse_useless_values()
        self.row_names = self._row_names()

    def model_at(self, point: int) -> Model | LevyModel:
        return changed(
            self.model, self._settings, [values[k] for values, k in zip(self._values, self._place(point), strict=True)]
        )

    def labels_at(self, point: int) -> dict[str, Cell]:
        return {name: labels[k] for (name, labels), k in zip(self.labels.items(), self._place(point), strict=True)}

    def description(self) -> list[object]:
        """Plain data that differs between any two grids that do."""
        return [self.model.to_dict(), list(self.labels.items()), self._values]

    def _row_names(self) -> tuple[str, ...]:
        """The queues, and every class that some point has."""
        if not any(setting.names_classes for setting in self._settings):
            return self.model.row_names
        found: dict[str, None] = {}
        for point in range(self.size):
            with contextlib.suppress(ModelError):
                found |= dict.fromkeys(self.model_at(point).row_names)
        return tuple(found)

    def _place(self, point: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(point, self._shape)))

    def _refuse_useless_values(self) -> None:
        """A value that gives no valid model at any point is a slip. One that only fits some others gives rows."""
        points = np.arange(self.size).reshape(self._shape)
        is_fine = [np.zeros(count, bool) for count in self._shape]
        for axis, fine in sorted(enumerate(is_fine), key=lambda pair: len(pair[1])):  # short lists show a slip soonest
            for index in range(len(fine)):
                if not fine[index]:
                    for known, k in zip(
                        is_fine, self._place(self._valid_among(np.take(points, index, axis).ravel())), strict=True
                    ):
                        known[k] = True

    def _valid_among(self, points: np.ndarray) -> int:
        refusals = []
        for point in np.random.default_rng(0).permutation(points)[:1000].tolist():
            try:
                self.model_at(point)
                return point
            except ModelError as error:
                refusals.append((point, error))
        point, refusal = min(refusals, key=lambda pair: pair[0])
        raise ModelError(
            f"at {', '.join(f'{name} = {label}' for name, label in self.labels_at(point).items())}: {refusal}"
        )


def choices_of(name: str, given: object) -> tuple[list[object], list[Cell]]:
    """The values of a list, or of a dictionary that names them, and their labels."""
    names = None
    if is_labelled(given):
        names, given = list(given), given.values()
    values = list(map(validation.as_lists, validation.items(name, given, MOST_POINTS)))
    return values, [_label(plain(value)) for value in names or values]


def is_labelled(given: object) -> TypeGuard[Mapping[object, object]]:
    """Whether these are values by their labels, and not the entries of one part."""
    return isinstance(given, Mapping) and "kind" not in given


def _label(value: object) -> Cell:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value) if value < math.inf else "inf"
    if len(words := _in_words(value)) <= LONGEST_LABEL:
        return words
    return f"{words[: LONGEST_LABEL - 12]}... #{hashlib.sha256(json.dumps(words).encode()).hexdigest()[:6]}"


def _in_words(value: object) -> str:
    if isinstance(value, Mapping):
        entries = ", ".join(f"{key}={_in_words(entry)}" for key, entry in value.items() if key != "kind")
        return f"{value.get('kind', '')}({entries})" if entries else str(value.get("kind", ""))
    return f"[{', '.join(map(_in_words, value))}]" if isinstance(value, list) else str(value)
