"""Find the table in a grid of cells, among titles, blank rows, units and totals."""

import warnings
from collections.abc import Sequence

import numpy as np
import polars as pl

from longdr.errors import DataError, LongdrWarning, listing
from longdr.sources import values

TOP_ROWS = 200
_TOTAL = r"(?i)^(grand )?(totals?|sum|summe|gesamt|totale|totaal):?$"
_NUMBER_OR_DATE = r"^[-+]?[0-9.,]+([-/ ][0-9A-Za-z :./-]+|[eE][-+]?[0-9]+)?$"

Row = Sequence[str | None]


def name_count(row: Row) -> int:
    """Count the different cells that could name a column."""
    cells = {cell.strip() for cell in row if cell}
    return sum(any(letter.isalpha() for letter in cell) and not _is_number(cell) for cell in cells)


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def find_header(top: Sequence[Row], name: str, header_row: int | None) -> int:
    """Return the index of the first row that has about as many names as any row has."""
    counts = [name_count(row) for row in top]
    if header_row is not None:
        if header_row > len(top) or not counts[header_row - 1]:
            raise DataError(f"Row {header_row} of {name} holds no column names. Check header_row.")
        return header_row - 1
    if not any(cell and cell.strip() for row in top for cell in row):
        raise DataError(f"{name} is empty.")
    enough = 0.75 * max(counts)
    header = next(index for index, count in enumerate(counts) if count >= enough)
    cells = [cell for cell in top[header] if cell and cell.strip()]
    if not counts[header] or 2 * sum(map(_is_number, cells)) > len(cells):
        raise DataError(
            f"{name} seems to have no row of column names: row {header + 1} holds "
            f"{listing(map(repr, cells))}. Add one, or say which row it is with header_row=."
        )
    return header


def data_rows(body: pl.DataFrame, name: str) -> np.ndarray:
    """Return the indices of the rows below the header that hold data."""
    filled = np.zeros(body.height, dtype=bool)
    for column in body:
        filled |= column.is_not_null().to_numpy()
    rows = np.flatnonzero(filled)
    if len(rows) > 1 and _holds_units(body[rows[:TOP_ROWS]]):
        _set_aside(body.row(int(rows[0])), "first", "units", name)
        rows = rows[1:]
    if len(rows) > 1 and _holds_totals(body, int(rows[-1])):
        _set_aside(body.row(int(rows[-1])), "last", "totals", name)
        rows = rows[:-1]
    return rows


def _holds_units(top: pl.DataFrame) -> bool:
    """Tell a row without a number or a date that puts words above columns of numbers."""
    first = values.as_text(pl.Series(top.row(0), dtype=pl.String))
    if first.str.contains(_NUMBER_OR_DATE).any() or first.str.contains("^[<>] ?[0-9]").any():
        return False
    below = (values.as_text(column[1:]) for column in top if first[top.columns.index(column.name)])
    return sum(bool(column.count() and values.decimal_marks(column)) for column in below) >= 2


def _holds_totals(body: pl.DataFrame, last: int) -> bool:
    label = next(column for column in body if column[last] is not None)
    return bool(label[last : last + 1].str.contains(_TOTAL).all()) and (
        label.str.contains(_TOTAL).sum() == 1
    )


def _set_aside(row: Row, place: str, kind: str, name: str) -> None:
    cells = listing(repr(cell) for cell in row if cell)
    warnings.warn(
        f"The {place} row of the table in {name} is taken as {kind}, not data: {cells}.",
        LongdrWarning,
        stacklevel=2,
    )
