"""Whatever is asked of a result stays within its max_memory, or is refused."""

import contextlib
import gc
import pickle
import sys
import tracemalloc

import numpy as np
import psutil
import pytest

import ctmc_polling as cp
from ctmc_polling.runtime import memory_budget
from tests.support.models import queue

MODEL = cp.Model([queue(0.3, 1.0, "decrementing", 0.1), queue(0.4, 1.0, cp.BinomialGated(0.5), 0.1)])
TRUNCATION = cp.Truncation([16, 16])
QUESTIONS = {
    "a wait's cdf": lambda solution, _: solution.waiting_time(1).cdf(5),
    "a wait's moment": lambda solution, _: solution.waiting_time(0).moment(2),
    "a sojourn's transform": lambda solution, _: solution.sojourn_time(0).lst(1 + 1j),
    "a cycle": lambda solution, _: solution.cycle_time(0).cdf(3),
    "an epoch": lambda solution, _: solution.queue_lengths("service_start", 1).mean(),
    "the work": lambda solution, _: solution.workload().total().cdf(2),
    "an export": lambda solution, folder: solution.chain.export(folder / "chain.mtx"),
}


def solved(limit, truncation=TRUNCATION):
    with memory_budget(limit):
        solution = cp.solve(MODEL, 1e-6, truncation, limit)
    return solution


def peak_of(task):
    """The most bytes that NumPy and Python hold during a task, which may be refused."""
    tracemalloc.start()
    try:
        with contextlib.suppress(cp.TooLargeError):
            task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_a_later_question_keeps_to_max_memory(ask, tmp_path):
    ask(solved(50e6), tmp_path)  # with room it is answered, and its kernels are loaded
    for limit in (3.5e6, 6e6):
        assert peak_of(lambda: ask(solved(limit), tmp_path)) <= limit  # noqa: B023


@pytest.mark.slow
@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_a_budget_sees_the_arrays_that_a_result_keeps(ask, tmp_path):
    """NumPy tells tracemalloc of each buffer, so that is a count of its own."""
    ask(solved(50e6), tmp_path)  # fills the caches that belong to no result
    tracemalloc.start()
    try:
        ask(solution := solved(50e6), tmp_path)
        gc.collect()
        buffers = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
    finally:
        tracemalloc.stop()
    assert solution.budget.held() >= 0.95 * sum(trace.size for trace in buffers.traces)


@pytest.mark.slow
def test_a_refusal_names_the_limit_and_spoils_no_other_question():
    solution = pickle.loads(pickle.dumps(solved(6e6)))
    with pytest.raises(cp.TooLargeError, match="max_memory allows 6 MB"):
        solution.waiting_time(1).cdf(5)
    assert solution.waiting_time(1).mean() == pytest.approx(solved(50e6).waiting_time(1).mean(), rel=1e-9)


@pytest.mark.parametrize("time", [1, 1e4])
def test_a_transient_keeps_to_max_memory(time):
    cp.transient(MODEL, [time], truncation=TRUNCATION, max_memory=50e6)
    for limit in (3.5e6, 6e6):
        assert peak_of(lambda: cp.transient(MODEL, [time], truncation=TRUNCATION, max_memory=limit)) <= limit  # noqa: B023


def test_an_export_of_a_results_chain_is_refused_within_the_results_limit(tmp_path):
    course = cp.transient(MODEL, [1], truncation=cp.Truncation([6, 6]), max_memory=5e5)
    with pytest.raises(cp.TooLargeError, match=r"the export needs .* max_memory allows 0\.5 MB"):
        course.chain.export(tmp_path / "chain.drn")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on the address space")
def test_a_limit_on_the_address_space_gives_a_refusal():
    """It is too large for the 30 MB that are left, whatever max_memory promises."""
    model = cp.load_example("residing")
    cp.transient(model, [1], truncation=cp.Truncation([3, 3]))
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 30 * 10**6, before[1]))
    try:
        with pytest.raises(cp.TooLargeError, match="the machine"):
            cp.transient(model, [1], truncation=cp.Truncation([4000, 4000]), max_memory="100 GB")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
