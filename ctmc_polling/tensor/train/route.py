"""The server's cycle as one site sees it.

A side is all the sites to the left of a site, or all to its right. The route splits a side's time into sectors:
sector 2k + 1 is its k-th run of stops, and sector 2k the gap before that run. The cycle starts in sector 0.
"""

from typing import NamedTuple

from ctmc_polling.model.system import Model
from ctmc_polling.tensor.train.kronecker import LEFT, RIGHT, SITE


class Block(NamedTuple):
    """A stretch of the cycle in which the server is on one `axis`, with the sectors of the two sides."""

    axis: int
    sectors: tuple[int, int]
    stops: tuple[int, ...]


class TrainRoute:
    """Sites stand in the order of their first visits. `queues[position]` is the queue at a site.

    The cycle is cut into `segments`, and no sector reaches across a cut. A side that holds the server on neither
    side of a cut has a run without stops there, which only changes its basis.
    """

    def __init__(self, model: Model, segments: int) -> None:
        visits = [stop.queue for stop in model.stops]
        self.queues = list(dict.fromkeys(visits))
        self.positions = {queue: position for position, queue in enumerate(self.queues)}
        self.parks = model.parks
        self.segments = segments
        self._holders = [self.positions[queue] for queue in visits]
        self._cuts = {len(visits) * k // segments for k in range(segments)} - {0}
        self.blocks = [self._blocks(position) for position in range(len(self.queues))]

    def _blocks(self, position: int) -> list[Block]:
        axes = [LEFT if holder < position else RIGHT if holder > position else SITE for holder in self._holders]
        stretches: list[tuple[int, list[int]]] = []
        for stop, axis in enumerate(axes):
            if stop in self._cuts:
                stretches += [(side, []) for side in (LEFT, RIGHT) if side not in axes[stop - 1 : stop + 1]]
            if axis == SITE or not stretches or stretches[-1][0] != axis:
                stretches.append((axis, []))
            stretches[-1][1].append(stop)
        runs = [max(sum(axis == side for axis, _ in stretches), 1) for side in (LEFT, RIGHT)]
        passed = [0, 0, 0]
        blocks = []
        for axis, stops in stretches:
            left, right = (2 * (passed[side] % runs[side]) + (axis == side) for side in (LEFT, RIGHT))
            blocks.append(Block(axis, (left, right), tuple(stops)))
            passed[axis] += 1
        return blocks
