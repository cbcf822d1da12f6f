"""The relations of Boxma, Kella and Kosiński, fed with epoch laws from any method."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.calculus.numerics import ROUNDING, ValueWithError, divided
from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.inversion.functions import as_function
from ctmc_polling.model import disciplines, scope
from ctmc_polling.model.advice import referred, referring
from ctmc_polling.model.automata.definition import Automaton, program_of
from ctmc_polling.model.features import is_memoryless, order_is_blind
from ctmc_polling.model.server_routes import Cyclic
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.results.points import ValuesAndErrors, as_points, shaped
from ctmc_polling.results.result import Epoch, Result
from ctmc_polling.runtime import validation
from ctmc_polling.transforms.branching import cycle as cycles
from ctmc_polling.transforms.branching.epochs import Relations
from ctmc_polling.transforms.sources import InversionSetting


def _per_queue(model: Model, field: str, laws: Sequence[object]) -> list[Any]:
    size = len(model.queues)
    if len(laws := validation.items(field, laws, size)) != size:
        raise ModelError(f"{field} needs one law for each of the {size} queues.")
    return [as_function(law, "pgf", size) for law in laws]


def _rows(model: Model, name: str, points: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
    points = as_points(name, points, len(model.queues), complex)
    excess, domain = (np.abs(points) - 1, "|z| <= 1") if name == "z" else (-points.real, "Re s >= 0")
    InversionSetting(1.0).refuse_outside(excess, lambda: 0, domain)
    return points.reshape(-1, len(model.queues)).T, points.shape[:-1]


def _covered(model: Model) -> Model:
    """Its plainest form, if the relations hold for that."""
    with referring(model, None):
        model = scope.plainest(scope.require_customers(model))
        scope.RELATIONS.require(model)
    return model


def _steady_rates(model: Model) -> np.ndarray:
    return np.array([queue.arrival_rate for queue in model.queues])


class _Observed:
    """Given laws at visit epochs, with the mean cycle of Theorem 1."""

    def __init__(self, model: Model, starts: Sequence[object], ends: Sequence[object], error: float) -> None:
        rates = _steady_rates(model)
        balance = check_stability(model)
        _refuse_interruptions_and_idling(model)
        for reason in scope.obstacles_to_a_cycle(model):
            raise referred(reason, model)
        self.cycle = cycles.cycle_of_customers(model, list(range(len(rates))), branching=False)
        self._starts = _per_queue(model, "starts", starts)
        self._ends = _per_queue(model, "ends", ends)
        self.frequencies = np.bincount([stop.queue for stop in model.stops], [stop.frequency for stop in model.stops])
        self.noise = max(error, ROUNDING)
        self.length = balance.cycle
        self.parked = 0.0
        if self.cycle.parked:
            if model.route != Cyclic():
                raise referred("without switchovers the relations assume cyclic order.", model)
            empty = float(self._starts[0](np.zeros((len(rates), 1)))[0])  # (2)
            load = rates @ [queue.service.moment(1) for queue in model.queues]
            self.parked = empty / rates.sum()
            self.length = empty / rates.sum() / (1 - load)
            self.noise /= empty
        self.served = rates * self.length / self.frequencies

    def at_both_ends(self, indices: Sequence[int], points: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        starts, ends = (
            np.array([1 - laws[index](1 - y) for index, y in zip(indices, points, strict=True)])
            for laws in (self._starts, self._ends)
        )
        return starts, ends


def _refuse_interruptions_and_idling(model: Model) -> None:
    for queue in model.queues:
        discipline = queue.discipline
        nodes = program_of(discipline).nodes
        interrupts = isinstance(discipline, Automaton) or getattr(discipline, "preemptive", False)
        interrupts &= any(node.activity == "serve" and node.after("timer") is not None for node in nodes)
        if isinstance(discipline, disciplines.Residing) or any(node.activity == "wait" for node in nodes):
            assumed = "a server that does not idle at a queue"
        elif interrupts and not is_memoryless(queue.service):
            assumed = "services that are exponential or not interrupted"
        elif not order_is_blind(queue):
            assumed = "an order that does not look at service times"
        else:
            continue
        raise referred(f"queue {queue.name!r}: (9) and Theorem 2 of Boxma, Kella and Kosiński assume {assumed}.", model)


class VisitRelations:
    """The laws that follow from the joint PGFs at visit starts and ends, under any discipline.

    `starts` and `ends` hold a law, or a function of an array of points, for each queue; `error` is their absolute
    error. Every method gives the values and their errors. It assumes what `pgf_from_departures` does, and also
    a server that does not idle at a queue, and services that are exponential or not interrupted.

    Parameters
    ----------
    model : Model
        With unbounded queues and Poisson arrivals.
    starts, ends : list
        A joint law or a PGF for each queue.
    error : float
        That of the given PGFs.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> relations = cp.transforms.VisitRelations.of(cp.analyze(cp.load_example("branching")))
    >>> value, error = relations.pgf([0.5] * len(cp.load_example("branching").queues))
    >>> round(value, 4)
    0.6872
    """

    def __init__(self, model: Model, starts: Sequence[object], ends: Sequence[object], error: float = 0.0) -> None:
        self._model = model = _covered(model)
        self._relations = Relations(_Observed(model, starts, ends, validation.non_negative("error", error)))

    @classmethod
    def of(cls, result: Result) -> Self:
        """From the epoch laws and the error of a solution or an analysis."""
        if not isinstance(result, Result):
            raise ModelError(f"expected what solve or analyze returns, not {validation.shown(result)}.")
        _refuse_interruptions_and_idling(_covered(result.model))
        starts, ends = (
            [result.queue_lengths(at, name) for name in result.model.names] for at in ("visit_start", "visit_end")
        )
        if result.method == "simulate":
            raise ModelError("a simulated law has no single error. Pass the laws and an error to VisitRelations.")
        return cls(result.model, starts, ends, max(law.resolution() for law in (*starts, *ends)))

    def pgf(self, z: ArrayLike, at: str = "time", queue: int | str | None = None) -> ValuesAndErrors:
        """The joint PGF of the lengths over time, (9), or at service starts or ends, (5) and (4)."""
        position = Epoch.of(self._model, at, queue).queue
        z, shape = _rows(self._model, "z", z)
        if at == "time":
            return with_error(*self._relations.lengths(1 - z), shape)
        if at.startswith("visit"):
            raise ModelError("the laws at visit epochs are the ones given. Ask for 'time' or a service epoch.")
        discipline = self._model.queues[position].discipline
        resumes = isinstance(discipline, Automaton) and any(edge.timer for edge in program_of(discipline).edges)
        name = self._model.names[position]
        if not self._model.queues[position].arrival_rate:
            raise UnsupportedError(f"queue {name!r} has no arrivals, so it has no service epochs.")
        if at == "service_start" and (resumes or getattr(discipline, "preemptive", False)):
            raise referred(f"this relation assumes that no service at queue {name!r} is interrupted.", self._model)
        return with_error(*self._relations.at_service_epochs(position, 1 - z, at == "service_end"), shape)

    def lst(self, s: ArrayLike) -> ValuesAndErrors:
        """The joint LST of the work over time: Theorem 2."""
        s, shape = _rows(self._model, "s", s)
        return with_error(*self._relations.work(s), shape)

    def switching_lst(self, s: ArrayLike) -> ValuesAndErrors:
        """The joint LST of the work during a switchover: (14). Without switchovers it is 1."""
        s, shape = _rows(self._model, "s", s)
        return with_error(*self._relations.work_while_switching(s), shape)


def pgf_from_departures(model: Model, laws: Sequence[object], z: ArrayLike, error: float = 0.0) -> ValuesAndErrors:
    """The joint PGF over time, and its error, from those at each queue's service ends: (10).

    It assumes only unbounded queues with Poisson arrivals at constant rates, so it holds under interruptions too.

    Parameters
    ----------
    model : Model
        The one that the laws belong to.
    laws : list
        A joint law or a PGF for each queue.
    z : array
        With the queues in its last axis.
    error : float
        That of the given PGFs.

    Returns
    -------
    values, errors
        For each point.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> solution = cp.solve(cp.load_example("residing"))
    >>> laws = [solution.queue_lengths("service_end", queue) for queue in (0, 1)]
    >>> round(cp.transforms.pgf_from_departures(solution.model, laws, [0.5, 0.8])[0], 4)
    0.6482
    """
    rates = _steady_rates(_covered(model))
    functions = _per_queue(model, "laws", laws)
    z, shape = _rows(model, "z", z)
    weights = rates[:, None] * (1 - z)
    numerator = sum(weights[i] * functions[i](z) for i in np.flatnonzero(rates))
    noise = max(validation.non_negative("error", error), ROUNDING) * np.abs(weights).sum(axis=0)
    found = divided(numerator + 0 * z[0], noise, weights.sum(axis=0))
    at_one = ~weights.any(axis=0)
    return with_error(*ValueWithError(np.where(at_one, 1, found.value), np.where(at_one, 0, found.error)), shape)


def with_error(values: np.ndarray, errors: np.ndarray, shape: tuple[int, ...]) -> ValuesAndErrors:
    return shaped(values, shape), shaped(np.broadcast_to(errors, values.shape), shape)
