"""The law of the time T until a large sparse chain is absorbed.

With the initial law α, the sub-generator A and the exit rates a = −A 1:
P(T > t) = α exp(A t) 1, E exp(−s T) = α (s I − A)⁻¹ a, and E Tᵏ = k! α (−A)⁻ᵏ 1.
"""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError, TooLargeError, UnsupportedError
from ctmc_polling.markov.generators import off_diagonal, reachable
from ctmc_polling.markov.subgenerator import Solver, SubGenerator
from ctmc_polling.markov.transients.expm import (
    KRYLOV_TOLERANCE,
    LEAST_LEFT,
    WORK_VECTORS,
    Reduced,
    poisson_reach,
    poisson_weights,
    reduce,
)
from ctmc_polling.markov.transients.stepping import Stepper
from ctmc_polling.runtime import charged, progress, require_memory

FEW_STEPS = 3000  # of uniformisation, which cost less than any reduced model
WORK_PER_STEP = 10_000  # the entries that could be read in the time of a step's calls
MOST_WORK = 2e11  # entries that uniformisation may read where the reduced model fails
WINDOW = 8.0  # one reduced model serves times up to this factor apart
EXHAUSTED = 1e-40  # a tail at which uniformisation stops
REDUCTION_SAFETY = 10  # on the change at which a reduced model is accepted
FAR_TAIL = 1e4  # times the error of a reduced model; a smaller tail gets one with a relative error
FAR_TAIL_TOL = 1e-6  # that relative error
FAR_WINDOW = 1.5  # WINDOW for such a model

# Peaks in bytes for each rate and each state, from measurements.
SETUP_BYTES = 48, 72
SOLVER_BYTES = 64, 112  # without the fill of the factors, which the elimination counts itself
STEP_BYTES = 48, 64
COMPLEX_GROWTH = 1.5  # of a solver, whose indices stay as they are
DIRECT_VECTORS = 12  # that one refined solve takes
BYTES_PER_TICK = 112  # two lists of floats, and a cumulative sum of one
TICKS_PER_REPORT = 500
WORK_PER_CALL = 10**7  # entries, after which a kernel returns to let Ctrl-C in
TICKS_PER_CHECK = 5000  # half a megabyte


class Point(NamedTuple):
    """A distribution at one time. `error` is absolute, and leaves out rounding, which is relative."""

    below: float
    above: float
    density: float
    error: float = 0.0


class PassageTime(Protocol):
    def moment(self, order: int) -> float: ...

    def transform(self, s: complex) -> complex: ...

    def at(self, time: float) -> Point: ...


def require_peak(rates: sp.csr_array, bytes_each: tuple[int, int], what: str, growth: float = 1.0) -> None:
    per_rate, per_state = bytes_each
    states = rates.shape[0]
    require_memory(growth * (per_rate * rates.nnz + per_state * states), f"{what} on {states:,} states")


def budgeted_solver(chain: SubGenerator, killing: np.ndarray) -> Solver:
    """`chain.solver(killing)`, if the memory budget has room for it."""
    growth = COMPLEX_GROWTH if np.iscomplexobj(killing) else 1.0
    require_peak(charged(chain).rates, SOLVER_BYTES, "a linear solve", growth)
    solve = charged(chain.solver(killing))
    require_memory(solving_vectors(chain) * killing.nbytes, f"a linear solve on {chain.size:,} states")
    return solve


def solving_vectors(chain: SubGenerator) -> int:
    return DIRECT_VECTORS if chain.is_cheap_to_factor else WORK_VECTORS


class Absorption:
    """A chain starts by `initial`, moves by `rates`, and ends by `exits`. What `initial` lacks ends at once.

    Only time in the states marked in `timed` counts; by default that is all of them. `tol` is the
    absolute error that a reduced model may add to the distribution.
    """

    def __init__(
        self,
        initial: np.ndarray,
        rates: sp.csr_array,
        exits: np.ndarray,
        timed: np.ndarray | None = None,
        tol: float = 0.0,
    ) -> None:
        for given in (initial, rates, exits):
            charged(given)
        require_peak(rates, SETUP_BYTES, "the chain of this time")
        rates = off_diagonal(rates)
        timed = np.ones(len(initial), bool) if timed is None else timed
        backwards = sp.csr_array(rates.T)
        visited = reachable(rates, initial > 0)
        if (visited & ~reachable(backwards, exits > 0)).any():
            raise UnsupportedError("this time can be infinite, so it has no law.")
        # Once no timed state can follow, the time is settled.
        kept = visited & reachable(backwards, timed)
        del backwards
        self.atom = max(1 - float(initial[kept].sum()), 0.0)
        self.atom *= self.atom > 1e-14
        self._initial = initial[kept]
        self._timed = timed[kept]
        rates = rates[kept]
        self._exits = exits[kept] + rates @ (~kept).astype(float)
        rates = rates[:, kept]
        self._chain = SubGenerator(rates) if kept.any() else None
        self._moments = [1.0]
        self._tol = max(tol / REDUCTION_SAFETY, KRYLOV_TOLERANCE)
        self._wants_far_tail = tol < self._tol
        self._windows: dict[tuple[int, bool], Reduced | None] = {}

    def moment(self, order: int) -> float:
        """order! · initial (−A)^−order 1, by one linear solve per order."""
        if self._chain is None:
            return float(order == 0)
        while len(self._moments) <= order:
            k = len(self._moments)
            self._weighted: np.ndarray = k * self._until_absorbed(self._weighted if k > 1 else self._initial)
            self._weighted *= self._timed
            self._moments.append(float(self._weighted.sum()))
        return self._moments[order]

    def transform(self, s: complex) -> complex:
        """E exp(−s T)"""
        if self._chain is None:
            return 1.0
        killing = self._exits + (s if s.imag else s.real) * self._timed
        return self.atom + budgeted_solver(self._chain, killing)(self._initial) @ self._exits

    def at(self, time: float) -> Point:
        """P(T <= time), P(T > time), and the density there."""
        if self._chain is None:
            return Point(1.0, 0.0, 0.0)
        steps = self._steps.needed(time)
        work = steps * (self._chain.rates.nnz + WORK_PER_STEP)
        if steps > FEW_STEPS and work > (1e8 if self._chain.is_cheap_to_factor else 1e10):
            try:
                point = self._reduced_at(time)
            except TooLargeError:
                if work > MOST_WORK:
                    raise
                point = None  # uniformisation is slower, but needs no basis
            if point is not None and (work > MOST_WORK or not self._is_inaccurate_tail(point)):
                return point
            if work > MOST_WORK:
                raise ConvergenceError(
                    f"the distribution at {time:g} could not be computed, because the rates are too far apart. "
                    "Its moments and its transform are still available."
                )
        return self._steps.at(time)

    @functools.cached_property
    def _until_absorbed(self) -> Solver:
        assert self._chain is not None
        return budgeted_solver(self._chain, self._exits)

    @functools.cached_property
    def _steps(self) -> "_Uniformised":
        assert self._chain is not None
        return _Uniformised(self._initial, self._chain, self._exits, self._timed, self.atom)

    def _is_inaccurate_tail(self, point: Point) -> bool:
        return self._wants_far_tail and max(point.above, LEAST_LEFT) < FAR_TAIL * point.error

    def _reduced_at(self, time: float) -> Point | None:
        """From a model with an absolute error or, in a far tail, from one with a relative error."""
        point = None
        for is_far in (False, True):
            model = self._window(math.floor(math.log(time, FAR_WINDOW if is_far else WINDOW)), is_far)
            if model is None:
                break
            state, change = model.at(time)
            masses = model.basis[:, 0]
            left = min(max(float(masses @ state), 0.0), 1 - self.atom)
            error = REDUCTION_SAFETY * (FAR_TAIL_TOL * (left + LEAST_LEFT) if is_far else self._tol)
            point = Point(1 - left, left, max(-float(masses @ change), 0.0), error)
            if not self._is_inaccurate_tail(point):
                break
        return point

    def _window(self, number: int, is_far: bool) -> Reduced | None:
        if (number, is_far) not in self._windows:
            assert self._chain is not None
            width = FAR_WINDOW if is_far else WINDOW
            earliest = width**number
            shift = 6 / earliest
            timed = self._timed
            solve = budgeted_solver(self._chain, self._exits + shift * timed)
            start = np.zeros(len(timed))
            start[timed] = self._steps.start
            probes = np.geomspace(earliest, width * earliest, 6).tolist()
            progress.info("%s states: the distribution from time %g on", f"{len(timed):,}", earliest)
            self._windows[number, is_far] = reduce(
                lambda x: shift * timed * solve(x),
                shift,
                start,
                probes,
                FAR_TAIL_TOL if is_far else self._tol,
                True,
                is_far,
            )
        return self._windows[number, is_far]


class _Uniformised:
    """The chain seen at the ticks of a Poisson clock that runs in the timed states. All terms are positive."""

    def __init__(
        self, initial: np.ndarray, chain: SubGenerator, exits: np.ndarray, timed: np.ndarray, atom: float
    ) -> None:
        require_peak(chain.rates, STEP_BYTES, "the distribution of this time")
        charged(self)
        leaving = (chain.leaving + exits)[timed]
        rows = chain.rates[timed]
        self._rate = float(leaving.max())
        self._stay = Stepper.of(
            sp.csr_array((rows[:, timed] / self._rate + sp.diags_array(1 - leaving / self._rate)).T)
        )
        self._end = exits[timed] / self._rate
        self._through: Solver | None = None
        self.start = initial[timed]
        at_once = 0.0
        if not timed.all():
            free = chain.rates[~timed]
            self._enter = sp.csr_array(rows[:, ~timed].T / self._rate)
            self._return = sp.csr_array(free[:, timed].T)
            self._free_exits = exits[~timed]
            untimed = SubGenerator(free[:, ~timed])
            del rows, free
            self._through = budgeted_solver(untimed, self._free_exits + self._return.sum(axis=0))
            spent = self._through(initial[~timed])
            self.start, at_once = self.start + self._return @ spent, float(spent @ self._free_exits)
        self._state = self.start
        self._ended, self._left = [atom + at_once], [float(self.start.sum())]

    def needed(self, time: float) -> float:
        """How many more ticks must be computed for this time."""
        return 0 if self._left[-1] < EXHAUSTED else poisson_reach(self._rate * time) + 2 - len(self._left)

    def _tick(self, count: int) -> None:
        """Untimed states are passed between two ticks, so with those the count must be 1."""
        before = self._state
        self._state, sums = self._stay.absorbed(before, self._end, count)
        if self._through is not None:
            spent = self._through(self._enter @ before)
            self._state += self._return @ spent
            sums[:, 0] = sums[0, 0] + spent @ self._free_exits, self._state.sum()
        self._ended += sums[0].tolist()
        self._left += sums[1].tolist()

    def at(self, time: float) -> Point:
        while (needed := self.needed(time)) > 0:
            count = max(min(math.ceil(needed), WORK_PER_CALL // (len(self._stay.sources) + 100)), 1)
            if self._through is not None:
                count = 1
            if (len(self._left) + count) // TICKS_PER_CHECK > len(self._left) // TICKS_PER_CHECK:
                kept = len(self._left) + count + TICKS_PER_CHECK
                require_memory(BYTES_PER_TICK * kept, f"the distribution at {time:g}")
            if (len(self._left) + count) // TICKS_PER_REPORT > len(self._left) // TICKS_PER_REPORT:
                progress.info("%s states: %d steps to go", f"{len(self._state):,}", needed)
            self._tick(count)
        ticks = self._rate * time
        if 2 * ticks - poisson_reach(ticks) > len(self._left):
            return Point(1.0, 0.0, 0.0, EXHAUSTED)
        first, weights = poisson_weights(ticks)

        def mean_of(values: list[float], skip: int = 0) -> float:
            part = values[first + skip : first + skip + len(weights)]
            return float(weights[: len(part)] @ part)

        left = mean_of(self._left)
        done = 1 - left
        if left > 0.5:  # sum the smaller side, since subtracting from 1 would lose it
            done = mean_of(np.cumsum(self._ended[: first + len(weights)]).tolist())
            left = 1 - done
        return Point(done, left, self._rate * mean_of(self._ended, 1), EXHAUSTED)
