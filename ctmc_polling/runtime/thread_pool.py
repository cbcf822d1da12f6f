"""Short tasks on all cores at once, and long calls that Ctrl-C can leave.

A pool's futures cost more than a small sweep does, so helpers here wait on plain locks. They end when idle
for a moment, and a forked child starts without any.
"""

import contextvars
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctmc_polling.runtime import WAKE_SECONDS, checkpoint, cores
from ctmc_polling.runtime.deadline import require_time, seconds_left
from ctmc_polling.runtime.threads import MOST_THREADS, Item, Value

LEAST_SHARE = 2**15  # entries that are worth a thread


class _Helper:
    def __init__(self) -> None:
        self._begin = threading.Lock()
        self._end = threading.Lock()
        self._claim = threading.Lock()
        for lock in (self._begin, self._end, self._claim):
            lock.acquire()
        self._task: Callable[[], object] = tuple
        self._outcome: tuple[object, BaseException | None] = None, None
        threading.Thread(target=self._serve, name=__name__, daemon=True).start()

    def start(self, task: Callable[[], object]) -> "_Helper":
        self._task = functools.partial(contextvars.copy_context().run, task)  # the context carries the memory budget
        self._begin.release()
        return self

    def is_claimed(self) -> bool:
        """Take an idle helper, unless it has ended."""
        return self._claim.acquire(blocking=False)

    def result(self) -> Any:
        while not self._end.acquire(True, WAKE_SECONDS):
            require_time()
        result, failure = self._outcome
        self._outcome = (None, None)
        _idle.append(self)
        if failure:
            raise failure
        return result

    def _serve(self) -> None:
        while True:
            if self._begin.acquire(timeout=WAKE_SECONDS):
                try:
                    self._outcome = self._task(), None
                except BaseException as failure:
                    self._outcome = None, failure
                self._task = tuple
                self._claim.release()
                self._end.release()
            elif self._claim.acquire(blocking=False):  # nobody can start it from now on
                return


_idle: list[_Helper] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _started(task: Callable[[], object]) -> _Helper:
    try:
        while not (helper := _idle.pop()).is_claimed():
            pass
    except IndexError:
        helper = _Helper()
    return helper.start(task)


def run_all(tasks: Sequence[Callable[[], Value]]) -> list[Value]:
    """Run the tasks at once, each on a thread of its own if there is more than one core."""
    checkpoint()
    if len(tasks) == 1 or cores() == 1:
        return [task() for task in tasks]
    helpers = [_started(task) for task in tasks[1:]]
    return [tasks[0](), *(helper.result() for helper in helpers)]


def thread_count(size: int, in_schedule: bool = False) -> int:
    """How many threads are worth it. Those in a schedule are awake already, so they take smaller shares."""
    least = LEAST_SHARE // 16 if in_schedule else LEAST_SHARE
    return 1 if size < 2 * least else min(cores(), size // least, MOST_THREADS)


def split(items: Sequence[Item], count: int) -> list[Sequence[Item]]:
    return [items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count)]


def parallel_map(task: Callable[[int, Item], Value], items: Sequence[Item], n_threads: int) -> list[Value]:
    """task(thread, item) for each item. Each thread gets a run of successive items."""
    if min(n_threads, len(items)) <= 1:
        return [task(0, item) for item in items]

    def play(thread: int, run: Sequence[Item]) -> list[Value]:
        return [task(thread, item) for item in run]

    runs = enumerate(split(items, min(n_threads, len(items))))
    return list(itertools.chain(*run_all([functools.partial(play, *run) for run in runs])))


def in_ranges(kernel: Callable[..., Value], size: int, *arguments: object) -> list[Value]:
    """kernel(low, high, *arguments) on ranges that cover 0 to `size`."""
    checkpoint()
    if (count := thread_count(size)) == 1:
        return [kernel(0, size, *arguments)]
    ends = [size * part // count for part in range(count + 1)]
    return run_all([functools.partial(kernel, *ends[part : part + 2], *arguments) for part in range(count)])


def from_counts(
    kernel: Callable[..., object], size: int, counts: Sequence[int | np.integer | tuple[int, int]], *arguments: object
) -> None:
    """kernel(low, high, before, *arguments) on the ranges of `counts`, where `before` sums the earlier ones."""
    ends = [size * part // len(counts) for part in range(len(counts) + 1)]
    before = np.array(counts).cumsum(axis=0) - np.array(counts)
    run_all([functools.partial(kernel, *ends[k : k + 2], before[k], *arguments) for k in range(len(counts))])


def gathered(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """array[indices], on all cores."""
    out = np.empty((len(indices), *array.shape[1:]), array.dtype)

    def take(low: int, high: int) -> None:
        for first in range(low, high, LEAST_SHARE):
            part = slice(first, min(first + LEAST_SHARE, high))
            np.take(array, indices[part], axis=0, out=out[part], mode="clip")  # other modes copy `out`

    in_ranges(take, len(indices))
    return out


def interruptible(call: Callable[..., Value], *arguments: object, size: float = math.inf) -> Value:
    """Wait for a call that releases the GIL but never looks for signals. After Ctrl-C it ends unseen.

    One that passes over a small `size` of states is just made. Under a time limit, less counts as small.
    """
    checkpoint()
    return (
        call(*arguments)
        if size < (2**22 if seconds_left() == math.inf else 2**16)
        else _started(functools.partial(call, *arguments)).result()
    )
