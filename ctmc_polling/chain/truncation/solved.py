"""One truncated chain with its stationary vector."""

import functools
import math

import numpy as np

from ctmc_polling.chain import controls
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.peaks import require_poisson_solve
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.chain.truncation.accuracy import TruncationEstimate
from ctmc_polling.chain.truncation.hidden_regimes import find_escape
from ctmc_polling.markov.stationary_solver import Report, StationarySolver
from ctmc_polling.model.regimes import has_one_regime
from ctmc_polling.results.tables import Error
from ctmc_polling.runtime import require_memory


class SolvedChain:
    """It needs either the `solver` or the `cut_error`, which the solver would give."""

    def __init__(
        self,
        space: StateSpace,
        pi: np.ndarray,
        report: Report,
        solver: StationarySolver | None,
        cut_error: TruncationEstimate | None = None,
    ) -> None:
        self.space = space
        self.pi = pi
        self.pi.flags.writeable = False
        self.report = report
        self._solver = solver
        self._cut_error = cut_error

    @classmethod
    def of(cls, space: StateSpace, tol: float) -> "SolvedChain":
        solver = accuracy.solver_of(space)
        solver.refine(tol)
        return cls(space, solver.pi, solver.report, solver)

    @property
    def cut_error(self) -> TruncationEstimate:
        if self._cut_error is None:
            solver = self.solver("the error of the truncation")
            require_poisson_solve(self.space, "the error of the truncation")
            found = accuracy.truncation_error(self.space, solver)
            has_escape = not found.certified and find_escape(self.space, solver)
            self._cut_error = found._replace(size=1.0, mass=1.0) if has_escape else found
        return self._cut_error

    @property
    def truncation_of_means(self) -> float:
        """The relative error that the truncation leaves in a mean, beside the mean as it is found."""
        size = self.cut_error.size
        return size / (1 - size) if size < 1 - controls.ROUNDING else math.inf

    @property
    def error_of_means(self) -> float:
        return self.truncation_of_means + self.report.error

    def unconfirmed(self) -> "SolvedChain":
        """The same before any search for a regime beyond the caps. Where there may be one, its error looks first."""
        return self if has_one_regime(self.space.model) else SolvedChain(self.space, self.pi, self.report, None)

    @functools.cached_property
    def error(self) -> Error:
        if self.cut_error.certified and self._solver is not None:
            self._cut_error = accuracy.with_proven_solve(self.cut_error, self.space, self._solver)
        return Error.of(self.cut_error.size, self.report.error, self.cut_error.certified)

    def solver(self, what: str, spare: float = 0.0) -> StationarySolver:
        """The setup for linear solves, made again if it was dropped, with `spare` bytes beside it."""
        if self._solver is None:
            require_memory(spare + measure(self.space.tables, self.space.region).memory, what)
            solver = accuracy.solver_of(self.space)
            solver.refine(max(self.report.error, controls.LEAST_ITERATION_TOL))
            self._solver = solver
        require_memory(spare, what)
        return self._solver

    def __reduce__(self) -> tuple[object, ...]:
        _ = self.error  # it needs the solver's setup, which stays behind
        return SolvedChain, (self.space, self.pi, self.report, None, self.cut_error)

    def drop_solver(self, keeps_proof: bool = True) -> bool:
        """Say whether there was one to spare. A proof needs it, so the error is settled first."""
        if self._solver is None or self._cut_error is None:
            return False
        if keeps_proof:
            _ = self.error
        else:
            self._cut_error = self._cut_error._replace(certified=False)
        self._solver = None
        return True
