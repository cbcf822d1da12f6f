"""One curve for each queue or for equal ones, in colours that a legend can tell apart however many there are."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctmc_polling.plot.canvas import LONGEST_ENTRY, MOST_INSIDE, ROWS_BESIDE, Key, entries
from ctmc_polling.plot.queues import Names, gathered, together
from ctmc_polling.results.estimate import Estimate, plain
from ctmc_polling.runtime.extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = 10  # of matplotlib's own cycle
MOST_NAMED = 2 * ROWS_BESIDE - 2  # two columns, with room for a limit and the intervals
MOST_ERROR = 0.3  # the relative error from which a probability is not drawn
LEAST_INVERTED = 1e-6  # a smaller probability takes an inversion far longer
DASHES = "-", "--", ":", "-."


class Curve(NamedTuple):
    """`y` is masked where it says too little. `ends` are those of its intervals, if it is simulated."""

    names: Names
    x: np.ndarray
    y: np.ndarray
    ends: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, names: Names, x: np.ndarray, y: Estimate) -> "Curve":
        return cls(names, x, plain(y), (y.low, y.high) if y.kind == "confidence" else None)

    @classmethod
    def of_chances(cls, names: Names, x: np.ndarray, chances: Estimate, floor: float = 0.0) -> "Curve":
        """Without those that are lost in their error, as beside a kink or beyond the data, or lie below `floor`."""
        curve = cls.of(names, x, chances)
        # A band shows its own error, so its line goes on while the band stays clear of 0.
        is_lost = curve.ends[0] <= MOST_ERROR * curve.y if curve.ends else chances.error >= MOST_ERROR * curve.y
        return curve._replace(y=np.ma.masked_where(is_lost | (curve.y < floor), curve.y))

    @property
    def area(self) -> float:
        """Below it as it is drawn, on a log scale if it is masked. The larger lies above or reaches further."""
        heights = np.ma.log(self.y / LEAST_INVERTED).filled(0) if np.ma.isMaskedArray(self.y) else np.nan_to_num(self.y)
        return float(np.trapezoid(heights, self.x))


class Looks(NamedTuple):
    """The style of each curve, and the `keys` and the `title` of a legend for those that have no label of their own."""

    styles: list[Key]
    keys: list[Key]
    title: str | None = None


def looks(names: Sequence[Names], sizes: Sequence[float], families: Mapping[str, int]) -> Looks:
    """A few curves get a colour each. Of more, those of one family share a colour and an entry.

    If that still leaves too many, colours and entries follow the `sizes`, so the legend has the order of the curves.
    """
    if len(names) <= COLOURS:
        return Looks([{"label": label} for label in _labels(names, len(names))], [])
    sets = gathered(range(len(names)), (families.get(own[0], own) for own in names))
    is_ranked = len(sets) > COLOURS
    if is_ranked:
        sets.sort(key=lambda places: -max(sizes[place] for place in places))
        colours = extra("matplotlib").colormaps["turbo"](np.linspace(0.97, 0.03, len(sets)))
        shared = [{"color": tuple(colour), "linestyle": dash} for colour, dash in zip(colours, itertools.cycle(DASHES))]
    else:
        shared = [{"color": f"C{number}"} for number in range(len(sets))]
    labels = _labels([tuple(name for place in places for name in names[place]) for places in sets], len(sets))
    keys = [
        style | {"label": label if len(places) == 1 else f"{label} ({len(places)} curves)"}
        for style, label, places in zip(shared, labels, sets, strict=True)
    ]
    styles = {place: style | {"linewidth": 1.1} for style, places in zip(shared, sets, strict=True) for place in places}
    title = "from the highest down" if is_ranked else None
    if len(keys) > MOST_NAMED:
        title = f"{MOST_NAMED} of {len(keys)}, {title}"
        keys = [keys[place] for place in np.linspace(0, len(keys) - 1, MOST_NAMED).round().astype(int)]
    return Looks([styles[place] for place in range(len(names))], keys, title)


def _labels(names: Sequence[Names], count: int) -> list[str]:
    """A legend beside the plot has less room for each, and half of that in two columns."""
    room = LONGEST_ENTRY if count < MOST_INSIDE else 2 * LONGEST_ENTRY // (3 if count < ROWS_BESIDE else 5)
    return entries([together(own, most=3) for own in names], room)


def draw(ax: "Axes", curves: Sequence[Curve], families: Mapping[str, int], **style: Any) -> Looks:
    """The lines, and behind them the bands of the intervals. The styles that come back have their colours."""
    found = looks([curve.names for curve in curves], [curve.area for curve in curves], families)
    lines = [ax.plot(curve.x, curve.y, **style | own)[0] for curve, own in zip(curves, found.styles, strict=True)]
    keys = list(found.keys)
    if banded := [(curve, line) for curve, line in zip(curves, lines, strict=True) if curve.ends]:
        # A band goes on where its line has ended, but on a log scale it would pull the axis down without end.
        has_floor = ax.get_yscale() == "log" and any(np.ma.count(curve.y) for curve in curves)
        bottom = ax.get_ylim()[0] if has_floor else 0.0
        band = {"alpha": max(0.25 / len(banded) ** 0.5, 0.04), "linewidth": 0}
        band["step"] = "post" if style.get("drawstyle") == "steps-post" else None
        for curve, line in banded:
            ends = np.maximum(curve.ends or 0.0, bottom)
            seen = slice(np.flatnonzero(ends[1] > bottom).max(initial=0) + 2)
            ax.fill_between(curve.x[seen], *ends[:, seen], color=line.get_color(), **band)
        ax.fill_between([], [], color="0.5", alpha=0.3, linewidth=0, label="95% interval")
        if has_floor:
            ax.set_ylim(bottom, auto=None)
    styles = [own | {"color": line.get_color()} for own, line in zip(found.styles, lines, strict=True)]
    return Looks(styles, keys, found.title)


def is_heavy(chances: np.ndarray) -> bool:
    """Whether most of a curve's decades lie in its first tenth, where a linear axis would hide them."""
    logs = np.log(np.ma.compressed(chances))
    return len(logs) >= 50 and bool(logs[0] - logs[len(logs) // 10] > 0.5 * (logs[0] - logs[-1]) > 2)
