"""Solves x (I − P) = b by GMRES, preconditioned by multilevel aggregation.

P is the jump chain, and the unknown x holds the flows: each probability times its state's leaving rate.
The stationary vector has b = 0. One cycle turns a residual into a correction c. The error is estimated as
SAFETY · |c| · a, where the amplification a is the largest ratio of error to correction that GMRES has seen.
"""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import residuals
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.methods import LEAST_LINEAR_ERROR, NEGLIGIBLE, ROUNDING, Importance, StationaryMethod
from ctmc_polling.markov.multilevel import controls, vectors
from ctmc_polling.markov.multilevel.gmres import Krylov
from ctmc_polling.markov.multilevel.hierarchy import Hierarchy
from ctmc_polling.markov.multilevel.smoother.adjoint import AdjointCycle
from ctmc_polling.runtime import HUGE, checkpoint, progress
from ctmc_polling.runtime.thread_pool import gathered, in_ranges

SHORT_RESTART, RESTART, LONG_RESTART = 3, 12, 40


class _LinearSolve(NamedTuple):
    """The steps of a linear solve. GMRES works on `packed`, which holds the `states` that settle all others."""

    states: np.ndarray
    packed: np.ndarray
    null: np.ndarray  # packed
    correct: Callable[[np.ndarray | None], np.ndarray]  # gives a cycle's correction to an iterate, and packs it
    propagate: Callable[[], None]  # what a cycle leaves of a packed error
    unpack: Callable[[], np.ndarray]


class Multilevel(StationaryMethod):
    """GMRES, preconditioned by cycles over a hierarchy whose operators are updated as the iterate moves.

    It keeps no reference to the generator. It builds coarser levels when it first refines, unless sweeps will do.
    """

    name = "multilevel"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(generator, grid, importance)
        self.hierarchy = Hierarchy(generator, grid)
        self._has_grid = grid is not None
        self._flows = self._scale = np.empty(0)
        self._recoarsenings = 0
        self._amplification = 1.0
        self._drift = math.inf
        self._least_amplification = self._time = 1.0
        self._largest = 0.0  # of the corrections under the present weights
        self._turn = threading.Lock()  # the levels have one set of work vectors

    def _times(self, out: np.ndarray | None = None) -> np.ndarray:
        """The probabilities that the flows stand for, in the generator's order. The flows get the same scale."""
        fine = self.hierarchy.fine
        times = np.empty(self.hierarchy.fine.size) if out is None else out
        factor = 1 / sum(in_ranges(vectors.total_time, fine.size, self._flows, fine.leaving_rates))
        in_ranges(vectors.spread_times, fine.size, self._flows, fine.leaving_rates, fine.states, factor, times)
        self._time = 1.0
        return times

    def _settle(self, use_grid: bool = True) -> None:
        """Coarsen, and run nonlinear cycles until the bulk stays put, since GMRES needs weights of the right size."""
        fine = self.hierarchy.fine

        def shift() -> float:
            factor = 1 / sum(in_ranges(vectors.total_time, fine.size, self._flows, fine.leaving_rates))
            return sum(in_ranges(vectors.shift_of_times, fine.size, fine.x, self._flows, fine.leaving_rates, factor))

        shift()
        self.hierarchy.coarsen(self._flows, use_grid)
        for _ in range(controls.MOST_SETTLING_CYCLES):
            self.iterations += 1
            if shift() < controls.SETTLED_SHIFT:
                break
            self.hierarchy.improve(self._flows)
        self._drift = math.inf

    def _update_operators(self) -> None:
        self.hierarchy.linearise(self._flows)
        self._scale = np.empty(0)  # its memory is needed
        fine = self.hierarchy.fine
        given = self._flows, fine.leaving_rates, fine.states, self.importance(self._times(fine.x)), NEGLIGIBLE
        self._scale = np.empty(fine.size)
        self._drift = 0.0
        in_ranges(vectors.norm_scale, fine.size, *given, self._scale)

    def _krylov(self, is_long: bool, size: int) -> Krylov:
        """With a huge basis a restart is short, to spare memory."""
        return Krylov((SHORT_RESTART, RESTART, LONG_RESTART)[is_long + (size < HUGE)], size)

    def refine(self, tol: float) -> None:
        if self.error <= tol:
            return
        with np.errstate(over="ignore", invalid="ignore"):  # a cycle that blows up is a stall like any other
            if not len(self._flows):
                self._begin()
            self._iterate(min(tol, controls.LOOSEST))
        self.pi = self._times()

    def _begin(self) -> None:
        hierarchy = self.hierarchy
        self._flows = hierarchy.first_guess()
        rate = hierarchy.contraction_factor()
        if rate < 1:
            self._least_amplification = 1 / (1 - rate)
            hierarchy.fine.smooth(self._flows, math.ceil(math.log(controls.ROUGH_START) / math.log(max(rate, 0.1))))
        else:
            self.may_miss_metastability = True
            hierarchy.fine.smooth(self._flows, 3)
            self._settle()

    def _correction(self) -> float:
        """The norm of the correction that one cycle makes, from a residual in twice the precision.

        A multiple of the flows changes no probability, but it is counted. It is the only sign that a set which holds
        nearly all the mass still has too much flow.
        """
        fine = self.hierarchy.fine
        fine.imbalance(self._flows)
        self.hierarchy.precondition()
        self.iterations += 1
        return self._size(fine.x)

    def _size(self, change: np.ndarray) -> float:
        products = in_ranges(vectors.scaled_products, len(change), change, self._flows, self._scale)
        square, product, own = np.sum(products, axis=0)
        return math.sqrt(max(square - product * product / own, (product / own) ** 2))

    def _nonlinear_change(self) -> float:
        """The change that a nonlinear cycle makes. It never subtracts, so rounding hides less from it."""
        self._times(self.hierarchy.fine.x)
        before = self._flows.copy()
        self.hierarchy.improve(self._flows)
        self._update_operators()
        size = self._size(np.subtract(self._flows, before, out=before))
        return math.inf if math.isnan(size) else size

    def _iterate(self, tol: float) -> None:
        hierarchy = self.hierarchy
        best = math.inf
        stalls = 0
        doubts = 0
        krylov = self._krylov(self._recoarsenings > 0, len(hierarchy.packed))
        while True:
            is_rough = self._drift > controls.MOST_DRIFT
            if is_rough:
                self._update_operators()
                self._largest = 0.0
            correction = self._correction()
            progress.info("%s states: cycle %d, correction %.1e", f"{len(self._flows):,}", self.iterations, correction)
            has_progressed = correction < best / controls.LEAST_REDUCTION
            stalls = 0 if has_progressed else stalls + 1
            is_rounding = correction < controls.NOISE_FLOOR * ROUNDING
            # A correction that GMRES has not brought down may come from a slow error, of which it shows very little.
            is_reliable = not is_rough and (is_rounding or correction < self._largest / controls.LEAST_GAIN)
            best = min(best, correction)
            self._largest = max(self._largest, correction)
            self.error = self._error(correction, self._amplification) if is_reliable else math.inf
            if self.error <= tol or (stalls and is_rounding and is_reliable):
                if not hierarchy.is_stiff(self._flows, self._scale):
                    return
                self.error = max(self.error, self._error(self._nonlinear_change(), self._amplification))
                if self.error <= max(tol, controls.STIFF_FLOOR * ROUNDING):
                    return
                doubts += 1
                stalls = max(stalls, doubts)
                correction = self._correction()

            if stalls < controls.MOST_STALLS:
                self._restart(krylov, correction, tol)
            elif self._recoarsen():
                best = math.inf
                stalls = 0
                krylov = self._krylov(True, len(hierarchy.packed))
            else:
                return

    def _restart(self, krylov: Krylov, start: float, tol: float) -> None:
        """GMRES on the packed states, since they settle all others."""
        hierarchy, fine = self.hierarchy, self.hierarchy.fine
        krylov.scale = gathered(self._scale, hierarchy.packed_states)
        krylov.ignore(hierarchy.pack(self._flows))
        unit = start / (krylov.begin(hierarchy.packed) or math.inf)  # how much larger a change is over all states

        def is_enough(residual: float, amplification: float) -> bool:
            residual *= unit
            if start > controls.FAR_CORRECTION and residual < start / controls.FAR_GAIN:
                return True
            error = self._error(residual, max(amplification, self._amplification))
            return residual < ROUNDING or (
                error < controls.AIM * tol and residual < self._largest / controls.LEAST_GAIN / 2
            )

        restart = krylov.solve(hierarchy.propagate_packed, hierarchy.packed, is_enough)
        time = sum(in_ranges(vectors.add_change, fine.size, self._flows, hierarchy.unpack(), fine.leaving_rates))
        change = max(restart.change * unit, start, abs(math.log(time / self._time)))
        self._time = time
        self.iterations += restart.steps
        self._drift += change
        # What was seen under weights far from the solution says nothing of the present operator.
        self._amplification = 1.0 if change > 1 else max(restart.amplification, self._amplification / 2)
        if change > controls.NONLINEAR_CHANGE:
            hierarchy.improve(self._flows)

    def _error(self, correction: float, amplification: float) -> float:
        return controls.SAFETY * self._scaled(correction, amplification) + controls.ROUNDING_FLOOR * ROUNDING

    def _recoarsen(self) -> bool:
        """After a stall, build new levels from the present flows, once without the grid. False when all was tried."""
        self._recoarsenings += 1
        if self._recoarsenings > 2 + self._has_grid:
            return False
        self._settle(use_grid=self._recoarsenings != 2)
        return True

    def left_poisson(self, source: np.ndarray, tol: float) -> np.ndarray:
        hierarchy, fine = self.hierarchy, self.hierarchy.fine
        rhs = gathered(source, fine.states)
        times = 1 / fine.leaving_rates

        def correct(x: np.ndarray | None) -> np.ndarray:
            np.add(rhs, 0 if x is None else fine.imbalance(x), out=fine.rhs)
            hierarchy.precondition()
            return fine.x

        with self._turn:
            cycle = _LinearSolve(
                hierarchy.packed_states,
                hierarchy.packed,
                hierarchy.pack(self._flows),
                correct,
                hierarchy.propagate_packed,
                hierarchy.unpack,
            )
            return self._in_given_order(self._solve(cycle, self._flows, times, tol) * times)

    def right_poisson(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        fine = self.hierarchy.fine
        adjoint = AdjointCycle(self.hierarchy)
        per_jump = gathered(reward, fine.states) / fine.leaving_rates
        packed = np.empty(len(fine.fed))
        rhs = per_jump.copy()

        def correct(h: np.ndarray | None) -> np.ndarray:
            if h is not None:
                np.add(per_jump, residuals.drift(*fine.jumps, h), out=rhs)
            np.take(correction := adjoint.cycled(np.zeros(len(packed)), rhs), fine.fed, out=packed)
            return correction

        def propagate() -> None:
            checkpoint()
            packed[:] = np.take(adjoint.cycled(packed), fine.fed)

        cycle = _LinearSolve(
            fine.fed, packed, np.ones(len(packed)), correct, propagate, lambda: adjoint.swept(packed, rhs)
        )
        return self._in_given_order(self._solve(cycle, np.ones(fine.size), gathered(weights, fine.states), tol))

    def _in_given_order(self, values: np.ndarray) -> np.ndarray:
        ordered = np.empty(len(values))
        ordered[self.hierarchy.fine.states] = values
        return ordered

    @np.errstate(over="ignore", invalid="ignore")
    def _solve(self, cycle: _LinearSolve, null: np.ndarray, scale: np.ndarray, tol: float) -> np.ndarray:
        """To the relative error `tol` in the norm |scale · x|, up to multiples of `null`.

        GMRES cannot see what rounding does to a cycle, so only a correction from a new residual ends the solve.
        """
        x = np.zeros(len(null))
        size = 0.0
        amplification = 1.0
        best = math.inf
        stalls = 0

        def length(vector: np.ndarray) -> float:
            """Once its multiple of `null` is taken out."""
            _, product, own = np.sum(in_ranges(vectors.scaled_products, len(x), vector, null, scale), axis=0)
            return math.sqrt(sum(in_ranges(vectors.take_out, len(x), vector, null, product / own, scale)))

        def is_enough(residual: float, seen: float) -> bool:
            return self._scaled(residual * unit, max(seen, amplification)) <= controls.LINEAR_AIM * tol * (
                size or start
            )

        for attempt in range(controls.MOST_LINEAR_RESTARTS):
            start = length(cycle.correct(x if attempt else None))
            stalls = 0 if start < best / controls.LEAST_REDUCTION else stalls + 1
            best = min(best, start)
            if self._scaled(start, amplification) <= (max(tol, LEAST_LINEAR_ERROR) if stalls else tol) * size:
                return x
            if stalls > controls.MOST_LINEAR_STALLS or not math.isfinite(start):
                break
            if attempt in (0, controls.LONG_RESTARTS_FROM):
                krylov = self._krylov(attempt > 0, len(cycle.states))
                krylov.scale = gathered(scale, cycle.states)
                krylov.ignore(cycle.null.copy())
            unit = start / (krylov.begin(cycle.packed) or math.inf)
            amplification = max(krylov.solve(cycle.propagate, cycle.packed, is_enough).amplification, amplification / 2)
            x += cycle.unpack()
            size = length(x)
        raise ConvergenceError("a linear solve on the multilevel hierarchy stalled.")

    def _scaled(self, correction: float, amplification: float) -> float:
        return correction * max(amplification, self._least_amplification)
