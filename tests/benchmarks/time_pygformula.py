"""Time pygformula's natural-course risk within each arm. It runs in pygformula's environment."""

import json
import sys
import time

import pandas as pd
from pygformula import ParametricGformula

rows = pd.read_csv(sys.argv[1])
baseline = [name for name in rows if name.startswith("x")]
in_time = "period + I(np.maximum(period - 12, 0) ** 3) + I(np.maximum(period - 24, 0) ** 3)"
began = time.perf_counter()
for _, arm in rows.groupby("arm"):
    ParametricGformula(
        obs_data=arm.reset_index(drop=True),
        id="id",
        time_name="period",
        time_points=60,
        outcome_name="y",
        outcome_type="survival",
        ymodel=" + ".join([f"y ~ {in_time} + lab", *baseline]),
        covnames=["lab"],
        covtypes=["normal"],
        covmodels=[" + ".join(["lab ~ lag1_lab + period", *baseline])],
        basecovs=baseline,
    ).fit()
print(json.dumps({"seconds": time.perf_counter() - began}))
