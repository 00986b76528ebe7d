"""A cohort whose treatment changes, with confounding that the treatment itself affects.

In each of five periods: `sick` is measured, some may switch, `art` is decided, and then come a
relapse, a death and dropout. Being sick prompts treatment, and treatment makes sickness rarer.
"""

from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit

import longdr

PERIODS = 5
STRATEGIES = {
    "never": longdr.Strategy(withhold=True),
    "always": longdr.Strategy(treat=True),
    "once sick": longdr.Strategy(treat="ever(sick == 1)", withhold=True),
    "by period 2": longdr.Strategy(treat="period >= 2 | lag(art) == 1"),
    "as observed": longdr.Strategy(),
}
# The same, as functions of (period, ever sick, last art); None is the natural course.
RULES = {
    "never": lambda k, ever, last: 0,
    "always": lambda k, ever, last: 1,
    "once sick": lambda k, ever, last: ever,
    "by period 2": lambda k, ever, last: 1 if k >= 2 or last else None,
    "as observed": lambda k, ever, last: None,
}
RIGHT = {
    "exposure_model": "sick + lag(art) + v",
    "censoring_model": "sick + v",
    "event_model": "sick + art + v",
    "covariate_models": {"sick": "lag(sick) + lag(art) + v"},
}
WRONG_WEIGHTS = {"exposure_model": "lag(art) + v", "censoring_model": "v"}
WRONG_OUTCOME = {"event_model": "art + v", "covariate_models": {"sick": "v"}}


def sickness(v, sick, art):
    return expit(-1 + 2 * sick - 1.2 * art + 0.5 * v)


def treatment(v, sick, last):
    return expit(-1.2 + 1.3 * sick + 2 * last + 0.2 * v)


def relapse(v, sick, art):
    return expit(-3 + 1.5 * sick - 0.6 * art + 0.4 * v)


def death(v, sick, art):
    return expit(-3.6 + 0.6 * sick)


def tables(n, seed=0, switching=False):
    rng = np.random.default_rng(seed)

    def happens(chance):
        return rng.random(n) < chance

    v, sick, art = 1 * happens(0.5), 1 * happens(0.35), np.zeros(n, dtype=int)
    arm = 1 * happens(expit(0.8 * v - 0.4))  # It has no effect of its own.
    time, status, switch = np.full(n, PERIODS), np.zeros(n, dtype=int), np.full(n, np.nan)
    followed, visits = np.ones(n, dtype=bool), []
    for k in range(PERIODS):
        if k:
            sick = 1 * happens(sickness(v, sick, art))
            switch[followed & np.isnan(switch) & happens(switching * expit(1.8 * sick - 3.2))] = k
        art = 1 * happens(treatment(v, sick, art))
        visits.append(
            pl.DataFrame({"id": range(n), "day": k, "sick": sick, "art": art}).filter(followed)
        )
        helped = np.where(np.isnan(switch), 1, 0.3)
        for code, chance in (
            (1, helped * relapse(v, sick, art)),
            (2, death(v, sick, art)),
            (0, expit(sick - 3.2)),
        ):
            ends = followed & happens(chance)
            time[ends], status[ends], followed = k + 1, code, followed & ~ends
    columns = {"id": range(n), "time": time, "status": status, "v": v, "arm": arm, "switch": switch}
    return pl.DataFrame(columns), pl.concat(visits)


def cohort(subjects, visits, **options):
    roles = {"id": "id", "time": "time", "status": "status", "visit_time": "day"}
    return longdr.Cohort(
        subjects, **roles, events={"relapse": 1, "death": 2}, visits=visits, **options
    )


def risks(rule, sickness=sickness, treatment=treatment, hazards=None):
    """The backward recursion: (period, v, sick, ever sick, last art, art or None) -> both risks."""

    def true_hazards(v, sick, art):
        return np.array([relapse(v, sick, art), (1 - relapse(v, sick, art)) * death(v, sick, art)])

    @cache
    def onward(k, v, sick, ever, last, art=None, inclusive=True):
        if art is None and (art := rule(k, ever, last)) is None:
            p = treatment(v, sick, last)
            return sum(q * onward(k, v, sick, ever, last, a) for a, q in ((0, 1 - p), (1, p)))
        now = (hazards or true_hazards)(v, sick, art) * inclusive
        if k + 1 == PERIODS:
            return now
        p = sickness(v, sick, art)
        later = (1 - p) * onward(k + 1, v, 0, ever, art) + p * onward(k + 1, v, 1, 1, art)
        return now + (1 - now.sum()) * later

    return onward


def truth(name):
    """The risks of relapse and of death by the last period, had nobody switched or dropped out."""
    onward = risks(RULES[name])
    return sum(q / 2 * onward(0, v, s, s, 0) for v in (0, 1) for s, q in ((0, 0.65), (1, 0.35)))
