"""Solves π Q = 0 with π 1 = 1 for a finite generator Q, and the Poisson equations x Q = −b and Q h = −f.

The methods are tried in the order of their predicted cost, and the next takes over when one stalls.
"""

import contextlib
import functools
import numbers
import threading
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ctmc_polling.errors import ConvergenceError, ModelError, TooLargeError
from ctmc_polling.markov.connectivity import is_plainly_irreducible
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.direct.plain import SparseLu
from ctmc_polling.markov.generators import checked_generator, closed_classes, cross_section, off_diagonal, reachable
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.lyapunov import Lyapunov
from ctmc_polling.markov.methods import LEAST_LINEAR_ERROR, NEGLIGIBLE, Importance, StationaryMethod
from ctmc_polling.markov.multilevel.solver import Multilevel

# Elimination comes first where it is about as fast as the multilevel method: on small, dense or narrow chains.
SMALL_STATES = 2500
PLAIN_STATES, PLAIN_BAND = (300, 5000), 8e5  # where SuperLU is faster than both, and states times cross-section
DENSE_SHARE = 0.05
NARROW = 40  # states in a cross-section
WIDE = 400  # the same, where the multilevel method has no grid to go by, or elimination is preferred
PREFERRED_BAND = 5e7  # states times cross-section
MOST_CONFIRMATIONS = 4  # rounds of iterating further because the flow across a cut does not balance
USUAL_CAUSE = "The usual cause is rates that are very far apart, or parts of the chain that almost never meet."


class SeveralClassesError(ModelError):
    """A chain has no one stationary law."""


class Report(NamedTuple):
    """How a stationary vector was found. `error` estimates the sum of its absolute errors."""

    method: str
    iterations: int
    error: float

    @property
    def is_entrywise(self) -> bool:
        """Whether each probability has that relative error, as after an elimination."""
        return self.method in (Gth.name, SparseLu.name)


def stationary(
    Q: "ArrayLike | sp.sparray", tol: float = 1e-10, report: bool = False
) -> np.ndarray | tuple[np.ndarray, Report]:
    """The vector π with π Q = 0 and sum 1.

    Small or narrow chains get GTH elimination, and so do nearly decomposable ones.
    The rest get the multilevel method.

    Parameters
    ----------
    Q : dense or sparse matrix
        A generator with one closed class.
    tol : float
        The most for the total-variation error.
    report : bool
        Whether to say how it was solved.

    Returns
    -------
    array, or (array, report)
        The report has `method`, `iterations` and `error`.

    Raises
    ------
    ModelError
        If a matrix is no generator.
    ConvergenceError
        If `tol` is missed.

    Examples
    --------
    >>> cp.markov.stationary([[-1, 1], [3, -3]]).round(9).tolist()
    [0.75, 0.25]
    """
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ModelError(f"tol must be a number between 0 and 1, not {tol!r}.")
    solver = StationarySolver(checked_generator(Q))
    solver.refine(float(tol))
    return (solver.pi, solver.report) if report else solver.pi


class StationarySolver:
    """A generator's stationary vector, with the setup kept for refinement and for linear solves.

    `generator` may be a function that makes it. It is then let go once a method has what it needs.
    `importance` gives the weight g of each state in the error norm, from the stationary vector.
    `prefers_elimination` says that its factors would serve many solves, or that an iteration is likely to stall.
    `has_one_regime` says that the chain is known to have no metastable states, which spares a check.
    `origins` marks the states in which the chain may start. A closed class that none of them leads to is left out.
    """

    def __init__(
        self,
        generator: sp.csr_array | Callable[[], sp.csr_array],
        grid: Grid | None = None,
        importance: Importance = np.ones_like,
        prefers_elimination: bool = False,
        has_one_regime: bool = False,
        origins: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self._make = generator if callable(generator) else functools.partial(sp.csr_array, generator)
        generator = self._make()
        is_whole = generator.shape[0] > 30_000 and is_plainly_irreducible(generator)
        classes = np.zeros(generator.shape[0], np.int8) if is_whole else closed_classes(generator)
        if classes.max() > 0 and origins:
            classes = _reached(classes, generator, origins())
        if classes.max() > 0:
            raise SeveralClassesError(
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
        self._generator = generator
        self._grid = grid
        self._importance = functools.partial(_on_class, importance, self.recurrent, self.size)
        self._untried = _methods_for(generator, grid, prefers_elimination)
        if has_one_regime and grid is not None and grid.decays is not None and _is_plain(generator.shape[0], grid):
            self._untried.insert(0, SparseLu)
        self._has_one_regime = has_one_regime
        self.has_stalled = False
        self._method: StationaryMethod | None = None
        self._spare: StationaryMethod | None = None
        self._lyapunov: Lyapunov | None = None
        self._turn = threading.Lock()

    def refine(self, tol: float) -> None:
        """Bring the error down to `tol`, by another method if the first stalls."""
        best = np.inf
        obstacle = ""
        while True:
            if self._method is not None:
                self._refine(self._method, tol)
                if self._method.error <= tol:
                    return
                best = min(best, self._method.error)
                self.has_stalled = True
            if not self._untried or best < 1e-13:
                reached, advice = (f" at an error of {best:.1e}", "Ask for a larger tol. ") if best < 1 else ("", "")
                raise ConvergenceError(
                    f"the solver stalled{reached} on {self.size:,} states, and needs {tol:.1e}. "
                    f"{advice}{USUAL_CAUSE}{obstacle}"
                )
            self._method = None
            try:
                self._method = self._untried.pop(0)(self._taken_generator(), self._grid, self._importance)
            except (ConvergenceError, TooLargeError) as refusal:
                obstacle = f" Elimination is right for such chains, but {refusal}"

    def _refine(self, method: StationaryMethod, tol: float) -> None:
        """An iteration's own estimate counts only once the flow into and out of every metastable set balances too."""
        if method.error <= tol:
            return
        method.refine(tol)
        if self._has_one_regime or not method.may_miss_metastability:
            return
        for _ in range(MOST_CONFIRMATIONS):
            if not method.error < 1:
                return
            own_error = method.error
            try:
                method.error = max(own_error, self._lyapunov_function(method).error_across_cuts(method.pi))
            except ConvergenceError:
                method.error = np.inf
            if method.error <= tol or own_error > tol or method.error == np.inf:
                return
            method.refine(own_error * tol / method.error / 4)
        method.error = np.inf

    def is_proven(self, leverage: float = 1.0) -> bool:
        """Whether the reported error is a proven bound, even if `leverage` multiplies what rounding leaves open."""
        if len(self.method.pi) == 1:
            return True
        try:
            correction, rest = self._lyapunov_function(self.method).proven_error(self.method)
        except (ConvergenceError, TooLargeError):
            return False
        return correction + leverage * rest <= self.method.error

    def _lyapunov_function(self, method: StationaryMethod) -> Lyapunov:
        if self._lyapunov is None:
            self._lyapunov = Lyapunov(self._taken_generator(), method)
        return self._lyapunov

    @property
    def method(self) -> StationaryMethod:
        assert self._method is not None, "refine comes first"
        return self._method

    @property
    def pi(self) -> np.ndarray:
        return self._everywhere(self.method.pi)

    @property
    def report(self) -> Report:
        return Report(self.method.name, self.method.iterations, self.method.error)

    def left_poisson(self, source: np.ndarray, tol: float) -> np.ndarray:
        """source · D, with D the deviation matrix: the time in each state, beyond its stationary share,
        after a start from `source`. The source must lie in the closed class."""
        source = source[self.recurrent]
        pi = self.method.pi
        source = source - source.sum() * pi  # and once more below, for a source that is nearly a multiple of π
        x = self._solved(lambda method: method.left_poisson(source - source.sum() * pi, tol))
        return self._everywhere(x - x.sum() * pi)

    def right_poisson(self, reward: np.ndarray, tol: float, uniformly: bool = False) -> np.ndarray:
        """D · reward: the reward, beyond its stationary rate, after a start in each state of the closed class.

        The error is relative, in the mean square under π, or over all states alike if `uniformly`.
        """
        reward = reward[self.recurrent]
        pi = self.method.pi
        reward = reward - reward[np.argmax(pi)]  # so that a constant leaves no rounding to solve for
        weights = np.ones(len(pi)) if uniformly else np.sqrt(np.maximum(pi, NEGLIGIBLE))
        h = self._solved(lambda method: method.right_poisson(reward - pi @ reward, tol, weights))
        return self._everywhere(h - pi @ h)

    def _solved(self, solve: Callable[[StationaryMethod], np.ndarray]) -> np.ndarray:
        """By the method that found π or, once that has stalled, by the next that can be afforded."""
        while True:
            method = self._spare or self.method
            try:
                return solve(method)
            except ConvergenceError:
                with self._turn:
                    if method is (self._spare or self.method):  # else another thread has replaced it
                        self._spare = self._method_after(method)

    def _method_after(self, stalled: StationaryMethod) -> StationaryMethod:
        first = self._untried.index(type(stalled)) + 1 if type(stalled) in self._untried else 0
        for kind in self._untried[first:]:
            with contextlib.suppress(ConvergenceError, TooLargeError):
                method = kind(self._taken_generator(), self._grid, self._importance)
                self._refine(method, tol := max(self.method.error, LEAST_LINEAR_ERROR))
                if method.error <= tol:
                    return method
        raise ConvergenceError(f"a linear solve stalled on {self.size:,} states. {USUAL_CAUSE}") from None

    def _taken_generator(self) -> sp.csr_array:
        generator = self._generator
        self._generator = None
        if generator is not None:
            return generator
        return self._make() if isinstance(self.recurrent, slice) else self._make()[self.recurrent][:, self.recurrent]

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        return _everywhere(values, self.recurrent, self.size)


def _reached(classes: np.ndarray, generator: sp.csr_array, origins: np.ndarray) -> np.ndarray:
    """The closed classes that the origins lead to, numbered anew."""
    reached = np.where(reachable(off_diagonal(generator), origins), classes, -1)
    return np.unique(np.append(-1, reached), return_inverse=True)[1][1:] - 1


def _everywhere(values: np.ndarray, recurrent: np.ndarray | slice, size: int) -> np.ndarray:
    if len(values) == size:
        return values
    vector = np.zeros(size)
    vector[recurrent] = values
    return vector


def _on_class(importance: Importance, recurrent: np.ndarray | slice, size: int, pi: np.ndarray) -> np.ndarray:
    return importance(_everywhere(pi, recurrent, size))[recurrent]


def _is_plain(size: int, grid: Grid) -> bool:
    return PLAIN_STATES[0] < size <= PLAIN_STATES[1] and size * size / grid.extents.max() <= PLAIN_BAND


def _methods_for(generator: sp.csr_array, grid: Grid | None, prefers_elimination: bool) -> list[type[StationaryMethod]]:
    """The likely fastest first."""
    size = generator.shape[0]
    if numba.config.DISABLE_JIT:  # the multilevel method's kernels work on raw addresses
        return [Gth]
    if size <= SMALL_STATES or (size <= 2 * SMALL_STATES and generator.nnz > DENSE_SHARE * size**2):
        return [Gth]
    width = cross_section(generator) if grid is None else size / grid.extents.max()
    widest = WIDE if grid is None or prefers_elimination else NARROW
    if width <= widest or (prefers_elimination and size * width <= PREFERRED_BAND):
        return [Gth, Multilevel]
    return [Multilevel, Gth]
