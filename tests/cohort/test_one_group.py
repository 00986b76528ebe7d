"""Cohorts without arms, and the exposure that they often have instead."""

import pytest

from longdr import Cohort, DataError, PlanError
from longdr.formula.terms import parse
from tests.cohort.trial import cohort, counted, labs, subjects


def test_everyone_is_in_one_group():
    made = cohort(treatment=None)
    sample = made.sample(["arm"])
    assert made.arms == sample.arms == ("all",) and made.settings["treatment"] is None
    assert not sample.has_arms and cohort().sample().has_arms
    assert sample.arm.tolist() == sample.columns[sample.treatment].values.tolist() == [0] * 4
    assert counted(sample, "event") == {("all", "death"): 2}
    assert "reference" not in repr(made) and not sample.notes


def test_its_column_is_none_of_the_users():
    visits = labs(*[(id, 0, id) for id in range(1, 5)], column="group_")
    made = cohort(subjects(group=[5, 6, 7, 8]), visits=visits, treatment=None)
    sample = made.sample(["group", "group_"])
    assert len(sample.columns) == 3 and sample.columns["group"].values.tolist() == [5, 6, 7, 8]
    with pytest.raises(DataError, match="There is no column"):
        parse(made.treatment, made, "event_model")


def test_what_needs_arms_says_so():
    with pytest.raises(DataError, match="only the arm '1'.*treatment=None"):
        cohort(subjects(arm=[1] * 4))
    with pytest.raises(PlanError, match="reference needs treatment="):
        cohort(treatment=None, reference=0)
    with pytest.raises(DataError, match="No subject is left"):
        cohort(subjects(x=[None] * 4), treatment=None, missing="drop").sample(["x"])


def test_an_exposure_in_intervals_and_its_blanks():
    rows = {"id": [1, 1, 1, 2, 2], "start": [0, 2, 4, 0, 3], "stop": [2, 4, 6, 3, 5]}
    rows |= {"died": [0, 0, 1, 0, 0], "art": [0, 1, None, 0, 1]}
    roles = {"id": "id", "start": "start", "stop": "stop", "status": "died", "events": {"death": 1}}
    sample = Cohort.from_intervals(rows, **roles).sample(["art"])
    assert sample.exposure_gaps("art").tolist() == [True, False]
    assert sample.take([1, 0]).exposure_gaps("art").tolist() == [False, True]
    assert not sample.exposure_gaps("art", until=4).any()
    constant = Cohort.from_intervals(rows | {"art": [1, 1, 1, 0, 0]}, **roles).sample(["art"])
    assert constant.columns["art"].values.tolist() == [1, 0]
    assert constant.exposure_gaps("art").tolist() == [False, False]


def test_a_visit_in_two_rows_is_not_blank():
    visits = labs(*[(id, 0, 0) for id in range(1, 5)], (3, 1, None), (3, 1, 1), (4, 2, None))
    gaps = cohort(visits=visits).sample(["x"]).exposure_gaps("x")
    assert gaps.tolist() == [False, False, False, True]
