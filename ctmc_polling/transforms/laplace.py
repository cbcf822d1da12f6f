"""From an LST to the tail and the density, by the Fourier-series method of Abate and Whitt.

A smooth window takes the place of Euler summation. It converges as fast, and one set of transform
values then serves all times in an octave, which makes quantiles cheap.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from ctmc_polling.markov.runtime import progress

FEWEST_TERMS = 128
_DAMPING = 13.5  # the series repeats with the factor exp(−2·13.5) = 2e-12
_NOISE = 2e-15  # of one transform value


class Texture(NamedTuple):
    """What a model says about the sharp features of its laws."""

    corners: Sequence[float] = ()  # atoms and kinks lie at sums of these
    ripples: Sequence[tuple[float, float]] = ()  # the mean and variance of each time that varies little
    finest: float = math.inf  # the narrowest spread of a time that is not fixed
    most_terms: int = 2**16


class Inverted(NamedTuple):
    tail: float
    tail_error: float
    density: float
    density_error: float
    atom: float = 0.0  # the mass at this very point


@functools.cache
def _window(terms: int) -> np.ndarray:
    weights = erfc((np.arange(terms) - terms / 2) * 11 / terms) / 2
    weights[0] /= 2
    return weights


def extrapolated(values: Sequence[float]) -> tuple[float, float]:
    """The limit of a power series in h, from its values as h is halved (Richardson), and its error.

    A fractional power is not removed, so what is left is summed as a geometric series.
    """
    row, found = np.array(values), []
    for power in range(1, min(len(values) - 1, 7)):
        before, last = np.abs(np.diff(row[-3:]))
        found.append((last * (2 + 2 * min(last / max(before - last, 1e-300), 100)), row[-1]))
        row = row[1:] + np.diff(row) / (2**power - 1)
    error, limit = min(found)
    return float(limit), float(error)


def _aitken(values: np.ndarray) -> np.ndarray:
    """A sequence without its leading geometric part, where it has one that shrinks."""
    before, last = np.diff(values)[:-1], np.diff(values)[1:]
    return values[2:] + np.divide(
        last**2, before - last, out=np.zeros_like(last), where=np.abs(last) < 0.99 * np.abs(before)
    )


class LaplaceInverse:
    def __init__(self, lst: Callable[[np.ndarray], np.ndarray], texture: Texture, aim: float) -> None:
        self._lst, self._texture, self._aim = lst, texture, aim
        self._samples: dict[tuple[float, int], np.ndarray] = {}

    def at_zero(self, scale: float) -> Inverted:
        """The atom and the density at 0, from the transform far out. `scale` is a typical time."""
        nearly, atom = _aitken(self._lst(np.array([1e30, 1e50, 1e70, 1e90]) / scale).real).clip(0, 1)
        error = abs(nearly - atom) + 50 * _NOISE
        return Inverted(1 - atom, error, math.nan, math.inf, atom)

    def density_at_zero(self, scale: float, atom: float) -> tuple[float, float]:
        s = 2.0 ** np.arange(3, 24) / scale
        values = list(s * (self._lst(s).real - atom))
        found, row = [extrapolated(values[:count]) for count in range(6, len(values))], np.array(values)
        found = [(value, error + 50 * _NOISE * s[k + 5]) for k, (value, error) in enumerate(found)]
        for _ in range(3):  # for a density that starts as a fractional power
            row = _aitken(row)
            steps = np.abs(np.diff(row))
            doubts = 5 * (steps[1:] + steps[:-1]) + 50 * _NOISE * s[2 - len(row) :]
            found += zip(row[2:], doubts, strict=True)
        return min(found, key=lambda pair: pair[1])

    def at(self, time: float, wants_density: bool = False) -> Inverted:
        span = 2.0 ** math.ceil(math.log2(time / 0.75))
        found = self._converged(time, span, FEWEST_TERMS, wants_density)
        if 1e-6 * found.tail < found.tail_error < 1e-9:  # a longer span amplifies rounding less
            return min(
                found, self._converged(time, 4 * span, 4 * FEWEST_TERMS, wants_density), key=lambda f: f.tail_error
            )
        return found

    def corner_near(self, time: float, within: float) -> float | None:
        """The sum of corners that is nearest to `time`, if it is within this distance and they are not too many."""
        sums = np.zeros(1)
        for corner in self._texture.corners:
            if (count := math.floor((time + within) / corner) + 1) * len(sums) > 200_000:
                return None
            sums = np.unique(sums[:, None] + corner * np.arange(count))
            sums = sums[sums <= time + within]
        nearest = float(sums[np.abs(sums - time).argmin()])
        gaps = np.abs(sums - nearest)
        is_alone = not ((gaps > 1e-14 * time) & (gaps < 1e-4 * time)).any()
        return nearest if nearest and is_alone and abs(nearest - time) <= within else None

    def _converged(self, time: float, span: float, terms: int, wants_density: bool) -> Inverted:
        on_corner, rounds = self.corner_near(time, 1e-14 * time) is not None, []
        while True:
            found, missed = self._summed(time, span, terms), self._missed(time, span, terms)
            rounds.append(found)
            if on_corner and len(rounds) > 3:
                found = min(found, self._on_corner(rounds), key=lambda f: f.tail_error)
                if self._texture.finest < 20 * span / terms:  # then a narrow peak looks like an atom
                    found = found._replace(tail_error=found.tail_error + rounds[-1].atom)
            else:
                found = found._replace(atom=0.0)
            found = found._replace(
                tail_error=found.tail_error + missed, density_error=found.density_error + missed * terms / span
            )
            error = found.density_error * time / 100 if wants_density else found.tail_error
            if error <= self._aim or terms >= self._texture.most_terms:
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
        return Inverted(tail, tail_error + 1e-10, density, math.inf if has_atom else density_error, atom * has_atom)

    def _waves(self, time: float, span: float, first: int, terms: int) -> np.ndarray:
        """The terms of the series for the tail, the density and its slope."""
        counts = np.arange(first, first + terms)
        s, known = (_DAMPING + 1j * np.pi * counts) / span, self._samples.get((span, first), np.empty(0, complex))
        if len(known) < terms:
            known = self._samples[span, first] = np.append(known, self._lst(s[len(known) :]))
        waves = np.exp(_DAMPING * time / span + 1j * np.pi * ((counts * (time / span)) % 2)) / span
        return np.array([(1 - known[:terms]) / s, known[:terms], known[:terms] * s]) * waves

    def _summed(self, time: float, span: float, terms: int) -> Inverted:
        """The error comes from shorter windows. A jump nearby shows in the derivative, which grows with them."""
        waves, windows = self._waves(time, span, 0, terms).real, [_window(terms * k // 8) for k in (8, 7, 6)]
        sums = np.array([waves[:, : len(window)] @ window for window in windows])
        (tail, density, _), (tail_change, density_change, slope_change) = (
            sums[0],
            np.abs(sums[1:] - sums[0]).max(axis=0),
        )
        noise, peak = _NOISE * math.exp(_DAMPING * time / span), terms / 2 / span
        repeats = math.exp(-2 * _DAMPING)
        tail_error = 4 * tail_change + 4 * density_change / peak + noise + repeats * abs(tail)
        density_error = (
            4 * density_change + 4 * slope_change / peak + noise * math.sqrt(terms) / span + 10 * repeats / span
        )
        return Inverted(tail, tail_error, density, density_error, density / peak)

    def _missed(self, time: float, span: float, terms: int) -> float:
        """The size of the ripples that nearly constant times leave, at frequencies beyond the window."""
        total = 0.0
        for mean, variance in self._texture.ripples:
            centre = round(2 * span / mean)
            if centre > 0.3 * terms and time * variance < 1.5 * mean**3:
                first = max(centre - FEWEST_TERMS, 0)
                band = self._waves(time, span, first, 2 * FEWEST_TERMS)[0]
                bump = np.exp(-(((np.arange(first, first + len(band)) - centre) * 5.5 / FEWEST_TERMS) ** 2))
                total += 3 * abs(band @ bump) if first else 1.0
        return total
