"""The [[queue]] and other lists of a model file, with `rows`, `count` and the tables' numbers filled in."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.io.sheets.logs import Logs
from ctmc_polling.model.io.sheets.queue_rows import QueueRow, queue_rows
from ctmc_polling.model.levy.system import Input, LevyQueue
from ctmc_polling.model.part import build, keyed
from ctmc_polling.model.queues import Queue, check_name, default_name
from ctmc_polling.model.units.durations import in_unit
from ctmc_polling.runtime import validation

# The ways to write out a default that is an absence.
_ABSENT: dict[str, tuple[str, ...]] = dict.fromkeys(("switchover", "setup", "routing", "classes"), ("none",))
_ABSENT |= {"capacity": ("none", "unbounded", *validation.ENDLESS), "patience": ("none", *validation.ENDLESS)}
_OF_THE_MODEL = {"route", "version", "idle", "slot", "time_unit", "changeovers"}


class _Draft(NamedTuple):
    """One queue, or with a `count` several that are equal."""

    fields: dict[str, Any]
    names: tuple[str, ...]  # its own, and that of its group
    copies: int | None
    row: QueueRow | None


class FileEntries:
    def __init__(self, table: Mapping[str, Any], folder: Path, kind: type[Queue | LevyQueue]) -> None:
        self._table, self._folder, self._kind, self._unit = table, folder, kind, table.get("time_unit")
        self._logs = Logs(folder, self._unit)
        self._drafts: list[_Draft] = []
        self._size = 0
        for entry in self._required("queue"):
            self._draft(entry)
        for key in ("input", "joint_arrival", "changeover"):
            with validation.within(key):
                self._logs.note(table.get(key))

    def queues(self) -> list[Any]:
        """Those of a queue A with a count are A1, A2, ... Without a name, each gets that of its position."""
        queues = []
        for draft in self._drafts:
            with _naming(draft.names[0]):
                fields = self._logs.filled(draft.fields, draft.names)
                with _placing(draft.row):
                    queue = self._built(self._kind, fields)
                if draft.copies is None:
                    queues.append(queue)
                for k in range(draft.copies or 0):
                    queues.append(dataclasses.replace(queue, name=queue.name and f"{queue.name}{k + 1}"))
        return queues

    def inputs(self) -> list[Input]:
        inputs = []
        for i, entry in enumerate(self._required("input")):
            with validation.within(f"input {i}"):
                inputs.append(self._built(Input, self._logs.filled(_fields(entry, Input, "input"))))
        return inputs

    def filled(self, key: str) -> Any:
        listed = self._listed(key)
        with validation.within(key):
            return self._logs.filled(listed)

    def warn_of_other_rows(self) -> None:
        self._logs.warn_of_other_rows()

    def _draft(self, entry: object) -> None:
        with _naming(self._name(entry)):
            fields = _fields(entry, self._kind, "queue")
            rows = fields.pop("rows", None)
        if rows is None:
            self._add(fields, None)
        for row in () if rows is None else queue_rows(rows, fields, self._folder, self._unit):
            self._add(row.fields, row)

    def _add(self, fields: dict[str, Any], row: QueueRow | None) -> None:
        name, first = self._name(fields), self._size
        with _naming(name), _placing(row):
            check_name(fields.get("name"))
            given = fields.pop("count", None)
            count = None if given is None else validation.whole("count", given, 1, MOST_QUEUES)
            is_matched = any(request.match for request in self._logs.note(fields, [name]))
        self._size += count or 1
        if self._size > MOST_QUEUES:
            raise ModelError(f"the counts add up to more than {MOST_QUEUES:,} queues, which is the most in a model.")
        if count is None or not is_matched:
            self._drafts.append(_Draft(fields, (name,), count, row))
            return
        for k in range(count):  # each may have rows of its own
            own = default_name(first + k) if fields.get("name") is None else f"{name}{k + 1}"
            names = (own,) if fields.get("name") is None else (own, name)
            self._logs.note(fields, names)
            self._drafts.append(_Draft(fields | {"name": own}, names, None, row))

    def _name(self, entry: object) -> str:
        given = entry.items() if isinstance(entry, Mapping) else ()
        name = next((value for field, value in given if str(field).lower() == "name"), None)
        return name if isinstance(name, str) else default_name(self._size)

    def _built(self, kind: type[Any], fields: dict[str, Any]) -> Any:
        return in_unit(build(kind, {field: _or_none(field, value) for field, value in fields.items()}), self._unit)

    def _listed(self, key: str) -> Any:
        if isinstance(self._table.get(key), Mapping):
            raise ModelError(f"{key} must be a list. In TOML write [[{key}]], with two brackets, for each {key}.")
        return self._table.get(key, ())

    def _required(self, key: str) -> list[object]:
        if key not in self._table:
            raise ModelError(f"the model has no {key}. Add a [[{key}]] table for each.")
        return validation.items(key, self._listed(key), MOST_QUEUES)


def _fields(entry: object, kind: type[Any], key: str) -> dict[str, Any]:
    fields = keyed(entry, [*(field.name for field in dataclasses.fields(kind)), "count", "rows"])
    for field in sorted(fields.keys() & _OF_THE_MODEL):
        raise ModelError(f"unknown key {field!r}. It belongs to the whole model, above the first [[{key}]].")
    return fields


def _naming(name: str) -> contextlib.AbstractContextManager[None]:
    return validation.within(f"queue {validation.shown(name)}")


@contextlib.contextmanager
def _placing(row: QueueRow | None) -> Iterator[None]:
    """Name the cells that a refused queue came from."""
    try:
        yield
    except ModelError as error:
        with contextlib.nullcontext() if row is None else validation.within(row.where(error.reason)):
            raise


def _or_none(field: str, value: object) -> object:
    word = "inf" if isinstance(value, float) and value == math.inf else value
    return None if isinstance(word, str) and validation.spelled(word, "") in _ABSENT.get(field, ()) else value
