"""The figures of a report, by column and by row."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ctmc_polling.errors import REFUSALS, PollingError, TimeLimitError
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.changes import total_load
from ctmc_polling.plot.queues import Names, with_equal_laws
from ctmc_polling.reporting import digits
from ctmc_polling.reporting.sources import Sources
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.results.result import Result
from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime.deadline import require_time
from ctmc_polling.sweeps.critical import critical_load


class Reading(NamedTuple):
    value: float
    error: float
    is_simulated: bool = False

    @classmethod
    def of(cls, figure: Estimate) -> "Reading":
        return cls(float(figure), float(figure.error), figure.kind == "confidence")

    def written(self, unit: str | None = None) -> str:
        return digits.figure(*self, unit)

    def as_share(self) -> str:
        return digits.share(*self)


Line = dict[str, Reading]  # by column


class Findings:
    """`rows` has a line for each set of equal queues or classes, and `totals` one for each group and for the whole.

    A time, such as "wait", has the columns "mean_wait", `percentile("wait", level)` and "wait_over", for the limit.
    """

    def __init__(self, sources: Sources, levels: Sequence[float], limit: float | None) -> None:
        self.model, self.levels, self.limit = sources.result.model, levels, limit
        self.times = ("wait", "sojourn") if isinstance(self.model, Model) else ("work",)
        try:
            summary = sources.by_result(lambda result: result.summary())
        except (*REFUSALS, TimeLimitError):
            summary = sources.result.with_effort(Effort.FRUGAL).summary()
        self.facts = summary.to_dict()
        is_simulated = sources.result.method == "simulate"
        lines = {row["name"]: _line(row, is_simulated) for row in summary.rows}
        self.rows = {equal: lines[equal[0]] for equal in with_equal_laws(self.model, list(lines))}
        self.totals = {row["name"]: _line(row, is_simulated) for row in getattr(summary, "totals", [])}
        self.whole = list(self.totals.values())[-1] if self.totals else {}
        for time in self.times:
            found = sources.answer(f"the percentiles of the {time}", functools.partial(self._percentiles, time))
            for equal, line in (found or {}).items():
                self.rows[equal] |= line
        self.load = total_load(self.model)
        self.server = _server_shares(sources)
        self.critical: Estimate | str
        try:
            self.critical = critical_load(self.model)
        except PollingError as refusal:
            self.critical = refusal.reason

    def has(self, column: str) -> bool:
        return any(column in line for line in self.rows.values())

    def worst(self, column: str) -> tuple[Names, Reading] | None:
        """Where the figure is largest."""
        known = [(equal, line[column]) for equal, line in self.rows.items() if column in line]
        known = [(equal, reading) for equal, reading in known if not math.isnan(reading.value)]
        return max(known, key=lambda pair: pair[1][:2], default=None)

    def _percentiles(self, time: str, result: Result) -> dict[Names, Line]:
        laws: dict[str, Callable[[str], DurationLaw]] = {
            "wait": result.waiting_time,
            "sojourn": result.sojourn_time,
            "work": lambda queue: result.workload().marginal(queue),
        }
        found, fed = {}, set(fed_rows(self.model))
        for equal in (equal for equal in self.rows if equal[0] in fed):
            require_time()
            law = laws[time](equal[0])
            quantiles = law.icdf(self.levels)
            found[equal] = {percentile(time, level): Reading.of(quantiles[i]) for i, level in enumerate(self.levels)}
            if self.limit is not None and time == self.times[0]:
                found[equal][f"{time}_over"] = Reading.of(law.ccdf(self.limit))
        return found


def percentile(time: str, level: float) -> str:
    return f"{time}_p{percent(level)}"


def percent(level: float) -> str:
    return f"{100 * level:.{10 if level < 1 - 1e-9 else 15}g}"


def _line(row: dict[str, float], is_simulated: bool) -> Line:
    return {name: Reading(row[name], row[f"{name}_error"], is_simulated) for name in row if f"{name}_error" in row}


def _server_shares(sources: Sources) -> dict[str, list[Reading]]:
    """Of its time, for each thing that it does and each queue."""
    try:
        columns = sources.result.with_effort(Effort.FRUGAL).server_time().columns
    except REFUSALS as refusal:
        sources.left_out["the use of the server's time"] = refusal.reason
        return {}
    return {name: [Reading.of(column[i]) for i in range(column.size)] for name, column in columns.items()}
