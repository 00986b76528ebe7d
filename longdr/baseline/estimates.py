"""From fitted working models to each method's estimates, and the same in a bootstrap replicate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.baseline.influence import Sums, sums_by_arm
from longdr.baseline.methods import METHODS, share_sweeps
from longdr.baseline.readouts import Readouts
from longdr.baseline.study import Study
from longdr.baseline.working_models import Start, fit_models, fit_treatment
from longdr.errors import ModelError
from longdr.inference.estimate import Estimate


def estimate(sums: Sequence[Sums], method: str) -> Estimate:
    """A method's readouts as (risk or area, events, arms, times), in the sample's own order."""
    study, shape = sums[0].models.study, sums[0].readouts.shape
    value = np.empty((*shape[:2], len(sums), shape[2]))
    influence = np.empty((len(study.order), *value.shape)) if sums[0].differentiate else None
    for a, arm in enumerate(sums):
        risk = METHODS[method].function(arm)
        value[..., a, :] = risk.value.reshape(shape)
        if influence is not None and risk.influence is not None:
            influence[study.order, :, :, a] = risk.influence.reshape(-1, *shape)
    return Estimate(value, influence)


@dataclass(frozen=True)
class Replicate:
    """All methods' risks and areas on the curves' grid, as a function of the subjects' weights."""

    study: Study
    methods: list[str]
    start: Start
    has_value: Flags  # false where the full data give no estimate, as between binomial times

    def __call__(self, weight: Floats, _: np.random.Generator) -> Floats:
        study, weight = self.study, weight[self.study.order]
        models = fit_models(study, weight, fit_treatment(study, weight, self.start), self.start)
        readouts = Readouts(study.grid, study.events, areas=True)
        sums = sums_by_arm(models, readouts, False, share_sweeps(self.methods))
        values = [estimate(sums, method).value for method in self.methods]
        if study.binomial and np.any(np.isnan(values) & self.has_value):
            raise ModelError("the Binomial event model did not converge.")
        return np.where(self.has_value, values, 0.0)
