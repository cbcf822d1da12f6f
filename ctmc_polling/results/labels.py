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
_FIGURES = {"variance_length": "variance of length", "mean_work": "mean workload", "mean_length": "mean queue length"}


def figure_label(column: str, queues: Sequence[str] = ()) -> str:
    """From a column's name, such as "wait_p99" or "data.mean_wait"."""
    if queue_prefix(queues, column) or re.match(r"[0-9]+\.", column):
        return label(column, queues)
    if column.endswith("_error"):
        return f"error of {figure_label(column.removesuffix('_error'))}"
    if column.startswith("d_"):
        return f"derivative of {figure_label(column[2:])}"
    if quantile := re.fullmatch(r"wait_p([0-9.e-]+)", column):
        return f"{quantile[1]}% quantile of wait"
    return _FIGURES.get(column) or column.replace("_", " ")


def label(name: str, queues: Sequence[str]) -> str:
    """From a parameter such as "data.discipline.timer.mean", or a figure such as "data.mean_wait"."""
    queue = queue_prefix(queues, name)
    rest = name[len(queue) + 1 :] if queue else name.removeprefix("*.")
    if not queue and (placed := re.fullmatch(r"(?:queues?\[([0-9]+)\]|([0-9]+))\.(.*)", rest)):
        queue, rest = queues[int(placed[1] or placed[2])], placed[3]
    if ranked := re.fullmatch(r"classes\[([0-9]+)\]\.(.*)", rest):
        queue, rest = f"class {ranked[1]}" + f" of {queue}" * bool(queue), ranked[2]
    if rest.startswith("routing."):
        return f"probability of routing {f'from {queue} ' * bool(queue)}to {rest.removeprefix('routing.')}"
    return _path_label(rest) + f" of {queue}" * bool(queue)


def _path_label(path: str) -> str:
    if path in _WHOLE or path.startswith(("mean_", "wait_p")):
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
