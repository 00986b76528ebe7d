from datetime import date, datetime, timedelta
from decimal import Decimal

import polars as pl
import pytest

from longdr import DataError
from longdr.sources.values import as_dates, as_numbers


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, None], [1, None]),
        ([1.5, float("nan")], [1.5, None]),
        ([True, False], [1, 0]),
        ([Decimal("1.25")], [1.25]),
        ([timedelta(hours=36)], [1.5]),
        ([" 1.5 ", "NA", ".", "", ".A", "\u22122e1", "+.5"], [1.5, *[None] * 4, -20, 0.5]),
        (["\uff15\uff0e\uff15", "05"], [5.5, 5]),
        (["1,5", "1.234,5"], [1.5, 1234.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "2.5", "1,23,456"], [1234, 2.5, 123456]),
        (["1\u00a0234", "2'500"], [1234, 2500]),
        (["1.234", "56.125"], [1.234, 56.125]),
    ],
)
def test_numbers(values, expected):
    numbers = as_numbers(pl.Series("x", values), required=False)
    assert (numbers.name, numbers.dtype, numbers.to_list()) == ("x", pl.Float64, expected)


@pytest.mark.parametrize(
    "values", [["f", "m"], ["<=20", "20-50", ">50"], ["007", "7"], ["10 mg", "20 mg"], [date.min]]
)
def test_labels_are_not_numbers(values):
    assert as_numbers(pl.Series("x", values), required=False) is None
    with pytest.raises(DataError, match="'x' must hold numbers"):
        as_numbers(pl.Series("x", values), required=True)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1.2", "<0.5", "3"], r"'alt' looks like numbers.*'<0.5'.*C\(alt\)"),
        (["<0.5"] * 9 + ["1.2", "3"], "'<0.5'"),
        (["1"] * 9 + ["ND", "?"], "'ND'.*missing_values"),
        ([f"{i} U/L" for i in range(20)], "'0 U/L'"),
        (["1,234", "12"], "ambiguous.*'1,234'.*decimal="),
        (["1.234", "12"], "ambiguous.*'1.234'.*decimal="),
        (["1.5", "2.5", "3,5"], "mixes decimal points and decimal commas: '3,5'"),
    ],
)
def test_odd_numbers_are_never_categories(values, message):
    with pytest.raises(DataError, match=message):
        as_numbers(pl.Series("alt", values), required=False)


@pytest.mark.parametrize(
    "value",
    [date(2020, 2, 13), "2020-02-13", "2020/2/13", "20200213", "13/02/2020", "2/13/2020"]
    + ["13.02.2020", "13FEB2020", "13-Feb-20", "13 February 2020", "Feb 13, 2020", "2/13/20"]
    + ["2020-02-13T00:00:00Z", "2/13/2020 12:00 AM", "13FEB2020:00:00:00"],
)
def test_dates(value):
    dates = as_dates(pl.Series("x", [value, None]), None)
    assert (dates.name, dates.to_list()) == ("x", [datetime(2020, 2, 13), None])


def test_time_of_day_is_kept():
    dates = as_dates(pl.Series(["2020-02-13 1:30 PM", "2020-02-13T06:00:01.5+01:00"]), None)
    assert dates.to_list() == [
        datetime(2020, 2, 13, 13, 30),
        datetime(2020, 2, 13, 6, 0, 1, 500000),
    ]


def test_day_and_month_are_never_guessed():
    dates = pl.Series("seen", ["01/02/2020", "03/04/2020"])
    with pytest.raises(DataError, match="'seen' are ambiguous.*'01/02/2020'.*date_format="):
        as_dates(dates, None)
    assert as_dates(dates, "%d/%m/%Y")[0] == datetime(2020, 2, 1)
    assert as_dates(dates, "%m/%d/%Y")[0] == datetime(2020, 1, 2)
    assert as_dates(pl.Series(["01/02/2020", "13/02/2020"]), None)[0] == datetime(2020, 2, 1)
    assert as_dates(pl.Series(["2020-02-01"]), "%m/%d/%Y")[0] == datetime(2020, 2, 1)


@pytest.mark.parametrize(
    ("values", "date_format", "culprit"),
    [
        (["2020-01-01", "2020-01-02", "2020-03"], None, "2020-03"),
        (["2020-02-30"], None, "2020-02-30"),
        (["13/02/2020", "02/14/2020"], None, "02/14/2020"),
        (["13/02/2020"], "%m/%d/%Y", "13/02/2020"),
        (["13/02/20"], "%d/%m/%Y", "13/02/20"),
    ],
)
def test_bad_dates_are_named(values, date_format, culprit):
    with pytest.raises(DataError, match=culprit):
        as_dates(pl.Series("x", values), date_format)


@pytest.mark.parametrize("values", [[1.5], [400], ["400", "12.5"], ["f", "m"]])
def test_other_columns_are_not_dates(values):
    assert as_dates(pl.Series(values), None) is None
    assert as_dates(pl.Series(values), "%d/%m/%Y") is None
