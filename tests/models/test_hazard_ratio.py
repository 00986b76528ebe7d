import numpy as np
import pytest
from numpy.testing import assert_allclose

from longdr.models import hazard_ratio as module
from longdr.models.hazard_ratio import hazard_ratio
from tests.reference.stored import TIED, R

TIME, ARM, WEIGHT, UNIT = (TIED[name].to_numpy() for name in ("time", "arm", "u", "family"))
EVENT = TIED["status"].to_numpy() == 1
STARTS = {"crude": None, "late_entry": np.floor(TIME * TIED["z"].to_numpy() / 2) - 0.5}


@pytest.mark.parametrize("case", STARTS)
@pytest.mark.parametrize("rows_at_once", [50, 1000])
def test_equals_coxph(case, rows_at_once, monkeypatch):
    monkeypatch.setattr(module, "ROWS_AT_ONCE", rows_at_once)
    log_ratio, se = hazard_ratio(STARTS[case], TIME, EVENT, ARM, WEIGHT, UNIT, 3)
    assert_allclose(log_ratio, R["hazard_ratios"][case]["log_ratio"], rtol=1e-7)
    assert_allclose(se, R["hazard_ratios"][case]["se"], rtol=1e-6)


def test_splitting_follow_up_changes_nothing():
    cut = TIME / 3
    start, stop = np.append(np.full(len(TIME), -1), cut), np.append(cut, TIME)
    twice = (np.tile(values, 2) for values in (ARM, WEIGHT, UNIT))
    split = hazard_ratio(start, stop, np.append(EVENT & False, EVENT), *twice, 3)
    assert_allclose(split, hazard_ratio(None, TIME, EVENT, ARM, WEIGHT, UNIT, 3))


def test_an_arm_without_events_has_no_ratio_and_leaves_the_others_theirs():
    found = np.array(hazard_ratio(None, TIME, EVENT & (ARM != 1), ARM, WEIGHT, UNIT, 3))
    two = ARM != 1
    rest = hazard_ratio(None, TIME[two], EVENT[two], ARM[two] // 2, WEIGHT[two], UNIT[two], 2)
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found[:, 1:], rest)


@pytest.mark.parametrize(
    ("time", "event"), [(TIME, EVENT & (ARM > 0)), (TIME + 100 * ARM, EVENT), (TIME, EVENT & False)]
)
def test_no_ratio_unless_events_meet_the_reference_both_ways(time, event):
    assert np.isnan(hazard_ratio(None, time, event, ARM, WEIGHT, UNIT, 3)).all()
