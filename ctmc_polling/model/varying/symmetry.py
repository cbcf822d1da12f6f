"""Which queues have the same laws because the model cannot tell them apart."""

import dataclasses
from collections.abc import Iterator

import networkx as nx
import numpy as np

from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import Random
from ctmc_polling.model.system import Model, as_vector

ROUNDING = 1e-13  # relative; the rows of a random route are scaled to sum to 1
_OF_PLACE = "name", "routing"  # the fields in which equal queues may differ


def first_alike(model: Model | LevyModel) -> np.ndarray:
    """For each queue and class, the first row that a symmetry of the model takes it to.

    Their lengths, waits and losses have the same laws. Their visits need not, if the server parks.
    """
    if isinstance(model, LevyModel):
        return np.arange(len(model.queues))
    firsts = np.arange(len(model.queues))
    if not _has_landmark(model):
        graph = nx.Graph(pair for order in _symmetries(model) for pair in enumerate(order.tolist()))
        for orbit in nx.connected_components(graph):
            firsts[list(orbit)] = min(orbit)
    rows = {row: index for index, row in enumerate(model.rows)}
    return np.array([rows[row._replace(queue=firsts[row.queue])] for row in model.rows])


def _has_landmark(model: Model) -> bool:
    """Whether the first queue, or another, may be special in a way that `_symmetries` does not look at.

    A counter that outlasts a visit may remember where the run began, and a global gate closes at the first queue.
    A parked server sets out from there, which matters if customers can come to two queues at once, or a queue has
    two stops.
    """
    return (
        bool(model.watched())
        or any(program.nodes[AWAY].live or program.gate == "cycle" for program in model.programs)
        or any(program.nodes[AWAY].after("cycle") for program in model.programs)
        or any(isinstance(queue.arrivals, ByPosition) for queue in model.queues)
        or (model.parks and bool(model.slot or model.joint_groups or len(model.stops) > len(model.queues)))
    )


def _symmetries(model: Model) -> Iterator[np.ndarray]:
    """Among the rotations of the route, and the exchanges of two queues of a random one: where each queue goes."""
    kinds = _numbered(
        [
            tuple(getattr(queue, field.name) for field in dataclasses.fields(queue) if field.name not in _OF_PLACE)
            for queue in model.queues
        ]
    )
    if len(set(kinds)) == len(kinds):
        return
    is_symmetry = _Wiring(model, kinds)
    stops = np.arange(len(model.stops))
    turns = (np.roll(stops, -step) for step in range(1, len(stops)) if len(stops) % step == 0)
    if (turn := next(filter(is_symmetry, turns), None)) is not None:
        yield is_symmetry.of_queues(turn)
    latest: dict[int, int] = {}
    for queue, kind in enumerate(kinds if isinstance(model.route, Random) else ()):
        exchange = stops.copy()
        exchange[[queue, latest.get(kind, queue)]] = latest.get(kind, queue), queue
        latest[kind] = queue
        if is_symmetry(exchange):
            yield exchange


def _numbered(parts: list[object]) -> list[int]:
    numbers: dict[object, int] = {}
    return [numbers.setdefault(part, len(numbers)) for part in parts]


class _Wiring:
    """Tells whether a new order of the stops leaves the model as it is."""

    def __init__(self, model: Model, kinds: list[int]) -> None:
        size = len(model.queues)
        self._kinds = np.array(kinds)
        self._queues = np.array([stop.queue for stop in model.stops])
        self._challengers = np.array([stop.challengers for stop in model.stops], int)
        self._groups = model.joint_groups
        self._between_stops = []
        if isinstance(model.route, Random):
            self._between_stops.append(np.array([as_vector(stop.onward, size) for stop in model.stops]))
        self._between_queues = []
        if any(model.routing):
            self._between_queues.append(np.array([as_vector(targets, size) for targets in model.routing]))
        if model.used_changeovers:
            legs, times = list(model.legs), np.full((size, size), -1)
            times[tuple(np.transpose(legs))] = _numbered([model.switchover(*leg) for leg in legs])
            self._between_queues.append(times)

    def of_queues(self, stops: np.ndarray) -> np.ndarray:
        queues = np.zeros(len(self._kinds), int)
        queues[self._queues] = self._queues[stops]
        return queues

    def __call__(self, stops: np.ndarray) -> bool:
        queues = self.of_queues(stops)
        return bool(
            np.array_equal(queues[self._queues], self._queues[stops])
            and np.array_equal(self._kinds[queues], self._kinds)
            and np.array_equal(self._challengers[stops], stops[self._challengers])
            and all(_is_kept(matrix, stops) for matrix in self._between_stops)
            and all(_is_kept(matrix, queues) for matrix in self._between_queues)
            and self._streams(queues) == self._streams(np.arange(len(queues)))
        )

    def _streams(self, queues: np.ndarray) -> list[tuple[float, list[tuple[int, int]]]]:
        return sorted((rate, sorted((queues[queue], count) for queue, count in group)) for rate, group in self._groups)


def _is_kept(matrix: np.ndarray, order: np.ndarray) -> bool:
    moved = np.flatnonzero(order != np.arange(len(order)))
    return all(np.allclose(side[order[moved]][:, order], side[moved], ROUNDING, 0) for side in (matrix, matrix.T))
