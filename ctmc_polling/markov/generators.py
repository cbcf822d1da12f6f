"""Checks on a generator, and the classes of its states."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ctmc_polling.errors import ModelError
from ctmc_polling.markov.arrays import real_array

ROW_SUM_SLACK = 1e-9


def checked_generator(matrix: Any, name: str = "the generator", signed: bool = False) -> sp.csr_array:
    """A CSR copy of a dense or sparse generator, with a diagonal that is exactly minus the rest.

    If `signed`, the matrix is a change to a generator, and may have negative rates.
    """
    if not sp.issparse(matrix):
        matrix = real_array(name, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ModelError(f"{name} must be a square matrix with at least one row, not of shape {matrix.shape}.")
    given = sp.csr_array(matrix, copy=True)
    given.data = real_array(name, given.data)
    given.sum_duplicates()
    rates = off_diagonal(given)
    if not signed and rates.nnz and rates.data.min() < 0:
        entry = rates.data.argmin()
        row = np.searchsorted(rates.indptr, entry, side="right") - 1
        raise ModelError(
            f"{name} has the negative rate {rates.data[entry]:g} at [{row}, {rates.indices[entry]}]. "
            "Entries off the diagonal must be 0 or more."
        )
    sums = rates.sum(axis=1) + given.diagonal()
    for row in np.flatnonzero(np.abs(sums) > ROW_SUM_SLACK * abs(rates).sum(axis=1))[:1]:
        raise ModelError(
            f"row {row} of {name} sums to {sums[row]:g}. Rows must sum to zero: put minus the sum of a "
            "row's rates on its diagonal, and transpose a matrix whose columns sum to zero."
        )
    return with_diagonal(rates)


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
    size, first = rates.shape[0], np.flatnonzero(starts)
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
