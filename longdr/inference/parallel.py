"""Runs many independent replicates: here, in local worker processes, or on a user's executor."""

import os
import signal
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing
from typing import Any, TypeVar

from longdr.errors import PlanError
from longdr.inference.options import whole_number
from longdr.inference.progress import progress
from longdr.inference.threads import cores, one_core

__all__ = ["check_executor", "cores", "repeat"]

T = TypeVar("T")
Finished = Generator[tuple[range, list[Any]], None, None]

TRIAL_SECONDS = 0.2
WORTH_WORKERS_SECONDS = 2.0
MEMORY_PER_PAYLOAD_BYTE = 6
THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")

_worker_function: Any = None


def repeat(
    function: Callable[[int], T],
    count: int,
    *,
    workers: int | None = None,
    executor: Any = None,
    label: str | None = None,
) -> list[T]:
    """Return [function(0), ..., function(count - 1)], each call on one core.

    By default the calls run in this process, and move to worker processes on all cores if they
    turn out to be slow. `workers` sets the number of processes. `executor` is a Dask `Client` or
    a `concurrent.futures` executor. With a `label`, a terminal or notebook shows progress.
    """
    whole_number("count", count, 0)
    check_executor(workers, executor)
    if executor is None:
        batches = _locally(function, count, workers)
    elif hasattr(executor, "scheduler_info"):
        batches = _on_dask(executor, function, count)
    else:
        batches = _collect({executor.submit(_run, function, b): b for b in _split(0, count, 50)})
    results: list[Any] = [None] * count
    with progress(label, count) as advance, closing(batches):
        for batch, values in batches:
            results[batch.start : batch.stop] = values
            advance(len(batch))
    return results


def check_executor(workers: int | None, executor: Any) -> None:
    if workers is not None:
        whole_number("workers", workers, 1, 1024)
    if executor is not None and not hasattr(executor, "submit"):
        raise PlanError("executor must be a Dask Client or a concurrent.futures executor.")
    if executor is not None and workers is not None:
        raise PlanError("Give workers or an executor, not both: an executor has its own workers.")


def _split(first: int, count: int, pieces: int) -> Iterator[range]:
    size = max(-(-(count - first) // pieces), 1)
    return (range(start, min(start + size, count)) for start in range(first, count, size))


def _run(function: Callable[[int], T], batch: range) -> list[T]:
    with one_core():
        return [function(index) for index in batch]


def _as_completed(futures: list[Any]) -> Iterator[Any]:
    """Wait in short spells: under polars' signal handler, Ctrl-C cannot end an untimed wait."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
        yield from done


def _collect(futures: dict[Any, range], completed: Any = _as_completed) -> Finished:
    try:
        for future in completed(list(futures)):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def _locally(function: Callable[[int], Any], count: int, workers: int | None) -> Finished:
    began, available = time.perf_counter(), workers or cores()
    for index in range(count):
        elapsed = time.perf_counter() - began
        slow = elapsed > TRIAL_SECONDS and elapsed * (count - index) > WORTH_WORKERS_SECONDS * index
        if available > 1 and count - index > 1 and (workers is not None or slow):
            yield from _in_processes(function, index, count, workers)
            return
        batch = range(index, index + 1)
        yield batch, _run(function, batch)


def _in_processes(
    function: Callable[[int], Any], first: int, count: int, workers: int | None
) -> Finished:
    """loky starts workers without importing the main script, which therefore needs no guard."""
    import cloudpickle
    from loky import ProcessPoolExecutor

    payload = cloudpickle.dumps(function)
    workers = min(workers or _workers_that_fit(len(payload)), count - first)
    environment = {f"{name}_NUM_THREADS": "1" for name in THREAD_VARIABLES}
    pool = ProcessPoolExecutor(
        workers,
        initializer=_start_worker,
        initargs=(payload,),
        env={**environment, "POLARS_MAX_THREADS": "1"},
    )
    try:
        futures = {pool.submit(_run_in_worker, b): b for b in _split(first, count, 50 * workers)}
        for future in _as_completed(list(futures)):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=True, kill_workers=True)


def _workers_that_fit(payload_bytes: int) -> int:
    """All cores, unless their copies of the data would crowd the machine's memory."""
    if not hasattr(os, "sysconf"):
        return cores()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(1, min(cores(), memory // (MEMORY_PER_PAYLOAD_BYTE * payload_bytes) - 1))


def _start_worker(payload: bytes) -> None:
    import cloudpickle

    global _worker_function
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C and ends its workers.
    _worker_function = cloudpickle.loads(payload)


def _run_in_worker(batch: range) -> list[Any]:
    return _run(_worker_function, batch)


def _on_dask(client: Any, function: Callable[[int], Any], count: int) -> Finished:
    """The data are a task of their own: Dask copies it once to each worker that needs it.

    Unlike scattered data, a task can be run again if every worker that holds it is lost.
    """
    import cloudpickle
    import distributed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(function), pure=False)
    batches = list(_split(0, count, max(100, 4 * sum(client.nthreads().values()))))
    futures = client.map(_run, [shared] * len(batches), batches, pure=False, retries=2)
    yield from _collect(
        dict(zip(futures, batches, strict=True)),
        lambda pending: distributed.as_completed(pending, loop=client.loop),
    )
