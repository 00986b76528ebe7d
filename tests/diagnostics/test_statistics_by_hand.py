"""The figures behind the warnings on uneven weights and on arms that differ at baseline."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2_contingency

import longdr
from tests.cohorts import COLUMNS, warned


def cohort(columns, **options):
    ids = np.arange(len(columns["arm"]))
    table = pl.DataFrame({"id": ids, "time": 1 + ids % 2, "status": 1 - ids % 2, **columns})
    return longdr.Cohort(table, **COLUMNS, events={"one": 1}, **options)


@pytest.mark.parametrize("fit", [longdr.fit_longitudinal, longdr.fit_baseline])
def test_the_effective_size_counts_both_sampling_and_treatment_weights(fit):
    """Arm a holds 4 of the 6 units of weight where v = 0, and 2 of the 8 where v = 1."""
    columns = {"arm": list("aaaabbbb"), "v": [0, 0, 1, 1] * 2, "u": [0.5, 3.5, 1, 1, 1, 1, 2, 4]}
    result = fit(cohort(columns, weights="u"), [1], treatment_model="v")
    weight = np.array([0.5 * 6 / 4, 3.5 * 6 / 4, 8 / 2, 8 / 2])
    found = result.diagnostics["weights"].filter(kind="treatment", arm="a")["ess"].item()
    assert found == pytest.approx(weight.sum() ** 2 / (weight @ weight))


def test_a_small_arm_without_a_rare_level_is_no_sign_of_confounding():
    """A level that 1 in 20 have is missing from 20 subjects a third of the time."""
    columns = {"arm": ["a"] * 1000 + ["b"] * 20, "v": [1] * 50 + [0] * 970}
    result = longdr.fit_longitudinal(cohort(columns), [1], event_model="arm + v", inference="none")
    pearson = chi2_contingency([[50, 950], [0, 20]], correction=False)
    found = result.diagnostics["fit"].filter(check="randomisation").select("statistic", "p")
    assert found.row(0) == pytest.approx((pearson.statistic, pearson.pvalue))
    assert not warned(result, "analysed as randomised")
