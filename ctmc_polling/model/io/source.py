"""A model as Python source."""

import dataclasses
import math
from collections.abc import Mapping

from ctmc_polling.model.part import Part, given_fields

WIDTH = 100


def as_python(value: object, indent: str = "") -> str:
    """The expression that builds `value` after `import ctmc_polling as cp`, without the arguments at their defaults."""
    inner = indent + "    "
    if dataclasses.is_dataclass(value):
        given = value.arguments() if isinstance(value, Part) else given_fields(value)
        ends, entries = (f"cp.{type(value).__name__}(", ")"), [f"{k}={as_python(v, inner)}" for k, v in given.items()]
    elif isinstance(value, Mapping):
        ends, entries = ("{", "}"), [f"{key!r}: {as_python(entry, inner)}" for key, entry in value.items()]
    elif isinstance(value, tuple | list):
        ends, entries = ("[", "]"), [as_python(entry, inner) for entry in value]
    else:
        return 'float("inf")' if value == math.inf else repr(value)
    line = ", ".join(entries).join(ends)
    if "\n" not in line and len(inner + line) <= WIDTH:
        return line
    return ("\n" + "".join(f"{inner}{entry},\n" for entry in entries) + indent).join(ends)
