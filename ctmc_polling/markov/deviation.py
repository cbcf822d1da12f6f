"""The deviation matrix D = ∫ (P(t) − Π) dt of any finite generator Q, with Π its ergodic projection.

It is the one matrix with Q D = D Q = Π − I and Π D = D Π = 0 (Saxena et al., Remark 7.3).
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator

from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.markov.direct.pinned import ClosedClasses
from ctmc_polling.markov.generators import checked_generator, closed_classes, off_diagonal
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.stationary_solver import SMALL_STATES, StationarySolver
from ctmc_polling.markov.subgenerator import Solver, SubGenerator
from ctmc_polling.runtime import usable_memory

TOLERANCE = 1e-12


def deviation_operator(Q: "ArrayLike | sp.sparray") -> LinearOperator:
    """D as an operator: `D @ f` and `x @ D` reuse one solver setup, and no dense matrix is formed.

    Parameters
    ----------
    Q : dense or sparse matrix
        A generator.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        The deviation matrix.

    Raises
    ------
    ModelError
        If a matrix is no generator.

    Examples
    --------
    >>> (cp.markov.deviation_operator([[-1, 1], [1, -1]]) @ np.array([1.0, 0.0])).round(9).tolist()
    [0.25, -0.25]
    """
    return Deviation(checked_generator(Q)).operator


def deviation_matrix(Q: "ArrayLike | sp.sparray") -> np.ndarray:
    """The deviation matrix D = ∫ (exp(Qt) − Π) dt, with an error of at most 1e-10 of its largest entry.

    Parameters
    ----------
    Q : dense or sparse matrix
        A generator. It may have transient states and several closed classes.

    Returns
    -------
    array
        Dense.

    Raises
    ------
    ModelError
        If a matrix is no generator.

    Examples
    --------
    >>> cp.markov.deviation_matrix([[-1, 1], [1, -1]]).round(9).tolist()
    [[0.25, -0.25], [-0.25, 0.25]]
    """
    generator = checked_generator(Q)
    size = generator.shape[0]
    if 16 * size**2 > usable_memory():
        raise TooLargeError(f"a dense matrix of {size:,} rows does not fit in memory. Use deviation_operator.")
    deviation = Deviation(generator)
    matrix = np.eye(size)
    cancelling = []
    for row in matrix:
        try:
            row[:] = deviation.left(row)
        except ConvergenceError:  # from a state between two metastable sets, their huge terms cancel
            cancelling.append(row)
    for row in cancelling:
        row[:] = deviation.left(row, np.abs(matrix).max())
    return matrix


def dense_rows(left: Solver, size: int) -> np.ndarray:
    """The matrix M for which left(x) = x M."""
    matrix = np.eye(size)
    for row in matrix:
        row[:] = left(row)
    return matrix


def as_operator(size: int, left: Solver, right: Solver) -> LinearOperator:
    """The operator M with left(x) = x M and right(f) = M f, for complex vectors too."""

    def extended(action: Solver) -> Callable[[np.ndarray], np.ndarray]:
        def act(vector: np.ndarray) -> np.ndarray:
            vector = np.asarray(vector).ravel()
            result = action(vector.real.astype(float))
            return result + 1j * action(vector.imag.astype(float)) if np.iscomplexobj(vector) else result

        return act

    return LinearOperator((size, size), matvec=extended(right), rmatvec=extended(left), dtype=float)


class _TransientStates:
    """Some states of a chain, and the time spent in them until it gets out."""

    def __init__(self, rates: sp.csr_array, inside: np.ndarray) -> None:
        self.states = np.flatnonzero(inside)
        self.out = sp.csr_array(rates[self.states] @ sp.diags_array(~inside * 1.0))
        self._chain = SubGenerator(rates[self.states][:, self.states]) if len(self.states) else None

    @functools.cached_property
    def left(self) -> Solver:
        return self._chain.solver(self.out.sum(axis=1)) if self._chain else np.copy

    @functools.cached_property
    def right(self) -> Solver:
        return self._chain.solver(self.out.sum(axis=1), adjoint=True) if self._chain else np.copy


class Deviation:
    """The classes of a chain, with Π = W V, and the action of D.

    Row c of V is the stationary vector of class c, and column c of W holds the probabilities of ending
    there. D = (I − Π) N (I − Π) for any N that inverts −Q on its range. Large classes have a stationary solver
    each. The small ones, of which there can be a million, share one elimination.
    """

    def __init__(self, generator: sp.csr_array, grid: Grid | None = None) -> None:
        rates = off_diagonal(generator)
        self.classes = closed_classes(generator)
        self.size, closed = len(self.classes), np.flatnonzero(self.classes >= 0)
        sizes = np.bincount(self.classes[closed])
        shares = np.zeros(self.size)
        is_small = self.classes >= 0
        self._large = []
        for number in np.flatnonzero(sizes > SMALL_STATES):
            states = np.flatnonzero(self.classes == number)
            inner = generator if len(states) == self.size else generator[states][:, states]
            solver = StationarySolver(inner, grid and grid.part(states), prefers_elimination=True)
            solver.refine(TOLERANCE)
            self._large.append((states, solver))
            shares[states] = solver.pi
            is_small[states] = False

        self._small_states = small = np.flatnonzero(is_small)
        self._small: ClosedClasses | None = None
        if len(small):
            self._small = ClosedClasses(
                generator[small][:, small], np.unique(self.classes[small], return_inverse=True)[1]
            )
            shares[small] = self._small.pi
        self._transient = _TransientStates(rates, self.classes < 0)
        self.V = sp.csr_array((shares[closed], (self.classes[closed], closed)), shape=(len(sizes), self.size))
        members = sp.csr_array((np.ones(len(closed)), (closed, self.classes[closed])), shape=self.V.shape[::-1])
        self.W = members + self._absorption(rates, members) if len(closed) < self.size else members

    @property
    def operator(self) -> LinearOperator:
        return as_operator(self.size, self.left, self.right)

    def left(self, source: np.ndarray, scale: float = 0.0) -> np.ndarray:
        """source · D. Where its terms cancel, the error is relative to `scale`."""
        source = source - source @ self.W @ self.V
        x = np.zeros(self.size)
        passing, small = self._transient.states, self._small_states
        x[passing] = self._transient.left(source[passing])
        source += x[passing] @ self._transient.out
        if self._small:
            x[small] = self._small.left_poisson(source[small], TOLERANCE, scale)
        for states, solver in self._large:
            x[states] = solver.left_poisson(source[states], TOLERANCE)
        return x - x @ self.W @ self.V

    def right(self, reward: np.ndarray) -> np.ndarray:
        """D · reward"""
        reward = reward - self.W @ (self.V @ reward)
        h = np.zeros(self.size)
        passing, small = self._transient.states, self._small_states
        if self._small:
            h[small] = self._small.right_poisson(reward[small], TOLERANCE)
        for states, solver in self._large:
            h[states] = solver.right_poisson(reward[states], TOLERANCE, uniformly=True)
        h[passing] = self._transient.right(reward[passing] + self._transient.out @ h)
        return h - self.W @ (self.V @ h)

    def _absorption(self, rates: sp.csr_array, members: sp.csr_array) -> sp.csr_array:
        """The transient rows of W. Parts of the chain that are not connected share each solve."""
        passing = self._transient.states
        into = sp.csr_array(self._transient.out @ members)
        part_count, parts = csgraph.connected_components(rates, connection="weak")
        class_parts = parts[self.V.indices[self.V.indptr[:-1]]]
        waiting = np.unique(into.indices)
        found = []
        while len(waiting):
            firsts = np.unique(class_parts[waiting], return_index=True)[1]
            batch = waiting[firsts]
            waiting = np.delete(waiting, firsts)
            chosen = np.zeros(into.shape[1])
            class_of_part = np.zeros(part_count, np.int64)
            chosen[batch], class_of_part[class_parts[batch]] = 1.0, batch
            chances = self._transient.right(into @ chosen)
            rows = passing[chances > 0]
            found.append((chances[chances > 0], rows, class_of_part[parts[rows]]))
        chances, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return sp.csr_array((chances, (rows, columns)), shape=members.shape)
