"""One bootstrap replicate: every model refitted under new subject weights."""

from dataclasses import dataclass

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.baseline.estimands import Estimands
from longdr.baseline.influence import sums_by_arm
from longdr.baseline.methods import estimate, share_sweeps
from longdr.baseline.study import Study
from longdr.baseline.working_models import Start, fit_treatment, fit_working_models
from longdr.errors import ModelError


@dataclass(frozen=True)
class Replicate:
    """All methods' risks and areas on the curves' grid, as a function of the subjects' weights."""

    study: Study
    methods: list[str]
    start: Start
    has_value: Flags  # false where the full data give no estimate, as between binomial times

    def __call__(self, weight: Floats, _: np.random.Generator) -> Floats:
        study, weight = self.study, weight[self.study.order]
        models = fit_working_models(
            study, weight, fit_treatment(study, weight, self.start), self.start
        )
        estimands = Estimands(study.grid, study.events, areas=True)
        sums = sums_by_arm(models, estimands, False, share_sweeps(self.methods))
        values = [estimate(sums, method).value for method in self.methods]
        if study.binomial and np.any(np.isnan(values) & self.has_value):
            raise ModelError("the Binomial event model did not converge.")
        return np.where(self.has_value, values, 0.0)
