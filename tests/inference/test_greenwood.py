"""Under saturated models `aipcw` is Kaplan-Meier, so its standard error is Greenwood's."""

import numpy as np
import polars as pl
import pytest

import longdr
from tests.cohorts import COLUMNS, column

SIZE, PERIODS = 600, 3


def trial():
    """The fixed `v` drives events and dropout. `sick` is drawn afresh, and drives events."""
    rng = np.random.default_rng(0)
    v = rng.integers(2, size=SIZE)
    sick = rng.random((PERIODS, SIZE)) < 0.4 + 0.2 * v
    event = rng.random(sick.shape) < 0.1 + 0.1 * v + 0.2 * sick
    ends = event | (rng.random(sick.shape) < 0.15 + 0.15 * v)
    ends[-1] = True
    last, ids = ends.argmax(axis=0), np.arange(SIZE)
    outcome = {"time": last + 1, "status": 1 * event[last, ids]}
    day, who = np.nonzero(np.arange(PERIODS)[:, None] <= last)
    visits = pl.DataFrame({"id": who, "day": day, "sick": 1 * sick[day, who]})
    return pl.DataFrame({"id": ids, "arm": ids % 2, "v": v, **outcome}), visits


SUBJECTS, VISITS = trial()


def greenwood(subjects):
    """Kaplan-Meier's risk at the end, and its variance S^2 sum d / (r (r - d))."""
    time, status = subjects.select("time", "status").to_numpy().T
    periods = np.arange(1, PERIODS + 1)[:, None]
    r, d = (time >= periods).sum(axis=1), (time == periods) @ status
    survival = np.prod(1 - d / r)
    return 1 - survival, survival**2 * np.sum(d / (r * (r - d)))


def standardised(arm):
    """The mean of the risks within levels of `v`. Its variance adds that of the levels' shares."""
    levels = arm.partition_by("v")
    share = np.array([level.height for level in levels]) / arm.height
    risks, variances = np.transpose([greenwood(level) for level in levels])
    risk = share @ risks
    return risk, share**2 @ variances + share @ (risks - risk) ** 2 / arm.height


def check(by_hand, tolerance, **models):
    cohort = longdr.Cohort(SUBJECTS, **COLUMNS, events={"one": 1}, visits=VISITS, visit_time="day")
    result = longdr.fit_longitudinal(
        cohort, [PERIODS], step=1, methods=["aipcw"], inference="influence", **models
    )
    risk, variance = np.transpose([by_hand(arm) for arm in SUBJECTS.partition_by("arm")])
    assert column(result, "aipcw") == pytest.approx(risk, rel=tolerance)
    assert column(result, "aipcw", "se") == pytest.approx(np.sqrt(variance), rel=tolerance)
    difference = result.contrasts.filter(measure="difference")
    assert difference["se"].item() == pytest.approx(np.sqrt(variance.sum()), rel=tolerance)


@pytest.mark.parametrize(
    "model, by_hand", [("C(period)", greenwood), ("C(period) * v", standardised)]
)
def test_without_a_simulated_covariate(model, by_hand):
    check(by_hand, 1e-7, event_model=model, censoring_model=model)


def test_with_a_simulated_covariate():
    """Averaged over `sick`, each period's hazard is the observed one in that level of `v`.

    The tolerance is for Monte Carlo error, which at 500 draws is about 0.04% of the risk.
    """
    check(
        standardised,
        0.003,
        event_model="C(period) * v * sick",
        censoring_model="C(period) * v",
        covariate_models={"sick": longdr.Categorical("C(period) * v")},
        draws=500,
    )
