"""Measurements of our solver alone. Each function gives lines for a table of what was measured and its figure."""

import compileall
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np

import ctmc_polling as cp
from benchmarks import tools
from benchmarks.processes import ROUNDS, STARTED, best, runs, timed
from benchmarks.suite import SUITE, ring
from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.thread_pool import in_ranges

LARGE = ["limited-3", "exhaustive-3", "gated-2", "ring-16"]
TENFOLD = SUITE["limited-3"][0], cp.Truncation(total=239)


def _each(figures, form):
    return ", ".join(f"{name} {figure:{form}}" for name, figure in figures.items())


def _in_turns(*contestants):
    """The best run of each, over rounds in which they take turns, so that a slow spell of the machine hits all."""
    rounds = [[best(runs(tools.ours, *case, cores=cores), 3, 10) for case, cores in contestants] for _ in range(ROUNDS)]
    return [min(own, key=lambda run: run.seconds) for own in zip(*rounds, strict=True)]


def threads():
    pairs = {name: _in_turns((SUITE[name], 1), (SUITE[name], 2)) for name in LARGE}
    yield (
        "two threads against one",
        _each({name: one.seconds / two.seconds for name, (one, two) in pairs.items()}, ".2f"),
    )


def growth():
    small, large = _in_turns((SUITE["limited-3"], None), (TENFOLD, None))
    yield (
        f"limited-3 with {large.value[0] / small.value[0]:.1f} times the states",
        f"{large.seconds / small.seconds:.1f} times the time, {large.added / small.added:.1f} times the memory",
    )


def _least_truncation(model, found, tol):
    """Of plain totals and shrunk copies of the truncation `found`, the one with the fewest states that meets `tol`."""

    def shrunk(share):
        return cp.Truncation(
            [round(share * cap) for cap in found.caps], found.total and round(share * found.total), found.weights
        )

    candidates = []
    for family, low, high in (
        (shrunk, 0.7, 1.0),
        (lambda share: cp.Truncation(total=round(share * max(found.caps))), 0.7, 1.7),
    ):
        while high - low > 0.02:
            middle = (low + high) / 2
            solution = cp.solve(model, tol / 10, family(middle))
            if solution.error.estimate <= tol:
                high = middle
                candidates.append((solution.chain.states, family(middle)))
            else:
                low = middle
    return min(candidates, key=lambda candidate: candidate[0], default=(0, found))[1]


def search():
    ratios = {}
    for name in ("residing-2", "limited-2", "limited-3", "exhaustive-3", "gated-2"):
        model = SUITE[name][0]
        least = _least_truncation(model, cp.solve(model, 1e-8).chain.truncation, 1e-8)
        searched, given = _in_turns(((model, None, 1e-8), None), ((model, least, 1e-8), None))
        ratios[name] = searched.seconds / given.seconds
    yield "`solve(tol=1e-8)` against one solve on the least truncation", _each(ratios, ".1f")


def _solve_ring():
    tools.load_kernels()
    yield STARTED
    solution, seconds = timed(cp.solve, ring(20), 1e-9, None, "12 GB")
    waiting = (
        solution.summary().to_dict()["queues"][0]["mean_length"]
        - solution.server_time().to_dict()["queues"][0]["serving"]
    )
    yield seconds, (solution.chain.states, waiting)


def largest():
    run = next(runs(_solve_ring))
    yield (
        f"the ring of 20, with {run.value[0]:,} states",
        f"{run.seconds:.0f} s, {run.peak / 1e9:.1f} GB, waiting probability {run.value[1]:.8f}",
    )


def start_up():
    def seconds(*arguments, **variables):
        command = [sys.executable, *arguments]
        return timed(lambda: subprocess.run(command, env=os.environ | variables, capture_output=True, check=True))[1]

    compileall.compile_dir(cp.__path__[0], quiet=1)  # as an installation does
    solve = "-m", "ctmc_polling", "solve", "data/gallery/voice-and-data.toml"
    pairs = np.array([(seconds(*solve), seconds("-c", "import numba, scipy.sparse.linalg")) for _ in range(7)]).min(
        axis=0
    )
    yield "`ctmc-polling solve` against importing numba and SciPy", f"{pairs[0]:.2f} s, {pairs[0] / pairs[1]:.1f} times"
    with tempfile.TemporaryDirectory() as folder:
        yield "the same, on its first run", f"{seconds(*solve, NUMBA_CACHE_DIR=folder):.0f} s"


def _interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    tools.load_kernels()
    yield STARTED
    for delay in (0.5, 1.5, 3, 4.5, 6, 9):
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.perf_counter()
        try:
            while True:
                cp.solve(TENFOLD[0], 1e-9, TENFOLD[1])
        except KeyboardInterrupt:
            yield time.perf_counter() - start - delay, None


def interruption():
    yield (
        "the longest of six waits after Ctrl-C, on 14 million states",
        f"{max(run.seconds for run in runs(_interrupt)):.2f} s",
    )


@kernel
def _triad(low, high, a, b, c):
    for j in range(np.uint64(low), np.uint64(high)):
        a[j] = b[j] + 3.0 * c[j]


def _stream():
    def rate(size, task, *arguments):
        return size / min(timed(task, *arguments)[1] for _ in range(7))

    yield STARTED
    level = cp.solve(TENFOLD[0], 0.1, TENFOLD[1])._first.solved._solver.method.hierarchy.fine
    arrays, x, (ptr, *_) = np.ones((3, 40_000_000)), np.ones(level.size), level.jumps
    earlier, lagged, inside = (int(row[-1] - row[0]) for row in ptr)
    # Each array counts once for each time that it is read or written in order. A sweep's chances mostly
    # follow from those in the cache.
    swept = 12 * lagged + 4 * earlier + level.segments.nbytes + 2 * x.nbytes + 24 * len(level.fed)
    multiplied = 12 * (earlier + lagged + inside) + ptr.nbytes + 2.5 * x.nbytes
    triad = rate(arrays.nbytes, in_ranges, _triad, arrays.shape[1], *arrays)
    yield 0, (triad, rate(swept, level.play, level.sweeping(x), x), rate(multiplied, level.imbalance, x))


def bandwidth():
    triad, sweep, product = next(runs(_stream)).value
    yield (
        f"share of the memory bandwidth, which is {triad / 1e9:.0f} GB/s",
        f"a sweep {sweep / triad:.0%}, a matrix-vector product in double-double {product / triad:.0%}",
    )


TARGETS = {task.__name__: task for task in (threads, growth, search, largest, start_up, interruption, bandwidth)}
