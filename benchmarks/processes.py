"""Measurements in processes of their own, under limits on time, memory and cores."""

import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import psutil

STARTED = "started"
ROUNDS = 3  # in which the sides of a comparison take turns


class Run(NamedTuple):
    seconds: float
    peak: int  # bytes, of the whole process
    added: int  # bytes, beyond what the process held when the clock started
    value: Any


def peak_memory():
    if (status := Path("/proc/self/status")).exists():  # there, ru_maxrss would start from the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def timed(task, *arguments):
    start = time.perf_counter()
    return task(*arguments), time.perf_counter() - start


def _serve(pipe, memory, cores, work, arguments):
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    for item in work(*arguments):
        if item == STARTED:
            held = psutil.Process().memory_info().rss
            pipe.send(item)
        else:
            pipe.send(Run(item[0], peak_memory(), peak_memory() - held, item[1]))


def runs(work, *arguments, limit=None, memory=2e10, cores=None):
    """What a generator yields after STARTED, each a pair of seconds and a value.

    Raises TimeoutError if one takes longer than `limit`, and ChildProcessError if the process fails.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, int(memory), cores, work, arguments))
    process.start()
    theirs.close()
    try:
        ours.recv()
        while ours.poll(limit):
            yield ours.recv()
        raise TimeoutError
    except EOFError:
        process.join()
        if process.exitcode:
            raise ChildProcessError(f"{work.__name__} ended with status {process.exitcode}") from None
    finally:
        process.kill()
        process.join()


def best(found, most=3, seconds=15):
    """The least time of a few runs, with the memory of the first, which reuses none."""
    kept = []
    try:
        for run in found:
            kept.append(run)
            if len(kept) == most or sum(run.seconds for run in kept) > seconds:
                break
    except TimeoutError:
        if not kept:
            raise
    return kept[0]._replace(seconds=min(run.seconds for run in kept))
