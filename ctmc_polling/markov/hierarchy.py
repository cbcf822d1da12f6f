"""A chain and its ever coarser aggregates, and the cycles that run over them."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov import dense, steps, vectors
from ctmc_polling.markov.coarsening import Grid, coarsen, sweeping_order
from ctmc_polling.markov.forgetting import forgetting_rate
from ctmc_polling.markov.levels import NO_VALUES, CoarseLevel, FineLevel, Level
from ctmc_polling.markov.tape import Tape, Tasks, address, at_once, tasks
from ctmc_polling.markov.team import in_ranges

COARSEST = 100
SMALL = 2000  # a level whose weighing costs mostly the calls, so that once is enough
OVER_CORRECTION = 1.6  # piecewise constant corrections fall short where the chain diffuses
STIFF = 1e9  # jumps to mix, from which rounding can hide an error from a linear cycle
LEAST_EXPOSURE = 1e-5


class Hierarchy:
    """The levels of an irreducible chain. Vectors are in the sweeping order of the finest level.

    A linear cycle improves `fine.x`, or `packed`, which holds just enough to settle the next sweep: the entries that
    it reads or, if those are far more, what it lags from them.
    """

    def __init__(self, generator: sp.csr_array, grid: Grid | None) -> None:
        self.fine, self._grid = FineLevel(generator, sweeping_order(generator, grid)), grid
        fine = self.fine
        self._packs_lagged = 3 * len(fine.fed) < 2 * len(fine.read) and not fine.self_lags.any()
        self.packed_states = fine.fed if self._packs_lagged else fine.read
        self.packed = np.empty(len(self.packed_states))
        self._use([])

    def _use(self, coarse: list[CoarseLevel]) -> None:
        self.coarse = coarse
        self._stays: list[np.ndarray] = []  # of each level's groups, the jumps on the finest level per visit
        self._tapes: dict[str, Tape] = {}
        self._visits: dict[int, np.ndarray] = {}  # the tasks below each level
        self.coarsest_inverse = np.empty((coarse[-1].size,) * 2) if coarse else NO_VALUES

    def first_guess(self) -> np.ndarray:
        if (grid := self._grid) is None or grid.decays is None:
            return np.ones(self.fine.size)
        flows, factors = np.empty(self.fine.size), np.exp(-np.outer(grid.decays, np.arange(grid.extents.max())))
        in_ranges(vectors.product_form, len(flows), self.fine.states, grid.coordinates, factors, flows)
        return flows

    def forgetting_rate(self) -> float:
        fine = self.fine

        def sweep(lagged: np.ndarray, out: np.ndarray) -> None:
            listed = fine.sweeping(fine.x)[1:] + fine.lagging(fine.x)
            fine.play(
                self._copying_lagged(steps.PUT, lagged) + listed + self._copying_lagged(steps.TAKE, out), lagged, out
            )

        return forgetting_rate(sweep, len(fine.fed))

    def _level(self, depth: int) -> Level:
        return self.coarse[depth - 1] if depth else self.fine

    def coarsen(self, flows: np.ndarray, use_grid: bool = True) -> None:
        """Choose the coarser levels by what is strongly coupled under these flows, and improve those by a cycle."""
        self._use([])
        level: Level = self.fine
        grid = self._grid.take(self.fine.states) if use_grid and self._grid else None
        levels, last_doubled, level_flows = [], level.size, flows
        while level.size > COARSEST:
            grouping = coarsen(level.jumps, level_flows, grid)
            level, grid = (coarse := CoarseLevel(level, grouping, level_flows)), grouping.grid
            level_flows, coarse.x[:] = coarse.x, coarse.outflows
            level.smooth(level_flows)
            # A W-cycle, but only as far as the levels shrink fast enough to pay for it.
            if COARSEST < level.size <= last_doubled / 3:
                coarse.visits, last_doubled = 2, level.size
            levels.append(coarse)
        self._use(levels)
        self.improve(flows, is_weighed=True)

    def improve(self, flows: np.ndarray, depth: int = 0, is_weighed: bool = False) -> None:
        """One cycle that weighs each level anew. It keeps flows positive, and mends any scale of error."""
        level = self._level(depth)
        if not self.coarse:
            return level.smooth(flows, 3)
        if depth == len(self.coarse):
            flows[:] = np.maximum(dense.gth(level.as_dense()), vectors.TINY)
            return None
        coarse = self.coarse[depth]
        before, after = coarse.outflows, coarse.x
        if not is_weighed:
            level.smooth(flows)
            after[:] = coarse.weigh(flows)
        for visit in range(coarse.visits if coarse.size > SMALL else 1):
            self.improve(after, depth + 1, is_weighed and not visit)
        in_ranges(vectors.divide_by, level.size, flows, coarse.group, np.divide(before, after, out=after), flows)
        return level.smooth(flows)

    def freeze(self, flows: np.ndarray) -> None:
        """Weigh all levels by these flows, for the linear cycles that follow."""
        self._stays, stays = [], NO_VALUES
        for coarse in self.coarse:
            jumps = np.zeros(coarse.size)
            vectors.add_by_group(flows, stays, coarse.group, jumps)
            # Without a second visit to damp it, an over-correction would compound over the levels.
            flows = coarse.freeze(flows, OVER_CORRECTION if coarse.visits > 1 else 1.0)
            self._stays.append(stays := jumps / flows / coarse.total_outflow)
        if self.coarse:
            self.coarsest_inverse[:] = dense.pinned_inverse(self.coarse[-1].as_dense(), flows)

    def is_stiff(self, flows: np.ndarray, scale: np.ndarray) -> bool:
        """Whether the levels show that the chain takes very many jumps to mix.

        A group that holds nearly all the weight in the norm of `scale` is seldom left only because the rest is rare.
        What rounding does to the rest counts with the root of that weight.
        """

        def is_slow(stays: list[np.ndarray]) -> bool:
            return not all(time.max() < STIFF for time in (*stays, (self.coarsest_inverse * stays[-1]).sum(axis=1)))

        if not (self.coarse and is_slow(self._stays)):
            return False
        weights, exposed = (flows * scale) ** 2, []
        for coarse, stays in zip(self.coarse, self._stays, strict=True):
            vectors.add_by_group(weights, NO_VALUES, coarse.group, totals := np.zeros(coarse.size))
            weights = totals
            exposed.append(stays * np.sqrt(np.clip(2 - 2 * weights / weights.sum(), LEAST_EXPOSURE**2, 1)))
        return is_slow(exposed)

    def _cycling(self, depth: int, rhs: np.ndarray | None, from_zero: bool) -> Tasks:
        level = self._level(depth)
        if not self.coarse:
            return level.sweeping(level.x, rhs, from_zero)
        if depth == len(self.coarse):
            arrays = map(address, (level.x, rhs, self.coarsest_inverse))
            return tasks(steps.MULTIPLY, at_once([0, level.size]), level.address, *arrays)
        # A sweep that lags at every state smooths weakly, and on a coarse level a second one is cheap.
        is_weak = depth > 0 and len(level.fed) == level.size
        coarse, after = self.coarse[depth], level.sweeping(level.x, rhs) * (1 + is_weak)
        if depth not in self._visits:
            cycles = (self._cycling(depth + 1, coarse.rhs, not visit) for visit in range(coarse.visits))
            self._visits[depth] = np.concatenate(list(itertools.chain(*cycles)))
        # A second visit goes on from the sweep that ended the first.
        before = level.sweeping(level.x, rhs, from_zero) if from_zero or not depth else []
        return before + coarse.restricting(from_zero) + [self._visits[depth]] + coarse.prolonging() + after

    def _copying_lagged(self, step: int, vector: np.ndarray) -> Tasks:
        fine = self.fine
        return tasks(step, fine.fed_shares, fine.address, address(fine.lagged), address(vector), steps.FED)

    def _packing(self, x: np.ndarray, out: np.ndarray) -> Tasks:
        fine = self.fine
        if self._packs_lagged:
            return fine.lagging(x) + self._copying_lagged(steps.TAKE, out)
        return tasks(steps.TAKE, fine.read_shares, fine.address, address(x), address(out), steps.READ)

    def _from_packed(self, listed: Tasks) -> Tasks:
        """These tasks, which begin by lagging `fine.x`, from `packed` instead."""
        fine = self.fine
        if self._packs_lagged:
            return self._copying_lagged(steps.PUT, self.packed) + listed[1:]
        return (
            tasks(steps.PUT, fine.read_shares, fine.address, address(fine.x), address(self.packed), steps.READ) + listed
        )

    def pack(self, x: np.ndarray) -> np.ndarray:
        self.fine.play(self._packing(x, out := np.empty_like(self.packed)), x, out)
        return out

    def _play(self, name: str, listing: Callable[[], Tasks]) -> None:
        if name not in self._tapes:
            owners = self.fine, self.coarse, self.packed, self.coarsest_inverse
            self._tapes[name] = Tape(listing(), self.fine.size, *owners)
        self._tapes[name].play()

    def precondition(self) -> None:
        """One cycle on x (I − P) = fine.rhs from zero, which gives both `fine.x` and `packed`."""
        self._play(
            "precondition", lambda: self._cycling(0, self.fine.rhs, True) + self._packing(self.fine.x, self.packed)
        )

    def propagate_packed(self) -> None:
        """What one cycle leaves of the error in `packed`."""
        x, packed = self.fine.x, self.packed
        self._play("packed", lambda: self._from_packed(self._cycling(0, None, False)) + self._packing(x, packed))

    def unpack(self) -> np.ndarray:
        """Extend a solution in `packed` to all of `fine.x`, by a sweep."""
        self._play("unpack", lambda: self._from_packed(self.fine.sweeping(self.fine.x, self.fine.rhs)))
        return self.fine.x
