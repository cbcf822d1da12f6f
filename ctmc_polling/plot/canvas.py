"""The Axes of a plot, and its text: title, labels and legend."""

import collections
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ctmc_polling.errors import ModelError
from ctmc_polling.results.tables import printable
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In characters. They leave most of a figure of the default size to the curves.
LONGEST_ENTRY, LONGEST_LINE = 44, 56
MOST_INSIDE = 6  # entries of a legend that still finds a free corner
ROWS_BESIDE = 19  # of a legend beside the plot, which are as high as it is
LEGEND_WIDTH = 2.0  # inches, of such a legend
LIMIT_STYLE: dict[str, Any] = {"color": "0.15", "linestyle": (0, (6, 3)), "linewidth": 1.1}

Key = dict[str, Any]  # an entry of a legend: the arguments of its line, with its label


def axes(ax: "Axes | None", curves: int = 1) -> "Axes":
    """A new figure for many `curves` has room for a legend beside them."""
    if ax is None:
        width, height = (pyplot := extra("matplotlib.pyplot")).rcParams["figure.figsize"]
        return pyplot.subplots(figsize=(width + LEGEND_WIDTH * (curves > MOST_INSIDE), height), layout="constrained")[1]
    if not isinstance(ax, extra("matplotlib.axes").Axes):
        raise ModelError(f"ax must be a matplotlib Axes, not {validation.shown(ax)}.")
    return ax


def text(value: object) -> str:
    """Dollars would start a formula, and a leading underscore would hide a legend's entry."""
    plain = printable(str(value)).replace("$", r"\$")
    return "\u200b" + plain if plain.startswith("_") else plain


def shortened(words: str, most: int) -> str:
    """Without its middle, since names that belong together differ at one end."""
    return words if len(words) <= most else f"{words[: most // 2]}…{words[len(words) - (most - 1) // 2 :]}"


def entries(labels: Sequence[str], most: int = LONGEST_ENTRY) -> list[str]:
    """Short and as text. Those that only differed in what was cut get their number in the list."""
    short = [shortened(printable(label), most) for label in labels]
    sources = collections.Counter(cut for cut, _ in set(zip(short, labels, strict=True)))
    return [text(cut if sources[cut] == 1 else f"{cut} ({place + 1})") for place, cut in enumerate(short)]


def wrapped(words: str) -> str:
    return "\n".join(map(text, textwrap.wrap(shortened(printable(words), 2 * LONGEST_LINE), LONGEST_LINE)))


def checked_limit(limit: float | None) -> float | None:
    return None if limit is None else validation.non_negative("limit", limit)


def mark_limit(ax: "Axes", limit: float | None, unit: str | None, is_upright: bool) -> None:
    if limit is not None:
        (ax.axvline if is_upright else ax.axhline)(
            limit, label=text(f"limit {limit:g} {unit or ''}".strip()), **LIMIT_STYLE
        )


def say(ax: "Axes", words: str) -> None:
    """In place of the curves."""
    ax.text(0.5, 0.5, wrapped(words), ha="center", va="center", transform=ax.transAxes)


def finished(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=wrapped(xlabel), ylabel=wrapped(ylabel))
    ax.set_title(wrapped(title), fontsize="medium", fontweight="bold")
    ax.grid(alpha=0.3)
    return ax


def add_legend(ax: "Axes", keys: Sequence[Key] = (), title: str | None = None, gap: float = 0.0) -> None:
    """Of the `keys`, and of all else on the Axes that has a label. A long one stands `gap` inches to the right."""
    handles = [extra("matplotlib.lines").Line2D([], [], **key) for key in keys]
    handles += ax.get_legend_handles_labels()[0]
    if not handles:
        return
    place: dict[str, Any] = {"fontsize": "small"}
    if len(handles) > MOST_INSIDE:
        shift = extra("matplotlib.transforms").ScaledTranslation(gap, 0, ax.figure.dpi_scale_trans)
        columns = math.ceil(len(handles) / ROWS_BESIDE)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "bbox_transform": ax.transAxes + shift}
        place |= {"ncols": columns, "frameon": False, "fontsize": "small" if columns == 1 else "x-small"}
        place |= {"columnspacing": 1, "labelspacing": 0.35, "handlelength": 2.6}
    ax.legend(handles=handles, title=title, title_fontsize="small", alignment="left", **place)
