"""One chain as a source of figures: its laws, and what is known of their errors."""

import abc
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ctmc_polling.approximation.region import LARGEST_CAP, Region, capacities
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.chain.laws.epochs import EpochView
from ctmc_polling.chain.laws.masses import Lengths
from ctmc_polling.chain.laws.missing_tails import Overshoot, overshoots_of
from ctmc_polling.chain.laws.tagged_customer import tagged_customer_time
from ctmc_polling.chain.laws.work import ChainWork
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.chain.truncation.losses import Losses
from ctmc_polling.chain.truncation.search import TruncationSearch
from ctmc_polling.chain.truncation.solved import SolvedChain
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import ConvergenceError, ModelError, UnsupportedError
from ctmc_polling.markov.transients.absorption import PassageTime
from ctmc_polling.results.estimate import Kind
from ctmc_polling.results.result import Epoch
from ctmc_polling.runtime import charged, progress, require_memory, usable_memory

COARSEST_SIDE_TOL = 1e-6  # of a further solve on the same states, or of a reduced model
Kept = TypeVar("Kept")


def longest_lengths(space: StateSpace, losses: list[Losses]) -> np.ndarray:
    """The longest that each queue of the model itself can be."""
    limits = capacities(space.model)
    is_cut = np.isin(np.arange(len(limits)), [loss.queue for loss in losses])
    return np.where(is_cut, np.where(limits > LARGEST_CAP, math.inf, limits), space.region.caps)


class Stage(abc.ABC):
    """A law of the queue lengths that misses the total variation `mass`.

    `noise` is the error of its linear solve in the norm √(Σ δ²/π), so it moves the mean of f by noise·√(Var f).
    """

    noise = 0.0
    is_entrywise = False  # whether the noise is a relative error of each probability, as after elimination

    @property
    @abc.abstractmethod
    def mass(self) -> float: ...

    @property
    @abc.abstractmethod
    def kind(self) -> Kind:
        """Of the errors of its mean lengths."""

    @property
    @abc.abstractmethod
    def mean_errors(self) -> np.ndarray:
        """The absolute errors that the truncation leaves in the mean lengths."""

    @property
    @abc.abstractmethod
    def overshoots(self) -> list[Overshoot]: ...

    @abc.abstractmethod
    def lengths(self, epoch: Epoch) -> Lengths: ...

    def change(self, value_of: Callable[..., np.ndarray | float], order: int = 1) -> np.ndarray:
        """The truncation error of a figure, from that figure on a smaller chain; infinite if there is none."""
        return np.array(math.inf)

    def unseen_error(self, order: int) -> float:
        """The relative error of a moment that `change` could miss."""
        return math.inf


class Stationary(Stage):
    """`side_tol` is the absolute error that a reduced model may add to the law of a time."""

    def __init__(self, solved: SolvedChain, side_tol: float | None = None) -> None:
        self.solved = solved
        self.space = solved.space
        self.noise = solved.report.error
        self.is_entrywise = solved.report.is_entrywise
        self._side_tol = side_tol
        self._kept: dict[tuple[object, ...], object] = {}

    @property
    def size(self) -> float:
        """The relative error that the truncation leaves in a mean, beside the mean as it is found."""
        return self.solved.truncation_of_means

    @property
    def mass(self) -> float:
        size, mass, is_proven, _ = self.solved.cut_error
        return min(mass if is_proven and size < 1 else max(mass, size**2 / controls.UNKNOWN_FROM**2), 1.0)

    @property
    def kind(self) -> Kind:
        return "bound" if self.solved.error.certified else "estimate"

    @property
    def mean_errors(self) -> np.ndarray:
        means = self.lengths(Epoch()).mean
        return means * self.size if self.size < math.inf else np.where(self._longest > 0, math.inf, 0.0)

    @functools.cached_property
    def means(self) -> np.ndarray:
        return accuracy.mean_figures(self.space, self.solved.pi)

    @functools.cached_property
    def overshoots(self) -> list[Overshoot]:
        return overshoots_of(self.space, self.solved.pi, self._losses)

    @property
    def side_tol(self) -> float:
        return self._side_tol or min(self.size + self.noise, COARSEST_SIDE_TOL) / 10

    def __reduce__(self) -> tuple[object, ...]:
        return Stationary, (self.solved, self._side_tol)

    def release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""
        had_any = bool(self._kept)
        self._kept.clear()
        return self.solved.drop_solver() or had_any

    def grown(self, factor: float) -> "Stationary":
        """A chain whose errors are smaller by this factor, sized from the tails of this one."""
        tol = min(self.solved.cut_error.size, 1.0) / factor or self.noise / factor
        iteration_tol = min(self.noise / factor, controls.EDGE_RESOLUTION * math.sqrt(tol))
        side_tol = self.side_tol / factor
        if not self._losses and (self.noise <= controls.LEAST_ITERATION_TOL or self.is_entrywise):
            return Stationary(self.solved, side_tol)
        search = TruncationSearch(
            self.space.tables, tol, usable_memory(), max(iteration_tol, controls.LEAST_ITERATION_TOL)
        )
        solved = search.run(self.solved)
        solved.drop_solver(keeps_proof=False)
        return Stationary(solved, side_tol)

    def lengths(self, epoch: Epoch) -> Lengths:
        def make() -> Lengths:
            space, states, masses, leverage = self._observed(epoch)
            return Lengths(space.lengths[states], masses, self._longest, leverage)

        return self._keeping(make, "lengths", epoch)

    def work(self, epoch: Epoch) -> ChainWork:
        def make() -> ChainWork:
            space, states, masses, _ = self._observed(epoch)
            require_memory(2 * space.lengths[states].size + masses.nbytes, "the joint workload")
            started = np.array([mode.started for mode in space.tables.modes], np.int16)
            return ChainWork(
                space.composition.services, space.lengths[states], charged(started[space.modes[states]]), masses
            )

        return self._keeping(make, "work", epoch)

    def work_of(self, epoch: Epoch, queues: tuple[int, ...]) -> tuple[PassageTime, float]:
        """This and the other times come with the leverage that an error in the stationary vector has on them."""
        time = self._keeping(lambda: self.work(epoch).of_sum(queues), "work", epoch, queues)
        return time, self.lengths(epoch).leverage

    def server_time(self, epoch: Epoch) -> tuple[PassageTime, float]:
        """From the start of a visit to the next such epoch."""
        view = self._view(epoch)
        time = self._keeping(lambda: view.time_to_next(self.side_tol), "server", epoch)
        return time, controls.DURATION_LEVERAGE * view.leverage

    def customer_time(self, queue: int, with_service: bool) -> tuple[PassageTime, float]:
        make = functools.partial(tagged_customer_time, self.space, self.solved.pi, queue, with_service, self.side_tol)
        time = self._keeping(make, "customer", queue, with_service)
        # In light traffic far more customers are lost than the edge holds mass.
        lost_per_mass = min(self.size, 1.0) / self.mass if self.mass else 0.0
        return time, self.arrival_leverage(queue) * max(controls.DURATION_LEVERAGE, 2 * lost_per_mass)

    def arrival_leverage(self, queue: int) -> float:
        rates = self.space.tables.arrival_rates[:, queue]
        return float(rates.max() / (self.space.per_mode(self.solved.pi) @ rates or 1.0))

    def change(self, value_of: Callable[..., np.ndarray | float], order: int = 1) -> np.ndarray:
        if not self._losses:
            return np.array(0.0)
        caps, weights, total = self.space.region
        holds_two = (
            caps >= np.minimum(self._longest, 2 * self.space.model.largest_batches)
        ).all() and total >= 2 * weights.max()
        if self.solved.cut_error.size >= controls.UNKNOWN_FROM or not holds_two:
            return np.array(math.inf)
        try:
            smaller, measured_gain = self._keeping(self._companion, "companion")
            difference = np.abs(value_of(self) - value_of(smaller))
        except (ModelError, UnsupportedError, ConvergenceError):  # the smaller chain has no such law
            return np.array(math.inf)
        ratio = self.mass ** (self._shrink - 1) * self._shrink**order if self.mass else math.inf
        return difference * max(measured_gain, controls.COMPANION_SAFETY / max(min(ratio, 1e3) - 1, 0.3))

    def unseen_error(self, order: int) -> float:
        if self.size == math.inf:
            return math.inf
        lengths = self.lengths(Epoch())
        errors = [controls.MEAN_FLOOR * self.size]
        for queue in np.flatnonzero(lengths.mean * self.size).tolist():
            overshoot = self.overshoots[queue]
            reach = controls.MOMENT_FLOOR * overshoot.moment(order - 1) + overshoot.moment(order - 1, only_slow=True)
            errors.append(order * self.mean_errors[queue] * reach / lengths.of_sum((queue,)).moment(order))
        return max(errors)

    @functools.cached_property
    def _losses(self) -> list[Losses]:
        return accuracy.find_losses(self.space)

    @functools.cached_property
    def _longest(self) -> np.ndarray:
        return longest_lengths(self.space, self._losses)

    @property
    def _shrink(self) -> float:
        """The logarithm of the missing mass is about proportional to the caps."""
        depth = -math.log(min(max(self.mass, 1e-30), 0.5))
        return max(1 - math.log(controls.COMPANION_RATIO) / depth, 0.5)

    def _companion(self) -> tuple["Stationary", float]:
        """A smaller chain, and this one's error in the means over their distance from that one's."""
        caps, weights, total = self.space.region
        is_cut = (self._longest > caps) & (caps < capacities(self.space.model))
        smaller_caps = np.where(is_cut, np.maximum(self._shrink * caps, 1).astype(np.int64), caps)
        region = Region(smaller_caps, weights, int(self._shrink * total))
        require_memory(measure(self.space.tables, region).memory, "the error of this figure")
        progress.info("solving a smaller chain, for the error of a figure")
        solved = SolvedChain.of(StateSpace(self.space.tables, region), self._iteration_tol)
        means, others = (accuracy.mean_counts(each.space, each.pi) for each in (self.solved, solved))
        distance = (np.abs(means - others)[means > 0] / means[means > 0]).max(initial=0.0)
        gain = self.size / max(distance, self.noise, controls.ROUNDING)
        return Stationary(
            SolvedChain(solved.space, solved.pi, solved.report, None, self.solved.cut_error), self.side_tol
        ), gain

    @property
    def _iteration_tol(self) -> float:
        return min(max(self.noise, controls.LEAST_ITERATION_TOL), COARSEST_SIDE_TOL)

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
                solved = charged(SolvedChain.of(StateSpace(tables, self.space.region), self._iteration_tol))
            return EpochView(solved.space, solved.pi, epoch)

        return self._keeping(make, "view", epoch)

    def _keeping(self, make: Callable[[], Kept], *key: object) -> Kept:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[return-value]
