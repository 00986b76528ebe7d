"""How the loops that numpy cannot express are compiled."""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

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


def kernel(function: Function) -> Function:
    """Compile on first use, without the interpreter lock, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # Neither the package's folder nor the home is writable.
        compiled._cache = _OptionalCache(function)  # as cache=True does, with numba's own class
    return cast(Function, compiled)
