"""What a residual says of a stationary vector's error, once the times to reach one state are known.

With r = π̂ Q, the error is π̂ − π = −r D. The deviation matrix D is as large as those times, so a small residual
alone proves nothing. A function that meets Foster's drift condition bounds them.
"""

import math

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import residuals
from ctmc_polling.markov.methods import ROUNDING, StationaryMethod
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

LEAST_DRIFT = 0.1  # of the one that was solved for. The function is scaled up by what its drift lacks.
TOLERANCES = 1e-4, 1e-7, 1e-10  # of the Poisson solve, in turn. Most chains pass at the first.
CORRECTION_TOL = 1e-9  # so that what is left of the residual is small beside the correction


class Lyapunov:
    """A function v >= 0 with Q v <= −g at every state but the busiest, where g is the method's importance.

    The inequality is checked state by state, so it holds however v was found.
    Raises ConvergenceError if there is none in double precision, as when the chain is nearly decomposable.
    """

    def __init__(self, generator: sp.csr_array, method: StationaryMethod) -> None:
        pi = method.pi
        leaving = -generator.diagonal()
        pin = int(np.argmax(pi * leaving))
        # Counting jumps too keeps the drift of a fast state above the rounding of its rates.
        cost = method.importance(pi) + leaving / (pi @ leaving)
        reward = cost.copy()
        reward[pin] -= pi @ cost / pi[pin]
        for tol in TOLERANCES:
            values = method.right_poisson(reward, tol, np.ones(len(pi)))
            values -= values[pin]
            drifts = (-residuals.drift_by_rows(generator, values) - ROUNDING * leaving * np.abs(values).max()) / cost
            drifts[pin] = 1
            if drifts.min() >= LEAST_DRIFT:
                self._values = values / drifts.min()
                self._by_target = residuals.by_target(generator)
                return
        raise ConvergenceError("the chain may be nearly decomposable, so an iteration cannot be trusted.")

    def error_across_cuts(self, pi: Array) -> float:
        """An estimate of the error: the net flow out of each connected part of {v > t}, integrated over t.

        A metastable set is a plateau of v, as high as the mean time to leave it. The net flow out of the set,
        times that time, is the error of its mass.
        """
        starts, sources, _ = self._by_target
        imbalance = residuals.imbalance(*self._by_target, pi)
        return _integrate_over_cuts(starts[0], sources, np.argsort(self._values)[::-1].copy(), self._values, imbalance)

    def proven_error(self, method: StationaryMethod) -> tuple[float, float]:
        """The size of a correction δ in the method's norm, and a proven bound on Σ g |π̂ + δ − π|.

        For the residual r of π̂ + δ, that sum is at most (1 + π g) Σ |r| v.
        """
        pi = method.pi
        imbalance = residuals.imbalance(*self._by_target, pi)
        correction = method.left_poisson(imbalance - imbalance.sum() * pi, CORRECTION_TOL)
        correction -= (correction.sum() + (math.fsum(pi) - 1)) * pi
        left = np.abs(imbalance + residuals.imbalance(*self._by_target, correction)) + ROUNDING * np.abs(imbalance)
        rest = (1 + method.importance(pi) @ pi) * (left @ self._values)
        # Twice, since π g is itself known only within the error.
        return float(np.linalg.norm(correction * method.norm_weights(pi))), 2 * float(rest)


@kernel
def _integrate_over_cuts(starts: Array, sources: Array, descending: Array, values: Array, imbalance: Array) -> float:
    """Union-find from the top down. A part's root is its lowest state so far, and holds the part's imbalance."""
    roots = np.full(len(values), -1, np.int64)
    total = 0.0
    for state in descending:
        roots[state] = state
        for entry in range(starts[state], starts[state + 1]):
            part = np.int64(sources[entry])
            if roots[part] < 0:
                continue
            while roots[part] != part:
                roots[part] = roots[roots[part]]
                part = roots[part]
            if part != state:
                total += abs(imbalance[part]) * (values[part] - values[state])
                imbalance[state] += imbalance[part]
                roots[part] = state
    return total
