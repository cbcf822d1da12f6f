"""Which queues are drawn, which of them are one curve, and what to call several at once."""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import queue_position
from ctmc_polling.model.system import Model
from ctmc_polling.results.result import Result
from ctmc_polling.results.tabulating.quantiles import names_alike
from ctmc_polling.runtime import validation

QueueChoice = Sequence[int | str] | int | str | None
Names = tuple[str, ...]
Item = TypeVar("Item")


def model_of(result: Result) -> Model | LevyModel:
    if not isinstance(result, Result):
        raise ModelError(f"expected a result of solve, analyze or simulate, not {validation.shown(result)}.")
    return result.model


def positions(names: Sequence[str], queues: QueueChoice) -> list[int]:
    if queues is None:
        return list(range(len(names)))
    given = [queues] if isinstance(queues, int | str | np.integer) else validation.items("queues", queues, 1000)
    return [queue_position(names, queue) for queue in given]


def chosen(names: Sequence[str], queues: QueueChoice) -> list[str]:
    return list(dict.fromkeys(names[position] for position in positions(names, queues)))


def gathered(items: Iterable[Item], keys: Iterable[Hashable]) -> list[tuple[Item, ...]]:
    """Those with equal keys together, in the order in which each key first comes."""
    found: dict[Hashable, list[Item]] = {}
    for item, key in zip(items, keys, strict=True):
        found.setdefault(key, []).append(item)
    return list(map(tuple, found.values()))


def with_equal_laws(model: Model | LevyModel, names: Sequence[str]) -> list[Names]:
    return gathered(names, map(names_alike(model).get, names))


def families(model: Model | LevyModel) -> dict[str, int]:
    """A number for each row, which it shares with those that are given alike. Their places may still set them apart."""
    numbers: dict[Hashable, int] = {}
    given = [
        tuple(getattr(queue, field.name) for field in dataclasses.fields(queue) if field.name != "name")
        for queue in model.queues
    ]
    keys: list[Hashable]
    if isinstance(model, Model):
        keys = [(given[queue], rank) for queue, rank in model.rows]
    else:
        keys = [(own, tuple(source.weights[i] for source in model.inputs)) for i, own in enumerate(given)]
    return {name: numbers.setdefault(key, len(numbers)) for name, key in zip(model.row_names, keys, strict=True)}


def runs(names: Sequence[str]) -> list[Names]:
    """Three or more names that count up, as A1, A2 and A3 do, are one run. Any other is a run of its own."""
    found: list[list[str]] = []
    for name in names:
        if found and _follows(found[-1][-1], name):
            found[-1].append(name)
        else:
            found.append([name])
    return [part for run in found for part in ([tuple(run)] if len(run) > 2 else zip(run))]


def together(names: Sequence[str], most: int | None = None) -> str:
    """Such as "A1 to A16, B". The names beyond the first `most` runs are only counted."""
    parts = runs(names)
    shown = ", ".join(run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in parts[:most])
    rest = len(names) - sum(map(len, parts[:most]))
    return f"{shown} and {rest} more" if rest else shown


def _follows(earlier: str, later: str) -> bool:
    return any(
        later == f"{earlier[: number.start()]}{int(number[0]) + 1:0{len(number[0])}}{earlier[number.end() :]}"
        for number in re.finditer("[0-9]+", earlier)
    )
