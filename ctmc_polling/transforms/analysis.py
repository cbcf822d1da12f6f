"""The transform route: what every analysis answers, and which kind a model gets."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError, ModelError, UnsupportedError
from ctmc_polling.model import checks, scope
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.stability import check_stability, check_work_stability
from ctmc_polling.model.system import Model
from ctmc_polling.results.epochs import epoch_queue
from ctmc_polling.results.tables import Error, Table
from ctmc_polling.transforms.curves import Curve
from ctmc_polling.transforms.joint import JointCounts, JointWork
from ctmc_polling.transforms.laplace import Texture
from ctmc_polling.transforms.laws import Duration, Setting
from ctmc_polling.transforms.times import Exponent, Time


def analyze(model: Model | LevyModel, tol: float = 1e-6) -> "Analysis":
    """Answer questions about a model from its transforms. An inverted value with an error above `tol` is refused."""
    from ctmc_polling.transforms.polling import CustomerAnalysis, WorkAnalysis
    from ctmc_polling.transforms.residing import ResidingAnalysis

    tol = checks.positive("tol", tol)
    if not 1e-10 <= tol < 1:
        raise ModelError(f"tol = {tol:g} is out of range. Inversion in double precision takes 1e-10 up to below 1.")
    if isinstance(model, LevyModel):
        return WorkAnalysis(model, check_work_stability(model), tol)
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model or a LevyModel, not {checks.shown(model)}. Build one with load_model.")
    check_stability(model)
    scope.require("analyze", model)
    return ResidingAnalysis(model, tol) if scope.all_reside(model) else CustomerAnalysis(model, tol)


def setting_for(
    model: Model | LevyModel,
    curves: Iterable[Curve],
    tol: float,
    gap: float,
    multiples: Iterable[float] = (1.0,),
    **more: Any,
) -> Setting:
    """`gap` is the distance from instability. Rounding the parameters moves every result by about 1e-16 over it."""
    curves = list(curves)
    times = [curve.jump if isinstance(curve, Exponent) else curve for curve in curves]
    laws = [time for time in times if isinstance(time, Time)]
    variances = {(time.mean, max(time.second - time.mean**2, 0.0)) for time in laws}
    texture = Texture(
        sorted(
            {corner * factor for factor in multiples for time in laws for corner in time.corners} - {0}, reverse=True
        ),
        sorted((mean, variance) for mean, variance in variances if variance < 0.05 * mean**2),
        min((time.finest for time in laws), default=math.inf),
    )
    error = max(tol / 1e4, 2e-11, 1e-14 / gap, *(min(1e7 * curve.noise, tol) for curve in curves))
    if error > tol:
        raise ConvergenceError(
            f"the model is within {gap:.1e} of its stability boundary, so rounding alone gives an error of "
            f"{error:.0e}, which is above tol = {tol:g}. Raise tol, or lower the load."
        )
    is_light = all(getattr(curve, "is_light", True) for curve in curves)
    return Setting(tol, error, texture, is_light, model=model, **more)


class Decomposition(NamedTuple):
    """Two independent amounts whose sum has the law of the work."""

    plain: Duration  # the work in the same queue with a server that is always there
    extra: Duration  # the work at a time when none of it is being done


class HeavyTraffic(NamedTuple):
    """As the queue's load rises to its limit, `scale` times its work tends to the law `limit`."""

    scale: float
    limit: Duration


class Analysis:
    """The laws of a model, from its transforms."""

    _method: str
    _most_steps = 2e9  # for one call of a formula whose cost has no other limit

    def __init__(self, model: Any, setting: Setting) -> None:
        self.model, self._setting = model, setting
        self._laws: dict[tuple[Any, ...], Any] = {}

    @property
    def error(self) -> Error:
        """The rounding error of transform values, and the relative one of means. Inverted values have their own."""
        return Error._of(0.0, self._setting.error, False)

    def queue_lengths(self, at: str = "time", queue: int | str | None = None) -> JointCounts:
        """The joint law of the queue lengths, over time or at an epoch of `queue`."""
        return self._kept(self._queue_lengths, at, epoch_queue(self.model, at, queue))

    def workload(self, at: str = "time", queue: int | str | None = None) -> JointWork:
        """The joint law of the work in each queue, over time or at an epoch of `queue`."""
        return self._kept(self._workload, at, epoch_queue(self.model, at, queue))

    def waiting_time(self, queue: int | str, size: float | None = None) -> Duration:
        """The time in `queue` outside service, of any customer or of one whose service time is `size`."""
        return self._customer(queue, size, False)

    def sojourn_time(self, queue: int | str, size: float | None = None) -> Duration:
        """The time from arrival at `queue` to departure, of any customer or of one whose service time is `size`."""
        return self._customer(queue, size, True)

    def cycle_time(self, queue: int | str) -> Duration:
        """The time from the start of one visit to `queue` to the start of the next."""
        return self._kept(self._cycle_time, self.model._position(queue))

    def summary(self) -> Table:
        """Per queue: the load and the means. One that does not exist is infinite."""
        note = f"from the transforms of {self._method}"
        return Table("queues", {"name": self.model.names}, self._columns(), self.error, {"method": self._method}, note)

    def branching_process(self) -> Any:
        """The contents at the starts of the cycles, as a branching process with immigration."""
        raise UnsupportedError(
            f"residing times lack the branching property, which the joint laws need. {self._advice()}"
        )

    def decomposition(self, queue: int | str | None = None) -> Decomposition:
        """The total work, or that of one residing queue, as a sum of two independent amounts."""
        raise NotImplementedError

    def heavy_traffic(self, queue: int | str) -> HeavyTraffic:
        """The limit law of a residing queue's work."""
        raise UnsupportedError("the heavy-traffic limit assumes that all queues reside. Use workload() at high load.")

    def heavy_tail(self, queue: int | str, x: Any) -> Any:
        """The asymptote of P(work > x) at a residing queue with Lomax service."""
        raise UnsupportedError("the heavy-tail asymptote assumes that all queues reside. Use the workload's ccdf.")

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return analyze, (self.model, self._setting.tol)

    def _advice(self, among: Sequence[str] = ("solve", "simulate")) -> str:
        """Where to take a question that the formulas leave open, among the methods that answer such a question."""
        return scope.advice(self.model, among)

    def _advice_on_wait(self, queue: int, size: float | None) -> str:
        """The chain follows a customer only under FCFS, and no other method conditions on its service time."""
        if size is not None:
            return self._advice([])
        return self._advice(["solve", "simulate"] if self.model.queues[queue].order == "fcfs" else ["simulate"])

    def _kept(self, make: Callable[..., Any], *arguments: Any) -> Any:
        key = make.__name__, *arguments
        if key not in self._laws:
            self._laws[key] = make(*arguments)
        return self._laws[key]

    def _customer(self, queue: int | str, size: float | None, with_service: bool) -> Duration:
        size = None if size is None else checks.positive("size", size)
        return self._kept(self._time_in_queue, self.model._position(queue), size, with_service)

    def _queue_lengths(self, at: str, queue: int) -> JointCounts:
        raise UnsupportedError("a Lévy model has work but no customers, so it has no queue lengths. Use workload().")

    def _time_in_queue(self, queue: int, size: float | None, with_service: bool) -> Duration:
        raise UnsupportedError("a Lévy model has work but no customers, so no method has their times. Use workload().")

    def _workload(self, at: str, queue: int) -> JointWork:
        raise NotImplementedError

    def _cycle_time(self, queue: int) -> Duration:
        raise NotImplementedError

    def _columns(self) -> dict[str, np.ndarray]:
        raise NotImplementedError
