from datetime import date, timedelta

import polars as pl
import pytest

from longdr.cohort.cohort import Cohort
from longdr.errors import DataError, PlanError
from tests.cohort.trial import cohort, labs, subjects

ROWS = [
    ("a", 0, 2, 0, "x", 50, 1.0),
    ("a", 2, 5, 0, "x", 50, None),
    ("a", 5, 6, 1, "x", 50, 3.0),
    ("b", 0, 4, 0, "y", 60, 4.0),
    ("b", 4, 7, 2, "y", None, 5.0),
]
COLUMNS = ["id", "start", "stop", "status", "arm", "age", "lab"]
ROLES = {"id": "id", "start": "start", "stop": "stop", "status": "status", "treatment": "arm"}


def table(row=None, **cells):
    rows = [dict(zip(COLUMNS, values, strict=True)) for values in ROWS]
    return pl.DataFrame([values | (cells if i == row else {}) for i, values in enumerate(rows, 1)])


def intervals(rows, **options):
    codes = {"events": {"death": 1}, "censored": {"ended": 0, "lost": 2}}
    return Cohort.from_intervals(rows, **(ROLES | codes | options))


@pytest.mark.parametrize("rows", [table(), table().reverse(), table(2, start=2 + 1e-12)])
def test_intervals_become_subjects_and_visits(rows):
    study = intervals(rows)
    assert study.varying == {"lab"}
    sample = study.sample(["age", "lab"])
    assert (sample.time.tolist(), sample.columns["age"].values.tolist()) == ([6, 7], [50, 60])
    assert (sample.event.tolist(), sample.reason.tolist()) == ([1, 0], [0, 2])
    assert sample.periods(1, 6).columns["lab"].values.T.tolist() == [
        [1, 1, 1, 1, 1, 3],
        [4, 4, 4, 4, 5, 5],
    ]
    assert (sample.settings["layout"], sample.settings["start"]) == ("intervals", "start")


def test_person_periods_can_be_read_back():
    visits = labs((2, 0.1, 7), (4, 0.2, 8), (4, 0.3, 9))
    study = cohort(subjects(time=[0.1, 0.2, 0.3, 0.4], x=[1, 2, 3, 4]), visits=visits)
    frame = study.person_periods(0.1, 0.5)
    again = intervals(frame, status="event", events={"death": "death"}, censored="")
    assert again.person_periods(0.1, 0.5).select(frame.columns).equals(frame)


def test_a_value_first_seen_later_is_not_taken_for_a_baseline():
    study = intervals(table().with_columns(lab=pl.Series([None, 2, 2, 4, 4])))
    assert study.person_periods(2, 4)["lab"].to_list() == [None, 2, 4, 4]


def test_0_means_that_follow_up_goes_on_even_if_it_is_no_censoring_code():
    assert intervals(table(), censored=2).sample().reason.tolist() == [0, 1]


def test_dated_intervals():
    def dated(name):
        return pl.Series(name, [date(2021, 1, 30) + timedelta(days) for days in table()[name]])

    rows = table().with_columns(dated("start"), dated("stop"), entry=date(2021, 1, 30))
    expected = intervals(table()).sample(["lab"]).checksums
    assert intervals(rows, origin="entry").sample(["lab"]).checksums == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table(2, start=3), r"gap before the intervals in rows 2 \(subjects a\)"),
        (table(2, start=3).reverse(), r"gap before the intervals in rows 4 \(subjects a\)"),
        (table(5, start=3), r"overlap in rows 5 \(subjects b\)"),
        (pl.concat([table(), table().head(1)]), "overlap in rows 6"),
        (table(3, stop=5), "zero length in rows 3"),
        (table(3, stop=4), "stops before it starts in rows 3"),
        (table(4, start=1), r"starts after time 0 in rows 4 \(subjects b\). Late entry"),
        (table(4, start=-1), "negative time in rows 4"),
        (table(5, stop=float("inf")), "infinite in rows 5"),
        (table(2, stop=None), "missing in rows 2.*drop"),
        (table(2, id=None), "'id' is missing in rows 2"),
        (table(2, status=1), "goes on after an event in column 'status' in rows 2"),
        (table(2, status=2), "goes on after a censoring in column 'status' in rows 2"),
        (table(2, status=9), "neither an event nor a censoring: '9'"),
        (
            table(3, arm="y"),
            "'arm' changes within a subject in rows 3.*with_intercurrent.*exposure=",
        ),
        (table().clear(), "no rows"),
    ],
)
def test_faulty_intervals_are_refused(rows, message):
    with pytest.raises(DataError, match=message):
        intervals(rows)


def test_a_missing_time_drops_the_whole_subject():
    rows = pl.concat([table(), table(2, stop=None).head(3).with_columns(id=pl.lit("c"))])
    sample = intervals(rows, missing="drop").sample(["lab"])
    assert sample.ids.to_list() == ["a", "b"]
    assert "'stop' is missing for 1 subject (c)" in sample.notes[0]


def test_arguments_are_checked():
    with pytest.raises(PlanError, match="from_intervals has no option 'strat'.*'start'"):
        intervals(table(), strat="start")
    with pytest.raises(PlanError, match="from_intervals needs stop="):
        intervals(table(), stop=None)
