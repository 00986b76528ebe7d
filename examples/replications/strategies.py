"""Bias and coverage under treatment strategies, with switches, when treatment affects a confounder.

python examples/replications/strategies.py [replicates]
"""

import sys
import warnings

import numpy as np
import polars as pl
import switching_design as design

import longdr

SIZE, NAMES = 3000, ["always", "once sick", "by period 2"]
ANALYSES = {
    "right": {"methods": ["km", "ipcw", "gformula", "aipcw"]},
    "weights wrong": {"methods": ["ipcw", "aipcw"], **design.WRONG_WEIGHTS},
    "outcome wrong": {"methods": ["gformula", "aipcw"], **design.WRONG_OUTCOME},
}
TRUTH = {name: design.truth(name)[0] for name in NAMES}
TRUTH["difference"] = TRUTH[NAMES[1]] - TRUTH[NAMES[0]]


def replicate(index):
    cohort = design.cohort(*design.tables(SIZE, [7, index], switching=True))
    cohort = cohort.with_intercurrent("switch", time="switch", strategy="hypothetical")
    common = {"exposure": "art", "strategies": {name: design.STRATEGIES[name] for name in NAMES}}
    tables = []
    for label, options in ANALYSES.items():
        with warnings.catch_warnings(action="ignore", category=longdr.LongdrWarning):
            result = longdr.fit_longitudinal(
                cohort, [5], step=1, seed=index, **common, **design.RIGHT | options
            )
        difference = result.contrasts.filter(measure="difference", arm=NAMES[1])
        parts = result.risks.rename({"risk": "estimate"}), difference.with_columns(arm="measure")
        both = pl.concat(parts, how="diagonal").filter(event="relapse")
        tables.append(both.with_columns(models=pl.lit(label)))
    return pl.concat(tables)


def main(replicates=500):
    truth = pl.col("arm").replace_strict(TRUTH)
    cells = (
        pl.concat(longdr.repeat(replicate, replicates))
        .group_by("models", "method", "arm", maintain_order=True)
        .agg(
            bias=(pl.col("estimate") - truth).mean(),
            error=pl.col("estimate").std() / np.sqrt(replicates),
            covered=truth.is_between("lower", "upper").mean(),
        )
    )
    print("| models | method | " + " | ".join(TRUTH) + " |\n|---|---|" + "---|" * len(TRUTH))
    for (models, method), rows in cells.group_by("models", "method", maintain_order=True):
        shown = [f"{100 * b:.2f}; {100 * c:.1f}" for b, c in rows.select("bias", "covered").rows()]
        print(f"| {models} | `{method}` | " + " | ".join(shown) + " |")
    print(f"\nThe Monte Carlo error of a bias is at most {100 * cells['error'].max():.2f}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
