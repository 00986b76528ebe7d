"""The five estimators on large simulated studies, against true risks found by quadrature.

Each study is analysed in independent batches, whose spread gives the Monte Carlo error.
"""

from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, softmax

import longdr
from longdr.datasets import CommonEvents, Kawahara, SparseVisits

BATCHES = 12
RIGHT, WRONG = "C(period) + V + I(L < 0)", "C(period) + exp(L)"

# Large-sample bias x 100 in survival at t = 5, control and test arm, from a separate
# implementation with a Monte Carlo error of 0.03. The keys are the censoring and event models.
BIAS_TABLE = {
    (RIGHT, RIGHT): {"ipcw": (0, 0), "gformula": (0, 0), "dr": (-0.14, -0.07), "aipcw": (0, 0)},
    (WRONG, RIGHT): {"ipcw": (1.45, 1.14), "dr": (-0.14, -0.04), "aipcw": (0, 0)},
    (RIGHT, WRONG): {"gformula": (1.44, 1.14), "dr": (0, 0), "aipcw": (0, 0)},
    (WRONG, WRONG): {"dr": (1.44, 1.14), "aipcw": (1.44, 1.14)},
}
TABLE_ERROR = 0.03
CELLS = [(models, method) for models, row in BIAS_TABLE.items() for method in row]


@cache
def cohorts(design, n):
    return [design.sample(n, seed=batch).cohort for batch in range(BATCHES)]


def errors(design, n, **options):
    """Return 100 x (estimate - truth) for each method, as (batches, events and arms)."""
    times = [design.follow_up]
    fits = [
        longdr.fit_longitudinal(cohort, times, step=1, inference="none", seed=batch, **options)
        for batch, cohort in enumerate(cohorts(design, n))
    ]
    table = (
        pl.concat(fit.risks for fit in fits)
        .join(design.truth(times), on=["event", "arm", "time"], maintain_order="left")
        .with_columns(error=100 * (pl.col("risk") - pl.col("risk_right")))
    )
    return {
        method: rows["error"].to_numpy().reshape(BATCHES, -1)
        for (method,), rows in table.group_by("method")
    }


def distance(values, expected=0.0, expected_error=0.0):
    """How many Monte Carlo errors the batches' mean lies from what is expected."""
    error = np.hypot(values.std(axis=0, ddof=1) / np.sqrt(BATCHES), expected_error)
    return np.abs(values.mean(axis=0) - expected) / error


@cache
def survival_errors(censoring_model, event_model):
    by_method = errors(
        Kawahara(1),
        16_000,
        censoring_model=censoring_model,
        event_model=event_model,
        covariate_models={"L": longdr.Mixed("start", random="1 + start")},
        methods=list(BIAS_TABLE[censoring_model, event_model]),
        draws=2,
    )
    return {method: -error for method, error in by_method.items()}


@pytest.mark.parametrize(("models", "method"), CELLS)
def test_the_bias_table_is_reproduced(models, method):
    found, expected = survival_errors(*models)[method], BIAS_TABLE[models][method]
    assert distance(found, expected, TABLE_ERROR).max() < 4
    # Subtracting an unbiased estimate from the same subjects removes most of the sampling error.
    paired = found - survival_errors(RIGHT, RIGHT)["ipcw"]
    assert distance(paired, expected, TABLE_ERROR).max() < 4
    if max(expected) > 1:
        assert distance(found).min() > 4


def test_dr_keeps_its_slight_bias_when_every_model_is_right():
    found = survival_errors(RIGHT, RIGHT)
    gap = found["dr"] - found["aipcw"]
    assert (gap.mean(axis=0) < 0).all()
    assert distance(gap).min() > 4


def large_sample_dr(arm):
    """The limit of the published estimator in `CommonEvents`: dropouts never leave its risk set."""
    lab = np.linspace(-8, 8, 161)
    transition = softmax(-((lab - 0.9 * lab[:, None] + 0.03 * arm) ** 2) / 0.38, axis=1)
    event, dropout = expit(-3.5 + 0.8 * lab - 0.2 * arm), expit(-3.3 + 0.8 * lab)
    followed, lost, survival = softmax(-(lab**2) / 2), 0 * lab, 1.0
    for _ in range(20):
        survival *= 1 - np.average(event, weights=followed + lost)
        lost = (lost + followed * (1 - event) * dropout) @ transition
        followed = (followed * (1 - event) * (1 - dropout)) @ transition
    return 1 - survival


def test_with_common_events_dr_is_biased_and_says_so():
    models = {"event_model": "L", "censoring_model": "L", "covariate_models": {"L": "lag(L)"}}
    with pytest.warns(longdr.LongdrWarning, match="dr is biased"):
        methods = ["km", "ipcw", "gformula", "dr", "aipcw"]
        found = errors(CommonEvents(), 3000, draws=2, methods=methods, **models)
    for method in ("ipcw", "gformula", "aipcw"):
        assert distance(found[method]).max() < 4
    assert distance(found["km"]).min() > 4
    bias = 100 * (
        [large_sample_dr(0), large_sample_dr(1)] - CommonEvents().truth([20])["risk"].to_numpy()
    )
    assert distance(found["dr"] - found["aipcw"]).min() > 4
    assert distance(found["dr"] - found["aipcw"], bias).max() < 4


@pytest.mark.parametrize(
    ("change", "unbiased", "biased"),
    [
        ({}, ["ipcw", "gformula", "aipcw"], ["km"]),
        ({"event_model": "age"}, ["aipcw"], ["gformula"]),
        ({"treatment_model": "1", "censoring_model": "1"}, ["aipcw"], ["ipcw"]),
    ],
)
def test_sparse_visits_a_category_a_competing_event_and_confounding(change, unbiased, biased):
    models = dict.fromkeys(["treatment_model", "event_model", "censoring_model"], "age + stage")
    found = errors(
        SparseVisits(),
        5000,
        covariate_models={"stage": "age + lag(stage)"},
        methods=unbiased + biased,
        draws=2,
        **models | change,
    )
    for method in unbiased:
        assert distance(found[method]).max() < 4
    for method in biased:
        assert distance(found[method]).max() > 8
