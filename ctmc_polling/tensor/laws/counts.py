"""The laws of queue lengths, with their errors."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ctmc_polling.chain.laws import judging as trials
from ctmc_polling.chain.laws.counts import LEAST_POSITIVE, count_quantiles, largest_held
from ctmc_polling.chain.laws.ladder import Trial
from ctmc_polling.chain.laws.masses import CountMasses, refuse_outside_disc, require_box
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Figure, stacked, with_error
from ctmc_polling.results.laws import correlations
from ctmc_polling.results.questions import frugally
from ctmc_polling.results.result import Epoch
from ctmc_polling.results.sources import Levels
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.laws import judging
from ctmc_polling.tensor.laws.ladder import Ladder
from ctmc_polling.tensor.laws.likeliest import likeliest
from ctmc_polling.tensor.laws.views import Table, indicators, view_of
from ctmc_polling.tensor.search.comparison import Comparison
from ctmc_polling.tensor.search.continuation import small_products
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import States


class Count:
    """The sum of the lengths of some queues."""

    def __init__(self, ladder: Ladder, epoch: Epoch, queues: tuple[int, ...]) -> None:
        self._ladder = ladder
        self._epoch = epoch
        self._queues = queues
        self._leverage = judging.leverage_at(epoch)

    def resolution(self) -> float:
        return judging.resolution(self._ladder.first, self._leverage)

    def extent(self) -> int:
        return sum(self._ladder.first.top.local(queue).cap for queue in self._queues) + 1

    def moment(self, order: int) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            if order == 1 and self._epoch.at == "time":  # the search has held it to tol
                value = max(sum(comparison.top.means[queue].length for queue in self._queues), 0.0)
                return Trial(with_error(value, value and value * comparison.size, least=0.0))
            return self._moment_trial(comparison, lambda law: law.moment(order), order)

        if order == 0:
            return with_error(1.0, 0.0, "bound")
        self._ladder.require_moment(order)
        return self._ladder.figure(ask, order <= targets.HIGHEST_HELD_ORDER)

    def variance(self, strict: bool = True) -> Figure:
        return self._ladder.figure(lambda each: self._moment_trial(each, lambda law: law.central_moment(2), 2), strict)

    def pmf(self, n: np.ndarray, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            nearby, errors = comparison.judged(lambda iterate: self.law(iterate).pmf(np.add.outer([0, -1, 1], n)))
            values = nearby[0].clip(0, 1)
            errors = self._with_floors(comparison, judging.among_neighbours(errors, nearby), nearby[0], n - 1)
            is_possible = (n == np.floor(n)) & (n >= 0) & (n <= self.law(comparison.top).limit) & np.isfinite(n)
            return largest_held(values, np.where(is_possible, errors, 0.0), self._ladder.tol)

        return self._ladder.figure(ask, False)

    def cdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            values = self.law(comparison.top).cdf(x).clip(0, 1)
            errors = self._tail_errors(comparison, x)
            return Trial(with_error(values, errors + controls.ROUNDING * values * (errors > 0), least=0.0, most=1.0))

        return self._ladder.figure(ask, strict)

    def ccdf(self, x: np.ndarray, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            errors = self._tail_errors(comparison, x)
            values = self.law(comparison.top).ccdf(x).clip(np.minimum(errors, LEAST_POSITIVE), 1)
            shortfall = targets.tail_shortfall(values, errors, self._ladder.tol)
            return Trial(with_error(values, errors, least=0.0, most=1.0), shortfall, values.min(initial=1.0))

        return self._ladder.figure(ask, strict)

    def quantile(self, levels: Levels, strict: bool) -> Figure:
        def ask(comparison: Comparison) -> Trial:
            law = self.law(comparison.top)
            return count_quantiles(law, self._tail_errors(comparison, law.counts), levels)

        return self._ladder.figure(ask, strict)

    def transform(self, points: np.ndarray) -> Figure:
        return self._ladder.figure(
            lambda each: judging.transform_trial(each, lambda iterate: self.law(iterate).pgf(points), self._leverage)
        )

    def law(self, iterate: TrainIterate) -> CountMasses:
        def make() -> CountMasses:
            sizes = {queue: iterate.local(queue).cap + 1 for queue in self._queues}
            if len(sizes) > 1:
                table: Table = lambda queue, states: indicators(states.lengths, sizes[queue])  # noqa: E731
                masses = view_of(iterate, self._epoch).series(table, sum(sizes.values()) - len(sizes) + 1)
            elif self._epoch.at == "time":
                masses = iterate.marginals[self._queues[0]]
            else:
                masses = view_of(iterate, self._epoch).law(
                    self._queues[0], lambda states: states.lengths, *sizes.values()
                )
            return CountMasses(masses, sum(map(iterate.limit, self._queues)))

        return iterate.keeping(make, "count", self._epoch, self._queues)

    def _moment_trial(self, comparison: Comparison, moment_of: Callable[[CountMasses], float], order: int) -> Trial:
        value, error = comparison.judged(lambda iterate: moment_of(self.law(iterate)))
        size = abs(value) if order == 1 else math.sqrt(abs(value * self.law(comparison.top).moment(order)))
        error = error + judging.moment_floor(comparison, order) * size
        return trials.moment_trial(max(float(value), 0.0), error, order, self._ladder.tol)

    def _tail_errors(self, comparison: Comparison, n: np.ndarray) -> np.ndarray:
        law = self.law(comparison.top)
        around = np.add.outer([0, -1, 1], n)
        is_low = law.cdf(n) < 0.5
        nearby, errors = comparison.judged(lambda iterate: np.where(is_low, *_sides(self.law(iterate), around)))
        errors = self._with_floors(comparison, judging.among_neighbours(errors, nearby), nearby[0], n)
        return np.where((n >= 0) & (n < law.limit), errors, 0.0)

    def _with_floors(self, comparison: Comparison, errors: np.ndarray, values: np.ndarray, n: np.ndarray) -> np.ndarray:
        """For events that need more than n customers. Beyond the caps, the mass that is cut off goes on falling."""
        tails = [comparison.top.tails[queue] for queue in self._queues]
        errors = errors + judging.relative_floor(comparison) * np.abs(values) + np.maximum(-2 * values, 0)
        beyond = np.maximum(n - sum(tail.cap for tail in tails), 0).clip(max=1e300)
        fall = np.exp(-beyond / sum(self._ladder.decay_length(comparison, queue) for queue in self._queues))
        return np.minimum(errors + self._leverage * comparison.cut_mass * fall + LEAST_POSITIVE, 1.0)


def _sides(law: CountMasses, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return law.cdf(n), law.ccdf(n)


def cross_moments(iterate: TrainIterate, epoch: Epoch, amount: Callable[[int, States], np.ndarray]) -> np.ndarray:
    """The covariances of one amount for each queue."""
    size = len(iterate.model.queues)
    firsts, seconds = np.triu_indices(size + 1)  # the last index stands for no queue

    def table_at(rows: slice) -> Table:
        def table(queue: int, states: States) -> np.ndarray | None:
            powers = 1 * (firsts[rows] == queue) + (seconds[rows] == queue)
            return (amount(queue, states) ** np.arange(3)[:, None])[powers] if powers.any() else None

        return table

    moments = np.zeros((size + 1, size + 1))
    moments[firsts, seconds] = moments[seconds, firsts] = view_of(iterate, epoch).products(table_at, len(firsts))
    return moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])


def covariance_trial(comparison: Comparison, cov_of: Callable[[TrainIterate], np.ndarray], tol: float) -> Trial:
    values, errors = comparison.judged(cov_of)
    values = values.copy()
    np.fill_diagonal(values, values.diagonal().clip(min=0))
    spreads = np.sqrt(np.outer(values.diagonal(), values.diagonal()))
    shares = np.divide(errors, spreads, out=np.zeros(errors.shape), where=spreads > 0)
    # One entry may stay the same by chance, but not a whole row.
    typical = np.sqrt(np.outer(shares.mean(axis=1), shares.mean(axis=1)))
    floor = judging.moment_floor(comparison, 2) * np.sqrt(np.abs(values) * spreads)
    return trials.covariance_trial(values, np.maximum(errors, typical * spreads) + floor, tol)


class JointCounts:
    def __init__(self, ladder: Ladder, epoch: Epoch) -> None:
        self._ladder = ladder
        self._epoch = epoch
        self._queues = range(len(ladder.model.queues))
        self._leverage = judging.leverage_at(epoch)
        if epoch.at != "time":
            with small_products():
                view_of(ladder.first.top, epoch)  # so that a law that does not exist is refused at once

    def resolution(self) -> float:
        return judging.resolution(self._ladder.first, self._leverage)

    def marginal(self, queue: int) -> Count:
        return Count(self._ladder, self._epoch, (queue,))

    def total(self) -> Count:
        return Count(self._ladder, self._epoch, tuple(self._queues))

    def mean(self) -> Figure:
        return stacked([self.marginal(queue).moment(1) for queue in self._queues])

    def cov(self) -> Figure:
        def make(iterate: TrainIterate) -> np.ndarray:
            cov = cross_moments(iterate, self._epoch, lambda _, states: 1.0 * states.lengths)
            if self._epoch.at == "time":
                np.fill_diagonal(cov, [self.marginal(queue).law(iterate).central_moment(2) for queue in self._queues])
            return cov

        def cov_of(iterate: TrainIterate) -> np.ndarray:
            return iterate.keeping(lambda: make(iterate), "cov", self._epoch)

        return self._ladder.figure(lambda comparison: covariance_trial(comparison, cov_of, self._ladder.tol))

    def corr(self) -> Figure:
        return correlations(self.cov())

    def pmf(self, n: np.ndarray, strict: bool) -> Figure:
        points = n.reshape(-1, len(self._queues))

        def ask(comparison: Comparison) -> Trial:
            top = comparison.top
            values, errors = comparison.judged(lambda iterate: self._chances(iterate, points))
            limits = [top.limit(queue) for queue in self._queues]
            is_possible = ((points == np.floor(points)) & (points >= 0) & (points <= limits)).all(axis=1)
            is_possible &= np.isfinite(points).all(axis=1)
            counts = np.where(is_possible[:, None], points, 0)
            tails = [CountMasses(top.marginals[queue], math.inf).ccdf(counts[:, queue] - 1) for queue in self._queues]
            # The caps matter most where the rarest of the lengths is near one.
            rarity = np.maximum(np.min(tails, axis=0), 1e-100) ** 1.5
            cut = self._leverage * comparison.cut_mass * np.minimum(4 * np.abs(values) / rarity, 1)
            cut = np.where((counts < top.caps).all(axis=1), cut, self._leverage * comparison.cut_mass)
            floor = judging.relative_floor(comparison) * np.abs(values) * (1 + np.abs(np.log(np.abs(values) + 1e-300)))
            errors = np.minimum(errors + floor + cut + np.maximum(-2 * values, 0) + LEAST_POSITIVE, 1) * is_possible
            return largest_held(values.clip(0, 1).reshape(n.shape[:-1]), errors.reshape(n.shape[:-1]), self._ladder.tol)

        return self._ladder.figure(ask, False)

    def box(self, shape: Sequence[int] | None, strict: bool) -> Figure:
        shape = shape or [self.marginal(queue).extent() for queue in self._queues]
        require_box(shape, 40 * len(shape))
        with frugally():
            return self.pmf(np.moveaxis(np.indices(shape, float), 0, -1), False)

    def most_likely(self, count: int) -> tuple[np.ndarray, Figure]:
        with small_products(), frugally():
            lengths = likeliest(self._ladder.first.top, self._epoch, count)
            chances = self.pmf(lengths.astype(float), False)
        order = np.argsort(-np.asarray(chances), kind="stable")
        return lengths[order], chances[order]

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        first, second = queues

        def table(queue: int, states: States) -> np.ndarray | None:
            """One power series holds both lengths, as the two digits of its exponent."""
            if queue not in queues:
                return None
            step, size = (shape[1], shape[0]) if queue == first else (1, shape[1])
            return indicators(step * states.lengths, step * (size - 1) + 1)

        if first == second:
            masses = self.marginal(first).law(self._ladder.first.top).pmf(np.arange(shape[0]))
            return masses.clip(min=0)[:, None] * np.eye(shape[0], shape[1])
        with small_products():
            masses = view_of(self._ladder.first.top, self._epoch).series(table, math.prod(shape))
        return masses.reshape(shape).clip(min=0)

    def transform(self, points: np.ndarray) -> Figure:
        flat = points.reshape(-1, len(self._queues))

        def table_at(rows: slice) -> Table:
            return lambda queue, states: (flat[rows, queue, None] ** np.arange(states.lengths.max(initial=0) + 1))[
                :, states.lengths
            ]

        def value_of(iterate: TrainIterate) -> np.ndarray:
            if any(tail.is_cut for tail in iterate.tails):
                refuse_outside_disc(flat, iterate.caps)
            return view_of(iterate, self._epoch).products(table_at, len(flat)).reshape(points.shape[:-1])

        return self._ladder.figure(lambda comparison: judging.transform_trial(comparison, value_of, self._leverage))

    def _chances(self, iterate: TrainIterate, points: np.ndarray) -> np.ndarray:
        def table_at(rows: slice) -> Table:
            return lambda queue, states: 1.0 * (points[rows, queue, None] == states.lengths)

        return view_of(iterate, self._epoch).products(table_at, len(points))
