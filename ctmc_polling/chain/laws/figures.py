"""The raw figures of one solved chain."""

import abc
import functools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from ctmc_polling.approximation.interfaces import Distribution, JointValues, Quantity, Values
from ctmc_polling.approximation.masses import CountMasses, refuse_left_half_plane
from ctmc_polling.approximation.region import LARGEST_CAP, capacities
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.chain.build.state_space import StateSpace, row_shares
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.laws.epochs import EpochView
from ctmc_polling.chain.laws.masses import Lengths
from ctmc_polling.chain.laws.tagged_customer import tagged_customer_time
from ctmc_polling.chain.laws.work import ChainWork, work_of
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.chain.truncation.losses import Losses
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.dynamics.server import compose
from ctmc_polling.markov.transients.absorption import PassageTime, Point
from ctmc_polling.results.result import Epoch
from ctmc_polling.runtime import charged, cores, in_threads, require_memory, usable_memory

COARSEST_SIDE_TOL = 1e-6  # of a further solve on the same states, or of a reduced model
BYTES_PER_FACTORED_STATE = 5000  # ample for one more thread, which has complex factors of its own

Kept = TypeVar("Kept")


def longest_lengths(space: StateSpace, losses: list[Losses]) -> np.ndarray:
    """The longest that each queue of the model itself can be."""
    limits = capacities(space.model)
    is_cut = np.isin(np.arange(len(limits)), [loss.queue for loss in losses])
    return np.where(is_cut, np.where(limits > LARGEST_CAP, math.inf, limits), space.region.caps)


class ChainTime:
    """A time to absorption. `mean` is given where that needs no solve. `states` is the size of its chain."""

    least, farthest = 0.0, math.inf

    def __init__(self, passage: PassageTime, mean: float | None, states: int) -> None:
        self._passage = passage
        self._mean = mean
        self._states = states

    @property
    def typical(self) -> float:
        mean = self.moment(1) if self._mean is None else self._mean
        return mean and mean / (self._passage.at(0.0).above or 1.0)

    def moment(self, order: int) -> float:
        return self._passage.moment(order)

    def start_for(self, tail: float) -> float:
        return self.typical

    def variance(self) -> float:
        return self.moment(2) - self.moment(1) ** 2

    def at(self, x: np.ndarray) -> Distribution:
        """In the order of time, since later ones go on from earlier ones."""
        found = np.empty((x.size, len(Point._fields)))
        for index in np.argsort(x, axis=None):
            time = float(x.flat[index])
            found[index] = self._passage.at(time) if 0 <= time < math.inf else Point(time > 0, time < 0, 0.0)
        return Distribution(*found.T.reshape(len(Point._fields), *x.shape))

    def density(self, x: np.ndarray) -> np.ndarray:
        return self.at(x).density

    def transform(self, points: np.ndarray) -> np.ndarray:
        if (points.real < 0).any():
            refuse_left_half_plane(points, self.moment(1))
        first, others = np.split(points.ravel().astype(complex), [1])  # the first finds the order of elimination
        threads = min(cores(), max(usable_memory() // (BYTES_PER_FACTORED_STATE * self._states), 1))
        at = self._passage.transform
        found = [*map(at, first.tolist()), *in_threads(at, others.tolist(), threads)]
        return np.array(found, points.dtype).reshape(points.shape)


class LengthFigures(abc.ABC):
    """The figures that follow from the joint law of the lengths at each epoch."""

    @abc.abstractmethod
    def lengths(self, epoch: Epoch) -> Lengths: ...

    def law(self, quantity: Quantity) -> Values:
        return self.count(quantity)

    def joint(self, quantity: Quantity) -> JointValues:
        return self.lengths(quantity.epoch)

    def count(self, quantity: Quantity) -> CountMasses:
        return self.lengths(quantity.epoch).of_sum(quantity.queues)

    def mean(self, quantity: Quantity) -> float:
        return float(self.lengths(quantity.epoch).mean[list(quantity.queues)].sum())


class ChainFigures(LengthFigures):
    """`side_tol` is the absolute error that a reduced model may add to the law of a time."""

    def __init__(self, solved: SolvedChain, side_tol: float | None = None) -> None:
        self.solved = solved
        self.space = solved.space
        self._side_tol = side_tol
        self._kept: dict[tuple[object, ...], object] = {}

    @property
    def side_tol(self) -> float:
        return self._side_tol or min(self.solved.error_of_means, COARSEST_SIDE_TOL) / 10

    @property
    def iteration_tol(self) -> float:
        """For another chain that is to be as accurate as this one."""
        return min(max(self.solved.report.error, controls.LEAST_ITERATION_TOL), COARSEST_SIDE_TOL)

    @functools.cached_property
    def losses(self) -> list[Losses]:
        return accuracy.find_losses(self.space)

    @functools.cached_property
    def longest(self) -> np.ndarray:
        return longest_lengths(self.space, self.losses)

    def mean(self, quantity: Quantity) -> float:
        if quantity.kind == "length":
            return self.count(quantity).moment(1) if self._is_of_class(quantity) else super().mean(quantity)
        if quantity.kind == "work":
            return float(self._work(quantity.epoch).mean[list(quantity.queues)].sum())
        if quantity.kind in ("wait", "sojourn"):  # by Little's law
            return float(self._means[1 + (quantity.kind == "sojourn"), quantity.queues[0]])
        return self.time(quantity).moment(1)

    def law(self, quantity: Quantity) -> CountMasses | ChainTime:
        return self.count(quantity) if quantity.kind == "length" else self.time(quantity)

    def joint(self, quantity: Quantity) -> Lengths | ChainWork:
        return self.lengths(quantity.epoch) if quantity.kind == "length" else self._work(quantity.epoch)

    def count(self, quantity: Quantity) -> CountMasses:
        def make() -> CountMasses:
            space, states, masses, _ = self._observed(quantity.epoch)
            require_memory(2 * masses.nbytes, "the law of a length")
            (row,) = quantity.queues
            queue = space.model.rows[row].queue
            if not row_shares(space.model)[queue, row]:
                return CountMasses(np.ones(1), 0.0)
            return CountMasses(np.bincount(space.row_lengths[states, row], masses), float(self.longest[queue]))

        return self.keeping(make, quantity) if self._is_of_class(quantity) else super().count(quantity)

    def lengths(self, epoch: Epoch) -> Lengths:
        def make() -> Lengths:
            space, states, masses, leverage = self._observed(epoch)
            return Lengths(space.lengths[states], masses, self.longest, leverage)

        return self.keeping(make, "lengths", epoch)

    def time(self, quantity: Quantity) -> ChainTime:
        def make() -> ChainTime:
            kind, queues, epoch = quantity
            mean = None
            passage: PassageTime
            if kind == "work":
                passage = self._work(epoch).of_sum(queues)
            elif quantity.is_server_time:
                origin = "visit_end" if kind == "intervisit" else "visit_start"
                passage = self.server_view(quantity).time_to_next(origin, self.side_tol)
            else:
                passage = tagged_customer_time(self.space, self.solved.pi, queues[0], kind == "sojourn", self.side_tol)
                mean = self.mean(quantity)
            return ChainTime(passage, mean, self.space.states)

        return self.keeping(make, quantity)

    def require(self, quantity: Quantity) -> None:
        if quantity.is_server_time:
            self.time(quantity)
        else:
            self.joint(quantity)

    def server_view(self, quantity: Quantity) -> EpochView:
        """The epochs at which a time of the server starts and ends."""
        return self._view(Epoch("visit_start" if quantity.kind == "cycle" else "visit", quantity.queues[0]))

    def offered(self) -> np.ndarray:
        return self._offered

    def waiting(self) -> np.ndarray:
        return np.split(accuracy.mean_counts(self.space, self.solved.pi), 2)[1][: len(self.space.model.queues)]

    def loss(self, queue: int) -> float | None:
        space, pi = self.space, self.solved.pi
        if (room := space.region.caps[queue]) < capacities(space.model)[queue]:
            return None
        lost = 0.0
        for offer in space.tables.offers:
            if count := dict(offer.group).get(queue):
                last = room - count + (offer.source == queue)  # the longest queue at which all of them join
                states = np.flatnonzero(space.lengths[:, queue] > np.int64(last))
                beyond = space.lengths[states, queue].astype(np.int64) - last
                lost += float(pi[states] @ (space.offer_rates(offer, states) * beyond))
        return lost / float(self.offered()[queue] or 1.0)

    def shares(self, *steps: str) -> np.ndarray:
        return self.per_mode @ self.space.tables.doing(*steps)

    def parked(self) -> float:
        return float(self.shares("parked").sum())

    @functools.cached_property
    def per_mode(self) -> np.ndarray:
        """The probability of each mode of the server."""
        return self.space.per_mode(self.solved.pi)

    def keeping(self, make: Callable[[], Kept], *key: object) -> Kept:
        if key not in self._kept:
            self._kept[key] = make()
        return cast(Kept, self._kept[key])

    def release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""
        had_any = bool(self._kept)
        self._kept.clear()
        return self.solved.drop_solver() or had_any

    @functools.cached_property
    def _offered(self) -> np.ndarray:
        return self.space.offered(self.solved.pi)

    @functools.cached_property
    def _means(self) -> np.ndarray:
        return accuracy.mean_figures(self.space, self.solved.pi)

    def _is_of_class(self, quantity: Quantity) -> bool:
        return quantity.queues[0] >= len(self.space.model.queues)

    def _work(self, epoch: Epoch) -> ChainWork:
        def make() -> ChainWork:
            space, states, masses, _ = self._observed(epoch)
            return work_of(space, states, masses)

        return self.keeping(make, "work", epoch)

    def _observed(self, epoch: Epoch) -> tuple[StateSpace, slice, np.ndarray, float]:
        if epoch.at == "time":
            return self.space, slice(None), self.solved.pi, 1.0
        view = self._view(epoch)
        return view.chain, slice(view.first, None), view.masses, controls.EPOCH_LEVERAGE * view.leverage

    def _view(self, epoch: Epoch) -> EpochView:
        def make() -> EpochView:
            solved = self.solved
            if epoch.at == "service_start" and self.space.composition.sites[epoch.queue].has_forgotten:
                tables = tabulate(compose(self.space.model, frozenset([epoch.queue])))
                require_memory(measure(tables, self.space.region).memory, "the law at a service start")
                solved = charged(SolvedChain.of(StateSpace(tables, self.space.region), self.iteration_tol))
            return EpochView(solved.space, solved.pi, epoch)

        return self.keeping(make, "view", epoch)
