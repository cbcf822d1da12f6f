"""The process and its surroundings: containers, threads and Ctrl-C."""

import _thread
import logging
import signal
import threading

import pytest

import ctmc_polling as cp
from ctmc_polling.runtime import cores, in_threads, thread_pool, threads
from ctmc_polling.runtime.machine import container_room
from tests.support import closed_forms
from tests.support.models import exp, queue

VERSION_1 = {"proc/self/cgroup": "4:cpu,memory:/job/step\n3:pids:/\n"}
VERSION_2 = {"proc/self/cgroup": "0::/pod/box\n"}
JOB, BOX = "sys/fs/cgroup/memory/job", "sys/fs/cgroup/pod/box"


@pytest.mark.parametrize(
    ("files", "room"),
    [
        ({}, []),
        (VERSION_1 | {f"{JOB}/memory.limit_in_bytes": "5000\n"}, [4900]),
        (
            VERSION_1
            | {
                f"{JOB}/memory.limit_in_bytes": "5000\n",
                f"{JOB}/memory.usage_in_bytes": "4000\n",
                f"{JOB}/memory.stat": "inactive_file 1\ntotal_inactive_file 500\ntotal_active_file 200\n",
            },
            [1700],
        ),
        (VERSION_2 | {f"{BOX}/memory.max": "max\n", "sys/fs/cgroup/memory.max": "7000\n"}, [6900]),
        (
            VERSION_2
            | {
                f"{BOX}/memory.max": "max\n",
                f"{BOX}/memory.high": "3000\n",
                f"{BOX}/memory.current": "2000\n",
                f"{BOX}/memory.stat": "anon 1200\ninactive_file 500\nactive_file 300\n",
                "sys/fs/cgroup/pod/memory.max": "7000\n",
                "sys/fs/cgroup/pod/memory.current": "6500\n",
            },
            [1800, 500],
        ),
    ],
)
def test_the_room_in_a_container_is_its_limit_less_what_it_uses(files, room, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(container_room(tmp_path, resident=100)) == room


def test_the_cores_are_those_that_loky_allows(monkeypatch):
    """loky reads the CPU quota, and this variable as one more limit."""
    with monkeypatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        threads._cores_during.cache_clear()
        found = cores(), thread_pool.thread_count(10**9)
    threads._cores_during.cache_clear()
    assert found == (1, 1)


@pytest.fixture
def ctrl_c():
    """Python sets no handler in a process that starts with SIGINT ignored, as a script's background job does."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_ctrl_c_ends_a_solve_and_spoils_no_later_one(ctrl_c, caplog, monkeypatch):
    model = cp.Model([queue(0.4, 1.0, cp.Residing(exp(0.5)))] * 2)
    truncation = cp.Truncation([260, 260])
    caplog.set_level(logging.INFO, "ctmc_polling")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(caplog.handler, "emit", lambda record: "cycle" in record.msg and ctrl_c())
        cp.solve(model, 1e-10, truncation)
    mean = cp.solve(model, 1e-10, truncation).queue_lengths().mean()[0]
    assert mean == pytest.approx(closed_forms.residing_mean(model, 0), rel=1e-9)


@pytest.mark.parametrize(
    "wait_for",
    [thread_pool.interruptible, lambda task: list(in_threads(lambda _: task(), [0, 1], 2))],
    ids=["team", "pool"],
)
def test_ctrl_c_ends_a_wait_for_another_thread(wait_for, ctrl_c):
    """`interrupt_main` wakes no wait for a lock, just as Ctrl-C on Windows."""
    is_answered = threading.Event()
    first = threading.Lock()
    outcomes = []

    def answer(*_):
        is_answered.set()
        raise KeyboardInterrupt

    def task():
        if first.acquire(blocking=False):
            threading.Timer(0.05, ctrl_c).start()
        outcomes.append(is_answered.wait(20))

    signal.signal(signal.SIGINT, answer)
    with pytest.raises(KeyboardInterrupt):
        wait_for(task)
    assert all(outcomes)
