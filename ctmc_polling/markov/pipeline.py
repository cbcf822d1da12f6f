"""Tasks on several threads, each after those that it reads from. The result is that of running them in order."""

import threading
from collections.abc import Callable

import numpy as np

from ctmc_polling.markov.runtime import cores


class Pipeline:
    """A fixed schedule for tasks of equal length, where reads[a, b] says that a must wait for b < a."""

    def __init__(self, reads: np.ndarray) -> None:
        self._needs = [np.flatnonzero(row[:task]).tolist() for task, row in enumerate(reads)]
        self._lanes: list[list[int]] = [[] for _ in range(min(cores(), 4))]
        waiting, rounds = list(range(len(reads))), 0
        while waiting:
            ready = [task for task in waiting if set(self._needs[task]).isdisjoint(waiting)]
            for lane, task in zip(self._lanes, ready, strict=False):
                lane.append(task)
                waiting.remove(task)
            rounds += 1
        if rounds > 0.85 * len(reads):  # too little overlap to pay for a thread
            self._lanes = [list(range(len(reads)))]

    def run(self, task: Callable[[int], None]) -> None:
        finished = [threading.Event() for _ in self._needs]
        failures: list[BaseException] = []

        def work(lane: list[int]) -> None:
            try:
                for number in lane:
                    for needed in self._needs[number]:
                        finished[needed].wait()
                    if not failures:
                        task(number)
                    finished[number].set()
            except BaseException as failure:  # Ctrl-C too: nobody may be left waiting
                failures.append(failure)
                for event in finished:
                    event.set()

        helpers = [threading.Thread(target=work, args=(lane,), daemon=True) for lane in self._lanes[1:] if lane]
        for helper in helpers:
            helper.start()
        work(self._lanes[0])
        for helper in helpers:
            helper.join()
        if failures:
            raise failures[0]
