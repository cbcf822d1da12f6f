"""Linear solves on a chain that leaks: x (diag(leak + leaving) − rates) = b."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import residuals
from ctmc_polling.markov.generators import cross_section
from ctmc_polling.markov.hierarchy import by_target
from ctmc_polling.markov.methods import factorise, lu_fits
from ctmc_polling.markov.runtime import kernel, usable_memory

SMALL_BLOCK, NARROW_BLOCK, SMALL_BAND = 2000, 400, 3e7

Solver = Callable[[np.ndarray], np.ndarray]


class LeakingChain:
    """Rates between states, none on the diagonal, cut into strongly connected blocks.

    The blocks are solved one after the other, so only they are factored and nothing fills in between
    them. Blocks too wide for that are swept state by state under GMRES.
    """

    def __init__(self, rates: sp.csr_array) -> None:
        self.rates, self.size, self.leaving = rates, rates.shape[0], rates.sum(axis=1)
        self._links = rates.tocoo()
        count, labels = csgraph.connected_components(rates, connection="strong")
        self._blocks = count - 1 - labels.astype(np.int64)  # SciPy finds the sinks first

    @functools.cached_property
    def width(self) -> float:
        """The cross-section of the largest block."""
        largest = self._blocks == np.bincount(self._blocks).argmax()
        return cross_section(self.rates[largest][:, largest]) if largest.sum() > SMALL_BLOCK else 1.0

    @property
    def is_cheap_to_factor(self) -> bool:
        return self.width <= max(NARROW_BLOCK, SMALL_BAND / self.size)

    def solver(self, leak: np.ndarray, adjoint: bool = False) -> Solver:
        """The map b -> x, where x[j] is the time in j, from b, until the chain leaks. `leak` may be complex.

        The adjoint maps a reward per state to the reward from each state until the chain leaks.
        """
        blocks = self._blocks.max() - self._blocks if adjoint else self._blocks
        direct = functools.cache(lambda: self._sweeper(leak, adjoint, blocks))
        if self.is_cheap_to_factor:
            return functools.partial(self._refined, direct(), leak, adjoint)
        is_large = (np.bincount(blocks) > SMALL_BLOCK // 10)[blocks]
        sweep = self._sweeper(leak, adjoint, blocks * self.size + is_large * np.arange(self.size))

        def solve(b: np.ndarray) -> np.ndarray:
            if not direct.cache_info().currsize:
                try:
                    return self._iterated(sweep, leak, adjoint, b)
                except ConvergenceError:
                    if not lu_fits(self.size, self.width, usable_memory()):
                        raise
            return self._refined(direct(), leak, adjoint, b)

        return solve

    def _sweeper(self, leak: np.ndarray, adjoint: bool, blocks: np.ndarray) -> Solver:
        """One block Gauss-Seidel sweep from zero, which is exact if no rate leads to an earlier block."""
        sources, targets = self._links.coords[:: -1 if adjoint else 1]
        rates, shape = self._links.data, self.rates.shape
        inside, forward = blocks[sources] == blocks[targets], blocks[sources] < blocks[targets]
        within = sp.csc_array((rates[inside], (targets[inside], sources[inside])), shape=shape)
        try:
            factors = factorise(sp.diags_array(leak + self.leaving) - within)
        except RuntimeError:
            raise _too_stiff() from None
        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise _too_stiff()
        order = np.lexsort((factors.perm_c, blocks))
        place = np.argsort(order)
        from_factors = place[np.argsort(factors.perm_c)]

        def reordered(part: sp.coo_array) -> sp.csr_array:
            return sp.csr_array((part.data, (from_factors[part.row], from_factors[part.col])), shape=shape)

        between = sp.csr_array((rates[forward], (place[targets[forward]], place[sources[forward]])), shape=shape)
        lower = reordered(sp.tril(factors.L, -1, "coo")) - between
        upper = reordered(sp.triu(factors.U, 1, "coo"))
        pivots = factors.U.diagonal()[factors.perm_c[order]]
        arrays = [np.append(np.flatnonzero(np.diff(blocks[order], prepend=-1)), self.size)]
        for part in (lower, upper):
            arrays += [
                part.indptr.astype(np.int64),
                part.indices.astype(np.uint32),
                part.data.astype(pivots.dtype),
            ]

        def sweep(b: np.ndarray) -> np.ndarray:
            x = b[order].astype(pivots.dtype, copy=False)
            _solve_blocks(*arrays, pivots, x)
            return x[place]

        return sweep

    def _residual(self, leak: np.ndarray, adjoint: bool, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        product = residuals.drift if adjoint else residuals.imbalance
        moved = product(*self._by_target, np.ascontiguousarray(x.real))
        if np.iscomplexobj(x):
            moved = moved + 1j * product(*self._by_target, np.ascontiguousarray(x.imag))
        return b - leak * x + moved

    @functools.cached_property
    def _by_target(self) -> tuple[np.ndarray, ...]:
        return by_target(self.rates)

    def _refined(self, sweep: Solver, leak: np.ndarray, adjoint: bool, b: np.ndarray) -> np.ndarray:
        """LU loses a digit for each tenfold of the jumps before a leak. Exact residuals win them back."""
        x = sweep(b)
        if self._is_ordered and not adjoint and np.abs(x) @ self.leaving <= 1e3 * np.abs(b).sum():
            return x
        for _ in range(12):
            correction = sweep(self._residual(leak, adjoint, b, x))
            x += correction
            if np.abs(correction).sum() <= 1e-11 * np.abs(x).sum():
                return x
        raise _too_stiff()

    @functools.cached_property
    def _is_ordered(self) -> bool:
        """The order of SciPy's labels is not documented, so the shortcut above does not take it on trust."""
        return bool((self._blocks[self._links.row] <= self._blocks[self._links.col]).all())

    def _iterated(self, sweep: Solver, leak: np.ndarray, adjoint: bool, b: np.ndarray) -> np.ndarray:
        diagonal, incoming = leak + self.leaving, self.rates if adjoint else self.rates.T

        def product(y: np.ndarray) -> np.ndarray:
            x = sweep(y)
            return diagonal * x - incoming @ x

        operator = LinearOperator(self.rates.shape, product, dtype=diagonal.dtype)
        y, failed = gmres(operator, b.astype(diagonal.dtype), rtol=1e-13, restart=30, maxiter=15)
        if failed:
            raise ConvergenceError(
                f"a linear solve on {self.size:,} states stalled. Ask for a larger tol, which makes the chain smaller."
            )
        return sweep(y)


def _too_stiff() -> ConvergenceError:
    return ConvergenceError(
        "the fastest and the slowest rates are too far apart for this question in double precision. "
        "Bring them closer together."
    )


@kernel
def _solve_blocks(
    blocks: np.ndarray,
    lower_ptr: np.ndarray,
    lower_columns: np.ndarray,
    lower: np.ndarray,
    upper_ptr: np.ndarray,
    upper_columns: np.ndarray,
    upper: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve a block triangular system in place. `lower` holds each block's L and all that is left of it."""
    for block in range(len(blocks) - 1):
        for i in range(blocks[block], blocks[block + 1]):
            total = x[i]
            for e in range(lower_ptr[i], lower_ptr[i + 1]):
                total -= lower[e] * x[lower_columns[e]]
            x[i] = total
        for i in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            total = x[i]
            for e in range(upper_ptr[i], upper_ptr[i + 1]):
                total -= upper[e] * x[upper_columns[e]]
            x[i] = total / pivots[i]
