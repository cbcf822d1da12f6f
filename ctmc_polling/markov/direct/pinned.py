"""Solves π Q = 0 and the Poisson equations by elimination, with one state of each closed class pinned.

Let A be −Q without the rows and columns of the pins, and q the rates out of the pins. Then N = A⁻¹ holds the mean
times in each state before a pin is hit, and π is proportional to q N, with 1 at each pin.
With Π = 1 π in each class, the deviation matrix is D = (I − Π) N (I − Π).
"""

import abc
import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import residuals
from ctmc_polling.markov.direct.factors import ZERO_EXPONENT, Factors, factorise
from ctmc_polling.markov.direct.pattern import pattern_of
from ctmc_polling.markov.direct.substitution import Substitution
from ctmc_polling.markov.generators import off_diagonal
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.methods import LEAST_LINEAR_ERROR, ROUNDING, Importance, StationaryMethod
from ctmc_polling.runtime.arrays import Array

LEAST_PIN_FLOW = 1e-4  # beside the busiest state's. A Poisson solution would be buried under a rarer pin's return time.
ROUNDING_PER_STEP = 2e-16  # along a path of the elimination tree; equal rates round alike, so these add up
OTHER_UNITS = math.sqrt(2), math.sqrt(3)  # of time, in which every rate and every step rounds otherwise


class _Solves(Protocol):
    def solve(self, rhs: Array, adjoint: bool = False) -> Array: ...


class Pinned(abc.ABC):
    """A chain whose states all lie in closed classes, which `classes` numbers from 0.

    `pi` holds each class's stationary vector, with about the relative error `rounding` in every entry.
    """

    pi: Array
    rounding: float

    def __init__(self, rates: sp.csr_array, classes: Array, pins: Array) -> None:
        self._rates = rates
        self._leaving = rates.sum(axis=1)
        self._classes = classes
        self._pins = pins

    @abc.abstractmethod
    def in_unit(self, unit: float) -> Array:
        """`pi` once more, from rates that are multiplied by `unit`."""

    @abc.abstractmethod
    def _substituting(self) -> _Solves:
        """For the chain that a jump into a pin kills."""

    def imbalance(self, x: Array) -> Array:
        """x Q"""
        return residuals.imbalance(*self._by_target, x)

    def left_poisson(self, source: Array, tol: float, scale: float = 0.0) -> Array:
        """source · D, to the relative error `tol`. Where its terms cancel, the error is relative to `scale`."""

        def centred(x: Array) -> Array:
            return x - self._by_class(x) * self.pi

        return self._refined(
            lambda x: centred(source + self.imbalance(x) if x.any() else source), centred, False, 1.0, tol, scale
        )

    def right_poisson(self, reward: Array, tol: float, weights: Array | float = 1.0) -> Array:
        """D · reward, to the relative error `tol` in the norm |weights · h|."""

        def centred(h: Array) -> Array:
            return h - self._by_class(self.pi * h)

        def residual(h: Array) -> Array:
            return centred(reward + residuals.drift(*self._by_target, h))

        return self._refined(residual, centred, True, weights, tol)

    def _refined(
        self,
        residual: Callable[[Array], Array],
        centred: Callable[[Array], Array],
        adjoint: bool,
        weights: Array | float,
        tol: float,
        scale: float = 0.0,
    ) -> Array:
        """The solution of a Poisson equation, by iterative refinement.

        N has a small relative error in every entry, so the error of N r is at most `rounding` · N |r|.
        That is large beside N r only where the signs of the residual r cancel.
        """
        substitution = self._substituting()

        def solve(rhs: Array) -> Array:
            rhs[self._pins] = 0
            return substitution.solve(rhs, adjoint)

        def length(vector: Array) -> float:
            largest = np.abs(vector).max()
            return float(largest and largest * np.linalg.norm(vector / largest * weights))

        best = np.zeros(len(self.pi))
        least_error = math.inf
        while True:
            rhs = residual(best)
            change = centred(solve(rhs))
            error = self.rounding * length(solve(np.abs(rhs)))
            if least_error < math.inf:  # a correction also shows the rounding of its residual
                error = max(error, length(change))
            if not error < least_error / 2:
                break
            best = best + change
            least_error = error
            if error <= tol * length(best):
                return best
        if least_error <= LEAST_LINEAR_ERROR * max(length(best), scale):
            return best
        raise ConvergenceError("the rounding error of this linear solve is as large as its result.")

    def _by_class(self, values: Array) -> Array:
        """For each state, the sum over its class. A pairwise sum rounds less than a running one."""
        if len(self._pins) == 1:
            return values.sum(keepdims=True)
        return np.bincount(self._classes, values)[self._classes]

    @functools.cached_property
    def _by_target(self) -> tuple[Array, Array, Array]:
        return residuals.by_target(self._rates)


class ClosedClasses(Pinned):
    """By GTH elimination, which never subtracts."""

    def __init__(self, generator: sp.csr_array, classes: Array) -> None:
        super().__init__(off_diagonal(generator), classes, np.unique(classes, return_index=True)[1])
        self._pattern = pattern_of(self._rates)
        self.rounding = ROUNDING + ROUNDING_PER_STEP * self._pattern.height
        self._factors: Factors | None = self._factorised(self._rates)
        self.pi = self._stationary(self._rates, self._factors)
        self._substitution: Substitution | None = None
        self._turn = threading.Lock()

        flows = self.pi * self._leaving
        busiest = np.zeros(len(self._pins))
        np.maximum.at(busiest, classes, flows)
        if (flows[self._pins] < LEAST_PIN_FLOW * busiest).any():
            best = np.flatnonzero(flows == busiest[classes])
            self._pins[classes[best]] = best
            self._factors = None

    def in_unit(self, unit: float) -> Array:
        rates = self._rates * unit
        return self._stationary(rates, self._factorised(rates))

    def _substituting(self) -> Substitution:
        with self._turn:
            if self._substitution is None:
                factors = self._factors or self._factorised(self._rates)
                self._factors = None
                self._substitution = Substitution(factors, self._leaving)
            return self._substitution

    def _factorised(self, rates: sp.csr_array) -> Factors:
        """A jump into a pin kills the chain, and a pin itself lasts for a mean time of 1."""
        is_pin = np.zeros(len(self._classes), bool)
        is_pin[self._pins] = True
        is_free = ~(np.repeat(is_pin, np.diff(rates.indptr)) | is_pin[rates.indices])
        free = sp.csr_array((rates.data * is_free, rates.indices, rates.indptr), rates.shape)
        return factorise(self._pattern, free, rates @ is_pin + is_pin)

    def _stationary(self, rates: sp.csr_array, factors: Factors) -> Array:
        """The time in each state per unit of time in its pin, normalised."""
        source = rates[self._pins].sum(axis=0)
        source[self._pins] = 1
        mantissas, exponents = factors.times_from(source)
        largest = np.full(len(self._pins), ZERO_EXPONENT, np.int32)
        np.maximum.at(largest, self._classes, exponents)
        times = np.ldexp(mantissas, exponents - largest[self._classes])
        return times / self._by_class(times)


class Elimination(StationaryMethod):
    def __init__(self, chain: Pinned, importance: Importance) -> None:
        self.importance = importance
        self._chain = chain
        self.pi = self._chain.pi
        self.error = self._chain.rounding * math.sqrt(self.importance(self.pi) @ self.pi)

    def refine(self, tol: float) -> None:
        """Where the rounding that can be expected is above `tol`, measure it."""
        with contextlib.suppress(ConvergenceError):
            previous = math.inf
            while self.error > tol:
                correction = self._chain.left_poisson(self._chain.imbalance(self.pi), 0.01)
                if not (size := self._size(correction)) < previous / 2:
                    return
                self.pi = np.maximum(self.pi + correction, 0)
                self.iterations += 1
                self.error = min(self.error, 2 * size + ROUNDING)
                previous = size
        if self.error > tol:  # a residual says nothing of the masses of metastable sets, but another elimination does
            scatter = max(self._size(self._chain.in_unit(unit) - self.pi) for unit in OTHER_UNITS)
            self.error = min(self.error, 4 * scatter + ROUNDING)

    def left_poisson(self, source: Array, tol: float) -> Array:
        return self._chain.left_poisson(source, tol)

    def right_poisson(self, reward: Array, tol: float, weights: Array) -> Array:
        return self._chain.right_poisson(reward, tol, weights)

    def _size(self, change: Array) -> float:
        return float(np.linalg.norm(change * self.norm_weights(self.pi)))


class Gth(Elimination):
    name = "gth"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(ClosedClasses(generator, np.zeros(generator.shape[0], np.int32)), importance)
