"""The joint law of the lengths at one level, as plain numbers."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ctmc_polling.approximation.masses import CountMasses, refuse_outside_disc, require_box
from ctmc_polling.embedded.cells.cells import Cells
from ctmc_polling.embedded.cells.laws import UncappedCount, law_of
from ctmc_polling.embedded.laws.epochs import view_of
from ctmc_polling.embedded.laws.likeliest import likeliest
from ctmc_polling.embedded.laws.views import QueueSight, Reading, below
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.results.result import Epoch
from ctmc_polling.runtime import require_memory

FIRST_TOTAL = 2  # times the largest cap: where the search for the end of a total's law starts
LEAST_MISSING = 1e-13
# A total without a cap keeps apart the lengths that the capped queues reach with this chance, but not beyond so many.
RARE_LENGTH, MOST_SINGLES = 1e-3, 300
MORE_FUNCTIONS = 1.5  # times the most that one queue has


def grid_of(shape: Sequence[int]) -> np.ndarray:
    """All vectors of lengths below `shape`, in the last axis."""
    return np.moveaxis(np.indices(shape, float), 0, -1)


class EmbeddedLengths:
    def __init__(self, level: Level, epoch: Epoch) -> None:
        self._level = level
        self._epoch = epoch
        self._size = len(level.model.queues)
        self.limits = 1.0 * level.limits

    def of_sum(self, queues: tuple[int, ...]) -> CountMasses:
        level, epoch = self._level, self._epoch

        def make() -> CountMasses:
            if epoch.at == "time" and len(queues) == 1:
                return level.row_laws[queues[0]]
            if queues[0] >= self._size:
                raise UnsupportedError("the embedded chain has the number of a class only over time.", refers=True)
            limit, cells = self.limits[list(queues)].sum(), level.cells[queues[0]]
            if len(queues) > 1:
                is_capped = all(each.is_capped for each in level.cells)
                return CountMasses(self._total(), limit) if is_capped else self._uncapped_total()
            return law_of(cells, view_of(level, epoch).law(queues[0], lambda part: part.lengths, cells.size), limit)

        return level.keeping(make, "count", epoch, queues)

    def _uncapped_total(self) -> UncappedCount:
        """It gets cells of its own, whose masses are fitted to its generating function."""
        level = self._level
        uncapped = [each for each in level.cells if not each.is_capped]
        mean = sum(self.of_sum((queue,)).moment(1) for queue in range(self._size))
        bulks = [
            int(np.count_nonzero(law.ccdf(each.points) > RARE_LENGTH)) if each.is_capped else each.singles
            for each, law in zip(level.cells, level.laws, strict=True)
        ]
        cells = Cells(
            min(sum(bulks), max(MOST_SINGLES, *(each.singles for each in uncapped))),
            max(self.cov.sum() / mean - 1, *(each.scale for each in uncapped)),
            round(MORE_FUNCTIONS * max(each.count / each.period for each in uncapped)),
            math.gcd(*(each.period for each in uncapped)),
            uncapped[0].tilt,
        )
        z, fitting = cells.circle()
        return UncappedCount(cells, (fitting @ self._generating(np.tile(z[:, None], self._size))).real)

    def _total(self) -> np.ndarray:
        """Many queues are never all near their caps at once."""
        view, caps, cells = view_of(self._level, self._epoch), self._level.caps, self._level.cells
        size, whole = FIRST_TOTAL * int(caps.max()) + 1, int(caps.sum()) + 1
        while True:
            masses = view.series(lambda queue, part: below(cells[queue], caps[queue] + 1, part), min(size, whole))
            if size >= whole or abs(1 - masses.sum()) < LEAST_MISSING:
                return np.pad(masses, (0, whole - len(masses)))
            size *= 2

    @property
    def cov(self) -> np.ndarray:
        def make() -> np.ndarray:
            cells = self._level.cells
            cov = view_of(self._level, self._epoch).cross_moments(lambda queue, part: cells[queue].points[part.lengths])
            own = (
                [self.of_sum((i,)).variance() for i in range(self._size)]
                if self._epoch.at == "time"
                else cov.diagonal()
            )
            np.fill_diagonal(cov, np.maximum(own, 0))
            return cov

        return self._level.keeping(make, "cov", self._epoch)

    def pmf(self, n: np.ndarray) -> np.ndarray:
        points = n.reshape(-1, self._size)

        def table_at(rows: slice) -> Reading:
            return lambda queue, part: self._level.cells[queue].pmf(points[rows, queue])[:, part.lengths]

        return view_of(self._level, self._epoch).products(table_at, len(points)).reshape(n.shape[:-1])

    def box(self, shape: Sequence[int] | None) -> np.ndarray:
        shape = shape or (self._level.caps + 1).tolist()
        require_box(shape, 40 * len(shape))
        return self.pmf(grid_of(shape))

    def most_likely(self, count: int) -> np.ndarray:
        return likeliest(view_of(self._level, self._epoch), self._level.cells, count)

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        first, second = queues

        def table(queue: int, part: QueueSight) -> np.ndarray | None:
            """One power series holds both lengths, as the two digits of its exponent."""
            if queue not in queues:
                return None
            step, size = (shape[1], shape[0]) if queue == first else (1, shape[1])
            require_memory(8.0 * step * size * len(part.lengths), "the joint law of two queues")
            found = np.zeros((step * (size - 1) + 1, len(part.lengths)))
            found[::step] = below(self._level.cells[queue], size, part)
            return found

        if first == second:
            return self.of_sum((first,)).pmf(np.arange(shape[0])).clip(min=0)[:, None] * np.eye(shape[0], shape[1])
        return view_of(self._level, self._epoch).series(table, math.prod(shape)).reshape(shape).clip(min=0)

    def transform(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, self._size)
        if any(tail.is_cut for tail in self._level.tails):
            refuse_outside_disc(flat, self._level.caps)
        return self._generating(flat).reshape(points.shape[:-1])

    def _generating(self, z: np.ndarray) -> np.ndarray:
        def table_at(rows: slice) -> Reading:
            own = functools.cache(lambda queue: self._level.cells[queue].powers(z[rows, queue]))
            return lambda queue, part: own(queue)[:, part.lengths]

        return view_of(self._level, self._epoch).products(table_at, len(z))
