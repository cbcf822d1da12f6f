"""What a caller wants beyond the means. A run is lengthened for it, and it counts in the choice of a method."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results import targets
from ctmc_polling.results.result import Result
from ctmc_polling.results.tabulating.quantiles import amounts_of, checked_levels, names_alike, quantile

# A tail may have this many times the relative error of the means. Without controls it has about that in the same run.
TAIL_FACTOR = 4

Figure = tuple[float, float]  # a value and its error


@dataclass(kw_only=True)
class Demand:
    """By itself it asks for nothing but the means."""

    levels: tuple[float, ...] = ()  # of the quantiles that it asks for
    is_brief: bool = False  # whether the result only guides a search, so that a run need not fill its samples
    expects_a_run: bool = False  # whether similar models were quickest by simulation, which then goes first
    threads: int | None = None

    def precision(self, result: Result) -> float:
        """The precision to which the result meets it."""
        return max(self._relative_errors(result), default=0.0) / TAIL_FACTOR

    def _relative_errors(self, result: Result) -> Iterable[float]:
        return ()


def relative(error: float, size: float) -> float:
    return error and (error / size if size > 0 else math.inf)


@dataclass
class Quantiles(Demand):
    """Those of each row's `amounts`. The figures of the last result are kept, since each may take seconds."""

    amounts: tuple[str, ...]
    ample: float = targets.TAIL_ERROR  # the relative error at which one is not worth sharpening
    _result: Result | None = None
    _alike: dict[str, str] = field(default_factory=dict)
    _found: dict[tuple[str, str, float], Figure] = field(default_factory=dict)

    @classmethod
    def of_waits(cls, model: Model | LevyModel, quantiles: object) -> "Quantiles":
        """From a caller's argument. A Lévy model has the work in their place."""
        return cls(amounts_of(model)[:1], levels=checked_levels(quantiles))

    def of(self, result: Result, amount: str, row: str, level: float) -> Figure:
        if result is not self._result:
            self._result, self._alike, self._found = result, names_alike(result.model), {}
        if (key := (amount, self._alike[row], level)) not in self._found:
            found = quantile(result.law_of(amount, self._alike[row]), level, self.ample)
            self._found[key] = float(found), float(found.error)
        return self._found[key]

    def _relative_errors(self, result: Result) -> Iterable[float]:
        """A quantile may be 0, so one below the mean is held to a share of the mean."""
        rows = {row["name"]: row for row in result.summary().rows} if self.levels else {}
        for amount, row, level in itertools.product(self.amounts, fed_rows(result.model), self.levels):
            value, error = self.of(result, amount, row, level)
            mean = rows[row][f"mean_{amount}"]
            yield relative(error, max(value, mean) if math.isfinite(mean) else value)
