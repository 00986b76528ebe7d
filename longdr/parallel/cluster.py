"""Replicates on a Dask cluster."""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
from distributed import KilledWorker
from distributed.comm import CommClosedError

from longdr.parallel.batches import Finished, WorkersLost, run_batch, split
from longdr.parallel.workers import pickled

PATIENCE_SECONDS = 60.0  # with a scheduler that is silent, or has no workers
ASK_SECONDS = 2.0
POLL_SECONDS = 0.02
LOCALLY = "or leave out the executor (in a plan, `scheduler`) to use this computer's cores."
SCHEDULER_LOST = (
    "The connection to the Dask scheduler is lost, or it cancelled the work. Start it again and "
    f"connect a new Client, {LOCALLY}"
)


def on_dask(client: Any, function: Callable[[int], Any], count: int) -> Finished:
    """The data are a task of their own: Dask copies it once to each worker that needs it.

    Unlike scattered data, a task can be run again if every worker that holds it is lost.
    """
    payload, batches = pickled(function), list(split(0, count, max(100, 4 * _threads(client))))
    futures = []
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(cloudpickle.loads, payload, pure=False)
        futures = client.map(run_batch, [shared] * len(batches), batches, pure=False, retries=2)
        batch_of = dict(zip(futures, batches, strict=True))
        for future in _as_done(client, futures):
            yield batch_of[future], future.result()
    except KilledWorker as error:
        raise WorkersLost(
            "Dask workers died again and again on the same replicates. The usual cause is lack of "
            f"memory. Give each worker more, or fewer threads, {LOCALLY}"
        ) from error
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise WorkersLost(SCHEDULER_LOST) from error
        raise
    finally:
        for future in futures:
            future.release()  # Unlike cancelling, this needs no answer from the scheduler.


def _threads(client: Any) -> int:
    """The threads of all the workers, which also shows that the scheduler answers."""
    if client.status != "running" or client.scheduler is None:
        raise WorkersLost(SCHEDULER_LOST)
    try:
        return sum(client.sync(client.scheduler.ncores, callback_timeout=PATIENCE_SECONDS).values())
    except (OSError, CancelledError, RuntimeError) as error:
        raise WorkersLost(SCHEDULER_LOST) from error


def _as_done(client: Any, pending: list[Any]) -> Iterator[Any]:
    """Dask's own waits never end if the last worker leaves, or the scheduler falls silent."""
    asked = staffed = time.monotonic()
    while pending:
        done = {future for future in pending if future.done()}
        yield from done
        pending = [future for future in pending if future not in done]
        if done:
            asked = staffed = time.monotonic()
            continue
        time.sleep(POLL_SECONDS)
        if time.monotonic() - asked > ASK_SECONDS:
            # A cluster object, such as a job queue's, may take hours to get the workers it wants.
            expected = _threads(client) or getattr(client.cluster, "requested", None)
            asked = time.monotonic()
            staffed = asked if expected else staffed
            if asked - staffed > PATIENCE_SECONDS:
                raise WorkersLost(
                    f"The Dask scheduler has had no workers for {PATIENCE_SECONDS:g} seconds. "
                    f"Start some and wait for them with client.wait_for_workers(1), {LOCALLY}"
                )
