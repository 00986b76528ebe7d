"""The checks for a hazard that misfits time, and for arms that were not randomised."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

import longdr
from tests.cohorts import COLUMNS, column, warned


def trial(n=1500, seed=0, confounding=0.0, shape=1.0, closes=np.inf):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    event = np.ceil(12 * (rng.exponential(size=n) * np.exp(-0.4 * x)) ** (1 / shape))
    left = np.minimum(rng.geometric(0.03, n), np.ceil(closes * rng.uniform(0.7, 1, n)))
    outcome = {"time": np.minimum(event, left), "status": 1 * (event <= left)}
    arm = 1 * (rng.random(n) < expit(confounding * x))
    return pl.DataFrame({"id": range(n), "x": x, "arm": arm, **outcome})


def fit(table, cohort=None, **options):
    cohort = longdr.Cohort(table, **COLUMNS, events={"death": 1}, **cohort or {})
    models = {"event_model": "x", "censoring_model": "1", "inference": "none"}
    return longdr.fit_longitudinal(cohort, [8], step=1, **models | options)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize(
    ("change", "model"), [({"shape": 1.6}, "event"), ({"closes": 9}, "censoring")]
)
def test_a_misfit_is_named_and_the_advice_cures_it(change, model, link):
    table = trial(**change)
    assert warned(fit(table, link=link), f"The {model} model")
    assert warned(fit(table, link=link), "misfits time")
    assert not warned(fit(table, link=link, **{f"{model}_model": "x + C(period)"}), "misfits")


def test_the_statistic_is_the_score_test_for_a_level_in_each_period():
    table = trial(4000, shape=1.1)
    cohort = longdr.Cohort(table, **COLUMNS, events={"death": 1})
    result = longdr.fit_longitudinal(cohort, [3], step=1, event_model="x", inference="none")
    rows = cohort.person_periods(step=1, horizon=3).filter(arm=0)
    design = np.column_stack([np.ones(rows.height), rows["x"]])
    periods = 1.0 * (rows["period"].to_numpy()[:, None] == [1, 2])
    null = GLM(rows["event"].is_not_null().to_numpy(), design, Binomial()).fit(tol=1e-12)
    row = result.diagnostics["fit"].filter(check="time_trend", arm="0").row(0, named=True)
    assert row["df"] == 2
    assert row["statistic"] == pytest.approx(np.ravel(null.score_test(periods)[0])[0], rel=1e-6)


def test_sound_trials_raise_neither_warning():
    assert not any(fit(trial(600, seed), link="cloglog").warnings for seed in range(25))


def test_copies_in_one_cluster_are_no_evidence():
    for seed in range(4):
        table = trial(200, seed).with_columns(site="id")
        copies = pl.concat(table.with_columns(pl.col("id") + 1000 * j) for j in range(30))
        assert warned(fit(copies), "misfits time")
        assert not fit(copies, {"cluster": "site"}, link="cloglog").warnings


def test_confounded_arms_are_named_and_a_treatment_model_cures_it():
    table = trial(confounding=0.5)
    assert warned(fit(table), "differ in x") and warned(fit(table), "treatment_model")
    assert not fit(table, treatment_model="x").warnings


def test_a_treatment_model_alone_gives_the_weighted_kaplan_meier():
    table = trial(confounding=0.8)
    cohort = longdr.Cohort(table, **COLUMNS, events={"death": 1})
    result = longdr.fit_longitudinal(cohort, [8], step=1, treatment_model="x")
    baseline = longdr.fit_baseline(cohort, [8], treatment_model="x", methods=["weighted_aj"])
    for name in ("risk", "se"):
        assert column(result, "ipcw", name) == pytest.approx(column(baseline, "weighted_aj", name))
    assert result.recommended == "ipcw" and not result.warnings
    assert fit(table, censoring_model=None, treatment_model="x").recommended == "gformula"


def test_a_reason_without_a_formula_has_a_hazard_for_each_period():
    table = trial(closes=9).with_columns(
        status=pl.when((pl.col("status") == 0) & (pl.col("time") > 5)).then(2).otherwise("status")
    )
    reasons = {"censored": {"lost": 0, "closed": 2}}
    short = fit(table, reasons, censoring_model={"lost": "x"})
    spelt = fit(table, reasons, censoring_model={"lost": "x", "closed": "C(period)"})
    assert short.risks.equals(spelt.risks) and short.settings == spelt.settings
