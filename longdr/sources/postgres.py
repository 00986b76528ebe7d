"""PostgreSQL, through ADBC, in a read-only transaction that is never committed."""

import re
from contextlib import suppress
from typing import Any

import polars as pl

from longdr.errors import DataError
from longdr.sources import passwords
from longdr.sources.columns import framed, typed
from longdr.sources.moments import warn_of_infinite
from longdr.sources.options import ReadOptions
from longdr.sources.sql import whole_table, without_ending

# The server converts what the driver cannot deliver usably. Types not named here arrive as text.
_AS_THEY_ARE = ("smallint", "integer", "bigint", "real", "double precision", "boolean")
# Without its zone, a timestamptz is what the connection's clock shows.
_DATES = {
    "date": "date",
    "timestamp without time zone": "timestamp",
    "timestamp with time zone": "timestamp",
}
_CONVERSIONS = {
    **{kind: f"{{}}::{kind}" for kind in _AS_THEY_ARE},
    **{kind: f"case when isfinite({{0}}) then {{0}}::{to} end" for kind, to in _DATES.items()},
    "interval": "extract(epoch from {})::float8 / 86400",
    "money": "{}::numeric::text",
}
# The driver sends and expects UTF-8, but does not tell the server so.
_SPEAK = "set client_encoding to '{}'"
_CATALOGUE = """
    select nspname::text, relname::text, pg_table_is_visible(pg_class.oid)
    from pg_class join pg_namespace on pg_namespace.oid = relnamespace
    where relkind in ('r', 'p', 'v', 'm', 'f') and nspname !~ '^(pg_|information_schema$)'
    order by 1, 2
"""


def read_postgres(url: str, options: ReadOptions) -> pl.DataFrame:
    try:
        from adbc_driver_postgresql import dbapi
    except ImportError as error:
        raise DataError(
            "Reading PostgreSQL needs its driver: pip install adbc-driver-postgresql "
            "(or install longdr with the extra 'postgres')."
        ) from error
    name = passwords.redact(url)
    address = passwords.escaped(re.sub(r"(?i)^postgres(ql)?(\+\w+)?:", "postgresql:", url))
    problem = "cannot be reached"
    try:
        with dbapi.connect(address, autocommit=False) as database, database.cursor() as cursor:
            problem = "is opened read-only, for one SELECT query, and could not answer this one"
            cursor.execute("set transaction read only")
            cursor.execute(_SPEAK.format("UTF8"))
            query = options.query or whole_table(
                options.table, _fetch(cursor, _CATALOGUE).rows(), name
            )
            return _converted(cursor, without_ending(query))
    except (dbapi.Error, pl.exceptions.PolarsError) as error:
        cause = re.split(r"\n(?:LINE \d|Query was|\s*$)", str(error))[0].rpartition("ERROR: ")[2]
    if "due to user request" in cause:  # The driver answers Ctrl-C by cancelling the query.
        raise KeyboardInterrupt
    # Raised out here, so that the driver's own error, which may quote the URL, is not attached.
    raise DataError(f"{name} {problem}: {' '.join(passwords.scrub(cause, url).split())}")


def query_postgres(database: Any, query: str) -> pl.DataFrame:
    """Read through the user's own ADBC connection, and leave its settings as they were."""
    with database.cursor() as cursor:
        before = _fetch(cursor, "select current_setting('client_encoding')").item()
        cursor.execute(_SPEAK.format("UTF8"))
        try:
            return _converted(cursor, without_ending(query))
        finally:
            # A failed transaction takes no statement, and its rollback restores the setting.
            with suppress(database.Error):
                cursor.execute(_SPEAK.format(before))


def _fetch(cursor: Any, query: str) -> pl.DataFrame:
    cursor.execute(query)
    return pl.DataFrame(cursor.fetch_arrow())


def _converted(cursor: Any, query: str) -> pl.DataFrame:
    """Learn the query's columns from one row of nulls, then fetch each in a usable type."""
    blank = (
        f"(select q.* from (select 1) one left join (select * from (\n{query}\n) q limit 0) q "
        "on true) r"
    )
    names = _fetch(cursor, f"select json_object_keys(row_to_json(r.*)) from {blank}").to_series()
    if names.is_empty():
        raise DataError("The query returns no columns.")
    aliases = [f"c{place}" for place in range(len(names))]
    renamed = f"({', '.join(aliases)})"
    # coalesce with an untyped null turns a domain into its base type.
    asked = ", ".join(f"pg_typeof(coalesce({alias}, null))::text as {alias}" for alias in aliases)
    kinds = _fetch(cursor, f"select {asked} from {blank}{renamed}").row(0)
    fields = ", ".join(
        f"{_CONVERSIONS.get(kind, '{}::text').format(alias)} as {alias}"
        for alias, kind in zip(aliases, kinds, strict=True)
    )
    dated = [place for place, kind in enumerate(kinds) if kind in _DATES]
    fields += "".join(f", not isfinite(c{place}) as infinite{place}" for place in dated)
    frame = _fetch(cursor, f"select {fields} from (\n{query}\n) q{renamed}")
    for place in dated:
        if count := int(frame[f"infinite{place}"].sum()):
            warn_of_infinite(count, names[place])
    columns = [
        typed(frame[alias], ".") if kind in ("numeric", "money") else frame[alias]
        for alias, kind in zip(aliases, kinds, strict=True)
    ]
    return framed(names.to_list(), columns)
