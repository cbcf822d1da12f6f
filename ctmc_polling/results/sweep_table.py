"""The table that a sweep gives, and its wide layout."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.results import latex
from ctmc_polling.results.labels import figure_label, label
from ctmc_polling.results.tables import Record, Rows, most_digits, paper_key, printable, why
from ctmc_polling.runtime import validation

MOST_PRINTED = 400  # rows


class SweepTable(Rows):
    """A row for each point and each of `names`, the queues and their classes.

    `grid` holds each parameter's values as the rows show them.
    """

    def __init__(
        self,
        grid: Mapping[str, Sequence[object]],
        names: Sequence[str],
        figures: Sequence[str],
        headline: str,
        rows: list[Record],
        is_simulated: bool,
        time_unit: str | None = None,
    ) -> None:
        """The "status" of each of `rows` comes as a `Status`, and is kept as its text."""
        self._is_simulated = is_simulated
        self.time_unit = time_unit
        self.grid = grid
        self.names = names
        self.figures = figures
        self.headline = headline
        self._kinds = {str(row["status"]): row["status"].kind for row in rows}
        self.rows = [row | {"status": str(row["status"])} for row in rows]
        self._labels = len(grid) + 1

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        return self._unit() | {"parameters": list(self.grid), "rows": self._plain_rows()}

    def wide(self, across: str, figures: Sequence[str] | str | None = None) -> "WideTable":
        """The same figures with a column for each value of one parameter, as a paper would print them.

        Parameters
        ----------
        across : str
            A parameter of the sweep, or "queue".
        figures : str or list of str, optional
            Columns such as "mean_sojourn". By default the last quantile of the wait, or else the mean wait.

        Returns
        -------
        table
            A row for each queue and each combination of the other parameters.

        Raises
        ------
        ModelError
            If the sweep has no such parameter or figure.

        Examples
        --------
        >>> table = cp.sweep(cp.load_example("voice-and-data"), {"load": [0.3, 0.5]}, workers=1)
        >>> round(table.wide("load", "throughput").rows[0]["throughput[load=0.5]"], 4)
        0.2727
        """
        asked = self.headline if figures is None else figures
        chosen = checked_layout(across, asked, list(self.grid), self.figures)
        return WideTable(self, across, chosen, self._is_simulated, self._kinds)

    def _paper_columns(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        return [*self.grid, "queue"], [name for name in self.figures if not name.endswith("error")], self.names

    def _cells(self) -> list[list[str]]:
        notes = ["method"] * ("method" in self.rows[0])
        printed = [name for name in self.figures if not name.endswith("_error")]
        cells = [[*self.grid, "queue", *(name.replace("_", " ") for name in printed), *notes, "status"]]
        for row in self.rows[:MOST_PRINTED]:
            labels = [shown_value(row[name]) for name in self.grid]
            figures = [self._shown(row, name, most_digits(row["error"])) for name in printed]
            cells.append([*labels, row["queue"], *figures, *(row[name] for name in notes), self._kind(row["status"])])
        return cells

    def _footer(self) -> list[str]:
        return self.outcomes(len(self.rows))

    def outcomes(self, count: int) -> list[str]:
        """The lines below a table with so many rows."""
        points = [self.rows[first : first + len(self.names)] for first in range(0, len(self.rows), len(self.names))]
        statuses = ([row["status"] for row in rows if row["status"] != "ok"] for rows in points)
        failed = [found[0] for found in statuses if found]
        shown = f"; the first {MOST_PRINTED} rows are shown" if count > MOST_PRINTED else ""
        firsts = {self._kind(status): status for status in reversed(failed)}
        is_old = any(row["error"] >= 0 and math.isnan(row.get("throughput", 0)) for row in self.rows)
        return [
            f"{len(points):,} point{'s' * (len(points) > 1)}, {len(points) - len(failed):,} ok{shown}",
            *(f"first {status}" for status in firsts.values()),
            *["Points from a file of an earlier release lack throughputs and sojourns."] * is_old,
        ]


def checked_layout(across: object, figures: object, parameters: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The figures of a wide table, out of a sweep's `columns`."""
    asked = [figures] if isinstance(figures, str) else validation.items("figures", figures, len(columns))
    known = [name for name in columns if not name.endswith("error")]
    for what, names, choices in (("parameter", [across], [*parameters, "queue"]), ("figure", asked, known)):
        for name in names:
            if not isinstance(name, str) or name not in choices:
                raise ModelError(f"the sweep has no {what} {validation.shown(name)}. It has {', '.join(choices)}.")
    return list(dict.fromkeys(map(str, asked)))


class WideTable(Rows):
    """A sweep with one parameter across. Its `rows` have keys such as `mean_wait[load=0.5]`."""

    def __init__(
        self, sweep: SweepTable, across: str, figures: Sequence[str], is_simulated: bool, kinds: Mapping[str, str]
    ) -> None:
        self.time_unit, self._is_simulated, self._kinds = sweep.time_unit, is_simulated, kinds
        self._sweep, self._across, self._figures = sweep, across, figures
        axes = {**sweep.grid, "queue": sweep.names}
        self._values = axes[across]
        self._keys = [name for name in axes if name != across]
        self._labels = len(self._keys) + 1
        places = np.arange(len(sweep.rows)).reshape([len(values) for values in axes.values()])
        places = np.moveaxis(places, list(axes).index(across), -1).reshape(-1, len(self._values))
        self._lines = [[sweep.rows[place] for place in line] for line in places]  # the sweep's rows that make up each
        columns = [*figures, *(f"{name}_error" for name in figures), "status"]
        self.rows = [
            {key: line[0][key] for key in self._keys}
            | {f"{name}[{across}={row[across]}]": row[name] for name in columns for row in line}
            for line in self._lines
        ]

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        return self._unit() | {"parameters": list(self._sweep.grid), "across": self._across, "rows": self._plain_rows()}

    def _excuse(self, row: Record, name: str) -> str:
        """The word that takes the place of a figure, if any."""
        return why(self._kind(row["status"])) if math.isnan(row[name]) else ""

    def _cells(self) -> list[list[str]]:
        """Several figures come below each other, so that the table stays as wide as its parameter makes it."""
        named = "" if self._across == "queue" else f"{self._across}="
        cells = [[*self._keys, "figure", *(named + shown_value(value) for value in self._values)]]
        for line, name in itertools.product(self._lines[:MOST_PRINTED], self._figures):
            shown = (self._excuse(row, name) or self._shown(row, name, most_digits(row["error"])) for row in line)
            cells.append([*(shown_value(line[0][key]) for key in self._keys), name.replace("_", " "), *shown])
        return cells

    def _footer(self) -> list[str]:
        return self._sweep.outcomes(len(self.rows))

    def _tabular(self, digits: int) -> str:
        queues, unit, count = self._sweep.names, self.time_unit, len(self._values)

        def figure(row: Record, name: str) -> str:
            if excuse := self._excuse(row, name):
                return excuse
            return latex.number(row[name], row[f"{name}_error"], digits, self._is_simulated)

        def words(text: str) -> str:
            return latex.text(printable(text))

        rows = [
            [paper_key(line[0][key], key, queues) for key in self._keys]
            + [figure(row, name) for name in self._figures for row in line]
            for line in self._lines
        ]
        header = [words(label(key, queues, unit)) for key in self._keys]
        header += [paper_key(value, self._across, queues) for value in self._values] * len(self._figures)
        by = [] if self._across == "queue" else [words(f"by {label(self._across, queues, unit)}")]
        titles = [[words(figure_label(name, (), unit)), *by] for name in self._figures]
        over = latex.spanning(titles, len(self._keys), count)
        return latex.tabular(header, rows, "l" * len(self._keys) + "r" * count * len(titles), over=over)


def shown_value(value: object) -> str:
    """Of a parameter."""
    return f"{value:.10g}" if isinstance(value, float) else "none" if value is None else str(value)
