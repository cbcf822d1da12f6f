"""Sweeps on Dask: a scheduler that dies, a worker's own memory limit, and the manual's command."""

import itertools
import re
import shlex
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from distributed.cli import dask_worker

import ctmc_polling as cp
from ctmc_polling.sweeps import sweeping
from tests.support.manual import ROOT
from tests.support.models import queue

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
SCHEDULER = f"""
import sys, distributed
cluster = distributed.LocalCluster(n_workers=0, **{LOCAL})
print(cluster.scheduler_address, flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.parametrize("sent_before", [0, 3])
def test_local_workers_finish_when_the_scheduler_dies(sent_before, monkeypatch, caplog):
    loads = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], cwd=ROOT, text=True, **pipes) as scheduler:
        client = Client(scheduler.stdout.readline().strip(), set_as_default=False)
        submit = client.submit
        sent = itertools.count()

        def kill_and_submit(*arguments, **named):
            if next(sent) == sent_before:
                scheduler.kill()
                while client.status == "running":
                    time.sleep(0.01)
            return submit(*arguments, **named)

        monkeypatch.setattr(client, "submit", kill_and_submit)
        monkeypatch.setattr(sweeping, "local_count", lambda *_: 1)
        table = cp.sweep(cp.Model([queue(0.1)]), {"load": loads}, client, method="analyze").to_pandas()
        client.close(timeout=1)
    assert list(table["mean_length"]) == pytest.approx([load / (1 - load) for load in loads], rel=1e-12)
    assert "local workers go on" in caplog.text


@pytest.mark.slow
def test_a_point_above_a_workers_memory_limit_is_refused_and_kills_nobody():
    model = cp.load_example("residing")
    cp.sweep(model, {"capacity": [3]}, workers=1)  # so that the worker need not compile
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, memory_limit="450MB", **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.nthreads())
        small, large = (
            cp.sweep(model, {"load": [0.3]}, client, truncation=cp.Truncation([cap, cap])).to_pandas()["status"][0]
            for cap in (3, 1000)
        )
        assert set(client.nthreads()) == before
    assert small == "ok"
    assert re.fullmatch("TooLargeError: .* The Dask worker's own memory limit is 450 MB.", large)


def test_the_manuals_command_starts_one_thread_for_each_core(monkeypatch):
    threads = []

    def note(*_, nthreads, **__):
        threads.append(nthreads)
        if len(threads) == dask_worker.CPU_COUNT:
            raise SystemExit

    monkeypatch.setattr(dask_worker, "CPU_COUNT", 61)
    monkeypatch.setattr(dask_worker, "Nanny", note)
    for name in ("enable_proctitle_on_current", "enable_proctitle_on_children"):
        monkeypatch.setattr(dask_worker, name, lambda: None)
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    (options,) = re.findall("`dask worker ADDRESS (.*?)`", (ROOT / "docs/reference/sweeps.md").read_text("utf-8"))
    CliRunner().invoke(dask_worker.main, ["ADDRESS", *shlex.split(options)])
    assert threads == [1] * 61
