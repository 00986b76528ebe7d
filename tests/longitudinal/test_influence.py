"""Influence functions through the simulator, against the change when weights are nudged.

With the seed and the draws fixed, a nudge moves the same paths, so the difference is nearly exact.
"""

import numpy as np
import polars as pl
import pytest

import longdr
from tests.cohorts import cohort_of, followed

SUBJECTS, VISITS = followed(300, seed=4, visit=0.8)
WEIGHT, UNITS = np.random.default_rng(0).uniform(0.5, 2, 300), np.arange(300) % 6
SWITCH = np.random.default_rng(1).choice([0, 1, 2, 3, np.nan], 300, p=[0.05] * 4 + [0.8])


def errors(nudge, visits=VISITS, subjects=SUBJECTS, switching=False, **options):
    """The analytic standard errors of risks and of time lost, and those from differences."""

    def run(weight, name, inference):
        cohort = cohort_of(
            subjects.with_columns(u=weight, unit=UNITS, day=SWITCH).rename({"day": "switched"}),
            visits,
            weights="u",
            cluster="unit",
        )
        if switching:
            cohort = cohort.with_intercurrent("switch", time="switched", strategy="hypothetical")
        result = longdr.fit_longitudinal(cohort, [0.5, 4], step=1, inference=inference, **options)
        lost = result.contrasts.filter(measure="time_lost")
        return np.append(result.risks[name], lost["se" if name == "se" else "estimate"])

    def moved(unit, sign):
        return run(WEIGHT * (1 + sign * nudge * (unit == UNITS)), "risk", "none")

    slopes = [(moved(unit, 1) - moved(unit, -1)) / (2 * nudge) for unit in range(6)]
    return run(WEIGHT, "se", "auto"), np.linalg.norm(slopes, axis=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"censoring_first": True, "link": "cloglog"},
        {"treatment_model": "x", "event_model": "arm * x + start"},
        {"switching": True},
        {"switching": True, "censoring_first": True, "treatment_model": "x"},
    ],
)
def test_without_simulation_every_method_is_exact(options):
    at_zero = (pl.col("id") % 9 == 0) & pl.col("status").is_in([1, 2])
    subjects = SUBJECTS.with_columns(time=pl.col("time") * ~at_zero)
    models = {"event_model": "x + v", "censoring_model": "x + lab"}
    analytic, nudged = errors(1e-5, subjects=subjects, **models | options)
    assert analytic == pytest.approx(nudged, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        longdr.Linear("lag(lab) + x"),
        longdr.Mixed("x + start", random="1"),
        longdr.Mixed("arm + lag(sick)"),
        longdr.Ordinal("lag(lab)"),
    ],
    ids=repr,
)
def test_through_each_kind_of_covariate_model(model):
    blank = (pl.col("day") > 0) & ((pl.col("id") + pl.col("day")) % 4 == 0)
    visits = VISITS.with_columns(lab=pl.when(~blank).then("lab"))
    models = {"event_model": "lab + sick", "censoring_model": "lab", "methods": ["gformula", "dr"]}
    covariates = {"sick": "lag(sick)", "lab": model}
    analytic, nudged = errors(0.2, visits, covariate_models=covariates, draws=300, **models)
    assert analytic == pytest.approx(nudged, rel=0.03)
