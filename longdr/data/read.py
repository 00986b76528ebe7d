"""Read a table from wherever it lives: tell the kind of source, and hand it to its reader."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import polars as pl

from longdr.data.sources import connection
from longdr.data.sources.columns import tidy
from longdr.data.sources.options import ReadOptions
from longdr.data.sources.passwords import redact
from longdr.errors import DataError, suggest

# A file's first bytes say what it is more reliably than its name does.
_SIGNATURES = {
    "parquet": rb"PAR1",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "sqlite": rb"SQLite format 3\0",
    "duckdb": rb"(?=.{0,19}\0).{8}DUCK",
    "xport": rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
}
_POSTGRES = r"(?i)postgres(ql)?(\+\w+)?://|(host|hostaddr|dbname|user|service|port)=\S+\s+\w+="
_FILE_URL = r"(?i)(?:sqlite|duckdb):///(.+)"


def read(
    source: Any,
    *,
    query: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing_values: Collection[str | float] | None = None,
) -> pl.DataFrame:
    """Return a table from a file or a database as a polars frame.

    source: the path of a CSV, TSV, Excel, Parquet, SAS, Stata, SPSS, SQLite or DuckDB file; a
        PostgreSQL URL; or an open DB-API, DuckDB or SQLAlchemy connection.
    query, table: what to read from a database. `table` also names a sheet.
    encoding, separator, decimal, header_row: for a file whose layout is ambiguous or misjudged.
    missing_values: what else means "missing", such as ["ND", -99].

    A column that could be read in two ways stays text, and is refused only if it is used.
    """
    options = ReadOptions(query, table, encoding, separator, decimal, header_row, missing_values)
    if isinstance(source, str) and (in_url := re.fullmatch(_FILE_URL, source)):
        source = in_url[1]
    if isinstance(source, str) and is_url(source):
        return tidy(_read_url(source.strip(), options), options)
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(os.path.expanduser(source)), options)
    return tidy(_read_object(source, options), options)


def is_url(source: str) -> bool:
    """Tell the address of a database from the path of a file."""
    return "://" in source or bool(re.match(_POSTGRES, source.strip()))


def _read_url(url: str, options: ReadOptions) -> pl.DataFrame:
    from longdr.data.sources.postgres import read_postgres

    if not re.match(_POSTGRES, url):
        raise DataError(
            f"longdr opens postgresql://, sqlite:/// and duckdb:/// URLs, not {redact(url)}. "
            "Download a file first; for another database, give longdr.read an open connection."
        )
    options.allow("a database", "query", "table")
    return read_postgres(url, options)


def _read_file(path: Path, options: ReadOptions) -> pl.DataFrame:
    try:
        if not path.is_file():
            raise DataError(_no_such_file(path))
        with path.open("rb") as file:
            start = file.read(64)
        kinds = (kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
        return _read_kind(path, next(kinds, "text"), options)
    except OSError as error:
        raise DataError(redact(f"{path} cannot be read: {error.strerror or error}.")) from None


def _no_such_file(path: Path) -> str:
    if path.is_dir():
        return f"{path} is a folder. Name a file in it."
    beside = sorted(file.name for file in path.parent.glob("*") if file.suffix == path.suffix)
    return redact(f"There is no file {path}. {suggest(path.name, beside)}".strip())


def _read_kind(path: Path, kind: str, options: ReadOptions) -> pl.DataFrame:
    if kind == "text":
        from longdr.data.sources.delimited import read_delimited

        return read_delimited(path, options)
    if kind == "workbook":
        from longdr.data.sources.excel import read_workbook

        return read_workbook(path, options)
    if kind == "parquet":
        return tidy(_read_parquet(path, options), options)
    if kind in ("sqlite", "duckdb"):
        from longdr.data.sources.duck import read_duckdb
        from longdr.data.sources.sqlite import read_sqlite

        options.allow("a database", "query", "table")
        return tidy((read_sqlite if kind == "sqlite" else read_duckdb)(path, options), options)
    from longdr.data.sources.statistical import read_statistical

    return read_statistical(path, kind, options)


def _read_parquet(path: Path, options: ReadOptions) -> pl.DataFrame:
    options.allow("a Parquet file")
    try:
        return pl.read_parquet(path, glob=False)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{path.name} is a damaged Parquet file ({cause}).") from error


def _read_object(source: Any, options: ReadOptions) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        options.allow("a data frame")
        return source
    options.allow("a database", "query", "table")
    packages = {kind.__module__.partition(".")[0].lstrip("_") for kind in type(source).__mro__}
    if "sqlalchemy" in packages and (hasattr(source, "dialect") or hasattr(source, "get_bind")):
        return connection.read_sqlalchemy(source, options)
    if "duckdb" in packages and hasattr(type(source), "cursor"):
        from longdr.data.sources.duck import query_duckdb

        return query_duckdb(source, options, "The DuckDB connection")
    if hasattr(type(source), "cursor") or callable(getattr(source, "cursor", None)):
        return connection.read_dbapi(source, options)
    raise DataError(
        f"longdr.read takes a path, a database URL or an open connection, not "
        f"{type(source).__name__}. A table that is already in memory goes straight to Cohort."
    )
