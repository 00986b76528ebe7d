"""The supremum test that two curves are the same."""

import numpy as np
from scipy.special import ndtri

from longdr.arrays import Floats
from longdr.inference.estimate import Estimate
from longdr.inference.intervals import Interval, largest_deviations


def supremum_test(difference: Estimate, pointwise: Interval, seed: int) -> Floats:
    """The largest standardised difference and its p-value, as (2, events, compared arms).

    Where pointwise limits are wider than Wald's, as for small samples, the statistic counts as the
    normal score of the smallest pointwise p-value.
    """
    found = np.full((2, *difference.value.shape[:2]), np.nan)
    for (event, arm), largest in largest_deviations(difference, seed):
        value, se, p = (x[event, arm] for x in (pointwise.estimate, pointwise.se, pointwise.p))
        if not (varies := (se > 0) & np.isfinite(p)).any():
            continue
        statistic, least = np.max(np.abs(value[varies]) / se[varies]), p[varies].min()
        beyond = np.count_nonzero(largest >= min(statistic, -ndtri(least / 2)))
        # Bonferroni's bound takes over where the draws are too few to show so small a chance.
        drawn = (1 + beyond) / (1 + len(largest))
        found[:, event, arm] = statistic, np.clip(drawn, least, least * varies.sum())
    return found
