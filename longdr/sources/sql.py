"""What the SQL sources share: quoting names, trimming a query and naming a table."""

import re
from collections.abc import Iterable

from longdr.sources.table_names import choose_table

_PIECES = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*|/\*.*?\*/|\S""", re.DOTALL)


def without_ending(query: str) -> str:
    """Drop the final semicolon and comments, which cannot stand inside a subquery."""
    ends = [
        piece.end()
        for piece in _PIECES.finditer(query)
        if not piece[0].startswith((";", "--", "/*"))
    ]
    return query[: max(ends, default=0)]


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def whole_table(table: str | None, catalogue: Iterable[tuple[str, str, bool]], source: str) -> str:
    """Return the query for `table`, which may be written "schema.table".

    `catalogue` has each table's schema, its name, and whether the name alone finds it.
    """
    known = {}
    for schema, name, visible in catalogue:
        if visible:
            known[name] = quoted(name)
        if not visible or "." in (table or ""):
            known.setdefault(f"{schema}.{name}", f"{quoted(schema)}.{quoted(name)}")
    return f"select * from {known[choose_table(table, known, source, 'table')]}"
