"""Transforms that a user or another method supplies, and their inversion."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.calculus.series import TaylorSeries, Values
from ctmc_polling.errors import ModelError
from ctmc_polling.inversion import lattice, vetting
from ctmc_polling.inversion.functions import as_function
from ctmc_polling.inversion.laplace import Singularities
from ctmc_polling.inversion.probing import ProbingInverse
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.results.points import ValuesAndErrors, as_points
from ctmc_polling.runtime import validation
from ctmc_polling.transforms.durations import InvertedDuration
from ctmc_polling.transforms.sources import InversionSetting


def invert_pgf(pgf: object, shape: int | Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Invert a PGF, which is called only inside the unit disc.

    Parameters
    ----------
    pgf : callable
        It takes one complex point or an array of them, with the counts in the last axis if `shape` is a list.
    shape : int or list of int
        How many probabilities of each count.

    Returns
    -------
    values, errors
        The probabilities of all counts below `shape`, and their absolute errors.

    Raises
    ------
    ModelError
        If the function shows itself to be no PGF.

    Examples
    --------
    >>> cp.transforms.invert_pgf(lambda z: 1 / (2 - z), 3)[0].round(6).tolist()
    [0.5, 0.25, 0.125]
    """
    is_joint = isinstance(shape, Sequence | np.ndarray) and not isinstance(shape, str)
    sizes = [
        validation.whole("shape", size, 1) for size in (validation.items("shape", shape, 32) if is_joint else [shape])
    ]
    function = as_function(pgf, "pgf", len(sizes) if is_joint else None)
    circles = lattice.circles(sizes, lambda axis, count: 1.0, 1e-10)
    damped = lattice.damped_masses(
        lambda y: function(1 - (y if is_joint else y[0])), circles.nodes, circles.radii, False
    )
    noise = vetting.vet_pgf(function, circles, damped)
    return lattice.undamped(damped, sizes, circles, noise)


def invert_lst(lst: object, x: ArrayLike, what: str = "cdf", corners: Sequence[float] = ()) -> ValuesAndErrors:
    """Invert the LST of a law.

    Parameters
    ----------
    lst : callable
        It takes one complex point or an array of them.
    x : float or array
        Times, or for "icdf" probabilities.
    what : {"cdf", "ccdf", "pdf", "icdf"}
        The figure.
    corners : list of float
        Right on an atom or a kink the error is large, unless it lies at a sum of these.

    Returns
    -------
    values, errors
        In the shape of `x`.

    Raises
    ------
    ModelError
        If the function shows itself to be no LST.

    Examples
    --------
    >>> value, error = cp.transforms.invert_lst(lambda s: 1 / (1 + s), 1.0, "ccdf")
    >>> round(value, 6)
    0.367879
    """
    if what not in (choices := ("cdf", "ccdf", "pdf", "icdf")):
        raise ModelError(f"unknown what = {validation.shown(what)}. {validation.suggestion(what, choices)}")
    function = as_function(lst, "lst", None)
    places = sorted(
        {validation.positive("corners", corner) for corner in as_points("corners", corners).flat}, reverse=True
    )

    def formula(s: Values) -> Values:
        # Moments are unknown, so the law is scaled by its transform.
        return s.into([1.0] + [np.nan] * s.degree) if isinstance(s, TaylorSeries) else function(s)

    singularities = Singularities(places, [(corner, 0.0) for corner in places])
    inverse = ProbingInverse(function, singularities)
    law = DurationLaw(InvertedDuration(formula, InversionSetting(1e-6, singularities=singularities), inverse=inverse))
    answer = getattr(law, what)(x, error=True)
    if np.isposinf(as_points("x", x)).any():  # the value there takes no inversion, which would have vetted the function
        vetting.vet_lst_on_axis(function, 1.0)
    return answer
