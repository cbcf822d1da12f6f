"""Elimination by SciPy's SuperLU, for a small chain that soon returns to its likeliest state.

It compiles nothing. Its pivots subtract, which costs about a rounding for each jump on the way back to that state.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov.direct.pinned import LEAST_PIN_FLOW, Elimination, Pinned
from ctmc_polling.markov.generators import off_diagonal
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.methods import ROUNDING, Importance
from ctmc_polling.runtime.arrays import Array

MOST_JUMPS = 1e5  # on the way back; beyond this GTH elimination is the better way
ROUNDING_PER_JUMP = 1e-15
LEAST_PROBABILITY = 1e-250  # one that is nearer to underflow needs the exponents of GTH elimination


class _SuperLu:
    def __init__(self, rates: sp.csr_array, pin: int) -> None:
        free = sp.diags_array(1.0 * (np.arange(rates.shape[0]) != pin))
        leaving = rates.sum(axis=1)
        matrix = sp.csc_array(sp.diags_array(leaving) - (free @ rates @ free).T)
        try:
            self._lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4, options={"SymmetricMode": True})
        except RuntimeError:
            raise ConvergenceError("a pivot has cancelled.") from None
        jumps = self.solve(leaving, adjoint=True)
        self.jumps = float(jumps.max())
        if not 0.5 < jumps.min() <= self.jumps < MOST_JUMPS:
            raise ConvergenceError("the chain mixes too slowly for an accurate LU factorisation.")
        source = rates[[pin]].toarray()[0]
        source[pin] = leaving[pin]
        self.pi = self.solve(source)
        self.pi /= self.pi.sum()

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        return self._lu.solve(rhs, "T" if adjoint else "N")


class _OneClass(Pinned):
    def __init__(self, generator: sp.csr_array, pin: int) -> None:
        super().__init__(off_diagonal(generator), np.zeros(generator.shape[0], np.int32), np.array([pin]))
        self._factors = _SuperLu(self._rates, pin)
        self.pi = self._factors.pi
        self.rounding = ROUNDING + ROUNDING_PER_JUMP * self._factors.jumps
        flows = self.pi * self._leaving
        if not (flows[pin] >= LEAST_PIN_FLOW * flows.max() and self.pi.min() > LEAST_PROBABILITY):
            raise ConvergenceError("some probabilities are too small for an accurate LU factorisation.")

    def in_unit(self, unit: float) -> Array:
        return _SuperLu(self._rates * unit, int(self._pins[0])).pi

    def _substituting(self) -> _SuperLu:
        return self._factors


class SparseLu(Elimination):
    name = "sparse-lu"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        assert grid is not None
        assert grid.decays is not None
        super().__init__(_OneClass(generator, int((grid.coordinates @ grid.decays).argmin())), importance)
