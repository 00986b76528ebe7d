"""SQLite files, opened so that no statement can write."""

import sqlite3
from contextlib import closing
from pathlib import Path

import polars as pl

from longdr.data.sources.connection import fetch
from longdr.data.sources.options import ReadOptions
from longdr.data.sources.sql import whole_table
from longdr.errors import DataError

_SMALLEST_PAGE = 512
_READING = (
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
)
_CATALOGUE = """
    select 'main', name, true from sqlite_master
    where type in ('table', 'view') and name not glob 'sqlite_*'
"""


def read_sqlite(path: Path, options: ReadOptions) -> pl.DataFrame:
    # SQLite would read the missing end of a page as zeros.
    if path.stat().st_size % _SMALLEST_PAGE:
        raise DataError(f"{path.name} is not a whole SQLite file. Copy it again.")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            # A read-only connection could still write other files, by ATTACH or VACUUM INTO.
            database.set_authorizer(_only_reading)
            # Python sees Ctrl-C only when it runs, and the driver then reports an interruption.
            database.set_progress_handler(lambda: 0, 100_000)
            query = options.query or whole_table(
                options.table, database.execute(_CATALOGUE), path.name
            )
            return fetch(database, query)
    except sqlite3.Error as error:
        if str(error) == "interrupted":
            raise KeyboardInterrupt from None
        if "authoriz" in str(error):
            raise DataError(f"{path.name} is opened read-only: give one SELECT query.") from error
        raise DataError(f"{path.name} could not answer the query: {error}") from error


def _only_reading(action: int, *_: str | None) -> int:
    return sqlite3.SQLITE_OK if action in _READING else sqlite3.SQLITE_DENY
