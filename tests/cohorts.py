"""Small cohorts and look-ups that several test modules share."""

import numpy as np
import polars as pl
from scipy.special import expit

import longdr

COLUMNS = {"id": "id", "time": "time", "status": "status", "treatment": "arm"}


def spelt(text, **covariates):
    """Two identical arms from "time:status" pairs, such as "1:1 2:0"."""
    time, status = zip(*(pair.split(":") for pair in text.split()), strict=True)
    arm = pl.DataFrame({"time": map(float, time), "status": map(int, status), **covariates})
    both = pl.concat([arm.with_columns(arm=pl.lit(name)) for name in "ab"]).with_row_index("id")
    events = {"one": 1, "two": 2} if "2" in status else {"one": 1}
    return longdr.Cohort(both, **COLUMNS, events=events)


def followed(size=400, seed=0, periods=4, arms=2, visit=1.0):
    """Subjects and visits on a grid: confounded arms, two events and two reasons for dropout.

    `x` and the binary `v` are baseline covariates; `lab` and the binary `sick` vary over time.
    """
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=size), rng.integers(2, size=size)
    arm = np.argmax(
        np.arange(arms)[:, None] * (0.4 * x + 0.3 * v) + rng.gumbel(size=(arms, size)), 0
    )
    lab, sick = rng.normal(size=size), rng.integers(2, size=size)
    time, status, visits = np.full(size, periods), np.zeros(size, dtype=int), []
    active = seen = np.ones(size, dtype=bool)
    for k in range(periods):
        frame = pl.DataFrame({"id": range(size), "day": k, "lab": lab, "sick": sick})
        visits.append(frame.filter(active & seen))
        score = 0.3 * x + 0.4 * lab + 0.8 * sick
        for code, eta in (
            (1, score - 2.4 - 0.3 * arm),
            (2, 0.5 * v - 2.8),
            (0, score - 2.8),
            (3, x / 3 - 2.6),
        ):
            ends = active & (rng.random(size) < expit(eta))
            time[ends], status[ends] = k + 1, code
            active = active & ~ends
        seen = rng.random(size) < visit
        lab = np.where(seen, 0.7 * lab + 0.2 * x + rng.normal(size=size), lab)
        sick = np.where(seen, rng.random(size) < expit(2 * sick - 1 + 0.5 * v), sick)
    columns = {"id": range(size), "time": time, "status": status, "arm": arm, "x": x, "v": v}
    return pl.DataFrame(columns), pl.concat(visits)


def cohort_of(subjects, visits, **options):
    codes = {"events": {"one": 1, "two": 2}, "censored": {"lost": 0, "moved": 3}}
    return longdr.Cohort(subjects, **COLUMNS, visits=visits, visit_time="day", **codes | options)


def column(result, method, name="risk", **where):
    return result.risks.filter(method=method, **where)[name].to_numpy()


def warned(result, phrase):
    return any(phrase in warning for warning in result.warnings)
