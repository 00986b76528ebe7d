"""What an arm's estimate rests on, and what that says about its standard error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longdr.data.arrays import Floats
from longdr.data.sample import Sample
from longdr.inference.estimate import Estimate
from longdr.models.aalen_johansen import aalen_johansen

# Fay and Graubard's bound: the only subject of a rare level has a leverage near 1.
MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class Footing:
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

        They are the fewer of two counts. The weights s give (sum s^2)^2 / sum s^4, whatever the
        outcomes. The influence gives 2 V^2 / Var(V), leaving out the part of Var(V) that moves
        with the estimate, since the limits' own shape allows for that.
        """
        share = self._shares(self.weight)
        by_weight = np.square(share).sum(axis=1) ** 2 / np.square(share * share).sum(axis=1)
        se = Estimate(np.zeros(influence.shape[1:]), influence).se
        terms = influence / np.where(se > 0, se, np.inf)
        squares = terms * terms
        third, fourth = (np.einsum("i...,i...->...", squares, x) for x in (terms, squares))
        unsteady = fourth - third**2 - 1 / np.count_nonzero(share, axis=1)[:, None]
        return 1 / np.maximum(1 / by_weight[:, None], unsteady / 2)

    def size(self, times: Floats) -> Floats:
        """Kish's effective size of each arm, times its chance of being uncensored before then."""
        sample, sizes = self.sample, []
        exposed_until = np.where(sample.event > 0, np.nextafter(sample.time, -np.inf), sample.time)
        before = np.nextafter(sample.snap(times), -np.inf)
        for a, share in enumerate(self._shares(self.weight, of_units=False)):
            own = sample.arm == a
            lost = aalen_johansen(exposed_until[own], 1 * (sample.event[own] == 0), share[own], 1)
            sizes.append((1 - lost.risk(before)[0]) / (share @ share))
        return np.maximum(sizes, 1)


def _kept(leverage: Floats) -> Floats:
    return 1 - np.minimum(leverage, MOST_LEVERAGE)
