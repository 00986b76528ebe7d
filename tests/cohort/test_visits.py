import polars as pl
import pytest

from longdr.errors import DataError
from tests.cohort.trial import cohort, counted, labs, subjects

BASELINE = [(1, 0, 10), (2, 0, 20), (3, 0, 30), (4, 0, 40)]


def test_leading_zeros_tell_subjects_apart():
    table = subjects(id=["7", "007", "07", "8"])
    visits = labs(("007", 0, 1), (" 7", 0, 2), ("07", 0, 3), ("8.0", 0, 4))
    sample = cohort(table, visits=visits).sample(["x"])
    values = dict(zip(sample.ids, sample.columns["x"].values, strict=True))
    assert values == {"007": 1, "7": 2, "07": 3, "8": 4}


@pytest.mark.parametrize("kind", [pl.Float64, pl.String, pl.UInt8, pl.Decimal(5, 1)])
def test_ids_match_across_types(kind):
    visits = pl.DataFrame(labs(*BASELINE[::-1])).cast({"id": kind})
    assert cohort(visits=visits).sample(["x"]).columns["x"].values.tolist() == [10, 20, 30, 40]


def test_value_at_time_0_is_from_a_visit_then_the_subject_table_then_an_earlier_visit():
    visits = labs((1, 0, 10), (2, -1, 20), (3, -9, 29), (3, -1, 30), (3, 0, None), (4, 1, 40))
    study = cohort(subjects(X=[1, 2, None, 4]), visits=visits)
    assert study.varying == {"X"}
    assert study.sample(["x"]).columns["X"].values.tolist() == [10, 2, 30, 4]


def test_a_later_value_never_fills_in_the_baseline():
    study = cohort(visits=labs(*BASELINE[:3], (4, 0.001, 40)))
    with pytest.raises(DataError, match=r"'x' at time 0 is missing for 1 subject \(4\)"):
        study.sample(["x"])


def test_duplicates_and_late_visits_are_set_aside_with_a_count():
    extra = [(2, 0, 20), (2, 0, 20), (1, 1.5, "<0.5"), (3, 3, 31)]
    sample = cohort(visits=labs(*BASELINE, *extra)).sample(["x"])
    assert counted(sample, "visits set aside") == {
        (None, "exact duplicate"): 2,
        (None, "after follow-up ended"): 1,
    }
    assert "2 visits are set aside (exact duplicate): subjects 2." in sample.notes
    assert sample.checksums == cohort(visits=labs(*BASELINE, extra[-1])).sample(["x"]).checksums


def test_two_values_at_one_time_are_refused_if_the_column_is_used():
    visits = labs(*BASELINE, (3, 0.3, 1), (3, 0.1 * 3, 2))
    study = cohort(visits=visits | {"y": [1, 2, 3, 4, None, 5], "g": list("aaaabB")})
    for use in (lambda: study.sample(["x"]), lambda: study.person_periods(1, 2)):
        with pytest.raises(DataError, match="'x' has two different values.*subjects 3 at 0.3"):
            use()
    assert study.sample(["y", "g"]).periods(1, 2).columns["y"].values[:, 2].tolist() == [3, 5]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((9, 0, 1), "subject table lacks: 9"),
        (("01", 0, 1), "subject table lacks: 01"),
        ((None, 0, 1), "missing in rows 5 of the visit table"),
        ((2, None, 1), r"'day' is missing in 1 of the visits \(subjects 2\)"),
        ((2, float("inf"), 1), "'day' is infinite for subjects 2"),
    ],
)
def test_faulty_visits_are_refused(row, message):
    with pytest.raises(DataError, match=message):
        cohort(visits=labs(*BASELINE, row))


def test_dropping_covers_undated_visits_and_the_visits_of_dropped_subjects():
    visits = labs(*BASELINE, (3, None, 1))
    sample = cohort(subjects(time=[None, 2, 3, 4]), visits=visits, missing="drop").sample(["x"])
    assert sample.columns["x"].values.tolist() == [20, 30, 40]
    assert counted(sample, "visits set aside") == {(None, "without a time"): 1}


def test_outcome_and_arm_repeated_in_the_visits_are_not_covariates():
    visits = labs(*BASELINE) | {"time": [1, 2, 3, 4], "status": [1, 0, 1, 0]}
    study = cohort(visits=visits | {"ARM": ["0", None, "1.0", "1"]})
    assert (study.varying, study.notes) == ({"x"}, ())
    (note,) = cohort(visits=visits | {"arm": [0, 1, 1, 1]}).notes
    assert "differs from the subject table for subjects 2" in note


def test_an_empty_visit_table_leaves_the_baseline():
    study = cohort(subjects(x=[1, 2, 3, 4]), visits={"id": [], "day": [], "x": []})
    assert study.sample(["x"]).periods(1, 2).columns["x"].values.tolist() == [[1, 2, 3, 4]] * 2


@pytest.mark.parametrize(
    ("baseline", "later", "levels", "expected"),
    [
        ([True, False, True, True], [0.5], None, [1, 0.5]),
        (["1", "2", "3", "4"], [0.5], None, [4, 0.5]),
        (list("bbbc"), ["A"], ("A", "b", "c"), [2, 0]),
        (pl.Series(list("bbbc"), dtype=pl.Enum(list("cdba"))), ["a"], ("c", "b", "a"), [0, 2]),
    ],
)
def test_the_two_tables_may_store_a_covariate_differently(baseline, later, levels, expected):
    sample = cohort(subjects(x=baseline), visits=labs((4, 1, *later))).sample(["x"])
    column = sample.periods(1, 2).columns["x"]
    assert column.levels == sample.columns["x"].levels == levels
    assert column.values[:, 3].tolist() == expected


def test_late_visits_warn_only_if_their_unit_is_in_doubt():
    usual = cohort(visits=labs(*BASELINE, (1, 5, 11)))
    assert (usual.notes, usual.set_aside) == ((), {"after follow-up ended": 1})
    assert "Visits set aside: 1 (after follow-up ended)" in repr(usual)
    (note,) = cohort(visits=labs(*BASELINE, (1, 30, 11))).notes
    assert "The last is at 30, and the longest follow-up is 4" in note


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_first_visits_on_day_1_get_advice_that_works(missing):
    visits = labs(*((id, 1, x) for id, _, x in BASELINE))
    with pytest.raises(DataError, match="first visit with 'x' is at time 1 .*subtract 1") as error:
        cohort(visits=visits, missing=missing).sample(["x"])
    assert 'missing="drop"' not in str(error.value)
    shifted = cohort(subjects(time=[0, 1, 2, 3]), visits=visits | {"day": [0] * 4})
    for study in (shifted, cohort(subjects(x=visits["x"]), visits=visits)):
        assert study.sample(["x"]).columns["x"].values.tolist() == [10, 20, 30, 40]
