"""Coverage of the influence function through the simulator, with right and with wrong models."""

import polars as pl
from harder_designs import COMMON, SPARSE
from kawahara import RIGHT, WRONG
from runner import Analysis, Study, main
from tables import performance

import longdr
from longdr.datasets import CommonEvents, Kawahara, SparseVisits

KAWAHARA = {"step": 1, "event_model": RIGHT, "censoring_model": RIGHT}
KAWAHARA["covariate_models"] = {"L": longdr.Mixed("start")}


def analyses(right, weights, outcome, methods=("gformula", "aipcw")):
    return [
        Analysis("right", right | {"methods": methods}),
        Analysis("weights wrong", right | weights | {"methods": ["aipcw"]}, wrong="C"),
        Analysis("outcome wrong", right | outcome | {"methods": ["aipcw"]}, wrong="E"),
    ]


BY_DESIGN = {
    "Kawahara": (
        KAWAHARA,
        {"censoring_model": WRONG},
        {"event_model": WRONG},
        ("gformula", "dr", "aipcw"),
    ),
    "common events": (COMMON, {"censoring_model": "1"}, {"event_model": "I(L > 1)"}),
    "sparse visits": (
        SPARSE,
        {"censoring_model": "age", "treatment_model": "age"},
        {"event_model": "age", "covariate_models": None},
    ),
}
STUDIES = [
    Study(f"{name}, exact intervals", design, n, [time], analyses(*BY_DESIGN[key]), count, False)
    for name, key, design, n, time, count in [
        ("Kawahara", "Kawahara", Kawahara(1), 2000, 5, 2000),
        ("Kawahara 2", "Kawahara", Kawahara(2), 2000, 5, 1000),
        ("Kawahara 3", "Kawahara", Kawahara(3), 2000, 5, 1000),
        ("common events", "common events", CommonEvents(), 600, 20, 1000),
        ("sparse visits", "sparse visits", SparseVisits(), 600, 12, 1000),
    ]
]


def report(summary: pl.DataFrame) -> str:
    return performance("The risk difference at the last time:", summary)


if __name__ == "__main__":
    main(__doc__, STUDIES, report)
