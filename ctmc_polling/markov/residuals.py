"""The products x Q and Q h, formed so that fast rates do not drown a small result in rounding.

The chain is given by target: row j of each part of `ptr` lists the jumps into j.
"""

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.intrinsics import fused, two_sum
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.thread_pool import in_ranges


def by_target(generator: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    columns = generator.tocsc()
    sources = columns.indices.astype(np.int32, copy=False).view(np.uint32)
    return columns.indptr.astype(np.uint32)[None, :], sources, columns.data


@kernel
def imbalance(ptr: np.ndarray, sources: np.ndarray, rates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Inflow minus outflow of each state, in twice the precision.

    A plain residual would hide the error of a stiff chain in its noise.
    """
    high = np.zeros(len(x))
    low = np.zeros(len(x))
    for j in range(len(x)):
        inflow = rounding = 0.0
        for part in range(len(ptr)):
            for e in range(ptr[part, j], ptr[part, j + 1]):
                i = sources[e]
                rate = rates[e] if i != j else 0.0
                flow = x[i] * rate
                rest = fused(x[i], rate, -flow)
                inflow, lost = two_sum(inflow, flow)
                rounding += lost + rest
                high[i], lost = two_sum(high[i], -flow)
                low[i] += lost - rest
        high[j], lost = two_sum(high[j], inflow)
        low[j] += lost + rounding
    for j in range(len(x)):
        high[j] += low[j]
    return high


@kernel
def drift(ptr: np.ndarray, sources: np.ndarray, rates: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Q h, from differences of h, so that a constant part of h leaves no rounding behind."""
    out = np.zeros(len(h))
    for part in range(len(ptr)):
        for j in range(len(h)):
            for e in range(ptr[part, j], ptr[part, j + 1]):
                out[sources[e]] += rates[e] * (h[j] - h[sources[e]])
    return out


def drift_by_rows(generator: sp.csr_array, h: np.ndarray) -> np.ndarray:
    """As `drift`, from the generator's rows."""
    rows = [array.astype(np.int32, copy=False).view(np.uint32) for array in (generator.indptr, generator.indices)]
    in_ranges(_drift_of_rows, len(h), *rows, generator.data, h, out := np.empty(len(h)))
    return out


@kernel
def _drift_of_rows(
    low: int, high: int, ptr: np.ndarray, columns: np.ndarray, rates: np.ndarray, h: np.ndarray, out: np.ndarray
) -> None:
    for i in range(np.uint64(low), np.uint64(high)):
        e = np.uint64(ptr[i])
        end = np.uint64(ptr[i + np.uint64(1)])
        total = 0.0
        while e < end:
            total += rates[e] * (h[columns[e]] - h[i])
            e += np.uint64(1)
        out[i] = total
