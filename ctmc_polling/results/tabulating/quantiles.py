"""The quantiles in a table: which may be asked for, what one may cost, and what becomes of one that is refused."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import REFUSALS, ConvergenceError, ModelError, PollingError, UnsupportedError
from ctmc_polling.model.features import fed_rows
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import plain
from ctmc_polling.model.system import Model, Queues
from ctmc_polling.model.varying.symmetry import first_alike
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import Estimate, Kind, estimated, stacked, with_error
from ctmc_polling.results.labels import quantile_name
from ctmc_polling.results.laws import DurationLaw, JointWorkLaw
from ctmc_polling.results.sources import Effort
from ctmc_polling.results.tabulating.mixtures import Ingredient, mixture_quantile
from ctmc_polling.results.tabulating.totals import totals_of
from ctmc_polling.runtime import progress, validation

MOST_LEVELS = 100

Outcome = Estimate | PollingError


class QuantileColumn(NamedTuple):
    name: str
    rows: list[Outcome]
    totals: list[Outcome]


def checked_levels(quantiles: object) -> tuple[float, ...]:
    """From one level, some, or None. Of levels with the same name, the first stays."""
    asked = plain(quantiles)
    entries = asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    given = list(itertools.islice(entries, MOST_LEVELS + 1))
    given = [] if quantiles is None or not given else validation.items("quantiles", given, MOST_LEVELS)
    levels: dict[str, float] = {}
    for level in (validation.real("a quantile", each) for each in given):
        if not 0 < level < 1:
            advice = f" For {level:.12g}%, write {level / 100:.12g}." if 1 <= level < 100 else ""
            raise ModelError(f"quantiles must lie between 0 and 1, such as 0.99, not {level:.12g}.{advice}")
        levels.setdefault(quantile_name(level), level)
    return tuple(levels.values())


def amounts_of(model: Queues) -> tuple[str, ...]:
    """Those whose quantiles a table has."""
    return ("work",) if isinstance(model, LevyModel) else ("wait", "sojourn")


def names_alike(model: Model | LevyModel) -> dict[str, str]:
    """For each row, the first that has the same laws."""
    firsts = first_alike(model)
    return {name: model.row_names[firsts[model.row(name)]] for name in model.row_names}


def quantile(law: DurationLaw, level: float, ample: float = targets.TAIL_ERROR) -> Estimate:
    """Nothing is solved again for one whose relative error is `ample` as it stands."""
    as_it_stands = law.with_effort(Effort.FRUGAL)
    as_it_stands.understudies = {}  # they come after all that the law's own method can do
    found = None
    with contextlib.suppress(*REFUSALS):
        found = _kept(as_it_stands.icdf(level))
    if found is None or not _is_within(found, ample):
        found = _kept(law.with_effort(law.effort.lenient).icdf(level))
    if not _is_within(found, targets.NO_DIGITS):
        # Only a strict question is refused, with the reason, and so goes on to another method.
        with contextlib.suppress(*REFUSALS if found.error < math.inf else ()):
            found = _kept(law.icdf(level))
    return found


def _bounded_quantile(law: DurationLaw, level: float) -> Estimate:
    return _bounded(quantile(law, level))


def _bounded(found: Estimate) -> Estimate:
    if found.error < math.inf:
        return found
    if found.kind == "confidence":
        raise ConvergenceError("the run has seen too little of this tail to bound the quantile.", "Run longer.")
    raise ConvergenceError("the error of this quantile has no bound.")


def _is_within(figure: Estimate, share: float) -> bool:
    """To ask a simulation again would change nothing."""
    return bool(figure.kind == "confidence" or figure.error <= share * figure)


class _KeptEnds:
    """Those of a simulated quantile take a search through the sample, and a table asks for them many times."""

    def __init__(self, figure: Estimate) -> None:
        self._figure = figure
        self._ends: dict[float, tuple[float, float]] = {}

    def __call__(self, level: float) -> tuple[float, float]:
        if level not in self._ends:
            self._ends[level] = self._figure.interval(level)
        return self._ends[level]


def _kept(figure: Estimate) -> Estimate:
    return estimated(float(figure), _KeptEnds(figure), figure.kind) if figure.kind == "confidence" else figure


def as_column(outcomes: Sequence[Outcome], kind: Kind) -> Estimate:
    """A refused figure is NaN, of the method's usual `kind`."""
    nothing = with_error(math.nan, math.nan, kind)
    return stacked([each if isinstance(each, Estimate) else nothing for each in outcomes])


def _outcome(find: Callable[..., Estimate], *arguments: object) -> Outcome:
    try:
        return find(*arguments)
    except REFUSALS as refusal:
        return refusal.with_traceback(None)


class TimeQuantiles:
    """Of the waits or the sojourns. Rows that are alike are asked once, and `joining` is the rate of each row."""

    def __init__(self, model: Model, time: str, law_of: Callable[[str], DurationLaw], joining: Estimate) -> None:
        self._model, self._time, self._joining = model, time, joining
        self._firsts, self._fed = list(names_alike(model).values()), set(fed_rows(model))
        self._law_of = functools.cache(law_of)

    def column(self, level: float) -> QuantileColumn:
        found = {name: _outcome(self._of_row, name, level) for name in dict.fromkeys(self._firsts)}
        rows = [found[name] for name in self._firsts]
        totals = [total.queues for total in totals_of(self._model)]
        mixed = {queues: _outcome(self._of_total, queues, found, level) for queues in dict.fromkeys(totals)}
        return QuantileColumn(quantile_name(level, self._time), rows, [mixed[queues] for queues in totals])

    def _of_row(self, name: str, level: float) -> Estimate:
        if name not in self._fed:
            raise UnsupportedError("nobody ever comes there.")
        progress.info(f"{quantile_name(level, self._time)} of {name}")
        return _bounded_quantile(self._law_of(name), level)

    def of_all(self, level: float) -> Estimate:
        """From that of the busiest queue alone. Its error may be infinite."""
        busiest = self._firsts[int(np.argmax(np.asarray(self._joining)[: len(self._model.queues)]))]
        return self._mixed(range(len(self._model.queues)), {busiest: quantile(self._law_of(busiest), level)}, level)

    def _of_total(self, queues: range, found: Mapping[str, Outcome], level: float) -> Estimate:
        return _bounded(self._mixed(queues, found, level))

    def _mixed(self, queues: range, found: Mapping[str, Outcome], level: float) -> Estimate:
        alike: dict[str, list[int]] = {}
        for queue in queues:
            if self._model.fed[queue]:
                alike.setdefault(self._firsts[queue], []).append(queue)
        parts = []
        for name, members in alike.items():
            own = each if isinstance(each := found.get(name), Estimate) else None
            rates = self._joining[members]
            law = self._law_of(name).with_effort(Effort.FRUGAL)
            parts.append(Ingredient(law, float(np.sum(rates)), float(rates.error.sum()), own))
        if not parts:
            raise UnsupportedError("nobody ever comes there.")
        if all(part.quantile is None for part in parts):
            raise UnsupportedError("none of its queues has this quantile.")
        return mixture_quantile(parts, level, self._model.slot)


def work_quantiles(model: LevyModel, work: Callable[[], JointWorkLaw], level: float) -> QuantileColumn:
    """A total is that of the work in all its queues together."""

    def of_total(queues: range) -> Estimate:
        if len(queues) < len(model.queues):
            raise UnsupportedError("the law of the work is known for one queue and for all, and not for a group.")
        return _bounded_quantile(work().total(), level)

    rows = [_outcome(lambda name: _bounded_quantile(work().marginal(name), level), name) for name in model.names]
    totals = [_outcome(of_total, total.queues) for total in totals_of(model)]
    return QuantileColumn(quantile_name(level, "work"), rows, totals)
