"""The error of a perturbation series."""

import contextlib
import itertools
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.errors import ModelError, UnstableError
from ctmc_polling.plot import canvas
from ctmc_polling.results.points import as_points
from ctmc_polling.runtime import validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ctmc_polling.markov.perturbation_series import Expansion


def series_error(
    expansion: "Expansion", eps: object = None, order: int = 12, against: str = "order", ax: "Axes | None" = None
) -> "Axes":
    """The total variation between the partial sums and the resolvent, against "order" or against "eps".

    By default ε lies on both sides of the radius. Values at which the model is unstable are left out.

    Parameters
    ----------
    expansion : expansion
        From `perturb`.
    eps : list of float, optional
        The values of ε.
    order : int
        The highest.
    against : {"order", "eps"}
        What the horizontal axis shows.
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes
        Those that were drawn on.

    Raises
    ------
    ModelError
        If the model is stable at no such ε.

    Examples
    --------
    >>> cp.plot.series_error(cp.perturb(cp.load_example("residing"), tol=1e-2)).get_xlabel()
    'order'
    """
    from ctmc_polling.markov.perturbation_series import Expansion

    if not isinstance(expansion, Expansion):
        raise ModelError(f"expected a result of perturb, not {validation.shown(expansion)}.")
    if against not in ("order", "eps"):
        raise ModelError(f"against must be 'order' or 'eps', not {validation.shown(against)}.")
    orders = range(validation.whole("order", order, 0, 100) + 1)
    radius = expansion.radius
    errors = {}
    shares = np.array([0.25, 0.5, 0.9, 1.5]) if against == "order" else np.geomspace(0.05, 2, 13)
    for point in min(radius, 2.0) * shares if eps is None else as_points("eps", eps).ravel():
        with contextlib.suppress(UnstableError):
            exact = expansion.at(point)
            terms = (expansion.coefficient(m) * point**m for m in orders)
            errors[point] = [
                np.abs(total - getattr(exact, "pi", exact)).sum() / 2 + 1e-16 for total in itertools.accumulate(terms)
            ]
    if not errors:
        raise ModelError("the model is stable at none of these eps. Give smaller ones.")
    ax = canvas.axes(ax)
    if against == "order":
        for point, curve in errors.items():
            ax.semilogy(orders, curve, "o--" if point >= radius else "o-", markersize=3, label=f"ε = {point:.3g}")
        ax.locator_params("x", integer=True)
    else:
        for last in sorted({round(share * orders[-1]) for share in (0, 0.2, 0.5, 1)}):
            ax.loglog(
                sorted(errors), [errors[x][last] for x in sorted(errors)], "o-", markersize=3, label=f"order {last}"
            )
        if radius <= max(errors):
            ax.axvline(radius, color="grey", linestyle=":", label="radius")
    canvas.add_legend(ax)
    xlabel = "order" if against == "order" else "ε"
    return canvas.finished(ax, "Error of the perturbation series", xlabel, "error of the series, in total variation")
