"""Generated cohorts for the baseline tests."""

import numpy as np
import polars as pl

import longdr

METHODS = [
    "crude", "weighted_aj", "gformula", "iptw_ipcw", "aiptw_ipcw", "iptw_aipcw", "aiptw_aipcw",
    "pseudo_dr", "augmented_aj",
]  # fmt: skip
EXACT = [method for method in METHODS if method != "pseudo_dr"]
NULL = {"event_model": "1", "treatment_model": "1", "censoring_model": "1"}
MODELS = {"event_model": "x + z", "treatment_model": "x + z", "censoring_model": "x"}


def generate(n, seed=0, arms=2, tied=None, dropout=0.3):
    """Two events, with x and z acting on them and on the arm, and x on censoring."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.binomial(1, 0.4, n)
    arm = rng.binomial(arms - 1, 1 / (1 + np.exp(0.4 * z - 0.5 * x - 0.1)))
    rates = [
        0.10 * np.exp(dropout * x),
        0.12 * np.exp(0.5 * x + 0.4 * z - 0.4 * arm),
        0.08 * np.exp(-0.3 * x + 0.2 * arm),
    ]
    waits = rng.exponential(size=(3, n)) / rates
    time = waits.min(axis=0)
    return pl.DataFrame(
        {
            "id": np.arange(n),
            "time": time if tied is None else np.ceil(time / tied) * tied,
            "status": waits.argmin(axis=0),
            "arm": arm,
            "x": x,
            "z": z,
            "site": rng.choice(["a", "b"], n),
            "u": rng.uniform(0.5, 2.5, n),
        }
    )


def spelt(text, other=None):
    """Two arms from "time:status" pairs; the second repeats the first unless it is given."""
    rows = [
        {"time": float(pair.split(":")[0]), "status": int(pair.split(":")[1]), "arm": arm}
        for arm, pairs in enumerate([text, other or text])
        for pair in pairs.split()
    ]
    return pl.DataFrame(rows)


def cohort(table, **options):
    named = {"id": "id"} if "id" in table.columns else {}
    options = {"events": {"one": 1, "two": 2}, **named, **options}
    whole = longdr.Cohort(table, time="time", status="status", treatment="arm", **options)
    if "switch" in table.columns:
        return whole.with_intercurrent("switched", time="switch", strategy="hypothetical")
    return whole


def with_switches(table, tied=None):
    """Add the time of a switch, which z and x hasten."""
    rate = 0.08 * np.exp(0.7 * table["z"].to_numpy() + 0.4 * table["x"].to_numpy())
    time = np.random.default_rng(99).exponential(1 / rate)
    return table.with_columns(switch=time if tied is None else np.ceil(time / tied) * tied)


def fit(table, times=(2, 4), weights=None, cluster=None, **options):
    return longdr.fit_baseline(cohort(table, weights=weights, cluster=cluster), times, **options)


def column(frame, name="risk", /, **labels):
    """A column of the rows that have these labels, with NaN for null."""
    return (frame.filter(**labels) if labels else frame)[name].to_numpy()
