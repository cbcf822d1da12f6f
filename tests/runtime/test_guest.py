"""What a call leaves as it was in the caller's process, and the places from which a sweep can be called."""

import logging
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import threadpoolctl

import ctmc_polling as cp
from ctmc_polling.runtime import progress, settings, status
from ctmc_polling.sweeps.points import answer
from tests.support.manual import ROOT
from tests.support.models import queue

MM1 = cp.Model([queue(0.5)])
# Two workers on any machine. The mean length of the M/M/1 queue at the load k/20 is k/(20 − k).
PRELUDE = """
import ctmc_polling as cp
model = cp.Model([cp.Queue(arrival_rate=0.5, service=cp.Exponential(mean=1), discipline="exhaustive")])

def sweep_is_right(workers=None):
    from ctmc_polling.sweeps import sweeping, workers as pools
    sweeping.local_count = lambda memory, wanted: pools.local_count(memory, wanted or 2)
    rows = cp.sweep(model, {"load": [k / 20 for k in range(1, 11)]}, workers=workers).rows
    return all(abs(row["mean_length"] * (20 - k) / k - 1) < 1e-6 for k, row in enumerate(rows, 1))
"""


def printed(tmp_path, program, **environment):
    """By a script without a `__main__` guard."""
    (script := tmp_path / "script.py").write_text(PRELUDE + program)
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def overlapping(block, look):
    """What two threads see inside a block, the second once the first has left, and what the first sees after it."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        blocks = block(), block()
        first.submit(blocks[0].__enter__).result()
        second.submit(blocks[1].__enter__).result()
        seen = [first.submit(look).result()]
        first.submit(blocks[0].__exit__, None, None, None).result()
        seen.append(second.submit(look).result())
        second.submit(blocks[1].__exit__, None, None, None).result()
        return [*seen, first.submit(look).result(), second.submit(look).result()]


def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def four_blas_threads():
    before = {library: library.get_num_threads() for library in settings._blas_libraries()}
    settings._set_for_the_process(dict.fromkeys(before, 4))  # as on a machine with four cores
    if blas_threads() != {4}:
        pytest.skip("this BLAS has no limit for the whole process")
    yield
    settings._set_for_the_process(before)


STATE = """
import atexit, gc, logging, multiprocessing, os, random, signal, sys, threading, warnings
import loky, matplotlib, numba.core.event, numpy as np, scipy.linalg, scipy.sparse, scipy.special, threadpoolctl
from ctmc_polling.runtime import status

def state():
    logger = logging.getLogger("ctmc_polling")
    return {
        "BLAS": sorted((each["filepath"], each["num_threads"]) for each in threadpoolctl.threadpool_info()),
        "environment": dict(os.environ),
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "logging": (logger.level, logger.disabled, logger.handlers[:], logger.filters[:], logging.root.handlers[:]),
        "matplotlib": repr(dict.items(matplotlib.rcParams)),
        "numba": {kind: found[:] for kind, found in numba.core.event._registered.items() if found},
        "numpy": (np.geterr(), np.get_printoptions()),
        "random": (random.getstate(), repr(np.random.get_state())),
        "recursion": sys.getrecursionlimit(),
        "signals": [signal.getsignal(number) for number in signal.Signals],
        "start method": multiprocessing.get_start_method(allow_none=True),
        "warnings": [each for each in warnings.filters if not each[2].__module__.startswith("numba")],
    }

forks = []
if sys.platform != "win32":
    os.register_at_fork(before=lambda: forks.append(1))
atexit.register(print, "end")
print("start")
threadpoolctl.threadpool_limits(4)
sys.stderr.isatty, status.QUIET_SECONDS = lambda: True, -1
before = state()
print(sweep_is_right(), sweep_is_right(2), forks, multiprocessing.active_children())
cp.solve(model, solver="tensor").summary()
cp.analyze(model).waiting_time(0).cdf(1)
cp.simulate(model, precision=0.1)
cp.check_pgf(lambda z: 0.5 / (1 - z / 2), cp.solve(model).queue_lengths().total())
cp.optimize(model, {"load": cp.Between(0.1, 0.5)}, "Q1.mean_wait", method="analyze")
scipy.linalg.lu_factor(np.eye(200) + 1)  # which hangs after a fork
print([name for name, now in state().items() if now != before[name]])
"""


@pytest.mark.slow
def test_the_process_is_left_as_it_was_and_its_script_runs_once(tmp_path):
    assert printed(tmp_path, STATE) == "start\nTrue True [] []\n[]\nend\n"


HOSTS = """
import concurrent.futures, loky, multiprocessing
shared = loky.get_reusable_executor(1)
print(shared.submit(sweep_is_right).result())
with concurrent.futures.ThreadPoolExecutor(2) as threads:
    print(list(threads.map(sweep_is_right, [None, 2])))
print(loky.get_reusable_executor(1) is shared, shared.submit(abs, -1).result())
with multiprocessing.get_context("fork").Pool(1) as daemons:
    print(daemons.map(sweep_is_right, [None, 2]))
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forked:
    print(forked.submit(sweep_is_right, 2).result())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caller forks")
@pytest.mark.study
def test_a_sweep_runs_in_the_callers_workers_and_threads(tmp_path):
    assert printed(tmp_path, HOSTS) == "True\n[True, True]\nTrue 1\n[True, True]\nTrue\n"


WITHOUT_JIT = """
simulate = lambda model: cp.simulate(model, 1, customers=50_000)
for method in (cp.solve, lambda model: cp.solve(model, 0.1, solver="tensor"), cp.analyze, simulate):
    print(abs(method(model).waiting_time(0).mean() - 1) < 0.1)
print(abs(cp.solve(model, 1e-10).waiting_time(0).icdf(0.95) - 2 * 2.302585092994046) < 1e-7)
"""


@pytest.mark.study
def test_without_numbas_compiler_each_method_is_right(tmp_path):
    assert printed(tmp_path, WITHOUT_JIT, NUMBA_DISABLE_JIT="1") == "True\n" * 5


def test_other_peoples_functions_compile_unseen(caplog):
    cp.solve(MM1)
    made = eval("lambda x: 1 / (2 + x)", {})  # it has no module, like those of SymPy
    with caplog.at_level("INFO", "ctmc_polling"):
        assert numba.njit(made)(2.0) == 0.25
    assert not caplog.records


def test_our_kernels_tell_that_they_compile(caplog):
    with caplog.at_level("INFO", "ctmc_polling"):
        assert cp.runtime.kernel(eval("lambda x: 2 * x", {"__name__": "made"}))(2) == 4
    assert "compiling kernels" in caplog.text


def test_the_limit_on_blas_lasts_until_the_last_thread_leaves(four_blas_threads):
    assert overlapping(settings.one_blas_thread, blas_threads) == [{1}, {1}, {4}, {4}]


def test_the_callers_own_limits_work_around_ours_and_after_it(four_blas_threads):
    def under_a_limit():
        with threadpoolctl.threadpool_limits(3):
            with settings.one_blas_thread():
                inside = blas_threads()
            return inside, blas_threads()

    with settings.one_blas_thread():
        pass
    with ThreadPoolExecutor(1) as other:
        assert other.submit(under_a_limit).result() == ({1}, {3})
    assert blas_threads() == {4}


FORK = """
import concurrent.futures, os
from ctmc_polling.runtime import settings
libraries = settings._blas_libraries()
settings._set_for_the_process(dict.fromkeys(libraries, 4))
before = [library.get_num_threads() for library in libraries]
concurrent.futures.ThreadPoolExecutor(1).submit((block := settings.one_blas_thread()).__enter__).result()
if not os.fork():
    print([library.get_num_threads() for library in libraries] == before, flush=True)
    os._exit(0)
os.wait()
block.__exit__(None, None, None)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caller forks")
def test_a_child_does_not_keep_the_limit_of_a_thread_that_it_lacks(tmp_path):
    assert printed(tmp_path, FORK) == "True\n"


def test_a_blas_with_a_count_for_each_thread_gets_each_back(monkeypatch):
    class Library(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = Library()
    monkeypatch.setattr(settings, "_blas_libraries", lambda: [library])
    assert overlapping(settings.one_blas_thread, library.get_num_threads) == [1, 1, 4, 4]


@pytest.mark.slow
def test_trains_on_threads_leave_blas_as_it_was(four_blas_threads):
    models = [cp.Model([queue(rate, 1.0, cp.KLimited(1), 0.1)] * 3) for rate in (0.02, 0.1, 0.05, 0.15)]
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda model: cp.solve(model, 1e-3, solver="tensor"), models))
    assert blas_threads() == {4}


def test_a_point_has_one_blas_thread_wherever_it_runs(four_blas_threads):
    class Looking:
        def outcome(self, model, memory):
            return blas_threads()

    assert (answer(MM1, Looking(), None, 1), blas_threads()) == ({1}, {4})


def test_a_filter_of_warnings_holds_on_its_own_thread_and_is_taken_back():
    def is_raised():
        try:
            np.ones(1, complex).astype(float)
        except np.exceptions.ComplexWarning:
            return True
        return False

    def block():
        return settings.own_warnings("error", np.exceptions.ComplexWarning)

    with warnings.catch_warnings(action="ignore"):
        before = warnings.filters[:]
        assert overlapping(block, is_raised) == [True, True, False, False]
        with block(), ThreadPoolExecutor(1) as other:
            assert not other.submit(is_raised).result()
        assert warnings.filters == before


def test_the_status_line_sends_nothing_to_the_callers_handlers(caplog, capsys, monkeypatch):
    monkeypatch.setattr(status, "QUIET_SECONDS", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert caplog.handler.level == logging.NOTSET  # as after basicConfig()
    cp.sweep(MM1, {"load": [0.1, 0.2]}, workers=1)
    assert "2 of 2 points" in capsys.readouterr().err
    assert not caplog.records


def test_each_thread_tells_its_own_stage(caplog):
    with caplog.at_level("INFO", "ctmc_polling"), status.progress_within(lambda: "50% done"):
        with ThreadPoolExecutor(1) as other:
            other.submit(progress.info, "%d states", 1).result()
        progress.info("%d states", 2)
    assert caplog.messages == ["1 states", "50% done; 2 states"]
