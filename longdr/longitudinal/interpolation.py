"""From the increments of risk by period to risks and areas at any time."""

import numpy as np

from longdr.arrays import Floats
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
