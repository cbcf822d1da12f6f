"""A chain and its ever coarser aggregates, and the cycles that run over them.

Every level is a jump chain, and its unknown is the flow out of each state: probability times
leaving rate. So no level depends on the unit of time.
"""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov import dense, kernels
from ctmc_polling.markov.arrays import in_chunks
from ctmc_polling.markov.coarsening import Grid, Grouping, Jumps, coarsen, sweeping_order
from ctmc_polling.markov.pipeline import Pipeline

COARSEST = 100
PIPELINED_STATES, MOST_BLOCKS = 500_000, 24
OVER_CORRECTION = 1.5  # piecewise constant corrections fall short where the chain diffuses
NO_RHS = np.empty(0)


def by_target(generator: sp.csr_array) -> Jumps:
    columns = generator.tocsc()
    indices = columns.indices.astype(np.int32, copy=False).view(np.uint32)
    return Jumps(columns.indptr.astype(np.uint32)[None, :], indices, columns.data)


class Level:
    """A jump chain with its lines factored."""

    def __init__(self, jumps: Jumps, lines: np.ndarray, widths: np.ndarray) -> None:
        self.jumps, self.lines, self.widths, self.size = jumps, lines, widths, jumps.size
        self._bands = np.append(0, np.cumsum(np.diff(lines) * widths))
        self.factors = np.empty(self.size), np.empty(self._bands[-1]), np.empty(self._bands[-1])
        self._pipeline: Pipeline | None = None

    def overlap_stages(self, grid: Grid) -> None:
        """Sweep on several threads: a stage can begin once the one before it is under way."""
        starts = np.flatnonzero(np.diff(grid.stages[grid.kinds[self.lines[:-1]]], prepend=-1))
        if len(starts) <= MOST_BLOCKS // 2:
            ends = np.append(self.lines[starts], self.size)
            places = np.linspace(ends[:-1], ends[1:], MOST_BLOCKS // len(starts), endpoint=False)
            self._cuts = np.unique(np.searchsorted(self.lines, np.append(places, self.size)))
            blocks = np.repeat(np.arange(len(self._cuts) - 1, dtype=np.uint8), np.diff(self.lines[self._cuts]))
            self._pipeline = Pipeline(kernels.blocks_read(*self.jumps[:2], blocks, len(self._cuts) - 1))

    def factor(self) -> None:
        kernels.factor_lines(*self.jumps, self.lines, self.widths, *self.factors)

    def sweep(self, x: np.ndarray, rhs: np.ndarray = NO_RHS) -> np.ndarray:
        """Improve x in place as a solution of x (I − P) = rhs. Returns what the sweep lagged."""
        lagged = np.empty(self.size)
        kernels.lag(*self.jumps, x, rhs, lagged)
        self.sweep_given(lagged, x)
        return lagged

    def sweep_given(self, lagged: np.ndarray, x: np.ndarray) -> None:
        def sweep_lines(low: int, high: int) -> None:
            lines, widths = self.lines[low : high + 1], self.widths[low:high]
            kernels.sweep(self._bands[low], *self.jumps, lines, widths, *self.factors, lagged, x)

        if self._pipeline is None:
            sweep_lines(0, len(self.widths))
        else:
            self._pipeline.run(lambda block: sweep_lines(*self._cuts[block : block + 2]))

    def sweep_adjoint(self, h: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        lagged = np.empty(self.size)
        kernels.lag_adjoint(*self.jumps, h, rhs, lagged)
        kernels.sweep_adjoint(*self.jumps, self.lines, self.widths, *self.factors, lagged, h)
        return lagged

    def smooth(self, flows: np.ndarray) -> None:
        """Sweep a positive iterate, and keep it clear of underflow and overflow."""
        self.sweep(flows)
        flows /= flows.sum()
        np.maximum(flows, kernels.TINY, out=flows)

    def as_dense(self) -> np.ndarray:
        sources, targets, chances = self.jumps.into(np.arange(self.size))
        matrix = np.zeros((self.size, self.size))
        matrix[sources, targets] = chances
        return matrix


class CoarseLevel(Level):
    """The chain between groups of the states of a finer one."""

    def __init__(self, finer: Jumps, grouping: Grouping) -> None:
        self.group, members, member_ptr, lines, band, _ = grouping
        ptr, sources, widths, self._slots = kernels.coarse_pattern(
            finer.ptr, finer.sources, self.group, members, member_ptr, lines, band
        )
        super().__init__(Jumps(ptr, sources, NO_RHS), lines, widths)
        self.visits = 1  # how often a cycle on the finer level comes here
        self.balance = NO_RHS  # the flows by which the level was last frozen, with sum 1
        self.shares = NO_RHS  # each finer state's flow per unit of its group's outflow

    def weigh(self, finer: Jumps, flows: np.ndarray) -> np.ndarray:
        """Take the jump chances from the finer chain's flows, and return the groups' outflows."""
        chances, outflows = kernels.coarse_chances(
            finer.sources, finer.values, flows, self._slots, self.jumps.sources, self.size
        )
        self.jumps = self.jumps._replace(values=chances)
        self.factor()
        return outflows


class Hierarchy:
    """The levels of an irreducible chain. Vectors are in the sweeping order of the finest level."""

    def __init__(self, generator: sp.csr_array, grid: Grid | None) -> None:
        rows = (array.astype(np.int32, copy=False).view(np.uint32) for array in (generator.indptr, generator.indices))
        self.places, self.states, _, lines, band, self._grid = sweeping_order(generator, grid)
        ptr, sources, chances, widths, self.leaving_rates = kernels.fine_chain(
            *rows, generator.data, self.states, self.places, lines, band
        )
        self.fine = Level(Jumps(ptr, sources, chances), lines, widths)
        self.fine.factor()
        if self._grid is not None and self.fine.size >= PIPELINED_STATES:
            self.fine.overlap_stages(self._grid)
        self.coarse: list[CoarseLevel] = []
        self._coarsest_inverse = NO_RHS

    def first_guess(self) -> np.ndarray:
        if self._grid is None or self._grid.decays is None:
            return np.ones(self.fine.size)
        coordinates, decays = self._grid.coordinates, self._grid.decays
        return np.concatenate(
            [np.exp(-(coordinates[rows] @ decays)) + kernels.TINY for rows in in_chunks(self.fine.size)]
        )

    def _level(self, depth: int) -> Level:
        return self.coarse[depth - 1] if depth else self.fine

    def coarsen(self, flows: np.ndarray, use_grid: bool = True) -> None:
        """Choose the coarser levels by what is strongly coupled under these flows."""
        level, grid = self.fine, self._grid if use_grid else None
        self.coarse, last_doubled = [], level.size
        while level.size > COARSEST:
            grouping = coarsen(level.jumps, flows, grid)
            coarse, grid = CoarseLevel(level.jumps, grouping), grouping.grid
            flows, level = coarse.weigh(level.jumps, flows), coarse
            level.smooth(flows)
            # A W-cycle, but only as far as the levels shrink fast enough to pay for it.
            if COARSEST < level.size <= last_doubled / 3:
                coarse.visits, last_doubled = 2, level.size
            self.coarse.append(coarse)

    def improve(self, flows: np.ndarray, depth: int = 0) -> None:
        """One cycle that weighs each level anew. It keeps flows positive, and mends any scale of error."""
        level = self._level(depth)
        if depth == len(self.coarse):
            flows[:] = np.maximum(dense.gth(level.as_dense()), kernels.TINY)
            return
        coarse = self.coarse[depth]
        level.smooth(flows)
        before = coarse.weigh(level.jumps, flows)
        after = before.copy()
        for _ in range(coarse.visits):
            self.improve(after, depth + 1)
        flows *= np.take(after / before, coarse.group)
        level.smooth(flows)

    def freeze(self, flows: np.ndarray) -> None:
        """Weigh all levels by these flows, for the linear cycles that follow."""
        for depth, coarse in enumerate(self.coarse):
            outflows = coarse.weigh(self._level(depth).jumps, flows)
            coarse.shares = flows / np.take(outflows, coarse.group)
            if coarse.visits > 1:  # without a second visit to damp it, it would compound over the levels
                coarse.shares *= OVER_CORRECTION
            flows = coarse.balance = outflows / outflows.sum()
        self._coarsest_inverse = dense.pinned_inverse(self._level(len(self.coarse)).as_dense(), flows)

    def cycle(self, x: np.ndarray | None, rhs: np.ndarray = NO_RHS, depth: int = 0) -> np.ndarray:
        """One linear cycle on x (I − P) = rhs, in place. None starts from zero."""
        level = self._level(depth)
        if depth == len(self.coarse):
            return rhs @ self._coarsest_inverse if len(rhs) else np.zeros(level.size)
        coarse = self.coarse[depth]
        if x is None:
            x, lagged = np.empty(level.size), rhs
            level.sweep_given(lagged, x)
        else:
            lagged = level.sweep(x, rhs)
        residual = np.empty(coarse.size)
        kernels.restrict_residual(*level.jumps, x, rhs, lagged, coarse.group, residual)
        del lagged
        # The sum is zero but for the rounding of fast flows, which a slow level would magnify.
        residual -= residual.sum() * coarse.balance
        correction = None
        for _ in range(coarse.visits):
            correction = self.cycle(correction, residual, depth + 1)
        kernels.prolong(x, coarse.shares, coarse.group, correction)
        level.sweep(x, rhs)
        return x

    def cycle_adjoint(self, h: np.ndarray | None, rhs: np.ndarray = NO_RHS, depth: int = 0) -> np.ndarray:
        """The transpose of `cycle`, on (I − P) h = rhs."""
        level = self._level(depth)
        if depth == len(self.coarse):
            return self._coarsest_inverse @ rhs if len(rhs) else np.zeros(level.size)
        coarse = self.coarse[depth]
        h = np.zeros(level.size) if h is None else h
        before, after = level.sweep_adjoint(h, rhs), np.empty(level.size)
        kernels.lag_adjoint(*level.jumps, h, rhs, after)
        after -= before
        after *= coarse.shares
        residual = np.bincount(coarse.group, after, coarse.size)
        correction = self.cycle_adjoint(None, residual, depth + 1)
        for _ in range(coarse.visits - 1):
            correction = self.cycle_adjoint(correction, residual, depth + 1)
        h += np.take(correction, coarse.group)
        level.sweep_adjoint(h, rhs)
        return h
