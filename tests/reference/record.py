"""Every method of both families on both real cohorts: the numbers that no change may move.

    python -m tests.reference.record

rewrites recorded.csv. Do that only in a commit of its own, which says why a number had to move.
"""

import warnings
from pathlib import Path

import polars as pl

import longdr

STORED = Path(__file__).with_name("recorded.csv")
BOOTSTRAP = {"inference": longdr.Bootstrap(8, workers=1), "seed": 3}


def pbc(**changes):
    subjects, visits = longdr.datasets.pbc()
    roles = {"id": "id", "time": "futime", "status": "status", "treatment": "trt"}
    codes = {"events": {"death": 2}, "censored": {"alive": 0, "transplant": 1}}
    return longdr.Cohort(subjects, **roles, **codes | changes, visits=visits, visit_time="day")


def rotterdam():
    table = longdr.datasets.rotterdam().filter(pl.col("nodes") > 0)
    roles = {"id": "pid", "time": "time", "status": "status", "treatment": "hormon"}
    return longdr.Cohort(table, **roles, events={"recurrence": 1, "death": 2})


def pbc_longitudinal(bili=None, **options):
    models = {
        "event_model": "rcs(start, 3) + age + log(bili)",
        "censoring_model": {"alive": "C(period)", "transplant": "trt + age + log(bili)"},
        "covariate_models": {"bili": bili or longdr.Linear("log(lag(bili)) + age", "log")},
    }
    return longdr.fit_longitudinal(pbc(), [1095, 1825], step=182.5, **models | options)


def rotterdam_longitudinal(**options):
    models = dict.fromkeys(["event_model", "treatment_model"], "age + log(nodes)")
    models["censoring_model"] = "start + year"
    return longdr.fit_longitudinal(rotterdam(), [1825], step=182.5, **models | options)


def pbc_baseline(**options):
    cohort = pbc(events={"death": 2, "transplant": 1}, censored=0)
    models = dict.fromkeys(["event_model", "treatment_model", "censoring_model"], "age + log(bili)")
    return longdr.fit_baseline(cohort, [1825], **models | options)


def rotterdam_baseline(**options):
    terms = "age + size + log(nodes) + chemo"
    models = {"event_model": f"hormon + {terms}", "treatment_model": terms}
    return longdr.fit_baseline(rotterdam(), [1825], censoring_model="year", **models | options)


MIXED = longdr.Mixed("start", transform="log")
ANALYSES = {
    "pbc, weighted": lambda: pbc_longitudinal(methods=["km", "ipcw"]),
    "pbc, simulated": lambda: pbc_longitudinal(**BOOTSTRAP),
    "pbc, ordinal": lambda: pbc_longitudinal("lag(bili)", inference="none"),
    "pbc, mixed": lambda: pbc_longitudinal(MIXED, inference="none", censoring_first=True),
    "rotterdam, weighted": lambda: rotterdam_longitudinal(methods=["km", "ipcw"], truncate=0.99),
    "rotterdam, periods": lambda: rotterdam_longitudinal(**BOOTSTRAP),
    "pbc, baseline": pbc_baseline,
    "pbc, small sample": lambda: pbc_baseline(inference="small_sample"),
    "pbc, baseline bootstrap": lambda: pbc_baseline(**BOOTSTRAP),
    "rotterdam, att": lambda: rotterdam_baseline(target="att"),
    "rotterdam, binomial": lambda: rotterdam_baseline(event_model=longdr.Binomial("hormon + age")),
    "rotterdam, bootstrap": lambda: rotterdam_baseline(**BOOTSTRAP),
}


def numbers(name):
    """Risks, contrasts and hazard ratios in one table, with the band at the last time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", longdr.LongdrWarning)
        result = ANALYSES[name]()
        band = result.curve().filter(time=1825).drop("lower", "upper")
        parts = [
            result.risks.rename({"risk": "estimate"}).with_columns(measure=pl.lit("risk")),
            result.contrasts.filter(pl.col("measure") != "nnt"),
            result.hazard_ratios.with_columns(measure=pl.lit("hazard ratio")),
            band.rename({"risk": "estimate", "band_lower": "lower", "band_upper": "upper"}),
        ]
    table = pl.concat(parts, how="diagonal").filter(pl.col("event") != "any")
    columns = ["method", "event", "arm", "time", "measure", "estimate", "se", "lower", "upper"]
    return table.select(pl.lit(name).alias("analysis"), *columns).fill_null("band")


if __name__ == "__main__":
    table = pl.concat(map(numbers, ANALYSES))
    table.with_columns(pl.col(pl.Float64).round_sig_figs(10)).write_csv(STORED)
