"""The estimators against plain loops over person-periods, with statsmodels for the fits.

The time-varying covariate is binary, so the g-formula is a finite sum and needs no simulation.
"""

import itertools
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit

import longdr
from tests.cohorts import cohort_of, column, followed

PERIODS = 4
SUBJECTS, VISITS = followed(500, seed=3, visit=0.7)
COHORT = cohort_of(SUBJECTS, VISITS)
SEEN = set(VISITS.select("id", "day").iter_rows())


def logit(rows, outcome, terms):
    x, y = np.array([terms(row) for row in rows], float), [outcome(row) for row in rows]
    beta = Logit(np.array(y, float), x).fit(disp=0, tol=1e-12).params
    return lambda row: expit(np.dot(terms(row), beta))


def hazard_terms(row):
    return 1, row["period"], row["v"], row["sick"]


def in_turn(rows, ending, names):
    """row -> the probability of each ending, each modelled among rows that escape the earlier."""
    first = logit(rows, lambda r: r[ending] == names[0], hazard_terms)
    rest = [row for row in rows if row[ending] != names[0]]
    second = logit(rest, lambda r: r[ending] == names[1], hazard_terms)
    return lambda row: np.array([first(row), (1 - first(row)) * second(row)])


def by_loops(arm, censoring_first, confounded):
    everyone = COHORT.person_periods(step=1, horizon=PERIODS).with_columns(
        before=pl.col("sick").shift().over("id")
    )
    arms = dict(SUBJECTS.select("id", "arm").iter_rows())
    baseline = everyone.filter(period=0).to_dicts()
    rows = [row for row in everyone.to_dicts() if arms[row["id"]] == arm]

    def at_risk(row):
        return not (censoring_first and row["censored"])

    def censorable(row):
        return censoring_first or (not row["event"] and row["period"] < PERIODS - 1)

    p = in_turn(list(filter(at_risk, rows)), "event", ("one", "two"))
    c = in_turn(list(filter(censorable, rows)), "censored", ("lost", "moved"))
    later = [row for row in rows if row["period"] > 0]
    visit = logit(later, lambda r: (r["id"], r["period"]) in SEEN, lambda r: (1, r["before"]))
    measured = [row for row in later if (row["id"], row["period"]) in SEEN]
    sick = logit(measured, lambda r: r["sick"], lambda r: (1, r["before"], r["v"]))
    treated = logit(baseline, lambda r: arms[r["id"]] == arm, lambda r: (1, r["x"], r["v"]))

    @cache
    def onward(period, v, now, inclusive, surviving=True):
        """(events, periods): the expected hazards from here on, times survival if `surviving`."""
        gains, row = np.zeros((2, PERIODS)), {"period": period, "v": v, "sick": now, "before": now}
        gains[:, period] = p(row) * inclusive
        if period + 1 < PERIODS:
            up = visit(row) * sick(row) + (1 - visit(row)) * now
            future = [onward(period + 1, v, state, True, surviving) for state in (0, 1)]
            gains += (1 - gains.sum() * surviving) * ((1 - up) * future[0] + up * future[1])
        return gains

    events, risk_set, z = np.zeros((2, PERIODS)), np.zeros(PERIODS), np.zeros(PERIODS)
    augmentation, published = np.zeros((2, PERIODS)), np.zeros((2, PERIODS))
    for row in rows:
        k, state = row["period"], (row["period"], row["v"], row["sick"])
        if k == 0:
            w, before = 1 / treated(row) if confounded else 1, 1.0
            augmentation -= w * onward(*state, True)
        hazard = c(row).sum() * censorable(row)
        after, dropped = before * (1 - hazard), bool(row["censored"]) and censorable(row)
        seen, y = after if censoring_first else before, np.equal(["one", "two"], row["event"] or "")
        events[:, k] += w * y / seen
        risk_set[k] += w * at_risk(row) / seen
        augmentation += w * (dropped - hazard) / after * onward(*state, censoring_first)
        published[:, k] += at_risk(row) * (y - p(row)) / seen + p(row)
        published += dropped * onward(*state, False, False)
        z[k : PERIODS if dropped else k + 1] += 1
        before = after
    population = [row for row in baseline if confounded or arms[row["id"]] == arm]
    modelled = sum(onward(0, row["v"], row["sick"], True) for row in population)

    def multiplied(hazard):
        return np.cumsum(hazard * np.cumprod([1, *(1 - hazard.sum(axis=0))])[:-1], axis=1)

    return {
        "ipcw": multiplied(events / risk_set),
        "gformula": modelled.cumsum(axis=1) / len(population),
        "dr": multiplied(published / z),
        "aipcw": (events + augmentation + modelled).cumsum(axis=1) / len(population),
    }


@pytest.mark.parametrize(
    "censoring_first, confounded", list(itertools.product([False, True], repeat=2))
)
def test_estimators_equal_the_loops(censoring_first, confounded):
    result = longdr.fit_longitudinal(
        COHORT,
        [1, 2, 3, 4],
        event_model="period + v + sick",
        censoring_model="period + v + sick",
        covariate_models={"sick": "lag(sick) + v"},
        visit_model="lag(sick)",
        treatment_model="x + v" if confounded else None,
        censoring_first=censoring_first,
        draws=400,
        inference="none",
    )
    errors = result.diagnostics["fit"].filter(check="monte_carlo")
    assert errors["value"].max() < 3e-4
    assert ("dr" in result.methods) != confounded
    for arm in (0, 1):
        expected = by_loops(arm, censoring_first, confounded)
        for method, (e, event) in itertools.product(result.methods[1:], enumerate(["one", "two"])):
            found = column(result, method, arm=str(arm), event=event)
            error = errors.filter(model=method, arm=str(arm), name=event)["value"].to_numpy()
            allowed = 1e-9 + (4 * error if len(error) else 0)
            assert np.all(np.abs(found - expected[method][e]) < allowed), (method, arm, event)
