"""Queues, and the model that holds them."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES, Arrivals, ByPosition, Poisson
from ctmc_polling.model.automata.definition import Automaton, Discipline, program_of
from ctmc_polling.model.automata.invariants import takes_time_when_empty
from ctmc_polling.model.disciplines import GloballyGated, named
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.part import Part, plain
from ctmc_polling.model.server_routes import Cyclic, Route, Stop, queue_position
from ctmc_polling.runtime import validation

ORDERS = ("fcfs", "lcfs", "ros", "ps", "sjf")
LONGEST_NAME = 200


def default_name(position: int) -> str:
    return f"Q{position + 1}"


def check_name(name: object) -> None:
    if name is not None and (not isinstance(name, str) or not name.strip() or len(name) > LONGEST_NAME):
        raise ModelError(f"name must be text of 1 to {LONGEST_NAME} characters, not {validation.shown(name)}.")


@dataclass(frozen=True, kw_only=True)
class Queue(Part):
    """One queue: who comes, how long a service takes, and what the server does there.

    Give either `arrival_rate` (Poisson) or `arrivals`. `switchover` is the time after leaving this
    queue, and `capacity` counts the customer in service.
    """

    name: str | None = None
    arrival_rate: float | None = None
    arrivals: Arrivals | None = None
    service: Law
    switchover: Law | None = None
    discipline: Discipline
    capacity: int | None = None
    order: str = "fcfs"

    def __post_init__(self) -> None:
        check_name(self.name)
        if (self.arrival_rate is None) == (self.arrivals is None):
            found = "neither" if self.arrivals is None else "both"
            raise ModelError(f"give exactly one of 'arrival_rate' and 'arrivals'; found {found}.")
        if self.arrival_rate is not None:
            self.store(arrival_rate=validation.non_negative("arrival_rate", self.arrival_rate))
        if self.capacity is not None:
            self.store(capacity=validation.whole("capacity", self.capacity, 1))
        families: dict[str, type[Part]] = {
            "arrivals": Arrivals,
            "service": Law,
            "switchover": Law,
            "discipline": Discipline,
        }
        for field, family in families.items():
            if getattr(self, field) is not None or field in ("service", "discipline"):
                with validation.within(field):
                    self.store(**{field: family.read(getattr(self, field))})
        order = self.order.strip().lower() if isinstance(self.order, str) else self.order
        if not isinstance(order, str) or order not in ORDERS:
            raise ModelError(f"unknown order {validation.shown(self.order)}. {validation.suggestion(order, ORDERS)}")
        self.store(order=order)

    def __repr__(self) -> str:
        return f"Queue({', '.join(f'{key}={value!r}' for key, value in self._parameters().items())})"

    @property
    def arrival_process(self) -> Arrivals:
        return self.arrivals or Poisson(self.arrival_rate or 0.0)

    def to_data(self) -> Any:
        return plain(self._parameters())


class Queues:
    """What every kind of model has: queues with names."""

    queues: Sequence[Any]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The queues' names, in order."""
        return tuple(str(queue.name) for queue in self.queues)

    def position(self, queue: object) -> int:
        return queue_position(self.names, queue)

    def _name_queues(self, kind: type[Any]) -> None:
        queues = validation.items("queues", self.queues, MOST_QUEUES)
        for i, queue in enumerate(queues):
            if not isinstance(queue, kind):
                raise ModelError(f"queues[{i}] must be a {kind.__name__}, not {validation.shown(queue)}.")
            queues[i] = copy.copy(queue)
            queues[i].store(name=queue.name or default_name(i))
        object.__setattr__(self, "queues", tuple(queues))
        for i, name in enumerate(self.names):
            if name in self.names[:i]:
                raise ModelError(f"two queues are named {name!r}. Give each its own name.")
            if isinstance(queues[i].discipline, GloballyGated) != isinstance(queues[0].discipline, GloballyGated):
                raise ModelError(
                    f"queue {name!r}: globally-gated service must be on all queues or on none, "
                    f"but queue {self.names[0]!r} differs."
                )

    def _plain_queues(self) -> list[dict[str, Any]]:
        queues = [queue.to_data() for queue in self.queues]
        for i, queue in enumerate(queues):
            if queue["name"] == default_name(i):
                del queue["name"]
        return queues


@dataclass(frozen=True)
class Model(Queues):
    """A polling system: one server that visits `queues` along `route`."""

    queues: Sequence[Queue]
    route: Route = Cyclic()  # noqa: RUF009 - it is immutable

    def __post_init__(self) -> None:
        self._name_queues(Queue)
        with validation.within("route"):
            object.__setattr__(self, "route", Route.read(self.route))
            _ = self.stops
        for queue in self.queues:
            with validation.within(f"queue {queue.name!r}"):
                self._check_beside_others(queue)

    def to_dict(self) -> dict[str, Any]:
        """The content of this model's file, without the entries that are at their defaults."""
        return ({} if self.route == Cyclic() else {"route": self.route.to_data()}) | {"queue": self._plain_queues()}

    @functools.cached_property
    def stops(self) -> tuple[Stop, ...]:
        return self.route.stops(self.names)

    @functools.cached_property
    def parks(self) -> bool:
        """Whether a round of an empty system takes no time, so that the server stops until somebody comes."""
        return not any(queue.switchover or takes_time_when_empty(program_of(queue.discipline)) for queue in self.queues)

    def with_named_disciplines(self) -> "Model":
        """The same model, with each automaton that is a built-in discipline's under that discipline's name."""
        given = [queue.discipline for queue in self.queues]
        found = [named(discipline) for discipline in given]
        if not all(isinstance(discipline, GloballyGated) for discipline in found):
            found = [old if isinstance(new, GloballyGated) else new for old, new in zip(given, found, strict=True)]
        if found == given:
            return self
        queues = [dataclasses.replace(queue, discipline=new) for queue, new in zip(self.queues, found, strict=True)]
        return dataclasses.replace(self, queues=queues)

    def laws(self) -> set[Law]:
        """Those of all services, switchovers and timers."""
        timers = [edge.timer for queue in self.queues for edge in program_of(queue.discipline).edges]
        others = [law for queue in self.queues for law in (queue.service, queue.switchover)]
        return {law for law in (*timers, *others) if law is not None}

    def watched(self) -> set[int]:
        """The queues whose length some discipline reads by name or position."""
        return {self.position(name) for queue in self.queues for name in program_of(queue.discipline).watched}

    def _check_beside_others(self, queue: Queue) -> None:
        if isinstance(queue.arrivals, ByPosition):
            for field in ("visit", "switchover"):
                if (given := len(getattr(queue.arrivals, field))) != len(self.queues):
                    raise ModelError(
                        f"arrivals: {field} has {given} rates. Give one for each of the {len(self.queues)} queues."
                    )
        if isinstance(queue.discipline, Automaton):
            with validation.within("discipline"):
                for name in program_of(queue.discipline).watched:
                    self.position(name)
