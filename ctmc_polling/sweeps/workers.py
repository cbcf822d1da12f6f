"""Runs many points on an executor, and goes on when memory is short or a worker dies."""

import collections
import functools
import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from typing import ParamSpec, TypeVar

from loky import ProcessPoolExecutor
from loky.backend import get_context

from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.status import Status
from ctmc_polling.runtime import WAKE_SECONDS, checkpoint, cores, progress, usable_memory
from ctmc_polling.sweeps.clusters import has_lost_scheduler, is_dask, is_lost_task, on_dask_worker
from ctmc_polling.sweeps.points import Found, Row, Task, answer

DIED = "WorkerError"
LEAST_MEMORY = 2**28  # for which one more worker is started
QUEUED = 3  # points for each worker, which nobody feeds while this process is at one of its own
MOST_PENDING = 2000  # on a caller's executor, whose size is unknown

# Each worker has one core, so BLAS must not start threads.
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


_Job = tuple[int, Model | LevyModel]  # the number of a point, and its model
_Attempt = tuple[int, Model | LevyModel, list[Row[Found]] | BaseException]  # and its outcome, or why its worker failed
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _InProcess(Executor):
    def submit(
        self, task: Callable[Arguments, Value], /, *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Future[Value]:
        future = Future[Value]()
        future.set_result(task(*arguments, **named))
        return future


def _end_with(parent: int) -> None:
    """A worker must not outlive a sweep that was killed."""
    import psutil

    def watch() -> None:
        while os.getppid() == first_parent and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep answers Ctrl-C, and then ends its workers
    first_parent = os.getppid()
    threading.Thread(target=watch, daemon=True).start()


def local_count(memory: int | None, wanted: int | None = None) -> int:
    if multiprocessing.current_process().daemon:  # such a process may not start others
        return 1
    return wanted or min(cores(), max((memory or usable_memory()) // LEAST_MEMORY, 1))


class Workers:
    """The caller's executor, or else `count` local processes, which also take over if that executor breaks.

    If the points `are_small`, this process is one of the `count`, so that none waits for a worker to start.
    """

    def __init__(self, executor: Executor | None, count: int, memory: int | None, are_small: bool = False) -> None:
        self._takes_part = are_small and executor is None and count > 1
        self._executor = executor or (_InProcess() if count == 1 else None)
        self._is_foreign = executor is not None
        self._pools: list[ProcessPoolExecutor] = []  # all that were started here; only the last may still run
        self._count = count
        self._memory = memory

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._is_foreign:
            self._drop_executor()

    def outcomes(self, models: Iterable[_Job], task: Task[Found]) -> Iterator[tuple[int, list[Row[Found]]]]:
        """Each point's outcome as it comes. One that lost its worker, or lacked memory, is tried again, alone."""
        doubtful = []
        for point, model, outcome in self._shared(models, task) if self._takes_part else self._run(models, task, False):
            if isinstance(outcome, BaseException) or (self._sharers != 1 and any(row.lacked_memory for row in outcome)):
                doubtful.append((point, model))
            else:
                yield point, outcome
        for point, model in doubtful:
            for _ in range(2):
                ((_, _, outcome),) = self._run([(point, model)], task, is_alone=True)
                if not isinstance(outcome, BaseException):
                    break
            if isinstance(outcome, BaseException):
                outcome = task.refused(Status(DIED, f"its worker failed with {Status.of(outcome)}"))
            yield point, outcome

    @property
    def _sharers(self) -> int | None:
        return None if self._is_foreign else self._count

    def _shared(self, models: Iterable[_Job], task: Task[Found]) -> Iterator[_Attempt[Found]]:
        """This process solves points too. The workers first load their kernels on copies of the first point."""
        pending: dict[Future[list[Row[Found]]], tuple[int, Model | LevyModel, Executor]] = {}
        rehearsals: list[Future[list[Row[Found]]]] = []

        def collected(futures: Iterable[Future[list[Row[Found]]]]) -> Iterator[_Attempt[Found]]:
            for future in futures:
                point, model, executor = pending.pop(future)
                yield point, model, self._outcome(future, executor)

        for point, model in models:
            yield from collected([future for future in pending if future.done()])
            if len(pending) < QUEUED * sum(future.done() for future in rehearsals):
                future, executor = self._submitted(model, task, self._count)
                pending[future] = point, model, executor
                continue
            if not rehearsals:
                rehearsals = [self._submitted(model, task, self._count)[0] for _ in range(self._count - 1)]
            yield point, model, answer(model, task, self._memory, self._count)
        while pending:
            checkpoint()
            yield from collected(wait(pending, WAKE_SECONDS, FIRST_COMPLETED).done)

    def _run(self, models: Iterable[_Job], task: Task[Found], is_alone: bool) -> Iterator[_Attempt[Found]]:
        pending: dict[Future[list[Row[Found]]], tuple[int, Model | LevyModel, Executor]] = {}
        finished: queue.SimpleQueue[Future[list[Row[Found]]]] = queue.SimpleQueue()
        fresh = iter(models)
        again = collections.deque[_Job]()
        try:
            while True:
                has_room = len(pending) < (self._sharers or MOST_PENDING) and finished.empty()
                if has_room and (entry := again.popleft() if again else next(fresh, None)):
                    future, executor = self._submitted(entry[1], task, 1 if is_alone else self._sharers)
                    pending[future] = *entry, executor
                    future.add_done_callback(finished.put)
                    continue
                if not pending:
                    return
                try:
                    future = finished.get(timeout=WAKE_SECONDS)
                except queue.Empty:
                    checkpoint()
                    if has_lost_scheduler(self._executor):
                        self._give_up_executor("its scheduler is gone")
                    # An executor that was given up may never end its futures.
                    for future, (point, model, executor) in list(pending.items()):
                        if executor is not self._executor and executor not in self._pools:
                            again.append((point, model))
                            del pending[future]
                    continue
                if future not in pending:
                    continue
                point, model, executor = pending.pop(future)
                outcome = self._outcome(future, executor)
                # A caller's pool takes all its waiting points down with it, so none of them is a suspect.
                if isinstance(outcome, BrokenExecutor | CancelledError) and executor not in self._pools:
                    again.append((point, model))
                else:
                    yield point, model, outcome
        finally:
            for future in pending:
                if self._is_foreign:
                    future.cancel()

    def _submitted(
        self, model: Model | LevyModel, task: Task[Found], sharers: int | None
    ) -> tuple[Future[list[Row[Found]]], Executor]:
        while True:
            executor = self._executor = self._executor or self._local_pool()
            run = functools.partial(on_dask_worker, answer) if is_dask(executor) else answer
            try:
                return executor.submit(run, model, task, self._memory, sharers), executor
            except Exception as error:
                # A caller's executor that was shut down, or has lost its scheduler, has its own errors.
                if self._is_foreign:
                    self._give_up_executor(Status.of(error))
                elif isinstance(error, BrokenExecutor):
                    self._drop_executor()
                else:
                    raise

    def _outcome(self, future: Future[list[Row[Found]]], executor: Executor) -> list[Row[Found]] | BaseException:
        try:
            return future.result()
        except Exception as error:
            if not (isinstance(error, BrokenExecutor | CancelledError) or is_lost_task(error)):
                raise
            if isinstance(error, BrokenExecutor | CancelledError) and executor is self._executor:
                if self._is_foreign:
                    self._give_up_executor("it has cancelled a point" if future.cancelled() else Status.of(error))
                else:
                    self._drop_executor()
            return error

    def _local_pool(self) -> Executor:
        # Its context "loky" starts a new interpreter, and does not run the caller's script again there.
        # A fork would be faster, but it can deadlock BLAS, in the caller too.
        pool = ProcessPoolExecutor(
            self._count - self._takes_part,
            context=get_context("loky"),
            initializer=_end_with,
            initargs=(os.getpid(),),
            env=_ONE_THREAD,
        )
        self._pools.append(pool)
        return pool

    def _give_up_executor(self, reason: str | Status) -> None:
        progress.warning("the executor failed, so local workers go on: %s", reason)
        self._drop_executor()

    def _drop_executor(self) -> None:
        if self._executor in self._pools:
            self._pools[-1].shutdown(kill_workers=True)
        self._executor = None
        self._is_foreign = False
