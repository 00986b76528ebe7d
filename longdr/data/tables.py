"""Any table in memory as a polars frame, and its columns by name."""

import math
import os
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from longdr.errors import DataError, PlanError, listing, suggest

_NOT_CONVERTIBLE = (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError)


def as_frame(table: Any, what: str) -> pl.DataFrame:
    """Return polars, pandas, Arrow, a DuckDB relation, a dict of columns or a file as a frame."""
    frame = _convert(table, what)
    if not any(map(_is_pattern, frame.columns)):
        return frame
    # Names match whatever spaces surround them, and with a space polars takes them literally.
    return pl.DataFrame({c.name + " " * _is_pattern(c.name): c for c in frame.get_columns()})


def _is_pattern(name: str) -> bool:
    return name == "*" or (name.startswith("^") and name.endswith("$"))


def as_written(name: str) -> str:
    """Return a column's name without the space that `as_frame` may have added."""
    return name[:-1] if name.endswith(" ") and _is_pattern(name[:-1]) else name


def _convert(table: Any, what: str) -> pl.DataFrame:
    if isinstance(table, pl.DataFrame):
        return table
    if isinstance(table, pl.LazyFrame):
        return table.collect()
    if isinstance(table, str | os.PathLike):
        from longdr.data.read import read

        return read(table)
    if _is_instance(table, "pandas", "DataFrame"):
        return _from_pandas(table)
    if _is_instance(table, "duckdb", "DuckDBPyRelation"):
        from longdr.data.sources.duck import from_relation

        return from_relation(table)
    if isinstance(table, Mapping):
        return _from_columns(table.items(), what)
    if hasattr(table, "__arrow_c_stream__"):
        try:
            return pl.DataFrame(table)
        except _NOT_CONVERTIBLE as error:
            raise DataError(f"The {what} cannot be read from Arrow: {error}") from error
    raise DataError(
        f"The {what} must be a polars, pandas or Arrow table, a DuckDB relation, a dict of "
        f"columns or the path of a file, not {type(table).__name__}."
    )


def _is_instance(value: object, module: str, kind: str) -> bool:
    """Test without importing: nobody holds a pandas frame unless pandas is already loaded."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _from_pandas(table: Any) -> pl.DataFrame:
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return _from_columns((table.reset_index(named) if named else table).items(), "pandas frame")


def _from_columns(columns: Iterable[tuple[Any, Any]], what: str) -> pl.DataFrame:
    named = [(str(label), values) for label, values in columns]
    uses = Counter(name for name, _ in named)
    frame: dict[str, pl.Series] = {}
    for position, (name, values) in enumerate(named, 1):
        if isinstance(values, str) or not isinstance(values, Collection):
            raise DataError(f"Column {name!r} of the {what} must be a list or an array of values.")
        # Padded, namesakes all answer to the name, which is then ambiguous if it is ever used.
        frame[name + " " * position if uses[name] > 1 else name] = _series(values)
    if len({len(series) for series in frame.values()}) > 1:
        lengths = listing(f"{name!r} has {len(series)}" for name, series in frame.items())
        raise DataError(f"The columns of the {what} differ in length: {lengths}.")
    return pl.DataFrame(frame)


def _series(values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values
    if _is_instance(values, "pandas", "Series"):
        return _from_pandas_series(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return pl.Series(values)
    cells = [cell.item() if isinstance(cell, np.generic) else cell for cell in values]
    cells = [
        None if isinstance(cell, float | Decimal) and math.isnan(cell) else cell for cell in cells
    ]
    kinds = {type(cell) for cell in cells if cell is not None}
    try:
        if len(kinds) <= 1:
            return pl.Series(cells)
        if kinds <= {bool, int, float}:
            return pl.Series([None if cell is None else float(cell) for cell in cells])
    except _NOT_CONVERTIBLE:
        pass  # Whatever polars cannot type is read as text, like a mixture.
    return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)


def _from_pandas_series(values: Any) -> pl.Series:
    """Convert through numpy, since polars needs pyarrow for pandas's own types."""
    if values.dtype.name == "category" and values.cat.ordered:
        levels = [str(level) for level in values.cat.categories]
        codes = pl.Series(values.cat.codes.to_numpy())
        ordered = pl.Series(levels, dtype=pl.Enum(list(dict.fromkeys(levels))))
        return ordered.gather(codes.set(codes < 0, None))
    if getattr(values.dtype, "tz", None) is not None:
        values = values.dt.tz_localize(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return _series(values.to_numpy())
    series = _series(np.where(values.isna(), None, values.astype(object)))
    is_category = values.dtype.name == "category"
    return series.cast(pl.String).cast(pl.Categorical) if is_category else series


def folded(name: str) -> str:
    return name.strip().casefold()


def matches(name: str, names: Collection[str]) -> list[str]:
    """Return `name` if it is one of `names`, or else those that differ only in case or spaces."""
    return [name] if name in names else [other for other in names if folded(other) == folded(name)]


def find(name: object, names: Collection[str], what: str, where: str) -> str:
    """Return the one of `names` that the user means by `name`, given as the argument `what`."""
    if not isinstance(name, str):
        raise PlanError(f"{what} must be the name of a column, not {type(name).__name__}.")
    found = matches(name, names)
    if len(found) == 1:
        return found[0]
    role = f" for {what}" if what else ""
    if not found:
        raise DataError(f"There is no column {name!r}{role} in the {where}. {suggest(name, names)}")
    raise DataError(
        f"The name {name!r}{role} is ambiguous: the {where} has the columns "
        f"{listing(map(repr, found))}. Spell it exactly, or rename one of them."
    )
