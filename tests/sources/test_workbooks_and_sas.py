from datetime import date, timedelta

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

from longdr import DataError, LongdrWarning, read
from longdr.sources.labels import value_labels

ROWS = [
    ["id", "days", "bili", "pain", "seen", "treated"],
    ["007", 400, 1 / 3, "None", date(2020, 1, 3), True],
    ["7", 4500, ".", " Mild ", date(2020, 2, 13), False],
    [12, 1012, 1e-12, "NA", None, True],
]
EXPECTED = [
    ("007", 400, 1 / 3, "None", date(2020, 1, 3), True),
    ("7", 4500, None, "Mild", date(2020, 2, 13), False),
    ("12", 1012, 1e-12, None, None, True),
]


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for place, row in enumerate(rows):
                sheet.write_row(place, 1, row)
    return path


def test_a_sheet_is_found_under_its_title_and_keeps_its_precision(tmp_path):
    rows = [[], ["Trial 7"], [], *ROWS[:2], [], *ROWS[2:]]
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"]], labs=rows, blank=[])
    frame = read(path)
    assert frame.columns == ROWS[0]
    assert frame.rows() == EXPECTED
    assert read(path, header_row=4).equals(frame)


def test_several_sheets_need_a_name(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Subjects=ROWS, Labs=ROWS[:2], blank=[])
    assert read(path, table="labs").height == 1
    with pytest.raises(DataError, match="several sheets: 'Subjects', 'Labs'"):
        read(path)
    with pytest.raises(DataError, match="Did you mean 'Labs'"):
        read(path, table="lab")
    with pytest.raises(DataError, match="is empty"):
        read(path, table="blank")


def test_a_decimal_comma_applies_only_to_cells_of_text(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["x", "y"], [1.234, 1.234], [12, "1.234"]])
    assert read(path, decimal=",").rows() == [(1.234, 1.234), (12, 1234)]


def transport(path, name, **columns):
    pyreadstat.write_xport(pd.DataFrame(columns), path, table_name=name, file_format_version=5)
    return path.read_bytes()


def test_sas_text_and_dates_arrive_usable(tmp_path):
    path = tmp_path / "a.xpt"
    raw = transport(path, "A", SITE=["Zxrich", ""], SEEN=[date(2020, 1, 3)] * 2, X=[0, None])
    path.write_bytes(raw.replace(b"Zxrich", "Zürich".encode("cp1252")))
    assert read(path).rows() == [("Zürich", date(2020, 1, 3), 0), (None, date(2020, 1, 3), None)]


def test_a_transport_file_with_two_data_sets_is_not_read_as_one(tmp_path):
    path = tmp_path / "a.xpt"
    path.write_bytes(transport(path, "ADSL", X=[1.0, 2.0]) + transport(path, "ADLB", Y=[3.0])[240:])
    assert read(path, table="adsl").to_dict(as_series=False) == {"X": [1, 2]}
    assert read(path, table="adlb").to_dict(as_series=False) == {"Y": [3]}
    with pytest.raises(DataError, match="several data sets"):
        read(path)


def test_a_transport_file_cut_short_is_refused(tmp_path):
    path = tmp_path / "a.xpt"
    path.write_bytes(transport(path, "A", X=[float(i) for i in range(100)])[:-100])
    with pytest.raises(DataError, match="not a whole"):
        read(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_codes_are_read_and_not_their_labels(tmp_path, write):
    labels = {"status": {0: "dead", 1: "alive"}}
    write(pd.DataFrame({"status": [0, 1, -99]}), tmp_path / "a", variable_value_labels=labels)
    assert read(tmp_path / "a", missing_values=[-99])["status"].to_list() == [0, 1, None]
    assert value_labels(read(tmp_path / "a")) == labels
    assert value_labels(read(tmp_path / "a").head(1)) == {}


def test_a_source_with_types_keeps_its_text_as_text(tmp_path):
    frame = pl.DataFrame({" id ": ["1 ", "2"], "region": ["NA", ""], "x": ["1,234", "2"]})
    frame.write_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").select("id", "region", "x").row(0) == ("1", "NA", "1,234")
    assert read(tmp_path / "a.parquet", decimal=",")["x"].to_list() == [1.234, 2]


def test_errors_and_uncalculated_formulas_are_missing_and_counted(tmp_path):
    errors = ["#DIV/0!", "#SPILL!", "#CALC!", "#NAME?", "#GETTING_DATA", "#BLOCKED!", "#N/A"]
    book = openpyxl.Workbook()
    for row in [["id", "bmi"], [0, 1 / 3], [1, "=A1"], *enumerate(errors, 2)]:
        book.active.append(row)
    for cell in book.active["B"][3:]:
        cell.data_type = "e"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(LongdrWarning, match="'bmi'.* 7 cell.*#UNCALCULATED!, #DIV/0!, #SPILL!"):
        assert read(tmp_path / "a.xlsx")["bmi"].to_list() == [1 / 3] + [None] * 8


def test_elapsed_time_is_days_and_an_old_date_is_a_date(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["stay", "born"])
    for hours in (36, 3, 24 * 400):
        book.active.append([timedelta(hours=hours), date(1901, 1, 3)])
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx").rows() == [(d, date(1901, 1, 3)) for d in (1.5, 0.125, 400)]


def test_a_stray_cell_cannot_exhaust_the_memory(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "id")
        sheet.write("XFD1000000", 1)
    with pytest.raises(DataError, match="column XFD and row 1,000,000"):
        read(tmp_path / "a.xlsx")
