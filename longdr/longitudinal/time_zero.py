"""Events at time 0, which belong to the first period but are a jump at its start."""

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.influence import through_treatment
from longdr.longitudinal.methods import ratio


def _terms(arm: Arm, at_zero: Flags) -> Floats:
    """(4, events, subjects): what the share's two numerators and two denominators sum."""
    first = (arm.subjects.event == np.arange(1, arm.study.events + 1)[:, None]) & (arm.last == 0)
    return np.array(np.broadcast_arrays(first & at_zero, arm.at_risk[0], first, True)) * arm.weight


def share_at_zero(arm: Arm, at_zero: Flags) -> Floats:
    """For each event: the weighted risk at time 0, over the weighted hazard of the first period."""
    sums = _terms(arm, at_zero).sum(axis=2)
    return ratio(sums[0] * sums[1], sums[2] * sums[3])


def share_influence(arm: Arm, at_zero: Flags) -> Floats:
    """u_i d(share)/du_i, as (all subjects, events)."""
    terms = _terms(arm, at_zero)
    logs = ratio(terms, terms.sum(axis=2, keepdims=True))
    direct = (logs[0] + logs[1] - logs[2] - logs[3]).T * share_at_zero(arm, at_zero)
    return through_treatment(arm, direct)
