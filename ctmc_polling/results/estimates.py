"""Figures that come with a confidence interval."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks

LEVEL = 0.95

Bounds = Callable[[float], tuple[Any, Any]]  # the interval at a level


class _Interval:
    _bounds: Bounds

    @property
    def low(self) -> Any:
        """The lower end of the 95% interval."""
        return self.interval(LEVEL)[0]

    @property
    def high(self) -> Any:
        """The upper end of the 95% interval."""
        return self.interval(LEVEL)[1]

    def interval(self, level: float) -> tuple[Any, Any]:
        """The interval at another level. For a complex figure its ends are the corners of a rectangle."""
        if not 0 < checks.probability("level", level) < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.99, not {level:g}.")
        low, high = self._bounds(level)
        return (low, high) if np.ndim(low) else (np.asarray(low).item(), np.asarray(high).item())


class Estimate(_Interval, float):
    """A number with `low` and `high`. Arithmetic gives plain numbers."""

    def __repr__(self) -> str:
        half = min(self.high - self, self - self.low) or self.high - self.low
        digits = min(max(2 - math.floor(math.log10(half / abs(self))), 2), 12) if 0 < half < math.inf and self else 6
        return f"{float(self):.{digits}g} [{self.low:.{digits}g}, {self.high:.{digits}g}]"


class ComplexEstimate(_Interval, complex):
    def __repr__(self) -> str:
        return f"{complex(self):.5g} [{self.low:.5g}, {self.high:.5g}]"


class _Rearranged:
    """The bounds of an array that was indexed, reshaped or transposed."""

    def __init__(self, bounds: Bounds, change: Callable[[np.ndarray], Any]) -> None:
        self._bounds, self._change = bounds, change

    def __call__(self, level: float) -> tuple[Any, Any]:
        low, high = self._bounds(level)
        return self._change(np.asarray(low)), self._change(np.asarray(high))


def _keeping_bounds(name: str) -> Any:
    def method(self: "Estimates", *arguments: Any, **options: Any) -> Any:
        return self._rearranged(operator.methodcaller(name, *arguments, **options))

    return method


class Estimates(_Interval, np.ndarray):
    """An array with `low` and `high`, whose entries are estimates. Arithmetic gives plain arrays."""

    _estimated: np.ndarray  # the values that the bounds belong to, since the array may be changed in place

    copy, flatten, ravel = _keeping_bounds("copy"), _keeping_bounds("flatten"), _keeping_bounds("ravel")
    reshape, squeeze, transpose = _keeping_bounds("reshape"), _keeping_bounds("squeeze"), _keeping_bounds("transpose")
    diagonal, __getitem__ = _keeping_bounds("diagonal"), _keeping_bounds("__getitem__")
    __copy__ = copy
    T = property(transpose)

    def interval(self, level: float) -> tuple[Any, Any]:
        if not self._is_intact():
            raise AttributeError("this array was changed or computed from estimates, so it has no intervals.")
        return super().interval(level)

    def _is_intact(self, change: Callable[[np.ndarray], Any] = np.asarray) -> bool:
        return hasattr(self, "_bounds") and np.array_equal(
            change(np.asarray(self)), change(self._estimated), equal_nan=True
        )

    def _rearranged(self, change: Callable[[np.ndarray], Any]) -> Any:
        values = change(np.asarray(self))
        return estimated(values, _Rearranged(self._bounds, change)) if self._is_intact(change) else values

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        plain = np.asarray(self)
        return (estimated, (plain, self._bounds)) if self._is_intact() else (np.array, (plain,))

    def __repr__(self) -> str:
        if not self._is_intact() or self.size > 100:
            return repr(np.asarray(self))
        return f"[{', '.join(map(repr, self))}]"

    __str__ = __repr__


def estimated(values: Any, bounds: Bounds) -> Any:
    """An estimate, or an array of them."""
    array = np.asarray(values)
    if array.ndim:
        result: Any = array.view(Estimates)
        result._estimated = array.copy()
    else:
        result = ComplexEstimate(array.item()) if np.iscomplexobj(array) else Estimate(array.item())
    result._bounds = bounds
    return result
