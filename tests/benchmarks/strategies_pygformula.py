"""pygformula's risks under the named strategies, and its time. It runs in its environment."""

import json
import sys
import time

import pandas as pd
from pygformula import ParametricGformula
from pygformula.interventions import static

rows = pd.read_csv(sys.argv[1])
periods, fixed = int(rows["period"].max()) + 1, "x0 + x1 + x2"


def while_high(new_df, pool, int_var, time_name, t):
    new_df[int_var] = 1 * (new_df["lab"] > 0)


RULES = {
    "never": [static, [0] * periods],
    "always": [static, [1] * periods],
    "while high": [while_high],
}
names = sys.argv[2:]
began, cpu = time.perf_counter(), time.process_time()
fit = ParametricGformula(
    obs_data=rows,
    id="id",
    time_name="period",
    time_points=periods,
    outcome_name="y",
    outcome_type="survival",
    ymodel=f"y ~ period + art + lab + {fixed}",
    covnames=["lab", "art"],
    covtypes=["normal", "binary"],
    covmodels=[f"lab ~ lag1_lab + lag1_art + {fixed}", f"art ~ lag1_art + lab + {fixed}"],
    basecovs=fixed.split(" + "),
    sim_trunc=False,  # By default it clips each draw to the observed range.
    int_descript=names,
    **{f"Intervention{j}_art": RULES[name] for j, name in enumerate(names, 1)},
)
fit.fit()
found = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
risks = fit.summary_dict["gformula_results"]["g-form risk (NICE-parametric)"][-1 - len(names) :]
found["risks"] = dict(zip(["as observed", *names], map(float, risks), strict=True))
print("\n" + json.dumps(found))
