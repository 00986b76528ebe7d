"""SAS, Stata and SPSS store dates as numbers; only a column's display format says which."""

import re
import warnings
from datetime import date

import numpy as np
import polars as pl

from longdr.errors import LongdrWarning
from longdr.sources import moments
from longdr.sources.moments import DAY

_EPOCH = date(1970, 1, 1)
_FROM_1960 = (date(1960, 1, 1) - _EPOCH).days
_FROM_1582 = (date(1582, 10, 14) - _EPOCH).days

# A format's name without its width, and what its numbers count. The first match decides.
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|[BE]8601(D[NTXZ]|LX)|(IS|ND)8601D[NTZ]|JDATEM?T|JNENGOTW?": "datetime",
    r"TIME|TIMEAMPM|TOD|HHMM|NLTIM(E|AP)|([BE]|IS|ND)8601(T[MXZ]|LZ)|JTIME[A-Z]+": "time",
    r"HOUR|MMSS": "duration",
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAY"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|YYQZ"
    r"|([BE]|IS|ND)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    r"|J?NENGO|MINGUO|HDATE|HEBDATE|JDATE[A-Z]+": "date",
}
_SPSS = {
    r"DATETIME|YMDHMS": "datetime",
    r"TIME": "time",
    r"[DM]TIME": "duration",
    r"[AEJS]?DATE|QYR|MOYR|WKYR": "date",
}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}
# The months that began just after a leap second, which Stata's %tC counts.
_LEAP_SECONDS = sorted(
    [date(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009)]
    + [date(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012)]
    + [date(2015, 7, 1), date(2017, 1, 1)]
)


def as_displayed(column: pl.Series, display: str | None, program: str) -> pl.Series:
    """Return a column as dates, times of day or days, if its format in `program` says so."""
    if not display or not column.dtype.is_numeric():
        return column
    numbers = column.alias("").cast(pl.Float64)
    shown = _stata(numbers, display) if program == "Stata" else _named(numbers, display, program)
    if shown is None:
        return column
    if display.startswith(("%tb", "%-tb")) or (
        shown.dtype in (pl.Date, pl.Datetime) and moments.beyond_calendar(shown).any()
    ):
        warnings.warn(
            f"Column {column.name!r} has the {program} date format {display}, but its values "
            "cannot be placed in the calendar, so they stay numbers.",
            LongdrWarning,
            stacklevel=2,
        )
        return column
    return shown.alias(column.name)


def _named(numbers: pl.Series, display: str, program: str) -> pl.Series | None:
    name = display.strip().upper().rstrip("0123456789.")
    formats, epoch = (_SAS, _FROM_1960) if program == "SAS" else (_SPSS, _FROM_1582)
    match next((kind for names, kind in formats.items() if re.fullmatch(names, name)), None):
        case "date":
            days = numbers if program == "SAS" else moments.in_days(numbers, DAY)
            return moments.dates(days + epoch)
        case "datetime":
            return moments.datetimes(numbers + float(epoch * DAY))
        case "time":
            return moments.times(numbers)
        case "duration":
            return moments.in_days(numbers, DAY)
    return None


def _stata(numbers: pl.Series, display: str) -> pl.Series | None:
    found = re.match(r"%-?(?:t([cCdwmqhyb])|d)(.*)", display)
    if not found:
        return None
    unit, details = found[1] or "d", found[2]
    if unit in "db":
        return moments.dates(numbers + _FROM_1960)
    if unit == "y":  # The number is the year itself, which serves as a covariate.
        return numbers
    if unit in _STATA_PERIODS:
        return _first_days(numbers, unit)
    seconds = numbers / 1000
    # Shown without a date, as in %tcHH:MM, it is a time of day or a duration.
    if details and not re.search("[CcYyNnDdJj]|[Mm]on", details) and (seconds.abs() < 3e7).all():
        return moments.times(seconds)
    if unit == "C":
        leaps = [((day - _EPOCH).days - _FROM_1960) * DAY for day in _LEAP_SECONDS]
        begun = np.array(leaps) + np.arange(len(leaps))
        seconds -= pl.Series(np.searchsorted(begun, seconds.to_numpy(), side="right"))
    return moments.datetimes(seconds + float(_FROM_1960 * DAY))


def _first_days(numbers: pl.Series, unit: str) -> pl.Series:
    """Return the first day of each week, month, quarter or half year."""
    periods = numbers.fill_null(0).clip(-(10**6), 10**6).floor().cast(pl.Int64).to_numpy()
    years, within = np.divmod(periods, _STATA_PERIODS[unit])
    months = 12 * (years + 1960 - 1970)
    if unit != "w":
        months += within * 12 // _STATA_PERIODS[unit]
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return moments.dates(pl.Series(days + 7 * within * (unit == "w")).set(numbers.is_null(), None))
