"""The sweeps and cycles of the multilevel method with plain sparse matrices, as a reference for its kernels."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from ctmc_polling.markov.multilevel.smoother import kernels, steps
from ctmc_polling.markov.multilevel.smoother.cycles import Cycles
from ctmc_polling.markov.multilevel.smoother.levels import ChainLevel


def jump_matrix(level: ChainLevel, part: int | None = None) -> sp.csc_array:
    """P, or one of its three parts: the jumps from earlier lines, the lagged ones, and those inside a line."""
    starts, sources, chances = level.jumps
    total = sp.csc_array((level.size, level.size))
    for row in starts if part is None else starts[part : part + 1]:
        entries = slice(row[0], row[-1])
        total += sp.csc_array((chances[entries], sources[entries].astype(int), (row - row[0]).astype(int)), total.shape)
    return total


def swept(level: ChainLevel, x: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """A block Gauss-Seidel step on x (I − P) = rhs: with the lagged part L, it solves y (I − P + L) = rhs + x L."""
    lagged = jump_matrix(level, kernels.LAGGED) + sp.diags_array(steps.SELF_LAG * level.self_lags)
    return spsolve(sp.csc_array((sp.eye_array(level.size) - jump_matrix(level) + lagged).T), rhs + x @ lagged)


def cycled(cycles: Cycles, x: np.ndarray, rhs: np.ndarray, depth: int = 0, sweeps_first: bool = True) -> np.ndarray:
    """One cycle from x, for a right-hand side that sums to zero."""
    level = cycles.level(depth)
    if not cycles.coarse:
        return swept(level, x, rhs)
    if depth == len(cycles.coarse):
        return rhs @ cycles.coarsest_inverse
    x = swept(level, x, rhs) if sweeps_first else x.copy()
    coarse = cycles.coarse[depth]
    residual = np.bincount(coarse.aggregate, rhs - x + x @ jump_matrix(level))
    correction = np.zeros(coarse.size)
    for visit in range(coarse.visits):
        correction = cycled(cycles, correction, residual, depth + 1, visit == 0)
    x[level.read] += coarse.shares * correction[coarse.read_aggregates]
    for _ in range(2 if depth > 0 and len(level.fed) == level.size else 1):
        x = swept(level, x, rhs)
    return x
