"""The transposes of a level's steps, for equations in the generator itself. `kernels.py` explains the arrays."""

import numpy as np

from ctmc_polling.markov.kernels import EARLIER, LAGGED
from ctmc_polling.markov.runtime import kernel
from ctmc_polling.markov.steps import SELF_LAG

Array = np.ndarray


@kernel
def lag_adjoint(ptr: Array, sources: Array, chances: Array, self_lags: Array, h: Array, rhs: Array, out: Array) -> None:
    """The right-hand side, which may be empty, plus the transpose of what a sweep lags."""
    starts, ends = ptr[LAGGED, :-1], ptr[LAGGED, 1:]
    has_rhs = len(rhs) > 0
    for j in range(len(h)):
        out[j] = SELF_LAG * h[j] * self_lags[j] + (rhs[j] if has_rhs else 0.0)
    for j in range(len(h)):
        for e in range(starts[j], ends[j]):
            out[sources[e]] += chances[e] * h[j]


@kernel
def sweep_adjoint(
    ptr: Array,
    sources: Array,
    chances: Array,
    lines: Array,
    widths: Array,
    inverse_pivots: Array,
    up: Array,
    down: Array,
    lagged: Array,
    h: Array,
) -> None:
    """The transpose of a sweep: the lines in reverse, each passing its values back to its sources."""
    one, stop = np.uint64(1), np.uint64(len(up))
    earlier = ptr[EARLIER]
    for j in range(len(h)):
        h[j] = lagged[j]
    for line in range(len(widths) - 1, -1, -1):
        first, end, width = np.uint64(lines[line]), np.uint64(lines[line + 1]), np.uint64(widths[line])
        start = stop - (end - first) * width
        for j in range(first, end):
            for d in range(min(width, end - one - j)):
                h[j + one + d] += h[j] * down[start + (j - first) * width + d]
        for back in range(one, end - first + one):
            k = end - back
            total = h[k] * inverse_pivots[k]
            for d in range(min(width, back - one)):
                total += h[k + one + d] * up[stop - back * width + d]
            h[k] = total
            for e in range(earlier[k], earlier[k + one]):
                h[sources[e]] += chances[e] * total
        stop = start
