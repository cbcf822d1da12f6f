"""A solved chain as an `Approximation`."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from ctmc_polling.approximation.archive import Packed
from ctmc_polling.approximation.interfaces import Patience
from ctmc_polling.approximation.refiner import BLIND_SHORTFALL
from ctmc_polling.chain import controls
from ctmc_polling.chain.explicit import Chain
from ctmc_polling.chain.io import saving
from ctmc_polling.chain.laws.errors import ChainErrors
from ctmc_polling.chain.laws.figures import ChainFigures
from ctmc_polling.chain.peaks import sensitivity_peak
from ctmc_polling.chain.sensitivity import sensitivity_table
from ctmc_polling.chain.truncation.search import TruncationSearch
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.model.varying.parameters import Parameter
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.runtime import current_budget, usable_memory

RESERVE = 3.0  # a new chain is this much more accurate than the question seems to need


class ChainApproximation:
    """`tol` is that of the search, and infinite for a truncation by hand."""

    patience = Patience(idle=1, most=8)  # a chain is sized for its question, so it does at once what a chain can
    is_cheap_to_refine = True
    computing = staticmethod(contextlib.nullcontext)

    def __init__(self, solved: SolvedChain, tol: float = math.inf, side_tol: float | None = None) -> None:
        self.solved = solved
        self.tol = tol
        self.model = solved.space.model
        self.report = solved.report
        self.figures = ChainFigures(solved, side_tol)
        self.errors = ChainErrors(self.figures)

    @property
    def error(self) -> Error:
        return self.solved.error

    def refined(self, gain: float, is_for_time: bool) -> "ChainApproximation":
        """A chain that is sized from the tails of this one."""
        gain = RESERVE * gain if gain < math.inf else BLIND_SHORTFALL
        self.release()
        noise = self.report.error
        side_tol = self.figures.side_tol / gain
        if not self.figures.losses and (noise <= controls.LEAST_ITERATION_TOL or self.report.is_entrywise):
            return ChainApproximation(self.solved, self.tol, side_tol)
        tol = min(self.solved.cut_error.size, 1.0) / gain or noise / gain
        iteration_tol = max(min(noise / gain, controls.EDGE_RESOLUTION * math.sqrt(tol)), controls.LEAST_ITERATION_TOL)
        solved = TruncationSearch(self.solved.space.tables, tol, usable_memory(), iteration_tol).run(self.solved)
        solved.drop_solver(keeps_proof=False)
        return ChainApproximation(solved, self.tol, side_tol)

    def coarser(self, rarity: float | None) -> None:
        return None

    def release(self) -> bool:
        return self.figures.release()

    def described(self) -> tuple[dict[str, object], str]:
        space = self.solved.space
        limits = dataclasses.asdict(space.region.as_truncation())
        truncation = {key: list(value) if isinstance(value, tuple) else value for key, value in limits.items()}
        facts = {"states": space.states, "method": self.report.method, "truncation": truncation}
        return facts, f"{space.states:,} states, with {space.region}; solved by {self.report.method}"

    def sensitivity(self, parameters: list[Parameter]) -> FigureTable:
        error = self.error
        solver = self.solved.solver("the sensitivity", sensitivity_peak(self.solved.space))
        return sensitivity_table(self.solved.space, solver, error, parameters)

    def sensitivity_seconds(self, parameters: list[Parameter]) -> float:
        """No other solver is faster."""
        return 0.0

    def explicit(self) -> tuple[np.ndarray, Chain]:
        return self.solved.pi, self._chain

    def packed(self) -> Packed:
        return saving.packed(self.solved, self.tol if self.tol < math.inf else None)

    def __reduce__(self) -> tuple[object, ...]:
        return ChainApproximation, (self.solved, self.tol)

    @functools.cached_property
    def _chain(self) -> Chain:
        return Chain(self.solved.space, current_budget())
