"""Analytic standard errors against finite differences in the sampling weights."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import longdr
from longdr.baseline import influence as sums
from longdr.baseline import population
from longdr.baseline.sweep import censoring
from tests.baseline.cohorts import METHODS, MODELS, column, fit, generate, with_switches

STEP = 1e-5
WITHIN = {
    "event_model": {"one": "x + z + strata(site)", "two": "x + strata(z)"},
    "treatment_model": "x + z",
    "censoring_model": "x + strata(site)",
}
POOLED = {
    "event_model": "arm * x + strata(site)",
    "treatment_model": "x + z",
    "censoring_model": "x + z + strata(arm)",
}


def numbers(result, risk, contrast):
    lost = column(result.contrasts, contrast, measure="time_lost")
    differences = column(result.contrasts, contrast, measure="difference")
    return np.concatenate([column(result.risks, risk), differences, lost])


def assert_matches_differences(table, units, **options):
    """Nudge the weights of one cluster at a time; with as many clusters as rows, one subject."""
    table = table.with_columns(unit=pl.col("id") % units)
    cluster = "unit" if units < len(table) else None
    analytic = numbers(fit(table, weights="u", cluster=cluster, **options), "se", "se")

    def nudged(unit, by):
        moved = table.with_columns(u=pl.col("u") * (1 + by * (pl.col("unit") == unit)))
        return numbers(fit(moved, weights="u", inference="none", **options), "risk", "estimate")

    slopes = [(nudged(unit, STEP) - nudged(unit, -STEP)) / (2 * STEP) for unit in range(units)]
    assert np.nanmedian(analytic) > 1e-3
    assert_allclose(analytic, np.linalg.norm(slopes, axis=0), rtol=1e-6, atol=1e-10)


@pytest.fixture(autouse=True)
def fixed_pseudo_values(monkeypatch):
    """pseudo_dr's standard error holds its pseudo-values fixed, so the differences do too."""
    hold_fixed(monkeypatch, sums, "pseudo_values", lambda *arguments: None)


def hold_fixed(monkeypatch, module, name, key):
    original, known = getattr(module, name), {}

    def first_answer(*arguments):
        if key(*arguments) not in known:
            known[key(*arguments)] = original(*arguments)
        return known[key(*arguments)]

    monkeypatch.setattr(module, name, first_answer)


def test_every_subject():
    assert_matches_differences(generate(50, seed=1, tied=0.5), 50, times=3, **MODELS)


@pytest.mark.parametrize("models", [WITHIN, POOLED], ids=["within", "pooled"])
@pytest.mark.parametrize("tied", [None, 1.0])
def test_three_arms_with_strata(models, tied):
    assert_matches_differences(generate(450, arms=3, tied=tied), 4, **models)


@pytest.mark.parametrize("target", ["att", "atc", "overlap", "matching", "entropy"])
def test_targets(target):
    assert_matches_differences(generate(300, tied=0.5), 4, target=target, **WITHIN)


@pytest.mark.parametrize("formula", ["x + z", "arm + x"])
@pytest.mark.parametrize("target", ["ate", "overlap"])
def test_binomial(formula, target):
    models = POOLED | {"event_model": longdr.Binomial(formula)}
    assert_matches_differences(generate(300, tied=0.5), 4, target=target, **models)


@pytest.mark.parametrize(
    ("tied", "event_model"), [(None, "x"), (1.0, "x"), (1.0, longdr.Binomial("x"))]
)
def test_a_switch_with_its_own_censoring_model(tied, event_model):
    table = with_switches(generate(300, tied=tied), tied)
    censoring = {"switched": "arm + x + z", "censored": "x + strata(site)"}
    models = MODELS | {"event_model": event_model, "censoring_model": censoring}
    assert_matches_differences(table, 3, **models)


def test_hazards_that_are_scaled_down_or_capped():
    table = generate(300, tied=2.0, dropout=1.5).with_columns(
        x=pl.when(pl.col("id") < 4).then(4.0).otherwise("x"),
        time=pl.when(pl.col("id") < 4).then(4.0).otherwise("time"),
    )
    options = MODELS | {"methods": ["gformula", "weighted_aj", "augmented_aj"]}
    assert any("capped at 0.99" in note for note in fit(table, weights="u", **options).warnings)
    assert_matches_differences(table, 4, **options)


def test_augmentation_where_hazards_are_scaled_down():
    table = generate(300, tied=2.0).with_columns(x=pl.col("x") * (1 + 3 * (pl.col("id") < 9)))
    assert_matches_differences(table, 4, **MODELS | {"treatment_model": "z"})


@pytest.mark.parametrize("switches", [False, True])
def test_truncation_with_its_thresholds_held_fixed(monkeypatch, switches):
    def cap(values, arm, weight, truncate):
        return np.minimum(values, 2.6), values > 2.6

    monkeypatch.setattr(population, "cap_within_arm", cap)
    monkeypatch.setattr(censoring, "weighted_quantile", lambda *arguments: 0.72)
    table = generate(300, tied=0.5)
    table = with_switches(table, 0.5) if switches else table
    plain, truncated = (fit(table, truncate=q, methods=METHODS, **MODELS) for q in (None, 0.9))
    assert truncated.diagnostics["weights"].filter(kind="censoring")["max"].max() < 1 / 0.7199
    assert plain.diagnostics["weights"].filter(kind="censoring")["max"].max() > 1.5
    assert_matches_differences(table, 4, truncate=0.9, **MODELS)


def test_bootstrap_agrees_with_the_influence_function(monkeypatch):
    monkeypatch.undo()
    table, replicates = generate(400, tied=0.25, dropout=0), 300
    analytic = fit(table, 4, **MODELS)
    resampled = fit(table, 4, inference=longdr.Bootstrap(replicates, workers=1), **MODELS)
    assert_allclose(numbers(resampled, "risk", "estimate"), numbers(analytic, "risk", "estimate"))
    # A bootstrap standard error has a relative error of 1 / sqrt(2 B); this allows four of those.
    tolerance = 4 / np.sqrt(2 * replicates)
    assert_allclose(numbers(resampled, "se", "se"), numbers(analytic, "se", "se"), rtol=tolerance)
    assert resampled.inference["pseudo_dr"] == "bootstrap, 300 replicates"
