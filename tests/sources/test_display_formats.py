from datetime import date, datetime, time

import pandas as pd
import pyreadstat
import pytest

from longdr import LongdrWarning, read

DAY, MOMENT = date(2020, 1, 1), datetime(2020, 1, 1, 6)
SAS_DAY = 60 * 365 + 15  # 1960 to 2019 has 15 leap years.
SPSS_DAY = (DAY - date(1582, 10, 14)).days * 86_400
SAS_MOMENT = SAS_DAY * 86_400 + 6 * 3600
CASES = {
    pyreadstat.write_xport: [
        ("WORDDATE18 YYMMDDN8 E8601DA10 MONYY7 NLDATE20 EURDFDE9 YYQ6 JULIAN7", SAS_DAY, DAY),
        ("DATETIME22.3 DTDATE9 E8601DN10 B8601DT19 DATEAMPM22 NLDATM30", SAS_MOMENT, MOMENT),
        ("TIME8 TOD5 HHMM5 E8601TM8", 6 * 3600, time(6)),
        ("TIME8 HHMM5 HOUR4 MMSS8", 36 * 3600, 1.5),
        ("BEST12 COMMA9 DAYGRP8 TIMEPT8", 5, 5),
    ],
    pyreadstat.write_sav: [
        ("DATE11 ADATE10 EDATE10 SDATE10 JDATE7 QYR8 MOYR8 WKYR10", SPSS_DAY, DAY),
        ("DATETIME20 YMDHMS19", SPSS_DAY + 6 * 3600, MOMENT),
        ("DTIME11 TIME8 MTIME8", 36 * 3600, 1.5),
        ("DTIME11", 6 * 3600, 0.25),
        ("WKDAY9 MONTH9 F8.2", 5, 5),
    ],
    pyreadstat.write_dta: [
        ("%td %tdDD/NN/CCYY %-td %d %dD_m_Y", SAS_DAY, DAY),
        ("%tc %tcDDmonCCYY_HH:MM", SAS_MOMENT * 1000, MOMENT),
        ("%tC", (SAS_MOMENT + 27) * 1000, MOMENT),  # There have been 27 leap seconds.
        ("%tcHH:MM", 6 * 3_600_000, time(6)),
        ("%tw", 60 * 52 + 2, date(2020, 1, 15)),
        ("%tm", -1, date(1959, 12, 1)),
        ("%tq", 60 * 4 + 3, date(2020, 10, 1)),
        ("%th", 60 * 2 + 1, date(2020, 7, 1)),
        ("%ty", 2020, 2020),
        ("%tg %9.0g", 5, 5),
    ],
}


@pytest.mark.parametrize("write", CASES)
def test_the_format_says_what_the_numbers_are(tmp_path, write):
    cases = [(each, *case) for formats, *case in CASES[write] for each in formats.split()]
    table = pd.DataFrame({f"x{n}": [float(case[1]), None] for n, case in enumerate(cases)})
    formats = {name: case[0] for name, case in zip(table, cases, strict=True)}
    write(table, tmp_path / "a", variable_format=formats)
    for column, (display, _, meant) in zip(read(tmp_path / "a"), cases, strict=True):
        assert column.to_list() == [meant, None], display


def test_numbers_that_cannot_be_dates_are_kept(tmp_path):
    table = pd.DataFrame({"seen": [float(SAS_MOMENT)]})
    pyreadstat.write_xport(table, tmp_path / "a", variable_format={"seen": "DATE9"})
    with pytest.warns(LongdrWarning, match="stay numbers"):
        assert read(tmp_path / "a").item() == SAS_MOMENT


def test_statas_single_precision_keeps_its_decimals(tmp_path):
    table = pd.DataFrame({"time": [0.3, -99.9]}, dtype="float32")
    table.to_stata(tmp_path / "a", write_index=False)
    assert read(tmp_path / "a", missing_values=[-99.9])["time"].to_list() == [0.3, None]


def test_a_portable_spss_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"X": [1.5]}), tmp_path / "a")
    assert read(tmp_path / "a").item() == 1.5
