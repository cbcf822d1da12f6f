"""The order in which the server visits the queues."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.part import Part
from ctmc_polling.model.phases import closed_classes, long_run_shares
from ctmc_polling.runtime import validation

MOST_STOPS = 10_000


class Stop(NamedTuple):
    """One entry of a route."""

    queue: int
    onward: tuple[tuple[int, float], ...]  # the next stops and their probabilities
    frequency: float  # the mean number of times per cycle, which runs from stop 0 to stop 0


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


def _in_turn(queues: Sequence[int]) -> tuple[Stop, ...]:
    return tuple(Stop(queue, (((i + 1) % len(queues), 1.0),), 1.0) for i, queue in enumerate(queues))


class Route(Part, family="route"):
    """Where the server goes next."""

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        raise NotImplementedError


@dataclass(frozen=True)
class Cyclic(Route, kind="cyclic"):
    """Every queue in turn."""

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        return _in_turn(range(len(names)))


@dataclass(frozen=True)
class Table(Route, kind="table"):
    """A fixed list of queue names or positions, repeated for ever."""

    visits: tuple[int | str, ...]

    def __post_init__(self) -> None:
        visits = validation.items("visits", self.visits, MOST_STOPS)
        self.store(
            visits=tuple(
                visit if isinstance(visit, str) else validation.whole(f"visits[{i}]", visit, 0, MOST_QUEUES)
                for i, visit in enumerate(visits)
            )
        )

    def stops(self, names: Sequence[str]) -> tuple[Stop, ...]:
        queues = [queue_position(names, visit) for visit in self.visits]
        for queue in set(range(len(names))) - set(queues):
            raise ModelError(f"the table never visits queue {names[queue]!r}. Add it to visits.")
        return _in_turn(queues)


@dataclass(frozen=True)
class Random(Route, kind="random"):
    """After queue i and its switchover, queue j comes next with probability `matrix[i][j]`."""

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
