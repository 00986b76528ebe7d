"""The size of the interaction and whole-curve tests, and the coverage of pooled intervals.

python examples/replications/trial_report.py [replicates] [small_sample]

`small_sample` changes the table of sizes alone: pooled intervals keep Rubin's limits.
"""

import sys
import warnings
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit
from tables import hundred, markdown

import longdr

TIME, COPIES = 10, 10
COLUMNS = {"id": "id", "time": "time", "status": "status", "treatment": "arm"}
# name -> subjects, the log odds of treatment, confounding, sites, and whether time is in periods
NULL_DESIGNS = {
    "1:1 trial": (600, 0, 0, None, False),
    "1:3, confounded": (1500, -1.2, 0.6, None, False),
    "1:1 trial, 60 sites": (1200, 0, 0, 60, False),
    "1:1 trial in periods": (600, 0, 0, None, True),
    "1:3, confounded, in periods": (1500, -1.2, 0.6, None, True),
}


def null_trial(rng, size, log_odds, confounding, sites, periods):
    """Treatment has no effect. With sites, whole sites are randomised and share a frailty."""
    x, stage = rng.normal(size=size), rng.integers(3, size=size)
    arm, site, frailty = rng.random(size) < expit(log_odds + confounding * x), None, 0
    if sites:
        site = rng.integers(sites, size=size)
        arm, frailty = site % 2, rng.normal(scale=0.4, size=sites)[site]
    death = rng.exponential(15 * np.exp(-0.5 * x - 0.2 * stage - frailty))
    dropout = rng.exponential(30 * np.exp(-0.3 * x))
    if periods:
        death, dropout = np.ceil(death), np.ceil(dropout)
    table = {"id": np.arange(size), "time": np.minimum(death, dropout), "arm": 1 * arm, "x": x}
    table |= {"status": 1 * (death <= dropout), "stage": stage} | ({"site": site} if sites else {})
    return longdr.Cohort(table, **COLUMNS, events={"death": 1}, cluster="site" if sites else None)


def p_values(name, inference, index):
    design = NULL_DESIGNS[name]
    cohort = null_trial(np.random.default_rng([list(NULL_DESIGNS).index(name), index]), *design)
    models = {"event_model": "x + stage", "censoring_model": "x", "treatment_model": "x"}
    if design[-1]:
        fit = partial(longdr.fit_longitudinal, step=1, methods=["ipcw", "gformula", "aipcw"])
    else:
        fit = partial(longdr.fit_baseline, methods=["weighted_aj", "gformula", "aiptw_aipcw"])
    with warnings.catch_warnings(action="ignore", category=longdr.LongdrWarning):
        result = fit(cohort, TIME, by="stage", inference=inference, seed=index, **models)
    interaction = result.subgroups.filter(level="0")
    interaction = interaction.select("method", test=pl.lit("interaction"), p="p_interaction")
    return pl.concat([interaction, result.tests.select("method", "test", "p")])


def sizes(replicates, inference):
    rows = []
    for name in NULL_DESIGNS:
        task = partial(p_values, name, inference)
        found = pl.concat(longdr.repeat(task, replicates, label=name))
        for (method,), own in found.group_by("method", maintain_order=True):
            tests = own.group_by("test", maintain_order=True).agg((pl.col("p") < 0.05).mean())
            labels = {"design": name, "subjects": NULL_DESIGNS[name][0], "method": f"`{method}`"}
            rows.append(labels | {test: hundred(size, 1) for test, size in tests.iter_rows()})
    return markdown(f"Rejections at 5% under no effect, in {replicates:,} replicates:", rows)


def hazard(x, arm):
    return np.exp(-2.7 + 0.8 * x - 0.5 * arm)


def true_difference():
    x, weight = np.polynomial.hermite_e.hermegauss(60)
    survival = [weight @ np.exp(-hazard(x, arm) * TIME) / weight.sum() for arm in (0, 1)]
    return survival[0] - survival[1]


def registry(rng, size=800):
    """The confounder x is missing at random, above all for the untreated who die."""
    x = rng.normal(size=size)
    arm = 1 * (rng.random(size) < expit(0.7 * x))
    death, dropout = rng.exponential(1 / hazard(x, arm)), rng.uniform(5, 25, size)
    status = 1 * (death <= dropout)
    x[rng.random(size) < expit(-1.8 + 2 * status * (1 - arm))] = np.nan
    table = {"id": np.arange(size), "time": np.minimum(death, dropout), "status": status}
    return pl.DataFrame(table | {"arm": arm, "x": x})


def imputed(rng, table):
    """Bayesian linear regression on the arm, the event and the Nelson-Aalen hazard, by arm."""
    time, status, arm, x = (table[name].to_numpy() for name in ("time", "status", "arm", "x"))
    rank = np.argsort(np.argsort(time))
    cumulative = np.cumsum(status[np.argsort(time)] / np.arange(len(time), 0, -1))[rank]
    z = np.column_stack([np.ones(len(x)), status, cumulative])
    z, seen = np.hstack([z, z * arm[:, None]]), ~np.isnan(x)
    beta, squares, *_ = np.linalg.lstsq(z[seen], x[seen])
    for copy in range(1, COPIES + 1):
        variance = squares[0] / rng.chisquare(seen.sum() - len(beta))
        drawn = rng.multivariate_normal(beta, variance * np.linalg.inv(z[seen].T @ z[seen]))
        filled = np.where(seen, x, rng.normal(z @ drawn, np.sqrt(variance)))
        yield table.with_columns(x=filled, imp=copy)


def pooled_and_dropped(index):
    rng = np.random.default_rng([len(NULL_DESIGNS), index])
    table, rows = registry(rng), []
    given = {**COLUMNS, "events": {"death": 1}}
    cohorts = {
        "pooled": longdr.Cohort(pl.concat(imputed(rng, table)), **given, imputation="imp"),
        "incomplete dropped": longdr.Cohort(table, **given, missing="drop"),
    }
    models = {"event_model": "arm + x", "treatment_model": "x"}
    fits = {
        "aiptw_aipcw": longdr.fit_baseline,
        "aipcw": partial(longdr.fit_longitudinal, step=0.5, censoring_model="C(period)"),
    }
    for analysis, cohort in cohorts.items():
        for method, fit in fits.items():
            with warnings.catch_warnings(action="ignore", category=longdr.LongdrWarning):
                result = fit(cohort, TIME, methods=method, **models)
            row = result.contrasts.filter(measure="difference")
            rows.append(
                row.select("method", "estimate", "lower", "upper", analysis=pl.lit(analysis))
            )
    return pl.concat(rows)


def coverage(replicates):
    found, truth = pl.concat(longdr.repeat(pooled_and_dropped, replicates)), true_difference()
    error, covered = pl.col("estimate") - truth, pl.lit(truth).is_between("lower", "upper")
    summary = found.group_by("analysis", "method", maintain_order=True).agg(
        bias=error.mean(), error=error.std() / replicates**0.5, coverage=covered.mean()
    )
    rows = (
        {"analysis": analysis, "method": f"`{method}`"}
        | {"bias": f"{hundred(bias)} ({hundred(error)})", "coverage": hundred(covered, 1)}
        for analysis, method, bias, error, covered in summary.iter_rows()
    )
    title = f"A true difference of {hundred(truth)}, in {replicates:,} replicates:"
    return markdown(title, rows)


def main(replicates=1000, inference="auto"):
    print(sizes(int(replicates), inference), coverage(int(replicates)), sep="\n\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
