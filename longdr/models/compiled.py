"""How the loops that numpy cannot express are compiled."""

from collections.abc import Callable
from contextlib import suppress
from multiprocessing import parent_process
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from longdr.parallel.progress import announce

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
_UNUSABLE = (OSError, EOFError, UnpicklingError)


class _OptionalCache(FunctionCache):
    """A cache that is read-only, full, someone else's or cut short costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_UNUSABLE):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(sig, data)


class _Notice(event.Listener):
    """Says once why the first analysis is slow. Loading machine code from disk is no event."""

    given = False

    def on_start(self, started: event.Event) -> None:
        is_ours = str(started.data["dispatcher"].py_func.__module__).startswith("longdr.")
        if is_ours and not self.given and parent_process() is None:
            self.given = True
            announce("longdr is compiling its loops for the first time. Later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        """Numba requires it, and there is nothing to add."""


_notice = _Notice()
event.register("numba:compile", _notice)


def kernel(function: Function) -> Function:
    """Compile on first use, without the interpreter lock, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # Neither the package's folder nor the home is writable.
        compiled._cache = _OptionalCache(function)  # as cache=True does, with numba's own class
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A step of the kernels in its own file. A call would keep their loops from vectorising."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
