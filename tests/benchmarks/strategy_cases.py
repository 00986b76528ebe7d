"""A cohort whose treatment starts and stops with a marker that it lowers, and work to time."""

import numpy as np
import polars as pl
from scipy.special import expit

import longdr

BASELINE = ["x0", "x1", "x2"]
FIXED = " + ".join(BASELINE)
MODELS = {
    "exposure_model": f"(period == 0) + lag(art) + lab + {FIXED}",
    "event_model": f"period + art + lab + {FIXED}",
    "censoring_model": f"period + lab + {FIXED}",
    "covariate_models": {"lab": f"lag(lab) + lag(art) + {FIXED}"},
}
STATIC = {"never": longdr.Strategy(withhold=True), "always": longdr.Strategy(treat=True)}
METHODS = ["ipcw", "gformula", "aipcw"]


def tables(size, periods, seed=0):
    """Each month about 1% have the event, 1% drop out and 3% change their treatment."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(size, 2)), rng.random(size) < 0.4])
    risk, lab, art = x @ [0.3, -0.2, 0.3], rng.normal(size=size), np.zeros(size, dtype=int)
    time, status = np.full(size, periods), np.zeros(size, dtype=int)
    followed, visits = np.ones(size, dtype=bool), []

    def happens(log_odds):
        return rng.random(size) < expit(log_odds)

    for month in range(periods):
        art = 1 * happens(0.4 * lab + 0.3 * risk + (7.4 * art - 3.6) * (month > 0))
        who = np.flatnonzero(followed)
        visits.append(pl.DataFrame({"id": who, "month": month, "lab": lab[who], "art": art[who]}))
        event = happens(-4.6 + risk + 0.5 * lab - 0.3 * art)
        ends = followed & (event | happens(-4.8 + 0.3 * lab - 0.3 * risk))
        time[ends], status[ends] = month + 1, event[ends]
        followed &= ~ends
        lab = 0.85 * lab - 0.1 * art + 0.05 * risk + rng.normal(scale=0.5, size=size)
    columns = {"id": np.arange(size), "time": time, "status": status}
    return pl.DataFrame(columns | dict(zip(BASELINE, x.T, strict=True))), pl.concat(visits)


def analyse(subjects, visits, **options):
    """From frames to the risks at the end of follow-up."""
    columns = {"id": "id", "time": "time", "status": "status", "visit_time": "month"}
    cohort = longdr.Cohort(subjects, **columns, events={"death": 1}, visits=visits)
    usual = {"times": [subjects["time"].max()], "strategies": STATIC, "methods": METHODS}
    return longdr.fit_longitudinal(cohort, step=1, exposure="art", **MODELS | usual | options)


def person_periods(subjects, visits):
    """The same data as the peers take them, with `y` for the event and `lost` for dropout."""
    last, status = pl.col("period") == pl.col("time") - 1, pl.col("status")
    lost = last & (status == 0) & (pl.col("time") < pl.col("time").max())
    rows = visits.rename({"month": "period"}).join(subjects, on="id").sort("id", "period")
    rows = rows.with_columns(y=last * status, lost=lost.cast(pl.Int64))
    return rows.drop("time", "status")
