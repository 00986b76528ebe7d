"""How many threads a computation may use, so that parallel work never oversubscribes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_local = threading.local()
_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@cache
def _machine_cores() -> int:
    from loky import cpu_count  # It respects affinity and container limits.

    return int(cpu_count())


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def in_replicate() -> bool:
    return getattr(_local, "in_replicate", False)


def cores() -> int:
    """The cores that this computation may use: one inside a replicate."""
    return 1 if in_replicate() else _machine_cores()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which fixes the order of its sums on any machine size.

    The limit is global to the process, so it is lifted only when its last holder leaves.
    """
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


@contextmanager
def one_core() -> Iterator[None]:
    """Run a replicate on one core."""
    before = in_replicate()
    _local.in_replicate = True
    try:
        with one_blas_thread():
            yield
    finally:
        _local.in_replicate = before
