"""The stationary vector of any finite generator, by a method chosen for its size and shape."""

import contextlib
import functools
import numbers
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError, ModelError
from ctmc_polling.markov.coarsening import Grid
from ctmc_polling.markov.connectivity import is_plainly_irreducible
from ctmc_polling.markov.generators import checked_generator, closed_classes, cross_section
from ctmc_polling.markov.methods import LEAST_LINEAR_ERROR, NEGLIGIBLE, Gth, Importance, Method, SparseLu, lu_fits
from ctmc_polling.markov.multilevel import Multilevel
from ctmc_polling.markov.runtime import usable_memory

GTH_STATES, GTH_DENSE_STATES, GTH_LAST_RESORT = 300, 3000, 8000
LU_STATES = 2500
LU_CROSS_SECTION = 40
WIDE_LU_CROSS_SECTION = 400  # where multilevel has no grid to go by, or the factors will serve many solves
USUAL_CAUSE = "The usual cause is rates that are very far apart, or parts of the chain that almost never meet."


class Report(NamedTuple):
    """How a stationary vector was found. `error` estimates the sum of its absolute errors."""

    method: str
    iterations: int
    error: float


def stationary(Q: Any, tol: float = 1e-10, report: bool = False) -> Any:
    """The vector π with π Q = 0 and sum 1, for a dense or sparse generator with one closed class.

    Tiny chains get GTH elimination, small or narrow ones sparse LU, and the rest the multilevel
    method. With `report`, returns (π, Report). Raises ConvergenceError if `tol` is missed.
    """
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ModelError(f"tol must be a number between 0 and 1, not {tol!r}.")
    equilibrium = Equilibrium(checked_generator(Q))
    equilibrium.refine(float(tol))
    return (equilibrium.pi, equilibrium.report) if report else equilibrium.pi


class Equilibrium:
    """A generator's stationary vector, with the setup kept for refinement and for linear solves.

    `generator` may be a function that makes it. It is then let go once a method has what it needs.
    `importance` gives the weight g of each state in the error norm, from the stationary vector.
    """

    def __init__(
        self,
        generator: sp.csr_array | Callable[[], sp.csr_array],
        grid: Grid | None = None,
        importance: Importance = np.ones_like,
        memory: int | None = None,
        many_solves: bool = False,
    ) -> None:
        self._make = generator if callable(generator) else functools.partial(sp.csr_array, generator)
        generator = self._make()
        is_whole = generator.shape[0] > 30_000 and is_plainly_irreducible(generator)
        classes = np.zeros(generator.shape[0], np.int8) if is_whole else closed_classes(generator)
        if classes.max() > 0:
            raise ModelError(
                f"the chain has {classes.max() + 1} closed classes, so its long run depends on where it "
                f"starts: states {np.argmax(classes == 0)} and {np.argmax(classes == 1)} never reach each "
                "other. Connect the classes, or solve one at a time."
            )
        self.size = len(classes)
        self.recurrent: np.ndarray | slice = slice(None)
        if classes.min() < 0:
            self.recurrent = states = np.flatnonzero(classes == 0)
            generator = generator[states][:, states]
            grid = None if grid is None else grid.part(states)
        self._generator, self._grid = generator, grid
        self._importance = functools.partial(_on_class, importance, self.recurrent, self.size)
        self._untried = _methods_for(generator, grid, memory or usable_memory(), many_solves)
        self._method: Method | None = None
        self._spare: Method | None = None
        self._turn = threading.Lock()

    def refine(self, tol: float) -> None:
        """Bring the error down to `tol`, by another method if the first stalls."""
        best = np.inf
        while True:
            if self._method is not None:
                self._method.refine(tol)
                if self._method.error <= tol:
                    return
                best = min(best, self._method.error)
            if not self._untried or best < 1e-13:
                reached, advice = (f" at an error of {best:.1e}", "Ask for a larger tol. ") if best < 1 else ("", "")
                raise ConvergenceError(
                    f"the solver stalled{reached} on {self.size:,} states, and needs {tol:.1e}. {advice}{USUAL_CAUSE}"
                )
            self._method = None
            try:
                self._method = self._untried.pop(0)(self._taken_generator(), self._grid, self._importance)
            except ConvergenceError:
                continue

    @property
    def method(self) -> Method:
        assert self._method is not None, "refine comes first"
        return self._method

    @property
    def pi(self) -> np.ndarray:
        return self._everywhere(self.method.pi)

    @property
    def report(self) -> Report:
        return Report(self.method.name, self.method.iterations, self.method.error)

    def excess(self, source: np.ndarray, tol: float) -> np.ndarray:
        """source · D, with D the deviation matrix: the time in each state, beyond its stationary share,
        after a start from `source`. The source must lie in the closed class."""
        source, pi = source[self.recurrent], self.method.pi
        source = source - source.sum() * pi  # and once more below, for a source that is nearly a multiple of π
        x = self._solved(lambda method: method.excess(source - source.sum() * pi, tol))
        return self._everywhere(x - x.sum() * pi)

    def potential(self, reward: np.ndarray, tol: float, uniformly: bool = False) -> np.ndarray:
        """D · reward: the reward, beyond its stationary rate, after a start in each state of the closed class.

        The error is relative, in the mean square under π, or over all states alike if `uniformly`.
        """
        reward, pi = reward[self.recurrent], self.method.pi
        reward = reward - reward[np.argmax(pi)]  # so that a constant leaves no rounding to solve for
        weights = np.ones(len(pi)) if uniformly else np.sqrt(np.maximum(pi, NEGLIGIBLE))
        h = self._solved(lambda method: method.potential(reward - pi @ reward, tol, weights))
        return self._everywhere(h - pi @ h)

    def _solved(self, solve: Callable[[Method], np.ndarray]) -> np.ndarray:
        """By the method that found π or, once that has stalled, by the next that can be afforded."""
        while True:
            method = self._spare or self.method
            try:
                return solve(method)
            except ConvergenceError:
                with self._turn:
                    if method is (self._spare or self.method):  # else another thread has replaced it
                        self._spare = self._method_after(method)

    def _method_after(self, stalled: Method) -> Method:
        first = self._untried.index(type(stalled)) + 1 if type(stalled) in self._untried else 0
        for kind in self._untried[first:]:
            with contextlib.suppress(ConvergenceError):
                method = kind(self._taken_generator(), self._grid, self._importance)
                method.refine(tol := max(self.method.error, LEAST_LINEAR_ERROR))
                if method.error <= tol:
                    return method
        raise ConvergenceError(f"a linear solve stalled on {self.size:,} states. {USUAL_CAUSE}") from None

    def _taken_generator(self) -> sp.csr_array:
        generator, self._generator = self._generator, None
        if generator is not None:
            return generator
        return self._make() if isinstance(self.recurrent, slice) else self._make()[self.recurrent][:, self.recurrent]

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        return _everywhere(values, self.recurrent, self.size)


def _everywhere(values: np.ndarray, recurrent: np.ndarray | slice, size: int) -> np.ndarray:
    if len(values) == size:
        return values
    vector = np.zeros(size)
    vector[recurrent] = values
    return vector


def _on_class(importance: Importance, recurrent: np.ndarray | slice, size: int, pi: np.ndarray) -> np.ndarray:
    return importance(_everywhere(pi, recurrent, size))[recurrent]


def _methods_for(generator: sp.csr_array, grid: Grid | None, memory: int, many_solves: bool) -> list[type[Method]]:
    """The methods that can be afforded, the likely fastest first."""
    size = generator.shape[0]
    if size <= GTH_STATES or (size <= GTH_DENSE_STATES and generator.nnz > 0.05 * size**2):
        return [Gth]
    last_resort: list[type[Method]] = [Gth] if size <= GTH_LAST_RESORT and 24 * size**2 < memory else []
    width = cross_section(generator) if grid is None else size / grid.extents.max()
    if not lu_fits(size, width, memory):
        return [Multilevel, *last_resort]
    if (
        size <= LU_STATES
        or (many_solves and size * width <= 5e7)
        or width <= (WIDE_LU_CROSS_SECTION if grid is None or many_solves else LU_CROSS_SECTION)
    ):
        return [SparseLu, *last_resort, Multilevel]
    return [Multilevel, SparseLu, *last_resort]
