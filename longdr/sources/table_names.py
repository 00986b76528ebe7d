"""Choose one of the sheets or tables that a source holds."""

from collections.abc import Collection

from longdr.errors import DataError, listing, suggest


def choose_table(wanted: str | None, known: Collection[str], source: str, kind: str) -> str:
    """Return the name that `wanted` means, or the only one if none is named."""
    if not known:
        raise DataError(f"{source} has no {kind}s.")
    if wanted is None:
        if len(known) == 1:
            return next(iter(known))
        raise DataError(
            f"{source} has several {kind}s: {listing(map(repr, known), 12)}. Name one with table=."
        )
    if wanted in known:
        return wanted
    alike = [name for name in known if name.strip().casefold() == wanted.strip().casefold()]
    if len(alike) == 1:
        return alike[0]
    raise DataError(f"{source} has no {kind} {wanted!r}. {suggest(wanted, known)}")
