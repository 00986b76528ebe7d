"""Read a table from a file."""

from pathlib import Path
from typing import Any

import polars as pl

from longdr.errors import DataError


def read(source: Any) -> pl.DataFrame:
    """Return the table in a CSV or Parquet file."""
    path = Path(source)
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    if path.suffix.lower() == ".parquet":
        return pl.read_parquet(path)
    return pl.read_csv(path, infer_schema_length=None, null_values=["NA", "."])
