"""Ozenne et al. (2020): one wrong model at a time at n = 500, and coverage by sample size."""

import polars as pl
from runner import Analysis, Study, main
from tables import performance

import longdr
from longdr.datasets import Ozenne

LINEAR = " + ".join(f"W{number}" for number in range(1, 13))
RIGHT = LINEAR + "".join(f" + I(W{number} ** 2)" for number in range(1, 7))
# As in the paper, a wrong model lacks the squares and, unless it is for censoring, covariates too.
SHORT = "W4 + W5 + W6 + W10 + W11 + W12"
MODELS = {
    "event_model": f"arm + {RIGHT}",
    "treatment_model": RIGHT,
    "censoring_model": f"arm + {RIGHT}",
    "methods": ["gformula", "iptw_ipcw", "aiptw_aipcw"],
}
WEIGHTED = MODELS | {"methods": ["iptw_ipcw", "aiptw_aipcw"]}
MODELLED = MODELS | {"methods": ["gformula", "aiptw_aipcw"]}

SCENARIOS = [
    Analysis("all right", MODELS | {"methods": ["crude", *MODELS["methods"]]}),
    Analysis("treatment wrong", WEIGHTED | {"treatment_model": SHORT}, wrong="T"),
    Analysis("events wrong", MODELLED | {"event_model": f"arm + {SHORT}"}, wrong="E"),
    Analysis("censoring wrong", WEIGHTED | {"censoring_model": f"arm + {LINEAR}"}, wrong="C"),
]
STUDIES = [
    Study("n = 500", Ozenne(), 500, [10], SCENARIOS),
    *(
        Study(f"n = {n}", Ozenne(), n, [10], [Analysis("all right", MODELS)])
        for n in (250, 1000, 2000)
    ),
]
# Coverage at n = 500 is near the edge of the range, so it is measured more finely, and resampled.
RESAMPLED = MODELS | {"inference": longdr.Bootstrap(100, workers=1)}
STUDIES += [
    Study("n = 500, 4,000 more", Ozenne(), 500, [10], [Analysis("all right", MODELS)], 4000),
    Study("n = 500, bootstrap", Ozenne(), 500, [10], [Analysis("all right", RESAMPLED)]),
]


def report(summary: pl.DataFrame) -> str:
    scenarios = summary.filter(study="n = 500")
    sizes = summary.filter(pl.col("method") != "crude", models="all right")
    return "\n\n".join(
        [
            performance("The risk difference at n = 500:", scenarios),
            performance("By sample size, all models right:", sizes.sort("n", maintain_order=True)),
        ]
    )


if __name__ == "__main__":
    main(__doc__, STUDIES, report)
