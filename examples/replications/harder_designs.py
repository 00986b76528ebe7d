"""Two longitudinal designs beyond the papers: common events, and sparse visits with confounding."""

import polars as pl
from runner import Analysis, Study, main
from tables import hundred, performance

import longdr
from longdr.datasets import CommonEvents, SparseVisits

COMMON = {
    "step": 1,
    "event_model": "L",
    "censoring_model": "L",
    "covariate_models": {"L": "lag(L)"},
    "inference": "influence",
}
SPARSE = {
    "step": 1,
    "treatment_model": "age + stage",
    "event_model": "age + stage",
    "censoring_model": "age + stage",
    "covariate_models": {"stage": "age + lag(stage)"},
    "inference": "influence",
}
# The bootstrap is there for when a model is wrong, so it is tried with a wrong censoring model.
RESAMPLED = SPARSE | {
    "censoring_model": "age",
    "methods": ["gformula", "aipcw"],
    "inference": longdr.Bootstrap(100, workers=1),
}
BOOTSTRAP = Analysis("censoring wrong", RESAMPLED, wrong="C")
# `dr` warns only when it is asked for by name.
NAMED = Analysis(
    "right", COMMON | {"methods": ["km", "ipcw", "gformula", "dr", "aipcw"]}, exempt=["dr"]
)

STUDIES = [
    Study("common events", CommonEvents(), 2000, [20], [NAMED]),
    Study("sparse visits", SparseVisits(), 1000, [12], [Analysis("right", SPARSE)]),
    Study("sparse visits, bootstrap", SparseVisits(), 500, [12], [BOOTSTRAP]),
]


def report(summary: pl.DataFrame) -> str:
    warned = hundred(summary.filter(method="dr")["dr_warned"].mean(), 1)
    table = performance("The control arm's risk at the last time:", summary, estimand="0")
    return f"{table}\n\n`dr` warned of its bias in {warned}% of the replicates."


if __name__ == "__main__":
    main(__doc__, STUDIES, report)
