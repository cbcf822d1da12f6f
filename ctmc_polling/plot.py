"""Plots, as `cp.plot`. Each draws on `ax`, or on a new figure, and returns the Axes."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc_polling.errors import ModelError, UnstableError
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import queue_position
from ctmc_polling.model.system import Model
from ctmc_polling.results.labels import figure_label, label
from ctmc_polling.results.laws import CountLaw, DurationLaw, JointCountLaw, ResultLaw
from ctmc_polling.results.points import as_points
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.sweep_table import SweepTable, shown_value
from ctmc_polling.results.tables import printable
from ctmc_polling.runtime import progress, validation
from ctmc_polling.runtime.extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ctmc_polling.markov.perturbation_series import Expansion

__all__ = ["joint", "marginals", "series_error", "sweep", "waiting_tails", "work_tails"]

QueueChoice = Sequence[int | str] | int | str | None

MOST_ERROR = 0.3  # the relative error from which a point of a tail is left out
LEAST_INVERTED = 1e-6  # a smaller probability takes an inversion far longer
MOST_STEPS = 400  # of a tail in slotted time; more would each be about a pixel wide
LONGEST_LEGEND = 24
_STYLES, _MARKERS = ("-", "--", ":", "-."), "os^Dvx+"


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
    if len(law.names) < 2 or len(set(pair := _positions(law.names, queues))) != 2 or len(pair) != 2:
        raise ModelError("a heat map needs two different queues, such as queues=(0, 1). For one, use marginals.")
    floor = _floor(law)
    chances = law.source.pair(pair, [_extent(law.marginal(queue), floor) for queue in pair])
    ax = _axes(ax)
    rows, columns = np.argwhere(chances >= floor).max(axis=0, initial=1) + 1
    chances = chances[:rows, :columns]
    least = chances[chances >= floor].min(initial=1.0)
    scale = extra("matplotlib.colors").LogNorm(min(least, max(chances.max(), floor) / 10), max(chances.max(), floor))
    image = ax.imshow(
        np.ma.masked_less(chances.T, floor), norm=scale, origin="lower", aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel=_text(f"length of {law.names[pair[0]]}"), ylabel=_text(f"length of {law.names[pair[1]]}"))
    ax.locator_params(integer=True)
    return ax


def marginals(result: Result | JointCountLaw, queues: QueueChoice = None, ax: "Axes | None" = None) -> "Axes":
    """The law of the length of each queue and class on a log scale, as far down as its error allows.

    Parameters
    ----------
    result : Result or joint law of the lengths
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.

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
    law = _lengths_of(result)
    laws = {name: law.marginal(name) for name in _names(law.row_names, queues)}
    floor = _floor(law)
    ax = _axes(ax)
    is_heavy = False
    for name, marginal in laws.items():
        lengths = np.arange(_extent(marginal, floor))
        chances = np.ma.masked_less(marginal.pmf(lengths, error=True)[0], floor)
        ax.semilogy(lengths, chances, "o-", markersize=3, label=_text(name))
        is_heavy |= _is_heavy(chances)
    if is_heavy:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=-0.3)
    else:
        ax.locator_params("x", integer=True)
    return _finished(ax, "queue length n", "P(N = n)")


def waiting_tails(result: Result, queues: QueueChoice = None, ax: "Axes | None" = None) -> "Axes":
    """P(W > t) on a log scale, by default for each queue and class that has arrivals. In slotted time it has steps.

    Parameters
    ----------
    result : Result
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.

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
    model = _model_of(result)
    names = fed_rows(model) if queues is None else _names(model.row_names, queues)
    return _tails({name: result.waiting_time(name) for name in names}, model, ax, "time t", "P(W > t)")


def work_tails(result: Result, queues: QueueChoice = None, ax: "Axes | None" = None) -> "Axes":
    """P(V > x) on a log scale, for the work V in each queue.

    Parameters
    ----------
    result : Result
        From any method.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.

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
    model = _model_of(result)
    work = result.workload()
    return _tails({name: work.marginal(name) for name in _names(model.names, queues)}, model, ax, "work x", "P(V > x)")


def sweep(
    table: SweepTable, y: str | None = None, x: str | None = None, queues: QueueChoice = None, ax: "Axes | None" = None
) -> "Axes":
    """A figure of a sweep against one parameter, with a curve for each queue and each value of the others.

    By default it is the last quantile or else the mean wait, against the numeric parameter with the most values.

    Parameters
    ----------
    table : table
        From `sweep`.
    y, x : str, optional
        A column, and a parameter.
    queues : list of str or int, optional
        By default all.
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes
        Those that were drawn on.

    Raises
    ------
    ModelError
        If the table has no such column or parameter.

    Examples
    --------
    >>> table = cp.sweep(cp.load_example("voice-and-data"), {"data.discipline.k": [1, 2]}, workers=1)
    >>> cp.plot.sweep(table).get_xlabel()
    'service limit k of data'
    """
    if not isinstance(table, SweepTable):
        raise ModelError(f"expected the table of a sweep, not {validation.shown(table)}.")
    grid = table.grid
    y = y or table.headline
    numeric = [name for name, values in grid.items() if all(type(value) in (int, float) for value in values)]
    x = x or max([name for name in numeric if len(grid[name]) > 1] or grid, key=lambda name: len(grid[name]))
    for name, choices in ((y, table.figures), (x, grid)):
        if name not in choices:
            raise ModelError(
                f"the sweep has no {validation.shown(name)} to plot there. {validation.suggestion(name, choices)}"
            )
    others = [name for name in grid if name != x and len(grid[name]) > 1]
    names = _names(table.names, queues)
    curves: dict[tuple[object, ...], dict[str, list[tuple[float | str, float]]]] = {}
    for row in table.rows:
        by_queue = curves.setdefault(tuple(row[name] for name in others), {})
        by_queue.setdefault(row["queue"], []).append((row[x] if x in numeric else _text(row[x]), row[y]))
    ax = _axes(ax)
    by_colour = []
    by_style = []
    for values, by_queue in curves.items():
        if all(np.isnan(figure) for name in names for _, figure in by_queue[name]):  # as where all are unstable
            continue
        words = [
            value if isinstance(value, str) else f"{label(name, table.names)} = {shown_value(value)}"
            for name, value in zip(others, values, strict=True)
        ]
        colour = None
        for place, name in enumerate(names):
            points = sorted(by_queue[name]) if x in numeric else by_queue[name]
            entry = _text(", ".join(words + [name] * (len(names) > 1 or not words)))
            # The colours tell the other parameters apart, or else the queues, ten at a time.
            turn = place if others else place // 10
            style: dict[str, Any] = {
                "marker": _MARKERS[turn % len(_MARKERS)],
                "markersize": 4 if x in numeric else 7,
            }
            style["linestyle"] = _STYLES[turn % len(_STYLES)] if x in numeric else "none"
            (line,) = ax.plot(*zip(*points, strict=True), color=colour, label=entry, **style)
            colour = line.get_color() if others else None
            by_style.append({"color": "black", "label": _text(name), **style})
        by_colour.append({"color": colour, "label": _text(", ".join(words))})
    if x not in numeric:
        ax.margins(x=0.15)
    elif all(isinstance(value, int) for value in grid[x]):
        ax.locator_params("x", integer=True)
    if not any(np.isfinite(row[y]) for row in table.rows):
        ax.text(0.5, 0.5, "no point has this figure: see the table's status", ha="center", transform=ax.transAxes)
    _finished(ax, _text(label(x, table.names)), figure_label(y))
    keys = by_colour + by_style[: len(names)]
    if others and len(keys) + 4 < len(by_style) and len(keys) <= LONGEST_LEGEND:  # a key is shorter than a list
        ax.legend(handles=[extra("matplotlib.lines").Line2D([], [], **key) for key in keys], fontsize="small")
    return ax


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
    ax = _axes(ax)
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
    return _finished(ax, "order" if against == "order" else "ε", "error of the series, in total variation")


def _tails(
    laws: dict[str, DurationLaw], model: Model | LevyModel, ax: "Axes | None", xlabel: str, ylabel: str
) -> "Axes":
    slot = model.slot if isinstance(model, Model) else None
    laws = {name: law.with_effort(Effort.FRUGAL) for name, law in laws.items()}
    curves = {}
    for name, law in laws.items():
        progress.info("drawing the tail of %s", printable(name))
        end = _passed_with(law, min(max(10 * _floor(law), 1e-5), 1e-2))
        count = round(end / slot) + 1 if slot and end < MOST_STEPS * slot else 80
        curves[name] = _tail_at(law, np.linspace(0, end, count), slot)
    is_heavy = any(_is_heavy(chances) for _, chances in curves.values())
    for name, (times, chances) in curves.items() if is_heavy else ():
        if times[-1] > 0:
            start = _passed_with(laws[name], 0.9 * chances.max()) or times[1]
            curves[name] = _tail_at(laws[name], np.geomspace(start, times[-1], 80), slot)
    ax = _axes(ax)
    for name, (times, chances) in curves.items():
        has_steps = slot and np.allclose(np.diff(times), slot)
        draw = ax.loglog if is_heavy else ax.semilogy
        draw(times, chances, label=_text(name), drawstyle="steps-post" if has_steps else "default")
    return _finished(ax, xlabel, ylabel)


def _passed_with(law: DurationLaw, chance: float) -> float:
    return law.iccdf(chance, error=True)[0]


def _tail_at(law: DurationLaw, times: np.ndarray, slot: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The times and P(X > t), masked where its relative error is too large, as beside a kink or beyond the data."""
    times = np.unique(np.rint(times / slot)) * slot if slot else times
    # Between two boundaries the tail is the same, and there no rounding can put a time on the wrong side of a step.
    chances, errors = law.ccdf(times + (slot or 0.0) / 2, error=True)
    return times, np.ma.masked_where(errors >= MOST_ERROR * chances, chances)


def _is_heavy(chances: np.ndarray) -> bool:
    """Whether most of a curve's decades lie in its first tenth, where a linear axis would hide them."""
    logs = np.log(np.ma.compressed(chances))
    return len(logs) >= 50 and bool(logs[0] - logs[len(logs) // 10] > 0.5 * (logs[0] - logs[-1]) > 2)


def _model_of(result: Result) -> Model | LevyModel:
    if not isinstance(result, Result):
        raise ModelError(f"expected a result of solve, analyze or simulate, not {validation.shown(result)}.")
    return result.model


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return extra("matplotlib.pyplot").subplots(layout="constrained")[1]
    if not isinstance(ax, extra("matplotlib.axes").Axes):
        raise ModelError(f"ax must be a matplotlib Axes, not {validation.shown(ax)}.")
    return ax


def _finished(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    if 0 < len(ax.lines) <= LONGEST_LEGEND:
        ax.legend(fontsize="small")
    return ax


def _text(value: object) -> str:
    """Dollars would start a formula, and a leading underscore would hide a legend's entry."""
    text = printable(str(value)).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def _lengths_of(result: Result | JointCountLaw) -> JointCountLaw:
    law = result.queue_lengths() if isinstance(result, Result) else result
    if not isinstance(law, JointCountLaw):
        raise ModelError(
            f"expected a result of solve, analyze or simulate, or its queue lengths, not {validation.shown(result)}."
        )
    return law.with_effort(Effort.FRUGAL)


def _positions(names: Sequence[str], queues: QueueChoice) -> list[int]:
    if queues is None:
        return list(range(len(names)))
    given = [queues] if isinstance(queues, int | str | np.integer) else validation.items("queues", queues, 1000)
    return [queue_position(names, queue) for queue in given]


def _names(names: Sequence[str], queues: QueueChoice) -> list[str]:
    return [names[position] for position in _positions(names, queues)]


def _floor(law: ResultLaw) -> float:
    """The least probability that the law's error lets one show."""
    return float(np.clip(law.resolution(), LEAST_INVERTED, 1e-3))


def _extent(law: CountLaw, floor: float) -> int:
    """How many lengths to show. A heavy tail is cut."""
    count = 8
    while count < 4096 and law.ccdf(count - 1) > floor:
        count *= 2
    return int(np.flatnonzero(np.asarray(law.pmf(np.arange(count))) >= floor).max(initial=1)) + 1
