"""One queue, and its classes of customers."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.arrivals import Arrivals, FiniteSource, Poisson, Renewal
from ctmc_polling.model.automata.definition import Discipline, program_of
from ctmc_polling.model.automata.invariants import Traffic
from ctmc_polling.model.automata.lowering import Program
from ctmc_polling.model.disciplines import Actuated, named
from ctmc_polling.model.distributions import ClassMixture, Deterministic, Law, lasting
from ctmc_polling.model.part import ByQueue, Part, read_parts
from ctmc_polling.runtime import validation

ORDERS = ("fcfs", "lcfs", "ros", "ps", "sjf")
LONGEST_NAME = 200
MOST_CLASSES = 64


def default_name(position: int) -> str:
    return f"Q{position + 1}"


def check_name(name: object) -> None:
    if name is not None and (not isinstance(name, str) or not name.strip() or len(name) > LONGEST_NAME):
        raise ModelError(f"name must be text of 1 to {LONGEST_NAME} characters, not {validation.shown(name)}.")


def one_of(field: str, value: object, choices: Sequence[str]) -> str:
    word = value.strip().lower() if isinstance(value, str) else value
    if not isinstance(word, str) or word not in choices:
        raise ModelError(f"unknown {field} {validation.shown(value)}. {validation.suggestion(word, choices)}")
    return word


@dataclass(frozen=True)
class CustomerClass(Part):
    """One of a queue's `classes`, with its own Poisson arrivals and service times.

    Parameters
    ----------
    name : str
        A call names the class `high` of the queue `A` as "A.high".
    arrival_rate : float
        Of Poisson arrivals.
    service : law
        The time of one service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> classes = [cp.CustomerClass("high", 0.25, time), cp.CustomerClass("low", 0.25, time)]
    >>> solution = cp.solve(cp.Model([cp.Queue(name="A", classes=classes, discipline="exhaustive")]))
    >>> round(solution.waiting_time("A.high").mean(), 3), round(solution.waiting_time("A.low").mean(), 3)
    (0.667, 1.333)
    """

    name: str
    arrival_rate: float
    service: Law

    def __post_init__(self) -> None:
        check_name("" if self.name is None else self.name)
        self.store(arrival_rate=validation.non_negative("arrival_rate", self.arrival_rate))
        with validation.within("service"):
            self.store(service=lasting(Law.read(self.service)))


@dataclass(frozen=True, kw_only=True)
class Queue(Part):
    """One queue: who comes, how long a service takes, and what the server does there.

    Parameters
    ----------
    name : str, optional
        By default Q1, Q2 and so on.
    arrival_rate : float, optional
        Of Poisson arrivals. Give either this or `arrivals`.
    arrivals : Batch, Renewal, ByPosition, Map, FiniteSource or PerSlot, optional
        Any other arrival process.
    service : law
        The time of one service.
    switchover : law, optional
        The time after leaving this queue.
    discipline : discipline or str
        What the server does during a visit.
    capacity : int, optional
        It counts the customer in service.
    order : {"fcfs", "lcfs", "ros", "ps", "sjf"}
        Who is served next.
    setup : law, optional
        The server spends it first if it finds somebody.
    patience : law, optional
        A customer leaves when its wait reaches it.
    routing : dict, optional
        After service a customer joins each of these queues with that probability, and else leaves.
    service_batch : int or math.inf
        A service takes up to so many at once, of those whom the discipline may serve.
    classes : list of CustomerClass, optional
        In place of the arrivals and the service. The first class goes first, but interrupts no service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> queue = cp.Queue(arrival_rate=0.5, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 4)
    1.0
    """

    name: str | None = None
    arrival_rate: float | None = None
    arrivals: Arrivals | None = None
    service: Law = None  # type: ignore[assignment]  # with classes it is filled in
    switchover: Law | None = None
    discipline: Discipline
    capacity: int | None = None
    order: str = "fcfs"
    setup: Law | None = None
    patience: Law | None = None
    routing: Mapping[int | str, float] | None = None
    service_batch: int | float = 1
    classes: Sequence[CustomerClass] = ()
    slot: float | None = dataclasses.field(default=None, init=False)  # the model sets it

    def __post_init__(self) -> None:
        check_name(self.name)
        self._read_classes()
        if not self.classes and (self.arrival_rate is None) == (self.arrivals is None):
            found = "both" if self.arrivals else "neither. A queue that only others feed has arrival_rate = 0"
            raise ModelError(f"give exactly one of 'arrival_rate' and 'arrivals'; found {found}.")
        is_endless = validation.is_endless(self.service_batch)
        self.store(service_batch=math.inf if is_endless else validation.whole("service_batch", self.service_batch, 1))
        if self.arrival_rate is not None:
            self.store(arrival_rate=validation.non_negative("arrival_rate", self.arrival_rate))
        if self.capacity is not None:
            self.store(capacity=validation.whole("capacity", self.capacity, 1))
        families: dict[str, type[Part]] = {
            "arrivals": Arrivals,
            "service": Law,
            "switchover": Law,
            "discipline": Discipline,
            "setup": Law,
            "patience": Law,
        }
        for field, family in families.items():
            if getattr(self, field) is not None or field in ("service", "discipline"):
                with validation.within(field):
                    self.store(**{field: family.read(getattr(self, field))})
                    if field in ("service", "patience"):
                        lasting(getattr(self, field))
        self.store(order=one_of("order", self.order, ORDERS))
        if self.routing is not None:
            self.store(routing=rounding.shares("routing", ByQueue("routing", self.routing, validation.probability)))
        with validation.within("discipline"):
            for law in self.services:
                self.discipline.check_service(law)
        if self.service_batch > 1 and (self.order == "sjf" or len(set(self.services)) > 1):
            cause = "order = 'sjf' gives each customer" if self.order == "sjf" else "these classes each have"
            raise ModelError(f"a batch has one service time, but {cause} a time of their own. Drop one of the two.")
        if self.order == "ps":
            self._check_sharing()

    def __repr__(self) -> str:
        return f"Queue({', '.join(f'{key}={value!r}' for key, value in self.arguments().items())})"

    def arguments(self) -> dict[str, object]:
        return {key: value for key, value in super().arguments().items() if key != "service" or not self.classes}

    @property
    def arrival_process(self) -> Arrivals:
        """Of all classes together."""
        return self.arrivals or Poisson(self.arrival_rate or math.fsum(each.arrival_rate for each in self.classes))

    @property
    def services(self) -> list[Law]:
        """One for each class, or its own."""
        return [each.service for each in self.classes] or [self.service]

    @property
    def sources(self) -> int | None:
        return self.arrivals.sources if isinstance(self.arrivals, FiniteSource) else None

    @property
    def room(self) -> int | None:
        """The most that it can hold, by its capacity or by its number of sources."""
        return min(filter(None, (self.capacity, self.sources)), default=None)

    @property
    def least_work(self) -> float:
        """The mean time of the server that a customer takes while every batch is full."""
        return self.service.moment(1) / self.service_batch

    def program(self, jumps: bool = False) -> Program:
        """Its discipline's. With `jumps`, several may come at once from outside its own arrival process."""
        jumps = jumps or bool(self.slot) or max(self.arrival_process.batches()) > 1
        traffic = Traffic(jumps, bool(self.routing), bool(self.patience) or self.service_batch > 1)
        discipline = named(self.discipline) if traffic.leavers else self.discipline
        # By the end of the latest customer's service, a gap that is no longer than that is over.
        if isinstance(discipline, Actuated) and 0 < discipline.gap <= self.service.shortest and not self.patience:
            discipline = dataclasses.replace(discipline, gap=0.0)
        return program_of(discipline, traffic)

    def laws(self) -> list[Law]:
        """Those of its times, apart from the switchover and the patience."""
        interarrival = self.arrivals.interarrival if isinstance(self.arrivals, Renewal) else None
        timers = [*(edge.timer for edge in self.program().edges), Deterministic(self.program().gap)]
        return [law for law in (*self.services, self.setup, interarrival, *timers) if law]

    def _read_classes(self) -> None:
        """The `service` of a queue with classes is that of any one of its customers."""
        self.store(classes=read_parts("classes", "class", self.classes, CustomerClass, MOST_CLASSES))
        is_shared = bool(self.classes) and all(each.service == self.service for each in self.classes)
        has_service = not (self.service is None or isinstance(self.service, ClassMixture) or is_shared)
        if not self.classes:
            if not has_service:
                raise ModelError("the key 'service' is missing.")
            return
        if has_service or self.arrival_rate is not None or self.arrivals is not None:
            raise ModelError(
                "classes take the place of the queue's own arrivals and service. Give each class its arrival_rate and "
                "its service, and leave the queue's out."
            )
        names = [each.name for each in self.classes]
        for name in (name for i, name in enumerate(names) if name in names[:i]):
            raise ModelError(f"two classes are named {name!r}. Give each its own name.")
        coming = [each for each in self.classes if each.arrival_rate]
        shares = [each.arrival_rate / self.arrival_process.mean_rate(True, 0) for each in coming]
        laws = tuple(each.service for each in coming or self.classes[:1])
        self.store(service=ClassMixture(laws, tuple(shares or [1.0])) if len(set(self.services)) > 1 else laws[0])

    def _check_sharing(self) -> None:
        conflicts = {
            "nobody's patience could run out": self.patience,
            "no class could go first": len(self.classes) > 1,
            "there are no batches": self.service_batch > 1,
            "nobody is first in line for a budget": self.program().budget,
        }
        for conflict in filter(conflicts.get, conflicts):
            raise ModelError(f"under order = 'ps' all are in service at once, so {conflict}.")
