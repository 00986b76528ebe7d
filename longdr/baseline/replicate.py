"""One bootstrap replicate: every model refitted under new subject weights."""

from dataclasses import dataclass

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.baseline.curves import in_pieces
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
        estimates = in_pieces(models, self.methods, study.grid, areas=True, differentiate=False)
        values = [each.value for each in estimates.values()]
        if study.binomial and np.any(np.isnan(values) & self.has_value):
            raise ModelError("the Binomial event model did not converge.")
        return np.where(self.has_value, values, 0.0)
