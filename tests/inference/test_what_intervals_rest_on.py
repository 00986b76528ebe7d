"""Counts given as weights, a small arm, and a Binomial model without a solution."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import longdr
from longdr.report.page import render
from tests.cohorts import COLUMNS, followed, warned

ROLES = {"time": "time", "status": "status", "treatment": "arm", "events": {"one": 1}}
SUBJECTS = followed(2000)[0].with_columns(status=(pl.col("status") == 1).cast(int))


@pytest.mark.parametrize("fit", [longdr.fit_baseline, longdr.fit_longitudinal])
@pytest.mark.parametrize("name", ["n", "w"])
def test_counts_are_named_and_the_advice_gives_the_right_intervals(fit, name):
    table = SUBJECTS.group_by("time", "status", "arm", maintain_order=True).len(name)
    (note,) = fit(longdr.Cohort(table, **ROLES, weights=name), [3]).warnings
    assert "taken as sampling weights" in note and "16 subjects, not 2,000" in note
    in_polars, in_pandas = note.split("in polars ")[1].removesuffix(".").split(", in pandas ")
    expected = fit(longdr.Cohort(SUBJECTS, **ROLES), [3]).risks["se"].to_list()
    for code, given in ((in_polars, table), (in_pandas, table.to_pandas())):
        expanded = eval(code, {"table": given, "numpy": np})
        result = fit(longdr.Cohort(expanded, **ROLES), [3])
        assert result.risks["se"].to_list() == pytest.approx(expected)


@pytest.mark.parametrize("model", [None, "v", "x"])
def test_whole_sampling_weights_raise_no_warning(model):
    for weight in (1 + 4 * (1 - pl.col("status")), 100 + pl.col("id") % 300):
        cohort = longdr.Cohort(SUBJECTS.with_columns(w=weight), **ROLES, weights="w")
        assert not longdr.fit_baseline(cohort, [3], event_model=model).warnings


def test_a_small_arm_concerns_the_simulated_methods_too():
    weight = pl.when(pl.col("id") < 4, arm=1).then(30.5).otherwise(1)
    table = SUBJECTS.head(200).with_columns(w=weight)
    cohort = longdr.Cohort(table, **COLUMNS, events={"one": 1}, weights="w")
    options = {"step": 1, "event_model": "1", "methods": ["km", "gformula"]}
    (note,) = [
        x for x in longdr.fit_longitudinal(cohort, [3], **options).warnings if "too narrow" in x
    ]
    assert "intervals of km, gformula are" in note and note.endswith("gives wider limits.")
    followed_up = longdr.fit_longitudinal(cohort, [3], **options, inference="small_sample")
    assert not warned(followed_up, "too narrow")


def unsolvable():
    """Heavy censoring that depends on x: by time 9, arm 1's few events have weights far above 1."""
    rng, size = np.random.default_rng(15), 80
    x, z = rng.normal(size=size), rng.integers(2, size=size)
    arm = (rng.random(size) < 1 / (1 + np.exp(-x / 2))).astype(int)
    event, censoring = rng.exponential(5 * np.exp(-0.7 * x)), rng.exponential(8, size)
    table = {"x": x, "z": z, "arm": arm, "time": np.minimum(event, censoring)}
    return longdr.Cohort(pl.DataFrame(table | {"status": 1 * (event < censoring)}), **ROLES)


@pytest.mark.parametrize("inference", ["auto", "small_sample", "none"])
def test_a_binomial_model_without_a_solution_gives_nulls(inference):
    models = {"event_model": longdr.Binomial("x + z"), "treatment_model": "x"}
    models |= {"censoring_model": "x", "inference": inference}
    result = longdr.fit_baseline(unsolvable(), [2, 9], **models)
    assert warned(result, "Binomial event model for one by 9 in arm 1 did not converge")
    nulls = result.risks.filter(pl.col("risk").is_null())
    assert nulls.select("arm", "time", "se", "lower").unique().rows() == [("1", 9, None, None)]
    assert set(nulls["method"]) == {"gformula", "aiptw_ipcw", "pseudo_dr", "augmented_aj"}
    earlier = longdr.fit_baseline(unsolvable(), [2], **models)
    assert_frame_equal(result.risks.filter(time=2), earlier.risks)
    unsolved = result.diagnostics["models"].filter(converged=False)
    assert unsolved.select("estimate", "se").rows() == [(None, None)] * 3
    assert inference != "auto" or "did not converge" in render(result)
