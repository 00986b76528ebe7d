"""Which models must be right: one large sample with a known risk, under every set of mistakes."""

from itertools import product

import numpy as np
import polars as pl
import pytest

from tests.baseline.cohorts import fit

SUBJECTS, TAU = 30_000, 3
NEEDS = {
    "crude": lambda E, T, C, independent: False,
    "gformula": lambda E, T, C, independent: E,
    "weighted_aj": lambda E, T, C, independent: T and C,
    "iptw_ipcw": lambda E, T, C, independent: T and C,
    "aiptw_ipcw": lambda E, T, C, independent: C and (E or T),
    "augmented_aj": lambda E, T, C, independent: C and (E or T),
    "iptw_aipcw": lambda E, T, C, independent: T and (E or C),
    "aiptw_aipcw": lambda E, T, C, independent: E or (T and C),
    "pseudo_dr": lambda E, T, C, independent: independent and (E or T),
}


def propensity(x):
    return 1 / (1 + np.exp(-x))


def rates(x, arm):
    return 0.2 * np.exp(1.2 * x - 0.4 * arm), 0.1 * np.exp(-0.4 * x)


def simulate(independent):
    """A high x raises the risk, and makes both arm 0 rarer and censoring likelier."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, SUBJECTS)
    arm = rng.binomial(1, propensity(x))
    dropout = 0.2 * np.exp(x * (not independent))
    waits = rng.exponential(size=(3, SUBJECTS)) / [dropout, *rates(x, arm)]
    time = np.ceil(waits.min(axis=0) * 200) / 200
    return pl.DataFrame({"time": time, "status": waits.argmin(axis=0), "arm": arm, "x": x})


def errors(table, tilt, **options):
    """Each method's error under arm 0, in standard errors."""
    x = np.linspace(-1.5, 1.5, 20001)
    first, second = rates(x, 0)
    risk = first / (first + second) * -np.expm1(-TAU * (first + second))
    truth = np.average(risk, weights=tilt(propensity(x)))
    risks = fit(table, TAU, **options).risks.filter(event="one", arm="0")
    return dict(risks.select("method", (pl.col("risk") - truth) / pl.col("se")).rows())


def formulas(E, T, C):
    names = ("event_model", "treatment_model", "censoring_model")
    return {name: "x" if right else "1" for name, right in zip(names, (E, T, C), strict=True)}


CASES = [(*right, False) for right in product([True, False], repeat=3)]
CASES += [(E, T, True, True) for E, T in product([True, False], repeat=2)]


@pytest.mark.parametrize(("E", "T", "C", "independent"), CASES)
def test_unbiased_exactly_when_its_needs_are_met(E, T, C, independent):
    found = errors(simulate(independent), np.ones_like, **formulas(E, T, C and not independent))
    unbiased = {method: abs(error) < 3 for method, error in found.items()}
    assert unbiased == {method: met(E, T, C, independent) for method, met in NEEDS.items()}, found


@pytest.mark.parametrize(
    ("target", "tilt", "needs_treatment_model"),
    [("att", lambda e: e, False), ("overlap", lambda e: e * (1 - e), True)],
)
def test_a_target_defined_by_the_propensity_always_needs_it(target, tilt, needs_treatment_model):
    # Without its lowest third, x is no longer symmetric about the propensity's midpoint.
    table, options = simulate(False), {"target": target, "methods": "aiptw_aipcw"}
    table = table.filter(pl.col("x") > -0.5)

    def error(E, T):
        found = errors(table, lambda e: tilt(e) * (e > propensity(-0.5)),
                       **options, **formulas(E, T, True))  # fmt: skip
        return abs(found["aiptw_aipcw"])

    assert error(E=False, T=True) < 3
    assert (error(E=True, T=False) > 3) == needs_treatment_model
