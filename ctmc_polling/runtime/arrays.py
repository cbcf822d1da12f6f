"""Small helpers on arrays, which need neither SciPy nor numba."""

import numpy as np

from ctmc_polling.errors import ModelError

Array = np.ndarray

# The largest gap that counts as rounding, as a share of its row: a thousandth, with room for 3 × 0.333 in binary.
ROUNDING_SLACK = 1.001e-3
# Below this share of its row, a number may be no more than the noise of arithmetic.
NOISE = 1e-9
# Rounding harms rows and columns alike, so columns that balance this much better than the rows are the real rows.
TRANSPOSED_RATIO = 100


def real_array(name: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c" and np.abs(array.imag).max() <= NOISE * np.abs(array.real).max():
            array = array.real  # as `logm` and `eig` return real results
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of real numbers.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} has an entry that is NaN or infinite.")
    return array


def real_vector(name: str, value: object) -> np.ndarray:
    """As `real_array`, with a number, or a matrix of one row or one column, made a vector."""
    return np.atleast_1d(real_array(name, value).squeeze())


def in_chunks(size: int, rows: int = 1 << 13) -> list[slice]:
    return [slice(first, first + rows) for first in range(0, size, rows)]


def weighted_sum(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """weights @ table for a tall table of integers, without a whole copy of it in floats.

    It keeps clear of BLAS, whose threads would spin for a while afterwards and take the cores from ours.
    """
    parts = [np.einsum("s,...s", weights[rows], table[rows].T.astype(float, "C")) for rows in in_chunks(len(table))]
    return np.sum(parts, axis=0) if parts else np.zeros(table.shape[1:])


def ranges(lows: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """The concatenation of lows[k] + step * arange(counts[k])."""
    starts = np.cumsum(counts) - counts
    return np.repeat(lows - step * starts, counts) + step * np.arange(counts.sum())


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a table of counts, in lexical order, and which of them each row is."""
    keys = np.zeros(len(table), np.int64)
    span = 1
    for column in table.T:
        radix = int(column.max(initial=0)) + 1
        if span * radix >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
            span = len(table)
        keys = keys * radix + column
        span = span * radix
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return table[first], inverse
