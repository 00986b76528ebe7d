"""Replicates are handed out in batches of consecutive numbers, wherever they run."""

from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any, TypeVar

from longdr.errors import LongdrError
from longdr.parallel.threads import one_core

T = TypeVar("T")
Finished = Generator[tuple[range, list[Any]], None, None]


class WorkersLost(LongdrError):
    """A worker process, or the cluster that it belongs to, went away before the work was done."""


def split(first: int, count: int, pieces: int) -> Iterator[range]:
    size = max(-(-(count - first) // pieces), 1)
    return (range(start, min(start + size, count)) for start in range(first, count, size))


def run_batch(function: Callable[[int], T], batch: range) -> list[T]:
    with one_core():
        return [function(index) for index in batch]


def as_finished(futures: Mapping[Any, range]) -> Finished:
    """Wait in short spells: under polars' signal handler, Ctrl-C cannot end an untimed wait."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
        for future in done:
            yield futures[future], future.result()
        # `wait` overlooks a future that was cancelled when its executor shut down.
        for future in pending:
            if future.cancelled():
                future.result()
