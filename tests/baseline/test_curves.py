"""Curves whose standard errors come from binned follow-up, against the exact ones."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from longdr.baseline import curves
from tests.baseline.cohorts import MODELS, column, fit, generate, with_switches

TABLE = with_switches(generate(1500))
LIMITS = ("lower", "upper", "band_lower", "band_upper")


@pytest.fixture(autouse=True)
def small_cohorts_count_as_large(monkeypatch):
    monkeypatch.setattr(curves, "LEAST_SUBJECTS", 0)
    monkeypatch.setattr(curves, "LEAST_WORK", 0)


def margins(table, names):
    centre = "risk" if "risk" in table.columns else "estimate"
    return table.select(pl.col(names) - pl.col(centre)).to_numpy()


def test_binning_keeps_the_risks_and_moves_no_margin_by_a_hundredth():
    binned, exact = (fit(TABLE, weights="u", round_times=x, **MODELS) for x in ("auto", False))
    assert_allclose(binned.curves["risk"], exact.curves["risk"], atol=1e-12)
    found, wanted = margins(binned.curves, LIMITS), margins(exact.curves, LIMITS)
    assert_allclose(found, wanted, rtol=0.01, atol=1e-10)
    assert np.mean(np.abs(found - wanted) > 1e-8) > 0.5
    for method in binned.methods:
        errors = (each.difference_curve(method)["se"] for each in (binned, exact))
        assert_allclose(*errors, rtol=0.01, atol=1e-10)
    at_times = binned.curves.filter(pl.col("time").is_in(binned.times))
    assert_allclose(column(at_times, "upper"), column(binned.risks, "upper"), atol=1e-12)


def test_bins_that_are_too_wide_give_way_to_the_exact_curve(monkeypatch):
    def one_bin(time, event, kept, steps):
        return np.where(time < 2, 1.0, time)

    monkeypatch.setattr(curves, "round_onto_quantiles", one_bin)
    options = MODELS | {"methods": "gformula"}
    binned, exact = (fit(TABLE, round_times=x, **options).curve() for x in ("auto", False))
    assert_allclose(margins(binned, LIMITS), margins(exact, LIMITS), atol=1e-12)
