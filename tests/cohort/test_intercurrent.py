"""Intercurrent events, on cohorts small enough to follow by eye."""

from datetime import date
from itertools import permutations

import numpy as np
import polars as pl
import pytest

from longdr import Cohort, DataError, PlanError
from longdr.formula.response import Response
from longdr.formula.terms import parse, parse_condition
from tests.cohort.trial import cohort, counted, labs

# Subject:          before death, before censoring, at death, at censoring, after the end, never.
TABLE = {
    "id": [1, 2, 3, 4, 5, 6],
    "time": [10, 10, 10, 10, 10, 10],
    "status": [1, 0, 1, 0, 0, 1],
    "arm": ["a", "a", "a", "b", "b", "b"],
    "day": [4, 5, 10, 10, 11, None],
}


def declared(strategy, table=TABLE, **options):
    return cohort(table).with_intercurrent("switch", time="day", strategy=strategy, **options)


def endings(sample):
    return [
        (time, sample.events[event - 1] if event else sample.reasons[reason - 1])
        for time, event, reason in zip(sample.time, sample.event, sample.reason, strict=True)
    ]


def times(event):
    return pl.Series(event.time, nan_to_null=True).to_list()


@pytest.mark.parametrize(
    ("strategy", "ends_as", "events", "reasons"),
    [
        ("hypothetical", "switch", ("death",), ("censored", "switch")),
        ("composite", "death", ("death",), ("censored",)),
        ("while_on_treatment", "switch", ("death", "switch"), ("censored",)),
        ("treatment_policy", None, ("death",), ("censored",)),
    ],
)
def test_each_strategy(strategy, ends_as, events, reasons):
    made = declared(strategy)
    sample, expected = made.sample(), endings(cohort(TABLE).sample())
    if ends_as:
        expected[0], expected[1], expected[3] = (4, ends_as), (5, ends_as), (10, ends_as)
    assert endings(sample) == expected
    assert (made.events, made.reasons) == (sample.events, sample.reasons) == (events, reasons)
    assert (
        times(sample.intercurrent[0]) == times(made.intercurrent[0]) == [4, 5, None, 10, None, None]
    )
    assert counted(sample, "intercurrent") == {("a", "switch"): 2, ("b", "switch"): 1}
    assert counted(sample, "intercurrent set aside") == {("a", "switch"): 1, ("b", "switch"): 1}
    assert "2 in a, 1 in b; 2 set aside" in repr(made)
    assert not sample.notes


def test_the_original_cohort_is_unchanged():
    plain = cohort(TABLE)
    before = repr(plain), plain.sample().checksums, dict(plain.settings)
    made = plain.with_intercurrent("switch", time="DAY", strategy="composite")
    assert (repr(plain), plain.sample().checksums, plain.settings) == before
    assert "intercurrent" not in {*plain.settings, *before[1]} and plain.has("day")
    assert made.settings["intercurrent"] == {
        "switch": {"time": "day", "strategy": "composite", "into": "death", "among": None}
    }


THREE = TABLE | {
    "switch": [2, 6, None, 3, None, None],
    "rescue": [3, 7, 1, 2, None, None],
    "stop": [5, 4, None, None, 9, None],
}
STRATEGY = {"switch": "hypothetical", "rescue": "hypothetical", "stop": "while_on_treatment"}


def chained(order, table=THREE, **options):
    made = cohort(table, **options)
    for name in order:
        made = made.with_intercurrent(name, time=name, strategy=STRATEGY[name])
    return made


@pytest.mark.parametrize("order", list(permutations(STRATEGY)))
def test_the_first_counts_in_any_order(order):
    sample = chained(order).sample()
    last = [(9, "stop"), (10, "death")]
    assert endings(sample) == [(2, "switch"), (4, "stop"), (1, "rescue"), (2, "rescue"), *last]
    longer = sample.through_switches()
    assert endings(longer) == [(5, "stop"), (4, "stop"), (10, "death"), (10, "censored"), *last]
    assert longer.reasons == sample.reasons == ("censored", *(n for n in order if n != "stop"))
    assert {each.name: times(each) for each in sample.intercurrent} == {
        "switch": [2, None, None, 3, None, None],
        "rescue": [3, None, 1, 2, None, None],
        "stop": [None, 4, None, None, 9, None],
    }
    assert counted(sample, "intercurrent")["b", "switch"] == 0
    assert counted(sample, "intercurrent set aside")["b", "switch"] == 1


@pytest.mark.parametrize("order", list(permutations(STRATEGY)))
def test_a_tie_goes_to_the_one_declared_first(order):
    tied = TABLE | dict.fromkeys(STRATEGY, [3, 10, None, None, None, None])
    assert endings(chained(order, tied).sample())[:2] == [(3, order[0]), (10, order[0])]


def test_a_time_that_differs_by_rounding_is_a_tie():
    table = TABLE | {"time": [0.1 + 0.2] * 6, "day": [0.3, 0.3 + 1e-12, *[None] * 4]}
    sample = declared("hypothetical", table).sample()
    assert [how for _, how in endings(sample)[:2]] == ["death", "switch"]
    assert np.array_equal(sample.time, cohort(table).sample().time)


def test_visits_are_kept_past_a_switch_but_not_past_an_event():
    visits = labs(*[(id, 0, 1.0) for id in range(1, 7)], (1, 4, 2.0), (1, 6, 3.0))
    table = {name: values for name, values in THREE.items() if name != "day"}
    made = chained(STRATEGY, table, visits=visits)
    history = made.sample(["x"]).histories["x"]
    assert history.time[history.subject == 0].tolist() == [0, 4]
    assert made.set_aside == {"after follow-up ended": 1}
    rows = made.person_periods(step=1).filter(id=1)
    assert rows["censored"].to_list() == [None, "switch"] and "switch" not in rows.columns


def test_take_and_dropped_subjects_carry_it():
    made = chained(STRATEGY, THREE | {"age": [None, 1, 2, 3, 4, 5]}, missing="drop")
    sample = made.sample(["age"]).take([2, 1, 2])
    assert times(sample.intercurrent[1]) == [2, 1, 2]
    assert endings(sample.through_switches()) == [(10, "censored"), (10, "death"), (10, "censored")]


def test_checksums_see_what_happens_after_a_switch():
    one = declared("hypothetical").sample().checksums
    other = declared("hypothetical", TABLE | {"time": [9, *[10] * 5]}).sample().checksums
    assert one["subjects"] == other["subjects"] and one["intercurrent"] != other["intercurrent"]


def test_a_column_of_blanks_changes_nothing():
    sample = declared("composite", TABLE | {"day": [None] * 6}).sample()
    assert sample.checksums["subjects"] == cohort(TABLE).sample().checksums["subjects"]


def test_dates_count_from_the_origin():
    table = TABLE | {"entry": ["01/02/2024"] * 6, "day": ["05/02/2024", *[""] * 5]}
    made = cohort(table, origin="entry", date_format="%d/%m/%Y")
    made = made.with_intercurrent("switch", time="day", strategy="composite")
    assert times(made.intercurrent[0]) == [4, *[None] * 5]


def intervals(day, **options):
    rows = {"id": [1, 1, 2, 2], "start": [0, 3, 0, 2], "stop": [3, 8, 2, 9], "died": [0, 1, 0, 0]}
    rows |= {"day": day, "entry": [date(2024, 1, 1)] * 4}
    roles = {"id": "id", "start": "start", "stop": "stop", "status": "died", "events": {"death": 1}}
    made = Cohort.from_intervals(rows, **roles, **options)
    return made.with_intercurrent("switch", time="day", strategy="hypothetical")


@pytest.mark.parametrize("day", [[5, 5], [5, None], [None, 5], [None, date(2024, 1, 6)]])
def test_intervals_may_give_the_time_in_any_rows(day):
    made = intervals([*day, None, None], origin="entry" if isinstance(day[1], date) else None)
    assert endings(made.sample()) == [(5, "switch"), (9, "censored")]
    assert not made.varying


def test_two_times_for_one_subject_are_refused():
    with pytest.raises(DataError, match="several times for subjects 2"):
        intervals([5, 5, 1, 4])


def adam(column, values, start=date(2024, 1, 1), **adtte):
    ids = {"USUBJID": ["a", "b", "c"]}
    adtte = (
        ids
        | {"PARAMCD": ["OS"] * 3, "AVAL": [70] * 3, "CNSR": [0] * 3, "STARTDT": [start] * 3}
        | adtte
    )
    made = Cohort.from_adam(adtte, adsl=ids | {column: values}, treatment=None)
    return times(made.with_intercurrent("x", time=column, strategy="hypothetical").intercurrent[0])


def test_adam_dates_are_study_days_in_the_unit_of_aval():
    dates = [date(2024, 1, 1), date(2024, 1, 14), None]
    assert adam("XODT", dates) == adam("XODT", ["2024-01-01", "2024-01-14", ""]) == [1, 14, None]
    assert adam("XODT", [23376, 23389, None], start=23376) == [1, 14, None]
    assert adam("XODT", dates, AVALU=["WEEKS"] * 3) == [pytest.approx(1 / 7), 2, None]
    assert adam("XOTIME", [1, 14, None], AVALU=["WEEKS"] * 3) == [1, 14, None]


def test_a_rounded_aval_does_not_put_a_switch_before_a_death_on_its_day():
    day = date(2024, 1, 13)  # 13 / 7 = 1.857 weeks
    assert adam("XODT", [day] * 3, AVALU=["WEEKS"] * 3, AVAL=[1.9] * 3, ADT=[day] * 3) == [None] * 3


@pytest.mark.parametrize(
    ("column", "values", "start", "message"),
    [
        (
            "XODT",
            [None, date(2023, 12, 31), None],
            date(2024, 1, 1),
            "before time 0 for subjects b",
        ),
        ("XODT", [None, date(2024, 1, 5), None], None, "no STARTDT"),
        ("XODT", [None, 23389, None], date(2024, 1, 1), "dates stored as numbers"),
        ("crossed", [None, 23389, None], date(2024, 1, 1), "dates stored as numbers"),
    ],
)
def test_adam_dates_that_cannot_be_placed(column, values, start, message):
    with pytest.raises(DataError, match=message):
        adam(column, values, start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "hypotetical"}, "Did you mean 'hypothetical'"),
        ({"strategy": None}, "needs strategy="),
        ({"name": "Death"}, "already has an event"),
        ({"name": "censored"}, "already has a censoring reason"),
        ({"name": "stop"}, "already has an intercurrent event"),
        ({"name": "any", "strategy": "while_on_treatment"}, "all the events together"),
        ({"name": " "}, "needs a name"),
        ({"time": "time"}, "already the cohort's time"),
        ({"time": "stop"}, "already the time of 'stop'"),
        ({"into": "death"}, "into= is for"),
        ({"strategy": "composite", "into": "deth"}, "Did you mean 'death'"),
        ({"strategy": "composite", "among": "x > 0"}, "among= is for"),
        ({"among": True}, "among must be a condition"),
        ({"amongst": "x"}, "Did you mean 'among'"),
    ],
)
def test_wrong_arguments(options, message):
    arguments = {"name": "switch", "time": "day", "strategy": "hypothetical"} | options
    with pytest.raises(PlanError, match=message):
        chained(["stop"]).with_intercurrent(**arguments)


def test_a_composite_of_competing_events_names_one():
    competing = cohort(TABLE | {"status": [1, 2, 1, 0, 0, 1]}, events={"relapse": 1, "death": 2})
    with pytest.raises(PlanError, match="into='relapse'"):
        competing.with_intercurrent("switch", time="day", strategy="composite")
    made = competing.with_intercurrent("switch", time="day", strategy="composite", into="death")
    assert endings(made.sample())[0] == (4, "death")


@pytest.mark.parametrize(
    ("day", "message"),
    [
        ([1, -2, None, None, -1, None], "before time 0 for subjects 2, 5"),
        ([True, False] * 3, "true and false"),
        ([date(2024, 1, 1)] * 6, "origin="),
    ],
)
def test_wrong_times(day, message):
    with pytest.raises(DataError, match=message):
        declared("hypothetical", TABLE | {"day": day})


@pytest.mark.parametrize(("never", "when"), [(0, "5 of them at time 0"), (10, "3 of them when")])
def test_never_written_as_a_time_gets_a_warning(never, when):
    assert when in declared("composite", TABLE | {"day": [4, *[never] * 5]}).sample().notes[0]


def test_no_formula_may_name_the_time():
    made = chained(STRATEGY)
    for read in (parse, parse_condition):
        with pytest.raises(DataError, match="time of the intercurrent event 'switch'"):
            read("I(Switch > 3)", made, "among")


def test_a_left_side_may_name_it():
    made, alone = declared("hypothetical"), Response("censoring", ("switch",))
    assert not parse("switch ~ 1", made, "model", response=alone).notes
    with pytest.raises(PlanError, match="Write switch there"):
        parse("Surv(time, status == 0) ~ 1", made, "model", response=alone)
    both = Response("censoring", made.reasons)
    assert "also used for switch" in parse("status == 0 ~ 1", made, "model", response=both).notes[0]


def test_an_event_that_a_composite_supplies_is_not_called_absent():
    table = {"days": [9, 9], "status": [0, 0], "rescued": [5, None], "switched": [2, None]}
    plain = Cohort(table, time="days", status="status", events={"failure": 1, "death": 2})
    composite = plain.with_intercurrent(
        "rescue", time="rescued", strategy="composite", into="failure"
    )
    assert [note.split(" (")[0] for note in composite.notes] == ["No subject has the event 'death'"]
    switched = composite.with_intercurrent("switch", time="switched", strategy="hypothetical")
    assert switched.notes == plain.notes
