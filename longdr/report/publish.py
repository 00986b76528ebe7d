"""Replace files in several folders together, so that a failure leaves all as they were."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def publish(changes: Mapping[Path, bytes]) -> None:
    """Give each path its content: all of them, or after an error none.

    Everything is written aside first. Then the old files leave, last first, and the new ones
    arrive in order, so a folder that holds the last file is whole even after a power cut.
    """
    with _uninterrupted(), ExitStack() as tidy_up:
        aside = {
            folder: _folder_aside(folder, tidy_up)
            for folder in dict.fromkeys(path.parent for path in changes)
        }
        leaving, arriving = [], []
        for path, content in changes.items():
            if os.path.lexists(path):
                leaving.append((path, aside[path.parent] / "earlier" / path.name))
            _write(aside[path.parent] / path.name, content)
            arriving.append((aside[path.parent] / path.name, path))
        with ExitStack() as undo:
            for source, target in [*reversed(leaving), *arriving]:
                os.replace(source, target)
                undo.callback(os.replace, target, source)
            undo.pop_all()
        for _, earlier in leaving:
            earlier.unlink()


def _folder_aside(folder: Path, tidy_up: ExitStack) -> Path:
    """Make a hidden folder inside `folder`: only within one file system is a move instant."""
    for missing in [step for step in (*reversed(folder.parents), folder) if not step.exists()]:
        missing.mkdir(exist_ok=True)
        tidy_up.callback(_remove_if_empty, missing)
    aside = Path(tempfile.mkdtemp(prefix=".longdr-", dir=folder))
    tidy_up.callback(_discard, aside)
    (aside / "earlier").mkdir()
    return aside


def _discard(aside: Path) -> None:
    """Remove the folder, unless it holds earlier files that could not be put back."""
    if not any(aside.glob("earlier/*")):
        shutil.rmtree(aside, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
