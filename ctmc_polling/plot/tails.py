"""The tails of the waits, the sojourns and the work."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.plot import canvas
from ctmc_polling.plot.curves import Curve, draw, is_heavy
from ctmc_polling.plot.lengths import floor_of
from ctmc_polling.plot.queues import Names, QueueChoice, chosen, families, model_of, with_equal_laws
from ctmc_polling.results.labels import with_unit
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.tables import printable
from ctmc_polling.runtime import progress
from ctmc_polling.runtime.deadline import require_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 80  # of a smooth curve
MOST_STEPS = 400  # of a tail in slotted time; more would each be about a pixel wide


def waiting_tails(
    result: Result, queues: QueueChoice = None, ax: "Axes | None" = None, *, limit: float | None = None
) -> "Axes":
    """P(W > t) on a log scale, by default for each queue and class that has arrivals. In slotted time it has steps.

    Parameters
    ----------
    result : Result
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    limit : float, optional
        A time to mark with a line.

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
    >>> cp.plot.waiting_tails(cp.solve(cp.load_example("voice-and-data")), "data").get_ylabel()
    'P(W > t)'
    """
    model = model_of(result)
    names = fed_rows(model) if queues is None else chosen(model.row_names, queues)
    return _tails(
        model, names, result.waiting_time, ax, limit, ("Chance of waiting longer than t", "time t", "P(W > t)")
    )


def sojourn_tails(
    result: Result, queues: QueueChoice = None, ax: "Axes | None" = None, *, limit: float | None = None
) -> "Axes":
    """P(S > t) on a log scale, for the time S from a customer's arrival to its departure.

    Parameters
    ----------
    result : Result
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    limit : float, optional
        A time to mark with a line.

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
    >>> cp.plot.sojourn_tails(cp.solve(cp.load_example("voice-and-data")), "data").get_ylabel()
    'P(S > t)'
    """
    model = model_of(result)
    names = fed_rows(model) if queues is None else chosen(model.row_names, queues)
    return _tails(
        model, names, result.sojourn_time, ax, limit, ("Chance of a sojourn longer than t", "time t", "P(S > t)")
    )


def work_tails(
    result: Result, queues: QueueChoice = None, ax: "Axes | None" = None, *, limit: float | None = None
) -> "Axes":
    """P(V > x) on a log scale, for the work V in each queue.

    Parameters
    ----------
    result : Result
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    limit : float, optional
        An amount of work to mark with a line.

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
    >>> cp.plot.work_tails(cp.analyze(cp.load_example("residing"))).get_ylabel()
    'P(V > x)'
    """
    model = model_of(result)
    words = "Chance of more work than x in a queue", "work x", "P(V > x)"
    return _tails(model, chosen(model.names, queues), result.workload().marginal, ax, limit, words)


def _tails(
    model: Model | LevyModel,
    names: Sequence[str],
    law_of: Callable[[str], DurationLaw],
    ax: "Axes | None",
    limit: float | None,
    words: tuple[str, str, str],
) -> "Axes":
    limit = canvas.checked_limit(limit)
    slot = model.slot if isinstance(model, Model) else None
    laws = {equal: law_of(equal[0]).with_effort(Effort.FRUGAL) for equal in with_equal_laws(model, names)}
    curves = []
    for equal, law in laws.items():
        progress.info("drawing the tail of %s", printable(equal[0]))
        end = _passed_with(law, min(max(10 * floor_of(law), 1e-5), 1e-2))
        count = round(end / slot) + 1 if slot and end < MOST_STEPS * slot else POINTS
        curves.append(_tail_at(equal, law, np.linspace(0, end, count), slot))
    if needs_logs := any(is_heavy(curve.y) for curve in curves):
        curves = [_on_a_log_scale(curve, laws[curve.names], slot) for curve in curves]
    ax = canvas.axes(ax, len(curves))
    ax.set(xscale="log" if needs_logs else "linear", yscale="log")
    has_steps = slot and any(np.allclose(np.diff(curve.x), slot) for curve in curves)
    looks = draw(ax, curves, families(model), drawstyle="steps-post" if has_steps else "default")
    if not any(np.ma.count(curve.y) for curve in curves):
        canvas.say(ax, "no probability here is larger than its error")
    canvas.mark_limit(ax, limit, model.time_unit, is_upright=True)
    canvas.add_legend(ax, looks.keys, looks.title)
    title, xlabel, ylabel = words
    return canvas.finished(ax, title, with_unit(xlabel, "time", model.time_unit), ylabel)


def _passed_with(law: DurationLaw, chance: float) -> float:
    return float(law.iccdf(chance))


def _tail_at(names: Names, law: DurationLaw, times: np.ndarray, slot: float | None) -> Curve:
    require_time()
    times = np.unique(np.rint(times / slot)) * slot if slot else times
    # Between two boundaries the tail is the same, and there no rounding can put a time on the wrong side of a step.
    return Curve.of_chances(names, times, law.ccdf(times + (slot or 0.0) / 2))


def _on_a_log_scale(curve: Curve, law: DurationLaw, slot: float | None) -> Curve:
    if curve.x[-1] <= 0 or not np.ma.count(curve.y):
        return curve
    start = _passed_with(law, 0.9 * curve.y.max()) or curve.x[1]
    return _tail_at(curve.names, law, np.geomspace(start, curve.x[-1], POINTS), slot)
