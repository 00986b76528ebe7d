import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import longdr
from longdr.models import hazard_ratio as module
from longdr.models.hazard_ratio import Adjustment, hazard_ratio
from tests.reference.stored import HERE, TIED, R

TIME, ARM, WEIGHT, UNIT = (TIED[name].to_numpy() for name in ("time", "arm", "u", "family"))
EVENT = TIED["status"].to_numpy() == 1
STARTS = {"crude": None, "late_entry": np.floor(TIME * TIED["z"].to_numpy() / 2) - 0.5}


@pytest.mark.parametrize("case", STARTS)
@pytest.mark.parametrize("rows_at_once", [50, 1000])
def test_equals_coxph(case, rows_at_once, monkeypatch):
    monkeypatch.setattr(module, "ROWS_AT_ONCE", rows_at_once)
    log_ratio, se = hazard_ratio(STARTS[case], TIME, EVENT, ARM, WEIGHT, UNIT, 3)
    assert_allclose(log_ratio, R["hazard_ratios"][case]["log_ratio"], rtol=1e-7)
    assert_allclose(se, R["hazard_ratios"][case]["se"], rtol=1e-6)


def test_splitting_follow_up_changes_nothing():
    cut = TIME / 3
    start, stop = np.append(np.full(len(TIME), -1), cut), np.append(cut, TIME)
    twice = (np.tile(values, 2) for values in (ARM, WEIGHT, UNIT))
    split = hazard_ratio(start, stop, np.append(EVENT & False, EVENT), *twice, 3)
    assert_allclose(split, hazard_ratio(None, TIME, EVENT, ARM, WEIGHT, UNIT, 3))


def test_an_arm_without_events_has_no_ratio_and_leaves_the_others_theirs():
    found = np.array(hazard_ratio(None, TIME, EVENT & (ARM != 1), ARM, WEIGHT, UNIT, 3))
    two = ARM != 1
    rest = hazard_ratio(None, TIME[two], EVENT[two], ARM[two] // 2, WEIGHT[two], UNIT[two], 2)
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found[:, 1:], rest)


@pytest.mark.parametrize(
    ("time", "event"), [(TIME, EVENT & (ARM > 0)), (TIME + 100 * ARM, EVENT), (TIME, EVENT & False)]
)
def test_no_ratio_unless_events_meet_the_reference_both_ways(time, event):
    assert np.isnan(hazard_ratio(None, time, event, ARM, WEIGHT, UNIT, 3)).all()


X = TIED.select("x", "z").to_numpy().astype(float)
ENTRY = STARTS["late_entry"]


def coxph(case):
    stored = pl.read_csv(HERE / "hazard_ratios.csv").filter(case=case)
    return stored.select("log_ratio", "se").to_numpy().T


@pytest.mark.parametrize(
    ("case", "start", "covariates"),
    [
        ("adjusted", None, X),
        ("adjusted", None, np.column_stack([ARM == 2, X, X @ [2, 1], 0 * TIME + 0.1])),
        ("late_entry", ENTRY, X * 1e4 + 1e7),
        ("stratified", ENTRY, Adjustment(X, TIED["z"].to_numpy())),
    ],
)
def test_adjusted_equals_coxph(case, start, covariates):
    found = hazard_ratio(start, TIME, EVENT, ARM, WEIGHT, UNIT, 3, covariates)
    assert_allclose(found, coxph(case), rtol=1e-6)


def test_adjusted_rows_share_their_subjects_covariates():
    cut = (ENTRY + TIME) / 2
    *twice, subject = (np.tile(values, 2) for values in (ARM, WEIGHT, UNIT, np.arange(len(X))))
    rows = np.append(ENTRY, cut), np.append(cut, TIME), np.append(EVENT & False, EVENT), *twice
    assert_allclose(hazard_ratio(*rows, 3, (X, subject)), coxph("late_entry"), rtol=1e-6)


def test_no_covariates_give_the_unadjusted_ratio_though_an_arm_has_no_events():
    rows = ENTRY, TIME, EVENT & (ARM != 1), ARM, WEIGHT, UNIT, 3
    assert_allclose(hazard_ratio(*rows, X[:, :0]), hazard_ratio(*rows), rtol=1e-6)


def test_strata_that_never_mix_the_arms_leave_no_ratio():
    assert np.isnan(hazard_ratio(None, TIME, EVENT, ARM, WEIGHT, UNIT, 3, Adjustment(X, ARM))).all()


def test_hazard_ratio_model_adjusts_every_fit_of_the_baseline_family():
    cohort = longdr.Cohort(
        TIED, time="time", status="status", treatment="arm", events={"one": 1, "two": 2},
        weights="u", cluster="family",
    )  # fmt: skip
    model = "Surv(time, status > 0) ~ x + z"
    result = longdr.fit_baseline(cohort, 3, treatment_model="1", hazard_ratio_model=model)
    assert result.settings["hazard_ratio_model"] == model
    for method in ("crude", "weighted"):  # Stabilised weights from a null model are all 1.
        ratios = result.hazard_ratios.filter(method=method, event="one")
        assert_allclose([ratios["estimate"].log(), ratios["se"]], coxph("adjusted"), rtol=1e-6)
    with pytest.raises(longdr.PlanError, match="leave 'arm' out"):
        longdr.fit_baseline(cohort, 3, hazard_ratio_model="arm + x")
