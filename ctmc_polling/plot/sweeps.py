"""A figure of a sweep against one of its parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.plot import canvas
from ctmc_polling.plot.curves import COLOURS, DASHES, Looks, looks
from ctmc_polling.plot.queues import Names, QueueChoice, chosen, gathered, together
from ctmc_polling.results.labels import figure_label, label, unit_of
from ctmc_polling.results.sweep_table import SweepTable, shown_value
from ctmc_polling.runtime import validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOG_SPAN = 30  # of the largest value over the least, from which a linear axis hides the small ones
ROUNDING = 1e-9  # relative
UNSEEN = 1e-3  # a relative difference that is less than a line is wide
LIST_SAVING = 4  # entries that a key of colours and markers must save, to be better than a list of all curves
MARKERS = "os^Dvx+"


def sweep(
    table: SweepTable,
    y: str | None = None,
    x: str | None = None,
    queues: QueueChoice = None,
    ax: "Axes | None" = None,
    *,
    limit: float | None = None,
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
    limit : float, optional
        A value of the figure to mark with a line.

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
    grid, limit = table.grid, canvas.checked_limit(limit)
    y = y or table.headline
    numeric = [name for name, values in grid.items() if all(type(value) in (int, float) for value in values)]
    x = x or max([name for name in numeric if len(grid[name]) > 1] or grid, key=lambda name: len(grid[name]))
    for name, choices in ((y, table.figures), (x, grid)):
        if name not in choices:
            raise ModelError(
                f"the sweep has no {validation.shown(name)} to plot there. {validation.suggestion(name, choices)}"
            )
    others = [name for name in grid if name != x and len(grid[name]) > 1]
    names = chosen(table.names, queues)
    settings, places, found = _figures(table, y, x, x in numeric, others, names)
    equal = _coinciding(names, found)
    figures, errors = (part[[names.index(own[0]) for own in equal]] for part in found)
    ax = canvas.axes(ax, len(settings) * len(equal))
    across = places if x in numeric else canvas.entries(list(map(shown_value, places)), canvas.LONGEST_ENTRY // 2)
    style = _looks(settings, equal, figures)
    dot: canvas.Key = {"marker": "o", "markersize": 4}
    marks: canvas.Key = {} if x in numeric else {"linestyle": "", "markersize": 7}
    for (setting, queue), own in zip(np.ndindex(len(settings), len(equal)), style.styles, strict=True):
        (line,) = ax.plot(across, figures[queue, setting], **dot | own | marks)
        _error_bars(
            ax,
            np.asarray(line.get_xdata(orig=False)),
            figures[queue, setting],
            errors[queue, setting],
            line.get_color(),
        )
    canvas.mark_limit(ax, limit, unit_of(y, table.time_unit), is_upright=False)
    if x not in numeric:
        _fit_words(ax, across)
    elif not takes_logs(ax.set_xscale, np.array(places)) and all(isinstance(value, int) for value in places):
        ax.locator_params("x", integer=True)
    takes_logs(ax.set_yscale, np.where(figures > errors, figures, np.where(np.isfinite(figures), 0.0, np.nan)))
    if not np.isfinite(figures).any():
        canvas.say(ax, "no point has this figure: see the table's status")
    # A setting in words, such as "gated", does not say whose it is.
    worded = [label(name, table.names) for name in others if name not in numeric]
    canvas.add_legend(ax, style.keys, style.title or (canvas.wrapped(", ".join(worded)) if worded else None))
    title = f"{figure_label(y)} against {label(x, table.names)}"
    xlabel = label(x, table.names, table.time_unit if x in numeric else None)
    return canvas.finished(ax, title[0].upper() + title[1:], xlabel, figure_label(y, (), table.time_unit))


def _figures(
    table: SweepTable, y: str, x: str, is_numeric: bool, others: Sequence[str], names: Sequence[str]
) -> tuple[list[str], list[Any], np.ndarray]:
    """The settings of the other parameters in words, the values of x, and [figure or error, queue, setting, value].

    A setting without any figure, as where all its points are unstable, is left out.
    """

    def words(name: str, value: object) -> str:
        if isinstance(value, str):
            return value
        unit = unit_of(name, table.time_unit) if isinstance(value, int | float) else None
        return f"{label(name, table.names)} = {shown_value(value)}" + f" {unit}" * bool(unit)

    places = list(dict.fromkeys(sorted(table.grid[x]) if is_numeric else table.grid[x]))  # type: ignore[type-var]
    sets = gathered(table.rows, (tuple(row[name] for name in others) for row in table.rows))
    found = np.full((2, len(names), len(sets), len(places)), np.nan)
    queues, columns = ({key: place for place, key in enumerate(keys)} for keys in (names, places))
    for setting, rows in enumerate(sets):
        for row in (row for row in rows if row["queue"] in queues):
            found[:, queues[row["queue"]], setting, columns[row[x]]] = row[y], row.get(f"{y}_error", 0.0)
    kept = np.flatnonzero(~np.isnan(found[0]).all(axis=(0, 2)))
    settings = [", ".join(words(name, sets[setting][0][name]) for name in others) for setting in kept]
    return settings, places, found[:, :, kept]


def _coinciding(names: Sequence[str], found: np.ndarray) -> list[Names]:
    """A parameter may set equal queues apart at some points, so here it is the figures that tell who is equal."""
    figures, errors = found
    firsts: list[int] = []
    for own, error in zip(figures, errors, strict=True):
        with np.errstate(invalid="ignore"):
            allowed = np.fmin(errors + error + ROUNDING * abs(own), UNSEEN * abs(own))
            agrees = (abs(figures - own) <= allowed) | (figures == own) | (np.isnan(figures) & np.isnan(own))
        first = int(agrees.all(axis=(1, 2)).argmax())
        firsts.append(firsts[first] if first < len(firsts) else first)
    return gathered(names, firsts)


def _looks(settings: Sequence[str], equal: Sequence[Names], figures: np.ndarray) -> Looks:
    """For each setting and each queue. Colours tell the settings apart, and markers the queues, or the reverse if there
    are more queues than markers."""
    sizes = np.nan_to_num(figures, posinf=0.0).sum(axis=2)
    if len(settings) == 1 and not settings[0]:
        return looks(equal, sizes[:, 0], {})
    by_queue = len(equal) > max(len(MARKERS), len(settings))
    coloured, marked = (equal, settings) if by_queue else (list(zip(settings)), [together(own, 3) for own in equal])
    colours = looks(coloured, sizes.sum(axis=int(by_queue)), {})
    hues = [{"color": f"C{place}"} | own for place, own in enumerate(colours.styles)]
    marks = [
        {"marker": MARKERS[place % len(MARKERS)], "linestyle": DASHES[place % len(DASHES)], "label": words}
        for place, words in enumerate(canvas.entries(marked))
    ]
    is_list = len(coloured) <= COLOURS and len(hues) * len(marks) <= len(hues) + len(marks) + LIST_SAVING
    styles = []
    for setting, queue in np.ndindex(len(settings), len(equal)):
        hue, mark = (hues[queue], marks[setting]) if by_queue else (hues[setting], marks[queue])
        words = ", ".join([hue["label"], *[mark["label"]] * (len(marks) > 1)]) if is_list else None
        styles.append((mark | hue if len(marks) == 1 else hue | mark) | {"label": words})
    if is_list:
        return Looks(styles, [])
    keys = [key if len(marks) == 1 else key | {"linestyle": "-"} for key in colours.keys or hues]
    keys += [mark | {"color": "black", "markersize": 4} for mark in marks if len(marks) > 1]
    return Looks(styles, keys, colours.title)


def _error_bars(ax: "Axes", places: np.ndarray, figures: np.ndarray, errors: np.ndarray, colour: object) -> None:
    """Those that are long enough to see. An infinite one is dotted, and runs through the whole plot."""
    has_ends = np.isfinite(errors) & (errors > UNSEEN * abs(figures))
    is_endless = np.isfinite(figures) & np.isinf(errors)
    if has_ends.any():
        values, reach = figures[has_ends], errors[has_ends]
        ax.errorbar(places[has_ends], values, [np.minimum(reach, values), reach], fmt="none", ecolor=colour, capsize=3)
    if is_endless.any():
        ax.vlines(places[is_endless], 0, 1, colors=[colour], linestyles=":", transform=ax.get_xaxis_transform())


def takes_logs(set_scale: Any, values: np.ndarray) -> bool:
    """Where they span decades, unless they are evenly spaced. Beside a 0 the scale is linear up to the least other."""
    values = np.unique(values[np.isfinite(values)])
    positive, steps = values[values > 0], np.diff(values)
    if (
        len(positive) < 2
        or positive[-1] < LOG_SPAN * positive[0]
        or (len(steps) > 1 and np.allclose(steps, steps[0], atol=0))
    ):
        return False
    if values[0] > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])))
    return True


def _fit_words(ax: "Axes", words: Sequence[str]) -> None:
    ax.margins(x=0.15)
    if len(words) * max(map(len, words)) > canvas.LONGEST_LINE:
        ax.tick_params("x", labelrotation=30)
        for tick in ax.get_xticklabels():
            tick.set(horizontalalignment="right", rotation_mode="anchor")
