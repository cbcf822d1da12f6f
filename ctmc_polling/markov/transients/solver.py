"""The law p(t) = p(0) exp(Q t) of a finite chain with the generator Q.

Uniformisation sums p(0) Pᵏ with Poisson(Λ t) weights, where Λ is the largest leaving rate and P = I + Q / Λ.
Where Λ t is too large, a reduced model takes over: Q projected on a Krylov space of (shift · I − Q)⁻¹.
"""

import functools
import math
import numbers
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ctmc_polling.errors import ConvergenceError, ModelError
from ctmc_polling.markov.generators import checked_generator, off_diagonal
from ctmc_polling.markov.subgenerator import Solver, SubGenerator
from ctmc_polling.markov.transients.absorption import REDUCTION_SAFETY, WORK_PER_STEP
from ctmc_polling.markov.transients.expm import KRYLOV_TOLERANCE, poisson_reach, poisson_weights, reduce
from ctmc_polling.markov.transients.stepping import Stepper
from ctmc_polling.runtime import progress
from ctmc_polling.runtime.arrays import NOISE, ROUNDING_SLACK, real_vector

# Uniformisation is used for up to this many steps, and on wide chains for up to this many entries read.
FEW_STEPS, MODERATE_WORK = 4000, 2e10
TIGHT_TOLERANCE = 1e-12  # of a reduced model, below which its own rounding shows
MOST_HALVINGS = 12  # of a span over which no reduced model converges


def transient(Q: "ArrayLike | sp.sparray", start: ArrayLike, times: ArrayLike) -> np.ndarray:
    """The law at each of `times`, one row per time, from a state's number or a probability vector.

    Parameters
    ----------
    Q : dense or sparse matrix
        A generator.
    start : int or array
        The state or the law at time 0.
    times : list of float
        From 0 on.

    Returns
    -------
    array
        A row for each time, and a column for each state.

    Raises
    ------
    ModelError
        If a matrix is no generator.

    Examples
    --------
    >>> cp.markov.transient([[-1, 1], [0, 0]], 0, [1]).round(4).tolist()
    [[0.3679, 0.6321]]
    """
    generator = checked_generator(Q)
    times = checked_times(times)
    size = generator.shape[0]
    start = _checked_start(start, size)
    laws = np.empty((len(times), size))
    for index, law, _ in TransientSolver(generator).through(start, times):
        laws[index] = law
    return laws


def _checked_start(start: "ArrayLike | sp.sparray", size: int) -> np.ndarray:
    """A probability vector, whose sum may be off by its rounding."""
    if isinstance(start, numbers.Integral) and not isinstance(start, bool):
        if not 0 <= int(start) < size:
            raise ModelError(f"start = {start} is not a state. They run from 0 to {size - 1}.")
        start = np.arange(size) == start
    law = real_vector("start", start.toarray() if isinstance(start, sp.sparray | sp.spmatrix) else start)
    if law.shape != (size,) or law.min() < -NOISE or abs(law.sum() - 1) > ROUNDING_SLACK:
        raise ModelError(f"start must be a state's number, or {size} probabilities that sum to 1.")
    return np.maximum(law, 0)


def checked_times(times: ArrayLike) -> np.ndarray:
    array = real_vector("times", times)
    if array.ndim != 1 or (array < 0).any():
        raise ModelError("times must be a list of numbers that are 0 or more.")
    return array


class TransientSolver:
    """Steps a law forward: by uniformisation, or where that takes too many steps, by a reduced model.

    Uniformisation may drop a mass of `negligible` per unit of time, among the states with the highest `levels`.
    A span takes a slower way if the usual one would add more than the error `aim`.
    """

    def __init__(
        self, generator: sp.csr_array, levels: np.ndarray | None = None, negligible: float = 0.0, aim: float = 1.0
    ) -> None:
        self._aim = aim
        self._generator = generator
        self._rate = float(-generator.diagonal().min()) or 1.0
        self._order = np.arange(generator.shape[0]) if levels is None else np.argsort(levels, kind="stable")
        self._places = np.empty(len(self._order), generator.indices.dtype)
        self._places[self._order] = np.arange(len(self._order))
        step = sp.csr_array((sp.eye_array(generator.shape[0]) + generator / self._rate).T)[self._order]
        step.indices = self._places[step.indices]
        self._stepper = Stepper.of(step)
        self._negligible = negligible
        self.dropped = 0.0
        self._solvers: dict[float, Solver] = {}  # for the last two shifts, the latest last
        self.error = 0.0  # the sum of the errors of all steps so far
        self.is_proven = True  # that of uniformisation is a bound, and that of a reduced model an estimate
        # A step adds terms of one sign, each of which has been rounded three times before.
        self._step_rounding = (np.diff(step.indptr).max() + 3) * np.finfo(float).epsneg

    @functools.cached_property
    def _chain(self) -> SubGenerator:
        return SubGenerator(off_diagonal(self._generator))

    def through(self, start: np.ndarray, times: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """In order of time: its index, the law then, and the mean time spent in each state until then."""
        law = start / start.sum()
        spent = np.zeros(len(start))
        now = 0.0
        for index in np.argsort(times):
            if times[index] > now:
                progress.info("%s states: time %g", f"{len(start):,}", times[index])
                law, more = self._advance(law, float(times[index] - now))
                spent = spent + more
                now = times[index]
            yield int(index), law, spent

    def _advance(self, law: np.ndarray, span: float, halvings: int = 0) -> tuple[np.ndarray, np.ndarray]:
        steps = poisson_reach(self._rate * span)
        is_affordable = steps * (self._generator.nnz + WORK_PER_STEP) <= MODERATE_WORK
        tol = KRYLOV_TOLERANCE if self._aim >= REDUCTION_SAFETY * KRYLOV_TOLERANCE else TIGHT_TOLERANCE
        is_sharper = REDUCTION_SAFETY * tol > max(self._aim, steps * self._step_rounding)
        if steps <= FEW_STEPS or (is_affordable and (is_sharper or not self._chain.is_cheap_to_factor)):
            return self._uniformised(law, span)
        shift = 4.0 ** round(math.log(16 / span, 4))  # rounded, so that like spans share one factorisation
        solve = self._solvers.pop(shift, None) or self._chain.solver(np.full(self._chain.size, shift))
        self._solvers = dict([*self._solvers.items()][-1:]) | {shift: solve}
        model = reduce(lambda x: shift * solve(x), shift, law, [span / 2, span], tol)
        if model is None and is_affordable:  # as for a law that travels far
            return self._uniformised(law, span)
        if model is None:
            if halvings == MOST_HALVINGS:
                raise ConvergenceError(f"the law could not be carried over a time of {span:g}. Ask for earlier times.")
            middle, first = self._advance(law, span / 2, halvings + 1)
            end, second = self._advance(middle, span / 2, halvings + 1)
            return end, first + second
        self.error += REDUCTION_SAFETY * tol
        self.is_proven = False
        end = np.maximum(model.at(span)[0] @ model.basis, 0)
        return end / end.sum(), np.maximum(model.integral(span) @ model.basis, 0)

    def _uniformised(self, law: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
        first, weights = poisson_weights(self._rate * span)
        weights = np.append(np.zeros(first), weights)
        beyond = np.append(np.cumsum(weights[::-1])[-2::-1], 0)
        steps = int(np.argmax(beyond < 1e-20 * beyond[0])) + 1 if beyond[0] else 1
        both = np.array([weights[:steps], beyond[:steps]])
        sums, dropped = self._stepper.summed(law[self._order], both, self._negligible * span / steps)
        end, spent = sums[:, self._places]
        self.dropped += dropped
        self.error += steps * self._step_rounding
        return end / end.sum(), spent / self._rate
