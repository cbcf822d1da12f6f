"""The distributions of the queue lengths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.system import Model
from ctmc_polling.plot import canvas
from ctmc_polling.plot.curves import COLOURS, LEAST_INVERTED, Curve, draw, is_heavy
from ctmc_polling.plot.queues import QueueChoice, chosen, families, gathered, positions, together, with_equal_laws
from ctmc_polling.results.laws import CountLaw, JointCountLaw, ResultLaw
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.deadline import require_time
from ctmc_polling.runtime.extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FARTHEST_CAPACITY = 3  # times the reach of the curves; a line further out would squeeze them into a corner
MOST_CAPACITIES = 2  # that get an entry each in the legend
MOST_MARKERS = 60  # on a curve; more would run into each other


def joint(result: Result | JointCountLaw, queues: QueueChoice = (0, 1), ax: "Axes | None" = None) -> "Axes":
    """A heat map of the joint law of two queue lengths, from a method's result or from one of its joint laws.

    Parameters
    ----------
    result : Result or joint law of the lengths
        From any method.
    queues : pair of str or int
        For the two axes.
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes
        Those that were drawn on.

    Raises
    ------
    ModelError
        If `queues` are not two different ones.

    Examples
    --------
    >>> cp.plot.joint(cp.solve(cp.load_example("voice-and-data"))).get_xlabel()
    'length of voice'
    """
    law = _lengths_of(result)
    if len(law.names) < 2 or len(set(pair := positions(law.names, queues))) != 2 or len(pair) != 2:
        raise ModelError("a heat map needs two different queues, such as queues=(0, 1). For one, use marginals.")
    floor = floor_of(law)
    chances = law.source.pair(pair, [_extent(law.marginal(queue), floor) for queue in pair])
    ax = canvas.axes(ax)
    rows, columns = np.argwhere(chances >= floor).max(axis=0, initial=1) + 1
    chances = chances[:rows, :columns]
    least = chances[chances >= floor].min(initial=1.0)
    scale = extra("matplotlib.colors").LogNorm(min(least, max(chances.max(), floor) / 10), max(chances.max(), floor))
    image = ax.imshow(
        np.ma.masked_less(chances.T, floor), norm=scale, origin="lower", aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="probability")
    across, up = (law.names[queue] for queue in pair)
    canvas.finished(ax, "Joint distribution of two queue lengths", f"length of {across}", f"length of {up}")
    ax.grid(False)
    ax.locator_params(integer=True)
    return ax


def marginals(
    result: Result | JointCountLaw, queues: QueueChoice = None, ax: "Axes | None" = None, *, limit: float | None = None
) -> "Axes":
    """The law of the length of each queue and class on a log scale, as far down as its error allows.

    Parameters
    ----------
    result : Result or joint law of the lengths
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    limit : float, optional
        A length to mark with a line. The capacities of a result's queues are marked anyway.

    Returns
    -------
    matplotlib Axes
        Those that were drawn on.

    Raises
    ------
    UnsupportedError
        If the method does not have this law for the model.

    Examples
    --------
    >>> cp.plot.marginals(cp.solve(cp.load_example("voice-and-data"))).get_ylabel()
    'P(N = n)'
    """
    law, limit = _lengths_of(result), canvas.checked_limit(limit)
    # A law on its own may be that at one queue's visits, where equal queues differ.
    model = result.model if isinstance(result, Result) else None
    names, floor = chosen(law.row_names, queues), floor_of(law)
    curves = []
    for equal in with_equal_laws(model, names) if model else zip(names):
        require_time()
        marginal = law.marginal(equal[0])
        lengths = np.arange(_extent(marginal, floor))
        curves.append(Curve.of_chances(equal, lengths, marginal.pmf(lengths), floor))
    reach = max(curve.x[-1] for curve in curves)
    ax = canvas.axes(ax, len(curves))
    ax.set_yscale("log")
    marker = "o" if reach <= MOST_MARKERS and len(curves) <= COLOURS else ""
    looks = draw(ax, curves, families(model) if model else {}, marker=marker, markersize=3)
    if isinstance(model, Model):
        mark_capacities(ax, model, names, reach, is_upright=True)
    canvas.mark_limit(ax, limit, None, is_upright=True)
    if any(is_heavy(curve.y) for curve in curves):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=-0.3)
    else:
        ax.locator_params("x", integer=True)
    canvas.add_legend(ax, looks.keys, looks.title)
    return canvas.finished(ax, "Distribution of the queue lengths", "queue length n", "P(N = n)")


def mark_capacities(ax: "Axes", model: Model, names: Sequence[str], reach: float, is_upright: bool) -> None:
    """Of those among the named queues whose curves come anywhere near theirs."""
    sizes = {queue.name: queue.capacity or 0 for queue in model.queues}
    near = [name for name in names if 0 < sizes.get(name, 0) <= FARTHEST_CAPACITY * reach]
    sets = gathered(near, map(sizes.get, near))
    labels = [f"capacity of {together(equal, most=2)}" for equal in sets]
    if len(sets) > MOST_CAPACITIES or len(near) == len(names):
        labels = ["capacity" if len(sets) == 1 else "capacities", *[""] * len(sets)]
    for equal, label in zip(sets, canvas.entries(labels), strict=False):
        (ax.axvline if is_upright else ax.axhline)(sizes[equal[0]], color="0.35", linestyle=":", label=label)


def floor_of(law: ResultLaw) -> float:
    """The least probability that the law's error lets one show."""
    return float(np.clip(law.resolution(), LEAST_INVERTED, 1e-3))


def _lengths_of(result: Result | JointCountLaw) -> JointCountLaw:
    law = result.queue_lengths() if isinstance(result, Result) else result
    if not isinstance(law, JointCountLaw):
        raise ModelError(
            f"expected a result of solve, analyze or simulate, or its queue lengths, not {validation.shown(result)}."
        )
    return law.with_effort(Effort.FRUGAL)


def _extent(law: CountLaw, floor: float) -> int:
    """How many lengths to show. A heavy tail is cut."""
    count = 8
    while count < 4096 and law.ccdf(count - 1) > floor:
        count *= 2
    return int(np.flatnonzero(np.asarray(law.pmf(np.arange(count))) >= floor).max(initial=1)) + 1
