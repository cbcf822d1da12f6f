"""Linear solves on a chain that is killed: x (diag(killing + leaving) − rates) = b."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov.direct.factors import beyond_range, factorise
from ctmc_polling.markov.direct.pattern import pattern_of
from ctmc_polling.markov.direct.substitution import Substitution
from ctmc_polling.markov.generators import cross_section

# Elimination is cheaper than GMRES on a block that is small or narrow, or whose band is small.
SMALL_BLOCK, NARROW_BLOCK, SMALL_BAND = 2000, 400, 3e7
RESIDUAL = 1e-13  # at which GMRES stops
LARGEST_ERROR = 1e-8  # that such a residual may stand for, once it is weighed by the time until the chain is killed

Solver = Callable[[np.ndarray], np.ndarray]


class SubGenerator:
    """Rates between states, none on the diagonal, cut into strongly connected blocks.

    The blocks are solved one after the other, so only they are factored and nothing fills in between
    them. Blocks too wide for that are swept state by state under GMRES.
    """

    def __init__(self, rates: sp.csr_array) -> None:
        self.rates = rates
        self.size = rates.shape[0]
        self.leaving = rates.sum(axis=1)
        count, labels = csgraph.connected_components(rates, connection="strong")
        self._blocks = count - 1 - labels.astype(np.int64)
        # SciPy finds the sinks first, but does not promise to.
        if (np.repeat(self._blocks, np.diff(rates.indptr)) > self._blocks[rates.indices]).any():
            self._blocks[:] = 0

    @functools.cached_property
    def width(self) -> float:
        """The cross-section of the largest block."""
        largest = self._blocks == np.bincount(self._blocks).argmax()
        return cross_section(self.rates[largest][:, largest]) if largest.sum() > SMALL_BLOCK else 1.0

    @property
    def is_cheap_to_factor(self) -> bool:
        return self.width <= max(NARROW_BLOCK, SMALL_BAND / self.size)

    def solver(self, killing: np.ndarray, adjoint: bool = False) -> Solver:
        """The map b -> x, where x[j] is the time in j, from b, until the chain is killed. `killing` may be complex.

        The adjoint maps a reward per state to the reward from each state until the chain is killed.
        """
        iteration = None if self.is_cheap_to_factor else _Iteration(self.rates, self._split_blocks, killing)
        return _KilledSolver(self, killing, adjoint, iteration)

    def eliminated(self, killing: np.ndarray) -> Substitution:
        return self._whole_blocks.substitution(killing)

    @functools.cached_property
    def _whole_blocks(self) -> "_BlockSweep":
        return _BlockSweep(self.rates, self._blocks)

    @functools.cached_property
    def _split_blocks(self) -> "_BlockSweep":
        is_large = (np.bincount(self._blocks) > SMALL_BLOCK // 10)[self._blocks]
        return _BlockSweep(self.rates, self._blocks * self.size + is_large * np.arange(self.size))


@dataclasses.dataclass(eq=False)
class _KilledSolver:
    """By the `iteration` until that fails once, and then by elimination."""

    chain: SubGenerator
    killing: np.ndarray
    adjoint: bool
    iteration: "_Iteration | None"
    factors: Substitution | None = None

    def __call__(self, b: np.ndarray) -> np.ndarray:
        if iteration := self.iteration:
            try:
                return iteration.solve(b, self.adjoint)
            except ConvergenceError:
                self.iteration = iteration = None
        self.factors = self.factors or self.chain.eliminated(self.killing)
        if not np.isfinite(x := self.factors.solve(b, self.adjoint)).all():
            raise beyond_range()
        return x


class _BlockSweep:
    """One block Gauss-Seidel sweep from zero, which is exact if no rate leads to an earlier block."""

    def __init__(self, rates: sp.csr_array, blocks: np.ndarray) -> None:
        def part(is_kept: np.ndarray) -> sp.csr_array:
            starts = np.append(0, np.cumsum(is_kept))[rates.indptr].astype(rates.indices.dtype)
            return sp.csr_array((rates.data[is_kept], rates.indices[is_kept], starts), rates.shape)

        steps = np.sign(blocks[rates.indices] - np.repeat(blocks, np.diff(rates.indptr))).astype(np.int8)
        self._blocks = blocks
        self._within = part(steps == 0)
        self._onward = part(steps > 0)
        self._out = part(steps != 0).sum(axis=1)
        self._pattern = pattern_of(self._within, blocks)

    def substitution(self, killing: np.ndarray) -> Substitution:
        killing = killing + self._out
        factors = factorise(self._pattern, self._within, killing)
        return Substitution(factors, killing + self._within.sum(axis=1), self._blocks, self._onward)


class _Iteration:
    """GMRES, preconditioned by sweeps. Raises ConvergenceError unless its error is proven to be small."""

    def __init__(self, rates: sp.csr_array, sweep: _BlockSweep, killing: np.ndarray) -> None:
        self._rates = rates
        self._sweep = sweep
        self._killing = killing
        self.diagonal = killing + rates.sum(axis=1)
        self._substitution = sweep.substitution(killing)

    def solve(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        x = self.iterated(b, adjoint, RESIDUAL)
        residual = np.abs(b - self.product(x, adjoint))
        if adjoint:
            is_proven = residual.max() * self._lifetimes.max() <= LARGEST_ERROR * np.abs(x).max()
        else:
            is_proven = residual @ self._lifetimes <= LARGEST_ERROR * np.abs(x).sum()
        if not is_proven:
            raise ConvergenceError("a small residual does not bound the error of this linear solve.")
        return x

    @functools.cached_property
    def _lifetimes(self) -> np.ndarray:
        """At least the mean time from each state until the chain is killed, by the real part of `killing`."""
        size = len(self._killing)
        if (least := self._killing.real.min()) * LARGEST_ERROR > RESIDUAL * np.abs(self.diagonal).max():
            return np.full(size, 1 / least)
        real = _Iteration(self._rates, self._sweep, self._killing.real) if np.iscomplexobj(self._killing) else self
        # If A v >= 1/2 in every state, then 2 v is a bound, however v was found.
        times = real.iterated(np.ones(size), True, 0.25 / np.sqrt(size))
        if not (real.product(times, True) - 1e-15 * real.diagonal * times).min() >= 0.5:
            raise ConvergenceError("the chain is nearly decomposable, so an iteration cannot be trusted.")
        return 2 * times

    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        return self.diagonal * x - (self._rates @ x if adjoint else x @ self._rates)

    def iterated(self, b: np.ndarray, adjoint: bool, residual: float) -> np.ndarray:
        def product(y: np.ndarray) -> np.ndarray:
            return self.product(self._substitution.solve(y, adjoint), adjoint)

        kind = self.diagonal.dtype
        operator = LinearOperator(self._rates.shape, product, dtype=kind)
        y, failed = gmres(operator, b.astype(kind), rtol=residual, restart=30, maxiter=15)
        if failed:
            raise ConvergenceError(f"a linear solve on {len(b):,} states stalled.")
        return self._substitution.solve(y, adjoint)
