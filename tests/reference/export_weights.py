"""The two analyses of tied.csv whose weights make_summaries.R hands to R."""

import sys
from pathlib import Path

import longdr


def results():
    table, events = Path(__file__).with_name("tied.csv"), {"one": 1, "two": 2}
    cohort = longdr.Cohort(
        table, time="time", status="status", treatment="arm", events=events, weights="u"
    )
    options = {"times": 4, "treatment_model": "x + z"}
    return {
        "baseline": longdr.fit_baseline(cohort, **options),
        "longitudinal": longdr.fit_longitudinal(cohort, **options, step=1, censoring_model="x"),
    }


if __name__ == "__main__":
    for family, result in results().items():
        result.weights.write_csv(Path(sys.argv[1]) / f"{family}.csv")
