"""A chain and its ever coarser aggregates, and the cycles that run over them.

Every level is a jump chain, and its unknown is the flow out of each state: probability times
leaving rate. So no level depends on the unit of time.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov import dense, kernels
from ctmc_polling.markov.arrays import in_chunks
from ctmc_polling.markov.coarsening import Grid, Grouping, Jumps, coarsen, sweeping_order
from ctmc_polling.markov.lanes import lanes_of
from ctmc_polling.markov.runtime import HUGE
from ctmc_polling.markov.team import in_ranges, interruptible, shares, together

COARSEST = 100
OVER_CORRECTION = 1.5  # piecewise constant corrections fall short where the chain diffuses
MOST_SLOTS = 4 * HUGE  # a level with more entries is weighed more slowly, without a table of 4 bytes for each
NO_RHS, NO_INDICES = np.empty(0), np.empty(0, np.uint32)


def by_target(generator: sp.csr_array) -> Jumps:
    columns = generator.tocsc()
    indices = columns.indices.astype(np.int32, copy=False).view(np.uint32)
    return Jumps(columns.indptr.astype(np.uint32)[None, :], indices, columns.data)


class Level:
    """A jump chain with its lines factored."""

    jumps: Jumps

    def __init__(self, grouping: Grouping) -> None:
        self.lines, self.size = grouping.lines, int(grouping.lines[-1])
        self.stages, self.widths = lanes_of(grouping), np.empty(len(self.lines) - 1, np.uint8)
        self._lagged = np.empty(self.size)

    def _make_room_for_factors(self, leaks: np.ndarray) -> None:
        bands = np.append(0, np.cumsum((np.diff(self.lines) - 1) * self.widths, dtype=np.int64))
        self._stretches = [[(lane.first, lane.last, int(bands[lane.first])) for lane in stage] for stage in self.stages]
        cuts = np.searchsorted(self.lines, np.linspace(0, self.size, shares(self.size) + 1).astype(np.uint32)).tolist()
        self._shares = [(first, last, int(bands[first])) for first, last in itertools.pairwise(cuts)]
        self.factors = leaks, np.zeros(bands[-1] + 1), np.zeros(bands[-1] + 1)

    def _factor(self) -> None:
        self._by_stages(kernels.factor_lines, [self._shares])

    def _by_stages(
        self, kernel: Callable[..., None], stages: list[list[tuple[int, int, int]]], *arrays: np.ndarray
    ) -> None:
        arrays = (*self.jumps, self.lines, self.widths, *self.factors, *arrays)
        for stage in stages:
            if len(stage) == 1:
                kernel(*stage[0], *arrays)
            else:
                together([functools.partial(kernel, *stretch, *arrays) for stretch in stage])

    def sweep(self, x: np.ndarray, rhs: np.ndarray = NO_RHS) -> np.ndarray:
        """Improve x in place as a solution of x (I − P) = rhs. Returns what it lagged, until the next sweep."""
        in_ranges(kernels.lag, self.size, *self.jumps, x, rhs, self._lagged)
        self.sweep_given(self._lagged, x)
        return self._lagged

    def sweep_given(self, lagged: np.ndarray, x: np.ndarray) -> None:
        self._by_stages(kernels.sweep, self._stretches, lagged, x)

    def sweep_adjoint(self, h: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        lagged = np.empty(self.size)
        kernels.lag_adjoint(*self.jumps, h, rhs, lagged)
        kernels.sweep_adjoint(*self.jumps, self.lines, self.widths, *self.factors, lagged, h)
        return lagged

    def smooth(self, flows: np.ndarray) -> None:
        """Sweep a positive iterate, and keep it clear of underflow and overflow."""
        self.sweep(flows)
        in_ranges(kernels.rescale, self.size, flows, 1 / sum(in_ranges(kernels.total_of, self.size, flows)))

    def as_dense(self) -> np.ndarray:
        sources, targets, chances = self.jumps.into(np.arange(self.size))
        matrix = np.zeros((self.size, self.size))
        matrix[sources, targets] = chances
        return matrix


class FineLevel(Level):
    """A generator's jump chain, with its states in the order `states`."""

    def __init__(self, generator: sp.csr_array, order: Grouping) -> None:
        super().__init__(order)
        self.states, self.leaving_rates, self._surplus = (
            order.members,
            np.empty(self.size),
            np.empty(self.size, np.float32),
        )
        rows = [array.astype(np.int32, copy=False).view(np.uint32) for array in (generator.indptr, generator.indices)]
        given = *rows, generator.data, self.states, order.group, self.lines, order.band
        ptr, leaks = np.zeros((3, self.size + 1), np.uint32), np.empty(self.size)

        def fill(*entries: np.ndarray) -> None:
            found = ptr, *entries, self.widths, self.leaving_rates, leaks, self._surplus
            for lane in itertools.chain(*self.stages):
                kernels.fine_chain(lane.first, lane.last, lane.stage_end, *given, *found)

        interruptible(fill, NO_INDICES, NO_RHS, size=self.size)
        count = kernels.counts_to_starts(ptr)
        self.jumps = Jumps(ptr, np.empty(count, np.uint32), np.empty(count))
        interruptible(fill, *self.jumps[1:], size=self.size)
        self._make_room_for_factors(leaks)
        self._factor()

    def imbalance(self, x: np.ndarray) -> np.ndarray:
        """x (P − I), exactly. It lasts until the next sweep, and may be the right-hand side of a cycle from zero."""
        out = self._lagged
        in_ranges(kernels.imbalance, self.size, *self.jumps, self._surplus, x, out)
        return out


class CoarseLevel(Level):
    """The chain between groups of the states of a finer one."""

    def __init__(self, finer: Jumps, grouping: Grouping) -> None:
        super().__init__(grouping)
        self.group, threads = grouping.group, shares(finer.size)
        ptr, entries = np.zeros((3, self.size + 1), np.uint32), len(finer.sources)
        slots = np.empty(entries if entries <= MOST_SLOTS else 0, np.uint32)
        self._members = [] if len(slots) else list(grouping[:3])
        seen = np.zeros((max(map(len, self.stages)), self.size, 2), np.uint32)
        given = finer.ptr, finer.sources, *grouping[:3], self.lines, grouping.band

        def fill(sources: np.ndarray, slots: np.ndarray) -> None:
            for stage in self.stages:
                tasks = [
                    functools.partial(
                        kernels.coarse_pattern, *lane[:3], *given, scratch, ptr, sources, self.widths, slots
                    )
                    for lane, scratch in zip(stage, seen, strict=False)
                ]
                together(tasks)

        interruptible(fill, NO_INDICES, NO_INDICES, size=finer.size)
        count = kernels.counts_to_starts(ptr)
        # Each thread adds flows in a row of its own, unless the level is too large to afford that.
        self._flows = np.empty((threads if 3 * count < len(slots) else 1, count + 1))
        self.jumps, self._slots = Jumps(ptr, np.empty(count, np.uint32), self._flows[0, :count]), slots
        interruptible(fill, self.jumps.sources, slots, size=finer.size)
        self._make_room_for_factors(np.empty(self.size))
        self._residuals, self.correction = np.empty((threads, self.size)), np.empty(self.size)
        self.visits = 1  # how often a cycle on the finer level comes here
        self.outflows = np.empty(self.size)  # by which the level was last weighed; with sum 1 once it is frozen
        self.shares = np.empty(finer.size)  # each finer state's flow per unit of its group's outflow

    def weigh(self, finer: Jumps, flows: np.ndarray) -> np.ndarray:
        """Take the jump chances from the finer chain's flows, and return the groups' outflows."""
        outflows, (ptr, sources, chances) = self.outflows, self.jumps
        if self._members:
            arguments = *finer, flows, *self._members, ptr, sources, chances
            self._in_shares(kernels.coarse_flows_by_group, self.size, arguments, self._residuals.view(np.int64))
        else:
            self._in_shares(kernels.coarse_flows, len(self._slots), (*finer[1:], flows, self._slots), self._flows)
        kernels.coarse_outflows(ptr, sources, self._flows, outflows, self.factors[0])
        in_ranges(kernels.divide_by, len(sources), chances, sources, outflows, chances)
        self._factor()
        return outflows

    def restricted(self, finer: Jumps, x: np.ndarray, rhs: np.ndarray, lagged: np.ndarray) -> np.ndarray:
        """The residual that a sweep of the finer level left, summed by group."""
        arguments = *finer, x, rhs, lagged, self.group
        # The sum is zero but for the rounding of fast flows, which a slow level would magnify.
        total = sum(self._in_shares(kernels.restrict_residual, len(x), arguments, self._residuals))
        kernels.gather(self._residuals, self.outflows, total)
        return self._residuals[0]

    def _in_shares(
        self, kernel: Callable[..., Any], size: int, arguments: tuple[Any, ...], outputs: np.ndarray
    ) -> list[Any]:
        """Each thread adds to an output of its own."""
        if len(outputs) == 1:
            return [kernel(0, size, *arguments, outputs[0])]
        ends = [size * share // len(outputs) for share in range(len(outputs) + 1)]
        return together(
            [functools.partial(kernel, *ends[k : k + 2], *arguments, output) for k, output in enumerate(outputs)]
        )


class Hierarchy:
    """The levels of an irreducible chain. Vectors are in the sweeping order of the finest level."""

    def __init__(self, generator: sp.csr_array, grid: Grid | None) -> None:
        order = sweeping_order(generator, grid)
        self.fine, self._grid = FineLevel(generator, order), grid
        self.coarse: list[CoarseLevel] = []
        self._coarsest_inverse = NO_RHS

    def first_guess(self) -> np.ndarray:
        flows = np.ones(self.fine.size)
        if self._grid is not None and self._grid.decays is not None:
            for rows in in_chunks(self.fine.size):
                flows[rows] = np.exp(-(self._grid.coordinates[rows] @ self._grid.decays)) + kernels.TINY
        return np.take(flows, self.fine.states)

    def _level(self, depth: int) -> Level:
        return self.coarse[depth - 1] if depth else self.fine

    def coarsen(self, flows: np.ndarray, use_grid: bool = True) -> None:
        """Choose the coarser levels by what is strongly coupled under these flows."""
        level: Level = self.fine
        grid = self._grid.take(self.fine.states) if use_grid and self._grid else None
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
        before, after = coarse.weigh(level.jumps, flows), coarse.correction
        after[:] = before
        for _ in range(coarse.visits):
            self.improve(after, depth + 1)
        in_ranges(kernels.divide_by, level.size, flows, coarse.group, np.divide(before, after, out=after), flows)
        level.smooth(flows)

    def freeze(self, flows: np.ndarray) -> None:
        """Weigh all levels by these flows, for the linear cycles that follow."""
        for depth, coarse in enumerate(self.coarse):
            outflows = coarse.weigh(self._level(depth).jumps, flows)
            # Without a second visit to damp it, an over-correction would compound over the levels.
            units = np.divide(outflows, OVER_CORRECTION if coarse.visits > 1 else 1.0, out=coarse.correction)
            in_ranges(kernels.divide_by, len(flows), flows, coarse.group, units, coarse.shares)
            flows = np.divide(outflows, outflows.sum(), out=outflows)
        self._coarsest_inverse = dense.pinned_inverse(self._level(len(self.coarse)).as_dense(), flows)

    def cycle(self, x: np.ndarray, rhs: np.ndarray = NO_RHS, depth: int = 0, from_zero: bool = False) -> np.ndarray:
        """One linear cycle on x (I − P) = rhs, in place."""
        level = self._level(depth)
        if depth == len(self.coarse):
            x[:] = rhs @ self._coarsest_inverse if len(rhs) else 0
            return x
        coarse, lagged = self.coarse[depth], rhs
        if from_zero:
            level.sweep_given(lagged, x)
        else:
            lagged = level.sweep(x, rhs)
        residual = coarse.restricted(level.jumps, x, rhs, lagged)
        for visit in range(coarse.visits):
            self.cycle(coarse.correction, residual, depth + 1, from_zero=not visit)
        in_ranges(kernels.prolong, level.size, x, coarse.shares, coarse.group, coarse.correction)
        level.sweep(x, rhs)
        return x

    def cycle_adjoint(
        self, h: np.ndarray, rhs: np.ndarray = NO_RHS, depth: int = 0, from_zero: bool = False
    ) -> np.ndarray:
        """The transpose of `cycle`, on (I − P) h = rhs."""
        level = self._level(depth)
        if depth == len(self.coarse):
            h[:] = self._coarsest_inverse @ rhs if len(rhs) else 0
            return h
        coarse = self.coarse[depth]
        if from_zero:
            h.fill(0)
        before, after = level.sweep_adjoint(h, rhs), np.empty(level.size)
        kernels.lag_adjoint(*level.jumps, h, rhs, after)
        after -= before
        after *= coarse.shares
        residual = np.bincount(coarse.group, after, coarse.size)
        for visit in range(coarse.visits):
            self.cycle_adjoint(coarse.correction, residual, depth + 1, from_zero=not visit)
        h += np.take(coarse.correction, coarse.group)
        level.sweep_adjoint(h, rhs)
        return h
