"""The weights behind truncated risks and the weighted hazard ratio, from counts alone."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq

import longdr
from tests.cohorts import COLUMNS, column, spelt


def test_the_floor_counts_a_subjects_last_period_when_censoring_comes_first():
    """G is 1/4 for four subjects and 1/2 for six, so its 0.4 quantile is 1/4 + 0.6 / 4 = 0.4."""
    cohort = spelt("0.5:0 0.5:0 0.5:0 1:1 0.5:0 0.5:0 0.5:0 1:1 2:0 2:0", v=[1] * 4 + [0] * 6)
    result = longdr.fit_longitudinal(
        cohort, [1], step=1, censoring_model="v", censoring_first=True, truncate=0.6
    )
    assert column(result, "ipcw") == pytest.approx((1 / 0.4 + 1 / 0.5) / (1 / 0.4 + 3 / 0.5))


def test_the_weighted_hazard_ratio_solves_coxs_score_equation():
    rng, size = np.random.default_rng(0), 400
    v = rng.integers(2, size=size)
    arm = 1 * (rng.random(size) < 0.2 + 0.4 * v)
    event, dropout = rng.exponential(1 / np.array([0.2 + 0.6 * v, 0.1 + 0.9 * v * arm]))
    time = np.minimum(np.minimum(event, dropout), 2)
    status = time == event

    # Each period's w / G, times the arm's share and its own chance of staying uncensored.
    weight, exposed, stays = np.empty((2, size)), ~status | (time > 1), time > 1
    for a, level in np.ndindex(2, 2):
        cell = (arm == a) & (v == level)
        weight[:, cell] = np.mean(arm == a) / np.mean(arm[v == level] == a)
        weight[1, cell] /= stays[cell & exposed].mean()
    for a in range(2):
        weight[1, arm == a] *= np.average(stays, weights=weight[0] * exposed * (arm == a))
    cases = np.flatnonzero(status)
    then = weight[1 * stays[cases]] * (time >= time[cases, None])  # (cases, subjects at risk)

    def score(log_ratio):
        tilted = then * np.exp(log_ratio * arm)
        return then[np.arange(len(cases)), cases] @ (arm[cases] - tilted @ arm / tilted.sum(axis=1))

    table = pl.DataFrame(
        {"id": range(size), "time": time, "status": 1 * status, "arm": arm, "v": v}
    )
    cohort = longdr.Cohort(table, **COLUMNS, events={"one": 1})
    result = longdr.fit_longitudinal(cohort, [2], step=1, censoring_model="v", treatment_model="v")
    found = result.hazard_ratios.filter(method="ipcw")["estimate"].item()
    assert found == pytest.approx(np.exp(brentq(score, -3, 3)))
