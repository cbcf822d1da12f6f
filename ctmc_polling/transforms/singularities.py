"""The singularity of a transform of a branching model, which is the decay rate of its law.

It does not depend on how long the switchovers are, but only on the rates of their tails. So it is looked for in a model
with short ones, whose transforms neither overflow nor lose their digits on the way.

Near the critical load the infinite product is slow. There the search only follows the product's point until that is
seen to shrink or to grow, and one whole product then shows whether a pole comes first.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc_polling.calculus.curves import DivergenceError
from ctmc_polling.calculus.series import TaylorSeries, Values
from ctmc_polling.errors import ConvergenceError
from ctmc_polling.inversion.abscissa import bracket_of, existence
from ctmc_polling.inversion.tilting import LARGEST_EXPONENT
from ctmc_polling.model.advice import Question
from ctmc_polling.model.distributions import Deterministic, Gamma, Law
from ctmc_polling.model.distributions.measured import Discrete
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.runtime import checkpoint
from ctmc_polling.transforms.analysis import Analysis
from ctmc_polling.transforms.branching.cycle import BranchingCycle
from ctmc_polling.transforms.branching.product import Branching
from ctmc_polling.transforms.sources import InvertedMarginal

SHORT_SHARE = 0.1  # of the shortest service, for all switchovers together. A singularity's power is then below 0.2.
SLOW_GAP = 0.03  # by which a lap shrinks its point; a whole search then takes some seconds
MOST_LAPS = 100_000  # a point is mostly decided within ten


class Draining(Branching):
    """Its transforms have no meaning, but they raise DivergenceError just where the true ones do."""

    scale = 1.0

    def _on_the_way(self, index: int, y: Values, delay: Values = 0.0, is_whole: bool = False) -> Values:
        parked = self.cycle.parked if is_whole and isinstance(delay, np.ndarray) else None
        if parked and (self.cycle.scale.plus(parked.events, delay.real) <= 0).any():
            raise DivergenceError("the time for which the server is parked has no transform there.")
        return super()._on_the_way(index, y, delay, is_whole)

    def _product(self, y: Values, total: Values) -> Values:
        """A lap is monotone and convex. So a real point that has shrunk in every row goes on to 0, and the reverse."""
        if isinstance(y, TaylorSeries) or np.iscomplexobj(y):
            return total
        y = np.minimum(y, 0)  # a formula may step aside from a 0/0, and a positive row shrinks by falling
        for _ in range(MOST_LAPS):
            checkpoint()
            before = y.copy()
            self.lap(y)
            has_shrunk = (y >= before).all(axis=0)
            if not np.isfinite(y).all() or ((y <= before).all(axis=0) & ~has_shrunk).any():
                raise DivergenceError("the infinite product diverges.")
            if has_shrunk.all():
                return total
        raise ConvergenceError("the infinite product is too close to diverging to tell.")


def singularity_of(
    model: Model | LevyModel,
    branching: Branching,
    analysis_of: Callable[[Model | LevyModel, type[Branching]], Analysis],
    question: Question,
) -> Estimate | None:
    """None if the law's formula does not hold beyond the usual domain."""
    short = _with_short_switchovers(model, branching.cycle)
    law, probe = (_source(analysis_of(short, kind), question) for kind in (Branching, Draining))
    if not (law.setting.can_tilt and (mean := float(law.moment(1)))):
        return None
    tol, has_no_pole = law.setting.tol, existence(law.generating)

    def drains(tilt: float) -> bool:
        probe.generating(np.array([tilt]))
        return True

    if 1 - branching.moments.radius < SLOW_GAP:
        last, failed = bracket_of(drains, mean, tol)
        with np.errstate(all="ignore"), contextlib.suppress(DivergenceError, ConvergenceError):
            if 0 < np.log(law.generating(np.array([last])).real[0]) < LARGEST_EXPONENT:
                return law.setting.rate(last, failed)
    return law.setting.rate(*bracket_of(lambda tilt: drains(tilt) and has_no_pole(tilt), mean, tol))


def _with_short_switchovers(model: Model | LevyModel, cycle: BranchingCycle) -> Model | LevyModel:
    services = {stop.visit.service for stop in cycle.stops}
    jumps = {curve for stop in cycle.stops for curve, _ in stop.visit.inflow.curved + stop.switching.curved}
    slot = cycle.scale.slot
    sizes = [
        curve.second / curve.mean + slot for curve in services | jumps if curve.is_light and (slot or curve.second)
    ]
    longest = SHORT_SHARE * min(sizes, default=np.inf) / len(cycle.stops)

    def shortened(law: Law | None) -> Law | None:
        if not law or law.moment(1) <= longest or law.is_heavy_tailed:
            return law
        if slot:  # a short time is then mostly none, but no such law has a geometric tail
            chance = min(longest / slot, 1.0)
            return Discrete((0, slot), (1 - chance, chance)) if law.tail_rate == np.inf else law
        return Deterministic(longest) if law.tail_rate == np.inf else Gamma(longest * law.tail_rate, longest)

    queues: list[Any] = [dataclasses.replace(queue, switchover=shortened(queue.switchover)) for queue in model.queues]
    if isinstance(model, LevyModel):
        return dataclasses.replace(model, queues=queues)
    changeovers = [dataclasses.replace(each, time=shortened(each.time) or each.time) for each in model.changeovers]
    return dataclasses.replace(model, queues=queues, changeovers=changeovers)


def _source(analysis: Analysis, question: Question) -> InvertedMarginal:
    model = analysis.model
    asked: int | str | None = question.queue
    if isinstance(model, Model) and question.rank is not None:
        asked = model.row_names[model.rows.index((question.queue, question.rank))]
    if question.law in ("lengths", "work"):
        joint = (analysis.workload if question.law == "work" else analysis.queue_lengths)(
            question.at, question.observed
        )
        source = (joint.total() if asked is None else joint.marginal(asked)).source
    else:
        name = "waiting_time" if question.time == "wait" else f"{question.time}_time"
        source = getattr(analysis, name)(asked).source
    assert isinstance(source, InvertedMarginal)
    return source
