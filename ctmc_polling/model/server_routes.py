"""The order in which the server visits the queues."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.part import Part
from ctmc_polling.model.phases import closed_classes, long_run_shares
from ctmc_polling.runtime import validation

MOST_STOPS = 10_000


class Stop(NamedTuple):
    """One entry of a route. Each of its `challengers` in turn may take the place of the next stop."""

    queue: int
    onward: tuple[tuple[int, float], ...]  # the next stops and their probabilities
    frequency: float  # the mean number of times per cycle, which runs from stop 0 to stop 0
    challengers: tuple[int, ...] = ()

    @property
    def followers(self) -> set[int]:
        """The stops that can come next."""
        return {stop for stop, _ in self.onward} | set(self.challengers)


def queue_position(names: Sequence[str], queue: object) -> int:
    """The position of a queue that is given by its name or by its position."""
    if isinstance(queue, str) and queue not in names and queue.isdecimal() and len(queue) < 5:
        queue = int(queue)  # a position in quotes
    if isinstance(queue, str):
        if queue not in names:
            raise ModelError(f"no queue is named {validation.shown(queue)}. {validation.suggestion(queue, names)}")
        return names.index(queue)
    if isinstance(queue, bool) or not isinstance(queue, numbers.Integral) or not 0 <= int(queue) < len(names):
        raise ModelError(
            f"{validation.shown(queue)} is not a queue. Give a name, or a position from 0 to {len(names) - 1}."
        )
    return int(queue)


def _queue_given(field: str, queue: object) -> int | str:
    return queue if isinstance(queue, str) else validation.whole(field, queue, 0, MOST_QUEUES)


def _queues_given(field: str, queues: object, most: int) -> tuple[int | str, ...]:
    return tuple(_queue_given(f"{field}[{i}]", queue) for i, queue in enumerate(validation.items(field, queues, most)))


def _in_turn(queues: Sequence[int]) -> tuple[Stop, ...]:
    return tuple(Stop(queue, (((i + 1) % len(queues), 1.0),), 1.0) for i, queue in enumerate(queues))


class Route(Part, family="route"):
    """Where the server goes next."""

    is_dynamic: ClassVar[bool] = False  # whether it looks at the lengths; its stops are then the queues
    compares: ClassVar[bool] = False  # whether a challenger must be longer than the next stop, and not only not empty

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        raise NotImplementedError


@dataclass(frozen=True)
class Cyclic(Route, kind="cyclic"):
    """Every queue in turn.

    Examples
    --------
    >>> cp.load_example("voice-and-data").route
    Cyclic()
    """

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        return _in_turn(range(len(names)))


@dataclass(frozen=True)
class Table(Route, kind="table"):
    """A fixed list of queue names or positions, repeated for ever.

    Parameters
    ----------
    visits : list of str or int
        Up to 10,000 stops, among which every queue appears.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> model = cp.Model(cp.load_example("voice-and-data").queues, cp.Table(["voice", "data", "data"]))
    >>> round(cp.solve(model).waiting_time("data").mean(), 3)
    2.325
    """

    visits: tuple[int | str, ...]

    def __post_init__(self) -> None:
        self.store(visits=_queues_given("visits", self.visits, MOST_STOPS))

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        queues = [queue_position(names, visit) for visit in self.visits]
        for queue in set(range(len(names))) - set(queues):
            raise ModelError(f"the table never visits queue {names[queue]!r}. Add it to visits.")
        return _in_turn(queues)


@dataclass(frozen=True)
class Random(Route, kind="random"):
    """After queue i and its switchover, queue j comes next with probability `matrix[i][j]`.

    Parameters
    ----------
    matrix : matrix
        A row for each queue, which sums to 1. It must connect all queues.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> model = cp.Model(cp.load_example("voice-and-data").queues, cp.Random([[0.5, 0.5], [1, 0]]))
    >>> round(cp.solve(model).waiting_time("data").mean(), 3)
    2.819
    """

    matrix: validation.Matrix

    def __post_init__(self) -> None:
        self.store(matrix=rounding.stochastic_matrix("matrix", self.matrix, MOST_QUEUES))

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        if len(self.matrix) != len(names):
            raise ModelError(f"matrix has {len(self.matrix)} rows, but there are {len(names)} queues.")
        matrix = np.array(self.matrix)
        matrix /= matrix.sum(axis=1, keepdims=True)
        closed = closed_classes(matrix)[0]
        for queue in set(range(len(names))) - set(closed):
            raise ModelError(
                f"from queue {names[closed[0]]!r} the server never reaches queue {names[queue]!r}. "
                "The matrix must connect all queues."
            )
        shares = long_run_shares(matrix)
        return tuple(
            Stop(i, tuple((int(j), float(row[j])) for j in np.flatnonzero(row)), float(shares[i] / shares[0]))
            for i, row in enumerate(matrix)
        )


@dataclass(frozen=True)
class LongestQueue(Route, kind="longest-queue"):
    """The longest queue when a visit ends. Ties go to the next in cyclic order, where the server's own comes last.

    Examples
    --------
    >>> model = cp.Model(cp.load_example("voice-and-data").queues, cp.LongestQueue())
    >>> round(cp.solve(model).waiting_time("data").mean(), 3)
    2.413
    """

    is_dynamic = True
    compares = True

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        size = len(names)
        return tuple(
            stop._replace(challengers=tuple((stop.queue + k) % size for k in range(2, size + 1)))
            for stop in _in_turn(range(size))
        )


@dataclass(frozen=True)
class Priority(Route, kind="priority"):
    """The first queue of `order` that is not empty when a visit ends; if all are, the next in cyclic order.

    Parameters
    ----------
    order : list of str or int
        Every queue once, the most urgent first.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> model = cp.Model(cp.load_example("voice-and-data").queues, cp.Priority(["data", "voice"]))
    >>> round(cp.solve(model).waiting_time("data").mean(), 3)
    2.167
    """

    order: tuple[int | str, ...]
    is_dynamic = True

    def __post_init__(self) -> None:
        self.store(order=_queues_given("order", self.order, MOST_QUEUES))

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        order = [queue_position(names, queue) for queue in self.order]
        for queue, count in enumerate(np.bincount(order, minlength=len(names))):
            if count != 1:
                raise ModelError(f"order has queue {names[queue]!r} {count} times. List every queue once.")
        return tuple(stop._replace(challengers=tuple(reversed(order))) for stop in _in_turn(range(len(names))))


@dataclass(frozen=True)
class Changeover(Part):
    """The `time` from the queue `source` to the queue `target`, in place of the source's switchover.

    Parameters
    ----------
    source, target : str or int
        Any two queues. If the route never goes that way, the changeover has no effect.
    time : law
        It may be `Deterministic(0)`.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> queues = cp.load_example("voice-and-data").queues
    >>> model = cp.Model(queues, changeovers=[cp.Changeover("data", "voice", cp.Exponential(mean=0.7))])
    >>> round(cp.solve(model).cycle_time("voice").mean(), 3)
    2.0
    """

    source: int | str
    target: int | str
    time: Law

    def __post_init__(self) -> None:
        self.store(source=_queue_given("source", self.source), target=_queue_given("target", self.target))
        with validation.within("time"):
            self.store(time=Law.read(self.time))
