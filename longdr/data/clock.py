"""Times from a column of numbers, or from dates and each subject's origin."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from longdr.data.arrays import Floats, Ints
from longdr.data.values import as_dates, as_numbers
from longdr.errors import DataError


@dataclass(frozen=True)
class Clock:
    """Each subject's day 0, or None when times are given as numbers."""

    origin: pl.Series | None
    date_format: str | None

    @classmethod
    def starting(cls, origin: pl.Series | None, date_format: str | None) -> "Clock":
        if origin is None:
            return cls(None, date_format)
        dates = as_dates(origin, date_format)
        if dates is None:
            raise DataError(
                f"The origin column {origin.name!r} must hold dates. If they are text, say how "
                'they are written, such as date_format="%d/%m/%Y". If times are already counted '
                "from the start of follow-up, leave origin out."
            )
        return cls(dates, date_format)

    def take(self, subjects: Ints) -> "Clock":
        return Clock(None if self.origin is None else self.origin[subjects], self.date_format)

    def elapsed(self, times: pl.Series) -> Floats:
        """Return numbers as they are and dates as days since the origin, with NaN for missing."""
        dates = as_dates(times, self.date_format) if self._may_be_dates(times) else None
        if dates is None:
            self._refuse_numbered_dates(times)
            return numbers(times)
        if self.origin is None:
            raise DataError(
                f"Column {times.name!r} holds dates. Name the column with each subject's first "
                'day of follow-up, such as origin="randomised_on"; times are then in days.'
            )
        origin = self.origin
        if _whole_days(origin) != _whole_days(dates):
            # A bare date is not midnight: 09:00 on the day of randomisation is still day 0.
            origin, dates = origin.dt.truncate("1d"), dates.dt.truncate("1d")
        return numbers(dates - origin)

    def _may_be_dates(self, times: pl.Series) -> bool:
        if self.origin is None and times.dtype == pl.String:
            return times.cast(pl.Float64, strict=False).count() < times.count()
        return self.origin is not None or not times.dtype.is_numeric()

    def _refuse_numbered_dates(self, times: pl.Series) -> None:
        """Refuse 20240131 or a spreadsheet's 45322 beside an origin: it would pass for days."""
        if self.origin is None:
            return
        days = numbers(times)
        if np.isfinite(days).any() and np.nanmin(days) > 15_000:
            raise DataError(
                f"Column {times.name!r} seems to hold dates stored as numbers, such as "
                f"{np.nanmin(days):.12g}. Convert them to dates, or give their date_format=."
            )


def _whole_days(dates: pl.Series) -> bool:
    return bool((dates.dt.truncate("1d") == dates).all())


def numbers(series: pl.Series) -> Floats:
    """Return a column that must hold numbers, with NaN for missing."""
    if series.dtype == pl.Float32:
        # Widened directly, 0.3 becomes 0.30000001 and falls into the next period.
        series = series.cast(pl.String).cast(pl.Float64)
    converted = as_numbers(series, required=True)
    assert converted is not None
    return converted.to_numpy()
