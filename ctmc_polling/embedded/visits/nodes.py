"""A duration as a few nodes: K(s) ≈ Σ K[q] exp(−s t[q]), wherever the rest of the system feels it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ctmc_polling.embedded.algebra import sketched, triangle_of
from ctmc_polling.embedded.controls import PER_FIT
from ctmc_polling.embedded.times.grids import distinct
from ctmc_polling.embedded.visits.extents import Extent
from ctmc_polling.embedded.visits.spectra import Spectrum, spaced
from ctmc_polling.errors import TooLargeError
from ctmc_polling.runtime import checkpoint, require_memory

ROUNDING = 1e-15  # of a transform
LEAST_LOWNESS = 30.0  # the weight that the lowest frequencies keep, however much rounding it lets in
RARITY = 0.75  # the power of a duration's tail that weighs it
SKELETON_SHARE = 0.03  # of the accuracy
RANGE_SHARE = 1e-4  # of the accuracy, for longer durations, at which a fit may be far off
# Large terms of both signs would swamp a rounding, and fill the tails with noise. So a term costs its size times this
# share of the accuracy, over this power of its time's tail.
RIDGE, RIDGE_RARITY = 0.2, 0.4
TURN, TIME_GROWTH = 1.6, 0.1  # of any frequency, and of the time, between two times that may become nodes
EARLY_TIMES = 12  # each half the one before, below the first of those
SKETCH = 48  # random combinations of the times, on which the next few frequencies are chosen
USUAL_SAMPLES = 60  # more frequencies than these are those of an age, whose errors add up
FEW_NODES = 14
LEAST_GAIN = 0.9  # of one more node, once there are as many as features
NEARLY_ENOUGH = 30.0  # times the accuracy: from here on, moving the nodes may save one


class Nodes(NamedTuple):
    """The terms at these times solve triangle · terms = fitting · features. One product would lose their digits."""

    times: np.ndarray
    triangle: np.ndarray
    fitting: np.ndarray

    def terms(self, transforms: np.ndarray) -> np.ndarray:
        """From the values of a transform along the first axis. They add up to the one at 0."""
        flat = transforms.reshape(len(transforms), -1)
        terms = solve_triangular(self.triangle, self.fitting @ features(flat), check_finite=False)
        terms[np.argmin(self.times)] += flat[0].real - terms.sum(axis=0)
        return terms.reshape(len(self.times), *transforms.shape[1:])

    def with_mean(self, terms: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """With the same sum, and the least change that makes this their sum over their times."""
        if len(terms) < 2:
            return terms
        ends = solve_triangular(self.triangle, np.vander(self.times, 2, increasing=True), trans="T")
        change = solve_triangular(self.triangle, np.linalg.qr(ends)[0][:, 1])
        change[np.argmin(self.times)] -= change.sum()
        return terms + np.multiply.outer(change / (change @ self.times), mean - np.tensordot(self.times, terms, 1))

    def tamed(self, terms: np.ndarray, ridges: np.ndarray) -> np.ndarray:
        """With the same sum, and a further ridge for each column."""
        even = np.linalg.qr(np.ones((len(terms), 1)), mode="complete")[0][:, 1:]
        _, values, turn = np.linalg.svd(self.triangle @ even, full_matrices=False)
        modes = even @ turn.T
        losses = 1 / (1 + np.square(values[:, None] / ridges))
        return terms - np.tensordot(modes, np.tensordot(modes.T, terms, 1) * losses[:, None], 1)


AT_ONCE = Nodes(np.zeros(1), np.eye(1), np.eye(1, 2))


def features(transforms: np.ndarray) -> np.ndarray:
    """The real parts along the first axis, and then the imaginary ones."""
    return np.concatenate([transforms.real, transforms.imag])


class Skeleton:
    """The few `frequencies` from whose exponentials the others follow, at the durations that occur. The first is 0."""

    def __init__(self, spectrum: Spectrum, extent: Extent | None, accuracy: float) -> None:
        self._accuracy, self._needs_mean = accuracy, spectrum.needs_mean
        self.frequencies = np.zeros(1, complex)
        self.times, self._rarities = np.zeros(1), np.ones(1)
        self._s, self._weights = np.zeros(0, complex), np.zeros(0)
        if extent is not None:
            if not np.isfinite(extent.moments).all():
                raise TooLargeError(
                    "a visit is too long for floating point, as when an overloaded queue must be emptied."
                )
            longest = extent.longest(accuracy * RANGE_SHARE)
            self._s, weights = spectrum.samples(
                extent.scale, lambda weight, damping: extent.longest(accuracy / weight / 10 ** bool(damping), damping)
            )
            # An error in the duration's variance stays in the lengths, and so counts beside that variance.
            most = max(accuracy / ROUNDING / 100, LEAST_LOWNESS * extent.scale**2 / extent.moments[2], 1)
            lowness = (1 / (np.abs(self._s) ** 2 * extent.moments[2])).clip(1, most)
            # A customer who waits meets the long durations, however many short ones there are between them.
            bias = np.sqrt(extent.moments[2]) / extent.moments[1] if spectrum.line else 1.0
            self._weights = weights * np.maximum(lowness, bias)

            def turn(times: np.ndarray) -> np.ndarray:
                """Wider where a frequency hardly counts any more."""
                felt = np.outer(extent.tail(times[:, 0]) ** RARITY, self._weights) * np.exp(-times * self._s.real)
                return TURN * np.sqrt(1 + SKELETON_SHARE * accuracy / (felt + 1e-300))

            times = spaced(self._s, extent.moments[1] / 2, longest, turn, TIME_GROWTH)
            # A node at 0 stands for an atom. Very short durations need nodes on both sides, like all others.
            early = times[1] * 0.5 ** np.arange(1, EARLY_TIMES + 1 if spectrum.line else 0)
            self.times = distinct(np.concatenate([times, early, extent.atoms]))
            if extent.slot:
                self.times = _in_slots(self.times, extent.slot)
            self._rarities = extent.tail(self.times) ** RARITY
            require_memory(80.0 * len(self._s) * len(self.times), "the frequencies of a long visit")
            self._exponentials = features(self._weights[:, None] * np.exp(-np.outer(self._s, self.times)))
            self.frequencies = np.append(0.0, self._s[self._chosen()])
        self._features = features(np.exp(-np.outer(self.frequencies, self.times)))
        ridge = ROUNDING * np.linalg.norm(self._rarities) * np.eye(len(self._features))
        self._basis, self._triangle = np.linalg.qr(np.vstack([(self._features * self._rarities).T, ridge]))

    @property
    def rounding(self) -> float:
        """The relative error that the rounding of a transform leaves in a duration's variance."""
        return ROUNDING * float(self._weights.max(initial=0.0))

    @property
    def seconds(self) -> float:
        """Nominal. They grow with the cube of the highest frequency."""
        return PER_FIT * len(self._s) * len(self.times) * len(self.frequencies)

    def coefficients(self, functions: np.ndarray) -> np.ndarray:
        """On the `features` of the frequencies, of functions that are given as rows over the `times`."""
        projected = self._basis[: len(self.times)].T @ (functions * self._rarities).T
        return solve_triangular(self._triangle, projected).T

    def nodes(self, transforms: np.ndarray) -> Nodes:
        """The fewest that are found to give these transforms, whose first axis runs over the frequencies."""
        if not len(self._s):
            return AT_ONCE
        mass = np.eye(1, len(self._features)) * self._weights.max()
        fitted = self.coefficients(self._exponentials) / min(len(self._s), USUAL_SAMPLES) ** 0.5
        metric = triangle_of(np.vstack([mass, fitted]))
        atoms = metric @ self._features
        targets = triangle_of((metric @ features(sketched(transforms))).T).T
        accuracy = max(self._accuracy, self.rounding)
        costs = RIDGE * accuracy * self._rarities.clip(min=1e-100) ** (-RIDGE_RARITY / RARITY)
        chosen = _fewest(atoms, costs, targets, accuracy)
        if self._needs_mean and len(chosen) == 1:  # a mean takes two
            chosen.append(chosen[0] - 1 if chosen[0] else 1)
        basis, triangle = np.linalg.qr(np.vstack([atoms[:, chosen], np.diag(costs[chosen])]))
        return Nodes(self.times[chosen], triangle, basis[: len(metric)].T @ metric)

    def _chosen(self) -> list[int]:
        """By Gram and Schmidt's process, with the largest remainder first."""
        rest = self._exponentials * self._rarities
        least = max(self._accuracy * SKELETON_SHARE, self.rounding) ** 2 * len(self.times) / 10
        random = np.random.default_rng(0)
        vectors = self._rarities[None]
        chosen: list[int] = []
        while len(vectors):
            checkpoint()
            basis = np.linalg.qr(vectors.T)[0]
            rest -= (rest @ basis) @ basis.T
            sketch = rest @ random.standard_normal((len(self.times), SKETCH)) / SKETCH**0.5
            rows: list[int] = []
            while len(rows) < SKETCH / 3 and 2 * len(chosen) + 3 <= len(self.times):
                sizes = np.einsum("ij,ij->i", sketch, sketch).reshape(2, -1).sum(axis=0)
                sizes[chosen] = 0.0
                if sizes.max() <= least:
                    break
                chosen.append(best := int(sizes.argmax()))
                rows += (own := [best, best + len(self._s)][: 1 + bool(self._s[best].imag)])
                basis = np.linalg.qr(sketch[own].T)[0]
                sketch -= (sketch @ basis) @ basis.T
            vectors = rest[rows]
        return chosen


def _in_slots(times: np.ndarray, slot: float) -> np.ndarray:
    """The nearest boundaries, and a few more. Their number is odd, as that of a transform's features is."""
    counts = np.unique(np.rint(times / slot))
    return slot * np.append(counts, counts[-1] + np.arange(1, 4 - len(counts) % 2))


def _fewest(atoms: np.ndarray, costs: np.ndarray, targets: np.ndarray, accuracy: float) -> list[int]:
    """Orthogonal least squares with a ridge: some columns of `atoms` that span the targets."""

    def best_beside(others: list[int]) -> tuple[list[int], float]:
        """The best column and what it misses. Beside many others, more that are nearly orthogonal to it."""
        basis = np.linalg.qr(np.vstack([atoms[:, others], np.diag(costs[others])]), mode="complete")[0]
        complement = basis[: len(atoms), len(others) :].T
        rest, left = complement @ atoms, complement @ targets
        lengths = np.sqrt(np.einsum("ij,ij->j", rest, rest) + costs**2)
        lengths[others] = np.inf
        gains = left.T @ (directions := rest / lengths)
        # Close to the end every good column takes nearly all that is left, and only the rest tells them apart.
        leaders = np.argsort(-(scores := np.einsum("ij,ij->j", gains, gains)))[:4]
        misses = np.square(left[None] - directions.T[leaders, :, None] * gains.T[leaders, None, :]).sum(axis=(1, 2))
        misses += np.square(gains[:, leaders] * (costs / lengths)[leaders]).sum(axis=0)
        best = [int(leaders[misses.argmin()])]
        while len(best) < len(others) / FEW_NODES * 2 - 1 and misses.min() > (3 * accuracy) ** 2:
            scores *= np.abs(directions[:, best[-1]] @ directions) < 0.3
            scores[best] = 0.0
            if not scores.any():
                break
            best.append(int(scores.argmax()))
        return best, float(misses.min() ** 0.5)

    chosen: list[int] = []
    miss = np.inf
    while miss > accuracy and len(chosen) < min(len(costs), 2 * len(atoms)):
        checkpoint()
        columns, less = best_beside(chosen)
        if less > LEAST_GAIN * miss and len(chosen) >= len(atoms):
            break
        chosen, miss = chosen + columns, less
        for _ in range(len(chosen) if accuracy < miss < NEARLY_ENOUGH * accuracy and len(chosen) <= FEW_NODES else 0):
            columns, miss = best_beside(chosen[1:])
            chosen = chosen[1:] + columns
    return chosen
