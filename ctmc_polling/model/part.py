"""The base of every part of a model that a file names by its `kind`."""

import dataclasses
import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation


class Part:
    """A frozen dataclass that converts to and from the plain data of a model file."""

    kind: ClassVar[str]
    family: ClassVar[str]
    kinds: ClassVar[dict[str, type[Any]]]

    def __init_subclass__(cls, kind: str | None = None, family: str | None = None) -> None:
        if family is not None:
            cls.family = family
            cls.kinds = {}
        if kind is not None:
            cls.kind, cls.kinds[kind] = kind, cls

    def store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def arguments(self) -> dict[str, Any]:
        """The arguments that rebuild this part, without those left at their default."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) != f.default}

    def to_data(self) -> Any:
        parameters = {name: plain(value) for name, value in self.arguments().items()}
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


class ByQueue(Mapping[int | str, Any]):
    """An immutable table with a number for some queues, each given by its name or its position."""

    def __init__(self, field: str, table: object, checked: Callable[[str, object], float]) -> None:
        if not isinstance(table, Mapping):
            raise ModelError(
                f"{field} must be a table from queues to numbers, such as {{ B = 1 }}, not {validation.shown(table)}."
            )
        self._entries = {
            validation.as_lists(key): checked(f"{field}[{validation.shown(key)}]", value)
            for key, value in table.items()
        }

    def __getitem__(self, key: int | str) -> Any:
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

    def among(self, names: Sequence[str]) -> dict[int | str, Any]:
        """With the name in place of each position that a file, whose keys are text, would take for a name."""
        is_unclear = lambda key: isinstance(key, int) and str(key) in names and 0 <= key < len(names)  # noqa: E731
        return {names[key] if is_unclear(key) else key: value for key, value in self.items()}  # type: ignore[index]

    def __repr__(self) -> str:
        return repr(self._entries)


def _as_in_a_file(table: Mapping[Any, Any]) -> frozenset[tuple[str, Any]]:
    return frozenset((str(key), value) for key, value in table.items())


def plain(value: Any) -> Any:
    """`value` as lists, dicts, strings and numbers."""
    if type(value) is float:
        return value
    if isinstance(value, Part):
        return value.to_data()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    value = validation.as_lists(value)
    return [plain(entry) for entry in value] if isinstance(value, tuple | list) else value


def keyed(value: object, known: Sequence[str] = ()) -> dict[str, Any]:
    """A table with each key in its one spelling, which is that in `known` if it is there."""
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table of keys and values, not {validation.shown(value)}.")
    table = {}
    written = dict[str, Any]()
    for given, entry in value.items():
        key = given if given in known else validation.among(validation.spelled(str(given), "_"), known)
        if key in table:
            both = f"{validation.shown(written[key])} and {validation.shown(given)}"
            raise ModelError(f"the key {validation.shown(key)} is given twice, as {both}. Keep one.")
        table[key], written[key] = entry, given
    return table


def refuse_unknown_keys(table: Mapping[str, Any], known: list[str]) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"unknown key {validation.shown(key)}. {validation.suggestion(key, known)}")


def build(dataclass: type[Any], table: Mapping[str, Any]) -> Any:
    """Call a dataclass with a table's entries, naming any key that is unknown or missing."""
    fields = dataclasses.fields(dataclass)
    table = keyed(table, known := [field.name for field in fields])
    refuse_unknown_keys(table, known)
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in table:
            raise ModelError(f"the key {field.name!r} is missing.")
    return dataclass(**table)
