"""Figures that carry their error."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

LEVEL = 0.95
MOST_SHOWN = 100  # entries of an array whose errors `repr` shows

Kind = Literal["bound", "estimate", "confidence"]
# An `Estimate` that is a float, a complex number or an array, as the shape and type of its question decide.
Figure: TypeAlias = Any
Change = Callable[[np.ndarray], Any]


class Bounds(Protocol):
    def __call__(self, level: float, /) -> tuple[ArrayLike, ArrayLike]:
        """The ends of the range at a level of confidence. Only those of a simulation depend on it."""


class Estimate:
    """A figure with its error. It is a float, a complex number or an array, and arithmetic gives plain ones.

    The true value lies between `low` and `high`. `kind` says on what grounds: a proven "bound", a numerical
    "estimate", or 95% "confidence".

    Examples
    --------
    >>> wait = cp.solve(cp.load_example("voice-and-data")).waiting_time("data").mean()
    >>> wait.low <= wait <= wait.high, wait.error < 1e-5, wait.kind
    (True, True, 'estimate')
    """

    kind: Kind
    bounds: Bounds
    stated_error: np.ndarray | None  # where it is known better than the ends, which are rounded, could tell

    @property
    def low(self) -> Any:
        """The lower end of the range. For a complex figure the ends are the corners of a rectangle."""
        return self.interval(LEVEL)[0]

    @property
    def high(self) -> Any:
        """The upper end of the range."""
        return self.interval(LEVEL)[1]

    @property
    def error(self) -> Any:
        """The absolute error, in the figure's shape."""
        return self.error_at(LEVEL)

    def interval(self, level: float) -> tuple[Any, Any]:
        """The range at another level of confidence. Only that of a simulated figure depends on it.

        Parameters
        ----------
        level : float
            Between 0 and 1, such as 0.99.

        Returns
        -------
        low, high
            In the figure's shape.
        """
        if not 0 < validation.probability("level", level) < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.99, not {level:g}.")
        low, high = self.bounds(level)
        return plain(low), plain(high)

    def error_at(self, level: float) -> Any:
        """The distance to the farther end of `interval(level)`."""
        low, high = self.interval(level)
        if self.stated_error is not None:
            return plain(self.stated_error)
        values = np.asarray(self)
        with np.errstate(invalid="ignore"):
            below = np.where(values == low, 0.0, np.abs(values - low))
            above = np.where(values == high, 0.0, np.abs(values - high))
        return plain(np.maximum(below, above))

    def increasing(self, function: Change) -> Figure:
        """An increasing function of this figure."""
        return estimated(function(np.asarray(self)), _Changed(self.bounds, function), self.kind)

    def __str__(self) -> str:
        return repr(self) if self.kind == "confidence" else str(plain(self))


class RealEstimate(Estimate, float):
    def __repr__(self) -> str:
        if self.kind != "confidence":
            return f"{float(self):.{_digits(self, self.error)}g} ± {self.error:.2g}"
        digits = _digits(self, min(self.high - self, self - self.low) or self.high - self.low)
        return f"{float(self):.{digits}g} [{self.low:.{digits}g}, {self.high:.{digits}g}]"


class ComplexEstimate(Estimate, complex):
    def __repr__(self) -> str:
        if self.kind != "confidence":
            return f"({complex(self):.{_digits(abs(self), self.error)}g}) ± {self.error:.2g}"
        return f"{complex(self):.5g} [{self.low:.5g}, {self.high:.5g}]"


def _digits(value: float, error: float) -> int:
    """The significant digits down to the second of the error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return 6 if error else 15
    return min(max(2 - math.floor(math.log10(error) - math.log10(abs(value))), 2), 15)


class _Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def __call__(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.low, self.high


class _Changed(NamedTuple):
    """The bounds of a figure that was indexed, reshaped or put through an increasing function."""

    bounds: Bounds
    change: Change

    def __call__(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.bounds(level)
        return self.change(np.asarray(low)), self.change(np.asarray(high))


def _keeping_errors(name: str) -> Any:
    def method(self: "EstimateArray", *arguments: object, **options: object) -> Figure:
        return self.rearranged(operator.methodcaller(name, *arguments, **options))

    return method


class EstimateArray(Estimate, np.ndarray):
    """An array whose entries are estimates."""

    original: np.ndarray | None = None  # the values that the errors belong to, since an array can change in place

    copy = __copy__ = _keeping_errors("copy")
    diagonal = _keeping_errors("diagonal")
    flatten = _keeping_errors("flatten")
    ravel = _keeping_errors("ravel")
    reshape = _keeping_errors("reshape")
    squeeze = _keeping_errors("squeeze")
    swapaxes = _keeping_errors("swapaxes")
    take = _keeping_errors("take")
    transpose = _keeping_errors("transpose")
    __getitem__ = _keeping_errors("__getitem__")
    T = property(transpose)

    def interval(self, level: float) -> tuple[Any, Any]:
        if not self._is_intact():
            raise AttributeError("this array was changed or computed from estimates, so it has no errors.")
        return super().interval(level)

    def astype(self, *arguments: Any, **options: Any) -> Any:
        return plain(self).astype(*arguments, **options)

    def rearranged(self, change: Change) -> Figure:
        values = change(np.asarray(self))
        if not self._is_intact(change):
            return values
        error = None if self.stated_error is None else change(self.stated_error)
        return estimated(values, _Changed(self.bounds, change), self.kind, error)

    def _is_intact(self, change: Change = np.asarray) -> bool:
        if self.original is None or self.original.shape != self.shape:
            return False
        return np.array_equal(change(np.asarray(self)), change(self.original), equal_nan=True)

    def __iter__(self) -> Iterator[Figure]:
        return (self[index] for index in range(len(self)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __deepcopy__(self, memo: Any) -> Figure:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._is_intact():
            return np.array, (plain(self),)
        return estimated, (plain(self), self.bounds, self.kind, self.stated_error)

    def __repr__(self) -> str:
        if not self._is_intact() or self.size > MOST_SHOWN:
            return repr(np.asarray(self))
        return f"[{', '.join(map(repr, self))}]"

    def __str__(self) -> str:
        return super().__str__() if self._is_intact() else str(plain(self))


def plain(values: Any) -> Any:
    """A Python number or a NumPy array, without an error."""
    array = np.asarray(values)
    return array if array.ndim else array.item()


def estimated(values: ArrayLike, bounds: Bounds, kind: Kind, error: np.ndarray | None = None) -> Figure:
    array = np.asarray(values)
    figure: Estimate
    if array.ndim:
        figure = entries = array.view(EstimateArray)
        entries.original = array.copy()
    else:
        figure = ComplexEstimate(array.item()) if np.iscomplexobj(array) else RealEstimate(array.item())
    figure.kind = kind
    figure.bounds = bounds
    figure.stated_error = error
    return figure


def with_error(
    values: ArrayLike, errors: ArrayLike, kind: Kind = "estimate", least: float = -math.inf, most: float = math.inf
) -> Figure:
    """A figure that is known to lie between `least` and `most`. An infinite one is exact."""
    values = np.array(values)
    if not np.isfinite(values).all():
        errors = np.where(np.isinf(values), 0.0, np.where(np.isnan(values), math.nan, errors))
    errors = np.broadcast_to(np.asarray(errors, float), values.shape)
    errors = np.where(errors > 0, np.maximum(errors, np.spacing(1.0) * np.abs(values)), errors)  # its last digit
    return estimated(values.copy(), functools.partial(_around, values, errors, least, most), kind, errors)


def between(values: ArrayLike, low: ArrayLike, high: ArrayLike, kind: Kind = "estimate") -> Figure:
    values, low, high = (np.array(part, float) for part in np.broadcast_arrays(values, low, high))
    return estimated(values, _Range(np.minimum(low, values), np.maximum(high, values)), kind)


def stacked(figures: list[Figure]) -> Figure:
    """Real figures of one shape and one method, along a new first axis."""
    kind: Kind = next((figure.kind for figure in figures if figure.kind != "bound"), "bound")
    errors = None if kind == "confidence" else np.array([figure.error for figure in figures], float)
    return estimated(np.array(figures, float), functools.partial(_stacked_ends, figures), kind, errors)


def _stacked_ends(figures: list[Figure], level: float) -> tuple[np.ndarray, np.ndarray]:
    ends = [figure.interval(level) for figure in figures]
    return np.array([low for low, _ in ends]), np.array([high for _, high in ends])


def _around(
    values: np.ndarray, errors: np.ndarray, least: float, most: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    if np.iscomplexobj(values):
        corner = np.empty(values.shape, complex)
        corner.real = corner.imag = errors
        return values - corner, values + corner
    return np.minimum(np.maximum(values - errors, least), values), np.maximum(np.minimum(values + errors, most), values)
