"""`solve`: choose a truncation, solve it, and grow it until the error is small enough."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.chain.composition import compose
from ctmc_polling.chain.guessing import Outline, first_outline, rough_means
from ctmc_polling.chain.sizing import Size, in_words, measure, memory_limit, require_fit, size_of, too_large
from ctmc_polling.chain.space import Chain, require_model
from ctmc_polling.chain.tables import Tables, tabulate
from ctmc_polling.chain.truncation import LARGEST_CAP, Region, Truncation, capacities
from ctmc_polling.errors import ConvergenceError, ModelError, TooLargeError, UnstableError
from ctmc_polling.markov.runtime import memory_budget, progress
from ctmc_polling.model import checks, scope
from ctmc_polling.model.regimes import threshold_levels
from ctmc_polling.model.stability import Balance, check_stability
from ctmc_polling.model.system import Model

if TYPE_CHECKING:
    from ctmc_polling.chain.escape import Escape
    from ctmc_polling.chain.solution import Solution
    from ctmc_polling.chain.tails import Tails

SMALLEST_TOL = 1e-13
ITERATION_SHARE = 0.2  # of the tolerance; the truncation gets the rest
PILOT_STATES = 3000
CHEAP_STATES = 50_000
LARGEST_STEP = 25  # how many times larger than the last a chain may be
MOST_ROUNDS = 30
UNDECIDED_STATES = 1e6  # with no decay in sight and no formula for stability, the search ends here
# Capacities are kept whole, for the sake of the certificate, up to this many states or this capacity.
WHOLE_STATES, WHOLE_CAPACITY = 3e6, 20
BEYOND_THRESHOLDS = 1.5  # the least cap over the last threshold, so that the outermost regime has room to show
ESCAPE_GROWTH = 1.7  # of a cap that turns too many away after a start beyond the thresholds
LEAST_ESCAPE_BLAME = 0.1  # beside the limit that turns most away
# Losses that rise by this factor twice running, as their cap grows, come from a drift upwards.
RUNAWAY_FACTOR = 1e3
MOST_UNCOUNTED = 3  # rounds in which those losses are beyond a double
# From this tol down, loss probabilities as small as this share of tol get this relative error, if memory allows.
LOSS_TOL, LEAST_LOSS, LOSS_ERROR = 1e-9, 1e-3, 3e-4
UNSTABLE_ADVICE = "Lower the load, let its visits last longer, or give it a capacity."


def solve(
    model: Model,
    tol: float = 1e-6,
    truncation: Truncation | None = None,
    max_memory: float | str | None = None,
) -> "Solution":
    """The stationary law of a model, from a truncated Markov chain.

    `tol` limits the total-variation error of the joint law of the queue lengths and the relative error
    of each mean. With `truncation`, it limits only the iteration, and `.error` reports the rest.
    `max_memory` is in bytes, or text such as "2 GB".
    """
    require_model(model)
    tol, memory = checked_tol(tol), memory_limit(max_memory)
    by_hand = None if truncation is None else Region.of(model, truncation)
    balance = check_stability(model)
    if by_hand is None:
        _refuse_a_crowd(model, balance, memory)
    tables = tabulate(compose(model))
    with memory_budget(memory):
        if by_hand is None:
            return _Search(tables, balance, tol, memory).run()
        require_fit(tables, by_hand, memory)
        from ctmc_polling.chain.solution import Solution

        return Solution._of(Chain(tables, by_hand), tol)


def _refuse_a_crowd(model: Model, balance: Balance, memory: int) -> None:
    """Any truncation holds two customers anywhere. With hundreds of queues, that settles it before any work."""
    queues = float(balance.fed.sum())
    size = size_of(queues * queues * (queues - 1) / 2, queues)
    if not size.fits(memory):
        raise too_large(f"with just two customers, a model of {queues:.0f} queues", size, memory, _elsewhere(model))


def _elsewhere(model: Model) -> str:
    return scope.advice(model, ["analyze", "simulate"])


def checked_tol(tol: float) -> float:
    tol = checks.real("tol", tol)
    if not SMALLEST_TOL <= tol < 1:
        raise ModelError(f"tol must be at least {SMALLEST_TOL:g} and below 1, not {tol:g}.")
    return tol


class _Search:
    """From a cheap pilot chain to one that is large enough, each read for the size of the next."""

    def __init__(self, tables: Tables, balance: Balance, tol: float, memory: int) -> None:
        self.tables, self.balance, self.tol, self.memory = tables, balance, tol, memory
        self.model = tables.composition.model
        self.limits, self.depth = capacities(self.model), math.log(10 / tol)
        levels = threshold_levels(self.model) * balance.fed
        self.least_caps = balance.fed * np.maximum(2.0, BEYOND_THRESHOLDS * levels)
        self.corner = 1.0 * levels  # lengths that the total must hold
        self._escape_losses: list[float] = []
        self._sizes: dict[tuple[bytes, bytes, int], Size] = {}
        self.whole = self._kept_whole()
        self._escapes = 0
        self._has_stalled = False  # an iteration that missed a smaller chain's wells will miss the next one's
        self._within_tol: Solution | None = None

    def run(self) -> "Solution":
        try:
            return self._grow()
        except (TooLargeError, ConvergenceError):
            if self._within_tol is None:
                raise
            return self._within_tol

    def _grow(self) -> "Solution":
        region = self._pilot()
        # Only now, so that a refusal does not wait for numba.
        from ctmc_polling.chain import accuracy, escape, tails
        from ctmc_polling.chain.solution import Solution

        target, seen, was_final = 0.5 * self.tol, None, False
        for _ in range(MOST_ROUNDS):
            chain = Chain(self.tables, region)
            progress.info("%s states: assembling, with %s", f"{chain.states:,}", region)
            equilibrium = accuracy.equilibrium_of(chain, self._has_stalled)
            is_cut = (region.caps < self.limits).any() or region.weights.any()
            fine = ITERATION_SHARE * self.tol if is_cut else self.tol
            # The tail at the edge must be resolved too, since the estimate is read from it.
            equilibrium.refine(fine if was_final or not is_cut else max(fine, 0.01 * math.sqrt(self.tol)))
            self._has_stalled |= equilibrium.has_stalled
            shortfall = accuracy.truncation_error(chain, equilibrium)
            if shortfall.size <= self.tol and equilibrium.report.error > fine:
                equilibrium.refine(fine)
                shortfall = accuracy.truncation_error(chain, equilibrium)
            progress.info("%s states: truncation error %.1e", f"{chain.states:,}", shortfall.size)
            pi, target = equilibrium.pi, target / (3 if was_final else 1)
            if shortfall.size + equilibrium.report.error <= self.tol:
                if not shortfall.certified and (found := escape.find_escape(chain, equilibrium)):
                    del equilibrium
                    region = self._beyond(chain, found)
                    continue
                goal = self._goal_for_losses(chain, pi)
                if shortfall.size <= goal:
                    return Solution(chain, pi, equilibrium.report, equilibrium, shortfall)
                self._within_tol = Solution(chain, pi, equilibrium.report, None, shortfall._replace(certified=False))
                target = min(target, goal / 3)
            del equilibrium
            seen = tails.read_tails(chain, pi, shortfall, seen)
            self._refuse_if_escaping(chain, pi, seen)
            wanted = tails.next_outline(chain, seen, shortfall.size, target, self.whole)
            region, was_final = self._step(chain, wanted, shortfall.size)
            del chain
        raise ConvergenceError(
            f"the error was still {shortfall.size:.1e} after {MOST_ROUNDS} truncations, the last with {region}. "
            "Ask for a larger tol, or fix the state space with truncation=."
        )

    def _beyond(self, chain: Chain, escape: "Escape") -> Region:
        """The next region, when the stationary law is content but a start beyond the thresholds is not."""
        caps, weights, total = chain._region
        is_blamed = escape.blame >= LEAST_ESCAPE_BLAME * escape.blame.max()
        queue = int(np.argmax(escape.blame[:-1] + escape.blame[-1] * escape.lengths / (escape.lengths.sum() + 1)))
        name = self.model.names[queue]
        self._escape_losses.append(escape.losses)
        latest = np.array(self._escape_losses[-3:])
        is_running_away = len(latest) == 3 and (latest[1:] > RUNAWAY_FACTOR * latest[:-1]).all()
        if is_running_away and self.limits[queue] > LARGEST_CAP:
            raise UnstableError(
                f"queue {name!r} appears to be unstable: once it is long it drifts upwards, as far as {caps[queue]:,} "
                f"customers, however seldom it gets that long. No formula covers this model. {UNSTABLE_ADVICE}"
            )
        if np.isinf(self._escape_losses).sum() > MOST_UNCOUNTED:
            raise ConvergenceError(
                f"with {chain._region}, the model has regimes that are left so seldom that the truncation's effect "
                "on them cannot be computed. Give every queue a capacity that the chain can hold whole."
            )

        self.least_caps = np.maximum(self.least_caps, is_blamed[:-1] * (ESCAPE_GROWTH * caps + 2))
        if is_blamed[-1]:
            self.corner = np.maximum(self.corner, ESCAPE_GROWTH * escape.lengths + (escape.lengths > 0))
        outline = Outline(1.0 * caps, 1.0 * weights, float(max(total, (weights * self.least_caps).max())))
        if not (size := self._size(outline)).fits(self.memory):
            evidence = f"With {chain._region}, queue {name!r} is not seen to drift down once it is long. "
            raise self._too_large(size, evidence)
        return self._region(outline)

    def _goal_for_losses(self, chain: Chain, pi: np.ndarray) -> float:
        """The truncation error that gives small loss probabilities their digits."""
        from ctmc_polling.chain.tails import chance_of_length

        cut = np.flatnonzero((self.limits <= LARGEST_CAP) & ~self.whole & (self.tol <= LOSS_TOL))
        chances = [chance_of_length(chain, pi, queue, self.limits[queue]) for queue in cut.tolist()]
        return min([self.tol, *(LOSS_ERROR * chance for chance in chances if chance >= LEAST_LOSS * self.tol)])

    def _region(self, outline: Outline) -> Region:
        return outline._replace(caps=np.maximum(outline.caps, self.least_caps)).region(self.limits, self.corner)

    def _size(self, outline: Outline) -> Size:
        region = self._region(outline)
        if (key := (region.caps.tobytes(), region.weights.tobytes(), region.total)) not in self._sizes:
            self._sizes[key] = measure(self.tables, region)
        return self._sizes[key]

    def _kept_whole(self) -> np.ndarray:
        bounded = self.limits <= LARGEST_CAP
        others = np.flatnonzero(~bounded & self.balance.fed).tolist()
        if bounded.any() and all(self.tables.composition.is_bystander(queue) for queue in others):
            size = self._size(first_outline(self.model, self.balance, self.depth, bounded))
            if size.fits(self.memory) and (size.states <= WHOLE_STATES or self.limits[bounded].max() <= WHOLE_CAPACITY):
                return bounded
        return np.zeros(len(bounded), bool)

    def _pilot(self) -> Region:
        def guess(share: float) -> Outline:
            return first_outline(self.model, self.balance, share * self.depth, self.whole)

        # The guess is rough, so it refuses only what is far out of reach.
        size = self._size(guess(1))
        if not size.fits(self.memory):
            far_beyond = size.memory > 300 * self.memory and (self.limits > LARGEST_CAP).all()
            if far_beyond or not self._size(guess(0.3)).fits(self.memory):
                raise self._too_large(size, "")
        return self._region(self._largest(guess, lambda size: size.states <= PILOT_STATES and size.fits(self.memory)))

    def _largest(self, outline_at: Callable[[float], Outline], allowed: Callable[[Size], bool]) -> Outline:
        """The outline at about the largest share from 0 to 1 whose size is allowed."""
        low, high = 0.0, 1.0
        if allowed(self._size(outline_at(high))):
            return outline_at(high)
        while high - low > 0.04 * high and high > 1e-6:
            middle = (low + high) / 2
            low, high = (middle, high) if allowed(self._size(outline_at(middle))) else (low, middle)
        return outline_at(low)

    def _step(self, chain: Chain, wanted: Outline, error: float) -> tuple[Region, bool]:
        """The next region, and whether it is expected to be the last."""
        size, caps = self._size(wanted), chain._region.caps
        is_trusted = error < 0.01 or chain.states > 3e5
        if is_trusted and not size.fits(2 * self.memory):
            raise self._too_large(size, f"With {chain.states:,} states the error is {error:.1e}. ")
        most: float = LARGEST_STEP * chain.states
        # One more chain on the way is cheap beside the last, and far cheaper than a last one that falls short.
        if size.states > most or (not is_trusted and size.states > max(15 * chain.states, CHEAP_STATES)):
            most = min(most, max(size.states / 12, 3 * chain.states))
        if not self.balance.proven and error > 0.5:  # it may be unstable, which a moderate chain shows as well
            most = min(most, max(1.2 * UNDECIDED_STATES, 2 * chain.states))
        start = np.minimum(caps, wanted.caps)
        reach = min(float((chain._lengths @ wanted.slopes).max()), wanted.reach)

        def toward(share: float) -> Outline:
            return Outline(start + share * (wanted.caps - start), wanted.slopes, reach + share * (wanted.reach - reach))

        outline = self._largest(toward, lambda size: size.states <= most and size.fits(self.memory))
        reached = self._size(outline)
        if not reached.fits(self.memory) or (not size.fits(self.memory) and reached.states < 1.2 * chain.states):
            raise self._too_large(size, f"With {chain.states:,} states the error is {error:.1e}. ")
        return self._region(outline), reached.states >= size.states and error < 0.5

    def _refuse_if_escaping(self, chain: Chain, pi: np.ndarray, tails: "Tails") -> None:
        """Where no formula settles stability, an unstable queue shows as mass that follows its cap."""
        stuck = np.flatnonzero((tails.slopes == 0) & (self.limits > LARGEST_CAP) & (tails.blamed > self.tol))
        if self.balance.proven or not len(stuck):
            self._escapes = 0
            return
        fill = chain._lengths[:, stuck] / tails.caps[stuck]
        low, queue = float(pi @ (fill.max(axis=1) < 0.5)), stuck[np.argmax(pi @ fill)]
        name, cap = self.model.names[queue], tails.caps[queue]
        self._escapes = self._escapes + 1 if low < 1e-3 else 0
        is_far_out = cap > 20 * rough_means(self.model, self.balance)[queue] and (cap > 2000 or chain.states > 2e5)
        if self._escapes >= 2 and is_far_out:
            raise UnstableError(
                f"queue {name!r} appears to be unstable: its tail does not decay, and with room for {cap:,} customers "
                f"it is less than half full with probability {low:.1e}. No formula covers this model. {UNSTABLE_ADVICE}"
            )
        if chain.states > UNDECIDED_STATES:
            raise TooLargeError(
                f"the tail of queue {name!r} does not decay up to {cap:,} customers, on {in_words(chain.states)} "
                "states. No formula covers this model, so it is unstable, or too near that to be solved. "
                f"{UNSTABLE_ADVICE} {_elsewhere(self.model)}"
            )

    def _too_large(self, size: Size, evidence: str) -> TooLargeError:
        return too_large(
            f"at tol = {self.tol:g} this model",
            size,
            self.memory,
            f"{evidence}What would help: a larger tol, a lower load, fewer queues or phases, a smaller k, "
            f"small capacities, or a truncation by hand, whose error is then reported. {_elsewhere(self.model)}",
        )
