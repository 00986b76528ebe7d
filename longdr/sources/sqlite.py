"""SQLite files, opened so that no statement can write."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from urllib.parse import quote

import polars as pl

from longdr.errors import DataError
from longdr.sources.connection import fetch
from longdr.sources.options import ReadOptions
from longdr.sources.sql import whole_table

_SMALLEST_PAGE = 512
_READING = (
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
)
# How SQLite fails where it cannot make or share the index of a write-ahead log.
_NO_INDEX = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR", "SQLITE_PROTOCOL")
_CATALOGUE = """
    select 'main', name, true from sqlite_master
    where type in ('table', 'view') and name not glob 'sqlite_*'
"""


def read_sqlite(path: Path, options: ReadOptions) -> pl.DataFrame:
    # SQLite would read the missing end of a page as zeros.
    if path.stat().st_size % _SMALLEST_PAGE:
        raise DataError(f"{path.name} is not a whole SQLite file. Copy it again.")
    try:
        with _opened(path.resolve()) as database:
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


def file_uri(path: PurePath) -> str:
    """Return a URI without a host, which SQLite refuses: a Windows share goes in the path."""
    text = path.as_posix()
    return "file://" + quote(
        text if text.startswith("/") else f"/{text}", "/:", errors="surrogateescape"
    )


def _connect(path: Path, mode: str) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{file_uri(path)}?{mode}", uri=True))


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a database, even one in WAL mode in a read-only folder or on a share."""
    with _connect(path, "mode=ro") as database:
        if _answers(database):
            yield database
            return
    logs = [Path(f"{path}-{ending}") for ending in ("wal", "journal")]
    logs = [log for log in logs if log.is_file() and log.stat().st_size]
    if not logs:
        with _connect(path, "immutable=1") as database:
            yield database
        return
    # Read as immutable, the file would lack the rows that are still in its log.
    with TemporaryDirectory(prefix="longdr-") as folder:
        for file in (path, *logs):
            shutil.copyfile(file, Path(folder, file.name))
        with _connect(Path(folder, path.name), "mode=rw") as database:
            yield database


def _answers(database: sqlite3.Connection) -> bool:
    try:
        database.execute("select count(*) from sqlite_master").fetchall()
    except sqlite3.OperationalError as error:
        if not error.sqlite_errorname.startswith(_NO_INDEX):
            raise
        return False
    return True


def _only_reading(action: int, *_: str | None) -> int:
    return sqlite3.SQLITE_OK if action in _READING else sqlite3.SQLITE_DENY
