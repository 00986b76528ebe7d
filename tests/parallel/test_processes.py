"""Nothing hangs or outlives its parent, and a lost worker or scheduler is named as such."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import polars as pl
import psutil
import pytest
from distributed import Client, LocalCluster

import longdr
from longdr.parallel import cluster, workers
from longdr.parallel import repeat as parallel
from longdr.parallel.signals import Terminated, terminations_raised

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and fork")

WAITING = """
import os, signal, time, longdr
signal.signal(signal.SIGHUP, signal.SIG_DFL)
from loky.backend.queues import Queue
feed = Queue._feed  # Its thread is slow to end, as on a busy machine.
Queue._feed = staticmethod(lambda *arguments: (feed(*arguments), time.sleep(0.2)))
def forever(index):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(100)
longdr.repeat(forever, 4, workers=2)
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_workers_end_with_their_parent(name):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WAITING], **pipes) as run:
        started = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
        run.send_signal(signal.Signals[name])
        _, errors = run.communicate(timeout=60)  # The workers hold the pipes open too.
    assert run.returncode == -signal.Signals[name]
    assert all(has_ended(worker) or worker.wait(10) is None for worker in started)
    assert name == "SIGKILL" or errors == ""


def test_only_a_signal_that_would_end_the_process_is_taken_over():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with pytest.raises(Terminated), terminations_raised() as received:
            signal.raise_signal(signal.SIGHUP)
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert received == [signal.SIGTERM] and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_forking_pool_gives_a_result_and_runs_its_initializer():
    def total(index):
        groups = pl.DataFrame({"x": range(1000)}).group_by(pl.col("x") % 2).len()
        return groups["len"].sum() + int(os.environ.get("OFFSET", 0)) * index

    assert total(1) == 1000  # This starts the threads that a fork would lack.
    fork = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(1, fork, lambda x: os.environ.update(OFFSET=x), ("7",)) as pool:
        assert longdr.repeat(total, 2, executor=pool) == [1000, 1007]


def test_a_killed_worker():
    with pytest.raises(longdr.LongdrError, match="A worker process ended.*workers=1"):
        longdr.repeat(lambda index: os.kill(os.getpid(), signal.SIGKILL), 2, workers=2)


def test_an_executor_that_is_shut_down_before_or_during_the_work():
    executor = ThreadPoolExecutor(1)

    def stop(index):
        time.sleep(0.05)
        executor.shutdown(wait=False, cancel_futures=True)

    for _ in range(2):
        with pytest.raises(longdr.LongdrError, match="executor stopped"):
            longdr.repeat(stop, 10, executor=executor)


def test_work_that_cannot_be_sent_or_has_no_room_stays_here(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    monkeypatch.setattr(parallel, "WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr(parallel, "TRIAL_SECONDS", 0)
    lock = threading.Lock()
    assert longdr.repeat(lambda index: lock.locked(), 4) == [False] * 4
    with pytest.raises(longdr.PlanError, match="cannot be sent.*workers=1"):
        longdr.repeat(lambda index: lock.locked(), 4, workers=2)
    monkeypatch.setattr(workers, "shared_memory_left", lambda: 400_000_000)
    assert set(longdr.repeat(lambda index: os.getpid(), 4)) == {os.getpid()}
    with pytest.raises(longdr.LongdrError, match="20 workers.*Give workers=1"):
        longdr.repeat(abs, 20, workers=20)


@pytest.fixture
def local():
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        LocalCluster(**options, protocol="tcp", dashboard_address=None) as local,
    ):
        yield local


def test_a_lost_scheduler(local):
    with Client(local.scheduler_address, set_as_default=False, timeout=1) as client:
        with pytest.raises(ZeroDivisionError):  # The function's own errors stay as they are.
            longdr.repeat(lambda index: 1 / index, 2, executor=client)
        threading.Timer(0.3, local.sync, [local.scheduler.close]).start()
        for _ in ("during the work", "before it"):
            with pytest.raises(longdr.LongdrError, match="Dask scheduler is lost"):
                longdr.repeat(lambda index: time.sleep(0.1), 300, executor=client)


def test_a_scheduler_without_workers(local, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 1.0)
    monkeypatch.setattr(cluster, "ASK_SECONDS", 0.1)
    local.scale(0)
    with (
        Client(local.scheduler_address, set_as_default=False) as client,
        pytest.raises(longdr.LongdrError, match="has had no workers"),
    ):
        longdr.repeat(lambda index: time.sleep(0.1), 300, executor=client)
