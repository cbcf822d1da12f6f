"""`sweep`: one model over a grid of parameters."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor

from ctmc_polling.approximation.region import Region, Truncation
from ctmc_polling.errors import ModelError, PollingError, TimeLimitError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model
from ctmc_polling.results.labels import quantile_name
from ctmc_polling.results.status import Status
from ctmc_polling.results.sweep_table import SweepTable
from ctmc_polling.results.tabulating.quantiles import amounts_of, checked_levels
from ctmc_polling.runtime import memory_limit, progress, validation
from ctmc_polling.runtime.deadline import checked_seconds
from ctmc_polling.runtime.files import FilePath
from ctmc_polling.runtime.status import progress_shown, progress_within
from ctmc_polling.solving import predicted_time
from ctmc_polling.sweeps.clusters import executor_of
from ctmc_polling.sweeps.grids import ParameterGrid
from ctmc_polling.sweeps.journal import LATER_MEANS, Journal
from ctmc_polling.sweeps.points import Outcome, SweepTask, method_for
from ctmc_polling.sweeps.workers import DIED, Workers, local_count

SMALL_SECONDS = 1.0  # nominal, of a point that takes no longer than a worker does to start


def sweep(
    model: Model | LevyModel,
    grid: Mapping[str, object],
    executor: Executor | None = None,
    *,
    quantiles: Sequence[float] | float = (),
    output: FilePath | None = None,
    method: str | None = None,
    tol: float | None = None,
    truncation: Truncation | None = None,
    max_memory: float | str | None = None,
    workers: int | None = None,
    max_time: float | None = None,
) -> SweepTable:
    """Solve the model at every combination of the values in `grid`.

    A point that cannot be solved gives rows with the reason.

    Parameters
    ----------
    model : Model or LevyModel
        What the points have in common.
    grid : dict
        A list of values for each parameter, such as {"load": [0.5, 0.8], "Q1.discipline.k": [1, 2]}.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the points run.
    quantiles : list of float
        Levels such as 0.99, for columns with those quantiles of the waits and the sojourns, or of the work of a Lévy
        model. A simulation is lengthened for them.
    output : str or path, optional
        A CSV file that keeps each point as it finishes, and from which a second call goes on.
    method : {"solve", "analyze", "simulate", "auto"}, optional
        By default `solve`, and `analyze` for a Lévy model. "auto" chooses at each point, as `evaluate` does.
    tol, truncation : optional
        For that method. A simulation and "auto" take `tol` as their precision.
    max_memory : float or str, optional
        For all workers of one machine together.
    workers : int, optional
        Local processes; by default one for each core.
    max_time : float, optional
        Seconds for each point. One that runs out of them gives its means so far, with that as its status.

    Returns
    -------
    table
        A row for each point and queue, and after those of a point one for each class.

    Raises
    ------
    ModelError
        If a parameter is unknown, a value fits no point, or `output` belongs to another sweep.

    Examples
    --------
    >>> table = cp.sweep(cp.load_example("voice-and-data"), {"load": [0.5, 1.5]}, workers=1)
    >>> [row["status"].partition(":")[0] for row in table.rows]
    ['ok', 'ok', 'UnstableError', 'UnstableError']
    """
    points = ParameterGrid(model, grid)
    question = question_of(points, method, tol, truncation, quantiles)._replace(max_time=checked_seconds(max_time))
    executor = executor_of(executor)
    if executor is not None and workers is not None:
        raise ModelError("give an executor or a number of workers, not both.")
    memory = memory_limit(max_memory)
    count = local_count(memory, None if workers is None else validation.whole("workers", workers, 1, 1024))
    journal = None if output is None else Journal(output, points, question)
    outcomes = {point: found for point, found in (journal.finished() if journal else {}).items() if _is_final(found)}
    left = [point for point in range(points.size) if point not in outcomes]

    def stage() -> str:
        return f"{len(outcomes):,} of {points.size:,} points"

    def keep(point: int, outcome: Outcome) -> None:
        outcomes[point] = outcome
        if journal:
            journal.add(point, outcome)
        progress.info(stage())

    def models() -> Iterator[tuple[int, Model | LevyModel]]:
        for point in left:
            try:
                yield point, points.model_at(point)
            except ModelError as error:
                keep(point, question.refused(Status.of(error)))

    if journal:
        journal.rewrite(outcomes)
    # Another machine knows its own memory best.
    limit = None if executor is not None and max_memory is None else memory
    pool = Workers(
        executor, max(min(count, len(left)), 1), limit, workers is None and _are_small(points, question, memory)
    )
    with progress_shown(), progress_within(stage), pool:
        for point, outcome in pool.outcomes(models(), question):
            keep(point, outcome)
    if journal:
        journal.rewrite(outcomes)
    return _table(points, question, outcomes)


def _are_small(grid: ParameterGrid, question: SweepTask, memory: int) -> bool:
    """Whether a point takes less time than a worker needs to start, as predicted for four of them."""
    if question.method != "solve" or question.truncation is not None:
        return question.method == "analyze"
    for point in {round(share * (grid.size - 1)) for share in (0, 0.3, 0.7, 1)}:
        with contextlib.suppress(PollingError):
            if predicted_time(require_customers(grid.model_at(point)), question.tol or 1e-6, memory) > SMALL_SECONDS:
                return False
    return True


def _is_final(outcome: Outcome) -> bool:
    """Whether a rerun would give the same. It may have more memory or time, or keep its workers."""
    return not any(row.lacked_memory or row.status.kind in (DIED, TimeLimitError.__name__) for row in outcome)


def question_of(
    grid: ParameterGrid, method: str | None, tol: float | None, truncation: Truncation | None, quantiles: object
) -> SweepTask:
    model = grid.model
    method = method_for(model, method)
    levels = checked_levels(quantiles)
    if truncation is not None and method != "solve":
        raise ModelError(f"only the method 'solve' has a truncation, not {method!r}.")
    if isinstance(model, LevyModel):
        if method == "solve":
            raise ModelError(
                "a Lévy model has no chain and no waiting times. Sweep its work by 'analyze' or 'simulate'."
            )
        means = ["mean_work"]
    else:
        may_lose, may_leave = (
            any(getattr(queue, field) for queue in model.queues) or any(name.endswith(field) for name in grid.labels)
            for field in ("capacity", "patience")
        )
        means = ["mean_length", "mean_wait", *["loss_probability"] * may_lose, *["abandon_probability"] * may_leave]
        means += LATER_MEANS
        if truncation is not None and not may_lose:
            Region.of(model, truncation)
    tol = None if tol is None else validation.tolerance(tol)
    return SweepTask(grid.row_names, method, tol, truncation, tuple(means), levels, amounts_of(model))


def _table(grid: ParameterGrid, question: SweepTask, outcomes: Mapping[int, Outcome]) -> SweepTable:
    rows = [
        grid.labels_at(point)
        | {"queue": name}
        | row.found
        | ({"method": row.method} if question.names_method else {})
        | {"status": row.status}
        for point in range(grid.size)
        for name, row in zip(grid.row_names, outcomes[point], strict=True)
    ]
    levels, amount = question.quantiles, question.amounts[0]
    headline = quantile_name(levels[-1], amount) if levels else f"mean_{amount}"
    is_simulated = question.method == "simulate" or any(
        row.method == "simulate" for outcome in outcomes.values() for row in outcome
    )
    return SweepTable(grid.labels, grid.row_names, question.printed, headline, rows, is_simulated, grid.model.time_unit)
