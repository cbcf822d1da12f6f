"""The inversion of an LST that comes without a model, so that its rounding and its ripples must be measured."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from ctmc_polling.errors import ModelError
from ctmc_polling.inversion import vetting
from ctmc_polling.inversion.functions import Function
from ctmc_polling.inversion.laplace import FEWEST_TERMS, InversionTarget, Inverted, LaplaceInverse, Singularities

PROBES = 2**12  # for each octave; they show a lattice whose spacing is above about a thousandth of the law's spread
STRONGEST = 3  # ripples that are followed, since a lattice's further harmonics show once the first is in the window
ROUND_SPACINGS = np.outer(10.0 ** np.arange(6, -10, -1), [5, 2.5, 2, 1]).ravel()  # finer lattices are mostly these
_POWERS = np.array([3.0, 5.0, 7.0, 9.0])


class ProbingInverse(LaplaceInverse):
    def __init__(self, function: Function, singularities: Singularities) -> None:
        super().__init__(function, singularities)
        self._function = function
        self._noises: dict[float, float] = {}
        self._found_ripples: dict[float, list[tuple[float, float]]] = {}

    def at(self, time: float, goal: InversionTarget) -> Inverted:
        found = super().at(time, goal)
        if abs(found.tail - 0.5) > 0.5 + found.tail_error:
            vetting.refuse(self._function, f"its inverse gives P(X <= {time:.6g}) = {1 - found.tail:.6g}")
        if goal.wants_density:
            self._vet_density(time, found.density, found.density_error)
        return found

    def density_at_zero(self, scale: float, atom: float) -> tuple[float, float]:
        density, error = super().density_at_zero(scale, atom)
        self._vet_density(0.0, density, error)
        return density, error

    def _vet_density(self, time: float, density: float, error: float) -> None:
        if density < -error:
            vetting.refuse(self._function, f"its inverse has the density {density:.6g} at {time:.6g}")

    def _far_out(self, scale: float) -> np.ndarray:
        """As far out as the function can go: (1 + s)**20 overflows long before its reciprocal is in doubt."""
        vetting.vet_lst_on_axis(self._function, 1 / scale)
        for base in (1e10, 1e3, 10.0, 2.0):
            values = self._function.where_defined(base**_POWERS / scale)
            if np.isfinite(values).all():
                if (np.abs(values - 0.5) > 0.5 + vetting.SLACK).any():
                    vetting.refuse(self._function, f"it is {values[-1]:.6g} at s = {base ** _POWERS[-1] / scale:.4g}")
                return values
        raise ModelError("the lst is not finite at large s, where it gives the atom at 0.")

    def _noise(self, span: float) -> float:
        if span not in self._noises:
            self._noises[span] = vetting.vet_lst(self._function, *self._sampled(span, 0, FEWEST_TERMS))
        return max(self._noises[span], super()._noise(span))

    def _ripples(self, span: float) -> Sequence[tuple[float, float]]:
        if span not in self._found_ripples:
            spacings = [*self._scanned_spacings(span), *self._round_spacings(span)]
            self._found_ripples[span] = [*self._texture.ripples, *((spacing, 0.0) for spacing in spacings)]
        return self._found_ripples[span]

    def _sizes(self, span: float, counts: np.ndarray) -> np.ndarray:
        """The transform's modulus at these terms of the series, or 0 where the function overflows."""
        start = self._sampled(span, 0, 1)[0][0]
        return np.nan_to_num(np.abs(self._function.where_defined(start + 1j * np.pi * counts / span)), posinf=0.0)

    def _scanned_spacings(self, span: float) -> list[float]:
        """A transform that has died away comes back at a lattice's frequency, in a peak as wide as that at 0."""
        doublings = 2 ** np.arange(24)
        sizes = self._sizes(span, np.append(0, doublings))
        half_way = (sizes[0] + sizes.min()) / 2  # an atom keeps the modulus above 0
        counts = np.arange(PROBES) * max(doublings[np.argmax(sizes[1:] <= half_way)] // 2, 1)
        sizes = self._sizes(span, counts)
        rises = sizes - np.minimum.accumulate(sizes)
        peaks = np.flatnonzero((rises > 10 * self._noise(span)) & (rises == maximum_filter1d(rises, 3)))
        strongest = peaks[np.argsort(-rises[peaks] / counts[peaks])[:STRONGEST]]  # a term's weight is 1 / count
        return list(2 * span / counts[strongest])

    def _round_spacings(self, span: float) -> list[float]:
        """The widest round spacing at whose frequency the transform is back, and is not so between harmonics."""
        spacings = ROUND_SPACINGS[(span > ROUND_SPACINGS) & (1e-9 * span < ROUND_SPACINGS)]  # or the phases blur
        on, off = (self._sizes(span, share * 2 * span / spacings) for share in (1, (5**0.5 - 1) / 2))
        start = abs(self._sampled(span, 0, 1)[1][0])
        is_back = (start - on < (start - off) / 100) & (start - off > 1000 * self._noise(span))
        return list(spacings[is_back][:1])
