"""Figures that carry their error."""

import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError
from ctmc_polling.results.digits import with_its_error
from ctmc_polling.runtime import validation

LEVEL = 0.95
MOST_SHOWN = 100  # entries of an array whose errors `repr` shows
OVERWRITTEN = -1  # the place of an entry that has lost its error

Kind = Literal["bound", "estimate", "confidence"]
Bounds = Callable[[float], tuple[ArrayLike, ArrayLike]]  # the ends of the range at a level of confidence


class _Answer(NamedTuple):
    """What a method found. It never changes, and no user gets hold of its arrays."""

    values: np.ndarray
    bounds: Bounds
    kind: Kind
    errors: np.ndarray | None  # where they are known better than the ends, which are rounded, could tell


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

    _answer = _Answer(np.array(math.nan), lambda level: (math.nan, math.nan), "estimate", None)  # fits no array

    if TYPE_CHECKING:  # what a float, a complex number and an array have alike. Each gives plain numbers.

        def __array__(self, *dtype: Any, **options: Any) -> Any: ...
        def __float__(self) -> float: ...
        def __getitem__(self, index: Any) -> Any: ...
        def __pow__(self, other: Any, modulus: None = None, /) -> Any: ...
        def __getattr__(self, name: str) -> Any: ...
        def _operator(self, other: Any = ..., /) -> Any: ...

        __add__ = __sub__ = __mul__ = __truediv__ = __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _operator
        __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __abs__ = __round__ = __matmul__ = __rmatmul__ = _operator

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """Of the entries, in the flattened answer."""
        return np.arange(self._answer.values.size).reshape(self._answer.values.shape)

    @property
    def kind(self) -> Kind:
        """The grounds of the error."""
        return self._answer.kind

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
        low, high = self._answer.bounds(level)
        far = complex(math.inf, math.inf) if self._answer.values.dtype.kind == "c" else math.inf
        return self._own(low, -far), self._own(high, far)

    def error_at(self, level: float) -> Any:
        """The distance to the farther end of `interval(level)`."""
        if self._answer.errors is not None:
            return self._own(self._answer.errors, math.inf)
        values, ends = np.asarray(self), np.array(self.interval(level))
        with np.errstate(invalid="ignore"):
            return plain(np.where(values == ends, 0.0, np.abs(values - ends)).max(axis=0))

    def _own(self, whole: ArrayLike, worst: complex) -> Any:
        """This figure's part of the answer's errors or ends, which is NaN just where the figure does not exist."""
        if isinstance(self, np.ndarray) and not self._is_intact():
            raise AttributeError("this array was changed or computed from estimates, so it has no errors.")
        part, values = np.asarray(whole).take(self._places), np.asarray(self)
        return plain(np.where(values != values, math.nan, np.where(part != part, worst, part)))

    def _is_intact(self) -> bool:
        """The values are compared too, since NumPy has ways to write to an array that the array cannot notice."""
        places, whole = self._places, self._answer.values
        is_placed = places.shape == np.asarray(self).shape and OVERWRITTEN not in places.ravel()
        return is_placed and np.asarray(self, whole.dtype).tobytes() == whole.take(places).tobytes()

    def __reduce__(self) -> tuple[object, ...]:
        return (_figure, (plain(self), self._answer, self._places)) if self._is_intact() else (np.array, (plain(self),))


class _ScalarEstimate(Estimate):
    """Arithmetic is Python's, so that comparisons give a bool. All else that a NumPy scalar has is taken from one."""

    __iter__ = None  # or `__getitem__` would make it iterable

    def __new__(cls, *value: Any) -> Any:
        """A plain number, for callers such as `statistics.mean` that cast a result to the type of their input."""
        return cls.__bases__[-1](*value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in dir(np.generic):
            raise AttributeError(f"an estimate has no attribute {name!r}.")
        return getattr(np.asarray(self)[()], name)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __str__(self) -> str:
        return str(plain(self))

    def __repr__(self) -> str:
        return with_its_error(plain(self), self.error, self.interval(LEVEL) if self.kind == "confidence" else None)


class RealEstimate(_ScalarEstimate, float): ...


class ComplexEstimate(_ScalarEstimate, complex): ...


def _keeping_errors(name: str) -> Any:
    def method(self: "EstimateArray", *arguments: object, **options: object) -> Estimate:
        change = operator.methodcaller(name, *arguments, **options)
        values = change(np.asarray(self))
        if self._places.shape != self.shape:
            return values
        figure = _figure(values, self._answer, change(self._places))
        return figure if figure._is_intact() else values  # noqa: SLF001

    return method


class EstimateArray(Estimate, np.ndarray):
    """An array of estimates. Its places are rearranged as its values are, so a view shares both with its array."""

    copy = __copy__ = _keeping_errors("copy")
    diagonal = _keeping_errors("diagonal")
    flatten = _keeping_errors("flatten")
    ravel = _keeping_errors("ravel")
    reshape = _keeping_errors("reshape")
    squeeze = _keeping_errors("squeeze")
    swapaxes = _keeping_errors("swapaxes")
    transpose = _keeping_errors("transpose")
    __getitem__ = _keeping_errors("__getitem__")
    _take = _keeping_errors("take")
    T = property(transpose)

    def take(self, indices: Any, axis: Any = None, out: Any = None, mode: Any = "raise") -> Any:
        return self._take(indices, axis, mode=mode) if out is None else plain(self).take(indices, axis, out, mode)

    def astype(self, *arguments: Any, **options: Any) -> Any:
        return plain(self).astype(*arguments, **options)

    def __setitem__(self, index: Any, values: object) -> None:
        np.asarray(self)[index] = values
        if self._places.shape == self.shape:
            self._places[index] = OVERWRITTEN

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        if array is self:  # as an output, even a 0 that `*=` leaves has another error
            self._places[...] = OVERWRITTEN
        return np.asarray(array)[()]

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self))}]" if self.size <= MOST_SHOWN and self._is_intact() else repr(plain(self))

    def __str__(self) -> str:
        return repr(self) if self._is_intact() and self.kind == "confidence" else str(plain(self))


def as_real(figure: Estimate) -> RealEstimate:
    """For a type checker, where the question shows that its figure is one real number."""
    return cast(RealEstimate, figure)


def as_array(figure: Estimate) -> EstimateArray:
    """The same, for an array."""
    return cast(EstimateArray, figure)


def _figure(values: ArrayLike, answer: _Answer, places: np.ndarray | None = None) -> Estimate:
    array = np.asarray(values)
    base, single = (complex, ComplexEstimate) if array.dtype.kind == "c" else (float, RealEstimate)
    figure = array.view(EstimateArray) if array.ndim else base.__new__(single, array.item())  # type: ignore[type-var]
    figure.__dict__ = {"_answer": answer} if places is None else {"_answer": answer, "_places": places}
    return figure


def plain(values: ArrayLike) -> Any:
    """A Python number or a NumPy array, without an error."""
    array = np.asarray(values)
    return array if array.ndim else array.item()


def estimated(values: ArrayLike, bounds: Bounds, kind: Kind, error: np.ndarray | None = None) -> Estimate:
    """It takes over `values` and `error`, which has their shape. An error or an end that is NaN counts as infinite."""
    array = np.asarray(values, order="C")
    return _figure(array, _Answer(array.copy(), bounds, kind, error))


def with_error(
    values: ArrayLike, errors: ArrayLike, kind: Kind = "estimate", least: float = -math.inf, most: float = math.inf
) -> Estimate:
    """A figure that is known to lie between `least` and `most`. An infinite one is exact."""
    values, errors = np.array(values), np.where(np.isinf(values), 0.0, errors)
    errors = np.where(errors > 0, np.maximum(errors, math.ulp(1.0) * np.abs(values)), errors)  # its last digit
    return estimated(values.copy(), functools.partial(_around, values, errors, least, most), kind, errors)


def between(values: ArrayLike, low: ArrayLike, high: ArrayLike, kind: Kind = "estimate") -> Estimate:
    values = np.full(np.broadcast(values, low, high).shape, values, float)
    return estimated(values, functools.partial(_fixed, np.minimum(low, values), np.maximum(high, values)), kind)


def stacked(figures: list[Estimate]) -> Estimate:
    """Real figures of one shape, along a new first axis. They get the weakest of their kinds."""
    kind: Kind = max((figure.kind for figure in figures), key=get_args(Kind).index, default="bound")
    errors = None if kind == "confidence" else np.array([figure.error for figure in figures], float)
    kept = [figure.copy() if isinstance(figure, np.ndarray) else figure for figure in figures]
    return estimated(np.array(figures, float), functools.partial(_stacked_ends, kept), kind, errors)


def _fixed(low: np.ndarray, high: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    return low, high


def _stacked_ends(figures: list[Estimate], level: float) -> tuple[np.ndarray, np.ndarray]:
    return tuple(np.stack([figure.interval(level) for figure in figures], axis=1))


def _around(
    values: np.ndarray, errors: np.ndarray, least: float, most: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    if np.iscomplexobj(values):
        corner = np.empty(values.shape, complex)
        corner.real = corner.imag = errors
        return values - corner, values + corner
    return np.minimum(np.fmax(values - errors, least), values), np.maximum(np.fmin(values + errors, most), values)
