"""The arguments that laws take: one point, or an array of points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

ValuesAndErrors = tuple[Any, Any]  # two numbers for one point, and else two arrays


def as_points(name: str, value: object, width: int | None = None, kind: type = float) -> np.ndarray:
    """An array of numbers. With `width`, its last axis holds one entry per queue."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in ("iufc" if kind is complex else "iuf") or np.isnan(array).any():
        what = "real or complex numbers" if kind is complex else "real numbers"
        raise ModelError(f"{name} must hold {what}, not {validation.shown(value)}.")
    if kind is complex and not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite, not {validation.shown(value)}.")
    if width == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if width is not None and array.shape[-1:] != (width,):
        raise ModelError(f"{name} needs one entry for each of the {width} queues, but has shape {array.shape}.")
    return array.astype(complex if array.dtype.kind == "c" else float)


def as_probabilities(value: object) -> np.ndarray:
    array = as_points("the probability", value)
    if ((array < 0) | (array > 1)).any():
        raise ModelError(f"the probability must be from 0 to 1, not {validation.shown(value)}.")
    return array


def shaped(values: ArrayLike, shape: tuple[int, ...]) -> Any:
    """A Python number for one point, else an array in the shape of the points."""
    array = np.reshape(values, shape)
    return array if shape else array.item()
