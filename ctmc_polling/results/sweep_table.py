"""The table that a sweep gives."""

from collections.abc import Mapping, Sequence

from ctmc_polling.results.tables import Record, Rows, most_digits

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
    ) -> None:
        """The "status" of each of `rows` comes as a `Status`, and is kept as its text."""
        self._is_simulated = is_simulated
        self.grid = grid
        self.names = names
        self.figures = figures
        self.headline = headline
        self._kinds = {str(row["status"]): row["status"].kind for row in rows}
        self.rows = [row | {"status": str(row["status"])} for row in rows]
        self._labels = len(grid) + 1

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        return {"parameters": list(self.grid), "rows": self._plain_rows()}

    def _paper_columns(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        return [*self.grid, "queue"], [name for name in self.figures if not name.endswith("error")], self.names

    def _cells(self) -> list[list[str]]:
        notes = ["method"] * ("method" in self.rows[0])
        cells = [[*self.grid, "queue", *(name.replace("_", " ") for name in self.figures), *notes, "status"]]
        for row in self.rows[:MOST_PRINTED]:
            labels = [shown_value(row[name]) for name in self.grid]
            figures = [self._shown(row, name, most_digits(row["error"])) for name in self.figures]
            cells.append([*labels, row["queue"], *figures, *(row[name] for name in notes), self._kind(row["status"])])
        return cells

    def _footer(self) -> list[str]:
        points = [self.rows[first : first + len(self.names)] for first in range(0, len(self.rows), len(self.names))]
        statuses = ([row["status"] for row in rows if row["status"] != "ok"] for rows in points)
        failed = [found[0] for found in statuses if found]
        shown = f"; the first {MOST_PRINTED} rows are shown" if len(self.rows) > MOST_PRINTED else ""
        firsts = {self._kind(status): status for status in reversed(failed)}
        return [
            f"{len(points):,} point{'s' * (len(points) > 1)}, {len(points) - len(failed):,} ok{shown}",
            *(f"first {status}" for status in firsts.values()),
        ]


def shown_value(value: object) -> str:
    """Of a parameter."""
    return f"{value:.10g}" if isinstance(value, float) else "none" if value is None else str(value)
