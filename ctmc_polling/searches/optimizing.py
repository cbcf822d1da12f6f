"""`optimize`: the best setting of a model's parameters."""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from ctmc_polling import errors
from ctmc_polling.errors import InfeasibleError, ModelError, TimeLimitError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import Kind, with_error
from ctmc_polling.results.history import History
from ctmc_polling.results.result import Result
from ctmc_polling.results.status import Status
from ctmc_polling.results.tables import plain_row, printable
from ctmc_polling.runtime import memory_limit, progress, validation
from ctmc_polling.runtime.deadline import time_limit
from ctmc_polling.runtime.status import progress_shown, progress_within
from ctmc_polling.searches.cache import NEAR_CRITICAL, EvaluationCache
from ctmc_polling.searches.discrete import DiscreteSearch
from ctmc_polling.searches.family import Family
from ctmc_polling.searches.objective import Evaluation, Objective
from ctmc_polling.searches.orders import VisitOrders
from ctmc_polling.searches.probes import CostError, Probe
from ctmc_polling.sweeps.clusters import executor_of
from ctmc_polling.sweeps.points import method_for, tol_for

HOPELESS = ("UnstableError", "ModelError")  # the refusals that are a verdict on a point


class Optimum:
    """What `optimize` has found.

    Attributes
    ----------
    values : dict
        The value of each varied parameter, or its label if the values were given with labels.
    model : Model or LevyModel
        The model with those values.
    cost : Estimate
        Its cost, with the error of the figures in it.
    result : Result
        Its solution, which is computed on first use.
    optimality : str
        "all tried" if every point has been judged, and else "local". After Ctrl-C or `max_time` it is "interrupted".
    ties : list of dict
        The values of other points whose costs lie within the errors of this one.
    history : table
        A row for each point that was tried.
    """

    def __init__(self, cache: EvaluationCache, best: Sequence[Evaluation], optimality: str, memory: int | None) -> None:
        family, first = cache.family, best[0]
        self.values, *self.ties = (family.values(trial.point) for trial in best)
        self.model = family.model_at(first.point)
        self._kind: Kind = "confidence" if first.is_simulated else "estimate"
        self._is_unconfirmed = cache.is_unconfirmed(first)
        self.cost = with_error(*first.cost, self._kind)
        self.optimality = optimality
        self.history = history_of(cache)
        self._labels = family.labels(first.point)
        self._figures = {name: first.figures[name] for name in cache.objective.columns}
        self._headlines = cache.objective.headlines(first)
        self._words = family.in_words(first.point)
        self._unjudged = _unjudged(cache)
        self._utilisation = family.utilisation(first.point)
        seed = cache.probe.seed if first.seed is None else first.seed
        self._solve = functools.partial(cache.probe._replace(function=None, seed=seed).result, self.model, memory)

    @functools.cached_property
    def result(self) -> Result:
        return self._solve()

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON, with the values as the history shows them."""
        figures = {"cost": (float(self.cost), self.cost.error)} | self._figures
        flat = {
            name + end: part for name, pair in figures.items() for end, part in zip(("", "_error"), pair, strict=True)
        }
        return {"values": self._labels, "optimality": self.optimality, "ties": len(self.ties)} | {
            "figures": plain_row(flat),
            "model": self.model.to_dict(),
            "history": self.history.to_dict()["rows"],
        }

    def __repr__(self) -> str:
        count = len(self.history.rows)
        verdict = {
            "all tried": f"the best of all {count:,} points",
            "local": f"a local optimum, after {count:,} points",
            "interrupted": f"the best of the {count:,} points before the search was interrupted",
        }[self.optimality]
        lines = [self._words, f"cost {repr(self.cost) if self.cost.error else f'{self.cost:.7g}'}: {verdict}"]
        lines += [f"{name} {with_error(*figure, self._kind)!r}" for name, figure in self._headlines.items()]
        if self._utilisation > NEAR_CRITICAL:
            lines.append(f"it lies within {1 - self._utilisation:.1g} of the critical load")
        if self._is_unconfirmed:
            lines.append("these figures are from the run that picked the point, so luck may have flattered them")
        if self.ties:
            lines.append(f"{len(self.ties):,} more within the errors of this cost: see .ties")
        if self._unjudged:
            lines.append(f"{len(self._unjudged):,} could not be solved, the first with {self._unjudged[0].status}")
        return "\n".join(map(printable, lines))


def optimize(
    model: Model | LevyModel,
    vary: Mapping[str, object],
    minimize: Mapping[str, float] | Callable[[Result], float],
    limits: Mapping[str, float] | None = None,
    *,
    method: str | None = None,
    tol: float | None = None,
    max_memory: float | str | None = None,
    executor: Executor | None = None,
    seed: int = 0,
    max_time: float | None = None,
) -> Optimum:
    """Find the setting with the least cost among those that meet the limits.

    Points are solved loosely, and to `tol` only where that could change the choice. An unstable point is infeasible.
    Of points whose costs lie within each other's errors it takes the simplest. After Ctrl-C it gives the best so far.
    A simulated winner is run again with fresh random numbers, which give its figures and must meet the limits too.

    Parameters
    ----------
    model : Model or LevyModel
        The start, which may be unstable.
    vary : dict
        For each parameter, named as in `sweep`: a list or a range, `Between`, or for the route `Orders` or `Tables`.
    minimize : dict or callable
        A weight for each figure, or a function of the result. A negative weight maximises. A figure is a varied
        parameter, or "QUEUE.COLUMN" with a column of a sweep, such as "data.mean_wait" or "data.wait_p99.9".
        In place of QUEUE, "*" or a group's name stands for each of its queues, and "all" for the whole system.
    limits : dict, optional
        The most that each figure may be, its error included.
    method : {"solve", "analyze", "simulate", "auto"}, optional
        As in `sweep`. A search over `Orders` is mostly one among many queues, so its default is "auto".
    tol : float, optional
        For that method, at the best point and its rivals.
    max_memory : float or str, optional
        For all workers of one machine together.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the points run. By default a long search starts local workers.
    seed : int
        For the sample of starting points, and for every simulation.
    max_time : float, optional
        Seconds for the whole search.

    Returns
    -------
    Optimum
        With `values`, `model`, `cost`, `result`, `optimality`, `ties` and `history`.

    Raises
    ------
    InfeasibleError
        If no point that was tried is stable and meets the limits.
    ModelError
        If a parameter or a figure is unknown, or a value fits no model.
    UnsupportedError, TooLargeError, ConvergenceError
        If the method has refused every stable point.
    TimeLimitError
        If the time is up. Its `best` is the Optimum so far, or None, and its `history` has the points so far.

    Examples
    --------
    >>> model = cp.load_example("voice-and-data")
    >>> best = cp.optimize(model, {"data.discipline.k": range(1, 9)}, {"voice.mean_wait": 3, "data.mean_wait": 1})
    >>> best.values, best.optimality
    ({'data.discipline.k': 3}, 'all tried')
    """
    seed = validation.seed(seed)
    family = Family(model, vary, seed)
    objective = Objective(family, minimize, limits)
    has_orders = any(isinstance(axis, VisitOrders) for axis in family.axes)
    method = method_for(model, method or ("auto" if has_orders else None))
    executor = executor_of(executor)
    function = objective.function
    if executor is not None and function is not None:
        from loky import wrap_non_picklable_objects  # the standard pools cannot send a lambda

        function = wrap_non_picklable_objects(function, keep_wrapper=False)
    probe = Probe(method, tol_for(method, tol), seed, tuple(objective.columns.values()), function)
    memory = None if executor is not None and max_memory is None else memory_limit(max_memory)
    cache = EvaluationCache(family, objective, probe, executor, memory)
    search = DiscreteSearch(cache)
    try:
        with time_limit(max_time), progress_shown(), progress_within(cache.stage), cache:
            best = search.run()
    except CostError as error:
        raise ModelError(str(error)) from None
    except TimeLimitError as late:
        late.best, late.history = _best_so_far(cache, memory), history_of(cache)
        late.reason = f"the time limit of {max_time:g} s is up, after {len(cache.trials):,} points."
        late.advice = "Raise max_time, or search fewer values."
        raise
    except KeyboardInterrupt as interrupt:
        if not (so_far := _best_so_far(cache, memory)):
            interrupt.history = history_of(cache)  # type: ignore[attr-defined]
            raise
        progress.warning("the search was interrupted, so its result is only the best of %d points", len(cache.trials))
        return so_far
    if not best[0].is_feasible:
        raise _refusal(cache)
    is_complete = search.tries_all and not family.intervals and not _unjudged(cache)
    return Optimum(cache, best, "all tried" if is_complete else "local", memory)


def _best_so_far(cache: EvaluationCache, memory: int | None) -> Optimum | None:
    feasible = [trial for trial in cache.trials.values() if trial.is_feasible]
    return Optimum(cache, [min(feasible, key=lambda trial: trial.rank)], "interrupted", memory) if feasible else None


def history_of(cache: EvaluationCache) -> History:
    objective = cache.objective
    rows = []
    for trial in cache.trials.values():
        figures = {**trial.figures, "cost": trial.cost} if trial.is_solved else {}
        is_over = trial.is_solved and not trial.is_feasible
        status = Status("over a limit", objective.breaches(trial)[0]) if is_over else trial.status
        rows.append((cache.family.labels(trial.point), figures, trial.tol, status))
    return History(
        cache.family.model.row_names,
        cache.family.names,
        [*objective.columns, "cost"],
        rows,
        cache.is_noisy,
    )


def _unjudged(cache: EvaluationCache) -> list[Evaluation]:
    return [trial for trial in cache.trials.values() if not (trial.is_solved or trial.status.kind in HOPELESS)]


def _refusal(cache: EvaluationCache) -> errors.PollingError:
    family, count = cache.family, len(cache.trials)
    nearest = min(cache.trials.values(), key=lambda trial: trial.rank)
    unjudged = _unjudged(cache)
    if unjudged and not nearest.is_solved:
        kind, reason = unjudged[0].status
        place = family.in_words(unjudged[0].point)
        return getattr(errors, kind, errors.PollingError)(f"no point could be solved. At {place}: {reason}")
    why = "; ".join(cache.objective.breaches(nearest)) + "." if nearest.is_solved else nearest.status.reason
    refusal = InfeasibleError(
        f"none of the {count:,} points that were tried is stable and meets the limits. "
        f"The nearest is {family.in_words(nearest.point)}, where {why}"
        + (f" {len(unjudged):,} could not be solved, the first with {unjudged[0].status}" if unjudged else "")
    )
    refusal.values, refusal.history = family.values(nearest.point), history_of(cache)
    refusal.model = None if nearest.status.kind == "ModelError" else family.model_at(nearest.point)
    return refusal
