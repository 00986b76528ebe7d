"""Every method under every kind of strategy, against exact risks and exact influence values."""

import numpy as np
import polars as pl
import pytest

import longdr
from examples.replications import switching_design as design
from tests.longitudinal.recursion import Recursion

METHODS, SIZE, UNITS = ["ipcw", "gformula", "aipcw"], 900, 90
COLUMNS = {
    "art": ["sick", "last", "v"],
    "leaving": ["sick", "v"],
    "event": ["sick", "art", "v"],
    "sick": ["was", "last", "v"],
}
SHIFTED = ("always", "by period 2")
CASES = {
    "right models": {},
    "wrong weights": {
        "models": design.WRONG_WEIGHTS,
        "columns": {"art": ["last", "v"], "leaving": ["v"]},
    },
    "wrong outcome": {
        "models": design.WRONG_OUTCOME,
        "columns": {"event": ["art", "v"], "sick": ["v"]},
    },
    "switches, dropout first": {"switching": True, "first": True},
    "switches, confounded arm": {"switching": True, "arm": 1},
}


def both(models=None, columns=None, switching=False, first=False, arm=None, doubt=None):
    subjects, visits = design.tables(SIZE, 1, switching)
    weight, units = np.random.default_rng(0).uniform(0.5, 2, SIZE), np.arange(SIZE) % UNITS
    roles = {"weights": "u", "cluster": "unit", "treatment": None if arm is None else "arm"}
    cohort = design.cohort(subjects.with_columns(u=weight, unit=units), visits, **roles)
    if switching:
        cohort = cohort.with_intercurrent("switch", time="switch", strategy="hypothetical")
    result = longdr.fit_longitudinal(
        cohort,
        [5],
        step=1,
        exposure="art",
        strategies={
            n: longdr.Strategy(s.treat, s.withhold, arm)
            for n, s in design.STRATEGIES.items()
            if not doubt or n in SHIFTED
        },
        treatment_model=None if arm is None else "v",
        censoring_first=first,
        methods=METHODS,
        sensitivity=doubt and longdr.Sensitivity(doubt[0], [doubt[1]]),
        **design.RIGHT | (models or {}),
    )
    return (
        result,
        Recursion(subjects, visits, COLUMNS | (columns or {}), first, arm, doubt),
        weight,
        units,
    )


def table(frame, name, column):
    rows = frame.filter(pl.col("event") != "any", arm=name)
    return rows[column].to_numpy().reshape(len(METHODS), 2)


@pytest.mark.parametrize("case", CASES)
def test_risks_and_standard_errors(case):
    result, exact, weight, units = both(**CASES[case])
    influence = {name: exact.influence(weight, name, units) for name in design.STRATEGIES}
    differences = result.contrasts.filter(measure="difference")
    for name, terms in influence.items():
        risk, se = exact.estimates(weight, name), np.linalg.norm(terms, axis=0)
        found = table(result.risks, name, "risk"), table(result.risks, name, "se")
        assert found[0][0] == pytest.approx(risk[0], abs=1e-9)
        assert found[1][0] == pytest.approx(se[0], rel=1e-4)
        assert np.all(np.abs(found[0] - risk) < 0.2 * se), name
        assert found[1] == pytest.approx(se, rel=0.01), name
        if name != "never":
            se = np.linalg.norm(terms - influence["never"], axis=0)
            assert table(differences, name, "se") == pytest.approx(se, rel=0.01), name


@pytest.mark.parametrize(
    ("case", "doubt"),
    [("switches, dropout first", ("censored", 3)), ("switches, confounded arm", ("switch", 0.3))],
)
def test_shifted_risks_and_standard_errors(case, doubt):
    result, exact, weight, units = both(**CASES[case], doubt=doubt)
    for name in SHIFTED:
        risk = exact.estimates(weight, name)[2, 0]
        se = np.linalg.norm(exact.influence(weight, name, units)[:, 2, 0])
        row = result.sensitivity_risks.filter(arm=name, event="relapse").row(0, named=True)
        main = result.risks.filter(method="aipcw", arm=name, event="relapse")["risk"].item()
        assert row["risk"] - main == pytest.approx(risk - _main(exact, weight, name), rel=0.03)
        assert row["se"] == pytest.approx(se, rel=0.01)


def _main(exact, weight, name):
    doubt, exact.doubt = exact.doubt, None
    risk, exact.doubt = exact.estimates(weight, name)[2, 0], doubt
    return risk
