"""The course of a transient, with its profile of demand."""

from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.varying.profiles import DemandProfile
from ctmc_polling.plot import canvas
from ctmc_polling.plot.curves import COLOURS, DASHES, Curve, draw
from ctmc_polling.plot.lengths import MOST_MARKERS, mark_capacities
from ctmc_polling.plot.queues import QueueChoice, families, gathered, positions, together
from ctmc_polling.results.courses.course import TimeCourse
from ctmc_polling.results.labels import with_unit
from ctmc_polling.runtime import validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEMAND_AXIS = 0.6  # inches that its ticks and its label take
GREY = "0.45"


def transient(
    course: TimeCourse, queues: QueueChoice = None, ax: "Axes | None" = None, *, limit: float | None = None
) -> "Axes":
    """The mean length of each queue over time. Demand that changes is drawn in grey, against an axis on the right.

    Parameters
    ----------
    course : time course
        From `transient`, by either method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    limit : float, optional
        A length to mark with a line. The capacities of the queues are marked anyway.

    Returns
    -------
    matplotlib Axes
        Those with the lengths.

    Raises
    ------
    ModelError
        If the model has no such queue.

    Examples
    --------
    >>> course = cp.transient(cp.load_example("voice-and-data"), range(20), tol=1e-3, profile=[(5, 2), (10, 1)])
    >>> cp.plot.transient(course).get_ylabel()
    'mean queue length'
    """
    if not isinstance(course, TimeCourse):
        raise ModelError(f"expected a result of transient, not {validation.shown(course)}.")
    model, limit = course.scenario.model, canvas.checked_limit(limit)
    columns = {model.names[position]: position for position in positions(model.names, queues)}
    order, means = np.argsort(course.times), course.mean()
    # Equal queues keep their own curves, since the server starts nearer to some of them.
    curves = [Curve.of((name,), course.times[order], means[order, column]) for name, column in columns.items()]
    ax = canvas.axes(ax, len(curves))
    marker = "o" if len(order) <= MOST_MARKERS / 2 and len(curves) <= COLOURS else ""
    looks = draw(ax, curves, families(model), marker=marker, markersize=3)
    mark_capacities(ax, model, list(columns), max(curve.y.max() for curve in curves), is_upright=False)
    canvas.mark_limit(ax, limit, None, is_upright=False)
    ax.set_ylim(bottom=0)
    keys = _demand(ax, course.scenario.profile, columns, course.times.min(), course.times.max())
    canvas.add_legend(ax, [*looks.keys, *keys], looks.title, DEMAND_AXIS * bool(keys))
    return canvas.finished(
        ax, "Queue lengths over time", with_unit("time", "time", model.time_unit), "mean queue length"
    )


def _demand(ax: "Axes", profile: DemandProfile, columns: dict[str, int], start: float, end: float) -> list[canvas.Key]:
    """Steps behind the curves, and their entries for the legend. Of many different ones it is their range."""
    starts, _, rows = zip(*profile.between(start, end), strict=True)
    times, factors = [*starts, end], np.array([*rows, rows[-1]])[:, list(columns.values())]
    if (factors == 1).all():
        return []
    behind = ax.twinx()
    ax.set(zorder=behind.get_zorder() + 1, facecolor="none")
    steps = dict(zip(columns, map(tuple, factors.T), strict=True))
    sets = gathered(steps, steps.values())
    if len(sets) > len(DASHES):
        lines = {"highest demand": factors.max(axis=1), "lowest demand": factors.min(axis=1)}
    else:
        lines = {"demand" + f" of {together(own, 2)}" * (len(sets) > 1): np.array(steps[own[0]]) for own in sets}
    keys = []
    for label, values, dash in zip(canvas.entries(list(lines)), lines.values(), DASHES, strict=False):
        keys.append({"color": GREY, "linewidth": 1.2, "linestyle": dash, "label": label})
        behind.step(times, values, where="post", **keys[-1])
    behind.set_ylim(0, 1.05 * max(factors.max(), 1))
    behind.set_ylabel("demand, as a factor", color=GREY)
    behind.tick_params("y", colors=GREY)
    return keys
