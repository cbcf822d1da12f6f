"""Transforms that a user or another route supplies, and their inversion."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks
from ctmc_polling.results.points import as_points, shaped
from ctmc_polling.transforms import lattice
from ctmc_polling.transforms.laplace import Texture
from ctmc_polling.transforms.laws import Duration, Setting
from ctmc_polling.transforms.series import Series, Values


def as_function(given: Any, member: str, width: int | None) -> Callable[[np.ndarray], np.ndarray]:
    """A function of an array of points, from such a function or from a law that has `member`.

    With `width`, the points have one row per queue here, and reach the function with the queues in the last axis.
    """
    function = getattr(given, member, given)
    if not callable(function):
        raise ModelError(f"expected a function, or a law with .{member}, not {checks.shown(given)}.")

    def checked(points: np.ndarray) -> np.ndarray:
        shape = points.shape[1:] if width else points.shape
        flat = points.reshape(width, -1).T if width else points.ravel()
        values = np.asarray(function(flat) if len(flat) else [], complex)
        if values.shape != flat.shape[:1]:
            raise ModelError(
                f"the {member} must give one value per point, but it turned {flat.shape} into {values.shape}."
            )
        if not np.isfinite(values).all():
            raise ModelError(f"the {member} is not finite at {checks.shown(flat[~np.isfinite(values)][0].tolist())}.")
        return (values if np.iscomplexobj(points) else values.real).reshape(shape)

    return checked


def invert_pgf(pgf: Any, shape: int | Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of all counts below `shape`, and their absolute errors.

    `pgf` takes an array of complex points, with the counts in the last axis if `shape` is a list. The
    errors assume that it is right to 1e-14 inside the unit disc. It is never called on the circle itself.
    """
    is_joint = isinstance(shape, Sequence | np.ndarray) and not isinstance(shape, str)
    sizes = [checks.whole("shape", size, 1) for size in (checks.items("shape", shape, 32) if is_joint else [shape])]
    function = as_function(pgf, "pgf", len(sizes) if is_joint else None)
    return lattice.box(lambda y: function(1 - (y if is_joint else y[0])), sizes, lambda axis, count: 1.0, 1e-10, False)


def invert_lst(lst: Any, x: Any, what: str = "cdf", corners: Sequence[float] = ()) -> tuple[Any, Any]:
    """The "cdf", "ccdf" or "pdf" at x, or the "icdf" at the probability x, and the errors.

    `lst` takes an array of complex points. Atoms and kinks are resolved exactly only at sums of `corners`.
    """
    if what not in (choices := ("cdf", "ccdf", "pdf", "icdf")):
        raise ModelError(f"unknown what = {checks.shown(what)}. {checks.suggestion(what, choices)}")
    function = as_function(lst, "lst", None)
    places = sorted({checks.positive("corners", corner) for corner in as_points("corners", corners).flat}, reverse=True)

    def formula(s: Values) -> Values:
        # Moments are unknown, so the law is scaled by its transform.
        return s.into([1.0] + [np.nan] * s.degree) if isinstance(s, Series) else function(s)

    setting = Setting(1e-6, texture=Texture(places, [(corner, 0.0) for corner in places]))
    return getattr(Duration(formula, setting), what)(x, error=True)


def with_error(values: np.ndarray, errors: np.ndarray, shape: tuple[int, ...]) -> tuple[Any, Any]:
    return shaped(values, shape), shaped(np.broadcast_to(errors, values.shape), shape)
