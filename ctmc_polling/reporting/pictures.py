"""The plots of a report, as SVG whose words stay text."""

import functools
import io
import re
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc_polling import plot
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.plot import canvas
from ctmc_polling.plot.queues import together
from ctmc_polling.plot.sweeps import MARKERS, takes_logs
from ctmc_polling.reporting.markup import Html, section, tag
from ctmc_polling.reporting.readings import NONE, Readings, percent
from ctmc_polling.reporting.sources import Sources
from ctmc_polling.results.labels import quantile_name, with_unit
from ctmc_polling.results.result import Result
from ctmc_polling.runtime.extras import extra
from ctmc_polling.runtime.settings import own_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH, HEIGHT = 8.0, 3.3  # inches; with their captions, three fit on a page
ROW, FRAME = 0.2, 1.25  # inches of the overview: for each queue, and for its title, axis and legend
MOST_ROWS = 40  # of the overview, which then fills a page
_STYLE = {"svg.fonttype": "none", "font.size": 9.5, "axes.spines.top": False, "axes.spines.right": False}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_styling = threading.Lock()  # matplotlib has one style for the whole process

_SIMULATED = " A line ends where the simulation has seen too little."
_TAILS: dict[str, tuple[Callable[..., "Axes"], str]] = {
    "wait": (plot.waiting_tails, "The share of the customers who wait longer than t."),
    "sojourn": (plot.sojourn_tails, "The same for the wait and the service together."),
    "work": (plot.work_tails, "The share of the time in which a queue holds more work than x."),
}


def pictures(found: Readings, sources: Sources) -> Html:
    try:
        style = extra("matplotlib.style")
    except UnsupportedError as missing:
        sources.left_out["the plots"] = str(missing)
        return Html()
    # The browser has the letters that matplotlib's font lacks.
    with _styling, style.context(["default", _STYLE]), own_warnings("ignore", UserWarning):
        shown = [tag("figure", _svg(ax, what), tag("figcaption", words)) for what, ax, words in _drawn(found, sources)]
    return section("The plots", *shown) if shown else Html()


def _drawn(found: Readings, sources: Sources) -> Iterator[tuple[str, "Axes", str]]:
    time = found.times[0]
    if len(found.rows) > 1 and found.worst(f"mean_{time}"):
        yield (
            f"the {time} by queue",
            _overview(found),
            "The figures of the first table. A bar shows the error, where it is large enough to see.",
        )
    plans: dict[str, tuple[Callable[..., Axes], str]] = {
        f"the plot of the {each}": (
            functools.partial(_TAILS[each][0], limit=found.limit if each == time else None),
            _TAILS[each][1],
        )
        for each in found.times
    }
    if found.has("mean_length"):
        plans["the plot of the queue lengths"] = (
            plot.marginals,
            "The share of the time in which a queue has each length.",
        )
    for what, (draw, words) in plans.items():
        if ax := sources.answer(what, functools.partial(_on_new_axes, draw)):
            yield what, ax, words + _SIMULATED * (what in sources.simulated)


def _on_new_axes(draw: Callable[..., "Axes"], result: Result) -> "Axes":
    return draw(result, ax=_axes(HEIGHT))


def _axes(height: float) -> "Axes":
    return extra("matplotlib.figure").Figure((WIDTH, height), layout="constrained").subplots()


def _overview(found: Readings) -> "Axes":
    """A row for each queue, which stays readable where curves would not."""
    time, unit = found.times[0], found.model.time_unit
    columns = {f"mean_{time}": "mean"} | {quantile_name(level, time): f"{percent(level)}%" for level in found.levels}
    columns = {column: words for column, words in columns.items() if found.has(column)}
    readings = np.array([[line.get(column, NONE)[:2] for column in columns] for line in found.rows.values()])
    kept = np.sort(np.argsort(-np.nan_to_num(readings[:, -1, 0]), kind="stable")[:MOST_ROWS])
    values, errors = np.where(np.isfinite(readings), readings, np.nan)[kept].T
    ax, places = _axes(FRAME + ROW * max(len(kept), 4)), np.arange(len(kept))
    for i, words in enumerate(columns.values()):
        style: dict[str, Any] = {"marker": MARKERS[i % len(MARKERS)], "markersize": 4.5, "linestyle": ""}
        ax.errorbar(values[i], places, xerr=[np.minimum(errors[i], values[i]), errors[i]], label=words, **style)
    canvas.mark_limit(ax, found.limit, unit, is_upright=True)
    if not takes_logs(ax.set_xscale, values):
        ax.set_xlim(left=0)
    names = list(found.rows)
    ax.set_yticks(places, canvas.entries([together(names[place], most=2) for place in kept]))
    ax.set_ylim(len(kept) - 0.5, -0.5)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    title = f"{time.capitalize()} by queue" + f": the {len(kept)} highest of {len(names)}" * (len(kept) < len(names))
    return canvas.finished(ax, title, with_unit(time, "time", unit), "")


def _svg(ax: "Axes", what: str) -> Html:
    """As an element of the page. There it needs no prologue and no namespaces, and its groups' names would clash."""
    with extra("matplotlib").rc_context({"svg.hashsalt": what}):
        ax.figure.figure.savefig(picture := io.StringIO(), format="svg", metadata=_NO_METADATA)
    opening, _, content = picture.getvalue().partition("<svg ")[2].partition(">")
    (box,) = re.findall(r'viewBox="[^"]*"', opening)
    return Html(f'<svg role="img" aria-label="{what}" {box}>' + re.sub(r'<g id="[^"]*"', "<g", content))
