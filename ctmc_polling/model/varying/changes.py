"""Models that differ from a given one in named entries of its file."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.schema import model_from_dict
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import plain
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import offered_load
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Path, entry_at, with_faster_arrivals
from ctmc_polling.runtime import validation

# Two ways to give one thing: setting either drops the other.
_RIVALS = {"rate": "mean", "mean": "rate", "arrival_rate": "arrivals", "arrivals": "arrival_rate"}
_OF_A_CLASS = ("arrival_rate", "service")
_BY_QUEUE = ("routing", "counts")  # their keys are the user's names


class FileEntry(NamedTuple):
    """Where a parameter stands in the model's file. The total load stands nowhere."""

    name: str
    paths: tuple[Path, ...]

    @property
    def names_classes(self) -> bool:
        """Whether it may change which classes there are."""
        return any(path[2:3] == ("classes",) and path[4:] in ((), ("name",)) for path in self.paths)

    @property
    def target(self) -> tuple[tuple[str, ...], ...]:
        """The same for two names of one thing."""
        return tuple(tuple(map(_one_spelling, ("", *path), path)) for path in self.paths)


def _one_spelling(holder: str | int, key: str | int) -> str:
    word = validation.spelled(str(key), "_")
    return str(key) if holder in _BY_QUEUE else min(word, _RIVALS.get(word, word))


def queue_prefix(names: Sequence[str], text: str) -> str:
    """The longest queue's name that `text` starts with, before a dot. Names may hold any character."""
    return max((name for name in names if text.startswith(f"{name}.")), key=len, default="")


def setting_of(model: Model | LevyModel, name: str) -> FileEntry:
    """From "load", "route", "Q1.service.mean", "0.service.mean", "Q1.high.service" for a class, "A.service.mean" for
    a group, or "service.mean" for all queues."""
    if not isinstance(name, str):
        raise ModelError(f"a parameter is named by text such as 'Q1.arrival_rate', not {validation.shown(name)}.")
    queue = queue_prefix(list(model.members), name)
    if queue and model.members[queue] != [queue]:
        each = [setting_of(model, member + name[len(queue) :]) for member in model.members[queue]]
        return FileEntry(name, tuple(path for setting in each for path in setting.paths))
    fields = [field.name for field in dataclasses.fields(model.queues[0]) if field.init]
    rest = name[len(queue) + 1 :] if queue else name
    if isinstance(model, Model) and queue and queue not in model.names:
        position, rank = model.rows[model.row_names.index(queue)]
        queue, rest = model.names[position], f"classes[{rank}].{rest}"
    if not queue and (placed := re.fullmatch(r"(?:queues?\[([0-9]{1,4})\]|([0-9]{1,4}))\.(.*)", name)):
        with validation.within(name):
            queue = model.names[model.position(int(placed[1] or placed[2]))]
            rest = placed[3]
    if not re.fullmatch(r"[^.\[\]]+(\.[^.\[\]]+|\[[0-9]{1,9}\])*", rest):
        raise ModelError(
            f"cannot read the parameter {validation.shown(name)}. Write one such as 'Q1.service.rates[0]'."
        )
    path = tuple(int(index) if index else key for index, key in re.findall(r"\[([0-9]+)\]|([^.\[\]]+)", rest))
    head = validation.among(validation.spelled(str(path[0]), "_"), fields)
    wholes = [] if queue else ["load", "route", "idle", "slot", "input", "joint_arrival", "changeover"]
    if head in fields and head != "name":
        chosen = [model.names.index(queue)] if queue else range(len(model.queues))
        for own in (model.queues[position] for position in chosen if head in _OF_A_CLASS):
            if isinstance(own, Queue) and own.classes:
                raise ModelError(
                    f"{name}: queue {own.name!r} has classes in place of its own arrivals and service. Name one, as in "
                    f"'{own.name}.{own.classes[0].name}.{rest}'."
                )
        return FileEntry(name, tuple(("queue", position, head, *path[1:]) for position in chosen))
    if head in wholes and (head != "load" or len(path) == 1):
        return FileEntry(name, () if head == "load" else ((head, *path[1:]),))
    beside = [row[len(queue) + 1 :] for row in model.row_names if row.startswith(f"{queue}.")]
    beside = beside if queue else [*model.groups, *model.names]
    choices = [*beside, *(field for field in fields if field != "name"), *wholes[:4]]
    raise ModelError(f"unknown parameter {validation.shown(name)}. {validation.suggestion(path[0], choices)}")


def distinct_settings(model: Model | LevyModel, names: Iterable[str]) -> list[FileEntry]:
    settings = [setting_of(model, name) for name in names]
    if len({setting.target for setting in settings}) < len(settings):
        raise ModelError("one parameter is named twice, or both a rate and its mean. Keep one.")
    whole_queues = "", "*", *model.groups, *model.names
    by_name = [each.name for each in settings if queue_prefix(list(model.members), each.name) not in whole_queues]
    if by_name and any(setting.names_classes for setting in settings):
        raise ModelError(
            f"{by_name[0]}: the classes themselves vary, so this name may move. Give its place, as in 'classes[0]'."
        )
    return settings


def values_in(model: Model | LevyModel, settings: Sequence[FileEntry]) -> Iterator[object]:
    """The model's own, or None where its file has none. For all queues it is that of the first."""
    content = model.to_dict()
    for setting in settings:
        try:
            yield entry_at(content, setting.paths[0]) if setting.paths else total_load(model)
        except (LookupError, TypeError):
            yield None


def changed(model: Model | LevyModel, settings: Sequence[FileEntry], values: Sequence[object]) -> Model | LevyModel:
    """Whole parts are set before their entries, all queues before one, and the load last."""
    content = model.file_entries() if isinstance(model, Model) else model.to_dict()
    load = None
    pairs = sorted(zip(settings, values, strict=True), key=lambda pair: _turn(pair[0]))
    for setting, value in pairs:
        with validation.within(setting.name):
            load = load if setting.paths else validation.non_negative("the value", value)
            for path in setting.paths:
                _put(content, path, plain(value))
    result = model_from_dict(content)
    return result if load is None else _with_load(result, load)


def total_load(model: Model | LevyModel) -> float:
    return _work_load(model) if isinstance(model, LevyModel) else offered_load(model)


def _turn(setting: FileEntry) -> tuple[int, int]:
    return max(map(len, setting.paths), default=0), -len(setting.paths)


def _put(holder: Any, path: Path, value: object) -> None:
    for depth, key in enumerate(path):
        is_last = depth == len(path) - 1
        if isinstance(holder, dict) and isinstance(key, str):
            is_name = depth > 0 and path[depth - 1] in _BY_QUEUE
            key = key if key in holder or is_name else validation.spelled(key, "_")
            if key in _BY_QUEUE and not is_last:
                holder.setdefault(key, {})
            if not is_last and holder.get(key) is None:
                raise ModelError(f"there is no {validation.shown(key)} to change. Give the model one first.")
        elif not (isinstance(holder, list) and isinstance(key, int) and key < len(holder)):
            raise ModelError(f"{validation.shown(holder)} has no entry {validation.shown(key)}.")
        if is_last:
            if (
                key in _RIVALS
                and path[depth - 1] not in _BY_QUEUE
                and (key not in ("rate", "mean") or holder.get("kind") == "exponential")
            ):
                holder.pop(_RIVALS[str(key)], None)
            holder[key] = value
        else:
            entry = holder[key] if isinstance(holder[key], dict | list) else plain(holder[key])
            holder[key] = {"kind": entry} if isinstance(entry, str) else entry
            holder = holder[key]


def _with_load(model: Model | LevyModel, load: float) -> Model | LevyModel:
    """All arrival processes run faster by one factor."""
    present = total_load(model)
    if not 0 < present < np.inf:
        is_endless = isinstance(model, Model) and any(queue.service_batch == np.inf for queue in model.queues)
        why = " A queue whose service_batch is inf adds nothing to the load, so vary its arrival_rate." * is_endless
        raise ModelError(f"load: the model's own load is {present:g}, so it cannot be scaled.{why}")
    if isinstance(model, Model):
        return with_faster_arrivals(model, load / present)
    content = model.to_dict()
    for source in content["input"]:
        source["process"]["shape" if "shape" in source["process"] else "rate"] *= load / present
    return model_from_dict(content)


def _work_load(model: LevyModel) -> float:
    """The spectral radius of the work that visits bring, which is the total mean input if all inputs always run."""
    means = np.array([source.process.cumulant(1) for source in model.inputs])
    if not np.isfinite(means).all():
        return np.inf
    brought = (means * np.array([source.weights for source in model.inputs]).T) @ model.running[True]
    return float(max(abs(np.linalg.eigvals(brought))))
