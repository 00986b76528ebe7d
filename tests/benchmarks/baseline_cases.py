"""The baseline family's benchmark cases: seeded data, and one plain function for each case."""

import tempfile
from functools import partial

import numpy as np
import polars as pl

import longdr

COVARIATES = [f"x{j}" for j in range(1, 13)]
FORMULA = " + ".join(COVARIATES)
POOLED = f"arm + {FORMULA}"  # as the peers fit it; with continuous times, the slower way
FIVE_YEARS = 1825


def registry(subjects, days=False, seed=0):
    """Two events, dropout and a treatment, all depending on six normal and six binary covariates.

    Times are in days, whole ones if `days`. By five years about 30% have had event 1, 15% event
    2 and 25% are censored. Follow-up ends at ten years.
    """
    rng = np.random.default_rng(seed)
    x = np.hstack([rng.normal(size=(subjects, 6)), rng.binomial(1, 0.5, (subjects, 6))])
    centred = x - np.repeat([0, 0.5], 6)
    effects = np.array(
        [
            [0.3, -0.3, 0.2, 0.0, 0.1, 0.0, 0.4, -0.3, 0.0, 0.2, 0.0, 0.1],  # treatment
            [0.2, 0.0, -0.2, 0.1, 0.0, 0.1, 0.3, 0.0, -0.2, 0.0, 0.1, 0.0],  # dropout
            [0.4, -0.2, 0.0, 0.2, 0.1, 0.0, 0.3, 0.2, 0.0, -0.3, 0.0, 0.1],  # event 1
            [0.1, 0.3, 0.2, 0.0, 0.0, -0.2, 0.0, 0.3, 0.2, 0.0, -0.1, 0.0],  # event 2
        ]
    )
    to_treat, *to_leave = effects @ centred.T
    arm = rng.binomial(1, 1 / (1 + np.exp(-to_treat)))
    yearly = np.exp(to_leave + np.outer([0.1, -0.3, 0.1], arm)) * [[0.08], [0.11], [0.05]]
    waits = 365 * rng.exponential(size=(3, subjects)) / yearly
    end = np.minimum(waits.min(axis=0), 2 * FIVE_YEARS)
    status = waits.argmin(axis=0) * (end < 2 * FIVE_YEARS)
    table = {"time": np.ceil(end) if days else end, "status": status, "arm": arm}
    return pl.DataFrame(table | dict(zip(COVARIATES, x.T, strict=True)))


def cohort(table):
    events = {"one": 1, "two": 2}
    return longdr.Cohort(table, time="time", status="status", treatment="arm", events=events)


def doubly_robust(cohort, methods="aiptw_aipcw", **options):
    """Risks and contrasts at five years with standard errors, all 12 covariates in every model."""
    return longdr.fit_baseline(
        cohort,
        [FIVE_YEARS],
        treatment_model=FORMULA,
        methods=methods,
        **{"event_model": POOLED, "censoring_model": POOLED} | options,
    )


def binomial(cohort, censoring="1"):
    """By default as mets::binregATE does it, with Kaplan-Meier weights within arm."""
    event_model = longdr.Binomial(POOLED)
    return doubly_robust(cohort, "aiptw_ipcw", event_model=event_model, censoring_model=censoring)


def all_methods(cohort):
    return doubly_robust(cohort, None)


def fit_and_save(cohort):
    """A result keeps its curves, so each save needs a fit of its own."""
    result = all_methods(cohort)
    with tempfile.TemporaryDirectory() as directory:
        result.save(directory)


def rounding_error(cohort, methods="aiptw_aipcw"):
    """The largest change from rounding the times, in standard errors, by method and measure."""
    rounded = doubly_robust(cohort, methods, round_times=True)
    exact = doubly_robust(cohort, methods, round_times=False, inference="none")

    def estimates(result):
        risks = result.risks.select("method", measure=pl.lit("risk"), estimate="risk", se="se")
        scaled = pl.when(measure="ratio").then(pl.col("estimate").log()).otherwise("estimate")
        contrasts = result.contrasts.filter(pl.col("measure") != "nnt")
        return risks.vstack(contrasts.select("method", "measure", estimate=scaled, se="se"))

    error = (pl.col("estimate") - estimates(exact)["estimate"]).abs() / pl.col("se")
    errors = estimates(rounded).with_columns(error=error)
    return errors.group_by("method", "measure", maintain_order=True).agg(pl.col("error").max())


# name -> (subjects, whether times are whole days, the call to time on their cohort)
CASES = {
    "aiptw_aipcw, 1,000": (1_000, False, doubly_robust),
    "aiptw_aipcw, 2,000": (2_000, False, doubly_robust),
    "aiptw_aipcw, 20,000": (20_000, False, doubly_robust),
    "aiptw_ipcw with Binomial, 20,000": (20_000, False, binomial),
    "the same with Cox censoring": (20_000, False, partial(binomial, censoring=POOLED)),
    "aiptw_aipcw, 100,000, days": (100_000, True, doubly_robust),
    "nine methods, 2,000": (2_000, False, all_methods),
    "nine methods and save, 2,000": (2_000, False, fit_and_save),
    "nine methods, 100,000, days": (100_000, True, all_methods),
    "nine methods and save, 100,000, days": (100_000, True, fit_and_save),
    "aiptw_aipcw, 1,000,000, days": (1_000_000, True, doubly_robust),
    "aiptw_aipcw, 1,000,000, continuous": (1_000_000, False, doubly_robust),
}
