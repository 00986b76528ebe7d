"""Dates, times and durations that a source stores as numbers, or as "infinity"."""

import warnings

import polars as pl

from longdr.errors import LongdrWarning

DAY = 86_400
# The years 1 to 9999, in days from 1970.
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_897
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def dates(days: pl.Series) -> pl.Series:
    """Return days since 1970 as dates. Those beyond the calendar are left to `finite`."""
    return days.cast(pl.Float64).floor().clip(-(10**7), 10**7).cast(pl.Int32).cast(pl.Date)


def datetimes(seconds: pl.Series) -> pl.Series:
    """Return seconds since 1970 as dates with a time of day."""
    ticks = (seconds.cast(pl.Float64).clip(-(10**12), 10**12) * 1e6).round()
    return ticks.cast(pl.Int64).cast(pl.Datetime("us"))


def times(seconds: pl.Series) -> pl.Series:
    """Return times of day, or days if some do not fit on a clock and so are durations."""
    ticks = (seconds.cast(pl.Float64) * 1e6).round()
    if ((ticks >= 0) & (ticks < DAY * 1e6)).all():
        return (ticks.cast(pl.Int64) * 1000).cast(pl.Time)
    return in_days(seconds, DAY)


def in_days(amounts: pl.Series, per_day: float) -> pl.Series:
    # polars multiplies by the reciprocal, which can leave a whole day just short of whole.
    return pl.Series(amounts.cast(pl.Float64).to_numpy() / per_day, nan_to_null=True)


def beyond_calendar(column: pl.Series) -> pl.Series:
    """Tell the dates outside the years 1 to 9999, which is how "infinity" is stored."""
    ticks = column.to_physical().cast(pl.Float64)
    per_day = DAY * _TICKS[column.dtype.time_unit] if isinstance(column.dtype, pl.Datetime) else 1
    beyond = (ticks < _FIRST_DAY * float(per_day)) | (ticks >= _LAST_DAY * float(per_day))
    return (beyond | (ticks.abs() >= 2.0**63)).fill_null(False)


def finite(column: pl.Series, name: str) -> pl.Series:
    """Return any column with its infinite dates missing, and say how many there were."""
    if column.dtype not in (pl.Date, pl.Datetime):
        return column
    beyond = beyond_calendar(column.alias(""))
    if not beyond.any():
        return column
    warn_of_infinite(int(beyond.sum()), name)
    return column.alias("").scatter(beyond.arg_true(), None).alias(column.name)


def warn_of_infinite(count: int, name: str) -> None:
    warnings.warn(
        f"Column {name!r} has {count:,} date(s) of 'infinity' or '-infinity', read as missing. "
        "If they mean that follow-up goes on, put the date of last contact in their place.",
        LongdrWarning,
        stacklevel=2,
    )
