"""The multilevel method: GMRES on a hierarchy of aggregated chains, and when to believe it."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov import residuals
from ctmc_polling.markov.grid import Grid
from ctmc_polling.markov.methods import LEAST_LINEAR_ERROR, NEGLIGIBLE, ROUNDING, Importance, Method
from ctmc_polling.markov.multilevel import vectors
from ctmc_polling.markov.multilevel.gmres import Krylov
from ctmc_polling.markov.multilevel.hierarchy import Hierarchy
from ctmc_polling.markov.multilevel.smoother.adjoint import AdjointCycle
from ctmc_polling.runtime import HUGE, checkpoint, progress
from ctmc_polling.runtime.thread_pool import gathered, in_ranges

LEAST_GAIN = 100  # by which corrections must have fallen before they are believed
LOOSEST = 1e-5  # of the tolerances. Above it, a slow error may not yet stand out among the fast ones.
ROUGH_START = 0.03  # how far plain sweeps go before GMRES, where they need no coarser level
SHORT_RESTART, RESTART, LONG_RESTART = 3, 12, 40


class _Cycle(NamedTuple):
    """The steps of a linear solve. GMRES works on `packed`, which holds the `states` that settle all others."""

    states: np.ndarray
    packed: np.ndarray
    null: np.ndarray  # packed
    correct: Callable[[np.ndarray | None], np.ndarray]  # gives a cycle's correction to an iterate, and packs it
    propagate: Callable[[], None]  # what a cycle leaves of a packed error
    unpack: Callable[[], np.ndarray]


class Multilevel(Method):
    """GMRES, preconditioned by cycles over a hierarchy whose operators are updated as the iterate moves.

    It keeps no reference to the generator. It builds coarser levels when it first refines, unless sweeps will do.
    """

    name = "multilevel"

    def __init__(self, generator: sp.csr_array, grid: Grid | None, importance: Importance) -> None:
        super().__init__(generator, grid, importance)
        self.hierarchy, self._has_grid = Hierarchy(generator, grid), grid is not None
        self._flows = self._scale = np.empty(0)
        self._setbacks, self._amplification, self._drift = 0, 1.0, math.inf
        self._least_amplification = self._time = 1.0
        self._largest = 0.0  # of the corrections under the present weights
        self._turn = threading.Lock()  # the levels have one set of work vectors

    def _times(self, out: np.ndarray | None = None) -> np.ndarray:
        """The probabilities that the flows stand for, in the generator's order. The flows get the same scale."""
        fine, times = self.hierarchy.fine, np.empty(self.hierarchy.fine.size) if out is None else out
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
        for _ in range(12):
            self.iterations += 1
            if shift() < 0.2:
                break
            self.hierarchy.improve(self._flows)
        self._drift = math.inf

    def _update_operators(self) -> None:
        self.hierarchy.linearise(self._flows)
        self._scale = np.empty(0)  # its memory is needed
        fine = self.hierarchy.fine
        given = self._flows, fine.leaving_rates, fine.states, self.importance(self._times(fine.x)), NEGLIGIBLE
        self._scale, self._drift = np.empty(fine.size), 0.0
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
            self._iterate(min(tol, LOOSEST))
        self.pi = self._times()

    def _begin(self) -> None:
        hierarchy = self.hierarchy
        self._flows, rate = hierarchy.first_guess(), hierarchy.contraction_factor()
        if rate < 1:
            self._least_amplification = 1 / (1 - rate)
            hierarchy.fine.smooth(self._flows, math.ceil(math.log(ROUGH_START) / math.log(max(rate, 0.1))))
        else:
            self.may_miss_wells = True
            hierarchy.fine.smooth(self._flows, 3)
            self._settle()

    def _correction(self) -> float:
        """The size of the correction that one cycle makes. Only one from an exact residual may vouch for the result.

        A multiple of the flows would change no probability, yet it counts: it is how a part that holds nearly all the
        time, and far too much of the flow, dies away.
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

    def _second_opinion(self) -> float:
        """The change that a nonlinear cycle makes. It never subtracts, so rounding hides less from it."""
        self._times(self.hierarchy.fine.x)
        before = self._flows.copy()
        self.hierarchy.improve(self._flows)
        self._update_operators()
        size = self._size(np.subtract(self._flows, before, out=before))
        return math.inf if math.isnan(size) else size

    def _iterate(self, tol: float) -> None:
        hierarchy, best, idle_restarts, doubts = self.hierarchy, math.inf, 0, 0
        krylov = self._krylov(self._setbacks > 0, len(hierarchy.packed))
        while True:
            if is_rough := self._drift > 0.01:
                self._update_operators()
                self._largest = 0.0
            start = self._correction()
            progress.info("%s states: cycle %d, correction %.1e", f"{len(self._flows):,}", self.iterations, start)
            idle_restarts, is_rounding = 0 if start < best / 3 else idle_restarts + 1, start < 30 * ROUNDING
            # A correction that GMRES has not brought down may come from a slow error, of which it shows very little.
            is_proven = not is_rough and (is_rounding or start < self._largest / LEAST_GAIN)
            best, self._largest = min(best, start), max(self._largest, start)
            self.error = self._error(start, self._amplification) if is_proven else math.inf
            if self.error <= tol or (idle_restarts and is_rounding and is_proven):
                if not hierarchy.is_stiff(self._flows, self._scale):
                    return
                self.error = max(self.error, self._error(self._second_opinion(), self._amplification))
                if self.error <= max(tol, 100 * ROUNDING):
                    return
                start, idle_restarts = self._correction(), max(idle_restarts, doubts := doubts + 1)
            if idle_restarts < 4:
                self._restart(krylov, start, tol)
            elif self._change_tactics():
                best, idle_restarts, krylov = math.inf, 0, self._krylov(True, len(hierarchy.packed))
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
            # Far from the solution the weights are the bottleneck, so they are renewed early.
            if start > 1e-2 and residual < start / 1000:
                return True
            error = self._error(residual, max(amplification, self._amplification))
            return residual < ROUNDING or (error < 0.8 * tol and residual < self._largest / LEAST_GAIN / 2)

        restart = krylov.solve(hierarchy.propagate_packed, hierarchy.packed, is_enough)
        time = sum(in_ranges(vectors.add_change, fine.size, self._flows, hierarchy.unpack(), fine.leaving_rates))
        change, self._time = max(restart.change * unit, start, abs(math.log(time / self._time))), time
        self.iterations += restart.steps
        self._drift += change
        # What was seen under weights far from the solution says nothing of the present operator.
        self._amplification = 1.0 if change > 1 else max(restart.amplification, self._amplification / 2)
        if change > 0.1:
            hierarchy.improve(self._flows)

    def _error(self, correction: float, amplification: float) -> float:
        return 3 * self._scaled(correction, amplification) + 5 * ROUNDING

    def _change_tactics(self) -> bool:
        """After a stall, coarsen by the better flows now known and restart less often; then drop the grid."""
        self._setbacks += 1
        if self._setbacks > 2 + self._has_grid:
            return False
        self._settle(use_grid=self._setbacks != 2)
        return True

    def left_poisson(self, source: np.ndarray, tol: float) -> np.ndarray:
        hierarchy, fine = self.hierarchy, self.hierarchy.fine
        rhs, times = gathered(source, fine.states), 1 / fine.leaving_rates

        def correct(x: np.ndarray | None) -> np.ndarray:
            np.add(rhs, 0 if x is None else fine.imbalance(x), out=fine.rhs)
            hierarchy.precondition()
            return fine.x

        with self._turn:
            cycle = _Cycle(
                hierarchy.packed_states,
                hierarchy.packed,
                hierarchy.pack(self._flows),
                correct,
                hierarchy.propagate_packed,
                hierarchy.unpack,
            )
            return self._in_given_order(self._solve(cycle, self._flows, times, tol) * times)

    def right_poisson(self, reward: np.ndarray, tol: float, weights: np.ndarray) -> np.ndarray:
        fine, adjoint = self.hierarchy.fine, AdjointCycle(self.hierarchy)
        per_jump, packed = gathered(reward, fine.states) / fine.leaving_rates, np.empty(len(fine.fed))
        rhs = per_jump.copy()

        def correct(h: np.ndarray | None) -> np.ndarray:
            if h is not None:
                np.add(per_jump, residuals.drift(*fine.jumps, h), out=rhs)
            np.take(correction := adjoint.cycled(np.zeros(len(packed)), rhs), fine.fed, out=packed)
            return correction

        def propagate() -> None:
            checkpoint()
            packed[:] = np.take(adjoint.cycled(packed), fine.fed)

        cycle = _Cycle(fine.fed, packed, np.ones(len(packed)), correct, propagate, lambda: adjoint.swept(packed, rhs))
        return self._in_given_order(self._solve(cycle, np.ones(fine.size), gathered(weights, fine.states), tol))

    def _in_given_order(self, values: np.ndarray) -> np.ndarray:
        ordered = np.empty(len(values))
        ordered[self.hierarchy.fine.states] = values
        return ordered

    @np.errstate(over="ignore", invalid="ignore")
    def _solve(self, cycle: _Cycle, null: np.ndarray, scale: np.ndarray, tol: float) -> np.ndarray:
        """To the relative error `tol` in the norm |scale · x|, up to multiples of `null`.

        GMRES cannot see what rounding does to a cycle, so only a correction from a new residual ends the solve.
        """
        x, size, amplification, best, idle_restarts = np.zeros(len(null)), 0.0, 1.0, math.inf, 0

        def length(vector: np.ndarray) -> float:
            """Once its multiple of `null` is taken out."""
            _, product, own = np.sum(in_ranges(vectors.scaled_products, len(x), vector, null, scale), axis=0)
            return math.sqrt(sum(in_ranges(vectors.take_out, len(x), vector, null, product / own, scale)))

        def is_enough(residual: float, seen: float) -> bool:
            return self._scaled(residual * unit, max(seen, amplification)) <= 0.7 * tol * (size or start)

        for attempt in range(30):
            start = length(cycle.correct(x if attempt else None))
            best, idle_restarts = min(best, start), 0 if start < best / 3 else idle_restarts + 1
            if self._scaled(start, amplification) <= (max(tol, LEAST_LINEAR_ERROR) if idle_restarts else tol) * size:
                return x
            if idle_restarts > 8 or not math.isfinite(start):
                break
            if attempt in (0, 6):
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
