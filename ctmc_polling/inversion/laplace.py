"""From an LST to the tail and the density, by the Fourier-series method of Abate and Whitt.

A smooth window takes the place of Euler summation. It converges as fast, and one set of transform
values then serves all times in an octave, which makes quantiles cheap.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from ctmc_polling.calculus.times import TimeTransform
from ctmc_polling.runtime import progress

MOST_CORNERS = 200_000
LEAST_GAP, LARGEST_GAP = (
    1e-4,
    0.05,
)  # between corners, beside the time: one that no series resolves, and one that all do
RESOLVED_GAP = 16  # in half waves of the last term. Before that, a corner's neighbour spoils the extrapolation.
FEWEST_TERMS = 128
EASY_TERMS = 1024  # a smooth law has reached any aim by then, while times on a fine lattice take 30 times as many
DAMPING = 13.5  # the series repeats with the factor exp(−2·13.5) = 2e-12
_NOISE = 2e-15  # of one transform value


class Singularities(NamedTuple):
    """What a model says about the sharp features of its laws."""

    corners: Sequence[float] = ()  # atoms and kinks lie at sums of these
    ripples: Sequence[tuple[float, float]] = ()  # the mean and variance of each time that varies little
    finest: float = math.inf  # the narrowest spread of a time that is not fixed
    most_terms: int = 2**16  # for a value that is within the tolerance, but short of the aim
    utmost_terms: int = 2**19  # for one that would otherwise be refused; its terms take about 100 MB


def singularities_of(times: Sequence[TimeTransform], multiples: Iterable[float] = (1.0,)) -> Singularities:
    """Of sums of these times, and of their `multiples`."""
    return Singularities(
        sorted({corner * factor for factor in multiples for time in times for corner in time.corners} - {0})[::-1],
        sorted({ripple for time in times for ripple in time.ripples}),
        min((time.finest for time in times), default=math.inf),
    )


class InversionTarget(NamedTuple):
    """When a series has enough terms."""

    aim: float
    tol: float
    wants_density: bool = False
    level: float | None = None  # a quantile's search asks only on which side of this the tail lies
    scale: float = 0.0  # of that quantile, whose error is the tail's over the density
    ample: float = 0.0  # a relative error of the tail or the quantile that is not worth more than the easy terms

    def is_ample(self, found: "Inverted") -> bool:
        size = min(found.tail, 1 - found.tail) if self.level is None else self.scale * found.density / 3
        return not self.wants_density and found.tail_error <= self.ample * size

    def is_decided(self, found: "Inverted") -> bool:
        return self.level is not None and abs(found.tail - self.level) > 2 * found.tail_error

    def limits(self, found: "Inverted") -> tuple[float, float]:
        """The error to aim at, and the one above which the answer is refused."""
        if self.level is None:
            return self.aim, self.tol
        allowed = self.tol * self.scale * max(found.density, 0.0) / 3  # the search brackets it by 1.5 errors
        return min(self.aim, allowed), allowed


class Inverted(NamedTuple):
    tail: float
    tail_error: float
    density: float
    density_error: float
    atom: float = 0.0  # the mass at this very point, as far as it is certain


@functools.cache
def window(terms: int, steepness: float = 11.0) -> np.ndarray:
    """It starts erfc(steepness / 2) / 2 below 1, and ends as far above 0."""
    weights = erfc((np.arange(terms) - terms / 2) * steepness / terms) / 2
    weights[0] /= 2
    return weights


def extrapolated(values: Sequence[float]) -> tuple[float, float]:
    """The limit of a power series in h, from its values as h is halved (Richardson), and its error.

    A fractional power is not removed, so what is left is summed as a geometric series.
    """
    row = np.array(values)
    found = []
    for power in range(1, min(len(values) - 1, 7)):
        before, last = np.abs(np.diff(row[-3:]))
        found.append((last * (2 + 2 * min(last / max(before - last, 1e-300), 100)), row[-1]))
        row = row[1:] + np.diff(row) / (2**power - 1)
    error, limit = min(found)
    return float(limit), float(error)


def _aitken(values: np.ndarray) -> np.ndarray:
    """A sequence without its leading geometric part, where it has one that shrinks."""
    before = np.diff(values)[:-1]
    last = np.diff(values)[1:]
    return values[2:] + np.divide(
        last**2, before - last, out=np.zeros_like(last), where=np.abs(last) < 0.99 * np.abs(before)
    )


def _points(span: float, first: int, terms: int) -> np.ndarray:
    return (DAMPING + 1j * np.pi * np.arange(first, first + terms)) / span


class LaplaceInverse:
    def __init__(self, lst: Callable[[np.ndarray], np.ndarray], singularities: Singularities) -> None:
        self._lst = lst
        self._texture = singularities
        self._samples: dict[float, np.ndarray] = {}  # by span, from the first term on
        self._blocks: dict[tuple[float, int], np.ndarray] = {}  # by span and first term, for the bands of ripples

    def at_zero(self, scale: float) -> Inverted:
        """The atom and the density at 0, from the transform far out. `scale` is a typical time."""
        nearly, atom = _aitken(self._far_out(scale)).clip(0, 1)
        error = abs(nearly - atom) + 50 * _NOISE
        return Inverted(1 - atom, error, math.nan, math.inf, atom)

    def density_at_zero(self, scale: float, atom: float) -> tuple[float, float]:
        s = 2.0 ** np.arange(3, 24) / scale
        values = list(s * (self._lst(s).real - atom))
        found = [extrapolated(values[:count]) for count in range(6, len(values))]
        row = np.array(values)
        found = [(value, error + 50 * _NOISE * s[k + 5]) for k, (value, error) in enumerate(found)]
        for _ in range(3):  # for a density that starts as a fractional power
            row = _aitken(row)
            steps = np.abs(np.diff(row))
            doubts = 5 * (steps[1:] + steps[:-1]) + 50 * _NOISE * s[2 - len(row) :]
            found += zip(row[2:], doubts, strict=True)
        return min(found, key=lambda pair: pair[1])

    def at(self, time: float, goal: InversionTarget) -> Inverted:
        span = 2.0 ** math.ceil(math.log2(time / 0.75))
        found = self._converged(time, span, FEWEST_TERMS, goal)
        is_rounding = found.tail_error < max(1e-9 * (goal.level is None), 10 * self._rounding(time, span))
        # Six digits of a small tail are worth a second series, unless a quantile's search makes that a long one.
        is_cheap = goal.level is None or len(self._samples[span]) <= 4 * FEWEST_TERMS
        is_coarse = found.tail_error > goal.limits(found)[0] or (is_cheap and found.tail_error > 1e-6 * found.tail)
        if is_rounding and is_coarse and not goal.is_decided(found):
            longer = self._converged(time, 4 * span, 4 * FEWEST_TERMS, goal)  # which amplifies rounding less
            return min(found, longer, key=lambda f: f.tail_error)
        return found

    def corner_near(self, time: float, within: float) -> float | None:
        """The sum of corners that is nearest to `time`, if it is within this distance and stands alone."""
        nearest, gap = self._nearest_corner(time, within)
        return nearest if nearest and gap >= LEAST_GAP * time and abs(nearest - time) <= within else None

    def _nearest_corner(self, time: float, within: float) -> tuple[float, float]:
        """A sum of corners, and its distance to the next. Both are 0 if the sums are too many."""
        reach = (1 + LARGEST_GAP) * time + within
        sums = np.zeros(1)
        for corner in self._texture.corners:
            if (count := math.floor(reach / corner) + 1) * len(sums) > MOST_CORNERS:
                return 0.0, 0.0
            sums = np.unique(sums[:, None] + corner * np.arange(count))
            sums = sums[sums <= reach]
        nearest = float(sums[np.abs(sums - time).argmin()])
        gaps = np.abs(sums - nearest)
        return nearest, float(gaps[gaps > 1e-14 * time].min(initial=LARGEST_GAP * time))

    def _far_out(self, scale: float) -> np.ndarray:
        """The transform at four large points in geometric progression."""
        return self._lst(np.array([1e30, 1e50, 1e70, 1e90]) / scale).real

    def _noise(self, span: float) -> float:
        """The error of one transform value on the line of this span."""
        return _NOISE

    def _ripples(self, span: float) -> Sequence[tuple[float, float]]:
        return self._texture.ripples

    def _rounding(self, time: float, span: float) -> float:
        """The part of a tail's error that more terms do not lessen."""
        return self._noise(span) * math.exp(DAMPING * time / span)

    def _converged(self, time: float, span: float, terms: int, goal: InversionTarget) -> Inverted:
        rounds: list[Inverted] = []

        @functools.cache
        def clearance() -> float:
            return self._nearest_corner(time, 0.0)[1] if self.corner_near(time, 1e-14 * time) else 0.0

        while True:
            rounds.append(self._summed(time, span, terms))
            found = rounds[-1]._replace(atom=0.0)
            missed = self._missed(time, span, terms)
            if len(rounds) > 3 and clearance() * terms / span >= RESOLVED_GAP:
                found = min(found, self._on_corner(rounds), key=lambda f: f.tail_error)
                if self._texture.finest < 20 * span / terms:  # then a narrow peak looks like an atom
                    found = found._replace(tail_error=found.tail_error + rounds[-1].atom)
            found = found._replace(
                tail_error=found.tail_error + missed, density_error=found.density_error + missed * terms / span
            )
            error = found.density_error * time / 100 if goal.wants_density else found.tail_error
            aim, allowed = goal.limits(found)
            floor = self._rounding(time, span) * (math.sqrt(terms) * time / span / 100 if goal.wants_density else 1)
            if error <= max(aim, 3 * floor) or goal.is_decided(found) or (terms >= EASY_TERMS and goal.is_ample(found)):
                return found
            # Beside a kink the error falls like 1/terms, and faster once the window resolves the distance to it.
            may_be_saved = allowed < error < allowed * (self._texture.utmost_terms / terms) ** 2
            if terms >= self._texture.most_terms and not may_be_saved:
                return found
            terms *= 2
            progress.info("inverting at %.6g: %d terms, error %.0e", time, terms, error)

    @staticmethod
    def _on_corner(rounds: list[Inverted]) -> Inverted:
        """On a corner the sums converge like 1/terms, and to the middle of a jump."""
        tail, tail_error = extrapolated([found.tail - found.atom / 2 for found in rounds])
        atom, atom_error = extrapolated([found.atom for found in rounds])
        density, density_error = extrapolated([found.density for found in rounds])
        has_atom = atom > 3 * atom_error + 1e-10
        # A density's share of the peak halves with each round, so most of what the last round saw must remain.
        certain = atom - atom_error if has_atom and atom > rounds[-1].atom / 2 else 0.0
        return Inverted(tail, tail_error + 1e-10, density, math.inf if has_atom else density_error, certain)

    def _sampled(self, span: float, first: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """Points on the line of this span, and the transform there."""
        s = _points(span, first, terms)
        if first:
            return s, self._in_blocks(span, first, terms)
        known = self._samples.get(span, np.empty(0, complex))
        if len(known) < terms:
            known = self._samples[span] = np.append(known, self._lst(s[len(known) :]))
        return s, known[:terms]

    def _in_blocks(self, span: float, first: int, terms: int) -> np.ndarray:
        """Measured times leave many ripples, whose bands overlap and so share their values."""
        starts = range(first - first % FEWEST_TERMS, first + terms, FEWEST_TERMS)
        if lacking := [start for start in starts if (span, start) not in self._blocks]:
            values = self._lst(np.concatenate([_points(span, start, FEWEST_TERMS) for start in lacking]))
            self._blocks |= {
                (span, start): values[k * FEWEST_TERMS :][:FEWEST_TERMS] for k, start in enumerate(lacking)
            }
        return np.concatenate([self._blocks[span, start] for start in starts])[first - starts[0] :][:terms]

    def _peak_width(self, span: float) -> int:
        """The number of terms after which the transform has fallen to half, or 0 if those known do not show it."""
        sizes = np.abs(self._samples[span])
        return int(np.argmax(sizes < sizes[0] / 2))

    def _waves(self, time: float, span: float, first: int, terms: int) -> np.ndarray:
        """The terms of the series for the tail, the density and its slope."""
        counts = np.arange(first, first + terms)
        s, values = self._sampled(span, first, terms)
        waves = np.exp(DAMPING * time / span + 1j * np.pi * ((counts * (time / span)) % 2)) / span
        return np.array([(1 - values) / s, values, values * s]) * waves

    def _summed(self, time: float, span: float, terms: int) -> Inverted:
        """The error comes from shorter windows. A jump nearby shows in the derivative, which grows with them."""
        waves = self._waves(time, span, 0, terms).real
        windows = [window(terms * k // 8) for k in (8, 7, 6)]
        sums = np.array([waves[:, : len(weights)] @ weights for weights in windows])
        tail, density, _ = sums[0]
        tail_change, density_change, slope_change = np.abs(sums[1:] - sums[0]).max(axis=0)
        noise = self._rounding(time, span)
        peak = terms / 2 / span
        repeats = math.exp(-2 * DAMPING)
        tail_error = 4 * tail_change + 4 * density_change / peak + noise + repeats * abs(tail)
        density_error = (
            4 * density_change + 4 * slope_change / peak + noise * math.sqrt(terms) / span + 10 * repeats / span
        )
        return Inverted(tail, tail_error, density, density_error, density / peak)

    def _missed(self, time: float, span: float, terms: int) -> float:
        """The size of the ripples that nearly constant times leave, at frequencies beyond the window."""
        total = 0.0
        for mean, variance in self._ripples(span):
            centre = round(2 * span / mean)
            # Beyond 2⁵³ a ripple is finer than the rounding of the time.
            if 2**53 > centre > 0.3 * terms and time * variance < 1.5 * mean**3:
                # A ripple's peak is as wide as the one at frequency 0, and the bump must take in most of it.
                half = max(FEWEST_TERMS, min(8 * self._peak_width(span), centre // 2))
                first = max(centre - half, 0)
                band = self._waves(time, span, first, 2 * half)[0]
                bump = np.exp(-(((np.arange(first, first + len(band)) - centre) * 5.5 / half) ** 2))
                total += 3 * abs(band @ bump) if first else 1.0
        return total
