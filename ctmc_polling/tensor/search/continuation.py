"""One round after another, each with its rank, its caps and the degree of its clocks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ctmc_polling.errors import ConvergenceError, TooLargeError
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import charged, progress, require_memory
from ctmc_polling.runtime.settings import one_blas_thread
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.search import costs, regimes
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.search.scales import peak_rate, rough_stops, slowest_time
from ctmc_polling.tensor.sites.local import local_of
from ctmc_polling.tensor.sites.weights import WeightedSite
from ctmc_polling.tensor.train.krylov import KrylovTarget
from ctmc_polling.tensor.train.rounds import Train
from ctmc_polling.tensor.train.route import TrainRoute

FIRST_CAP = 200  # the first train shows cheaply whether a larger one is needed


class DivergedError(ConvergenceError):
    """A round gave no law."""


@contextlib.contextmanager
def small_products() -> Iterator[None]:
    """For many products of small matrices, on which the threads of BLAS only wait for each other."""
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise DivergedError("the tensor train diverged.", refers=True) from None


class RankContinuation:
    """With `caps` by hand, only the rank and the degree grow."""

    def __init__(self, model: Model, caps: np.ndarray | None = None, heaviness: float = controls.HEAVINESS) -> None:
        self.model = model
        self.caps = caps
        self.heaviness = heaviness
        self._balance = check_stability(model)
        self._least_caps = costs.least_caps(model, self._balance)
        self._decays = 1 / (1 + 1 / costs.first_means(model, self._balance))
        self._least_decay = (1 - costs.room_of(model, self._balance)) ** controls.TOTAL_POWER
        self._slowest = slowest_time(model)
        self.bursts = self._slowest * np.array(list(map(peak_rate, model.queues))) + model.largest_batches - 1

    def first(self, route: TrainRoute, tol: float) -> Comparison:
        """Each queue on its own."""
        model, balance, decays = self.model, self._balance, self._decays
        caps = np.minimum(costs.first_caps(model, balance, tol), np.maximum(self._least_caps, FIRST_CAP))
        caps = caps if self.caps is None else self.caps
        if (degree := costs.first_degree(model, tol)) >= controls.MOST_DEGREE / 2:  # they could not be refined
            raise TooLargeError(
                f"this timer spans too many nearly fixed services: it needs polynomials of degree {degree}."
            )
        with small_products():
            by_queue = [local_of(queue, int(cap), degree) for queue, cap in zip(model.queues, caps, strict=True)]
            regimes.refuse_locked_counters(model, by_queue)
            sites = [WeightedSite(by_queue[i], decays[i] ** np.arange(caps[i] + 1), decays[i]) for i in route.queues]
            train = Train.first(route, sites, *rough_stops(model, balance))
            return Comparison([charged(TrainIterate(model, train, self.bursts, 1.0))])

    def step(
        self, comparison: Comparison, aim: float, rank: int, sharpening: float, seconds: float = controls.LONGEST_ROUND
    ) -> Comparison:
        """One more round, with caps for the error `aim`, and with the degree times `sharpening`."""
        old = comparison.top
        caps = self.next_caps(comparison, aim)
        degree = _next_degree(old.degree, sharpening) if sharpening > 1 else old.degree
        sizes = [costs.site_sizes(*pair, degree) for pair in zip(self.model.queues, caps.tolist(), strict=True)]
        require(self.cost(old, rank, np.array(sizes)[old.train.route.queues]), f"a train of rank {rank}", seconds)
        progress.info("rank %d, caps up to %d: the means last changed by %.0e", rank, caps.max(), comparison.latest)
        accuracy = max(controls.ACCURACY_PER_CHANGE * comparison.latest, controls.ACCURACY_SHARE * aim)
        gap = min(old.masses(0).time / self._slowest, 1.0)  # a slow phase hides behind a small residual
        with small_products():
            sites = [self._site(comparison, queue, int(caps[queue]), degree, rank) for queue in old.train.route.queues]
            train = old.train.improved(sites, rank, KrylovTarget(controls.REDUCTION, accuracy, gap))
            iterate = charged(TrainIterate(self.model, train, self.bursts, comparison.change))
            if not iterate.is_sound:
                raise FloatingPointError
            return Comparison([*comparison.kept, iterate])

    def cost(self, iterate: TrainIterate, rank: int, sizes: np.ndarray | None = None) -> costs.Cost:
        """Of a round at this rank, with solves as long as the rung's, and by default with sites as large."""
        if sizes is None:
            sizes = np.array([(len(site.local.away.steps), len(site.local.here.steps)) for site in iterate.train.sites])
        steps = float(np.mean([found.steps for found in iterate.train.found.values()]))
        return costs.round_cost(self.model, 1.0 * sizes, rank, iterate.train.route.segments, steps)

    def cost_after(self, iterate: TrainIterate, rounds: int) -> tuple[int, costs.Cost]:
        rank = iterate.train.rank
        for _ in range(rounds):
            rank = costs.next_rank(rank)
        return rank, self.cost(iterate, rank)

    def next_caps(self, comparison: Comparison, aim: float) -> np.ndarray:
        if self.caps is not None:
            return self.caps
        top = comparison.top
        is_settled = comparison.change < controls.SETTLED * aim or top.train.rank > 4 * controls.FIRST_RANK
        caps = np.array([tail.cap_for(controls.CUT_SHARE * aim, is_settled) for tail in top.tails])
        for queue, tail in enumerate(top.tails):
            if regimes.is_open_ended(top, queue) and tail.cap < 8 * self._least_caps[queue] + 50:
                caps[queue] = max(caps[queue], min(2 * tail.cap, top.limit(queue)))
        # The first rounds understate the tails, and a cap that follows them down would only have to grow again.
        return np.maximum(np.maximum(caps, self._least_caps), top.caps * (1 if is_settled else 0.8)).astype(int)

    def _site(self, comparison: Comparison, queue: int, cap: int, degree: int, rank: int) -> WeightedSite:
        tail = comparison.top.tails[queue]
        borne = max(controls.FLOORED_QUEUES, controls.FLOORED_PER_RANK * rank) / len(self.model.queues)
        law, decay = tail.trusted(cap), max(tail.decay, self._least_decay * min(borne, 1))
        if comparison.latest > controls.ROUGH_CHANGE:  # the first rounds understate the tails
            rough = self._decays[queue]
            law, decay = np.maximum(law, (1 - rough) * rough ** np.arange(cap + 1)), max(decay, rough)
        is_crowded = len(self.model.queues) > controls.FLOORED_QUEUES and self._balance.pressures[queue] > 0
        leaning = controls.CROWDED_LEANING if is_crowded else 1.0
        return WeightedSite(local_of(self.model.queues[queue], cap, degree), law, decay**self.heaviness, leaning)


def require(cost: costs.Cost, what: str, seconds: float = controls.LONGEST_ROUND) -> None:
    require_memory(cost.peak, what)
    if cost.seconds > seconds:
        raise TooLargeError(f"{what} would take {costs.in_words(cost.seconds)} a round.")


def _next_degree(degree: int, growth: float) -> int:
    if degree >= controls.MOST_DEGREE:
        raise ConvergenceError(f"the tensor train has not converged with polynomials of degree {degree} for its times.")
    return max(degree + 1, round(growth * degree))
