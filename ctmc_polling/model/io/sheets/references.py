"""The entries of a model file that point into a table, such as { column = "Orders", times = 0.025 }."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.io.sheets.rows import TableFile
from ctmc_polling.model.part import keyed, refuse_unknown_keys
from ctmc_polling.runtime import validation

FILE_KEYS = ["file", "sheet", "encoding", "decimal", "totals"]

_SCALARS = frozenset([float, int, str, bool])


def replaced(
    value: Any, change: Callable[[dict[str, Any], str, str | None], object], field: str = "", owner: str | None = None
) -> Any:
    """With `change(reference, its parameter, the class that it stands in)` for each reference, the inner ones first."""
    if isinstance(value, list | tuple) and not _SCALARS.issuperset(map(type, value)):
        return [replaced(entry, change, field, owner) for entry in value]
    if not isinstance(value, Mapping):
        return value
    keys = {key: str(key).strip().lower() for key in value}
    if field == "classes":
        owner = next((name for key, name in value.items() if keys[key] == "name" and isinstance(name, str)), None)
    table = {key: replaced(entry, change, keys[key], owner) for key, entry in value.items()}
    # In `routing` and `counts`, a queue of either name has a number.
    if any(keys[key] in ("file", "column") and isinstance(table[key], str | os.PathLike) for key in table):
        return change(keyed(table), field, owner)
    return table


def file_of(given: object, folder: Path, other_keys: list[str]) -> TableFile:
    """From a path, or from a table with a `file`."""
    table = keyed(given) if isinstance(given, Mapping) else {"file": given}
    refuse_unknown_keys(table, FILE_KEYS + other_keys)
    path = table.get("file")
    if not isinstance(path, str | os.PathLike) or not str(path).strip() or "\0" in str(path):
        raise ModelError(f"expected the path of a CSV or xlsx file, not {validation.shown(path)}.")
    sheet, encoding, decimal = (None if table.get(key) is None else name_in(table, key) for key in FILE_KEYS[1:4])
    if decimal not in (None, *cells.MARKS):
        raise ModelError(f'decimal must be "." or ",", not {validation.shown(decimal)}.')
    totals = None if table.get("totals") is None else validation.flag("totals", table["totals"])
    return TableFile(folder / os.path.expanduser(path), sheet, encoding, decimal, totals)


def name_in(reference: Mapping[str, object], key: str) -> str:
    if key not in reference:
        raise ModelError(f"the key {key!r} is missing.")
    if not isinstance(name := reference[key], str) or not cells.text(name):
        raise ModelError(f"{key} must be a name in quotes, not {validation.shown(name)}.")
    return name


def times_in(reference: Mapping[str, object]) -> float | None:
    return None if reference.get("times") is None else validation.positive("times", reference["times"])
