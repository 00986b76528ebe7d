"""Austin and Fine: six of their 135 scenarios, and a likeness of their case study."""

from dataclasses import replace

import polars as pl
from runner import Analysis, Study, main
from tables import performance

import longdr
from longdr.datasets import AustinFine, AustinFineRegistry

LINEAR = " + ".join(f"X{number}" for number in range(1, 10))
SPLINES = "rcs(X1, 5) + rcs(X2, 5) + rcs(X3, 5) + rcs(X4, 5) + X5 + X6 + X7 + X8 + X9"
# Every level of each of the paper's four factors: n, prevalence, p and the hazard ratio.
SCENARIOS = [
    (1000, 0.1, 0.25, 1),
    (1000, 0.2, 0.75, 3),
    (1000, 0.3, 0.50, 2),
    (1000, 0.5, 0.25, 3),
    (2000, 0.4, 0.75, 1),
    (5000, 0.1, 0.50, 2),
]


def analyses(covariates: str, inference: object = "auto") -> list[Analysis]:
    options = {
        "event_model": f"arm + {covariates}",
        "treatment_model": covariates,
        "methods": ["weighted_aj", "iptw_ipcw", "aiptw_ipcw"],
        "inference": inference,
    }
    # The events follow a Fine-Gray model, so the paper's Cox models are only near the truth.
    return [Analysis("as in the paper", options, wrong="E")]


def scenario(n: int, *factors: float) -> Study:
    design = AustinFine(*factors)
    times = [round(design.event_time(share), 4) for share in (0.2, 0.4, 0.6, 0.8)]
    return Study(", ".join(map(str, (n, *factors))), design, n, times, analyses(LINEAR))


STUDIES = [
    *(scenario(*levels) for levels in SCENARIOS),
    Study("case study", AustinFineRegistry(), 10_063, [1825], analyses(SPLINES)),
]
# With only 100 treated subjects the analytic intervals are short, so the bootstrap is tried too.
RESAMPLED = analyses(LINEAR, longdr.Bootstrap(100, workers=1))
STUDIES.append(
    replace(STUDIES[0], name=f"{STUDIES[0].name}, bootstrap", analyses=RESAMPLED, replicates=500)
)


def report(summary: pl.DataFrame) -> str:
    title = "The risk difference at the last time, by n, prevalence, p and hazard ratio:"
    return performance(title, summary.filter(event="primary"))


if __name__ == "__main__":
    main(__doc__, STUDIES, report)
