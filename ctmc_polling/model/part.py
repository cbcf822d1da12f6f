"""The base of every part of a model that a file names by its `kind`."""

import dataclasses
import functools
import importlib
import math
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.units.durations import PendingPart, holds_durations
from ctmc_polling.runtime import validation

Built = TypeVar("Built")
Number = TypeVar("Number", bound=float)


class Part:
    """A frozen dataclass that converts to and from the plain data of a model file."""

    kind: ClassVar[str] = ""
    family: ClassVar[str]
    kinds: ClassVar[dict[str, type[Any]]]  # the classes of the family

    def __init_subclass__(cls, kind: str | None = None, family: str | None = None) -> None:
        if family is not None:
            cls.family = family
            cls.kinds = {}
        if kind is not None:
            cls.kind, cls.kinds[kind] = kind, cls

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        """With a duration in it, a part waits for the model that gives the unit."""
        if holds_durations((*arguments, *keywords.values())):
            return PendingPart(cls, arguments, keywords)  # type: ignore[return-value]
        return super().__new__(cls)

    def store(self, **values: object) -> None:
        """Set fields while the frozen part is being built."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def arguments(self) -> dict[str, object]:
        """The arguments that rebuild this part, without those left at their default."""
        return given_fields(self)

    def to_data(self) -> str | dict[str, object]:
        """The part as a model file gives it: a table of its arguments, with its kind if it has one."""
        parameters = {name: plain(value) for name, value in self.arguments().items()}
        if not self.kind:
            return parameters
        return {"kind": self.kind, **parameters} if parameters else self.kind

    @classmethod
    def read(cls, value: object) -> Self:
        """A part of this family from itself, its kind, or a table with a `kind`."""
        if isinstance(value, cls):
            return value
        _define_all_kinds()
        if isinstance(value, str):
            value = {"kind": value}
        if not isinstance(value, Mapping):
            raise ModelError(f"{validation.shown(value)} is not a {cls.family}. Give one of {', '.join(cls.kinds)}.")
        table = keyed(value)
        if "kind" not in table:
            raise ModelError(f"a {cls.family} needs a 'kind': one of {', '.join(cls.kinds)}.")
        given = table.pop("kind")
        kind = validation.among(validation.spelled(given, "-"), cls.kinds) if isinstance(given, str) else ""
        if kind not in cls.kinds:
            raise ModelError(
                f"unknown {cls.family} {validation.shown(given)}. {validation.suggestion(kind, cls.kinds)}"
            )
        with validation.within(kind):
            return build(cls.kinds[kind], table)


@functools.cache
def _define_all_kinds() -> None:
    """A kind is known once its class is defined, and names load lazily. So every module of the model is imported."""
    for module in pkgutil.walk_packages(sys.modules[__package__].__path__, f"{__package__}."):
        importlib.import_module(module.name)


class ByQueue(Mapping[int | str, Number]):
    """An immutable table with a number for some queues, each given by its name or its position."""

    def __init__(self, field: str, table: object, checked: Callable[[str, object], Number]) -> None:
        if not isinstance(table, Mapping):
            raise ModelError(
                f"{field} must be a table from queues to numbers, such as {{ B = 1 }}, not {validation.shown(table)}."
            )
        self._entries = {
            key.item() if isinstance(key, np.generic) else key: checked(f"{field}[{validation.shown(key)}]", value)
            for key, value in table.items()
        }

    def __getitem__(self, key: int | str) -> Number:
        return self._entries[key]

    def __iter__(self) -> Iterator[int | str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __bool__(self) -> bool:
        return any(self._entries.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and _as_in_a_file(self) == _as_in_a_file(other)

    def __hash__(self) -> int:
        return hash(_as_in_a_file(self))

    def among(self, names: Sequence[str]) -> dict[int | str, Number]:
        """With the name in place of each position that a file, whose keys are text, would take for a name."""
        unclear: dict[int | str, str] = {place: name for place, name in enumerate(names) if str(place) in names}
        return {unclear.get(key, key): value for key, value in self.items()}

    def __repr__(self) -> str:
        return repr(self._entries)


def _as_in_a_file(table: Mapping[int | str, float]) -> frozenset[tuple[str, float]]:
    return frozenset((str(key), value) for key, value in table.items())


def given_fields(instance: object) -> dict[str, object]:
    """The fields of a dataclass that are not at their defaults."""
    assert dataclasses.is_dataclass(instance)
    fields = [field for field in dataclasses.fields(instance) if field.init]
    return {field.name: value for field in fields if (value := getattr(instance, field.name)) != field.default}


def plain(value: object) -> object:
    """`value` as lists, dicts, strings and numbers."""
    if type(value) is float:
        return "inf" if value == math.inf else value  # JSON has no infinity
    if isinstance(value, Part):
        return value.to_data()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    value = validation.as_lists(value)
    return [plain(entry) for entry in value] if isinstance(value, tuple | list) else value


def keyed(value: object, known: Sequence[str] = ()) -> dict[str, object]:
    """A table with each key in its one spelling, which is that in `known` if it is there."""
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table of keys and values, not {validation.shown(value)}.")
    table = {}
    written = dict[str, object]()
    for given, entry in value.items():
        key = given if given in known else validation.among(validation.spelled(str(given), "_"), known)
        if key in table:
            both = f"{validation.shown(written[key])} and {validation.shown(given)}"
            raise ModelError(f"the key {validation.shown(key)} is given twice, as {both}. Keep one.")
        table[key], written[key] = entry, given
    return table


def refuse_unknown_keys(table: Mapping[str, object], known: list[str]) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"unknown key {validation.shown(key)}. {validation.suggestion(key, known)}")


def build(dataclass: type[Built], table: object) -> Built:
    """Call a dataclass with a table's entries, naming any key that is unknown or missing."""
    assert dataclasses.is_dataclass(dataclass)
    fields = [field for field in dataclasses.fields(dataclass) if field.init]
    given = keyed(table, known := [field.name for field in fields])
    refuse_unknown_keys(given, known)
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in given:
            raise ModelError(f"the key {field.name!r} is missing.")
    return dataclass(**given)


def read_parts(field: str, label: str, given: object, kind: type[Built], most: int) -> tuple[Built, ...]:
    """A list, which may be empty, of such parts or of their tables."""
    if given is None or (isinstance(given, Sequence) and not given):
        return ()
    parts = []
    for i, part in enumerate(validation.items(field, given, most)):
        with validation.within(f"{label} {i}"):
            parts.append(part if isinstance(part, kind) else build(kind, keyed(part)))
    return tuple(parts)
