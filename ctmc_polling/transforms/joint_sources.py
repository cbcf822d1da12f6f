"""Joint laws that are known by their transforms."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from ctmc_polling.calculus.series import TaylorSeries, column, infinite_if_missing
from ctmc_polling.errors import TooLargeError
from ctmc_polling.inversion import lattice
from ctmc_polling.results.estimate import Estimate, plain, with_error
from ctmc_polling.results.laws import correlations
from ctmc_polling.results.sources import Effort
from ctmc_polling.transforms.counts import InvertedCount
from ctmc_polling.transforms.lattice_durations import AnyDuration, duration_of
from ctmc_polling.transforms.sources import Formula, InversionSetting

LONGEST_PAIRED = 256  # lengths along one side of the joint law of two queues

Marginal = TypeVar("Marginal", InvertedCount, AnyDuration)


def along(formula: Formula, direction: np.ndarray) -> Formula:
    """The transform of Σ direction[i]·X[i]."""
    return lambda point: formula(point * column(direction, point))


class _InvertedJoint(Generic[Marginal]):
    """`formula` takes one row per queue. `marginal` may give a cheaper or a more general formula for one queue."""

    def __init__(
        self,
        names: Sequence[str],
        formula: Formula,
        setting: InversionSetting,
        mean: Callable[[int], float] | None = None,
        marginal: Callable[[int], Formula | None] = lambda queue: None,
    ) -> None:
        self._names = names
        self._formula = formula
        self._setting = setting
        self._mean = mean
        self._own_formula = marginal
        self._marginals: dict[int, Marginal] = {}

    @property
    def _step(self) -> float:
        """Between the values that a content can take."""
        raise NotImplementedError

    def _law_of(self, formula: Formula, mean: Callable[[], float] | None) -> Marginal:
        raise NotImplementedError

    def resolution(self) -> float:
        return self._setting.error

    def mean(self, effort: Effort = Effort.STRICT) -> Estimate:
        return self._setting.relative([float(self.marginal(queue).moment(1)) for queue in range(len(self._names))])

    def corr(self, effort: Effort = Effort.STRICT) -> Estimate:
        return correlations(self.cov())

    def cov(self, effort: Effort = Effort.STRICT) -> Estimate:
        size = len(self._names)
        mean = plain(self.mean())
        rows, columns = np.triu_indices(size)
        products = np.empty((size, size))
        step = max(self._setting.batch // 16, 1)
        for first in range(0, len(rows), step):
            pairs = rows[first : first + step], columns[first : first + step]
            series = self._formula(TaylorSeries.linear([np.eye(size)[:, side] for side in pairs], (1, 1)))
            products[pairs] = products[pairs[::-1]] = series.terms[:, 3].real
        if self._step:
            products[np.diag_indices(size)] += mean * self._step
        with np.errstate(invalid="ignore"):
            cov = infinite_if_missing(products - np.outer(mean, mean))
        cov[(mean == 0)[:, None] | (mean == 0)] = 0
        cov[np.diag_indices(size)] = self._setting.spread(cov.diagonal(), products.diagonal())
        return with_error(cov, 4 * self._setting.error * np.abs(products))

    def marginal(self, position: int) -> Marginal:
        mean = self._mean
        if position not in self._marginals:
            formula = self._own_formula(position) or along(self._formula, np.eye(1, len(self._names), position)[0])
            self._marginals[position] = self._law_of(formula, (lambda: mean(position)) if mean else None)
        return self._marginals[position]

    def total(self) -> Marginal:
        formula = along(self._formula, np.ones(len(self._names)))
        return self._law_of(formula, (lambda: self.mean().sum()) if self._mean else None)

    def _at(self, points: np.ndarray, excess: np.ndarray, domain: str) -> Estimate:
        self._setting.refuse_outside(excess, lambda: self.total().far_scale(), domain)
        values = self._setting.evaluate(self._formula, np.ascontiguousarray(points.reshape(-1, len(self._names)).T))
        return self._setting.absolute((values if np.iscomplexobj(points) else values.real).reshape(points.shape[:-1]))


class InvertedJointWork(_InvertedJoint[AnyDuration]):
    """The joint law of the work in each queue."""

    @property
    def _step(self) -> float:
        return self._setting.scale.slot

    def _law_of(self, formula: Formula, mean: Callable[[], float] | None) -> AnyDuration:
        return duration_of(formula, self._setting, mean)

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        return self._at(self._setting.scale.exponent(points), -points.real, "Re s >= 0")


class InvertedJointCounts(_InvertedJoint[InvertedCount]):
    """The joint law of the queue lengths."""

    _known: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def _step(self) -> float:
        return 1.0

    def _law_of(self, formula: Formula, mean: Callable[[], float] | None) -> InvertedCount:
        return InvertedCount(formula, self._setting, mean)

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        return self._at(1 - points, np.abs(points) - 1, "|z| <= 1")

    def pmf(self, n: np.ndarray, effort: Effort) -> Estimate:
        flat = n.reshape(-1, len(self._names))
        found = np.zeros((2, n.size // len(self._names)))
        wanted = ((flat == np.floor(flat)) & (flat >= 0) & np.isfinite(flat)).all(axis=1)
        for row, queue in np.argwhere(wanted[:, None] & (flat > 64)):
            if (bound := self.marginal(int(queue)).beyond(int(flat[row, queue]))) < 1e-10:
                wanted[row], found[1, row] = False, bound
        lengths = flat[wanted].astype(int)
        together = (
            math.prod((4.0 * lengths.max(axis=0, initial=0) + 1).tolist()) <= (4.0 * lengths + 1).prod(axis=1).sum()
        )
        parts = [np.arange(len(lengths))] if together else np.arange(len(lengths))[:, None]
        for part in parts:
            values, errors = self._box(lengths[part].max(axis=0) + 1)
            found[:, np.flatnonzero(wanted)[part]] = values[tuple(lengths[part].T)], errors[tuple(lengths[part].T)]
        return self._setting.probability(found[0], found[1], n.shape[:-1], "P(N = n)", effort)

    def box(self, shape: Sequence[int] | None, effort: Effort) -> Estimate:
        shape = shape or [self.marginal(queue).extent() for queue in range(len(self._names))]
        values, errors = (part[tuple(map(slice, shape))] for part in self._box(shape))
        return self._setting.probability(values, errors, values.shape, "P(N = n)", effort)

    def most_likely(self, count: int) -> tuple[np.ndarray, Estimate]:
        outside = 0.1  # the box leaves out this much of each queue, so no point beyond it is likelier
        while True:
            box = self.box([self.marginal(queue).extent(outside) for queue in range(len(self._names))], Effort.STRICT)
            best = np.argsort(-plain(box), axis=None, kind="stable")[:count]
            least = plain(box).flat[best].min(initial=1.0) if len(best) == count else 0.0
            if least >= outside or outside < 1e-8:
                return np.transpose(np.unravel_index(best, box.shape)), box.ravel()[best]
            outside = max(least, outside / 100)

    def pair(self, queues: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        """An FFT on damped circles. It folds in a thousandth of the lengths beyond twice the shape."""
        rows, columns = (min(size, LONGEST_PAIRED) for size in shape)
        across, up = (
            1e-3 ** (0.5 / size) * np.exp(-1j * np.pi * np.arange(2 * size) / size) for size in (rows, columns)
        )
        values = []
        for part in np.array_split(across, 1 + rows * columns // 2048):
            points = np.ones((len(part), columns + 1, len(self._names)), complex)
            points[..., queues[0]] = part[:, None]
            points[..., queues[1]] = up[: columns + 1]
            values.append(plain(self.transform(points)))
        damping = np.outer(abs(across[0]) ** np.arange(rows), abs(up[0]) ** np.arange(columns))
        return np.fft.irfft2(np.concatenate(values))[:rows, :columns] / damping

    def _box(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        if self._known is None or (np.array(shape) > self._known[0].shape).any():
            if len(shape) > 32:
                raise TooLargeError("joint probabilities need at most 32 queues. Use pgf, marginal or total.")
            self._known = lattice.box(
                lambda y: self._setting.evaluate(self._formula, y),
                [int(size) for size in shape],
                lambda queue, count: self.marginal(queue).beyond(count),
                self._setting.aim / 10,
            )
        return self._known
