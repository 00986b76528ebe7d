import contextlib
import gzip
from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from longdr import DataError, LongdrError, LongdrWarning, PlanError, read
from longdr.sources.values import as_dates, as_numbers

CLEAN = (
    "id,days,bili,site,seen\n"
    "007,400,1.5,Zürich,2020-01-03\n"
    "7,4500,,Köln,2020-02-13\n"
    "12,1012,1234.25,Bern,2020-03-04\n"
)
EXPECTED = pl.DataFrame(
    {
        "id": ["007", "7", "12"],
        "days": [400, 4500, 1012],
        "bili": [1.5, None, 1234.25],
        "site": ["Zürich", "Köln", "Bern"],
        "seen": [date(2020, 1, 3), date(2020, 2, 13), date(2020, 3, 4)],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = '"' + CLEAN.strip().replace(",", '" , "').replace("\n", '"\n"') + '"'
SAVED_AS = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("4500", "4.500").replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("4500", "4\u00a0500"),
    "thousands commas": CLEAN.replace("4500", '"4,500"').replace("1234.25", '"1,234.25"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "titles": "Trial 7, final cut\nExported,2020-05-01\n\n" + CLEAN,
    "padded title": "Trial 7,,,,\n,,,,\n" + CLEAN,
    "group names": "Subject,,Labs,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": QUOTED,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ("NA", ".", "n/a", "#N/A", ".A")},
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data [1].csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it_equals_the_clean_one(saved, way):
    assert_frame_equal(read(saved(SAVED_AS[way])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "'Zürich' on line 2.*encoding="),
        (CLEAN.encode().replace("ö".encode(), b"\xf6"), "'Köln' on line 3"),
        (CLEAN + "Total,5912,,,\n", "last row.*totals"),
        (CLEAN.replace("seen\n", "seen\n,days,mg/dl,,\n"), "first row.*units.*mg/dl"),
    ],
)
def test_a_guess_is_announced(saved, content, message):
    with pytest.warns(LongdrWarning, match=message):
        assert_frame_equal(read(saved(content)), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,400,f\n2,30,m\n", "no row of column names"),
        (CLEAN + "13,20\n", "Line 5 .* 2 field"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 .* 6 field"),
        (CLEAN.replace("Köln", '"Köln'), "quotation mark on line 3"),
        (b"\x03\x01\x02 binary", "is not text"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(saved, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(content))


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [('id,x\n1,"1,234"\n2,12\n', 1234, 1.234), ("id;x\n1;1.234\n2;12\n", 1.234, 1234)],
)
def test_an_ambiguous_mark_waits_for_the_user(saved, content, point, comma):
    with pytest.raises(DataError, match="decimal="):
        as_numbers(read(saved(content))["x"], required=False)
    assert read(saved(content), decimal=".")["x"][0] == point
    assert read(saved(content), decimal=",")["x"][0] == comma


def test_points_that_may_all_be_thousands_are_announced(saved):
    with pytest.warns(LongdrWarning, match="'x'.*decimal="):
        read(saved("id;x\n1;1.234\n2;4.500\n"))


def test_odd_columns_stay_text(saved):
    frame = read(
        saved("a,b,c,d,e\n1.1,12345678901234567,<0.5,01/02/2020,F\n1.10,2,3,03/04/2020,F\n")
    )
    assert frame.row(0) == ("1.1", "12345678901234567", "<0.5", "01/02/2020", "F")


def test_options_overrule_what_is_detected(saved):
    assert (
        read(saved("id,город\n1,Омск\n".encode("cp1251")), encoding="cp1251")["город"][0] == "Омск"
    )
    assert read(saved("a b\n1 2\n"), separator=" ").row(0) == (1, 2)
    assert read(saved("a,b\nc,d\n1,2\n"), header_row=2).columns == ["c", "d"]
    content = "region,x\nNA,ND\nEU,-99.0\nEU,NA\nEU,2\n"
    frame = read(saved(content), missing_values=["ND", -99])
    assert frame.rows() == [(None, None), ("EU", None), ("EU", None), ("EU", 2)]
    assert read(saved("region,x\nNA,NA\nEU,2\n"), missing_values=[]).row(0) == ("NA", None)


def test_namesakes_are_never_taken_for_each_other(saved):
    frame = read(saved(",id,x,x,id\n1,7,2,3,7\n"))
    assert frame.columns == ["column 1", "id", "x (column 3)", "x (column 4)"]


@pytest.mark.parametrize(
    "option",
    [{"query": "select 1"}, {"table": "a"}, {"encoding": "utf-9"}, {"decimal": ";"}]
    + [{"separator": "ab"}, {"header_row": 0}, {"missing_values": "NA"}],
)
def test_no_option_is_ignored(saved, option):
    with pytest.raises(PlanError, match=next(iter(option))):
        read(saved(CLEAN), **option)


def test_a_misspelt_file_suggests_its_neighbour(saved):
    with pytest.raises(DataError, match=r"Did you mean 'data \[1\].csv'"):
        read(saved(CLEAN).with_name("data 1.csv"))


PIECES = ['"', ",", ",", ";", "\t", "\n", "\n", "\r", " ", "\0", "NA", ".", "id", "x", "*", "^.*$"]
PIECES += ["1", "007", "1.5", "1,234", "1e999", "9" * 30, "2020-02-30", "1/2/2020", "é", "Total"]
PIECES += ["true", "sep=", "13 Feb 20", " 25:61", "\ufeff"]
STARTS = [b"", b"\xff\xfe", b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"SQLite format 3\0", b"$FL2"]
STARTS += [b"\0" * 8 + b"DUCK", b"HEADER RECORD*******LIB", b"<stata_dta>", b"\xd0\xcf\x11\xe0"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
CONTENTS = st.one_of(
    TEXTS.map(str.encode),
    st.lists(st.tuples(*[st.sampled_from(PIECES[8:])] * 2).map(";".join), max_size=5).map(
        lambda rows: "\n".join(["^a$;*", *rows]).encode()
    ),
    st.tuples(st.sampled_from(STARTS), st.binary(max_size=100)).map(b"".join),
)


@settings(max_examples=150)
@given(CONTENTS)
def test_any_file_gives_a_frame_or_a_longdr_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "anything.csv"
    path.write_bytes(content)
    with contextlib.suppress(LongdrError):
        frame = read(path)
        assert frame.width > 0
        for column in frame:
            with contextlib.suppress(LongdrError):
                as_dates(column, None)
            as_numbers(column, required=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        '"x" "arm"\n"4" 1.5 "a"\n"9" NA "b"\n',
        '"x","arm"\n"4",1.5,"a"\n"9",NA,"b"\n',
        '"","x","arm"\n"4",1.5,"a"\n"9",NA,"b"\n',
        '"x" "arm"\n"4" 1,5 "a"\n"9" NA "b"\n',
        "x\tarm\n1\t1.5\ta\n2\tNA\tb\n",
        "   x  arm \n 1.5    a\n   .    b  \n",
    ],
)
def test_tables_as_r_writes_them(saved, content):
    assert read(saved(content)).select("x", "arm").rows() == [(1.5, "a"), (None, "b")]


def test_spaces_and_extra_fields_are_not_always_rs(saved):
    assert read(saved('"x" "y"\n1 "5\\" tall"\n')).row(0) == (1, '5" tall')
    assert read(saved("arm name\nlow dose\nhigh dose\n")).shape == (2, 1)
    assert read(saved("id,dose given\n1,5 mg\n2,10 mg\n")).row(0) == (1, "5 mg")
    with pytest.raises(DataError, match="Line 2 .* 3 field"):
        read(saved("id,x\n1,1,5\n2,2,5\n"))
    with pytest.warns(LongdrWarning, match="row names"):
        assert read(saved("x y\n4 1 2\n9 3 4\n"))["x"].to_list() == [1, 3]


def test_a_spreadsheets_errors_are_counted(saved):
    with pytest.warns(LongdrWarning, match="'x'.* 2 cell.*#DIV/0!, #WERT!"):
        frame = read(saved("id,x\n#1,#DIV/0!\n#2,#WERT!\n#3,2\n"))
    assert frame.rows() == [("#1", None), ("#2", None), ("#3", 2)]
