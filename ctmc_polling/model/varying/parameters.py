"""A model's continuous parameters by name, and models in which they differ."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.distributions import ROW_ROUNDING
from ctmc_polling.model.io.schema import model_from_dict
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model

Path = tuple[str | int, ...]

SAME_NUMBER = 1e-12  # relative; a few roundings of a product and of the sums that a model mends

_RATES = ("rate", "rates", "generator", "d0", "d1", "visit", "switchover")
_TIMES = ("mean", "value", "values", "samples", "low", "high", "scale")
_FIXED_TIMES = ("slot", "budget", "quantum", "minimum", "maximum", "gap")
_SUM_TO_ONE = ("probabilities", "initial", "matrix")
_PROBABILITIES = ("p", "chance", "routing", *_SUM_TO_ONE)
_DIAGONAL_OF = {"generator": "generator", "d0": "d0", "d1": "d0"}


class Parameter(NamedTuple):
    name: str  # such as "Q1.service.rates[0]"
    path: Path  # into model.to_dict()
    value: float
    exit_rate: float = 0.0  # of its phase, if it stands on the diagonal of a phase-type generator

    @property
    def field(self) -> str:
        if self.path[2:3] == ("routing",):  # its keys are the user's names
            return "routing"
        return next(key for key in reversed(self.path) if isinstance(key, str))

    @property
    def scale(self) -> float:
        """How far the parameter is from the end of its range."""
        return min(self.value, 1 - self.value) if self.field in _PROBABILITIES else abs(self.value)

    @property
    def corner(self) -> float | None:
        """For an `scv`, the nearest 1/k, at which the fitted law changes its phases."""
        if self.field != "scv":
            return None
        stages = math.ceil(1 / self.value)
        return min(1 / stages, 1 / max(stages - 1, 1), key=lambda corner: abs(corner - self.value))

    @property
    def reach(self) -> float:
        """How far the parameter can move while the rates of the chain stay smooth in it."""
        if self.corner is not None:
            return abs(self.corner - self.value)
        return self.exit_rate or self.scale


def parameters(model: Model) -> list[Parameter]:
    """Every real number of the model's file, but for samples, unused changeovers, and what cannot vary by itself."""
    content = model.to_dict()
    found = []
    used = set(model.used_changeovers)
    for path, value in _leaves(content, ()):
        if model.slot and _is_in_slots(content, path):
            continue
        if path[0] == "changeover" and model.changeovers[int(path[1])] not in used:
            continue
        head, rest = (model.names[int(path[1])], path[2:]) if path[0] == "queue" else (path[0], path[1:])
        name = f"{head}{''.join(f'[{k}]' if isinstance(k, int) else f'.{k}' for k in rest)}"
        parameter = Parameter(name, path, value)
        if parameter.field == "generator" and path[-1] == path[-2]:
            parameter = parameter._replace(exit_rate=_exit_rate(entry_at(content, path[:-1])))
        is_dependent = parameter.field == "d0" and path[-1] == path[-2]
        if not is_dependent and (parameter.scale > 0 or isinstance(path[-1], str) or parameter.field == "routing"):
            found.append(parameter)
    return found


def _is_in_slots(content: object, path: Path) -> bool:
    """Whether it is a time that must stay whole slots."""
    is_mean = path[-1] == "mean" and entry_at(content, path[:-1])["kind"] == "geometric"
    return not is_mean and Parameter("", path, 0.0).field in (*_TIMES, *_FIXED_TIMES)


def shifted(model: Model, parameter: Parameter, step: float) -> Model:
    """The model with one parameter moved. Probabilities beside it keep their ratios, and rates beside it
    their values, so a diagonal takes up the change."""
    content = model.to_dict()
    *way, last = parameter.path
    holder = entry_at(content, way)
    if parameter.field in _SUM_TO_ONE:
        holder[:] = [entry * (1 - step / (1 - parameter.value)) for entry in holder]
    holder[last] = parameter.value + step
    if parameter.field == "routing" and step > 0 and math.fsum(holder.values()) > 1:
        raise ModelError(f"{parameter.name} cannot rise, since nobody leaves after that queue.")
    if parameter.field == "generator" and last == way[-1] and step > parameter.exit_rate:
        raise ModelError(f"{parameter.name} cannot rise by more than the exit rate of its phase.")
    if parameter.field in _DIAGONAL_OF and (parameter.field == "d1" or last != way[-1]):
        entry_at(content, way[:-2])[_DIAGONAL_OF[parameter.field]][way[-1]][way[-1]] -= step
    return require_customers(model_from_dict(content))


def tangents(model: Model, others: Sequence[Model], steps: Sequence[float]) -> dict[str, np.ndarray] | None:
    """How fast each parameter changes on the way to each of some models, which lie these small steps away.

    None if they have other parameters, or differ in one that `shifted` does not move by itself.
    """
    own, *beside = (parameters(each) for each in (model, *others))
    if any([each.path for each in listed] != [each.path for each in own] for listed in beside):
        return None
    slopes = (np.array([[each.value for each in listed] for listed in beside]) - [each.value for each in own]).T / steps
    moved = [(each, row) for each, row in zip(own, slopes, strict=True) if np.abs(row).max() > 1e-8 * abs(each.value)]
    if any(each.field in (*_SUM_TO_ONE, *_DIAGONAL_OF) for each, _ in moved):
        return None
    return {each.name: row for each, row in moved}


def with_faster_customers(model: Model, factor: float) -> Model:
    """The model with all rates of arrival, service and abandonment, phase changes included, times `factor`."""
    return _faster(model, ("arrivals", "service", "patience"), factor)


def with_faster_arrivals(model: Model, factor: float | np.ndarray) -> Model:
    """The model with all rates of arrival, phase changes included, times `factor`, which may have one for each queue.

    A joint stream takes that of its first queue.
    """
    return _faster(model, ("arrivals",), factor)


def _faster(model: Model, fields: tuple[str, ...], given: float | np.ndarray) -> Model:
    content = model.to_dict()
    factors = np.broadcast_to(given, len(model.queues)).tolist()
    for queue, factor in zip(content["queue"], factors, strict=True):
        if factor == 0 and queue.get("arrivals", {}).get("kind") == "renewal":
            del queue["arrivals"]
            queue["arrival_rate"] = 0.0
        for part in (queue, *queue.get("classes", ())):
            if "arrival_rate" in part:
                part["arrival_rate"] *= factor
            for field in part.keys() & set(fields):
                _speed_up(part[field].get("interarrival", part[field]), factor)
    for stream, own in zip(content.get("joint_arrival", ()), model.joint_arrivals, strict=True):
        stream["rate"] *= factors[min(map(model.position, own.counts))]
    return require_customers(model_from_dict(content))


def _speed_up(part: dict[str, object], factor: float) -> None:
    if part.get("kind") == "per-slot":  # more or fewer slots have arrivals
        some = factor * np.array(part["probabilities"])[1:]
        if some.sum() > 1 + ROW_ROUNDING:
            raise ModelError("per-slot arrivals cannot come so fast, since every slot would have some. Give less load.")
        part["probabilities"] = [max(1 - some.sum(), 0.0), *some.tolist()]
    for key in part.keys() & {*_RATES, *_TIMES}:
        part[key] = (np.array(part[key]) * (factor if key in _RATES else 1 / factor)).tolist()


def has_numbers_of(model: Model, other: Model) -> bool:
    """Whether the two are the same but for rounding."""

    def agree(first: object, second: object) -> bool:
        if isinstance(first, dict) and isinstance(second, dict):
            return first.keys() == second.keys() and all(agree(first[key], second[key]) for key in first)
        if isinstance(first, list) and isinstance(second, list):
            return len(first) == len(second) and all(map(agree, first, second))
        if isinstance(first, float) and isinstance(second, float):
            return math.isclose(first, second, rel_tol=SAME_NUMBER)
        return first == second

    return agree(model.to_dict(), other.to_dict())


def _exit_rate(row: list[float]) -> float:
    rate = -math.fsum(row)
    return rate if rate >= ROW_ROUNDING * -min(row) else 0.0


def _leaves(content: object, path: Path) -> Iterator[tuple[Path, float]]:
    if isinstance(content, float):
        yield path, content
    elif isinstance(content, dict | list) and (path[-1:] != ("samples",) or isinstance(content, dict)):
        for key, entry in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _leaves(entry, (*path, key))


def entry_at(content: Any, path: Sequence[str | int]) -> Any:
    """The entry of a model file's content to which these keys and indices lead."""
    for key in path:
        content = content[key]
    return content
