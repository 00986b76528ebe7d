"""Small results of every shape that a plot or a report must cope with."""

from functools import cache

import numpy as np
import polars as pl

import longdr

ARMS = [
    "_placebo, with the best supportive care that each centre could offer",
    "<script>alert(1)</script> & <img src=x onerror=alert(2)>",
    "$5 a day or $\\frac{ a week {{ 7 * 7 }}",
    "高用量群 " + "W" * 45,
]
EVENTS = [
    "admission to hospital for worsening heart failure </title><b>",
    "_$death^$",
    "stroke\x01",
]
COVARIATE = "left ventricular ejection fraction at screening, $ <i>%</i> $"
FORMULA = f"age + Q('{COVARIATE}')"


def subjects(arms, events, size=600):
    rng = np.random.default_rng(1)
    age, other = rng.normal(size=(2, size))
    arm = rng.gumbel(size=(size, len(arms))) + 0.5 * np.outer(age, np.linspace(0, 1, len(arms)))
    arm = arm.argmax(axis=1)
    event_time = rng.exponential(8 * np.exp(0.3 * arm - 0.5 * age))
    censoring_time = np.minimum(rng.exponential(15 * np.exp(-0.4 * age)), 12)
    cause = rng.integers(1, events + 1, size)
    return pl.DataFrame(
        {
            "id": np.arange(size),
            "time": np.minimum(event_time, censoring_time),
            "status": np.where(event_time <= censoring_time, cause, 0),
            "arm": [arms[a] for a in arm],
            "age": age,
            COVARIATE: other,
        }
    )


def cohort(arms=("control", "drug"), events=("death",), table=None, **options):
    return longdr.Cohort(
        subjects(arms, len(events)) if table is None else table,
        id="id",
        time="time",
        status="status",
        treatment="arm",
        events={name: code for code, name in enumerate(events, 1)},
        reference=arms[0],
        **options,
    )


@cache
def hostile():
    """Four arms and three events, with labels that are long and look like markup."""
    return longdr.fit_baseline(
        cohort(ARMS, EVENTS),
        times=[3, 6],
        event_model=FORMULA,
        treatment_model=FORMULA,
        censoring_model="age",
    )


@cache
def hostile_with_more():
    """The same labels, with subgroups and a sensitivity analysis."""
    table = subjects(ARMS, len(EVENTS)).with_columns(pl.Series(EVENTS[0], [ARMS[1], ARMS[3]] * 300))
    return longdr.fit_longitudinal(
        cohort(ARMS, EVENTS, table),
        times=[6],
        step=2,
        event_model="age",
        by=[EVENTS[0], f"`{COVARIATE}` > 0"],
        sensitivity=longdr.Sensitivity(deltas=[0.5, 1, 2]),
    )


@cache
def adjusted():
    models = {"event_model": "arm + age", "treatment_model": "age", "censoring_model": "age"}
    return longdr.fit_baseline(cohort(), times=[3, 6], target="att", **models)


@cache
def binomial():
    models = {"event_model": longdr.Binomial("age"), "treatment_model": "age"}
    return longdr.fit_baseline(cohort(), times=[3, 6], **models)


@cache
def km_only():
    return longdr.fit_longitudinal(cohort(), times=[6], step=1)


@cache
def simulated():
    """Longitudinal, with a time-varying covariate and no intervals."""
    rng = np.random.default_rng(2)
    table = subjects(("control", "drug"), 1)
    visits = table.select("id", "time").join(pl.DataFrame({"day": range(6)}), how="cross")
    visits = visits.filter(pl.col("day") < pl.col("time")).drop("time")
    visits = visits.with_columns(marker=rng.normal(size=len(visits)))
    return longdr.fit_longitudinal(
        cohort(table=table, visits=visits, visit_time="day"),
        times=[6],
        step=1,
        event_model="age + marker",
        censoring_model="age + marker",
        covariate_models={"marker": "lag(marker)"},
        inference="none",
    )


@cache
def past_follow_up(*times):
    return longdr.fit_baseline(cohort(), times=list(times))


def with_a_huge_ratio():
    """The control arm's one event has a weight of a millionth."""
    status = [1] + [0] * 99 + [1] * 30 + [0] * 70
    table = pl.DataFrame(
        {"status": status, "arm": ["control"] * 100 + ["drug"] * 100, "w": [1e-6] + [1.0] * 199}
    ).with_columns(time=2 - pl.col("status"), id=pl.int_range(200))
    return longdr.fit_baseline(
        cohort(table=table, weights="w"), times=[2], inference="small_sample"
    )
