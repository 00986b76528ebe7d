"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from longdr.data import values
from longdr.data.sources import columns, layout
from longdr.data.sources.options import ReadOptions
from longdr.data.sources.tables import choose_table
from longdr.errors import DataError


def read_workbook(path: Path, options: ReadOptions) -> pl.DataFrame:
    options.allow("a workbook", "table", "header_row")
    try:
        book = fastexcel.read_excel(path.read_bytes())
        sheet = choose_table(options.table, _sheets(book, options.table), path.name, "sheet")
        text, numbers = _cells(book, sheet)
    except fastexcel.FastExcelError as error:
        cause = str(error).splitlines()[0]
        raise DataError(
            f"{path.name} cannot be read as a workbook ({cause}). If it has a password, remove it."
        ) from error
    name = f"sheet {sheet!r} of {path.name}"
    top = text.head(layout.TOP_ROWS + (options.header_row or 0)).rows()
    header = layout.find_header(top, name, options.header_row)
    rows = header + 1 + layout.data_rows(text[header + 1 :], name)
    text, numbers = text[rows], numbers[rows]
    kept = [i for i, cell in enumerate(top[header]) if cell or text.to_series(i).count()]
    typed = [_typed(text.to_series(i), numbers.to_series(i), options) for i in kept]
    return columns.framed([top[header][i] for i in kept], typed)


def _sheets(book: Any, wanted: str | None) -> list[str]:
    """Return the sheets to choose from: unless one is named, those that hold a table."""
    if wanted or len(book.sheet_names) == 1:
        return book.sheet_names
    sheets = [book.load_sheet(name, header_row=None) for name in book.sheet_names]
    tables = [sheet.name for sheet in sheets if sheet.width > 1 and sheet.height > 1]
    return tables or book.sheet_names


def _cells(book: Any, sheet: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return every cell as text, and those stored as numbers at full precision.

    The reader rounds a number that it turns to text, and parses text that it turns to a number.
    Only cells that are not text turn to booleans, which tells the two apart.
    """
    text, floats, flags = (
        pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype))
        for dtype in ("string", "float", "boolean")
    )
    numbers = [
        number.set(flag.is_null() | cell.cast(pl.Float64, strict=False).is_null(), None)
        for cell, number, flag in zip(text, floats, flags, strict=True)
    ]
    return pl.DataFrame([columns.trimmed(cell) for cell in text]), pl.DataFrame(numbers)


def _typed(text: pl.Series, numbers: pl.Series, options: ReadOptions) -> pl.Series:
    others = values.as_text(text.filter(numbers.is_null()))
    if (
        numbers.count()
        and not columns.without_missing(others, options.missing_values or ()).count()
    ):
        whole = ((numbers == numbers.round()) & (numbers.abs() < 1e15)).all()
        numbers = numbers.cast(pl.Int64) if whole else numbers
        return columns.without_missing(numbers, options.missing_values or ())
    exact = numbers.cast(pl.String).str.strip_suffix(".0")
    exact = exact.str.replace(".", options.decimal or ".", literal=True)
    cells = exact.zip_with(numbers.is_not_null(), text)
    return columns.typed(cells, options.decimal, options.missing_values)
