import dataclasses
import sqlite3
from collections import namedtuple
from contextlib import closing
from datetime import date, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from longdr.cohort.cohort import Cohort
from longdr.errors import DataError
from tests.cohort.trial import ROLES, cohort, labs, subjects

TABLE = subjects(x=[5, 6, 7, 8])
FRAME = pd.DataFrame(TABLE)
RECORDS = pl.DataFrame(TABLE).to_dicts()
Row = dataclasses.make_dataclass("Row", list(TABLE))


def content(sample):
    arrays = (sample.time, sample.event, sample.arm, sample.columns["x"].values)
    return [sample.ids.to_list(), *(array.tolist() for array in arrays)]


@pytest.mark.parametrize(
    "table",
    [
        RECORDS,
        tuple(dict(reversed(row.items())) if row["id"] % 2 else row for row in RECORDS),
        (row for row in RECORDS),
        [namedtuple("Row", TABLE)(**row) for row in RECORDS],
        [Row(**row) for row in RECORDS],
        [SimpleNamespace(**row) for row in RECORDS],
        [row for _, row in FRAME.iterrows()],
        FRAME.to_records(index=False),
        list(FRAME.to_records(index=False)),
        FRAME.to_dict(),
        FRAME.to_dict() | {"x": {3: 8, 2: 7, 1: 6, 0: 5}},
        dict(FRAME.items()) | {"x": FRAME["x"].iloc[[2, 0, 3, 1]]},
        dict(FRAME.set_index("id").items()) | {"x": FRAME.set_index("id")["x"].iloc[::-1]},
        FRAME.set_index(["id", "arm"]),
        FRAME.set_index("id", drop=False),
        FRAME.set_axis([9, 9, 2, 2]),
        FRAME.set_axis(pd.MultiIndex.from_product([list(TABLE), [""]]), axis=1),
        {name: pa.chunked_array([cells[:1], cells[1:]]) for name, cells in TABLE.items()},
        {name: pd.array(cells) for name, cells in TABLE.items()},
        {name: pd.Index(cells) for name, cells in TABLE.items()},
        {name: FRAME[[name]] for name in TABLE},
        {name: np.array(cells, ">i4")[:, None] for name, cells in TABLE.items()},
        pl.DataFrame({name: pl.Series(cells, dtype=pl.Object) for name, cells in TABLE.items()}),
    ],
)
def test_rows_stay_together_in_every_container(table):
    assert content(cohort(table).sample(["x"])) == list(TABLE.values())


def test_cursors_and_their_rows():
    with closing(sqlite3.connect(":memory:")) as database:
        FRAME.to_sql("t", database, index=False)
        query = "select * from t"
        assert content(cohort(database.execute(query)).sample(["x"])) == list(TABLE.values())
        with pytest.raises(DataError, match="Row 1 .* is a tuple, which has no column names"):
            cohort(database.execute(query).fetchall())
        database.row_factory = sqlite3.Row
        rows = database.execute(query).fetchall()
    assert content(cohort(rows).sample(["x"])) == list(TABLE.values())


def test_a_field_that_a_record_lacks_is_missing():
    records = [{k: v for k, v in row.items() if k != "x" or row["id"] > 1} for row in RECORDS]
    assert cohort(records, missing="drop").sample(["x"]).ids.to_list() == [2, 3, 4]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (dict(FRAME.items()) | {"x": FRAME["x"].set_axis([1, 2, 3, 4])}, "different indexes"),
        (dict(FRAME.items()) | {"x": FRAME["x"].set_axis([0, 0, 1, 2])}, "different indexes"),
        (TABLE | {"time": FRAME["time"], "x": FRAME["x"][::-1]}, "different indexes"),
        (TABLE | {"x": {5, 6, 7, 8}}, "'x' .* must be a list or an array"),
        (TABLE | {"x": np.ones((4, 2))}, "'x' .* must be a list or an array"),
        (TABLE | {"x": np.array(1)}, "'x' .* must be a list or an array"),
        (np.ones((4, 4)), "has no column names"),
        ([], "no rows"),
        (FRAME["x"], "must be a polars, pandas or Arrow table"),
        (pl.LazyFrame(TABLE).select("y"), "query for the subject table fails"),
    ],
)
def test_what_cannot_be_paired_is_refused(table, message):
    with pytest.raises(DataError, match=message):
        cohort(table)


def test_pandas_columns_may_be_numbered():
    table = FRAME.set_axis(range(5), axis=1)
    assert cohort(table, id=0, time=1, status=2, treatment=3).sample().time.tolist() == [1, 2, 3, 4]


MASK = [True, False, False, False]
MARKERS = [None, np.nan, np.float32("nan"), pd.NA, pd.NaT, np.datetime64("NaT"), np.ma.masked]


@pytest.mark.parametrize(
    "x",
    [
        *([marker, *rest] for marker in MARKERS for rest in ("aab", [1, 1, 2])),
        np.array([pd.NA, "a", "a", "b"], dtype=object),
        np.array([np.nan, "a", "a", "b"]),
        np.ma.array([-99, 1, 1, 2], mask=MASK),
        np.ma.array([-99.0, 1, 1, 2], mask=MASK),
        np.ma.array(list("zaab"), mask=MASK),
        np.ma.array([9, 1, 1, 2], "m8[D]", mask=MASK),
        np.array(["NaT", 1, 1, 2], "m8[D]"),
        pd.array([None, 1, 1, 2], "Int8"),
        pd.Series([None, 1, 1, 2], dtype="Float32"),
        pd.Series([None, False, False, True], dtype="boolean"),
        pd.Series([None, *"aab"], dtype="string[pyarrow]"),
        pd.Series([None, *"aab"], dtype="category"),
        pd.Series([np.nan, 1, 1, 2], dtype="Sparse[float]"),
        pd.Categorical([None, 1, 1, 2], ordered=True),
        pd.cut([0, 1, 1, 2], [0, 1, 2]),
        pd.cut([0, 1, 1, 2], [0, 1, 2]).as_unordered(),
        pa.array([None, *"aab"]).dictionary_encode(),
        pl.Series([pd.NA, "a", "a", "b"], dtype=pl.Object),
        [b"", b"a", b"a", b"b"],
    ],
)
def test_every_marker_is_missing_and_never_a_level(x):
    sample = cohort(subjects(x=x), missing="drop").sample(["x"])
    values = sample.columns["x"].values
    assert (sample.ids.to_list(), (values - values[0]).tolist()) == ([2, 3, 4], [0, 0, 1])


HOURS = np.array([12, 24, 36, 2400], "m8[h]")
DELTAS = HOURS.tolist()


@pytest.mark.parametrize(
    "time",
    [
        HOURS,
        HOURS.astype("m8[ns]"),
        list(HOURS.astype("m8[ns]")),
        np.array(DELTAS, dtype=object),
        [*DELTAS[:2], pd.Timedelta(hours=36), np.timedelta64(100, "D")],
        pd.Series(HOURS.astype("m8[s]")),
        pd.Series(DELTAS, dtype=object),
        pd.Series(DELTAS, dtype="category"),
        pd.Series(DELTAS, dtype="duration[ns][pyarrow]"),
        pd.Series(DELTAS).astype(str),
        pa.array(DELTAS, pa.duration("s")),
        pa.array([pa.MonthDayNano([0, d.days, d.seconds * 10**9]) for d in DELTAS]),
        pl.Series(DELTAS, dtype=pl.Duration("ms")),
        pl.Series(DELTAS, dtype=pl.Object),
    ],
)
def test_durations_are_days(time):
    sample = cohort(
        subjects(time=time, x=[0] * 4), visits={"id": [4] * 4, "day": time, "x": [1] * 4}
    )
    assert sample.sample().time.tolist() == [0.5, 1, 1.5, 100]
    assert sample.visits.time.tolist() == [0.5, 1, 1.5, 100]


def test_a_plain_zero_among_durations_is_a_duration():
    study = cohort(subjects(x=[0, *DELTAS[:3]]))
    assert study.sample(["x"]).columns["x"].values.tolist() == [0, 0.5, 1, 1.5]


def test_arrow_tables_that_polars_refuses():
    days = [pa.MonthDayNano([0, day, 0]) for day in TABLE["time"]]
    table = pa.table(TABLE | {"time": days, "z": [0] * 4}).append_column("z", [[1] * 4])
    assert content(cohort(table).sample(["x"])) == list(TABLE.values())


def test_a_missing_marker_names_a_blank_status():
    study = cohort(subjects(status=[1, None, 1, 0]), censored=[0, np.nan])
    assert study.sample().reason.tolist() == [0, 1, 0, 1]


def test_durations_in_two_units_are_one_covariate():
    fixed = pl.Series([timedelta(2)] * 4, dtype=pl.Duration("ms"))
    study = cohort(subjects(x=fixed), visits=labs((4, 1, timedelta(3))))
    assert study.sample(["x"]).periods(1, 2).columns["x"].values[:, 3].tolist() == [2, 3]


def test_dates_of_mixed_types_keep_their_clock_time():
    evening = pd.Timestamp("2020-01-04 23:30", tz="America/New_York")
    ends = [date(2020, 1, 2), datetime(2020, 1, 3), evening, np.datetime64("2020-01-05", "ns")]
    study = cohort(subjects(time=ends, start=[date(2020, 1, 1)] * 4), origin="start")
    assert study.sample().time.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("name", ["value", "count", "position", "", "*", "^a$"])
@pytest.mark.parametrize("role", ["id", "time", "status", "treatment", "weights", "cluster", "x"])
def test_a_column_may_have_any_name(name, role):
    plain = ROLES | {"weights": "w", "cluster": "site"}
    old, roles = plain.get(role, role), plain | ({} if role == "x" else {role: name})
    x = name if role == "x" else "x"

    def renamed(table):
        return {name if column == old else column: cells for column, cells in table.items()}

    table = subjects(id=list("abcd"), w=[1, 2, 1, 2], site=list("ppqq"))
    visits = {"id": list("abcdd"), "day": [0, 0, 0, 0, 1], "x": list("llhhl")}
    rows = {column: [*cells, cells[-1]] for column, cells in table.items()}
    rows |= visits | {"time": [1, 2, 3, 1, 4]}
    wide = Cohort(renamed(table), visits=renamed(visits), visit_time="day", **roles)
    stop = roles.pop("time")
    for study in (wide, Cohort.from_intervals(renamed(rows), start="day", stop=stop, **roles)):
        sample = study.sample([x])
        assert (sample.time.tolist(), sample.weight.tolist()) == ([1, 2, 3, 4], [1, 2, 1, 2])
        assert study.person_periods(1, 2).get_column(x).to_list() == list("lllhhhl")
