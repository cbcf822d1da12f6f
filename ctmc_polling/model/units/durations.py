"""Durations of Python, NumPy and pandas, as numbers in a model's unit.

A law is built before its model, and so before the unit is known. A part that is given a duration therefore stays a
`PendingPart`, which has no numbers at all, and the model builds it.
"""

import contextlib
import copy
import datetime
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.units.names import SECOND, required_length
from ctmc_polling.runtime import validation

# The parameters that are times, in whichever part they stand.
TIMES = frozenset(
    [
        "mean",
        "value",
        "values",
        "samples",
        "low",
        "high",
        "scale",
        "budget",
        "quantum",
        "minimum",
        "maximum",
        "gap",
        "slot",
    ]
)

Duration = datetime.timedelta | datetime.time | np.timedelta64  # spreadsheets give 1:30:00 as a time of day
_PLAIN = frozenset([float, int, str, bool, type(None)])


class PendingPart:
    """A call that builds a part, once a model has given the unit of its durations."""

    def __init__(self, part: type, arguments: tuple[object, ...], keywords: dict[str, object]) -> None:
        given = inspect.signature(part).bind(*arguments, **keywords).arguments
        self._part = part
        self._given = {name: copy.copy(value) for name, value in given.items()}  # the caller may use its list again

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={validation.shown(value)}" for name, value in self._given.items())
        return f"{self._part.__name__}({given})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*dir(self._part), *self._given):
            raise AttributeError(name)
        raise ModelError(
            f"this {self._part.__name__} holds a duration, so it has no {name!r} until it is in a Model with a "
            "time_unit. Ask it of the model's own, as in model.queues[0].service."
        )

    def built(self, unit: object) -> Any:
        return self._part(**in_unit(self._given, unit))


def holds_durations(value: object) -> bool:
    if type(value) in _PLAIN:
        return False
    if isinstance(value, list | tuple):
        return not _PLAIN.issuperset(map(type, value)) and any(map(holds_durations, value))
    if isinstance(value, dict):
        return any(map(holds_durations, value.values()))
    if (array := _as_array(value)) is not None:
        return array.dtype.kind == "m" or (array.dtype.kind == "O" and holds_durations(array.tolist()))
    return isinstance(value, Duration | PendingPart)


def in_unit(value: Any, unit: object, field: str = "") -> Any:
    """The same data, with each duration as a number of these units and each pending part built."""
    if not holds_durations(value):
        return value
    if isinstance(value, PendingPart):
        with validation.within(field) if field else contextlib.nullcontext():
            return value.built(unit)
    if isinstance(value, Mapping):
        return {key: in_unit(entry, unit, validation.spelled(str(key), "_")) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [in_unit(entry, unit, field) for entry in value]
    array = _as_array(value)
    if array is not None and array.dtype.kind == "O":
        return in_unit(array.tolist(), unit, field)
    require_time(field)
    with validation.within(field):
        length = required_length(unit)
        return nanoseconds(value) / length if array is None else (_of_array(array) / length).tolist()


def require_time(field: str) -> None:
    if field not in TIMES:
        raise ModelError(
            f"{field} takes no duration. Only a parameter that is a time does, such as the mean of a law or the value "
            "of a deterministic one."
        )


def nanoseconds(duration: datetime.timedelta | datetime.time) -> float:
    if isinstance(duration, datetime.time):
        return (3600 * duration.hour + 60 * duration.minute + duration.second) * SECOND + 1000 * duration.microsecond
    finer = getattr(duration, "nanoseconds", 0)  # pandas has them
    return (86400 * duration.days + duration.seconds) * SECOND + 1000 * duration.microseconds + finer


def _as_array(value: object) -> np.ndarray | None:
    """Of NumPy's own values, and of a series, an index or a frame."""
    return np.asarray(value) if getattr(type(value), "__array__", None) else None


def _of_array(array: np.ndarray) -> np.ndarray:
    step, count = np.datetime_data(array.dtype)
    if step in ("generic", "Y", "M"):
        raise ModelError(f"{array.dtype} has no fixed length. Give the durations in days or in a shorter unit.")
    if (missing := np.flatnonzero(np.isnat(array))).size:
        raise ModelError(f"the duration at position {missing[0]} is missing (NaT). Drop it, as dropna() does.")
    return array.astype(float) * (np.timedelta64(count, step) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]
