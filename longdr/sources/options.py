"""What a user may say about a source that does not describe itself."""

from collections.abc import Collection
from dataclasses import dataclass, fields

import polars as pl

from longdr.errors import PlanError, one_of

Marks = Collection[str | float]


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `longdr.read`; None where one is not given."""

    query: str | None = None
    table: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing_values: Marks | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        for name in ("query", "table", "encoding", "separator", "time_zone"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value and "\0" not in value):
                raise PlanError(f"{name} must be text, not {value!r}.")
        if self.query and self.table:
            raise PlanError("Give either query or table, not both.")
        if self.decimal is not None:
            one_of("decimal mark", self.decimal, (".", ","))
        if self.separator and (len(self.separator) > 1 or self.separator in '"\r\n'):
            raise PlanError(
                f'separator must be one character, such as ";", not {self.separator!r}.'
            )
        row = self.header_row
        if row is not None and (type(row) is not int or row < 1):
            raise PlanError(f"header_row must be a row number, counted from 1, not {row!r}.")
        if not isinstance(self.missing_values, list | tuple | set | None):
            raise PlanError('missing_values must be a list, such as ["ND", -99].')
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise PlanError(
                f'Unknown encoding {self.encoding!r}. Try "utf-8", "cp1252", "cp1251" or "cp932".'
            ) from None
        if self.time_zone:
            try:
                pl.Series(dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(self.time_zone)
            except pl.exceptions.PolarsError:
                raise PlanError(
                    f'Unknown time_zone {self.time_zone!r}. Write it like "America/New_York".'
                ) from None

    def allow(self, kind: str, *names: str) -> None:
        """Refuse the options that mean nothing for this `kind` of source."""
        for field in fields(self):
            given = getattr(self, field.name) is not None
            if given and field.name not in (*names, "decimal", "missing_values"):
                raise PlanError(f"The option {field.name!r} does not apply to {kind}. Remove it.")
