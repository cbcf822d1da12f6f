"""What every analysis by transforms answers."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.calculus.curves import Bernstein
from ctmc_polling.calculus.times import Exponent, TimeTransform
from ctmc_polling.errors import ConvergenceError, ModelError, UnsupportedError
from ctmc_polling.inversion.laplace import singularities_of
from ctmc_polling.model.advice import Question
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.results.result import Epoch, Result
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.results.tabulating.summary import Means
from ctmc_polling.results.tabulating.totals import total_columns
from ctmc_polling.runtime import Budget, validation
from ctmc_polling.transforms.joint_sources import InvertedJointCounts, InvertedJointWork
from ctmc_polling.transforms.lattice_durations import AnyDuration
from ctmc_polling.transforms.sources import InversionSetting

SCALED_FIGURES = "work", "length", "waiting_time", "sojourn_time", "cycle_time", "visit_time", "intervisit_time"

Kept = TypeVar("Kept")


def setting_for(
    curves: Iterable[Bernstein],
    tol: float,
    gap: float,
    multiples: Iterable[float] = (1.0,),
    **more: Any,
) -> InversionSetting:
    """`gap` is the distance from instability. Rounding the parameters moves every result by about 1e-16 over it."""
    curves = list(curves)
    times = [curve.jump if isinstance(curve, Exponent) else curve for curve in curves]
    laws = [time for time in times if isinstance(time, TimeTransform)]
    singularities = singularities_of(laws, multiples)
    error = max(tol / 1e4, 2e-11, 1e-14 / gap, *(min(1e7 * curve.noise, tol) for curve in curves))
    if error > tol:
        raise ConvergenceError(
            f"the model is within {gap:.1e} of its stability boundary, so rounding alone gives an error of "
            f"{error:.0e}, which is above tol = {tol:g}. Raise tol, or lower the load."
        )
    is_light = all(curve.is_light for curve in curves)
    return InversionSetting(tol, error, singularities, is_light, **more)


class Decomposition(NamedTuple):
    """Two independent amounts whose sum has the law of the work."""

    plain: DurationLaw  # the work in the same queue with a server that is always there
    extra: DurationLaw  # the work at a time when none of it is being done


class HeavyTraffic(NamedTuple):
    """As the load rises to the critical one, `scale` times a figure tends to the law `limit`."""

    scale: float
    limit: DurationLaw


class Analysis(Result[Any]):
    """The laws of a model, from its transforms.

    Examples
    --------
    >>> analysis = cp.analyze(cp.load_example("shortest-job-first"))
    >>> round(analysis.sojourn_time(0, size=3).mean(), 4)
    4.3676
    """

    method = "analyze"
    most_steps = 2e9  # for one call of a formula whose cost has no other limit
    _basis: str

    def __init__(self, model: Model | LevyModel, setting: InversionSetting) -> None:
        self.model = model
        self.budget = Budget()
        self._setting = setting
        self._laws: dict[tuple[object, ...], Any] = {}

    @property
    def error(self) -> Error:
        """The rounding error of transform values, and the relative one of means. Inverted values have their own."""
        return Error.of(0.0, self._setting.error, False)

    def waiting_time(self, queue: int | str, size: float | None = None) -> DurationLaw:
        """The time in `queue` outside service, of any customer or of one whose service time is `size`."""
        return super().waiting_time(queue) if size is None else self._of_size(queue, size, False)

    def sojourn_time(self, queue: int | str, size: float | None = None) -> DurationLaw:
        """The time from arrival at `queue` to departure, of any customer or of one whose service time is `size`."""
        return super().sojourn_time(queue) if size is None else self._of_size(queue, size, True)

    def server_time(self) -> FigureTable:
        *shares, parked = self._server_shares()
        return self.server_table([self._setting.relative(share) for share in (*shares, 0 * shares[0])], float(parked))

    def branching_process(self) -> Any:
        """The contents at the starts of the cycles, as a branching process with immigration."""
        raise UnsupportedError("residing times lack the branching property, so the model has no such process.")

    def decomposition(self, queue: int | str | None = None) -> Decomposition:
        """The total work, or that of one residing queue, as a sum of two independent amounts."""
        raise NotImplementedError

    def heavy_traffic(self, queue: int | str, of: str = "work", at: str = "time") -> HeavyTraffic:
        """The law that a figure of `queue` tends to, once it is scaled, as the load rises to the critical one.

        Parameters
        ----------
        queue : str or int
            Its name or its position.
        of : {"work", "length", "waiting_time", "sojourn_time", "cycle_time", "visit_time", "intervisit_time"}
            The figure. Under residing times only the work has a limit here.
        at : {"time", "visit_start", "visit_end"}
            When the work or the length is observed. The visits are those to `queue`.

        Returns
        -------
        scale, limit
            Near the critical load, `scale` times the figure has about the law `limit`.

        Raises
        ------
        UnsupportedError
            If an assumption of the limit theorems fails. The message names it.

        Examples
        --------
        >>> time = cp.Exponential(mean=1)
        >>> queue = cp.Queue(arrival_rate=0.49, service=time, switchover=time, discipline="exhaustive")
        >>> scale, limit = cp.analyze(cp.Model([queue] * 2)).heavy_traffic(0, "waiting_time")
        >>> round(scale, 6), round(limit.mean(), 6)
        (0.02, 1.5)
        """
        for name, value, choices in (("of", of, SCALED_FIGURES), ("at", at, ("time", "visit_start", "visit_end"))):
            if not isinstance(value, str) or value not in choices:
                raise ModelError(f"unknown {name} = {validation.shown(value)}. {validation.suggestion(value, choices)}")
        if at != "time" and of not in ("work", "length"):
            raise ModelError(f"at says when the work or a length is observed, so of = {of!r} takes none.")
        return self._heavy_traffic(self.model.position(queue), of, at)

    def heavy_tail(self, queue: int | str, x: ArrayLike) -> Any:
        """The asymptote of P(work > x) at a residing queue with Lomax service."""
        raise UnsupportedError("the heavy-tail asymptote needs residing times at all queues. Use the workload's ccdf.")

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.model, self._setting.tol), {"understudies": dict(self.understudies)}

    def _means(self) -> Means:
        """One that does not exist is infinite."""
        model = self.model
        found = {name: np.array(values) for name, values in self._kept(self._columns).items()}
        if isinstance(model, Model):
            rows = [model.row(name) for name in model.row_names]
            classes = [
                self._class_figures(row) if row >= len(model.names) else {key: found[key][row] for key in found}
                for row in rows[len(model.names) :]
            ]
            found = {key: np.append(found[key], [each[key] for each in classes]) for key in found}
            # The formulas take no model in which anybody is lost, gives up, or shares a service with a batch.
            services = np.array([model.service_of(row).moment(1) for row in rows])
            found |= {"throughput": found["load"] / services, "mean_sojourn": found["mean_wait"] + services}
        columns = {name: self._setting.relative(values) for name, values in found.items()}
        rates = columns.get("throughput", columns["load"])
        totals = total_columns(model, columns, rates, rates)
        return Means(columns, totals, rates, {"method": self._basis}, f"from the transforms of {self._basis}")

    def _kept(self, make: Callable[..., Kept], *arguments: object) -> Kept:
        key = make.__name__, *arguments
        if key not in self._laws:
            self._laws[key] = make(*arguments)
        return self._laws[key]

    def _of_size(self, queue: int | str, size: float, with_service: bool) -> DurationLaw:
        self._require_customers("waiting times")
        size = validation.positive("size", size)
        assert isinstance(self.model, Model)
        own, rank = self.model.rows[position := self.model.row(queue)]
        referral = self._referral(Question("wait", queue=own, is_by_size=True, time="wait", rank=rank))
        with referral.naming():
            return DurationLaw(self._kept(self._time_in_queue, position, size, with_service), self, referral)

    def _queue_lengths(self, epoch: Epoch) -> InvertedJointCounts:
        return self._kept(self._lengths_at, *epoch)

    def _workload(self, epoch: Epoch) -> InvertedJointWork:
        return self._kept(self._work_at, *epoch)

    def _customer_time(self, queue: int, with_service: bool) -> AnyDuration:
        return self._kept(self._time_in_queue, queue, None, with_service)

    def _cycle_time(self, queue: int) -> AnyDuration:
        return self._kept(self._cycle_from, queue)

    def _visit_time(self, queue: int) -> AnyDuration:
        return self._kept(self._visit_at, queue)

    def _intervisit_time(self, queue: int) -> AnyDuration:
        return self._kept(self._absence_from, queue)

    def _heavy_traffic(self, queue: int, of: str, at: str) -> HeavyTraffic:
        raise UnsupportedError(
            "the heavy-traffic limits assume customers, not Lévy input. Use workload() at high load."
        )

    def _lengths_at(self, at: str, queue: int) -> InvertedJointCounts:
        raise NotImplementedError

    def _work_at(self, at: str, queue: int) -> InvertedJointWork:
        raise NotImplementedError

    def _time_in_queue(self, queue: int, size: float | None, with_service: bool) -> AnyDuration:
        raise NotImplementedError

    def _cycle_from(self, queue: int) -> AnyDuration:
        raise NotImplementedError

    def _columns(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _class_figures(self, row: int) -> dict[str, float]:
        """Those of `_columns`, for one of several classes."""
        raise NotImplementedError

    def _visit_at(self, queue: int) -> AnyDuration:
        raise NotImplementedError

    def _absence_from(self, queue: int) -> AnyDuration:
        raise NotImplementedError

    def _server_shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Of time serving, idle and switching at each queue, and parked."""
        raise NotImplementedError
