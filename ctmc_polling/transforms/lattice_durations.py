"""The law of a time or of an amount of work that is whole slots. Its cdf has exact steps."""

from collections.abc import Callable

import numpy as np

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.slots import SLACK
from ctmc_polling.results.estimate import Estimate, between, plain
from ctmc_polling.results.sources import Effort, Levels
from ctmc_polling.transforms.counts import InvertedCount, from_factorial
from ctmc_polling.transforms.durations import InvertedDuration, shifted
from ctmc_polling.transforms.sources import Formula, InversionSetting, InvertedMarginal


class LatticeDuration(InvertedMarginal):
    """The law of `shift` plus some slots. `formula` takes the exponent of the time's mark, which is (1 − z) / slot."""

    def __init__(
        self, formula: Formula, setting: InversionSetting, mean: Callable[[], float] | None = None, shift: float = 0.0
    ) -> None:
        super().__init__(formula, setting, mean)
        self._shift = shift
        self._slot = slot = setting.scale.slot
        self._slots = InvertedCount(
            lambda y: formula(y * (1 / slot)), setting, lambda: max(float(self.moment(1)) - shift, 0.0) / slot
        )

    def transform(self, points: np.ndarray, effort: Effort = Effort.STRICT) -> Estimate:
        self._setting.refuse_outside(-points.real, self.far_scale, "Re s >= 0")
        flat = points.ravel()
        values = self._setting.evaluate(self._formula, self._setting.scale.exponent(flat)) * np.exp(-self._shift * flat)
        values = values if np.iscomplexobj(points) else values.real.clip(min=0)
        return self._setting.absolute(values.reshape(points.shape))

    def cdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        return self._slots.cdf(self._in_slots(x), effort)

    def ccdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        return self._slots.ccdf(self._in_slots(x), effort)

    def pdf(self, x: np.ndarray, effort: Effort) -> Estimate:
        raise UnsupportedError("in slotted time this law has no density.", "Use the steps of its cdf.")

    def quantile(self, levels: Levels, effort: Effort) -> Estimate:
        found = self._slots.quantile(levels, effort)
        return between(*(self._shift + self._slot * np.asarray(each) for each in (plain(found), found.low, found.high)))

    def generating(self, tilts: np.ndarray) -> np.ndarray:
        return self._formula(self._setting.scale.exponent(-tilts))

    def _from_series(self, terms: np.ndarray) -> np.ndarray:
        return shifted(from_factorial(terms, self._slot), self._shift)

    def _in_slots(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((x * (1 + SLACK) - self._shift) / self._slot)


AnyDuration = InvertedDuration | LatticeDuration


def duration_of(
    formula: Formula,
    setting: InversionSetting,
    mean: Callable[[], float] | None = None,
    shift: float = 0.0,
    is_positive: bool = False,
) -> AnyDuration:
    """The law with this transform, on the setting's time scale."""
    if setting.scale.slot:
        return LatticeDuration(formula, setting, mean, shift)
    return InvertedDuration(formula, setting, mean, shift, is_positive=is_positive)
