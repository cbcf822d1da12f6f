"""The figures of a report, by column and by row."""

import contextlib
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ctmc_polling.errors import REFUSALS, PollingError, TimeLimitError, UnsupportedError
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.varying.changes import total_load
from ctmc_polling.plot.queues import Names, together, with_equal_laws
from ctmc_polling.reporting import digits
from ctmc_polling.reporting.sources import Sources
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.labels import quantile_name
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.tables import Record
from ctmc_polling.results.tabulating.quantiles import amounts_of
from ctmc_polling.results.tabulating.totals import totals_of
from ctmc_polling.runtime.deadline import require_time
from ctmc_polling.sweeps.critical import critical_range

LOSSES = {"loss_probability": "find their queue full", "abandon_probability": "give up waiting"}


class ShownFigure(NamedTuple):
    value: float
    error: float
    is_simulated: bool = False

    @classmethod
    def of(cls, figure: Estimate) -> "ShownFigure":
        return cls(float(figure), float(figure.error), figure.kind == "confidence")

    @classmethod
    def of_sum(cls, parts: Sequence["ShownFigure"]) -> "ShownFigure":
        return cls(sum(each.value for each in parts), sum(each.error for each in parts), parts[0].is_simulated)

    def written(self, unit: str | None = None) -> str:
        return digits.figure(*self, unit)

    def as_share(self) -> str:
        return digits.share(*self)


class Worst(NamedTuple):
    """Where a figure is largest, unless another `is_close` to it within the errors, or some are `lacking`."""

    names: Names
    reading: ShownFigure
    is_close: bool
    lacking: list[str]


Line = dict[str, ShownFigure]  # by column
NONE = ShownFigure(math.nan, math.nan)


class Readings:
    """`rows` has a line for each set of equal queues or classes, and `totals` one for each group and for the whole.

    A time, such as "wait", has the columns "mean_wait", "wait_p99" and "wait_over", for the limit.
    """

    def __init__(self, sources: Sources, levels: Sequence[float], limit: float | None) -> None:
        self.model, self.levels, self.limit = sources.result.model, levels, limit
        self.times = amounts_of(self.model)
        try:
            summary = sources.by_result(lambda result: result.summary())
        except (*REFUSALS, TimeLimitError):
            summary = sources.result.with_effort(Effort.FRUGAL).summary()
        self.facts = summary.to_dict()
        lines = _lines(summary.rows, sources.result)
        self.rows = {equal: lines[equal[0]] for equal in with_equal_laws(self.model, list(lines))}
        self.totals = _lines(summary.totals, sources.result)
        self.whole = list(self.totals.values())[-1] if self.totals else {}
        fed = set(fed_rows(self.model))
        self.fed = [equal for equal in self.rows if equal[0] in fed]
        sources.answer("the percentiles", functools.partial(self._add_percentiles, sources))
        if limit is not None:
            sources.answer("the shares beyond the limit", functools.partial(self._add_shares_beyond, limit))
        self.load = total_load(self.model)
        self.server = _server_shares(sources)
        if self.server and not self.has("load"):  # a simulation only sees what is served
            for name, share in zip(self.model.names, self.server["serving"], strict=True):
                lines[name]["serving"] = share
            for name, queues in totals_of(self.model):
                self.totals[name]["serving"] = ShownFigure.of_sum([self.server["serving"][queue] for queue in queues])
        self.critical: Estimate | None = None
        with contextlib.suppress(PollingError):  # as where nobody comes
            self.critical = critical_range(self.model)

    def has(self, column: str) -> bool:
        return any(column in line for line in self.rows.values())

    def worst(self, column: str) -> Worst | None:
        known = {
            equal: line[column] for equal, line in self.rows.items() if not math.isnan(line.get(column, NONE).value)
        }
        if not known:
            return None
        lacking = [name for equal in self.fed if equal not in known for name in equal]
        top = known.pop(equal := max(known, key=lambda equal: known[equal][:2]))
        is_close = any(each.value + each.error >= top.value - top.error for each in known.values())
        return Worst(equal, top, is_close, lacking)

    def _add_percentiles(self, sources: Sources, result: Result) -> None:
        """What one method has given stays, and it refuses only so that the next is asked for the rest."""
        summary = result.summary(self.levels)
        columns = [quantile_name(level, time) for time in self.times for level in self.levels]
        lines = _lines(summary.rows, result)
        pairs = [(line, lines[equal[0]]) for equal, line in self.rows.items()]
        pairs += zip(self.totals.values(), _lines(summary.totals, result).values(), strict=True)
        for line, new in pairs:
            line |= {name: new[name] for name in columns if name not in line and not math.isnan(new[name].value)}
        reasons = {(each["name"], each["column"]): each["reason"] for each in reversed(summary.missing)}

        def gaps(lines: Iterable[tuple[str, Line]]) -> dict[str, str]:
            cells = ((name, column) for name, line in lines for column in columns if column not in line)
            return {cell[0]: reasons[cell] for cell in cells if cell in reasons}

        if lacking := gaps((equal[0], self.rows[equal]) for equal in self.fed):
            raise UnsupportedError(f"at {together(list(lacking), most=3)}: {next(iter(lacking.values()))}")
        for name, reason in gaps(self.totals.items()).items():
            sources.left_out[f"the percentiles of the row {name}"] = reason

    def _add_shares_beyond(self, limit: float, result: Result) -> None:
        time = self.times[0]
        for equal in self.fed:
            require_time()
            self.rows[equal][f"{time}_over"] = ShownFigure.of(result.law_of(time, equal[0]).ccdf(limit))


def percent(level: float) -> str:
    return quantile_name(level).rpartition("_p")[2]


def _lines(rows: list[Record], result: Result) -> dict[str, Line]:
    is_simulated = result.method == "simulate"
    return {
        row["name"]: {
            key: ShownFigure(row[key], row[f"{key}_error"], is_simulated) for key in row if f"{key}_error" in row
        }
        for row in rows
    }


def _server_shares(sources: Sources) -> dict[str, list[ShownFigure]]:
    """Of its time, for each thing that it does and each queue."""
    try:
        columns = sources.result.with_effort(Effort.FRUGAL).server_time().columns
    except REFUSALS as refusal:
        sources.left_out["the use of the server's time"] = refusal.reason
        return {}
    return {name: [ShownFigure.of(column[i]) for i in range(column.size)] for name, column in columns.items()}
