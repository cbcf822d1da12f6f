"""One level of the multilevel method: a jump chain in lines, and the tasks that sweep it.

Its unknown is the flow out of each state: probability times leaving rate. So no level depends on the unit of time.

A sweep depends on the old iterate only through the states in `read`, and leaves a residual only on those in `fed`.
In a polling chain those are mostly one stage each, so all that happens between sweeps skips the other states.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.multilevel import vectors
from ctmc_polling.markov.multilevel.aggregation import Aggregation, Jumps
from ctmc_polling.markov.multilevel.smoother import kernels, segments, steps
from ctmc_polling.markov.multilevel.smoother.schedule import Schedule, Tasks, address, at_once, shared_out, tasks
from ctmc_polling.markov.multilevel.smoother.strips import LineRange, pieces_of
from ctmc_polling.markov.multilevel.smoother.wavefront import wavefront
from ctmc_polling.runtime import HUGE
from ctmc_polling.runtime.thread_pool import (
    from_counts,
    gathered,
    in_ranges,
    parallel_map,
    split,
    thread_count,
)
from ctmc_polling.runtime.threads import MOST_THREADS

MOST_SLOTS = 4 * HUGE  # a level with more entries is updated more slowly, without a table of 4 bytes for each
MOST_FILLERS = 4  # threads that transpose a generator. Each but one needs 12 bytes per state.
APART = 24  # between the spare slots of two threads, so that they share no cache line
NO_VALUES, NO_INDICES = np.empty(0), np.empty(0, np.uint32)


def _marked(marks: np.ndarray) -> np.ndarray:
    counts = in_ranges(lambda low, high: np.count_nonzero(marks[low:high]), len(marks))
    from_counts(kernels.list_marked, len(marks), counts, marks, listed := np.empty(sum(counts), np.uint32))
    return listed


def _counts_to_starts(own: np.ndarray, others: np.ndarray) -> int:
    def total(low: int, high: int) -> int:
        return sum(int(row[low:high].sum(dtype=np.uint32)) for row in (own, *others))

    from_counts(kernels.counts_to_starts, len(own), totals := in_ranges(total, len(own)), own, others)
    return sum(totals)


class _Share(NamedTuple):
    """The aggregates that one thread updates, so that no two ever add to one flow."""

    low: int
    high: int
    runs: np.ndarray  # each row bounds some successive members


class ChainLevel:
    """A jump chain with its lines factored. `x` and `rhs` are the vectors of its linear cycles."""

    jumps: Jumps

    def __init__(self, aggregation: Aggregation) -> None:
        self.lines = aggregation.lines
        self.size = int(aggregation.lines[-1])
        self.pieces, self.widths = pieces_of(aggregation), np.empty(len(self.lines) - 1, np.uint8)
        # In pairs, since larger blocks get huge pages.
        (self.pivots, self.x), (self.lagged, self.rhs) = np.empty((2, self.size)), np.zeros((2, self.size))
        self._addresses = np.zeros(len(steps.FIELDS), np.int64)
        self.address, self._n_threads = address(self._addresses), thread_count(self.size)
        self._recorded: dict[str, np.ndarray] = {}

    def _record(self, **arrays: np.ndarray) -> None:
        self._recorded |= arrays
        for name, array in arrays.items():
            self._addresses[steps.FIELDS.index(name)] = address(array)

    def _plan(self, is_fed: np.ndarray, is_read: np.ndarray) -> None:
        """Plan the sweep, given the killing rates in `pivots` and the states that a finer level feeds and reads."""
        ptr, sources, chances = self.jumps
        ends = [0, *(piece.last for piece in self.pieces)]
        bands = np.add.reduceat(np.diff(self.lines) * self.widths, ends[:-1], dtype=np.int64)
        self._band_starts = dict(zip(self.pieces, (np.cumsum(bands) - bands).tolist(), strict=True))
        self._up, self._down = np.zeros((2, bands.sum()))
        self.self_lags, self._returns = np.empty(self.size, bool), np.empty(len(self.widths), bool)
        arrays = ptr, sources, self.lines, self.widths, self.pivots, is_fed, self.self_lags, self._returns

        def cut(_: int, piece: LineRange) -> np.ndarray:
            states = int(self.lines[piece.last] - self.lines[piece.first])
            room = np.empty((states // segments.LEAST_LENGTH + piece.last - piece.first, steps.SEGMENT_COLUMNS), int)
            return room[: segments.cut_lines(*piece[:2], self._band_starts[piece], *arrays, room)].copy()

        tables = parallel_map(cut, self.pieces, self._n_threads)
        self.segments = np.concatenate(tables)
        self._segment_ends = [0, *itertools.accumulate(map(len, tables))]
        stages: dict[int, list[int]] = {}
        for piece, (first, end) in zip(self.pieces, itertools.pairwise(self._segment_ends), strict=True):
            strips = stages.setdefault(piece.stage_end, [first])
            strips[len(strips) - (self.lines[piece.first] != piece.strip_start) :] = [end]
        self.blocks = np.concatenate(
            parallel_map(lambda _, stage: self._blocks(*stage), list(stages.items()), self._n_threads)
        )
        kernels.mark(sources[ptr[kernels.LAGGED, 0] : ptr[kernels.LAGGED, -1]], is_read)
        self.fed, self.read = _marked(is_fed), _marked(is_read | self.self_lags)
        self.fed_shares, self.read_shares = shared_out(len(self.fed)), shared_out(len(self.read))
        self._batches = np.empty((-(-len(self.fed) // steps.BATCH), 2), np.uint32)
        self._find_batches(NO_VALUES)
        self._batch_shares = shared_out(len(self.fed), steps.BATCH)
        self._record(earlier_ptr=ptr[kernels.EARLIER], lagged_ptr=ptr[kernels.LAGGED], sources=sources, chances=chances)
        self._record(lines=self.lines, widths=self.widths, returns=self._returns, segments=self.segments)
        self._record(pivots=self.pivots, up=self._up, down=self._down, self_lags=self.self_lags)
        self._record(fed=self.fed, read=self.read, lagged=self.lagged, zero=np.zeros(1), batches=self._batches)

    def _find_batches(self, fixed_chances: np.ndarray) -> None:
        given = self.fed, self.jumps.ptr[kernels.LAGGED], self.self_lags, fixed_chances.view(np.uint64), self._batches
        in_ranges(segments.find_batches, len(self._batches), *given)

    def _blocks(self, end: int, strips: list[int]) -> np.ndarray:
        """The ranges of segments in which the stage that ends there is swept."""
        own = self.segments[strips[0] : strips[-1]]
        threads = min(
            thread_count(4 * self.size), thread_count((end - int(own[0, steps.STATE])) // 4, in_schedule=True)
        )
        if len(strips) > 2 or threads == 1:
            return at_once(strips)
        sources = self.jumps.sources[: self.jumps.ptr[kernels.EARLIER, end]]
        return wavefront(own, end, sources, threads) + np.array([strips[0], strips[0], 0])

    def _factor(self) -> None:
        arrays = *self.jumps, self.lines, self.widths, self._returns, self.self_lags, self.pivots, self._up, self._down
        parallel_map(
            lambda _, piece: kernels.factor_lines(*piece[:2], self._band_starts[piece], *arrays),
            self.pieces,
            self._n_threads,
        )

    def lagging(self, x: np.ndarray, is_change: bool = False) -> Tasks:
        return tasks(steps.LAG, self._batch_shares, self.address, address(x), is_change)

    def sweeping(self, x: np.ndarray, rhs: np.ndarray | None = None, from_zero: bool = False) -> Tasks:
        """The tasks that improve x as a solution of x (I − P) = rhs."""
        given = address(x), 0 if from_zero else address(self.lagged), address(rhs), self._beyond_the_fed(rhs)
        return ([] if from_zero else self.lagging(x)) + tasks(steps.SWEEP, self.blocks, self.address, *given)

    def _beyond_the_fed(self, rhs: np.ndarray | None) -> int:
        return address(rhs)

    def play(self, listed: Tasks, *used: np.ndarray) -> None:
        Schedule(listed, self.size, self, used).play()

    def smooth(self, flows: np.ndarray, sweeps: int = 1) -> None:
        """Sweep a positive iterate, and keep it clear of underflow and overflow."""
        self.play(self.sweeping(flows) * sweeps, flows)
        in_ranges(vectors.rescale, self.size, flows, 1 / sum(in_ranges(vectors.total_of, self.size, flows)))

    def as_dense(self) -> np.ndarray:
        sources, targets, chances = self.jumps.into(np.arange(self.size))
        matrix = np.zeros((self.size, self.size))
        matrix[sources, targets] = chances
        return matrix


class FineLevel(ChainLevel):
    """A generator's jump chain, with its states in the order `states`."""

    def __init__(self, generator: sp.csr_array, order: Aggregation) -> None:
        super().__init__(order)
        self.states, self.leaving_rates = order.members, np.empty(self.size)
        self._surplus = np.empty(self.size, np.float32)
        self._transpose(generator, order)
        self._plan(np.zeros(self.size, bool), np.zeros(self.size, bool))
        self._factor()
        numbers = [array.view(np.uint64) for array in (self.jumps.values, self.pivots, self._up, self._down)]
        tables = np.split(self.segments, self._segment_ends[1:-1])
        parallel_map(
            lambda _, table: segments.share_numbers(table, self.jumps.ptr, self.lines, self.widths, *numbers),
            tables,
            self._n_threads,
        )
        self._find_batches(self.jumps.values)

    def _transpose(self, generator: sp.csr_array, order: Aggregation) -> None:
        rows = [array.astype(np.int32, copy=False).view(np.uint32) for array in (generator.indptr, generator.indices)]
        given = *rows, generator.data, self.states, order.aggregate, self.lines, order.band
        found = self.widths, self.leaving_rates, self.pivots, self._surplus
        n_threads = min(self._n_threads, len(self.pieces), 2 if self.size >= HUGE else MOST_FILLERS)
        ptr = np.zeros((3, self.size + 1), np.uint32)
        others = np.zeros((n_threads - 1, 3, self.size + 1), np.uint32)

        def fill(sources: np.ndarray, chances: np.ndarray, thread: int, piece: LineRange) -> None:
            bounds = piece.first, piece.last, piece.strip_end, piece.stage_end
            kernels.fine_chain(*bounds, *given, [*others, ptr][thread], sources, chances, *found)

        parallel_map(functools.partial(fill, NO_INDICES, NO_VALUES), self.pieces, n_threads)
        count = _counts_to_starts(ptr.reshape(-1), others.reshape(len(others), ptr.size))
        self.jumps = Jumps(ptr, np.empty(count, np.uint32), np.empty(count))
        parallel_map(functools.partial(fill, *self.jumps[1:]), self.pieces, n_threads)

    def imbalance(self, x: np.ndarray) -> np.ndarray:
        """x (P − I), exactly, as the level's right-hand side."""
        in_ranges(kernels.imbalance, self.size, *self.jumps, self._surplus, x, self.rhs)
        return self.rhs


class CoarseLevel(ChainLevel):
    """The chain between aggregates of the states of a finer one, under some flows of that."""

    def __init__(self, finer: ChainLevel, aggregation: Aggregation, flows: np.ndarray) -> None:
        super().__init__(aggregation)
        self.finer, self.aggregate, self.outflows = finer, aggregation.aggregate, np.empty(self.size)
        self.visits = 1  # how often a cycle on the finer level comes here
        self._find_jumps(aggregation)
        self._add_up(flows)
        fed_aggregates = gathered(self.aggregate, finer.fed)
        self.read_aggregates = gathered(self.aggregate, finer.read)
        is_fed, is_read = np.zeros((2, self.size), bool)
        kernels.mark(fed_aggregates, is_fed)
        kernels.mark(self.read_aggregates, is_read)
        self._plan(is_fed, is_read)
        self._factor()
        self.shares, self._balance = np.empty(len(finer.read)), np.empty(len(self.fed))
        feeder_ptr = np.empty(len(self.fed) + 1, np.uint32)
        feeders = np.empty_like(finer.fed)
        kernels.sort_by_aggregate(
            finer.fed, fed_aggregates, self.fed, np.zeros(self.size, np.uint32), feeder_ptr, feeders
        )
        self._record(feeder_ptr=feeder_ptr, feeders=feeders, aggregate=self.read_aggregates)
        self._record(shares=self.shares, balance=self._balance, sums=np.empty(MOST_THREADS))

    def _find_jumps(self, aggregation: Aggregation) -> None:
        finer = self.finer.jumps
        n_threads = min(thread_count(self.finer.size), len(self.pieces))
        ptr = np.zeros((3, self.size + 1), np.uint32)
        entries = len(finer.sources)
        self._slots = slots = np.empty(entries if entries <= MOST_SLOTS else 0, np.uint32)
        self._members = [] if len(slots) else list(aggregation[:3])
        given = finer.ptr, finer.sources, *aggregation[:3], self.lines, aggregation.band, ptr, self.widths, slots

        def find(_: int, pieces: Sequence[LineRange]) -> tuple[_Share, np.ndarray, np.ndarray]:
            low = int(self.lines[pieces[0].first])
            high = int(self.lines[pieces[-1].last])
            edges = np.flatnonzero(
                np.diff((low <= self.aggregate) & (self.aggregate < high), prepend=False, append=False)
            )
            bounds = np.take(finer.ptr, edges, axis=1)
            count = kernels.SPARE
            most = count + int((bounds[:, 1::2] - bounds[:, ::2]).sum())
            seen = np.zeros(self.size, np.uint32)
            found = np.empty(most, np.uint32)
            parts = np.empty(most, np.uint8)
            for piece in pieces:
                starts = piece.strip_start, piece.stage_start
                count = kernels.coarse_pattern(*piece[:2], *starts, count, *given, seen, found, parts)
            return _Share(low, high, edges[: len(edges) if len(slots) else 0].reshape(-1, 2)), found[:count], parts

        def place(thread: int, listed: tuple[_Share, np.ndarray, np.ndarray]) -> _Share:
            share, found, parts = listed
            found[: kernels.SPARE] = count + APART * (thread + 1) + np.arange(kernels.SPARE)
            cursors = ptr[:, share.low].copy()
            kernels.place_jumps(cursors, found, parts, self.jumps.sources, share.runs, finer.ptr, slots)
            return share

        listed = parallel_map(find, split(self.pieces, n_threads), n_threads)
        count = int(np.cumsum(ptr, out=ptr.reshape(-1), dtype=np.uint32)[-1])
        self._flows = np.zeros(count + APART * (n_threads + 1))
        self.jumps = Jumps(ptr, np.empty(count, np.uint32), self._flows[:count])
        self._shares = parallel_map(place, listed, n_threads)

    def _add_up(self, flows: np.ndarray) -> None:
        finer = self.finer.jumps
        ptr, sources, chances = self.jumps

        def add(_: int, share: _Share) -> None:
            if self._members:
                scratch = np.empty(self.size, np.int64)
                kernels.coarse_flows_by_aggregate(*share[:2], *finer, flows, *self._members, *self.jumps, scratch)
            else:
                kernels.coarse_flows(*share, *finer, flows, self._slots, ptr, self._flows)

        parallel_map(add, self._shares, len(self._shares))
        inside = int(ptr[kernels.INSIDE, 0])
        parts = (0, inside, sources, chances, self.pivots), (inside, len(sources), sources, chances, self.outflows)
        parallel_map(lambda _, part: kernels.by_source(*part), parts, self._n_threads)
        in_ranges(kernels.add_killing_rates, self.size, self.outflows, self.pivots)
        in_ranges(vectors.divide_by, len(sources), chances, sources, self.outflows, chances)

    def update_operator(self, flows: np.ndarray) -> np.ndarray:
        """Take the jump chances from the finer chain's flows, and return the aggregates' outflows."""
        self._add_up(flows)
        self._factor()
        return self.outflows

    def linearise(self, flows: np.ndarray, boost: float) -> np.ndarray:
        """Linearise the level for linear cycles, whose corrections from here are multiplied by `boost`."""
        outflows = self.update_operator(flows)
        in_ranges(
            vectors.shares_of,
            len(self.shares),
            flows,
            self.finer.read,
            outflows,
            self.read_aggregates,
            boost,
            self.shares,
        )
        np.divide(fed := gathered(outflows, self.fed), fed.sum(), out=self._balance)
        self.total_outflow = float(outflows.sum())
        return np.divide(outflows, self.total_outflow, out=outflows)

    def _beyond_the_fed(self, rhs: np.ndarray | None) -> int:
        return 0

    def restricting(self, from_zero: bool) -> Tasks:
        """The tasks that make `rhs` the residual of the finer level's last sweep."""
        own = (self.fed_shares, self.address, address(self.rhs))
        finer = self.finer
        return (
            finer.lagging(finer.x, not from_zero)
            + tasks(steps.RESTRICT, *own, address(finer.lagged))
            + tasks(steps.SETTLE, *own, len(self.fed_shares))
        )

    def prolonging(self) -> Tasks:
        finer = self.finer
        return tasks(steps.PROLONG, finer.read_shares, self.address, address(self.x), finer.address, address(finer.x))
