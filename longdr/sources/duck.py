"""DuckDB files and connections."""

from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from longdr.errors import DataError
from longdr.sources.columns import framed
from longdr.sources.moments import finite
from longdr.sources.options import ReadOptions
from longdr.sources.sql import whole_table, without_ending

# Trial databases sit on closed networks, and a plan's query has no business with other files.
_SEALED: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "lock_configuration": True,
}
_CATALOGUE = """
    select table_schema, table_name, list_contains(current_schemas(true), table_schema)
    from information_schema.tables
"""


def read_duckdb(path: Path, options: ReadOptions) -> pl.DataFrame:
    try:
        database = duckdb.connect(path, read_only=True, config=_SEALED)
    except duckdb.Error as error:
        raise DataError(
            f"{path.name} cannot be opened ({_cause(error)}). If it is open elsewhere, close it "
            "there, or give longdr.read that connection."
        ) from error
    with database:
        return query_duckdb(database, options, path.name)


def query_duckdb(database: Any, options: ReadOptions, name: str) -> pl.DataFrame:
    try:
        query = options.query or whole_table(
            options.table, database.sql(_CATALOGUE).fetchall(), name
        )
        if [each.type for each in database.extract_statements(query)] != [
            duckdb.StatementType.SELECT
        ]:
            raise DataError(f"{name} is opened read-only: give one SELECT query.")
        return from_relation(database.sql(without_ending(query)))
    except (duckdb.Error, pl.exceptions.PolarsError) as error:
        raise DataError(f"{name} could not answer the query: {_cause(error)}") from error


def from_relation(relation: Any) -> pl.DataFrame:
    """Fetch a relation, with intervals, which polars cannot take, as days."""
    fields = [
        f"epoch(#{place}) / 86400 as c{place}" if kind == "INTERVAL" else f"#{place} as c{place}"
        for place, kind in enumerate(map(str, relation.types), 1)
    ]
    frame = pl.DataFrame(relation.project(", ".join(fields)))
    return framed(relation.columns, list(map(finite, frame, relation.columns)))


def _cause(error: Exception) -> str:
    return " ".join(str(error).split("\n\n")[0].split())
