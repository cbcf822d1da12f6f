"""What a caller wants beyond the means. A run is lengthened for it, and it counts in the choice of a method."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from ctmc_polling.errors import ModelError
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import plain
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.symmetry import first_alike
from ctmc_polling.results.result import Result
from ctmc_polling.runtime import validation

# A tail may have this many times the relative error of the means. Without controls it has about that in the same run.
TAIL_FACTOR = 4
MOST_LEVELS = 100

Figure = tuple[float, float]  # a value and its error


@dataclass(kw_only=True)
class Demand:
    """By itself it asks for nothing but the means."""

    levels: tuple[float, ...] = ()  # of the quantiles that it asks for
    is_brief: bool = False  # whether the result only guides a search, so that a run need not fill its samples
    threads: int | None = None

    def precision(self, result: Result) -> float:
        """The precision to which the result meets it."""
        return max(self._relative_errors(result), default=0.0) / TAIL_FACTOR

    def _relative_errors(self, result: Result) -> Iterable[float]:
        return ()


def relative(error: float, size: float) -> float:
    return error and (error / size if size > 0 else math.inf)


def _quantile(result: Result, row: str, level: float) -> Figure:
    return result.waiting_time(row).icdf(level, error=True)


@dataclass
class WaitQuantiles(Demand):
    """The quantiles of every wait. Those of the last result are kept, since each may take seconds."""

    find: Callable[[Result, str, float], Figure] = _quantile
    _result: Result | None = None
    _alike: dict[str, str] = field(default_factory=dict)
    _found: dict[tuple[str, float], Figure] = field(default_factory=dict)

    def of(self, result: Result, row: str, level: float) -> Figure:
        if result is not self._result:
            self._result, self._alike, self._found = result, _sharing(result), {}
        if (key := (self._alike.get(row, row), level)) not in self._found:
            self._found[key] = self.find(result, *key)
        return self._found[key]

    def _relative_errors(self, result: Result) -> Iterable[float]:
        """A quantile may be 0, so one below the mean is held to a share of the mean."""
        rows = result.summary().rows if self.levels else []
        for row, level in itertools.product(fed_rows(result.model), self.levels):
            value, error = self.of(result, row, level)
            mean = rows[result.model.row(row)]["mean_wait"]
            yield relative(error, max(value, mean) if math.isfinite(mean) else value)


def _sharing(result: Result) -> dict[str, str]:
    """For each row of a simulation, the first that has the same observations."""
    if result.method != "simulate":
        return {}
    model, firsts = result.model, first_alike(result.model)
    return {name: model.row_names[firsts[model.row(name)]] for name in model.row_names}


def checked_levels(model: Model | LevyModel, quantiles: object) -> tuple[float, ...]:
    """From one level, some, or None."""
    asked = plain(quantiles)
    entries = asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    given = list(itertools.islice(entries, MOST_LEVELS + 1))
    given = [] if quantiles is None or not given else validation.items("quantiles", given, MOST_LEVELS)
    levels = tuple(dict.fromkeys(validation.real("a quantile", p) for p in given))
    if not all(0 < p < 1 for p in levels):
        raise ModelError(f"quantiles must lie between 0 and 1, such as 0.99, not {validation.shown(given)}.")
    if levels and isinstance(model, LevyModel):
        raise ModelError("a Lévy model has no waiting times, so leave the quantiles out.")
    return levels
