"""The transform of a time that is drawn from one of several laws."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ctmc_polling.calculus.closed_forms import TimeTransform
from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.model.distributions import ClassMixture


class MixedCurve(Bernstein):
    """The sum of some curves, each times its share."""

    def __init__(self, parts: Sequence[Bernstein], shares: Sequence[float]) -> None:
        Bernstein.__init__(self)
        self._parts = parts
        self._shares = shares
        self.is_light = all(part.is_light for part in parts)
        self.abscissa = min(part.abscissa for part in parts)
        if all(part.pieces for part in parts):
            pairs = zip(parts, shares, strict=True)
            self.pieces = [(share * each, mean, stages) for part, share in pairs for each, mean, stages in part.pieces]

    def values(self, s: np.ndarray) -> np.ndarray:
        return self._mixed_from(part.values(s) for part in self._parts)

    def moments(self, order: int) -> list[float]:
        return list(self._mixed_from(part.moments(order) for part in self._parts))

    def tilted(self, s: np.ndarray, order: int) -> list[np.ndarray]:
        return list(self._mixed_from(part.tilted(s, order) for part in self._parts))

    def mixed_differences(self, order: int, point: float) -> np.ndarray:
        return self._mixed_from(part.mixed_differences(order, point) for part in self._parts)

    def _slope_at_points(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._mixed_from(part.slope(a, b) for part in self._parts)

    def _mixed_from(self, figures: Iterable[Any]) -> Any:
        return sum(share * np.asarray(figure) for share, figure in zip(self._shares, figures, strict=True))


class MixedTime(MixedCurve, TimeTransform):
    def __init__(self, law: ClassMixture, parts: Sequence[TimeTransform]) -> None:
        super().__init__(parts, law.shares)
        self.law = law
        self._times = parts
        self.corners = tuple(sorted({corner for part in parts for corner in part.corners}))
        self.support = min(part.support[0] for part in parts), max(part.support[1] for part in parts)

    @property
    def finest(self) -> float:
        return min(part.finest for part in self._times)

    @property
    def ripples(self) -> list[tuple[float, float]]:
        return sorted({ripple for part in self._times for ripple in part.ripples})

    def density(self, x: np.ndarray) -> np.ndarray:
        return self._mixed_from(part.density(x) for part in self._times)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return self._mixed_from(part.survival(x) for part in self._times)
