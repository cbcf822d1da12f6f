"""The table of `summary`: a row for each queue and class, and the totals."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

from ctmc_polling.errors import PollingError
from ctmc_polling.model.system import Queues
from ctmc_polling.results.estimate import Estimate, with_error
from ctmc_polling.results.tables import Error, FigureTable, Record, csv_of, frame_of, plain_row, with_values
from ctmc_polling.results.tabulating.quantiles import QuantileColumn, as_column
from ctmc_polling.results.tabulating.totals import WHOLE, totals_of
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.files import FilePath

if TYPE_CHECKING:
    import pandas as pd

MOST_REASONS = 4  # that are printed
MOST_NAMED = 3  # rows in one of them


class Means(NamedTuple):
    """What a method puts in its summary."""

    columns: Mapping[str, Estimate]  # by row
    totals: Mapping[str, Estimate]  # the same by total, for those columns that it has them for
    joining: Estimate  # the rate at which each row lets customers in, or work
    facts: Record
    note: str


class SummaryTable(FigureTable):
    """`totals` has the shape of `rows`. `missing` says why each quantile that is NaN was refused."""

    def __init__(self, model: Queues, means: Means, quantiles: Sequence[QuantileColumn], error: Error) -> None:
        kind = means.joining.kind
        columns = {**means.columns, **{each.name: as_column(each.rows, kind) for each in quantiles}}
        super().__init__("queues", {"name": model.row_names}, columns, error, means.facts, means.note, model.time_unit)
        self._total_names = [total.name for total in totals_of(model)]
        self._queues = len(model.queues)
        self._has_routing = bool(self._total_names) and any(getattr(queue, "routing", None) for queue in model.queues)
        given = {**means.totals, **{each.name: as_column(each.totals, kind) for each in quantiles if each.totals}}
        nothing = with_error([math.nan] * len(self._total_names), math.nan)
        self._total_columns = {name: given.get(name, nothing) for name in columns}
        self.totals = self._records({"name": self._total_names}, self._total_columns)
        names = [*model.row_names, *self._total_names]
        self._refusals = [
            (place, names[place], each.name, str(outcome))
            for each in quantiles
            for place, outcome in enumerate([*each.rows, *each.totals])
            if isinstance(outcome, PollingError)
        ]
        self.missing = [{"name": name, "column": column, "reason": why} for _, name, column, why in self._refusals]

    def to_dict(self) -> Record:
        """Plain data that is valid JSON: a figure that does not exist is None."""
        missing = {"missing": list(map(dict, self.missing))} if self.missing else {}
        return super().to_dict() | {"totals": list(map(plain_row, self.totals))} | missing

    def to_csv(self, path: FilePath | None = None, *, totals: bool = False) -> str:
        """The rows as CSV with all digits, and with `totals` those too. It is also written to `path`, if given."""
        return csv_of(self._exported(totals), path)

    def to_pandas(self, *, totals: bool = False) -> "pd.DataFrame":
        """A data frame of the rows, and with `totals` of those too."""
        return frame_of(self._exported(totals))

    def moved(self, moves: Callable[[Estimate], list[Estimate]]) -> Iterator[Self]:
        yield from super().moved(moves)
        for name, column in self._total_columns.items():
            for other in moves(column):
                yield self._with(totals=with_values(self.totals, name, other))

    def _exported(self, totals: bool) -> list[Record]:
        """Totals come with the kind of each row, since a queue may have the name of one."""
        rows = self._whole_rows()
        if validation.flag("totals", totals):
            kinds = ["queue"] * self._queues + ["class"] * (len(rows) - self._queues)
            kinds += ["group"] * (len(self.totals) - 1) + ["whole"] * bool(self.totals)
            rows += map(self._with_error, self.totals)
            rows = [row | {"kind": kind} for row, kind in zip(rows, kinds, strict=True)]
        reasons: dict[int, dict[str, None]] = {}
        for place, *_, why in self._refusals:
            reasons.setdefault(place, {})[why] = None
        return [row | {"note": " ".join(reasons.get(i, ()))} for i, row in enumerate(rows)] if reasons else rows

    def _shown_totals(self) -> list[Record]:
        if WHOLE not in [row["name"] for row in (*self.rows, *self.totals[:-1])]:
            return self.totals
        return [*self.totals[:-1], *(row | {"name": f"{WHOLE} (total)"} for row in self.totals[-1:])]

    def _footer(self) -> list[str]:
        return [
            *["a total counts a routed customer once for each queue that it joins"] * self._has_routing,
            *super()._footer(),
        ]

    def _remarks(self) -> list[str]:
        by_reason: dict[str, list[Record]] = {}
        for each in self.missing:
            by_reason.setdefault(each["reason"], []).append(each)
        lines = []
        for reason, cells in list(by_reason.items())[:MOST_REASONS]:
            names, columns = (list(dict.fromkeys(cell[key] for cell in cells)) for key in ("name", "column"))
            more = f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
            figures = " or ".join(column.replace("_", " ") for column in columns)
            lines.append(f"no {figures} for {', '.join(names[:MOST_NAMED])}{more}: {reason}")
        if len(by_reason) > MOST_REASONS:
            lines.append(f'The JSON has {len(by_reason) - MOST_REASONS} more such reasons, under "missing".')
        return lines
