import pickle
import re
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from longdr.errors import DataError
from tests.cohort.trial import cohort, counted, labs, subjects

NAN = float("nan")


@pytest.mark.parametrize(
    ("cells", "levels", "values"),
    [
        ([True, False, True, True], None, [1, 0, 1, 1]),
        ([Decimal("1.5")] * 4, None, [1.5] * 4),
        ([1, 2.5, True, 4], None, [1, 2.5, 1, 4]),
        (["b", " a", "b ", "C"], ("a", "b", "C"), [1, 0, 1, 2]),
        (["007", "7", "10", "7"], ("007", "7", "10"), [0, 1, 2, 1]),
        (pl.Series(list("zaza"), dtype=pl.Categorical), ("a", "z"), [1, 0, 1, 0]),
        (pl.Series(["aa", "Aa"] * 2, dtype=pl.Enum(["AA", "aa", "Aa"])), ("aa", "Aa"), [0, 1] * 2),
        (pd.Series(pd.Categorical([10, 2, 2, 2])), ("2", "10"), [1, 0, 0, 0]),
        (pd.Series(pd.Categorical(list("abab"), list("cba"), True)), ("b", "a"), [1, 0, 1, 0]),
    ],
)
def test_types_of_covariates(cells, levels, values):
    sample = cohort(subjects(x=cells)).sample(["x"])
    assert (sample.columns["x"].levels, sample.columns["x"].values.tolist()) == (levels, values)
    assert sample.notes == ()


def test_spellings_that_are_merged_are_named():
    sample = cohort(subjects(x=["Male", "male", "Male", "F"])).sample(["x"])
    assert sample.columns["x"].levels == ("F", "Male")
    assert re.match("Column 'x' .* one category: 'Male' = 'male'", sample.notes[0])


def test_numerals_are_numbers_with_a_note_unless_used_as_categories():
    study = cohort(subjects(x=["250.0", "250.00", "3", "3"]))
    assert study.sample(["x"]).columns["x"].values.tolist() == [250, 250, 3, 3]
    assert "C(x)" in study.sample(["x"]).notes[0]
    sample = study.sample(["x"], categories=["x"])
    assert (sample.columns["x"].levels, sample.notes) == (("3", "250.0", "250.00"), ())


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, NAN, 3, None], r"'x' is missing for 2 subjects \(2, 4\)"),
        (["a", "", "b", " "], r"'x' is missing for 2 subjects \(2, 4\)"),
        (pl.Series(["a", "", "a", None], dtype=pl.Enum(["a", ""])), r"2 subjects \(2, 4\)"),
        (["1", "NA", "3", "."], r"'x' is missing for 2 subjects \(2, 4\)"),
        ([Decimal("NaN"), *[Decimal(1)] * 3], "'x' is missing for 1 subject"),
        ([None] * 4, "'x' is missing for 4 subjects"),
        ([1, 2, -np.inf, 4], "'x' is infinite for subjects 3"),
        (["1.2", "<0.5", "3", "4"], "'x' looks like numbers.*'<0.5'"),
        ([date(2020, 1, 1)] * 4, "'x' holds dates.*days since"),
        (["01/02/2020"] * 4, "'x' holds dates"),
        ([[1], [2], [3], [4]], "'x' has type List"),
        ([object()] * 3 + [None], "'x' is missing for 1 subject"),
    ],
)
def test_a_faulty_column_matters_only_if_it_is_used(cells, message):
    visits = labs((1, 0, 1), (1, 0, 1), (2, 0, 2), (3, 0, 3), column="y") | {"z": cells}
    study = cohort(subjects(x=cells, y=[1, 2, 3, 4]), visits=visits)
    assert study.sample(["y"]).columns["y"].values.tolist() == [1, 2, 3, 4]
    with pytest.raises(DataError, match=message):
        study.sample(["x"])


def test_missing_values_are_counted_by_column():
    study = cohort(subjects(x=[None, 1, 1, 1], g=[None, "a", None, "b"]))
    with pytest.raises(DataError, match=r"2 of 4 .*'x' .* 1 subject \(1\); 'g' .* \(1, 3\).*drop"):
        study.sample(["x", "g"])


def test_dropping_gives_one_sample_for_all_columns():
    table = subjects(x=[None, 2, 3, 4], g=["rare", "a", None, "b"], site=[5, 6, 7, 8])
    study = cohort(table, missing="drop", cluster="site")
    sample = study.sample(["x", "g"])
    assert sample.ids.to_list() == [2, 4]
    assert (sample.columns["g"].levels, sample.cluster.tolist()) == (("a", "b"), [0, 1])
    assert counted(sample, "excluded") == {("0", "missing x, g"): 1, ("1", "missing x, g"): 1}
    assert counted(sample, "subjects") == {("0", "analysed"): 1, ("1", "analysed"): 1}
    assert "2 of 4 subjects are dropped" in sample.notes[0]
    assert study.sample(["x"]).ids.to_list() == [2, 3, 4]


def test_dropping_a_whole_arm_is_refused():
    with pytest.raises(DataError, match="No subject is left in arm '1'"):
        cohort(subjects(x=[1, 2, None, None]), missing="drop").sample(["x"])


def test_a_subject_without_an_arm_is_counted_under_none():
    sample = cohort(subjects(arm=[0, None, 1, 1]), missing="drop").sample()
    assert counted(sample, "excluded") == {(None, "missing arm"): 1}


def test_subjects_of_weight_0_are_counted_and_their_gaps_do_not_matter():
    table = subjects(w=[0, 2, 0.5, 1], x=[None, 1, 2, 3], time=[None, 2, 3, 4])
    sample = cohort(table, weights="w").sample(["x"])
    assert sample.weight.tolist() == [2, 0.5, 1]
    assert counted(sample, "excluded") == {("0", "weight 0"): 1}
    assert "weight 0" in sample.notes[0]


def test_clusters_are_numbered_whatever_the_row_order():
    table = pl.DataFrame(subjects(site=["z", "B", "b ", "k"]))
    for rows in (table, table.reverse()):
        assert cohort(rows, cluster="site").sample().cluster.tolist() == [2, 0, 0, 1]
    assert cohort(cluster="id").sample().cluster.tolist() == [0, 1, 2, 3]
    with pytest.raises(DataError, match="one cluster"):
        cohort(subjects(site=[1] * 4), cluster="site").sample()


def test_near_equal_times_are_one_time():
    sample = cohort(subjects(time=[0.3, 0.1 * 3, 1, 2])).sample()
    assert sample.time.tolist() == [0.3, 0.3, 1, 2]
    assert sample.snap([0.7 - 0.4, 0, 1.00001]).tolist() == [0.3, 0, 1.00001]


@pytest.mark.parametrize(
    ("time", "status", "expected"),
    [([1, 2, 3, 4], [1, 0, 0, 1], [2, np.inf]), ([2, 2, 3, 4], [0, 1, 0, 0], [2, 4])],
)
def test_follow_up_has_no_end_if_nobody_is_left_event_free(time, status, expected):
    assert cohort(subjects(time=time, status=status)).sample().followed_until.tolist() == expected


def checksums(visit=(4, 1, 5), **columns):
    table = subjects(x=[1, 2, 3, 4], age=[5, 6, 7, 8]) | columns
    return cohort(table, visits=labs(visit)).sample(["x", "age"]).checksums


def test_checksums_follow_the_analysed_values_only():
    usual = checksums()
    assert checksums(unused=[1] * 4) == usual
    for change in ({"age": [5, 6, 7, 9]}, {"time": [1, 2, 3, 5]}, {"arm": list("aabb")}):
        assert checksums(**change)["subjects"] != usual["subjects"]
    for visit in ((4, 1, 6), (4, 2, 5), (3, 1, 5)):
        assert checksums(visit)["visits"] != usual["visits"]
        assert checksums(visit)["subjects"] == usual["subjects"]


def test_a_sample_can_be_pickled_and_its_subjects_picked():
    visits = labs((4, 1, 5), (2, 1, 6))
    sample = cohort(subjects(x=[1, 2, 3, 4]), visits=visits).sample(["x"])
    copy = pickle.loads(pickle.dumps(sample))
    assert copy.take([3, 0, 2, 1]).checksums == sample.checksums
    assert copy.take([3, 1, 3]).periods(1, 2).columns["x"].values.tolist() == [[4, 2, 4], [5, 6, 5]]
