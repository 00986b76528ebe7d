"""Shinozaki and Matsuyama: the exposed and the total population, under each wrong model."""

from dataclasses import replace

import polars as pl
from runner import Analysis, Study, main
from tables import performance

import longdr
from longdr.datasets import Shinozaki

RIGHT, WRONG = "X1 * X2", "X1 + X2"
# Each combination runs only the methods that it changes.
COMBINATIONS = [
    ("both right", "", ["gformula", "weighted_aj", "augmented_aj"]),
    ("event wrong", "E", ["gformula", "augmented_aj"]),
    ("propensity wrong", "T", ["weighted_aj", "augmented_aj"]),
    ("both wrong", "ET", ["augmented_aj"]),
]


def analysis(target: str, label: str, wrong: str, methods: list[str]) -> Analysis:
    options = {
        "event_model": WRONG if "E" in wrong else RIGHT,
        "treatment_model": WRONG if "T" in wrong else RIGHT,
    }
    return Analysis(label, options | {"target": target, "methods": methods}, wrong)


STUDIES = [
    Study(name, Shinozaki(), 2000, [1], [analysis(target, *one) for one in COMBINATIONS])
    for name, target in [("exposed", "att"), ("total", "ate")]
]
# The weights have a long tail, so weighting alone is also tried on a larger sample, and resampled.
WEIGHTING = analysis("att", "both right", "", ["weighted_aj"])
STUDIES.append(Study("exposed, n = 20,000", Shinozaki(), 20_000, [1], [WEIGHTING]))
RESAMPLED = replace(
    WEIGHTING, options={**WEIGHTING.options, "inference": longdr.Bootstrap(100, workers=1)}
)
STUDIES.append(Study("exposed, bootstrap", Shinozaki(), 2000, [1], [RESAMPLED]))


def report(summary: pl.DataFrame) -> str:
    return performance("The risk difference at time 1:", summary)


if __name__ == "__main__":
    main(__doc__, STUDIES, report)
