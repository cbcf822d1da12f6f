"""What a model uses. It is read off the model's parts, so a new class or field is a feature without being listed."""

import dataclasses
import enum
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.distributions import ClassMixture, Law
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import ByQueue, Part
from ctmc_polling.model.queues import CustomerClass, Queue
from ctmc_polling.model.system import Model


class Trait(enum.Enum):
    """A feature that lies in a combination of fields."""

    SIZE_BASED_ORDER = "an order under which the queue lengths depend on every customer's service time"
    AGEING_PATIENCE = "under which the queue lengths depend on every customer's wait so far"
    SUM_IN_GUARD = "a guard with a sum or a multiple of lengths or counters"


Feature = type | str | Trait  # the exact class of a part, or the name of an optional field that is set


class Use(NamedTuple):
    feature: Feature
    where: str
    value: object

    @property
    def words(self) -> str:
        if self.feature == Trait.SUM_IN_GUARD:
            return Trait.SUM_IN_GUARD.value
        if isinstance(self.feature, Trait):
            field = "order" if self.feature == Trait.SIZE_BASED_ORDER else "patience"
            return f"{field} = {self.value!r}, {self.feature.value}"
        if isinstance(self.feature, str):
            return self.feature if isinstance(self.value, tuple) else f"{self.feature} = {self.value!r}"
        if "kind" in vars(self.feature) and isinstance(self.value, Part):
            return f"the {self.value.family} {self.value.kind!r}"
        return f"a {self.feature.__name__}"


@functools.lru_cache(maxsize=16)
def features(model: Model | LevyModel) -> tuple[Use, ...]:
    return tuple(_uses(model, "the model"))


@functools.lru_cache(maxsize=1024)
def is_memoryless(law: Law) -> bool:
    try:
        return len(law.phases().initial) == 1
    except UnsupportedError:
        return False


def order_is_blind(queue: Queue) -> bool:
    """Whether the order of service leaves the queue's length as it is under FCFS."""
    if queue.order != "fcfs" and queue.program().budget:  # one who does not fit may be overtaken
        return False
    return queue.order in ("fcfs", "lcfs", "ros") or (queue.order == "ps" and is_memoryless(queue.service))


def abandonment_rates(model: Model) -> np.ndarray:
    """At each queue, of one customer who waits."""
    return np.array([1 / queue.patience.moment(1) if queue.patience else 0.0 for queue in model.queues])


def may_waste_service(queue: Queue) -> bool:
    """Whether one who runs out of patience may take a part of a service along, which changes the mean of the rest."""
    is_interrupted = any(node.activity == "serve" and len(node.edges) > 1 for node in queue.program().nodes)
    return bool(queue.patience) and is_interrupted and not is_memoryless(queue.service)


def _uses(value: object, where: str) -> Iterator[Use]:
    if isinstance(value, Mapping):
        value = tuple(value.values())
    if isinstance(value, tuple) and not (value and isinstance(value[0], float)):
        for entry in value:
            yield from _uses(entry, where)
    if not isinstance(value, Part | Model | LevyModel) or not value:
        return
    if (name := vars(value).get("name")) and not isinstance(value, CustomerClass):
        where = f"queue {name!r}"
    yield Use(type(value), where, value)
    if isinstance(value, Queue) and not order_is_blind(value):
        yield Use(Trait.SIZE_BASED_ORDER, where, value.order)
    if isinstance(value, Queue) and value.patience and not is_memoryless(value.patience):
        yield Use(Trait.AGEING_PATIENCE, where, value.patience)
    if isinstance(value, Queue) and any(edge.test and edge.test.terms for edge in value.program().edges):
        yield Use(Trait.SUM_IN_GUARD, where, value.discipline)
    for field in dataclasses.fields(value):  # type: ignore[arg-type]
        entry = getattr(value, "used_changeovers" if field.name == "changeovers" else field.name)
        if not field.init or isinstance(entry, ClassMixture) or field.name == "time_unit":  # these add no behaviour
            continue
        is_void = isinstance(entry, Law | ByQueue) and not entry
        if field.default is not dataclasses.MISSING and entry != field.default and not is_void:
            yield Use(field.name, where, entry)
        yield from _uses(entry, where)


def fed_rows(model: Model | LevyModel) -> list[str]:
    """The names of the queues and the classes to which anyone can ever come."""
    if isinstance(model, LevyModel):
        return list(model.names)
    return [
        name
        for name, (queue, rank) in zip(model.row_names, model.rows, strict=True)
        if (model.fed[queue] if rank is None else model.queues[queue].classes[rank].arrival_rate)
    ]
