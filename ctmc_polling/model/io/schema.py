"""Models from TOML, JSON and plain dictionaries."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.decoding import LARGEST_FILE, parsed
from ctmc_polling.model.io.entries import FileEntries
from ctmc_polling.model.io.sheets.changeovers import changeover_table
from ctmc_polling.model.levy.system import LevyModel, LevyQueue
from ctmc_polling.model.part import keyed, refuse_unknown_keys
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.server_routes import Cyclic, Route
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import validation

FORMAT_VERSION = 1

_KEYS = ["queue", "route", "version", "idle", "slot", "time_unit", "joint_arrival", "changeover", "changeovers"]


def load_model(path: str | os.PathLike[str]) -> Model | LevyModel:
    """Read a model from a TOML or JSON file.

    Parameters
    ----------
    path : str or path
        The content tells the format, whatever the suffix. The path of a table in it starts from this file's folder.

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
        return _model(parsed(content, file.suffix), file.parent if file.is_file() else Path())


def model_from_dict(content: Mapping[str, Any]) -> Model | LevyModel:
    """Build a model from the content of a model file.

    Parameters
    ----------
    content : dict
        As `model.to_dict()` gives it. The path of a table in it starts from the working folder.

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
    return _model(content, Path())


def _model(content: Mapping[str, Any], folder: Path) -> Model | LevyModel:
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
        entries = FileEntries(table, folder, Queue)
        model = Model(
            entries.queues(),
            table.get("route", "cyclic"),
            idle=table.get("idle", "cycle"),
            slot=table.get("slot"),
            time_unit=table.get("time_unit"),
            joint_arrivals=entries.filled("joint_arrival"),
            changeovers=entries.filled("changeover"),
        )
        entries.warn_of_other_rows()
        return _with_changeover_table(model, table["changeovers"], folder) if "changeovers" in table else model
    if not isinstance(kind, str) or validation.spelled(kind, "-") not in ("levy", "lévy"):
        raise ModelError(
            f"unknown kind of model {validation.shown(kind)}. Write 'levy', or leave it out for customers."
        )
    refuse_unknown_keys(table, ["kind", "input", "queue", "route", "version", "time_unit"])
    if Route.read(table.get("route", "cyclic")) != Cyclic():
        raise ModelError("route: a Lévy model is cyclic. Leave the route out.")
    try:
        entries = FileEntries(table, folder, LevyQueue)
        levy = LevyModel(inputs=entries.inputs(), queues=entries.queues(), time_unit=table.get("time_unit"))
    except RecursionError:
        raise ModelError("a discipline is nested too deeply.") from None
    entries.warn_of_other_rows()
    return levy


def _with_changeover_table(model: Model, given: object, folder: Path) -> Model:
    with validation.within("changeovers"):
        listed = {(model.position(each.source), model.position(each.target)) for each in model.changeovers}
        found = changeover_table(given, model, listed, folder)
    return dataclasses.replace(model, changeovers=[*found, *model.changeovers])
