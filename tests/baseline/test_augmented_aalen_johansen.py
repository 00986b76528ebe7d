import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit

import longdr
from tests.cohorts import COLUMNS, column


def test_without_censoring_it_adds_the_weighted_mean_residual_to_the_mean_prediction():
    """The weights do not sum to the number of subjects, which sets it apart from `aiptw_ipcw`."""
    rng, size = np.random.default_rng(0), 200
    x = rng.normal(size=size)
    arm, y = 1 * (rng.random((2, size)) < expit(np.array([x, x**2 - 1])))
    design = sm.add_constant(x)
    treated = sm.Logit(arm, design).fit(disp=0).predict(design)
    expected = []
    for own, chance in ((arm == 0, 1 - treated), (arm == 1, treated)):
        risk = sm.Logit(y[own], design[own]).fit(disp=0).predict(design)
        expected.append(risk.mean() + np.average(y - risk, weights=own / chance))

    table = pl.DataFrame({"id": range(size), "time": 2 - y, "status": y, "arm": arm, "x": x})
    cohort = longdr.Cohort(table, **COLUMNS, events={"one": 1})
    result = longdr.fit_baseline(cohort, [1], event_model=longdr.Binomial("x"), treatment_model="x")
    assert column(result, "augmented_aj") == pytest.approx(expected)
