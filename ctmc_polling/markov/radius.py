"""The radius of convergence of Σ εᵐ x Uᵐ, from the growth of the powers of U (Gelfand's formula).

U is far from normal: its eigenvectors fall geometrically along each queue. QR and Arnoldi err relative to a norm,
and so return points of the pseudospectrum, which can lie twice as far out as any eigenvalue. A product errs
relative to each entry's own terms, which no diagonal scaling changes. So only products are used here.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgebal
from scipy.sparse import csgraph

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.runtime import progress

SQUARINGS = 56  # the 2⁵⁶-th root leaves nothing of any constant factor in the norm of the power
SMALLEST_FACTOR = 1e-150  # the product of two such entries is still a normal double, and so is fast
AGREEMENT = 3e-3  # among the estimates of the radius; the manual promises half a percent
FIRST_STEPS = 32  # enough for a bound that admits any ε well inside the radius
FEWEST_STEPS = 400  # a mode that grows half a percent faster than the rest then stands out by a factor of 7
MOST_STEPS = 20_000  # a badly scaled start takes some 30 steps for each place in a queue to be forgotten
LEAST_SHARE = 1e-280  # rarer states start empty, since their probabilities are about to underflow
STEP_RATIO = 1.25  # between two looks at the estimates, which wastes at most a fifth of the products


def radius_by_squaring(matrix: np.ndarray) -> float:
    """1 / the spectral radius of a dense matrix."""
    log_growth = 0.0
    for squarings in range(SQUARINGS):
        matrix = dgebal(matrix, scale=1)[0]  # exact, and it keeps the entries within the range of a double
        norm = np.abs(matrix).max()
        if norm == 0:
            return math.inf
        log_growth += math.log(norm) / 2**squarings
        matrix /= norm
        matrix[np.abs(matrix) < SMALLEST_FACTOR] = 0
        matrix = matrix @ matrix
    return math.exp(-log_growth)


class _Orbit:
    """The vectors x Uᵐ, of which the last is kept, and the logarithms of their norms, in given units per state."""

    def __init__(
        self, times_u: Callable[[np.ndarray], np.ndarray], start: np.ndarray, units: np.ndarray | float
    ) -> None:
        self._times_u = times_u
        self._units = units
        self._vector = start / self._norm(start)
        self.logs = [0.0]
        self.has_vanished = False

    def advance_to(self, steps: int) -> None:
        while len(self.logs) <= steps and not self.has_vanished:
            image = self._times_u(self._vector)
            growth = self._norm(image)
            self.has_vanished = growth == 0
            if not self.has_vanished:
                self._vector = image / growth
                self.logs.append(self.logs[-1] + math.log(growth))

    def fitted_radius(self, steps: int) -> float:
        """R in a fit of ‖x Uᵐ‖ = c mᵅ R⁻ᵐ up to m = `steps`. Eigenvalues that crowd at the edge give the power of m."""
        orders = np.arange(steps // 4, steps + 1)
        terms = np.column_stack([orders / steps, np.log(orders / steps), np.ones(len(orders))])
        slope = np.linalg.lstsq(terms, np.take(self.logs, orders))[0][0]
        return math.exp(-slope / steps)

    def recent_radius(self, steps: int) -> float:
        """1 / the mean growth over the last third of `steps`."""
        orders = np.arange(2 * steps // 3, steps + 1)
        return math.exp(-np.polyfit(orders, np.take(self.logs, orders), 1)[0])

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.abs(vector / self._units).sum())


class RadiusByIteration:
    """Power iteration from two starts, until they agree.

    A start shaped like the limit π soon grows as the coefficients do, but is slow to show a mode that lives in rare
    states. A start shaped like √π shows every mode alike: in that scale a reversible chain is symmetric, and U is
    far nearer to normal. `links` holds a positive number for each jump of the perturbed chain.
    """

    def __init__(self, times_u: Callable[[np.ndarray], np.ndarray], pi: np.ndarray, links: sp.csr_array) -> None:
        noise = np.random.default_rng(0).uniform(-1, 1, len(pi))
        shares = _filled_in(pi, links)
        units = np.sqrt(np.maximum(shares, LEAST_SHARE))
        self._size = len(pi)
        self._likely = _Orbit(times_u, shares * noise, 1.0)
        self._balanced = _Orbit(times_u, units * noise * (shares > LEAST_SHARE), units)
        self._steps = 0
        self._lower_bound = 0.0
        self._radius: float | None = None

    def radius(self) -> float:
        while self._radius is None:
            self._advance()
        return self._radius

    def exceeds(self, eps: float) -> bool:
        """Whether the radius is above `eps`. Well inside, a few products tell."""
        while self._radius is None and eps >= self._lower_bound:
            self._advance()
        return self._radius is None or eps < self._radius

    def _advance(self) -> None:
        if self._steps == MOST_STEPS:
            low, *_, high = sorted(self._estimates())
            raise ConvergenceError(
                f"the radius of convergence is not settled after {MOST_STEPS:,} iterations: its estimates run from "
                f"{low:.4g} to {high:.4g}. Use smaller caps, or .at(eps), which needs no radius."
            )
        steps = min(max(int(STEP_RATIO * self._steps), FIRST_STEPS), MOST_STEPS)
        progress.info("%s states: the radius of convergence, from %d powers", f"{self._size:,}", steps)
        for orbit in (self._likely, self._balanced):
            orbit.advance_to(steps)
            if orbit.has_vanished:
                self._radius = math.inf
                return
        self._steps = steps
        # The leading mode holds at least about 1/size of the balanced start.
        self._lower_bound = math.exp(-(self._balanced.logs[steps] + math.log(self._size)) / steps)
        estimates = self._estimates()
        if steps >= FEWEST_STEPS and max(estimates) <= (1 + AGREEMENT) * min(estimates):
            self._radius = estimates[0]

    def _estimates(self) -> tuple[float, float, float]:
        """The balanced start's, which is the best, and the likely start's, now and at an earlier step."""
        return (
            self._balanced.recent_radius(self._steps),
            self._likely.fitted_radius(self._steps),
            self._likely.fitted_radius(2 * self._steps // 3),
        )


def _filled_in(pi: np.ndarray, links: sp.csr_array) -> np.ndarray:
    """A state that has no mass in the limit gets that of the nearest state that leads to it, if there is one."""
    *_, nearest = csgraph.dijkstra(
        links, indices=np.flatnonzero(pi > 0), return_predecessors=True, unweighted=True, min_only=True
    )
    return np.where(nearest >= 0, pi[np.maximum(nearest, 0)], 0.0)
