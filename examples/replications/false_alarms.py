"""How often each check of a longitudinal analysis warns when every model is right.

python examples/replications/false_alarms.py [replicates]
"""

import sys
import warnings
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit

import longdr
from longdr.datasets import CommonEvents, Kawahara, SparseVisits

CHECKS = {
    "time": "misfits time",
    "randomisation": "analysed as randomised",
    "covariates": "drift from the weighted data",
}
ROLES = {"id": "id", "time": "time", "status": "status", "treatment": "arm"}


def kawahara(n, seed):
    right = "C(period) + V + I(L < 0)"
    models = {"event_model": "V + I(L < 0)", "censoring_model": right.replace("C(period)", "start")}
    covariates = {"L": longdr.Mixed("start")}
    return Kawahara(1).sample(n, seed).cohort, [5], models | {"covariate_models": covariates}


def common_events(n, seed):
    return CommonEvents().sample(n, seed).cohort, [20], {"event_model": "L", "censoring_model": "L"}


def sparse_visits(n, seed):
    models = dict.fromkeys(["event_model", "censoring_model", "treatment_model"], "age + stage")
    return SparseVisits().sample(n, seed).cohort, [12], models


def awkward_trial(n, seed, clusters=0, weighted=False):
    """Three to one allocation, a rare level and a skewed covariate; sites may be randomised."""
    rng = np.random.default_rng(seed)
    site = np.arange(n) % (clusters or n)
    arm = rng.permutation(site.max() + 1)[site] % 4 == 0
    marker = np.exp(rng.normal(size=n) + rng.normal(size=site.max() + 1)[site] / 2)
    rare = rng.random(n) < 0.03
    event = rng.geometric(expit(-3.8 + 0.5 * np.log(marker) + 0.5 * rare))
    dropout = rng.geometric(expit(-4.2 + 0.3 * np.log(marker)))
    columns = {"id": range(n), "time": np.minimum(event, dropout), "status": 1 * (event <= dropout)}
    columns |= {"arm": 1 * arm, "marker": marker, "rare": 1 * rare, "site": site}
    table = pl.DataFrame(columns | {"weight": np.exp(rng.normal(size=n))})
    design = {"cluster": "site" if clusters else None, "weights": "weight" if weighted else None}
    cohort = longdr.Cohort(table, **ROLES, events={"event": 1}, **design)
    return cohort, [24], {"event_model": "log(marker) + rare", "censoring_model": "log(marker)"}


STUDIES = {
    "Kawahara, 2,000": partial(kawahara, 2000),
    "common events, 200": partial(common_events, 200),
    "common events, 2,000": partial(common_events, 2000),
    "sparse visits, 1,000": partial(sparse_visits, 1000),
    "3:1 trial, 200": partial(awkward_trial, 200),
    "3:1 trial, 1,000, sampling weights": partial(awkward_trial, 1000, weighted=True),
    "3:1 trial, 2,000, 40 sites randomised": partial(awkward_trial, 2000, clusters=40),
}


def alarms(study, seed):
    cohort, times, models = study(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", longdr.LongdrWarning)
        result = longdr.fit_longitudinal(cohort, times, step=1, inference="none", **models)
    return [any(phrase in note for note in result.warnings) for phrase in CHECKS.values()]


def main(replicates=1000):
    print("| study, subjects | " + " | ".join(CHECKS) + " |\n|---|" + "---|" * len(CHECKS))
    for name, study in STUDIES.items():
        rates = 100 * np.mean(longdr.repeat(partial(alarms, study), replicates), axis=0)
        print(f"| {name} | " + " | ".join(f"{rate:.1f}" for rate in rates) + " |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
