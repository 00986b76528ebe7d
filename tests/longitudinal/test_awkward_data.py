import numpy as np
import polars as pl
import pytest

import longdr
from tests.cohorts import COLUMNS, cohort_of, column, followed, spelt, warned

BY_PERIOD = {"event_model": "C(period)", "censoring_model": "C(period)"}
SUBJECTS, VISITS = followed(300)


def fit(subjects=SUBJECTS, times=(4,), **options):
    return longdr.fit_longitudinal(
        cohort_of(subjects, VISITS), times, **{"inference": "influence"} | options
    )


def assert_valid(result):
    risks = result.risks
    assert risks["risk"].null_count() == 0
    for name in ("risk", "lower", "upper"):
        assert risks[name].drop_nulls().is_between(0, 1).all()


@pytest.mark.parametrize(
    "data, times, expected",
    [
        ("1:1 2:2 3:1 4:1", [3], [0.5]),  # nobody censored
        ("1:1 2:2 5:0 5:0", [5], [0.25]),  # censoring only at the end
        ("1:1 1:2 1:0 2:1 3:0", [1, 2], [0.2, 0.5]),  # ties of every kind
        ("0:1 1:0 2:1 3:0", [1, 2], [0.25, 0.625]),  # an event at time 0
        ("3:1 4:0 5:1 6:0", [2, 3], [0, 0.25]),  # before anything happens
        ("1:1 2:0 9:0 9:0", [1, 8], [0.25, 0.25]),  # after the last event
        ("1:1 2:0 3:1", [3, 7], [1, 1]),  # past follow-up, with nobody left
    ],
)
def test_every_method_gives_the_plain_answer(data, times, expected):
    result = longdr.fit_longitudinal(spelt(data), times, step=1, inference="influence", **BY_PERIOD)
    assert len(result.methods) == 5
    for method in result.methods:
        assert column(result, method, event="one", arm="a") == pytest.approx(expected, abs=1e-12)
    for method in ("km", "ipcw", "aipcw"):
        assert column(result, method, "se") == pytest.approx(column(result, "km", "se"), abs=1e-12)


def test_an_arm_or_a_period_without_censoring_has_weights_of_one():
    kept = (
        pl.when((pl.col("arm") == 0) & pl.col("status").is_in([0, 3])).then(2).otherwise("status")
    )
    result = fit(SUBJECTS.with_columns(status=kept), censoring_model="x + lab")
    assert result.diagnostics["weights"].filter(arm="0")["max"].to_list() == [1.0] * 4
    assert column(result, "ipcw", arm="0") == pytest.approx(column(result, "km", arm="0"))
    assert not warned(result, "censoring")


@pytest.mark.parametrize("inference", ["influence", longdr.Bootstrap(10)])
def test_before_the_first_event_the_risk_is_a_certain_zero(inference):
    cohort = spelt("3:1 4:0 5:1 6:0 " * 5)
    result = longdr.fit_longitudinal(cohort, [0, 2], horizon=4, inference=inference, **BY_PERIOD)
    assert set(
        result.risks.select("risk", "se", "lower", "upper").drop_nulls().to_numpy().flat
    ) == {0}
    assert result.contrasts.filter(measure="ratio")["estimate"].is_null().all()
    assert warned(result, "risk ratio is null")


def test_past_follow_up_the_risk_is_null():
    result = longdr.fit_longitudinal(spelt("1:1 2:0 3:0 " * 9), [3, 5], **BY_PERIOD)
    assert result.risks.filter(time=3)["risk"].to_numpy() == pytest.approx(1 / 3)
    assert result.risks.filter(time=5)["risk"].is_null().all()
    assert result.contrasts.filter(time=5)["estimate"].is_null().all()
    assert result.curves.filter(pl.col("time") > 3)["risk"].is_null().all()
    assert warned(result, "Follow-up in arm a ends at 3")


@pytest.mark.parametrize("inference", ["influence", longdr.Bootstrap(40)])
def test_very_few_events_keep_limits_in_range(inference):
    cohort = spelt("1:1 2:0 " + "3:0 " * 60)
    result = longdr.fit_longitudinal(cohort, [3], inference=inference, **BY_PERIOD)
    assert_valid(result)
    ratios = result.contrasts.filter(measure="ratio").drop_nulls("se")
    assert ratios.height >= 3 and (ratios["lower"] > 0).all() and ratios["upper"].is_finite().all()
    assert warned(result, "delta method") == (inference != "influence")


def test_an_extreme_covariate_is_diagnosed():
    stayer = SUBJECTS.filter(time=4, status=0)["id"][0]
    x = (
        pl.when(pl.col("id") == stayer)
        .then(6.0)
        .otherwise((pl.col("status").is_in([0, 3]) & (pl.col("time") < 4)) + pl.col("x") / 3)
    )
    result = fit(SUBJECTS.with_columns(x=x), event_model="x", censoring_model="x")
    assert_valid(result)
    assert warned(result, "probability of staying uncensored")


@pytest.mark.parametrize(
    "formula, term", [("x + twin", "twin"), ("x + dose", "dose"), ("rcs(start, 4)", "rcs(start")]
)
def test_aliased_terms_are_dropped_and_named(formula, term):
    subjects = SUBJECTS.with_columns(twin=3 * pl.col("x") - 1, dose=pl.col("arm") * 0.1 + 0.2)
    result = fit(subjects, [2], event_model=formula)
    plain = fit(subjects, [2], event_model="start" if "start" in formula else "x")
    assert column(result, "gformula") == pytest.approx(column(plain, "gformula"), abs=1e-10)
    assert warned(result, f"drops {term}") and not warned(plain, "drops")
    assert result.diagnostics["models"].filter("dropped")["term"].str.starts_with(term).all()


@pytest.mark.parametrize(
    "tell", [pl.col("arm"), pl.col("arm") + pl.col("x").tanh() / 3, pl.col("arm") * pl.col("v")]
)
def test_a_covariate_that_gives_the_arm_away_is_named(tell):
    with pytest.raises(longdr.ModelError, match="Positivity.*tell"):
        fit(SUBJECTS.with_columns(tell=tell), censoring_model="1", treatment_model="x + tell")


def test_seven_censored_and_twelve_predictors():
    rng = np.random.default_rng(0)
    names = [f"z{j}" for j in range(12)]
    status = np.where(np.arange(60) < 7, 0, 1)
    columns = {
        "id": range(60),
        "time": np.where(status, rng.integers(1, 5, 60), 1),
        "status": status,
    }
    subjects = pl.DataFrame(
        columns | {"arm": np.arange(60) % 2} | {n: rng.normal(size=60) for n in names}
    )
    cohort = longdr.Cohort(subjects, **COLUMNS, events={"one": 1})
    result = longdr.fit_longitudinal(
        cohort,
        [3],
        event_model="1",
        censoring_model=" + ".join(names),
        inference=longdr.Bootstrap(20),
    )
    assert_valid(result)
    assert warned(result, "is separated") and warned(result, "simpler model")


def test_rare_levels_survive_resampling():
    site = np.random.default_rng(0).choice(10, SUBJECTS.height, p=np.r_[[0.19] * 5, [0.01] * 5])
    subjects = SUBJECTS.with_columns(site=pl.Series([f"s{j}" for j in site]))
    models = {
        "event_model": "site + lab",
        "censoring_model": "site",
        "covariate_models": {"lab": "lag(lab)"},
    }
    result = fit(subjects, inference=longdr.Bootstrap(20), **models)
    assert_valid(result)
    assert set(result.inference.values()) == {"bootstrap, 20 replicates"}


def test_a_level_without_events_has_a_hazard_of_zero():
    cohort = spelt("1:1 2:0 2:0 2:0", safe=["no", "no", "yes", "yes"])
    result = longdr.fit_longitudinal(cohort, [2], event_model="safe", inference="none")
    assert column(result, "gformula") == pytest.approx((1 - (2 / 3) ** 2) / 2, abs=1e-10)


def test_censoring_at_time_zero_is_counted_and_changes_nothing():
    with_it, without = (
        longdr.fit_longitudinal(spelt(data), [2], inference="influence", **BY_PERIOD)
        for data in ("0:0 1:1 1:0 2:1 2:0", "1:1 1:0 2:1 2:0")
    )
    assert with_it.risks["risk"].to_numpy() == pytest.approx(without.risks["risk"])
    assert warned(with_it, "2 subject(s) censored at time 0") and not warned(without, "time 0")


@pytest.mark.parametrize("inference", ["influence", longdr.Bootstrap(100)])
def test_clusters_reach_every_standard_error(inference):
    """Four copies of each subject in one cluster hold no more information than the subject."""
    copies = pl.concat(
        [SUBJECTS.with_columns(family="id", id=pl.col("id") + 1000 * j) for j in range(4)]
    )
    options = {"times": [4], "censoring_model": "x", "inference": inference}
    codes = {"events": {"one": 1, "two": 2}, "censored": [0, 3]}
    results = [
        longdr.fit_longitudinal(
            longdr.Cohort(table, **COLUMNS, **codes, cluster="family"), **options
        )
        for table in (copies, copies.head(SUBJECTS.height))
    ]
    for name, value in (("risks", "se"), ("contrasts", "upper"), ("curves", "band_upper")):
        four, one = (getattr(result, name)[value].to_numpy() for result in results)
        assert four == pytest.approx(one, rel=1e-6, abs=1e-9, nan_ok=True)
    four, one = (result.diagnostics["models"]["se"].to_numpy() for result in results)
    assert four == pytest.approx(one, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_separated_censoring_model_survives_resampling(seed):
    rng = np.random.default_rng(seed)
    noise = {f"z{j}": rng.normal(size=200) for j in range(12)}
    wait, early = rng.exponential(8, 200), np.arange(200) < 7
    time = np.where(early, rng.uniform(0.5, 4, 200), np.minimum(wait, 5))
    columns = {"id": range(200), "time": time, "status": 1 * ((wait < 5) & ~early)}
    subjects = pl.DataFrame(columns | {"arm": np.arange(200) % 2} | noise)
    cohort = longdr.Cohort(subjects, **COLUMNS, events={"one": 1})
    options = {"step": 1, "censoring_model": " + ".join(noise), "inference": longdr.Bootstrap(20)}
    result = longdr.fit_longitudinal(cohort, [5], **options)
    assert result.inference["ipcw"] == "bootstrap, 20 replicates"


@pytest.mark.parametrize("term", ["I(lab > 0)", "I(lab == 0)", "I(lag(lab) != 1)"])
def test_a_score_that_is_compared_is_drawn_from_its_values(term):
    cohort = cohort_of(SUBJECTS, VISITS.with_columns(pl.col("lab").round().clip(0, 2)))
    options = {"times": [4], "event_model": term, "inference": "none"}
    plain, coded = (
        longdr.fit_longitudinal(cohort, covariate_models={"lab": model}, **options).risks["risk"]
        for model in ("I(lag(lab) / 2) + I(lag(lab) ** 2)", "C(lag(lab))")
    )
    assert plain.to_numpy() == pytest.approx(coded, abs=1e-9)


def test_periods_that_nobody_reaches_add_no_risk():
    cohort = spelt("0.5:1 0.7:1 1.5:1 1.6:0 2.2:0 2.3:0 2.8:1")
    result = longdr.fit_longitudinal(cohort, [3, 6], step=1, inference="none", **BY_PERIOD)
    for method in result.methods:
        assert column(result, method, time=6) == pytest.approx(column(result, method, time=3))


@pytest.mark.parametrize("ends", [pl.lit(True), pl.col("arm") == 1])
def test_a_late_time_does_not_cost_the_earlier_ones(ends):
    cut = ends & (pl.col("time") > 2)
    subjects = SUBJECTS.with_columns(
        time=pl.when(cut).then(2).otherwise("time"), status=pl.when(cut).then(0).otherwise("status")
    )
    models = {"event_model": "C(period) * arm + lab", "covariate_models": {"lab": "C(period)"}}
    risks = fit(subjects, [2, 4], **models).risks.filter(method="gformula", arm="1", event="one")
    assert risks["risk"].is_null().to_list() == [False, True]


def test_a_copy_of_the_treatment_cannot_force_a_null_effect():
    subjects = SUBJECTS.with_columns(drug=pl.format("d{}", "arm"))
    copied, plain = (
        fit(subjects, event_model=model, treatment_model="x") for model in ("drug + arm", "arm")
    )
    assert column(copied, "gformula") == pytest.approx(column(plain, "gformula"))
    assert warned(copied, "drops drug")


def test_a_separated_arm_has_a_risk_of_exactly_zero():
    subjects = SUBJECTS.with_columns(
        status=pl.col("status") * (pl.col("status") + pl.col("arm") != 1)
    )
    result = fit(subjects, event_model="arm + x", inference=longdr.Bootstrap(10))
    row = result.risks.filter(method="gformula", event="one", arm="0")
    assert row.select("risk", "se", "upper").row(0) == (0, 0, 0)


def test_clinics_nested_in_confounded_arms_do_not_force_a_null_effect():
    subjects, visits = followed()
    cohort = cohort_of(subjects.with_columns(clinic=pl.format("c{}{}", "arm", "v")), visits)
    options = {"step": 1, "event_model": "clinic + arm", "inference": "none"}
    with pytest.raises(longdr.ModelError, match=r"clinic\[T.c10\], clinic\[T.c11\] predicts"):
        longdr.fit_longitudinal(cohort, 4, treatment_model="x", **options)
    # Randomised arms are each predicted for their own subjects only.
    pooled = longdr.fit_longitudinal(cohort, 4, **options)
    within = longdr.fit_longitudinal(cohort, 4, **options | {"event_model": "v"})
    assert column(pooled, "gformula") == pytest.approx(column(within, "gformula"))
