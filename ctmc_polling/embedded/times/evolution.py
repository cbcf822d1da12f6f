"""exp(Gt) X at many times t, for the generator G of one queue. It acts on columns of masses.

With a `slot`, the times are whole slots, and each slot is I + slot·G.
"""

import itertools
import math

import numpy as np
import scipy.sparse as sp

from ctmc_polling.runtime import kernel, require_memory
from ctmc_polling.runtime.arrays import in_chunks

LONGEST_STEP = 8.0  # events; a renewal clock has negative rates, whose series would lose digits in a longer one
LEAST_TERM = 1e-19
DENSE_SPEED = 8  # of a dense product over a sparse one


def evolved(generator: sp.csr_array, start: np.ndarray, times: np.ndarray, slot: float | None = None) -> np.ndarray:
    """Along a new first axis."""
    order = np.argsort(times)
    return _stepped(generator, start[None], times[order], order, slot)


def integrated(generator: sp.csr_array, starts: np.ndarray, times: np.ndarray, slot: float | None = None) -> np.ndarray:
    """The sum over these times of the integral from 0 to each. Each has its own start, along the first axis."""
    size, longest, order = starts.shape[1], times.max(initial=0.0), np.argsort(-times)
    rate = 1 / (longest or 1.0)
    both = sp.block_array([[generator, sp.csr_array((size, size))], [rate * sp.eye_array(size), None]], format="csr")
    inflows = np.pad(starts[order], ((0, 0), (0, size), (0, 0)))
    ends = longest - np.append(times[order[1:]], 0.0)
    return _stepped(both, inflows, ends, np.zeros(len(times), np.int64), slot, 2)[0, size:] / rate


def _stepped(
    generator: sp.csr_array,
    inflows: np.ndarray,
    times: np.ndarray,
    places: np.ndarray,
    slot: float | None,
    blocks: int = 1,
) -> np.ndarray:
    """The states at ascending times, each in its place. Any inflows after the first join at those times.

    It is by uniformisation. Where that takes many steps, repeated squaring covers most of them.
    If one of the equal diagonal `blocks` keeps its mass, so do its squares, whose rounding would otherwise double.
    """
    _, size, columns = inflows.shape
    require_memory(states := 32.0 * (len(times) + 1) * size * columns, "the states of one queue over time")
    if slot:
        step = sp.csr_array(sp.eye_array(size) + slot * generator)
        parts = step.indptr.astype(np.int64), step.indices.astype(np.int64), step.data
        return _by_slots(*parts, np.array(inflows, float, order="C"), np.rint(times / slot).astype(np.int64), places)
    rate = float(np.maximum(abs(generator).sum(axis=0) / 2, -generator.diagonal()).max(initial=0.0))
    steps = rate * times.max(initial=0.0) / LONGEST_STEP
    count = math.ceil(math.log2(1 + steps))
    by_squaring = count * size**2 * (size + columns * len(times)) / DENSE_SPEED
    arrays = generator.indptr.astype(np.int64), generator.indices.astype(np.int64), generator.data / (rate or 1.0)
    powers = np.zeros((0, size, size))
    if by_squaring < 4 * LONGEST_STEP * steps * (generator.nnz + size) * columns:
        require_memory(states + 8.0 * (count + 5) * size**2, "the fast events of one queue")
        first = _evolve(*arrays, powers, np.eye(size)[None], np.array([LONGEST_STEP]), np.zeros(1, np.int64))
        powers = np.resize(first, (max(count, 1), size, size))
        own = [part for part in in_chunks(size, size // blocks) if _keeps_mass(generator[part, part], rate)]
        for power, square in itertools.pairwise(powers):
            for part in own:
                power[part, part] /= power[part, part].sum(axis=0)
            np.matmul(power, power, out=square)
    return _evolve(*arrays, powers, np.array(inflows, float, order="C"), rate * times, places)


def _keeps_mass(generator: sp.csr_array, rate: float) -> bool:
    return bool((np.abs(generator.sum(axis=0)) <= 1e-13 * rate).all())


@kernel(reorder_sums=True)
def _by_slots(
    starts: np.ndarray,
    sources: np.ndarray,
    chances: np.ndarray,
    inflows: np.ndarray,
    slots: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    _, size, columns = inflows.shape
    found = np.empty((places.max() + 1 if len(places) else 0, size, columns))
    state, later = np.zeros((size, columns)), np.empty((size, columns))
    for index in range(len(slots)):
        if index < len(inflows):
            state += inflows[index]
        for _ in range(slots[index] - (slots[index - 1] if index else 0)):
            later[:] = 0.0
            for i in range(size):
                for entry in range(starts[i], starts[i + 1]):
                    for c in range(columns):
                        later[i, c] += chances[entry] * state[sources[entry], c]
            state, later = later, state
        for i in range(size):
            for c in range(columns):
                found[places[index], i, c] = state[i, c]
    return found


@kernel(reorder_sums=True)
def _evolve(
    starts: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    powers: np.ndarray,
    inflows: np.ndarray,
    events: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    _, size, columns = inflows.shape
    found = np.empty((places.max() + 1 if len(places) else 0, size, columns))
    state = np.zeros((size, columns))
    term, later = np.empty_like(state), np.empty_like(state)
    now = 0.0
    for index in range(len(events)):
        left, now = events[index] - now, events[index]
        for i in range(size * (index < len(inflows))):
            for c in range(columns):
                state[i, c] += inflows[index, i, c]
        for power in range(len(powers) - 1, -1, -1):
            if left >= LONGEST_STEP * 2.0**power:
                state = np.dot(powers[power], state)
                left -= LONGEST_STEP * 2.0**power
        while left > 0:
            step = min(left, LONGEST_STEP)
            left -= step
            chance, count = math.exp(-step), 0
            for i in range(size):
                for c in range(columns):
                    term[i, c] = state[i, c]
                    state[i, c] *= chance
            while count < step + 2 or chance > LEAST_TERM:
                count += 1
                chance *= step / count
                for i in range(size):
                    for c in range(columns):
                        later[i, c] = term[i, c]
                    for entry in range(starts[i], starts[i + 1]):
                        rate, source = rates[entry], sources[entry]
                        for c in range(columns):
                            later[i, c] += rate * term[source, c]
                    for c in range(columns):
                        state[i, c] += chance * later[i, c]
                term, later = later, term
        for i in range(size):
            for c in range(columns):
                found[places[index], i, c] = state[i, c]
    return found
