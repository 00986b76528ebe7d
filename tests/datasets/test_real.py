"""The shipped cohorts against counts and sums taken in R from the survival package."""

import polars as pl
import pytest

from longdr.datasets import heart, pbc, rotterdam


def test_pbc_subjects_are_those_of_r():
    subjects, _ = pbc()
    assert subjects.columns == ["id", "futime", "status", "trt", "age", "sex"]
    assert subjects["id"].n_unique() == subjects.height == 312
    counts = subjects.group_by("trt", "status").len().sort("trt", "status")
    assert counts["len"].to_list() == [68, 17, 69, 75, 12, 71]
    assert subjects["age"].sum() == pytest.approx(15605.9301848049, rel=1e-14)


def test_pbc_visits_keep_their_values_and_gaps():
    subjects, visits = pbc()
    assert visits.height == 1945
    assert all(dtype.is_numeric() for dtype in visits.dtypes)
    assert set(visits.filter(pl.col("day") == 0)["id"]) == set(subjects["id"])
    sums = visits.select("bili", "chol", "albumin", "protime", "day").sum().row(0)
    assert sums == pytest.approx((7142.70, 360210, 6593.33, 21390.70, 2227689), rel=1e-12)
    assert visits.select("chol", "platelet", "bili").null_count().row(0) == (821, 73, 0)


def test_rotterdam_has_the_first_event():
    women = rotterdam()
    assert women.shape == (2982, 17)
    assert women["time"].sum() == 6255949
    assert women.group_by("status").len().sort("status")["len"].to_list() == [1312, 1518, 152]


def test_a_death_after_recurrence_follow_up_is_censored_when_it_ended():
    late = rotterdam().filter(
        pl.col("recur") == 0, pl.col("death") == 1, pl.col("dtime") > pl.col("rtime")
    )
    assert late["status"].to_list() == [0] * 43
    assert late.filter(pl.col("pid") == 40).select("time", "dtime").row(0) == (1534, 2416)


def test_heart_has_the_time_before_and_after_a_transplant():
    subjects, visits = heart()
    counts = subjects.group_by("transplanted", "death").len().sort("transplanted", "death")
    assert counts["len"].to_list() == [4, 30, 24, 45]
    sums = subjects.select("age", "futime", "transplant_day").sum().row(0)
    assert sums == pytest.approx((4652.45174537988, 31954, 2668.5), rel=1e-14)
    assert (subjects["futime"] - subjects["transplant_day"]).sum() == 25998.5
    operations = subjects.select("id", "transplant_day").drop_nulls().rows()
    assert visits.filter(transplant=1).select("id", "day").rows() == operations
    assert visits.filter(transplant=0).select("id", "day").rows() == [(i, 0) for i in range(1, 104)]
