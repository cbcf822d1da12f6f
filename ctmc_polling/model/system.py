"""The model that holds the queues."""

import collections
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.arrivals import MOST_QUEUES, ByPosition, JointArrival
from ctmc_polling.model.automata.invariants import takes_time_when_empty
from ctmc_polling.model.automata.lowering import AWAY, Program
from ctmc_polling.model.disciplines import GloballyGated, named
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.part import Number, Part, plain, read_parts
from ctmc_polling.model.queues import Queue, default_name, one_of
from ctmc_polling.model.server_routes import MOST_STOPS, Changeover, Cyclic, Route, Stop, queue_position
from ctmc_polling.model.slots import in_slots
from ctmc_polling.model.units.durations import in_unit
from ctmc_polling.runtime import validation

IDLING = ("cycle", "stay")
MOST_CHANGEOVERS = 10 * MOST_STOPS  # every pair of 300 queues

Group = tuple[tuple[int, int], ...]  # those who come together: queues, each with its count
LONGEST_UNIT = 40  # characters, which still fit on an axis


class ModelRow(NamedTuple):
    """A queue, or the one of its classes that has this `rank`, from 0 on."""

    queue: int
    rank: int | None = None


def as_vector(entries: Sequence[tuple[int, float]], size: int) -> np.ndarray:
    """From pairs of a position and a number."""
    return np.bincount([position for position, _ in entries], [number for _, number in entries], size)


class Queues:
    """What every kind of model has: queues with names."""

    queues: Sequence[Any]
    time_unit: str | None

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The queues' names, in order."""
        return tuple(str(queue.name) for queue in self.queues)

    def position(self, queue: object) -> int:
        return queue_position(self.names, queue)

    @functools.cached_property
    def row_names(self) -> tuple[str, ...]:
        """Of a table's rows."""
        return self.names

    def row(self, given: object) -> int:
        return self.position(given)

    @functools.cached_property
    def groups(self) -> dict[str, range]:
        """The positions of the queues A1, A2, ... in a row, as a file's `count` makes them, under the name A."""
        found, first = {}, 0
        while first < len(self.names):
            stem, end = self.names[first].removesuffix("1"), first
            while end < len(self.names) and self.names[end] == f"{stem}{end - first + 1}":
                end += 1
            is_default = end > first and self.names[first] == default_name(first)
            if stem and end > first and stem not in self.row_names and not is_default:
                found[stem] = range(first, end)
            first = max(end, first + 1)
        return found

    @functools.cached_property
    def members(self) -> dict[str, list[str]]:
        """The rows that each name stands for: a row's own, a group's, or that of a class in all of a group's queues."""
        found: dict[str, list[str]] = {}
        for group, positions in {"*": range(len(self.names)), **self.groups}.items():
            found[group] = [self.names[position] for position in positions]
            for queue in (self.queues[position] for position in positions):
                for each in getattr(queue, "classes", ()):
                    found.setdefault(f"{group}.{each.name}", []).append(f"{queue.name}.{each.name}")
        return found | {name: [name] for name in self.row_names}

    def _name_queues(self, kind: type[Part]) -> None:
        queues = validation.items("queues", self.queues, MOST_QUEUES)
        for i, queue in enumerate(queues):
            with validation.within(f"queues[{i}]"):
                queue = in_unit(queue, self.time_unit)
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

    def _check_time_unit(self) -> None:
        unit = self.time_unit
        if unit is not None and not (isinstance(unit, str) and 0 < len(unit.strip()) <= LONGEST_UNIT):
            raise ModelError(f'time_unit must be a short text, such as "h" or "ms", not {validation.shown(unit)}.')
        object.__setattr__(self, "time_unit", unit and unit.strip())

    def _queue_entries(self) -> list[dict[str, object]]:
        queues = [queue.arguments() for queue in self.queues]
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
    slot : float, optional
        With one, time is slotted: every time is whole slots, and arrivals join at the boundaries between them.
    time_unit : str, optional
        Such as "h". It labels the times in tables and plots, and durations such as a `timedelta` are converted to it.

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
    slot: float | None = dataclasses.field(default=None, kw_only=True)
    time_unit: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._name_queues(Queue)
        self._check_time_unit()
        object.__setattr__(self, "idle", one_of("idle", self.idle, IDLING))
        self._read_parts("joint_arrivals", JointArrival, MOST_QUEUES)
        self._read_parts("changeovers", Changeover, MOST_CHANGEOVERS)
        self._take_slot()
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
        self._check_who_joins()

    def __repr__(self) -> str:
        fields = [
            field for field in dataclasses.fields(self) if not field.kw_only or vars(self)[field.name] != field.default
        ]
        return f"Model({', '.join(f'{field.name}={vars(self)[field.name]!r}' for field in fields)})"

    def to_dict(self) -> dict[str, Any]:
        """The content of this model's file, without the entries that are at their defaults."""
        return {key: plain(entry) for key, entry in self.file_entries().items()}

    def file_entries(self) -> dict[str, Any]:
        """The same, with each part of a queue or of the model as itself, so that it need not be built again."""
        entries = {
            "route": self.route != Cyclic() and self.route,
            "idle": self.idle != "cycle" and self.idle,
            "slot": self.slot,
            "time_unit": self.time_unit,
            "queue": self._queue_entries(),
            "joint_arrival": self.joint_arrivals,
            "changeover": self.changeovers,
        }
        return {key: entry for key, entry in entries.items() if entry}

    @functools.cached_property
    def rows(self) -> tuple[ModelRow, ...]:
        """Of a table: the queues, and then all classes."""
        classes = (ModelRow(i, k) for i, queue in enumerate(self.queues) for k in range(len(queue.classes)))
        return (*map(ModelRow, range(len(self.queues))), *classes)

    @functools.cached_property
    def row_names(self) -> tuple[str, ...]:
        return (*self.names, *(f"{queue.name}.{each.name}" for queue in self.queues for each in queue.classes))

    def row(self, given: object) -> int:
        """The number of a queue's row or a class's. A queue's only class is that queue."""
        if not isinstance(given, str) or (given.isdecimal() and given not in self.row_names):
            return self.position(given)
        queue, _ = self.rows[number := queue_position(self.row_names, given)]
        return number if len(self.queues[queue].classes) > 1 else queue

    def service_of(self, row: int) -> Law:
        queue, rank = self.rows[row]
        return self.queues[queue].service if rank is None else self.queues[queue].services[rank]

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
            beside = ", with patience" * bool(queue.patience) or ", with batch service" * (queue.service_batch > 1)
            with validation.within(f"queue {queue.name!r}: discipline{beside}"):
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
        given = in_unit(getattr(self, field), self.time_unit, field)
        object.__setattr__(self, field, read_parts(field, field[:-1], given, kind, most))

    def _take_slot(self) -> None:
        slot = None if self.slot is None else validation.positive("slot", in_unit(self.slot, self.time_unit, "slot"))
        queues = []
        for queue in self.queues:
            with validation.within(f"queue {queue.name!r}"):
                if slot and queue.order == "ps":
                    raise ModelError("under order = 'ps' a service does not end at a boundary, so it takes no slot.")
                queues.append(in_slots(queue, slot))
            queues[-1].store(slot=slot)
        with validation.within("changeover"):
            vars(self).update(slot=slot, queues=tuple(queues), changeovers=in_slots(self.changeovers, slot))

    def _check_who_joins(self) -> None:
        """One who comes from another queue or in a joint stream belongs to no class, and to no source."""
        for target, _ in itertools.chain(*self.routing, *(group for _, group in self.joint_groups)):
            if (queue := self.queues[target]).classes or queue.sources:
                raise ModelError(
                    f"routing or a joint arrival leads to queue {queue.name!r}, but does not say to which of its "
                    f"{'classes' if queue.classes else 'sources'} a customer belongs. Let it lead to another queue."
                )
        for name in (name for name, count in collections.Counter(self.row_names).items() if count > 1):
            raise ModelError(f"{name!r} is the name of both a class and another class or a queue. Rename one.")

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
