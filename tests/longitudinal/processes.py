"""Covariates that are far from normal, each with an event whose hazard is known.

Every process maps (rng, last values) to the next values. Nobody drops out, so Kaplan-Meier is the
truth that a g-formula must reproduce.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

import longdr

PERIODS = 10


@dataclass(frozen=True)
class Process:
    first: Any
    following: Any
    log_odds: Any
    event_model: str
    formula: str = "lag(x)"

    def tables(self, n, seed=0):
        rng = np.random.default_rng(seed)
        x = [1.0 * self.first(rng, n)]
        for _ in range(1, PERIODS):
            x.append(1.0 * self.following(rng, x[-1]))
        x = np.array(x)
        happened = rng.random(x.shape) < expit(self.log_odds(x))
        time = np.where(happened.any(axis=0), happened.argmax(axis=0) + 1, PERIODS)
        outcome = {"time": time, "status": 1 * happened.any(axis=0)}
        who, day = np.nonzero(np.arange(PERIODS) < time[:, None])
        subjects = pl.DataFrame({"id": range(n), "arm": np.arange(n) % 2, **outcome})
        return subjects, pl.DataFrame({"id": who, "day": day, "x": x[day, who]})

    def fit(self, subjects, visits, **options):
        roles = {"id": "id", "time": "time", "status": "status", "treatment": "arm"}
        cohort = longdr.Cohort(
            subjects, **roles, events={"event": 1}, visits=visits, visit_time="day"
        )
        models = {"event_model": self.event_model, "covariate_models": {"x": self.formula}}
        return longdr.fit_longitudinal(
            cohort, [PERIODS], step=1, **{"inference": "none", **models, **options}
        )


def changes_only(visits):
    return visits.filter(pl.col("x").diff().over("id").fill_null(1) != 0)


def _sometimes(rng, chance, new, old):
    return np.where(rng.random(len(old)) < chance, new, old)


def _noise(rng, x):
    return rng.normal(size=len(x))


PROCESSES = {
    "often zero": Process(
        lambda rng, n: (rng.random(n) < 0.3) * rng.gamma(2, 10, n),
        lambda rng, x: (rng.random(len(x)) < np.where(x > 0, 0.8, 0.08)) * rng.gamma(2, 10, len(x)),
        lambda x: -4.5 + 2.5 * (x > 0),
        "I(x > 0)",
    ),
    "stops for good": Process(
        lambda rng, n: rng.gamma(4, 5, n),
        lambda rng, x: (x > 0) * (rng.random(len(x)) < 0.9) * rng.gamma(4, 5, len(x)),
        lambda x: -1.8 - 0.15 * x,
        "x",
        "1",
    ),
    "small count": Process(
        lambda rng, n: rng.poisson(1, n),
        lambda rng, x: rng.poisson(0.3 + 0.7 * x),
        lambda x: -4 + 2.5 * (x >= 2),
        "I(x >= 2)",
    ),
    "overdispersed count": Process(
        lambda rng, n: rng.negative_binomial(1, 0.15, n),
        lambda rng, x: rng.poisson(rng.gamma(2, (2 + 0.6 * x) / 2)),
        lambda x: -5 + 1.2 * np.log1p(x),
        "log(x + 1)",
    ),
    "skewed and persistent": Process(
        lambda rng, n: np.exp(rng.normal(size=n)),
        lambda rng, x: np.exp(0.95 * np.log(x) + 0.08 + 0.3 * _noise(rng, x)),
        lambda x: -4 + 1.4 * np.log(x),
        "log(x)",
    ),
    "detection limit": Process(
        lambda rng, n: np.maximum(10 ** rng.normal(3, 1.2, n), 50),
        lambda rng, x: np.maximum(10 ** (0.8 * np.log10(x) + 0.7 * _noise(rng, x)), 50),
        lambda x: -6.5 + 0.6 * np.log(x),
        "log(x)",
    ),
    "ceiling": Process(
        lambda rng, n: np.minimum(rng.normal(95, 12, n), 100).round(),
        lambda rng, x: np.clip(x + 1 + 8 * _noise(rng, x), 0, 100).round(),
        lambda x: -4.5 + 2.5 * (x < 90),
        "I(x < 90)",
    ),
    "proportion": Process(
        lambda rng, n: rng.beta(0.5, 0.5, n),
        lambda rng, x: rng.beta(0.3 + 2 * x, 2.3 - 2 * x),
        lambda x: -4.5 + 2.5 * (x > 0.9),
        "I(x > 0.9)",
    ),
    "two peaks": Process(
        lambda rng, n: rng.normal(size=n) + 8 * (rng.random(n) < 0.2),
        lambda rng, x: _noise(rng, x) + 8 * (rng.random(len(x)) < 0.2),
        lambda x: -4.5 + 3 * (x > 6),
        "I(x > 6)",
    ),
    "dose levels": Process(
        lambda rng, n: rng.choice([0, 5, 10, 40], n),
        lambda rng, x: _sometimes(rng, 0.15, rng.choice([0, 5, 10, 40], len(x)), x),
        lambda x: -1.5 - 0.3 * x,
        "x",
    ),
    "dose adjusted now and then": Process(
        lambda rng, n: rng.gamma(3, 10, n),
        lambda rng, x: _sometimes(rng, expit(1 - 0.1 * x), rng.gamma(3, 10, len(x)), x),
        lambda x: -5.5 + 0.07 * x,
        "x",
    ),
    "progression": Process(
        lambda rng, n: np.zeros(n),
        lambda rng, x: _sometimes(rng, 0.1, 1, x),
        lambda x: -4.5 + 2.5 * x,
        "x",
        "start",
    ),
    "on and off": Process(
        lambda rng, n: rng.random(n) < 0.1,
        lambda rng, x: rng.random(len(x)) < np.where(x, 0.95, 0.2),
        lambda x: -4.5 + 2.3 * x,
        "x",
    ),
    "stage": Process(
        lambda rng, n: rng.integers(1, 3, n),
        lambda rng, x: np.minimum(_sometimes(rng, 0.2, x + 1, x), 4),
        lambda x: -6 + 1.1 * x,
        "x",
    ),
    "cumulative dose": Process(
        lambda rng, n: np.zeros(n),
        lambda rng, x: _sometimes(rng, 0.5, x + rng.gamma(1, 10, len(x)), x),
        lambda x: -4.5 + 2.5 * (x > 30),
        "I(x > 30)",
    ),
}
