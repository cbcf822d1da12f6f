"""Models from TOML, JSON and plain dictionaries."""

import dataclasses
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.io.decoding import LARGEST_FILE, parsed
from ctmc_polling.model.levy.system import Input, LevyModel, LevyQueue
from ctmc_polling.model.part import build, keyed, refuse_unknown_keys
from ctmc_polling.model.queues import Queue, default_name
from ctmc_polling.model.server_routes import Cyclic, Route
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import validation

Listed = TypeVar("Listed", Queue, LevyQueue, Input)

FORMAT_VERSION = 1

# The ways to write out a default that is an absence.
_ABSENT: dict[str, tuple[str, ...]] = dict.fromkeys(("switchover", "setup", "routing", "classes"), ("none",))
_ABSENT |= {"capacity": ("none", "unbounded", *validation.ENDLESS), "patience": ("none", *validation.ENDLESS)}
_KEYS = ["queue", "route", "version", "idle", "slot", "time_unit", "joint_arrival", "changeover"]


def load_model(path: str | os.PathLike[str]) -> Model | LevyModel:
    """Read a model from a TOML or JSON file.

    Parameters
    ----------
    path : str or path
        The content tells the format, whatever the suffix.

    Returns
    -------
    Model or LevyModel
        As the file's `kind` says.

    Raises
    ------
    ModelError
        If the file cannot be read or breaks a rule. The message names the place.

    Examples
    --------
    >>> import json, pathlib
    >>> _ = pathlib.Path("model.json").write_text(json.dumps(cp.load_example("residing").to_dict()))
    >>> cp.load_model("model.json") == cp.load_example("residing")
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load_model takes a file's path, not {validation.shown(path)}.")
    file = Path(os.path.expanduser(path))
    with validation.within(str(file)):
        try:
            with file.open("rb") as stream:
                content = stream.read(LARGEST_FILE + 1)
        except (OSError, ValueError) as error:
            raise ModelError(f"cannot read the file: {getattr(error, 'strerror', error)}.") from None
        return model_from_dict(parsed(content, file.suffix))


def model_from_dict(content: Mapping[str, Any]) -> Model | LevyModel:
    """Build a model from the content of a model file.

    Parameters
    ----------
    content : dict
        As `model.to_dict()` gives it.

    Returns
    -------
    Model or LevyModel
        As its `kind` says.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> queue = {"arrival_rate": 0.5, "service": {"kind": "exponential", "mean": 1}, "discipline": "gated"}
    >>> cp.model_from_dict({"queue": [queue]}).names
    ('Q1',)
    """
    table: dict[str, Any] = {  # the constructors check each entry
        key: value for key, value in keyed(content, _KEYS).items() if value is not None or key in ("queue", "version")
    }
    version = validation.whole("version", table.get("version", 1), 1)
    if version > FORMAT_VERSION:
        raise ModelError(
            f"the model has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade ctmc_polling."
        )
    kind = table.get("kind")
    if kind is None:
        if "input" in table:
            raise ModelError('only a Lévy model has inputs. Put kind = "levy" at the top of the file.')
        refuse_unknown_keys(table, _KEYS)
        return Model(
            _entries(table, "queue", Queue),
            table.get("route", "cyclic"),
            idle=table.get("idle", "cycle"),
            slot=table.get("slot"),
            time_unit=table.get("time_unit"),
            joint_arrivals=_listed(table, "joint_arrival"),
            changeovers=_listed(table, "changeover"),
        )
    if not isinstance(kind, str) or validation.spelled(kind, "-") not in ("levy", "lévy"):
        raise ModelError(
            f"unknown kind of model {validation.shown(kind)}. Write 'levy', or leave it out for customers."
        )
    refuse_unknown_keys(table, ["kind", "input", "queue", "route", "version", "time_unit"])
    if Route.read(table.get("route", "cyclic")) != Cyclic():
        raise ModelError("route: a Lévy model is cyclic. Leave the route out.")
    try:
        return LevyModel(
            inputs=_entries(table, "input", Input),
            queues=_entries(table, "queue", LevyQueue),
            time_unit=table.get("time_unit"),
        )
    except RecursionError:
        raise ModelError("a discipline is nested too deeply.") from None


def _listed(table: Mapping[str, object], key: str) -> Any:
    if isinstance(table.get(key), Mapping):
        raise ModelError(f"{key} must be a list. In TOML write [[{key}]], with two brackets, for each {key}.")
    return table.get(key, ())


def _entries(table: Mapping[str, object], key: str, kind: type[Listed]) -> list[Listed]:
    if key not in table:
        raise ModelError(f"the model has no {key}. Add a [[{key}]] table for each.")
    parts: list[Listed] = []
    for i, entry in enumerate(validation.items(key, _listed(table, key), MOST_QUEUES)):
        given = entry.items() if isinstance(entry, Mapping) else ()
        name = next((value for field, value in given if str(field).lower() == "name"), None)
        label = validation.shown(name if isinstance(name, str) else default_name(len(parts))) if key == "queue" else i
        with validation.within(f"{key} {label}"):
            fields = keyed(entry, [*(field.name for field in dataclasses.fields(kind)), "count"])
            for field in sorted(fields.keys() & {"route", "version", "idle", "slot", "time_unit"}):
                raise ModelError(f"unknown key {field!r}. It belongs to the whole model, above the first [[{key}]].")
            count = fields.pop("count", None) if key == "queue" else None
            part = build(kind, {field: _or_none(field, value) for field, value in fields.items()})
            parts += [part] if count is None else _copies(part, validation.whole("count", count, 1, MOST_QUEUES))
        if len(parts) > MOST_QUEUES:
            raise ModelError(f"the counts add up to more than {MOST_QUEUES:,} queues, which is the most in a model.")
    return parts


def _copies(queue: Listed, count: int) -> list[Listed]:
    """Those of a queue A are A1, A2, ... Without a name, each gets that of its position."""
    assert not isinstance(queue, Input)
    return [dataclasses.replace(queue, name=queue.name and f"{queue.name}{k + 1}") for k in range(count)]


def _or_none(field: str, value: object) -> object:
    word = "inf" if isinstance(value, float) and value == math.inf else value
    return None if isinstance(word, str) and validation.spelled(word, "") in _ABSENT.get(field, ()) else value
