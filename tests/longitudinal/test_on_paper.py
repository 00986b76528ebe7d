"""Cases small enough to work out by hand, and figures from a separate implementation."""

import numpy as np
import pytest

import longdr
from tests.cohorts import column, spelt

EIGHT = spelt("1:1 1:0 2:1 2:0 2:0 1:1 1:0 2:1", x=[0, 0, 0, 0, 0, 1, 1, 1])


def risk(cohort, method, time, **options):
    result = longdr.fit_longitudinal(
        cohort, [time], step=1, methods=[method], inference="none", **options
    )
    return column(result, method, arm="a").item()


def test_km_with_greenwood():
    # Hazards 2/8 and 2/4. Greenwood: S^2 (2 / (8 * 6) + 2 / (4 * 2)).
    result = longdr.fit_longitudinal(EIGHT, [2])
    assert column(result, "km") == pytest.approx(1 - 6 / 8 * 2 / 4)
    assert column(result, "km", "se") == pytest.approx(3 / 8 * np.sqrt(2 / 48 + 2 / 8))


def test_ipcw():
    # One in four with x = 0 drops out, and one in two with x = 1: weights 4/3, 4/3, 4/3 and 2.
    hazard = (4 / 3 + 2) / (3 * 4 / 3 + 2)
    assert risk(EIGHT, "ipcw", 2, censoring_model="x") == pytest.approx(2 / 8 + 6 / 8 * hazard)


def test_ipcw_with_censoring_first():
    # The two censored at time 1 leave before the first period's events: 2 of 6, then 2 of 4.
    found = risk(EIGHT, "ipcw", 2, censoring_model="C(period)", censoring_first=True)
    assert found == pytest.approx(1 - 4 / 6 * 2 / 4)


def test_gformula():
    # x = 0 has 2 events in 8 rows and x = 1 has 2 in 4.
    expected = 5 / 8 * (1 - (3 / 4) ** 2) + 3 / 8 * (1 - (1 / 2) ** 2)
    assert risk(EIGHT, "gformula", 2, event_model="x") == pytest.approx(expected)


def test_dr():
    # G = 2/3. Four are at risk in period 1 (p = 1/4, 1/4, 1/4, 1/2), and two were censored.
    residuals, predicted = 2 - (3 / 4 + 1 / 2), 4 * 1 / 4 + 2 * 1 / 2
    hazard = (residuals / (2 / 3) + predicted) / 6
    found = risk(EIGHT, "dr", 2, event_model="x", censoring_model="1")
    assert found == pytest.approx(2 / 8 + 6 / 8 * hazard)


def test_aipcw():
    # c = 1/3, so (C - c) / (1 - c) is 1 for the two censored and -1/2 for the four who stay.
    augmentation = (1 / 4 + 1 / 2) - (3 / 4 + 1 / 2) / 2
    found = risk(EIGHT, "aipcw", 2, event_model="x", censoring_model="1")
    assert found == pytest.approx((2 + 2 / (2 / 3) + augmentation) / 8)


def test_dr_keeps_the_censored_in_its_risk_set_and_aipcw_does_not():
    # p = 2/9 and G = 3/4. In the last period Z still counts the censored subject in full.
    cohort, p = spelt("1:0 2:1 3:1 3:0"), 2 / 9
    models = {"event_model": "1", "censoring_model": "C(period)"}
    hazards = ((1 - 3 * p) / (3 / 4) + 4 * p) / 4, ((1 - 2 * p) / (3 / 4) + 3 * p) / 3
    assert risk(cohort, "dr", 3, **models) == pytest.approx(1 - (1 - hazards[0]) * (1 - hazards[1]))
    assert risk(cohort, "aipcw", 3, **models) == pytest.approx(2 / (3 / 4) / 4)


def test_truncation_floors_the_chance_of_staying():
    # Final G: 1 (four who left in period 0), 3/4 (three) and 1/2. Its 0.1 quantile is 0.675.
    hazard = (4 / 3 + 1 / 0.675) / (3 * 4 / 3 + 1 / 0.675)
    found = risk(EIGHT, "ipcw", 2, censoring_model="x", truncate=0.9)
    assert found == pytest.approx(2 / 8 + 6 / 8 * hazard)


def test_times_between_periods_are_interpolated():
    found = risk(EIGHT, "ipcw", 1.25, horizon=2, censoring_model="1")
    assert found == pytest.approx(1 / 4 + 0.25 * (5 / 8 - 1 / 4))


def test_pbc_agrees_with_a_separate_implementation():
    subjects, visits = longdr.datasets.pbc()
    columns = {"id": "id", "time": "futime", "status": "status", "treatment": "trt"}
    cohort = longdr.Cohort(
        subjects, **columns, events={"death": 2}, censored=[0, 1], visits=visits, visit_time="day"
    )
    model = "start + age + log(bili)"
    result = longdr.fit_longitudinal(cohort, times=[3650], step=91.25, censoring_model=model)
    assert column(result, "km") == pytest.approx([0.515548, 0.525625], abs=5e-7)
    assert column(result, "ipcw") == pytest.approx([0.537854, 0.513442], abs=5e-7)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("method", ["ipcw", "gformula", "dr", "aipcw"])
def test_events_at_time_zero_are_a_jump(method, first):
    cohort = spelt("0:1 0.6:1 1:0 2:1 3:0")
    models = {"event_model": "C(period)", "censoring_model": "C(period)", "horizon": 2}
    at_zero, halfway, at_one = (
        risk(cohort, method, time, censoring_first=first, **models) for time in (0, 0.5, 1)
    )
    assert (at_zero, at_one) == pytest.approx((1 / 5, 2 / 4 if first else 2 / 5))
    assert halfway == pytest.approx((at_zero + at_one) / 2)


@pytest.mark.parametrize("inference", ["auto", longdr.Bootstrap(10)])
def test_the_jump_at_time_zero_has_the_crude_standard_error_and_area(inference):
    cohort = spelt("0:1 0:2 1:0 2:1 3:0 " * 8)
    result = longdr.fit_longitudinal(
        cohort, [0, 0.5, 1], step=1, censoring_model="1", inference=inference
    )
    for name in ("risk", "se"):
        assert column(result, "ipcw", name) == pytest.approx(column(result, "km", name))
    lost = result.contrasts.filter(measure="time_lost")
    assert lost.filter(method="ipcw")["se"].to_list() == pytest.approx(
        lost.filter(method="km")["se"]
    )


@pytest.mark.parametrize("method", ["ipcw", "gformula", "dr", "aipcw"])
def test_those_left_when_follow_up_ends_have_completed_its_last_period(method):
    models = {"event_model": "C(period)", "censoring_model": "C(period)", "censoring_first": True}
    cohort = spelt("1:1 2:1 3:1 " + "3:0 " * 7)
    assert risk(cohort, method, 3, horizon=6, **models) == pytest.approx(3 / 10)
