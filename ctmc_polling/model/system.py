"""Queues, and the model that holds them."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.arrivals import MOST_QUEUES, Arrivals, ByPosition, JointArrival, Poisson, Renewal
from ctmc_polling.model.automata.definition import Discipline, program_of
from ctmc_polling.model.automata.invariants import Traffic, takes_time_when_empty
from ctmc_polling.model.automata.lowering import AWAY, Program
from ctmc_polling.model.disciplines import GloballyGated, named
from ctmc_polling.model.distributions import Law, lasting
from ctmc_polling.model.part import ByQueue, Number, Part, build, keyed, plain
from ctmc_polling.model.server_routes import MOST_STOPS, Changeover, Cyclic, Route, Stop, queue_position
from ctmc_polling.runtime import validation

ORDERS = ("fcfs", "lcfs", "ros", "ps", "sjf")
IDLING = ("cycle", "stay")
LONGEST_NAME = 200
MOST_CHANGEOVERS = 10 * MOST_STOPS  # every pair of 300 queues

Group = tuple[tuple[int, int], ...]  # those who come together: queues, each with its count


def as_vector(entries: Sequence[tuple[int, float]], size: int) -> np.ndarray:
    """From pairs of a position and a number."""
    return np.bincount([position for position, _ in entries], [number for _, number in entries], size)


def default_name(position: int) -> str:
    return f"Q{position + 1}"


def check_name(name: object) -> None:
    if name is not None and (not isinstance(name, str) or not name.strip() or len(name) > LONGEST_NAME):
        raise ModelError(f"name must be text of 1 to {LONGEST_NAME} characters, not {validation.shown(name)}.")


def _one_of(field: str, value: object, choices: Sequence[str]) -> str:
    word = value.strip().lower() if isinstance(value, str) else value
    if not isinstance(word, str) or word not in choices:
        raise ModelError(f"unknown {field} {validation.shown(value)}. {validation.suggestion(word, choices)}")
    return word


@dataclass(frozen=True, kw_only=True)
class Queue(Part):
    """One queue: who comes, how long a service takes, and what the server does there.

    Parameters
    ----------
    name : str, optional
        By default Q1, Q2 and so on.
    arrival_rate : float, optional
        Of Poisson arrivals. Give either this or `arrivals`.
    arrivals : Batch, Renewal, ByPosition or Map, optional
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
    service: Law
    switchover: Law | None = None
    discipline: Discipline
    capacity: int | None = None
    order: str = "fcfs"
    setup: Law | None = None
    patience: Law | None = None
    routing: Mapping[int | str, float] | None = None

    def __post_init__(self) -> None:
        check_name(self.name)
        if (self.arrival_rate is None) == (self.arrivals is None):
            found = "both" if self.arrivals else "neither. A queue that only others feed has arrival_rate = 0"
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
            "setup": Law,
            "patience": Law,
        }
        for field, family in families.items():
            if getattr(self, field) is not None or field in ("service", "discipline"):
                with validation.within(field):
                    self.store(**{field: family.read(getattr(self, field))})
                    if field in ("service", "patience"):
                        lasting(getattr(self, field))
        self.store(order=_one_of("order", self.order, ORDERS))
        if self.routing is not None:
            self.store(routing=rounding.shares("routing", ByQueue("routing", self.routing, validation.probability)))
        if self.patience and self.order == "ps":
            raise ModelError("under order = 'ps' all are in service at once, so nobody's patience could run out.")

    def __repr__(self) -> str:
        return f"Queue({', '.join(f'{key}={value!r}' for key, value in self.arguments().items())})"

    @property
    def arrival_process(self) -> Arrivals:
        return self.arrivals or Poisson(self.arrival_rate or 0.0)

    def program(self, jumps: bool = False) -> Program:
        """Its discipline's. With `jumps`, several may come at once from outside its own arrival process."""
        traffic = Traffic(jumps or max(self.arrival_process.batches()) > 1, bool(self.routing), bool(self.patience))
        return program_of(named(self.discipline) if self.patience else self.discipline, traffic)

    def laws(self) -> list[Law]:
        """Those of its times, apart from the switchover and the patience."""
        interarrival = self.arrivals.interarrival if isinstance(self.arrivals, Renewal) else None
        timers = [edge.timer for edge in self.program().edges]
        return [law for law in (self.service, self.setup, interarrival, *timers) if law]


class Queues:
    """What every kind of model has: queues with names."""

    queues: Sequence[Any]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The queues' names, in order."""
        return tuple(str(queue.name) for queue in self.queues)

    def position(self, queue: object) -> int:
        return queue_position(self.names, queue)

    def _name_queues(self, kind: type[Part]) -> None:
        queues = validation.items("queues", self.queues, MOST_QUEUES)
        for i, queue in enumerate(queues):
            if not isinstance(queue, kind):
                raise ModelError(f"queues[{i}] must be a {kind.__name__}, not {validation.shown(queue)}.")
            queues[i] = named = copy.copy(queue)
            named.store(name=vars(queue)["name"] or default_name(i))
        object.__setattr__(self, "queues", tuple(queues))
        for i, name in enumerate(self.names):
            if name in self.names[:i]:
                raise ModelError(f"two queues are named {name!r}. Give each its own name.")
            if isinstance(self.queues[i].discipline, GloballyGated) != isinstance(
                self.queues[0].discipline, GloballyGated
            ):
                raise ModelError(
                    f"queue {name!r}: globally-gated service must be on all queues or on none, "
                    f"but queue {self.names[0]!r} differs."
                )

    def _plain_queues(self) -> list[dict[str, object]]:
        queues = [queue.to_data() for queue in self.queues]
        for i, queue in enumerate(queues):
            if queue["name"] == default_name(i):
                del queue["name"]
        return queues


@dataclass(frozen=True)
class Model(Queues):
    """A polling system: one server that visits `queues` along `route`. It is immutable.

    Parameters
    ----------
    queues : list of Queue
        Up to 1,000.
    route : Cyclic, Table, Random, LongestQueue or Priority
        Where the server goes next.
    idle : {"cycle", "stay"}
        Whether the server goes on or waits when a visit ends with the whole system empty.
    joint_arrivals : list of JointArrival
        Streams that feed several queues at once.
    changeovers : list of Changeover
        Switchover times that depend on the pair of queues. Those of pairs that the route never takes have no effect.

    Raises
    ------
    ModelError
        If the parts do not fit together, as in a table that leaves a queue out.

    Examples
    --------
    >>> queue = cp.Queue(arrival_rate=0.2, service=cp.Deterministic(1), discipline="gated")
    >>> cp.Model([queue] * 3).names
    ('Q1', 'Q2', 'Q3')
    """

    queues: Sequence[Queue]
    route: Route = Cyclic()  # noqa: RUF009 - it is immutable
    idle: str = dataclasses.field(default="cycle", kw_only=True)
    joint_arrivals: Sequence[JointArrival] = dataclasses.field(default=(), kw_only=True)
    changeovers: Sequence[Changeover] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        self._name_queues(Queue)
        object.__setattr__(self, "idle", _one_of("idle", self.idle, IDLING))
        self._read_parts("joint_arrivals", JointArrival, MOST_QUEUES)
        self._read_parts("changeovers", Changeover, MOST_CHANGEOVERS)
        with validation.within("route"):
            object.__setattr__(self, "route", Route.read(self.route))
            _ = self.stops
        _ = self.joint_groups, self._changeover_times, self.routing, self.programs
        if any(name.isdecimal() for name in self.names):
            self._name_unclear_positions()
        for queue, program in zip(self.queues, self.programs, strict=True):
            with validation.within(f"queue {queue.name!r}"):
                self._check_beside_others(queue, program)
        self._refuse_endless_routing()

    def __repr__(self) -> str:
        fields = [
            field for field in dataclasses.fields(self) if not field.kw_only or vars(self)[field.name] != field.default
        ]
        return f"Model({', '.join(f'{field.name}={vars(self)[field.name]!r}' for field in fields)})"

    def to_dict(self) -> dict[str, Any]:
        """The content of this model's file, without the entries that are at their defaults."""
        entries = {
            "route": self.route != Cyclic() and self.route.to_data(),
            "idle": self.idle != "cycle" and self.idle,
            "queue": self._plain_queues(),
            "joint_arrival": plain(self.joint_arrivals),
            "changeover": plain(self.changeovers),
        }
        return {key: entry for key, entry in entries.items() if entry}

    @functools.cached_property
    def stops(self) -> tuple[Stop, ...]:
        return self.route.stops(self.names)

    @functools.cached_property
    def legs(self) -> set[tuple[int, int]]:
        """The pairs of queues between which the server can go."""
        return {(stop.queue, self.stops[other].queue) for stop in self.stops for other in stop.followers}

    @functools.cached_property
    def used_changeovers(self) -> tuple[Changeover, ...]:
        """Those that lie on the route. The others are only kept for another route, and no method reads them."""
        return tuple(
            each for each in self.changeovers if (self.position(each.source), self.position(each.target)) in self.legs
        )

    @functools.cached_property
    def programs(self) -> tuple[Program, ...]:
        programs = []
        for queue, largest in zip(self.queues, self.largest_batches, strict=True):
            with validation.within(f"queue {queue.name!r}: discipline{', with patience' * bool(queue.patience)}"):
                programs.append(queue.program(bool(largest > 1)))
        return tuple(programs)

    @functools.cached_property
    def joint_groups(self) -> list[tuple[float, Group]]:
        """The rate of each joint stream that runs, and whom it brings."""
        found = []
        for i, stream in enumerate(self.joint_arrivals):
            with validation.within(f"joint_arrival {i}: counts"):
                found.append((stream.rate, self._by_position(stream.counts)))
        return [(rate, group) for rate, group in found if rate]

    @functools.cached_property
    def routing(self) -> list[tuple[tuple[int, float], ...]]:
        """For each queue, the queues that its customers go on to, with the probabilities."""
        found = []
        for queue in self.queues:
            with validation.within(f"queue {queue.name!r}: routing"):
                found.append(self._by_position({} if queue.routing is None else queue.routing))
        return found

    @functools.cached_property
    def largest_batches(self) -> np.ndarray:
        """The most that come to each queue at once."""
        sizes = np.array([max(queue.arrival_process.batches()) for queue in self.queues])
        for _, group in self.joint_groups:
            for queue, count in group:
                sizes[queue] = max(sizes[queue], count)
        return sizes

    @functools.cached_property
    def fed(self) -> np.ndarray:
        """Whether anyone can ever come to each queue."""
        sources = {queue for _, group in self.joint_groups for queue, _ in group}
        for i, queue in enumerate(self.queues):
            process = queue.arrival_process
            if (
                any(process.visit + process.switchover)
                if isinstance(process, ByPosition)
                else process.mean_rate(True, 0)
            ):
                sources.add(i)
        graph = self._routing_graph()
        graph.add_edges_from((-1, queue) for queue in sources)
        return np.isin(np.arange(len(self.queues)), list(nx.descendants(graph, -1)))

    def switchover(self, source: int, target: int) -> Law | None:
        """The time between two queues, if it takes any."""
        return self._changeover_times.get((source, target), self.queues[source].switchover) or None

    def switchovers(self, stop: Stop) -> set[Law | None]:
        """The times that can follow a stop."""
        if not self.used_changeovers:
            return {self.queues[stop.queue].switchover or None}
        return {self.switchover(stop.queue, self.stops[other].queue) for other in stop.followers}

    def mean_switchover(self, stop: Stop) -> float:
        """After a stop. Under a dynamic route it is that in an empty system."""
        onward = stop.onward if self.used_changeovers else ((0, 1.0),)
        laws = [(self.switchover(stop.queue, self.stops[other].queue), chance) for other, chance in onward]
        return sum(chance * law.moment(1) for law, chance in laws if law)

    @property
    def chooses_first(self) -> bool:
        """Whether the next stop must be known before the switchover."""
        return bool(self.used_changeovers) or self.route.is_dynamic

    @functools.cached_property
    def parks(self) -> bool:
        """Whether a round of an empty system takes no time, so that the server stops until somebody comes."""
        takes_time = any(map(self.mean_switchover, self.stops)) or any(map(takes_time_when_empty, self.programs))
        return self.idle == "cycle" and not takes_time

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
        """Those of all times but the patience."""
        switchovers = {law for stop in self.stops for law in self.switchovers(stop) if law}
        return switchovers | {law for queue in self.queues for law in queue.laws()}

    def watched(self) -> set[int]:
        """The queues whose length some discipline reads by name or position."""
        return {self.position(name) for program in self.programs for name in program.watched}

    def _name_unclear_positions(self) -> None:
        def named(part: Queue | JointArrival, field: str) -> Part:
            table = getattr(part, field)
            return dataclasses.replace(part, **{field: table.among(self.names)}) if table else part

        object.__setattr__(self, "queues", tuple(named(queue, "routing") for queue in self.queues))
        object.__setattr__(self, "joint_arrivals", tuple(named(each, "counts") for each in self.joint_arrivals))

    def _read_parts(self, field: str, kind: type[Part], most: int) -> None:
        given = getattr(self, field)
        parts = (
            [] if given is None or (isinstance(given, Sequence) and not given) else validation.items(field, given, most)
        )
        for i, part in enumerate(parts):
            with validation.within(f"{field[:-1]} {i}"):
                parts[i] = part if isinstance(part, kind) else build(kind, keyed(part))
        object.__setattr__(self, field, tuple(parts))

    def _by_position(self, table: Mapping[int | str, Number]) -> tuple[tuple[int, Number], ...]:
        found = {}
        for name, value in table.items():
            if (queue := self.position(name)) in found:
                raise ModelError(f"queue {self.names[queue]!r} is given twice. Keep one.")
            found[queue] = value
        return tuple(sorted((queue, value) for queue, value in found.items() if value))

    @functools.cached_property
    def _changeover_times(self) -> dict[tuple[int, int], Law]:
        times = {}
        for i, changeover in enumerate(self.changeovers):
            with validation.within(f"changeover {i}"):
                pair = self.position(changeover.source), self.position(changeover.target)
                way = f"from queue {self.names[pair[0]]!r} to queue {self.names[pair[1]]!r}"
                if pair in times:
                    raise ModelError(f"the changeover {way} is given twice. Keep one.")
            times[pair] = changeover.time
        return {pair: time for pair, time in times.items() if pair in self.legs}

    def _routing_graph(self) -> nx.DiGraph:
        """The node −1 is the world outside, and has no edges yet."""
        graph = nx.DiGraph((queue, target) for queue, row in enumerate(self.routing) for target, _ in row)
        graph.add_node(-1)
        return graph

    def _refuse_endless_routing(self) -> None:
        if not any(self.routing):
            return
        graph = self._routing_graph()
        totals = [math.fsum(chance for _, chance in row) for row in self.routing]
        graph.add_edges_from((queue, -1) for queue, total in enumerate(totals) if total < 1 - rounding.NOISE)
        if trapped := sorted(set(range(len(totals))) - nx.ancestors(graph, -1)):
            raise ModelError(
                f"routing: a customer of queue {self.names[trapped[0]]!r} never leaves the system. "
                "Let the probabilities at some queue on its way sum to less than 1."
            )

    def _check_beside_others(self, queue: Queue, program: Program) -> None:
        if isinstance(queue.arrivals, ByPosition):
            for field in ("visit", "switchover"):
                if (given := len(getattr(queue.arrivals, field))) != len(self.queues):
                    raise ModelError(
                        f"arrivals: {field} has {given} rates. Give one for each of the {len(self.queues)} queues."
                    )
        with validation.within("discipline"):
            for name in program.watched:
                self.position(name)
            if self.route.is_dynamic and program.nodes[AWAY].after("cycle") is not None:
                raise ModelError(
                    f"it waits for a cycle to start, but a {self.route.kind} route may never come back to the first "
                    "queue. Use gated service, or a fixed route."
                )
