"""The data and values that the R scripts wrote."""

import json
from pathlib import Path

import polars as pl

HERE = Path(__file__).parent
R = json.loads((HERE / "baseline.json").read_text())
UNTIED, TIED = pl.read_csv(HERE / "untied.csv"), pl.read_csv(HERE / "tied.csv")


def summary(case):
    """One case of make_summaries.R."""
    table = pl.read_csv(HERE / "summaries.csv", null_values="NA", infer_schema_length=None)
    return table.filter(case=case)["value"].to_numpy()
