"""Lists of tasks that all cores work through together, without a return to Python between them."""

import functools
import time

import numpy as np

from ctmc_polling.markov.multilevel.smoother import steps
from ctmc_polling.runtime.thread_pool import run_all, thread_count

Tasks = list[np.ndarray]  # each with one row per task

MOST_WAITS = 600_000  # about a third of a millisecond, after which a thread leaves its core to others
SHORT_SCHEDULE = 2**21  # states. On a larger chain a schedule is left now and then, to look for Ctrl-C.


def address(array: np.ndarray | None) -> int:
    return 0 if array is None else array.ctypes.data


def tasks(step: int, ranges: np.ndarray, *arguments: int) -> Tasks:
    """One step over some ranges. Each has its ends, and how many of the tasks just before it may still be running."""
    table = np.empty((len(ranges), steps.TASK_COLUMNS), np.int64)
    table[:, : steps.STEP], table[:, steps.STEP : steps.STEP + 1 + len(arguments)] = ranges, (step, *arguments)
    return [table]


def at_once(ends: list[int]) -> np.ndarray:
    return np.array([(ends[place], ends[place + 1], place) for place in range(len(ends) - 1)])


def shared_out(size: int, unit: int = 1) -> np.ndarray:
    count = thread_count(size, in_schedule=True)
    return at_once([size * part // count // unit * unit for part in range(count)] + [size])


class Schedule:
    """Tasks on a chain of `size` states. `owners` keeps alive all that they point to."""

    def __init__(self, tasks: Tasks, size: int, *owners: object) -> None:
        self._tasks = np.concatenate(tasks)
        self._owners = owners
        self._threads = thread_count(4 * size)
        if self._threads > 1 and not self._tasks[:, steps.BESIDE].any():
            self._threads = 1
        self._most_tasks = 1 + len(self._tasks) * SHORT_SCHEDULE // size

    def play(self) -> None:
        marks = np.zeros(steps.FIRST_MARK + len(self._tasks), np.int64)
        try:
            run_all([functools.partial(self._take_part, marks)] * self._threads)
        finally:
            marks[0] = len(self._tasks)  # after Ctrl-C, the others begin nothing more

    def _take_part(self, marks: np.ndarray) -> None:
        status, done = steps.PAUSED, 0
        while status != steps.FINISHED:
            if status == steps.WAITING:
                time.sleep(5e-5)
            status, done = steps.play(self._tasks, marks, done, MOST_WAITS, self._most_tasks)
