"""What an arm's estimate rests on, and what that says about its standard error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longdr.arrays import Floats
from longdr.inference.estimate import Estimate
from longdr.models.aalen_johansen import aalen_johansen
from longdr.sample.sample import Sample

# The only subject of a rare level has a leverage near 1. This at most doubles their influence.
MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class EffectiveSample:
    """One method's view of the subjects. A unit is a cluster, or a subject if there are none."""

    sample: Sample
    weight: Floats  # (subjects,) the sampling weight, times the treatment weight if it has one
    leverage: Floats  # (subjects,) in the working models that it uses

    @cached_property
    def subjects(self) -> Floats:
        """How many each arm has, as (arms, 1)."""
        return np.bincount(self.sample.arm)[:, None].astype(float)

    def _shares(self, weight: Floats, of_units: bool = True) -> Floats:
        """Each unit's, or subject's, share of each arm's weight, as (arms, units)."""
        sample = self.sample
        masses = weight * (sample.arm == np.arange(len(sample.arms))[:, None])
        if of_units and sample.cluster is not None:
            masses = np.array([np.bincount(sample.cluster, mass) for mass in masses])
        return masses / masses.sum(axis=1, keepdims=True)

    def corrected(self, estimate: Estimate) -> Estimate:
        """Restore the variance that fitting takes out of each subject's influence (HC2).

        A subject's residual keeps 1 - leverage of its variance. So does a unit's with its share
        of the arm, which counts only as far as it differs from an equal subject's.
        """
        if estimate.influence is None:
            return estimate
        share = self._shares(self.sample.weight)
        share = share if self.sample.cluster is None else share[:, self.sample.cluster]
        equal = (share > 0) / self.subjects
        by_unit = _kept(share) / _kept(equal)
        kept = _kept(self.leverage) * by_unit
        return Estimate(estimate.value, estimate.influence / np.sqrt(kept.T)[:, None, :, None])

    def freedom(self, influence: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for variances (units, events, arms, times).

        They are the fewer of two counts. The G units' weights s give (sum s^2)^2 / sum s^4 times
        1 - 1 / G, whatever the outcomes. The influence gives 2 V^2 / Var(V), leaving out the part
        of Var(V) that moves with the estimate, since the limits' own shape allows for that.
        """
        share = self._shares(self.weight)
        each = 1 / np.count_nonzero(share, axis=1, keepdims=True)
        second, fourth = (np.sum(share**power, axis=1, keepdims=True) for power in (2, 4))
        by_weight = np.maximum(second**2 / fourth * (1 - each), 1)
        se = Estimate(np.zeros(influence.shape[1:]), influence).se
        terms = influence / np.where(se > 0, se, np.inf)
        squares = terms * terms
        third, fourth = (np.einsum("i...,i...->...", squares, x) for x in (terms, squares))
        return 1 / np.maximum(1 / by_weight, (fourth - third**2 - each) / 2)

    def one_event(self, times: Floats, area: bool = False) -> Floats:
        """The most that an event of typical weight adds to a risk, as (arms, times).

        At time s that is one over Kish's effective size and the chance of being uncensored. With
        `area` it adds to the share of the time t that is lost, so it counts 1 - s / t as much.
        """
        sample, times = self.sample, self.sample.snap(times)
        exposed_until = np.where(sample.event > 0, np.nextafter(sample.time, -np.inf), sample.time)
        added = np.empty((len(sample.arms), len(times)))
        for a, share in enumerate(self._shares(self.weight, of_units=False)):
            own, first = sample.arm == a, share @ share
            lost = aalen_johansen(exposed_until[own], 1 * (sample.event[own] == 0), share[own], 1)
            later = first / np.maximum(1 - lost.risk(lost.jumps)[0], first)
            for t, time in enumerate(times):
                past = slice(np.searchsorted(lost.jumps, time))
                counted = 1 - lost.jumps[past] / time if area else 1
                added[a, t] = np.max(later[past] * counted, initial=first)
        return added


def _kept(leverage: Floats) -> Floats:
    return 1 - np.minimum(leverage, MOST_LEVERAGE)
