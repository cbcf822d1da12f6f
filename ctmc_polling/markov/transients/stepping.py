"""Products x P with a uniformised chain P. Rows are padded to groups of one length, so that no loop has to branch."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.thread_pool import in_ranges

GROUP = 5  # entries that are summed without a branch: a state of three queues is entered in about so many ways
BLOCK = 512  # states whose sums follow while they are in the first cache
LEAST_MASS = 1e-290  # a subnormal number would slow every later step


class Stepper(NamedTuple):
    """The ways into each state, padded to whole groups. An entry has a source, and the code of its chance.

    Each state's first group stands at its own number. The others follow, with the states that they belong to.
    """

    sources: np.ndarray
    codes: np.ndarray
    chances: np.ndarray
    owners: np.ndarray
    reach: np.ndarray  # the first n states lead only to the first reach[n]

    @classmethod
    def of(cls, transposed: sp.csr_array) -> "Stepper":
        size = transposed.shape[0]
        chances = np.unique(np.append(transposed.data, 0.0))
        owners = np.repeat(np.arange(size, dtype=np.uint32), np.maximum(np.diff(transposed.indptr) - 1, 0) // GROUP)
        sources = np.zeros(GROUP * (size + len(owners)), np.uint32)
        codes = np.full(len(sources), np.searchsorted(chances, 0.0), np.min_scalar_type(len(chances)))
        reach = np.arange(size + 1)
        _fill(transposed.indptr, transposed.indices, transposed.data, chances, sources, codes, reach)
        return cls(sources, codes, chances, owners, np.maximum.accumulate(reach))

    def summed(self, law: np.ndarray, weights: np.ndarray, negligible: float) -> tuple[np.ndarray, float]:
        """Σ weights[j, k] · law Pᵏ for two rows j, and the mass that was dropped.

        Only the states up to a front take part. It moves on when more than a `negligible` mass crosses it in a step.
        """
        pair = np.array([law, law])
        sums = np.outer(weights[:, 0], law)
        front = int(np.flatnonzero(law)[-1]) + 1
        dropped = 0.0
        for k, step_weights in enumerate(weights[:, 1:].T.tolist()):
            following, end = pair[1 - k % 2], int(self.reach[front])
            in_ranges(_step, end, *self[:4], pair[k % 2], following, *step_weights, *sums)
            if front < end and (crossing := following[front:end].sum()) <= negligible:
                following[front:end] = 0
                dropped += crossing
            else:
                front = end
        return sums, dropped

    def absorbed(self, law: np.ndarray, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The law after `count` steps, and two rows: the mass that `ends` in each step, and what is left."""
        pair, sums = np.array([law, law]), np.empty((2, count))
        _absorbing_steps(*self[:4], ends, pair, sums)
        return pair[count % 2], sums


@kernel(borrows=True)
def _fill(
    starts: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    chances: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    reach: np.ndarray,
) -> None:
    further = GROUP * (len(starts) - 1)
    for state in range(len(starts) - 1):
        count = starts[state + 1] - starts[state]
        for k in range(count):
            place = GROUP * state + k if k < GROUP else further + k - GROUP
            sources[place] = indices[starts[state] + k]
            reach[sources[place] + 1] = max(reach[sources[place] + 1], state + 1)
            low, high = 0, len(chances) - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if chances[middle] < data[starts[state] + k] else (low, middle)
            codes[place] = low
        further += max(count - 1, 0) // GROUP * GROUP


@kernel(inline=True, borrows=True, reorder_sums=True)
def _inflow(
    group: int | np.uint64, sources: np.ndarray, codes: np.ndarray, chances: np.ndarray, law: np.ndarray
) -> float:
    mass = 0.0
    for k in range(GROUP):
        entry = np.uint64(GROUP) * group + np.uint64(k)
        mass += chances[codes[entry]] * law[sources[entry]]
    return mass


@kernel(borrows=True, reorder_sums=True)
def _step(
    low: int,
    high: int,
    sources: np.ndarray,
    codes: np.ndarray,
    chances: np.ndarray,
    owners: np.ndarray,
    law: np.ndarray,
    following: np.ndarray,
    first_weight: float,
    second_weight: float,
    first_sum: np.ndarray,
    second_sum: np.ndarray,
) -> None:
    group = np.searchsorted(owners, low)
    for start in range(low, high, BLOCK):
        first, end = np.uint64(start), np.uint64(min(start + BLOCK, high))
        for state in range(first, end):
            following[state] = _inflow(state, sources, codes, chances, law)
        while group < len(owners) and owners[group] < end:
            following[owners[group]] += _inflow(np.uint64(len(law) + group), sources, codes, chances, law)
            group += 1
        for state in range(first, end):
            mass = following[state] if following[state] > LEAST_MASS else 0.0
            following[state] = mass
            second_sum[state] += second_weight * mass
        for state in range(first, end if first_weight else first):
            first_sum[state] += first_weight * following[state]


@kernel(borrows=True, reorder_sums=True)
def _absorbing_steps(
    sources: np.ndarray,
    codes: np.ndarray,
    chances: np.ndarray,
    owners: np.ndarray,
    ends: np.ndarray,
    pair: np.ndarray,
    sums: np.ndarray,
) -> None:
    size = np.uint64(len(ends))
    for k in range(sums.shape[1]):
        law, following = pair[k % 2], pair[1 - k % 2]
        for state in range(size):
            following[state] = _inflow(state, sources, codes, chances, law)
        for group in range(np.uint64(len(owners))):
            following[owners[group]] += _inflow(size + group, sources, codes, chances, law)
        ended = left = 0.0
        for state in range(size):
            mass = following[state] if following[state] > LEAST_MASS else 0.0
            following[state] = mass
            ended += law[state] * ends[state]
            left += mass
        sums[0, k], sums[1, k] = ended, left
