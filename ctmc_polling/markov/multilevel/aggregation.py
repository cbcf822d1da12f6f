"""Which states a coarser level merges, and the order and lines in which a level is swept."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ctmc_polling.markov.grid import Grid
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import ranges
from ctmc_polling.runtime.thread_pool import from_counts, gathered, in_ranges, interruptible, parallel_map, thread_count

SAMPLE_SIZE = 3000  # states whose jumps stand for all, when axes and kinds are chosen
STRONG_SHARE = 0.25  # a link or an axis is strong if it carries this share of the strongest one's flow
SLIGHT_SHARE = 0.005  # of the flow through a stage, which may run backwards at no cost
FAST_LAPS = 2.0  # kinds merge if the chain goes round them this often per move along the axes
WIDEST_BAND = 24  # of the exact solve within a line, whose cost grows with its square
PLAIN_LINE = 256  # states in a line, where no grid gives lines
MOST_RUNS = 1000  # of one kind each, up to which threads sort them apart


class Jumps(NamedTuple):
    """A chain by target, as the kernels hold it."""

    ptr: np.ndarray
    sources: np.ndarray
    values: np.ndarray

    @property
    def size(self) -> int:
        return self.ptr.shape[1] - 1

    def into(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sources, targets and values of the jumps into some states."""
        starts = np.take(self.ptr, targets, axis=1).astype(np.int64).ravel()
        counts = np.take(self.ptr, targets + 1, axis=1).ravel() - starts
        entries = ranges(starts, counts)
        return self.sources[entries], np.repeat(np.tile(targets, len(self.ptr)), counts), self.values[entries]


class Aggregation(NamedTuple):
    """Fine states in aggregates, which are the states of the next level in their sweeping order."""

    aggregate: np.ndarray  # of each fine state
    members: np.ndarray
    member_ptr: np.ndarray
    lines: np.ndarray  # where each line of aggregates starts, and the end of the last
    band: int  # jumps over more places than this are left out of a line's exact solve
    stage_starts: np.ndarray
    sampled: tuple[np.ndarray, np.ndarray]  # some jumps: a row of source aggregates and one of targets; their flows
    grid: Grid | None  # of the aggregates, if states were merged


class _JumpSample(NamedTuple):
    """Some of the jumps, with the flows that they would carry if all states of a kind were alike."""

    states: np.ndarray  # rows: source and target
    kinds: np.ndarray
    coordinates: np.ndarray  # each with a row per axis
    flows: np.ndarray


def sweeping_order(generator: sp.csr_array, grid: Grid | None) -> Aggregation:
    """Every state in an aggregate of its own."""
    if grid is None:
        return _plain_aggregation(np.arange(generator.shape[0]))
    sources = _spread(grid)
    rows = generator[sources].tocoo()
    sample = _sample(grid, sources[rows.row], rows.col, rows.data)
    unmerged = np.arange(len(grid.stages))
    unshifted = np.zeros(grid.coordinates.shape[1], np.int64)
    return _grid_aggregation(grid, sample, unmerged, unshifted, merge=False)


def coarsen(jumps: Jumps, flows: np.ndarray, grid: Grid | None) -> Aggregation:
    """Aggregates of strongly coupled states: by the grid while that makes progress, else by flow alone."""
    if grid is not None:
        counts, totals = np.sum(in_ranges(_totals_by_kind, len(flows), grid.kinds, flows, len(grid.stages)), axis=0)
        sources, targets, chances = jumps.into(_spread(grid))
        mean_flows = totals / np.maximum(counts, 1)
        sample = _sample(grid, sources, targets, chances * mean_flows[grid.kinds[sources]])
        merged = _merge_fast_kinds(sample, len(counts))
        largest_member = np.zeros(len(counts))
        np.maximum.at(largest_member, merged, counts)
        along = _along(sample.coordinates[0] != sample.coordinates[1], sample.flows)
        halve = largest_member.sum() > 0.6 * jumps.size
        for shifts in (halve & (along >= STRONG_SHARE * along.max(initial=0)), np.ones(len(along))):
            aggregation = _grid_aggregation(grid, sample, merged, shifts.astype(np.int64), merge=True)
            if 2 < len(aggregation.member_ptr) <= 0.85 * jumps.size:
                return aggregation
    return _plain_aggregation(_pair_twice(jumps, flows))


def _spread(grid: Grid) -> np.ndarray:
    """Some states. Steps of the golden ratio spread evenly and fall in with no period of the numbering."""
    count = SAMPLE_SIZE + 20 * len(grid.stages)
    size = len(grid.kinds)
    if count >= size:
        return np.arange(size)
    return np.sort((np.arange(count) * 0.6180339887498949 % 1 * size).astype(np.int64))


def _sample(grid: Grid, sources: np.ndarray, targets: np.ndarray, flows: np.ndarray) -> _JumpSample:
    ends = np.compress(flows > 0, np.stack([sources, targets]), axis=1)
    coordinates = np.ascontiguousarray(np.take(grid.coordinates, ends, axis=0).transpose(0, 2, 1))
    return _JumpSample(ends, np.take(grid.kinds, ends), coordinates, flows[flows > 0])


def _along(moves: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """The flow of the jumps that are marked in each row. BLAS would leave threads spinning."""
    return np.einsum("as,s", moves.astype(float, copy=False), flows)


def _merge_fast_kinds(sample: _JumpSample, count: int) -> np.ndarray:
    """A label for each kind, shared by those that the chain circles through with its coordinates still."""
    still = (sample.coordinates[0] == sample.coordinates[1]).all(axis=0)
    source, target = np.compress(still, sample.kinds, axis=1)
    moving = np.bincount(sample.kinds[0, ~still], sample.flows[~still], count)
    links = sp.coo_array((sample.flows[still], (source, target)), shape=(count, count))
    links.sum_duplicates()
    source, target = links.coords
    flows = links.data
    strongest = np.zeros(count)
    np.maximum.at(strongest, source, flows)
    strong = (flows >= STRONG_SHARE * strongest[source]) & (flows >= moving[source])
    graph = sp.csr_array((flows[strong], (source[strong], target[strong])), shape=(count, count))
    cycles, cycle = csgraph.connected_components(graph, connection="strong")
    inside = cycle[source] == cycle[target]
    laps = np.bincount(cycle[source[inside]], flows[inside], cycles) / np.bincount(cycle)
    is_fast = (laps > FAST_LAPS * np.bincount(cycle, moving))[cycle]
    labels = np.where(is_fast, cycle, cycles + np.arange(count))
    # A kind that only feeds such a cycle, like one that exists on a single face of the grid, joins it.
    feeds = ~is_fast[source] & is_fast[target] & (flows == strongest[source]) & (flows > FAST_LAPS * moving[source])
    labels[source[feeds]] = labels[target[feeds]]
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _axis_orders(
    steps: np.ndarray, flows: np.ndarray, stages: np.ndarray, count: int, extents: list[int]
) -> list[list[tuple[int, bool]]]:
    """For each stage. Where little is at stake they are alike, so that neighbours stay near in memory."""
    moves = []
    ranks = np.zeros(len(extents), bool)
    for stage in range(count):
        leaves, enters = stages == stage
        own = np.flatnonzero(leaves & enters)
        own_steps = np.take(steps, own, axis=1)
        own_flows = flows[own]
        slight = SLIGHT_SHARE * flows[leaves & ~enters].sum()
        ranks |= np.minimum(*(_along(way, own_flows) for way in (own_steps > 0, own_steps < 0))) > slight
        moves.append((own_steps, own_flows, slight))
    return [_axis_order(*own, list(zip(ranks.tolist(), extents, strict=True))) for own in moves]


def _axis_order(
    steps: np.ndarray, flows: np.ndarray, slight: float, ranks: list[tuple[bool, int]]
) -> list[tuple[int, bool]]:
    """Axes from slowest to fastest, each with whether it descends, so that little flow runs backwards."""
    axes, jumps = np.nonzero(steps)
    ways = 2 * axes + (steps[axes, jumps] < 0)
    flows = flows.copy()
    order = []
    left = list(range(len(steps)))
    while left:
        up, down = np.bincount(ways, flows[jumps], 2 * len(steps)).reshape(-1, 2).T.tolist()
        axis = min(left, key=lambda a: (max(min(up[a], down[a]), slight), ranks[a], a))
        left.remove(axis)
        order.append((axis, down[axis] > up[axis]))
        flows[jumps[axes == axis]] = 0
    return order


def _grid_aggregation(
    grid: Grid, sample: _JumpSample, merged: np.ndarray, shifts: np.ndarray, merge: bool
) -> Aggregation:
    """Sort by stage, then by the halved coordinates, then by merged kind; equal states form an aggregate."""
    kind_count = int(merged.max()) + 1
    stages = np.full(kind_count, grid.stages.max())
    np.minimum.at(stages, merged, grid.stages)
    stages = np.unique(stages, return_inverse=True)[1]
    extents = (((grid.extents - 1) >> shifts) + 1).tolist()
    sample_stages = np.take(stages[merged], sample.kinds)
    sources, targets = sample.coordinates >> shifts.astype(sample.coordinates.dtype)[:, None]
    steps = (targets > sources).view(np.int8) - (targets < sources)
    orders = _axis_orders(steps, sample.flows, sample_stages, stages.max() + 1, extents)

    # Word 0 orders the states of a line. Later words order the lines, and are many only with many axes.
    strides = np.zeros((len(extents) + 2, len(merged), len(extents)), np.int64)
    bases = np.zeros((len(extents) + 2, len(merged)), np.int64)
    bases[0] = merged
    words, span = 2, 1
    for stage, order in enumerate(orders):
        kinds = np.flatnonzero(stages[merged] == stage)
        word, stride = 0, kind_count
        for axis, descends in reversed(order):
            if stride * extents[axis] * len(stages) >= 2**62:
                word = word + 1
                stride = 1
            strides[word, kinds, axis] = -stride if descends else stride
            bases[word, kinds] += stride * (extents[axis] - 1) * descends
            words = max(words, word + 1)
            word, stride = (1, 1) if word == 0 else (word, stride * extents[axis])
            span = max(span, stride)
    bases[words - 1] += stages[merged] * span
    # With two words, one key sorts much faster.
    places_in_line = 1 << (kind_count * max(extents)).bit_length()
    if words == 2 and span * len(stages) * places_in_line < 2**62:
        strides = strides[1:] * places_in_line + strides[:1]
        bases = bases[1:] * places_in_line + bases[:1]
        words = 1
    keys, members = _sorted(grid, shifts, strides[:words], bases[:words])
    aggregate, member_ptr, lines = _cut(keys, members, places_in_line - 1 if words == 1 else -1, merge)
    leaders = gathered(members, member_ptr[:-1]) if merge else members
    line_stages = gathered(stages[merged], gathered(grid.kinds, gathered(leaders, lines[:-1])))
    stage_starts = lines[np.flatnonzero(np.diff(line_stages, prepend=-1))]
    coarse = None
    if merge:
        kinds, coordinates, *_ = grid.take(leaders)
        for axis in np.flatnonzero(shifts).tolist():
            coordinates[:, axis] >>= 1
        coarse = Grid(gathered(merged.astype(np.int32), kinds), coordinates, stages, np.array(extents), grid.decays)
    return Aggregation(
        aggregate,
        members,
        member_ptr,
        lines,
        WIDEST_BAND,
        stage_starts,
        (np.take(aggregate, sample.states), sample.flows),
        coarse,
    )


def _sorted(grid: Grid, shifts: np.ndarray, strides: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states' keys, and their order."""
    keys = np.empty((len(strides), len(grid.kinds)), np.int64)
    members = np.empty(len(grid.kinds), np.uint32)
    in_ranges(_sort_keys, len(members), grid.kinds, grid.coordinates, shifts, strides, bases, keys)

    def sort(_: int, part: slice) -> None:
        order = np.argsort(keys[0, part], kind="stable") if len(keys) == 1 else np.lexsort(keys[:, part])
        np.add(order, part.start, out=members[part], casting="unsafe")

    # Kinds mostly come in runs that no state has to leave, and those are sorted on their own.
    runs = np.append(0, np.flatnonzero(grid.kinds[1:] != grid.kinds[:-1]) + 1)
    cuts = [0, len(members)]
    if thread_count(len(members)) > 1 and len(runs) <= MOST_RUNS:
        highest = np.maximum.accumulate(np.maximum.reduceat(keys[-1], runs))
        lowest = np.minimum.accumulate(np.minimum.reduceat(keys[-1], runs)[::-1])[::-1]
        cuts[1:1] = runs[1:][highest[:-1] < lowest[1:]].tolist()
    parts = list(itertools.starmap(slice, itertools.pairwise(cuts)))
    interruptible(parallel_map, sort, parts, thread_count(len(members)), size=len(members))
    return keys, members


def _cut(keys: np.ndarray, members: np.ndarray, place_bits: int, merge: bool) -> tuple[np.ndarray, ...]:
    """Each state's aggregate, and the starts of aggregates and lines. A line's keys differ in `place_bits` alone."""
    size = len(members)
    counts = in_ranges(_find_cuts, size, keys, members, place_bits, merge, cuts := np.empty(size, np.uint8))
    count, line_count = np.sum(counts, axis=0).tolist()
    aggregate, member_ptr, lines = (
        np.empty(length, np.uint32) for length in (size, (count + 1) * merge, line_count + 1)
    )
    member_ptr[-1:], lines[-1] = size, count
    from_counts(_number_cuts, size, counts, cuts, members, aggregate, member_ptr, lines)
    return aggregate, member_ptr, lines


def _plain_aggregation(labels: np.ndarray) -> Aggregation:
    counts = np.bincount(labels)
    members = np.argsort(labels, kind="stable")
    member_ptr = np.append(0, np.cumsum(counts))
    lines = np.append(np.arange(0, len(counts), PLAIN_LINE), len(counts))
    aggregate, order, ends, cuts = (array.astype(np.uint32) for array in (labels, members, member_ptr, lines))
    return Aggregation(aggregate, order, ends, cuts, 1, np.zeros(1, np.uint32), (np.empty((2, 0)), np.empty(0)), None)


def _pair_twice(jumps: Jumps, flows: np.ndarray) -> np.ndarray:
    targets = np.concatenate([np.repeat(np.arange(jumps.size, dtype=np.int32), np.diff(ptr)) for ptr in jumps.ptr])
    sources = jumps.sources.astype(np.int32)
    carried = flows[jumps.sources] * jumps.values
    labels = np.arange(jumps.size)
    for _ in range(2):
        size = int(labels.max()) + 1
        links = sp.csr_array((carried, (sources, targets)), shape=(size, size))
        links = sp.csr_array(links + links.T)
        pairs = _pair_by_flow(links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data)
        if pairs.max() == 0:
            break
        labels = pairs[labels]
        sources = pairs.astype(np.int32)[sources]
        targets = pairs.astype(np.int32)[targets]
    # Everything may hang on one hub. Any split is then as good as another.
    return labels if 0 < labels.max() < 0.85 * jumps.size else np.arange(jumps.size) // 2


@kernel
def _totals_by_kind(low: int, high: int, kinds: np.ndarray, flows: np.ndarray, count: int) -> np.ndarray:
    """A row with each kind's number of states, and one with their flows."""
    totals = np.zeros((2, count))
    first = low
    flow = 0.0
    for s in range(low, high):
        flow += flows[np.uint64(s)]
        if s + 1 == high or kinds[np.uint64(s + 1)] != kinds[np.uint64(s)]:
            totals[0, kinds[s]] += s + 1 - first
            totals[1, kinds[s]] += flow
            first = s + 1
            flow = 0.0
    return totals


@kernel
def _sort_keys(
    low: int,
    high: int,
    kinds: np.ndarray,
    coordinates: np.ndarray,
    shifts: np.ndarray,
    strides: np.ndarray,
    bases: np.ndarray,
    keys: np.ndarray,
) -> None:
    """keys[w, s] = bases[w, kind] + the sum over axes of (coordinate >> shift) * strides[w, kind, axis]"""
    for word in range(len(strides)):
        for s in range(np.uint64(low), np.uint64(high)):
            kind = np.uint32(kinds[s])
            axis = np.uint64(0)
            key = bases[word, kind]
            while axis < np.uint64(len(shifts)):
                key += (coordinates[s, axis] >> shifts[axis]) * strides[word, kind, axis]
                axis += np.uint64(1)
            keys[word, s] = key


@kernel
def _find_cuts(
    low: int, high: int, keys: np.ndarray, members: np.ndarray, place_bits: int, merge: bool, cuts: np.ndarray
) -> tuple[int, int]:
    """Mark a place with 1 where an aggregate starts, and with 2 where a line does too. Returns the numbers of both."""
    count = line_count = 0
    before = members[max(low - 1, 0)]
    for place in range(np.uint64(low), np.uint64(high)):
        state = members[place]
        change = keys[0, state] ^ keys[0, before]
        is_new_line = (place == 0) | ((change & ~place_bits) != 0)
        for word in range(1, len(keys)):
            is_new_line |= keys[word, state] != keys[word, before]
        is_new_aggregate = is_new_line | (change != 0) | (not merge)
        cuts[place], before = np.int64(is_new_aggregate) + is_new_line, state
        count = count + is_new_aggregate
        line_count = line_count + is_new_line
    return count, line_count


@kernel
def _number_cuts(
    low: int,
    high: int,
    before: np.ndarray,
    cuts: np.ndarray,
    members: np.ndarray,
    aggregate: np.ndarray,
    member_ptr: np.ndarray,
    lines: np.ndarray,
) -> None:
    count = before[0]
    line_count = before[1]
    for place in range(np.uint64(low), np.uint64(high)):
        if cuts[place] == 2:
            lines[line_count], line_count = count, line_count + 1
        if cuts[place]:
            if len(member_ptr):
                member_ptr[np.uint64(count)] = place
            count += 1
        aggregate[members[place]] = count - 1


@kernel
def _pair_by_flow(ptr: np.ndarray, sources: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Label each state with its pair, along the strongest links of a symmetric matrix."""
    labels = np.full(len(ptr) - 1, -1, np.int64)
    count = 0
    for j in range(len(labels)):
        if labels[j] >= 0:
            continue
        strongest = 0.0
        strongest_free = 0.0
        neighbour = j
        free = j
        own = 0.0
        for e in range(ptr[j], ptr[j + 1]):
            i = sources[e]
            own = flows[e] if i == j else own
            if i != j and flows[e] > strongest:
                strongest = flows[e]
                neighbour = i
            if i != j and labels[i] < 0 and flows[e] > strongest_free:
                strongest_free = flows[e]
                free = i
        if strongest < 0.01 * own:  # a metastable pair must stay apart, or no level would see its mass
            labels[j] = count
            count += 1
        elif strongest_free >= 0.25 * strongest:
            labels[j] = labels[free] = count
            count += 1
        else:
            labels[j] = labels[neighbour]
    return labels
