"""The table of the points that a search has tried."""

import collections
import math
from collections.abc import Mapping, Sequence

from ctmc_polling.results.digits import shown
from ctmc_polling.results.status import Status
from ctmc_polling.results.sweep_table import MOST_PRINTED, shown_value
from ctmc_polling.results.tables import Record, Rows, most_digits

_TriedPoint = tuple[Mapping[str, object], Mapping[str, tuple[float, float]], float, Status]


class History(Rows):
    """A row for each point, in the order of its first try: its values, figures, errors, last `tol` and status."""

    def __init__(
        self,
        queues: Sequence[str],
        parameters: Sequence[str],
        figures: Sequence[str],
        entries: Sequence[_TriedPoint],
        is_simulated: bool,
    ) -> None:
        self._queues = queues
        self._is_simulated = is_simulated
        self._parameters = parameters
        self._figures = figures
        self._labels = len(parameters)
        self._kinds = {str(status): status.kind for *_, status in entries}
        self.rows = []
        for values, found, tol, status in entries:
            pairs = {name: found.get(name, (math.nan, math.nan)) for name in figures}
            row = {name: value for name, (value, _) in pairs.items()}
            row |= {f"{name}_error": error for name, (_, error) in pairs.items()}
            self.rows.append({**values, **row, "tol": tol, "status": str(status)})

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        return {"parameters": list(self._parameters), "rows": self._plain_rows()}

    def _paper_columns(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        return self._parameters, self._figures, self._queues

    def _cells(self) -> list[list[str]]:
        cells = [[*self._parameters, *self._figures, "status"]]
        for row in self.rows[:MOST_PRINTED]:
            pairs = {name: (row[name], row[f"{name}_error"]) for name in self._figures}
            figures = [
                shown(value, error, most_digits(error / (abs(value) or 1.0)), name == "cost", self._is_simulated)
                for name, (value, error) in pairs.items()
            ]
            cells.append([*(shown_value(row[name]) for name in self._parameters), *figures, self._kind(row["status"])])
        return cells

    def _footer(self) -> list[str]:
        counts = collections.Counter(self._kind(row["status"]) for row in self.rows)
        cut = f"; the first {MOST_PRINTED} are shown" if len(self.rows) > MOST_PRINTED else ""
        return [f"{len(self.rows):,} points: {', '.join(f'{count:,} {what}' for what, count in counts.items())}{cut}"]
