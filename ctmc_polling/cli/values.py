"""What sweeps and searches share: the values of --vary, and the client of --scheduler."""

import contextlib
import re
import tomllib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import ctmc_polling as cp
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.extras import extra


def client(address: str | None) -> "contextlib.AbstractContextManager[Executor | None]":
    if address is None:
        return contextlib.nullcontext()

    connect = extra("distributed").Client
    try:
        return connect(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise cp.ModelError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def varied(texts: Sequence[str], names: Sequence[str], is_search: bool) -> dict[str, object]:
    """A search also takes intervals, orders and tables."""
    found = dict(_parameter(text, names, is_search) for text in texts)
    if len(found) < len(texts):
        raise cp.ModelError("--vary names one parameter twice. Keep one.")
    return found


def _parameter(text: str, names: Sequence[str], is_search: bool) -> tuple[str, object]:
    from ctmc_polling.model.varying.changes import queue_prefix
    from ctmc_polling.searches.axes import LONGEST_TABLE
    from ctmc_polling.sweeps.grids import MOST_POINTS

    queue = queue_prefix(names, text)
    field, _, values = text[len(queue) :].partition("=")
    name = queue + field.strip()
    with validation.within(f"--vary {text[:80]}"):
        if not values.strip():
            raise cp.ModelError("write a name, an equals sign and values, as in load=0.2,0.4 or load=0.1:0.9:9.")
        if whole := re.fullmatch(r"\s*([0-9]{1,9})\s*\.\.\s*([0-9]{1,9})\s*", values):
            return name, range(int(whole[1]), int(whole[2]) + 1)
        if re.fullmatch(r"[0-9. ]*\.\.[0-9. ]*", values):
            raise cp.ModelError(
                "two dots join whole numbers, as in 1..8. Others take colons, as in 0.1:0.6" + ":6." * (not is_search)
            )
        if is_search and (tables := re.fullmatch(r"\s*tables\s*\((?:longest\s*=)?(.*)\)\s*", values, re.IGNORECASE)):
            return name, cp.Tables(validation.whole("longest", tables[1].strip(), 1, LONGEST_TABLE))
        if re.fullmatch(r"\s*orders\s*(\(\s*\))?\s*", values, re.IGNORECASE):
            if not is_search:
                raise cp.ModelError("the orders are too many for a sweep. To find the best, use the command optimize.")
            return name, cp.Orders()
        if is_search and values.count(":") == 1:
            return name, cp.Between(*(validation.real("an end", end) for end in values.split(":")))
        if ":" not in values:
            return name, _listed(values)
        if len(parts := values.split(":")) != 3:
            raise cp.ModelError("a range is FIRST:LAST:COUNT, as in 0.1:0.9:9.")
        first = validation.real("the first value", parts[0])
        last = validation.real("the last value", parts[1])
        count = validation.whole("the count in FIRST:LAST:COUNT", parts[2], 2, MOST_POINTS)
    points = [float(f"{(first * (count - 1 - k) + last * k) / (count - 1):.14g}") for k in range(count)]
    return name, [int(point) for point in points] if all(map(float.is_integer, points)) else points


def _listed(text: str) -> list[object]:
    items = [item.strip() for item in _items(text)]
    # Decimal commas leave traces: 0,1,0,2 repeats a value, and 1,05 has one with a leading zero.
    if len(set(items)) < len(items) or any(re.fullmatch("0[0-9]+", item) for item in items):
        raise cp.ModelError("a value is repeated or starts with 0. Commas separate values, so write decimal points.")
    return [_value(item) for item in items]


def _items(text: str) -> Iterator[str]:
    """The parts between the commas that stand outside all brackets."""
    depth = start = 0
    for place, char in enumerate(text):
        depth += (char in "([{") - (char in ")]}")
        if char == "," and depth == 0:
            yield text[start:place]
            start = place + 1
    yield text[start:]


def _value(text: str) -> object:
    """A TOML value, a bare word, or kind(key=value, ...)."""
    if text.lower() == "none":
        return None
    if call := re.fullmatch(r"([\w-]+)\s*\((.*)\)", text):
        entries = [item.partition("=") for item in _items(call[2]) if item.strip()]
        if not all(equals for _, equals, _ in entries):
            raise cp.ModelError("name each parameter, as in k-limited(k=2).")
        if len({key.strip() for key, _, _ in entries}) < len(entries) or text.count("(") > 50:
            raise cp.ModelError("a key is given twice, or the value is nested too deeply.")
        return {"kind": call[1]} | {key.strip(): _value(value.strip()) for key, _, value in entries}
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return float(text) if re.fullmatch(r"\.[0-9]+|[0-9]+\.", text) else text
