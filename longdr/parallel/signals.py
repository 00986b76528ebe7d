"""Requests to stop: Ctrl-C, a scheduler's SIGTERM, and the SIGHUP of a closed terminal."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """A termination signal, unwinding the stack as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int], None]) -> Iterator[None]:
    """Python lets only the main thread handle signals; elsewhere this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {number: signal.signal(number, lambda n, _: handler(n)) for number in numbers}
    try:
        yield
    finally:
        for number, each in earlier.items():
            signal.signal(number, each)


@contextmanager
def terminations_raised() -> Iterator[list[int]]:
    """Raise `Terminated` for a signal that would end the process, and yield those received.

    A signal that the program handles itself, or ignores as under nohup, is left alone.
    """
    received: list[int] = []

    def stop(number: int) -> None:
        received.append(number)
        if len(received) == 1:  # A second would cut the tidying short.
            raise Terminated(number)

    with _handled([n for n in TERMINATIONS if signal.getsignal(n) == signal.SIG_DFL], stop):
        yield received


@contextmanager
def tidy_termination() -> Iterator[None]:
    """Let the block clean up after a termination signal, which then ends the process as usual."""
    received: list[int] = []
    try:
        with terminations_raised() as received:
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has ended."""
    held: list[int] = []
    numbers = [n for n in (signal.SIGINT, *TERMINATIONS) if signal.getsignal(n) is not None]
    try:
        with _handled(numbers, held.append):
            yield
    finally:
        for number in dict.fromkeys(held):
            signal.raise_signal(number)
