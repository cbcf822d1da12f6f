"""Calling a user's transform, whether it is written for arrays of points or for one point at a time."""

import cmath
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.settings import own_warnings

_SAME = 1e-6  # the two ways to call a function differ by its rounding alone, or by far more than this


def as_function(given: object, member: str, width: int | None) -> "Function":
    """A function of an array of points, from a user's function or from a law that has `member`.

    With `width`, the points have one row per queue here, and reach the function with the queues in the last axis.
    """
    function = getattr(given, member, given)
    if not callable(function):
        raise ModelError(f"expected a function, or a law with .{member}, not {validation.shown(given)}.")
    return Function(function, member, width)


def required_arguments(function: Callable[..., object]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)


class Function:
    def __init__(self, function: Callable[..., Any], member: str, width: int | None) -> None:
        self.member = member
        self.width = width
        self._function = function
        self._spreads_arguments = width is not None and width == required_arguments(function) > 1
        self._takes_arrays: bool | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.where_defined(points)
        if not np.isfinite(values).all():
            point = self._flat(points)[~np.isfinite(values).ravel()][0]
            raise ModelError(f"the {self.member} is not finite at {validation.shown(point.tolist())}.")
        return values

    def where_defined(self, points: np.ndarray) -> np.ndarray:
        """The values, which are not finite where the function overflows or divides by zero."""
        flat = self._flat(points)
        values = np.empty(0, complex)
        if len(flat):
            with np.errstate(all="ignore"):
                if self._takes_arrays is None:
                    self._takes_arrays = self._works_on_arrays(flat)
                values = self._at_once(flat) if self._takes_arrays else self._one_by_one(flat)
        values = values if np.iscomplexobj(points) else values.real
        return values.reshape(points.shape[1:] if self.width else points.shape)

    def _flat(self, points: np.ndarray) -> np.ndarray:
        return points.reshape(self.width, -1).T if self.width else points.ravel()

    def _works_on_arrays(self, flat: np.ndarray) -> bool:
        """A function for one point may take an array by accident, as z[0] * z[1] takes two points of two queues."""
        trial = flat[np.arange((self.width or 1) + 1) % len(flat)]
        try:
            with own_warnings("error", np.exceptions.ComplexWarning):
                together = self._at_once(trial)
        except Exception:  # a fault of the function's own comes up again when it gets one point
            return False
        try:
            return not abs(self._at_point(trial[0]) - together[0]) > _SAME
        except Exception:
            return True

    def _at_once(self, flat: np.ndarray) -> np.ndarray:
        values = np.asarray(self._function(*flat.T) if self._spreads_arguments else self._function(flat), complex)
        if values.shape != flat.shape[:1]:
            raise ModelError(
                f"the {self.member} must give one value per point, but it turned {flat.shape} into {values.shape}."
            )
        return values

    def _one_by_one(self, flat: np.ndarray) -> np.ndarray:
        with own_warnings("error", np.exceptions.ComplexWarning):
            return np.array([self._at_point(point) for point in flat], complex)

    def _at_point(self, point: np.ndarray) -> complex:
        try:
            if self._spreads_arguments:
                value = self._function(*point.tolist())
            else:
                value = self._function(point.copy() if self.width else point.item())
        except ArithmeticError:
            return cmath.nan
        except (TypeError, np.exceptions.ComplexWarning) as error:
            if self.width == 1 and not self._spreads_arguments:  # it may be written for a number
                self._spreads_arguments = True
                try:
                    return self._at_point(point)
                except Exception:
                    self._spreads_arguments = False
            raise ModelError(
                f"the {self.member} raised {type(error).__name__} at {validation.shown(point.tolist())}: {error}. "
                "It must take complex points, as NumPy, cmath and mpmath do, and math does not."
            ) from error
        try:
            if isinstance(value, str | bytes):
                raise TypeError
            return complex(np.asarray(value).item())
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            raise ModelError(
                f"the {self.member} must give one value per point, not {validation.shown(value)}."
            ) from None
