"""The data and values that make_baseline.R wrote."""

import json
from pathlib import Path

import polars as pl

HERE = Path(__file__).parent
R = json.loads((HERE / "baseline.json").read_text())
UNTIED, TIED = pl.read_csv(HERE / "untied.csv"), pl.read_csv(HERE / "tied.csv")
