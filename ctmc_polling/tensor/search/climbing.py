"""Rounds of growing rank, caps and degrees, until the last ones agree."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ctmc_polling.chain.truncation.initial import rough_means
from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.model import scope
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import charged, progress, require_memory
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search import costs, regimes
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.rung import Rung
from ctmc_polling.tensor.sites import clocks
from ctmc_polling.tensor.sites.local import Local, local_of
from ctmc_polling.tensor.sites.weights import Site
from ctmc_polling.tensor.train.krylov import Goal
from ctmc_polling.tensor.train.rounds import Train
from ctmc_polling.tensor.train.route import Route

MOST_ROUNDS = 40
FIRST_CAP = 200  # the first train shows cheaply whether a larger one is needed


class Style(NamedTuple):
    """After a divergence the search starts again, with shorter segments and heavier weights."""

    segment_factor: int
    heaviness: float


STYLES = Style(1, controls.HEAVINESS), Style(2, 0.5), Style(4, 0.3)


class DivergedError(ConvergenceError):
    """A round gave no law."""


@contextlib.contextmanager
def small_products() -> Iterator[None]:
    """For many products of small matrices, on which the threads of BLAS only wait for each other."""
    try:
        with _blas().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise DivergedError("the tensor train diverged.") from None


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class Climb:
    """With `caps` by hand, only the rank and the degrees grow."""

    def __init__(self, model: Model, caps: np.ndarray | None = None, heaviness: float = controls.HEAVINESS) -> None:
        self.model = model
        self.caps = caps
        self.heaviness = heaviness
        self._balance = check_stability(model)
        self._least_caps = costs.least_caps(model, self._balance)
        slowest = _slowest_time(model)
        peaks = [queue.arrival_process.matrices(True, 0)[1].sum(axis=1).max() for queue in model.queues]
        self.bursts = slowest * np.array(peaks)
        self._slowest = slowest

    def run(self, tol: float) -> Comparison:
        for style in STYLES:
            self.heaviness = style.heaviness
            segments = min(style.segment_factor * costs.segments_of(self.model), len(self.model.stops))
            with contextlib.suppress(DivergedError):
                return self._converged(Route(self.model, segments), tol)
            progress.info("the train diverged; starting again with heavier weights")
        raise ConvergenceError(f"the tensor train diverged in {len(STYLES)} attempts. {self._elsewhere()}")

    def step(
        self, comparison: Comparison, aim: float, sharpens_clocks: bool = True, for_means: bool = False
    ) -> Comparison:
        """One more round, with caps for the error `aim`."""
        old = comparison.top
        change = comparison.change
        caps = self._next_caps(comparison, aim)
        degree = _next_degree(old.degree) if sharpens_clocks else old.degree
        rank = max(self._next_rank(comparison, caps, aim, for_means), controls.FIRST_RANK)
        with small_products():
            queues = old.train.route.queues
            sites = [self._site(local_of(self.model.queues[i], int(caps[i]), degree), old, i) for i in queues]
            self.require(self.cost(old, rank, [site.local for site in sites]), f"a train of rank {rank}")
            progress.info("rank %d, caps up to %d: the last round changed a mean by %.0e", rank, caps.max(), change)
            accuracy = max(
                controls.ACCURACY_PER_CHANGE * min(comparison.changes[-1:], default=1), controls.ACCURACY_SHARE * aim
            )
            slowest = min(old.masses(0).time / self._slowest, 1.0)  # a slow phase hides behind a small residual
            train = old.train.improved(sites, rank, Goal(controls.REDUCTION, accuracy, slowest))
            rung = charged(Rung(self.model, train, self.bursts, change))
            if not rung.is_sound:
                raise FloatingPointError
            return Comparison([*comparison.rungs, rung])

    def cost(self, rung: Rung, rank: int, sites: Sequence[Local] = ()) -> costs.Cost:
        """Of a round at this rank, with solves as long as the rung's."""
        by_position = sites or [site.local for site in rung.train.sites]
        sizes = np.array([(len(local.away.steps), len(local.here.steps)) for local in by_position], float)
        steps = float(np.mean([found.steps for found in rung.train.found.values()]))
        return costs.round_cost(self.model, sizes, rank, rung.train.route.segments, steps)

    def cost_after(self, rung: Rung, rounds: int) -> tuple[int, costs.Cost]:
        rank = rung.train.rank
        for _ in range(rounds):
            rank = costs.next_rank(rank)
        return rank, self.cost(rung, rank)

    def require(self, cost: costs.Cost, what: str) -> None:
        require_memory(cost.peak, what)
        if cost.seconds > controls.LONGEST_ROUND:
            raise TooLargeError(f"{what} would take {costs.in_words(cost.seconds)} a round.")

    def _converged(self, route: Route, tol: float) -> Comparison:
        comparison = Comparison([self._first(route, tol)])
        history: list[float] = []
        is_sharpening = len(route.queues) <= controls.FEW_QUEUES
        for count in range(MOST_ROUNDS):
            is_stalling = len(history) > 1 and history[-1] > history[-2] / controls.LEAST_PROGRESS
            is_near = count > 1 and comparison.changes[-1] < controls.NEAR_THE_END * tol
            if (is_near or is_stalling) and not is_sharpening and comparison.top.degree:
                is_sharpening = True
                history.clear()
            earlier = _caps_of(comparison.top)
            comparison = self.step(comparison, tol, count == 1 or (is_sharpening and count > 0), for_means=True)
            reached = comparison.size if self.caps is None else comparison.iteration_error
            if count > 1 and (is_sharpening or not comparison.top.degree) and reached <= tol:
                return comparison
            if (_caps_of(comparison.top) > 1.2 * earlier + 1).any():
                history.clear()
            history.append(comparison.changes[-1] + comparison.top.noise if reached < math.inf else 1.0)
            if min(history[: -controls.PATIENCE], default=math.inf) < controls.LEAST_PROGRESS * min(history):
                break
            if count > 1 and not _is_rank_enough(comparison, tol) and not is_stalling:
                rank, cost = self.cost_after(
                    comparison.top, costs.rounds_to_gain(min(comparison.change, 1.0) / tol) - 1
                )
                self.require(cost, f"at tol = {tol:g}, a train of rank {rank} or more")
        raise self._stalled(comparison, history, tol)

    def _stalled(self, comparison: Comparison, history: list[float], tol: float) -> ConvergenceError:
        if regimes.imbalance(comparison.top) == math.inf:
            return ConvergenceError(
                "a discipline may trap a long queue, and the tensor train has no digits for the way there, so the "
                f"model may have a second regime. {self._elsewhere()}"
            )
        if history[-1] > 10 * min(history) or min(history) > 0.01:
            return DivergedError()
        return ConvergenceError(
            f"the tensor train stalled at an error of {min(comparison.size, 1):.1e}, above tol = {tol:g}, with rank "
            f"{comparison.top.train.rank}. Ask for a larger tol. {self._elsewhere()}"
        )

    def _first(self, route: Route, tol: float) -> Rung:
        model, balance = self.model, self._balance
        caps = np.minimum(costs.first_caps(model, balance, tol), np.maximum(self._least_caps, FIRST_CAP))
        caps = caps if self.caps is None else self.caps
        degree = costs.first_degree(model, tol)
        decays = 1 / (1 + 1 / rough_means(model, balance))
        with small_products():
            by_queue = [local_of(queue, int(cap), degree) for queue, cap in zip(model.queues, caps, strict=True)]
            regimes.refuse_locked_counters(model, by_queue)
            sites = [Site(by_queue[i], decays[i] ** np.arange(caps[i] + 1), decays[i]) for i in route.queues]
            train = Train.first(route, sites, *self._stops())
            return charged(Rung(model, train, self.bursts, 1.0))

    def _stops(self) -> np.ndarray:
        """Roughly the mean time at each stop, its switchover included, and its share of its queue's arrivals."""
        queues = self.model.queues
        visits = np.bincount([stop.queue for stop in self.model.stops])
        services = np.array([queue.service.moment(1) for queue in queues])
        loads = self._balance.arrival_rates * services
        stays = np.array([stay.moment(1) if (stay := queue.discipline.fixed_stay()) else 0.0 for queue in queues])
        switching = np.array([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in queues])
        cycle = visits @ (stays + switching) / max(1 - loads[stays == 0].sum(), 0.05) or services.mean() * loads.sum()
        most = np.minimum(self._balance.limits / visits, [queue.capacity or math.inf for queue in queues]) * services
        times = np.where(stays > 0, stays, np.minimum(loads * cycle / visits, most)) + switching
        return np.array([times, self._balance.arrival_rates / visits])[:, [stop.queue for stop in self.model.stops]]

    @staticmethod
    def _next_rank(comparison: Comparison, caps: np.ndarray, aim: float, for_means: bool) -> int:
        """It grows slowly while the caps still move the figures, and once only the clocks are left to improve."""
        train = comparison.top.train
        is_early = comparison.cut_error > comparison.change and (caps > 1.2 * _caps_of(comparison.top) + 1).any()
        is_late = for_means and len(comparison.changes) > 1 and _is_rank_enough(comparison, aim)
        return train.rank + 2 if is_early or is_late else costs.next_rank(train.rank)

    def _next_caps(self, comparison: Comparison, aim: float) -> np.ndarray:
        if self.caps is not None:
            return self.caps
        top = comparison.top
        is_settled = comparison.change < controls.SETTLED * aim or top.train.rank > 4 * controls.FIRST_RANK
        caps = np.array([tail.cap_for(controls.CUT_SHARE * aim, is_settled) for tail in top.tails])
        for queue, tail in enumerate(top.tails):
            if regimes.is_open_ended(top, queue) and tail.cap < 8 * self._least_caps[queue] + 50:
                caps[queue] = max(caps[queue], min(2 * tail.cap, top.limit(queue)))
        # The first rounds understate the tails, and a cap that follows them down would only have to grow again.
        return np.maximum(np.maximum(caps, self._least_caps), _caps_of(top) * (1 if is_settled else 0.8)).astype(int)

    def _site(self, local: Local, old: Rung, queue: int) -> Site:
        tail = old.tails[queue]
        return Site(local, tail.trusted(local.cap), tail.decay**self.heaviness)

    def _elsewhere(self) -> str:
        return scope.advice(self.model, ["analyze", "simulate"])


def _caps_of(rung: Rung) -> np.ndarray:
    return np.array([tail.cap for tail in rung.tails])


def _is_rank_enough(comparison: Comparison, aim: float) -> bool:
    train = comparison.top.train
    last_share = max(train.last_shares, default=0.0) / min(found.gap for found in train.found.values())
    return min(2 * controls.SAFETY * min(comparison.changes), last_share / controls.LAST_SHARE) < aim


def _next_degree(degree: int) -> int:
    if degree >= controls.MOST_DEGREE:
        raise ConvergenceError(f"the tensor train has not settled with clocks of {degree} polynomials.")
    return max(degree + 1, round(controls.DEGREE_GROWTH * degree))


def _slowest_time(model: Model) -> float:
    """The longest mean time that is left of any law in any phase, or that any phase of arrivals lasts."""
    times = []
    for law in model.laws():
        phases = clocks.clock(law, controls.FIRST_DEGREE + 2)
        times.append(np.linalg.solve(-phases.generator, np.ones(len(phases.initial))).max())
    for queue in model.queues:
        rates = np.add(*queue.arrival_process.matrices(True, 0))
        generator = rates - np.diag(rates.sum(axis=1))
        times += list(-1 / np.sort(np.linalg.eigvals(generator).real)[:-1].clip(max=-1e-300))
    return float(max(times))
