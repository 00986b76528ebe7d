"""The errors and the warning that users see, and the phrases that their messages share."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class LongdrError(Exception):
    """Something a user can put right. The message names the cause and what to do."""


class DataError(LongdrError):
    """The data cannot be read, or do not describe a valid cohort."""


class PlanError(LongdrError):
    """An argument, formula or plan key is wrong."""


class ModelError(LongdrError):
    """A working model cannot be fitted to these data, or cannot predict from them."""


class LongdrWarning(UserWarning):
    """The analysis ran, but something in it needs a look before its numbers are used."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Return "a, b, c", or "a, b, c, d, e and 7 more"."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists them when none is near."""
    by_folded = {option.casefold(): option for option in known}
    near = get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"Choose from: {listing(by_folded.values(), 12)}." if by_folded else ""


def one_of(what: str, value: object, known: Collection[str]) -> str:
    """Return `value` if it is a known choice for the option `what`."""
    if isinstance(value, str) and value in known:
        return value
    raise PlanError(f"Unknown {what} {value!r}. {suggest(value, known)}")


def refuse_unknown(where: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword argument or a key that `where` does not take."""
    for name in given:
        if name not in known:
            raise PlanError(f"{where} has no option {name!r}. {suggest(name, known)}")
