"""The expansion of a polling model in the speed ε of its arrivals and services."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.approximation.region import Region, capacities
from ctmc_polling.approximation.solution import Solution
from ctmc_polling.chain.approximation import ChainApproximation
from ctmc_polling.chain.build.generator import assemble
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.explicit import Chain
from ctmc_polling.chain.laws.figures import longest_lengths
from ctmc_polling.chain.laws.masses import Lengths
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.dynamics.events import EventKind
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import ModelError
from ctmc_polling.markov.perturbation_series import Expansion, checked_eps, checked_order
from ctmc_polling.markov.stationary_solver import Report
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.varying.parameters import with_faster_customers
from ctmc_polling.perturbation.conditions import Conditions, sufficient_conditions
from ctmc_polling.perturbation.series import FigureSeries
from ctmc_polling.results.estimate import (
    Estimate,
    EstimateArray,
    RealEstimate,
    as_array,
    as_real,
    estimated,
    with_error,
)
from ctmc_polling.results.laws import JointCountLaw
from ctmc_polling.results.points import as_points
from ctmc_polling.runtime import Budget, memory_budget, memory_limit

RADIUS_ERROR = 0.005  # relative; its iteration stops there
STEP_ROUNDING = 1e-11
SHRINK = 0.8  # of each cap, for the chain against which a coefficient's truncation error is measured

Measure = Callable[[StateSpace, Lengths], ArrayLike]


class PollingExpansion(Expansion):
    """G(ε) = G0 + ε G1 (Saxena et al., 7.1): G0 holds the server's times, and G1 the customers' own.

    Vectors are indexed by the states of `chain`, and belong to that truncated chain.
    """

    def __init__(self, chain: Chain, tol: float, memory: int) -> None:
        self.chain = Chain(chain.space, Budget(memory))
        self._space = space = chain.space
        self._tol = tol
        self._memory = memory
        weights = space.tables.weights
        is_server = space.tables.select(EventKind.SERVER)
        base, change = (assemble(space, weights * part, as_generator=True) for part in (is_server, ~is_server))
        super().__init__(base, change, accuracy.grid_of(space))
        self._latest: dict[float, Solution] = {}

    def coefficient(self, m: int) -> EstimateArray:
        """The vector π⁽ᵐ⁾. Its error takes a second expansion, so that is found only when it is asked for."""
        vector = super().coefficient(m)
        return as_array(estimated(vector, functools.partial(self._coefficient_range, m), "estimate"))

    @functools.cached_property
    def radius(self) -> RealEstimate:
        """The radius of convergence of this truncated chain's series."""
        radius = super().radius
        return as_real(with_error(radius, RADIUS_ERROR * radius, least=0.0))

    def _coefficient_range(self, m: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """One entry may stay by chance when the truncation shrinks, so each is allowed the largest change."""
        vector = super().coefficient(m)
        change = vector * (self._smaller is not None)
        if self._smaller is not None:
            space = self._smaller.chain.space
            change[self._space.number(space.modes, space.registers)] -= self._smaller.coefficient(m)
        error = np.abs(change).max() + STEP_ROUNDING * (m + 1) * np.abs(vector).max()
        return vector - error, vector + error

    def at(self, eps: float) -> Solution:
        """The solution of the model with arrival and service rates times `eps`, from π⁽⁰⁾ (I − εU)⁻¹.

        Its error holds its measured distance from a direct solve, and that chain's truncation error.
        """
        if (eps := checked_eps(eps)) not in self._latest:
            model = with_faster_customers(self.chain.model, eps)
            check_stability(model)
            chain = StateSpace(tabulate(compose(model)), self._space.region)
            direct = accuracy.solver_of(chain)
            direct.refine(min(self._tol, 1e-9) / 10)
            weights = accuracy.importance(chain, direct.pi)
            with memory_budget(self._memory):
                pi, gap = self._resolvent(eps, direct.pi, weights, min(self._tol, 1e-8) / 2)
                report = Report("resolvent", 0, gap + direct.report.error)
                self._latest = {eps: Solution(ChainApproximation(SolvedChain(chain, pi, report, direct)))}
        return self._latest[eps]

    def mean_length(self, queue: int | str, order: int = 10) -> FigureSeries:
        """The mean length of a queue or of a class, as a series in ε."""
        row = self.chain.model.row(queue)
        return self._series(
            lambda space, law: law.masses @ space.row_lengths[:, row], lambda law: law.marginal(queue).mean(), order
        )

    def pgf(self, z: ArrayLike, order: int = 10) -> FigureSeries:
        """The joint PGF at one point as a series in ε."""
        point = as_points("z", z, len(self.chain.model.queues), complex)
        if point.ndim > 1:
            raise ModelError(f"z must be one point, not an array of shape {point.shape}.")
        return self._series(lambda _, law: law.transform(point), lambda law: law.pgf(point), order)

    def conditions(self) -> Conditions:
        """The sufficient conditions of Saxena et al., section 7.2, for their model of two residing queues."""
        return sufficient_conditions(self.chain.model, lambda: self.radius)

    def _series(self, measure: Measure, figure: Callable[[JointCountLaw], Estimate], order: int) -> FigureSeries:
        """`measure` takes a coefficient, and `figure` asks the same of the law at some ε."""
        order = checked_order(order)
        coefficients = self.expand(measure, order)

        def errors() -> np.ndarray:
            # Each step solves to 1e-12 of a whole vector, however much of that cancels in the measure.
            reach = 1 + self._space.lengths.sum(axis=1)
            rounding = [STEP_ROUNDING * (m + 1) * (np.abs(self._coefficients[m]) @ reach) for m in range(order + 1)]
            smaller = coefficients if self._smaller is None else self._smaller.expand(measure, order)
            return np.abs(coefficients - smaller) + rounding

        return FigureSeries(coefficients, errors, self.inside_radius, lambda eps: figure(self.at(eps).queue_lengths()))

    def expand(self, measure: Measure, order: int) -> np.ndarray:
        # A measure is linear in the probabilities, so it takes a coefficient in their place.
        laws = (Lengths(self._space.lengths, np.asarray(self.coefficient(m)), self._longest) for m in range(order + 1))
        return np.array([measure(self._space, law) for law in laws])

    @functools.cached_property
    def _longest(self) -> np.ndarray:
        return longest_lengths(self._space, accuracy.find_losses(self._space))

    @functools.cached_property
    def _smaller(self) -> "PollingExpansion | None":
        if not (self._longest > self._space.region.caps).any():
            return None
        caps, weights, total = self._space.region
        caps = np.where(caps < capacities(self.chain.model), (SHRINK * caps).astype(np.int64), caps)
        region = Region(caps, weights, int(SHRINK * total))
        require_fit(self._space.tables, region, memory_limit(None))
        return PollingExpansion(
            Chain(StateSpace(self._space.tables, region), self.chain.budget), self._tol, self._memory
        )
