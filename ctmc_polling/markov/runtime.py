"""How kernels are compiled and run, how much memory there is, and where progress is told."""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

progress = logging.getLogger("ctmc_polling")

HUGE = 2**24  # from this many states on, the solver spends time to spare memory

Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(
    function: Callable[..., Any] | None = None, *, reorder_sums: bool = False, inner: bool = False, inline: bool = False
) -> Any:
    """Compile with numba, without the GIL, and cache the result if some folder is writable.

    An `inner` or `inline` kernel is only called by others, and is cached as part of them.
    """
    import numba

    if function is None:
        return functools.partial(kernel, reorder_sums=reorder_sums, inner=inner, inline=inline)
    _announce_compilation()
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"} if reorder_sums else False}
    if inner or inline:
        return numba.njit(forceinline=inline, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@functools.cache
def _announce_compilation() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("ctmc_polling"):
                progress.info("compiling kernels for this machine; later runs reuse them")

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


_worker = threading.local()


def cores() -> int:
    if getattr(_worker, "share", None) is not None:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def on_one_core(memory: int) -> Iterator[None]:
    """Keep this thread's work to itself and to so many bytes, while other work has the rest of the machine."""
    before, _worker.share = getattr(_worker, "share", None), memory
    try:
        yield
    finally:
        _worker.share = before


def checkpoint() -> None:
    """Stop a task of `in_threads` whose caller has gone, as after Ctrl-C."""
    if getattr(_worker, "abandoned", None) and _worker.abandoned.is_set():
        raise CancelledError


def in_threads(task: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> Iterator[Result]:
    """Map on all cores, or on `most`. The pool lives for one call, so nothing is left to break in a forked child."""
    items, abandoned = list(items), threading.Event()
    if (threads := min(most or min(cores(), 8), len(items))) < 2 or hasattr(_worker, "abandoned"):
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "abandoned", abandoned))
    try:
        yield from pool.map(task, items)
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def usable_memory() -> int:
    """Bytes that a solve may take by default: most of what the machine and its container have left."""
    if (share := getattr(_worker, "share", None)) is not None:
        return share
    import psutil

    process = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available, *(limit - process.rss for limit in _container_limits())]
    if hasattr(psutil, "RLIMIT_AS") and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - process.vms)
    return max(int(0.8 * min(room)), 2**24)


def _container_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control group and of those above it, in either version."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for _, controllers, path in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                limits.append(int((root / "sys/fs/cgroup" / mount / folder / name).read_text()))
            except (OSError, ValueError):  # no such group here, or "max"
                continue
    return limits
