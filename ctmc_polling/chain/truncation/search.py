"""The search for a truncation: solve a chain, read its tails, and grow it until its error is small enough."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.approximation.guesses import rough_means
from ctmc_polling.approximation.region import LARGEST_CAP, Region, capacities
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.sizing import Size, in_words, measure, require_fit, size_of, too_large
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import RuleTables
from ctmc_polling.chain.truncation.initial import Outline, first_outline
from ctmc_polling.errors import ConvergenceError, TooLargeError, UnstableError
from ctmc_polling.model.regimes import threshold_levels
from ctmc_polling.model.stability import Balance, check_stability, loses
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import progress

if TYPE_CHECKING:  # these load numba, which a refusal should not wait for
    from ctmc_polling.chain.truncation.hidden_regimes import Escape
    from ctmc_polling.chain.truncation.solved import SolvedChain
    from ctmc_polling.chain.truncation.tails import Tails

PILOT_STATES = 3000
CHEAP_STATES = 50_000
LARGEST_STEP = 25  # how many times larger than the last a chain may be
MOST_ROUNDS = 30
STALL_ROUNDS, LEAST_GAIN = 6, 1.5  # each round aims at a third of the error or less, so six must gain this much
# Of a total that is at fault in an idle round. A queue that is always long fills it, so the others' tails look steep.
IDLE_GROWTH = 2.0
UNDECIDED_STATES = 1e6  # with no decay in sight and no formula for stability, the search ends here
# Capacities are kept whole, for the sake of the certificate, up to this many states or this capacity.
WHOLE_STATES, WHOLE_CAPACITY = 3e6, 20
BEYOND_THRESHOLDS = 1.5  # the least cap over the last threshold, so that the outermost regime has room to show
ESCAPE_GROWTH = 1.7  # of a cap that turns too many away after a start beyond the thresholds
LEAST_ESCAPE_SHARE = 0.1  # beside the limit that turns most away
# Losses that rise by this factor twice running, as their cap grows, come from a drift upwards.
RUNAWAY_FACTOR = 1e3
MOST_UNCOUNTED = 3  # rounds in which those losses are beyond a double
TRUSTED_ERROR = 0.01  # the tails of a chain with a smaller error predict the size that is needed
TRUSTED_STATES = 3e5  # so do those of a chain this large, for want of better
NO_DIGITS = 0.5  # an error from which a chain shows no tail at all
BLIND_STEP = 4  # how many times larger than such a chain the next may be
FIRST_DIGIT_DEPTH = 8.0  # by how much a tail's logarithm has fallen where the means get a digit; 6 is usual
GUESS_MARGIN = 300  # the first guess may overstate the memory by this factor
LEAST_USEFUL_DEPTH = 0.3  # of the guessed depth; a model that does not fit even so is refused at once
STEPPING_STONE = 12  # how many times smaller than the last one a chain on the way is
SIZE_RESOLUTION = 0.04  # of the search for the largest outline that is allowed
ESCAPED_MASS = 1e-3  # in the lower half of a queue that follows its cap out
FAR_OUT = 20, 2000, 2e5  # the cap over the guessed mean, and the cap or the states, at which that means instability
UNSTABLE_ADVICE = "Lower the load, let its visits last longer, or give it a capacity."


class OutgrownError(TooLargeError):
    """The chain is far larger than was predicted, so another solver may well be faster."""


def refuse_a_crowd(model: Model, balance: Balance, memory: int) -> None:
    """Any truncation holds two customers anywhere. With hundreds of queues, that settles it before any work."""
    queues = float(balance.fed.sum())
    size = size_of(queues * queues * (queues - 1) / 2, queues)
    if not size.fits(memory):
        raise too_large(f"with just two customers, a model of {queues:.0f} queues", size, memory)


def _has_stopped_gaining(errors: list[float], states: list[int], rounds: int = STALL_ROUNDS) -> bool:
    """A rare, long time holds the error up until the caps reach beyond it, so a chain that grows fast may go on."""
    if len(errors) <= rounds:
        return False
    has_gained = min(errors[-rounds:]) < min(errors[:-rounds]) / LEAST_GAIN
    return not has_gained and states[-1] < LEAST_GAIN * states[-rounds - 1]


class TruncationSearch:
    """From a cheap pilot chain to one that is large enough, each read for the size of the next.

    The iteration gets its share of `tol`, unless it is given a tolerance of its own.
    """

    def __init__(self, tables: RuleTables, tol: float, memory: int, iteration_tol: float | None = None) -> None:
        self.tables = tables
        self.tol = tol
        self.memory = memory
        self.model = tables.composition.model
        self.balance = check_stability(self.model)
        self.limits = capacities(self.model)
        self.depth = math.log(10 / tol)
        levels = threshold_levels(self.model) * self.balance.fed
        batches = np.minimum(self.model.largest_batches, self.limits)
        self.least_caps = self.balance.fed * np.maximum(2.0 * batches, BEYOND_THRESHOLDS * levels)
        self.corner = np.maximum(1.0 * levels, batches * (batches > 1))  # lengths that the total must hold
        for _, group in self.model.joint_groups:
            for queue, _ in group:
                self.corner[queue] = max(self.corner[queue], 1.0)
        self._may_cap_total = True  # until one queue is seen to fill it while the server waits for another
        self._may_grow = np.array([not loses(queue) for queue in self.model.queues])
        self._iteration_tol = iteration_tol
        self._escape_losses: list[float] = []
        self.whole = self._kept_whole()
        self.most_states = math.inf  # beyond which it gives up, though the memory would do
        self._escapes = 0
        self._has_stalled = False  # an iteration that missed a smaller chain's wells will miss the next one's
        self._aim = controls.FIRST_AIM * tol
        self._tails: Tails | None = None

    def run(
        self, start: "SolvedChain | None" = None, offer: Callable[["SolvedChain", float], None] = lambda *_: None
    ) -> "SolvedChain":
        """With a `start`, no cap gets smaller than it is there. Each chain that falls short goes to `offer`."""
        if start is None:
            region = self._pilot()
            is_final = False
        else:
            self.least_caps = np.maximum(self.least_caps, start.space.region.caps)
            is_enough = start.cut_error.size <= self._aim
            region, is_final = (start.space.region, True) if is_enough else self._after(start)

        from ctmc_polling.chain.truncation.hidden_regimes import find_escape

        errors: list[float] = []
        states: list[int] = []
        for _ in range(MOST_ROUNDS):
            solved = self._solved(region, is_final)
            error = solved.cut_error
            self._aim *= controls.AIM_AFTER_MISS if is_final else 1
            errors.append(solved.error_of_means - (solved.report.error if self._iteration_tol else 0))
            states.append(solved.space.states)
            is_enough = errors[-1] <= self.tol
            escape = is_enough and not error.certified and find_escape(solved.space, solved.solver("the truncation"))
            if is_enough and not escape:
                return solved
            solved.drop_solver(keeps_proof=False)
            offer(solved.unconfirmed(), math.inf if escape else error.size + solved.report.error)
            if not escape and _has_stopped_gaining(errors, states):
                break
            if escape:
                region = self._beyond(solved.space, escape)
            else:
                region, is_final = self._after(solved, is_idle=_has_stopped_gaining(errors, states, rounds=1))
            del solved
        raise ConvergenceError(
            f"the error has stopped falling at {error.size:.1e}, above tol = {self.tol:g}, with {region}.",
            "Ask for a larger tol, or fix the state space with truncation=.",
        )

    def guessed_size(self) -> Size:
        return self._size(first_outline(self.model, self.balance, self.depth, self.whole))

    def _solved(self, region: Region, is_final: bool) -> "SolvedChain":
        from ctmc_polling.chain.truncation import accuracy
        from ctmc_polling.chain.truncation.solved import SolvedChain
        from ctmc_polling.markov.stationary_solver import SeveralClassesError

        space = StateSpace(self.tables, region)
        if space.states > self.most_states:
            raise OutgrownError(f"its chain has grown to {space.states:,} states.")
        progress.info("%s states: assembling, with %s", f"{space.states:,}", region)
        try:
            solver = accuracy.solver_of(space, self._has_stalled)
            is_trapped = accuracy.is_trapped(space, solver.recurrent)
        except SeveralClassesError:
            if not (is_trapped := bool(region.weights.any())):
                raise
        if is_trapped:
            self._may_cap_total = False
            require_fit(self.tables, box := Region.box(region.caps), self.memory)
            return self._solved(box, is_final)
        is_cut = (region.caps < self.limits).any() or region.weights.any()
        fine = self._iteration_tol or self.tol * (controls.ITERATION_SHARE if is_cut else 1)
        coarse = max(fine, controls.EDGE_RESOLUTION * math.sqrt(self.tol))
        solver.refine(fine if is_final or not is_cut else coarse)
        self._has_stalled |= solver.has_stalled
        cut_error = accuracy.truncation_error(space, solver)
        if cut_error.size <= self.tol and solver.report.error > fine:
            solver.refine(fine)
            cut_error = accuracy.truncation_error(space, solver)
        progress.info("%s states: truncation error %.1e", f"{space.states:,}", cut_error.size)
        return SolvedChain(space, solver.pi, solver.report, solver, cut_error)

    def _after(self, solved: "SolvedChain", is_idle: bool = False) -> tuple[Region, bool]:
        """The region that the tails call for, or one on the way to it, and whether it is expected to be the last.

        A round `is_idle` if it has neither grown nor gained.
        """
        from ctmc_polling.chain.truncation import tails

        earlier, self._tails = self._tails, tails.read_tails(solved.space, solved.pi, solved.cut_error, self._tails)
        if earlier is not None and solved.cut_error.size > NO_DIGITS:
            self._refuse_if_hopeless(solved, earlier, self._tails)
        self._refuse_if_escaping(solved.space, solved.pi, self._tails)
        wanted = tails.next_outline(solved.space, self._tails, solved.cut_error.size, self._aim, self.whole)
        if is_idle and solved.cut_error.contributions[-1] > 0.5:
            wanted = wanted._replace(reach=IDLE_GROWTH * wanted.reach)
        return self._step(solved.space, wanted, solved.cut_error.size)

    def _refuse_if_hopeless(self, solved: "SolvedChain", earlier: "Tails", tails: "Tails") -> None:
        """Tails that flatten as their caps grow are at least geometric, so each digit takes its share of a cap."""
        chain, error = solved.space, solved.cut_error
        caps, weights, total = chain.region
        is_flattening = (tails.slopes > 0) & (tails.slopes < earlier.slopes) & self._may_grow & (caps > earlier.caps)
        errors = np.clip(np.maximum(tails.errors, error.size * error.contributions[-1] * (weights > 0)), self.tol, 1)
        growth = np.where(
            is_flattening, (FIRST_DIGIT_DEPTH - math.log(self.tol)) / (FIRST_DIGIT_DEPTH - np.log(errors)), 1
        )
        size = self._size(Outline(caps * growth, weights / growth, float(total)))
        if self.balance.proven and is_flattening.any() and not size.fits(self.memory):
            raise self._too_large(size, f"With {chain.states:,} states the means are still far off. ")

    def _beyond(self, chain: StateSpace, escape: "Escape") -> Region:
        """The next region, when the stationary law is content but a start beyond the thresholds is not."""
        caps, weights, total = chain.region
        is_at_fault = escape.contributions >= LEAST_ESCAPE_SHARE * escape.contributions.max()
        queue = int(
            np.argmax(
                escape.contributions[:-1] + escape.contributions[-1] * escape.lengths / (escape.lengths.sum() + 1)
            )
        )
        name = self.model.names[queue]
        self._escape_losses.append(escape.losses)
        latest = np.array(self._escape_losses[-3:])
        is_running_away = len(latest) == 3 and (latest[1:] > RUNAWAY_FACTOR * latest[:-1]).all()
        if is_running_away and self._may_grow[queue]:
            raise UnstableError(
                f"queue {name!r} appears to be unstable: once it is long it drifts upwards, as far as {caps[queue]:,} "
                f"customers, however seldom it gets that long. No formula covers this model. {UNSTABLE_ADVICE}"
            )
        if np.isinf(self._escape_losses).sum() > MOST_UNCOUNTED:
            raise ConvergenceError(
                f"with {chain.region}, the model has metastable states, and the truncation's effect "
                "on them cannot be computed. Give every queue a capacity that fits in memory."
            )

        self.least_caps = np.maximum(self.least_caps, is_at_fault[:-1] * (ESCAPE_GROWTH * caps + 2))
        if is_at_fault[-1]:
            self.corner = np.maximum(self.corner, ESCAPE_GROWTH * escape.lengths + (escape.lengths > 0))
        outline = Outline(1.0 * caps, 1.0 * weights, float(max(total, (weights * self.least_caps).max())))
        if not (size := self._size(outline)).fits(self.memory):
            evidence = f"With {chain.region}, queue {name!r} is not seen to drift down once it is long. "
            raise self._too_large(size, evidence)
        return self._region(outline)

    def _region(self, outline: Outline) -> Region:
        region = outline._replace(caps=np.maximum(outline.caps, self.least_caps)).region(self.limits, self.corner)
        return region if self._may_cap_total else Region.box(region.caps)

    def _size(self, outline: Outline) -> Size:
        return measure(self.tables, self._region(outline))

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
        size = self.guessed_size()
        if not size.fits(self.memory):
            far_beyond = size.memory > GUESS_MARGIN * self.memory and self._may_grow.all()
            if far_beyond or not self._size(guess(LEAST_USEFUL_DEPTH)).fits(self.memory):
                raise self._too_large(size, "")
        return self._region(self._largest(guess, lambda size: size.states <= PILOT_STATES and size.fits(self.memory)))

    def _largest(self, outline_at: Callable[[float], Outline], allowed: Callable[[Size], bool]) -> Outline:
        """The outline at about the largest share from 0 to 1 whose size is allowed."""
        low, high = 0.0, 1.0
        if allowed(self._size(outline_at(high))):
            return outline_at(high)
        while high - low > SIZE_RESOLUTION * high and high > 1e-6:
            middle = (low + high) / 2
            low, high = (middle, high) if allowed(self._size(outline_at(middle))) else (low, middle)
        return outline_at(low)

    def _step(self, chain: StateSpace, wanted: Outline, error: float) -> tuple[Region, bool]:
        """The next region, and whether it is expected to be the last."""
        size = self._size(wanted)
        caps = chain.region.caps
        is_trusted = error < TRUSTED_ERROR or chain.states > TRUSTED_STATES
        if is_trusted and not size.fits(2 * self.memory):
            raise self._too_large(size, f"With {chain.states:,} states the error is {error:.1e}. ")
        most: float = LARGEST_STEP * chain.states
        # One more chain on the way is cheap beside the last, and far cheaper than a last one that falls short.
        if size.states > most or (not is_trusted and size.states > max(15 * chain.states, CHEAP_STATES)):
            most = min(most, max(size.states / STEPPING_STONE, 3 * chain.states))
        if error > NO_DIGITS:  # such a chain understates its tails, so the one that it calls for would miss too
            most = min(most, max(BLIND_STEP * chain.states, 3 * CHEAP_STATES))
        if not self.balance.proven and error > NO_DIGITS:  # it may be unstable, which a moderate chain shows as well
            most = min(most, max(1.2 * UNDECIDED_STATES, 2 * chain.states))
        start = np.minimum(caps, wanted.caps)
        reach = min(float((chain.lengths @ wanted.slopes).max()), wanted.reach)

        def toward(share: float) -> Outline:
            return Outline(start + share * (wanted.caps - start), wanted.slopes, reach + share * (wanted.reach - reach))

        outline = self._largest(toward, lambda size: size.states <= most and size.fits(self.memory))
        reached = self._size(outline)
        if not reached.fits(self.memory) or (not size.fits(self.memory) and reached.states < 1.2 * chain.states):
            raise self._too_large(size, f"With {chain.states:,} states the error is {error:.1e}. ")
        return self._region(outline), reached.states >= size.states and error < NO_DIGITS

    def _refuse_if_escaping(self, chain: StateSpace, pi: np.ndarray, tails: "Tails") -> None:
        """Where no formula settles stability, an unstable queue shows as mass that follows its cap."""
        stuck = np.flatnonzero((tails.slopes == 0) & self._may_grow & (tails.caused > self.tol))
        if self.balance.proven or not len(stuck):
            self._escapes = 0
            return
        fill = chain.lengths[:, stuck] / tails.caps[stuck]
        low = float(pi @ (fill.max(axis=1) < 0.5))
        queue = stuck[np.argmax(pi @ fill)]
        name = self.model.names[queue]
        cap = tails.caps[queue]
        self._escapes = self._escapes + 1 if low < ESCAPED_MASS else 0
        means, least_cap, least_states = FAR_OUT
        is_far_out = cap > means * rough_means(self.model)[queue]
        is_far_out &= cap > least_cap or chain.states > least_states
        if self._escapes >= 2 and is_far_out:
            raise UnstableError(
                f"queue {name!r} appears to be unstable: its tail does not decay, and with room for {cap:,} customers "
                f"it is less than half full with probability {low:.1e}. No formula covers this model. {UNSTABLE_ADVICE}"
            )
        if chain.states > UNDECIDED_STATES:
            raise TooLargeError(
                f"the tail of queue {name!r} does not decay up to {cap:,} customers, on {in_words(chain.states)} "
                "states. No formula covers this model, so it is unstable, or too near that to be solved.",
                UNSTABLE_ADVICE,
            )

    def _too_large(self, size: Size, evidence: str) -> TooLargeError:
        if self._iteration_tol:
            return too_large("a truncation that answers this question", size, self.memory)
        return too_large(
            f"at tol = {self.tol:g} this model",
            size,
            self.memory,
            "What would help: a larger tol, a lower load, fewer queues or phases, a smaller k, "
            "small capacities, or a truncation of your own, whose error is then reported.",
            evidence,
        )
