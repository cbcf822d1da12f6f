"""Parameters and figures in words, for axes, legends and the headers of a paper's table."""

import re
from collections.abc import Sequence

from ctmc_polling.model.varying.changes import queue_prefix

_WHOLE = {
    "load": "total load",
    "name": "queue",
    "slot": "slot length",
    "service_batch": "batch size",
    "arrivals.sources": "number of sources",
    "discipline.k": "service limit k",
    "discipline.p": "probability p",
    "discipline.minimum": "minimum visit time",
    "discipline.maximum": "maximum visit time",
}
_PARTS = {
    "service": "service time",
    "switchover": "switchover time",
    "setup": "set-up time",
    "time": "residing time",
    "arrivals": "arrival",
    "interarrival": "interarrival time",
    "scv": "SCV",
}
_FIGURES = {
    "variance_length": "variance of length",
    "mean_work": "mean workload",
    "mean_length": "mean queue length",
    "mean_sojourn": "mean sojourn time",
}
_QUANTILE = re.compile(r"(wait|sojourn|work)_p([0-9.e-]+)")
_QUANTITIES = {"wait": "wait", "sojourn": "sojourn time", "work": "workload"}
# By the last key of a path. A parameter that is not listed is a count, a share or a shape, or has no simple unit.
_TIMES = {"mean_wait", "mean_sojourn", "mean_work", "slot", "gap", "budget", "quantum", "minimum", "maximum", "time"}
_TIMES_OF_LAWS = {"mean", "value", "low", "high", "scale", "values", "means", "samples"}
_RATES = {"throughput", "arrival_rate", "rate", "rates", "generator", "d0", "d1", "visit"}


def quantile_name(level: float, of: str = "wait") -> str:
    """Such as "wait_p99". `of` is "wait", "sojourn" or "work"."""
    return f"{of}_p{100 * level:.{10 if level < 1 - 1e-9 else 15}g}"


def unit_of(name: str, time_unit: str | None) -> str | None:
    """Of a figure or a parameter with this name, if it is a time or a rate."""
    path = re.sub(r"(\[[0-9]+\])*(_error)?$", "", name)
    last = path.rpartition(".")[2]
    if not time_unit or last.startswith("d_") or re.search(r"(^|\.)(routing|counts)\.", path):
        return None
    if last in _RATES:
        return f"per {time_unit}"
    is_time = last in _TIMES | _TIMES_OF_LAWS or re.search(rf"(^|\.){_QUANTILE.pattern}$", path)
    return time_unit if is_time else None


def with_unit(words: str, name: str, time_unit: str | None) -> str:
    """The words for a figure or a parameter with this name, and its unit if it has one."""
    return f"{words} ({unit})" if (unit := unit_of(name, time_unit)) else words


def figure_label(column: str, queues: Sequence[str] = (), time_unit: str | None = None) -> str:
    """From a column's name, such as "wait_p99" or "data.mean_wait"."""
    if _owner(column, queues)[1] != column:
        return label(column, queues, time_unit)
    if column.endswith("_error"):
        return f"error of {figure_label(column.removesuffix('_error'), (), time_unit)}"
    if column.startswith("d_"):
        return f"derivative of {figure_label(column[2:])}"
    if quantile := _QUANTILE.fullmatch(column):
        return with_unit(f"{quantile[2]}% quantile of {_QUANTITIES[quantile[1]]}", column, time_unit)
    return with_unit(_FIGURES.get(column) or column.replace("_", " "), column, time_unit)


def label(name: str, queues: Sequence[str], time_unit: str | None = None) -> str:
    """From a parameter such as "data.discipline.timer.mean", or a figure such as "data.mean_wait"."""
    queue, rest = _owner(name, queues)
    if ranked := re.fullmatch(r"classes\[([0-9]+)\]\.(.*)", rest):
        queue, rest = f"class {ranked[1]}" + f" of {queue}" * bool(queue), ranked[2]
    if rest.startswith("routing."):
        return f"probability of routing {f'from {queue} ' * bool(queue)}to {rest.removeprefix('routing.')}"
    return with_unit(_path_label(rest) + f" of {queue}" * bool(queue), rest, time_unit)


def _owner(name: str, queues: Sequence[str]) -> tuple[str, str]:
    """The queue or the group that a name starts with, if any, and the rest."""
    if queue := queue_prefix(queues, name):
        return queue, name[len(queue) + 1 :]
    if group := queue_prefix([queue[:-1] for queue in queues if queue[1:].endswith("1")], name):
        return f"group {group}", name[len(group) + 1 :]
    if placed := re.fullmatch(r"(?:queues?\[([0-9]+)\]|([0-9]+))\.(.*)", name):
        return queues[int(placed[1] or placed[2])], placed[3]
    return "", name.removeprefix("*.")


def _path_label(path: str) -> str:
    if path in _WHOLE or path.startswith("mean_") or _QUANTILE.match(path):
        return _WHOLE.get(path) or figure_label(path)
    keys = re.sub(r"(?:(?<=class)es|s)?\[([0-9]+)\]", r" \1", path).split(".")
    is_timer = keys[0] == "discipline" and len(keys) > 1
    words = [_PARTS[key] if key in _PARTS and (key != "time" or is_timer) else key for key in keys[is_timer:]]
    if words[-1] == "value":
        words.pop()
    elif words[-1] == "mean":
        words.insert(0, words.pop())
    elif words[-1].startswith("rate") and len(words) > 1:
        words[-2] = words[-2].removesuffix(" time")
    return " ".join(words).replace("_", " ")
