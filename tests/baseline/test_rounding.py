"""Rounding continuous times onto quantiles."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from longdr.baseline import rounding
from longdr.baseline.rounding import is_slow, round_onto_quantiles
from tests.baseline.cohorts import MODELS, column, fit, generate


def test_no_event_crosses_a_requested_time_and_areas_are_kept(monkeypatch):
    monkeypatch.setattr(rounding, "STEPS", 40)
    table, kept = generate(3000), np.array([0.0, 1.0, 4.0])
    time, event = table["time"].to_numpy(), table["status"].to_numpy()
    rounded = round_onto_quantiles(time, event, kept)
    assert len(np.unique(rounded[time <= 4])) <= 43
    assert_array_equal(rounded[time > 4], time[time > 4])
    assert_array_equal(*(np.searchsorted(kept, each[event > 0]) for each in (rounded, time)))
    assert_allclose(round_onto_quantiles(time, event + 1, kept).sum(), time.sum())


def test_times_on_a_coarse_grid_stay_where_they_are():
    table = generate(500, tied=0.1)
    assert fit(table, round_times=True, **MODELS).risks.equals(fit(table, **MODELS).risks)


def test_only_many_subjects_with_many_distinct_times_are_slow():
    time = np.linspace(0, 3650, 1_000_000)
    assert is_slow(time, 1825)
    assert not is_slow(np.ceil(time), 1825) and not is_slow(time[::50], 3650)


@pytest.mark.parametrize("end", [4, 100], ids=["study ends at the horizon", "study goes on"])
def test_the_error_is_under_two_percent_of_a_standard_error(monkeypatch, end):
    # The error goes with 1 / steps and the standard error with 1 / sqrt(subjects), so 200 steps
    # for 4,400 subjects are at least as coarse as 3,000 steps for a million.
    monkeypatch.setattr(rounding, "STEPS", rounding.STEPS // 15)
    monkeypatch.setattr(rounding, "SLOW", 0)
    table = generate(4400).with_columns(
        time=pl.col("time").clip(0, end), status=pl.col("status") * (pl.col("time") < end)
    )
    rounded, exact = fit(table, **MODELS), fit(table, round_times=False, **MODELS)
    (note,) = (
        set(rounded.warnings)
        - set(exact.warnings)
        - {n for n in rounded.warnings if "pseudo_dr" in n}
    )
    assert "rounded onto" in note and "round_times=False" in note
    errors = [(rounded.risks["risk"] - exact.risks["risk"]) / exact.risks["se"]]
    for measure in ("difference", "ratio", "time_lost"):
        near, true = (
            column(each.contrasts, "estimate", measure=measure) for each in (rounded, exact)
        )
        change = np.log(near / true) if measure == "ratio" else near - true
        errors.append(change / column(exact.contrasts, "se", measure=measure))
    assert 0 < np.abs(np.concatenate(errors)).max() < 0.02
