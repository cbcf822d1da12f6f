"""Checks on a generator, and the classes of its states."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime.arrays import NOISE, ROUNDING_SLACK, TRANSPOSED_RATIO, real_array

# A function of a matrix, such as `logm`, errs in every entry by this many last bits of the largest.
NOISY_BITS = 64


def checked_generator(
    matrix: "ArrayLike | sp.sparray", name: str = "the generator", base: sp.csr_array | None = None
) -> sp.csr_array:
    """A CSR copy of a dense or sparse generator, with a diagonal that is exactly minus the rest.

    So the gap that rounding leaves in a row goes into its diagonal. With `base`, the matrix is a change to
    that generator, and may have negative rates where `base` has positive ones.
    """
    last_bit = float(np.finfo(np.float32 if getattr(matrix, "dtype", None) == np.float32 else float).eps)
    if not isinstance(matrix, sp.sparray | sp.spmatrix):
        matrix = real_array(name, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ModelError(f"{name} must be a square matrix with at least one row, not of shape {matrix.shape}.")
    if base is not None and base.shape != matrix.shape:
        raise ModelError(f"G0 has shape {base.shape} but {name} has shape {matrix.shape}. They must be equal.")
    given = sp.csr_array(matrix, copy=True)
    given.data = real_array(name, given.data)
    given.sum_duplicates()
    rates = off_diagonal(given)
    diagonal = given.diagonal()
    sizes = np.maximum(abs(rates).sum(axis=1), np.abs(diagonal))
    if rates.data.min(initial=0) < 0:
        noise = np.maximum(NOISE * sizes, NOISY_BITS * last_bit * sizes.max())
        rates = _without_negative_noise(name, rates, noise, base)
    _check_sums(name, rates, diagonal, sizes, last_bit)
    return with_diagonal(rates)


def _without_negative_noise(
    name: str, rates: sp.csr_array, noise: np.ndarray, base: sp.csr_array | None
) -> sp.csr_array:
    """The rates without the negative ones that are within their row's `noise`. Others must lower a rate of `base`."""
    is_negative = rates < 0 if base is None else (rates < 0) > (base > 0)
    negative = sp.coo_array(rates.multiply(is_negative))
    for entry in np.flatnonzero(negative.data < -noise[negative.row])[:1]:
        place = (
            f"{name} has the negative rate {negative.data[entry]:g} at [{negative.row[entry]}, {negative.col[entry]}]"
        )
        if base is None:
            raise ModelError(f"{place}. Entries off the diagonal must be 0 or more.")
        raise ModelError(f"{place}, where G0 has none. So G0 + eps·{name} is a generator for no eps > 0.")
    return off_diagonal(rates - negative)


def _check_sums(name: str, rates: sp.csr_array, diagonal: np.ndarray, sizes: np.ndarray, last_bit: float) -> None:
    """Refuse a matrix whose rows miss zero by more than rounding explains."""
    row_sums = rates.sum(axis=1) + diagonal
    row_gaps = _relative_gaps(row_sums, diagonal, sizes, last_bit)
    row = int(row_gaps.argmax())
    if row_gaps[row] <= max(NOISE, NOISY_BITS * last_bit):
        return
    column_sums = rates.sum(axis=0) + diagonal
    column_sizes = np.maximum(abs(rates).sum(axis=0), np.abs(diagonal))
    column_gap = _relative_gaps(column_sums, diagonal, column_sizes, last_bit).max()
    found = f"row {row} of {name} sums to {row_sums[row]:g}"
    if column_gap <= min(row_gaps[row] / TRANSPOSED_RATIO, ROUNDING_SLACK):
        raise ModelError(f"{found}, while its columns sum to zero. Rows must sum to zero: transpose the matrix.")
    if row_gaps[row] <= ROUNDING_SLACK:
        return
    for sums, remedy in ((row_sums, "P - I"), (column_sums, "its transpose, P.T - I")):
        if diagonal.min() >= 0 and np.abs(sums - 1).max() <= ROUNDING_SLACK:
            raise ModelError(
                f"{found}: it looks like a transition matrix P, but a generator's rows sum to zero. "
                f"Pass {remedy}, which has the same stationary vector."
            )
    raise ModelError(
        f"{found}. Rows must sum to zero, to within a thousandth of their rates: put minus the sum of a "
        "row's rates on its diagonal, and transpose a matrix whose columns sum to zero."
    )


def _relative_gaps(sums: np.ndarray, diagonal: np.ndarray, sizes: np.ndarray, last_bit: float) -> np.ndarray:
    """Each sum as a share of its row's size; 0 where the subtraction in P − I explains it."""
    gaps = np.abs(sums)
    # Such a diagonal is known to the last bits of 1, however small it is, and has no bits below those.
    tiny = np.flatnonzero((gaps > 0) & (gaps <= 2 * last_bit))
    gaps[tiny[diagonal[tiny] % (last_bit / 2) == 0]] = 0
    return np.divide(gaps, sizes, out=gaps, where=sizes > 0)


def off_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    rates = sp.csr_array(matrix - sp.diags_array(matrix.diagonal()))
    rates.eliminate_zeros()
    return rates


def with_diagonal(rates: sp.csr_array) -> sp.csr_array:
    """The generator with these rates off the diagonal."""
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def closed_classes(generator: sp.csr_array) -> np.ndarray:
    """The number of each state's closed class, in order of their first states; −1 for a transient state."""
    count, component = csgraph.connected_components(generator, connection="strong")
    if count == 1:
        return component
    sources = np.repeat(component, np.diff(generator.indptr))
    is_closed = np.ones(count, bool)
    is_closed[sources[sources != component[generator.indices]]] = False
    first_state = np.unique(component, return_index=True)[1]
    closed = np.flatnonzero(is_closed)
    number = np.full(count, -1)
    number[closed[np.argsort(first_state[closed])]] = np.arange(len(closed))
    return number[component]


def reachable(rates: sp.csr_array, starts: np.ndarray) -> np.ndarray:
    """Whether each state can be reached from one where `starts` is true."""
    size = rates.shape[0]
    first = np.flatnonzero(starts)
    indices = np.concatenate([rates.indices, first.astype(rates.indices.dtype)])
    indptr = np.append(rates.indptr, len(indices)).astype(indices.dtype)
    rooted = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]


def cross_section(generator: sp.csr_array) -> float:
    """About how many states must go to cut the chain in two. The cost of its LU grows with the cube."""
    links = sp.csr_array((np.ones(generator.nnz), generator.indices, generator.indptr), generator.shape)
    degrees = np.diff(links.indptr) + np.bincount(links.indices, minlength=links.shape[0])
    # A few hubs would make any graph look wide, yet elimination just leaves them to the last.
    ordinary = degrees <= max(50, np.sqrt(len(degrees)))
    if not ordinary.any():
        return len(degrees)
    links = links if ordinary.all() else links[ordinary][:, ordinary]
    links = sp.csr_array(links + links.T)
    order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    reach = np.abs(np.repeat(position, np.diff(links.indptr)) - position[links.indices])
    return float(reach.max(initial=1) + (~ordinary).sum())
