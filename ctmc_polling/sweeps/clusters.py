"""What a sweep must know of Dask: whether the scheduler is still there, and a worker's own memory limit."""

import importlib
from collections.abc import Callable
from concurrent.futures import Executor

from ctmc_polling.errors import ModelError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import bytes_in_words, validation
from ctmc_polling.sweeps.points import Found, Row, Task

# Of its memory limit. By default Dask pauses a worker from this share on, and kills it at 0.95.
PAUSE_SHARE = 0.8


def is_dask(executor: Executor | None) -> bool:
    return type(executor).__module__.partition(".")[0] == "distributed"


def executor_of(given: Executor | None) -> Executor | None:
    """A Dask client's executor. Any other executor, and None, stay as they are."""
    if given is not None and (isinstance(given, type) or not callable(getattr(given, "submit", None))):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, not {validation.shown(given)}."
        )
    if not is_dask(given):
        return given
    import distributed

    return given.get_executor(pure=False) if isinstance(given, distributed.Client) else given


def is_lost_task(error: BaseException) -> bool:
    """Whether this comes from the cluster and not from the task, as when a worker is killed."""
    return type(error).__module__.partition(".")[0] == "distributed"


def has_lost_scheduler(executor: Executor | None) -> bool:
    """While a client tries to reconnect it takes tasks and only buffers them, so their futures never end."""
    return is_dask(executor) and vars(executor)["_client"].status != "running"  # it has no public handle


def on_dask_worker(
    answer: Callable[..., list[Row[Found]]],
    model: Model | LevyModel,
    task: Task[Found],
    memory: int | None,
    sharers: int | None,
) -> list[Row[Found]]:
    """`answer`, within what this worker's memory limit leaves to one of its threads, or to a point that runs alone."""
    import distributed
    import psutil

    worker = distributed.get_worker()
    if not (limit := worker.memory_manager.memory_limit):
        return answer(model, task, memory, sharers)
    importlib.import_module("ctmc_polling.chain.approximation")  # the limit counts the libraries too
    room = int(PAUSE_SHARE * limit) - psutil.Process().memory_info().rss
    outcome = answer(model, task, memory, sharers, room // (sharers or worker.state.nthreads))
    for row in outcome:
        if row.lacked_memory:
            note = f"The Dask worker's own memory limit is {bytes_in_words(limit)}."
            row.status = row.status._replace(reason=f"{row.status.reason} {note}")
    return outcome
