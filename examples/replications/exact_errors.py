"""The influence function's standard errors beside a large bootstrap's, and between seeds.

python examples/replications/exact_errors.py [replicates]
"""

import sys
import warnings

import numpy as np
from exact_intervals import KAWAHARA
from harder_designs import COMMON
from tables import hundred, markdown

import longdr
from longdr.datasets import CommonEvents, Kawahara

SEEDS, METHODS = 10, ["gformula", "dr", "aipcw"]
CASES = {
    "mixed (Kawahara)": (Kawahara(1), 5, KAWAHARA),
    "continuous (common events)": (CommonEvents(), 20, COMMON),
}


def main(replicates=3000):
    warnings.simplefilter("ignore", longdr.LongdrWarning)
    rows = []
    for name, (design, time, models) in CASES.items():
        cohort, errors = design.sample(2000, seed=0).cohort, []
        runs = [{"seed": seed} for seed in range(SEEDS)]
        for run in [*runs, {"inference": longdr.Bootstrap(replicates)}]:
            result = longdr.fit_longitudinal(cohort, time, methods=METHODS, **models | run)
            errors.append(result.contrasts.filter(measure="difference")["se"].to_numpy())
        for method, (*own, resampled) in zip(METHODS, np.transpose(errors), strict=True):
            rows.append(
                {"covariate": name, "method": f"`{method}`", "influence": hundred(np.mean(own), 3)}
                | {"SD between seeds, %": hundred(np.std(own, ddof=1) / np.mean(own))}
                | {"bootstrap": hundred(resampled, 3)}
            )
    error = hundred((2 * replicates) ** -0.5, 1)
    title = f"The difference's standard error at n = 2,000. The bootstrap's own error is {error}%."
    print(markdown(title, rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
