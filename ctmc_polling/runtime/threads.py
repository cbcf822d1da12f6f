"""How many cores there are, and long tasks on all of them."""

import contextlib
import contextvars
import functools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

from ctmc_polling.runtime.deadline import require_time

# Every wait for another thread wakes this often, because on Windows Ctrl-C cannot end a wait for a lock.
WAKE_SECONDS = 0.1
MOST_THREADS = 8  # for one call, since its work waits for memory

Item = TypeVar("Item")
Value = TypeVar("Value")

_is_on_one_core = contextvars.ContextVar("is_on_one_core", default=False)


class _Worker(threading.local):
    abandoned: threading.Event | None = None  # set in the threads of `in_threads`


_worker = _Worker()


def cores() -> int:
    """The cores that this work may use, by the process's affinity and its container's CPU quota."""
    return 1 if _is_on_one_core.get() else _cores_during(int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _cores_during(second: int) -> int:
    """Reading the quota costs more than a small sweep, yet quota and affinity can change while a process runs."""
    import loky

    return loky.cpu_count()


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """Keep this thread's work to itself, while other work has the rest of the machine."""
    token = _is_on_one_core.set(True)
    try:
        yield
    finally:
        _is_on_one_core.reset(token)


def checkpoint() -> None:
    """Stop work whose time is up, and a task of `in_threads` whose caller has gone, as after Ctrl-C."""
    require_time()
    if _worker.abandoned and _worker.abandoned.is_set():
        raise CancelledError


def in_threads(task: Callable[[Item], Value], items: Iterable[Item], most: int | None = None) -> Iterator[Value]:
    """Map on all cores, or on `most`. The pool lives for one call, so nothing is left to break in a forked child."""
    items = list(items)
    if (threads := min(most or min(cores(), MOST_THREADS), len(items))) < 2 or _worker.abandoned:
        yield from map(task, items)
        return
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "abandoned", abandoned))
    try:
        # The context carries the memory budget.
        futures = deque(pool.submit(contextvars.copy_context().run, task, item) for item in items)
        while futures:
            if wait([futures[0]], WAKE_SECONDS).done:
                yield futures.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
