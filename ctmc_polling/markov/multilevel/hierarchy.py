"""A chain and its ever coarser aggregates, and the nonlinear cycle that updates their operators.

Under the flows x, the jump chain P gives aggregates I and J the chain Pᶜ[I, J] ∝ Σ xᵢ P[i, j], over i in I and j in J.
A cycle smooths x, solves the coarse chain, scales each aggregate to its coarse flow, and smooths again.
"""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.multilevel import dense, vectors
from ctmc_polling.markov.multilevel.aggregation import coarsen, sweeping_order
from ctmc_polling.markov.multilevel.contraction import contraction_factor
from ctmc_polling.markov.multilevel.smoother.cycles import Cycles
from ctmc_polling.markov.multilevel.smoother.levels import NO_VALUES, ChainLevel, CoarseLevel, FineLevel
from ctmc_polling.runtime.thread_pool import in_ranges

COARSEST = 100  # states of a level that dense elimination solves
SMALL = 2000  # a level whose update costs mostly the calls, so that once is enough
OVER_CORRECTION = 1.6  # piecewise constant corrections fall short where the chain diffuses
STIFF = 1e9  # jumps to mix, from which rounding can hide an error from a linear cycle
LEAST_EXPOSURE = 1e-5  # the least factor by which `is_stiff` discounts the time in a dominant aggregate


class Hierarchy(Cycles):
    """The levels of an irreducible chain, and their operators. Vectors are in the sweeping order of the finest."""

    def __init__(self, generator: sp.csr_array, grid: Grid | None) -> None:
        super().__init__(FineLevel(generator, sweeping_order(generator, grid)))
        self._grid = grid
        self._stays: list[np.ndarray] = []  # of each level's aggregates, the jumps on the finest level per visit

    def first_guess(self) -> np.ndarray:
        if (grid := self._grid) is None or grid.decays is None:
            return np.ones(self.fine.size)
        flows = np.empty(self.fine.size)
        factors = np.exp(-np.outer(grid.decays, np.arange(grid.extents.max())))
        in_ranges(vectors.product_form, len(flows), self.fine.states, grid.coordinates, factors, flows)
        return flows

    def contraction_factor(self) -> float:
        return contraction_factor(self.sweep_lagged, len(self.fine.fed))

    def coarsen(self, flows: np.ndarray, use_grid: bool = True) -> None:
        """Choose the coarser levels by what is strongly coupled under these flows, and improve those by a cycle."""
        self.use([])
        level: ChainLevel = self.fine
        grid = self._grid.take(self.fine.states) if use_grid and self._grid else None
        levels = []
        last_doubled = level.size
        level_flows = flows
        while level.size > COARSEST:
            aggregation = coarsen(level.jumps, level_flows, grid)
            level, grid = (coarse := CoarseLevel(level, aggregation, level_flows)), aggregation.grid
            level_flows = coarse.x
            coarse.x[:] = coarse.outflows
            level.smooth(level_flows)
            # A W-cycle, but only as far as the levels shrink fast enough to pay for it.
            if COARSEST < level.size <= last_doubled / 3:
                coarse.visits = 2
                last_doubled = level.size
            levels.append(coarse)
        self.use(levels)
        self.improve(flows, is_updated=True)

    def improve(self, flows: np.ndarray, depth: int = 0, is_updated: bool = False) -> None:
        """One cycle that updates each operator. It keeps flows positive, and mends any scale of error."""
        level = self.level(depth)
        if not self.coarse:
            return level.smooth(flows, 3)
        if depth == len(self.coarse):
            flows[:] = np.maximum(dense.gth(level.as_dense()), vectors.TINY)
            return None
        coarse = self.coarse[depth]
        before, after = coarse.outflows, coarse.x
        if not is_updated:
            level.smooth(flows)
            after[:] = coarse.update_operator(flows)
        for visit in range(coarse.visits if coarse.size > SMALL else 1):
            self.improve(after, depth + 1, is_updated and not visit)
        in_ranges(vectors.divide_by, level.size, flows, coarse.aggregate, np.divide(before, after, out=after), flows)
        return level.smooth(flows)

    def linearise(self, flows: np.ndarray) -> None:
        """Update all coarse operators from these flows, for the linear cycles that follow."""
        self._stays = []
        stays = NO_VALUES
        for coarse in self.coarse:
            jumps = np.zeros(coarse.size)
            vectors.add_by_aggregate(flows, stays, coarse.aggregate, jumps)
            # Without a second visit to damp it, an over-correction would compound over the levels.
            flows = coarse.linearise(flows, OVER_CORRECTION if coarse.visits > 1 else 1.0)
            self._stays.append(stays := jumps / flows / coarse.total_outflow)
        if self.coarse:
            self.coarsest_inverse[:] = dense.pinned_inverse(self.coarse[-1].as_dense(), flows)

    def is_stiff(self, flows: np.ndarray, scale: np.ndarray) -> bool:
        """Whether the levels show that the chain takes very many jumps to mix.

        An aggregate that holds nearly all the weight in the norm of `scale` has a long sojourn only because the rest is
        rare. What rounding does to the rest counts with the root of that weight.
        """

        def is_slow(stays: list[np.ndarray]) -> bool:
            return not all(time.max() < STIFF for time in (*stays, (self.coarsest_inverse * stays[-1]).sum(axis=1)))

        if not (self.coarse and is_slow(self._stays)):
            return False
        weights = (flows * scale) ** 2
        exposed = []
        for coarse, stays in zip(self.coarse, self._stays, strict=True):
            vectors.add_by_aggregate(weights, NO_VALUES, coarse.aggregate, totals := np.zeros(coarse.size))
            weights = totals
            exposed.append(stays * np.sqrt(np.clip(2 - 2 * weights / weights.sum(), LEAST_EXPOSURE**2, 1)))
        return is_slow(exposed)
