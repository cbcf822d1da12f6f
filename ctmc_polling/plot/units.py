"""The unit of a figure or a parameter, from its name and the model's unit of time."""

import re

_TIME = re.compile(
    r"mean|value|low|high|scale|samples|values|budget|quantum|minimum|maximum|gap|slot|timer|time"
    r"|mean_(wait|sojourn|work)|(wait|sojourn|work)_p.*"
)
_RATE = re.compile(r"rate|rates|arrival_rate|throughput|generator|d0|d1|visit|switchover")


def unit_of(name: str, time_unit: str | None) -> str | None:
    """From a column such as "wait_p99.9", or a parameter such as "A.service.mean". None for a pure number."""
    last = re.split(r"\.(?=[a-z])", re.sub(r"\[[0-9]+\]", "", name))[-1].removesuffix("_error")
    if time_unit and _RATE.fullmatch(last):
        return f"per {time_unit}"
    return time_unit if _TIME.fullmatch(last) else None


def with_unit(words: str, unit: str | None) -> str:
    return f"{words} ({unit})" if unit else words


def amount(value: float, unit: str | None) -> str:
    return f"{value:g} {unit}" if unit else f"{value:g}"
