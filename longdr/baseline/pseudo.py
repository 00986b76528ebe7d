"""Exact leave-one-out pseudo-values of the Aalen-Johansen estimator, without refitting."""

import numpy as np

from longdr.arrays import Floats, Ints
from longdr.baseline.readouts import Readouts
from longdr.models.aalen_johansen import aalen_johansen, by_hazard, increments, survival_before


def pseudo_values(time: Floats, event: Ints, weight: Floats, readouts: Readouts) -> Floats:
    """Return y*_i = F - (N - d) (F_-i - F) / d, as (subjects, readouts), for positive weights.

    N is the total weight, and F_-i leaves out d = 1 of subject i's weight (the smallest weight,
    if that is less). This changes the hazards by d (h_j - dN_ij) / (Y_j - d) at the jumps where
    i is at risk, and the difference of the two product limits telescopes:

        F_-i - F = sum_j (S_-i,j-1 / S_j-1) (change in h_j) . dF/dh_j

    Until they leave, all subjects share one S_-i, so running sums serve them all.
    """
    fit = aalen_johansen(time, event, weight, readouts.events)
    out = min(1.0, weight.min())
    alone = fit.at_risk - out < 1e-9 * out
    rest = np.where(alone, np.inf, fit.at_risk - out)
    before = survival_before(fit.hazard)
    ratio = survival_before(fit.hazard * fit.at_risk / rest) / np.maximum(before, 1e-300)
    # Without the one subject who is left, that subject's hazard of 1 falls to 0.
    own_share = np.where(alone, 1 / out, 1 / rest)
    cases, added = np.flatnonzero(event), increments(fit.hazard)
    values = np.empty((len(readouts), len(time)))
    for t, reward in enumerate(readouts.reward(fit.jumps).T):
        slope = by_hazard(fit.hazard, readouts.cause[t], reward) * ratio
        change = np.cumsum(np.append(0, np.sum(slope * fit.hazard, axis=0) / rest))[fit.passed]
        change[cases] -= (slope * own_share)[event[cases] - 1, fit.passed[cases] - 1]
        values[t] = reward @ added[readouts.cause[t]] - (weight.sum() - out) * change
    return values.T
