"""From gains in risk by period to risks and areas at any time, and the crude estimate."""

from dataclasses import dataclass

import numpy as np

from longdr.arrays import Floats, Ints
from longdr.inference.estimate import Estimate
from longdr.models.aalen_johansen import aalen_johansen
from longdr.sample.grid import TOLERANCE


def in_steps(times: Floats, step: float) -> Floats:
    """Times as numbers of periods, whole where they lie on the grid."""
    steps = times / step
    return np.where(np.abs(steps - np.rint(steps)) <= TOLERANCE * steps, np.rint(steps), steps)


def period_weights(times: Floats, step: float, periods: int, area: bool = False) -> Floats:
    """(times, periods): what each period's gain adds to the interpolated risk, or to its area."""
    elapsed = np.maximum(in_steps(times, step)[:, None] - np.arange(periods), 0)
    share = np.minimum(elapsed, 1)
    return step * share * (elapsed - share / 2) if area else share


def head_start(times: Floats, step: float, area: bool = False) -> Floats:
    """What a part of the first period's gain adds by coming at time 0, and not gradually."""
    share = np.minimum(in_steps(times, step), 1)
    return step * share * (1 - share / 2) if area else 1 - share


@dataclass(frozen=True)
class Crude:
    """Kaplan-Meier or Aalen-Johansen within each arm, on the exact times."""

    time: Floats
    event: Ints
    arm: Ints
    events: int

    def estimate(
        self, weight: Floats, times: Floats, area: bool = False, influence: bool = False
    ) -> Estimate:
        value = np.zeros((self.events, int(self.arm.max()) + 1, len(times)))
        terms = np.zeros((len(weight), *value.shape)) if influence else None
        for arm in range(value.shape[1]):
            who = self.arm == arm
            fit = aalen_johansen(self.time[who], self.event[who], weight[who], self.events)
            value[:, arm] = fit.risk(times, area)
            if terms is not None:
                terms[who, :, arm] = fit.influence(times, area)
        return Estimate(value, terms)
