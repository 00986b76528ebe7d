"""pySEQTarget's per-protocol risks in one trial from time 0. It runs in its environment."""

import json
import sys
import time

import polars as pl
from pySEQTarget import SEQopts, SEQuential

rows = pl.read_csv(sys.argv[1]).rename({"period": "month"})  # It keeps that name for itself.
rows = rows.with_columns(eligible=(pl.col("month") == 0).cast(pl.Int64))
fixed = "x0+x1+x2"
options = SEQopts(
    km_curves=True,
    weighted=True,
    covariates=f"art_bas*(followup+followup_sq)+lab_bas+{fixed}",
    numerator="1",
    denominator=f"lab+{fixed}",
    cense_colname="lost",
    cense_numerator="1",
    cense_denominator=f"month+lab+{fixed}",
)
began, cpu = time.perf_counter(), time.process_time()
trial = SEQuential(
    rows, "id", "month", "eligible", "art", "y", ["lab"], fixed.split("+"), "censoring", options
)
trial.expand()
trial.fit()
trial.survival()
found = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
last = trial.km_data.filter(estimate="risk").filter(pl.col("followup") == pl.col("followup").max())
found["risks"] = dict(zip(["never", "always"], last.sort("art")["pred"], strict=True))
print("\n" + json.dumps(found))
