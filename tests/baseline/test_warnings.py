"""Each warning appears when its cause does. The sound analyses at the top raise none of them."""

import numpy as np
import polars as pl
import pytest

import longdr
from tests.baseline.cohorts import EXACT, MODELS, fit, generate

SOUND = generate(1000, dropout=0)


def only(result, words):
    (note,) = [note for note in result.warnings if words in note]
    return note


@pytest.mark.parametrize(
    "options",
    [
        {},
        MODELS,
        MODELS | {"target": "overlap", "truncate": 0.99},
        MODELS | {"event_model": "arm + x + strata(site)", "censoring_model": "strata(z)"},
        MODELS | {"event_model": longdr.Binomial("x + z")},
        {"event_model": longdr.Binomial("x"), "censoring_model": "x", "target": "att"},
        {"event_model": "x", "treatment_model": "x", "target": "matching", "methods": "gformula"},
    ],
)
def test_silence_when_all_is_well(options):
    assert fit(SOUND, **options).warnings == []


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({"event_model": "x", "censoring_model": "x"}, "censoring_model"),
        (MODELS | {"methods": "iptw_ipcw"}, "event_model"),
        (MODELS | {"methods": "gformula"}, "censoring_model, treatment_model"),
        ({"event_model": "x", "truncate": 0.99}, "truncate"),
        ({"target": "att"}, "target"),
    ],
)
def test_options_that_no_method_uses(options, unused):
    with pytest.warns(longdr.LongdrWarning, match=f"No risk here depends on {unused}, since"):
        fit(SOUND, **options)


def test_hazards_that_are_not_proportional():
    rng = np.random.default_rng(0)
    shape = np.where(SOUND["z"] == 1, 3, 0.7)
    table = SOUND.with_columns(time=5 * rng.weibull(shape), status=1 + (pl.col("id") % 20 == 0))
    note = only(fit(table, event_model="x + z"), "not proportional")
    assert "event model for one" in note and " in z " in note and "strata()" in note
    assert fit(table, 4, event_model="x + strata(z)").warnings == []
    (other,) = fit(table, event_model="x + strata(z)").warnings
    assert "under 5 events" in other


def test_censoring_that_depends_on_a_covariate_matters_to_pseudo_values_only():
    table = generate(1000, dropout=0.5)
    assert "aiptw_aipcw" in only(fit(table, methods="pseudo_dr", **MODELS), "pseudo_dr assumes")
    by_default = fit(table, 2, **MODELS)
    assert by_default.warnings == []
    for result, marked in [(by_default, True), (fit(SOUND, **MODELS), False)]:
        row = result.diagnostics["fit"].filter(check="pseudo_dr_bias").row(0, named=True)
        assert (row["value"] > row["comparison"]) == (row["p"] < 0.005) == marked
    assert fit(table, 2, methods=EXACT, **MODELS).warnings == []


def test_censoring_that_depends_on_the_arm():
    lost = (pl.col("arm") == 1) & (pl.col("id") % 3 == 0)
    table = SOUND.with_columns(status=pl.col("status") * ~lost)
    result = fit(table, event_model="1", treatment_model="1", methods="pseudo_dr")
    assert only(result, "pseudo_dr assumes")


def closed_site():
    closed = (pl.col("site") == "b") & (pl.col("time") > 3)
    return SOUND.filter((pl.col("site") == "a") | (pl.col("status") > 0)).with_columns(
        time=pl.when(closed).then(3.0).otherwise("time"), status=pl.col("status") * ~closed
    )


def test_a_censoring_hazard_of_one():
    table = closed_site().filter((pl.col("status") > 0) | (pl.col("time") == 3))
    options = {"treatment_model": "x + z", "censoring_model": "arm + site"}
    assert any("capped at 0.99" in note for note in fit(table, 4, **options).warnings)
    assert not any("capped" in note for note in fit(table, 3, **options).warnings)


@pytest.mark.parametrize("formula", ["strata(site)", "arm + strata(site)"])
def test_a_censoring_stratum_whose_follow_up_ends_early(formula):
    options = {"treatment_model": "x + z", "censoring_model": formula}
    assert any("follow-up ends before 4" in n for n in fit(closed_site(), 4, **options).warnings)
    assert fit(closed_site(), 3, **options).warnings == []


def test_an_event_stratum_that_an_arm_lacks():
    table = SOUND.with_columns(rare=pl.col("id") == pl.col("id").filter(pl.col("arm") == 1).first())
    note = only(fit(table, event_model="x + strata(rare)"), "has nobody in")
    assert "Arm 0" in note and f"starting with {table.filter('rare')['id'][0]}," in note
    assert fit(table, 2, event_model="arm + x + strata(rare)").warnings == []
    (other,) = fit(table, event_model="arm + x + strata(rare)").warnings
    assert "Follow-up ends as early as" in other
    assert fit(table, event_model="x + strata(rare)", target="atc").warnings == []


def test_imbalance_after_weighting():
    table = SOUND.with_columns(v=pl.col("x").exp() ** 2 * (1 + 3 * pl.col("arm")))
    assert "v" in only(fit(table, treatment_model="v"), "out of balance")


def test_a_small_chance_of_staying_uncensored():
    table = generate(1000, dropout=1.0)
    options = {"treatment_model": "x + z", "censoring_model": "x"}
    assert "earlier time" in only(fit(table, 12, **options), "staying uncensored falls")
    assert fit(table, 1, **options).warnings == []


def test_separation():
    table = SOUND.with_columns(spared=(pl.col("status") != 1) & (pl.col("id") % 4 == 0))
    assert "for one in arms 0, 1" in only(fit(table, event_model="x + spared"), "is separated")


def test_too_few_events_for_the_terms():
    notes = fit(SOUND[:60], event_model="rcs(x, 4) + z + site + u").warnings
    assert any("likely to overfit" in note for note in notes)


def test_an_estimate_outside_the_unit_interval():
    # Everyone has an event, so the estimate is the mean weight, which a wrong model takes past 1.
    table = SOUND.filter(pl.col("status") > 0).with_columns(
        arm=(pl.col("x").exp() > 2) ^ (pl.col("id") % 9 == 0)
    )
    result = fit(table, 100, treatment_model="x", methods="iptw_ipcw")
    assert only(result, "clipped") and result.risks["risk"].max() == 1


@pytest.mark.parametrize("formula", ["x + strata(site)", "arm + x + strata(site)"])
def test_an_event_stratum_whose_follow_up_ends_early(formula):
    table = closed_site()
    note = only(fit(table, 4, event_model=formula), "Follow-up ends as early as 3 ")
    assert f"{table.filter(site='b').height} subject(s)" in note and "understate" in note
    assert fit(table, 3, event_model=formula).warnings == []
    assert fit(table, 4, event_model="x + site").warnings == []


def test_a_cox_model_that_loses_its_only_term():
    table = SOUND.with_columns(z=pl.col("z") * pl.col("arm"))
    assert "in arm 0" in only(fit(table, event_model={"one": "z", "two": "1"}), "drops z")


def test_a_confounder_that_the_treatment_model_lacks():
    result = fit(SOUND, event_model="x + z + u", treatment_model="z", methods=EXACT)
    assert "Try adding x, or" in only(result, "out of balance in x (")
    balance = result.diagnostics["balance"]
    assert balance["term"].to_list() == ["z", "u", "x"]
    assert fit(SOUND, event_model="x + z + u", treatment_model="x + z").warnings == []


def test_intervals_that_rest_on_few_events():
    fourth, fifth = SOUND.filter(arm=0, status=2)["time"].sort()[3:5]
    one_arm = SOUND.filter(arm=0).drop("id", "arm")
    table = pl.concat([one_arm.with_columns(arm=arm) for arm in (0, 1)])
    assert f"two in arm 1 (4 by time {fourth:g})" in only(fit(table, [fourth, 4]), "under 5 events")
    assert fit(table, fourth, inference="none").warnings == []
    assert fit(table, fifth).warnings == []
